"""The one place where files are read: unpacked, decoded, and cut into chunks of whole lines."""

import codecs
import io
import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

from hyperweir._errors import InputError
from hyperweir._files import Path, encoding_of

Progress = Callable[[int, int], object]  # bytes read, and of how many (0 if unknown)

MOST_LINE_BYTES = 32 << 20
_CHUNK_BYTES = 1 << 20
_PACKED = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "lzma", b"BZh": "bz2"}
PACKED_SUFFIXES = (".gz", ".xz", ".bz2")


class _Counted(io.RawIOBase):
    """Reports progress, and lets the start of a pipe be looked at."""

    def __init__(self, file: Any, progress: Progress | None, size: int) -> None:
        self.start = file.read1(_CHUNK_BYTES)  # what a pipe has now, so that it can be live
        self._file, self._unread, self._progress, self._size = file, self.start, progress, size
        self._count = 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if self._unread:
            data, self._unread = self._unread[:size], self._unread[size:]
        else:
            data = self._file.read1(size)
        self._count += len(data)
        if self._progress:
            self._progress(self._count, self._size)
        return bytes(data)


class Text:
    """Iterates over chunks of UTF-8, each ending in a newline, with no CR and no BOM."""

    def __init__(self, path: Path, progress: Progress | None = None) -> None:
        self.name = "<stdin>" if path == "-" else os.fspath(path)
        self._chunks = self._read(path, progress)
        self._ahead: list[bytes] = []

    def __iter__(self) -> Iterator[bytes]:
        while self._ahead:
            yield self._ahead.pop()
        for chunk in self._chunks:  # noqa: UP028 - `yield from` would close it with this iterator
            yield chunk

    def peek(self) -> bytes:
        self._ahead = self._ahead or [chunk for chunk in [next(self._chunks, b"")] if chunk]
        return self._ahead[-1] if self._ahead else b""

    def error(self, line: int | None, cause: str) -> InputError:
        return InputError(f"{self.name}:{line}: {cause}" if line else f"{self.name}: {cause}")

    def _read(self, path: Path, progress: Progress | None) -> Iterator[bytes]:
        import lzma

        try:
            with ExitStack() as stack:
                file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
                facts = os.fstat(file.fileno())
                raw = _Counted(file, progress, facts.st_size if stat.S_ISREG(facts.st_mode) else 0)
                stream: Any = raw
                for magic, module in _PACKED.items():
                    if raw.start.startswith(magic):
                        stream = stack.enter_context(__import__(module).open(raw))
                yield from self._lines(self._decoded(stream))
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or f"it cannot be unpacked: {error}"
            raise self.error(None, cause) from None

    def _decoded(self, stream: IO[bytes]) -> Iterator[bytes]:
        data = stream.read(_CHUNK_BYTES)
        encoding = encoding_of(data)
        decoder = None if "8" in encoding else codecs.getincrementaldecoder(encoding)()
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            while data:
                yield decoder.decode(data).encode() if decoder else data
                data = stream.read(_CHUNK_BYTES)
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise self.error(None, f"it starts as {encoding} but is not: {error}") from None

    def _lines(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        partial: list[bytes] = []
        after_cr, is_json = False, None  # JSON may well be one line, and is read whole anyway
        for piece in pieces:
            if is_json is None:
                is_json = piece.lstrip()[:1] in (b"{", b"[")
            if after_cr:
                piece = piece.removeprefix(b"\n")
            after_cr = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = piece.rfind(b"\n") + 1
            if end:
                yield b"".join([*partial, memoryview(piece)[:end]])
                partial = []
            partial.append(piece[end:])
            if sum(map(len, partial)) > MOST_LINE_BYTES and not is_json:
                raise self.error(None, f"a line is longer than {MOST_LINE_BYTES >> 20} MiB")
        if last := b"".join(partial):
            yield last + b"\n"
