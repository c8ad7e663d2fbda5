"""The store: JSON lines by the hour, in a folder a day. One file is open at a time."""

import fcntl
import os
import re
import shutil
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from hyperweir._errors import ServiceError
from hyperweir._files import sync_directory
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.ids import RecordRange
from hyperweir._receiver import lines
from hyperweir._receiver.batch import Incoming
from hyperweir._receiver.sinks.store import indexes
from hyperweir._receiver.sinks.store.days import DAMAGE, INDEX, PLAIN, Day, open_records
from hyperweir._receiver.sinks.store.indexes import Segment
from hyperweir_core.store.index import Index

_HOUR_US = 3600 * 10**6
_MAX_FILE_BYTES = 64 << 20  # a file is indexed and deleted whole
_MAX_IDS = 1 << 16  # of a file, so that its index has room for all
_FILES_A_LIMIT = 8  # a file holds at most this share of `max_size` and of `keep`
_REREAD_FILES = 48  # for the position, if the state file is lost
_DAY = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass
class Open:
    """The file that is being written."""

    day: Day
    name: str
    descriptor: int
    index: Index
    opened: int
    hour: int  # that it is named for, since 1970
    size: int = 0

    def segment(self, now_us: int) -> Segment:
        return Segment(self.name, self.index.first, self.index.last, self.opened, now_us)


