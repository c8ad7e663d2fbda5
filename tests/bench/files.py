"""Large files through the whole command, and further passes over them."""

import json
import os
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from bench import best_time, geomean, goal, laboratory, on_all_cores, publish, show, table
from bench.core import cases, freight, freight_partition
from hyperweir import partition
from support import HYPERWEIR, data, large

ALLOWED_MIB = 16 + 96
# A child's peak RSS begins as its parent's, so a small process starts the command.
_MEASURE = """
import json, os, subprocess, sys
usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
assert not usage[1]
print(json.dumps([usage[2].ru_utime + usage[2].ru_stime, usage[2].ru_maxrss / 1024]))
"""


def cost_of(*words, rounds=3):
    """The least CPU time, and the highest peak in MiB."""
    command = [HYPERWEIR[0], "-c", _MEASURE, *HYPERWEIR, *map(str, words)]
    runs = [subprocess.run(command, capture_output=True, check=True) for _ in range(rounds)]
    seconds, peaks = zip(*(json.loads(run.stdout) for run in runs), strict=True)
    return min(seconds), max(peaks)


def formats():
    graph, rows = large.load("linux"), []
    matrix = scipy.sparse.csr_matrix((np.ones(len(graph.nets)), graph.nets, graph.indptr)).tocsc()
    with laboratory() as lab:
        paths = [lab.directory / f"g.{suffix}" for suffix in ("netl", "hgr", "mtx")]
        data.write_net_list(paths[0], graph)
        data.write_net_list(paths[1], data.Graph("", "", matrix.indptr, matrix.indices))
        scipy.io.mmwrite(paths[2], matrix, field="pattern")
        out = lab.directory / "parts"
        for path in paths:
            costs = [
                cost_of("partition", path, "-k", 32, "-o", out),
                cost_of("partition", path, "-k", 32, "--shuffle", 1, "-o", out, rounds=1),
                cost_of("evaluate", path, out, rounds=1),
                cost_of(
                    "compare",
                    path,
                    "-k",
                    32,
                    "--algorithms",
                    "weir",
                    "--burst",
                    32,
                    "--json",
                    rounds=1,
                ),
            ]
            rows.append((f"`{path.suffix}`", *costs))
            goal(f"{path.suffix}: CPU / a net-list's", costs[0][0] / rows[0][1][0], 3)
            goal(f"{path.suffix}: the highest peak", max(peak for _, peak in costs), ALLOWED_MIB)
    cells = [(name, *(f"{s:.1f} s, {peak:.0f} MiB" for s, peak in costs)) for name, *costs in rows]
    headings = "CPU, peak RSS", "`partition`", "with `--shuffle`", "`evaluate`", "`compare`"
    show(table(headings, cells))


def restreaming():
    if not freight_partition:
        return print("skipped: there is no FREIGHT")

    def ratios(graph, k, rounds, passes=None):
        base = freight(graph, k, 2 * rounds - 1)
        source = graph.indptr, graph.nets
        seconds, parts = best_time(
            lambda _: partition(source, k, refine="restream", passes=passes), rounds=rounds
        )
        return np.r_[graph.cut(parts), seconds, freight(graph, k, 1, passes=5)] / np.tile(base, 2)

    found = np.array([ratios(graph, k, 3) for graph, k in cases()])
    rows = [(f"{len(found)} cases", *map(geomean, found.T))]
    goal("cut / FREIGHT", rows[0][1], 0.56)
    goal("time / FREIGHT", rows[0][2], 12)
    found = np.array([ratios(graph, k, 3, passes=3) for graph, k in cases()])
    rows.append(("the same, with `--passes 3`", *map(geomean, found.T)))
    rows += [(f"{g.name}, {g.order}", *ratios(g, 32, 1)) for g in large.graphs()]
    cells = [(n, f"{a:.2f}", f"{b:.1f}", f"{c:.2f}", f"{d:.1f}") for n, a, b, c, d in rows]
    headings = (
        "against one pass of FREIGHT",
        "`restream`: cut",
        "time",
        "FREIGHT with five passes: cut",
        "time",
    )
    return publish("benchmarks.md", "restream", table(headings, cells))


def partitioning_again():
    def ratios(graph):
        source, known = (graph.indptr, graph.nets), graph.vertices * 9 // 10
        before = partition(source, 16, refine="restream")
        earlier = graph.indptr[: known + 1], graph.nets[: graph.indptr[known]]
        starts = {17: before, 15: before, 16: partition(earlier, 16, refine="restream")}
        found = []
        for k, initial in starts.items():
            fresh = graph.cut(partition(source, k, refine="restream"))
            again = (partition(source, k, initial=initial, max_moves=s) for s in shares)
            found.append([graph.cut(parts) / fresh for parts in again])
        return found

    shares = 0, 0.01, 0.05, 0.2
    found = np.array(on_all_cores(partial(ratios, graph.shuffled()) for graph in data.graphs()))
    rows = []
    for i, name in enumerate(("16 parts to 17", "16 parts to 15", "a tenth of the vertices new")):
        rows.append((name, *(f"{geomean(own):.2f} ({max(own):.2f})" for own in found[:, i].T)))
        goal(name, geomean(found[:, i, shares.index(0.05)]), 1.15)
    publish("benchmarks.md", "again", table(("`--max-moves`", *map(str, shares)), rows))


def a_billion_pins(pins=10**9, degree=20, tenths=10):
    """Each vertex has nets near a place that moves on, so new nets never stop coming."""
    vertices, step, rng = pins // degree, 50_000, np.random.default_rng(1)
    digits = np.array([list(b"%04d" % n) for n in range(10_000)], np.uint8).view(np.uint32).ravel()
    words = "partition", "-", "--format", "netl", "-k", "256", "--json"
    process = subprocess.Popen([*HYPERWEIR, *words], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdin.write(b"%d 99999999\n" % vertices)
    text = np.zeros((step, degree), [("high", np.uint32), ("low", np.uint32), ("end", "S1")])
    text["end"] = [b" "] * (degree - 1) + [b"\n"]
    marks = [(0, 0)]
    for start in range(0, vertices, step):
        places = np.arange(start, start + step, dtype=np.int32)[:, None] + 1
        nets = places + rng.integers(2000, size=(step, degree), dtype=np.int32)
        text["high"], text["low"] = digits[nets // 10_000], digits[nets % 10_000]
        process.stdin.write(text.tobytes())
        if (start + step) % (vertices // tenths) == 0:
            ticks = Path(f"/proc/{process.pid}/stat").read_text().split()[13:15]
            peak = Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
            marks.append((sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(peak) / 1024))
    assert json.loads(process.communicate()[0])["vertices"] == vertices
    each = np.diff([seconds for seconds, _ in marks]) / (pins / tenths) * 1e9
    rows = [
        ("CPU time for a pin", *(f"{each[i]:.0f} ns" for i in (0, 4, -1))),
        ("peak RSS so far", *(f"{marks[i][1]:.0f} MiB" for i in (1, 5, -1))),
    ]
    publish("paper.md", "billion", table(("", "first tenth", "fifth", "last"), rows))
