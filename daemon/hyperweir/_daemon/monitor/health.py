"""What makes a gateway unhealthy. Each problem says what to do, where that is not plain."""

from collections.abc import Iterator
from typing import Any

from hyperweir._config import Config
from hyperweir._daemon.output.publisher import Publisher
from hyperweir._daemon.state.store import Saving, Space, Store

LOGGED = _DISK_FULL, _SPOOL_FULL = "the disk is full", "the spool is full"
_OLD_BACKLOG_S = 60.0
_LASTING_SPANS = 2
_LASTING_SPANS_FOLLOWING = 4  # it gets time to mend the overload itself
_MOST_FORGOTTEN = 0.05  # of recent records


def problems(
    stats: dict[str, Any], config: Config, store: Store, publisher: Publisher
) -> list[str]:
    return [
        *_of_delivery(stats, store, publisher),
        *_of_sources(stats),
        *_of_load(stats, config),
        *_of_receivers(stats),
    ]


def notes(stats: dict[str, Any]) -> Iterator[str]:
    """What is worth knowing, though nothing has gone wrong."""
    for name, source in stats["sources"].items():
        if source.get("at_qos0"):
            yield (
                f"source {name} gets messages at QoS 0, which a crash before their commit loses; "
                "mosquitto's upgrade_outgoing_qos prevents that"
            )
        if "session_expiry_s" in source:
            expiry_s = source["session_expiry_s"]
            yield f"the broker queues for source {name} for only {expiry_s} s while we are away"
        if 2 * source["without_nets"] > source["records"]:
            yield f"most records of source {name} have no nets; try `hyperweir check --sample`"


def _of_delivery(stats: dict[str, Any], store: Store, publisher: Publisher) -> Iterator[str]:
    if stats["twin"]:
        yield "another gateway has the same name: give each its own"
    if publisher.problem:
        yield publisher.problem
    if publisher.link.error:
        yield f"waiting for the broker: {publisher.link.error}"
    if store.space is Space.DISK_FULL or store.blocked:
        yield _DISK_FULL if store.space is Space.DISK_FULL else _SPOOL_FULL
    if store.saving is Saving.NO_ROOM:
        yield "there was no room for the last snapshot"
    if stats["backlog"]["age_s"] > _OLD_BACKLOG_S:
        yield f"{store.unsent} records wait to be sent"
    if stats["memory"]["peak_bytes"] > stats["memory"]["budget_bytes"]:
        yield "memory went over ram_budget"


def _of_sources(stats: dict[str, Any]) -> Iterator[str]:
    for name, source in stats["sources"].items():
        if source["state"] not in ("up", "opening", "connecting", "subscribing"):
            yield f"source {name} is {source['state']}"
        if source["rejecting"]:
            yield f"nearly all messages of source {name} are rejected; see the topic `rejected`"
        if source.get("session_lost"):
            yield f"the broker had forgotten source {name}, so messages may have been lost"


def _of_receivers(stats: dict[str, Any]) -> Iterator[str]:
    for name, receiver in stats["receivers"].items():
        if receiver["state"] == "offline" and receiver["capacity"]:
            yield f"receiver {name} is away: start it, or give it the capacity 0"
        elif receiver["behind"] and receiver["capacity"]:
            yield f"receiver {name} is {receiver['lag']} records behind: lower its capacity"


def _of_load(stats: dict[str, Any], config: Config) -> Iterator[str]:
    recent, follows = stats["recent"], config.partition.options.repeat == "follow"
    if recent["overloaded_spans"] >= (_LASTING_SPANS_FOLLOWING if follows else _LASTING_SPANS):
        yield f"a part is overloaded, at {recent['peak']:.2f} x its share: {_remedy(stats, config)}"
    if follows and recent["forgotten"] > _MOST_FORGOTTEN * recent["records"]:
        yield (
            "there are more devices than the table holds, so some are not followed and may change "
            'part without notice: raise ram_budget, or set repeat = "sticky" if ids seldom return'
        )


def _remedy(stats: dict[str, Any], config: Config) -> str:
    options, too_busy = config.partition.options, stats["recent"]["too_busy"]
    if too_busy:
        names = ", ".join(repr(device["vertex"]) for device in too_busy)
        mend = "raise its part's capacity, use fewer parts, or have it report less often"
        more = "" if options.repeat == "follow" else '; repeat = "follow" moves the others away'
        return f"{names} alone is too busy for a part; {mend}{more}"
    if options.repeat == "follow":
        return "raise churn, or use fewer parts if there are few devices for each"
    if 2 * stats["recent"]["repeats"] > stats["recent"]["records"]:
        return 'set repeat = "follow", which moves devices to even the load'
    return "set horizon, or lower it or burst"
