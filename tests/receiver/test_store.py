"""Each record is kept once, in a store or a rotated file."""

import json
import random
import resource
import shutil
import signal
import subprocess
import time

import duckdb
import pytest

from support import cli, wait_for
from support.broker import SEARCH_PATH
from support.daemon import stream

ALL = {"all": "0-7"}


def vertices(records):
    return sorted(record["vertex"] for record in records)


@pytest.mark.parametrize("also_a_file", [False, True])
def test_each_record_is_there_once_through_kills(lab, broker, client, also_a_file):
    lab.daemon(broker, nodes=ALL).start()
    output = lab.directory / "also.jsonl"
    flags = ["--keep", "1000d", "--max-size", "8MiB", *(["-o", output] if also_a_file else [])]
    receiver, rng, lines = lab.store(broker, "all", *flags), random.Random(1), stream(24_000)
    for start in range(0, len(lines), 4000):
        receiver.start()
        client.publish_lines(lines[start : start + 4000])
        time.sleep(rng.random() * 0.2)
        receiver.stop()
    receiver.start().expect(len(lines))
    wait_for(lambda: len(list(receiver.store.glob("*/*.jsonl.gz"))) >= 2)
    receiver.terminate()
    assert vertices(receiver.records()) == list(range(len(lines))) and "gap" not in receiver.log
    counted = (
        f"SELECT count(*), count(DISTINCT vertex) FROM read_json('{receiver.store}/*/*.jsonl*')"
    )
    assert duckdb.sql(counted).fetchall() == [(len(lines), len(lines))]
    if also_a_file:
        assert vertices(map(json.loads, output.read_text().splitlines())) == list(range(len(lines)))


def test_a_full_disk_shows_and_mends_itself(lab, broker, client):
    lab.daemon(broker, nodes=ALL).start()
    receiver = lab.store(broker, "all").start()
    resource.prlimit(receiver.process.pid, resource.RLIMIT_FSIZE, (100_000, -1))
    client.publish_lines(stream(3000))
    stats = client.stats(lambda s: any("its disk is full" in line for line in s["problems"]))
    assert not stats["healthy"] and stats["receivers"]["all"]["lag"] > 0
    done = cli("status", "--url", broker.url)
    assert done.returncode == 1 and "its disk is full" in done.stdout
    resource.prlimit(receiver.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
    client.stats(lambda s: s["healthy"] and not s["receivers"]["all"]["lag"])
    assert vertices(receiver.records()) == list(range(3000))


def test_two_receivers_cannot_share_a_store(lab, broker):
    first = lab.store(broker, "a", "--parts", "0").start()
    done = cli("receive", "--url", broker.url, "--node", "b", "--parts", 1, "--store", first.store)
    assert done.returncode and "in use" in done.stderr


@pytest.mark.parametrize("way", ["create", "nocreate", "copytruncate", "deleted"])
def test_a_rotated_file_loses_nothing(lab, broker, client, way):
    lab.daemon(broker, nodes=ALL).start()
    receiver, lines = lab.receiver(broker, "all").start(), stream(300)
    client.publish_lines(lines[:100])
    before = receiver.expect(100)
    client.stats(lambda s: s["records"]["accepted"] == 100 and not s["receivers"]["all"]["lag"])
    if way == "deleted":
        receiver.output.unlink()
    else:
        rules = lab.directory / "rules"
        rules.write_text(f"{receiver.output} {{\nrotate 2\ncompress\n{way}\n}}\n")
        program = shutil.which("logrotate", path=SEARCH_PATH)
        subprocess.run([program, "-f", "-s", lab.directory / "status", rules], check=True)
    receiver.process.send_signal(signal.SIGHUP)
    client.publish_lines(lines[100:200])
    wait_for(receiver.output.exists)
    receiver.expect(100)
    receiver.stop()
    receiver.start()
    client.publish_lines(lines[200:])
    assert vertices(before + receiver.expect(200)) == list(range(300))
    assert "gap" not in receiver.log
