"""Confirmed delivery, judged by the receivers' files, on a mosquitto with its default queue."""

import json
import signal
import time

import pytest

from support import cli, wait_for
from support.daemon import stream

NODES = {"north": "0-3", "south": "4-7"}


@pytest.fixture
def broker(lab):
    return lab.broker("max_queued_messages 1000", "persistence false")


def confirmed(client, count):
    def is_through(stats):
        lags = [own["lag"] for own in stats["receivers"].values()]
        return stats["records"]["accepted"] == count and not any(lags)

    return client.stats(is_through, timeout=60)


def vertices(*receivers):
    return sorted(record["vertex"] for receiver in receivers for record in receiver.records())


def problem(client, text):
    stats = client.stats(lambda s: any(text in line for line in s["problems"]), timeout=60)
    assert not stats["healthy"]
    return stats


def test_a_receiver_that_starts_late_gets_everything(lab, broker, client):
    daemon = lab.daemon(broker, nodes=NODES).start()
    north = lab.receiver(broker, "north").start()
    client.publish_lines(stream(30_000))
    client.expect(range(30_000))
    owed = sum(part >= 4 for part in client.parts().values())
    problem(client, f"south has not reported, and {owed} records wait")
    assert cli("status", "--url", broker.url).returncode == 1
    daemon.stop()
    daemon.start()
    south = lab.receiver(broker, "south").start()
    assert confirmed(client, 30_000)["records"]["resent"] < 1.2 * owed
    assert vertices(north, south) == list(range(30_000)) and "gap" not in south.log
    client.publish_lines(stream(1, 30_000))  # a source that is silent after a start gets a note
    client.stats(lambda s: s["healthy"] and not s["notes"])


def test_one_that_is_away_for_more_than_the_broker_queues(lab, broker, client):
    lab.daemon(broker, nodes={"only": "0-7"}, mqtt={"max_records": 2}).start()
    receiver = lab.receiver(broker, "only").start()
    receiver.stop()
    client.publish_lines(stream(8000))
    problem(client, "only is away, and 8000 records wait")
    receiver.start()
    confirmed(client, 8000)
    assert vertices(receiver) == list(range(8000))


def test_a_broker_that_forgets_everything(lab, broker, client):
    lab.daemon(broker, nodes=NODES).start()
    receivers = [lab.receiver(broker, name).start() for name in NODES]
    receivers[0].process.send_signal(signal.SIGSTOP)
    client.publish_lines(stream(3000))
    client.expect(range(3000))
    receivers[0].stop()
    broker.signal(signal.SIGKILL)
    broker.process.wait()
    broker.start()
    receivers[0].start()
    confirmed(client, 3000)
    assert vertices(*receivers) == list(range(3000))


def test_a_broker_that_acknowledges_and_drops(lab):
    acl = lab.directory / "acl"
    acl.write_text("topic hyperweir/in/#\ntopic hyperweir/node/#\ntopic hyperweir/remote/#\n")
    broker = lab.broker(f"acl_file {acl}")
    client = lab.client(broker)
    lab.daemon(broker, nodes={"only": "0-7"}, mqtt={"protocol": "3.1.1"}).start()
    receiver = lab.receiver(broker, "only").start()
    client.publish_lines(stream(2000))
    problem(client, "check the broker's ACL")
    acl.write_text("topic #\n")
    broker.signal(signal.SIGHUP)
    confirmed(client, 2000)
    assert vertices(receiver) == list(range(2000))
    client.stats(lambda s: s["healthy"])


@pytest.mark.parametrize("away", ["north", "south"])
def test_a_part_changes_hands_while_a_receiver_is_away(lab, broker, client, away):
    daemon, lines = lab.daemon(broker, nodes=NODES).start(), stream(3000)
    receivers = {name: lab.receiver(broker, name).start() for name in NODES}
    client.publish_lines(lines[:1000])
    confirmed(client, 1000)
    receivers[away].terminate()
    client.publish_lines(lines[1000:2000])
    client.expect(range(2000))
    present = (NODES.keys() - {away}).pop()
    client.stats(lambda s: s["receivers"][present]["lag"] == 0)
    daemon.reload(nodes={"north": "0-2", "south": "3-7"})
    client.publish_lines(lines[2000:])
    client.expect(range(3000))
    receivers[away].start()
    confirmed(client, 3000)
    third = {v for v, part in client.parts().items() if part == 3}
    first_of_south = 1000 if away == "north" else 2000
    assert third & set(vertices(receivers["south"])) == {v for v in third if v >= first_of_south}
    assert set(vertices(*receivers.values())) == set(range(3000))
    for receiver in receivers.values():
        assert len(set(vertices(receiver))) == len(vertices(receiver)) and "gap" not in receiver.log


def test_without_room_the_oldest_go_and_are_counted(lab, broker, client):
    daemon = lab.daemon(broker, nodes={"late": "0-7"}, spool={"max_size": "512KiB"}).start()
    client.publish_lines(stream(40_000))
    client.expect(range(40_000))
    daemon.stop()
    daemon.start()
    receiver = lab.receiver(broker, "late").start()
    stats = client.stats(lambda s: s["receivers"]["late"]["lag"] == 0)
    lost, accepted = stats["receivers"]["late"]["lost"], stats["records"]["accepted"]
    assert 0 < lost == accepted - len(receiver.records()) and min(vertices(receiver)) == lost
    problem(client, f"{lost} records were lost")
    assert f"{lost:,} records" in cli("accept-loss", "--url", broker.url).stdout
    daemon.stop()
    daemon.start()
    assert client.stats(lambda s: s["healthy"])["receivers"]["late"]["lost"] == lost


