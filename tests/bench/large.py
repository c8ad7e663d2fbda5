"""The cut where the table is full."""

import json
from collections import defaultdict
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bench import DOCS, geomean, goal, laboratory, on_all_cores, publish, show, table
from bench.core import cases, freight, freight_partition, run
from bench.wire import Wire
from hyperweir import partition
from support import large, wait_for

BYTES_A_NET = 1, 2, 4, 8, 16, 32
BESIDE_THE_TABLE = 60_000  # bytes
ALGORITHMS = "weir", "minmax-l", "minmax-bf", "minmax-mh"
CUT_GOALS = {
    ("proteins", "file", 16): 1.2,
    ("proteins", "file", 3): 1.9,
    ("linux", "shuffled", 3): 0.30,
}


def bytes_a_net():
    chosen = [(graph, k) for graph, k in cases() if graph.nets.max() > 60_000]
    if not (freight_partition and chosen):
        return print("skipped: it needs FREIGHT, and hypergraphs of over 60,000 nets")

    def ratios(graph, k):
        base, nets = freight(graph, k, 1)[0], int(graph.nets.max()) + 1
        memories = [(size * nets + BESIDE_THE_TABLE) / 2**20 for size in BYTES_A_NET]
        return [[run(graph, k, a, m, rounds=1)[0] / base for m in memories] for a in ALGORITHMS]

    found = np.array(on_all_cores(partial(ratios, *case) for case in chosen))
    means = np.exp(np.log(found).mean(axis=0))
    goal("4 bytes a net", means[0, BYTES_A_NET.index(4)], 0.78)
    goal("1 byte a net", means[0, 0], 1.0)
    goal("the most that twice the memory adds", (found[:, 0, 1:] / found[:, 0, :-1]).max(), 1.05)
    goal("the worst against minmax-mh", (found[:, 0] / found[:, -1]).max(), 1.0)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, cuts in zip(ALGORITHMS, means, strict=True):
        axes.plot(BYTES_A_NET, cuts, "o-", label=name)
    theirs = geomean(4 + 4 * graph.vertices / graph.nets.max() for graph, _ in chosen)
    axes.plot(theirs, 1, "k+", markersize=10, label="FREIGHT")
    axes.set(xscale="log", xlabel="bytes a net", ylabel="cut / FREIGHT's", ylim=(0, None))
    axes.set_xticks(BYTES_A_NET, BYTES_A_NET)
    axes.minorticks_off()
    figure.legend(loc="outside right center")
    figure.savefig(DOCS / "memory.svg", metadata={"Date": None})
    rows = [(f"`{a}`", *map("{:.2f}".format, c)) for a, c in zip(ALGORITHMS, means, strict=True)]
    show(table((f"cut / FREIGHT, {len(chosen)} cases, by bytes a net", *BYTES_A_NET), rows))
    return publish("benchmarks.md", "bytes", "![Cut against bytes a net](memory.svg)")


def short_memory(k=32):
    if not freight_partition:
        return print("skipped: there is no FREIGHT")
    rows, times = [], defaultdict(list)
    for graph in large.graphs():
        base_cut, base_time = freight(graph, k, 3)
        cells = []
        for memory in 16, 3:
            cut, seconds = run(graph, k, "weir", memory)
            cells.append(f"{cut / base_cut:.2f} / {seconds / base_time:.2f}")
            times[memory].append(seconds / base_time)
            if most := CUT_GOALS.get((graph.name, graph.order, memory)):
                goal(f"{graph.name}, {graph.order}, {memory} MiB", cut / base_cut, most)
        cuts = [run(graph, k, "weir", 1024, rounds=1)[0]]
        ahead = {"refine": "multilevel", "memory": "16MiB", "balance": "final"}
        cuts.append(graph.cut(partition((graph.indptr, graph.nets), k, **ahead)))
        cuts += [run(graph, k, name, rounds=1)[0] for name in ("minmax-bf", "minmax-mh")]
        rows.append(
            (f"{graph.name}, {graph.order}", *cells, *(f"{c / base_cut:.2f}" for c in cuts))
        )
    for memory, ratios in times.items():
        goal(f"time / FREIGHT in {memory} MiB", geomean(ratios), 1.5)
    headings = "", "`weir`, 16 MiB", "3 MiB", "1 GiB", "`multilevel`, 16 MiB"
    return publish("benchmarks.md", "short", table((*headings, "`minmax-bf`", "`minmax-mh`"), rows))


def through_a_gateway(k=32, widest=7000, batch_bytes=100_000, ahead=20_000):
    """proteins over MQTT, through the least budget, to two receivers."""
    graph = large.load("proteins")
    left_out = np.count_nonzero(np.diff(graph.indptr) > widest)
    graph = large.rows_of(graph, np.flatnonzero(np.diff(graph.indptr) <= widest))
    with laboratory() as lab:
        broker = lab.broker("persistence false")
        daemon = lab.daemon(
            broker,
            node={"ram_budget": "32MiB"},
            partition={"parts": k, "balance": "final", "total": graph.vertices},
            nodes={"north": f"0-{k // 2 - 1}", "south": f"{k // 2}-{k - 1}"},
        ).start()
        receivers = [lab.receiver(broker, name).start() for name in ("north", "south")]
        sensor, watcher = lab.keep(Wire(broker)), lab.client(broker, topics=["hyperweir/node/#"])

        def has_accepted(count):
            return watcher.node("stats")[-1]["records"]["accepted"] >= count

        watcher.stats()
        batch = b""
        for vertex in range(graph.vertices):
            nets = graph.nets[graph.indptr[vertex] : graph.indptr[vertex + 1]].tolist()
            batch += " ".join(map(str, [vertex, *nets])).encode() + b"\n"
            if len(batch) > batch_bytes or vertex == graph.vertices - 1:
                wait_for(partial(has_accepted, vertex - ahead), 600)
                sensor.publish([batch])
                batch = b""
        wait_for(partial(has_accepted, graph.vertices), 600)
        stats = watcher.stats(lambda s: not any(r["lag"] for r in s["receivers"].values()))
        peak, parts = daemon.peak_mib(), np.full(graph.vertices, -1)
        for receiver in receivers:
            with open(receiver.output, "rb") as lines:
                for record in map(json.loads, lines):
                    parts[record["vertex"]] = record["part"]
    assert parts.min() >= 0 and stats["healthy"], stats["problems"]
    print(*stats["notes"], sep="\n")
    ratio = graph.cut(parts) / freight(graph, k, 1)[0] if freight_partition else float("nan")
    goal("the gateway's cut", ratio, 2.2)
    goal("the gateway's peak, MiB", peak, 32)
    publish(
        "benchmarks.md",
        "short-gateway",
        f'proteins went over MQTT through a real gateway with `ram_budget = "32MiB"` and '
        f'`balance = "final"`. All {graph.vertices:,} records reached its two receivers, at '
        f"{ratio:.2f} x FREIGHT's cut. Its peak RSS was {peak:.1f} MiB. The {left_out} proteins "
        f"of over {widest:,} nets would pass the default `[limits]`, and were left out for both.",
    )
