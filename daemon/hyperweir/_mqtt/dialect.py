"""Finds out which MQTT a broker speaks, and whether it retains, where it only hangs up.

A broker that is starting or frozen hangs up too, so nothing is concluded from one case.
"""

from typing import NamedTuple


class Offer(NamedTuple):
    version5: bool
    retain_will: bool


class Dialect:
    def __init__(self, protocol: str, has_will: bool) -> None:
        """`protocol` is as in the config."""
        self._offers = [Offer(True, True)] * 3 if protocol != "3.1.1" else []
        if protocol != "5":
            self._offers += [Offer(False, True), *[Offer(False, False)] * has_will]
        self._next = self._failures = 0
        self._doubts_retain = False

    @property
    def offer(self) -> Offer:
        return self._offers[self._next]

    @property
    def exhausted(self) -> bool:
        """Whether every offer has been tried since the last connection."""
        return self._failures >= len(self._offers)

    def unanswered(self, silent: bool) -> None:
        """Silence took long, so it counts for all tries of an offer."""
        failed = self.offer
        for _ in self._offers:
            self._next, self._failures = (self._next + 1) % len(self._offers), self._failures + 1
            if not silent or self.offer != failed:
                break

    def refuse_version5(self) -> bool:
        """False if there is nothing to fall back to."""
        older = [i for i, offer in enumerate(self._offers) if not offer.version5]
        if not (older and self.offer.version5):
            return False
        self._next = older[0]
        return True

    def refuse_retain(self) -> bool:
        had_retain = self.offer.retain_will
        self._offers = [Offer(offer.version5, False) for offer in self._offers]
        return had_retain

    def accepted(self) -> bool:
        """False if the connection should be given up, to try retaining once more."""
        offer, self._failures = self.offer, 0
        if offer.version5:  # a broker that has once spoken it is never suspected
            self._offers = [offer]
        elif not offer.retain_will and not self._doubts_retain and self._next:
            self._doubts_retain, self._next = True, self._next - 1
            return False
        self._doubts_retain, self._next = False, 0
        return True
