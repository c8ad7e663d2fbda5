"""Look-ahead against FREIGHT, the paper's refinements and Mt-KaHyPar."""

import time
from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure

from bench import DOCS, best_time, geomean, goal, laboratory, publish, show, table
from bench.core import cases, freight, freight_partition, run
from bench.soak import public_or_generated
from hyperweir import Partitioner
from hyperweir._library.options import DEFAULT_MEMORY, REFINEMENTS, buffer_bytes
from support import data

try:
    import mtkahypar
except ImportError:
    mtkahypar = None

SHARES = (0.03, 0.15, 1.0)


def refined(graph, k, share=None, refine="multilevel", balance="final", rounds=1, **options):
    """The cut and the time. Without a `share` of the pins, all is within 16 MiB."""
    options |= {"balance": balance, "total": graph.vertices if balance == "final" else None}
    if refine == "multilevel":
        options.setdefault("threads", 1)
    if share:
        pins = round(share * (len(graph.nets) + np.count_nonzero(np.diff(graph.indptr) == 0)))
        options |= {"buffer": pins, "memory": 2 * DEFAULT_MEMORY + buffer_bytes(refine, pins)}
    moves = []

    def work(core):
        moves.clear()
        parts = core.assign_many(graph.indptr, graph.nets)
        core.flush()
        return parts

    seconds, parts = best_time(
        work,
        lambda: Partitioner(k, refine=refine, on_move=lambda *m: moves.append(m), **options),
        rounds,
    )
    for vertex, _, new in moves:
        parts[vertex] = new
    return graph.cut(parts), seconds


def formless(count):
    """Four random nets a vertex: the worst case, as its levels keep nearly all their pins."""
    nets = np.random.default_rng(1).integers(count, size=4 * count)
    return data.Graph("formless", "file", np.arange(0, len(nets) + 1, 4), nets)


def offline(solver, graph, k):
    context = solver.context_from_preset(mtkahypar.PresetType.DEFAULT)
    context.set_partitioning_parameters(k, 0.1, mtkahypar.Objective.KM1)
    context.logging = False
    order = np.argsort(graph.nets, kind="stable")
    owners = np.repeat(np.arange(graph.vertices), np.diff(graph.indptr))[order]
    nets = [n.tolist() for n in np.split(owners, np.flatnonzero(np.diff(graph.nets[order])) + 1)]
    whole = solver.create_hypergraph(context, graph.vertices, len(nets), nets)
    seconds, found = best_time(lambda _: whole.partition(context), rounds=1)
    return graph.cut(np.array(found.get_partition())), seconds


def against(results, base):
    return [
        (cut / base_cut, time / base_time)
        for (cut, time), (base_cut, base_time) in zip(results, base, strict=True)
    ]


def means(ratios):
    return [geomean(column) for column in zip(*ratios, strict=True)]


def look_ahead():
    if not freight_partition:
        return print("skipped: there is no FREIGHT")
    found, running, final = defaultdict(list), defaultdict(list), []
    for graph, k in cases():
        print(graph.name, graph.order, k, flush=True)
        turns = [
            (freight(graph, k, 2), refined(graph, k, 0.15), refined(graph, k, 0.15, threads=2))
            for _ in range(2)
        ]
        names = "FREIGHT", "`buffer` 0.15", "the same, `threads` 2"
        for name, own in zip(names, zip(*turns, strict=True), strict=True):
            found[name].append(min(own))
        final.append(found[names[1]][-1][0] / run(graph, k, "weir", rounds=1)[0])
        found["all within 16 MiB"].append(refined(graph, k))
        found["`buffer` 0.15, `passes` 8"].append(refined(graph, k, 0.15, passes=8))
        endless = refined(graph, k, balance="running"), run(graph, k, "weir", 16, "running", 1)
        running[graph.name].append(endless[0][0] / endless[1][0])
    base, rows = found.pop("FREIGHT"), []
    bounds = (0.50, 15), (0.50, 10), (0.55, None), (0.50, None)
    for (name, results), (most, longest) in zip(found.items(), bounds, strict=True):
        ratios = against(results, base)
        (cut, seconds), worst = means(ratios), max(ratios)[0]
        rows.append((name, f"{cut:.3f}", f"{worst:.2f}", f"{seconds:.1f}"))
        goal(f"{name}: cut / FREIGHT", cut, most)
        goal(f"{name}: the worst cut", worst, 0.95)
        if longest:
            goal(f"{name}: time / FREIGHT", seconds, longest)
    by_graph = list(map(geomean, running.values()))
    goal("under running, cut / weir on the worst hypergraph", max(by_graph), 1)
    goal("under running, cut / weir in the worst case", max(map(max, running.values())), 1.02)
    goal("under final, cut / weir in the worst case", max(final), 1.02)
    whole = [refined(formless(count), 32, 1.0, rounds=2)[1] for count in (30_000, 300_000)]
    goal(f"ten times the window ({whole[0]:.2f} s, {whole[1]:.2f} s)", whole[1] / whole[0], 14)
    longer = []
    for kind in ("drift", "skewed"):
        pair = [data.generate(kind, count) for count in (100_000, 1_000_000)]
        short, long = (refined(g, 32, balance="running", rounds=3)[1] / len(g.nets) for g in pair)
        longer.append(long / short)
    goal("ten times the stream", max(longer), 1.2)
    return publish(
        "benchmarks.md",
        "windows",
        table((f"`multilevel` / FREIGHT, {len(base)} cases", "cut", "worst", "time"), rows),
        f"Under `running`, within 16 MiB, it cuts {geomean(by_graph):.2f} x `weir`, and "
        f"{max(map(max, running.values())):.2f} x in the worst case.",
    )


