"""The core against FREIGHT: cut, time and memory."""

from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure

from bench import DOCS, best_time, geomean, goal, publish, show, table
from hyperweir import Partitioner
from hyperweir._config import parse
from hyperweir._gateway.memory_plan import make_plan
from hyperweir._library.options import ALGORITHMS
from hyperweir_core.engine.sample import CutSample
from support import data

try:
    from chszlablib._freight import freight_partition
except ImportError:
    freight_partition = None

MEMORIES = (0.25, 1, 4, 16)  # MiB
SPREADING = ("weir", 16), ("minmax-n2p", 256)  # with their MiB; the second is then exact
REMEMBERING = ("weir", "minmax-l", "minmax-bf", "minmax-n2p")


def cases():
    for graph in data.graphs():
        for ordered in (graph, graph.shuffled()):
            for k in (32, 256):
                yield ordered, k


def run(graph, k, algorithm, memory=16, balance="final", rounds=3, **options):
    """The cut and the time of `assign_many`."""
    options |= {"balance": balance, "total": graph.vertices if balance == "final" else None}
    seconds, parts = best_time(
        lambda core: core.assign_many(graph.indptr, graph.nets),
        lambda: Partitioner(k, algorithm, int(memory * 2**20), **options),
        rounds,
    )
    return graph.cut(parts), seconds


def freight(graph, k, rounds, passes=1):
    none, nets = np.zeros(0, np.int64), int(graph.nets.max()) + 1
    seconds, parts = best_time(
        lambda _: freight_partition(
            graph.indptr, graph.nets, num_nets=nets, node_weights=none, edge_weights=none, k=k,
            imbalance=10.0, algorithm="fennel_approx_sqrt", objective="connectivity", seed=0,
            num_streams_passes=passes, hierarchical=False, rec_bisection_base=2,
            suppress_output=True,
        ),
        rounds=rounds,
    )  # fmt: skip
    return graph.cut(parts), seconds


def against_freight():
    base = "FREIGHT" if freight_partition else "`minmax-n2p`"
    cuts, times, running, rows = defaultdict(list), defaultdict(list), [], []
    timed = ("weir", "minmax-l", "minmax-bf", "minmax-mh", "minmax-n2p", "random")
    for graph, k in cases():
        print(graph.name, graph.order, k, flush=True)
        results = defaultdict(list)
        for _ in range(7):  # in turns, so that a busy moment does not fall on one program
            results[base].append(
                freight(graph, k, 1)
                if freight_partition
                else run(graph, k, "minmax-n2p", 64, rounds=1)
            )
            for algorithm in timed:
                results[algorithm].append(run(graph, k, algorithm, rounds=1))
        base_cut, base_time = min(results[base])
        for algorithm in timed:
            cut, seconds = min(results[algorithm])
            cuts[algorithm, 16].append(cut / base_cut)
            times[algorithm, k].append(seconds / base_time)
        for algorithm in REMEMBERING:
            for memory in MEMORIES[:-1]:
                cuts[algorithm, memory].append(
                    run(graph, k, algorithm, memory, rounds=1)[0] / base_cut
                )
        exact, own = (
            run(graph, k, a, m, "running", 1)[0] for a, m in (("minmax-n2p", 64), ("weir", 16))
        )
        running.append(own / exact)
        rows.append(
            (graph.name, graph.order, k, base_cut, cuts["weir", 16][-1], times["weir", k][-1])
        )

    cut = {key: geomean(values) for key, values in cuts.items()}
    time = {name: geomean(times[name, 32] + times[name, 256]) for name in timed}
    at_256 = {name: geomean(times[name, 256]) for name in timed}
    targets = [
        (f"`weir` cut / {base}, `final`, 16 MiB", cut["weir", 16], 0.76),
        ("the same, worst case", max(cuts["weir", 16]), 1.15),
        ("the same, 1 MiB", cut["weir", 1], 0.85),
        ("`weir` cut / exact `minmax-n2p`, `running`", geomean(running), 0.92),
        (f"`weir` time / {base}", time["weir"], 1.0),
        (f"`minmax-l` time / {base}, K = 256", at_256["minmax-l"], 1.2),
        (f"`minmax-mh` time / {base}, K = 256", at_256["minmax-mh"], 0.5),
        ("`minmax-bf` time / `minmax-l`, K = 256", at_256["minmax-bf"] / at_256["minmax-l"], 3.0),
    ]
    for target in targets if freight_partition else ():
        goal(*target)
    overview = [
        (
            f"`{name}`",
            f"{cut[name, 16]:.2f}",
            f"{geomean(times[name, 32]):.2f}",
            f"{at_256[name]:.2f}",
        )
        for name in timed
    ]
    by_graph = [
        (rows[i][0], *(f"{row[4]:.2f} / {row[5]:.2f}" for row in rows[i : i + 4]))
        for i in range(0, len(rows), 4)
    ]
    print(
        table(
            (
                "`weir`: cut / time",
                "in order, 32",
                "in order, 256",
                "shuffled, 32",
                "shuffled, 256",
            ),
            by_graph,
        )
    )
    show(table((f"against {base}", "cut", "time, K = 32", "time, K = 256"), overview))
    plot(cut, time, base.strip("`"))
    publish(
        "benchmarks.md",
        "freight",
        f"{len(rows)} cases, on {'public' if data.names() else 'generated'} hypergraphs.",
        table(("ratio", "measured"), [(name, f"{value:.2f}") for name, value, _ in targets[:5]]),
        "![Cut against memory, and cut against time](cut.svg)",
    )


