"""What `where` and `query` ask, and the messages between them and a receiver's store."""

import json
import re
import time
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from hyperweir._errors import ODD_MESSAGE, OptionError
from hyperweir._mqtt.topics import report_topic
from hyperweir._protocol.seqs import MAX_RANGES, SeqSet
from hyperweir._protocol.times import END_US, Moment, read_moment
from hyperweir._schema import describe, within
from hyperweir_core.base.keys import key_of

MAX_NETS = 64  # in a question, and as many vertices, which bounds a receiver's work
_MAX_REQUEST_BYTES = 4096  # room for that many keys
_MAX_TEXT_BYTES = 1000  # of the names in a request, which must fit beside the keys
MAX_PAGES = 1024  # of a summary, whatever a message claims
_ASKER = re.compile("[0-9a-f]{16}")
_STRETCH = re.compile("[0-9a-z-]{1,20}")

Id = int | str
# What a request asks for: all matching records, each vertex's latest, or only names.
RECORDS, LATEST, NETS, VERTICES = _MODES = "records", "latest", "nets", "vertices"


def _name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError(f"expected a string or an integer, got {describe(value)}")
    return str(value)


class Question(NamedTuple):
    """The records with any of the nets, of any of the vertices, from `since` up to `until`."""

    net_keys: "array[int]"
    vertex_keys: "array[int]"
    since: int = 0
    until: int = END_US
    nets: tuple[str, ...] = ()  # as they were given, if that is known
    vertices: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        nets: Iterable[Id] = (),
        vertices: Iterable[Id] = (),
        since: Moment | None = None,
        until: Moment | None = None,
    ) -> "Question":
        names = []
        for key, given in (("nets", nets), ("vertex", vertices)):
            names.append(tuple({within(key, _name, name): None for name in given}))
            if len(names[-1]) > MAX_NETS:
                raise OptionError(key, f"a question may have at most {MAX_NETS}")

        size = sum(len(name.encode(errors="surrogatepass")) for listed in names for name in listed)
        if size > _MAX_REQUEST_BYTES:
            cause = f"the names of a question may take {_MAX_REQUEST_BYTES:,} bytes, not {size:,}"
            raise OptionError("nets" if names[0] else "vertex", cause)

        def micros(key: str, moment: Moment | None, default: int) -> int:
            if moment is None:
                return default
            found = within(key, lambda value: read_moment(value, time.time()), moment)
            return int(min(max(found, 0), END_US))

        net_keys, vertex_keys = (array("Q", map(key_of, listed)) for listed in names)
        span = micros("since", since, 0), micros("until", until, END_US)
        if span[0] > span[1]:
            raise OptionError("since", "is later than until")
        return cls(net_keys, vertex_keys, *span, *names)

    @property
    def keys(self) -> tuple["array[int]", "array[int]"]:
        return self.net_keys, self.vertex_keys

    def overlaps(self, first: int, last: int) -> bool:
        return first < self.until and last >= self.since

    def spans(self, first: int, last: int) -> bool:
        return first >= self.since and last < self.until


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
    mode: str = RECORDS
    salvage: bool = False  # asks for what can still be read of the damaged files, and only that
    texts: tuple[bytes, ...] = ()  # a matching line has one of these, which spares work
    wants_proof: bool = True  # release 0.3.0 knows of none

    def pack(self) -> bytes:
        question = self.question
        texts = question.vertices or question.nets
        fields = {
            "v": 2,
            "asker": self.asker,
            "nets": [*question.net_keys],
            "vertices": [*question.vertex_keys],
            "since": question.since,
            "until": question.until,
            "at": self.place,
            "mode": self.mode,
            "salvage": self.salvage,
            # An integer has more than one spelling, as -1 is also the largest of 64 bits.
            "texts": texts
            if len(json.dumps(texts)) <= _MAX_TEXT_BYTES and _are_words(texts)
            else [],
        }
        return json.dumps(fields, separators=(",", ":")).encode()

    @classmethod
    def read(cls, payload: bytes) -> "Request":
        if len(payload) > _MAX_REQUEST_BYTES:
            raise ValueError("it is too large")
        fields = json.loads(payload)
        day, *numbers = fields["at"]
        since, until, number, offset = map(int, (fields["since"], fields["until"], *numbers))
        keys = array("Q", fields["nets"]), array("Q", fields["vertices"])
        mode = fields.get("mode", RECORDS)
        is_within_bounds = (
            all(0 <= value <= END_US for value in (since, until, number, offset))
            and is_asker(fields["asker"])
            and max(map(len, keys)) <= MAX_NETS
            and mode in _MODES
        )
        if not is_within_bounds:
            raise ValueError("it is out of bounds")
        return cls(
            fields["asker"],
            Question(*keys, since, until),
            PageStart(str(day), number, offset),
            mode,
            bool(fields.get("salvage")),
            tuple(text.encode(errors="surrogatepass") for text in fields.get("texts", ())),
            "v" in fields,
        )


