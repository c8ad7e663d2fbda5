"""Holds back the login to another's session until it is known to cost no queued message."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hyperweir._gateway.intake.reader import Intake
from hyperweir._gateway.intake.sources.read_check import ReadCheck
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.link import Link
from hyperweir._mqtt.session import Login

_ORDER_S = 20.0  # for the proof, while an operator waits; arbitrary
_MAX_REFUSED = 4  # orders that `stats` lists


class _Takeover(NamedTuple):
    """One that waits for its proof."""

    checks: list[ReadCheck]
    begin: Callable[[], None]
    token: str | None  # of the operator's order; None if the config asks for it
    give_up_at: float


class Takeovers:
    """The sessions that this gateway is about to take over."""

    def __init__(self, intake: Intake, make_link: Callable[[Broker, Login], Link]) -> None:
        self._intake = intake
        self._make_link = make_link
        self._waiting: dict[str, _Takeover] = {}
        self.refused: dict[str, str] = {}  # why, by the order's token

    @property
    def sessions(self) -> list[str]:
        return list(self._waiting)

    def problems(self) -> list[str]:
        return [
            f"the session {session} is not taken over yet, as this gateway {check.reason}"
            for session, takeover in self._waiting.items()
            for check in takeover.checks
            if check.unproven and takeover.token is None
        ]

    def add(
        self,
        session: str,
        filters: Mapping[Broker, Sequence[str]],
        begin: Callable[[], None],
        token: str | None = None,
    ) -> None:
        clock = self._intake.clock
        checks = []
        for number, (broker, topics) in enumerate(filters.items()):
            login = Login(f"{session}-check-{number}", 0, optional=True)
            checks.append(ReadCheck(self._make_link(broker, login), topics, clock))
        self._intake.inputs += checks
        give_up_at = math.inf if token is None else clock() + _ORDER_S
        self._waiting[session] = _Takeover(checks, begin, token, give_up_at)

    def turn(self) -> bool:
        """True if one has begun, or was refused."""
        if not self._waiting or self._intake.mid_message:
            return False
        count = len(self._waiting)
        for session, takeover in list(self._waiting.items()):
            failing = next((check for check in takeover.checks if check.unproven), None)
            if failing and self._intake.clock() < takeover.give_up_at:
                continue
            del self._waiting[session]
            for check in takeover.checks:
                check.close()
                self._intake.inputs.remove(check)
            if failing:
                kept = list(self.refused.items())[1 - _MAX_REFUSED :]
                self.refused = dict([*kept, (str(takeover.token), failing.reason)])
            else:
                takeover.begin()
        return len(self._waiting) < count
