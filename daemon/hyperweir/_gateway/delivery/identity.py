"""Decides whose acks count, where more than one process reports under a receiver's name.

An ack belongs to a store, and not to a name. So a report counts only if it comes with the stores
that the name is known to have. Another store takes a known one's place once that has fallen
silent; what it lacks is then reported as missing. The last store that lacked nothing can always
take its place back.

A cloned card has the same ids. It shows when two processes report by turns, and the later yields.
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
        self._process = self._former_process = ""  # the last two whose reports counted
        self.clone = ""  # the process that reports by turns with the holder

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
        for kind, store in known.items():
            if is_live and store.id == UNKNOWN_ID:  # only a reminder has told of it
                store.id = store.home_id = report.stores.get(kind, UNKNOWN_ID)
        differing = differing_kinds({kind: known[kind].id for kind in known}, report.stores)
        is_vacant = not self.has_holder and now > deaf_at + _PRESENT_S

        def may_replace(store: KnownStore, store_id: str | None) -> bool:
            if store_id == store.home_id:
                return True
            return is_vacant and bool(store_id or not store.answers_for())

        if not is_live:
            return not differing
        is_clone = self.has_holder and self.clone and report.process == self.clone
        if is_clone or not all(may_replace(known[k], report.stores.get(k)) for k in differing):
            self._stranger_ids = report.stores
            self._stranger_until = -math.inf if report.is_last else now + _PRESENT_S
            return False
        if report.stores and report.process != self._process:
            is_back = report.process == self._former_process and not differing
            self.clone = self._process if is_back else ""
            self._former_process = self._process
            self._process = report.process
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
