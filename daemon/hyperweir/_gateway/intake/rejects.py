"""Counts what was refused, and reports a bounded number of cases."""

import json
import logging
from collections import Counter, deque

from hyperweir._mqtt.link import Clock

log = logging.getLogger(__name__)

EXCERPT_BYTES = 200  # arbitrary; a sensor's id is usually near the start
# A flood of bad input must not flood the broker.
_REPORT_BURST = 50
_REPORTS_PER_S = 5.0
# The journal is on the SD card too.
_LOG_BURST = 10
_LOGS_PER_S = 1 / 60


class _Allowance:
    """A token bucket."""

    def __init__(self, burst: int, per_s: float, now: float) -> None:
        self._burst = burst
        self._per_s = per_s
        self._left = float(burst)
        self._at = now

    def take(self, now: float) -> bool:
        self._left = min(self._left + (now - self._at) * self._per_s, self._burst)
        self._at = now
        if self._left < 1:
            return False
        self._left -= 1
        return True


class Rejects:
    """Counts all rejected input, and reports some of it."""

    def __init__(self, topic: str, clock: Clock) -> None:
        self.topic = topic
        self.counts: Counter[str] = Counter()
        self.reports: deque[bytes] = deque(maxlen=_REPORT_BURST)
        self._clock = clock
        self._to_report = _Allowance(_REPORT_BURST, _REPORTS_PER_S, clock())
        self._to_log = _Allowance(_LOG_BURST, _LOGS_PER_S, clock())
        self._unreported = 0

    def add(
        self,
        source: str,
        reason: str,
        cause: str,
        excerpt: bytes | memoryview,
        topic: str = "",
        line: int = 0,
        count: int = 1,
    ) -> None:
        self.counts[reason] += count
        now = self._clock()
        if not self._to_report.take(now):
            self._unreported += count
            return
        text = bytes(excerpt[:EXCERPT_BYTES]).decode(errors="backslashreplace")
        optional = {"topic": topic[:EXCERPT_BYTES], "line": line, "unreported": self._unreported}
        report = {"source": source, "reason": reason, "cause": cause, "excerpt": text}
        self.reports.append(json.dumps(report | {k: v for k, v in optional.items() if v}).encode())
        self._unreported = count - 1
        if self._to_log.take(now):
            # No excerpt: a sensor's message may hold a key, and the journal is widely readable.
            place = f" (line {line} of a message on {topic[:EXCERPT_BYTES]!r})" if topic else ""
            log.warning("%s: rejected%s: %s: %s", source, place, reason, cause)
