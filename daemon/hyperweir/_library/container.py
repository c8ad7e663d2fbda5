"""The format of snapshots and of `Partitioner.save`. docs/storage.md describes it.

A header, then named sections, each with its own CRC, so that one damaged section does not
cost the others. Sections go to and from the core's own memory: nothing is copied.
"""

import json
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from hyperweir._errors import SnapshotError

VERSION = 4  # up to release 0.5.0, formats were the same, with fewer kinds of section and region
_MAGIC = b"HYPRWEIR"
_HEAD = struct.Struct("<8sIII")  # magic, version, header size, header CRC
_CRC = struct.Struct("<I")
CRC_BYTES = _CRC.size
_MAX_HEADER_BYTES = 1 << 16  # a damaged length must not make us read without end
_PIECE_BYTES = 1 << 16  # read at a time, so that a table needs no second copy


class Readable(Protocol):
    """A binary file that a snapshot can be read from."""

    def read(self, size: int, /) -> bytes: ...


def write(
    put: Callable[[bytes | memoryview], object],
    meta: Mapping[str, Any],
    sections: Mapping[str, Sequence[memoryview]],
) -> None:
    sizes = {name: [len(region) for region in regions] for name, regions in sections.items()}
    header = json.dumps({"format": VERSION, "meta": meta, "sections": sizes}).encode()
    put(_HEAD.pack(_MAGIC, VERSION, len(header), zlib.crc32(header)) + header)
    for regions in sections.values():
        crc = 0
        for region in regions:
            for start in range(0, len(region), 16 * _PIECE_BYTES):
                piece = region[start : start + 16 * _PIECE_BYTES]
                crc = zlib.crc32(piece, crc)
                put(piece)
        put(_CRC.pack(crc))


class LaterVersion(SnapshotError):
    """The snapshot was written by a later release."""


class Reader:
    """Sections must be read in the order of `sections`."""

    def __init__(self, file: Readable) -> None:
        self._file = file
        magic, version, size, crc = _HEAD.unpack(self._read(_HEAD.size))
        if magic != _MAGIC:
            raise SnapshotError("it is not a hyperweir snapshot")
        if size > _MAX_HEADER_BYTES or zlib.crc32(header := self._read(size)) != crc:
            raise SnapshotError("its header is damaged")
        if not 1 <= version <= VERSION:
            raise LaterVersion(f"it has format {version}, and this release reads up to {VERSION}")
        self._version = version
        try:
            fields = json.loads(header)
            self.meta: dict[str, Any] = dict(fields["meta"])
            self.sections: dict[str, list[int]] = {
                name: [int(size) for size in sizes] for name, sizes in fields["sections"].items()
            }
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError):
            raise SnapshotError("its header is malformed") from None
        if fields.get("format", version) != version:  # the checksum covers only this copy of it
            raise SnapshotError("its header is damaged")

    def _read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            more = self._file.read(size - len(data))
            if not more:
                raise SnapshotError("it is cut short")
            data += more
        return data

    def pieces(self, name: str) -> Iterator[tuple[int, int, bytes]]:
        """Yield (region, offset, data); raise at the end if the section is damaged."""
        crc = 0
        for region, size in enumerate(self.sections[name]):
            for offset in range(0, size, _PIECE_BYTES):
                data = self._read(min(_PIECE_BYTES, size - offset))
                crc = zlib.crc32(data, crc)
                yield region, offset, data
        if _CRC.unpack(self._read(_CRC.size))[0] != crc:
            raise SnapshotError(f"its {name} section is damaged")

    def fits(self, name: str, regions: Sequence[memoryview]) -> bool:
        sizes = [len(region) for region in regions]
        # Up to release 0.4.0, weir's table lacked its last region, which stays as it was made.
        is_earlier_engine = name == "engine" and self._version < 3
        return self.sections.get(name) == sizes or (
            is_earlier_engine and self.sections.get(name) == sizes[:-1]
        )

    def read_into(self, name: str, regions: Sequence[memoryview]) -> None:
        if not self.fits(name, regions):
            raise SnapshotError(f"its {name} section does not match its options")
        for region, offset, data in self.pieces(name):
            regions[region][offset : offset + len(data)] = data
