"""Adds to a store the records that it lacks, from other stores or from files of lines."""

import os
import sqlite3
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

from hyperweir._errors import InputError
from hyperweir._files import encoding_of
from hyperweir._protocol.ids import LINE_HEAD, RecordRange
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.sinks.store import adopting, catalog, hours
from hyperweir._receiver.sinks.store.catalog import Catalog, FileEntry
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.writing import notices_in
from hyperweir._receiver.state_file import StateFile
from hyperweir_core.text.items import Items

_BOM = b"\xef\xbb\xbf"


def _items(lines: bytes) -> Items | None:
    """None unless each line is one whole JSON object."""
    with suppress(ValueError):
        items = Items(b'{"records":[%b]}' % lines.rstrip().replace(b"\n", b","))
        if items.count == lines.count(b"\n"):
            return items
    return None


def is_record(line: bytes) -> bool:
    return bool(LINE_HEAD.match(line) and _items(line))


def known_to(root: str) -> SeqSet:
    """What the state file in a store says that its receiver has had."""
    with suppress(InputError, OSError):
        return StateFile(os.path.join(root, "state")).dedupe.seqs()
    return SeqSet()


class Merge:
    """Writes each record once. It only reads its sources."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._held = SeqSet()  # by run
        for entry in store.catalog.entries():
            if entry.number not in store.auditor.faults:
                self._held.update(SeqSet.unpack(entry.seqs))
        self.added = 0
        self.skipped = 0  # as the store has them, or has let them expire
        self.faults: list[str] = []  # each names a source that could not be read whole

    def add_store(self, root: str) -> None:
        has_catalog = os.path.exists(os.path.join(root, catalog.NAME))
        files = hours.hour_files(root)
        if not (files or has_catalog):
            raise InputError(f"{root}: it is no store, as it has no files such as DAY/HOUR.N.jsonl")
        entries: dict[tuple[str, str], FileEntry] = {}
        expired = SeqSet()
        if has_catalog:
            with suppress(sqlite3.Error, TypeError), closing(Catalog(root, True)) as listed:
                entries = {(entry.day, entry.name): entry for entry in listed.entries()}
                expired = SeqSet.unpack(listed.get("expired"))
        known = SeqSet() if entries else known_to(root)
        for _, day, name in files:
            entry = entries.pop((day, name), None)
            path = hours.path_of(os.path.join(root, day, name))
            contents, seqs = self.add_file(path, may_be_torn=not entry or entry.is_open)
            if entry and entry.is_open:
                self._add_notices(notices_in(root))
            elif entry and entry.contents == contents:
                self._add_notices(SeqSet.unpack(entry.seqs))
            elif entry and not (self.faults and self.faults[-1].startswith(path)):
                self.faults.append(f"{path}: it is not as it was written")
            elif not entry:
                self._add_notices(adopting.with_notices(seqs, known))
        for entry in entries.values():
            if entry.size:
                self.faults.append(f"{hours.path_of(entry.stem(root))}: it is gone")
        self._expired_elsewhere(expired)

    def _expired_elsewhere(self, expired: SeqSet) -> None:
        self._store.sync()
        if gone := expired - self._store.position:
            self._store.add_expired(gone)

    def add_file(self, path: str, may_be_torn: bool = False) -> tuple[hours.Contents, SeqSet]:
        """Returns what it held. A fault is noted, and all else in the file is still added."""
        contents = hours.Contents(0, 0)
        seqs = SeqSet()
        line_number = 1
        try:
            for lines in _pieces(path):
                contents = contents.after(lines)
                if not lines.endswith(b"\n"):
                    if may_be_torn:
                        break
                    lines += b"\n"
                for ids, stretch in hours.ranges_in(_tidied(lines)):
                    self._add_stretch(ids, stretch, f"{path}:", line_number, seqs)
                    line_number += stretch.count(b"\n")
        except hours.DamagedFile as error:
            self.faults.append(f"{path}: {error}")
        return contents, seqs

    def _add_stretch(
        self, ids: RecordRange | None, lines: bytes, place: str, number: int, seqs: SeqSet
    ) -> None:
        items = _items(lines) if ids else None
        if ids and items and items.are_readings():
            hours.add_by_run(seqs, ids)
            self._add_readings(ids, lines)
        elif lines.count(b"\n") > 1:
            for at, line in enumerate(lines.split(b"\n")[:-1]):
                one = ids and ids.between(ids.start + at, ids.start + at + 1)
                self._add_stretch(one, line + b"\n", place, number + at, seqs)
        elif ids and items:
            hours.add_by_run(notice := SeqSet(), ids)
            self._add_notices(notice)
        elif lines.strip() and not (self.faults and self.faults[-1].startswith(place)):
            self.faults.append(f"{place}{number}: it is not a line that a receiver wrote")

    def _lacking(self, ids: RecordRange) -> Iterator[RecordRange]:
        for start, stop in self._held.absent(ids.aliased().epoch, *ids[3:]):
            for span in self._store.expired.absent(ids.epoch, ids.part, start, stop):
                yield ids.between(*span)

    def _add_readings(self, ids: RecordRange, text: bytes) -> None:
        lacking = list(self._lacking(ids))
        count = sum(some.size for some in lacking)
        self.skipped += ids.size - count
        if not count:
            return
        if count < ids.size:
            lines = text.split(b"\n")
            chosen = (lines[seq - ids.start] for some in lacking for seq in range(*some[4:]))
            text = b"\n".join(chosen) + b"\n"
        self._append(text, lacking, SeqSet())
        self.added += count

    def _add_notices(self, seqs: SeqSet) -> None:
        """Any of these, by run, that the store still lacks had no line in its file."""
        if notices := seqs - self._held:
            self._append(b"", [], notices)

    def _append(self, text: bytes, ids: Iterable[RecordRange], notices: SeqSet) -> None:
        store = self._store
        if store.is_due:
            store.turn_over()
        store.append(text, ids, notices, is_merged=True)
        self._held.update(notices)
        for written in ids:
            hours.add_by_run(self._held, written)


def _pieces(path: str) -> Iterator[bytes]:
    if path == "-":
        yield from hours.lines_in(sys.stdin.buffer, False)
        return
    with open(path, "rb") as file:
        start = file.peek(4)[:4]
        if start[:2] != b"\x1f\x8b" and "utf-8" not in encoding_of(start):
            raise hours.DamagedFile(f"it is {encoding_of(start)}; save it as UTF-8")
        yield from hours.lines_in(file, start[:2] == b"\x1f\x8b" or path.endswith(".gz"))


def _tidied(lines: bytes) -> bytes:
    """As a receiver wrote them, before an editor on Windows had them."""
    return lines.removeprefix(_BOM).replace(b"\r\n", b"\n")
