"""When to commit. Each commit wears the card alike, whether it holds one record or a hundred."""

import math

_GROUP_S = 0.44  # between commits in a steady stream: little wear, and under half a second's delay
_LONE_COMMITS = 8  # may come in a row before records are grouped
_MIN_QUIET_S = 0.001  # a shorter silence does not show that the sender waits for us


class Pace:
    """Says when the next commit is due."""

    def __init__(self, interval_s: float | None, group_s: float = _GROUP_S) -> None:
        """With no interval, a few records go at once and a steady stream in groups."""
        self._interval_s = group_s if interval_s is None else interval_s
        self._allowance_s = _LONE_COMMITS * group_s if interval_s is None else 0.0
        self.due_at = -math.inf

    def committed(self, now: float) -> None:
        # After an early commit, too, no record waits for longer than one interval.
        self.due_at = min(max(self.due_at, now - self._allowance_s), now) + self._interval_s


class Window:
    """Notices a sender that has stopped until we acknowledge what it sent.

    No sender says how large its window is. It may be full when as many messages wait as ever
    did, and the sender has been quiet for much longer than it was between them.
    """

    def __init__(self) -> None:
        self._waiting = self._max = 0
        self._last_at = self._longest_gap_s = 0.0

    def took(self, now: float, count: int = 1) -> None:
        self._longest_gap_s = max(self._longest_gap_s, now - self._last_at)
        self._waiting += count
        self._last_at = now

    def _quiet_at(self) -> float:
        return self._last_at + max(2 * self._longest_gap_s, _MIN_QUIET_S)

    @property
    def stalls_at(self) -> float:
        """When the sender is taken to be waiting, unless another message comes."""
        return self._quiet_at() if self._waiting >= max(self._max, 1) else math.inf

    def acknowledged(self, now: float) -> None:
        if self._waiting:
            stalled = now >= self._quiet_at()  # then this may be the window, and not what it was
            self._max = self._waiting if stalled else max(self._max, self._waiting)
            self._waiting = 0
            self._last_at = now
            self._longest_gap_s = 0.0
