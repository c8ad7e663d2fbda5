"""State written by every released format opens whole. tests/fixtures/make.py wrote it."""

import json
import pickle
import subprocess
import tomllib
from pathlib import Path

import pytest

from hyperweir import Partitioner
from hyperweir._config import parse
from hyperweir._setup.token import Token
from support import data

pytestmark = pytest.mark.usefixtures("slow")

ARCHIVES = sorted(Path(__file__).parents[2].glob("fixtures/format-*.tar.xz"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def contents(request, tmp_path):
    subprocess.run(["tar", "-xf", request.param, "-C", tmp_path, "--no-same-owner"], check=True)
    return json.loads((tmp_path / "contents.json").read_text())


def test_there_is_an_archive():
    assert "format-1.tar.xz" in [path.name for path in ARCHIVES]


def test_a_pickled_partitioner(tmp_path):
    archive = ARCHIVES[0].with_name("pickle-1.tar.xz")
    subprocess.run(["tar", "-xf", archive, "-C", tmp_path, "--no-same-owner"], check=True)
    core = pickle.loads((tmp_path / "core.pickle").read_bytes())
    assert core.loads == json.loads((tmp_path / "loads.json").read_text())


def test_saved_partitioners(contents, tmp_path):
    for name, expected in contents["cores"].items():
        core = Partitioner.load(tmp_path / f"{name}.core")
        if expected["stats"]["algorithm"] == "weir" and "packed" not in contents:
            expected["stats"]["memory_bytes"] += 1016  # the region that format 3 added
            if name != "multilevel":  # a small table no longer counts the bytes that it left idle
                expected["stats"]["memory_bytes"] -= 33024
        assert core.loads == expected["loads"] and core.stats().items() >= expected["stats"].items()
        if (
            expected["stats"]["capacity"]
            and "bf" not in name
            and name not in ("minmax", "multilevel")
        ):
            # It still knows its nets: showing them again adds no entry.
            for line in contents["lines"][:50]:
                core.observe([*line.split()[1:], f"word{len(line)}"], 0, weight=0)
            assert core.stats()["entries"] == expected["stats"]["entries"], name


@pytest.mark.filterwarnings("ignore:there are about")
def test_packed_tables_and_what_setup_wrote(contents, tmp_path):
    if "packed" not in contents:
        pytest.skip("they came with a later format")
    graph = data.families(family_count=500)
    for parts, expected in contents["packed"].items():
        core = Partitioner.load(tmp_path / f"packed-{parts}.core")
        chosen = core.assign_many(graph.indptr[-101:], graph.nets)
        assert sum(chosen == expected) > 70, parts  # an empty table would agree on a few
    *fields, hosts = contents["setup"]["fields"]
    assert Token.unpack(contents["setup"]["token"]) == (*fields, tuple(hosts))
    assert parse(tomllib.loads(contents["setup"]["gateway"])).node.name == "gateway"


@pytest.mark.parametrize("name", ["plain", "moves", "held", "follow", "window", "gather"])
def test_state_directories(lab, broker, client, contents, tmp_path, name):
    if name not in contents["daemons"]:
        pytest.skip("it came with a later format")
    settings, lines = contents["daemons"][name], contents["lines"]
    daemon = lab.daemon(broker, name, **settings)
    daemon.configure(node={"state_dir": tmp_path / name}).start()
    client.expect(range(300))
    client.publish_lines(lines)
    stats = client.stats(lambda s: s["records"]["accepted"] == 700, name)
    daemon.terminate()
    client.expect(range(400))
    assert "WARNING" not in daemon.log and "ERROR" not in daemon.log
    assert stats["records"]["repeated"] == 300
    assert stats["core"]["vertices"] == 400 or name in ("follow", "gather")
    assert len({epoch for _, epoch, *_ in client.arrivals}) == 1
    for record in filter(lambda record: "to" not in record, client.records()):
        assert " ".join(map(str, [record["vertex"], *record["nets"]])) == lines[record["vertex"]]
    if name not in ("moves", "follow", "gather"):
        assert len(client.parts()) == 400
