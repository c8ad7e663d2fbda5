"""Whether a partition is as even as was asked, and what would make it so."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from hyperweir._library.capacities import imbalance_of
from hyperweir._library.options import IMBALANCE_TOLERANCE, Options

_ROUNDING = 0.1  # of imbalance, that is not worth a warning where the user has chosen `final`


class Limits:
    """The most weight that each part may have under `final`."""

    def __init__(self, options: Options, total: int) -> None:
        capacities = options.capacities or [1] * options.parts
        kinds = {capacity: Fraction(capacity) for capacity in set(capacities)}
        room = Fraction(math.fsum(capacities))
        shares = {kind: total * size / room for kind, size in kinds.items()}
        factor = 1 + Fraction(*options.imbalance)
        # The core rounds a common limit up. Where it can, it does not for parts of their own size.
        rounded = math.floor if len(kinds) > 1 else math.ceil
        limits = {
            kind: max(rounded(share * factor), math.ceil(share)) for kind, share in shares.items()
        }
        self.of_parts = np.array([limits[capacity] for capacity in capacities], np.int64)
        self.largest = max(limits.values())
        self.smallest_share = min((share for share in shares.values() if share), default=0)
        # The lightest part is never over its share, so a vertex up to this weight fits there.
        self.always_fitting = min(limits[kind] - int(shares[kind]) for kind in kinds if kind)

    def are_passed_by(self, loads: Sequence[int], excused: Collection[int] = ()) -> bool:
        """The `excused` parts have a vertex that fits nowhere."""
        return not set(np.flatnonzero(self.of_parts < loads).tolist()) <= set(excused)


@dataclass
class Evenness:
    """The loads that came of a run with `options`, of which the user gave those in `given`."""

    loads: list[int]
    options: Options
    asked: tuple[int, int]  # the imbalance; a run may have used a lower one
    given: Collection[str]
    heaviest: int  # the weight of a vertex
    fixed_loads: list[int]  # what the fixed vertices of each part weigh
    could_repeat: bool  # whether the input could be read twice

    @property
    def imbalance(self) -> float:
        return imbalance_of(self.loads, self.options.capacities)

    def warning(self) -> str | None:
        cause = self._cause()
        return cause and f"the imbalance is {self.imbalance:.0%}, as {cause}"

    def _excess(self) -> float:
        """How far the imbalance is over what was asked, if whole vertices leave any choice."""
        over = self.imbalance - self.asked[0] / self.asked[1]
        rounded_mean = -(-sum(self.loads) // len(self.loads))
        is_level = "capacities" not in self.given and max(self.loads) <= rounded_mean
        return 0.0 if is_level or over <= IMBALANCE_TOLERANCE else over

    def _cause(self) -> str | None:
        is_final = self.options.balance == "final"
        if not self._excess() or (not is_final and {"balance", "burst"} & set(self.given)):
            return None
        limits = Limits(self.options, self.options.total or sum(self.loads))
        is_over = is_final and "max_lead" not in self.given and limits.are_passed_by(self.loads)
        if self.fixed_loads and limits.are_passed_by(self.fixed_loads):
            weight = self.fixed_loads[int(np.argmax(self.fixed_loads - limits.of_parts))]
            return f"the vertices fixed to one part weigh {weight:,}; fix fewer to it"
        if self.heaviest > limits.largest:
            fewer = 0 if self.options.capacities else sum(self.loads) // self.heaviest
            cause = f"one vertex weighs {self.heaviest:,}, over the limit of {limits.largest:,}"
            remedy = f"-k {fewer} would be even" if fewer > 1 else self._allow_more(limits)
            return f"{cause}; {remedy}"
        if is_over and sum(self.loads) > (self.options.total or 0):
            return f"the vertices weigh {sum(self.loads):,}; give that as --total"
        if is_over and self.heaviest > 1:
            part = int(np.argmax(self.loads - limits.of_parts))
            return (
                f"a vertex fitted nowhere: a part has {self.loads[part]:,}, "
                f"over the limit of {limits.of_parts[part]:,}; {self._for_lack_of_room(limits)}"
            )
        if is_final:
            return self._of_final()
        if self.options.repeat == "gather":
            return "there are few records for so many parts; use fewer parts"
        if self.options.repeat not in (None, "new"):
            return (
                "a device's records all go to its part, and there are few devices or few records; "
                "use --repeat gather, or fewer parts"
            )
        return "the default rule is for endless streams; --balance final suits a file"

    def _of_final(self) -> str | None:
        if self._excess() <= _ROUNDING:
            return None
        cause = "a part takes vertices until it reaches its limit, which is rounded up"
        can_fall = self.options.imbalance[0] and "capacities" not in self.given
        return f"{cause}; {'give --imbalance 0' if can_fall else 'use fewer parts'}"

    def _for_lack_of_room(self, limits: Limits) -> str:
        total = sum(self.loads)
        if not self.could_repeat:
            return "leave out --total, so that heavy vertices can be placed first"
        fewer = total * self.asked[0] // (self.asked[1] * self.heaviest)
        if fewer > 1 and not self.options.capacities:
            return f"-k {fewer} would be even"
        return self._allow_more(limits)

    def _allow_more(self, limits: Limits) -> str:
        enough = math.ceil(100 * self.heaviest / limits.smallest_share) / 100
        return f"the vertices are too heavy to divide evenly, so allow --imbalance {enough:g}"
