"""A confirmation belongs to a store. What a store loses is sent again, or is reported."""

import gzip
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from support import HYPERWEIR, cli, wait_for
from support.site import SmallSite

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def site(lab, broker, client):
    return SmallSite(lab, broker, client, {"north": 0})


def payloads(receiver):
    return sorted(record["payload"] for record in receiver.records())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_blank_store_gets_again_what_the_spool_still_has(site):
    site.send(400)
    north = site.stores["north"]
    north.terminate()
    shutil.rmtree(north.store)
    north.start().expect(400)
    site.healthy()
    assert payloads(north) == list(range(400))


def test_a_disk_that_was_not_mounted_for_one_boot(site, tmp_path):
    site.send(400)
    site.empty_the_spool()
    north = site.stores["north"]
    north.terminate()
    north.store.rename(tmp_path / "disk")
    north.start()
    site.problem("400 confirmed records are missing from the store of receiver north")
    site.send(100)
    assert site.answer()[:2] == (1, list(range(400, 500)))
    site.daemon.terminate()
    site.daemon.start()
    site.problem("400 confirmed records are missing")
    north.terminate()
    north.store.rename(tmp_path / "meanwhile")
    (tmp_path / "disk").rename(north.store)
    north.start()
    site.problem("100 confirmed records are missing")
    assert "stop that first" in cli("merge", tmp_path / "meanwhile", "--into", north.store).stderr
    north.terminate()
    before = contents(tmp_path / "meanwhile")
    for said in ("100 records were added", "0 records were added"):
        assert cli("merge", tmp_path / "meanwhile", "--into", north.store).stdout.startswith(said)
    assert contents(tmp_path / "meanwhile") == before
    north.start()
    site.healthy()
    assert site.answer() == (0, list(range(500)), "") and payloads(north) == list(range(500))


def test_a_restored_backup_lacks_records_until_that_is_accepted(site, tmp_path):
    north = site.stores["north"]
    site.send(100)
    shutil.copytree(north.store, tmp_path / "backup")
    site.send(50)
    site.empty_the_spool()
    north.stop()
    shutil.rmtree(north.store)
    (tmp_path / "backup").rename(north.store)
    north.start()
    site.problem("50 confirmed records are missing")
    assert site.run("where", "room=1").returncode == 1
    assert "the loss of 50 records" in site.run("accept-loss").stdout
    site.healthy()
    code, found, said = site.answer()
    assert (code, found) == (0, list(range(100))) and "50 records for 'north' were lost" in said


def lose_the_gateway(site):
    site.daemon.stop()
    shutil.rmtree(site.daemon.state)


def test_a_store_that_died_with_its_gateway_is_reported(lab, broker, client, tmp_path):
    site = SmallSite(lab, broker, client, {"north": 0, "south": 1}, partition={"parts": 2})
    north, south = site.stores.values()
    site.send(120)
    backed_up = len(payloads(north))
    shutil.copytree(north.store, tmp_path / "backup")
    site.send(120)
    held = len(payloads(north))
    assert 0 < backed_up < held and site.answer()[0] == 0
    south.terminate()  # what it knows must outlast its own restart
    north.stop()
    shutil.rmtree(north.store)
    lose_the_gateway(site)
    site.daemon.start()
    site.stats(lambda s: not s["records"]["accepted"])
    first_of_new_run = len(client.node("stats"))
    north.start()
    site.stats(lambda s: s["receivers"]["north"]["stores"])
    south.start()
    site.problem(f"{held} confirmed records are missing from the store of receiver north")
    for stats in client.node("stats")[first_of_new_run:]:
        is_reminded = stats["receivers"]["north"]["stores"].get("store", {}).get("acked")
        assert not (is_reminded and stats["healthy"])
    assert site.answer()[0] == 1
    north.terminate()
    assert cli("merge", tmp_path / "backup", "--into", north.store).returncode == 0
    north.start()
    site.problem(f"{held - backed_up} confirmed records are missing")
    site.run("accept-loss")
    site.healthy()
    code, found, said = site.answer()
    assert (code, len(found)) == (0, 240 - held + backed_up) and "were lost" in said


