"""How far each receiver is behind, as `stats` shows it."""

from array import array
from typing import Any

from hyperweir._config import Config
from hyperweir._config.sections import part_list, show_parts
from hyperweir._gateway.delivery.consumer import Consumer
from hyperweir._gateway.log.ack_table import AckTable
from hyperweir._gateway.log.known_store import KnownStore
from hyperweir._gateway.log.losses import Loss
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import FOLDER

_MIN_BEHIND_S = 10.0  # before a receiver counts as behind; longer than the backoff of a resend
_MAX_NAMED_SPANS = 8  # of parts in `stats`, which must stay small


def capacity_of(parts: "array[int]", config: Config) -> float:
    if (capacities := config.capacities) is None:
        return len(parts)
    return sum(capacities[part] for part in parts if part < len(capacities))


def absent_kinds(consumer: Consumer, stores: dict[str, KnownStore]) -> list[str]:
    """The kinds of store that the only receiver of this name now runs without."""
    ids = consumer.identity.stranger_ids
    if ids is None or consumer.identity.has_holder:
        return []
    return [kind for kind in stores if kind not in ids]


def _missing(store: KnownStore, is_absent: bool) -> SeqSet:
    return store.answers_for() if is_absent else store.missing


def _of_store(store: KnownStore, is_absent: bool) -> dict[str, Any]:
    count = _missing(store, is_absent).size
    return {**store.saved(), "missing_records": count, "is_absent": is_absent}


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
    loss = ack_table.losses.counts.get(name) or Loss()
    confirms = consumer.holds_spool
    gaps = 0 if confirms and consumer.sends_acks else consumer.gaps
    parts = listed if listed is not None else offsets.parts if offsets else array("H")
    taken = part_list(consumer.parts) if confirms and consumer.parts is not None else parts
    untaken = [] if taken == parts else show_parts(_without(parts, taken))
    behind_s = max(3 * config.monitor.interval, _MIN_BEHIND_S)
    stores = ack_table.stores.of(name)
    absent = absent_kinds(consumer, stores)
    missing = max((_missing(stores[kind], kind in absent).size for kind in stores), default=0)
    is_in_use = consumer.identity.has_holder and consumer.state == "online"
    expected = {*stores, *([FOLDER] if consumer.has_store else [])}.difference(absent)
    shown = show_parts(parts)
    return {
        "state": consumer.state,
        "confirms": confirms,
        "exact": consumer.sends_acks,
        "lag": offsets.lag(ack_table.ends) if offsets else None,
        "behind": bool(offsets and now - consumer.goal_at > behind_s),
        "catching_up": bool(consumer.resending and not consumer.failed_resends),
        "unreached": consumer.failed_resends > 1,
        "drained": bool(offsets and offsets.is_relieved),
        "lost": loss.lost,
        "missing": gaps + missing,
        "unaccepted": loss.lost - loss.accepted + max(gaps - loss.missing_accepted, 0) + missing,
        "given_up": ack_table.losses.given_up.get(name, SeqSet()).pack(),
        "stores": {kind: _of_store(store, kind in absent) for kind, store in stores.items()},
        "in_use_by": {kind: store.id for kind, store in stores.items() if is_in_use},
        "has_store": consumer.has_store,
        "is_compared": not consumer.has_reminders and consumer.compared.issuperset(expected),
        "has_reminders": consumer.has_reminders,
        "clone": consumer.identity.clone,
        "stranger": consumer.identity.stranger_ids is not None,
        "alert": consumer.alert,
        "version": consumer.version,
        **consumer.room,
        "set_aside": consumer.set_aside,
        "set_aside_in": consumer.set_aside_in,
        "parts": shown if len(shown) <= _MAX_NAMED_SPANS else None,
        "parts_not_taken": untaken[:_MAX_NAMED_SPANS],
        "problem": consumer.problem,
        "capacity": capacity_of(parts, config),
    }


def _without(parts: "array[int]", taken: "array[int]") -> "array[int]":
    is_taken = bytearray(1 << 16)
    for part in taken:
        is_taken[part] = True
    return array("H", (part for part in parts if not is_taken[part]))
