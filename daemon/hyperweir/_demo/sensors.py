"""A made-up fleet: devices in rooms, each reporting at its own period. Some of them roam."""

import heapq
import random
from collections.abc import Iterator

DEVICES = 200
ROAMING = 40  # of them, like badges or trolleys
ROOMS = 25
_LONGEST_PERIOD_S = 300  # periods are spread from a second up to this, as in a real fleet
_STAY_S = 200  # in one room, on average
_ROOMS_VISITED = 3  # by one roaming device


def reports(count: int, seed: int = 1) -> Iterator[tuple[int, int]]:
    """Each record's device and room, in the order of time."""
    rng = random.Random(seed)
    periods_s = [_LONGEST_PERIOD_S ** rng.random() for _ in range(DEVICES)]
    rooms = [rng.randrange(ROOMS) for _ in range(DEVICES)]
    rounds = [rng.sample(range(ROOMS), _ROOMS_VISITED) for _ in range(ROAMING)]
    due = sorted((rng.random() * period_s, device) for device, period_s in enumerate(periods_s))
    for _ in range(count):
        time_s, device = due[0]
        heapq.heapreplace(due, (time_s + periods_s[device], device))
        if device < ROAMING and rng.random() < periods_s[device] / _STAY_S:
            rooms[device] = rng.choice(rounds[device])
        yield device, rooms[device]