def across_parts():
    """weir alone, at more K, and on dense, banded and skewed inputs too."""
    if not freight_partition:
        return print("skipped: there is no FREIGHT")
    graphs = [*data.graphs(), data.dense(), data.banded(), data.bundle(), data.heavy_tailed()]
    graphs = [ordered for graph in graphs for ordered in (graph, graph.shuffled())]
    rows = []
    for k in (8, 32, 100, 256, 1000):
        cuts, times = [], []
        for graph in graphs:
            turns = [(freight(graph, k, 1), run(graph, k, "weir", rounds=1)) for _ in range(7)]
            base, own = map(min, zip(*turns, strict=True))
            cuts.append(own[0] / base[0])
            times.append(own[1] / base[1])
        for name, ratios, most in (("time", times, 2.5), ("cut", cuts, 1.05)):
            worst = graphs[np.argmax(ratios)]
            goal(f"K = {k}, the worst {name} ({worst.name}, {worst.order})", max(ratios), most)
        goal(f"K = {k}, time", geomean(times), 0.9 if k <= 32 else 1.2)
        figures = [f(ratios) for ratios in (cuts, times) for f in (geomean, max)]
        figures += [geomean(cuts[-8:]), geomean(times[-8:])]
        rows.append((k, *(f"{figure:.2f}" for figure in figures)))
    headings = ("K", "cut", "worst", "time", "worst", "the four dense ones: cut", "time")
    return publish("benchmarks.md", "parts", table(headings, rows))


def many_parts():
    """The hypergraphs that are large enough for thousands of parts."""
    if not freight_partition:
        return print("skipped: there is no FREIGHT")
    from bench.windows import refined

    large = [graph for graph in data.graphs() if graph.vertices > 60_000]
    graphs = [ordered for graph in large for ordered in (graph, graph.shuffled())]
    papers = [i for i, g in enumerate(graphs) if g.order == "shuffled" and len(g.nets) > 2e6]
    columns = []
    for k, longest, most in (2048, 2.5, 1.06), (16384, 3.5, 1.13):
        found = defaultdict(list)
        for index, graph in enumerate(graphs):
            turns = [(freight(graph, k, 1), run(graph, k, "weir", rounds=1)) for _ in range(3)]
            base, own = map(min, zip(*turns, strict=True))
            found["`weir`, `final`: cut"].append(own[0] / base[0])
            found["time"].append(own[1] / base[1])
            running = run(graph, k, "weir", balance="running", rounds=1)[0]
            found["`weir`, `running`: cut"].append(running / base[0])
            ours, exact = (run(graph, k, *a, "spread", 1)[0] for a in SPREADING)
            found["`weir` / `minmax-n2p`, both `spread`: cut"].append(ours / exact)
            of_the_largest = found["the same on the two largest, shuffled"]
            if index in papers or not papers:
                of_the_largest.append(ours / exact)
            if k == 2048:
                window = refined(graph, k, 0.15)
                found["`multilevel`, `buffer` 0.15: cut"].append(window[0] / base[0])
                found["its time"].append(window[1] / base[1])
        goal(f"K = {k}, time", geomean(found["time"]), longest)
        goal(f"K = {k}, spread", geomean(of_the_largest), most)
        columns.append(found)
    for name, most in ("`weir`, `final`: cut", 0.78), ("`weir`, `running`: cut", 0.80):
        goal(name, geomean(columns[0][name]), most)
    goal("multilevel's worst time", max(columns[0]["its time"]), 50)
    rows = [
        (
            name,
            *(f"{geomean(c[name]):.3g} ({max(c[name]):.3g})" if c[name] else "" for c in columns),
        )
        for name in list(columns[0])
    ]
    headings = "against FREIGHT: mean (worst)", "K = 2,048", "K = 16,384"
    return publish("benchmarks.md", "many-parts", table(headings, rows))


