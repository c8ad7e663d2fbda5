"""The parts of `setup`, `invite` and `join` that need no systemd. tests/boards has the rest."""

import getpass
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

from hyperweir._cli.advice import advice
from hyperweir._config import parse
from hyperweir._errors import InputError, OptionError, ServiceError
from hyperweir._schema import machine_memory
from hyperweir._setup import access, apparmor, configs, own_broker, system
from hyperweir._setup.access import Login
from hyperweir._setup.token import Token
from support import cli
from support.broker import SEARCH_PATH

pytestmark = pytest.mark.usefixtures("slow")

THEIRS = {"url": "mqtts://sensors.example", "username": 'a"b'}
OURS = "mqtt://127.0.0.1:1884"


@pytest.mark.parametrize("login", [{}, THEIRS])
@pytest.mark.parametrize("preset", [None, *sorted(configs.PRESETS)])
def test_each_preset_gives_a_config_that_can_grow(preset, login):
    if preset in (("arduino-csv", "arduino-pairs") if login else ("the-things-stack",)):
        with pytest.raises(OptionError, match="source_url"):
            configs.gateway("north", OURS, preset, login)
        return
    text = configs.with_receiver(configs.gateway("north", OURS, preset, login), "south", None)
    config = parse(tomllib.loads(configs.with_receiver(text, "west", "0-1")))
    parts = {name: list(remote.part_list()) for name, remote in config.nodes}
    assert parts == {"north": [0], "south": [1], "west": [0, 1]}
    assert {broker.url for broker in config.inputs()} == {OURS, login.get("url", OURS)}


def test_a_config_that_cannot_be_added_to_is_refused():
    with pytest.raises(ServiceError, match="nothing was changed"):
        configs.with_receiver("nodes = { a = 0 }\n[partition]\nparts = 1\n", "b", None)


def test_a_token_survives_line_breaks_and_no_other_change():
    token = Token("south", "a" * 32, "b" * 32, "0123" * 16, 8884, ("north.local", "fe80::1"))
    word = token.pack()
    assert Token.unpack(f" {word[:30]}\r\n{word[30:]}\n") == token
    for wrong in word[:-3], word[1:], word[:40] + word[41:], "", "hw1-é":
        with pytest.raises(InputError):
            Token.unpack(wrong)


def test_a_bare_hyperweir_lists_the_commands_by_job():
    done = cli()
    assert done.returncode == 0 and "ask for records:\n  list " in done.stdout


def test_keys_that_gather_ignores_are_named(lab, broker, client):
    daemon = lab.daemon(broker, partition={"repeat": "gather", "algorithm": "minmax-bf"}).start()
    checked = cli("check", "-c", daemon.path).stdout
    assert "algorithm is ignored" in checked and "algorithm is ignored" in daemon.log
    assert "minmax-bf" not in checked + daemon.log
    assert client.stats()["core"]["algorithm"] == "gather"


def test_send_takes_the_login_of_a_client_config(lab, broker, client):
    lab.daemon(broker).start()
    (lab.directory / "client.toml").write_text(f'[mqtt]\nurl = "{broker.url}"\n')
    assert cli("send", "-", "-c", lab.directory / "client.toml", input=b"1 2\n").returncode == 0
    client.expect([1])


def test_a_receiver_whose_login_is_refused_says_so_last(lab):
    broker = lab.broker("allow_anonymous false")
    flags = "--node", "a", "--idle", "2s", "--state", lab.directory / "state"
    done = cli("receive", "--url", broker.url, *flags)
    assert "login refused" in done.stderr.splitlines()[-1]


def test_an_edit_keeps_comments_and_other_tables():
    text = '[mqtt]  # ours\n# url = "x"\nurl = "a"  # why\n\n[receiver]\nurl = "b"\n'
    edited = configs.with_keys(Path("f"), text, "mqtt", {"url": "c", "username": "u"})
    assert edited == text.replace('"a"  # why\n', '"c"  # why\nusername = "u"\n')


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "PASSWORDS", tmp_path / "passwords")
    monkeypatch.setattr(access, "ACL", tmp_path / "acl")
    monkeypatch.setattr(system, "BROKER_USER", getpass.getuser())


