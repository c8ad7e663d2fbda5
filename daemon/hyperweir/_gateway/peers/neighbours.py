"""The other gateways under our prefix, as their `state` and `stats` show them."""

import math
from dataclasses import dataclass, field
from typing import Any

from hyperweir._mqtt.link import Clock
from hyperweir._protocol.stats import own_broker_filters

_MAX_GATEWAYS = 64  # that are remembered, so that strangers cannot fill our memory
_MARGIN_S = 15.0  # twins evict each other, so their stats come seldom
_LONGEST_INTERVAL_S = 600  # that we believe, or a dead gateway could seem alive for ever


@dataclass
class Neighbour:
    """What is known of one other gateway."""

    session: str  # the client id that its inputs use
    borrowed: bool = False  # whether that comes from an earlier name
    online: bool = False  # as its retained `state` says, which may be out of date
    alive_until: float = -math.inf  # as its live stats show
    shared: dict[str, Any] = field(default_factory=dict)  # what gateways must agree on
    filters: list[str] = field(default_factory=list)  # that its sources read at our broker
    published: int = 0  # records, since its start


def alive_until(stats: dict[str, Any], now: float) -> float:
    return now + 3 * min(float(stats["interval_s"]), _LONGEST_INTERVAL_S) + _MARGIN_S


class Neighbours:
    """The other gateways, of which a bounded number are remembered."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.published = 0  # records that they were heard to have published
        self._known: dict[str, Neighbour] = {}

    def _of(self, name: str) -> Neighbour:
        if name not in self._known and len(self._known) >= _MAX_GATEWAYS:
            del self._known[min(self._known, key=lambda other: self._known[other].alive_until)]
        return self._known.setdefault(name, Neighbour(f"hyperweir-{name}"))

    def hear_state(self, name: str, payload: bytes) -> None:
        neighbour = self._of(name)
        neighbour.online = payload == b"online"
        if not neighbour.online:
            neighbour.alive_until = -math.inf

    def hear_stats(self, name: str, stats: dict[str, Any], retained: bool) -> None:
        neighbour = self._of(name)
        if session := stats.get("session"):
            neighbour.session = str(session["id"])
            neighbour.borrowed = bool(session["borrowed"])
        neighbour.shared = dict(stats.get("shared") or {"parts": stats["loads"]["parts"]})
        neighbour.shared["shares"] = list(neighbour.shared.get("shares", ()))
        neighbour.filters = own_broker_filters(stats)
        if not retained:
            published = int(stats["records"]["published"])
            is_known = neighbour.alive_until > -math.inf
            self.published += max(published - neighbour.published, 0) * is_known
            neighbour.published = published
            neighbour.alive_until = alive_until(stats, self._clock())

    def last_user_of(self, session: str) -> Neighbour | None:
        users = (other for other in self._known.values() if other.session == session)
        return next((other for other in users if other.shared), None)

    def online(self) -> dict[str, Neighbour]:
        return {name: neighbour for name, neighbour in self._known.items() if neighbour.online}

    def alive(self) -> dict[str, Neighbour]:
        now = self._clock()
        return {name: other for name, other in self._known.items() if now < other.alive_until}
