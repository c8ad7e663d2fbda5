"""Flags made from the settings' own declarations, and those that several commands share."""

import dataclasses
import os
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from contextlib import suppress
from typing import Any

from hyperweir._config import DEFAULT_PATH, load_remote
from hyperweir._config.receiver import DEFAULT_PATH as RECEIVER_PATH
from hyperweir._config.sections import Mqtt
from hyperweir._errors import ConfigError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.topics import check_name
from hyperweir._schema import boolean, build, text, within


def _number_or_text(value: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            pass
    return value


def add_settings(parser: ArgumentParser, kind: type, title: str) -> None:
    group = parser.add_argument_group(title)
    for field in dataclasses.fields(kind):
        flag, check, help = "--" + field.name.replace("_", "-"), *field.metadata.values()
        if field.name == "parts":
            group.add_argument(
                "-k", flag, type=_number_or_text, required=True, metavar="K", help=help
            )
        elif check is boolean:
            action = BooleanOptionalAction if field.default is None else "store_true"
            group.add_argument(flag, action=action, default=None, help=help)
        else:
            group.add_argument(flag, type=str if check is text else _number_or_text, help=help)


def given(arguments: Namespace, kind: type) -> dict[str, Any]:
    values = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(kind)}
    return {key: value for key, value in values.items() if value is not None}


def add_config(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-c", "--config", default=DEFAULT_PATH, metavar="F", help="default: %(default)s"
    )


def add_broker(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--config",
        metavar="F",
        help="take [mqtt] and [nodes] from this file; without --url, from "
        "~/.config/hyperweir/client.toml or /etc/hyperweir/",
    )
    parser.add_argument("--prefix", help="the start of hyperweir's topics (hyperweir)")
    add_settings(parser, Broker, "broker")


def config_path(arguments: Namespace) -> str | None:
    """The user's own file comes first.

    The package installs both of the others, so the one counts that names a broker of its own.
    """
    if arguments.config or arguments.url:
        return arguments.config or None
    home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    if os.path.exists(personal := os.path.join(home, "hyperweir", "client.toml")):
        return personal
    readable = [path for path in (DEFAULT_PATH, RECEIVER_PATH) if os.access(path, os.R_OK)]
    if len(readable) == 2 and load_remote(DEFAULT_PATH)[0] == Mqtt():
        with suppress(ConfigError):
            if load_remote(RECEIVER_PATH)[0] != Mqtt() and not load_remote(DEFAULT_PATH)[1]:
                return RECEIVER_PATH
    return readable[0] if readable else None


def remote_settings(arguments: Namespace) -> tuple[Broker, str, dict[str, tuple[range, ...]]]:
    """The broker, the prefix and the receivers. Flags override the file."""
    path = config_path(arguments)
    mqtt, nodes = load_remote(path) if path else (Mqtt(), {})
    flags = given(arguments, Broker)
    # The file's password is for the file's broker.
    inherited = dataclasses.asdict(mqtt.broker) if arguments.url in (None, mqtt.broker.url) else {}
    prefix = within("prefix", check_name, arguments.prefix or mqtt.output.prefix)
    return build(Broker, inherited | flags), prefix, nodes
