"""The one place where files are read: unpacked, decoded, and cut into chunks of whole lines."""

import codecs
import copy
import io
import logging
import os
import re
import stat
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from hyperweir._errors import InputError
from hyperweir._files import Path, encoding_of
from hyperweir._offline import progress

MAX_LINE_BYTES = 32 << 20  # a file without line ends is refused before it fills the memory
_CHUNK_BYTES = 1 << 20  # parsed at a time; large enough that Python's share is small
_PACKED = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "lzma", rb"BZh\d(1AY&SY|\x17rE8P)": "bz2"}
_FIRST_COMMENTS = re.compile(rb"(?:\s*[#%].*\n)++")
COMMENT = re.compile(rb"^[ \t]*[#%].*", re.MULTILINE)
_DECIMAL = re.compile(r" *\+?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]{1,3})? *")
PACKED_SUFFIXES = (".gz", ".xz", ".bz2")

log = logging.getLogger(__name__)


def whole_number(word: str) -> int | None:
    """Of a word such as 12, 12.0 or 1.2e+01; None if it is no whole number from 0 up."""
    if not _DECIMAL.fullmatch(word):
        return None
    number = float(word)
    return int(number) if number.is_integer() else None


class _Counted(io.RawIOBase):
    """Reports progress, and lets the start of a pipe be looked at."""

    def __init__(self, file: Any, size: int) -> None:
        self.start = file.read1(_CHUNK_BYTES)  # what a pipe has now, so that it can be live
        self._file = file
        self._unread = self.start
        self._size = size
        self._count = 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if self._unread:
            data = self._unread[:size]
            self._unread = self._unread[size:]
        else:
            data = self._file.read1(size)
        self._count += len(data)
        progress.report("reading", self._count, self._size)
        return bytes(data)


class Text:
    """Iterates over chunks of UTF-8, each ending in a newline, with no CR and no BOM."""

    def __init__(self, path: Path) -> None:
        self.name = "<stdin>" if path == "-" else os.fspath(path)
        self._pieces = self._read(path)
        self._ahead = b""
        self.is_all_ahead = False  # whether `peek` has seen the end
        self.quiet = False  # for a second reading

    def __iter__(self) -> Iterator[bytes]:
        while chunk := self._next_lines():
            yield chunk

    def _next_lines(self) -> bytes:
        pieces = []
        size = 0
        while (piece := self.next_piece()) and b"\n" not in piece:
            pieces.append(piece)
            size += len(piece)
            self.check_length(size)
        if not piece:
            return b"".join([*pieces, b"\n"]) if pieces else b""
        self.check_length(size + piece.find(b"\n"))
        end = piece.rfind(b"\n") + 1
        self._ahead = piece[end:]
        return b"".join([*pieces, memoryview(piece)[:end]])

    def next_piece(self) -> bytes:
        """What comes next, cut anywhere; empty at the end."""
        piece = self._ahead or next(self._pieces, b"")
        self._ahead = b""
        return piece

    def put_back(self, piece: bytes) -> None:
        self._ahead = piece + self._ahead

    def peek(self, wait: bool = True) -> bytes:
        """About the first MiB. Unless we `wait`, a pipe is read only until it has given a line."""
        while len(self._ahead) < _CHUNK_BYTES and (wait or b"\n" not in self._ahead):
            if not (piece := next(self._pieces, b"")):
                self.is_all_ahead = True
                break
            self._ahead += piece
        return self._ahead

    def blank_first_comments(self) -> None:
        """For JSON, which has none of its own."""
        if found := _FIRST_COMMENTS.match(self.peek(wait=False)):
            self._ahead = b"\n" * found[0].count(b"\n") + self._ahead[found.end() :]

    def again(self) -> "Text | None":
        """A quiet copy to try a reading on. None for a long pipe."""
        if self.is_all_ahead:
            other = copy.copy(self)
        elif os.path.isfile(self.name):
            other = Text(self.name)
        else:
            return None
        other.quiet = True
        return other

    def check_length(self, size: int, what: str = "line", line: int | None = None) -> None:
        if size > MAX_LINE_BYTES:
            raise self.error(line, f"a {what} is longer than {MAX_LINE_BYTES >> 20} MiB")

    def error(self, line: int | None, cause: str) -> InputError:
        return InputError(f"{self.name}:{line}: {cause}" if line else f"{self.name}: {cause}")

    def warn(self, line: int | None, cause: str) -> None:
        if not self.quiet:
            warnings.warn(str(self.error(line, cause)), stacklevel=2)

    def tell(self, news: str) -> None:
        if not self.quiet:
            log.info("%s: %s", self.name, news)

    def _read(self, path: Path) -> Iterator[bytes]:
        import lzma

        try:
            with ExitStack() as stack:
                file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
                facts = os.fstat(file.fileno())
                raw = _Counted(file, facts.st_size if stat.S_ISREG(facts.st_mode) else 0)
                pieces = iter(lambda: raw.read(_CHUNK_BYTES), b"")
                for magic, module in _PACKED.items():
                    if re.match(magic, raw.start):
                        pieces = _gathered(stack.enter_context(__import__(module).open(raw)))
                yield from _with_plain_line_ends(self._decoded(pieces))
        except EOFError:
            raise self.error(None, "it is cut short, so its end cannot be unpacked") from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or f"it cannot be unpacked: {error}"
            raise self.error(None, cause) from None

    def _decoded(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        data = next(pieces, b"")
        encoding = encoding_of(data)
        decoder = None if "8" in encoding else codecs.getincrementaldecoder(encoding)()
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            while data:
                yield decoder.decode(data).encode() if decoder else data
                data = next(pieces, b"")
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise self.error(None, f"it starts as {encoding} but is not: {error}") from None


def _gathered(packed: io.BufferedIOBase) -> Iterator[bytes]:
    """What comes before damage is given before the error, so that `merge` can save it."""
    chunk = bytearray()
    try:
        while more := packed.read1(_CHUNK_BYTES - len(chunk)):
            chunk += more
            if len(chunk) == _CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
    except Exception:
        if chunk:
            yield bytes(chunk)
        raise
    yield bytes(chunk)


def _with_plain_line_ends(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """None is empty."""
    after_cr = False
    for piece in filter(None, pieces):
        if after_cr:
            piece = piece.removeprefix(b"\n")
        after_cr = piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if piece:
            yield piece
