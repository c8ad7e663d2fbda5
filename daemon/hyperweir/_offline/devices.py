"""Measures the ways of treating repeats on a recording of devices, against a hash."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hyperweir._library.arrays import Ints, as_ids
from hyperweir._library.partitioner import Partitioner
from hyperweir._offline.graph import Block
from hyperweir._offline.metrics import Scorer

WINDOW_RECORDS = 10_000  # over which the peak is taken: the default horizon
CONTENDERS = ("hash", "sticky", "follow", "new", "first-net hash")
_MIN_REPEATS = 0.5  # of the records of a recording of devices
_ACCEPTED_PEAK = 0.05  # that `follow` must gain to be worth its moves,
_ACCEPTED_CUT = 0.9  # or this share of the cut


class Result(NamedTuple):
    """The result of one way of placing the records of devices."""

    repeat: str
    peak: float  # the busiest part's load over the mean
    cut: float
    moves: float  # for 1,000 records


def are_devices(names: Sequence[str] | None) -> bool:
    return names is not None and len(set(names)) <= (1 - _MIN_REPEATS) * len(names)


def hashed(name: object, parts: int) -> int:
    """As brokers share a topic out."""
    digest = hashlib.sha256(str(name).encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:8]) % parts


def window_of(records: int) -> int:
    return WINDOW_RECORDS if records >= 2 * WINDOW_RECORDS else max(records // 4, 1)


class Measure:
    """Means over the whole windows of a recording, but the first."""

    def __init__(self, block: Block) -> None:
        size = window_of(len(block))
        self._windows = [np.arange(a, a + size) for a in range(size, len(block) - size + 1, size)]
        self._scorers = [Scorer(block.reordered(window)) for window in self._windows]
        self.keys = as_ids(block.names or [])
        self._order = np.argsort(self.keys, kind="stable")
        self._same_device = np.diff(self.keys[self._order]) == 0

    def of(self, repeat: str, chosen: Ints, parts: int) -> Result:
        pairs = zip(self._scorers, self._windows, strict=True)
        scores = [scorer.score(chosen[window], parts) for scorer, window in pairs]
        moves = np.count_nonzero(self._same_device & (np.diff(chosen[self._order]) != 0))
        return Result(
            repeat,
            round(1 + sum(score["imbalance"] for score in scores) / len(scores), 3),
            round(sum(score["connectivity"] for score in scores) / len(scores), 1),
            round(1000 * int(moves) / len(chosen), 2),
        )


def run_contenders(block: Block, parts: int, **options: Any) -> Iterator[Result]:
    measure = Measure(block)
    names = block.names or []
    homes = {name: hashed(name, parts) for name in set(names)}
    yield measure.of("hash", np.array([homes[name] for name in names]), parts)
    for repeat in CONTENDERS[1:-1]:
        its_options = {
            key: value for key, value in options.items() if key != "churn" or repeat == "follow"
        }
        chosen = Partitioner(parts, repeat=repeat, **its_options).assign_many(
            block.indptr, block.nets, block.weights, vertices=measure.keys
        )
        yield measure.of(repeat, chosen, parts)
    yield measure.of(CONTENDERS[-1], by_first_net(block, parts), parts)


def by_first_net(block: Block, parts: int) -> Ints:
    """A hash of each record's first net, or of its device if it has none."""
    firsts = np.append(block.nets, np.zeros(1, block.nets.dtype))[block.indptr[:-1]].tolist()
    keys = [
        net if degree else name
        for net, degree, name in zip(firsts, np.diff(block.indptr), block.names or [], strict=True)
    ]
    homes = {key: hashed(key, parts) for key in set(keys)}
    return np.array([homes[key] for key in keys])


def pick(results: Sequence[Result]) -> Result:
    """`new` is never picked: it scatters each device."""
    _, sticky, follow, *_ = results
    gains = follow.peak < sticky.peak - _ACCEPTED_PEAK or follow.cut < _ACCEPTED_CUT * sticky.cut
    return follow if gains else sticky


def plot(results: Sequence[Result], title: str, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    labels = ("peak: busiest part / mean", "cut of a window", "moves for 1,000 records")
    for field, (axes, label) in enumerate(zip(figure.subplots(1, 3), labels, strict=True), 1):
        values = [float(result[field]) for result in results]
        bars = axes.bar(CONTENDERS, values, color=["0.6", "C0", "C2", "C1", "0.4"])
        axes.tick_params("x", labelrotation=20)
        axes.bar_label(bars, [f"{value:,.2f}".rstrip("0").rstrip(".") for value in values])
        axes.set(title=label, ylim=(field == 1, 1.12 * max(*values, 1)))
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=110)
