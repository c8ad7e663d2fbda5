"""Where messages come from. An input is one connection or one port."""

from collections import deque
from collections.abc import Iterator, Sequence
from json.encoder import encode_basestring
from typing import Any, NamedTuple, Protocol

from hyperweir._config import Source
from hyperweir._gateway.intake.decoder import Decoder
from hyperweir._mqtt.link import Clock
from hyperweir._mqtt.pacing import Window

_COUNTS = ("messages", "records", "rejected", "ignored", "duplicates", "without_nets", "bad_times")
_JUDGED = 20  # the latest messages
_MOST = 0.6  # a sensor that sends every line twice stays below this share of repeats


class OriginMember(NamedTuple):
    """The member that says, in a record, where it came from."""

    member: bytes
    needs_topic: bool = False  # it is only for records that have a `topic` of their own


def origin_of(source: Source, topic: str) -> OriginMember:
    """A receiver believes the `topic` only of a record that has no `source`.

    So a record that names a topic by itself is given a `source`, unless it is trusted.
    """
    reading = source.reading
    has_no_topic = source.gives_lines
    if reading.stamp and reading.nets and not has_no_topic:
        return OriginMember(b',"topic":%b' % encode_basestring(topic).encode())
    named = b',"source":%b' % encode_basestring(source.name).encode()
    if reading.stamp and has_no_topic:
        return OriginMember(named)
    return OriginMember(b"" if reading.trust_topic else named, needs_topic=True)


class Feed:
    """One configured source, as the intake sees it."""

    def __init__(self, source: Source, max_record: int, clock: Clock) -> None:
        self.name = source.name
        self._silence_s = source.reading.silence
        self._clock = clock
        self.decoder = Decoder(source.reading, max_record, source.gives_lines)
        self.source = source
        self.stamps = source.reading.stamp
        self.names_topic = bool(self.stamps and source.reading.nets)
        self.dedupe_ms = round(1000 * (source.reading.dedupe or 0))
        self.counts = dict.fromkeys(_COUNTS, 0)
        self._in_vain: deque[bool] = deque(maxlen=_JUDGED)
        self._dropped_share = 0.0  # of recent records, as repeats
        self._heard_at = clock()

    def note(self, good: int, bad: int) -> None:
        """Messages have come: `bad` ones that gave only refusals, and then `good` ones."""
        self._heard_at = self._clock()
        self._in_vain += (True,) * min(bad, _JUDGED) + (False,) * min(good, _JUDGED)

    def note_repeats(self, accepted: int, dropped: int) -> None:
        """Records have come, of which `repeat = "drop"` has dropped some."""
        if count := accepted + dropped:
            weight = 1 - (1 - 1 / _JUDGED) ** count
            self._dropped_share += weight * (dropped / count - self._dropped_share)

    def describe(self, state: str) -> dict[str, Any]:
        """With the state of its connection or port."""
        quiet_s = self._clock() - self._heard_at
        if state == "up" and self._silence_s and quiet_s > self._silence_s:
            state = "silent"
        rejecting = sum(self._in_vain) >= max(0.9 * len(self._in_vain), _JUDGED / 2)
        repeating = self._dropped_share > _MOST
        return {"state": state, **self.counts, "rejecting": rejecting, "repeating": repeating}


class Delivery(NamedTuple):
    """Messages of one source that are read together."""

    feed: Feed
    messages: Sequence[tuple[str, bytes | memoryview]]  # topics, empty for a port, and payloads


class Input(Protocol):
    """One connection or port, as the intake drives it."""

    window: Window  # the messages whose sender waits for our answer

    @property
    def has_started(self) -> bool:
        """Whether it is past its first attempt to connect or open."""

    def take(self) -> Delivery | None:
        """The next messages, if any are ready."""

    def finish(self, refused: bool, vertex: bytes) -> None:
        """All records of the last delivery are in the router."""

    def committed(self) -> None:
        """All finished deliveries are on disk, and may be acknowledged."""

    def tick(self) -> None: ...

    def watched(self, reading: bool) -> list[tuple[int, int]]: ...

    def sleep_s(self) -> float: ...

    def states(self) -> Iterator[tuple[str, dict[str, Any]]]: ...

    def stop(self) -> None:
        """Take no more from outside. What is in memory can still be taken."""

    def close(self) -> None: ...