def _are_words(texts: Iterable[str]) -> bool:
    return all(text and not re.fullmatch(r"-[0-9]+|[0-9]{19,20}", text) for text in texts)


class Stretch(NamedTuple):
    """A day of a store, or its open file, as the summary at the broker lists it."""

    name: str
    first: int
    last: int
    pages: tuple[int, int]  # of nets and of vertices; -1 where it cannot tell

    @classmethod
    def read(cls, fields: Any) -> "Stretch":
        name, first, last, (nets, vertices) = fields
        if not _STRETCH.fullmatch(name) or max(nets, vertices) > MAX_PAGES:
            raise ValueError("a stretch is out of bounds")
        return cls(name, int(first), int(last), (int(nets), int(vertices)))


class Head(NamedTuple):
    """The first message of a store's summary. Its pages list the ids in each stretch."""

    is_complete: bool  # no record has been stored since
    askers: list[str]  # whose polls it answers
    answers: bool  # whether the receiver answers requests
    stretches: list[Stretch]
    store: str = ""  # its id; release 0.3.0 has none, and no position
    position: SeqSet = SeqSet()  # of the records that the stretches are of, and the expired ones
    expired: SeqSet = SeqSet()
    limits: tuple[float | None, int | None] = (None, None)  # `keep`, `max_size`; release 0.4.0
    has_damage: bool = False
    expired_last: int = END_US  # no expired record has a later time
    remembers: Sequence[tuple[str, str]] = ()  # the gateways, with the stores that they once knew

    def pack(self) -> bytes:
        fields = {
            "v": 1,
            "complete": self.is_complete,
            "askers": self.askers,
            "answers": self.answers,
            "stretches": self.stretches,
            "store": self.store,
            "position": self.position.pack(),
            "expired": self.expired.pack(),
            "limits": self.limits,
            "damage": self.has_damage,
            "expired_last": self.expired_last,
            "remembers": self.remembers,
        }
        return json.dumps(fields, separators=(",", ":")).encode()

    @classmethod
    def read(cls, payload: bytes) -> "Head | None":
        with suppress(*ODD_MESSAGE):
            fields = json.loads(payload)
            keep_s, max_size = fields.get("limits", (None, None))
            if fields["v"] == 1:
                return cls(
                    bool(fields["complete"]),
                    list(fields["askers"]),
                    bool(fields["answers"]),
                    list(map(Stretch.read, fields["stretches"])),
                    str(fields.get("store", "")),
                    read_set(fields, "position"),
                    read_set(fields, "expired"),
                    (keep_s and float(keep_s), max_size and int(max_size)),
                    bool(fields.get("damage")),
                    int(fields.get("expired_last", END_US)),
                    [(str(gateway), str(name)) for gateway, name in fields.get("remembers", ())],
                )
        return None


def read_set(fields: dict[str, Any], key: str) -> SeqSet:
    """From a summary or an answer. An asker has more room than a gateway."""
    return SeqSet.unpack(fields.get(key, ""), 8 * MAX_RANGES)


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
