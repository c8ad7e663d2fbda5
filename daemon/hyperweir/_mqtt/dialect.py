"""Finds out which MQTT a broker speaks, and whether it retains, where it only hangs up.

A broker that is starting hangs up too, and so does a port forwarder in front of it. So a lesser
offer is kept only if the better ones fail again right after it was accepted.
"""

from typing import NamedTuple


class Offer(NamedTuple):
    """One way of logging in."""

    version5: bool
    retain_will: bool


class Dialect:
    """Chooses the offer for each attempt to connect, the best first."""

    def __init__(self, protocol: str, has_will: bool) -> None:
        """`protocol` is as in the config."""
        self._offers = [Offer(True, True)] if protocol != "3.1.1" else []
        if protocol != "5":
            self._offers += [Offer(False, True), *[Offer(False, False)] * has_will]
        self._next = self._failures = 0
        self._guessed = False  # whether a better offer has failed without a word
        self._on_trial: Offer | None = None  # it was accepted once, on such a guess

    @property
    def offer(self) -> Offer:
        return self._offers[self._next]

    @property
    def exhausted(self) -> bool:
        """Whether every offer has been tried since the last connection."""
        return self._failures >= len(self._offers)

    @property
    def is_at_first(self) -> bool:
        return not self._next

    def unreachable(self) -> None:
        self._next = 0
        self._guessed = False
        self._on_trial = None

    def unanswered(self) -> None:
        self._next += 1
        self._failures += 1
        self._guessed = True
        if self._next == len(self._offers):
            self.unreachable()

    def refuse_version5(self) -> bool:
        """False if there is nothing to fall back to."""
        if not self.offer.version5 or len(self._offers) == 1:
            return False
        self._next = 1
        return True

    def refuse_retain(self) -> bool:
        had_retain = self.offer.retain_will
        self._offers = [Offer(offer.version5, False) for offer in self._offers]
        return had_retain

    def accepted(self) -> bool:
        """False if the connection should be given up, to try the better offers once more."""
        offer = self.offer
        is_sure = not self._guessed or offer == self._on_trial
        if offer.version5:  # a broker that has once spoken it is never suspected
            self._offers = [offer]
        self._next = self._failures = 0
        self._guessed = False
        self._on_trial = None if is_sure else offer
        return is_sure
