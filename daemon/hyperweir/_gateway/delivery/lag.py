"""How far each receiver is behind, as `stats` shows it."""

from array import array
from typing import Any

from hyperweir._config import Config
from hyperweir._config.sections import part_list, show_parts
from hyperweir._gateway.delivery.consumer import Consumer
from hyperweir._gateway.log.ack_table import AckTable, Loss

_MIN_BEHIND_S = 10.0  # before a receiver counts as behind; longer than the backoff of a resend
_MAX_NAMED_SPANS = 8  # of parts in `stats`, which must stay small


def capacity_of(parts: "array[int]", config: Config) -> float:
    if (capacities := config.capacities) is None:
        return len(parts)
    return sum(capacities[part] for part in parts if part < len(capacities))


def describe(
    name: str,
    consumer: Consumer,
    listed: "array[int] | None",
    ack_table: AckTable,
    config: Config,
    now: float,
) -> dict[str, Any]:
    """`listed` are its parts, if it is in [nodes]."""
    offsets = consumer.offsets
    loss = ack_table.losses.get(name) or Loss()
    confirms = consumer.holds_spool
    gaps = 0 if confirms and consumer.sends_acks else consumer.gaps
    parts = listed if listed is not None else offsets.parts if offsets else array("H")
    taken = part_list(consumer.parts) if confirms and consumer.parts is not None else parts
    untaken = [] if taken == parts else show_parts(_without(parts, taken))
    behind_s = max(3 * config.monitor.interval, _MIN_BEHIND_S)
    return {
        "state": consumer.state,
        "confirms": confirms,
        "exact": consumer.sends_acks,
        "lag": offsets.lag(ack_table.ends) if offsets else None,
        "behind": bool(offsets and now - consumer.goal_at > behind_s),
        "catching_up": bool(consumer.resending and not consumer.failed_resends),
        "unreached": consumer.failed_resends > 1,
        "drained": bool(offsets and offsets.drained),
        "lost": loss.lost,
        "missing": gaps,
        "unaccepted": loss.lost - loss.accepted + max(gaps - loss.missing_accepted, 0),
        "parts_not_taken": untaken[:_MAX_NAMED_SPANS],
        "problem": consumer.problem,
        "capacity": capacity_of(parts, config),
    }


def _without(parts: "array[int]", taken: "array[int]") -> "array[int]":
    is_taken = bytearray(1 << 16)
    for part in taken:
        is_taken[part] = True
    return array("H", (part for part in parts if not is_taken[part]))
