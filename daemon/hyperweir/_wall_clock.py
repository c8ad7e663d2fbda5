"""Whether the wall clock can be believed. Most boards have none that runs while they are off."""

import os

SET_AFTER_S = 1_577_836_800  # 1 January 2020; an earlier time is from a clock that was never set
_TIMESYNCD = "/run/systemd/timesync"


def is_set(now: float) -> bool:
    """A Pi starts at the time of its last stop, which only its time service knows to be wrong."""
    waits_for_ntp = os.path.isdir(_TIMESYNCD) and not os.path.exists(f"{_TIMESYNCD}/synchronized")
    return now >= SET_AFTER_S and not waits_for_ntp
