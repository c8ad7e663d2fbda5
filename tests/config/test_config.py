import dataclasses
import itertools
import re
from pathlib import Path

import pytest

from hyperweir._config import load, sections
from hyperweir._errors import ConfigError
from hyperweir._library.options import Options
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.topics import matcher, overlap
from support import cli

pytestmark = pytest.mark.usefixtures("slow")

ROOT = Path(__file__).parents[2]
LEAST = '[partition]\nparts = 8\n[[source]]\ntype = "mqtt"\ntopic = "in/#"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "partition.parts: is required"),
        ("[partition]\nparts = 8", "source: needs from 1"),
        (LEAST + "[nod]", "nod: unknown key; did you mean 'node'?"),
        (
            LEAST + "[node]\nram_budgt = 1",
            "node.ram_budgt: unknown key; did you mean 'ram_budget'?",
        ),
        (
            LEAST + "[node]\nram_budget = true",
            'node.ram_budget: expected a size such as "64MiB", got true',
        ),
        (LEAST + '[node]\nname = "a/b"', "node.name: is part of a topic"),
        (LEAST + '[node]\nname = "a\\n"', "node.name: 'a\\n' holds a character"),
        (LEAST + '[node]\ncommit_interval = "5s"', "unknown key here; [spool] has one"),
        (LEAST.replace("8", '"8"'), "partition.parts: expected an integer, got '8'"),
        (
            LEAST.replace("8", '8\nmemory = "1MiB"'),
            "partition.memory: follows from node.ram_budget",
        ),
        (LEAST.replace("8", '8\nalgorithm = "wier"'), "did you mean 'weir'?"),
        (LEAST.replace("8", '8\nmoves = "hold"'), "partition.moves: goes only with refine"),
        (LEAST.replace("in/#", "#"), "source[1].topic: '#' would take in what hyperweir itself"),
        (LEAST.replace("in/#", "$share/g/+/part/3"), "would take in what hyperweir itself"),
        (LEAST.replace("in/#", "in/#/x"), "source[1].topic: '+' must be a whole level"),
        (LEAST.replace("type", "typ"), "source[1].typ: unknown key; did you mean 'type'?"),
        (LEAST + "baud = 9600", "source[1].baud: unknown key"),
        (LEAST + 'vertex = "a"', "source[1].nets: is required with vertex"),
        (LEAST + 'nets = ["a", "length(b)"]', "source[1].nets[2]: 'length(b)' is not a path"),
        (LEAST + "nets = \"__import__('os')\"", "is not a path"),
        (
            LEAST + '[[source]]\ntype = "mqtt"\ntopic = "+/a"',
            "source[2].topic: overlaps that of source[1]",
        ),
        (LEAST + '[mqtt]\nurl = "http://x"', "mqtt.url: expected mqtt://HOST"),
        (LEAST + '[mqtt]\nurl = "mqtt://me:hunter2@x"', "mqtt.url: may not hold credentials"),
        (LEAST + '[mqtt]\npassword = "hunter2"', "did you mean 'password_file'?"),
        (LEAST + '[mqtt]\nusername = "a"\npassword_file = "no"', "mqtt.password_file: cannot read"),
        (LEAST + '[mqtt]\nca_file = "c.toml"', "mqtt.ca_file: needs an mqtts:// url"),
        (LEAST + '[mqtt]\nurl = "mqtts://x"\nca_file = "c.toml"', "mqtt.ca_file: cannot load"),
        (LEAST + '[monitor]\ninterval = "soon"', "monitor.interval: expected a duration"),
        (LEAST + '[nodes]\na = "0-8"', "nodes.a: the parts are 0 to 7, not 8"),
        (LEAST + '[nodes]\na = [0, "2-7"]', "nodes: no receiver has part 1"),
        (LEAST.replace("8", "65536") + '[spool]\nmax_size = "1MiB"', "must be at least 4MiB"),
        (LEAST + "x = ", "not valid TOML"),
        ("x = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[-40:],
)
def test_errors_name_the_file_the_key_and_the_cause(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ConfigError) as caught:
        load(str(tmp_path / "c.toml"))
    assert str(caught.value).startswith(f"{tmp_path}/c.toml: ") and message in str(caught.value)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("command", ["run", "check", "reset"])