class Store:
    """A receiver's folder of records."""

    def __init__(
        self, root: str, keep_s: float | None, max_size: int | None, wall_clock: Clock
    ) -> None:
        self._root = root
        self._max_size = max_size
        self._wall_clock = wall_clock
        self._keep_us = int(keep_s * 1e6) if keep_s else None
        os.makedirs(root, exist_ok=True)
        self._lock = os.open(root, os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise ServiceError(f"{root} is in use by another receiver") from None
        self.days = {n: Day(root, n) for n in sorted(os.listdir(root)) if _DAY.fullmatch(n)}
        self.open: Open | None = None
        self.changes = 0
        self._number = 1  # of the open file, or of the next
        self._unsynced = False
        self._packing: Generator[None, None, None] | None = None
        self._outdated = list(self.days.values())  # their indexes may not match their files
        for day in self.days.values():
            day.sweep()
            self._number = max([self._number, *(int(name[3:]) + 1 for name in day.names())])

    def now_us(self) -> int:
        return int(self._wall_clock() * 1e6)

    def _from(self, number: int) -> list[tuple[int, Day, str]]:
        found = ((int(name[3:]), day, name) for day in self.days.values() for name in day.names())
        return sorted((own for own in found if own[0] >= number), key=lambda own: own[0])

    def since(self, mark: Any) -> Iterator[tuple[RecordRange, bytes]]:
        first, offset = mark or (self._number - _REREAD_FILES, 0)
        self._number = max(self._number, first)
        for number, day, name in self._from(first):
            start = offset if number == first else 0
            stem = day.stem(name)
            if not os.path.exists(stem + PLAIN):
                with suppress(*DAMAGE), open_records(stem) as packed:
                    yield from lines.whole_lines(packed, start)
                continue
            with open(stem + PLAIN, "r+b") as file:
                yield from lines.whole_lines(file, start if lines.starts_line(file, start) else 0)
                os.fsync(file.fileno())

    def roll_back(self, mark: Any) -> None:
        for number, day, name in self._from(mark[0]):
            path = day.stem(name) + PLAIN
            size = mark[1] if number == mark[0] else 0
            if os.path.exists(path) and os.path.getsize(path) > size:
                os.truncate(path, size)

    def _begin(self, index: Index, now_us: int) -> Open:
        hour = indexes.believable(index.last, now_us) // _HOUR_US
        day_name, _, hour_name = time.strftime("%F %H", time.gmtime(3600 * hour)).partition(" ")
        day = self.days.get(day_name) or Day(self._root, day_name)
        name = f"{hour_name}.{self._number:06}"
        os.makedirs(day.folder, exist_ok=True)
        self.days = dict(sorted({**self.days, day_name: day}.items()))
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_CLOEXEC
        descriptor = os.open(day.stem(name) + PLAIN, flags, 0o644)
        sync_directory(day.folder)
        sync_directory(self._root)
        return Open(day, name, descriptor, Index(), now_us, hour)

    def write(self, batches: Sequence[Incoming]) -> None:
        if not (text := b"".join(batch.readings for batch in batches)):
            return
        now_us = self.now_us()
        if self.open is None:
            (sample := Index()).add(text[: text.index(b"\n") + 1], now_us)
            self.open = self._begin(sample, now_us)
        lines.append(self.open.descriptor, text)
        self.open.index.add(text, now_us)
        self.open.size += len(text)
        self._unsynced = True
        self.changes += 1

    def sync(self) -> list[int]:
        if self.open and self._unsynced:
            os.fsync(self.open.descriptor)
        self._unsynced = False
        return [self._number, self.open.size if self.open else 0]

    @property
    def is_due(self) -> bool:
        """Whether the open file should be closed."""
        if not (own := self.open) or not own.size:
            return False
        now_us = self.now_us()
        index = own.index
        return (
            now_us // _HOUR_US != own.opened // _HOUR_US
            or index.last // _HOUR_US > own.hour
            or own.size >= min(_MAX_FILE_BYTES, (self._max_size or 1 << 62) // _FILES_A_LIMIT)
            or max(index.nets.count, index.vertices.count) >= _MAX_IDS
            or now_us - own.opened >= (self._keep_us or 1 << 62) // _FILES_A_LIMIT
        )

    def turn_over(self) -> None:
        """Close the open file. Call when all is synced, and save the mark before any `work`."""
        if own := self.open:
            tables = [own.index.nets, own.index.vertices]
            indexes.write(own.day.stem(own.name) + INDEX, [own.segment(self.now_us())], tables)
            os.close(own.descriptor)
            self.open = None
            self._number += 1
            self._outdated.append(own.day)
            self.catch_up()

    @property
    def is_indexed(self) -> bool:
        return not self._outdated

    def _open_in(self, day: Day) -> str:
        return self.open.name if self.open and self.open.day is day else ""

    def catch_up(self) -> None:
        while self._outdated:
            day = self._outdated[-1]
            self.changes += 1
            if day.names():
                day.update(but=self._open_in(day))
            elif self.days.pop(day.name, None):
                shutil.rmtree(day.folder)
            self._outdated.pop()

    def work(self) -> bool:
        """One step of deleting or compressing. True if there is more to do."""
        if self._expire():
            return True
        try:
            self.catch_up()
            if self._pack():
                return True
        except OSError:
            self._packing = None
            if not self._shrink():
                raise
        return self._shrink()

    def _pack(self) -> bool:
        if self._packing is None:
            if not (day := next((day for day in self.days.values() if day.unpacked), None)):
                return False
            self._packing = self._packed(day)
        if next(self._packing, StopIteration) is StopIteration:
            self._packing = None
        return True

    def _packed(self, day: Day) -> Generator[None, None, None]:
        with suppress(FileNotFoundError):  # it has been deleted since
            yield from day.pack(day.unpacked[0])
        day.measure(but=self._open_in(day))

    def _expire(self) -> bool:
        cutoff = self.now_us() - (self._keep_us or 1 << 62)
        for day in self.days.values():
            if day.last >= 0 and day.oldest < cutoff and day not in self._outdated:
                return self._remove(day, [s.name for s in day.segments() if s.newest < cutoff])
        return False

    def _shrink(self) -> bool:
        size = sum(day.size for day in self.days.values()) + (self.open.size if self.open else 0)
        if size > (self._max_size or size):
            for day in self.days.values():
                if names := [name for name in day.names() if name != self._open_in(day)]:
                    return self._remove(day, names[:1])
        return False

    def _remove(self, day: Day, names: list[str]) -> bool:
        if self._packing:
            self._packing.close()
            self._packing = None
        for name in names:
            day.remove(name)
        day.measure(but=self._open_in(day))
        self._outdated.append(day)
        return True

    def close(self) -> None:
        if self._packing:
            self._packing.close()
        if self.open:
            os.close(self.open.descriptor)
        os.close(self._lock)
