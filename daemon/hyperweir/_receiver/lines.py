"""Files of a receiver's lines: appending all or nothing, and reading them after a crash."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from hyperweir._errors import InputError
from hyperweir._protocol.record import Record
from hyperweir._receiver.dedupe import Piece

_START = b'{"node":'
_HEAD = re.compile(
    rb'\{"node":("(?:[^"\\]|\\.)*"),"epoch":("(?:[^"\\]|\\.)*"),"part":(\d+),"seq":(\d+),'
    rb'(?:"run":"([0-9A-Za-z]+)",)?'
)


def piece_of(line: bytes) -> Piece | None:
    if not (head := _HEAD.match(line)):
        return None
    epoch = json.loads(head[2])
    run = (head[5] or b"").decode()
    seq = int(head[4])
    # An epoch EPOCH_RUN names the run too, which matters where the line does not.
    own_epoch, _, alias_run = epoch.rpartition("_")
    if own_epoch and run in ("", alias_run):
        epoch = own_epoch
        run = alias_run
    return Piece(json.loads(head[1]), epoch, run, int(head[3]), seq, seq + 1)


def identity_of(line: bytes) -> bytes:
    """The same for two receivers' lines of one record."""
    if not (head := _HEAD.match(line)):
        return line
    origin = head[5] or head[1] + head[2]
    return b"%b %b %b %b" % (origin, head[2].partition(b"_")[0].rstrip(b'"'), head[3], head[4])


def record_of(line: bytes) -> Record:
    if not (head := _HEAD.match(line)):
        raise InputError("a receiver has answered with what is not a record")
    return Record(json.loads(head[1]), json.loads(head[2]), int(head[3]), int(head[4]), line)


def append(descriptor: int, data: bytes) -> None:
    size = os.fstat(descriptor).st_size
    rest = memoryview(data)
    try:
        while rest:
            rest = rest[os.write(descriptor, rest) :]
    except OSError:
        with suppress(OSError):
            os.ftruncate(descriptor, size)
        raise


def starts_line(file: IO[bytes], offset: int) -> bool:
    return not offset or os.pread(file.fileno(), 1, offset - 1) == b"\n"


def whole_lines(file: IO[bytes], offset: int) -> Iterator[tuple[Piece, bytes]]:
    """The lines from `offset` on. A torn end is cut off: it was not acknowledged."""
    file.seek(offset)
    for line in file:
        torn = line.partition(b"\0")[0]  # a power cut may leave zeros
        if not torn.endswith(b"\n") and torn[: len(_START)] == _START[: len(torn)]:
            file.truncate(offset)
            return
        if not (piece := piece_of(line)):
            cause = f"the line at byte {offset} is not one that a receiver wrote"
            raise InputError(f"{file.name}: {cause}")
        yield piece, line
        offset += len(line)
