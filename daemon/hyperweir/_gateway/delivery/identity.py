"""Decides whose acks count, where more than one process reports under a receiver's name.

An ack belongs to a store, and not to a name. So a report counts only if it comes with the stores
that the name is known to have. Another store takes a known one's place once that has fallen
silent; what it lacks is then reported as missing. The last store that lacked nothing can always
take its place back.
"""

import logging
import math

from hyperweir._gateway.log.known_store import KnownStore
from hyperweir._mqtt.link import Clock
from hyperweir._protocol.acks import Report
from hyperweir._protocol.stores import UNKNOWN_ID, differing_kinds

log = logging.getLogger(__name__)

_PRESENT_S = 11.0  # after a report; a receiver reports every 5 s, so one may be lost


class Identity:
    """Who has lately reported under one name. Only live reports show that anyone is there."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._holder_until = -math.inf  # until when the holder of the known stores is present
        self._stranger_until = -math.inf
        self._stranger_ids: dict[str, str] = {}

    @property
    def has_holder(self) -> bool:
        return self._clock() < self._holder_until

    @property
    def stranger_ids(self) -> dict[str, str] | None:
        """The stores of a process whose reports do not count, if there is one."""
        return self._stranger_ids if self._clock() < self._stranger_until else None

    def admit(
        self, name: str, known: dict[str, KnownStore], report: Report, is_live: bool, deaf_at: float
    ) -> bool:
        """Whether the report counts. `known` may change. We could not listen until `deaf_at`."""
        now = self._clock()
        differing = differing_kinds({kind: known[kind].id for kind in known}, report.stores)
        is_vacant = not self.has_holder and now > deaf_at + _PRESENT_S
        for kind in differing:
            store_id = report.stores.get(kind)
            may_replace = is_vacant and (store_id or not known[kind].acked)
            if not (is_live and (may_replace or store_id == known[kind].home_id)):
                if is_live:
                    self._stranger_ids = report.stores
                    self._stranger_until = -math.inf if report.is_last else now + _PRESENT_S
                return False
        if not is_live:
            return True
        for kind in differing:
            log.warning("receiver %r now has another %s", name, kind)
            self._stranger_until = -math.inf
            if kind in report.stores:
                known[kind].id = report.stores[kind]
                known[kind].changes += 1
            else:
                del known[kind]
        for kind, store_id in report.stores.items():
            if kind not in known and store_id != UNKNOWN_ID:
                known[kind] = KnownStore(store_id)
        self._holder_until = -math.inf if report.is_last else now + _PRESENT_S
        return True
