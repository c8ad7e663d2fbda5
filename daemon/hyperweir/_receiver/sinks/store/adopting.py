"""Makes a catalog for files that have none: those of release 0.3.0, or after damage to it."""

import os
from collections.abc import Callable, Iterator

from hyperweir._protocol.ids import split_alias
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.sinks.store import hours, indexes
from hyperweir._receiver.sinks.store.catalog import FileEntry
from hyperweir._wall_clock import BELIEVABLE_AFTER_S
from hyperweir_core.lines.index import Index

UNKNOWN_US = 1 << 62  # as the last time of a file that was damaged before it was ever read
_MAX_NOTICES = 16  # in a row; a longer hole between a file's records is not taken for notices
_HOUR_US = 3600 * 10**6


def read_entry(
    entry: FileEntry, root: str, progress: Callable[[], None]
) -> tuple[FileEntry, SeqSet, Index]:
    """The entry as the file's lines show it, with their `seq`s by run and their index."""
    path = hours.path_of(entry.stem(root))
    contents = hours.Contents(0, 0)
    seqs = SeqSet()
    index = Index()
    damaged_at = 0
    try:
        for lines in hours.read(path):
            contents = contents.after(lines)
            index.add(lines, entry.closed)
            for ids, _ in hours.ranges_in(lines):
                if ids is None:
                    raise hours.DamagedFile("a line is not one that a receiver wrote")
                hours.add_by_run(seqs, ids)
            progress()
    except hours.DamagedFile:
        damaged_at = os.stat(path).st_mtime_ns
        index.nets.full = index.vertices.full = True
    entry = entry._replace(is_open=False, crc=contents.crc, size=contents.size)
    if damaged_at:  # nothing can be said of the times in the part that was not read
        return entry._replace(first=0, last=UNKNOWN_US, damaged_at=damaged_at), seqs, index
    return entry._replace(first=index.first, last=index.last), seqs, index


def with_notices(seqs: SeqSet, known: SeqSet) -> SeqSet:
    """Notices of moves have `seq`s too, but are not in the files."""
    bridged = SeqSet()
    before = "", 0, 0
    for alias, part, start, stop in seqs.ranges():
        bridged.add(alias, part, start, stop)
        if before[:2] == (alias, part) and start - before[2] <= _MAX_NOTICES:
            for span in known.within(split_alias(alias)[0], part, before[2], start):
                bridged.add(alias, part, *span)
        before = alias, part, stop
    return bridged


def adopt(
    root: str, known: SeqSet, now_us: int, progress: Callable[[], None]
) -> Iterator[FileEntry]:
    """An entry for each file. `known` is what the receiver's state file says that it has had.

    Each entry's `age_s` is for now the wall time at which the store took it. Two clocks tell
    that: the receiver's, when it closed the file, and the gateway's, in the last record. The later
    one counts, unless it lies in the future.
    """
    found = hours.hour_files(root)
    number = taken_us = 0
    for named_number, day, name in found:
        number = max(named_number, number + 1)  # a file that was copied in may repeat a number
        entry = FileEntry(number, day, name)
        stem = entry.stem(root)
        summary = indexes.read_summary(stem + hours.INDEX)
        closed = os.stat(hours.path_of(stem)).st_mtime_ns // 1000
        opened = closed - _HOUR_US
        if summary and summary.segments:
            opened, closed = summary.segments[0][3:]
        entry = entry._replace(opened=opened, closed=closed)
        is_last = (named_number, day, name) == found[-1]
        if summary or not is_last or not os.path.exists(stem + hours.PLAIN):
            entry, seqs, _ = read_entry(entry, root, progress)
            entry = entry._replace(seqs=with_notices(seqs, known).pack())
            if summary and not seqs:  # it has been emptied
                mtime = os.stat(hours.path_of(stem)).st_mtime_ns
                entry = entry._replace(first=0, last=UNKNOWN_US, damaged_at=mtime)
        times = [time for time in (closed, entry.last) if _is_believable(time, now_us)]
        taken_us = max(taken_us, *times) if times else now_us
        yield entry._replace(age_s=taken_us / 1e6)


def _is_believable(time_us: int, now_us: int) -> bool:
    return BELIEVABLE_AFTER_S * 10**6 < time_us <= now_us
