"""The store: JSON lines by the hour, in a folder a day. docs/design.md says how it is kept."""

import json
import logging
import os
import sqlite3
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

from hyperweir._mqtt.connection import REAL, Outside
from hyperweir._protocol.ids import RecordRange, split_alias
from hyperweir._protocol.past import with_forks
from hyperweir._protocol.seqs import ANY_SIZE, SeqSet
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.sinks.store import adopting, catalog, days, folder, hours, names, retention
from hyperweir._receiver.sinks.store.age import StoreAge
from hyperweir._receiver.sinks.store.auditing import Auditor
from hyperweir._receiver.sinks.store.catalog import Catalog, FileEntry
from hyperweir._receiver.sinks.store.days import Day
from hyperweir._receiver.sinks.store.retention import Retention
from hyperweir._receiver.sinks.store.writing import OpenFile, recovered
from hyperweir_core.lines.index import Index

log = logging.getLogger(__name__)

_HOUR_US = 3600 * 10**6
_MAX_IDS = 1 << 16  # of a file, so that its index has room for all
_MERGED_RANGES = 128  # of a part, that the deduplicator is told; it keeps only so many holes
_REREAD_FILES = 48  # for the deduplicator, if the state file is lost; two days' worth


class Store:
    """A receiver's folder of records.

    `position` is always just the records that are synced in whole files, and those that have
    `expired` by right. The `lost` ones were in files that are damaged or gone.
    Only files that the catalog lists are ever read, changed or deleted.

    Call `roll_back` if need be, and then `recover`, before anything else.
    """

    def __init__(
        self, root: str, limits: Retention, outside: Outside = REAL, known: SeqSet | None = None
    ) -> None:
        """`known` is what the state file has, for a store that has no catalog yet."""
        self.root = root
        self.limits = limits
        self._outside = outside
        self._lock = folder.lock(root)
        self.catalog = _open_catalog(root)
        self.age = StoreAge(root, outside, self.catalog.highest("age_s"))
        if self.catalog.is_new:
            self._adopt(known or SeqSet())
        self.id: str = self.catalog.get("id")
        self.auditor = Auditor(root, self.catalog, outside.clock)
        self.open: OpenFile | None = None
        self.forks: list[str] = json.loads(self.catalog.get("forks", "[]"))
        self.position = SeqSet()
        self.expired = SeqSet.unpack(self.catalog.get("expired"), ANY_SIZE)
        # No expired record has a later time. Release 0.4.0 did not note it.
        unnoted = max(self.now_us(), self.catalog.highest("last")) if self.expired else -1
        self.expired_last: int = self.catalog.get("expired_last", unnoted)
        self._in_faulty_files = SeqSet()
        self.days: dict[str, Day] = {}
        self.changes = 0  # tells whether a summary still holds
        self.count_id = ""  # is new each time that the position may have lost records
        self._packing: Generator[None, None, None] | None = None

    def now_us(self) -> int:
        return int(self._outside.wall_clock() * 1e6)

    def _adopt(self, known: SeqSet) -> None:
        entries = list(adopting.adopt(self.root, known, self.now_us(), self._outside.progress))
        self.age.expired_upto = [0, 0]
        self.age.born_at = None
        if entries:
            # The newest file counts as taken just now, until two clocks agree on how long ago.
            self.age.born_at = born_at = entries[-1].age_s - self.age.now_s
            entries = [entry._replace(age_s=entry.age_s - born_at) for entry in entries]
            self.catalog.change(entries, meta={"next": entries[-1].number + 1})

    def roll_back(self, mark: Any) -> None:
        if self._is_ours(mark):
            for entry in self.catalog.entries("is_open AND NOT is_merged", after=mark[0] - 1):
                path = entry.stem(self.root) + hours.PLAIN
                size = mark[1] if entry.number == mark[0] else 0
                if os.path.exists(path) and os.path.getsize(path) > size:
                    os.truncate(path, size)

    def _is_ours(self, mark: Any) -> bool:
        """A state file may outlive its store. The marks of release 0.3.0 name none."""
        if not mark:
            return False
        names_no_store = len(mark) == 2
        return names_no_store or mark[2] == self.id

    def recover(self) -> None:
        """Close the file that was open at the last stop, and see what is there."""
        for entry in self.catalog.entries("is_open"):
            entry = entry._replace(age_s=self.age.now_s)
            entry = entry._replace(closed=entry.closed or entry.opened + _HOUR_US)
            self._enter(*recovered(entry, self.root, self._outside.progress))
        for is_merged, upto in enumerate(self.age.expired_upto):
            for entry in self.catalog.entries("is_merged = ? AND number <= ?", is_merged, upto):
                self._expire(entry, "it had expired")
        for _ in self.auditor.look_at_all():
            self._outside.progress()
        self.auditor.changed_days.update(self.catalog.days())
        self.recount()
        self.age.save()

    def since(self, mark: Any) -> Iterator[tuple[RecordRange, bytes]]:
        """Merged records come without their lines, as they are history and not news."""
        first, offset = mark[:2] if self._is_ours(mark) else (self._next - _REREAD_FILES, 0)
        merged: dict[str, SeqSet] = {}  # by gateway
        for entry in self.catalog.entries(after=first - 1):
            if entry.number in self.auditor.faults:
                continue
            path = hours.path_of(entry.stem(self.root))
            try:
                for text in hours.read(path, offset if entry.number == first else 0):
                    for ids, stretch in hours.ranges_in(text):
                        if ids and entry.is_merged:
                            hours.add_by_run(merged.setdefault(ids.node, SeqSet()), ids)
                        elif ids:
                            yield ids, stretch
                    self._outside.progress()
            except hours.DamagedFile:
                self.auditor.found_damage(entry)
        for node, seqs in merged.items():
            for alias, part, start, stop in seqs.last_ranges(_MERGED_RANGES).ranges():
                yield RecordRange(node, *split_alias(alias), part, start, stop), b""

    @property
    def _next(self) -> int:
        return int(self.catalog.get("next"))

    @property
    def newest_us(self) -> int:
        """No record that it holds has a later time."""
        lasts = [day.last for day in self.days.values()]
        return max([*lasts, self.open.index.last if self.open else -1])

    @property
    def lost(self) -> SeqSet:
        return self._in_faulty_files - self.position

    @property
    def size(self) -> int:
        """In bytes, as `max_size` counts them."""
        closed = sum(day.size for day in self.days.values())
        return closed + (self.open.contents.size if self.open else 0)

    def _begin(self, is_merged: bool) -> OpenFile:
        now_us = self.now_us()
        day, hour = time.strftime("%F %H", time.gmtime(now_us // 10**6)).split()
        number = self._next
        while os.path.exists(hours.path_of(os.path.join(self.root, day, f"{hour}.{number:06}"))):
            number += 1  # someone has put a file of that name here
        entry = FileEntry(number, day, f"{hour}.{number:06}", True, is_merged, self.age.now_s)
        entry = entry._replace(opened=now_us)
        self.age.note_new_file()
        # The catalog comes first, so that no crash leaves a file that it does not list.
        self.catalog.save()
        self.catalog.change([entry], meta={"next": number + 1})
        try:
            self.catalog.save()
            return OpenFile(entry, self.root)
        except OSError:
            self.catalog.change(drop=number)
            raise

    def append(
        self, text: bytes, ids: Iterable[RecordRange], notices: SeqSet, is_merged: bool = False
    ) -> None:
        """All or nothing. `ids` are those of the lines, and `notices` are by run."""
        self.open = self.open or self._begin(is_merged)
        self.open.write(text, ids, notices, self.now_us())
        self.changes += 1

    def write(self, batches: Sequence[Incoming]) -> None:
        ids = []
        notices = SeqSet()
        for batch in batches:
            taken = [batch.ids.between(fresh.start, fresh.stop) for fresh in batch.fresh]
            ids += taken
            if not batch.are_readings:
                notices.update(_without_lines(taken, batch.readings))
        self.append(b"".join(batch.readings for batch in batches), ids, notices)

    def sync(self) -> list[Any]:
        if not self.open:
            return [self._next, 0, self.id]
        if synced := self.open.sync():
            self.position.update(synced.without_runs(self.forks))
            self.changes += 1
        return [self.open.entry.number, self.open.contents.size, self.id]

    @property
    def is_due(self) -> bool:
        """Whether the open file should be closed."""
        if not (file := self.open):
            return False
        return (
            self.now_us() // _HOUR_US != file.entry.opened // _HOUR_US
            or self.age.now_s - file.entry.age_s >= self.limits.file_s
            or file.contents.size >= self.limits.file_bytes
            or max(file.index.nets.count, file.index.vertices.count) >= _MAX_IDS
            or file.is_tampered_with
        )

    def turn_over(self) -> None:
        """Close the open file. This needs no room."""
        if not (file := self.open):
            return
        self.sync()
        entry = file.as_closed(self.age.now_s, self.now_us())
        self.age.note_closed_file()
        is_whole = not file.is_tampered_with
        file.close()
        self.open = None
        self._enter(entry, file.index)
        if not is_whole:
            self.auditor.look_at(entry)
            self.take_faults()

    def _enter(self, entry: FileEntry, index: Index) -> None:
        self.catalog.change([entry])
        with suppress(OSError):  # an index can be made later
            days.write_index(entry, self.root, index)
        self._update_day(entry.day)

    def _whole_entries(self, day: str) -> list[FileEntry]:
        closed = self.catalog.entries("day = ? AND NOT is_open", day)
        return [entry for entry in closed if entry.number not in self.auditor.faults]

    def _update_day(self, name: str) -> None:
        day = self.days.get(name) or Day(self.root, name)
        day.outdate()
        day.measure(self._whole_entries(name))
        if name not in self.days:
            self.days = dict(sorted({**self.days, name: day}.items()))
        self.changes += 1

    def take_faults(self) -> None:
        """Bring the position in line with what the auditor has found."""
        if self.auditor.changed_days:
            self.recount()

    def learn_forks(self, heard: Iterable[str]) -> None:
        forks = with_forks(self.forks, heard)
        if forks != self.forks:
            self.forks = forks
            self.catalog.change(meta={"forks": json.dumps(forks)})
            self.changes += 1
            self.recount()

    def records_of(self, entry: FileEntry) -> SeqSet:
        """As the position lists them."""
        return entry.by_run.without_runs(self.forks)

    def recount(self) -> None:
        for name in sorted(self.auditor.changed_days):
            self._update_day(name)
        self.auditor.changed_days.clear()
        held = self.open.seqs.without_runs(self.forks) if self.open else SeqSet()
        self._in_faulty_files = SeqSet()
        for entry in self.catalog.entries():
            is_whole = entry.number not in self.auditor.faults
            (held if is_whole else self._in_faulty_files).update(self.records_of(entry))
        if self.expired & held:  # they have been merged back
            self.expired -= held
            self.catalog.change(meta={"expired": self.expired.pack()})
        self.position = self.expired | held
        self.count_id = os.urandom(4).hex()

    def work(self) -> bool:
        """One step of deleting, indexing, compressing or checking. True if there is more to do."""
        self.age.save_if_due()
        # Compressing may make deleting needless, but on a full disk only deleting can help.
        if self._delete_oldest(by_size=False):
            return True
        try:
            if self.tidy():
                return True
            self.catalog.save()
        except OSError:
            self._packing = None
            if self._delete_oldest(by_size=True):
                return True
            raise
        has_more = self._delete_oldest(by_size=True) or self.auditor.step()
        self.take_faults()
        return has_more

    def tidy(self) -> bool:
        """One step of indexing or compressing. False if there was nothing to do."""
        return self.summarise() or self._pack()

    def _delete_oldest(self, by_size: bool) -> bool:
        oldest = self.catalog.oldest() if any(self.limits) else []
        if doomed := self.limits.next_to_delete(oldest, self.age.now_s, self.size * by_size):
            entry, reason = doomed
            self.age.expired_upto[entry.is_merged] = entry.number
            self.age.save()  # first, so that no crash makes these records look lost
            self._expire(entry, reason)
        return bool(doomed)

    def _expire(self, entry: FileEntry, reason: str) -> None:
        if self._packing:
            self._packing.close()
            self._packing = None
        retention.delete(entry, self.root, reason)
        records = self.records_of(entry)
        if entry.number in self.auditor.faults:
            records -= self.position  # a later file has those that were sent again
        self.auditor.forget(entry)
        self.expired.update(records)
        self.position.update(records)
        self.expired_last = max(self.expired_last, entry.last)
        meta = {"expired": self.expired.pack(), "expired_last": self.expired_last}
        self.catalog.change(drop=entry.number, meta=meta)
        self._update_day(entry.day)

    def summarise(self) -> bool:
        """Index one day. False if there was none to do."""
        if not (day := next((d for d in self.days.values() if not d.is_summarised), None)):
            return False
        entries = self._whole_entries(day.name)
        try:
            day.summarise(entries)
        except FileNotFoundError:  # someone has removed a file, or the folder
            for entry in entries:
                self.auditor.look_at(entry)
            if not self.auditor.changed_days:
                raise
            self.take_faults()
        day.measure(entries)
        self.changes += 1
        if not entries:
            del self.days[day.name]
            with suppress(OSError):  # it may hold the open file, or files that are not ours
                os.rmdir(day.folder)
        return True

    def _pack(self) -> bool:
        if self._packing is None:
            if not (day := next((day for day in self.days.values() if day.unpacked), None)):
                return False
            self._packing = self._packed(day)
        if next(self._packing, False) is not None:
            self._packing = None
        return True

    def _packed(self, day: Day) -> Generator[None, None, None]:
        entry = next(self.catalog.entries("number = ?", day.unpacked[0]))
        try:
            yield from names.write(entry.stem(self.root))
            yield from hours.pack(entry.stem(self.root), entry.contents)
        except (hours.DamagedFile, FileNotFoundError):
            self.auditor.found_damage(entry)
            self.take_faults()
        day.measure(self._whole_entries(day.name))

    def close(self) -> None:
        if self._packing:
            self._packing.close()
        if self.open:
            self.open.close()
        self.age.save()
        self.catalog.close()
        os.close(self._lock)


def _open_catalog(root: str) -> Catalog:
    path = os.path.join(root, catalog.NAME)
    try:
        return Catalog(root)
    except (sqlite3.DatabaseError, TypeError) as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_CANTOPEN:
            raise PermissionError(13, "it cannot be opened", path) from None
        log.error("%s is damaged (%s), and is made again from the files", path, error)
        os.replace(path, path + ".damaged")
        return Catalog(root)


def _without_lines(taken: Iterable[RecordRange], text: bytes) -> SeqSet:
    """By run, those of the records that have no line in `text`."""
    records = SeqSet()
    written = SeqSet()
    for ids in taken:
        hours.add_by_run(records, ids)
    for found, _ in hours.ranges_in(text):
        if found:
            hours.add_by_run(written, found)
    return records - written