def cut_against_time(k=32):
    if not freight_partition:
        return print("skipped: there is no FREIGHT")
    solver, found = mtkahypar and mtkahypar.initialize(1), defaultdict(list)
    for graph in data.graphs():
        print(graph.name, flush=True)
        found["FREIGHT"].append(freight(graph, k, 5))
        found["FREIGHT, 5 passes"].append(freight(graph, k, 2, passes=5))
        found["weir"].append(run(graph, k, "weir", rounds=5))
        for name in REFINEMENTS:
            found[name].append(refined(graph, k, 0.15, name))
        for share in SHARES:
            found[f"multilevel, {share}"].append(refined(graph, k, share))
        if solver:
            found["Mt-KaHyPar"].append(offline(solver, graph, k))
    points = {name: means(against(results, found["FREIGHT"])) for name, results in found.items()}
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name, (cut, seconds) in points.items():
        axes.plot(seconds, cut, "o" if name.startswith(("weir", "multi")) else "s", label=name)
    axes.set(xscale="log", xlabel="time / FREIGHT", ylabel="cut / FREIGHT", ylim=(0, None))
    figure.legend(loc="outside right center")
    figure.savefig(DOCS / "windows.svg", metadata={"Date": None})
    rows = [(name, f"{cut:.2f}", f"{seconds:.1f}") for name, (cut, seconds) in points.items()]
    show(table(("against FREIGHT", "cut", "time"), rows))
    blocks = ["![Cut against time](windows.svg)"]
    if solver:
        cut, seconds = means(against(found["multilevel, 1.0"], found["Mt-KaHyPar"]))
        goal("the whole hypergraph: cut / Mt-KaHyPar", cut, 1.15)
        goal("the whole hypergraph: time / Mt-KaHyPar", seconds, 0.15)
        blocks.append(
            f"With all in one window, it cuts {cut:.2f} x Mt-KaHyPar in {seconds:.2f} x its time."
        )
    return publish("benchmarks.md", "tradeoff", *blocks)


def held():
    graph, rows = public_or_generated("uji-wifi", "drift", 20_000), []
    holding = {"refine": "multilevel", "moves": "hold", "max_delay": "5s"}
    for name, partition in {"`weir`": {}, '`multilevel`, `moves = "hold"`': holding}.items():
        with laboratory() as lab:
            broker = lab.broker()
            client, node = lab.client(broker), {"ram_budget": "64MiB"}
            daemon = lab.daemon(broker, partition={"parts": 32, **partition}, node=node).start()
            started = time.perf_counter()
            client.publish_lines(graph.lines())
            client.expect(range(graph.vertices))
            seconds, parts = time.perf_counter() - started, client.parts()
            chosen = np.array([parts[vertex] for vertex in range(graph.vertices)])
            figures = len(client.arrivals), graph.cut(chosen), int(np.bincount(chosen).max())
            rows.append((name, *figures, f"{seconds:.1f} s", f"{daemon.peak_mib():.0f} MiB"))
    headings = (
        f"{graph.name}, K = 32",
        "arrived",
        "cut",
        "heaviest part",
        "all there after",
        "RSS",
    )
    show(table(headings, rows))
