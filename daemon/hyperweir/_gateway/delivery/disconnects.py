"""Finds out which message a broker hangs up on, and why. MQTT 3.1.1 has no word for it.

After two short connections, messages go one at a time. One that ends two connections in a row
is to blame. For records, an empty message to the same topic then tells a limit on size from a
denied topic; a status message is tried without its retain flag.
"""

import math
from enum import Enum, auto

_STEADY_S = 5.0  # a connection that lasts this long was not closed over what we sent
_MUTED_S = 300.0  # before a denied status topic is tried again, at the cost of a connection


class Verdict(Enum):
    """Why the broker hangs up on a message."""

    UNKNOWN = auto()
    TOO_LARGE = auto()
    DENIED = auto()
    STATUS_DENIED = auto()


class DisconnectDiagnosis:
    """Narrows down which message makes the broker hang up."""

    def __init__(self) -> None:
        self.probe_topic = ""  # to which an empty message must get through before any records
        self.retains = True
        self._connected_at = -math.inf
        self._short_connections = 0
        self._suspect: tuple[str, bool] | None = None  # a topic, and whether it was retained
        self._open_topic = ""  # where the last empty message got through
        self._muted_until: dict[str, float] = {}

    def connected(self, now: float) -> None:
        self._connected_at = now

    def one_at_a_time(self, now: float) -> bool:
        return self._short_connections >= 2 and now - self._connected_at < _STEADY_S

    def is_muted(self, topic: str, now: float) -> bool:
        return now < self._muted_until.get(topic, -math.inf)

    def acknowledged(self, topic: str, was_probe: bool) -> None:
        if was_probe:
            self.probe_topic = ""
            self._open_topic = topic
        elif self._suspect and self._suspect[0] == topic:
            self._suspect = None
            self._open_topic = ""

    def lost(self, now: float) -> None:
        short = now - self._connected_at < _STEADY_S
        self._short_connections = self._short_connections + 1 if short else 0

    def lost_at(self, topic: str, *, records: bool, retained: bool, now: float) -> Verdict:
        """The connection ended with just this message unanswered."""
        again = self._suspect == (topic, retained)
        self._suspect = (topic, retained)
        if not again:
            return Verdict.UNKNOWN
        if records and topic == self.probe_topic:
            return Verdict.DENIED
        if records and topic == self._open_topic:
            self._open_topic = ""
            return Verdict.TOO_LARGE
        if records:
            self.probe_topic = topic
        elif retained:
            self.retains = False
        else:
            self.retains = True
            self._muted_until[topic] = now + _MUTED_S
            return Verdict.STATUS_DENIED
        return Verdict.UNKNOWN
