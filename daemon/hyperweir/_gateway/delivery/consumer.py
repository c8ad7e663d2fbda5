"""Whether a receiver keeps up, and when to send it records again.

Now and then it is given a goal: all that has been committed. A receiver that comes no nearer
to its goal has not been handed those records, or its confirmations were lost.
"""

from array import array

from hyperweir._gateway.delivery.resending import Pass
from hyperweir._gateway.log.commit_log import Store
from hyperweir._gateway.log.offsets import Account

_FIRST_BACKOFF_S, _LAST_BACKOFF_S = 2.5, 8.0  # a receiver confirms within a second


class Progress:
    def __init__(self, account: Account, store: Store, now: float) -> None:
        self.account, self._store = account, store
        self.resending: Pass | None = None
        self.vain_passes = 0  # in a row
        self.passes = 0  # that were completed since the receiver came
        self.goal_at = self.moved_at = self._began_at = now
        self._goal: dict[str, array[int]] = {}
        self._goal_batch, self._short = -1, 0  # by how many records it misses the goal
        self._as_of = -1

    @property
    def has_goal(self) -> bool:
        return self._short > 0

    def arrived(self, now: float) -> None:
        """The receiver is back. What the broker has queued for it comes first."""
        self.goal_at = self.moved_at = now
        self.resending, self.vain_passes, self.passes = None, 0, 0

    def check(self, now: float) -> None:
        account, store = self.account, self._store
        if self._short and self._as_of != account.changes:
            before = self._short
            self._measure()
            if self._short < before:
                self.moved_at, self.vain_passes = now, 0
        if self._short:
            if store.sent < self._goal_batch and not self.resending:  # not its fault
                self.goal_at = self.moved_at = now
            return
        account.cursor, self.goal_at = max(account.cursor, self._goal_batch), now
        if self._goal_batch < store.last and store.all_committed:
            self._goal = {epoch: account.own_of(seqs) for epoch, seqs in store.book.ends.items()}
            self._goal_batch, self.moved_at = store.last, now
            self._measure()

    def _measure(self) -> None:
        self._as_of, ends = self.account.changes, self._store.book.ends
        self._short = sum(
            wanted - reached
            for epoch in self._goal.keys() & ends.keys()
            for wanted, reached in zip(
                self._goal[epoch], self.account.floors_of(epoch), strict=True
            )
            if wanted > reached
        )

    def follow_pass(self, now: float) -> None:
        if self.resending and self.resending.retire():
            self.moved_at, self.vain_passes = now, 0
        if self.resending and self.resending.done:
            self.resending, self.passes = None, self.passes + 1

    def resend_if_stuck(self, now: float, heard_at: float) -> None:
        """A further pass waits for a sign of life, or a frozen receiver's queue would fill."""
        backoff_s = min(_FIRST_BACKOFF_S * 2 ** min(self.vain_passes, 8), _LAST_BACKOFF_S)
        stuck = (self._short or self.resending) and now - self.moved_at > backoff_s
        if stuck and (heard_at > self._began_at or not self.vain_passes):
            self.begin_pass(now)

    def begin_pass(self, now: float) -> None:
        self.resending, self.vain_passes = Pass(self.account, self._store), self.vain_passes + 1
        self.moved_at = self._began_at = now
