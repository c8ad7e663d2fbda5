"""A day's folder: its size, and the summary of its files' indexes."""

import itertools
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress

from hyperweir._receiver.sinks.store import hours, indexes
from hyperweir._receiver.sinks.store.adopting import read_entry
from hyperweir._receiver.sinks.store.catalog import FileEntry
from hyperweir._receiver.sinks.store.indexes import Segment
from hyperweir_core.lines.index import Index, Sightings

_EDITIONS = itertools.count()
_ENDINGS = (hours.PLAIN, hours.PACKED, hours.INDEX, hours.NAMES)


def segment_of(entry: FileEntry) -> Segment:
    return Segment(entry.name, entry.first, entry.last, entry.opened, entry.closed)


def write_index(entry: FileEntry, root: str, index: Index) -> None:
    indexes.write(entry.stem(root) + hours.INDEX, [segment_of(entry)], [index.nets, index.vertices])


def remove(stem: str, endings: Sequence[str]) -> None:
    for ending in endings:
        with suppress(FileNotFoundError):
            os.unlink(stem + ending)


class Day:
    """Only its totals are kept in memory, so a store of years takes little."""

    def __init__(self, root: str, name: str) -> None:
        self._root = root
        self.name = name
        self.folder = os.path.join(root, name)
        self.summary_path = os.path.join(self.folder, "day" + hours.INDEX)
        self.is_summarised = False  # whether that file is of just its present files
        self.edition = next(_EDITIONS)  # tells its summaries apart
        self.size = 0  # of the files that we wrote
        self.first = 0
        self.last = -1
        self.sizes = [-1, -1]  # of its sightings
        self.unpacked: list[int] = []  # the numbers of its files that are still to be gzipped

    def paths(self, entries: Iterable[FileEntry]) -> list[str]:
        """Of all that we may have written for these files."""
        stems = (entry.stem(self._root) for entry in entries)
        return [self.summary_path, *(stem + ending for stem in stems for ending in _ENDINGS)]

    def measure(self, entries: Sequence[FileEntry]) -> None:
        """Take the totals of its closed files. This writes nothing."""
        sizes: dict[str, int] = {}
        with suppress(FileNotFoundError):
            sizes = {found.name: found.stat().st_size for found in os.scandir(self.folder)}
        self.size = sum(sizes.get(os.path.basename(path), 0) for path in self.paths(entries))
        self.unpacked = [entry.number for entry in entries if entry.name + hours.PLAIN in sizes]
        self.first = min((entry.first for entry in entries), default=0)
        self.last = max((entry.last for entry in entries), default=-1)

    def outdate(self) -> None:
        self.is_summarised = False
        self.sizes = [-1, -1]
        self.edition = next(_EDITIONS)

    def summarise(self, entries: Sequence[FileEntry]) -> None:
        """Bring its indexes in line with these files, which must be whole."""
        segments = [segment_of(entry) for entry in entries]
        summary = indexes.read_summary(self.summary_path)
        if not entries:
            remove(self.summary_path, ["", ".draft"])
            summary = indexes.Summary([], [0, 0])
        elif not summary or summary.segments != segments:
            summed = summary.segments if summary else []
            reused = len(summed) if summed == segments[: len(summed)] else 0
            paths = [self.summary_path] * bool(reused)
            paths += [self._index_of(entry) for entry in entries[reused:]]
            indexes.write(self.summary_path, segments, _merged(paths))
            summary = indexes.read_summary(self.summary_path)
        self.sizes = summary.sizes if summary else [-1, -1]
        self.is_summarised = True
        self.edition = next(_EDITIONS)

    def _index_of(self, entry: FileEntry) -> str:
        path = entry.stem(self._root) + hours.INDEX
        summary = indexes.read_summary(path)
        if not summary or summary.segments != [segment_of(entry)]:
            write_index(entry, self._root, read_entry(entry, self._root, lambda: None)[2])
        return path


def _merged(paths: Sequence[str]) -> list[Sightings]:
    tables = [Sightings() for _ in indexes.KINDS]
    for kind, table in enumerate(tables):
        for path in paths:
            packed = None if table.full else indexes.read_sightings(path, kind)
            table.full |= packed is None
            table.merge(packed or b"")
    return tables
