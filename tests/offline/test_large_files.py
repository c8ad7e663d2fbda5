"""Files that go through temporary files give what small ones do. Here the piles are tiny."""

import os
import resource
import signal
import subprocess

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from hyperweir import evaluate, partition
from support import HYPERWEIR, cli, wait_for
from support.spilling import FORMATS, GRAPH, TINY, write

pytestmark = pytest.mark.usefixtures("slow")


def make_piles_tiny(monkeypatch):
    for name, value in TINY.items():
        monkeypatch.setattr(f"hyperweir._offline.{name}", value)


@pytest.mark.parametrize("suffix", FORMATS)
def test_temporary_files_change_nothing(tmp_path, monkeypatch, suffix):
    path = write(tmp_path, suffix)

    def results():
        found = []
        for options in {}, {"shuffle": 3}, {"refine": "restream", "shuffle": 1}:
            parts = partition(path, 7, balance="final", **options)
            found.append((parts.tolist(), evaluate(path, parts)))
        return found

    in_memory = results()
    make_piles_tiny(monkeypatch)
    assert results() == in_memory
    if suffix in ("netl", "mtx", "baskets"):
        assert all(GRAPH.cut(np.array(p)) == score["connectivity"] for p, score in in_memory)


@pytest.fixture(scope="module")
def large_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "g.mtx"
    matrix = scipy.sparse.random(200_000, 1000, 0.01, random_state=np.random.default_rng(1))
    scipy.io.mmwrite(path, matrix, field="pattern")
    return path


def test_a_full_disk_says_how_much_is_needed_and_where(large_file, tmp_path):
    (output := tmp_path / "out").write_text("old")

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8 << 20, 8 << 20))

    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = cli(
        "partition", large_file, "-k", 4, "-o", output, env=environment, preexec_fn=limit_files
    )
    assert f"{tmp_path}: the disk is full" in done.stderr and "30.6MiB" in done.stderr
    assert done.returncode and os.listdir(tmp_path) == ["out"] and output.read_text() == "old"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_file(large_file, tmp_path, number):
    words = ["partition", large_file, "-k", "64", "--refine", "restream", "--passes", "1000"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*HYPERWEIR, *words, "-o", tmp_path / "out"], env=environment) as process:
        wait_for(lambda: os.listdir(tmp_path))
        process.send_signal(number)
    assert process.returncode == 128 + number and not os.listdir(tmp_path)