def test_a_gateway_that_died_alone_finds_nothing_missing(lab, broker, client):
    site = SmallSite(lab, broker, client, {"north": 0, "south": 1}, partition={"parts": 2})
    site.send(240)
    lose_the_gateway(site)
    site.daemon.start()
    site.stats(lambda s: s["healthy"] and not s["records"]["accepted"])
    assert site.answer() == (0, list(range(240)), "")


def test_a_position_over_the_packet_limit_is_a_problem(lab, broker, client):
    scattering = {"parts": 8192, "repeat": "new", "algorithm": "random"}
    site = SmallSite(lab, broker, client, {"north": "0-8191"}, partition=scattering)
    client.publish_lines([f"{n} {n}" for n in range(10_000)])
    site.stores["north"].expect(10_000)
    lose_the_gateway(site)  # so that its stats are small
    broker.lines.append("max_packet_size 6000")
    broker.restart(forget=True)
    site.daemon.configure(partition={"parts": 1}, nodes={"north": 0}).start()
    site.problem("position is over the broker's packet limit")
    broker.lines.clear()
    broker.restart()
    site.healthy()


@pytest.mark.parametrize("flags", [("--state", "twin.state"), ("--store", "twin.store")])
def test_a_twin_gets_nothing_and_is_told_why(site, tmp_path, flags):
    site.send(10)
    command = [*HYPERWEIR, "receive", "--url", site.broker.url, "--node", "north", *flags]
    with open(tmp_path / "twin.log", "w") as log:
        twin = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=log)
    try:
        site.problem("a second receiver runs under the name north")
        site.send(390)
        assert site.answer() == (0, list(range(400)), "")
    finally:
        twin.terminate()
    assert twin.communicate()[0] == b"" and not list(tmp_path.glob("twin.store/*/*.jsonl*"))
    assert "another receiver is running under the name" in (tmp_path / "twin.log").read_text()
    site.healthy()


def test_one_without_the_store_confirms_nothing_while_the_store_is_away(site, lab):
    site.send(10)
    site.stores["north"].terminate()
    stranger = lab.receiver(site.broker, "north").start()
    site.send(90, confirm=False)
    stranger.expect(90)
    site.problem("runs without its store, so 10 confirmed records are missing")
    stranger.terminate()
    assert len(site.stores["north"].start().expect(100)) == 100
    site.healthy()


def test_a_copied_file_is_refused_and_can_be_merged(lab, broker, client, tmp_path):
    site = SmallSite(lab, broker, client, {"north": 0, "south": 1}, partition={"parts": 2})
    site.send(240)
    (source,) = site.close_files("south")
    north = site.stores["north"]
    held = payloads(north)
    copy = north.store / source.parent.name / "23.000077.jsonl.gz"
    shutil.copy(source, copy)
    site.problem(f"{copy} was not written by this store")
    assert site.answer()[:2] == (0, list(range(240)))
    north.terminate()
    assert cli("merge", copy.rename(tmp_path / copy.name), "--into", north.store).returncode == 0
    assert len(held) < 240 and payloads(north) == list(range(240))


def test_merge_takes_lines_and_names_what_it_cannot_read(site, tmp_path):
    site.send(100)
    lines = site.run("query").stdout.encode().splitlines(keepends=True)
    (tmp_path / "windows").write_bytes(
        b"\xef\xbb\xbf" + b"".join(lines[:30]).replace(b"\n", b"\r\n")
    )
    (tmp_path / "cut.gz").write_bytes(gzip.compress(b"".join(lines[20:60]))[:-8])
    (tmp_path / "torn").write_bytes(b"".join([*lines[60:70], lines[70][:80] + b"\n", *lines[71:]]))
    done = cli("merge", "windows", "cut.gz", "torn", "--into", "new", cwd=tmp_path)
    assert (done.returncode, done.stdout[:21]) == (1, "99 records were added")
    assert "cut.gz: it is cut short" in done.stderr and "torn:11: it is not a line" in done.stderr
    assert "is no store" in cli("merge", tmp_path / "gw", "--into", tmp_path / "new").stderr


