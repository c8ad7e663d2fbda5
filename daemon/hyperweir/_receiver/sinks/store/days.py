"""A day's folder of closed files."""

import gzip
import logging
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, cast

from hyperweir._files import replacing, sync_directory
from hyperweir._receiver.sinks.store import indexes
from hyperweir._receiver.sinks.store.indexes import Segment
from hyperweir_core.store.index import Index, Sightings

log = logging.getLogger(__name__)

PLAIN = ".jsonl"
PACKED = ".jsonl.gz"
INDEX = ".index"
READ_BYTES = 1 << 18  # at a time, so that memory does not grow with a file
DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile)
_FILE = re.compile(r"(\d\d\.\d+)\.jsonl(\.gz)?")
_GZIP_LEVEL = 3  # higher ones take twice the time, and save a tenth


def open_records(stem: str) -> IO[bytes]:
    try:
        return open(stem + PLAIN, "rb")
    except FileNotFoundError:
        return cast(IO[bytes], gzip.open(stem + PACKED))


def read_lines(file: IO[bytes]) -> bytes:
    """The next few whole lines."""
    return file.read(READ_BYTES) + file.readline()


class Day:
    """Only its totals are kept in memory, so a store of years takes little."""

    def __init__(self, root: str, name: str) -> None:
        self.name = name
        self.folder = os.path.join(root, name)
        self.summary_path = os.path.join(self.folder, "day" + INDEX)
        self.edition = 0  # of its summary, in this process
        self.size = self.highest_number = 0
        self.first = 0
        self.last = -1
        self.oldest = 0
        self.sizes = [0, 0]  # of its sightings
        self.unpacked: list[str] = []

    def stem(self, name: str) -> str:
        return os.path.join(self.folder, name)

    def names(self) -> list[str]:
        found = {match[1] for name in os.listdir(self.folder) if (match := _FILE.fullmatch(name))}
        return sorted(found, key=lambda name: int(name[3:]))

    def segments(self) -> list[Segment]:
        summary = indexes.read_summary(self.summary_path)
        return summary.segments if summary else []

    def update(self, but: str = "") -> None:
        """Bring the indexes in line with the files, `but` the open one, and take the totals."""
        names = [name for name in self.names() if name != but]
        summary = indexes.read_summary(self.summary_path)
        listed = [segment.name for segment in summary.segments] if summary else None
        if listed != names:
            self._summarise(names, listed if listed == names[: len(listed or ())] else None)
            summary = indexes.read_summary(self.summary_path)
        segments = summary.segments if summary else []
        self.sizes = summary.sizes if summary else [-1, -1]
        self.edition += 1
        self.first = min((segment.first for segment in segments), default=0)
        self.last = max((segment.last for segment in segments), default=-1)
        self.oldest = min((segment.newest for segment in segments), default=0)
        self.highest_number = max((segment.number for segment in segments), default=0)
        self.measure(but)

    def measure(self, but: str = "") -> None:
        entries = [entry for entry in os.scandir(self.folder) if entry.name != but + PLAIN]
        self.size = sum(entry.stat().st_size for entry in entries)
        self.unpacked = sorted(e.name[: -len(PLAIN)] for e in entries if e.name.endswith(PLAIN))

    def _summarise(self, names: list[str], summed: list[str] | None) -> None:
        """`summed` are the first of `names`, if the present summary is of just those."""
        segments = self.segments() if summed else []
        paths = [self.summary_path] if summed else []
        for name in names[len(segments) :]:
            paths.append(self.stem(name) + INDEX)
            if not indexes.read_summary(paths[-1]):
                self._index(name)
            segments += cast(indexes.Summary, indexes.read_summary(paths[-1])).segments
        tables = [Sightings() for _ in indexes.KINDS]
        for kind, table in enumerate(tables):
            for path in paths:
                packed = None if table.full else indexes.read_sightings(path, kind)
                table.full |= packed is None
                table.merge(packed or b"")
        indexes.write(self.summary_path, segments, tables)

    def _index(self, name: str) -> None:
        index = Index()
        with open_records(self.stem(name)) as file:
            closed = os.fstat(file.fileno()).st_mtime_ns // 1000
            try:
                while lines := read_lines(file):
                    index.add(lines, closed)
            except DAMAGE as error:
                log.error("%s is damaged: %s", self.stem(name) + PACKED, error)
                index.nets.full = index.vertices.full = True
        segment = Segment(name, index.first, index.last, min(index.first, closed), closed)
        indexes.write(self.stem(name) + INDEX, [segment], [index.nets, index.vertices])

    def pack(self, name: str) -> Iterator[None]:
        """Gzip a file, a piece at each step. The draft's name keeps it out of a reader's glob."""
        stem = self.stem(name)
        with (
            open(stem + PLAIN, "rb") as source,
            replacing(stem + ".gz", durable=True, draft=".draft") as file,
        ):
            packer = zlib.compressobj(_GZIP_LEVEL, wbits=31)
            while piece := source.read(4 * READ_BYTES):
                file.write(packer.compress(piece))
                yield
            file.write(packer.flush())
        os.rename(stem + ".gz", stem + PACKED)
        sync_directory(self.folder)
        os.unlink(stem + PLAIN)

    def remove(self, name: str) -> None:
        for ending in (PLAIN, PACKED, INDEX):
            with suppress(FileNotFoundError):
                os.unlink(self.stem(name) + ending)

    def sweep(self) -> None:
        """Remove what a crash has left half done."""
        names = set(os.listdir(self.folder))
        for name in names:
            is_draft = name.endswith(".draft") or re.fullmatch(r"\d\d\.\d+\.gz", name)
            if is_draft or (name.endswith(PLAIN) and f"{name}.gz" in names):
                os.unlink(self.stem(name))
