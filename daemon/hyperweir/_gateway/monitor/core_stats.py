"""The part of `stats` that describes the core: its tables, the loads, and the recent records."""

import json
import logging
from collections.abc import Sequence
from typing import Any

from hyperweir._config import Config
from hyperweir._errors import OptionError
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.memory_plan import Plan, budget_for
from hyperweir._library.capacities import imbalance_of
from hyperweir._library.options import EXACT_ALGORITHMS, chooser_of
from hyperweir._library.shortage import shortage_of

log = logging.getLogger(__name__)

_MAX_BARS = 64  # parts are summed in groups, so that `stats` stays small


def _bars(values: Sequence[float]) -> list[float]:
    """Beyond 64 parts, each bar is the largest of its neighbours."""
    step = -(-len(values) // _MAX_BARS)
    return [max(values[i : i + step]) for i in range(0, len(values), step)]


def _with_fill(counters: dict[str, int]) -> dict[str, float]:
    return {**counters, "fill": round(counters["entries"] / max(counters["capacity"], 1), 4)}


def _vertex(name: bytes) -> object:
    try:
        return json.loads(name)
    except ValueError:  # only its start was kept
        return name.decode(errors="replace").lstrip('"') + "..."


class CoreStats:
    """Describes the core for `stats`, and keeps the result until something changes."""

    def __init__(self, commit_log: CommitLog, plan: Plan) -> None:
        self._commit_log = commit_log
        self.plan = plan
        self._budgets: dict[int, int | None] = {}  # by the core's size, as each takes a search
        self._as_of: object = None
        self._stats: dict[str, Any] = {}
        self._was_exact = True

    def stats(self, config: Config, learnt_from_others: object) -> dict[str, Any]:
        """Worked out again only after a change, so that an idle gateway stays idle.

        `learnt_from_others` changes whenever the core hears of another gateway's record or move.
        """
        commit_log = self._commit_log
        counters = self._commit_log.learnt.engine.stats()
        as_of = (
            commit_log.router.accepted,
            commit_log.last,
            commit_log.sent,
            counters["entries"],
            learnt_from_others,
            config,
        )
        if as_of != self._as_of:
            self._as_of, self._stats = as_of, self._describe(config, counters)
        return self._stats

    def _describe(self, config: Config, counters: dict[str, int]) -> dict[str, Any]:
        placer = self._commit_log.learnt.placer
        options = self.plan.options
        capacities = config.capacities
        exact = options.algorithm in EXACT_ALGORITHMS and not counters["evictions"]
        if options.algorithm in EXACT_ALGORITHMS and not exact and self._was_exact:
            log.warning(
                "%s has filled its memory and now evicts nets; it is no longer exact",
                options.algorithm,
            )
        self._was_exact = exact
        assert placer.engine.sample
        cut, by_chance, share = placer.engine.sample.estimate(options.parts)
        loads = placer.engine.loads()
        recent = placer.traffic.stats()
        counters["moves"] += recent.pop("all_moves")
        by_part = recent["by_part"]
        return {
            "core": {
                "algorithm": chooser_of(options),
                "exact": exact,
                **_with_fill(counters),
                "shortage": self._shortage(config),
            },
            **({"repeats": _with_fill(placer.repeats.stats())} if placer.repeats else {}),
            **{
                str(options.repeat): _with_fill(own.stats()) for own in placer.own_tables().values()
            },
            "loads": {
                "parts": len(loads),
                "min": min(loads),
                "max": max(loads),
                "total": sum(loads),
                "imbalance": imbalance_of(loads, capacities),
                "parts_per_bar": -(-len(loads) // _MAX_BARS),
                "bars": _bars(loads),
                **({"capacities": _bars(capacities)} if capacities else {}),
            },
            "cut": {
                "estimate": cut,
                "random": by_chance,
                "sampled_share": round(share, 6),
                "telling": placer.engine.sample.telling,
            },
            "recent": {
                **recent,
                "by_part": _bars(by_part),
                "parts_in_use": sum(map(bool, by_part)),
                "by_receiver": {
                    name: sum(by_part[part] for part in remote.part_list())
                    for name, remote in config.nodes
                },
                "too_busy": [
                    {"vertex": _vertex(name), "part": part} for name, part in recent["too_busy"]
                ],
            },
            "draining": self._draining(capacities or ()),
        }

    def _shortage(self, config: Config) -> dict[str, int | None] | None:
        shortage = shortage_of(self._commit_log.learnt.engine)
        if not shortage:
            return None
        core_bytes = shortage.enough(self.plan.options.memory)
        if core_bytes not in self._budgets:
            try:
                self._budgets[core_bytes] = budget_for(config, core_bytes, self.plan.interpreter)
            except OptionError:  # more than the core can use
                self._budgets[core_bytes] = None
        return {**shortage._asdict(), "budget_bytes": self._budgets[core_bytes]}

    def _draining(self, capacities: Sequence[float]) -> list[dict[str, Any]]:
        commit_log = self._commit_log
        repeats = self._commit_log.learnt.placer.repeats
        parts = [part for part, capacity in enumerate(capacities) if not capacity][:_MAX_BARS]
        left = repeats.count_by_part(len(capacities)) if parts and repeats else None
        is_all_sent = commit_log.sent >= commit_log.capacities_since
        return [
            {"part": part, "drained": is_all_sent, "vertices_left": left[part] if left else 0}
            for part in parts
        ]
