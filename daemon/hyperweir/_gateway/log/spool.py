"""The SQLite database of committed batches. docs/storage.md describes the format."""

import sqlite3
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from hyperweir._errors import ServiceError
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.memory_plan import SQLITE_CACHE_BYTES
from hyperweir._schema import show_size

VERSION = 3  # up to release 0.2.0, formats had the same tables and fewer kinds of entry
NAME = "spool.db"
WAL = "spool.db-wal"
SALVAGED = "salvaged"  # a key that is set until the ledger has a new epoch
_DRAFT = "salvage.db"
_WAL_MAGIC = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83")
_PAGE_BYTES = 2048  # of a new spool. A small commit writes three or four pages
BATCH_OVERHEAD_BYTES = 64  # of a row beside its body: a label of about 30 bytes, and six numbers
_SALVAGE_STEP_BYTES = 1 << 19  # copied in one transaction, which keeps the log small
_SCHEMA = (
    """CREATE TABLE batch (
        id INTEGER PRIMARY KEY, epoch TEXT NOT NULL, stamp_ms INTEGER NOT NULL,
        accepted INTEGER NOT NULL, records INTEGER NOT NULL, body BLOB NOT NULL,
        crc INTEGER NOT NULL)""",
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL)",
    f"PRAGMA user_version = {VERSION}",
)
_NO_SPACE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class DiskFull(Exception):
    """The transaction was rolled back, and may be tried again."""


class Damaged(Exception):
    """The spool fails a check, and must be salvaged."""


class Origin(NamedTuple):
    """Who wrote a batch. Release 0.1.0 names no run, and up to release 0.2.0 no gateway."""

    epoch: str
    run: str = ""
    node: str = ""


class Batch(NamedTuple):
    """The records of one commit, which are one row of the spool."""

    id: int
    label: str  # the fields of its origin, with spaces between
    stamp_ms: int  # running time, summed over restarts; never the wall clock
    accepted: int  # records taken in, up to and including this batch
    records: int  # to publish from this batch
    body: bytes

    @property
    def origin(self) -> Origin:
        return Origin(*self.label.split(" ", 2))

    def crc(self) -> int:
        head = struct.pack("<4q", self.id, self.stamp_ms, self.accepted, self.records)
        return zlib.crc32(self.body, zlib.crc32(head + self.label.encode()))


def _checked(columns: Sequence[object]) -> Batch:
    with suppress(TypeError, AttributeError, struct.error):
        batch = Batch._make(columns[:-1])
        if batch.crc() == columns[-1]:
            return batch
    raise Damaged(f"batch {columns[0]} of the spool fails its checksum")


@contextmanager
def _noticing_damage() -> Iterator[None]:
    try:
        yield
    except UnicodeDecodeError:
        raise Damaged("the spool's schema is damaged") from None
    except sqlite3.DatabaseError as error:
        # Errors that Python itself raises, as over text that is not UTF-8, have no code.
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
        if code & 0xFF in _DAMAGE or code == sqlite3.SQLITE_IOERR_READ:
            raise Damaged(f"the spool is damaged ({error})") from None
        raise


def wal_is_foreign(disk: Disk) -> bool:
    """Whether the log has a header that SQLite did not write. It would ignore it unasked."""
    if not disk.size(WAL):
        return False
    with disk.open(WAL) as file:
        return file.read(4) not in _WAL_MAGIC