def test_a_bad_config_exits_78(tmp_path, command):
    done = cli(command, "--config", tmp_path / "absent.toml")
    assert (done.returncode, done.stdout) == (78, "") and "absent.toml: No such file" in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", " \t\r"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    (tmp_path / "a").write_text(LEAST)
    (tmp_path / "b").write_bytes(LEAST.strip().replace("\n", newline).encode(encoding))
    assert load(str(tmp_path / "a")) == load(str(tmp_path / "b"))


def test_a_source_with_its_own_url_inherits_no_credentials(tmp_path):
    (tmp_path / "c").write_text(
        LEAST + 'url = "mqtt://other"\n[mqtt]\nusername = "u"\npassword_file = "c"'
    )
    assert list(load(str(tmp_path / "c")).inputs()) == [Broker("mqtt://other")]


def test_the_shipped_config_is_valid_and_so_is_each_commented_line(tmp_path):
    done = cli("check", "--config", ROOT / "systemd/hyperweir.toml")
    assert done.returncode == 0 and "core (weir)" in done.stdout
    text = re.sub(r"(?m)^# (\w+ = |\[\[)", r"\1", (ROOT / "systemd/hyperweir.toml").read_text())
    (tmp_path / "c").write_text(text.replace('"mqtt://', '"mqtts://'))
    assert len(load(str(tmp_path / "c"), open_files=False).source) == 2


def test_every_key_is_documented():
    manual = (ROOT / "docs/configuration.md").read_text() + (
        ROOT / "docs/algorithms.md"
    ).read_text()
    kinds = [Options, Broker, *filter(dataclasses.is_dataclass, vars(sections).values())]
    keys = {
        f.name
        for k in kinds
        if k is not sections.Config
        for f in dataclasses.fields(k)
        if f.metadata
    }
    assert {key for key in keys if f"`{key}`" not in manual} == set()


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("a/#", "a", True),
        ("a/+", "a", False),
        ("a/+/c", "+/b/#", True),
        ("a/b", "a/b/c", False),
        ("#", "$SYS/x", False),
        ("$share/g/a/+", "a/b", True),
        ("a/+", "a/", True),
    ],
)
def test_overlap(first, second, expected):
    assert overlap(first, second) == overlap(second, first) == expected


@pytest.mark.parametrize("state_dir", ["file/state", "/proc/none/state"])
def test_check_notices_a_state_dir_that_cannot_be_made(tmp_path, state_dir):
    (tmp_path / "file").write_text(LEAST + f'[node]\nstate_dir = "{state_dir}"')
    done = cli("check", "-c", tmp_path / "file")
    assert done.returncode == 78 and "node.state_dir" in done.stderr


def test_capacities_by_receiver_are_shared_among_its_parts(tmp_path):
    nodes = (
        '[nodes]\na = { parts = "0-3", capacity = 2 }\nb = "4-6"\nc = { parts = 7, capacity = 0 }'
    )
    (tmp_path / "c").write_text(LEAST + nodes)
    assert load(str(tmp_path / "c")).capacities == (0.5, 0.5, 0.5, 0.5, 1, 1, 1, 0)


def test_the_quick_matcher_agrees_with_overlap():
    def joined(levels):
        return ["/".join(p) for n in (1, 2, 3) for p in itertools.product(levels, repeat=n)]

    filters = [f for f in joined(["a", "", "+", "#", "$s", "."]) if f and "#/" not in f]
    for own in filters:
        matches = matcher([own])
        for topic in joined(["a", "", "$s", "."]):
            assert bool(matches(topic)) == overlap(own, topic), (own, topic)


def test_websocket_sources_may_differ_only_in_their_path(tmp_path):
    source = '[[source]]\ntype = "mqtt"\nname = "%s"\ntopic = "t"\nurl = "ws://host/%s"\n'
    (tmp_path / "c").write_text(
        "[partition]\nparts = 2\n" + source % ("a", "a") + source % ("b", "b")
    )
    config = load(str(tmp_path / "c"))
    assert len({config.input_client_id("gw", broker) for broker in config.inputs()}) == 2
