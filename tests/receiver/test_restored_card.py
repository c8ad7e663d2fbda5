"""Cards that are restored or copied, and what `status` and `query` then promise."""

import os
import shutil
import subprocess

import pytest

from support import cli, fleets, wait_for
from support.site import SmallSite

TWO_PARTS = {"parts": 2, "repeat": "new", "algorithm": "random"}


class FirstBoard:
    """An ext4 image with the broker, the gateway and north's store. No file can show a restore."""

    def __init__(self, lab):
        self.image, self.root = lab.directory / "card.img", lab.directory / "card"
        self.root.mkdir()
        subprocess.run(["mke2fs", "-q", "-t", "ext4", self.image, "96M"], check=True)
        if subprocess.run(["mount", "-o", "loop", self.image, self.root]).returncode:
            pytest.skip("no loop device can be mounted here")
        lab.keep(self)
        self.root.chmod(0o777)
        for name in "broker", "gw", "north.store":
            (self.root / name).mkdir()
            (lab.directory / name).symlink_to(self.root / name)
        broker = lab.broker()
        nodes = {"north": 0, "south": 1}
        self.site = SmallSite(lab, broker, lab.client(broker), nodes, partition=TWO_PARTS)

    def stop(self):
        subprocess.run(["umount", "--lazy", self.root])

    def while_off(self, action):
        site = self.site
        site.stores["north"].terminate()
        site.daemon.terminate()
        site.broker.stop()
        subprocess.run(["umount", self.root], check=True)
        action()
        subprocess.run(["mount", "-o", "loop", self.image, self.root], check=True)
        site.broker.start()
        site.client = site.lab.client(site.broker)
        site.daemon.start()
        site.stores["north"].start()


def missing(site):
    stats = site.stats(lambda s: all(told["is_compared"] for told in s["receivers"].values()))
    return {name: told["missing"] for name, told in stats["receivers"].items()}


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting needs root")
@pytest.mark.parametrize("south_is_off", [False, True])
def test_new_readings_do_not_stand_in_for_lost_ones(lab, tmp_path, south_is_off):
    board = FirstBoard(lab)
    site, backup = board.site, tmp_path / "backup.img"
    north, south = site.stores.values()
    site.send(600)
    board.while_off(lambda: shutil.copy(board.image, backup))
    had = north.count()
    site.send(600)
    site.healthy()
    lost = north.count() - had
    shutil.copytree(north.store, tmp_path / "old card")
    wait_for(lambda: site.answer()[0] == 0)
    if south_is_off:
        south.terminate()
    board.while_off(lambda: shutil.copy(backup, board.image))
    site.forgotten = 600
    if south_is_off:
        site.send(300, confirm=False)
        site.daemon.terminate()
        site.daemon.start()
        site.send(600, confirm=False)
        assert "a new epoch" not in site.daemon.log
        south.start()
    site.problem(f"{lost} confirmed records are missing")
    site.send(300)
    assert missing(site) == {"north": lost, "south": 0}
    code, payloads, _ = site.answer()
    assert (code, len(payloads)) == (1, site.sent - lost)

    north.terminate()
    assert cli("merge", tmp_path / "old card", "--into", north.store).returncode == 0
    north.start()
    site.healthy()
    assert site.answer()[:2] == (0, list(range(site.sent)))

    site.empty_the_spool()
    merged = site.close_files("north")[-1]
    merged.unlink()
    site.problem(f"{lost} confirmed records are missing")
    assert site.answer()[0] == 1
    site.run("accept-loss")
    site.healthy()


def test_a_gateway_is_not_healthy_until_it_has_compared(lab, broker, client):
    site = SmallSite(lab, broker, client, {"south": 0})
    south = site.stores["south"]
    site.send(100)
    site.empty_the_spool()
    site.daemon.terminate()
    south.terminate()
    shutil.rmtree(south.store)
    heard = len(client.node("stats"))
    site.daemon.start()
    south.start()
    site.problem("100 confirmed records are missing")
    assert not any(stats["healthy"] for stats in client.node("stats")[heard + 1 :])


def expire_all(receiver):
    receiver.terminate()
    receiver.flags += ["--keep", "2s"]
    receiver.start().expect_log("deleted")
    receiver.terminate()
    del receiver.flags[-2:]
    receiver.start()


def test_a_copy_of_anothers_folder_does_not_bring_its_excuses(lab, broker, client):
    site = SmallSite(lab, broker, client, {"south": 0, "west": 0})
    south, west = site.stores.values()
    site.send(500)
    expire_all(west)
    site.send(20)
    site.empty_the_spool()
    south.terminate()
    west.terminate()
    shutil.rmtree(south.store)
    shutil.copytree(west.store, south.store)
    south.start()
    west.start()
    site.problem("500 confirmed records are missing from the store of receiver south")
    assert site.answer()[:2] == (1, list(range(500, 520)))
    site.run("accept-loss")
    site.healthy()
    code, _, warning = site.answer()
    assert code == 0 and "500 records for 'south' were lost" in warning


def test_a_receiver_may_give_up_a_store_in_which_all_has_expired(lab, broker, client, tmp_path):
    site = SmallSite(lab, broker, client, {"south": 0})
    site.send(100)
    expire_all(site.stores["south"])
    site.stats(lambda s: s["receivers"]["south"]["stores"]["store"]["expired"])
    site.stores["south"].terminate()
    plain = lab.receiver(broker, "south").start()
    site.send(100)
    site.healthy()
    assert plain.count() == 100


def test_an_answer_makes_up_for_a_store_though_refinement_has_sent_moves(
    lab, broker, client, tmp_path
):
    refining = {"parts": 4, "repeat": "new", "refine": "multilevel", "moves": "send"}
    nodes = {"south": "0-3", "west": "0-3"}
    site = SmallSite(lab, broker, client, nodes, partition=refining | {"buffer": 2000})
    south = site.stores["south"]
    fleet = fleets.periodic(6000)
    client.publish_lines([f"{n} {net} {1000 + n % 97}" for n, net in enumerate(fleet.nets)])
    stats = site.stats(lambda s: s["records"]["published"] > s["records"]["accepted"] == 6000)
    site.empty_the_spool()
    south.terminate()
    shutil.rmtree(south.store)
    south.start()
    site.problem(f"{stats['records']['accepted']} confirmed records are missing")
    (tmp_path / "history").write_text(site.run("query").stdout)
    south.terminate()
    assert cli("merge", tmp_path / "history", "--into", south.store).returncode == 0
    south.start()
    site.healthy()
    site.stores["west"].terminate()
    done = site.run("query")
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 6000)