def test_a_receiver_that_is_there_loses_nothing_to_a_small_spool(lab, broker, client):
    lab.daemon(broker, nodes={"only": "0-7"}, spool={"max_size": "256KiB"}).start()
    receiver = lab.receiver(broker, "only").start()
    client.stats(lambda s: s["healthy"])
    client.publish_lines(stream(30_000), batch=1000)
    assert confirmed(client, 30_000)["healthy"] and vertices(receiver) == list(range(30_000))


def test_lag_counts_earlier_epochs_and_removed_parts(lab, broker, client):
    daemon = lab.daemon(broker, nodes={"only": "0-7"}).start()
    client.publish_lines(stream(1000))
    client.expect(range(1000))
    daemon.terminate()
    assert cli("reset", "-c", daemon.path).returncode == 0
    daemon.configure(partition={"parts": 2}, nodes={"only": "0-1"}).start()
    client.publish_lines(stream(10, 1000))
    client.stats(lambda s: s["receivers"]["only"]["lag"] == 1010)
    receiver = lab.receiver(broker, "only").start()
    confirmed(client, 1010)
    assert vertices(receiver) == list(range(1010))


def test_too_few_parts_and_reloads_that_did_not_take_are_problems(lab, broker, client):
    daemon = lab.daemon(broker, nodes={"only": "0-7"}).start()
    lab.receiver(broker, "only", "--parts", "0-5").start()
    problem(client, "does not take the parts 6-7")
    daemon.reload(spool={"max_size": "1MiB"})
    problem(client, "a restart is needed for [spool]")
    daemon.reload(partition={"parts": 0})
    problem(client, "reload was refused")


def test_without_nodes_a_gap_is_a_problem_until_it_is_accepted(lab, broker, client):
    lab.daemon(broker).start()
    client.publish_lines(stream(500))
    client.expect(range(500))
    assert "not confirmed" in client.stats(lambda s: s["healthy"])["notes"][-1]
    receiver = lab.receiver(broker, "late", "--parts", "0-7").start()
    client.publish_lines(stream(500, 500))
    problem(client, "500 records are missing at receiver late")
    assert cli("accept-loss", "--url", broker.url).returncode == 0
    client.stats(lambda s: s["healthy"])
    assert "running" in cli("retire", "late", "--url", broker.url).stderr
    receiver.terminate()
    problem(client, "hyperweir retire late")
    assert cli("retire", "late", "--url", broker.url).returncode == 0
    client.stats(lambda s: s["healthy"] and not s["receivers"])


def test_a_last_record_that_is_undeliverable_leaves_no_lag(lab):
    broker, pty = lab.broker("max_packet_size 4000"), lab.pty().plug()
    client, source = lab.client(broker), [{"type": "serial", "port": str(pty.link)}]
    lab.daemon(broker, nodes={"only": "0-7"}, source=source).start()
    lab.receiver(broker, "only").start()
    pty.write_lines(["1 1", "2" + " 1234567" * 600])
    confirmed(client, 2)
    assert "too large" in client.stats(lambda s: s["healthy"])["notes"][0]


@pytest.mark.parametrize(("devices", "repeat"), [(3, "follow"), (3, "sticky"), (10, "sticky")])
def test_a_few_devices_are_as_even_as_they_can_be(lab, broker, client, devices, repeat):
    lab.daemon(broker, partition={"repeat": repeat}).start()
    client.publish_lines([f"{i % devices} {i % devices}" for i in range(40_000)], batch=1000)
    assert client.stats(lambda s: s["records"]["accepted"] == 40_000)["problems"] == []


def test_the_most_parts_stay_within_the_budget(lab):
    broker = lab.broker()
    client, nodes = (
        lab.client(broker, topics=["hyperweir/node/#"]),
        {"a": "0-32767", "b": "32768-65535"},
    )
    sections = {
        "node": {"ram_budget": "64MiB"},
        "partition": {"parts": 65536, "algorithm": "random"},
    }
    daemon = lab.daemon(broker, nodes=nodes, monitor={"interval": "1s"}, **sections).start()
    receivers = [lab.receiver(broker, "a").start()]
    client.publish_lines(stream(40_000), batch=1000)
    client.stats(lambda s: s["records"]["published"] == 40_000, timeout=120)
    receivers.append(lab.receiver(broker, "b").start())
    wait_for(lambda: sum(receiver.count() for receiver in receivers) == 40_000, 120)
    confirmed(client, 40_000)
    assert daemon.peak_mib() < 64


def test_an_earlier_releases_report_of_many_parts_is_read(lab, broker, client):
    lab.daemon(broker, partition={"parts": 8192}).start()
    epoch = client.stats()["epoch"]

    def report(reached):
        own = {"epoch": epoch, "next": {part: reached(part) for part in range(8192)}}
        text = json.dumps({"v": 1, "parts": None, "gateways": {"gw": own}})
        assert len(text) > 64 << 10
        client.publish(text, topic="hyperweir/remote/old/position")
        client.publish("online", topic="hyperweir/remote/old/state")

    report(lambda _: 0)
    client.stats(lambda s: s["receivers"])
    client.publish_lines(stream(100))
    client.stats(lambda s: s["receivers"]["old"]["lag"] == 100)
    time.sleep(0.1)
    report(lambda part: list(client.parts().values()).count(part))
    client.stats(lambda s: s["receivers"]["old"]["lag"] == 0)
