"""The one file of a store that is being written, and the notices that came with its records."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress

from hyperweir._files import sync_directory, sync_file
from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.seqs import ANY_SIZE, SeqSet
from hyperweir._receiver import lines
from hyperweir._receiver.sinks.store import hours
from hyperweir._receiver.sinks.store.adopting import read_entry
from hyperweir._receiver.sinks.store.catalog import FileEntry
from hyperweir_core.lines.index import Index

# A notice of a move has a `seq`, but is no reading. So that a store's position has no hole there,
# this file lists the `seq`s of the notices, until the catalog has them.
NOTICES = "notices"
_APPENDING = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_CLOEXEC


def notices_in(root: str) -> SeqSet:
    """By run. A line that a power cut has torn was never acked."""
    seqs = SeqSet()
    with suppress(FileNotFoundError), open(os.path.join(root, NOTICES), "rb") as file:
        for line in file:
            with suppress(ValueError, TypeError):
                seqs.update(SeqSet.unpack(line.decode(), ANY_SIZE))
    return seqs


def recovered(entry: FileEntry, root: str, progress: Callable[[], None]) -> tuple[FileEntry, Index]:
    """The closed entry of a file that was open when its writer stopped, or lost hold of it."""
    try:
        path = entry.stem(root) + hours.PLAIN
        if os.path.exists(path):
            lines.cut_torn_end(path)
        entry, seqs, index = read_entry(entry, root, progress)
    except FileNotFoundError:
        return entry._replace(is_open=False), Index()
    return entry._replace(seqs=(seqs | notices_in(root)).pack()), index


class OpenFile:
    """Appends all or nothing. `seqs` are on disk once `sync` has returned."""

    def __init__(self, entry: FileEntry, root: str) -> None:
        self.entry = entry
        self.path = entry.stem(root) + hours.PLAIN
        self.index = Index()
        self.contents = hours.Contents(0, 0)
        self.seqs = SeqSet()  # by run
        self._unsynced = SeqSet()
        self._has_new_notices = False
        self._notices = os.open(os.path.join(root, NOTICES), _APPENDING | os.O_TRUNC, 0o644)
        try:
            sync_file(self._notices)
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
            self._file = os.open(self.path, _APPENDING | os.O_EXCL, 0o644)
        except OSError:
            os.close(self._notices)
            raise
        sync_directory(os.path.dirname(self.path))
        sync_directory(root)

    @property
    def is_tampered_with(self) -> bool:
        """Whether someone else has removed, replaced or changed it."""
        ours = os.fstat(self._file)
        try:
            is_in_place = os.path.samestat(ours, os.stat(self.path))
        except FileNotFoundError:
            return True
        return not is_in_place or ours.st_size != self.contents.size

    def write(self, text: bytes, ids: Iterable[RecordRange], notices: SeqSet, now_us: int) -> None:
        """`ids` are those of the lines, and `notices` are by run."""
        if notices:
            lines.append(self._notices, notices.pack().encode() + b"\n")
            self._has_new_notices = True
        lines.append(self._file, text)
        self.contents = self.contents.after(text)
        self.index.add(text, now_us)
        self._unsynced.update(notices)
        for written in ids:
            hours.add_by_run(self._unsynced, written)

    def sync(self) -> SeqSet:
        """Returns the records that this has made durable, by run."""
        if self._unsynced:
            sync_file(self._file)
        if self._has_new_notices:
            sync_file(self._notices)
            self._has_new_notices = False
        synced = self._unsynced
        self._unsynced = SeqSet()
        self.seqs.update(synced)
        return synced

    def as_closed(self, age_s: float, now_us: int) -> FileEntry:
        return self.entry._replace(
            is_open=False,
            age_s=age_s,
            first=self.index.first,
            last=self.index.last,
            closed=now_us,
            crc=self.contents.crc,
            size=self.contents.size,
            seqs=self.seqs.pack(),
        )

    def close(self) -> None:
        os.close(self._file)
        os.close(self._notices)
