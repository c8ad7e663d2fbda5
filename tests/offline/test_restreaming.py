"""`refine = "restream"` and `initial`."""

import json
from collections import Counter

import numpy as np
import pytest

from hyperweir import InputError, OptionError, Partitioner, evaluate, partition
from hyperweir._library.options import make_options
from hyperweir._offline.graph import Block, Hypergraph
from hyperweir._offline.metrics import score
from hyperweir._offline.restreaming import Restreaming
from support import cli, data

GRAPH = data.generate("groups", 6000)
SOURCE = GRAPH.indptr, GRAPH.nets
WEIGHTS = np.random.default_rng(1).integers(1, 6, GRAPH.vertices)
pytestmark = [pytest.mark.filterwarnings("ignore:there are about"), pytest.mark.usefixtures("slow")]


@pytest.mark.parametrize("parts", [3, 32, 100, 700])
def test_further_passes_cut_less_within_the_limit(parts):
    graph = data.dense(2000)
    source = graph.indptr, graph.nets
    first = partition(source, parts, balance="final")
    last = partition(source, parts, refine="restream")
    assert graph.cut(last) < 0.99 * graph.cut(first)
    assert (
        0 < min(np.bincount(last, minlength=parts)) <= max(np.bincount(last)) <= -(-2200 // parts)
    )


@pytest.mark.parametrize("memory", ["150KiB", "400KiB", "16MiB"])
@pytest.mark.parametrize("kind", ["drift", "groups", "skewed"])
def test_it_is_never_worse_than_its_first_pass(kind, memory):
    graph = data.generate(kind, 20_000)
    costs = 1 + np.arange(graph.nets.max() + 1) % 5 * 900
    source, options = (graph.indptr, graph.nets), {"memory": memory, "costs": costs}
    first, last = (
        evaluate(source, partition(source, 20, balance="final", refine=r, **options), costs=costs)
        for r in (None, "restream")
    )
    assert last["connectivity"] <= first["connectivity"] and last["max_load"] <= 1100


@pytest.mark.parametrize("rule", [{"balance": "spread", "slack": 9}, {"max_lead": 9}], ids=str)
def test_a_limit_on_the_lead_holds(rule):
    loads = Counter(partition(SOURCE, 16, refine="restream", **rule).tolist()).values()
    assert max(loads) - min(loads) <= 9


def test_weights_and_capacities():
    options = {"weights": WEIGHTS, "capacities": [4, 2, 0, 1]}
    parts = partition(SOURCE, 4, refine="restream", imbalance=0.02, **options)
    assert evaluate(SOURCE, parts, **options)["imbalance"] < 0.021 and 2 not in parts


def test_an_uneven_start_is_evened_and_a_good_one_is_kept(tmp_path):
    evened = partition(SOURCE, 8, initial=np.zeros(GRAPH.vertices))
    assert evaluate(SOURCE, evened, 8)["imbalance"] <= 0.1
    path = data.write_net_list(tmp_path / "g.netl", GRAPH)
    cli("partition", path, "-k", 8, "--refine", "multilevel", "--buffer", 1.0, "-o", tmp_path / "a")
    words = "--initial", tmp_path / "a", "--passes", 1, "--estimate", "--json"
    summary = json.loads(cli("partition", path, "-k", 8, *words, "-o", tmp_path / "b").stdout)
    old, new = (evaluate(path, tmp_path / name) for name in "ab")
    assert summary["cut_estimate"] == new["connectivity"] <= old["connectivity"]
    assert (summary["vertices"], summary["imbalance"]) == (GRAPH.vertices, new["imbalance"])
    summary = json.loads(cli("partition", path, "-k", 7, *words, "-o", tmp_path / "b").stdout)
    old, new = (np.loadtxt(tmp_path / name) for name in "ab")
    assert summary["moves"] == np.count_nonzero(old != new) >= np.count_nonzero(old == 7) > 0


@pytest.mark.parametrize("memory", ["150KiB", "16MiB"])
@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize(
    ("parts", "new", "capacities"),
    [(9, 0, None), (12, 0, None), (7, 0, None), (8, 600, None), (8, 0, [1, 0, *[1] * 6])],
)
def test_partitioning_again_moves_few(parts, new, capacities, share, memory):
    graph = data.generate("drift", 6000).shuffled()
    source, options = (graph.indptr, graph.nets), {"memory": memory, "capacities": capacities}
    before = partition(source, 8, refine="restream")
    before[len(before) - new :] = -1
    after = partition(source, parts, initial=before, max_moves=share, **options)
    loads, mean = np.bincount(after, minlength=parts), 6000 / (7 if capacities else parts)
    assert loads.max() <= 1.1 * mean + 1 and all(loads[8:] >= 0.9 * mean)
    may_stay = (before >= 0) & (before < parts) & ((before != 1) | (capacities is None))
    too_many = np.maximum(np.bincount(before[may_stay]) - loads.max(), 0).sum()
    must = max(too_many, np.ceil(0.9 * mean) * (parts - 8))
    assert np.count_nonzero((after != before) & may_stay) <= must + share * 6000 + parts
    rng = np.random.default_rng(1)
    naive = np.where(may_stay, before, rng.integers(parts, size=6000))
    naive = np.where((shuffled := rng.permutation(after)) >= 8, shuffled, naive)
    assert graph.cut(after) < (0.8 if memory == "150KiB" else 0.75) * graph.cut(naive)


def test_yesterdays_file_may_lack_vertices_and_name_others(tmp_path):
    (path := tmp_path / "g.csv").write_text("vertex,net\na,x\nb,x\nc,y\nd,y\n")
    (tmp_path / "old").write_text('gone\t0\n"a"\t1.0\nb\t-1\nc\t5\n')
    parts = partition(path, 2, initial=tmp_path / "old", max_moves=0, with_names=True)
    assert parts == {"a": 1, "b": 1, "c": 0, "d": 0}
    assert partition(path, 2, initial=parts, fixed={"a": 1}, with_names=True) == parts
    assert evaluate(path, parts)["connectivity"] == 0
    with pytest.raises(InputError, match="names none"):
        partition(path, 2, initial={"e": 0})
    with pytest.raises(OptionError, match="max_moves: goes only with initial"):
        partition(path, 2, max_moves=0.1)


@pytest.mark.parametrize("parts", [3, 40])
def test_the_change_of_the_cut_is_counted_right(parts):
    """It decides whether a result is kept."""
    graph, chosen = data.generate("drift", 3000), np.arange(3000, dtype=np.uint16) % parts
    costs = 1 + np.arange(graph.nets.max() + 1) % 7
    hypergraph = Hypergraph([Block(graph.indptr, graph.nets, None, costs[graph.nets])], 3000)
    before = score(hypergraph, chosen, parts)["connectivity"]
    options = make_options({"parts": parts, "balance": "final", "total": 3000})
    passes = Restreaming(hypergraph, chosen, options, None, None)
    passes.run(None, None)
    assert passes.engine.is_exact
    assert score(hypergraph, chosen, parts)["connectivity"] - before == passes.engine.cut_change < 0


def test_where_it_cannot_be_had():
    with pytest.raises(OptionError, match="only `partition` has it"):
        Partitioner(4, refine="restream")
    with pytest.raises(OptionError, match="initial: goes only with"):
        partition(SOURCE, 4, refine="multilevel", initial=np.zeros(GRAPH.vertices))
