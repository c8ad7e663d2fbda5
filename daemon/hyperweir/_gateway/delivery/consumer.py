"""One receiver, as a gateway sees it: whether it is there, keeps up, or needs records again.

Now and then it is given a goal: all that has been committed. A receiver that comes no nearer
to its goal has not been handed those records, or its acks were lost.
"""

from array import array

from hyperweir._gateway.delivery.identity import Identity
from hyperweir._gateway.delivery.resending import Resend
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.log.offsets import Offsets
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.acks import ROOM_KEYS

_FIRST_BACKOFF_S = 2.5  # before a resend; a receiver acks within a second
_LAST_BACKOFF_S = 8.0  # arbitrary
_SILENCE_S = 45.0  # a receiver reports every 5 s, and a broker that is killed sends no will


class Consumer:
    """What the receiver's own messages say is only ever a hint; `offsets` is what counts.

    Its cursor moves to the goal's batch only when every record of the goal is settled.
    """

    def __init__(self, commit_log: CommitLog, clock: Clock) -> None:
        self._commit_log = commit_log
        self._clock = clock
        self.identity = Identity(clock)
        self.forget_reports()
        self.follow(None)

    def forget_reports(self) -> None:
        self.heard_at: float | None = None
        self.announced = "unknown"  # its `state` topic
        self.parts: tuple[range, ...] | None = None  # that it takes; None for all
        self.sends_acks = True  # release 0.1.0 reports only its highest `seq`s
        self.has_store: bool | None = None  # whether its reports name a folder
        self.process = ""  # whose reports count
        self.compared: set[str] = set()  # the kinds of store whose position it has shown us
        self.has_reminders = False  # it has yet to see whether we know all that earlier runs did
        self.gaps = 0  # records that it knows to have missed
        self.problem = ""  # why it takes no records
        self.set_aside = 0  # records that one of its sinks will never take
        self.set_aside_in = ""  # the file on its machine that has them
        self.alert = ""  # what else is wrong with it
        self.version: str | None = None
        self.room: dict[str, int | None] = dict.fromkeys(ROOM_KEYS)

    def follow(self, offsets: Offsets | None) -> None:
        """Begin anew with these offsets. Without any, nothing is owed to it."""
        self.offsets = offsets
        self._goal: dict[str, array[int]] = {}
        self._goal_batch = -1
        self._short = 0  # by how many records it misses the goal
        self._measured_as_of = -1  # the `changes` of its offsets
        self._resend_began_at = self._clock()
        self.arrived()

    def arrived(self) -> None:
        """The receiver is back. What the broker has queued for it comes first."""
        self.goal_at = self.moved_at = self._clock()
        self.resending: Resend | None = None
        self.failed_resends = 0  # in a row
        self.resends = 0  # that were completed since it came

    @property
    def state(self) -> str:
        is_silent = self.heard_at is not None and self._clock() - self.heard_at > _SILENCE_S
        return "offline" if self.announced == "online" and is_silent else self.announced

    @property
    def holds_spool(self) -> bool:
        return bool(self.offsets and self.offsets.holds_spool)

    @property
    def has_goal(self) -> bool:
        return self._short > 0

    def check_goal(self, offsets: Offsets) -> int:
        """Returns the batch of the goal if that is reached, and else -1."""
        commit_log = self._commit_log
        now = self._clock()
        if self._short and self._measured_as_of != offsets.changes:
            before = self._short
            self._measure(offsets)
            if self._short < before:
                self.moved_at = now
                self.failed_resends = 0
        if self._short:
            if commit_log.sent < self._goal_batch and not self.resending:  # not its fault
                self.goal_at = self.moved_at = now
            return -1
        reached = self._goal_batch
        self.goal_at = now
        if self._goal_batch < commit_log.last and commit_log.all_committed:
            ends = commit_log.ack_table.ends
            self._goal = {epoch: offsets.select(seqs) for epoch, seqs in ends.items()}
            self._goal_batch = commit_log.last
            self.moved_at = now
            self._measure(offsets)
        return reached

    def _measure(self, offsets: Offsets) -> None:
        self._measured_as_of = offsets.changes
        self._short = 0
        for epoch in self._goal.keys() & self._commit_log.ack_table.ends.keys():
            pairs = zip(self._goal[epoch], offsets.floors_of(epoch), strict=True)
            self._short += sum(wanted - reached for wanted, reached in pairs if wanted > reached)

    def follow_resend(self) -> None:
        if self.resending and self.resending.retire():
            self.moved_at = self._clock()
            self.failed_resends = 0
        if self.resending and self.resending.done:
            self.resending = None
            self.resends += 1

    def resend_if_needed(self, offsets: Offsets) -> None:
        is_only_a_stranger = self.identity.stranger_ids is not None and not self.identity.has_holder
        if self.state != "online" or is_only_a_stranger:
            self.resending = None
        elif not (self.sends_acks or self.resends or self.resending):
            self._begin_resend(offsets)  # it cannot show holes, so it is sent all that it is owed
        elif not self.problem and self._is_stuck():
            self._begin_resend(offsets)

    def _is_stuck(self) -> bool:
        """A further resend waits for a sign of life, or a frozen receiver's queue would fill."""
        backoff_s = min(_FIRST_BACKOFF_S * 2 ** min(self.failed_resends, 8), _LAST_BACKOFF_S)
        is_waiting = bool(self._short or self.resending)
        is_alive = not self.failed_resends or (self.heard_at or 0) > self._resend_began_at
        return is_waiting and is_alive and self._clock() - self.moved_at > backoff_s

    def _begin_resend(self, offsets: Offsets) -> None:
        self.resending = Resend(offsets, self._commit_log)
        self.failed_resends += 1
        self.moved_at = self._resend_began_at = self._clock()
