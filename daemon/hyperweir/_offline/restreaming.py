"""Leads the passes of `refine = "restream"`, and keeps their result only if it is better."""

from collections.abc import Iterator

import numpy as np

from hyperweir._errors import OptionError
from hyperweir._library.arrays import Ints, as_amounts, as_ids
from hyperweir._library.capacities import strides_of
from hyperweir._library.options import Options
from hyperweir._offline.empty_parts import Placed, without_empty_parts
from hyperweir._offline.graph import Hypergraph
from hyperweir._offline.metrics import score
from hyperweir._schema import show_size
from hyperweir_core.base.arena import TooSmall
from hyperweir_core.engine.sample import CutSample
from hyperweir_core.restream.restream import PINNED, Restreamer

_SHRINK = 0.85  # a sample that did not fit shrinks by at least so much
_STEP_PINS = 1 << 16  # between two looks at whether the counts still fit


class Restreaming:
    """`parts` has one for each vertex, by its number, and is changed in place."""

    def __init__(
        self, graph: Hypergraph, parts: Ints, options: Options, fixed: Ints | None
    ) -> None:
        self._graph = graph
        self._parts = parts
        self._options = options
        self._fixed = fixed
        self._share = 1.0  # of the nets, whose pins are counted
        self.moves = 0
        self._begin_engine()
        self.engine.begin_counts(self._share, 1)
        self._count_pins(to_the_end=True)
        self.engine.end_loads()

    def run(self, sample: CutSample | None) -> None:
        first = self._parts.copy()
        overweight = self.engine.overweight()
        passes = self._options.passes
        for number in range(1, passes + 1):
            if self._share < 1:  # each pass has a sample of its own
                self._count_a_sample(number)
            self.engine.begin_moves(passes - number, passes)
            for _ in self._pass(f"pass {number} of {passes}"):
                pass
        is_better = self._is_better(first, overweight)
        if not is_better:
            self._parts[:] = first
        if sample or not is_better:
            self._begin_engine()
            self.engine.sample = sample
            for _ in self._pass("weighing"):
                pass
        if 0 in self.engine.loads():
            self._fill_empty_parts()
        self.moves = int(np.count_nonzero(self._parts != first))

    def _begin_engine(self) -> None:
        self.__dict__.pop("engine", None)  # freed first: there is no room for two
        options = self._options
        try:
            self.engine = Restreamer(options)
        except TooSmall:
            cause = f"is too small for restreaming with {options.parts} parts"
            raise OptionError("memory", f"{show_size(options.memory)} {cause}") from None
        if len(set(options.capacities or ())) > 1:
            self.engine.rules.set_strides(strides_of(options.capacities, options.parts))

    def _count_a_sample(self, salt: int) -> None:
        """Begins again with fewer nets, until they fit."""
        while True:
            self.engine.begin_counts(self._share, salt)
            self._count_pins(to_the_end=False)
            if not self.engine.is_full:
                return

    def _count_pins(self, to_the_end: bool) -> None:
        """If the counts do not fit, the next sample is made smaller."""
        steps = self._pass("counting")
        if (done := next((done for done in steps if self.engine.is_full), None)) is not None:
            # New nets come ever more seldom, so the share is not simply that of the vertices done.
            self._share *= _SHRINK * (done / len(self._parts)) ** 0.5
        for _ in steps if to_the_end else ():
            pass

    def _pass(self, label: str) -> Iterator[int]:
        """Yields how many vertices are done."""
        done = 0
        for block in self._graph.numbered(label, _STEP_PINS):
            parts = self._parts[block.numbers].astype(np.int32)
            if self._fixed is not None:
                parts[self._fixed[block.numbers] >= 0] |= PINNED
            if block.costs is not None:
                self.engine.sample = None  # it knows no costs
            ids = as_ids(block.nets)
            amounts = as_amounts("weights", block.weights), as_amounts("costs", block.costs)
            self.engine.check_rows(block.indptr, len(ids))
            self.engine.place_rows(
                block.indptr, ids, ids.dtype.kind == "i", *amounts, parts, 0, len(block)
            )
            self._parts[block.numbers] = parts & PINNED - 1
            done += len(block)
            yield done

    def _is_better(self, first: Ints, overweight: int) -> bool:
        """Balance comes first. Where the counts were not exact, the cut is counted anew."""
        if self.engine.overweight() != overweight:
            return self.engine.overweight() < overweight
        if self.engine.is_exact:
            return self.engine.cut_change < 0
        k = self._options.parts
        old, new = (score(self._graph, parts, k)["connectivity"] for parts in (first, self._parts))
        return bool(new < old)

    def _fill_empty_parts(self) -> None:
        sizes = np.zeros(self._options.parts, np.int64)

        def free_vertices() -> Iterator[Placed]:
            for block in self._graph.numbered("filling empty parts"):
                if self._fixed is not None:
                    given = self._fixed[block.numbers]
                    np.add.at(sizes, given[given >= 0], 1)
                    block = block.reordered(np.flatnonzero(given < 0))
                yield block, self._parts[block.numbers]

        for block, parts in without_empty_parts(free_vertices(), self.engine, sizes):
            self._parts[block.numbers] = parts
