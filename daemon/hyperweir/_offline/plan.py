"""Chooses how a hypergraph is partitioned, from the user's options and from facts about it.

the user names               the input           it gets
---------------------------  ------------------  ----------------------------------------
no way and no rule           fits one window     `multilevel` on the whole, under `final`
`restream`, or a whole one   any                 that, under `final` unless a rule is named
a rule of balance            any                 that rule
no rule                      is long and plain   the default rule, which then ends even
no rule                      can be read twice   `final`
no rule                      any other           the default rule
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from hyperweir._errors import OptionError
from hyperweir._library.options import (
    DEFAULT_MEMORY,
    MULTILEVEL,
    RESTREAM,
    Options,
    buffer_bytes,
    make_options,
    min_memory,
)
from hyperweir._schema import show_size
from hyperweir_core.engine.rules import DEFAULT_BURST

_DEFAULT_SHARE = 0.15  # of the pins, as in the paper
_MIN_WINDOW_PINS = 1 << 14  # that a share comes to; a window of a few vertices does worse than none
_MILLION = 10**6
_WAY_KEYS = {"algorithm", "refine"}
_RULE_KEYS = {"balance", "burst", "max_lead", "horizon", "repeat"}


class Facts(Protocol):
    """What a plan may ask of a hypergraph. An answer may cost a pass, so it asks only as needed."""

    def can_repeat(self) -> bool:
        """Whether it can be read twice without a temporary copy."""

    def has_weights(self) -> bool: ...

    def weighs_at_least(self, weight: int) -> bool:
        """False if its header and its start do not show that."""

    def weight(self, of_devices: bool) -> int: ...

    def fits(self, places: int) -> bool:
        """Whether a window of that size holds it all."""

    def places(self, in_window: bool) -> int:
        """Its pins. In a window, a vertex without nets takes a place too."""


@dataclass(frozen=True)
class Plan:
    """How a hypergraph is to be partitioned."""

    options: dict[str, Any]  # of the first pass
    passes: int = 0  # of `restream`, after that
    note: str = ""  # for the user


def checked(options: Mapping[str, Any]) -> Options:
    """Refuses bad options before a large file is read. What the input decides has a stand-in."""
    given = dict(options)
    if given.get("refine") == RESTREAM:
        del given["refine"]
    if isinstance(share := given.get("buffer"), float):
        if not 0 < share <= 1:
            raise OptionError("buffer", f"as a share it must be above 0 and at most 1, not {share}")
        given["buffer"] = 1
    if given.get("balance") == "final":
        given.setdefault("total", 0)
    return make_options(given)


def plan(options: Mapping[str, Any], facts: Facts) -> Plan:
    asked = checked(options)
    chosen = dict(options)
    passes = 0
    note = ""
    has_rule = bool(options.keys() & _RULE_KEYS)
    if options.get("refine") == RESTREAM:
        del chosen["refine"]
        passes = chosen.pop("passes", asked.passes)
    elif "refine" in options:
        chosen |= _buffer(options, facts)
    elif not (has_rule or options.keys() & _WAY_KEYS):
        window = _largest_window(asked)
        if facts.fits(window):
            buffer = min(max(facts.places(in_window=True), _MIN_WINDOW_PINS), window)
            return Plan(chosen | {"refine": MULTILEVEL, "buffer": buffer} | _even(asked, facts))
        note = (
            f"the hypergraph does not fit one window in {show_size(asked.memory)}, so it got one "
            f"pass; --refine {RESTREAM if facts.can_repeat() else MULTILEVEL} would cut less"
        )

    is_whole = asked.refine == MULTILEVEL and isinstance(options.get("buffer"), float)
    sees_all = passes or (is_whole and options["buffer"] == 1)
    if sees_all and not has_rule:
        chosen |= {"balance": "final", "total": facts.weight(of_devices=False)}
    elif asked.balance == "final" and "total" not in options:
        chosen["total"] = facts.weight(of_devices=asked.repeat not in (None, "new"))
    elif not (has_rule or _ends_even(asked, facts)) and facts.can_repeat():
        chosen |= _even(asked, facts)
    return Plan(chosen, passes, note)


def _buffer(options: Mapping[str, Any], facts: Facts) -> dict[str, int]:
    """The buffer in pins, and the memory to go with it."""
    refine = options["refine"]
    if refine == MULTILEVEL and "memory" in options and "buffer" not in options:
        return {}  # the window fills that memory
    buffer = options.get("buffer", _DEFAULT_SHARE)
    if isinstance(buffer, float):
        least = _MIN_WINDOW_PINS if refine == MULTILEVEL else 1
        buffer = max(round(buffer * facts.places(in_window=refine == MULTILEVEL)), least)
    # Counting pins doubles the lists, and the buffer comes on top.
    memory = options.get("memory", 2 * DEFAULT_MEMORY + buffer_bytes(refine, buffer))
    return {"buffer": buffer, "memory": memory}


def _largest_window(asked: Options) -> int:
    spare = asked.memory - min_memory(replace(asked, refine=MULTILEVEL, buffer=1))
    return (spare - spare // 64) // buffer_bytes(MULTILEVEL, 1)  # the tables are rounded up


def _ends_even(asked: Options, facts: Facts) -> bool:
    """Whether the lead that the default rule always allows is within the imbalance."""
    over, under = asked.imbalance
    enough = DEFAULT_BURST * asked.parts * under // max(over, 1)
    return bool(over) and facts.weighs_at_least(enough) and not facts.has_weights()


def _even(asked: Options, facts: Facts) -> dict[str, Any]:
    """`final` rounds its limit up, which would be over the imbalance for small parts."""
    total = facts.weight(of_devices=False)
    over, under = asked.imbalance
    limit = total * (over + under) // (under * asked.parts)
    excess = max(limit * asked.parts - total, 0)
    rounded_down = excess * _MILLION // max(total, 1), _MILLION
    imbalance = asked.imbalance if asked.capacities else rounded_down
    return {"balance": "final", "total": total, "imbalance": imbalance}