def test_a_receiver_that_has_left_answers_until_it_is_retired(lab, broker, client):
    site = SmallSite(lab, broker, client, {"north": 0, "west": 1}, partition={"parts": 2})
    site.send(240)
    del site.daemon.config["nodes"]["west"]
    site.daemon.reload(partition={"capacities": [1, 0]})
    west = site.stores["west"]
    west.terminate()
    west.start()
    site.send(120)
    site.empty_the_spool()
    assert site.answer() == (0, list(range(360)), "")
    west.terminate()
    assert site.answer()[0] == 1
    master, terminal = os.openpty()
    os.write(master, b"n\n")
    done = cli("retire", "west", "--url", broker.url, stdin=terminal)
    assert "records that no other store has" in done.stdout and "nothing was changed" in done.stderr
    site.stores["north"].terminate()
    assert cli("merge", west.store, "--into", site.stores["north"].store).returncode == 0
    site.stores["north"].start()
    site.healthy()
    assert site.run("retire", "west").stdout == "receiver west is retired\n"
    site.stats(lambda s: "west" not in s["receivers"])
    assert site.answer() == (0, list(range(360)), "")


@pytest.mark.parametrize("release", ["8584ea4", "b93c82a", "099773a"])
def test_a_releases_gateway_and_store_go_on_together(lab, broker, client, tmp_path, release):
    archive = FIXTURES / f"format-3-{release}.tar.xz"
    subprocess.run(["tar", "-xf", archive, "-C", tmp_path], check=True)
    shutil.copytree(tmp_path / "site-store", tmp_path / "backup")
    partition = {"parts": 4, "repeat": "follow"}
    daemon = lab.daemon(broker, nodes={"r": "0-3"}, partition=partition)
    daemon.configure(node={"state_dir": tmp_path / "site-gateway"}).start()
    receiver = lab.receiver(broker, "r", "--store", tmp_path / "site-store", "--answer").start()
    receiver.expect(601)
    client.stats(lambda s: s["healthy"] and not s["receivers"]["r"]["lag"])
    receiver.terminate()
    shutil.move(receiver.store, tmp_path / "later")
    assert cli("merge", tmp_path / "backup", "--into", receiver.store).returncode == 0
    receiver.start()
    client.stats(lambda s: s["receivers"]["r"]["missing"] == 1)  # it came after the backup
    receiver.terminate()
    assert cli("merge", tmp_path / "later", "--into", receiver.store).returncode == 0
    receiver.start().expect(601)
    client.stats(lambda s: s["healthy"] and not s["receivers"]["r"]["lag"])
    done = cli("query", "--url", broker.url)
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 601)


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting needs root")
def test_a_start_on_a_full_disk_says_so_and_makes_room(lab, broker, client, tmp_path):
    disk = tmp_path / "north.store"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "none", disk]).returncode:
        pytest.skip("a tmpfs cannot be mounted here")
    try:
        site = SmallSite(lab, broker, client, {"north": 0})
        north = site.stores["north"]
        site.send(3000)
        north.stop()
        subprocess.run(["cp", "/dev/zero", disk / "filler"], capture_output=True)
        site.send(100, confirm=False)
        north.start(wait=False)
        site.problem("receiver north says: its disk is full")
        north.stop()
        north.flags += ["--keep", "4s"]
        north.start(wait=False).expect_log("deleted")
        site.healthy()
        wait_for(lambda: not list(disk.glob("*/*.jsonl*")))
        site.healthy()
    finally:
        north.stop()
        subprocess.run(["umount", "-l", disk], check=True)
