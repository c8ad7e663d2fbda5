"""A receiver's files, as a release wrote them: `seq` 0, 1 and 4 of part 0, and 0 of part 1."""

import json
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from hyperweir import Receiver, query
from support import wait_for

ARCHIVE = Path(__file__).parents[1] / "fixtures/receiver-1.tar.xz"


@pytest.mark.parametrize("files", [{"state": "state", "table": "table"}, {"output": "out"}])
def test_a_receiver_goes_on_from_a_releases_files(broker, client, tmp_path, files):
    subprocess.run(["tar", "-xf", ARCHIVE, "-C", tmp_path, "--no-same-owner"], check=True)
    with Receiver(broker.url, **{key: tmp_path / name for key, name in files.items()}) as receiver:
        wait_for(lambda: not receiver.poll(0.02) and receiver.subscribed)
        records = [{"vertex": 100 + seq, "nets": []} for seq in range(6)]
        message = {"v": 1, "node": "gw", "epoch": "e", "part": 0, "seq": 0, "records": records}
        client.publish(json.dumps(message), topic="hyperweir/part/0")
        assert [record.seq for record in receiver.poll(10)] == [2, 3, 5]
    if "table" in files:
        with closing(sqlite3.connect(tmp_path / "table")) as table:
            held = table.execute("SELECT part, vertex FROM vertices").fetchall()
        assert held == [(0, "102"), (0, "103"), (0, "105"), (0, "7"), (1, "a")]


@pytest.mark.parametrize("files", [{"state": "state", "table": "table"}, {"output": "out"}])
def test_and_from_files_that_name_runs(broker, client, tmp_path, files):
    """Part 0 has `seq` 0 and 1 of the run aa, 2, 3 and 5 of bb, and 2 of the restored cc."""
    archive = ARCHIVE.with_name("receiver-1-runs.tar.xz")
    subprocess.run(["tar", "-xf", archive, "-C", tmp_path, "--no-same-owner"], check=True)
    with Receiver(broker.url, **{key: tmp_path / name for key, name in files.items()}) as receiver:
        wait_for(lambda: not receiver.poll(0.02) and receiver.subscribed)
        for run, seq, vertices in (
            *(("aa", 0, [0, 1]), ("bb", 2, [2, 3, 4, 5]), ("cc", 2, [12, 13])),
            ("dd", 0, [20]),
        ):
            records = [{"vertex": vertex, "nets": []} for vertex in vertices]
            head = {"v": 1, "node": "gw", "epoch": "e", "part": 0, "seq": seq, "run": run}
            client.publish(json.dumps({**head, "records": records}), topic="hyperweir/part/0")
        got = []
        wait_for(lambda: got.extend(r.vertex for r in receiver.poll(0.05)) or 20 in got)
    assert got == [4, 13, 20]


def test_a_releases_store_is_answered_from_and_takes_no_record_twice(lab, broker, client):
    archive, folder = ARCHIVE.with_name("format-3.tar.xz"), lab.directory
    subprocess.run(["tar", "-xf", archive, "-C", folder, "--no-same-owner"], check=True)
    flags = "--store", folder / "store", "--table", folder / "table", "--parts", "0-7", "--answer"
    receiver = lab.receiver(broker, "r", *flags).start()
    for message in (folder / "messages").read_bytes().splitlines():
        client.publish(message, f"hyperweir/part/{json.loads(message)['part']}")
    new = {"v": 1, "node": "x", "epoch": "e", "part": 0, "seq": 0}
    client.publish(json.dumps(new | {"records": [{"vertex": 300, "nets": []}]}), "hyperweir/part/0")
    receiver.expect(301)
    lab.daemon(broker, "witness").start()  # without a gateway, no answer is proved whole
    found = query(since="2020-01-01T00:00Z", url=broker.url)
    assert sorted(record.vertex for record in found) == list(range(301))
    receiver.terminate()
    with closing(sqlite3.connect(folder / "table")) as table:
        assert table.execute("SELECT count(*) FROM vertices").fetchone() == (301,)
