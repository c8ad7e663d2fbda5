"""Reads the file, and checks what no single key can show."""

import dataclasses
import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

from hyperweir._config.receiver import PATH_KEYS, ReceiverSettings
from hyperweir._config.sections import (
    MAX_SOURCES,
    Config,
    FleetSettings,
    LimitsSettings,
    MonitorSettings,
    Mqtt,
    MqttSource,
    Node,
    SerialSource,
    SpoolSettings,
    check_mqtt,
    check_nodes,
)
from hyperweir._errors import ConfigError, OptionError, UnknownKey
from hyperweir._files import encoding_of
from hyperweir._library.capacities import check_capacities
from hyperweir._mqtt.broker import FILE_KEYS, Broker
from hyperweir._mqtt.topics import node_topic, overlap, part_topic, remote_topic
from hyperweir._schema import build, show_size, suggest, table, within

DEFAULT_PATH = "/etc/hyperweir/hyperweir.toml"
_MAX_BYTES = 1 << 16  # a larger file is no config, and parsing it could break the budget
_PATH_KEYS = (*FILE_KEYS, "state_dir", "prometheus_file", *PATH_KEYS)
_PLAIN_SECTIONS = (Node, LimitsSettings, SpoolSettings, MonitorSettings, FleetSettings)


@contextmanager
def blaming(path: str) -> Iterator[None]:
    """Turn an error about a key into one about that key of the file."""
    try:
        yield
    except OptionError as error:
        raise ConfigError(f"{path}: {error}") from None


def load(path: str, *, open_files: bool = True) -> Config:
    with blaming(path):
        values = _read(path)
        values.pop("receiver", None)
        config = parse(values)
        if open_files:
            within("mqtt", _open_files, config.mqtt.broker)
            for i, source in enumerate(config.source, 1):
                if isinstance(source, MqttSource) and source.login:
                    within(f"source[{i}]", _open_files, source.broker(config.mqtt.broker))
        return config


def load_remote(path: str) -> tuple[Mqtt, dict[str, tuple[range, ...]]]:
    """Only [mqtt] and [nodes], which is all that a receiver's file needs."""
    values = _read(path)
    with blaming(path):
        mqtt = within("mqtt", check_mqtt, values.get("mqtt", {}))
        nodes = within("nodes", check_nodes, values.get("nodes", {}))
        return mqtt, {name: remote.parts for name, remote in nodes}


def load_receiver(path: str) -> dict[str, Any]:
    """The keys of [receiver], checked but as they are written; empty if there is none."""
    values = _read(path)
    with blaming(path):
        known = ["receiver", *(field.name for field in dataclasses.fields(Config))]
        if "receiver" in values:
            for key in values.keys() - known:
                raise UnknownKey(repr(key), f"unknown table{suggest(key, known)}")
        keys = values.get("receiver", {})
        # A flag may give the name.
        within(
            "receiver",
            table(ReceiverSettings),
            {"name": "any", **keys} if isinstance(keys, dict) else keys,
        )
        return dict(keys)


def is_only_for_a_receiver(path: str) -> bool:
    values = _read(path)
    return "receiver" in values and not values.keys() & {"partition", "source"}


def has_sources(path: str) -> bool:
    return "source" in _read(path)


def parse(values: dict[str, Any]) -> Config:
    try:
        config = build(Config, {"partition": {}, "source": [], **values})
    except UnknownKey as error:
        raise _with_home(error) from None
    if not 0 < len(config.source) <= MAX_SOURCES:
        raise OptionError("source", f"needs from 1 to {MAX_SOURCES} [[source]] tables")
    for i in range(len(config.source)):
        within(f"source[{i + 1}]", lambda index: _check_source(config, index), i)
    _check_nodes(config)
    names = [source.name for source in config.source if isinstance(source, MqttSource)]
    if (mirror := config.monitor.mirror) and mirror not in names:
        cause = f"no MQTT source is named {mirror!r}{suggest(mirror, names)}"
        raise OptionError("monitor.mirror", cause)
    least = 64 * config.partition.options.parts  # its ledger and ack table take 34 bytes a part
    if config.spool.max_size < least:
        raise OptionError(
            "spool.max_size", f"must be at least {show_size(least)} for so many parts"
        )
    return config


