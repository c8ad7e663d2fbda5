"""What makes a gateway unhealthy. Each problem says what to do, where that is not plain."""

import shlex
from collections.abc import Iterator
from typing import Any

from hyperweir._config import Config
from hyperweir._gateway.delivery.publisher import Publisher
from hyperweir._gateway.log.checkpoint import Saving
from hyperweir._gateway.log.commit_log import UNDELIVERABLE, CommitLog
from hyperweir._gateway.loop import GatewayLoop
from hyperweir._gateway.memory_plan import DEVICE_MODES
from hyperweir._library.placing import TRAFFIC_RULES
from hyperweir._library.shortage import Shortage
from hyperweir._mqtt.topics import part_topic
from hyperweir._protocol.stores import FOLDER
from hyperweir._schema import MIB, show_size

LOGGED = _DISK_FULL, _SPOOL_FULL = "the disk is full", "the spool is full"
_OLD_BACKLOG_S = 60.0  # longer than a reconnection takes
_LASTING_SPANS = 2  # of overload; one alone may be a burst
_LASTING_SPANS_FOLLOWING = 4  # it gets time to mend the overload itself
_FEW_DEVICES_A_PART = 4  # with more, some placing is nearly even
_SHARED = {"parts": "`parts`", "nodes": "[nodes]", "repeat": "`repeat`"}
_NEEDS_LEARN = "so a device goes to two parts: give both learn = true under [fleet]"
_IF_UNENDED = {
    "newline": 'set line_end = "pause" if the sensor sends no line end, or else check `baud`',
    "pause": 'line_end = "pause" needs a `line_timeout` below the time between readings',
}
# A receiver's disk is worth a note with so few days or so small a share left, and then a problem.
_NOTE_DAYS = 60
_MIN_FREE = 0.05
_PROBLEM_DAYS = 7
_MAX_FORGOTTEN = 0.05  # of recent records


def problems(stats: dict[str, Any], loop: GatewayLoop) -> list[str]:
    return [
        *_of_delivery(stats, loop.commit_log, loop.publisher),
        *_of_sources(stats),
        *_of_load(stats, loop.config),
        *_of_receivers(stats, loop.config),
        *_of_gateways(stats, loop),
        *filter(None, [stats["reload"]]),
    ]


def notes(stats: dict[str, Any], config: Config) -> Iterator[str]:
    """What is worth knowing, though nothing has gone wrong."""
    yield from _notes_on_sources(stats)
    yield from _notes_on_unheard_topics(stats["sources"], config)
    for name, receiver in stats["receivers"].items():
        if receiver["set_aside"]:
            yield (
                f"receiver {name} has set aside {receiver['set_aside']} records that its database "
                f"or broker refuses: they are in {receiver['set_aside_in']} on its machine"
            )
        if _is_filling(receiver) and not _is_nearly_full(receiver):
            yield _of_disk(name, receiver)
        if any(store["is_trimmed"] for store in receiver["stores"].values()):
            yield (
                f"only the latest history of receiver {name} is remembered here. It reports a lost "
                "file itself, but if its whole store is lost, the count will be too low"
            )
        if receiver["confirms"] and not receiver["exact"]:
            yield f"receiver {name} is of an earlier release and cannot show holes: upgrade it"
        elif receiver["stores"] and not receiver["capacity"] and receiver["state"] != "online":
            yield f"receiver {name} is away, so `query` cannot fetch the records that it keeps"
        elif receiver["catching_up"]:
            yield f"receiver {name} is catching up on {receiver['lag']} records"
    if count := stats["rejects"].get("undeliverable"):
        yield f"{count} records were too large for the broker, and are kept in {UNDELIVERABLE}"
    if _is_overloaded(stats, config) and _is_as_even_as_can_be(stats["recent"], config):
        yield "there are too few devices to load the parts evenly"
    recent = stats["recent"]
    if "gather" in stats and recent["forgotten"] > _MAX_FORGOTTEN * recent["records"]:
        yield (
            "the table of `gather` is full and forgets nets and devices within `span`, so "
            "questions will need more receivers: raise ram_budget"
        )
    if short := stats["core"]["shortage"]:
        budget = short["budget_bytes"]
        remedy = f'ram_budget = "{budget // MIB}MiB"' if budget else "only several gateways"
        yield Shortage(short["nets"], short["held"]).describe("the core", remedy)
    if not stats["clock_is_set"]:
        yield "the clock is not set, so records get a wrong time in `received`"
    if not config.nodes:
        yield "delivery is not confirmed beyond the broker: name your receivers in [nodes]"


