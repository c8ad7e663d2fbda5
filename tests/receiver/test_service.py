"""receiver.toml, and lists of servers."""

from pathlib import Path

import pytest

from support import cli
from support.daemon import stream

pytestmark = pytest.mark.usefixtures("slow")

SHIPPED = (Path(__file__).parents[2] / "systemd/receiver.toml").read_text()


def check(tmp_path, text):
    (tmp_path / "receiver.toml").write_text(text)
    return cli("check", "-c", tmp_path / "receiver.toml")


def test_the_shipped_file_needs_only_a_name(tmp_path):
    done = check(tmp_path, SHIPPED)
    assert done.returncode and "receiver.name" in done.stderr
    done = check(tmp_path, SHIPPED.replace("# name", "name"))
    assert done.returncode == 0 and "neither keep nor max_size" in done.stdout
    for key in ("name", "keep", "max_size", "answer", "republish"):
        assert f"# {key} =" in SHIPPED


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('stor = "x"', "did you mean 'store'"),
        ('output = "x"\nkeep = "1d"', "store: is required with keep"),
        ('store = "x"\nmax_size = 5', "receiver.max_size"),
        ('republish = "http://x"', "receiver.republish"),
        ("", "needs a store"),
    ],
)
def test_mistakes_are_named(tmp_path, lines, words):
    done = check(tmp_path, f'[receiver]\nname = "a"\n{lines}\n')
    assert done.returncode and words in done.stderr and "receiver.toml" in done.stderr


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"nodes": {"a": "0-3", "b": "4-7"}}, "a has several parts"),
        ({"source": [{"type": "mqtt", "topic": "$share/g/in/#"}]}, "learn = true"),
        ({"partition": {"parts": 4}}, "place is forgotten"),
    ],
)
def test_check_warns_of_what_costs(lab, broker, sections, words):
    daemon = lab.daemon(broker).start()
    daemon.terminate()
    assert "warning" not in cli("check", "-c", daemon.path).stdout
    assert words in cli("check", "-c", daemon.configure(**sections).path).stdout


@pytest.mark.parametrize("nodes", [{"a": 0, "b": 1, "copy": "0-1"}, {"a": "0-1", "copy": "0-1"}])
def test_check_has_nothing_against_a_second_copy(lab, broker, nodes):
    done = cli("check", "-c", lab.daemon(broker, partition={"parts": 2}, nodes=nodes).path)
    assert not done.returncode and "warning" not in done.stdout


def test_the_next_server_is_tried(lab, broker, client):
    first, second = lab.proxy(broker), lab.proxy(broker)
    urls = [lab.broker(name="down", start=False).url, first.url, second.url]
    lab.daemon(broker, nodes={"all": "0-7"}, mqtt={"url": urls}).start()
    receiver = lab.receiver(broker, "all", "--url", ",".join(urls)).start()
    client.publish_lines(stream(100))
    receiver.expect(100)
    first.stop()
    client.publish_lines(stream(100, 100))
    assert sorted(record["vertex"] for record in receiver.expect(200)) == list(range(200))
    assert cli("status", "--url", ",".join(urls[::2])).returncode == 0
