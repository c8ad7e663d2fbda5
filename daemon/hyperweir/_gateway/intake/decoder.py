"""Reads one source's messages into a sink, whatever their format."""

import fnmatch
import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from hyperweir._config.reading import Reading
from hyperweir._gateway.intake import pairs, payloads
from hyperweir._gateway.intake.mapping import Mapper, Outcome, Refusal
from hyperweir._gateway.intake.rejects import EXCERPT_BYTES
from hyperweir._patterns import as_glob
from hyperweir_core.text.scanner import BAD, DONE, FULL, Scanner

_BOM = b"\xef\xbb\xbf"
_NOT_BLANK = re.compile(rb"[^ \t\r\n\0]")
_BEGINS_OBJECT = re.compile(rb'\s*\{\s*"')
_OPENING = b"{"[0]
_ENDINGS = b"}\n"
_LINE_END = re.compile(rb"\n(?!\Z)")


def _is_on_several_lines(text: "Data") -> bool:
    """Whether the first line ends within an object. A record is put on one line."""
    end = _LINE_END.search(text)
    return end is not None and text[end.end()] != _OPENING


class Rejected(NamedTuple):
    """Input that gave no record, with its place in the message."""

    reason: str
    cause: str
    line: int
    excerpt: bytes


class Pause(Enum):
    """Why a decoder has stopped in the middle of a message."""

    SINK_FULL = auto()  # make room in the sink before going on
    BETWEEN_RECORDS = auto()  # other work may have a turn
    IGNORED = auto()  # the message is of a kind that the source passes over


Event = Rejected | Pause
Data = bytes | memoryview


