"""Ordinary changes to a site that release 0.5.0 has set up. Run `make test-boards`."""

import re
import shutil

import pytest

from hyperweir._setup.token import Token
from support.containers import released_package
from support.reader import SECOND_DAY

CREDENTIALS = "/etc/hyperweir/credentials"
SETUP = "sudo hyperweir setup"
STARTS = "systemctl show -p MainPID hyperweir hyperweir-broker hyperweir-receiver"


def may_log_in(reader, name, password):
    return not reader.attempt(
        "north", f"mosquitto_sub -p 1884 -u {name} -P {password} -t x -E"
    ).returncode


def secret(reader, name):
    return reader.run("north", f"sudo cat {CREDENTIALS}/{name}").split()[-1]


def set_up_and_upgrade(reader, package):
    for name in "north", "south":
        reader.network.blank(name)
        shutil.copy(package, reader.network.boards[name].home / "old.deb")
        reader.run(name, "sudo apt install -y ./old.deb")
    reader.run("north", f"{SETUP} --preset zigbee2mqtt\nsudo hyperweir invite south")
    upgrade = reader.tasks["Upgrade"][0][1]
    reader.run("south", f"{upgrade}sudo hyperweir join")  # with the release's token
    reader.send(20)
    reader.run("north", f"{upgrade}hyperweir status")
    assert "restarted hyperweir-broker" in reader.run("north", SETUP)
    reader.run("north", "grep ^max_queued_bytes /etc/hyperweir/broker/mosquitto.conf")
    reader.has_all()


def change_secrets(reader):
    starts, old = reader.run("north", STARTS), secret(reader, "sensor-zigbee2mqtt")
    assert "the login zigbee2mqtt has a new password" in reader.task("Change a password")
    made = secret(reader, "sensor-zigbee2mqtt")
    assert may_log_in(reader, "zigbee2mqtt", made) and not may_log_in(reader, "zigbee2mqtt", old)
    reader.run("north", f"echo mine | sudo tee {CREDENTIALS}/sensor-zigbee2mqtt\n{SETUP}")
    assert may_log_in(reader, "zigbee2mqtt", "mine") and not may_log_in(reader, "zigbee2mqtt", made)
    stolen = Token.unpack(reader.token)
    reader.run("north", "sudo hyperweir invite south --renew")
    assert not may_log_in(reader, "south", stolen.receiver_password)
    assert not may_log_in(reader, "commands@south", stolen.commands_password)
    reader.run("south", "sudo hyperweir join")
    assert reader.run("north", STARTS) == starts


def change_logins_while_the_gateway_is_down(reader):
    reader.run("north", "sudo systemctl stop hyperweir\nsudo systemctl restart hyperweir-broker")
    reader.run("north", "sudo hyperweir invite script --role asker\nsudo hyperweir retire script")
    reader.send(10)
    reader.run("north", SETUP)
    reader.has_all()


def add_a_dashboard_and_sensors(reader):
    printed = reader.follow(reader.tasks.pop("Show the site in Home Assistant")[:1])
    password = re.search(r"(?m)^[0-9a-f]{32}$", printed)[0]
    listen = f"mosquitto_sub -p 1884 -u home -P {password} -C 1"
    for topic in "homeassistant/#", "hyperweir/node/+/state", "hyperweir/node/+/stats":
        reader.run("north", f"{listen} -W 20 -t '{topic}'")
    assert reader.attempt("north", f"{listen} -W 2 -t 'hyperweir/remote/+/holds'").returncode
    assert "its key is not RSA" in reader.task("Add Tasmota sensors")
    renewed = reader.run("north", f"sudo rm /etc/hyperweir/broker/server.crt\n{SETUP}")
    assert "SetOption132" in renewed and "sudo hyperweir invite south" in renewed
    cipher = "--tls-version tlsv1.2 --ciphers ECDHE-RSA-AES128-GCM-SHA256"
    tls = f"-h north.local -p 8884 --cafile /etc/hyperweir/broker/server.crt {cipher}"
    login = f"-u tasmota -P {secret(reader, 'sensor-tasmota')} -V 5 -q 1"
    for topic in "stat/plug/POWER", "tasmota/discovery/1/config", "tele/plug/LWT":
        assert not reader.run("north", f"mosquitto_pub {tls} {login} -t {topic} -m 1")
    reader.run("north", "sudo hyperweir invite south")
    reader.run("south", "sudo hyperweir join")


def move_the_first_board(reader):
    reader.network.move("north", "192.0.2.1", "192.0.2.77")
    reader.run("north", "sudo hostname shed\nsudo systemctl restart hyperweir-broker")
    reader.send(20)
    printed = reader.task("The first board has a new name or address")
    assert "lacks the name shed.local" in printed and "mqtts://192.0.2.77:8884\nwarning" in printed
    reader.has_all()
    reader.run("south", "hyperweir status")


def install_again(reader):
    reader.task("Install again")
    reader.has_all()
    assert "MiB of 64MiB" in reader.task("Check a board's memory")
    reader.run("north", "sudo apt purge -y hyperweir\nsudo apt install -y ./hyperweir_*.deb")
    printed = reader.run("north", SETUP)
    assert "127.0.0.1:1884" in printed and printed.count("broker/acl") == 1
    assert "has not been checked" not in printed
    # The store has outlived the purge. It remembers south, so the list need not be whole.
    assert "group=room" in reader.attempt("north", "hyperweir list").stdout


@pytest.mark.timeout(1200)
def test_the_second_day(reader, tmp_path):
    set_up_and_upgrade(reader, released_package(tmp_path, "099773a"))
    change_secrets(reader)
    change_logins_while_the_gateway_is_down(reader)
    add_a_dashboard_and_sensors(reader)
    move_the_first_board(reader)
    install_again(reader)
    assert not SECOND_DAY & reader.tasks.keys()
