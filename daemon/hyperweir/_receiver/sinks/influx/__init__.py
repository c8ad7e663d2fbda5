"""Writes records as line protocol, to InfluxDB 1, 2 or 3 or to VictoriaMetrics."""

import re
import time
from collections.abc import Iterator, Sequence

from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.sinks.database import Unavailable, middle_of
from hyperweir._receiver.sinks.influx.names import Names, escaped
from hyperweir._receiver.sinks.influx.server import TAKEN, TOO_LARGE, Answer, Server
from hyperweir._receiver.sinks.set_aside import SetAside
from hyperweir_core.lines.points import as_points

_SMALL_POINT_BYTES = 4096  # a server that finds this too large has a wrong limit
# These are looked for before the first quote, where a point's own text may begin.
_BEFORE_QUOTE = re.compile("[^'\"`]*")
_LIMIT = re.compile("limit|exceed")
_BAD_POINT = re.compile("unable to parse|parsing failed|retention|type conflict|column type")
# InfluxDB 3's further words for a line that it cannot read. They count only if it names the line.
_BAD_LINE = re.compile(
    f"{_BAD_POINT.pattern}|could not parse|parsing error|^expected |tag set malformed"
    "|duplicate tags|no fields|backslash|string is greater",
    re.IGNORECASE,
)
_CONFLICT = re.compile("type conflict|column type")
_SERIES = re.compile(rb"(?:[^\\ ]|\\.)*")
_TAG = re.compile(rb"(?<!\\),((?:[^\\=]|\\.)+)=")
_FIELD = re.compile(rb'[ ,]((?:[^\\=]|\\.)+)=("(?:[^"\\]|\\.)*"|[^ ,]+)')


def _unquoted_start(complaint: str) -> str:
    return complaint[: _end_of(_BEFORE_QUOTE.match(complaint))]


def _is_about_the_point(status: int, complaint: str, point: bytes, known: re.Pattern[str]) -> bool:
    """Under a server's limit, and under any complaint that we do not know, the record waits."""
    if status == TOO_LARGE:
        return len(point) > _SMALL_POINT_BYTES
    words = _unquoted_start(complaint)
    return bool(known.search(words)) and not _LIMIT.search(words)


def _end_of(match: re.Match[str] | re.Match[bytes] | None) -> int:
    return match.end() if match else 0


def _names_in(point: bytes) -> Iterator[tuple[str, str]]:
    """Each with its kind."""
    series_end = _end_of(_SERIES.match(point))
    for key, value in _FIELD.findall(point, series_end):
        kind = {b'"': "string", b"t": "boolean", b"f": "boolean"}.get(value[:1], "number")
        yield key.decode(), kind
    for key in _TAG.findall(point, 0, series_end):
        yield key.decode(), "tag"


class Influx:
    """A point is the same each time that it is sent, so any request may be repeated."""

    def __init__(self, url: str, token_file: str | None, set_aside: SetAside) -> None:
        self._server = Server(url, token_file)
        self.title = self._server.title
        self._set_aside = set_aside
        self._names = Names(set_aside.path.removesuffix("refused") + "fields")
        self._greeting: Answer | None = None  # to an empty write; it tells what server this is
        self._has_shards = True  # so that a name's type may be another for the next point
        self._refused: list[tuple[str, bytes]] = []  # causes and lines
        self._batches: Sequence[Incoming] = ()
        self._now_us = 0

    def write(self, batches: Sequence[Incoming]) -> None:
        if batches is not self._batches:  # a further try must give the same times
            self._batches = batches
            self._now_us = time.time_ns() // 1000
        if self._has_shards:
            self._names.forget_refusals()
        self._refused = []
        try:
            self._write(b"".join(batch.readings for batch in batches))
        except Unavailable:
            self._greeting = None  # it may have been a proxy's
            raise
        for cause, line in self._refused:  # only now, so that a further try adds none twice
            self._set_aside.add("influx", cause, line)

    def check(self) -> None:
        """Only a write can show whether the server would take one."""

    def close(self) -> None:
        self._server.close()

    def _points(self, lines: bytes) -> bytes:
        self._greeting = self._greeting or self._server.write(b"")
        only_numbers = "X-Server-Hostname" in self._greeting.headers  # VictoriaMetrics
        points, unknown = as_points(lines, self._now_us, self._names.keys(), only_numbers)
        spelt = (line.decode().rpartition("_") for line in set(unknown.split(b"\n")) if line)
        pairs = [(name, kind) for name, _, kind in spelt]
        if new := [pair for pair in pairs if self._names.would_learn(*pair)]:
            # Release 0.4.0, or another receiver, may have used these names.
            there = self._server.names() if "X-Influxdb-Version" in self._greeting.headers else []
            self._names.learn([(escaped(name), kind) for name, kind in there], new)
        if self._names.use(pairs):
            points, _ = as_points(lines, self._now_us, self._names.keys(), only_numbers)
        return points

    def _write(self, lines: bytes) -> None:
        """A refused request is sent again, without the points to blame or with other names.

        Where the answer does not say which points those are, the request is halved.
        """
        while lines:
            points = self._points(lines)
            answer = self._server.write(points)
            if answer.status == TAKEN:
                return
            count = lines.count(b"\n")
            blamed = {at: text for at, text in answer.by_line().items() if 0 <= at < count}
            if blamed:
                self._has_shards = False
            elif _LIMIT.search(_unquoted_start(answer.complaint)) and answer.status != TOO_LARGE:
                raise Unavailable(self._server.describe(answer.status, answer.text))
            elif cut := middle_of(lines):
                self._write(lines[:cut])
                self._write(lines[cut:])
                return
            else:
                blamed = {0: answer.complaint}
            lines = self._mend(lines, points, blamed, answer)

    def _mend(self, lines: bytes, points: bytes, blamed: dict[int, str], answer: Answer) -> bytes:
        """Returns the lines to send again."""
        each_point = points.split(b"\n")
        if [at for at in blamed if self._rename(each_point[at], blamed[at])]:
            return lines
        each_line = [line + b"\n" for line in lines.split(b"\n")[:-1]]
        known = _BAD_LINE if answer.by_line() else _BAD_POINT
        for at, complaint in blamed.items():
            cause = self._server.describe(answer.status, complaint)
            if not _is_about_the_point(answer.status, complaint, each_point[at], known):
                raise Unavailable(cause)
            self._refused.append((cause, each_line[at]))
        return b"".join(line for at, line in enumerate(each_line) if at not in blamed)

    def _rename(self, point: bytes, complaint: str) -> bool:
        """A name has one type at the server. Where it comes with another, it gets a second name."""
        if not _CONFLICT.search(_unquoted_start(complaint)):
            return False
        for name, kind in _names_in(point):
            plain = re.sub(r"\\([,= ])", r"\1", name)
            is_named = re.search(f"(field|column) [\"']{re.escape(plain)}[\"']", complaint)
            if is_named and self._names.refuse(name, kind):
                return True
        return False