def _with_home(error: UnknownKey) -> OptionError:
    """Say where a key belongs that is only in the wrong section."""
    key = error.key.rpartition(".")[2]
    for kind in _PLAIN_SECTIONS:
        if key in (field.name for field in dataclasses.fields(kind)):
            section = kind.__name__.removesuffix("Settings").lower()
            return OptionError(error.key, f"unknown key here; [{section}] has one")
    return error


def _read(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if len(data) > _MAX_BYTES:
            raise ConfigError(f"{path}: larger than {_MAX_BYTES // 1024} KiB")
        text = data.decode(encoding_of(data))
        values = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    sources = values.get("source")
    for section in (*values.values(), *(sources if isinstance(sources, list) else ())):
        if isinstance(section, dict) and section is not values.get("nodes"):
            for key in _PATH_KEYS:
                if isinstance(section.get(key), str) and section[key]:
                    section[key] = os.path.join(
                        os.path.dirname(os.path.abspath(path)), section[key]
                    )
    return values


def _open_files(broker: Broker) -> None:
    broker.password()
    broker.tls_context()


def _check_source(config: Config, index: int) -> None:
    source = config.source[index]
    shared = config.mqtt.broker
    if isinstance(source, MqttSource):
        broker = source.broker(shared)
        topics = source.subscription.topic
        prefix = config.mqtt.output.prefix
        our_topics = [
            part_topic(prefix, "+"),
            node_topic(prefix, "+", "+"),
            remote_topic(prefix, "+"),
        ]
        if config.monitor.home_assistant:
            our_topics.append(f"{config.monitor.discovery_prefix}/+/+/+/config")
        mirror = config.mirror_broker()
        if broker.shares_a_server(shared) or (mirror and broker.shares_a_server(mirror)):
            for topic, mine in product(topics, our_topics):
                if overlap(topic, mine):
                    cause = f"{topic!r} would take in what hyperweir itself publishes"
                    raise OptionError("topic", cause)
    for i, other in enumerate(config.source[:index], 1):
        if isinstance(source, SerialSource) and isinstance(other, SerialSource):
            if source.port.port == other.port.port:
                raise OptionError("port", f"is already read by source[{i}]")
        elif (
            isinstance(source, MqttSource)
            and isinstance(other, MqttSource)
            and other.broker(shared).account == broker.account
        ):
            if any(overlap(*pair) for pair in product(topics, other.subscription.topic)):
                raise OptionError(
                    "topic", f"overlaps that of source[{i}]: messages would come twice"
                )
            if other.broker(shared) != broker:
                raise OptionError(
                    "url", f"shares a connection with source[{i}], so needs its settings"
                )
        if other.name == source.name:
            raise OptionError("name", f"{source.name!r} is also the name of source[{i}]")


def _check_nodes(config: Config) -> None:
    parts = config.partition.options.parts
    for name, remote in config.nodes:
        for span in remote.parts:
            if span.stop > parts:
                cause = f"the parts are 0 to {parts - 1}, not {span[-1]}"
                raise OptionError(f"nodes.{name}", cause)
    unowned = config.unowned_parts()
    capacities = config.partition.capacities
    for name, remote in config.nodes:
        if remote.capacity is not None and capacities and not unowned:
            raise OptionError(f"nodes.{name}.capacity", "and partition.capacities are both set")
    for part in unowned:
        if not capacities or capacities[part]:
            remedy = "if it is drained, give it a 0 in `capacities` under [partition]"
            raise OptionError("nodes", f"no receiver has part {part}; {remedy}")
    if config.capacities:
        within("nodes", check_capacities, config.capacities)
