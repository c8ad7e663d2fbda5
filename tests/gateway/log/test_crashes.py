"""kill -9, damaged files, changed settings, and a full spool or disk."""

import os
import random
import resource
import signal
import sqlite3
import subprocess
import sys
import time
from collections import defaultdict

import pytest

from hyperweir import Partitioner
from support import cli, wait_for
from support.daemon import serial_source, stream


def accepted(client, count):
    return client.stats(lambda s: s["records"]["accepted"] >= count)


def without_broker(lab, count, **sections):
    """A daemon killed with `count` records in its spool, each acknowledged, and none sent."""
    broker, pty = lab.broker(start=False), lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty, ack=True)], **sections).start()
    pty.send_acknowledged(stream(count))
    daemon.stop()
    return broker, pty, daemon


def test_kills_under_load_lose_nothing_and_change_no_decision(lab, broker, client):
    rng, lines = random.Random(1), stream(60_000)
    partition = {"algorithm": "minmax-n2p", "repeat": "drop"}
    daemon = lab.daemon(broker, partition=partition, spool={"max_size": "1MiB"}).start()
    draft, mid_snapshot = daemon.state / "snapshot.new", 0
    for round, start in enumerate(range(0, len(lines), 6000)):
        for at in range(start, start + 6000, 20):
            client.publish("\n".join(lines[at : at + 20]))
        if round % 2:
            deadline = time.monotonic() + 1
            while not draft.exists() and time.monotonic() < deadline:
                pass
        else:
            time.sleep(rng.random() * 0.1)
        daemon.stop()
        mid_snapshot += draft.exists()
        draft.unlink(missing_ok=True)
        daemon.start(wait=rng.random() < 0.8)
    client.expect(range(len(lines)))
    assert mid_snapshot
    parts, core = client.parts(), Partitioner(8, "minmax-n2p")
    assert [parts[v] for v in range(len(lines))] == [
        core.assign(line.split()[1:]) for line in lines
    ]
    assert len({epoch for _, epoch, *_ in client.arrivals}) == 1


@pytest.mark.parametrize("moves", ["send", "hold"])
@pytest.mark.parametrize("refine", ["ref-rlx", "multilevel"])
def test_refinement_survives_kills(lab, broker, client, refine, moves):
    partition = {"refine": refine, "buffer": 3000, "moves": moves, "repeat": "drop"}
    partition |= {"max_delay": "0.5s"} if moves == "hold" else {}
    daemon, lines = lab.daemon(broker, partition=partition).start(), stream(6000)
    for start in range(0, len(lines), 1500):
        client.publish_lines(lines[start : start + 1500])
        wait_for(lambda: (daemon.state / "spool.db-wal").exists())
        time.sleep(0.1)
        daemon.stop()
        daemon.start()
    client.expect(range(6000))
    daemon.terminate()
    wait_for(lambda: "offline" in client.node("state")[-1:])
    held = defaultdict(set)
    for (_, _, part, _), record in sorted(client.by_place.items()):
        (held[part].remove if "to" in record else held[part].add)(record["vertex"])
    assert sorted(vertex for vertices in held.values() for vertex in vertices) == list(range(6000))
    stats = client.node("stats")[-1]
    assert [len(held[part]) for part in range(8)] == stats["loads"]["bars"]
    moved = [record for record in client.records() if "from" in record]
    assert stats["core"]["moves"] > 0 and len(moved) == (
        stats["core"]["moves"] if moves == "send" else 0
    )
    assert all(record["nets"] for record in moved)


@pytest.mark.parametrize("new", [{"parts": 2}, {"parts": 8, "refine": "ref"}], ids=str)
def test_held_records_go_out_when_holding_is_turned_off(lab, new):
    partition = {"refine": "ref", "moves": "hold", "max_delay": "1h"}
    broker, _, daemon = without_broker(lab, 100, partition=partition)
    daemon.config["partition"] = {}
    client = lab.client(broker.start())
    daemon.configure(partition=new).start()
    client.expect(range(100))
    assert len(client.parts()) == len(client.arrivals) == 100


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


