"""What `where` and `query` ask, and the messages between them and a receiver's store."""

import json
import re
import time
from array import array
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from hyperweir._errors import OptionError
from hyperweir._mqtt.topics import report_topic
from hyperweir._schema import describe, duration, within
from hyperweir_core.base.keys import key_of

MAX_NETS = 64  # in a question, which bounds a receiver's work
_MAX_REQUEST_BYTES = 4096  # room for that many nets
_END_US = 1 << 62  # later than any record
_MAX_PAGES = 1024  # of a summary, whatever a message claims
_ASKER = re.compile("[0-9a-f]{16}")
_STRETCH = re.compile("[0-9a-z-]{1,20}")
_MIN_UNIX_TIME = 10**9  # as a number of seconds back from now, it would be 31 years
_START = datetime(1970, 1, 1, tzinfo=UTC)

Id = int | str
Moment = str | float | datetime | timedelta


def _micros(value: object) -> int:
    """A duration counts back from now. A time without a zone is local."""
    if isinstance(value, timedelta):
        return int((time.time() - value.total_seconds()) * 1e6)
    try:
        if not isinstance(value, datetime):
            seconds = 0 if value == "now" else duration(0, 1e11)(value)
            is_unix_time = seconds >= _MIN_UNIX_TIME and not str(value)[-1].isalpha()
            return int((seconds if is_unix_time else time.time() - seconds) * 1e6)
    except ValueError:
        pass
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
        return (moment.astimezone(UTC) - _START) // timedelta(microseconds=1)
    except (ValueError, OverflowError):
        examples = "a duration such as 1h, or a time such as 2026-12-19T08:00Z"
        raise ValueError(f"expected {examples}, got {describe(value)}") from None


def _key(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError(f"expected a string or an integer, got {describe(value)}")
    return key_of(str(value))


class Question(NamedTuple):
    """The records with any of the nets, of the vertex, from `since` up to `until`."""

    net_keys: "array[int]"
    vertex_keys: "array[int]"
    since: int
    until: int

    @classmethod
    def of(
        cls, nets: Iterable[Id], vertex: Id | None, since: Moment | None, until: Moment | None
    ) -> "Question":
        keys = array("Q", {within("nets", _key, net): None for net in nets})
        if len(keys) > MAX_NETS:
            raise OptionError("nets", f"a question may have at most {MAX_NETS}")
        question = cls(
            keys,
            array("Q", [] if vertex is None else [within("vertex", _key, vertex)]),
            0 if since is None else max(within("since", _micros, since), 0),
            _END_US if until is None else max(within("until", _micros, until), 0),
        )
        if question.since > question.until:
            raise OptionError("since", "is later than until")
        return question

    def overlaps(self, first: int, last: int) -> bool:
        return first < self.until and last >= self.since


class PageStart(NamedTuple):
    """In a store. It names no path: a receiver only compares it with the files that it has."""

    day: str = ""
    number: int = 0
    offset: int = 0


class Request(NamedTuple):
    """Asks one receiver for one page of an answer."""

    asker: str
    question: Question
    place: PageStart

    def pack(self) -> bytes:
        nets, vertices, since, until = self.question
        fields = {"asker": self.asker, "nets": [*nets], "vertices": [*vertices]}
        return json.dumps({**fields, "since": since, "until": until, "at": self.place}).encode()

    @classmethod
    def read(cls, payload: bytes) -> "Request":
        if len(payload) > _MAX_REQUEST_BYTES:
            raise ValueError("it is too large")
        fields = json.loads(payload)
        day, *numbers = fields["at"]
        since, until, number, offset = map(int, (fields["since"], fields["until"], *numbers))
        keys = array("Q", fields["nets"]), array("Q", fields["vertices"])
        within_bounds = all(0 <= own <= _END_US for own in (since, until, number, offset))
        if not (within_bounds and is_asker(fields["asker"]) and max(map(len, keys)) <= MAX_NETS):
            raise ValueError("it is out of bounds")
        return cls(
            fields["asker"], Question(*keys, since, until), PageStart(str(day), number, offset)
        )


class Stretch(NamedTuple):
    """A day of a store, or its open file, as the summary at the broker lists it."""

    name: str
    first: int
    last: int
    pages: tuple[int, int]  # of nets and of vertices; -1 where it cannot tell

    @classmethod
    def read(cls, fields: Any) -> "Stretch":
        name, first, last, (nets, vertices) = fields
        if not _STRETCH.fullmatch(name) or max(nets, vertices) > _MAX_PAGES:
            raise ValueError("a stretch is out of bounds")
        return cls(name, int(first), int(last), (int(nets), int(vertices)))


def is_asker(name: str) -> bool:
    """It becomes a level of the answer's topic."""
    return bool(_ASKER.fullmatch(name))


def holds_topic(prefix: str, name: str) -> str:
    return report_topic(prefix, name, "holds")


def page_topic(holds: str, stretch: str, kind: int, number: int) -> str:
    return f"{holds}/{stretch}/{'nv'[kind]}{number}"


def page_prefix(pages: int) -> bytes:
    """A page says how many it is one of, as it may be newer than the head."""
    return pages.to_bytes(8, "little")


def ask_topic(prefix: str, name: str) -> str:
    return report_topic(prefix, name, "ask")


def answer_topic(prefix: str, name: str, asker: str) -> str:
    return report_topic(prefix, name, f"answer/{asker}")
