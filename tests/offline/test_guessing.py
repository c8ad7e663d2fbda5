"""Files that could be read in more than one way, and files as other libraries write them."""

import csv
import gzip
import json
import resource
import subprocess
import tarfile
import warnings
from collections import Counter
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
import xgi
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hyperweir import InputError, OptionError, evaluate, partition
from hyperweir._cli import main
from hyperweir._offline import formats
from hyperweir._offline.reading import FileOptions
from hyperweir._schema import build
from support import HYPERWEIR, cli, data

pytestmark = pytest.mark.usefixtures("slow")


def read(path, text=None, **options):
    """The vertices' names (or their number), the numbers of nets and pins, and the warnings."""
    if text is not None:
        path.write_text(text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        block = formats.read(path, build(FileOptions, options)).whole()
    said = " | ".join(str(warning.message) for warning in caught)
    return block.names or len(block), len(set(block.nets.tolist())), len(block.nets), said


@pytest.mark.parametrize(
    ("name", "text", "vertices", "nets", "pins", "doubt"),
    [
        ("a.csv", "a,x,1\nb,x,2\nc,y,1\n", "a b c", 2, 3, ""),
        ("a.csv", "who,what,stars\na,x,n/a\nb,x,2\nc,y,1\n", "a b c", 2, 3, ""),
        ("a.csv", "a,x,n/a\nb,x,2\nc,y,1\n", "a b c", 2, 3, ""),
        ("a.csv", "a,x,1\nb,y,2\nc,z,1\n", "a b c", 3, 3, ""),
        ("a.csv", "tool,rows_seen\n1,10\n1,11\n", "1", 2, 2, ""),
        ("a.csv", "to_user,from_user\n10,1\n11,1\n", "1", 2, 2, "'from_user' as the vertex"),
        ("a.csv", "id,source,target\n1,a,x\n2,a,y\n", "a", 2, 2, "--columns"),
        ("a.csv", "id,who,what\n1,a,x\n2,a,y\n", "1 2", 1, 2, "--columns"),
        ("a.csv", "node,edge\n007,1\n7,01\n", "007 7", 2, 2, ""),
        ("a.csv", "node,edge\n1,7.0\n2,7\n", "1 2", 2, 2, "'7.0' and '7'"),
        ("a.csv", "{0a-1},x\n{0b-2},x\n", "{0a-1} {0b-2}", 1, 2, ""),
        ("a.csv", "id_1,id_2\n0,1\n0,2\n1,2\n", "0 1", 2, 3, "--undirected"),
        ("a.csv", "sep=;\nnode;edge\na,b;x\n", "a,b", 1, 1, ""),
        ("a.csv", "#a,x\nb,x\n", "b", 1, 1, ":1: passed over"),
        ("a.tsv", "node\tedge\n#a\tx\nb\tx\n", "#a b", 1, 2, ":2: taken as a row"),
        ("a.txt", "1,2,3\n3,4\n4,5,6\n", "1 3 4", 5, 5, "hyperedges, baskets"),
        ("a.txt", "9 2 3\n4\n", "9 2 3 4", 2, 4, "read as hyperedges"),
        ("a.txt", "1 2 5\n2 3 7\n", "1 2", 4, 4, "read as records"),
        ("a.txt", "1 7 0.5\n2 7 1\n3 8 2\n", "1 2 3", 2, 3, "read as an edge list"),
        ("a.txt", "3 6\n4 5 6\n3 4\n1 2 3\n", 6, 3, 8, "read as hMETIS"),
        ("a.txt", "4 5\n2 3 4\n1 3\n1 2 4\n1 3\n", 4, 5, 10, "read as a METIS"),
        ("a.txt", "1 7 8\n2 8 9\n3 9 7\n", "1 2 3", 3, 6, "read as records"),
        ("a.txt", "5 70 80\n2 80\n5 70\n", "5 2 5", 2, 4, "read as records"),
        ("a.txt", "7 12 34\n8 12 35\n9 13 34\n7 12 35\n", "7 8 9 7", 4, 8, "read as records"),
        ("a.txt", '7 12 34\n{"vertex":1,"nets":[2]}\n', "7 1", 3, 3, "read as records"),
        ("a.txt", "7 12 34\n8,12,35\n9;12;1 4\n", "7 8 9", 5, 7, "read as records"),
        ("a.tsv", "1\t5000\n" * 3000 + "7 8000\n", "1 7", 2, 3001, ""),
        ("a.csv", "source,target\n1,2\n#note,\n3,4\n5 6\n", "1 3 5", 3, 3, ""),
        ("a.csv", "id,source,target\n1,a,\n2,b,c\n", "1 2", 2, 2, "'id' as the vertex"),
        ("a.edgelist", "1,2,3\n3,4\n", "1 2 3 4", 2, 5, "read as hyperedges"),
        ("a.hyperedges", "whole milk\tbread\nbread\n", ["whole milk", "bread"], 2, 3, ""),
        ("a.hgr", "4 5\n2 3 4\n1 3\n1 2 4\n1 3\n", 5, 4, 10, "METIS graph too"),
        ("a.graph", "3 1\n2\n1\n", 3, 1, 2, "taken as isolated"),
        ("a.baskets", "10 20 30\n\n10 020 x\n\n\n", 3, 5, 6, ""),
        ("a.hyperedges", "a b,c\n\nc,007,7\n", ["a b", "c", "007", "7"], 2, 5, ""),
        ("a.jsonl", '{"node":"gw","nets":[1],"to":6}\n{"nets":[1]}\n', "0 1", 1, 2, ""),
        ("a.json", '{"name":"t","incidences":[{"edge":0,"node":1}]}', "1", 1, 1, ""),
        ("a.json", '{"metadata":1,"nets":[1]}', "0", 1, 1, ""),
        ("a.json", '{"incidences":[{"edge":0,"node":1}],"nodes":[{"node":2}]}', "2 1", 1, 1, ""),
    ],
)
def test_how_a_file_is_read(tmp_path, name, text, vertices, nets, pins, doubt):
    *found, said = read(tmp_path / name, text)
    assert found == [vertices.split() if isinstance(vertices, str) else vertices, nets, pins]
    assert doubt in said and bool(doubt) == bool(said)


@pytest.mark.parametrize("lines", ["8\t1\n7\t0\n", "\t007\t0\n008,\t1\n", "008\t,1\n007 0\n"])
def test_a_partition_file_may_be_typed_loosely(tmp_path, lines):
    (tmp_path / "a.csv").write_text("007,x\n008,x\n")
    (tmp_path / "parts").write_text(lines)
    assert evaluate(tmp_path / "a.csv", tmp_path / "parts")["connectivity"] == 1


def test_a_guess_is_told_once_and_flags_end_it(tmp_path):
    (tmp_path / "a.csv").write_text("when,who,what\n1,a,x\n2,b,x\n")
    (tmp_path / "a.txt").write_text("1 7 8\n2 8\n3 9 7\n")
    for name, told, flags in [
        ("a.csv", "with a header, 'when' as the vertex", ["--columns", "who,what"]),
        ("a.txt", "read as records", ["--format", "baskets"]),
    ]:
        command = "partition", name, "-k", 1, "--balance", "final", "--json"
        (line,) = cli(*command, cwd=tmp_path).stderr.splitlines()
        assert told in line and flags[0] in line
        assert not cli(*command, *flags, cwd=tmp_path).stderr
    assert read(tmp_path / "a.csv", columns="3,2")[:3] == (["x"], 2, 2)
    for columns, cause in [("whom,what", "did you mean 'who'"), ((1, 4), "has 3"), ("a", "two")]:
        with pytest.raises(OptionError, match=cause):
            read(tmp_path / "a.csv", columns=columns)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("sep", [",", "\t", ";"])
def test_what_pandas_writes(tmp_path, index, sep):
    names = ["a", 'say "b"', "two\nlines", "c,d;e", "007"] * 30_000  # quotes span the chunks
    frame = pd.DataFrame({"node": names, "edge": range(len(names)), "note": "x\n\ny"})
    frame.loc[1, "note"] = None
    frame.to_csv(tmp_path / "a.csv", index=index, sep=sep)
    assert read(tmp_path / "a.csv") == (names[:5], len(names), len(names), "")
    pd.DataFrame([["a", "x"], ["b", "x"]]).to_csv(tmp_path / "a.csv", index=index, sep=sep)
    assert read(tmp_path / "a.csv")[:3] == (["a", "b"], 1, 2)


@pytest.mark.parametrize("name", ["a.edgelist", "a.txt"])
@pytest.mark.parametrize("writer", [nx.write_edgelist, nx.write_weighted_edgelist])
def test_what_networkx_writes(tmp_path, name, writer):
    graph = nx.karate_club_graph()
    nx.set_edge_attributes(graph, "a, b", "label")
    writer(graph, tmp_path / name)
    assert read(tmp_path / name)[2] == 78 and "--undirected" in read(tmp_path / name)[3]
    names, _, pins, _ = read(tmp_path / name, undirected=True)
    assert (len(names), pins) == (34, 156)


def test_what_xgi_writes(tmp_path):
    graph = xgi.Hypergraph([[1, 2, 3], [3, 4], [4, 5, 6]])
    graph.set_edge_attributes({1: {"weight": 5}})
    xgi.write_hif(graph, tmp_path / "a.json")
    assert evaluate(tmp_path / "a.json", [0, 0, 0, 1, 1, 1])["connectivity"] == 5
    for name, writer in [
        ("hyperedges.txt", xgi.write_edgelist),
        ("a.edgelist", xgi.write_edgelist),
        ("b.txt", xgi.write_bipartite_edgelist),
    ]:
        writer(graph, tmp_path / name)
        assert read(tmp_path / name)[:3] == (list("123456"), 3, 8)


def test_large_files_are_guessed_and_read_across_their_chunks(tmp_path):
    graph = data.generate("groups", 20_000)
    rows, nets = graph.rows(), len(set(graph.nets.tolist()))
    lines = "".join(" ".join(str(net + 1) for net in row) + "\n" for row in rows)
    pins = [{"node": v, "edge": net} for v, row in enumerate(rows) for net in row]
    assert read(tmp_path / "a.baskets", lines)[:3] == (len(rows), nets, len(pins))
    header = f"{len(rows)} {graph.nets.max() + 1}\n"
    assert read(tmp_path / "a.txt", header + lines)[1:3] == (len(rows), len(pins))
    assert read(tmp_path / "b.txt", lines)[1:3] == (len(rows), len(pins))
    for document in ({"x": [1], "incidences": pins}, [{"nets": row} for row in rows]):
        assert read(tmp_path / "a.json", json.dumps(document))[1:] == (nets, len(pins), "")
    with pytest.raises(InputError, match=f":{len(rows)}: .nets. must be an array"):
        items = [json.dumps({"nets": row}) for row in [*rows[1:], 7]]
        read(tmp_path / "a.json", "[" + ",\n".join(items) + "]")


@settings(max_examples=150)
@example(["BZh91AY&SY", "", "a;", "\ufeffa", "a\\x41", "\ud800", " 1", "a\0", "1"])
@example(["\0a"])
@given(
    st.lists(st.text('a1 ,;\t\r\n#%\\"x{\x85é') | st.text(), min_size=1, max_size=6, unique=True)
)
def test_evaluate_reads_what_partition_writes_for_any_name(tmp_path_factory, names):
    folder = tmp_path_factory.mktemp("names")
    path, output = folder / "a.hif", folder / "out"
    path.write_text(json.dumps({"incidences": [{"node": name, "edge": 1} for name in names]}))
    assert main(["partition", str(path), "-k", str(len(names)), "-o", str(output), "--json"]) == 0
    assert evaluate(path, output)["connectivity"] == len(names) - 1
    lines = output.read_bytes().split(b"\n")[:-1]
    output.write_bytes(b"\n".join(lines[::-1]))
    assert evaluate(path, output)["connectivity"] == len(names) - 1
    typed = [name for name in names if name and name.isprintable()] or ["a"]
    with open(folder / "a.csv", "w") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(
            [("node", "edge"), *((n, 1) for n in typed)]
        )
    assert read(folder / "a.csv")[0] == typed


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.jsonl", b'{"nets":[1],"payload":"'),
        ("a.json", b'[{"nets":[1]},{"payload":"'),
        ("a.hif", b'{"incidences":[{"node":"'),
        ("a.csv", b'a,b\nc,"' + b"x\n" * 9),
        *((f"a.{kind}", b"1 ") for kind in ("hgr", "baskets", "txt")),
    ],
)
def test_an_endless_line_is_refused_in_little_memory(tmp_path, name, start):
    filler = b"xxxxxxx\n" if name == "a.csv" else b"xxxxxxxx"
    (tmp_path / name).write_bytes(gzip.compress(start) + gzip.compress(filler * (1 << 20)) * 200)
    done = subprocess.run(
        [*HYPERWEIR, "partition", tmp_path / name, "-k", "2"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30)),
    )
    assert done.returncode == 2 and "is longer than 32 MiB" in done.stderr