class Decoder:
    """Turns one source's messages into records."""

    def __init__(self, reading: Reading, max_record: int, by_line: bool) -> None:
        self._format = reading.format
        self._words = reading.ids == "any"
        self._by_line = by_line
        self._reading = reading
        self._max_record = max_record
        self._mapper = Mapper(reading, max_record, by_line) if reading.nets else None
        self._keeps_original = reading.stamp and not by_line
        # Here `l[0-9]` also fits `l1`, as the zigbee2mqtt preset has needed since release 0.3.0.
        patterns = [*reading.subtopics, *map(as_glob, reading.subtopics)]
        either = "|".join(map(fnmatch.translate, patterns))
        self._is_subtopic = re.compile(either).match if either else None

    def set_clock(self, now_s: float) -> None:
        if self._mapper and self._reading.time:
            self._mapper.set_clock(now_s)

    def read(self, scanner: Scanner, data: Data, topic: str) -> Iterator[Event]:
        text = data
        if self._reading.encoding != "utf-8":
            try:
                text = str(data, self._reading.encoding).encode()
            except UnicodeError:
                cause = f"it is not {self._reading.encoding}, which is the source's encoding"
                return iter([self._refused("bad_text", cause, 1, bytes(data[:EXCERPT_BYTES]))])
        if self._reading.dedupe:
            scanner.set_channel(self._channel(text, topic))
        if self._mapper is None:
            return self._read_records(scanner, text)
        if self._is_subtopic and topic.count("/") > 1:
            device, _, last = topic.rpartition("/")
            topic = device if self._is_subtopic(last) else topic
        return self._map(self._mapper, scanner, text, data, topic)

    def _channel(self, text: Data, topic: str) -> int:
        if self._mapper is None:
            return 0
        is_bare = self._mapper.takes_bare and not _BEGINS_OBJECT.match(text)
        return self._mapper.likeness.channel(topic, is_bare)

    def _read_records(self, scanner: Scanner, text: Data) -> Iterator[Event]:
        if text and not text[0] and not self._by_line and not _NOT_BLANK.search(text):
            yield self._refused("bad_text", "it holds only NULs", 1, bytes(text[:EXCERPT_BYTES]))
            return
        scanner.start(text, self._format, self._words, self._by_line)
        while (outcome := scanner.run()) != DONE:
            yield self._event(scanner, outcome)

    def _map(
        self, mapper: Mapper, scanner: Scanner, text: Data, original: Data, topic: str
    ) -> Iterator[Event]:
        if self._format == "binary":
            yield from self._offer(scanner, mapper.from_bytes(text, topic), 1, None)
            return
        selector = mapper.selector
        at = len(_BOM) if text[: len(_BOM)] == _BOM else 0
        number = 0
        is_object = bool(text) and text[0] == _OPENING and text[-1] in _ENDINGS
        is_object = is_object and not _is_on_several_lines(text)
        if self._keeps_original and not (is_object and (text is original or text == original)):
            selector = None  # it would leave out what a receiver needs to give the message back
        if mapper.unwrapper and mapper.unwrapper.may_apply(text):
            selector = None
        is_unread = True
        while at < len(text) or is_unread:
            if selector:
                outcome, at, count = scanner.select(selector, text, at, topic)
                number += count
                is_unread = is_unread and not count
                if outcome == FULL:
                    yield Pause.SINK_FULL
                if outcome == FULL or (outcome == DONE and not is_unread):
                    continue
            if is_unread and (events := self._read_whole(mapper, scanner, text, original, topic)):
                yield from events
                return
            records, at = mapper.next_records(memoryview(text), at, topic)
            is_all = is_unread and not _NOT_BLANK.search(text, at)
            is_unread = False
            for record in records:
                number += 1
                yield from self._offer(scanner, record, number, original if is_all else None)

    def _read_whole(
        self, mapper: Mapper, scanner: Scanner, text: Data, original: Data, topic: str
    ) -> Iterator[Event] | None:
        """The events of a message that is a bare value or no text; None for any other."""
        whole = bytes(text[: self._max_record + 4]).removeprefix(_BOM)
        start = whole.lstrip(b" \t\r\n\0")
        if self._by_line:  # a port may give noise before a line
            whole = start
        if self._reading.is_mapped_by_line:
            if not self._by_line and payloads.is_binary(whole.replace(b"\n\0", b"\n")):
                return iter([self._refused("bad_text", "it is not text", 1, whole)])
            return None
        if not payloads.is_bare(start, self._reading.nan == "null"):
            return None
        if self._reading.bare == "ignore" and not payloads.is_binary(whole):
            return iter([Pause.IGNORED])
        is_noise = not self._by_line and b"{" not in whole and payloads.is_binary(whole)
        if mapper.takes_bare or is_noise:
            return self._offer(scanner, mapper.from_bare(whole, topic), 1, original)
        return None

    def _offer(
        self, scanner: Scanner, record: Outcome, number: int, original: Data | None
    ) -> Iterator[Event]:
        """`original` is the message, if this is all of it."""
        if isinstance(record, Refusal):
            yield self._refused(record.reason, record.cause, number, record.excerpt)
            return
        extra = b""
        is_wanted = self._keeps_original and not record.is_split_off
        if is_wanted and original is not None and len(original) <= self._max_record + EXCERPT_BYTES:
            extra = payloads.original_member(bytes(original), record.payload)
        scanner.start(record.record, "json", False)
        scanner.attach(extra, record.likeness, record.measured_us)
        while (outcome := scanner.run()) != DONE:
            yield self._event(scanner, outcome)
        yield Pause.BETWEEN_RECORDS

    def _refused(self, reason: str, cause: str, line: int, excerpt: bytes) -> Rejected:
        hints = []
        is_binary = payloads.is_binary(excerpt[:EXCERPT_BYTES])
        if is_binary and self._by_line and reason != "too_large":
            return Rejected("noise", "it has control bytes; is the baud rate right?", line, excerpt)
        is_unread = reason in ("bad_text", "bad_json") and self._format != "pairs"
        if is_unread and not is_binary and pairs.looks_like_pairs(excerpt[:EXCERPT_BYTES]):
            return Rejected(reason, pairs.HINT, line, excerpt)
        if "UTF-8" in cause and not is_binary:
            hints.append('for text, set the source\'s encoding, such as "latin-1"')
        if (hints or is_binary) and not self._by_line and payloads.BINARY_HINT not in cause:
            hints.append(f"for bytes, {payloads.BINARY_HINT}")
        return Rejected(reason, "; ".join([cause, *hints]), line, excerpt)

    def _event(self, scanner: Scanner, outcome: int) -> Event:
        return self._refused(*scanner.refusal(EXCERPT_BYTES)) if outcome == BAD else Pause.SINK_FULL
