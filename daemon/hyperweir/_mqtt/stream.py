"""What a link reads and writes, whatever carries it."""

from typing import Protocol


class Stream(Protocol):
    """A connection that never blocks. Any call may raise OSError."""

    def fileno(self) -> int: ...

    def read(self) -> bytes:
        """Empty when nothing is waiting."""

    def write(self, data: bytearray) -> int: ...

    def has_input(self) -> bool: ...

    def close(self) -> None: ...
