"""The README's commands, with their output. tests/boards/test_manual.py has those of the guide."""

import os
import select
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from support import cli, wait_for
from support.manual import block_with, is_like

pytestmark = pytest.mark.usefixtures("slow")

READY = '{"node":"x","epoch":"x","part":0,"seq":0,"run":"x","records":[]}'  # shows a subscriber
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


@pytest.mark.parametrize("algorithm", ["minmax-bf", "minmax-l", "minmax-mh"])
def test_the_daemon(lab, broker, client, algorithm):
    def start(line):
        port = f" -p {broker.port}" * line.startswith("mosquitto")
        command = ["sh", "-c", f"exec {line.partition(' #')[0]}{port}"]
        process = subprocess.Popen(
            command, cwd=lab.directory, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True
        )
        lab.keep(SimpleNamespace(stop=lambda: (process.kill(), process.communicate())))
        return process

    pty = lab.pty().plug()
    config = block_with("README.md", "toml", "ram_budget").replace("/dev/ttyUSB0", str(pty.link))
    config = config.replace('"minmax-bf"', f'"{algorithm}"')
    more = f'[mqtt]\nurl = "{broker.url}"\n[monitor]\ninterval = 0.2\n'
    (lab.directory / "hyperweir.toml").write_text(config + more)
    run, listen, publish, watch = block_with("README.md", "sh", "mosquitto_pub").splitlines()
    assignment, stats = block_with("README.md", "text", '"records"').splitlines()
    start(run)
    client.stats(lambda s: s["healthy"] and s["sources"][str(pty.link)]["state"] == "up")
    listener = start(listen)
    wait_for(lambda: client.publish(READY, "hyperweir/part/0") or has_output(listener))
    start(publish).wait()
    client.stats(lambda s: s["records"]["accepted"] == 1 and s["healthy"])
    assert is_like(stats.replace("minmax-bf", algorithm), start(watch).stdout.readline())
    if algorithm != "minmax-mh":  # which chooses by a hash
        assert is_like(assignment, next(line for line in listener.stdout if line.strip() != READY))
    pty.write("8 12 34\n")
    client.stats(lambda s: s["records"]["published"] == 2)


def has_output(process):
    return select.select([process.stdout], [], [], 0.1)[0]


def test_a_file(tmp_path):
    lines = block_with("README.md", "console", "tiny.hgr").splitlines(keepends=True)
    for command in (line[2:] for line in lines if line.startswith("$ ")):
        printed = subprocess.check_output(command, shell=True, cwd=tmp_path, env=ENVIRONMENT)
    assert printed.decode() == "".join(line for line in lines if not line.startswith("$ "))


def test_the_commands_find_the_users_own_login(lab, broker):
    lab.daemon(broker).start()
    (folder := lab.directory / "hyperweir").mkdir()
    (folder / "client.toml").write_text(f'[mqtt]\nurl = "{broker.url}"\n')
    assert (
        "healthy" in cli("status", env=os.environ | {"XDG_CONFIG_HOME": str(lab.directory)}).stdout
    )
