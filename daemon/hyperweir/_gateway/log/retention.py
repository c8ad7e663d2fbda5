"""Deletes the batches that nobody needs, and the oldest ones when intake needs their room."""

from collections.abc import Callable, Iterator
from itertools import takewhile

from hyperweir._gateway.log.ack_table import AckTable
from hyperweir._gateway.log.space import SpoolSpace
from hyperweir._gateway.log.spool import Batch, Spool
from hyperweir._mqtt.link import Clock

_GIVE_UP_STEPS = 32  # a full spool gives up this share of itself at a time; arbitrary
_GRACE_S = 5.0  # that intake waits for a receiver that is there; it acks within a second


class SpoolRetention:
    """The ack table on disk accounts for every batch before that batch is deleted.

    So after any crash, a deleted record was either acked or is counted as lost.
    """

    def __init__(
        self,
        spool: Spool,
        space: SpoolSpace,
        ack_table: AckTable,
        scan: Callable[[int], Iterator[Batch]],
        sync_ack_table: Callable[[], None],
        clock: Clock,
    ) -> None:
        self._spool = spool
        self._space = space
        self._ack_table = ack_table
        self._scan = scan
        self._sync_ack_table = sync_ack_table
        self._clock = clock
        self._synced_upto = 0  # the ack table on disk lets the batches up to this one go
        self._given_up_upto = 0
        self._grace_ends_at: float | None = None
        self.deleted = 0  # no batch up to this one is left
        self.expected: set[str] = set()  # the receivers that may ack at any moment

    def require_sync(self) -> None:
        """For when records are owed again: the ack table on disk may no longer let batches go."""
        self._synced_upto = 0

    def delete(self, upto: int) -> None:
        """Delete some of the batches up to `upto`. Raises DiskFull."""
        assert upto <= self._ack_table.cursor, "a batch that is still owed would be deleted"
        if self._ack_table.offsets and self._synced_upto < upto:
            self._sync_ack_table()
            self._synced_upto = upto
        if upto > self._given_up_upto:  # the receivers have caught up, and get their grace again
            self._grace_ends_at = None
        if not self._spool.delete(upto):
            self.deleted = upto

    def give_up_oldest(self, releasable: int) -> bool:
        """Stop waiting for the acks of the oldest batches. False if they must wait longer."""
        after = self._ack_table.cursor
        upto = self._spool.reach(after, releasable, self._space.used_bytes // _GIVE_UP_STEPS)

        def batches() -> Iterator[Batch]:
            return takewhile(lambda batch: batch.id <= upto, self._scan(after))

        unacked_by = self._ack_table.unacked_by(batches())
        if not unacked_by & self.expected:
            self._grace_ends_at = None
        else:
            self._grace_ends_at = self._grace_ends_at or self._clock() + _GRACE_S
            if self._clock() < self._grace_ends_at:
                return False
        if unacked_by and not self._space.attempt(self._sync_ack_table):
            return False  # deleting would fail too
        self._ack_table.give_up(batches(), upto)
        self._given_up_upto = upto
        return True
