"""Whether the wall clock can be believed. Most boards have none that runs while they are off."""

import os

SET_AFTER_S = 1_796_083_200  # 1 December 2026, before any release; an earlier time is wrong
_TIMESYNCD = "/run/systemd/timesync"


def is_set(now: float) -> bool:
    """A Pi starts at the time of its last stop, which only its time service knows to be wrong."""
    waits_for_ntp = os.path.isdir(_TIMESYNCD) and not os.path.exists(f"{_TIMESYNCD}/synchronized")
    return now >= SET_AFTER_S and not waits_for_ntp
