"""Decides whether an answer is whole. docs/design.md gives the reasons.

The gateways say which records each receiver has acked. The answer is whole if every one of those
is spoken for by some receiver's summary or answer, has expired in that very store, or was given
up by the operator. Which receiver speaks for a record does not matter.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from hyperweir._client.site import ACL_HINT, Site
from hyperweir._config.sections import check_parts, part_list
from hyperweir._errors import ODD_MESSAGE
from hyperweir._protocol.questions import Question
from hyperweir._protocol.seqs import SeqSet
from hyperweir._protocol.stores import FOLDER
from hyperweir._wall_clock import AGREE_S

_FEW_RECORDS = 500  # in a steady stream some are always on their way, and that is no news


@dataclass
class Testimony:
    """What one receiver has shown of its records, for one question."""

    cause: str = ""  # why it speaks for none; empty if it has answered, or its summary has
    covered: SeqSet = field(default_factory=SeqSet)  # the answer has all of these that match
    expired: SeqSet = field(default_factory=SeqSet)
    unreadable: SeqSet = field(default_factory=SeqSet)  # in its damaged files
    damaged: list[str] = field(default_factory=list)  # their paths
    gone: SeqSet = field(default_factory=SeqSet)  # in files that have vanished
    is_counted: bool = True  # whether `unreadable` is all that those files had


def _required(told: dict[str, Any], question: Question) -> SeqSet:
    """The records that one gateway knows one receiver to have had, if they may match."""
    required = SeqSet.unpack(told.get("given_up", ""))
    store = told.get("stores", {}).get(FOLDER)
    if store and question.since <= store["newest_us"]:
        acked = SeqSet.unpack(store["acked"]) - SeqSet.unpack(store.get("expired", ""))
        acked -= SeqSet.unpack(store["accepted"])
        if question.since > store["newest_missing_us"]:
            acked -= SeqSet.unpack(store["missing"])
        required |= acked
    return required


def _of_stores(site: Site, name: str, key: str) -> SeqSet:
    """One of the sets that the gateways list for this receiver's folder."""
    found = SeqSet()
    for told in site.told_of(name):
        found |= SeqSet.unpack(told.get("stores", {}).get(FOLDER, {}).get(key, ""))
    return found


def _parts(site: Site, name: str) -> set[int] | None:
    with suppress(*ODD_MESSAGE):
        return set(part_list(check_parts(site.told_of(name)[0]["parts"])))
    return None


def _has_live_copy(site: Site, name: str, testimonies: dict[str, Testimony]) -> bool:
    """Whether receivers that have answered take all of its parts too."""
    left = _parts(site, name)
    for other in site.live_receivers - {name}:
        if left and not testimonies[other].cause:
            left -= _parts(site, other) or set()
    return left == set()


def _gap(site: Site, name: str, question: Question, testimonies: dict[str, Testimony]) -> SeqSet:
    own = testimonies[name]
    gap = own.unreadable | (own.gone - _of_stores(site, name, "accepted"))
    for told in site.told_of(name):
        gap |= _required(told, question)
    if own.cause and name in site.heads:
        gap |= site.heads[name].position - site.heads[name].expired
    for testimony in testimonies.values():
        gap -= testimony.covered
    for stats in site.stats.values():
        gap -= SeqSet.unpack(stats.get("notices", ""))
    return gap - _expired_here(site, name, own)


def _expired_here(site: Site, name: str, own: Testimony) -> SeqSet:
    """Not what the store had deleted before it came to this name, as a copy of another's has."""
    head = site.heads.get(name)
    for told in site.told_of(name):
        store = told.get("stores", {}).get(FOLDER, {})
        if head and store.get("compared_id") and store["compared_id"] != head.store:
            return SeqSet()
    return own.expired - _of_stores(site, name, "foreign")


def _cause(site: Site, name: str, question: Question, testimonies: dict[str, Testimony]) -> str:
    testimony = testimonies[name]
    head = site.heads.get(name)
    is_live = name in site.live_receivers
    gap = _gap(site, name, question, testimonies)
    if testimony.damaged and (gap or not testimony.is_counted):
        return f"{', '.join(testimony.damaged)} is damaged"
    if gap and (testimony.cause or not is_live):
        return testimony.cause or "it is away, and has had records since its last summary"
    if gap:
        return f"{gap.size:,} of its records are missing or lost: see `hyperweir status`"
    told = site.told_of(name)
    stores = [of_gateway.get("stores", {}).get(FOLDER) for of_gateway in told]
    if told and not (
        head or any(stores) or any(t.get("has_store", False) is not False for t in told)
    ):
        return "" if _has_live_copy(site, name, testimonies) else testimony.cause  # it keeps none
    # Without a store's own word, the gateways must know all that it has.
    is_known = told and all(store and (head or not store.get("is_trimmed")) for store in stores)
    is_cut_off = not is_live and head and not head.is_complete
    doubt = "it was cut off while records came" if is_cut_off else ""
    lagging = [of_gateway for of_gateway in told if of_gateway.get("lag")]
    if not is_known or not all(of_gateway["confirms"] for of_gateway in lagging):
        return testimony.cause or doubt
    # What it may have stored but not acked still waits at a gateway, and has gone to a copy too.
    return doubt if lagging and not _has_live_copy(site, name, testimonies) else ""


