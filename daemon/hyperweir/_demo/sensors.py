"""A made-up sensor stream: people walk through buildings, and their phones scan for WiFi."""

import random
from collections.abc import Iterator

_BUILDINGS, _ROWS, _COLUMNS = 6, 6, 12
_WALKERS = 40


def scans(count: int, seed: int = 1) -> Iterator[tuple[int, list[int]]]:
    """Each scan's number, and the access points that it heard."""
    rng = random.Random(seed)
    places = [(0, 0, 0)] * _WALKERS
    for number in range(count):
        walker = rng.randrange(_WALKERS)
        building, row, column = places[walker]
        if places[walker] == (0, 0, 0) or rng.random() < 0.01:
            building, row, column = (rng.randrange(n) for n in (_BUILDINGS, _ROWS, _COLUMNS))
        row = min(max(row + rng.choice((-1, 0, 0, 1)), 0), _ROWS - 1)
        column = min(max(column + rng.choice((-1, 0, 0, 1)), 0), _COLUMNS - 1)
        places[walker] = building, row, column
        heard = [
            (building * _ROWS + r) * _COLUMNS + c
            for r in range(max(row - 1, 0), min(row + 2, _ROWS))
            for c in range(max(column - 1, 0), min(column + 2, _COLUMNS))
            if (r, c) == (row, column) or rng.random() < 0.8
        ]
        yield number, heard