def plot(cut, time, base):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    by_memory, by_time = figure.subplots(1, 2)
    for name in time:
        (point,) = by_time.plot(time[name], cut[name, 16], "o", label=name)
        if name in REMEMBERING:
            cuts = [cut[name, memory] for memory in MEMORIES]
            by_memory.plot(MEMORIES, cuts, "o-", color=point.get_color())
    by_time.plot(1, 1, "k+", markersize=10, label=base)
    by_memory.axhline(1, color="black", linestyle=":")
    by_memory.set(xscale="log", xlabel="memory, MiB", ylabel=f"cut / {base}")
    by_memory.set_xticks(MEMORIES, [f"{memory:g}" for memory in MEMORIES])
    by_memory.minorticks_off()
    figure.legend(loc="outside right center")
    by_time.set(
        xlabel=f"time / {base}", ylabel=f"cut / {base}", xlim=(0, 1.15 * max(1, *time.values()))
    )
    by_time.set_ylim(0, 1.15 * by_time.get_ylim()[1])
    figure.savefig(DOCS / "cut.svg", metadata={"Date": None})


def long_streams():
    rows = []
    pairs = [[data.generate(kind, n) for n in (200_000, 2_000_000)] for kind in ("drift", "skewed")]
    for algorithm in ("weir", "minmax-l", "minmax-bf", "minmax-mh"):
        ratios = []
        for pair in pairs:
            short, long = (run(g, 256, algorithm, balance="running")[1] / len(g.nets) for g in pair)
            ratios.append(long / short)
        rows.append((f"`{algorithm}`", *(f"{ratio:.2f}" for ratio in ratios)))
        goal(f"{algorithm}, ten times the stream", max(ratios), 1.5)
    show(table(("", "drifting nets", "skewed nets"), rows))


def estimates():
    source, rows = {"type": "mqtt", "topic": "in"}, []
    sizes = {
        budget: make_plan(
            parse({"node": {"ram_budget": budget}, "partition": {"parts": 32}, "source": source})
        ).sample
        for budget in ("32MiB", "40MiB", "64MiB")
    }
    errors = defaultdict(list)
    for graph, k in cases():
        for algorithm in set(ALGORITHMS) - {"minmax"}:  # which decides as minmax-n2p does
            for budget, size in sizes.items():
                core = Partitioner(k, algorithm)
                core._engine.sample = sample = CutSample(size)
                exact = graph.cut(core.assign_many(graph.indptr, graph.nets))
                errors[budget].append(abs(sample.estimate(k)[0] / exact - 1))
    for budget, found in errors.items():
        within = f"{sum(error <= 0.1 for error in found)} of {len(found)}"
        rows.append(
            (
                budget,
                f"{sizes[budget] / 2**20:.1f} MiB",
                f"{np.median(found):.1%}",
                f"{max(found):.1%}",
                within,
            )
        )
    headings = ("`ram_budget`", "sample", "median error", "worst error", "within 10%")
    show(table(headings, rows))
