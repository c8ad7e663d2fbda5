"""Places all vertices where some must come before the others: fixed ones, and heavy ones."""

from collections.abc import Callable, Iterator

import numpy as np

from hyperweir._library.arrays import Ints
from hyperweir._offline.evenness import Limits
from hyperweir._offline.graph import Block
from hyperweir._offline.one_pass import ANY_PART, OnePass

_FIXED = -1  # in place of a turn
_LAST = 0
_STEP = 4  # by which the weight that counts as heavy falls from one try to the next


class Placement:
    """After `run`, `parts` has one for each vertex, by its number."""

    def __init__(
        self,
        blocks: Callable[[], Iterator[Block]],
        begin_pass: Callable[[], OnePass],
        count: int,
        fixed: Ints | None,
    ) -> None:
        self._blocks = blocks
        self._begin_pass = begin_pass
        self._fixed = fixed
        self.parts = np.zeros(count, np.uint16)

    def run(self, limits: Limits | None) -> OnePass:
        """With `limits`, it tries again with ever more vertices first, until each has fitted."""
        done = self._try(None, 0, 0)
        heaviest = done.heaviest
        if limits is None:
            return done
        light = max(limits.always_fitting, 1)
        heavy_over = limits.largest
        while heaviest > light and limits.are_passed_by(done.engine.loads(), done.too_heavy):
            if heaviest > heavy_over:
                del done  # freed first: there is no room for two
                done = self._try(limits, heavy_over, heaviest)
            if heavy_over <= light:
                break
            heavy_over = max(heavy_over // _STEP, light) if done.options.refine else light
        return done

    def _given(self, block: Block) -> Ints:
        if self._fixed is None:
            return np.full(len(block), ANY_PART)
        return np.asarray(self._fixed[block.numbers])

    def _try(self, limits: Limits | None, heavy_over: int, heaviest: int) -> OnePass:
        """The fixed vertices come first, then the heavy ones by their bit length, then the rest."""

        def blocks_of(turn: int) -> Iterator[Block]:
            for block in self._blocks():
                turns = np.where(self._given(block) >= 0, _FIXED, _LAST)
                if limits and block.weights is not None:
                    is_heavy = (block.weights > heavy_over) & (turns == _LAST)
                    turns = np.where(is_heavy, np.frexp(block.weights)[1], turns)
                own = np.flatnonzero(turns == turn)
                if limits and turn > _LAST:
                    own = own[np.argsort(-block.each_weight()[own].astype(np.int64), kind="stable")]
                    yield block.reordered(own)
                elif len(own):
                    yield block if len(own) == len(block) else block.reordered(own)

        one_pass = self._begin_pass()
        early = [_FIXED] if self._fixed is not None else []
        if limits:
            early += range(heaviest.bit_length(), (heavy_over + 1).bit_length() - 1, -1)
        for turn in early:
            for block in blocks_of(turn):
                self.parts[block.numbers] = one_pass.early(block, self._given(block), limits)
            if turn == _FIXED:
                one_pass.fixed_loads = one_pass.engine.loads()
        for block, own in one_pass.stream(blocks_of(_LAST)):
            self.parts[block.numbers] = own
        return one_pass
