"""A receiver's files: its output and its position.

The output is the truth. The state file only says how far it has been read into the position,
so a kill at any moment leaves each record in the output exactly once.
"""

import fcntl
import json
import os
from collections.abc import Sequence
from typing import Any, BinaryIO

from hyperweir._errors import InputError, ServiceError
from hyperweir._files import Path, replacing, sync_directory
from hyperweir._receiver.lineage import Lineage
from hyperweir._receiver.position import Position
from hyperweir._receiver.record import Record

_VERSION = 1
_SAVE_EVERY_BYTES = 4 << 20
_LINE_START = b'{"node":'


class Journal:
    def __init__(self, output: Path | None, state: Path | None) -> None:
        self._state = state or (f"{os.fspath(output)}.state" if output else None)
        self._output: BinaryIO | None = None
        self._unsaved_bytes = 0
        saved = self._read_state()
        self.position = Position(saved.get("streams"))
        self.lineage = Lineage(self.position, saved.get("runs"))
        self._saved: dict[str, Any] = {}
        self.topics: list[str] = saved.get("topics", [])  # that the broker's session may hold
        if output:
            self._output = open(output, "a+b")  # noqa: SIM115
            try:
                fcntl.flock(self._output, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._output.close()
                raise ServiceError(f"{output} is in use by another receiver") from None
            sync_directory(os.path.dirname(os.path.abspath(output)))
            self._catch_up(self._output, saved)
        self.save()

    def _read_state(self) -> dict[str, Any]:
        if not self._state or not os.path.exists(self._state):
            return {}
        try:
            with open(self._state, "rb") as file:
                saved = dict(json.load(file))
            Lineage(Position(saved["streams"]), saved.get("runs"))
            if saved["v"] == _VERSION:
                return saved
        except (ValueError, TypeError, KeyError):
            pass
        raise InputError(f"{self._state}: not a receiver's state file that this release reads")

    def _catch_up(self, file: BinaryIO, saved: dict[str, Any]) -> None:
        facts = os.fstat(file.fileno())
        same = saved.get("inode") == facts.st_ino and saved.get("offset", 0) <= facts.st_size
        offset = file.seek(saved["offset"] if same else 0)
        for line in file:
            torn = line.rstrip(b"\0")
            if not line.endswith(b"\n") and torn[: len(_LINE_START)] == _LINE_START[: len(torn)]:
                file.truncate(offset)  # it was never acknowledged, so it comes again
                break
            try:
                record = json.loads(line, parse_int=lambda text: int(text[:20]))
                stream, seq = (record["node"], record["epoch"], record["part"]), record["seq"]
                self.position.advance(stream, seq, seq + 1)
            except (ValueError, TypeError, KeyError):
                raise InputError(
                    f"{file.name}: the line at byte {offset} is not one that a receiver wrote"
                ) from None
            offset += len(line)

    @property
    def has_output(self) -> bool:
        return self._output is not None

    def write(self, records: Sequence[Record]) -> None:
        """Make `records`, and the position after them, durable."""
        if self._output:
            if self.lineage.changed:  # the output does not show runs, so they go first
                self._write_state()
            self._unsaved_bytes += self._output.write(b"".join(r.line + b"\n" for r in records))
            self._output.flush()
            os.fsync(self._output.fileno())
        if not self._output or self._unsaved_bytes >= _SAVE_EVERY_BYTES:
            self.save()

    def save(self) -> None:
        if not self._state:
            return
        saved = {"v": _VERSION, "streams": self.position.saved(), "topics": self.topics}
        if self._output:
            facts = os.fstat(self._output.fileno())
            saved |= {"inode": facts.st_ino, "offset": facts.st_size}
        self._saved, self._unsaved_bytes = saved, 0
        self._write_state()

    def _write_state(self) -> None:
        assert self._state
        with replacing(self._state, durable=True, draft=".new") as file:
            file.write(json.dumps({**self._saved, "runs": self.lineage.saved()}).encode())
        self.lineage.changed = False

    def close(self) -> None:
        if self._output:
            self._output.close()
