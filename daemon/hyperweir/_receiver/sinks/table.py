"""A receiver's SQLite table of the vertices that each part holds now.

Updating a row rewrites its page. To spare the card, a commit only adds its records to
`pending`, compressed, and they are applied once that is worth the pages that it touches.
"""

import math
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from hyperweir._errors import InputError
from hyperweir._files import Path
from hyperweir._mqtt.link import Clock
from hyperweir._receiver.sinks.table_rows import RowWriter, as_text
from hyperweir_core.lines.latest import latest_lines

_VERSION = 2
_PAGE_BYTES = 2048  # of a new file
_RECORDS_A_PAGE = 96  # that are gathered for each page of the file, in a steady stream
_MAX_PENDING = 100_000  # records; applying them holds up the receiver
_QUIET_S = 1.0  # after this long without a record, all are applied
# So many are applied at once after so long a rest.
_LONE_WRITES = 8
_RESTED_S = 10.0
# And so is a burst, of so many records in this time.
_BURST_RECORDS = 1000
_BURST_S = 2.0
# In a flood of so many, only this often, since most lines are soon replaced.
_FLOOD_RECORDS = 20_000
_FLOOD_S = 0.5
_LONGEST_WAIT_S = 3600.0  # before changes reach the table; each pass over it wears the card
_YOUNG_RUN_S = 2.0  # stats from before a run may reach us just after its first records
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
        if self._lately >= _FLOOD_RECORDS and self._clock() - self._applied_at < _FLOOD_S:
            return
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
                texts = (zlib.decompress(packed) for (packed,) in rows)
                RowWriter(self._db).apply(chain(texts, [text]))
                self._db.execute("DELETE FROM pending")
            else:
                packed = zlib.compress(latest_lines(text), 1)
                self._db.execute("INSERT INTO pending (lines) VALUES (?)", (packed,))
        self._staged = []
        if apply:
            self._pending = 0
            self._applied_at = self._clock()

    def turn(self) -> None:
        if self._pending and self._clock() - self._added_at > _QUIET_S:
            self.commit(apply=True)

    def keep_only(self, takes: Callable[[int], bool]) -> None:
        """The moves of a part that has gone to another receiver would not reach us."""
        self.commit(apply=True)
        with _as_os_error(), self._db:
            for name in ("vertices", "latest"):
                parts = self._db.execute(f"SELECT DISTINCT part FROM {name}").fetchall()
                gone = [row for row in parts if not takes(row[0])]
                self._db.executemany(f"DELETE FROM {name} WHERE part = ?", gone)

    def follow_history(self, node: str, history: dict[str, Any]) -> None:
        """Drop the rows of batches that the gateway no longer has: it was restored, or emptied.

        Their order is kept, or an earlier record that comes late would bring a row back.
        """
        query = "SELECT id, run, batch FROM runs WHERE node = ? AND batch > ?"
        after = int(history["after"])
        now = self._clock()
        for number, run, batch in self._db.execute(query, (as_text(node), after)).fetchall():
            last = history["runs"].get(run, 0)  # None for the present run
            if (
                last is None
                or batch <= last
                or now - self._begun_at.get(run, -_YOUNG_RUN_S) < _YOUNG_RUN_S
            ):
                continue
            self.commit(apply=True)
            undone = "WHERE run = ?1 AND batch > ?2"
            values = (number, max(last, after))
            with _as_os_error(), self._db:
                rows = f"(part, vertex) IN (SELECT part, vertex FROM latest {undone})"
                self._db.execute(f"DELETE FROM vertices WHERE {rows}", values)
                self._db.execute(f"UPDATE latest SET batch = ?2 {undone}", values)
                self._db.execute("UPDATE runs SET batch = ?2 WHERE id = ?1", values)

    def close(self) -> None:
        self._db.close()
