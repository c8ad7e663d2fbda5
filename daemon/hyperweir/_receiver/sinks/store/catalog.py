"""The list of the files that a store has written. docs/storage.md describes it.

It is how a store knows its own files from others', and notices that one is gone.
"""

import errno
import os
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hyperweir._errors import InputError
from hyperweir._files import replacing
from hyperweir._protocol.seqs import ANY_SIZE, SeqSet
from hyperweir._receiver.sinks.store.hours import Contents

NAME = "catalog.db"
_VERSION = 1
_ROWS_AT_ONCE = 256  # so that no cursor is open while its rows are being changed
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
_SCHEMA = f"""
    CREATE TABLE files (
        number INTEGER PRIMARY KEY, day TEXT, name TEXT, is_open INTEGER, is_merged INTEGER,
        age_s REAL, first INTEGER, last INTEGER, opened INTEGER, closed INTEGER,
        crc INTEGER, size INTEGER, seqs TEXT, damaged_at INTEGER);
    CREATE INDEX files_of_day ON files (day);
    CREATE TABLE meta (key TEXT PRIMARY KEY, value);
    PRAGMA user_version = {_VERSION};
"""


class FileEntry(NamedTuple):
    """One file of records. Times are in microseconds since 1970."""

    number: int  # in the order of arrival
    day: str
    name: str  # HOUR.NUMBER, without an ending
    is_open: bool = True  # its contents are not known until it is closed
    is_merged: bool = False
    age_s: float = 0.0  # of the store, when it took the last of these records
    first: int = 0  # of its records' times
    last: int = -1
    opened: int = 0  # by the receiver's wall clock
    closed: int = 0
    crc: int = 0
    size: int = 0
    seqs: str = ""  # its records and the notices between them, by run, as a packed set
    damaged_at: int = 0  # the file's mtime in ns, if reading it has shown damage

    @property
    def contents(self) -> Contents:
        return Contents(self.crc, self.size)

    @property
    def by_run(self) -> SeqSet:
        return SeqSet.unpack(self.seqs, ANY_SIZE)

    def stem(self, root: str) -> str:
        return os.path.join(root, self.day, self.name)


def _in_memory() -> sqlite3.Connection:
    return sqlite3.connect(":memory:", check_same_thread=False)


class Catalog:
    """A change always succeeds: on a full disk the catalog moves into memory.

    No record may be stored until `save` has brought it back to the disk.
    """

    def __init__(self, root: str, read_only: bool = False) -> None:
        """Raises sqlite3.DatabaseError if the file is damaged."""
        self._path = os.path.join(root, NAME)
        self.is_saved = os.path.exists(self._path)
        self.is_new = not self.is_saved
        if self.is_new:
            self._db = _in_memory()
            self._db.executescript(_SCHEMA)
            self.change(meta={"id": os.urandom(8).hex(), "expired": "", "next": 1})
            return
        self._db = self._connect(read_only)
        if self._db.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
            raise InputError(f"{self._path}: it was written by a later release")
        if self._db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("it fails its check")
        if self.get("id") is None:
            raise sqlite3.DatabaseError("it has no id")

    def _connect(self, read_only: bool = False) -> sqlite3.Connection:
        escaped = "".join(f"%{byte:02x}" for byte in os.fsencode(self._path))
        uri = f"file:{escaped}?mode={'ro' if read_only else 'rw'}"
        connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
        connection.execute("PRAGMA cache_size = -256")
        return connection

    def get(self, key: str, default: object = None) -> Any:
        row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return row[0] if row else default

    def entries(self, where: str = "1", *values: object, after: int = 0) -> Iterator[FileEntry]:
        """In the order of arrival. `where` is SQL."""
        query = f"SELECT * FROM files WHERE number > ? AND ({where}) ORDER BY number LIMIT ?"
        while rows := self._db.execute(query, (after, *values, _ROWS_AT_ONCE)).fetchall():
            yield from map(FileEntry._make, rows)
            after = rows[-1][0]

    def oldest(self) -> list[FileEntry]:
        """The first file that was received, and the first that was merged, if they are closed."""
        query = "SELECT * FROM files WHERE is_merged = ? ORDER BY number LIMIT 1"
        rows = (self._db.execute(query, (is_merged,)).fetchone() for is_merged in (False, True))
        return [entry for entry in map(FileEntry._make, filter(None, rows)) if not entry.is_open]

    def days(self) -> list[str]:
        return [day for (day,) in self._db.execute("SELECT DISTINCT day FROM files ORDER BY day")]

    def highest(self, column: str) -> Any:
        return self._db.execute(f"SELECT max({column}) FROM files").fetchone()[0] or 0

    def change(
        self,
        put: Sequence[FileEntry] = (),
        drop: int = 0,
        meta: dict[str, object] | None = None,
    ) -> None:
        try:
            with self._db:
                marks = ", ".join("?" * len(FileEntry._fields))
                self._db.executemany(f"REPLACE INTO files VALUES ({marks})", put)
                self._db.execute("DELETE FROM files WHERE number = ?", (drop,))
                self._db.executemany("REPLACE INTO meta VALUES (?, ?)", (meta or {}).items())
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF not in _NO_ROOM or not self.is_saved:
                raise OSError(errno.EIO, f"{self._path}: {error}") from None
            on_disk = self._db
            self._db = _in_memory()
            on_disk.backup(self._db)
            on_disk.close()
            self.is_saved = False
            self.change(put, drop, meta)

    def save(self) -> None:
        """Raises OSError while there is no room."""
        if not self.is_saved:
            with replacing(self._path, durable=True, draft=".draft") as file:
                file.write(self._db.serialize())
            self._db.close()
            self._db = self._connect()
            self.is_saved = True

    def close(self) -> None:
        self._db.close()