def test_only_the_present_password_works_and_the_users_lines_stay(lab, files, capsys):
    logins = [Login("a", "old", ["asker"]), Login("b", "other", ["dashboard"])]
    access.provide(logins)
    mine = "# mine\ntopic read extra\npattern read all/%u\n"
    access.ACL.write_text(access.ACL.read_text().replace("topic read homeassistant/#\n", mine))
    capsys.readouterr()
    access.provide(logins)
    assert capsys.readouterr().out == ""
    access.provide([logins[0]._replace(password="new", rights=["topic read z/#"])])
    assert "the login a has a new password" in capsys.readouterr().out
    lines = "allow_anonymous false", f"password_file {access.PASSWORDS}", f"acl_file {access.ACL}"
    broker = lab.broker(*lines)

    def works(name, password):
        login = ["-p", str(broker.port), "-u", name, "-P", password, "-t", "x", "-E"]
        return not subprocess.run(["mosquitto_sub", *login], capture_output=True).returncode

    assert [works("a", "old"), works("a", "new"), works("b", "other")] == [False, True, True]
    access.end("b")
    broker.restart()
    acl = access.ACL.read_text()
    assert not works("b", "other") and "extra" not in acl and "pattern read all/%u" in acl


def test_the_brokers_queues_get_a_bound_that_fits_the_board(lab):
    released = "max_queued_messages 1000000\npersistence true\nautosave_interval 30\n"
    for text in own_broker.settings(512 << 20), own_broker.upgraded(released, 512 << 20):
        lines = {"max_queued_bytes 33554432", "max_queued_messages 131072"}
        assert lines | {"autosave_on_changes true"} <= set(text.splitlines())
        assert own_broker.upgraded(text, 1 << 30) == text
        lab.broker(*filter(None, text.splitlines())).stop()
    assert "autosave_interval 5\n" in own_broker.upgraded("autosave_interval 5\n", 1 << 30)


def test_apparmor_takes_the_local_rules(tmp_path, monkeypatch):
    monkeypatch.setattr(apparmor, "_ENABLED", tmp_path / "not-enforced")
    profile = "profile mosquitto /usr/sbin/mosquitto {\n  include if exists <local/mosquitto>\n}\n"
    (tmp_path / "mosquitto").write_text(profile)
    (tmp_path / "local").mkdir()
    (tmp_path / "local/mosquitto").write_text("/mine r,")
    for _ in range(2):
        apparmor.allow_own_broker(tmp_path)
    assert (tmp_path / "local/mosquitto").read_text().splitlines() == ["/mine r,", *apparmor.RULES]
    if not (parser := shutil.which("apparmor_parser", path=SEARCH_PATH)):
        pytest.skip("apparmor_parser is not installed")
    flags = "--skip-kernel-load", "--skip-cache", "--debug", "--base", tmp_path, "-I", tmp_path
    assert b"/var/lib/hyperweir-broker/*" in subprocess.check_output(
        [parser, *flags, tmp_path / "mosquitto"]
    )


def test_check_warns_of_a_budget_above_the_machines_memory(lab, broker):
    daemon = lab.daemon(broker, node={"ram_budget": 2 * machine_memory()})
    assert "this machine has only" in cli("check", "-c", daemon.path).stdout


@pytest.mark.parametrize(("parts", "is_named"), [(1000, False), (2048, True)])
def test_plain_subscribers_of_many_parts_are_told_of_the_brokers_queue(parts, is_named):
    config = parse({"partition": {"parts": parts}, "source": {"type": "mqtt", "topic": "in"}})
    assert any("max_queued_messages to 20480" in line for line in advice(config)) == is_named
