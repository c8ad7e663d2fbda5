"""A part's message, and what is new in it."""

import json
from collections.abc import Iterator
from functools import cached_property

from hyperweir._library.options import MAX_PARTS
from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.record import Record
from hyperweir_core.text.items import Items

_MAX_SEQ = 1 << 63  # SQLite's integers are signed
_MAX_NAME_CHARACTERS = 256  # they are kept in the position, which must stay small


class Incoming:
    """One message of a part, and which of its records are new."""

    def __init__(self, payload: bytes, name: str | None) -> None:
        """`name` is the receiver's. Raises ValueError, TypeError or KeyError over a stranger."""
        self._items = Items(payload)
        head = json.loads(self._items.envelope)
        node, epoch, part, first = (head[key] for key in ("node", "epoch", "part", "seq"))
        kinds = [type(value) for value in (node, epoch, part, first)]
        if head["v"] != 1 or kinds != [str, str, int, int]:
            raise ValueError("its envelope is not that of version 1")
        run = head.get("run")
        run = run if isinstance(run, str) and run.isascii() and run.isalnum() else ""
        too_long = len(node + epoch + run) > _MAX_NAME_CHARACTERS
        if too_long or not (0 <= first < _MAX_SEQ and 0 <= part < MAX_PARTS):
            raise ValueError("its envelope is out of bounds")
        self.ids = RecordRange(node, epoch, run, part, first, first + self._items.count)
        self.number = int(head.get("batch", 0)) % _MAX_SEQ  # of the gateway's commit
        self.again = bool(head.get("again"))
        floors = dict(head.get("confirmed", ()))
        self.has_addressee = bool(floors)
        self.floor = int(floors[name]) if name in floors else None  # None unless we must confirm
        self.fresh: list[RecordRange] = []
        self.size = len(payload)

    @property
    def count(self) -> int:
        return sum(span.size for span in self.fresh)

    def _lines_of(self, span: RecordRange, readings_only: bool = False) -> bytes:
        node, _, run, part, first, _ = self.ids
        start = f'{{"node":{json.dumps(node)},"epoch":{json.dumps(span.epoch)},"part":{part},"seq":'
        member = b',"run":"%b"' % run.encode() if run else b""
        return self._items.lines(
            span.start - first, span.stop - first, span.start, start.encode(), member, readings_only
        )

    @cached_property
    def lines(self) -> bytes:
        return b"".join(map(self._lines_of, self.fresh))

    @property
    def are_readings(self) -> bool:
        return self._items.are_readings()

    @property
    def readings(self) -> bytes:
        """The lines without notices of moves, and without what refinement sends again."""
        if self.are_readings:
            return self.lines
        return b"".join(self._lines_of(span, readings_only=True) for span in self.fresh)

    def readings_between(self, start: int, stop: int) -> bytes:
        """For a sink that knows by itself which records are new to it."""
        return self._lines_of(self.ids.between(start, stop), readings_only=True)

    def records(self) -> Iterator[Record]:
        lines = iter(self.lines.split(b"\n"))
        for node, epoch, _, part, start, stop in self.fresh:
            for seq in range(start, stop):
                yield Record(node, epoch, part, seq, next(lines))
