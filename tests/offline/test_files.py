"""`partition`, `evaluate` and `compare`, on one small hypergraph written in every format."""

import gzip
import json
import lzma
import os
import re
import subprocess
import tomllib
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
import scipy.sparse

from hyperweir import InputError, Partitioner, evaluate, partition
from hyperweir._cli import main
from hyperweir._config import parse
from support import HYPERWEIR, cli, data, fleets
from support.models import cut

pytestmark = pytest.mark.usefixtures("slow")

ROWS = [[1, 2], [1, 3], [2], [2, 3], [3]]
PARTS = [0, 1, 0, 1, 0]
PINS = [(v, n) for v, row in enumerate(ROWS, 1) for n in row]
PLAIN = {
    "g.netl": "5 3\n1 2\n1 3\n2\n2 3\n3\n",
    "g.hgr": "3 5\n1 2\n1 3 4\n2 4 5\n",
    "g.patoh": "0 5 3 8\n0 1\n0 2 3\n1 3 4\n",
    "g.mtx": "%%MatrixMarket matrix coordinate real general\n5 3 8\n"
    + "".join(f"{v} {n} -.5e1\n" for v, n in PINS),
    "g.csv": "".join(f"{v},{n}\n" for v, n in PINS),
    "g.txt": "# Nodes: 5 Edges: 8\n" + "".join(f"{v} {n}\n" for v, n in PINS),
    "g.records": "".join(f"{v} {' '.join(map(str, row))}\n" for v, row in enumerate(ROWS, 1)),
    "g.jsonl": "".join(json.dumps({"vertex": v, "nets": row}) + "\n" for v, row in enumerate(ROWS)),
    "g.json": json.dumps({"incidences": [{"node": f"v{v}", "edge": n} for v, n in PINS]}) + "\n",
}
WEIGHTED = {  # vertex weights 1 to 5; net costs 10, 20, 30
    "w.netl": "5 3 11\n1 1 10 2 20\n2 1 10 3 30\n3 2 20\n4 2 20 3 30\n5 3 30\n",
    "w.hgr": "3 5 11\n10 1 2\n20 1 3 4\n30 2 4 5\n1\n2\n3\n4\n5\n",
    "w.patoh": "1 5 3 8 3\n10 1 2\n20 1 3 4\n30 2 4 5\n1 2 3\n4 5\n",
    "w.hif": json.dumps(
        {
            "nodes": [{"node": v, "weight": v} for v in range(1, 6)],
            "edges": [{"edge": n, "weight": 10.0 * n} for n in (1, 2, 3)],
            "incidences": [{"node": v, "edge": str(n)} for v, n in PINS],
        }
    ),
}
SAVED = {
    "as it is": lambda text: text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no bom": lambda text: text.encode("utf-16-be"),
    "trailing blanks": lambda text: (text.replace("\n", " \t\n") + "\n\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "comments": lambda text: (text if text[0] == "{" else text.replace("\n", "\n# 1 é\n")).encode(),
    "gz": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode("utf-16")),
}


def write(directory, name, content):
    (directory / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return directory / name


def essentials(score):
    return [score[key] for key in ("vertices", "nets", "pins", "connectivity", "cut_nets")]


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("saved", SAVED)
def test_every_format_however_it_was_saved(tmp_path, name, saved):
    path = write(
        tmp_path, name + {"gz": ".gz", "xz": ".xz"}.get(saved, ""), SAVED[saved](PLAIN[name])
    )
    score = evaluate(path, PARTS)
    assert essentials(score) == [5, 3, 8, cut(ROWS, PARTS), 3] and score["imbalance"] == 0.2
    core = Partitioner(2, "minmax-n2p", balance="final", total=5)
    expected = [core.assign(row) for row in ROWS]
    assert partition(path, 2, algorithm="minmax-n2p", balance="final").tolist() == expected


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_and_costs(tmp_path, name):
    path = write(tmp_path, name, WEIGHTED[name])
    score = evaluate(path, [0, 0, 0, 1, 1])
    assert (score["connectivity"], score["cut_nets"], score["max_load"]) == (50, 2, 9)
    core = Partitioner(2, balance="final", total=15)
    expected = [core.assign(row, v, [10 * n for n in row]) for v, row in enumerate(ROWS, 1)]
    assert partition(path, 2, balance="final").tolist() == expected


@pytest.mark.parametrize(
    ("name", "text", "options", "expected"),
    [
        ("a.netl", "3 2\n1 1 2 1\n\n2\n", {}, [3, 2, 3, 1, 1]),
        ("a.netl", "3 2\n1\n1\n\n", {}, [3, 2, 2, 1, 1]),
        ("a.hgr", "1 3\n\n1 3 1\n", {}, [3, 1, 2, 1, 1]),
        ("a.graph", "% triangle\n3 3\n2 3\n1 3\n1 2\n", {}, [3, 3, 6, 3, 3]),
        ("a.graph", "3 1 111\n9 1 3 7\n9 1\n9 1 1 7\n", {}, [3, 1, 2, 7, 1]),
        ("a.graph", "3 2\n2 3 3\n1\n1\n", {"column_net": True}, [3, 3, 4, 1, 1]),
        (
            "a.mtx",
            "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n1 1\n3 1\n",
            {},
            [3, 3, 3, 1, 1],
        ),
        ("a.csv", 'source,target\n"a,1",x\nb,x\nc,y\nb,x\n', {}, [3, 2, 3, 1, 1]),
        ("a.csv", "Bon;Artikel;Preis\n1;7;0,5\n2;7;1,5\n3;8;2\n", {}, [3, 2, 3, 1, 1]),
        ("a.csv", "who,what\na,x\nb,x\nc,y\n", {"header": True}, [3, 2, 3, 1, 1]),
        ("a.csv", "edge,node\n7,1\n7,2\n8,3\n", {}, [3, 2, 3, 1, 1]),
        ("a.edges", "1 2\n2 3\n", {"undirected": True}, [3, 3, 4, 1, 1]),
        ("a.txt", "a x y\nb x\nc z\n", {"ids": "any"}, [3, 3, 4, 1, 1]),
        ("a.json", '[\n {"nets": [1]},\n {"nets": []},\n {"nets": ["1"]}\n]', {}, [3, 1, 2, 1, 1]),
        ("a.hgr", "3 2\n1\n1\n2\n", {"format": "netl"}, [3, 2, 3, 1, 1]),
    ],
)
def test_what_each_format_means(tmp_path, name, text, options, expected):
    assert essentials(evaluate(write(tmp_path, name, text), [0, 1, 2], **options)) == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.netl", "", ":1: the file has no header"),
        ("a.netl", "3 2\n1\n2\n", ":3: the file ends after 2 vertices, but its header has 3"),
        ("a.netl", "1 2\n1\n\n2\n", ":4: more lines than the header's 1 vertices"),
        ("a.netl", "2 2\n% c\n1\n2 3\n", ":4: net 3 is outside 1 to 2"),
        ("a.netl", "1 2\n0\n", ":2: net 0 is outside"),
        ("a.netl", "1 2\n-1\n", ":2: '-1' is not a whole number"),
        ("a.netl", "1 2\n" + "9" * 25, "is too large"),
        ("a.netl", "1 2 1\n1\n", ":2: expected pairs"),
        ("a.netl", "999999999999 2\n1\n", "the file ends after 1 vertices"),
        ("a.netl", PLAIN["g.hgr"].replace("3 5", "3 4"), ":4: net 5 is outside 1 to 4"),
        ("a.netl", PLAIN["g.mtx"], ":1: this is a Matrix Market file"),
        ("a.netl", PLAIN["g.json"], "is this a FREIGHT net-list?"),
        ("a.netl", b"\x89PNG\r\n\x1a\n\0\0", ":1: "),
        ("a.netl.gz", gzip.compress(b"1 1\n1\n", mtime=0)[:-6], "cannot be unpacked"),
        ("a.hgr", "1 2000000000\n1\n", ":1: the header has 2000000000 vertices"),
        ("a.hgr", "1 2 10\n1 2\n5\n", ":3: 1 vertex weights"),
        ("a.hgr", PLAIN["g.patoh"], ":1: expected the header"),
        ("a.patoh", "0 2 1 3\n0 1\n", ":1: the header has 3 pins"),
        ("a.graph", "2 2\n2\n1\n", "header's 2 edges"),
        ("a.graph", "3 1\n2\n3\n\n", "only one of its ends"),
        ("a.mtx", "3 3 1\n1 1\n", ":1: expected '%%MatrixMarket"),
        ("a.mtx", PLAIN["g.mtx"].replace("5 3 8", "5 3 9"), ":10: the file has 8 entries"),
        ("a.mtx", PLAIN["g.mtx"].replace("5 3 8", "5 2 8"), ":6: column 3 is outside"),
        ("a.csv", "1,2\n3\n", ":2: expected a vertex and a net"),
        ("a.csv", "1,2,5\n3,,4\n", ":2: expected a vertex and a net"),
        ("a.csv", "1,2\n3,4\n5,6,7\n", ":3: 3 columns"),
        ("a.csv", b"a,b\ncaf\xe9,b\n", ":2: it is not UTF-8"),
        ("a.txt", PLAIN["g.txt"].replace("8", "9"), ":1: the header has 9 edges"),
        ("a.txt", "4 9\n1 2 3\n1\n2 9\n4\n", "give --format"),
        ("a.hif", '{"incidences": [\n{"node": 1}]}', 'incidences[0] needs "edge"'),
        ("a.hif", '{"incidences": [\n}', ":2: not JSON"),
        ("a.hif", "[" * 100_000, "nested too deep"),
        ("a.records", "1 2\n\nx 3\n", ":3: ids must be unsigned"),
        ("a.dat", "1 2\n", "give --format"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_bad_files_exit_2_and_leave_the_output(tmp_path, capsys, name, content, message):
    path, output = write(tmp_path, name, content), write(tmp_path, "out", "kept")
    assert main(["partition", str(path), "-k", "2", "-o", str(output)]) == 2
    assert main(["partition", str(path), "-k", "2"]) == 2
    captured = capsys.readouterr()
    assert captured.out == "" and str(path) in captured.err and message in captured.err
    assert output.read_text() == "kept" and len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("1,5\n2,5\n3,5\nn/a,5\n", "'n/a' is taken for an id"),
        ("1,5\n#tag,5\n", ":2: passed over as a comment"),
        ("who,what\na,x\n", ":1: taken as data"),
    ],
)
def test_doubtful_edge_lists_give_a_warning(tmp_path, text, doubt):
    with pytest.warns(UserWarning, match=doubt):
        partition(write(tmp_path, "a.csv", text), 2)


def test_hif_weights_that_are_not_whole_are_left_out_with_a_warning(tmp_path):
    path = write(tmp_path, "a.hif", WEIGHTED["w.hif"].replace('"weight": 1}', '"weight": 0.5}'))
    with pytest.warns(UserWarning, match="node weights"):
        assert evaluate(path, PARTS)["max_load"] == 3


def test_the_commands(tmp_path):
    path, output = write(tmp_path, "g.hgr", PLAIN["g.hgr"]), tmp_path / "out"
    summary = json.loads(
        cli("partition", path, "-k", 2, "-o", output, "--json", "--burst", 1, "--estimate").stdout
    )
    parts = [int(line) for line in output.read_text().splitlines()]
    score = json.loads(cli("evaluate", path, output, "--json").stdout)
    assert score["connectivity"] == cut(ROWS, parts) == summary["cut_estimate"]
    piped = cli(
        "partition",
        "-",
        "--format",
        "hmetis",
        "-k",
        2,
        "--burst",
        1,
        input=gzip.compress(path.read_bytes()),
    )
    assert piped.stdout == output.read_text() and "imbalance" in piped.stderr
    for arguments, message in (
        (("partition", path, "-k", 0), "--parts: must be from 1"),
        (("partition", path, "-k", 2, "--max-lead", "x"), "--max-lead: expected an integer"),
        (("partition", path, "-k", 2, "-o", tmp_path / "no/out"), "no/out: No such file"),
        (("partition", tmp_path / "absent.hgr", "-k", 2), "absent.hgr: No such file"),
        (
            ("evaluate", path, write(tmp_path, "short", "0\n1\n")),
            "short:2: 2 parts, but the hypergraph has 5",
        ),
        (("evaluate", path, output, "-k", 1), "a part is outside 0 to 0"),
    ):
        done = cli(*arguments)
        assert done.returncode == 2 and message in done.stderr


def test_named_vertices_survive_the_partition_file(tmp_path):
    names = ["a\tb", "#c", "d e ", "é\\n", "f\n1"]
    path = write(
        tmp_path,
        "g.hif",
        json.dumps({"incidences": [{"node": names[v - 1], "edge": n} for v, n in PINS]}),
    )
    lines = cli("partition", path, "-k", 2, "--burst", 1).stdout.splitlines()
    assert len(lines) == 5 and lines[0] == "a\\x09b\t0"
    expected = evaluate(path, [int(line.split("\t")[1]) for line in lines])
    assert evaluate(path, write(tmp_path, "out", "\r\n".join(lines[::-1]))) == expected
    with pytest.raises(InputError, match="no part is given for vertex"):
        evaluate(path, write(tmp_path, "out", "\n".join(lines[1:])))


@pytest.mark.parametrize(
    "options", [{}, {"refine": "ref-rlx"}, {"refine": "ref-rlx-sv", "buffer": 0.4}], ids=str
)
def test_files_matrices_and_arrays_agree(tmp_path, options):
    graph = data.generate("groups", 12_000)  # more than one chunk
    options = {"algorithm": "minmax-n2p", **options}
    expected = partition((graph.indptr, graph.nets), 8, **options)
    matrix = scipy.sparse.csr_array((np.ones(len(graph.nets), bool), graph.nets, graph.indptr))
    for source in (
        data.write_net_list(tmp_path / "g.netl", graph),
        matrix.tocoo(),
        matrix.toarray(),
    ):
        assert (partition(source, 8, **options) == expected).all()
        assert evaluate(source, expected)["connectivity"] == graph.cut(expected)
    shuffled = graph.shuffled()
    in_that_order = partition((shuffled.indptr, shuffled.nets), 8, **options)
    assert graph.cut(partition(tmp_path / "g.netl", 8, shuffle=1, **options)) == shuffled.cut(
        in_that_order
    )


def peak_bytes(tmp_path, count, *flags):
    write(tmp_path, "g.netl", f"{count} 999\n" + "1 22 333 999\n" * count)
    words = ["partition", tmp_path / "g.netl", "-k", 4, "--memory", "256KiB", *flags]
    tracemalloc.start()
    try:
        assert main([*map(str, words), "-o", str(tmp_path / "out")]) == 0
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_vertex_ordered_file_streams(tmp_path, monkeypatch):
    # The peak is highest when the reading thread has its next block ready while this one is
    # still in use, which is up to the scheduler. Here it always has.
    class Eager(ThreadPoolExecutor):
        def submit(self, *call):
            wait([future := super().submit(*call)])
            return future

    monkeypatch.setattr("hyperweir._offline.one_pass.ThreadPoolExecutor", Eager)
    peak_bytes(tmp_path, 10)  # imports
    short, long = peak_bytes(tmp_path, 500_000), peak_bytes(tmp_path, 3_000_000)
    assert long - short < 250_000  # a tenth of a byte for each further vertex
    # The measure does notice what is kept: the order of a shuffle, and the parts.
    assert peak_bytes(tmp_path, 3_000_000, "--shuffle", 1) > long + 6 * 3_000_000


def test_a_terminal_gets_a_progress_bar(tmp_path):
    terminal, device = os.openpty()
    command = [
        *HYPERWEIR,
        "partition",
        write(tmp_path, "g.hgr", PLAIN["g.hgr"]),
        "-k",
        "2",
        "--json",
    ]
    subprocess.run(command, stderr=device, stdout=subprocess.DEVNULL, check=True)
    assert b"partitioning" in os.read(terminal, 4096)
    os.close(terminal)
    os.close(device)


def test_the_input_is_not_overwritten(tmp_path):
    write(tmp_path, "g.hgr", PLAIN["g.hgr"])
    (tmp_path / "link").symlink_to("g.hgr")
    done = cli("partition", "g.hgr", "-k", 2, "-o", "link", cwd=tmp_path)
    assert done.returncode == 2 and "is the input file" in done.stderr
    assert (tmp_path / "g.hgr").read_text() == PLAIN["g.hgr"]


def test_compare_says_when_a_recording_is_too_short(tmp_path):
    arguments = "compare", "-", "--format", "records", "-k", 2, "--no-plot"
    done = cli(*arguments, input=b"", cwd=tmp_path)
    assert done.returncode == 2 and "no records" in done.stderr
    assert "100% uneven" in cli(*arguments, "--algorithms", "weir", input=b"1 5\n2 5\n").stderr


def test_compare_suggests_a_config_that_runs(tmp_path):
    write(tmp_path, "recording.txt", "\n".join(data.generate("drift", 4000).lines()))
    done = cli("compare", "recording.txt", "-k", 8, "--memory", "256KiB,2MiB", cwd=tmp_path)
    table, suggested = done.stdout.split("\n\n", 1)
    rows = [line.split() for line in table.splitlines()[1:]]
    (chosen,) = (row for row in rows if "suggested" in row)
    assert len({(row[0], row[2]) for row in rows}) == 24 and rows[-1][0] == "random"
    config = parse(tomllib.loads(suggested) | {"source": {"type": "mqtt", "topic": "in"}})
    assert (config.partition.options.algorithm, config.partition.options.burst) == (
        chosen[0],
        int(chosen[2]),
    )
    assert (tmp_path / "compare.png").read_bytes()[:4] == b"\x89PNG"


def test_compare_and_partition_on_a_recording_of_devices(tmp_path):
    write(tmp_path, "fleet.records", "\n".join(fleets.periodic(40_000).lines()))
    done = cli("compare", "fleet.records", "-k", 8, cwd=tmp_path)
    table = [re.split(r"  +", line) for line in done.stdout.split("\n\n")[1].splitlines()[1:]]
    rows = {row[0]: row[1:] for row in table}
    assert list(rows)[:5] == ["hash", "sticky", "follow", "new", "first-net hash"]
    gather = rows["gather, stickiness 1"]
    assert float(gather[2]) < 1.1 < float(rows["hash"][2]) and gather[3] == "<- suggested"
    assert float(gather[0]) < 1.5 and float(rows["hash"][0]) > 4
    assert float(rows["sticky"][1]) == 1 < float(gather[1]) < float(rows["new"][1])
    assert 'repeat = "gather"' in done.stdout and (tmp_path / "compare.png").exists()
    assert done.stdout.splitlines()[-1].startswith("# Use this config")
    fields = json.loads(cli("compare", "fleet.records", "-k", 8, "--json", cwd=tmp_path).stdout)
    _, sticky, follow, new, *_ = fields["repeats"]
    assert follow["peak"] < 1.1 and sticky["moves"] == 0 < follow["moves"] <= 5 < new["moves"]
    lines = cli("partition", "fleet.records", "-k", 8, "--repeat", "sticky", cwd=tmp_path).stdout
    assert len(lines.splitlines()) == 40_000 and len(set(lines.splitlines())) == 200


@pytest.mark.parametrize(
    ("devices", "advice"), [(30, "One machine is enough"), (5000, "A hash of the device is enough")]
)
def test_compare_says_when_placing_is_not_needed(tmp_path, devices, advice):
    lines = (f"{number % devices} {number % devices}" for number in range(40_000))
    write(tmp_path, "fleet.records", "\n".join(lines))
    assert advice in cli("compare", "fleet.records", "-k", 4, "--no-plot", cwd=tmp_path).stdout
