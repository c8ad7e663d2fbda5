"""The real pipeline under power cuts, cut connections, late acks and a full disk.

HYPERWEIR_SEEDS sets how many seeds run. A seed replays its failure exactly.
"""

import json
import os
import random
from collections import defaultdict

import pytest

from hyperweir import Partitioner
from hyperweir._config import parse
from hyperweir._gateway.loop import GatewayLoop, World
from hyperweir._gateway.memory_plan import make_plan
from hyperweir._library.capacities import strides_of
from hyperweir_core.text.scanner import DONE, Scanner
from support import fleets
from support.daemon import stream
from support.simulation import PowerCut, SimulatedBroker, SimulatedDisk

pytestmark = pytest.mark.usefixtures("slow")

PARTITIONS = [
    {"algorithm": "weir"},
    {"algorithm": "minmax-l", "ell": 2},
    {"algorithm": "minmax-bf"},
    {"algorithm": "random"},
    {"refine": "ref-rlx", "buffer": 400},
    {"refine": "ref-rlx-sv", "buffer": 400, "moves": "hold", "max_delay": 1},
    {"refine": "multilevel", "buffer": 400},
    {"refine": "multilevel", "moves": "hold", "max_delay": 1},
]


def simulate(seed, honest_disk=True):
    rng, partition = random.Random(seed), PARTITIONS[seed % len(PARTITIONS)]
    repeat = rng.choice(["drop", "sticky"])
    config = parse(
        {
            "node": {"ram_budget": "28MiB"},
            "partition": {"parts": 5, "repeat": repeat, **partition},
            "mqtt": {"protocol": "3.1.1", "max_records": rng.choice([3, 1000])},
            "source": {"type": "mqtt", "topic": "in"},
            "spool": {"max_size": "256KiB", "commit_interval": rng.choice([0, 0.1])},
        }
    )
    plan, disk, broker = make_plan(config), SimulatedDisk(rng, honest_disk), SimulatedBroker(rng)
    now = [0.0]
    world = World(disk, broker.dial, lambda: now[0], lambda: None, lambda: None)
    lines = stream(4000, seed=seed)
    unsent, loop, cuts = lines[::-1], None, 0
    for step in range(100_000):
        stormy = bool(unsent)
        disk.risk = (0.01 if cuts else 0.05) * stormy
        disk.full = stormy and loop is not None and rng.random() < (0.9 if disk.full else 0.005)
        now[0] += rng.random() * 0.1
        if unsent and rng.random() < 0.5:
            batch = [unsent.pop() for _ in range(min(rng.choice([1, 5, 30]), len(unsent)))]
            broker.queue[step] = "\n".join(batch).encode()
        broker.cut(0.01 * stormy)
        broker.step()
        try:
            loop = loop or GatewayLoop(config, plan, world)
            if not (unsent or broker.queue):
                loop.commit_log.commit(flush=True)
            loop.turn()
            if stormy and rng.random() < 0.01:
                loop.commit_log.checkpoint()
        except PowerCut:
            loop, cuts = None, cuts + 1
            disk.power_on()
            broker.cut()
            continue
        assert not loop.commit_log.damage
        if (
            not (unsent or broker.queue or loop.commit_log.router.has_pending)
            and loop.publisher.idle
        ):
            break
    else:
        raise AssertionError("the pipeline stalled")
    assert cuts
    parts = check_output(broker.published, len(lines))
    assert [
        list(parts.values()).count(part) for part in range(5)
    ] == loop.commit_log.learnt.engine.loads()
    if repeat == "drop" and "refine" not in partition:
        core = Partitioner(5, memory=plan.options.memory, **partition)
        assert [parts[v] for v in range(len(lines))] == [
            core.assign(line.split()[1:]) for line in lines
        ]


def check_output(published, count):
    """Each vertex's final part."""
    streams, epochs = defaultdict(dict), set()
    for _, payload in published:
        message = json.loads(payload)
        epochs.add(message["epoch"])
        for seq, record in enumerate(message["records"], message["seq"]):
            assert seq <= len(streams[message["part"]]), "a gap"
            assert streams[message["part"]].setdefault(seq, record) == record, "a seq was reused"
    parts = {}
    for part, records in streams.items():
        held = set()
        for record in records.values():
            (held.remove if "to" in record else held.add)(record["vertex"])
        assert not held & parts.keys(), "a vertex is in two parts"
        parts |= dict.fromkeys(held, part)
    assert len(epochs) == 1 and len(parts) == count, "records were lost"
    return parts


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYPERWEIR_SEEDS", 24))))
def test_nothing_is_lost(seed):
    simulate(seed)


def test_the_simulation_notices_a_disk_that_does_not_sync():
    with pytest.raises(AssertionError):
        for seed in range(4):  # a run may cut the power only when all is synced
            simulate(seed, honest_disk=False)


@pytest.mark.parametrize("repeat", ["follow", "sticky"])
def test_after_power_cuts_devices_move_as_if_there_had_been_none(repeat):
    def published(cut_risk):
        rng, records = random.Random(1), fleets.periodic(12_000).lines()
        disk, broker = SimulatedDisk(rng), SimulatedBroker(rng)
        world, loop = World(disk, broker.dial, lambda: 0.0, lambda: None, lambda: None), None
        for start in range(0, len(records), 100):
            capacities = [1, 1, 2, int(start < 7000)]
            section = {"parts": 4, "repeat": repeat, "horizon": 2000, "capacities": capacities}
            source, node = {"type": "mqtt", "topic": "in"}, {"ram_budget": "28MiB"}
            config = parse({"node": node, "partition": section, "source": source})
            if loop is None or rng.random() < cut_risk:
                loop = GatewayLoop(config, make_plan(config), world)
            commit_log = loop.commit_log
            commit_log.set_strides(strides_of(capacities, 4))
            scanner = Scanner(commit_log.router, 1000, 10)
            scanner.start("\n".join(records[start : start + 100]).encode(), "text", False)
            assert scanner.run() == DONE and commit_log.commit()
            if rng.random() < cut_risk / 3:
                commit_log.checkpoint()
        return b"".join(batch.body for batch in commit_log._spool.scan(0)), commit_log.learnt.placer

    (steady, placer), (cut, _) = published(0), published(0.3)
    assert steady == cut and placer.traffic.stats()["all_moves"] > 20
