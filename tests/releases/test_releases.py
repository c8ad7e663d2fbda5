"""Each release's gateway and receiver against this one's. Run `make test-releases`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.daemon import stream

ROOT = Path(__file__).parents[2]
BUILT = Path(os.environ.get("HYPERWEIR_RELEASES", ROOT / "build/releases"))
VERSIONS = {
    "e84b6f7": b"0.1.0",
    "ee8fe42": b"0.1.0",
    "8584ea4": b"0.3.0",
    "b93c82a": b"0.4.0",
    "099773a": b"0.5.0",
}
pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module", params=VERSIONS)
def release(request):
    folder = BUILT / request.param
    if not list(folder.glob("core/**/*.so")):
        folder.mkdir(parents=True, exist_ok=True)
        source = subprocess.check_output(["git", "-C", ROOT, "archive", request.param])
        subprocess.run(["tar", "-x", "-C", folder], input=source, check=True)
        build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
        subprocess.run(build, cwd=folder, check=True)
    command = [
        "env",
        f"PYTHONPATH={folder}/core:{folder}/daemon",
        sys.executable,
        "-m",
        "hyperweir",
    ]
    assert VERSIONS[request.param] in subprocess.check_output([*command, "--version"])
    receiver_reports = request.param != "e84b6f7"
    return command, receiver_reports


def vertices(receiver, count):
    return sorted(record["vertex"] for record in receiver.expect(count))


def test_its_receiver_with_our_gateway(lab, broker, client, release):
    command, reports = release
    lab.daemon(broker, nodes={"r": {"parts": "0-7", "confirms": reports}}).start()
    receiver = lab.receiver(broker, "r")
    receiver.command = command
    receiver.start()
    client.publish_lines(stream(3000))
    assert vertices(receiver, 3000) == list(range(3000))
    client.stats(
        lambda s: (
            s["healthy"] and s["records"]["accepted"] == 3000 and not s["receivers"]["r"]["lag"]
        )
    )
    receiver.terminate()
    client.publish_lines(stream(1000, 3000))
    upgraded = lab.receiver(broker, "r").start()
    assert vertices(upgraded, 4000) == list(range(4000))


def test_its_gateway_with_our_receiver_and_then_an_upgrade_with_a_backlog(lab, broker, release):
    pty, proxy = lab.pty().plug(), lab.proxy(broker)
    source = [{"type": "serial", "port": str(pty.link), "ack": True}]
    daemon, receiver = (
        lab.daemon(proxy, nodes={"r": "0-7"}, source=source),
        lab.receiver(broker, "r"),
    )
    ours, daemon.command = daemon.command, release[0]
    daemon.start()
    receiver.start()
    pty.send_acknowledged(stream(500))
    assert vertices(receiver, 500) == list(range(500))
    proxy.stop()
    pty.send_acknowledged(stream(500, 500))
    daemon.stop()
    daemon.command = ours
    daemon.configure(mqtt={"url": broker.url}).start()
    pty.send_acknowledged(stream(500, 1000))
    receiver.expect(1500)
    lab.client(broker).stats(lambda s: s["healthy"] and not s["receivers"]["r"]["lag"])
    assert vertices(receiver, 1500) == list(range(1500))


LEAST_BUDGET = {
    "plain": {},
    "follow": {"partition": {"repeat": "follow"}, "nodes": {"r": "0-7"}},
    "many parts": {"partition": {"parts": 4096}},
}


@pytest.mark.parametrize("sections", LEAST_BUDGET.values(), ids=LEAST_BUDGET)
def test_the_least_budget_that_it_took_is_still_enough(lab, broker, client, release, sections):
    if "nodes" in sections and not release[1]:
        pytest.skip("it had no such mode")
    daemon = lab.daemon(broker, node={"ram_budget": "8MiB"}, **sections)
    refusal = subprocess.run(
        [*release[0], "run", "-c", daemon.path], capture_output=True, text=True
    )
    least_mib = int(re.search(r"needs at least (\d+)MiB", refusal.stderr)[1])
    daemon.configure(node={"ram_budget": f"{least_mib}MiB"}).start()
    client.publish_lines(stream(20_000))
    client.expect(range(20_000))
    assert daemon.peak_mib() <= least_mib
