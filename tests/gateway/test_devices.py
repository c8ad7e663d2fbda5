"""Fleets of devices through the real daemon: moves, overloads, capacities and resizing."""

import json
import sqlite3
from collections import defaultdict
from contextlib import closing

import pytest

from hyperweir import Receiver
from support import cli, fleets, wait_for
from support.daemon import stream

FOLLOW = {"repeat": "follow"}


def numbered(records, first=0):
    pairs = enumerate(zip(records.devices.tolist(), records.nets.tolist(), strict=True), first)
    return [json.dumps({"vertex": d, "nets": [net], "payload": i}) for i, (d, net) in pairs]


def settled(client, count):
    stats = client.stats(
        lambda s: s["records"]["accepted"] >= count and not s["backlog"]["records"]
    )
    wait_for(lambda: len({r.get("payload") for r in client.records()} - {None}) >= count)
    return stats


def homes(client):
    """Each device's part, after checking that every move was announced to both parts."""
    held, comings, goings = defaultdict(set), [], []
    for (_, _, part, _), record in sorted(client.by_place.items()):
        device = record["vertex"]
        if "to" in record:
            held[part].remove(device)
            goings.append((device, part, record["to"]))
        else:
            assert (device in held[part]) == ("repeat" in record and "from" not in record), record
            held[part].add(device)
            comings += [(device, record["from"], part)] if "from" in record else []
    assert sorted(comings) == sorted(goings)
    found = {device: part for part, devices in held.items() for device in devices}
    assert len(found) == sum(map(len, held.values()))
    return found


def test_moves_survive_kills_and_reach_the_table(lab, broker, client, tmp_path):
    daemon = lab.daemon(broker, partition=FOLLOW, nodes={"a": "0-3", "b": "4-7"}).start()
    lines = numbered(fleets.periodic(30_000))
    with Receiver(broker.url, table=tmp_path / "table") as receiver:
        wait_for(lambda: not receiver.poll(0.02) and receiver.subscribed)
        for start in range(0, len(lines), 7500):
            client.publish_lines(lines[start : start + 7500])
            daemon.stop()
            daemon.start()
        recent = settled(client, len(lines))["recent"]
        while receiver.poll(0.5):
            pass
    with closing(sqlite3.connect(tmp_path / "table")) as table:
        rows = table.execute("SELECT vertex, part FROM vertices").fetchall()
    assert sorted((int(v), part) for v, part in rows) == sorted(homes(client).items())
    assert any("from" in record for record in client.records())
    assert sum(recent["by_part"]) == sum(recent["by_receiver"].values()) == recent["records"]
    assert recent["peak"] < 1.15 and recent["cut"] < 0.5 * recent["hash_cut"]
    assert "where a hash gives" in cli("status", "--url", broker.url).stdout


@pytest.mark.parametrize(("repeat", "remedy"), [("sticky", '"follow"'), ("follow", "capacity")])
def test_a_lasting_overload_is_a_problem_and_names_its_device(lab, broker, client, repeat, remedy):
    lab.daemon(broker, partition={"repeat": repeat, "horizon": 10_000}).start()
    records = fleets.periodic(26_000)
    records.devices[::3] = 999
    client.publish_lines(numbered(records))
    stats = settled(client, 26_000)
    assert [device["vertex"] for device in stats["recent"]["too_busy"]] == [999]
    assert not stats["healthy"] and "999" in stats["problems"][0] and remedy in stats["problems"][0]


def test_too_many_devices_are_reported(lab, broker, client):
    lab.daemon(broker, partition=FOLLOW, node={"ram_budget": "30MiB"}).start()
    client.publish_lines([f"{i % 60_000} {i % 60_000}" for i in range(130_000)], batch=2000)
    stats = client.stats(lambda s: s["records"]["accepted"] == 130_000)
    assert "raise ram_budget" in stats["problems"][0] and stats["recent"]["peak"] < 1.15


