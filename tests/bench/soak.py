"""The daemon over long or rough runs."""

import random
import time
from collections import Counter
from functools import partial

import numpy as np

from bench import cpu_seconds, goal, laboratory, on_all_cores, publish, show, table
from bench.wire import Wire
from hyperweir import Partitioner
from support import data
from support.daemon import MQTT_SOURCE, serial_source, stream
from support.simulated_stores import StoreSite


def public_or_generated(name, kind, vertices):
    return data.load(name) if name in data.names() else data.generate(kind, vertices)


def kills(kill_count=200, restart_count=50):
    rng, sent, mid_snapshot = random.Random(1), 0, 0
    events = ["kill"] * kill_count + ["restart"] * restart_count
    rng.shuffle(events)
    with laboratory() as lab:
        broker = lab.broker()
        client = lab.client(broker)
        daemon = lab.daemon(broker, spool={"max_size": "1MiB"}).start()
        draft = daemon.state / "snapshot.new"
        for event in events:
            lines = stream(3000, first=sent, seed=sent)
            sent += len(lines)
            for at in range(0, len(lines), 20):
                client.publish("\n".join(lines[at : at + 20]))
            deadline = time.monotonic() + rng.random() * 0.15
            while time.monotonic() < deadline and not draft.exists():
                time.sleep(0.001)
            if event == "restart":
                broker.restart()
                continue
            daemon.stop()
            mid_snapshot += draft.exists()
            draft.unlink(missing_ok=True)
            daemon.start(wait=rng.random() < 0.9)
        client.flush()
        client.expect(range(sent), timeout=300)
        lost = sent - len(client.parts())  # which also checks `seq` and parts
        rows = [
            ("kills while a snapshot was being written", mid_snapshot),
            ("duplicates with the same `seq`", len(client.arrivals) - len(client.by_place)),
            ("epochs", len({epoch for _, epoch, *_ in client.arrivals})),
        ]
    show(table(("", "count"), rows))
    publish(
        "benchmarks.md",
        "kills",
        f"In {kill_count} kills and {restart_count} broker restarts, {lost} of {sent:,} records "
        f"were lost, and {len(client.by_place) - sent:,} were taken in twice.",
    )


def endurance(millions=10):
    rng = np.random.default_rng(1)
    with laboratory() as lab:
        broker = lab.broker("persistence false")
        daemon = lab.daemon(broker, partition={"parts": 32}, monitor={"interval": "10s"}).start()
        sensor, node = lab.keep(Wire(broker)), lab.keep(Wire(broker, subscribe=True))
        rates, costs = [], []
        for million in range(millions):
            vertices = np.arange(million * 10**6, (million + 1) * 10**6)
            nets = (vertices[:, None] + rng.integers(500, size=(10**6, 4))) * 1_000_003
            rows = np.column_stack((vertices, nets)).reshape(-1, 500)
            messages = [b"%d %d %d %d %d\n" * 100 % tuple(row) for row in rows.tolist()]
            started, cpu = time.perf_counter(), cpu_seconds(daemon)
            sensor.publish(messages)
            node.expect((million + 1) * 10**6)
            rates.append(round(10**6 / (node.last_at - started)))
            costs.append(f"{cpu_seconds(daemon) - cpu:.1f} s")
        peak = daemon.peak_mib()
    rows = [
        ("records a second", rates[1], rates[-1], f"{min(rates):,} to {max(rates):,}"),
        ("the daemon's CPU time", costs[1], costs[-1], f"{min(costs)} to {max(costs)}"),
    ]
    show(
        table(("", "second million", "last million", f"all {millions}"), rows),
        f"VmHWM at the end: {peak:.1f} MiB of 40.",
    )


