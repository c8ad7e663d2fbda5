"""The guide and the tasks, word for word, on blank systems. Run `make test-boards`."""

import json
import shutil

import pytest

from support.containers import PACKAGE, later_package
from support.manual import block_with, is_like
from support.reader import SECOND_DAY, STORE, sections

((_, COPY_THE_SITE),) = sections("docs/tasks.md")["Copy the site's records to a board"]


def follow_the_guide(reader):
    printed, commands = reader.follow_the_guide()
    assert len(commands) <= 8  # installing git and cloning make ten
    assert "compiling hyperweir_core" in printed
    answer = [json.loads(line) for line in printed.splitlines() if line.startswith('{"node"')]
    assert [(r["nets"], r["payload"]) for r in answer] == [(["room=kitchen"], 20.6)]
    question, shown = block_with("README.md", "console", "hyperweir query").splitlines()
    assert is_like(shown, reader.run("north", question.removeprefix("$ ")))
    reader.run("north", "hyperweir status")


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
    reader.install("west")
    reader.task("Keep two copies")
    reader.task("Copy the site's records to a board")
    reader.send(20)
    reader.has_all()
    assert reader.stored("west") == reader.sent
    reader.run("north", "sudo systemctl restart hyperweir")
    reader.network.boards.pop("south").close()
    reader.has_all()
    reader.install("south")
    reader.task("A receiver's board has died")
    reader.problem("confirmed records are missing")
    reader.run("south", COPY_THE_SITE)
    reader.run("north", "hyperweir accept-loss\nhyperweir status")  # its database died with it


def add_retire_and_upgrade(reader, folder):
    first, *rest = reader.tasks.pop("Retire a receiver and keep its history")
    reader.follow([first, (["north"], COPY_THE_SITE), *rest])
    assert reader.stored("north") == reader.sent
    assert "login refused" in reader.attempt("south", "hyperweir list").stdout
    reader.network.boards.pop("south").close()
    reader.install("east")
    reader.task("Add a receiver")
    reader.run(
        "north", """sudo sed -i 's/^west = .*/west = "0-2"/' /etc/hyperweir/hyperweir.toml"""
    )
    reader.run("north", "sudo systemctl reload hyperweir\nhyperweir status")
    reader.send(60)
    reader.has_all()
    assert reader.stored("east")
    shutil.copy(later_package(folder), reader.network.boards["north"].home / PACKAGE.name)
    assert "(99)" in reader.task("Upgrade")
    reader.run("north", "hyperweir status")
    reader.has_all()


def restore_an_image(reader):
    services = "hyperweir-receiver hyperweir hyperweir-broker"

    def while_off(script):
        reader.run("north", f"sudo systemctl stop {services}\n{script}")
        reader.run("north", f"sudo systemctl start {services}")

    while_off("sudo sh -c 'tar -cPf /var/image.tar /var/lib/hyperweir*'")
    reader.send(60)
    reader.has_all()
    while_off("sudo sh -c 'rm -r /var/lib/hyperweir*; tar -xPf /var/image.tar'")
    printed = reader.task("Restore the first board from an image")
    assert "confirmed records are missing from the store of receiver north" in printed
    reader.run("north", f"{COPY_THE_SITE}hyperweir status")


def lose_the_gateway(reader, folder):
    reader.task("Back up the gateway's settings")
    shutil.move(reader.network.boards["north"].home / "north-settings.tar", folder)
    reader.install("north")
    shutil.move(folder / "north-settings.tar", reader.network.boards["north"].home)
    reader.task("The gateway's board has died")
    reader.problem("missing from the store of receiver north")
    reader.has_all()
    reader.run("north", f"{COPY_THE_SITE}hyperweir status")


@pytest.mark.timeout(2400)
def test_the_guide_and_each_task(reader, tmp_path):
    follow_the_guide(reader)
    back_up_and_restore(reader)
    feed_other_tools(reader)
    keep_a_copy_and_lose_a_board(reader)
    add_retire_and_upgrade(reader, tmp_path)
    restore_an_image(reader)
    lose_the_gateway(reader, tmp_path)
    assert reader.tasks.keys() == SECOND_DAY
