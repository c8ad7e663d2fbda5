"""Makes records of messages that sensors send in their own shape: JSON, lines, values or bytes."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from hyperweir._config.paths import Place, as_step, compile_path, is_of_topic
from hyperweir._config.reading import Reading
from hyperweir._gateway.intake import pairs, payloads
from hyperweir._gateway.intake.likeness import Likeness
from hyperweir._gateway.memory_plan import MAX_MAPPED_VALUES
from hyperweir._patterns import matcher
from hyperweir._protocol.times import show_time
from hyperweir._wall_clock import BELIEVABLE_AFTER_S, SET_AFTER_S
from hyperweir_core.base.keys import key_of
from hyperweir_core.text.jsontext import value_end
from hyperweir_core.text.selector import Selector, measured_us

_NOT_BLANK = re.compile(rb"[^ \t\r\n\0]")
_MAX_AHEAD_S = 86400  # a clock in the wrong zone is ahead by less
_MAX_LIFE_S = 30 * 365 * 86400  # no board runs this release for longer
_CONTROL = re.compile("[\0-\x08\x0a-\x1f\x7f-\x9f]")
_LINE = re.compile(rb"[^\r\n]+")


class Refusal(NamedTuple):
    """Why a reading gave no record."""

    reason: str
    cause: str
    excerpt: bytes


class Mapped(NamedTuple):
    """The record that a reading gave."""

    record: bytes  # as JSON
    payload: bytes
    likeness: int  # a hash of what its copies share; 0 if that is the whole payload
    measured_us: int  # 0 if the reading gives no time, and negative if it gives a bad one
    is_split_off: bool = False  # it is one of its message's readings


Outcome = Mapped | Refusal


class _Number(str):
    """A number as it was written: 1.50 is not turned into 1.5."""


class Mapper:
    """Finds the vertex and the nets in a sensor's own message, by the source's paths."""

    def __init__(self, reading: Reading, max_record: int, is_port: bool = False) -> None:
        self._reading = reading
        self._has_raw_ids = is_port and bool(reading.columns)  # JSON escapes its control characters
        self._max_record = max_record
        self._vertex = [compile_path(path) for path in reading.vertex]
        self._nets = [(label, compile_path(path)) for label, path in reading.nets]
        self._each = compile_path(reading.each) if reading.each else None
        self._time = compile_path(reading.time) if reading.time else None
        self._believable = (0, 0, 0)
        self._devices = [(matcher(name), nets) for name, nets in reading.devices]
        self.likeness = Likeness(reading)
        self.unwrapper = payloads.Unwrapper(reading.unwrap) if reading.unwrap else None
        paths = [*reading.vertex, *(path for _, path in reading.nets)]
        is_whole = not (reading.each or reading.is_mapped_by_line)
        self.takes_bare = all(map(is_of_topic, paths)) and is_whole
        is_json = not reading.is_mapped_by_line and reading.format != "binary"
        is_usual = is_json and not reading.devices and not self.likeness.needs_message
        self.selector = _selector_for(reading) if is_usual else None

    def set_clock(self, now_s: float) -> None:
        """The wall clock bounds the times that sensors may give, unless it is not set itself."""
        latest_s = now_s + _MAX_AHEAD_S if now_s >= SET_AFTER_S else SET_AFTER_S + _MAX_LIFE_S
        self._believable = (BELIEVABLE_AFTER_S * 10**6, int(latest_s * 1e6), int(now_s * 1e6))
        if self.selector:
            self.selector.believe(*self._believable)

    def next_records(self, view: memoryview, at: int, topic: str) -> tuple[Iterable[Outcome], int]:
        """For the line or the JSON value at `at`; and where that ends."""
        if self._reading.is_mapped_by_line:
            line = _LINE.search(view, at)
            records = self._from_line(line[0].strip(b"\0"), topic) if line else ()
            return records, line.end() if line else len(view)
        if not (start := _NOT_BLANK.search(view, at)):
            return (), len(view)
        found, at = self._next_value(view, start.start())
        return [found] if isinstance(found, Refusal) else self._from_json(found, topic), at

    def _too_large(self, data: bytes | memoryview) -> Refusal:
        return Refusal("too_large", "longer than max_record", bytes(data[: self._max_record]))

    def from_bytes(self, data: bytes | memoryview, topic: str) -> Outcome:
        if len(data) > self._max_record:
            return self._too_large(data)
        return self._record(None, payloads.as_base64(data), Place(topic), b"payload_base64")

    def from_bare(self, data: bytes, topic: str) -> Outcome:
        """A value such as 21.5 or ON. What is not JSON becomes a string."""
        if len(data) > self._max_record:
            return self._too_large(data)
        text = data.rstrip(b" \t\r\n\0").lstrip(b" \t\r\n")
        if not text or payloads.is_binary(data):
            return Refusal("bad_text", f"it is not text; {payloads.BINARY_HINT}", data)
        try:
            payload = text if payloads.is_one_value(text) else json.dumps(text.decode()).encode()
        except UnicodeDecodeError:
            return Refusal("bad_text", "not UTF-8", text)
        return self._record(None, payload, Place(topic))

    def _from_json(self, text: bytes, topic: str) -> Iterator[Outcome]:
        message = json.loads(text.decode(), parse_float=_Number, parse_int=_integer)
        found = self._each(message, Place(topic)) if self._each else [message]
        if not isinstance(found, list | dict):
            yield Refusal("bad_record", f"no list of readings at {self._reading.each}", text)
            return
        readings = [(item, None) for item in (found if isinstance(found, list) else [found])]
        is_listed = not readings or readings[0][0] is not message
        inner = (
            [pair for item, _ in readings for pair in self.unwrapper.readings(item)]
            if self.unwrapper
            else readings
        )
        for reading, key in inner:
            payload = text if reading is message else _as_json(reading)
            outcome = self._record(reading, payload, Place(topic, key))
            if isinstance(outcome, Mapped) and (is_listed or len(inner) > 1):
                outcome = outcome._replace(is_split_off=True)
            yield outcome

    def _next_value(self, view: memoryview, start: int) -> tuple[bytes | Refusal, int]:
        window = view[start : start + self._max_record + 1]
        try:
            end = start + value_end(window, 0, MAX_MAPPED_VALUES, 1)
            text = bytes(view[start:end])
        except ValueError as error:
            line = _LINE.match(view, start)
            end = line.end() if line else len(view)
            if view[end - 1] in b"{[":  # printed over many lines: all of it goes
                end = len(view)
            text = bytes(view[start : min(end, start + self._max_record + 1)]).rstrip(b"\0")
            if end - start > self._max_record:
                return Refusal("too_large", "longer than max_record", text), end
            if self._reading.nan == "null":
                text = payloads.without_nan(text)
            if self._reading.nan != "null" or not payloads.is_one_value(text):
                return Refusal("bad_json", str(error), text), end
        if text[:1] not in b"{[":
            line = _LINE.match(view, start)
            end = max(end, line.end() if line else 0)
            return Refusal(
                "bad_record", "a mapped message must be an object or an array", text
            ), end
        return text, end

    def _from_line(self, line: bytes, topic: str) -> Iterable[Outcome]:
        if len(line) > self._max_record:
            return [self._too_large(line)]
        if self._reading.columns:
            return self._from_csv(line, topic)
        if line.count(b":") + line.count(b"=") > MAX_MAPPED_VALUES:
            return [Refusal("too_large", f"more than {MAX_MAPPED_VALUES} pairs", line)]
        try:
            text = pairs.as_object(line, self._reading.nan == "null")
        except ValueError as error:
            return [Refusal("bad_text", str(error), line)]
        return self._from_json(text, topic) if text != b"{}" else ()

    def _from_csv(self, line: bytes, topic: str) -> Iterator[Outcome]:
        columns = list(self._reading.columns)
        try:
            fields = _split_csv(line.decode(), len(columns))
        except (UnicodeDecodeError, csv.Error) as error:
            cause = "not UTF-8" if isinstance(error, UnicodeError) else f"not CSV: {error}"
            yield Refusal("bad_text", cause, line)
            return
        if not any(fields) or [f.lower() for f in fields] == [c.lower() for c in columns]:
            return  # a blank line, or the header that a sketch prints when it starts
        if len(fields) != len(columns):
            yield Refusal("bad_text", f"expected {len(columns)} columns, got {len(fields)}", line)
            return
        message = dict(zip(columns, fields, strict=True))
        yield self._record(message, json.dumps(message).encode(), Place(topic))

    def _record(self, message: Any, text: bytes, place: Place, name: bytes = b"payload") -> Outcome:
        record: dict[str, Any] = {}
        fields = [get(message, place) for get in self._vertex]
        if any(isinstance(field, list | dict) for field in fields):
            return Refusal("bad_record", "the vertex is a list or an object", text)
        if fields and all(field in (None, "") for field in fields):
            is_list = isinstance(message, list) and not self._each
            hint = '; for a list of readings, set each = "@"' if is_list else ""
            paths = ", ".join(self._reading.vertex)
            return Refusal("bad_record", f"no vertex at {paths}{hint}", text)
        if len(fields) == 1:
            record["vertex"] = fields[0] if type(fields[0]) is int else _word(fields[0])
        elif fields:
            # Escaped, so that ("a/b", "c") and ("a", "b/c") stay two vertices.
            words = (_word(field).replace("%", "%25").replace("/", "%2F") for field in fields)
            record["vertex"] = "/".join(words)
        given = self._nets_given_to(str(record["vertex"])) if self._devices else None
        nets: dict[str, None] = dict.fromkeys(given or ())
        room = self._max_record
        for label, get in self._nets if given is None else ():
            for value in _leaves(get(message, place)):
                net = f"{label}={_word(value)}"
                nets[net] = None
                room = room - len(net)
                if room < 0:
                    return Refusal("too_large", "its nets are longer than max_record", text)
        if self._has_raw_ids and _CONTROL.search("".join([record.get("vertex", ""), *nets])):
            return Refusal("noise", "an id has control bytes", text)
        record["nets"] = [net for net in nets if net not in self._reading.ignore_nets]
        measured = self._measured_us(message, place)
        if measured > 0:
            record["measured"] = show_time(measured)
        head = json.dumps(record, separators=(",", ":")).encode()
        compared = self.likeness.compared_part(message, place)
        likeness = 0 if compared is None else key_of(_as_json(compared).decode())
        return Mapped(b'%b,"%b":%b}' % (head[:-1], name, text), text, likeness, measured)

    def _nets_given_to(self, vertex: str) -> list[str] | None:
        """Those of every entry of `devices` that fits; None if no entry does."""
        fitting = [nets for matches, nets in self._devices if matches(vertex)]
        return [net for nets in fitting for net in nets] if fitting else None

    def _measured_us(self, message: Any, place: Place) -> int:
        value = self._time(message, place) if self._time else None
        if value in (None, "", [], {}):
            return 0
        return measured_us(_word(value).encode(errors="replace"), *self._believable)


def _selector_for(reading: Reading) -> Selector | None:
    try:
        return Selector(
            [as_step(path) for path in reading.vertex],
            [(label, as_step(path)) for label, path in reading.nets],
            reading.each and as_step(reading.each),
            reading.ignore_nets,
            reading.time and as_step(reading.time),
        )
    except ValueError:
        return None


def _split_csv(line: str, count: int) -> list[str]:
    """By the first of comma, semicolon and tab that gives `count` fields, else by commas."""
    for delimiter in ",;\t,":
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if len(fields) == count:
            break
    return [field.strip() for field in fields]


def _integer(text: str) -> int | str:
    return int(text) if len(text) < 19 else _Number(text)


def _as_json(value: Any) -> bytes:
    if isinstance(value, dict):
        return b"{%b}" % b",".join(_as_json(k) + b":" + _as_json(v) for k, v in value.items())
    if isinstance(value, list):
        return b"[%b]" % b",".join(map(_as_json, value))
    return (value if isinstance(value, _Number) else json.dumps(value)).encode()


def _word(value: object) -> str:
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _leaves(value: Any) -> Iterator[object]:
    """The values that name nets. An object gives its keys."""
    if isinstance(value, list | dict):
        for item in value:
            yield from _leaves(item)
    elif value not in (None, ""):
        yield value
