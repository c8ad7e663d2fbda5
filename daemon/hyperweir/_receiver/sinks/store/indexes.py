"""The small file beside each file of records, and beside each day's. docs/storage.md has more."""

import json
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from hyperweir._errors import InputError
from hyperweir._files import replacing
from hyperweir_core.lines.index import Sightings

_VERSION = 1
KINDS = ("nets", "vertices")


class Segment(NamedTuple):
    """One file of records. Times are in microseconds since 1970."""

    name: str  # HOUR.NUMBER, without an ending
    first: int  # of its records' times
    last: int
    opened: int  # by the receiver's clock
    closed: int


class Summary(NamedTuple):
    """The head of an index file."""

    segments: list[Segment]
    sizes: list[int]  # of the sightings of each kind; -1 where there were too many


def write(path: str, segments: Sequence[Segment], tables: Sequence[Sightings]) -> None:
    packed = [table.packed() for table in tables]
    sizes = [-1 if table.full else len(data) for table, data in zip(tables, packed, strict=True)]
    head = {"v": _VERSION, "segments": segments, "sizes": sizes, "crcs": [*map(zlib.crc32, packed)]}
    with replacing(path, durable=True, draft=".draft") as file:
        file.writelines([json.dumps(head).encode(), b"\n", *packed])


def _head(path: str, line: bytes) -> Any:
    head = json.loads(line)
    if head["v"] > _VERSION:
        raise InputError(f"{path}: it was written by a later release")
    return head


def read_summary(path: str) -> Summary | None:
    """None if it is missing or damaged. It can be made again from the records."""
    try:
        with open(path, "rb") as file:
            head = _head(path, file.readline())
        return Summary(
            [Segment(*fields) for fields in head["segments"]], [*map(int, head["sizes"])]
        )
    except InputError:
        raise
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None


def read_sightings(path: str, kind: int) -> bytes | None:
    """None if they tell nothing."""
    try:
        with open(path, "rb") as file:
            head = _head(path, file.readline())
            file.seek(sum(max(size, 0) for size in head["sizes"][:kind]), 1)
            packed = file.read(max(head["sizes"][kind], 0))
        is_whole = head["sizes"][kind] >= 0 and zlib.crc32(packed) == head["crcs"][kind]
    except (OSError, ValueError, TypeError, LookupError):
        return None
    return packed if is_whole else None