def scribble(path):
    with open(path, "r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(b"\xa5" * 3000)


@pytest.mark.parametrize("harm", [truncate, zero, scribble])
def test_a_damaged_snapshot_costs_no_record(lab, harm):
    broker, pty, daemon = without_broker(lab, 1000)
    daemon.start().terminate()
    harm(daemon.state / "snapshot")
    client = lab.client(broker.start())
    daemon.start()
    pty.send_acknowledged(stream(1000) + stream(10, first=1000))
    client.expect(range(1010))
    stats = accepted(client, 2010)
    assert len(client.parts()) == stats["loads"]["total"] == 1010
    assert "snapshot is damaged" in stats["damage"][0] and "snapshot is damaged" in daemon.log
    assert (daemon.state / "damaged" / "1" / "snapshot").exists()
    assert len({epoch for _, epoch, *_ in client.arrivals}) == 1


@pytest.mark.parametrize("harm", [truncate, zero, scribble])
@pytest.mark.parametrize("name", ["spool.db-wal", "spool.db"])
def test_a_damaged_spool_keeps_what_is_intact_and_reuses_no_seq(lab, name, harm):
    broker, pty, daemon = without_broker(lab, 2000)
    daemon.start().terminate()
    if name == "spool.db-wal":
        daemon.start()
        pty.send_acknowledged(stream(1000, first=2000))
        daemon.stop()
    harm(daemon.state / name)
    client = lab.client(broker.start())
    daemon.start()
    pty.send_acknowledged(stream(100, first=5000))
    client.expect(range(5000, 5100))
    stats = client.stats(lambda s: not s["backlog"]["records"])
    assert "new epoch" in stats["damage"][-1]
    assert list((daemon.state / "damaged").glob(f"*/{name}"))
    old = {
        record["vertex"] for _, epoch, _, _, record in client.arrivals if epoch != stats["epoch"]
    }
    assert old == client.vertices - set(range(5000, 5100))
    if name == "spool.db-wal":
        assert old >= set(range(2000 if harm is zero else 2300))
    else:
        assert len(old) >= {zero: 0, truncate: 500, scribble: 1700}[harm]
    daemon.terminate()
    assert "ERROR" not in daemon.start().log


def with_patch(daemon, patch):
    script = f"import os, sys, hyperweir._cli as c\n{patch}\nsys.exit(c.main())"
    daemon.command = [sys.executable, "-c", script]
    return daemon


def test_a_bad_header_is_salvaged_even_if_that_start_is_cut_off(lab):
    broker, pty, daemon = without_broker(lab, 100)
    daemon.start().terminate()
    with open(daemon.state / "spool.db", "r+b") as file:
        file.seek(18)
        file.write(b"\6")
    with_patch(
        daemon, "import hyperweir._gateway.log.recovery as r; r._replay = lambda *_: os._exit(9)"
    )
    assert daemon.start(wait=False).process.wait(30) == 9
    client = lab.client(broker.start())
    with_patch(daemon, "").start()
    pty.send_acknowledged(stream(1, first=100))
    client.expect(range(101))
    assert "new epoch" in daemon.log and len({epoch for _, epoch, *_ in client.arrivals}) == 2


def test_an_unreadable_snapshot_is_set_aside(lab):
    _, _, daemon = without_broker(lab, 100)
    (daemon.state / "snapshot").unlink()
    (daemon.state / "snapshot").symlink_to("/proc/self/mem")  # reading its start gives EIO
    assert "cannot be read" in daemon.start().log


def test_without_room_for_a_snapshot_the_batches_are_kept(lab, broker, client):
    daemon = lab.daemon(broker, node={"ram_budget": "64MiB"})
    with_patch(
        daemon, "import hyperweir._gateway.log.disk as d; d.Disk.free_bytes = lambda _: 10 << 20"
    )
    for run in (1, 2, 3):
        daemon.start()
        client.publish_lines(stream(500, seed=run))
        stats = client.stats(lambda s, run=run: s["records"]["accepted"] == 500 * run)
        daemon.terminate()
    wait_for(lambda: len(client.by_place) == 1500)
    assert len(client.parts()) == 500 and "no room" in stats["problems"][0]


def test_state_from_a_later_release_is_left_alone(lab):
    _, _, daemon = without_broker(lab, 10)
    with sqlite3.connect(daemon.state / "spool.db") as spool:
        spool.execute("PRAGMA user_version = 4")
    spool.close()
    done = cli("run", "-c", daemon.path)
    assert done.returncode == 1 and "later release" in done.stderr
    assert not (daemon.state / "damaged").exists()


def test_a_second_daemon_is_refused(lab, broker, client):
    daemon = lab.daemon(broker).start()
    for command in ("run", "reset"):
        done = cli(command, "-c", daemon.path)
        assert done.returncode == 1 and "in use by another" in done.stderr
    client.publish("1 2")
    client.expect([1])


@pytest.mark.parametrize(
    "change",
    [
        {"partition": {"parts": 3}},
        {"partition": {"algorithm": "minmax-bf"}},
        {"node": {"ram_budget": "32MiB"}},
    ],
    ids=str,
)
def test_changed_settings_keep_unsent_records(lab, change):
    broker, pty, daemon = without_broker(lab, 500)
    daemon.start().terminate()
    client = lab.client(broker.start())
    daemon.configure(**change).start()
    assert ("the core keeps what fits" if "node" in change else "500 unsent records") in daemon.log
    same_parts = "parts" not in change.get("partition", {})
    pty.send_acknowledged(stream(100, first=500) + stream(500 * same_parts, seed=2))
    client.expect(range(600))
    wait_for(lambda: len(client.arrivals) == 600 + 500 * same_parts)
    assert set(client.parts().values()) == set(range(8))
    assert client.stats()["loads"]["total"] == (600 if same_parts else 100)


@pytest.mark.parametrize("moves", ["send", "hold"])
@pytest.mark.parametrize("refine", ["ref-rlx", "multilevel"])
def test_turning_refinement_on_moves_no_earlier_vertex(lab, refine, moves):
    broker, _, daemon = without_broker(lab, 500)
    client = lab.client(broker.start())
    daemon.configure(partition={"refine": refine, "moves": moves}).start()
    client.expect(range(500))
    client.stats(lambda s: not s["backlog"]["records"])
    daemon.terminate()
    wait_for(lambda: "offline" in client.node("state")[-1:])
    assert len(client.records()) == 500


@pytest.mark.parametrize("discard", [False, True])
def test_reset(lab, discard):
    broker, pty, daemon = without_broker(lab, 100)
    done = cli("reset", "-c", daemon.path, *["--discard-unsent"] * discard)
    assert done.returncode == 0 and "100 unsent records" in done.stdout
    client = lab.client(broker.start())
    daemon.start()
    pty.send_acknowledged(stream(20, first=100))
    client.expect(range(100 * discard, 120))
    stats = client.stats(lambda s: not s["backlog"]["records"])
    assert stats["epoch"] in done.stdout and stats["loads"]["total"] == 20 and not stats["damage"]
    assert len(client.parts()) == (20 if discard else 120)
    assert all(
        (epoch == stats["epoch"]) == (r["vertex"] >= 100) for _, epoch, _, _, r in client.arrivals
    )


def deny_output(lab):
    """A broker that takes sensors' messages and status, and lets the parts through on demand."""
    acl = lab.directory / "acl"
    acl.write_text("topic hyperweir/in/#\ntopic hyperweir/node/#\ntopic read hyperweir/part/#\n")
    broker = lab.broker(f"acl_file {acl}")

    def allow():
        acl.write_text("topic #\n")
        broker.signal(signal.SIGHUP)

    return broker, allow


def test_a_full_spool_stops_intake_across_a_restart_and_recovers(lab):
    broker, allow = deny_output(lab)
    client, daemon = lab.client(broker), lab.daemon(broker, spool={"max_size": "512KiB"}).start()
    client.publish_lines(stream(40_000))
    stats = client.stats(lambda s: s["spool"]["full"])
    assert "the spool is full" in stats["problems"] and "denied a publish" in daemon.log
    daemon.stop()
    daemon.start()
    again = client.stats(
        lambda s: s["uptime_s"] < stats["uptime_s"] + 60 and s["spool"]["commits"] == 0
    )
    assert again["spool"]["full"] and again["backlog"]["records"] == stats["backlog"]["records"]
    assert sum(file.stat().st_size for file in daemon.state.glob("spool*")) <= 512 << 10
    allow()
    client.expect(range(40_000))
    assert len(client.parts()) == 40_000
    client.stats(lambda s: s["healthy"])


def test_a_full_disk_stops_intake_and_recovers(lab):
    disk = lab.directory / "small"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", disk]).returncode:
        pytest.skip("only root can mount a small disk; the test with a file size limit stands in")
    try:
        broker, allow = deny_output(lab)
        client = lab.client(broker)
        daemon = lab.daemon(broker, node={"state_dir": disk, "ram_budget": "32MiB"}).start()
        space = os.statvfs(disk)
        (disk / "filler").write_bytes(bytes(space.f_bavail * space.f_frsize - (1 << 20)))
        padding = ',"payload":"%s"}' % ("x" * 500)
        client.publish_lines([f'{{"vertex":{i},"nets":[1]{padding}' for i in range(30_000)])
        stats = client.stats(lambda s: s["spool"]["disk_full"] and s["spool"]["full"])
        assert "the disk is full" in stats["problems"] and stats["records"]["accepted"] < 30_000
        daemon.stop()
        daemon.start()  # on the full disk
        allow()  # the disk stays full, and the spool must make its own room
        client.expect(range(30_000), timeout=120)
        assert len(client.parts()) == 30_000
        (disk / "filler").unlink()
        client.stats(lambda s: s["healthy"])
        daemon.terminate()
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_writes_that_fail_for_a_while(lab, broker, client):
    daemon = lab.daemon(broker).start()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
    client.publish_lines(stream(20_000))
    client.stats(lambda s: s["spool"]["disk_full"])
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    client.expect(range(20_000))
    assert len(client.parts()) == len(client.arrivals) == 20_000


@pytest.mark.parametrize(
    "victim",
    [
        "intake.sources.lines.LineFramer.feed",
        "delivery.publisher.Publisher._acknowledged",
        "intake.decoder.Decoder.read",
    ],
)
def test_a_failure_in_any_thread_or_handler_ends_the_process(lab, broker, client, victim):
    module, owner, method = victim.rsplit(".", 2)
    patch = f"import hyperweir._gateway.{module} as m; m.{owner}.{method} = lambda *_: 1 / 0"
    pty = lab.pty().plug()
    daemon = lab.daemon(broker, source=[serial_source(pty)])
    with_patch(daemon, patch).start()
    pty.write("1 2\n")
    assert daemon.process.wait(30) == 1 and "ZeroDivisionError" in daemon.log


def test_steps_of_the_wall_clock_change_nothing(lab, broker, client):
    patch = "import random, time; time.time = lambda: random.choice((1e3, 1.7e9, 4e9))"
    daemon = lab.daemon(broker, mqtt={"keepalive": 2})
    with_patch(daemon, patch).start()
    client.publish_lines(stream(2000))
    client.expect(range(2000))
    client.stats(lambda s: s["uptime_s"] > 4)
    assert len({stats["time"] for stats in client.node("stats")}) == 3
    assert all(s["healthy"] and s["backlog"]["age_s"] < 30 for s in client.node("stats"))
    assert len(client.arrivals) == 2000 and "WARNING" not in daemon.log