def _forgotten(site: Site) -> Iterator[str]:
    """The receivers whose stores a new gateway has still to be reminded of."""
    for live in site.live_receivers & site.heads.keys():
        for gateway, name in site.heads[live].remembers:
            stats = site.stats.get(gateway)
            is_wanted = stats and [name, FOLDER] not in stats.get("retired", ())
            told = stats["receivers"].get(name, {}) if stats else {}
            if is_wanted and FOLDER not in told.get("stores", ()):
                yield name


def _unchecked(site: Site) -> Iterator[str]:
    """The receivers that may yet show a gateway that it was restored, or what that has cost."""
    for stats in site.stats.values():
        for name, told in stats["receivers"].items():
            is_unchecked = told.get("stores", {}).get(FOLDER, {}).get("is_unchecked")
            may_remind = told.get("has_reminders") and name in site.live_receivers
            if may_remind or (is_unchecked and stats.get("forks")):
                yield name


def causes(site: Site, question: Question, testimonies: dict[str, Testimony]) -> dict[str, str]:
    """Why records may be missing, by the name of a receiver or a gateway. Empty if none can be."""
    found = {}
    for name in testimonies:
        try:
            found[name] = _cause(site, name, question, testimonies)
        except ODD_MESSAGE:
            found[name] = "a gateway's stats of it cannot be read"
    with suppress(*ODD_MESSAGE):
        for name in set(_forgotten(site)) - site.live_receivers:
            found[name] = found.get(name) or "it is away, and no gateway knows yet what it keeps"
        for name in _unchecked(site):
            found[name] = found.get(name) or "a gateway has yet to check it: see `hyperweir status`"
    if not site.gateways():
        found["any gateway"] = f"none answers, and only a gateway knows what there is; {ACL_HINT}"
    for name in site.gateways() - site.live_gateways:
        # Its last stats before a clean stop say all that it knew.
        if not site.stats.get(name, {}).get("is_last"):
            found[f"gateway {name}"] = (
                "it does not answer, and only it knows what was confirmed: start it, or retire it"
            )
    return {name: cause for name, cause in found.items() if cause}


def warnings(site: Site, testimonies: dict[str, Testimony]) -> Iterator[str]:
    """What a whole answer does not have, or may have under a wrong time."""
    for name, testimony in testimonies.items():
        with suppress(*ODD_MESSAGE):
            yield from _of_receiver(site, name, testimony)
        if testimony.damaged:
            yield f"{', '.join(testimony.damaged)} at {name!r} is damaged"
    for name, error_s in site.clock_errors_s.items():
        if abs(error_s) > AGREE_S:
            side = "ahead of" if error_s > 0 else "behind"
            yield (
                f"the clock of gateway {name!r} is {abs(error_s) / 60:,.0f} minutes {side} this "
                "one's, so its records may be found under other times"
            )
    for name in sorted(site.live_gateways):
        if site.stats[name].get("is_behind"):
            yield f"gateway {name!r} is behind, so the latest readings may still wait for it"
    for name in sorted(site.gateways() - site.live_gateways):
        if site.stats.get(name, {}).get("is_last"):
            yield f"gateway {name!r} is stopped, so the latest readings may still wait for it"


def _of_receiver(site: Site, name: str, testimony: Testimony) -> Iterator[str]:
    told = site.told_of(name)
    if lag := sum(of_gateway.get("lag") or 0 for of_gateway in told):
        problem = next(filter(None, (of_gateway.get("problem") for of_gateway in told)), "")
        is_silent = name in site.heads and name not in site.live_receivers
        if not site.is_online(name):
            yield f"{lag} records still wait for {name!r}, which is away"
        elif problem:
            yield f"{lag} records still wait for {name!r}, which says: {problem}"
        elif is_silent or any(of_gateway.get("behind") for of_gateway in told):
            yield f"{lag} records still wait for {name!r}, which is stuck or behind"
        elif (waiting := lag - _came_since(site, name, testimony)) > _FEW_RECORDS:
            yield f"{waiting} records still wait for {name!r}, which is behind"
    accepted = _of_stores(site, name, "accepted")
    if count := accepted.size + sum(of_gateway.get("lost", 0) for of_gateway in told):
        yield f"{count} records for {name!r} were lost, and may have matched"


def _came_since(site: Site, name: str, testimony: Testimony) -> int:
    """How many records the answer covers that the gateways had not yet seen acked."""
    epochs = {stats["epoch"] for stats in site.stats.values()}
    return (testimony.covered.only(epochs.__contains__) - _of_stores(site, name, "acked")).size