class Spool:
    """The batches, in order of their ids. What a call has written is on disk when it returns."""

    def __init__(self, disk: Disk, wal_bytes: int, name: str = NAME) -> None:
        if name == NAME and disk.size(_DRAFT) and not disk.size(NAME):
            disk.rename(_DRAFT, NAME)  # a salvage was cut off at its last step
        self._disk = disk
        self._wal_bytes = wal_bytes
        self._write_version = b"\1"
        self._page_bytes = _PAGE_BYTES
        if disk.size(name) > 18:
            with suppress(OSError), disk.open(name) as file:
                self._write_version = file.read(19)[18:]
        self._db = disk.connect(name)

    def prepare(self) -> None:
        with _noticing_damage():
            # Exclusive locking keeps the log's index in the heap: no -shm file, no mapping.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            version = self._number("PRAGMA user_version")
            if self._write_version > b"\2":  # SQLite would read it, and refuse every write
                raise Damaged("the spool's header is damaged")
            if VERSION < version < 1000:
                raise ServiceError(
                    f"{self._disk.path(NAME)} has format {version}, from a later release; "
                    f"this one reads up to {VERSION}"
                )
            for pragma in (
                f"page_size = {_PAGE_BYTES}",
                "journal_mode = WAL",
                "synchronous = FULL",
                "secure_delete = OFF",  # Debian's default writes every freed page once more
                "temp_store = MEMORY",
                f"cache_size = -{SQLITE_CACHE_BYTES >> 10}",
                f"journal_size_limit = {self._wal_bytes}",
            ):
                self._db.execute(f"PRAGMA {pragma}").fetchall()
            self._page_bytes = self._number("PRAGMA page_size")
            self._number(f"PRAGMA wal_autocheckpoint = {self._wal_bytes // 2 // self._page_bytes}")
            if version != VERSION:
                with self._transaction():
                    for statement in _SCHEMA[-1:] if 0 < version < VERSION else _SCHEMA:
                        self._db.execute(statement)

    def verify(self) -> None:
        with _noticing_damage():
            (verdict,) = self._db.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise Damaged(f"the spool is damaged ({' '.join(verdict.split())})")

    def close(self) -> None:
        self._db.close()

    def _number(self, query: str) -> int:
        return int(self._db.execute(query).fetchone()[0] or 0)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            self._db.execute("BEGIN")
            yield
            self._db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode not in _NO_SPACE:
                raise
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")
            raise DiskFull(str(error)) from None

    def append(self, batches: Sequence[Batch]) -> None:
        with self._transaction():
            self._db.executemany(
                "INSERT INTO batch VALUES (?, ?, ?, ?, ?, ?, ?)",
                ((*batch, batch.crc()) for batch in batches),
            )

    def batches(self, after: int, max_bytes: int) -> list[Batch]:
        """The next batches of one origin: at least one if there is any, and about `max_bytes`."""
        found: list[Batch] = []
        with _noticing_damage():
            cursor = self._db.execute("SELECT * FROM batch WHERE id > ? ORDER BY id", (after,))
            for batch in map(_checked, cursor):
                max_bytes -= len(batch.body) + 256  # and the objects that hold it
                if found and batch.label != found[0].label:
                    break
                found.append(batch)
                if max_bytes < len(batch.body):
                    break
            cursor.close()
        return found

    def scan(self, after: int) -> Iterator[Batch]:
        while batches := self.batches(after, 1 << 16):
            yield from batches
            after = batches[-1].id

    def stamp_after(self, after: int) -> int | None:
        query = "SELECT stamp_ms FROM batch WHERE id > ? ORDER BY id LIMIT 1"
        batch = self._db.execute(query, (after,)).fetchone()
        return batch[0] if batch else None

    def reach(self, after: int, upto: int, size_bytes: int) -> int:
        """The batch at which those after `after` come to this size, or else `upto`."""
        query = "SELECT id, length(body) FROM batch WHERE id > ? AND id <= ? ORDER BY id"
        with closing(self._db.execute(query, (after, upto))) as cursor:
            for batch_id, size in cursor:
                size_bytes -= size + BATCH_OVERHEAD_BYTES
                if size_bytes <= 0:
                    return int(batch_id)
        return upto

    def delete(self, upto: int) -> bool:
        """Delete some batches, few enough to keep the log small. False once none is left."""
        query = "SELECT id, length(body) FROM batch WHERE id <= ? ORDER BY id LIMIT 2000"
        last = 0
        room = 4 * self._wal_bytes
        for batch_id, size in self._db.execute(query, (upto,)).fetchall():
            last = batch_id
            room = room - min(size, self._page_bytes) * 16 - size
            if room < 0:
                break
        if last:
            with self._transaction():
                self._db.execute("DELETE FROM batch WHERE id <= ?", (last,))
        return bool(last)

    def get(self, key: str) -> bytes | None:
        with _noticing_damage():
            row = self._db.execute("SELECT value, crc FROM meta WHERE key = ?", (key,)).fetchone()
        if row and (not isinstance(row[0], bytes) or zlib.crc32(row[0]) != row[1]):
            raise Damaged(f"the spool's {key} fails its checksum")
        return row[0] if row else None

    def put(self, values: Mapping[str, bytes]) -> None:
        with self._transaction():
            self._db.executemany(
                "REPLACE INTO meta VALUES (?, ?, ?)",
                ((key, value, zlib.crc32(value)) for key, value in values.items()),
            )

    def space(self) -> tuple[int, int]:
        """The bytes in use, and those that are free within the file."""
        free = self._number("PRAGMA freelist_count")
        used = self._number("PRAGMA page_count") - free
        return used * self._page_bytes, free * self._page_bytes

    def flush_log(self) -> None:
        """Move the log into the database, so that it can be reused, if there is room to."""
        with suppress(sqlite3.OperationalError):
            self._db.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()

    def salvage(self, keys: Sequence[str], first: int, last: int) -> tuple["Spool", int, str]:
        """Copy what passes its checksum to a new spool, and set this one aside.

        Batches `first` to `last` are looked for one by one where the tree is broken. Returns
        the new spool, how many batches it holds, and where the old one went.
        """
        self._remove_draft()
        self._disk.release_reserve()
        try:
            count = self._copy_to_draft(keys, first, last)
        except DiskFull:
            self._remove_draft()
            raise ServiceError(
                f"{self._disk.path(NAME)} is damaged, and salvaging it needs up to "
                f"{show_size(self._disk.size(NAME) + self._wal_bytes)} free on its disk"
            ) from None
        place = self._disk.set_aside(NAME, WAL)
        self.close()
        self._disk.rename(_DRAFT, NAME)
        fresh = Spool(self._disk, self._wal_bytes)
        fresh.prepare()
        return fresh, count, place

    def _remove_draft(self) -> None:
        self._disk.remove(f"{_DRAFT}-wal")
        self._disk.remove(_DRAFT)

    def _copy_to_draft(self, keys: Sequence[str], first: int, last: int) -> int:
        with suppress(sqlite3.DatabaseError, UnicodeDecodeError):
            # Lets SQLite read a file that is shorter than its header says.
            self._db.execute("PRAGMA writable_schema = ON")
        with closing(Spool(self._disk, self._wal_bytes, _DRAFT)) as draft:
            draft.prepare()
            draft.put({SALVAGED: b"1"})
            for key in keys:
                with suppress(Damaged, sqlite3.DatabaseError):
                    if (value := self.get(key)) is not None:
                        draft.put({key: value})
            batches: list[Batch] = []
            count = size = 0
            for batch in self._readable_batches(first, last):
                batches.append(batch)
                count += 1
                size = size + len(batch.body) + 256
                if size > _SALVAGE_STEP_BYTES:
                    draft.append(batches)
                    batches = []
                    size = 0
            draft.append(batches)
        if self._disk.size(f"{_DRAFT}-wal"):  # closing could not move the log into the file
            raise DiskFull
        return count

    def _readable_batches(self, first: int, last: int) -> Iterator[Batch]:
        after = 0
        query = "SELECT * FROM batch WHERE id > ? ORDER BY id LIMIT 1"
        misses = 0
        while misses < max(last - first, 0) + 1000:
            try:
                columns = self._db.execute(query, (after,)).fetchone()
                if columns is None:
                    return
                batch = _checked(columns)
                if batch.id <= after:
                    raise Damaged
            except (Damaged, sqlite3.DatabaseError, UnicodeDecodeError):
                after = max(after + 1, first)
                misses += 1
            else:
                after = batch.id
                yield batch
