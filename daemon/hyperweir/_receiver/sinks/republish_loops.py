"""Notices when republished records come back to a gateway, and would go round for ever."""

import json
import math
from contextlib import suppress

from hyperweir._errors import ODD_MESSAGE, ConfigError
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Clock
from hyperweir._mqtt.topics import overlap, without_share

_MAX_GAP_S = 1.5  # between the arrivals of one reading that goes round; a commit takes less
_MIN_RETURNS = 8  # in a row, before a reading is tested; radio sensors repeat theirs less often
_PAUSES_S = (5.0, 3.0)  # a sensor's own rhythm is steady or backs off, so it does not fit both
_REST_S = 60.0  # after a test that found nothing, as each test delays all records
_MAX_READINGS = 4096  # that are watched, so that memory stays fixed


class GatewayInputs:
    """The filters by which gateways read from the broker that we republish to."""

    def __init__(self, url: str, before: str) -> None:
        self._url = url
        self._before = before
        self._filters: dict[str, dict[str, bool]] = {}  # by gateway, with whether each is mapped

    def hear(self, message: Message) -> None:
        """A gateway's probe or stats. Raises ConfigError if its own records would lead back."""
        gateway, leaf = message.topic.split("/")[-2:]
        with suppress(*ODD_MESSAGE):
            told = json.loads(bytes(message.payload))
            if leaf == "stats":  # this is its own broker, which shows while it is away too
                sources = [s for s in told["sources"].values() if s.get("own_broker")]
                told = {topic: source["mapped"] for source in sources for topic in source["topics"]}
            self._filters[f"{gateway}/{leaf}"] = {str(f): bool(told[f]) for f in told}
        for topic_filter, is_mapped in self._filters.get(f"{gateway}/{leaf}", {}).items():
            if is_mapped and overlap(topic_filter, self._before + without_share(topic_filter)):
                self.refuse(self._before + without_share(topic_filter))

    def _reader_of(self, topic: str) -> str:
        for key, filters in self._filters.items():
            for topic_filter in filters:
                if overlap(topic_filter, topic):
                    return f"gateway {key.partition('/')[0]} reads {topic_filter!r}"
        return ""

    def includes(self, topic: str) -> bool:
        return bool(self._filters and self._reader_of(topic))

    def refuse(self, topic: str) -> None:
        """Raises ConfigError if a gateway reads the topic."""
        if reader := self._reader_of(topic):
            raise ConfigError(
                f"republish: {reader} at {self._url}, so records would go round for ever; "
                "use another broker, or a republish_prefix"
            )


class EchoTest:
    """Finds a loop through a bridge, which no gateway knows of.

    A reading that keeps coming may be a sensor's habit, or our own echo. So it is held back for
    a while: a sensor goes on meanwhile, but an echo falls silent for just that long.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._returns: dict[int, tuple[int, float]] = {}  # how many in a row, and the last arrival
        self._suspect: int | None = None
        self._pauses_passed = 0
        self._held_s = 0.0  # the arrival of the suspect's record that was held back
        self._next_test_at = -math.inf
        self.has_found_loop = False

    def pause_before(self, reading: int, received_s: float) -> float:
        """How long to wait before this record is published. `reading` is a hash of it."""
        count, last_s = self._returns.pop(reading, (0, received_s))
        gap_s = received_s - last_s
        count = count + 1 if gap_s <= _MAX_GAP_S or count < 0 else 0
        if self._suspect is not None and self._clock() > self._next_test_at:
            self._suspect = None  # it has stopped coming
        pause_s = 0.0
        if reading == self._suspect:
            expected_s = _PAUSES_S[self._pauses_passed]
            if 0.9 * expected_s < gap_s < expected_s + _MAX_GAP_S:
                self._pauses_passed += 1
                self.has_found_loop = self._pauses_passed == len(_PAUSES_S)
                pause_s = 0.0 if self.has_found_loop else _PAUSES_S[self._pauses_passed]
            elif received_s - self._held_s > expected_s:
                self._suspect = None
                count = -(1 << 30)  # a sensor's habit, which is not tested again
        elif count >= _MIN_RETURNS and self._clock() > self._next_test_at:
            self._suspect = reading
            self._pauses_passed = 0
            pause_s = _PAUSES_S[0]
        if pause_s:
            self._held_s = received_s
            self._next_test_at = self._clock() + _REST_S
        self._returns[reading] = count, received_s
        if len(self._returns) > _MAX_READINGS:
            del self._returns[next(iter(self._returns))]
        return pause_s