def test_what_a_release_has_guessed_stays(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/guesses.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    rows = [line.split("\t") for line in (tmp_path / "counts.tsv").read_text().splitlines()]
    assert len(rows) > 20
    for name, *counts in rows:
        vertices, nets, pins, _ = read(tmp_path / name)
        found = [vertices if isinstance(vertices, int) else len(vertices), nets, pins]
        assert [name, *map(str, found)] == [name, *counts]


def test_a_separator_is_named_doubted_and_given(tmp_path):
    path = tmp_path / "a.hyperedges"
    assert "give --separator" in read(path, "Smith, J.; Lee, K.\nLee, K.; Wu, X.\n")[3]
    assert read(path, separator=";") == (["Smith, J.", "Lee, K.", "Wu, X."], 2, 4, "")
    assert "split at each comma" in cli("partition", path, "-k", 1).stderr
    assert "'1,2'" in read(path, "7\n" * 1_200_000 + "1,2\n")[3]
    assert "'[2'" in read(path, "1 [2 3]\n")[3]
    assert read(tmp_path / "a.csv", "a|x,y\nb|x,y\n", separator="|")[:3] == (["a", "b"], 1, 2)
    with pytest.raises(OptionError, match="one mark"):
        read(path, separator="ab")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.hgr", "1 2 10\n1 2\n2.0\n3.00\n"),
        ("a.netl", "2 1 10\n2.0 1\n3 1\n"),
        ("a.jsonl", '{"nets":[1],"weight":2.0}\n%\n{"nets":[1],"weight":3}\n'),
        ("a.json", '[{"nets":[1],"weight":2.0},\n{"nets":[1],"weight":3}]\n'),
        ("a.json", '{"nodes":[{"node":1,"weight":2.0},{"node":2,"weight":3}],"incidences":[]}'),
    ],
)
def test_comments_and_whole_floats_are_taken_everywhere(tmp_path, name, text):
    (tmp_path / name).write_text(
        "% made by a script\n" + text.replace('s":[]', 's":[{"node":1,"edge":1}]')
    )
    assert evaluate(tmp_path / name, [0, 1])["imbalance"] == 0.2
    assert sorted(partition(tmp_path / name, 2, balance="final")) == [0, 1]


def test_weights_among_attributes_are_told_of(tmp_path):
    nodes = [{"node": "ann", "attrs": {"weight": 61}}, {"node": "bo", "attrs": {"weight": 95}}]
    path = tmp_path / "a.hif"
    path.write_text(json.dumps({"nodes": nodes, "incidences": [{"node": "ann", "edge": 1}]}))
    done = cli("partition", path, "-k", 2, "--balance", "final")
    assert "--unweighted" in done.stderr and "over the limit of 86" in done.stderr
    assert "lower --imbalance" not in done.stderr
    assert evaluate(path, [0, 1], unweighted=True)["imbalance"] == 0


@pytest.mark.parametrize("repeat", ["sticky", "drop"])
def test_final_counts_a_device_once(tmp_path, repeat):
    (tmp_path / "a.records").write_text("".join(f"{i % 40} 100\n" for i in range(400)))
    parts = partition(tmp_path / "a.records", 4, repeat=repeat, balance="final")
    assert max(Counter(parts.tolist()).values()) == 110
