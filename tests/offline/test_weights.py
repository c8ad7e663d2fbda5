"""No weight is dropped unsaid, and no part goes to another vertex than was meant."""

import gzip
import json
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from hyperweir import InputError, OptionError, evaluate, partition
from support import cli

pytestmark = pytest.mark.usefixtures("slow")

RING = [(i, (i + 1) % 8, 1 if i in (1, 5) else 100) for i in range(8)]
MATRIX = scipy.sparse.coo_matrix(([1, 100, 100], ([1, 0, 2], [2, 1, 3])), shape=(4, 4))


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def best_cut(path, **reading):
    parts = partition(path, 2, graph=True, with_names=True, **reading)
    return evaluate(path, parts, graph=True, **reading)["connectivity"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("g.edges", "3 0\n3 1\n0 1\n2 4\n4 5\n2 5\n1 2\n"),
        ("g.edges", "4 1\n4 2\n1 2\n3 5\n5 6\n3 6\n2 3\n"),
        ("g.hyperedges", "4 1\n4 2\n1 2\n3 5\n5 6\n3 6\n2 3\n"),
    ],
)
def test_numeric_ids_and_a_file_by_metis(write, name, text):
    path, parts = write(name, text), write("metis", "0\n0\n1\n0\n1\n1\n")
    reading = {"graph": True} if name == "g.edges" else {}
    with pytest.warns(UserWarning, match="--by-id"):
        assert evaluate(path, parts, **reading)["connectivity"] == 5
    fixed = write("fixed", "0\n-1\n1\n-1\n-1\n-1\n")
    with pytest.warns(UserWarning, match="--by-id"):
        partition(path, 2, fixed=fixed, **reading)
    with warnings.catch_warnings(action="error"):
        assert evaluate(path, parts, by_id=True, **reading)["connectivity"] == 1
        assert [*partition(path, 2, fixed=fixed, by_id=True, **reading)] == [0, 0, 1, 0, 1, 1]


def test_by_id_keeps_the_numbers_that_no_edge_has(write):
    parts = partition(write("g.edges", "2 5\n"), 2, graph=True, by_id=True, with_names=True)
    assert list(parts) == [1, 2, 3, 4, 5] and parts[2] == parts[5]
    for text in "a 1\n", "1 2000000000\n":
        with pytest.raises(InputError, match="leave out --by-id"):
            partition(write("g.edges", text), 2, graph=True, by_id=True)


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_costs_are_in_the_order_of_the_matrixs_data(form):
    matrix = MATRIX.asformat(form)
    for costs in {"costs": matrix.data}, {"cost": "values"}:
        assert evaluate(matrix, [0, 0, 1, 1], graph=True, **costs)["connectivity"] == 1
    with pytest.warns(UserWarning, match="only 4 of the 5 costs"):
        evaluate(matrix, [0, 0, 1, 1], costs=[1] * 5)


@pytest.mark.parametrize(
    ("row", "header", "cost"),
    [
        ("{} {} {{'weight': {}}}", "", None),
        ("{},{},{{'colour': 'red', 'weight': {}.0}}", "", None),
        ("{} {} {{'bytes': {}}}", "", "bytes"),
        ("{} {} {}", "", 3),
        ("{},{},{}", "source,target,bytes\n", "bytes"),
    ],
)
def test_an_edge_lists_weights_are_taken_or_named(write, row, header, cost):
    path = write("g.edgelist", header + "".join(row.format(*edge) + "\n" for edge in RING))
    assert best_cut(path, cost=cost) == 2
    assert ("--cost" in cli("partition", path, "-k", 2, "--graph").stderr) == bool(cost)


def test_weights_that_are_not_whole(write):
    with pytest.warns(UserWarning, match="not whole numbers"):
        assert best_cut(write("g.edgelist", "a b {'weight': 0.5}\nb c {}\nc d {}\n")) == 1
    with pytest.raises(InputError, match=r"g.edgelist:2: the weight '0.5'"):
        best_cut(write("g.edgelist", "a b 1\nb c 0.5\n"), cost=3)
    with pytest.raises(OptionError, match="needs --graph"):
        partition(write("g.edgelist", "a b 1\n"), 2, cost=3)


@pytest.mark.parametrize("kind", [int, float])
def test_a_matrixs_values_are_taken_or_named(tmp_path, kind):
    here, there, values = zip(*RING, strict=True)
    matrix = scipy.sparse.coo_matrix((np.array(values, kind), (here, there)))
    scipy.io.mmwrite(path := tmp_path / "g.mtx", matrix, precision=8)
    assert "--cost values" in cli("partition", path, "-k", 2, "--graph").stderr
    path.write_text(path.read_text()[1:])  # as Network Repository writes its banner
    assert best_cut(path, cost="values") == 2


@pytest.mark.parametrize("step", [1, -1])
def test_an_edge_with_two_costs_has_the_larger(write, step):
    rows = ["a,b,1\n", "b,a,100\n", "b,c,5\n"][::step]
    path = write("g.csv", "source,target,weight\n" + "".join(rows))
    with pytest.warns(UserWarning, match="the largest counts"):
        assert evaluate(path, {"a": 0, "b": 1, "c": 1}, graph=True)["connectivity"] == 100


def test_vertex_weights_for_any_format(write, tmp_path):
    path = write("g.csv", "vertex,net\na,x\na,y\na,y\na,z\nb,x\nc,y\nd,z\n")
    for weights in "pins", write("w", "a\t3\n"), write("w2", "3\n1\n1.0\n1\n"), {"a": 3}:
        a, *others = parts = partition(path, 2, weights=weights)
        assert set(others) == {1 - a} and evaluate(path, parts, weights=weights)["max_load"] == 3
    cli("partition", path, "-k", 2, "--weights", "pins", "-o", out := tmp_path / "out.gz")
    assert gzip.decompress(out.read_bytes()).startswith(b"a\t")
    score = json.loads(cli("evaluate", path, out, "--weights", "pins", "--json").stdout)
    assert (score["imbalance"], score["connectivity"], score["max_volume"]) == (0, 3, 3)
    with pytest.raises(InputError, match="0 parts, but the hypergraph has 4"):
        partition(path, 2, fixed=write("empty", ""))


def test_the_largest_volume_of_a_part():
    source = [0, 3, 4, 5, 6], [0, 1, 2, 0, 0, 1]
    score = evaluate(source, [0, 1, 2, 2], costs=[10, 3, 99])
    assert (score["connectivity"], score["max_volume"]) == (23, 13)
