"""An hour's file of records: plain while it is written, and gzipped later."""

import os
import re
import struct
import zlib
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from hyperweir._files import replacing, sync_directory
from hyperweir._protocol.ids import LINE_HEAD, RecordRange, range_of
from hyperweir._protocol.seqs import SeqSet
from hyperweir_core.lines.scanning import consecutive
from hyperweir_core.text.items import Items

PLAIN = ".jsonl"
PACKED = ".jsonl.gz"
INDEX = ".index"
NAMES = ".names"
DRAFTS = (".gz", ".gz.draft", INDEX + ".draft", NAMES + ".draft")  # that a crash may leave
DAY_FOLDER = re.compile(r"\d{4}-\d\d-\d\d")
HOUR_FILE = re.compile(r"(\d\d\.(\d{6,18}))\.jsonl(\.gz)?")
READ_BYTES = 1 << 18  # at a time, so that memory does not grow with a file
MAX_LINE_BYTES = 32 << 20  # longer than any message that a receiver takes
_GZIP_LEVEL = 3  # higher ones take twice the time, and save a tenth
_GZIP = 31  # zlib's `wbits` for that format


class DamagedFile(Exception):
    """A file of records is not as it was written. The text says how."""


class Contents(NamedTuple):
    """What identifies a file's lines. gzip keeps the same two numbers at a file's end."""

    crc: int
    size: int

    def after(self, data: bytes) -> "Contents":
        return Contents(zlib.crc32(data, self.crc), self.size + len(data))


def path_of(stem: str) -> str:
    return stem + PLAIN if os.path.exists(stem + PLAIN) else stem + PACKED


def hour_files(root: str) -> list[tuple[int, str, str]]:
    """The number, day and name of each file under `root` that is named like ours, in order."""
    found = set()
    for day in filter(DAY_FOLDER.fullmatch, os.listdir(root)):
        folder = os.path.join(root, day)
        names = os.listdir(folder) if os.path.isdir(folder) else []
        found |= {(int(m[2]), day, m[1]) for name in names if (m := HOUR_FILE.fullmatch(name))}
    return sorted(found)


def seems_whole(path: str, contents: Contents) -> bool:
    """Judged without reading the records. Raises FileNotFoundError."""
    size = os.stat(path).st_size
    if path.endswith(PLAIN):
        return size == contents.size
    with open(path, "rb", buffering=0) as file:
        end = os.pread(file.fileno(), 8, max(size - 8, 0))
    return end == struct.pack("<2I", contents.crc, contents.size & 0xFFFFFFFF)


def _unpacked(file: BinaryIO, piece_bytes: int) -> Iterator[bytes]:
    unpacker = zlib.decompressobj(_GZIP)
    while data := unpacker.unconsumed_tail or unpacker.unused_data or file.read(piece_bytes // 8):
        if unpacker.eof:  # gzip files may be joined
            unpacker = zlib.decompressobj(_GZIP)
        yield unpacker.decompress(data, piece_bytes)
    yield unpacker.flush()
    if not unpacker.eof:
        raise DamagedFile("it is cut short")


def lines_in(
    file: BinaryIO, is_packed: bool, skip: int = 0, piece_bytes: int = READ_BYTES
) -> Iterator[bytes]:
    """Pieces of whole lines, after `skip` bytes. The last may be a line without its end."""
    if skip and not is_packed:
        file.seek(skip)
        skip = 0
    pieces = (
        _unpacked(file, piece_bytes) if is_packed else iter(lambda: file.read(piece_bytes), b"")
    )
    rest = b""
    try:
        for piece in pieces:
            text = rest + piece[skip:]
            skip = max(skip - len(piece), 0)
            end = text.rfind(b"\n") + 1
            rest = text[end:]
            if end:
                yield text[:end]
            if len(rest) > MAX_LINE_BYTES:
                raise DamagedFile("a line has no end")
    except (zlib.error, OSError) as error:
        raise DamagedFile(getattr(error, "strerror", None) or "it cannot be unpacked") from None
    if rest:
        yield rest


def read(path: str, skip: int = 0, piece_bytes: int = READ_BYTES) -> Generator[bytes, None, None]:
    """Raises FileNotFoundError, or DamagedFile once all that can be read has been given."""
    with open(path, "rb", buffering=0) as file:
        yield from lines_in(file, path.endswith((".gz", NAMES)), skip, piece_bytes)


def ranges_in(lines: bytes) -> Iterator[tuple[RecordRange | None, bytes]]:
    """The lines in stretches of consecutive records. None is for lines that are not ours."""
    for start, stop, count in consecutive(lines):
        stretch = lines[start:stop]
        first = range_of(stretch)
        yield first and first.between(first.start, first.start + count), stretch


def items_in(lines: bytes) -> Items | None:
    """None unless each line is one whole JSON object."""
    with suppress(ValueError):
        items = Items(b'{"records":[%b]}' % lines.rstrip().replace(b"\n", b","))
        if items.count == lines.count(b"\n"):
            return items
    return None


def is_record(line: bytes) -> bool:
    return bool(LINE_HEAD.match(line) and items_in(line))


def add_by_run(seqs: SeqSet, ids: RecordRange) -> None:
    seqs.add(ids.aliased().epoch, ids.part, ids.start, ids.stop)


def pack(stem: str, contents: Contents) -> Iterator[None]:
    """Gzip a file, a piece at each step. The draft's name keeps it out of a reader's glob."""
    found = Contents(0, 0)
    with replacing(stem + ".gz", durable=True, draft=".draft") as file:
        packer = zlib.compressobj(_GZIP_LEVEL, wbits=_GZIP)
        for piece in read(stem + PLAIN, 0, 4 * READ_BYTES):
            found = found.after(piece)
            file.write(packer.compress(piece))
            yield
        if found != contents:
            raise DamagedFile("it has been changed")
        file.write(packer.flush())
    os.rename(stem + ".gz", stem + PACKED)
    sync_directory(os.path.dirname(stem))
    os.unlink(stem + PLAIN)
