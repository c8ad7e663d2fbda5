"""The receivers, as their own reports show them: who is there, and how far behind."""

import json
from dataclasses import dataclass, field
from typing import Any

from hyperweir._config import Config
from hyperweir._config.sections import check_parts
from hyperweir._daemon.state.store import Store
from hyperweir._mqtt.link import Clock

_MOST_RECEIVERS = 256
_LEAST_PATIENCE_S = 10.0


@dataclass
class _Known:
    state: str = "unknown"
    parts: tuple[range, ...] | None = None  # None for all
    epoch: str = ""
    reached: dict[int, int] = field(default_factory=dict)  # the next `seq`, by part
    goal: dict[int, int] = field(default_factory=dict)  # our own, when it last caught up
    caught_up_at: float | None = None


class Receivers:
    def __init__(self, store: Store, gateway: str, clock: Clock) -> None:
        self._store, self._gateway, self._clock = store, gateway, clock
        self._known: dict[str, _Known] = {}

    def hear(self, name: str, leaf: str, payload: bytes) -> bool:
        """Whether a receiver has come or gone. Raises over what is not a report."""
        if not payload:  # it has been cleared away
            return self._known.pop(name, None) is not None
        if name not in self._known and len(self._known) >= _MOST_RECEIVERS:
            return False
        known = self._known.setdefault(name, _Known())
        if leaf == "state":
            before, known.state = known.state, "online" if payload == b"online" else "offline"
            if before != known.state:
                known.caught_up_at = None
            return before != known.state
        report = json.loads(payload)
        known.parts = None if report["parts"] is None else check_parts(report["parts"])
        if own := report["gateways"].get(self._gateway):
            if own["epoch"] != known.epoch:
                known.epoch, known.reached, known.goal = own["epoch"], {}, {}
            known.reached.update({int(part): int(seq) for part, seq in own["next"].items()})
        return False

    def stats(self, config: Config) -> dict[str, dict[str, Any]]:
        """With a [nodes] table, those in it; else all that have reported."""
        capacities, found = config.capacities, {}
        names = [name for name, _ in config.nodes] or sorted(self._known)
        for name in names:
            known, remote = self._known.get(name) or _Known(), dict(config.nodes).get(name)
            count = config.partition.options.parts
            spans = known.parts or (remote.parts if remote else (range(count),))
            parts = sorted({part for span in spans for part in span if part < count})
            found[name] = {
                "state": known.state,
                **self._lag(known, parts, config.monitor.interval),
                "capacity": sum(capacities[part] for part in parts) if capacities else len(parts),
            }
        return found

    def _lag(self, known: _Known, parts: list[int], interval_s: float) -> dict[str, Any]:
        if known.state == "unknown":
            return {"lag": None, "behind": False}
        store, now = self._store, self._clock()
        if known.epoch != store.epoch:
            known.epoch, known.reached, known.goal = store.epoch, {}, {}
        # Of a part that it has had nothing of, only what comes from now on is owed to it.
        for part in parts:
            known.reached.setdefault(part, store.seqs[part])
        met = all(known.reached[part] >= known.goal.get(part, 0) for part in parts)
        if met or known.caught_up_at is None or store.backlog_age_s() > _LEAST_PATIENCE_S / 2:
            known.goal, known.caught_up_at = {part: store.seqs[part] for part in parts}, now
        lag = sum(max(store.seqs[part] - known.reached[part], 0) for part in parts)
        behind = now - known.caught_up_at > max(3 * interval_s, _LEAST_PATIENCE_S)
        return {"lag": lag, "behind": behind}
