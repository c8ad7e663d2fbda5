"""Decides whether an answer is whole. docs/design.md gives the reasons.

The gateways say which records each receiver has acked. The answer is whole if every one of those
is spoken for by some receiver's summary or answer, has expired by right, or was given up by the
operator. Which receiver speaks for a record does not matter.
"""

import math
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


@dataclass
class Testimony:
    """What one receiver has shown of its records, for one question."""

    cause: str = ""  # why it speaks for none; empty if it has answered, or its summary has
    covered: SeqSet = field(default_factory=SeqSet)  # the answer has all of these that match
    expired: SeqSet = field(default_factory=SeqSet)
    unreadable: SeqSet = field(default_factory=SeqSet)  # in its damaged files
    damaged: list[str] = field(default_factory=list)  # their paths
    is_counted: bool = True  # whether `unreadable` is all that those files had


def _required(told: dict[str, Any], question: Question) -> SeqSet:
    """The records that one gateway knows one receiver to have had, if they may match."""
    required = SeqSet.unpack(told.get("given_up", ""))
    store = told.get("stores", {}).get(FOLDER)
    if store and question.since <= store["newest_us"]:
        acked = SeqSet.unpack(store["acked"]) - SeqSet.unpack(store["accepted"])
        if question.since > store["newest_missing_us"]:
            acked -= SeqSet.unpack(store["missing"])
        required |= acked
    return required


def _keeps_as_long(site: Site, name: str, other: str) -> bool:
    """Whether what has expired at `name` would have expired at `other` too."""
    if name not in site.heads or other not in site.heads:
        return True
    pairs = zip(site.heads[name].limits, site.heads[other].limits, strict=True)
    return all((ours or math.inf) >= (theirs or math.inf) for ours, theirs in pairs)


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
    gap = testimonies[name].unreadable
    for told in site.told_of(name):
        gap |= _required(told, question)
    for other, testimony in testimonies.items():
        gap -= testimony.covered
        if _keeps_as_long(site, other, name):
            gap -= testimony.expired
    return gap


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
    # No position can speak for records that no gateway lists.
    told = site.told_of(name)
    is_listed = told and all(FOLDER in of_gateway.get("stores", ()) for of_gateway in told)
    is_cut_off = not is_live and head and not head.is_complete
    cause = "it was cut off while records came" if is_cut_off else ""
    if is_listed and not any(of_gateway["lag"] for of_gateway in told):
        return ""
    cause = cause if is_listed else testimony.cause or cause
    return "" if cause and _has_live_copy(site, name, testimonies) else cause


def causes(site: Site, question: Question, testimonies: dict[str, Testimony]) -> dict[str, str]:
    """Why records may be missing, by the name of a receiver or a gateway. Empty if none can be."""
    found = {}
    for name in testimonies:
        try:
            found[name] = _cause(site, name, question, testimonies)
        except ODD_MESSAGE:
            found[name] = "a gateway's stats of it cannot be read"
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
            yield from _of_receiver(site, name)
        if testimony.damaged:
            yield f"{', '.join(testimony.damaged)} at {name!r} is damaged"
    for name, error_s in site.clock_errors_s.items():
        if abs(error_s) > AGREE_S:
            side = "ahead of" if error_s > 0 else "behind"
            yield (
                f"the clock of gateway {name!r} is {abs(error_s) / 60:,.0f} minutes {side} this "
                "one's, so its records may be found under other times"
            )
    for name in sorted(site.gateways() - site.live_gateways):
        if site.stats.get(name, {}).get("is_last"):
            yield f"gateway {name!r} is stopped, so the latest readings may still wait for it"


def _of_receiver(site: Site, name: str) -> Iterator[str]:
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
    stores = (of_gateway.get("stores", {}).get(FOLDER) for of_gateway in told)
    accepted = SeqSet()
    for store in filter(None, stores):
        accepted |= SeqSet.unpack(store["accepted"])
    if count := accepted.size + sum(of_gateway.get("lost", 0) for of_gateway in told):
        yield f"{count} records for {name!r} were lost, and may have matched"
