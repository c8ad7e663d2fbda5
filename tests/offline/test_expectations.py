"""What users of other partitioners expect: no empty part, fixed vertices, graphs, and balance."""

import json
import re
import warnings

import numpy as np
import pytest
import scipy.sparse

from hyperweir import InputError, OptionError, evaluate, partition
from support import cli, data

pytestmark = pytest.mark.usefixtures("slow")

GRAPH = data.generate("drift", 1500)
SOURCE = GRAPH.indptr, GRAPH.nets
WAYS = [{}, {"shuffle": 1}, *({"refine": r} for r in ("multilevel", "ref-rlx", "restream"))]


def grid(side):
    nodes = np.arange(side * side).reshape(side, side)
    pairs = (nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])
    return np.hstack([[here.ravel(), there.ravel()] for here, there in pairs])


@pytest.mark.filterwarnings("ignore:the imbalance")
@pytest.mark.parametrize("way", WAYS, ids=str)
@pytest.mark.parametrize("parts", [200, 1500])
def test_no_part_is_empty(way, parts):
    capacities = [0, *[1] * parts]
    chosen = partition(
        SOURCE, parts + 1, balance="final", imbalance=1, capacities=capacities, **way
    )
    assert set(chosen.tolist()) == set(range(1, parts + 1))


def test_the_summary_counts_the_vertices_that_filled_empty_parts(tmp_path):
    path, out = data.write_net_list(tmp_path / "g.netl", GRAPH), tmp_path / "out"
    words = "-k", 1000, "--balance", "final", "--imbalance", 3, "--estimate", "--json", "-o", out
    summary = json.loads(
        cli("partition", "-", "--format", "netl", *words, input=path.read_bytes()).stdout
    )
    score = evaluate(path, out, 1000)
    assert score["min_load"] == 1 and summary["cut_estimate"] == score["connectivity"]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_fixed_vertices_stay_and_draw_their_neighbours(way):
    fixed = np.full(GRAPH.vertices, -1)
    fixed[:100], fixed[-100:] = 3, 1
    chosen = partition(SOURCE, 4, fixed=fixed, balance="final", **way)
    assert (chosen == fixed)[fixed >= 0].all() and evaluate(SOURCE, chosen)["imbalance"] <= 0.102
    assert (chosen[100:130] == 3).mean() > 0.5


def test_files_of_fixed_vertices(tmp_path):
    (tmp_path / "g.hgr").write_text("2 4\n1 2\n3 4\n")
    (tmp_path / "g.csv").write_text("vertex,net\na,x\nb,x\nc,y\nd,y\n")

    def run(graph, text):
        (tmp_path / "fix").write_text(text)
        return partition(tmp_path / graph, 2, fixed=tmp_path / "fix").tolist()

    assert run("g.hgr", "-1\r\n1\r\n-1\r\n0\r\n") == run("g.csv", "d\t0\nb\t1\n") == [1, 1, 0, 0]
    for graph, text, cause in [
        ("g.hgr", "-1\n2\n-1\n-1\n", "fix:2: part 2 is outside 0 to 1"),
        ("g.hgr", "-1\n-2\n-1\n-1\n", "fix:2: '-2' is not a whole number"),
        ("g.hgr", "-1\n0\n", "2 parts, but the hypergraph has 4"),
        ("g.csv", "e\t0\n", "fix:1: the hypergraph has no vertex 'e'"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(graph, text)
    with pytest.warns(UserWarning, match="fixed to one part weigh 4; fix fewer"):
        run("g.hgr", "0\n0\n0\n0\n")


def test_a_graph_has_the_same_edge_cut_in_every_form(tmp_path):
    edges = grid(20)
    both_ways = np.hstack([edges, edges[::-1]])
    (tmp_path / "g.csv").write_text("".join(f"{a},{b}\n" for a, b in edges.T))
    banner = "%%MatrixMarket matrix coordinate pattern general\n400 400 1520\n"
    (tmp_path / "g.mtx").write_text(banner + "".join(f"{a} {b}\n" for a, b in both_ways.T + 1))
    matrix = scipy.sparse.coo_matrix((np.ones(760), edges), (400, 400))
    for source in edges, edges.T, both_ways, matrix, matrix.toarray(), tmp_path / "g.mtx":
        parts = partition(source, 2, graph=True)
        split = np.count_nonzero(parts[edges[0]] != parts[edges[1]])
        assert evaluate(source, parts, graph=True)["connectivity"] == split < 60
    parts = partition(tmp_path / "g.csv", 2, graph=True)
    score = evaluate(tmp_path / "g.csv", parts, graph=True)
    assert score["nets"] == 760 and 20 <= score["connectivity"] < 60
    for name, flags in ("g.csv", ["--undirected"]), ("g.csv", []), ("g.mtx", []):
        assert "--graph" in cli("partition", tmp_path / name, "-k", 2, *flags).stderr
    with pytest.warns(UserWarning, match="graph=True"):
        partition(edges, 2)
    with pytest.raises(OptionError, match="needs a square matrix"):
        partition(np.ones((3, 4)), 2, graph=True)


def test_a_weight_column_is_the_cost(tmp_path):
    (path := tmp_path / "g.csv").write_text(
        "source,target,weight\na,b,1\nb,c,100\nc,d,1\nd,a,100.0\n"
    )
    a, b, c, d = parts = partition(path, 2, graph=True)
    assert b == c != d == a and evaluate(path, parts, graph=True)["connectivity"] == 2
    path.write_text("source,target,weight\na,b,1\nb,c,0.5\n")
    with pytest.raises(InputError, match=r"g\.csv:3: the weight '0\.5'.*--unweighted"):
        partition(path, 2, graph=True)
    assert evaluate(path, [0, 0, 1], graph=True, unweighted=True)["connectivity"] == 1


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_heavy_vertices_that_come_last_have_room(way):
    weights = np.r_[np.ones(GRAPH.vertices - 4), [200] * 4]
    with warnings.catch_warnings(action="error"):
        parts = partition(SOURCE, 8, weights=weights, balance="final", imbalance=0.03, **way)
    assert evaluate(SOURCE, parts, weights=weights)["imbalance"] < 0.035


@pytest.mark.parametrize("heavy", [[900], [300] * 9, [5000]], ids=["one", "many", "huge"])
def test_the_remedy_for_heavy_vertices_works(heavy):
    weights = np.r_[np.ones(GRAPH.vertices - len(heavy)), heavy]
    options = {"parts": 8, "weights": weights, "balance": "final", "imbalance": 0.03}
    with pytest.warns(UserWarning, match="the imbalance is") as caught:
        partition(SOURCE, **options)
    flag, value = re.search(r"(-k|--imbalance) ([\d.]+)", str(caught[0].message)).groups()
    options |= {"parts": int(value)} if flag == "-k" else {"imbalance": float(value)}
    with warnings.catch_warnings(action="error"):
        partition(SOURCE, **options)
