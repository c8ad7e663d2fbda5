"""Several gateways follow one fleet."""

import json
import sqlite3
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from support import cli, fleets, wait_for
from support.together import Gateway, Together

pytestmark = pytest.mark.usefixtures("slow")

SHARED = [{"type": "mqtt", "topic": "$share/gateways/hyperweir/in/#"}]
FOLLOWING = {"partition": {"parts": 4, "repeat": "follow"}, "fleet": {"learn": True}}


def is_in_one_part(table):
    return set(Counter(vertex for vertex, _ in table).values()) == {1}


@pytest.mark.parametrize("repeat", ["follow", "sticky"])
@pytest.mark.parametrize("dealt", [False, True])
def test_they_agree_and_each_device_ends_in_one_part(repeat, dealt):
    stream, site = fleets.periodic(12_000), Together(4, 8, 100, repeat)
    parts = site.run(stream, dealt)
    site.deliver(everything=True)
    assert stream.moved(parts)[4000:].mean() < 0.015
    assert is_in_one_part(site.table) and len(site.table) == len(set(stream.devices))
    recent = [gateway.placer.traffic.stats()["records"] for gateway in site.gateways]
    assert min(recent) == max(recent) > 5000


def test_after_a_split_one_record_of_each_device_mends_it():
    stream, site = fleets.periodic(9000), Together(3, 8, 0)
    site.run(stream.between(0, 1000), True)
    site.is_split = True
    site.run(stream.between(1000, 9000), True)
    assert not is_in_one_part(site.table)
    site.is_split = False
    for gateway in site.gateways:
        gateway.placer.follower.restart()  # no credit, so no new move blurs the picture
    devices = sorted(set(stream.devices.tolist()))
    for device in devices:
        site.route(device % 3, f"{device} 0")
        site.deliver(everything=True)
    assert is_in_one_part(site.table)


def test_what_was_heard_is_replayed():
    site = Together(2, 8, 10)
    spare, stream = site.gateways[1], fleets.periodic(6000)
    spare.rows = []
    homes = {int(line.split()[0]): site.route(0, line) for line in stream.lines()}
    site.deliver(everything=True)
    again = Gateway(8, "follow")
    for body in spare.rows:
        again.router.replay(body, learn=True, count=True)
    assert again.placer.repeats.count_by_part(8) == np.bincount(list(homes.values())).tolist()


def test_gateways_that_share_an_input_leave_a_true_table(lab, broker, client):
    for name in "abc":
        lab.daemon(broker, name, source=SHARED, nodes={"all": "0-3"}, **FOLLOWING).start()
    path, stream = lab.directory / "table.db", fleets.periodic(3000)
    receiver = lab.receiver(broker, "all", "--table", path).start()
    client.publish_lines(stream.lines(), batch=5)
    wait_for(lambda: sum("nets" in record for record in receiver.records()) == 3000)

    def rows():
        with closing(sqlite3.connect(path)) as table:
            return table.execute("SELECT vertex, part FROM vertices").fetchall()

    wait_for(lambda: is_in_one_part(rows()) and len(rows()) == len(set(stream.devices)), 30)
    assert all("versions" in json.loads(message) for message in client.raw)
    stats = client.stats(lambda s: s["healthy"] and s["recent"]["records"] == 3000, name="a")
    assert stats["records"]["accepted"] < 1500


def test_stats_count_a_heard_record_that_changes_no_place(lab, broker, client):
    lab.daemon(broker, "first", **FOLLOWING).start()
    idle = [{"type": "mqtt", "topic": "nothing/#"}]
    lab.daemon(broker, "spare", source=idle, **FOLLOWING).start()
    client.stats(lambda s: s["fleet"]["connected"], name="spare")
    for sent in range(1, 9):
        client.publish("7 1")
        stats = client.stats(lambda s, n=sent: s["fleet"]["records_heard"] == n, name="spare")
        assert stats["recent"]["records"] == sent


@pytest.mark.parametrize("first_learns", [True, False])
def test_a_spare_takes_over(lab, broker, client, first_learns):
    first = lab.daemon(broker, "first", **FOLLOWING | {"fleet": {"learn": first_learns}}).start()
    idle = [{"type": "mqtt", "topic": "nothing/#"}]
    spare = lab.daemon(broker, "spare", source=idle, **FOLLOWING).start()
    client.stats(lambda s: s["fleet"]["connected"], name="spare")
    lines = fleets.periodic(6200).lines()
    client.publish_lines(lines[:6000])
    client.stats(lambda s: s["fleet"]["records_heard"] == 6000, name="spare")
    in_order = sorted(client.arrivals, key=lambda arrival: arrival[4].get("received", ""))
    homes = {r["vertex"]: part for _, _, part, _, r in in_order if "nets" in r}
    first.stop()
    spare.terminate()
    client.publish_lines(lines[6000:6100])
    spare.configure(source=first.config["source"], mqtt={"client_id": "hyperweir-first"}).start()
    client.publish_lines(lines[6100:])
    client.stats(lambda s: s["session"]["left"], name="spare")
    for name in ("first", "hyperweir-spare"):
        assert cli("retire", name, "--url", broker.url).returncode == 0
    stats = client.stats(lambda s: s["healthy"], name="spare")
    assert stats["records"]["accepted"] == 200

    def taken():
        return [(r, p) for node, _, p, _, r in client.arrivals if node == "spare" and "nets" in r]

    wait_for(lambda: len(taken()) == 200)
    assert len({r["vertex"] for r, part in taken() if homes.get(r["vertex"], part) != part}) <= 4


def test_a_dead_gateways_card_is_emptied_later(lab, broker, client):
    settings = {"nodes": {"all": "0-3"}, **FOLLOWING}
    first = lab.daemon(broker, "first", **settings).start()
    client.publish_lines(fleets.periodic(100).lines())
    client.stats(lambda s: s["records"]["published"] >= 100, name="first")
    first.stop()
    lab.daemon(broker, "spare", mqtt={"client_id": "hyperweir-first"}, **settings).start()
    receiver = lab.receiver(broker, "all").start()
    idle = [{"type": "mqtt", "topic": "nothing/#"}]
    first.configure(source=idle, mqtt={"client_id": "old-card"}).start()
    client.stats(lambda s: s["healthy"] and not s["receivers"]["all"]["lag"], name="first")
    assert sum("nets" in record for record in receiver.records()) == 100


def test_routing_one_device_without_learn_is_a_problem(lab, broker, client):
    lab.daemon(broker, "a", source=SHARED).start()
    lab.daemon(broker, "b", source=SHARED, fleet={"learn": True}).start()
    client.stats(lambda s: any("b shares '$share/" in line for line in s["problems"]), name="a")
    for line in fleets.periodic(300).lines():
        client.publish(line)
    client.stats(lambda s: any("a routes some" in line for line in s["problems"]), name="b")


def test_notices_do_not_breed():
    site = Together(8, 4, 300)
    stream = fleets.periodic(10_000, devices=30)
    changes = np.count_nonzero(stream.moved(site.run(stream, True)))
    assert 0 < site.notices < 2 * len(site.gateways) * changes
