"""`hyperweir merge`, on files as other tools leave them."""

import gzip
import json
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from hyperweir._protocol.ids import RecordRange
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.sinks.store import hours
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.merging import MAX_HOLES
from hyperweir._receiver.sinks.store.retention import Retention
from support import HYPERWEIR, cli, wait_for

pytestmark = pytest.mark.usefixtures("slow")

NOBODY = 65534


def record(seq, part=0, micros=None, **more):
    received = f"2026-12-19T08:00:00.{seq if micros is None else micros:06}Z"
    head = {"node": "gw", "epoch": "e", "part": part, "seq": seq, "run": "a1"}
    body = {"vertex": "Küche", "nets": ["a", "b"], "payload": {"c": 21.5, "n": None}}
    return head | body | {"received": received} | more


def compact(records):
    return "".join(json.dumps(r, separators=(",", ":"), ensure_ascii=False) + "\n" for r in records)


def merge(folder, data):
    (folder / "in").write_bytes(data if isinstance(data, bytes) else data.encode())
    return cli("merge", "in", "--into", "store", cwd=folder)


def stored(root):
    paths = sorted(root.glob("*/*.jsonl*"))
    return [line for path in paths for text in hours.read(str(path)) for line in text.splitlines()]


def position(root):
    with closing(Store(str(root), Retention())) as store:
        store.recover()
        return [numbers for _, *numbers in store.position.ranges()]


SIX = [record(seq) for seq in (2, 0, 1, 5, 4, 3)]
SPELLINGS = {
    "as written": compact(SIX),
    "spaced": "\n".join(map(json.dumps, SIX)),
    "sorted": "\n".join(json.dumps(r, sort_keys=True) for r in SIX),
    "indented": "\r\n".join(json.dumps(r, indent=2) for r in SIX),
    "an array": json.dumps(SIX),
    "an indented array": json.dumps(SIX, indent="\t"),
    "with a table's nulls": compact(r | {"to": None, "measured": None} for r in SIX),
    "utf-16": compact(SIX).encode("utf-16"),
    "gzipped utf-32": gzip.compress(compact(SIX).encode("utf-32")),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_same_json_gives_the_same_records(tmp_path, spelling):
    done = merge(tmp_path, SPELLINGS[spelling])
    assert (done.returncode, done.stderr) == (0, "")
    assert list(map(json.loads, stored(tmp_path / "store"))) == list(map(record, range(6)))
    assert merge(tmp_path, compact(SIX)).stdout.startswith("0 records were added")


def test_a_payload_keeps_its_digits(tmp_path):
    merge(tmp_path, json.dumps(record(0), sort_keys=True).replace("21.5", "21.50" + "0" * 30))
    assert b"21.50" + b"0" * 30 in stored(tmp_path / "store")[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"run": None, "received": None}, "it lacks `run` and `received`"),
        ({"received": 1798106743952}, "its `received` is not a time"),
        ({"received": "2026-12-19T08:00:00"}, "its `received` is not a time"),
        ({"received": "2026-13-19T08:00:00Z"}, "its `received` is not a time"),
        ({"part": 99999999999}, "its `part` is not a whole number from 0 to 65535"),
        ({"seq": -1}, "its `seq` is not a whole number"),
        ({"epoch": 7}, "its `epoch` is not text"),
        ({"run": "a b"}, "it is not a line that a receiver wrote"),
        ({"payload": float("nan")}, "it is not a line that a receiver wrote"),
    ],
)
def test_a_line_that_cannot_be_placed_is_refused_with_its_cause(tmp_path, change, cause):
    done = merge(tmp_path, compact([record(0), record(1) | change, record(2)]))
    assert done.returncode == 1 and f"in:2: {cause}" in done.stderr
    assert position(tmp_path / "store") == [[0, 0, 1], [0, 2, 3]]


def test_input_without_line_ends_is_refused(tmp_path):
    done = cli("merge", "/dev/zero", "--into", tmp_path / "store")
    assert done.returncode == 1 and "/dev/zero: a line is longer than 32 MiB" in done.stderr


def test_a_slow_sensor_clock_does_not_scatter_the_files(tmp_path):
    slow = [record(seq, measured="2025-12-19T08:00:00Z") for seq in range(0, 30_000, 2)]
    merge(tmp_path, compact([*slow, *map(record, range(1, 30_000, 2))]))
    with closing(Store(str(tmp_path / "store"), Retention())) as store:
        store.recover()
        assert [ids[3:] for ids, _ in store.since(None)] == [(0, 0, 30_000)]


def test_too_many_holes_are_refused_before_anything_is_written(tmp_path):
    done = merge(tmp_path, compact(map(record, range(0, 2 * MAX_HOLES + 4, 2))))
    assert done.returncode and "10,001 holes" in done.stderr and not stored(tmp_path / "store")


def test_a_store_with_very_many_holes_opens_and_can_be_mended(tmp_path):
    """Release 0.4.0 wrote such a store, and could then not read its catalog."""
    seqs = range(0, 540_000, 2)
    with closing(Store(str(tmp_path / "store"), Retention())) as store:
        ids = (RecordRange("gw", "e", "a1", 0, seq, seq + 1) for seq in seqs)
        line = compact([record(0)]).replace('"seq":0', '"seq":%d')
        store.append("".join(line % seq for seq in seqs).encode(), ids, SeqSet(), is_merged=True)
        store.turn_over()
    assert merge(tmp_path, compact([record(1)])).stdout.startswith("1 records were added")


@pytest.mark.parametrize(("kept", "expected"), [(2, [[0, 0, 4]]), (3, [[0, 0, 1], [0, 3, 4]])])
def test_a_hole_is_a_notice_only_if_a_move_accounts_for_all_of_it(tmp_path, kept, expected):
    """`seq` 1 is the notice of the move. A selection may also lack the reading 2."""
    move = record(0, part=1, micros=1, repeat=True) | {"from": 0}
    merge(tmp_path, compact([record(0), move, *map(record, range(kept, 4))]))
    assert position(tmp_path / "store") == [*expected, [1, 0, 1]]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act for another user")
def test_a_killed_merge_by_root_leaves_nothing_of_roots(tmp_path):
    (tmp_path / "in").write_text(compact(map(record, range(60_000))))
    (tmp_path / "in").chmod(0o600)
    root = Path(tempfile.mkdtemp())
    try:
        os.chown(root, NOBODY, NOBODY)
        (root / "notices").touch()  # as release 0.4.0 left it
        process = subprocess.Popen([*HYPERWEIR, "merge", tmp_path / "in", "--into", root])
        wait_for(lambda: list(root.glob("*/*.jsonl*")))
        process.send_signal(signal.SIGKILL)
        process.wait()
        assert {path.stat().st_uid for path in root.rglob("*")} == {NOBODY}
        assert cli("merge", tmp_path / "in", "--into", root).returncode == 0
        assert len(stored(root)) == 60_000 and position(root) == [[0, 0, 60_000]]
    finally:
        shutil.rmtree(root)