def written(rate, seconds, interval):
    count, batch = rate * seconds, max(rate // 100, 1)
    lines = [line.encode() for line in stream(count, nets=40_000)]
    with laboratory() as lab:
        broker = lab.broker("persistence false")
        spool = {"commit_interval": interval} if interval else {}
        daemon = lab.daemon(broker, spool=spool, monitor={"interval": "10s"}).start()
        sensor, node = lab.keep(Wire(broker)), lab.keep(Wire(broker, subscribe=True))
        before, started = daemon.proc("io", "write_bytes"), time.perf_counter()
        for at in range(0, count, batch):
            time.sleep(max(started + at / rate - time.perf_counter(), 0))
            sensor.publish([b"\n".join(lines[at : at + batch])])
        node.expect(count)
        return (daemon.proc("io", "write_bytes") - before) / count


def wear():
    rows = []
    for rate, seconds in ((1, 60), (100, 30), (10_000, 45)):
        sizes = [written(rate, seconds, interval) for interval in (None, "0s", "5s")]
        if rate == 100:
            goal("GB a day at 100 records a second", sizes[0] * rate * 86400 / 1e9, 3)
        rows.append((rate, *(f"{size * rate * 86400 / 1e9:.3g}" for size in sizes)))
    with laboratory() as lab:
        broker, pty = lab.broker(), lab.pty().plug()
        settings = {"node": {"ram_budget": "64MiB"}, "monitor": {"interval": "10s"}}
        daemon = lab.daemon(broker, source=[MQTT_SOURCE, serial_source(pty)], **settings).start()
        pty.write_lines(stream(1000))
        time.sleep(12)
        before = cpu_seconds(daemon), daemon.proc("io", "write_bytes")
        time.sleep(60)
        share, size = (
            (cpu_seconds(daemon) - before[0]) / 60,
            daemon.proc("io", "write_bytes") - before[1],
        )
    publish(
        "benchmarks.md",
        "wear",
        table(("records a second", "GB a day", 'with `commit_interval = "0s"`', '`"5s"`'), rows),
        f"Idle for a minute, with an MQTT and a serial source: {share:.3%} of one core, and "
        f"{size} bytes written.",
    )


def real_streams():
    graph, rows = public_or_generated("uji-wifi", "drift", 20_000), []
    lines = graph.lines()
    for algorithm in ("weir", "minmax-l", "minmax-bf", "minmax-mh", "random"):
        with laboratory() as lab:
            broker, pty = lab.broker(), lab.pty().plug()
            client, partition = lab.client(broker), {"parts": 32, "algorithm": algorithm}
            lab.daemon(
                broker, partition=partition, source=[MQTT_SOURCE, serial_source(pty)]
            ).start()
            for at in range(0, len(lines), 20):  # paced, so that the two halves stay in step
                client.publish("\n".join(lines[at : at + 20 : 2]))
                pty.write_lines(lines[at + 1 : at + 20 : 2])
                time.sleep(0.004)
            client.expect(range(len(lines)))
            parts = client.parts()
            cut = graph.cut(np.array([parts[vertex] for vertex in range(len(lines))]))
            in_order = graph.cut(Partitioner(32, algorithm).assign_many(graph.indptr, graph.nets))
            rows.append(
                (
                    f"`{algorithm}`",
                    len(client.arrivals),
                    max(Counter(parts.values()).values()),
                    cut,
                    in_order,
                )
            )
    large = public_or_generated("dblp-copapers", "groups", 135_000)
    with laboratory() as lab:
        broker = lab.broker("persistence false")
        daemon = lab.daemon(broker, partition={"parts": 32}).start()
        sensor, node, many = (
            lab.keep(Wire(broker)),
            lab.keep(Wire(broker, subscribe=True)),
            large.lines(),
        )
        sensor.publish("\n".join(many[at : at + 100]).encode() for at in range(0, len(many), 100))
        node.expect(len(many))
        peak = daemon.peak_mib()
    show(
        f"{graph.name}: {len(lines):,} records, half over MQTT and half over a pty, K = 32. "
        "No `seq` had a gap. "
        f"The balance rule allows a part {-(-len(lines) * 11 // 320)} records.",
        table(("", "arrived", "heaviest part", "cut", "cut in file order"), rows),
        f"{large.name} ({len(many):,} records, {len(large.nets):,} pins) with `ram_budget = "
        f'"40MiB"`: VmHWM {peak:.1f} MiB.',
    )


def deal(lines, gateways, learn, kill=False, rate=1000):
    """Deal records round-robin, one a message. Returns each vertex's part."""
    with laboratory() as lab:
        broker = lab.broker("persistence false")
        client, sensor = lab.client(broker), lab.keep(Wire(broker))
        settings = {
            "partition": {"parts": 32},
            "fleet": {"learn": learn},
            "monitor": {"interval": "10s"},
        }
        daemons = [
            lab.daemon(
                broker, name=f"gw{i}", source=[{"type": "mqtt", "topic": f"in/{i}"}], **settings
            ).start()
            for i in range(gateways)
        ]
        started = time.perf_counter()
        for vertex, line in enumerate(lines):
            time.sleep(max(started + vertex / rate - time.perf_counter(), 0))
            sensor.publish([line.encode()], f"in/{vertex % gateways}")
            if kill and vertex == len(lines) // 2:
                daemons[0].stop()
        if kill:
            client.expect(vertex for vertex in range(len(lines)) if vertex % gateways)
            daemons[0].start()
        client.expect(range(len(lines)))
        parts = client.parts()
        return np.array([parts[vertex] for vertex in range(len(lines))])


def fleet():
    graph = public_or_generated("facebook-pages", "groups", 20_000)
    runs = {
        "1 gateway": (1, False),
        "4 gateways that do not listen": (4, False),
        "4 gateways with `learn`": (4, True),
        "the same; one is killed halfway, and restarted once the others are done": (4, True, True),
    }
    results = {name: deal(graph.lines(), *arguments) for name, arguments in runs.items()}
    single = graph.cut(results["1 gateway"])
    rows = [
        (
            name,
            len(parts),
            graph.cut(parts),
            f"{graph.cut(parts) / single:.2f}",
            f"{np.bincount(parts).max() * 32 / len(parts) - 1:.1%}",
        )
        for name, parts in results.items()
    ]
    goal("4 gateways / 1", graph.cut(results["4 gateways with `learn`"]) / single, 1.12)
    show(
        f"{graph.name} dealt round-robin at 1,000 records a second, K = 32, real daemons on "
        "one mosquitto.",
        table(("", "arrived", "cut", "against one", "imbalance"), rows),
    )


def faults(sites=400, each=25, first_seed=6000):
    """See support/simulated_stores.py, which raises over a record that is lost in silence."""

    def run(seed):
        print("seed", seed, flush=True)
        with laboratory() as lab:
            StoreSite(seed, lab.directory).run(each)

    on_all_cores(partial(run, seed) for seed in range(first_seed, first_seed + sites))
    text = f"{sites * each:,} faults in {sites} simulated sites: every check held."
    publish("benchmarks.md", "faults", text)