def _notes_on_unheard_topics(sources: dict[str, Any], config: Config) -> Iterator[str]:
    """mosquitto grants a subscription that its ACL denies, and then stays silent."""
    for name, source in sources.items():
        is_heard = source["messages"] or source["ignored"] or source["rejected"]
        topics = list(source.get("topics", ()))
        # Beside other sources, the one for `hyperweir send` is usually idle.
        is_spare = len(sources) > 1 and topics == [f"{config.mqtt.output.prefix}/in/#"]
        if topics and source["state"] == "up" and not (is_heard or is_spare):
            yield (
                f"source {name} has had no message since the gateway started: see that the sensors "
                f"publish on {', '.join(map(repr, topics))}, and that the broker's ACL lets them "
                "write and the gateway read there"
            )


def _notes_on_sources(stats: dict[str, Any]) -> Iterator[str]:
    read = {source.get("port") for source in stats["sources"].values()}
    for name, source in stats["sources"].items():
        if unread := [port for port in source.get("other_ports", ()) if port not in read]:
            yield (
                f"source {name} reads only {source['port']}, though its pattern also matches "
                f"{', '.join(unread)}: give each port a source of its own"
            )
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
        if source["bad_times"]:
            yield (
                f"{source['bad_times']:,} records of source {name} gave no believable time, "
                "so they are found by the time of their arrival"
            )


def _of_delivery(
    stats: dict[str, Any], commit_log: CommitLog, publisher: Publisher
) -> Iterator[str]:
    if stats["twin"]:
        yield "another gateway has the same name: give each its own"
    if publisher.problem:
        yield publisher.problem
    for topic in sorted(publisher.denied_topics)[:1]:
        yield f"the broker denies publishing to {topic!r}: check its ACL"
    if publisher.link.error:
        yield f"waiting for the broker: {publisher.link.error}"
    if commit_log.space.is_disk_full or commit_log.blocked:
        yield _DISK_FULL if commit_log.space.is_disk_full else _SPOOL_FULL
    if commit_log.checkpoints.saving is Saving.NO_ROOM:
        yield "there was no room for the last snapshot"
    if stats["backlog"]["age_s"] > _OLD_BACKLOG_S:
        yield f"{commit_log.unsent} records wait to be sent"
    if stats["memory"]["peak_bytes"] > stats["memory"]["budget_bytes"]:
        yield "memory went over ram_budget"


def _of_sources(stats: dict[str, Any]) -> Iterator[str]:
    for name, source in stats["sources"].items():
        if source["state"] == "busy":
            yield f"source {name} is busy: {source.get('error')}"
        elif source["state"] == "missing":
            yield f"source {name} is missing: plug it in, or correct its `port`"
        elif source["type"] == "serial" and source["state"] == "down":
            yield f"source {name} is down: {source.get('error')}"
        elif source["state"] not in ("up", "opening", "connecting", "subscribing"):
            yield f"source {name} is {source['state']}"
        if other := source.get("clash"):
            yield f"{other} also has {source['port']} open, and may take lines of source {name}"
        if end := source.get("waits_for"):
            yield f"source {name} has bytes that have made no line for a minute: {_IF_UNENDED[end]}"
        if source["rejecting"]:
            yield f"nearly all messages of source {name} are rejected; see the topic `rejected`"
        if source["repeating"]:
            yield (
                f'most recent records of source {name} are dropped by repeat = "drop": '
                "if its sensor was reset and uses its ids again, new readings are being lost"
            )
        if source.get("session_lost"):
            yield f"the broker had forgotten source {name}, so messages may have been lost"
        if topic := source.get("foreign_topic"):
            yield (
                f"the session of source {name} gets messages on {topic!r}, which no source takes, "
                "so they wait at the broker: add a source for them, or rename the gateway"
            )


