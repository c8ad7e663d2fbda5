"""Decides whether the broker is to queue a named receiver's records while it is away.

A gateway keeps what a receiver must confirm, and sends it again. A queue of the same records would
only fill the broker's RAM and wear its card. So a receiver has a lasting session only as long as
some gateway may not send to it again.
"""

import math
from typing import Any

from hyperweir._mqtt.link import Clock, Link
from hyperweir._mqtt.session import Terms
from hyperweir._receiver.batch import Incoming

_QUEUE_COMES_S = 3.0  # after connecting, until an old queue has shown what is in it
_STUCK_S = 10.0  # without taking a message, before the connection is given up
_MAX_GATEWAYS = 64  # so that strangers cannot fill our memory


class BrokerQueue:
    """Changes the login of the receiver's link. A new login takes a new connection."""

    def __init__(self, link: Link, name: str | None, was_needless: bool, clock: Clock) -> None:
        self._link = link
        self._name = name
        self._clock = clock
        self._has_heard_stats = False  # records alone do not show what other gateways there are
        # The gateways that may not send again, by what their stats and their records show.
        self._by_stats: set[str] = set()
        self._by_records: set[str] = set()
        self._may_drop_at = math.inf
        self._blocked_since = math.inf
        if was_needless:
            link.login = link.login._replace(persistent=False)

    @property
    def is_needless(self) -> bool:
        return bool(self._name) and not self._link.login.persistent

    @property
    def is_stuck(self) -> bool:
        """Whether the link must stay closed. The broker would queue all that we do not take."""
        return self.is_needless and self._clock() - self._blocked_since > _STUCK_S

    def _note(self, doubts: set[str], gateway: str, sends_again: bool) -> None:
        if sends_again:
            doubts.discard(gateway)
        elif len(doubts) < _MAX_GATEWAYS:
            doubts.add(gateway)

    def hear_stats(self, stats: dict[str, Any], own_parts: list[str] | None) -> None:
        """`own_parts` are those that the receiver has chosen itself, if any."""
        self._has_heard_stats = True
        told = stats.get("receivers", {}).get(self._name, {})
        has_all_parts = own_parts is None or told.get("parts") == own_parts
        self._note(self._by_stats, str(stats["node"]), bool(told.get("confirms")) and has_all_parts)

    def hear_batch(self, batch: Incoming) -> None:
        self._note(self._by_records, batch.ids.node, batch.floor is not None)

    def connected(self, terms: Terms) -> None:
        self._may_drop_at = self._clock() + (_QUEUE_COMES_S if terms.resumed else 0)

    def has_moved(self) -> None:
        """The receiver is done with all that it has taken."""
        self._blocked_since = math.inf

    def turn(self, is_blocked: bool) -> None:
        """`is_blocked`: the receiver takes no message now."""
        now = self._clock()
        self._blocked_since = min(self._blocked_since, now) if is_blocked else math.inf
        is_needed = bool(self._by_stats or self._by_records)
        if self.is_needless:
            must_change = is_needed
        else:
            has_seen_queue = self._link.terms is not None and now >= self._may_drop_at
            must_change = has_seen_queue and self._has_heard_stats and not is_needed
        if must_change and self._name:
            self._link.tick()  # sends the answers that are due
            self._link.close()
            self._link.login = self._link.login._replace(persistent=is_needed)
