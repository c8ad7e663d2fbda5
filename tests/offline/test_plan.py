"""Which way a hypergraph is partitioned, and that it ends as even as was asked."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest

from hyperweir import evaluate, partition
from hyperweir._offline.plan import plan
from support import cli, data

pytestmark = pytest.mark.usefixtures("slow")


class Facts(NamedTuple):
    vertices: int
    pins: int
    is_file: bool = True
    mean_weight: int = 1

    def can_repeat(self):
        return self.is_file

    def has_weights(self):
        return self.mean_weight > 1

    def weighs_at_least(self, weight):
        return self.weight(False) >= weight

    def weight(self, of_devices):
        return self.vertices * self.mean_weight

    def fits(self, places):
        return self.pins <= places

    def places(self, in_window):
        return self.pins


SMALL, LONG, DENSE = Facts(1000, 100_000), Facts(10**6, 10**7), Facts(1000, 10**7)


@pytest.mark.parametrize(
    ("options", "facts", "refine", "balance", "advice"),
    [
        ({}, SMALL, "multilevel", "final", ""),
        ({"memory": "1GiB"}, Facts(10**6, 5 * 10**6), "multilevel", "final", ""),
        ({"memory": "1MiB"}, SMALL, None, "final", "--refine restream"),
        ({}, LONG, None, None, "--refine restream"),
        ({}, LONG._replace(mean_weight=3), None, "final", "--refine restream"),
        ({}, DENSE, None, "final", "--refine restream"),
        ({}, DENSE._replace(is_file=False), None, None, "--refine multilevel"),
        ({"algorithm": "weir"}, SMALL, None, "final", ""),
        ({"burst": 9}, SMALL, None, None, ""),
        ({"refine": "restream"}, LONG, None, "final", ""),
        ({"refine": "multilevel"}, LONG, "multilevel", None, ""),
        ({"refine": "multilevel", "buffer": 1.0}, LONG, "multilevel", "final", ""),
    ],
)
def test_the_table(options, facts, refine, balance, advice):
    chosen = plan({"parts": 8, **options}, facts)
    assert (chosen.options.get("refine"), chosen.options.get("balance")) == (refine, balance)
    assert advice in chosen.note and bool(advice) == bool(chosen.note)
    assert bool(chosen.passes) == (options.get("refine") == "restream")


@pytest.mark.parametrize("memory", [256 << 10, 1 << 20, 16 << 20])
@pytest.mark.parametrize("parts", [2, 300, 2000])
def test_the_largest_window_fits_its_memory(memory, parts):
    options = {"parts": parts, "memory": memory}
    pins = next(n for n in range(memory // 140, 0, -50) if not plan(options, Facts(n, n)).note)
    assert len(partition((np.arange(pins + 1), np.arange(pins) // 3), **options)) == pins


def test_a_graph_is_cut_alike_in_every_format(tmp_path):
    (tmp_path / "g.graph").write_text("4 4 001\n2 1 4 100\n1 1 3 100\n2 100 4 1\n3 1 1 100\n")
    done = cli("partition", tmp_path / "g.graph", "-k", 2, "-o", tmp_path / "out")
    assert evaluate(tmp_path / "g.graph", tmp_path / "out")["connectivity"] == 2 and not done.stderr


@pytest.mark.parametrize("way", [{}, {"balance": "final"}], ids=str)
def test_weights_and_unequal_capacities_end_even(way):
    rng = np.random.default_rng(0)
    for seed in range(20):
        graph = data.generate("drift", int(rng.integers(40, 200)), seed)
        source, capacities = (graph.indptr, graph.nets), rng.integers(1, 6, 4).tolist()
        options = {"weights": rng.integers(1, 100, graph.vertices), "capacities": capacities}
        with warnings.catch_warnings(action="error"):
            parts = partition(source, 4, imbalance=0.01, **options, **way)
        assert evaluate(source, parts, **options)["imbalance"] <= 0.01


def test_a_few_vertices_that_fit_nowhere_cost_little():
    graph = data.generate("drift", 3000)
    source, weights = (graph.indptr, graph.nets), np.ones(graph.vertices, int)
    plain = graph.cut(partition(source, 64, imbalance=0.03))
    weights[::1000] = 70
    weights[1::3] = 2
    with pytest.warns(UserWarning, match="one vertex weighs 70, over the limit"):
        parts = partition(source, 64, weights=weights, imbalance=0.03)
    assert graph.cut(parts) < 1.15 * plain and np.bincount(parts, weights).max() == 70
