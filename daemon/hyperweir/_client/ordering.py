"""Puts the lines of an answer in order of time, each once. What does not fit goes to a file."""

import os
from collections.abc import Iterable, Iterator
from typing import IO

from hyperweir._temporary import temporary_file
from hyperweir_core.lines.sorting import MAX_RUNS, Merger, lacks_entry, sorted_run

_RUN_BYTES = 2 << 20  # of lines that are sorted in memory; sorting takes four times as much
_MERGE_BYTES = 2 << 20  # of all runs together, at a time

_Run = tuple[int, int]  # where it starts and ends in the file


class Sorter:
    """An external merge sort. With `latest`, it keeps only each vertex's latest line."""

    def __init__(self, latest: bool = False) -> None:
        self._latest = latest
        self._held: list[bytes] = []
        self._held_bytes = 0
        self._file: IO[bytes] | None = None
        self._runs: list[_Run] = []

    def add(self, receiver: str, lines: bytes) -> None:
        self._held.append(lines)
        self._held_bytes += len(lines)
        if self._held_bytes >= _RUN_BYTES:
            self._write([self._sorted_held(as_lines=False)])

    def _sorted_held(self, as_lines: bool) -> bytes:
        lines = b"".join(self._held)
        self._held = []
        self._held_bytes = 0
        return sorted_run(lines, self._latest, as_lines)

    def _write(self, pieces: Iterable[bytes]) -> None:
        self._file = self._file or temporary_file()
        start = self._file.tell()
        self._file.writelines(pieces)
        self._file.flush()
        self._runs.append((start, self._file.tell()))

    def _merged(self, runs: list[_Run], as_lines: bool) -> Iterator[bytes]:
        assert self._file
        merger = Merger(self._latest, as_lines)
        block_bytes = _MERGE_BYTES // len(runs)
        blocks = [b""] * len(runs)
        while runs:
            for i in reversed(range(len(runs))):
                start, end = runs[i]
                while lacks_entry(blocks[i]) and start < end:
                    blocks[i] += os.pread(self._file.fileno(), min(block_bytes, end - start), start)
                    start = min(start + block_bytes, end)
                runs[i] = start, end
                if not blocks[i]:
                    del runs[i], blocks[i]
            if merged := merger.merge(blocks):
                yield merged

    def _by_key(self) -> Iterator[bytes]:
        if not self._runs:
            yield from filter(None, [self._sorted_held(as_lines=True)])
            return
        self._write([self._sorted_held(as_lines=False)])
        while len(self._runs) > MAX_RUNS:
            count = min(MAX_RUNS, len(self._runs) - MAX_RUNS + 1)
            some = self._runs[:count]
            del self._runs[:count]
            self._write(self._merged(some, as_lines=False))
        yield from self._merged(self._runs, as_lines=True)

    def lines(self) -> Iterator[bytes]:
        """Pieces of whole lines. Call once."""
        if not self._latest:
            yield from self._by_key()
            return
        by_time = Sorter()
        try:
            for lines in self._by_key():
                by_time.add("", lines)
            yield from by_time.lines()
        finally:
            by_time.close()

    def close(self) -> None:
        if self._file:
            self._file.close()
