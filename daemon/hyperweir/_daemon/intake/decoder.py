"""Reads one source's messages into a sink, whatever their format."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from hyperweir._config.sections import Reading
from hyperweir._daemon.intake.mapping import Mapper, Refusal
from hyperweir._daemon.intake.rejects import EXCERPT_BYTES
from hyperweir_core.text.scanner import BAD, DONE, FULL, Scanner

_BOM = b"\xef\xbb\xbf"


class Refused(NamedTuple):
    reason: str
    cause: str
    line: int
    excerpt: bytes


class Pause(Enum):
    SINK_FULL = auto()  # make room in the sink before going on
    BETWEEN_RECORDS = auto()  # other work may have a turn


Event = Refused | Pause


class Decoder:
    def __init__(self, reading: Reading, max_record: int, by_line: bool) -> None:
        self._format, self._words, self._by_line = reading.format, reading.ids == "any", by_line
        self._encoding = reading.encoding
        self._mapper = Mapper(reading, max_record) if reading.nets else None

    def read(self, scanner: Scanner, data: bytes | memoryview, topic: str) -> Iterator[Event]:
        if self._encoding != "utf-8":
            try:
                data = str(data, self._encoding).encode()
            except UnicodeError:
                cause = f"it is not {self._encoding}, which is the source's encoding"
                yield Refused("bad_text", cause, 1, bytes(data[:EXCERPT_BYTES]))
                return
        if self._mapper is None:
            scanner.start(data, self._format, self._words, self._by_line)
            while (outcome := scanner.run()) != DONE:
                yield _event(scanner, outcome)
            return
        selector, at, number = self._mapper.selector, 3 * (data[:3] == _BOM), 0
        while at < len(data):
            if selector:
                outcome, at, count = scanner.select(selector, data, at, topic)
                number += count
                if outcome == FULL:
                    yield Pause.SINK_FULL
                if outcome != BAD:
                    continue
            records, at = self._mapper.next_records(
                memoryview(data), at, topic, is_first=not number
            )
            for record in records:
                number += 1
                if isinstance(record, Refusal):
                    yield _refused(record.reason, record.cause, number, record.excerpt)
                else:
                    scanner.start(record, "json", False)
                    while (outcome := scanner.run()) != DONE:
                        yield _event(scanner, outcome)
                    yield Pause.BETWEEN_RECORDS


def _refused(reason: str, cause: str, line: int, excerpt: bytes) -> Refused:
    hint = '; set the source\'s encoding, such as "latin-1"' if "UTF-8" in cause else ""
    return Refused(reason, cause + hint, line, excerpt)


def _event(scanner: Scanner, outcome: int) -> Event:
    return _refused(*scanner.refusal(EXCERPT_BYTES)) if outcome == BAD else Pause.SINK_FULL
