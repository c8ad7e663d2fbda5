"""A receiver's SQLite table of the vertices that each part holds now.

Updating a row rewrites its page. To spare the card, a commit only adds its records to
`pending`, compressed, and they are applied once that is worth the pages that it touches.
"""

import math
import re
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

from hyperweir._errors import InputError
from hyperweir._files import Path
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.ids import range_of, split_alias
from hyperweir._protocol.record import record_of

_VERSION = 2
_PAGE_BYTES = 2048  # of a new file
_RECORDS_A_PAGE = 96  # that are gathered for each page of the file, in a steady stream
_MAX_PENDING = 100_000  # records; applying them holds up the receiver
_MAX_COMPARED = 8192  # vertices whose latest lines are held in memory
_QUIET_S = 1.0  # after this long without a record, all are applied
# So many are applied at once after so long a rest.
_LONE_WRITES = 8
_RESTED_S = 10.0
# And so is a burst, of so many records in this time.
_BURST_RECORDS = 1000
_BURST_S = 2.0
_LONGEST_WAIT_S = 3600.0  # before changes reach the table; each pass over it wears the card
_YOUNG_RUN_S = 2.0  # stats from before a run may reach us just after its first records
_STREAM_AND_VERTEX = re.compile(
    rb'(\{"node":"[^"\\]*","epoch":"\w*","part":\d+),"seq":(\d+),'
    rb'((?:"run":"\w+",)?"vertex":(?:-?\d+|"[^"\\]*"),)'
)
_SCHEMA = f"""
    CREATE TABLE IF NOT EXISTS vertices (
        part INTEGER, vertex TEXT, record TEXT, PRIMARY KEY (part, vertex)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS runs (
        id INTEGER PRIMARY KEY, node TEXT, epoch TEXT, run TEXT, batch INTEGER,
        UNIQUE (node, epoch, run));
    CREATE TABLE IF NOT EXISTS latest (
        part INTEGER, vertex TEXT, run INTEGER, seq INTEGER, batch INTEGER,
        PRIMARY KEY (part, vertex)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS pending (id INTEGER PRIMARY KEY, lines BLOB);
    PRAGMA user_version = {_VERSION};
"""


class _Order(NamedTuple):
    """Where a record stands in its gateway's stream."""

    node: str
    epoch: str  # as the output has it
    run: str
    seq: int
    batch: int  # 0 if it is not known


def _supersedes(new: _Order, old: _Order, again: bool) -> bool:
    if new.node != old.node and not (new.run and new.epoch == old.epoch):  # else it was renamed
        return True
    is_one_epoch = split_alias(new.epoch)[0] == split_alias(old.epoch)[0]
    if new.epoch == old.epoch or (new.run and new.run == old.run and is_one_epoch):
        return new.seq > old.seq
    # Live records come in order. After a restore, the batches of later ones can be lower.
    return not again or new.batch >= old.batch


def _latest_lines(texts: Iterable[bytes]) -> Iterator[tuple[int, bytes, int, int]]:
    """(`seq`, line, batch, again), less the lines that a later one of their stream replaces."""
    latest: dict[object, tuple[int, bytes, int, int]] = {}
    batch = again = 0
    for text in texts:
        for line in text.split(b"\n")[:-1]:
            if line[:1] != b"{":
                batch, again = map(int, line.split())
                continue
            found = _STREAM_AND_VERTEX.match(line)
            key, seq = (found.group(1, 3), int(found[2])) if found else (line, 0)
            if key not in latest or latest[key][0] < seq:
                latest.pop(key, None)  # so that they stay in their order
                latest[key] = seq, line, batch, again
        if len(latest) >= _MAX_COMPARED:
            yield from latest.values()
            latest.clear()
    yield from latest.values()


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(0, f"its table cannot be written: {error}") from None


