"""How much the daemon writes to its disk."""

from collections import deque
from contextlib import suppress

_DAY_S = 86400
_SAMPLES = 24  # in a day: the figure follows the last day, hour by hour
_MIN_SPAN_S = 10.0  # or the writes of a start would be scaled up to a day


def _written_bytes() -> int | None:
    with suppress(OSError), open("/proc/self/io", "rb") as file:
        return next(int(line.split()[1]) for line in file if line.startswith(b"write_bytes"))
    return None


class Wear:
    """Measures how many bytes the process writes to disk in a day."""

    def __init__(self, now: float) -> None:
        self._samples = deque([(now, _written_bytes() or 0)], _SAMPLES + 1)

    def bytes_per_day(self, now: float) -> int | None:
        """At the rate of the last day, or since the start. None if the kernel does not count."""
        if (written := _written_bytes()) is None:
            return None
        if now - self._samples[-1][0] >= _DAY_S / _SAMPLES:
            self._samples.append((now, written))
        then, before = self._samples[0]
        return round((written - before) * _DAY_S / max(now - then, _MIN_SPAN_S))
