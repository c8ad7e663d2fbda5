"""The text of the config files that are written, and the edits that are made to them."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import hyperweir
from hyperweir._config import load_remote
from hyperweir._errors import ConfigError, OptionError, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._setup import system

PRESETS = {path.stem: path for path in Path(hyperweir.__file__).parent.glob("presets/*.toml")}
GATEWAY = system.ETC / "hyperweir.toml"
RECEIVER = system.ETC / "receiver.toml"
GATEWAY_NAME = "gateway"
SEND_SOURCE = "send"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}")
_READY_MADE = '[[source]]\ntype = "mqtt"\nname = "{}"\ntopic = "hyperweir/in/#"\n'
_GATEWAY = """\
# After a change: sudo hyperweir setup

[node]
name = "{name}"
# ram_budget = "64MiB"

[partition]
parts = 1  # one for each receiver; `hyperweir invite` adds to them
{repeat}

[nodes]
{receiver} = 0

[mqtt]
{login}
{sources}"""
_RECEIVER = """\
# After a change: sudo systemctl restart hyperweir-receiver

[mqtt]
{login}
[receiver]
name = "{name}"
store = "/var/lib/hyperweir-receiver"
answer = true
# Without these two, nothing is ever deleted.
# keep = "90d"
# max_size = "20GiB"
"""


def is_name(text: str) -> bool:
    """Whether it suits a login, a topic, a file and a key of TOML."""
    return bool(_NAME.fullmatch(text))


def check_name(name: str) -> str:
    if not is_name(name):
        raise ServiceError(f"{name!r} cannot name a receiver: use letters, digits, - and _")
    return name


def as_keys(values: Mapping[str, object]) -> str:
    return "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
        for key, value in values.items()
        if value is not None
    )


def _sources(preset: str | None, login: Mapping[str, object]) -> str:
    """`login` has the keys of the sensors' broker, unless that is ours."""
    text = _READY_MADE.format("sensors")
    if preset:
        _, start, rest = PRESETS[preset].read_text().partition("[[source]]\n")
        text = start + rest
    source = tomllib.loads(text)["source"][0]
    if login and source["type"] != "mqtt":
        raise OptionError("source_url", f"does not go with {preset}, which reads a serial port")
    if "url" in source and not login:
        raise OptionError("source_url", f"is required with {preset}, which has a broker of its own")
    if login:
        text = re.sub(r"(?m)^(# )?(url|username|password_file) = .*\n", "", text)
        text = text.replace('type = "mqtt"\n', 'type = "mqtt"\n' + as_keys(login), 1)
    if preset or login:
        text += "\n# Ready-made records, as from `hyperweir send`.\n" + _READY_MADE.format(
            SEND_SOURCE
        )
    return text


def gateway(receiver: str, url: str, preset: str | None, source_login: Mapping[str, object]) -> str:
    repeat = 'repeat = "gather"  # keeps the records of each net on few receivers'
    if preset and tomllib.loads(PRESETS[preset].read_text())["partition"]["repeat"] == "sticky":
        repeat = 'repeat = "sticky"  # these sensors\' messages must not be split'
    login = {"url": url, "username": GATEWAY_NAME, "password_file": "credentials/gateway"}
    return _GATEWAY.format(
        name=GATEWAY_NAME,
        repeat=repeat,
        receiver=receiver,
        login=as_keys(login),
        sources=_sources(preset, source_login),
    )


def _login(broker: Broker, username: str, password_file: str) -> str:
    place = {"url": broker.url, "fingerprint": broker.fingerprint}
    return as_keys(place | {"username": username, "password_file": password_file})


def receiver(name: str, broker: Broker) -> str:
    return _RECEIVER.format(name=name, login=_login(broker, name, "credentials/receiver"))


def with_keys(path: Path, text: str, table: str, values: Mapping[str, object]) -> str:
    """The file's text, with these keys of a table set. All else stays, and so do the comments."""
    wanted = tomllib.loads(text)
    wanted.setdefault(table, {}).update(values)
    text = text.rstrip("\n") + "\n"
    # The table's heading, and its lines up to the last one that is not blank.
    pattern = rf"(?m)^\[{table}\].*\n(?:\s*^[ \t]*[^\[\s].*\n)*"
    if found := re.search(pattern, text):
        lines = found[0]
        for key, value in values.items():
            setting = as_keys({key: value})
            present = re.search(rf"(?m)^[ \t]*{key}[ \t]*=[^#\n]*?(?=[ \t]*(#.*)?$)", lines)
            if present:
                lines = lines[: present.start()] + setting.rstrip() + lines[present.end() :]
            else:
                lines += setting
        text = text[: found.start()] + lines + text[found.end() :]
    with suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(text) == wanted:
            return text
    raise ServiceError(
        f"{path} is laid out in a way that cannot be edited, so nothing was changed. "
        f"It needs the line [{table}], with its keys under it"
    )


def pointed_at(path: Path, broker: Broker, username: str) -> str:
    values = {"url": broker.url, "fingerprint": broker.fingerprint, "username": username}
    given = {key: value for key, value in values.items() if value}
    return with_keys(path, path.read_text(), "mqtt", given)


def login_in(path: Path) -> Broker | None:
    with suppress(ConfigError):
        return load_remote(str(path))[0].broker
    return None


def client_username() -> str | None:
    with system.as_caller():
        login = login_in(system.client_config())
    return login.username if login else None


def write_client(broker: Broker, username: str, password: str) -> None:
    """The caller's own client.toml. One that they have written for another login is kept."""
    path = system.client_config()
    secret = path.with_name("site-password")
    with system.as_caller():
        login = login_in(path)
        is_ours = login and login.password_file == str(secret)
        if path.exists() and not (is_ours and login and login.address.tls == broker.address.tls):
            print(f"kept {path}, which is for another login; move it away and run this again")
            return
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        system.write(secret, password + "\n", system.caller().pw_name)
        if path.exists():
            system.write(path, pointed_at(path, broker, username))
        else:
            system.write(path, "[mqtt]\n" + _login(broker, username, secret.name))


def is_untouched(path: Path) -> bool:
    """Whether it is absent, or as the package brought it."""
    return not path.exists() or path.read_bytes() == (system.SHIPPED / path.name).read_bytes()


def is_for(path: Path, broker: Broker) -> bool:
    """A file that pins a certificate is for any token, since a site may get a new one."""
    if not (named := login_in(path)):
        return False
    return bool(named.fingerprint) if broker.fingerprint else named.url == broker.url


def refuse_if_foreign(path: Path, broker: Broker) -> None:
    if path.exists():
        load_remote(str(path))  # names the mistake, if the file has one
    if not (is_untouched(path) or is_for(path, broker)):
        raise ServiceError(
            f"{path} has been edited, so nothing was changed. A site that was set up by hand "
            "goes on as it is. To start afresh, move that file away"
        )


def with_receiver(text: str, name: str, parts: str | None) -> str:
    """The gateway's config with a line in [nodes]. Without `parts`, it gets one more part."""
    if parts is not None:
        return with_keys(GATEWAY, text, "nodes", {name: parts})
    count = tomllib.loads(text)["partition"]["parts"]
    text = with_keys(GATEWAY, text, "partition", {"parts": count + 1})
    return with_keys(GATEWAY, text, "nodes", {name: count})
