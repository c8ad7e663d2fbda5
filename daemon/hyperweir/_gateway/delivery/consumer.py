"""Whether a receiver keeps up, and when to send it records again.

Now and then it is given a goal: all that has been committed. A receiver that comes no nearer
to its goal has not been handed those records, or its confirmations were lost.
"""

from array import array

from hyperweir._gateway.delivery.resending import Resend
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.log.offsets import Offsets

# A receiver confirms within a second.
_FIRST_BACKOFF_S = 2.5
_LAST_BACKOFF_S = 8.0


class Consumer:
    """Follows one receiver's progress towards a goal, and begins a resend when it is stuck."""

    def __init__(self, offsets: Offsets, commit_log: CommitLog, now: float) -> None:
        self.offsets = offsets
        self._commit_log = commit_log
        self.resending: Resend | None = None
        self.failed_resends = 0  # in a row
        self.resends = 0  # that were completed since the receiver came
        self.goal_at = self.moved_at = self._began_at = now
        self._goal: dict[str, array[int]] = {}
        # By how many records it misses the goal.
        self._goal_batch = -1
        self._short = 0
        self._as_of = -1

    @property
    def has_goal(self) -> bool:
        return self._short > 0

    def arrived(self, now: float) -> None:
        """The receiver is back. What the broker has queued for it comes first."""
        self.goal_at = self.moved_at = now
        self.resending = None
        self.failed_resends = 0
        self.resends = 0

    def check(self, now: float) -> None:
        offsets = self.offsets
        commit_log = self._commit_log
        if self._short and self._as_of != offsets.changes:
            before = self._short
            self._measure()
            if self._short < before:
                self.moved_at = now
                self.failed_resends = 0
        if self._short:
            if commit_log.sent < self._goal_batch and not self.resending:  # not its fault
                self.goal_at = self.moved_at = now
            return
        offsets.cursor = max(offsets.cursor, self._goal_batch)
        self.goal_at = now
        if self._goal_batch < commit_log.last and commit_log.all_committed:
            self._goal = {
                epoch: offsets.select(seqs) for epoch, seqs in commit_log.ack_table.ends.items()
            }
            self._goal_batch = commit_log.last
            self.moved_at = now
            self._measure()

    def _measure(self) -> None:
        self._as_of = self.offsets.changes
        ends = self._commit_log.ack_table.ends
        self._short = sum(
            wanted - reached
            for epoch in self._goal.keys() & ends.keys()
            for wanted, reached in zip(
                self._goal[epoch], self.offsets.floors_of(epoch), strict=True
            )
            if wanted > reached
        )

    def follow_resend(self, now: float) -> None:
        if self.resending and self.resending.retire():
            self.moved_at = now
            self.failed_resends = 0
        if self.resending and self.resending.done:
            self.resending = None
            self.resends += 1

    def resend_if_stuck(self, now: float, heard_at: float) -> None:
        """A further pass waits for a sign of life, or a frozen receiver's queue would fill."""
        backoff_s = min(_FIRST_BACKOFF_S * 2 ** min(self.failed_resends, 8), _LAST_BACKOFF_S)
        stuck = (self._short or self.resending) and now - self.moved_at > backoff_s
        if stuck and (heard_at > self._began_at or not self.failed_resends):
            self.begin_resend(now)

    def begin_resend(self, now: float) -> None:
        self.resending = Resend(self.offsets, self._commit_log)
        self.failed_resends += 1
        self.moved_at = self._began_at = now