@pytest.mark.parametrize(
    "partition", [FOLLOW, {}, {"refine": "ref", "moves": "hold", "max_delay": "0.2s"}], ids=str
)
def test_a_part_is_drained_live_through_a_kill(lab, broker, client, partition):
    nodes = {"stays": "0-6", "leaves": {"parts": 7, "capacity": 1}}
    daemon = lab.daemon(broker, partition=partition, nodes=nodes).start()
    lines = numbered(fleets.periodic(36_000))
    client.publish_lines(lines[:20_000])
    settled(client, 20_000)
    daemon.reload(nodes={"leaves": {"parts": 7, "capacity": 0}})
    assert "restart" not in daemon.log and 7 in homes(client).values()
    client.publish_lines(lines[20_000:20_300])
    daemon.stop()
    client.publish_lines(lines[20_300:])
    daemon.start()
    stats = settled(client, len(lines))
    assert 7 not in homes(client).values()
    assert max(r.get("payload", 0) for *_, part, _, r in client.arrivals if part == 7) < 20_000
    assert stats["draining"] == [{"part": 7, "drained": True, "vertices_left": 0}]
    assert "part 7 is drained" in cli("status", "--url", broker.url).stdout


def test_a_new_part_takes_its_share_and_few_devices_move(lab, broker, client):
    daemon, lines = lab.daemon(broker, partition=FOLLOW).start(), numbered(fleets.periodic(70_000))
    client.publish_lines(lines[:40_000])
    settled(client, 40_000)
    before = homes(client)
    daemon.terminate()
    daemon.configure(partition={"parts": 9}).start()
    client.publish_lines(lines[40_000:])
    recent = settled(client, len(lines))["recent"]
    assert 0 < sum(before[device] != part for device, part in homes(client).items()) <= 50
    assert 0.8 < recent["by_part"][8] * 9 / recent["records"] < 1.15
    assert len({epoch for _, epoch, *_ in client.arrivals}) == 1


@pytest.mark.parametrize(
    "partition",
    [{"algorithm": name} for name in ("weir", "minmax-l", "minmax-n2p", "minmax")]
    + [{"refine": "ref"}],
    ids=str,
)
def test_what_was_learnt_of_nets_outlives_more_parts_and_other_budgets(
    lab, broker, client, partition
):
    daemon = lab.daemon(broker, partition={**partition, "burst": 10**6}).start()
    client.publish_lines([f"{i} {i}" for i in range(300)] + stream(500, first=10**6, nets=50))
    client.expect(range(300))
    changes = [
        {"node": {"ram_budget": "48MiB"}},
        {"partition": {"parts": 120}},
        {},
        {"node": {"ram_budget": "32MiB"}, "partition": {"parts": 300}},
    ]
    for step, change in enumerate(changes, 1):
        daemon.terminate()
        daemon.configure(**change).start()
        client.publish_lines([f"{1000 * step + i} {i}" for i in range(100, 300)])
        client.expect(range(1000 * step + 100, 1000 * step + 300))
        parts = {r["vertex"]: part for *_, part, _, r in client.arrivals if "to" not in r}
        assert all(parts[1000 * step + i] == parts[i] for i in range(100, 300)), change
        assert "WARNING" not in daemon.log


@pytest.mark.parametrize("repeats", [True, False])
def test_a_held_window_is_even_and_reported_as_it_is_received(lab, broker, client, repeats):
    partition = {"refine": "multilevel", "moves": "hold", "max_delay": "0.5s"}
    lab.daemon(broker, partition=partition).start()
    devices = [i % 300 if repeats else i for i in range(4000)]
    records = [
        {"vertex": d, "nets": [d % 20, d % 20 + 1], "payload": i} for i, d in enumerate(devices)
    ]
    client.publish_lines(list(map(json.dumps, records)))
    settled(client, 4000)
    got, on = [0] * 8, set()
    for *_, part, _, record in client.arrivals:
        got[part] += 1
        on |= {(net, part) for net in record["nets"]}
    recent = client.stats()["recent"]
    assert recent["by_part"] == got and max(got) < 1.15 * 500 and recent["cut"] is None
    assert len(on) - 21 < 40  # a hash cuts about 140
    assert "of the last 4,000 records" in cli("status", "--url", broker.url).stdout
