"""`repeat = "gather"` in the daemon."""

import json

import numpy as np
import pytest

from support import cli, fleets, wait_for

pytestmark = pytest.mark.usefixtures("slow")

GATHER = {"parts": 8, "repeat": "gather"}


def send(client, stream, start, stop):
    """Returns the parts of all records so far."""
    piece = stream.between(start, stop)
    records = enumerate(zip(piece.devices.tolist(), piece.graph().rows(), strict=True), start)
    client.publish_lines(
        [json.dumps({"vertex": v, "nets": n, "payload": i}) for i, (v, n) in records]
    )

    def arrived():
        return {r["payload"]: part for _, _, part, _, r in list(client.arrivals) if "nets" in r}

    wait_for(lambda: len(arrived()) == stop)
    return np.array([part for _, part in sorted(arrived().items())])


def test_a_crash_changes_no_decision_and_there_are_no_notices(lab):
    stream, found = fleets.roaming(9000), []
    for name in "steady", "killed":
        broker = lab.broker(name=name)
        client, daemon = lab.client(broker), lab.daemon(broker, name, partition=GATHER).start()
        for start in 0, 3000, 6000:
            parts = send(client, stream, start, start + 3000)
            client.stats(lambda s, n=start + 3000: s["records"]["accepted"] == n, name=name)
            if name == "killed":
                daemon.terminate() if start else daemon.stop()
                daemon.start()
        found.append(parts)
        assert not any("to" in r or "from" in r for *_, r in client.arrivals)
    assert (found[0] == found[1]).all()


@pytest.mark.parametrize(
    ("before", "change"),
    [
        ("follow", {"partition": {"repeat": "gather"}}),
        ("gather", {"partition": {"repeat": "follow"}}),
        ("gather", {"partition": {"parts": 9}}),
        ("gather", {"node": {"ram_budget": "48MiB"}}),
    ],
)
def test_a_change_of_settings_scatters_nothing(lab, broker, client, before, change):
    stream = fleets.periodic(30_000)
    daemon = lab.daemon(broker, partition={"parts": 8, "repeat": before}).start()
    send(client, stream, 0, 20_000)
    daemon.terminate()
    daemon.configure(**change).start()
    parts = send(client, stream, 20_000, 30_000)
    had = fleets.holders(stream.between(0, 20_000), parts[:20_000])
    assert (fleets.holders(stream, parts) < 1.25 * had).all()
    client.stats(lambda s: s["healthy"])


def test_stats_says_when_the_table_is_too_small(lab, broker, client):
    lab.daemon(broker, partition=GATHER, node={"ram_budget": "32MiB"}).start()
    client.publish_lines([f"{number} {number % 50}" for number in range(100_000)])
    stats = client.stats(lambda s: any("raise ram_budget" in note for note in s["notes"]))
    assert stats["gather"]["within_span"] and stats["gather"]["fill"] > 0.5


def test_check_says_when_follow_is_needed(tmp_path):
    (tmp_path / "r.toml").write_text('[receiver]\nname = "r"\nrepublish = "mqtt://127.0.0.1:1"\n')
    assert 'repeat = "follow"' in cli("check", "-c", tmp_path / "r.toml").stdout
