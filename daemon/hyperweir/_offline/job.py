"""Partitions one hypergraph as plan.py says, and sums up the result."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hyperweir._errors import OptionError
from hyperweir._library.arrays import Ints
from hyperweir._library.options import RESTREAM, make_options
from hyperweir._library.shortage import shortage_of
from hyperweir._offline import partfile
from hyperweir._offline.evenness import Evenness, Limits
from hyperweir._offline.facts import GraphFacts, Reopened
from hyperweir._offline.graph import Block, Hypergraph
from hyperweir._offline.one_pass import OnePass, read_ahead
from hyperweir._offline.partfile import Given
from hyperweir._offline.placement import Placement
from hyperweir._offline.plan import checked, plan
from hyperweir._offline.reordering import shuffled
from hyperweir._offline.restreaming import Restreaming
from hyperweir._schema import MIB, show_size
from hyperweir_core.engine.sample import CutSample

_SAMPLE_BYTES = MIB
_PIECE_VERTICES = 1 << 16  # of a result that is held

log = logging.getLogger(__name__)


def can_reopen(path: str | os.PathLike[str]) -> bool:
    return path != "-" and os.path.isfile(path)


def _with_refinement(
    options: dict[str, Any], fixed: Given | None, initial: Given | None
) -> dict[str, Any]:
    given = {key: value for key, value in options.items() if value is not None}
    if initial is not None and given.setdefault("refine", RESTREAM) != RESTREAM:
        raise OptionError("initial", f"goes only with refine = {RESTREAM}")
    is_reordered = given.get("refine") == RESTREAM or fixed is not None
    if given.get("repeat", "new") != "new" and is_reordered:
        raise OptionError("repeat", f"does not go with fixed vertices, or with {RESTREAM}")
    if type(given.get("buffer")) is int and given["buffer"] == 1:
        warnings.warn("a buffer of 1 is one pin; the whole hypergraph is 1.0", stacklevel=4)
    return given


def _checked_share(max_moves: Any, initial: Given | None) -> float | None:
    if max_moves is None:
        return None
    if initial is None:
        raise OptionError("max_moves", "goes only with initial")
    if isinstance(max_moves, bool | str) or not 0 <= max_moves <= 1:
        raise OptionError("max_moves", f"is a share of the vertices, from 0 to 1, not {max_moves}")
    return float(max_moves)


class Job:
    """Reads what its plan needs when it is made, and partitions when `results` are asked for."""

    def __init__(
        self,
        open_graph: Callable[[bool], Hypergraph],
        options: dict[str, Any],
        *,
        shuffle: int | None = None,
        reopen: bool = False,
        estimate: bool = False,
        fixed: Given | None = None,
        initial: Given | None = None,
        max_moves: float | None = None,
        with_names: bool = False,
    ) -> None:
        """With `reopen`, a further pass reads the file again, and not a temporary copy.

        `open_graph` is told whether it opens the file again, and so has nothing new to say.
        """
        self._given = given = _with_refinement(options, fixed, initial)
        self._asked = checked(given)
        self._max_moves = _checked_share(max_moves, initial)
        self._estimate = estimate
        self._from_file = reopen  # a pipe could hold a reading thread past Ctrl-C
        self.source = graph = open_graph(False)
        needs_copy = shuffle is not None or given.get("refine") == RESTREAM
        if reopen and not (graph.can_repeat or needs_copy):
            graph.blocks = Reopened(iter(graph.blocks), lambda: open_graph(True))
        facts = GraphFacts(graph)
        self._plan = plan(given, facts)
        self._options = make_options(self._plan.options)
        if self._plan.note:
            log.info("%s", self._plan.note)

        has_limits = self._options.balance == "final" and not {"repeat", "max_lead"} & given.keys()
        may_lack_room = has_limits and graph.can_repeat and facts.has_weights()
        self._limits = Limits(self._options, self._options.total or 0) if may_lack_room else None
        # The parts are held, in the source's order, unless one pass gives them in that order.
        self._is_held = needs_copy or may_lack_room or fixed is not None or with_names
        self._names = self._fixed = self._initial = None
        if self._is_held:
            graph.count()
            self._names = graph.names()
        if fixed is not None:
            self._fixed = partfile.read_fixed(fixed, graph, self._options)
        if initial is not None:
            self._initial = partfile.read_initial(initial, graph)
        self._graph = graph if shuffle is None else shuffled(graph, shuffle)
        self.summary: dict[str, Any] = {}  # once all results are given

    def results(self) -> Iterator[tuple[Ints, list[str] | None]]:
        """Final parts and their vertices' names, in the hypergraph's own order."""
        if self._is_held:
            parts = self._all_parts()
            for start in range(0, len(parts) or 1, _PIECE_VERTICES):
                piece = slice(start, start + _PIECE_VERTICES)
                yield parts[piece].astype(np.int32), self._names and self._names[piece]
        else:
            one_pass = self._begin_pass()
            for block, parts in one_pass.stream(self._blocks()):
                yield parts, block.names
            self._sum_up(one_pass)
        for warning in filter(None, [self._evenness.warning(), self._shortage]):
            warnings.warn(warning, stacklevel=3)

    def _sample(self) -> CutSample | None:
        return CutSample(_SAMPLE_BYTES) if self._estimate else None

    def _begin_pass(self) -> OnePass:
        return OnePass(self._plan.options, self._sample())

    def _blocks(self) -> Iterator[Block]:
        blocks = self._graph.numbered("partitioning")
        return read_ahead(blocks) if self._from_file else blocks

    def _all_parts(self) -> Ints:
        if self._initial is not None:
            self._sum_up(self._begin_pass())
            parts = np.zeros(len(self._initial), np.uint16)
        else:
            placement = Placement(self._blocks, self._begin_pass, self._graph.count(), self._fixed)
            self._sum_up(placement.run(self._limits))
            parts = placement.parts
        if self._plan.passes:
            self._restream(parts)
        return parts

    def _sum_up(self, done: OnePass) -> None:
        options = self._options
        self.summary = done.stats() | _estimate_of(done.engine.sample, options.parts)
        self._evenness = Evenness(
            done.engine.loads(),
            options,
            self._asked.imbalance,
            self._given.keys(),
            done.heaviest,
            done.fixed_loads,
            self._graph.can_repeat,
        )
        self._shortage = ""
        if shortage := shortage_of(done.engine):
            remedy = f"--memory {show_size(shortage.enough(options.memory))}"
            self._shortage = shortage.describe(show_size(options.memory), remedy)

    def _restream(self, parts: Ints) -> None:
        options = replace(self._options, passes=self._plan.passes)
        passes = Restreaming(self._graph, parts, options, self._fixed, self._initial)
        counts = passes.run(self._max_moves, self._sample())
        self._evenness.loads = passes.engine.loads()
        self.summary |= {
            **counts,
            "imbalance": self._evenness.imbalance,
            **_estimate_of(passes.engine.sample, options.parts),
        }


def _estimate_of(sample: CutSample | None, parts: int) -> dict[str, Any]:
    if not sample:
        return {}
    cut, by_chance, share = sample.estimate(parts)
    return {"cut_estimate": cut, "random_cut": by_chance, "sampled_share": round(share, 6)}
