"""The store's age: the clock by which `keep` is measured. It never runs ahead of real time.

A wall clock can be years off, and so can a record's time, so neither alone may make a store older.
The age counts time within one boot of one machine. Time between boots is added only when our wall
clock and that of a gateway on another machine agree, both before and after it.
It is never added to the age of a record that came after it.
"""

import json
import os
import zlib
from contextlib import suppress

from hyperweir._files import sync_file
from hyperweir._mqtt.connection import Outside
from hyperweir._wall_clock import AGREE_S, SET_AFTER_S

NAME = "age"
_FILE_BYTES = 256  # within one sector, and overwritten in place, so that saving needs no room
_SAVE_S = 600.0  # a power cut keeps records this much longer at most, and each save wears the card


class StoreAge:
    """Also keeps which files have expired, as that too must be saved on a full disk."""

    def __init__(self, root: str, outside: Outside, at_least_s: float) -> None:
        self._path = os.path.join(root, NAME)
        self._clock = outside.clock
        self._wall_clock = outside.wall_clock
        self._saved_at = now = self._clock()
        self._boot = outside.boot()
        self._has_witness = False  # since this process began
        self.born_at: float | None = None  # the wall time at the age 0, as two clocks last had it
        self._born_at_if_open: float | None = None  # the same, but only until a file is closed
        # The files up to these numbers have gone by right: those received, and those merged.
        self.expired_upto = [0, 0]
        age_s = 0.0
        with suppress(OSError, ValueError), open(self._path, "rb") as file:
            crc, _, text = file.read(_FILE_BYTES).rstrip().partition(b" ")
            if int(crc) == zlib.crc32(text):
                age_s, then, self.born_at, received_upto, *more = json.loads(text)
                merged_upto, boot = more or (received_upto, None)  # not in release 0.4.0
                self.expired_upto = [received_upto, merged_upto]
                age_s += max(now - then, 0) if boot == self._boot else 0
        self._offset_s = max(age_s, at_least_s) - now

    @property
    def now_s(self) -> float:
        return self._clock() + self._offset_s

    def witness(self, other_wall_s: float) -> None:
        """Take the present time of another machine's wall clock."""
        earlier, later = sorted([self._wall_clock(), other_wall_s])
        if later - earlier > AGREE_S or earlier < SET_AFTER_S:
            return
        is_first = not self._has_witness
        born_at = self.born_at or self._born_at_if_open
        if is_first and born_at is not None:
            # Records may have come for this long after the last save.
            self._offset_s += max(earlier - born_at - self.now_s - _SAVE_S, 0)
        self._has_witness = True
        self.born_at = later - self.now_s
        if is_first:
            self.save()

    def note_new_file(self) -> None:
        """Time between boots may still be added while it is open, but not after a crash."""
        if not self._has_witness and self.born_at is not None:
            self._born_at_if_open = self.born_at
            self.born_at = None
            self.save()

    def note_closed_file(self) -> None:
        self._born_at_if_open = None

    def save_if_due(self) -> None:
        if self._clock() - self._saved_at > _SAVE_S:
            self.save()

    def save(self) -> None:
        """If this fails, records stay longer, or expired ones are reported as missing."""
        self._saved_at = now = self._clock()
        fields = [now + self._offset_s, now, self.born_at, *self.expired_upto, self._boot]
        text = json.dumps(fields).encode()
        with suppress(OSError):
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_CLOEXEC, 0o644)
            try:
                os.write(descriptor, (b"%d %b" % (zlib.crc32(text), text)).ljust(_FILE_BYTES))
                sync_file(descriptor)
            finally:
                os.close(descriptor)
