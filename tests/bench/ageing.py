"""A core and a whole site that are no longer new."""

import copy
import json
import re
import shutil
import signal
import tempfile
import threading
import time
import tomllib
from datetime import UTC, datetime
from functools import partial
from itertools import count, cycle
from pathlib import Path

import numpy as np

from bench import geomean, goal, laboratory, on_all_cores, publish, table
from bench.core import freight, freight_partition
from bench.wire import Wire
from hyperweir import Partitioner
from hyperweir._config import parse
from hyperweir._gateway.memory_plan import make_plan
from hyperweir._mqtt.connection import Outside
from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.retention import Retention
from hyperweir._setup import configs, own_broker
from support import data, wait_for
from support.broker import free_port
from support.daemon import Program

BOARDS, DEVICES, HOURS = ("north", "south"), 200, 365 * 24
BOARD_BYTES = 512 << 20
SAVES_SCALE = 50  # the broker saves so many times as often, so that a minute shows its writes


def gateways_core(parts, budget="64MiB"):
    """With the memory and the horizon that a gateway has by default."""
    source = {"type": "mqtt", "topic": "in"}
    config = parse(
        {"node": {"ram_budget": budget}, "partition": {"parts": parts}, "source": source}
    )
    options = make_plan(config).options
    return Partitioner(parts, memory=options.memory, horizon=options.horizon)


def _old_and_new(budget, graphs):
    streams, old = count(1), gateways_core(32, budget)

    def feed(core, graph):
        return core.assign_many(graph.indptr, graph.nets.astype(np.int64) + (next(streams) << 32))

    others = cycle(graphs[7 * i % len(graphs)] for i in range(len(graphs)))
    while old.stats()["pins"] < 100_000_000:
        feed(old, next(others))
    ratios, peaks = [], []
    for graph in (graph for graph in graphs if graph.vertices > 60_000):
        feed(old, next(others))
        parts = feed(copy.copy(old), graph)
        ratios.append(graph.cut(parts) / graph.cut(feed(gateways_core(32, budget), graph)))
        peaks.append(np.bincount(parts).max() * 32 / graph.vertices)
    goal(f"{budget}: old / new", geomean(ratios), 1.05)
    goal(f"{budget}: the worst peak", max(peaks), 1.15)
    return budget, *(f"{figure:.2f}" for figure in (geomean(ratios), max(ratios), max(peaks)))


def old_core():
    graphs = [ordered for graph in data.graphs() for ordered in (graph, graph.shuffled())]
    rows = on_all_cores(partial(_old_and_new, budget, graphs) for budget in ("32MiB", "64MiB"))
    blocks = [table(("`ram_budget`", "cut / a new one's", "worst", "worst peak"), rows)]
    if freight_partition:
        ratios = [
            graph.cut(gateways_core(k).assign_many(graph.indptr, graph.nets))
            / freight(graph, k, 1)[0]
            for graph in graphs
            for k in (32, 256)
        ]
        blocks.append(
            f"With its defaults, a new gateway cuts {geomean(ratios):.2f} x FREIGHT on the "
            f"{len(ratios)} cases above. FREIGHT keeps `final`, which is the looser rule."
        )
    publish("benchmarks.md", "old-core", *blocks)


def _topic(device):
    return f"zigbee2mqtt/room{device // 10}/device{device}"