def _of_gateways(stats: dict[str, Any], loop: GatewayLoop) -> Iterator[str]:
    for session in sorted(set(stats["session"]["left"]) - set(stats["session"]["draining"])):
        command = f"hyperweir retire {shlex.quote(session)}"
        yield (
            f"the broker may be queueing input for the earlier session {session}: take it over "
            f"with `{command} --into {shlex.quote(stats['node'])}`, or end it with `{command}`"
        )
    for name, other in loop.control.neighbours.alive().items():
        ours = stats["shared"]
        differing = [
            shown for key, shown in _SHARED.items() if other.shared.get(key, ours[key]) != ours[key]
        ]
        if differing:
            yield f"gateway {name} differs from this one in {' and '.join(differing)}"
        shares = [one for one in ours["shares"] if one in other.shared.get("shares", ())]
        if shares and ours["repeat"] in DEVICE_MODES and not ours["learn"]:
            yield f"gateway {name} shares {shares[0]!r} with this one, {_NEEDS_LEARN}"
    yield from loop.input_set.takeovers.problems()
    published = loop.publisher.published + loop.control.neighbours.published
    if loop.fleet and loop.fleet.is_deaf(published):
        topic = part_topic(loop.config.mqtt.output.prefix, "+")
        yield f"`learn` hears none of the gateways' records: let the broker's ACL allow {topic!r}"
    if rival := loop.fleet and loop.fleet.rival:
        yield f"gateway {rival} routes some of this one's devices, {_NEEDS_LEARN}"


def _of_receivers(stats: dict[str, Any], config: Config) -> Iterator[str]:
    for name, receiver in stats["receivers"].items():
        yield from _of_stores(name, receiver)
        in_stores = max((s["missing_records"] for s in receiver["stores"].values()), default=0)
        if count := receiver["unaccepted"] - in_stores:
            has_gaps = receiver["missing"] > in_stores
            cause = "are missing at" if has_gaps else "were lost unconfirmed by"
            yield (
                f"{count} records {cause} receiver {name}; "
                "once you have seen to it, run `hyperweir accept-loss`"
            )
        if _is_nearly_full(receiver):
            yield _of_disk(name, receiver)
        if receiver["alert"] and receiver["state"] == "online":
            yield f"receiver {name} says: {receiver['alert']}"
        if receiver["problem"] and receiver["state"] == "online":
            yield f"receiver {name} says: {receiver['problem']}"
        elif problem := _of_receiver(receiver, name, bool(config.nodes)):
            yield f"receiver {name} {problem}"


def _is_nearly_full(receiver: dict[str, Any]) -> bool:
    return receiver["days_left"] is not None and receiver["days_left"] < _PROBLEM_DAYS


def _is_filling(receiver: dict[str, Any]) -> bool:
    if receiver["days_left"] is not None and receiver["days_left"] < _NOTE_DAYS:
        return True
    return bool((receiver["free_bytes"] or 0) < _MIN_FREE * (receiver["disk_bytes"] or 0))


def _of_disk(name: str, receiver: dict[str, Any]) -> str:
    free = f"{show_size(receiver['free_bytes'] or 0)} of {show_size(receiver['disk_bytes'] or 0)}"
    days = receiver["days_left"]
    lasting = "" if days is None else f", which lasts about {days + 1} more day{'s' * (days > 0)}"
    return (
        f"the disk of receiver {name} has {free} free{lasting}: "
        "make room, or set `keep` or `max_size` in its receiver.toml"
    )


def _of_stores(name: str, receiver: dict[str, Any]) -> Iterator[str]:
    accept = "or give them up with `hyperweir accept-loss`"
    for kind, store in receiver["stores"].items():
        count = store["missing_records"]
        if store["is_absent"] and count:
            yield (
                f"receiver {name} runs without its {kind}, so {count} confirmed records are "
                f"missing, and it can confirm no more: start it with its {kind}, {accept}"
            )
        elif count:
            remedy = "restore the database"
            if kind == FOLDER:
                remedy = "`hyperweir merge` a backup, its former store or another copy into it"
            yield (
                f"{count} confirmed records are missing from the {kind} of receiver {name}. "
                f"Any that the gateway still has are sent again; for the rest, {remedy}, {accept}"
            )
        elif store["is_unchecked"] and receiver["state"] != "online":
            yield (
                f"receiver {name} keeps records, and has not been heard from: start it, "
                f"or give them up with `hyperweir retire {shlex.quote(name)}`"
            )
        elif store["is_unchecked"]:
            yield f"the {kind} of receiver {name} may lack records, and is about to be checked"
    if receiver["state"] == "online" and not (receiver["is_compared"] or receiver["stranger"]):
        yield (
            f"receiver {name} has not been checked since it connected. "
            "If that lasts, see that the broker's ACL lets it read the gateways' stats"
        )
    if receiver["stranger"] and receiver["in_use_by"]:
        yield f"a second receiver runs under the name {name}: stop it, or give it its own name"
    elif receiver["stranger"] and not any(s["is_absent"] for s in receiver["stores"].values()):
        yield f"receiver {name} has come back with another store, which is about to be checked"


