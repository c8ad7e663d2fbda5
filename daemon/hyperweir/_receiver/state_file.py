"""A receiver's state file: its position, and then a line for each commit since.

docs/storage.md describes it. Appending a line costs a page, however large the position is.
"""

import errno
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from hyperweir._errors import InputError
from hyperweir._files import Path, replacing
from hyperweir._protocol.ranges import absent, with_span
from hyperweir._receiver.dedupe import Deduplicator, Piece

_VERSION = 2
_MIN_TAIL_BYTES = 32 << 10  # the file is written anew once its tail is this and twice its head

Marks = dict[str, Any]  # for each kind of output, how far it is known to the position


def _json_line(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"


def _pieces_of_version_1(saved: dict[str, Any]) -> Iterator[Piece]:
    """It has the next `seq` and the gaps of each stream, and perhaps where each run began."""
    firsts: dict[tuple[str, str, int], list[tuple[int, str]]] = {}
    for node, _, part, runs in saved.get("runs") or ():
        for run, alias, first in runs:
            firsts.setdefault((node, alias, part), []).append((int(first), run))
    for node, alias, part, following, gaps in saved["streams"]:
        holes: tuple[int, ...] = ()
        for start, stop in gaps:
            holes = with_span(holes, int(start), int(stop))
        runs = sorted(firsts.get((node, alias, part), ()))
        epoch = alias.partition("_")[0] if runs else alias
        runs = [(0, ""), *runs] if epoch == alias else runs
        for (first, run), (end, _) in zip(runs, [*runs[1:], (int(following), "")], strict=True):
            for span in absent(holes, first, end):
                yield Piece(node, epoch, run, int(part), *span)


class StateFile:
    """Keeps the deduplicator through a restart. It never holds a record that the sinks lack."""

    def __init__(self, path: Path | None) -> None:
        self.dedupe = Deduplicator()
        self.marks: Marks = {}
        self.session: dict[str, Any] = {}  # what the broker's session holds
        self._path = path
        self._file: BinaryIO | None = None  # None until it has been written whole
        self._head_bytes = self._tail_bytes = 0
        if path and os.path.exists(path):
            try:
                with open(path, "rb") as file:
                    self._read(file)
            except (ValueError, TypeError, LookupError, AttributeError):
                cause = "not a receiver's state file that this release reads"
                raise InputError(f"{path}: {cause}") from None

    def _read(self, file: BinaryIO) -> None:
        head = json.loads(file.readline())
        if head["v"] == 1:
            for piece in _pieces_of_version_1(head):
                self.dedupe.retake(piece)
            self.session = {"topics": head.get("topics", [])}
            self.marks = {"output": [head["inode"], head["offset"]]} if "inode" in head else {}
            return
        if head["v"] != _VERSION:
            raise ValueError
        self.session = dict(head["session"])
        self.marks = dict(head["marks"])
        for _ in range(head["epochs"]):
            self.dedupe.restore(json.loads(file.readline()))
        for line in file:
            try:
                self.marks, pieces = json.loads(line)
            except ValueError:  # cut off, and so never acknowledged, or the output has it
                return
            for *piece, promised in pieces:
                self.dedupe.retake(Piece(*piece), promised)

    @property
    def is_long(self) -> bool:
        """Whether `save` is due."""
        max_bytes = max(_MIN_TAIL_BYTES, 2 * self._head_bytes)
        return bool(self._path) and (self._file is None or self._tail_bytes > max_bytes)

    def append(self, pieces: Sequence[tuple[Piece, bool]], marks: Marks, sync: bool) -> None:
        """Each piece comes with whether it was promised. After an OSError, `save` must succeed."""
        self.marks = marks
        if not self._path:
            return
        if self._file is None:
            raise OSError(errno.ENOSPC, "the state file could not be written")
        line = _json_line([marks, [[*piece, promised] for piece, promised in pieces]])
        try:
            self._file.write(line)
            self._file.flush()
            if sync:
                os.fsync(self._file.fileno())
        except OSError:
            self.close()
            raise
        self._tail_bytes += len(line)

    def save(self, marks: Marks) -> None:
        """All that the position holds must be in the outputs for good."""
        self.marks = marks
        if not self._path:
            return
        self.close()
        epochs = sum(1 for _ in self.dedupe.saved())
        head = {"v": _VERSION, "session": self.session, "marks": marks, "epochs": epochs}
        with replacing(self._path, durable=True, draft=".new") as file:
            file.write(_json_line(head))
            file.writelines(map(_json_line, self.dedupe.saved()))
            self._head_bytes = file.tell()
            self._tail_bytes = 0
        self._file = open(self._path, "ab")  # noqa: SIM115

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None
