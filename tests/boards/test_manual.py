"""The guide and the tasks, word for word, on blank systems with the package and Debian's mosquitto.

A block of commands begins with a comment that names its board. Run `make test-boards`.
"""

import json
import re
import shutil

import pytest

from support import wait_for
from support.containers import PACKAGE, Network, later_package, need_containers
from support.manual import ROOT

STORE = "/var/lib/hyperweir-receiver"
KITCHEN_READINGS = 3  # that the guide sends, beside one from the hall


def sections(page):
    """The blocks under each heading, each with its boards."""
    found = {}
    for section in re.split(r"(?m)^##+ ", (ROOT / page).read_text())[1:]:
        blocks = re.findall(r"(?ms)^```sh\n# on ([^\n]*)\n(.*?)^```", section)
        assert len(blocks) == section.count("```sh"), f"a block names no board in {section[:40]}"
        if blocks:
            found[section.partition("\n")[0]] = [(on.split(" and "), text) for on, text in blocks]
    return found


class Reader:
    def __init__(self, network):
        self.network, self.sent = network, 0
        self.guide, self.tasks = sections("docs/guide.md"), sections("docs/tasks.md")

    def run(self, board, script):
        # A reader takes longer than a test to get from one command to the next.
        script = re.sub(
            r"(?m)^hyperweir status$", "until hyperweir status; do sleep 1; done", script
        )
        done = self.network.boards[board].run(
            f"timeout 150 bash -eo pipefail <<'BLOCK'\n{{ {script}\n}}\nBLOCK"
        )
        print(f"$ {board}: {script}\n{done.stdout[-3000:]}", flush=True)
        if done.returncode:
            print(self.network.boards["north"].run("hyperweir status").stdout)
            print(self.network.boards[board].run("sudo journalctl -n 40 --no-pager").stdout)
        assert not done.returncode
        return done.stdout

    def follow(self, blocks):
        return "".join(self.run(board, text) for boards, text in blocks for board in boards)

    def task(self, title):
        return self.follow(self.tasks.pop(title))

    def set_up(self, name):
        """What the guide does on south, with this name."""
        self.network.blank(name)
        for boards, text in (block for blocks in self.guide.values() for block in blocks):
            if "south" in boards:
                self.run(name, text.replace("south", name))

    def send(self, count):
        login = "-u zigbee2mqtt -P PASSWORD-zigbee2mqtt -q 1"
        self.run(
            "north",
            f"for n in $(seq {self.sent + 1} {self.sent + count}); do "
            f'mosquitto_pub {login} -t zigbee2mqtt/room$((n % 9))/d$n -m "{{\\"n\\":$n}}"; done',
        )
        self.sent += count

    def has_all(self):
        def count():
            done = self.network.boards["north"].run("hyperweir query")
            return not done.returncode and done.stdout.count('"payload"')

        wait_for(lambda: count() == self.sent + KITCHEN_READINGS + 1, 60, count)

    def problem(self, text):
        status = self.network.boards["north"].run
        wait_for(lambda: text in status("hyperweir status").stdout, 90)
        print(status("hyperweir status").stdout)

    def stored(self, board):
        return int(self.run(board, f"sudo sh -c 'zcat -f {STORE}/*/*.jsonl*' | wc -l"))


@pytest.fixture
def reader(tmp_path):
    need_containers()
    network = Network(tmp_path, ["north", "south", "west", "east"])
    try:
        yield Reader(network)
    finally:
        network.close()


def follow_the_guide(reader):
    for name in "north", "south":
        reader.network.blank(name)
    printed = "".join(map(reader.follow, reader.guide.values()))
    assert re.search(r"(?m)^room=hall\nroom=kitchen$", printed)
    answer = [json.loads(line) for line in printed.splitlines() if line.startswith('{"node"')]
    assert [r["nets"] for r in answer] == [["room=kitchen"]] * KITCHEN_READINGS


def back_up_and_restore(reader):
    reader.send(60)
    reader.has_all()
    reader.task("Back up a store")
    reader.run("north", "sudo systemctl restart hyperweir")  # it then no longer has them itself
    reader.run("south", f"sudo sh -c 'rm {STORE}/*/*.jsonl*'")
    reader.problem("confirmed records are missing")
    reader.task("Restore a store")
    reader.has_all()


def feed_other_tools(reader):
    for title in "Feed PostgreSQL", "Feed InfluxDB", "Feed Node-RED":
        reader.task(title)
    listen = "mosquitto_sub -c -i flow -q 1 -t 'zigbee2mqtt/#'"
    reader.run("south", f"{listen} -E")
    before = reader.stored("south")
    reader.send(60)
    reader.has_all()
    share = reader.stored("south") - before
    rows = reader.run(
        "south", "sudo -u hyperweir psql -At sensors -c 'SELECT count(*) FROM readings'"
    )
    points = reader.run("south", "influx -database sensors -execute 'SELECT count(n) FROM reading'")
    assert 0 < share == int(rows.split()[-1]) == int(points.split()[-1])
    assert reader.run("south", f"{listen} -C {share} -W 20").count('"n"') == share


def keep_a_copy_and_lose_a_board(reader):
    reader.set_up("west")
    reader.task("Keep two copies")
    reader.send(20)
    reader.has_all()
    assert reader.stored("west") == reader.sent + KITCHEN_READINGS + 1
    reader.run("north", "sudo systemctl restart hyperweir")
    reader.network.boards.pop("south").close()
    reader.has_all()
    reader.set_up("south")
    reader.problem("confirmed records are missing")
    reader.task("A receiver's board has died")
    reader.run("north", "hyperweir accept-loss\nhyperweir status")  # its database died with it


def add_retire_and_upgrade(reader, folder):
    reader.task("Retire a receiver and keep its history")
    assert reader.stored("north") == reader.sent + KITCHEN_READINGS + 1
    reader.network.boards.pop("south").close()
    reader.set_up("east")
    reader.task("Add a receiver")
    reader.send(60)
    reader.has_all()
    assert reader.stored("east")
    shutil.copy(later_package(folder), reader.network.boards["north"].home / PACKAGE.name)
    assert "(99)" in reader.task("Upgrade")
    reader.has_all()


def lose_the_gateway(reader, folder):
    reader.task("Back up the gateway's settings")
    shutil.move(reader.network.boards["north"].home / "north-settings.tar", folder)
    reader.network.blank("north")
    for step in "1. Install", "5. Give the commands your login":
        reader.run("north", reader.guide[step][0][1])
    shutil.move(folder / "north-settings.tar", reader.network.boards["north"].home)
    reader.task("The gateway's board has died")
    reader.problem("missing from the store of receiver north")
    reader.has_all()
    ((_, fetch),) = sections("docs/tasks.md")["A receiver's board has died"]
    reader.run("north", f"{fetch}hyperweir status")


@pytest.mark.timeout(1800)
def test_the_guide_and_each_task(reader, tmp_path):
    follow_the_guide(reader)
    back_up_and_restore(reader)
    feed_other_tools(reader)
    keep_a_copy_and_lose_a_board(reader)
    add_retire_and_upgrade(reader, tmp_path)
    lose_the_gateway(reader, tmp_path)
    assert not reader.tasks
