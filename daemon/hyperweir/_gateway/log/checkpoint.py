"""When to write a snapshot, and which batches the latest one makes needless."""

import errno
import logging
from enum import Enum, auto

from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.log.recovery import Recovered
from hyperweir._mqtt.link import Clock

log = logging.getLogger(__name__)

_RETRY_S = 300.0  # after a snapshot found no room, as each failed try wears the card


class Saving(Enum):
    """How the snapshot stands."""

    USABLE = auto()  # with the batches after it, it gives the present core
    DUE = auto()  # it describes another core; no batch may be written before the ledger
    NO_ROOM = auto()  # the last one could not be written


class Checkpoints:
    """Writes the snapshots. No batch up to `covered` is needed to rebuild the core."""

    def __init__(
        self, disk: Disk, state: Recovered, table_bytes: int, spool_bytes: int, clock: Clock
    ) -> None:
        self._disk = disk
        self._learnt = state.learnt
        self._table_bytes = table_bytes
        self._clock = clock
        # A snapshot is taken after this many bytes of batches, so it adds at most half as
        # many writes again, unless the spool is too small to wait that long.
        self._interval_bytes = min(2 * table_bytes, spool_bytes // 2)
        self._retry_at = 0.0
        self.unsaved_bytes = state.unsaved_bytes
        self.covered = min(state.snapshot_at or 0, state.ledger.upto)
        self.saving = Saving.DUE if state.snapshot_at is None else Saving.USABLE

    @property
    def is_due(self) -> bool:
        if self.saving is Saving.DUE or self.unsaved_bytes >= self._interval_bytes:
            return True
        return self.saving is Saving.NO_ROOM and self._has_room()

    def _has_room(self) -> bool:
        return self._clock() >= self._retry_at and self._disk.free_bytes() >= self._table_bytes

    def end_backoff(self) -> None:
        self._retry_at = 0.0

    def save(self, last: int, needs_room: bool) -> None:
        """Call once the ledger has been written for the batch `last`."""
        is_saved = self._has_room() and self._write(last)
        if not is_saved and self.saving is not Saving.NO_ROOM:
            log.error("there is no room for a snapshot")
        self.saving = Saving.USABLE if is_saved else Saving.NO_ROOM
        # Without one the batches are kept for a replay, until they stand in the way of intake.
        if is_saved or needs_room:
            self.covered = last
        self.unsaved_bytes = 0

    def _write(self, last: int) -> bool:
        try:
            self._learnt.save(self._disk, last)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            self._retry_at = self._clock() + _RETRY_S
            return False
        return True
