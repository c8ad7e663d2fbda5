"""Receivers report to the gateways, and `status` shows them."""

import os
import re
import subprocess

import pytest

from hyperweir import Receiver, __version__
from support import cli, wait_for
from support.daemon import stream


def test_a_receiver_that_is_behind_or_away_is_a_problem(lab, broker, client):
    daemon = lab.daemon(
        broker, nodes={"a": "0-3", "b": {"parts": "4-7", "confirms": False}}
    ).start()

    def polled_until(condition):
        def met():
            receiver.poll(0.05)
            return condition(client.node("stats")[-1]["receivers"]["a"])

        client.stats()
        wait_for(met)

    with Receiver(broker.url, node="a") as receiver:
        polled_until(lambda own: own["state"] == "online")
        client.publish_lines(stream(1000))
        stats = client.stats(lambda s: s["problems"])
        lag = sum(part < 4 for part in client.parts().values())
        assert stats["problems"] == [
            f"receiver a is {lag} records behind: see that it is not stuck, or lower its capacity"
        ]
        polled_until(lambda own: own["lag"] == 0 and not own["behind"])
        done = cli("status", "--url", broker.url)
        rows = [line.split()[:3] for line in done.stdout.splitlines()[-2:]]
        assert done.returncode == 0 and rows == [["a", "online", "0"], ["b", "unknown", "-"]]
    assert "receiver a is away" in client.stats(lambda s: s["problems"])["problems"][0]
    daemon.reload(nodes={"a": {"parts": "0-3", "capacity": 0}})
    client.stats(lambda s: s["healthy"])


def test_parts_that_no_gateway_has_are_named(lab, broker):
    lab.daemon(broker).start()
    done = cli("receive", "--url", broker.url, "--parts", "6-9", "--idle", "1.5s")
    assert "part 9" in done.stderr and "0 to 7" in done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting needs root")
def test_a_disk_that_is_nearly_full_is_noted(lab, broker, client, tmp_path, request):
    (disk := tmp_path / "r.store").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=100m", "none", disk]).returncode:
        pytest.skip("mounting is not allowed")
    request.addfinalizer(lambda: subprocess.run(["umount", "--lazy", disk]))
    (disk / "other").write_bytes(bytes(99 << 20))
    metrics = tmp_path / "metrics"
    lab.daemon(broker, nodes={"r": "0-7"}, monitor={"prometheus_file": metrics}).start()
    lab.store(broker, "r").start()
    client.stats(lambda s: any("of 100MiB free" in note for note in s["notes"]))
    assert re.search(rf"r +online .*iB +{__version__}", cli("status", "--url", broker.url).stdout)
    for sample in 'online{node="gw",receiver="r"} 1', 'missing_records{node="gw",receiver="r"} 0':
        assert f"hyperweir_receiver_{sample}\n" in metrics.read_text()
