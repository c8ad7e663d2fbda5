"""The state directory. All the daemon's file access goes through here, so a test can stand in."""

import fcntl
import os
import sqlite3
import zlib
from contextlib import AbstractContextManager, suppress
from typing import BinaryIO

from hyperweir._errors import ServiceError
from hyperweir._files import replacing, sync_directory

_MARK = "mark"
_ACK_CACHE = "book"
_RESERVE = "reserve"
_DAMAGED = "damaged"
_MAX_DAMAGED = 4  # files that are kept aside, so that they cannot fill the card


class Disk:
    """The files of the state directory. Only one process can have it open."""

    def __init__(self, directory: str) -> None:
        self.directory = directory
        try:
            os.makedirs(directory, mode=0o750, exist_ok=True)
            self._mark = os.open(self.path(_MARK), os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o640)
        except OSError as error:
            raise ServiceError(f"cannot use state_dir {directory}: {error.strerror}") from None
        try:
            fcntl.flock(self._mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._mark)
            raise ServiceError(f"{directory} is in use by another hyperweir process") from None

    def close(self) -> None:
        os.close(self._mark)

    def path(self, name: str) -> str:
        return os.path.join(self.directory, name)

    def connect(self, name: str) -> sqlite3.Connection:
        return sqlite3.connect(self.path(name), isolation_level=None, cached_statements=16)

    def size(self, name: str) -> int:
        try:
            return os.stat(self.path(name)).st_size
        except FileNotFoundError:
            return 0

    def identity(self, name: str) -> int:
        """A number for an empty file, which is made if need be. A copy has another."""
        try:
            os.close(os.open(self.path(name), os.O_RDONLY | os.O_CREAT | os.O_CLOEXEC, 0o640))
            facts = os.stat(self.path(name))
        except OSError:
            return 0
        return facts.st_ctime_ns ^ facts.st_ino << 64

    def open(self, name: str) -> BinaryIO:
        return open(self.path(name), "rb")

    def replace(self, name: str) -> AbstractContextManager[BinaryIO]:
        return replacing(self.path(name), durable=True, draft=".new")

    def append(self, name: str, data: bytes) -> None:
        with open(self.path(name), "ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        sync_directory(self.directory)

    def rename(self, old: str, new: str) -> None:
        os.replace(self.path(old), self.path(new))
        sync_directory(self.directory)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.path(name))

    def read_mark(self) -> bytes:
        return os.pread(self._mark, 64, 0)

    def write_mark(self, data: bytes) -> None:
        """Not synced: after a power cut the mark may be an older one, or garbage."""
        with suppress(OSError):
            os.pwrite(self._mark, data, 0)

    def read_ack_cache(self) -> bytes:
        """Empty unless it is whole."""
        with suppress(OSError), self.open(_ACK_CACHE) as file:
            size, crc = (int.from_bytes(file.read(4), "little") for _ in range(2))
            data = file.read(min(size, self.size(_ACK_CACHE)))
            return data if zlib.crc32(data) == crc else b""
        return b""

    def write_ack_cache(self, data: bytes) -> None:
        """Not synced, like the mark. It is written in place, so the kernel can gather writes."""
        head = len(data).to_bytes(4, "little") + zlib.crc32(data).to_bytes(4, "little")
        with suppress(OSError):
            descriptor = os.open(
                self.path(_ACK_CACHE), os.O_WRONLY | os.O_CREAT | os.O_CLOEXEC, 0o640
            )
            try:
                os.writev(descriptor, [head, data])
            finally:
                os.close(descriptor)

    def free_bytes(self) -> int:
        space = os.statvfs(self.directory)
        return space.f_bavail * space.f_frsize if space.f_blocks else 1 << 62  # it does not say

    def hold_reserve(self, size: int) -> bool:
        """Set space aside for a full disk, if twice as much is free."""
        if self.size(_RESERVE) >= size:
            return True
        try:
            if self.free_bytes() < 2 * size:
                return False
            with open(self.path(_RESERVE), "wb") as file:
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError:
            self.release_reserve()
            return False
        return True

    def release_reserve(self) -> None:
        self.remove(_RESERVE)

    def set_aside(self, *names: str, copy: bool = False) -> str:
        """Keep damaged files for a post-mortem, and say where. Only the latest few are kept."""
        import shutil  # brings bz2 and lzma along, so not before it is needed

        root = self.path(_DAMAGED)
        try:
            os.makedirs(root, exist_ok=True)
            numbers = sorted(int(name) for name in os.listdir(root) if name.isdecimal())
            for number in numbers[: -(_MAX_DAMAGED - 1)]:
                shutil.rmtree(os.path.join(root, str(number)))
            folder = os.path.join(root, str(max(numbers, default=0) + 1))
            os.mkdir(folder)
            for name in names:
                with suppress(FileNotFoundError):
                    (shutil.copyfile if copy else os.rename)(self.path(name), f"{folder}/{name}")
        except OSError as error:
            if not copy:
                raise
            return f"nowhere ({error.strerror})"
        return folder
