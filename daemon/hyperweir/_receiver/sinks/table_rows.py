"""Applies a receiver's lines to the rows of its SQLite table, many at a time."""

import json
import re
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from hyperweir._protocol.ids import range_of, split_alias
from hyperweir._protocol.record import record_of
from hyperweir_core.lines.latest import latest_lines

_MAX_COMPARED_BYTES = 1 << 20  # of lines that are held in memory to find each vertex's latest
# The usual line: its stream, its `seq`, its run, and a vertex without escapes that has nets.
_USUAL = re.compile(
    r'(\{"node":"[^"\\]*","epoch":"\w*","part":\d+),"seq":(\d+),("run":"\w+",)?'
    r'"vertex":(?:(0|-?[1-9]\d*)|"([^"\\]*)"),"nets"'
)
_STORED = """
    SELECT wanted.value, node, epoch, runs.run, seq, latest.batch,
        CASE WHEN latest.run IS NULL THEN
            (SELECT record FROM vertices WHERE part = ?1 AND vertex = wanted.value) END AS record
    FROM json_each(?2) AS wanted
    LEFT JOIN latest ON latest.part = ?1 AND latest.vertex = wanted.value
    LEFT JOIN runs ON runs.id = latest.run
    WHERE latest.run IS NOT NULL OR record IS NOT NULL
"""

_Stream = tuple[str, str, str]  # a gateway, its epoch as the output has it, and its run


class _Order(NamedTuple):
    """Where a record stands in its gateway's stream."""

    node: str
    epoch: str  # as the output has it
    run: str
    seq: int
    batch: int  # 0 if it is not known


# A vertex, its record's stream and `seq`, its batch, whether it was sent again, and its line.
# The line is None if the vertex has left the part.
_Change = tuple[str, _Stream, int, int, bool, str | None]


def _supersedes(new: _Order, old: _Order, again: bool) -> bool:
    if new.node != old.node and not (new.run and new.epoch == old.epoch):  # else it was renamed
        return True
    is_one_epoch = split_alias(new.epoch)[0] == split_alias(old.epoch)[0]
    if new.epoch == old.epoch or (new.run and new.run == old.run and is_one_epoch):
        return new.seq > old.seq
    # Live records come in order. After a restore, the batches of later ones can be lower.
    return not again or new.batch >= old.batch


def as_text(name: str) -> str:
    """SQLite takes no lone surrogate."""
    return name.encode(errors="backslashreplace").decode()


@lru_cache(256)
def _stream_of(start: str, run: str | None) -> tuple[int, _Stream]:
    """The part too. `start` and `run` are pieces of a usual line."""
    line = f'{start},"seq":0,{run or ""}"vertex":0}}'.encode()
    ids = range_of(line)
    assert ids
    return ids.part, (ids.node, record_of(line).epoch, ids.run)


def _thinned(texts: Iterable[bytes]) -> Iterator[bytes]:
    """The same lines, less most of those that a later one replaces. Each piece begins a text."""
    held: list[bytes] = []
    size = 0
    for text in texts:
        held.append(text)
        size += len(text)
        if size > 2 * _MAX_COMPARED_BYTES:
            held = [latest_lines(b"".join(held))]
            size = len(held[0])
            if size > _MAX_COMPARED_BYTES:
                yield held.pop()
                size = 0
    yield latest_lines(b"".join(held))


def _changes(text: bytes) -> dict[int, list[_Change]]:
    """By part. Before each message's lines, one line has its batch and whether it came again."""
    changes: dict[int, list[_Change]] = defaultdict(list)
    batch = again = 0
    for line in text.decode().split("\n")[:-1]:
        if found := _USUAL.match(line):
            start, seq, run, number, name = found.groups()
            part, stream = _stream_of(start, run)
            changes[part].append((number or name, stream, int(seq), batch, again > 0, line))
        elif line[:1] != "{":
            batch, again = map(int, line.split())
        else:
            ids = range_of(line.encode())
            record = record_of(line.encode())
            assert ids
            stream = as_text(ids.node), as_text(record.epoch), ids.run
            kept = line if record.moved_to is None else None
            vertex = as_text(str(record.vertex))
            changes[ids.part].append((vertex, stream, ids.start, batch, again > 0, kept))
    return changes


class RowWriter:
    """Use one for one transaction."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._runs: dict[_Stream, tuple[int, int]] = {}  # each one's id, and its highest batch

    def apply(self, texts: Iterable[bytes]) -> None:
        for text in _thinned(texts):
            for part, changes in _changes(text).items():
                self._apply_to(part, changes)

    def _apply_to(self, part: int, changes: list[_Change]) -> None:
        orders = self._stored_orders(part, [change[0] for change in changes])
        places = {}
        lines = {}
        for vertex, stream, seq, batch, again, line in changes:
            old = orders.get(vertex)
            if old and not (
                seq > old[3]
                if old[:3] == stream
                else _supersedes(_Order(*stream, seq, batch), _Order(*old), again)
            ):
                continue
            run = self._runs.get(stream)
            if not run or run[1] < batch:
                run = self._runs[stream] = self._note_run(stream, batch)
            # A line read back from the output names no batch. It came after those that we know.
            batch = batch or (run[1] if stream[2] else 0)
            orders[vertex] = (*stream, seq, batch)
            places[vertex] = part, vertex, run[0], seq, batch
            lines[vertex] = line
        kept = [(part, vertex, line) for vertex, line in lines.items() if line]
        gone = [(part, vertex) for vertex, line in lines.items() if not line]
        self._db.executemany("REPLACE INTO latest VALUES (?, ?, ?, ?, ?)", places.values())
        self._db.executemany("REPLACE INTO vertices VALUES (?, ?, ?)", kept)
        self._db.executemany("DELETE FROM vertices WHERE part = ? AND vertex = ?", gone)

    def _stored_orders(
        self, part: int, vertices: list[str]
    ) -> dict[str, tuple[str, str, str, int, int]]:
        orders = {}
        wanted = json.dumps([vertex for vertex in vertices if "\0" not in vertex])
        rows = self._db.execute(_STORED, (part, wanted)).fetchall()
        for vertex in vertices:
            if "\0" in vertex:  # SQLite's JSON would end the text there
                query = _STORED.replace("json_each(?2)", "(SELECT ?2 AS value)")
                rows += self._db.execute(query, (part, vertex))
        for row in rows:
            if row[-1] is None:
                orders[row[0]] = row[1:-1]
            elif ids := range_of(row[-1].encode()):  # release 0.2.0 had only the line
                orders[row[0]] = ids.node, ids.epoch, ids.run, ids.start, 0
        return orders

    def _note_run(self, stream: _Stream, batch: int) -> tuple[int, int]:
        self._db.execute(
            "INSERT INTO runs (node, epoch, run, batch) VALUES (?, ?, ?, ?)"
            " ON CONFLICT (node, epoch, run) DO UPDATE SET batch = max(batch, excluded.batch)",
            (*stream, batch or bool(stream[2])),
        )
        query = "SELECT id, batch FROM runs WHERE node = ? AND epoch = ? AND run = ?"
        number, highest = self._db.execute(query, stream).fetchone()
        return number, highest