class VertexTable:
    """Applying a record twice changes nothing, and neither does the order of a gateway's."""

    def __init__(self, path: Path, clock: Clock) -> None:
        try:
            self._db = sqlite3.connect(path)
            if self._number("PRAGMA user_version") > _VERSION:
                raise InputError(f"{path}: it was written by a later release")
            self._db.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA secure_delete = OFF")
            if self._number("PRAGMA user_version") < _VERSION:
                self._db.executescript(_SCHEMA)
        except sqlite3.Error as error:
            raise InputError(f"{path}: {error}") from None
        self._clock = clock
        self._staged = list[bytes]()
        self._pending = self._number("SELECT count(*) FROM pending")  # records, or at least some
        self._added_at = self._applied_at = clock()
        self._lone_writes = _LONE_WRITES
        self._lately = 0.0  # records, fading with `_BURST_S`
        self._begun_at: dict[str, float] = {}  # by run

    def _number(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0])

    def add(self, lines: bytes, run: str = "", batch: int = 0, again: bool = False) -> None:
        now = self._clock()
        if now - self._added_at > _RESTED_S:
            self._lone_writes = _LONE_WRITES
        count = lines.count(b"\n")
        self._lately = self._lately * math.exp((self._added_at - now) / _BURST_S) + count
        self._added_at = now
        self._pending += count
        self._staged += [b"%d %d\n" % (batch, again), lines]
        if run not in self._begun_at:
            self._begun_at = dict(list(self._begun_at.items())[-256:]) | {run: now}

    def show(self) -> None:
        """Let readers see what was added, unless it is part of a steady stream."""
        if self._lone_writes > 0 or self._lately >= _BURST_RECORDS:
            self.commit(apply=True)
            self._lone_writes -= 1

    def commit(self, apply: bool = False) -> None:
        """Make what was added durable."""
        if not (self._staged or (apply and self._pending)):
            return
        worth = min(_RECORDS_A_PAGE * self._number("PRAGMA page_count"), _MAX_PENDING)
        overdue = self._clock() - self._applied_at > _LONGEST_WAIT_S
        apply = apply or overdue or self._pending >= worth
        with _as_os_error(), self._db:
            text = b"".join(self._staged)
            if apply:
                rows = self._db.execute("SELECT lines FROM pending ORDER BY id")
                self._apply(chain((zlib.decompress(packed) for (packed,) in rows), [text]))
                self._db.execute("DELETE FROM pending")
            else:
                self._db.execute("INSERT INTO pending (lines) VALUES (?)", (zlib.compress(text),))
        self._staged = []
        if apply:
            self._pending = 0
            self._applied_at = self._clock()

    def turn(self) -> None:
        if self._pending and self._clock() - self._added_at > _QUIET_S:
            self.commit(apply=True)

    def _apply(self, texts: Iterable[bytes]) -> None:
        last_batches: dict[tuple[str, str, str], tuple[int, int]] = {}  # with the run's id
        for _, line, batch, again in _latest_lines(texts):
            ids = range_of(line)
            record = record_of(line)
            assert ids
            key = record.part, _text(str(record.vertex))
            new = _Order(_text(ids.node), _text(record.epoch), ids.run, ids.start, batch)
            if (old := self._order_of(key)) and not _supersedes(new, old, bool(again)):
                continue
            if new[:3] not in last_batches or last_batches[new[:3]][1] < batch:
                last_batches[new[:3]] = self._note_run(new)
            number, highest = last_batches[new[:3]]
            # A line read back from the output names no batch. It came after those that we know.
            place = number, new.seq, batch or (highest if new.run else 0)
            self._db.execute("REPLACE INTO latest VALUES (?, ?, ?, ?, ?)", (*key, *place))
            if record.moved_to is None:
                self._db.execute("REPLACE INTO vertices VALUES (?, ?, ?)", (*key, line.decode()))
            else:
                self._db.execute("DELETE FROM vertices WHERE part = ? AND vertex = ?", key)

    def _note_run(self, order: _Order) -> tuple[int, int]:
        """Its id, and its highest batch."""
        self._db.execute(
            "INSERT INTO runs (node, epoch, run, batch) VALUES (?, ?, ?, ?)"
            " ON CONFLICT (node, epoch, run) DO UPDATE SET batch = max(batch, excluded.batch)",
            (*order[:3], order.batch or bool(order.run)),
        )
        query = "SELECT id, batch FROM runs WHERE node = ? AND epoch = ? AND run = ?"
        number, batch = self._db.execute(query, order[:3]).fetchone()
        return number, batch

    def _order_of(self, key: tuple[int, str]) -> _Order | None:
        query = (
            "SELECT node, epoch, runs.run, seq, latest.batch FROM latest"
            " JOIN runs ON runs.id = latest.run WHERE part = ? AND vertex = ?"
        )
        if found := self._db.execute(query, key).fetchone():
            return _Order(*found)
        query = "SELECT record FROM vertices WHERE part = ? AND vertex = ?"  # from version 1
        found = self._db.execute(query, key).fetchone()
        ids = found and range_of(found[0].encode())
        return _Order(ids.node, ids.epoch, ids.run, ids.start, 0) if ids else None

    def keep_only(self, takes: Callable[[int], bool]) -> None:
        """The moves of a part that has gone to another receiver would not reach us."""
        self.commit(apply=True)
        with _as_os_error(), self._db:
            for name in ("vertices", "latest"):
                parts = self._db.execute(f"SELECT DISTINCT part FROM {name}").fetchall()
                gone = [row for row in parts if not takes(row[0])]
                self._db.executemany(f"DELETE FROM {name} WHERE part = ?", gone)

    def follow_history(self, node: str, history: dict[str, Any]) -> None:
        """Drop the rows of batches that the gateway no longer has: it was restored, or emptied."""
        query = "SELECT id, run, batch FROM runs WHERE node = ? AND batch > ?"
        after = int(history["after"])
        now = self._clock()
        for number, run, batch in self._db.execute(query, (_text(node), after)).fetchall():
            last = history["runs"].get(run, 0)  # None for the present run
            if (
                last is None
                or batch <= last
                or now - self._begun_at.get(run, -_YOUNG_RUN_S) < _YOUNG_RUN_S
            ):
                continue
            self.commit(apply=True)
            undone = "FROM latest WHERE run = ? AND batch > ?"
            values = (number, max(last, after))
            with _as_os_error(), self._db:
                rows = f"(part, vertex) IN (SELECT part, vertex {undone})"
                self._db.execute(f"DELETE FROM vertices WHERE {rows}", values)
                self._db.execute(f"DELETE {undone}", values)
                self._db.execute("UPDATE runs SET batch = ? WHERE id = ?", values[::-1])

    def close(self) -> None:
        self._db.close()


def _text(name: str) -> str:
    """SQLite takes no lone surrogate."""
    return name.encode(errors="backslashreplace").decode()