def _of_receiver(receiver: dict[str, Any], name: str, has_nodes: bool) -> str:
    lag = receiver["lag"]
    state = receiver["state"]
    if not receiver["confirms"]:
        if has_nodes or not receiver["capacity"]:
            return ""
        if state != "online":
            return f"is away: start it, or run `hyperweir retire {shlex.quote(name)}`"
        return f"is {lag} records behind: lower its capacity" if receiver["behind"] else ""
    if receiver["drained"]:
        return ""
    if state == "unknown":
        return (
            f"has not reported, and {lag} records wait for it: start it, or check the broker's "
            "ACL; for a plain subscriber, set confirms = false"
        )
    if state == "offline":
        return (
            f"is away, and {lag} records wait for it: start it, or give its parts to another. "
            "If it runs, `systemctl status hyperweir-receiver` there says why it cannot connect"
        )
    if receiver["parts_not_taken"]:
        parts = ",".join(receiver["parts_not_taken"])
        remedy = "if that lasts, start it without --parts"
        return f"does not take the parts {parts}, which [nodes] gives it: {remedy}"
    if receiver["unreached"]:
        return f"does not get its {lag} records, though they are sent again: check the broker's ACL"
    if receiver["behind"] and not receiver["catching_up"]:
        return f"is {lag} records behind: see that it is not stuck, or lower its capacity"
    return ""


def _is_overloaded(stats: dict[str, Any], config: Config) -> bool:
    mends_itself = config.partition.options.repeat in TRAFFIC_RULES
    lasting = _LASTING_SPANS_FOLLOWING if mends_itself else _LASTING_SPANS
    return bool(stats["recent"]["overloaded_spans"] >= lasting)


def _is_as_even_as_can_be(recent: dict[str, Any], config: Config) -> bool:
    """A device cannot be split, so a few of them load the parts unevenly wherever they are."""
    options = config.partition.options
    devices = max(recent["vertices"], 1)
    parts = sum(map(bool, config.capacities or ())) or options.parts
    if devices >= _FEW_DEVICES_A_PART * parts or options.repeat == "gather":
        return False
    min_peak = -(-devices // parts) * parts / devices
    allowed = min_peak * (1 + options.imbalance[0] / options.imbalance[1])
    is_unsplittable = recent["parts_in_use"] >= min(devices, parts) and recent["too_busy"]
    return bool(recent["peak"] <= allowed or is_unsplittable)


def _of_load(stats: dict[str, Any], config: Config) -> Iterator[str]:
    recent = stats["recent"]
    follows = config.partition.options.repeat == "follow"
    if _is_overloaded(stats, config) and not _is_as_even_as_can_be(recent, config):
        yield f"a part is overloaded, at {recent['peak']:.2f} x its share: {_remedy(stats, config)}"
    if follows and recent["forgotten"] > _MAX_FORGOTTEN * recent["records"]:
        yield (
            "there are more devices than the table holds, so some are not followed and may change "
            'part without notice: raise ram_budget, or set repeat = "sticky" if ids seldom return'
        )


def _remedy(stats: dict[str, Any], config: Config) -> str:
    options = config.partition.options
    too_busy = stats["recent"]["too_busy"]
    if options.repeat == "gather":
        return "lower stickiness or horizon, and see that all gateways have the same capacities"
    if too_busy:
        names = ", ".join(repr(device["vertex"]) for device in too_busy)
        mend = "raise its part's capacity, use fewer parts, or have it report less often"
        more = "" if options.repeat == "follow" else '; repeat = "follow" moves the others away'
        return f"{names} alone is too busy for a part; {mend}{more}"
    if options.repeat == "follow":
        return "raise churn, or use fewer parts if there are few devices for each"
    if 2 * stats["recent"]["repeats"] > stats["recent"]["records"]:
        return 'set repeat = "gather", or repeat = "follow", either of which evens the load'
    return "lower horizon or burst"
