"""The README's commands. tests/boards/test_manual.py has those of the guide."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from support import HYPERWEIR, cli
from support.manual import block_with


def test_the_readme(lab, broker, client):
    def run(line):
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        command = ["sh", "-ec", f"{line} --url {broker.url}"]
        return subprocess.check_output(command, env=os.environ | {"PATH": path}, text=True)

    def confirmed(count):
        client.stats(
            lambda s: (
                s["healthy"]
                and s["records"]["accepted"] == count
                and [receiver["lag"] for receiver in s["receivers"].values()] == [0, 0]
            )
        )

    config = block_with("README.md", "toml", "[nodes]").replace("[node]\n", '[node]\nname = "gw"\n')
    more = f'[mqtt]\nurl = "{broker.url}"\n[monitor]\ninterval = 0.2\n'
    (lab.directory / "hyperweir.toml").write_text(config + more)
    *programs, send, query, status = block_with("README.md", "sh", "hyperweir query").splitlines()
    for line in programs:
        words = [*shlex.split(line)[1:], *["--url", broker.url] * ("receive" in line)]
        process = subprocess.Popen([*HYPERWEIR, *words], cwd=lab.directory)
        lab.keep(SimpleNamespace(stop=lambda p=process: (p.kill(), p.wait())))
    confirmed(0)
    run(send)
    confirmed(1)
    assert json.loads(run(query))["payload"] == 21.5
    assert "healthy" in run(status)


def test_the_commands_find_the_users_own_login(lab, broker):
    lab.daemon(broker).start()
    (folder := lab.directory / "hyperweir").mkdir()
    (folder / "client.toml").write_text(f'[mqtt]\nurl = "{broker.url}"\n')
    assert (
        "healthy" in cli("status", env=os.environ | {"XDG_CONFIG_HOME": str(lab.directory)}).stdout
    )