def _write_a_year(root, part):
    """Each device of the part reports once an hour."""
    now = time.time() - 3600 * HOURS
    store = Store(str(root), Retention(), Outside(clock=lambda: now, wall_clock=lambda: now))
    store.recover()
    devices = range(part * DEVICES // 2, (part + 1) * DEVICES // 2)
    for hour in range(HOURS):
        first = hour * len(devices)
        received = datetime.fromtimestamp(now, UTC).strftime("%FT%T.%fZ")
        head = {"node": "gateway", "epoch": "0123456789ab", "part": part}
        records = (
            head
            | {"seq": seq, "run": "a1", "vertex": _topic(device).partition("/")[2]}
            | {"nets": [f"group=room{device // 10}"], "payload": hour, "received": received}
            for seq, device in enumerate(devices, first)
        )
        text = "".join(json.dumps(record, separators=(",", ":")) + "\n" for record in records)
        ids = RecordRange("gateway", head["epoch"], "a1", part, first, first + len(devices))
        store.append(text.encode(), [ids], SeqSet())
        store.turn_over()
        now += 3600
        while hour % 24 == 23 and store.tidy():
            pass
    store.close()


class _Site:
    """The guide's two boards, with the settings that `setup` gives them, but no logins or TLS."""

    def __init__(self, lab):
        lines = [line for line in own_broker.settings(BOARD_BYTES).splitlines() if line]
        saves = next(line for line in lines if line.startswith("autosave_interval"))
        lines[lines.index(saves)] = f"autosave_interval {int(saves.split()[1]) // SAVES_SCALE}"
        self.broker = lab.broker(*lines)
        text = configs.gateway("north", self.broker.url, "zigbee2mqtt", {})
        self.gateway = lab.daemon(self.broker, "gateway")
        config = tomllib.loads(configs.with_receiver(text, "south", None))
        config["node"]["state_dir"] = self.gateway.state
        self.gateway.config = config | {"mqtt": {"url": self.broker.url}}
        self.gateway.configure().start()
        self.receivers = {name: lab.store(self.broker, name, "--answer") for name in BOARDS}
        with tempfile.TemporaryDirectory(dir="/dev/shm") as fast:
            roots = [Path(fast, name) for name in BOARDS]
            on_all_cores(partial(_write_a_year, root, part) for part, root in enumerate(roots))
            for root, receiver in zip(roots, self.receivers.values(), strict=True):
                shutil.copytree(root, receiver.store)
                receiver.start()
        self.sensor, self.rate, self._devices = (
            lab.keep(Wire(self.broker)),
            0,
            cycle(range(DEVICES)),
        )
        threading.Thread(target=self._report, daemon=True).start()

    def send(self):
        payload = b'{"battery":97,"humidity":48.2,"linkquality":120,"temperature":20.6}'
        self.sensor.publish([payload], _topic(next(self._devices)))

    def _report(self):
        due = time.monotonic()
        while self.rate is not None:
            due += 1 / (self.rate or 10)
            time.sleep(max(due - time.monotonic(), 0))
            if self.rate:
                self.send()

    def fill_the_queue(self):
        """The broker does not save meanwhile, as that would take most of the time."""
        config = self.broker.directory / "mosquitto.conf"
        scaled = config.read_text()
        config.write_text(re.sub(r"(?m)^autosave_interval.*", "autosave_interval 0", scaled))
        self.broker.signal(signal.SIGHUP)
        for _ in range(140_000):
            self.send()
        wait_for(lambda: self.sensor.acknowledged >= self.sensor.sent, 300)
        config.write_text(scaled)
        self.broker.signal(signal.SIGHUP)

    def measure(self, rate, seconds):
        """By board: GB a day, and the RSS at the end in MiB. Then the broker's RSS, twice."""
        boards = [self.broker, self.gateway, self.receivers["north"]], [self.receivers["south"]]
        boards = [[p for p in programs if p.process.poll() is None] for programs in boards]

        def written(programs):
            scales = (SAVES_SCALE if program is self.broker else 1 for program in programs)
            return sum(
                Program.proc(p, "io", "write_bytes") / n
                for p, n in zip(programs, scales, strict=True)
            )

        def resident(*programs):
            return sum(Program.proc(p, "status", "VmRSS") for p in programs) / 1024

        self.rate = rate
        time.sleep(15)
        before, broker_before = list(map(written, boards)), resident(self.broker)
        time.sleep(seconds)
        figures = []
        for programs, earlier in zip(boards, before, strict=True):
            figures += [(written(programs) - earlier) * 86400 / seconds / 1e9, resident(*programs)]
        return *figures, broker_before, resident(self.broker)


def old_site(seconds=60):
    with laboratory() as lab:
        site = _Site(lab)
        time.sleep(30)  # for the summaries of a year to reach the broker
        found = {"idle": site.measure(0, 2 * seconds)}
        found["1 record a second"] = site.measure(1, seconds)
        found["100 records a second"] = site.measure(100, seconds)
        south = site.receivers["south"]
        south.stop()
        found["the same, `south` off"] = site.measure(100, seconds)
        site.rate = 0
        south.flags += ["--influx", f"http://127.0.0.1:{free_port()}/write?db=absent"]
        south.start()
        found["the same, `south` stuck on its database"] = site.measure(100, seconds)
        site.rate = 0
        site.gateway.terminate()
        site.fill_the_queue()
        found["the gateway stopped, and its queue full"] = site.measure(100, seconds)
        site.rate = None
    all_on = found["100 records a second"][0]
    goal("GB a day of an idle board", max(found["idle"][:4:2]), 0.1)
    for name in (name for name in found if "south" in name):
        goal(f"north's writes, {name}", found[name][0] / all_on, 1.2)
        goal(f"the broker's growth in MiB, {name}", found[name][5] - found[name][4], 0.5)
    forms = "{:.3f}", "{:.0f} MiB", "{:.3f}", "{:.0f} MiB"
    rows = [
        (name, *map(str.format, forms, figures), f"{figures[5]:.0f} MiB")
        for name, figures in found.items()
    ]
    headings = "", "`north`: GB a day", "RSS", "`south`: GB a day", "RSS", "the broker's RSS"
    publish("benchmarks.md", "old-site", table(headings, rows))
