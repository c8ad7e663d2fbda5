"""Every key of the config file, with its check and its default."""

import dataclasses
import itertools
import math
import os
import re
import zlib
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from hyperweir._config.reading import Reading
from hyperweir._errors import OptionError
from hyperweir._library.capacities import check_capacity
from hyperweir._library.options import MAX_PARTS, Options, make_options
from hyperweir._library.placing import TRAFFIC_RULES
from hyperweir._mqtt.broker import Broker, check_url
from hyperweir._mqtt.topics import check_exclusion, check_filter, check_level, check_name, overlap
from hyperweir._schema import (
    KIB,
    MIB,
    boolean,
    build,
    choice,
    describe,
    duration,
    integer,
    one_or_more,
    setting,
    size,
    split,
    table,
    text,
    within,
)
from hyperweir_core.engine.rules import DEFAULT_BURST

DEFAULT_PREFIX = "hyperweir"
MAX_SOURCES = 64  # each takes buffers out of the budget
_PAUSE_S = 0.25  # longer than a USB adapter holds bytes back, and shorter than most sensors rest
_MAX_FILTERS = 16  # of a source
# In records, by default. Shorter horizons cost cut, and longer ones allow longer runs on a part.
_MIN_HORIZON = 100_000
_HORIZON_A_PART = 3000
HOST_NAME = re.sub("[/+#]", "-", os.uname().nodename) or "gateway"


@dataclass(frozen=True)
class Node:
    """The keys of [node]."""

    name: str = setting(check_level, HOST_NAME.replace(".", "-"))  # some brokers trip over a dot
    ram_budget: int = setting(size(1), 64 * MIB)
    state_dir: str = setting(text, "/var/lib/hyperweir")
    log_level: str = setting(choice("debug", "info", "warning", "error"), "info")


@dataclass(frozen=True)
class Routing:
    """The keys of [partition] that only the gateway has."""

    moves: str = setting(choice("send", "hold"), "send")
    max_delay: float = setting(duration(0.01, 86400), 5.0)


@dataclass(frozen=True)
class Partition:
    """All of [partition]."""

    options: Options  # `memory` is set by the plan
    routing: Routing
    capacities: tuple[float, ...] | None  # kept out of `options`, as they change live


def _with_horizon(options: Options) -> Options:
    """Without a horizon, the lead that a part may have would grow with the gateway's age."""
    over, under = options.imbalance
    is_bounded = options.horizon is not None or options.max_lead or not over
    if is_bounded or options.balance != "running" or options.repeat in TRAFFIC_RULES:
        return options
    # A shorter one would allow less of a lead than a new gateway has.
    for_a_burst = 2 * DEFAULT_BURST * under // over
    horizon = max(_MIN_HORIZON, options.parts * max(_HORIZON_A_PART, for_a_burst))
    return dataclasses.replace(options, horizon=horizon)


def _partition(values: object) -> Partition:
    if isinstance(values, Mapping) and "memory" in values:
        raise OptionError("memory", "follows from node.ram_budget; set that instead")
    options, routing = split(values, Options, Routing)
    made = _with_horizon(make_options({"repeat": "sticky", **options}))
    partition = Partition(
        dataclasses.replace(made, capacities=None), build(Routing, routing), made.capacities
    )
    if "moves" in routing and not partition.options.refine:
        raise OptionError("moves", "goes only with refine")
    if "max_delay" in routing and partition.routing.moves != "hold":
        raise OptionError("max_delay", 'goes only with moves = "hold"')
    return partition


@dataclass(frozen=True)
class OutputSettings:
    """The keys of [mqtt] that say what the gateway publishes."""

    prefix: str = setting(check_name, DEFAULT_PREFIX)
    client_id: str | None = setting(check_level, None)
    max_records: int = setting(integer(1, 100_000), 1000)
    max_bytes: int = setting(size(256, 256 * KIB), 64 * KIB)
    max_rate: int | None = setting(integer(1, 1_000_000), None)


@dataclass(frozen=True)
class Mqtt:
    """All of [mqtt]."""

    broker: Broker = dataclasses.field(default_factory=Broker)
    output: OutputSettings = dataclasses.field(default_factory=OutputSettings)


def check_mqtt(values: object) -> Mqtt:
    broker, output = split(values, Broker, OutputSettings)
    return Mqtt(build(Broker, broker), build(OutputSettings, output))


def _filters(value: object) -> tuple[str, ...]:
    filters: tuple[str, ...] = one_or_more(check_filter)(value)
    if not 0 < len(filters) <= _MAX_FILTERS:
        raise ValueError(f"needs from 1 to {_MAX_FILTERS} filters")
    for first, second in itertools.combinations(filters, 2):
        if overlap(first, second):
            raise ValueError(f"{first!r} overlaps {second!r}: messages would come twice")
    return filters


@dataclass(frozen=True)
class SubscriptionSettings:
    """The keys of an MQTT source that say what it subscribes to."""

    topic: tuple[str, ...] = setting(_filters)
    exclude: tuple[str, ...] = setting(one_or_more(check_exclusion), ())
    qos: int = setting(integer(0, 1), 1)


def _device(value: object) -> str:
    if re.fullmatch(r"[a-z0-9]+://.*|[^/]+:[0-9]+", text(value)):
        raise ValueError(
            "must be a device, and not an address. For a port on the network, let socat make one: "
            "`socat pty,link=PATH,raw tcp:HOST:PORT`"
        )
    return str(value)


def _parity(value: object) -> str:
    spelt = {"N": "none", "E": "even", "O": "odd"}.get(str(value), value)
    return str(choice("none", "even", "odd")(spelt))


@dataclass(frozen=True)
class Port:
    """The keys of a serial source that describe its port."""

    port: str = setting(_device)
    baud: int = setting(integer(50, 12_000_000), 115200)
    data_bits: int = setting(integer(5, 8), 8)
    parity: str = setting(_parity, "none")
    stop_bits: int = setting(integer(1, 2), 1)
    rtscts: bool = setting(boolean, False)
    checksum: bool = setting(boolean, False)
    ack: bool = setting(boolean, False)
    first_line: str = setting(choice("after-silence", "drop"), "after-silence")
    line_end: str = setting(choice("newline", "pause"), "newline")
    line_timeout: float = setting(duration(0.05, 86400), 5.0)


@dataclass(frozen=True)
class Source:
    """What every [[source]] has."""

    name: str
    reading: Reading
    type: ClassVar[str]
    gives_lines: ClassVar[bool] = True  # which have no topic; else it gives messages


@dataclass(frozen=True)
class MqttSource(Source):
    """A [[source]] that reads MQTT topics."""

    subscription: SubscriptionSettings
    login: tuple[tuple[str, Any], ...]  # the keys of `Broker` that the source sets itself
    type = "mqtt"
    gives_lines = False

    def broker(self, shared: Broker) -> Broker:
        """Another `url` inherits nothing: our password must not go to someone else's broker."""
        keys = dict(self.login)
        if keys.get("url", shared.url) == shared.url:
            keys = {**dataclasses.asdict(shared), **keys}
        return build(Broker, keys)


@dataclass(frozen=True)
class SerialSource(Source):
    """A [[source]] that reads a serial port."""

    port: Port
    type = "serial"


def _mqtt_source(name: str | None, values: object) -> Source:
    _, reading, keys, login = split(values, _Heading, Reading, SubscriptionSettings, Broker)
    subscription = build(SubscriptionSettings, keys)
    if "url" in login:
        login["url"] = within("url", check_url, login["url"])
    name = name or subscription.topic[0]
    return MqttSource(name, build(Reading, reading), subscription, tuple(sorted(login.items())))


def _serial_source(name: str | None, values: object) -> Source:
    _, reading, keys = split(values, _Heading, Reading, Port)
    if keys.get("line_end") == "pause":
        keys.setdefault("line_timeout", _PAUSE_S)
    port = build(Port, keys)
    if reading.get("format") == "binary":
        raise OptionError("format", 'cannot be "binary" for a port, which carries lines')
    return SerialSource(name or port.port, build(Reading, reading), port)


_SOURCE_TYPES = {MqttSource.type: _mqtt_source, SerialSource.type: _serial_source}


@dataclass(frozen=True)
class _Heading:
    """The keys that every source has."""

    type: str = setting(choice(*_SOURCE_TYPES))
    name: str | None = setting(text, None)


def _source(values: object) -> Source:
    if not isinstance(values, Mapping):
        raise ValueError(f"expected a [[source]] table, got {describe(values)}")
    if "type" not in values:
        split(values, _Heading, Reading, SubscriptionSettings, Broker, Port)  # a misspelt `type`
    heading = build(_Heading, {key: values.get(key) for key in ("type", "name")})
    return _SOURCE_TYPES[heading.type](heading.name, values)


@dataclass(frozen=True)
class LimitsSettings:
    """The keys of [limits]."""

    max_message: int | None = setting(size(KIB, 64 * MIB), None)  # by default, from the budget
    max_record: int = setting(size(256, 4 * MIB), 64 * KIB)
    max_nets: int = setting(integer(1, 1 << 20), 8192)


@dataclass(frozen=True)
class SpoolSettings:
    """The keys of [spool]."""

    max_size: int = setting(size(256 * KIB), 256 * MIB)
    commit_interval: float | None = setting(duration(0, 60), None)


@dataclass(frozen=True)
class MonitorSettings:
    """The keys of [monitor]."""

    interval: float = setting(duration(0.05, 86400), 10.0)
    home_assistant: bool = setting(boolean, False)
    discovery_prefix: str = setting(check_name, "homeassistant")
    prometheus_file: str | None = setting(text, None)
    mirror: str | None = setting(text, None)


@dataclass(frozen=True)
class FleetSettings:
    """The keys of [fleet]."""

    learn: bool = setting(boolean, False)


def check_parts(value: object) -> tuple[range, ...]:
    """Parts given as 3, as "0-7", as "0,2,4-5", or as a list of those."""

    def ranges(item: object) -> list[range]:
        found = [re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", s.strip()) for s in str(item).split(",")]
        spans = [range(int(m[1]), int(m[2] or m[1]) + 1) for m in found if m]
        if len(spans) < len(found) or not all(spans) or max(s.stop for s in spans) > MAX_PARTS:
            raise ValueError(f'expected a part or a range such as "0-7", got {describe(item)}')
        return spans

    return tuple(span for spans in one_or_more(ranges)(value) for span in spans)


def part_list(spans: Iterable[range]) -> "array[int]":
    """In order, and each once."""
    parts = array("H")
    for span in sorted(spans, key=lambda span: span.start):
        parts.extend(range(max(span.start, parts[-1] + 1 if parts else 0), span.stop))
    return parts


def show_parts(parts: Iterable[int]) -> list[str]:
    """Sorted parts as ranges, which `check_parts` reads."""
    runs: list[list[int]] = []
    for part in parts:
        if runs and runs[-1][1] == part - 1:
            runs[-1][1] = part
        else:
            runs.append([part, part])
    return [f"{first}-{last}" for first, last in runs]


@dataclass(frozen=True)
class Remote:
    """A receiver's entry in [nodes]."""

    parts: tuple[range, ...] = setting(check_parts)
    capacity: float | None = setting(check_capacity, None)
    confirms: bool = setting(boolean, True)

    def part_list(self) -> "array[int]":
        return part_list(self.parts)


def _remote(value: object) -> Remote:
    return build(Remote, value) if isinstance(value, Mapping) else Remote(check_parts(value))


def check_nodes(values: object) -> tuple[tuple[str, Remote], ...]:
    if not isinstance(values, Mapping):
        raise ValueError(f"expected a table of names and their parts, got {describe(values)}")
    return tuple(
        (within(name, check_level, name), within(name, _remote, value))
        for name, value in values.items()
    )


@dataclass(frozen=True)
class Config:
    """A gateway's whole config, after it was checked."""

    partition: Partition = setting(_partition)
    source: tuple[Source, ...] = setting(one_or_more(_source))
    node: Node = setting(table(Node), Node())
    mqtt: Mqtt = setting(check_mqtt, Mqtt())
    limits: LimitsSettings = setting(table(LimitsSettings), LimitsSettings())
    spool: SpoolSettings = setting(table(SpoolSettings), SpoolSettings())
    monitor: MonitorSettings = setting(table(MonitorSettings), MonitorSettings())
    fleet: FleetSettings = setting(table(FleetSettings), FleetSettings())
    nodes: tuple[tuple[str, Remote], ...] = setting(check_nodes, ())

    @cached_property
    def capacities(self) -> tuple[float, ...] | None:
        """By part. A part that several receivers take has the least that any gives it."""
        stating = [remote for _, remote in self.nodes if remote.capacity is not None]
        if not stating:
            return self.partition.capacities
        shares = [math.inf] * self.partition.options.parts
        for remote in stating:
            parts = remote.part_list()
            share = (remote.capacity or 0) / len(parts)
            for part in parts:
                shares[part] = min(share, shares[part])
        defaults = self.partition.capacities or (1,) * len(shares)
        return tuple(defaults[i] if share == math.inf else share for i, share in enumerate(shares))

    def receiver_of_parts(self) -> "array[int] | None":
        """A number for each part's receiver; None unless some receiver has several parts."""
        numbers = array("H", bytes(2 * self.partition.options.parts))
        for number, (_, remote) in enumerate(self.nodes):
            for part in remote.part_list():
                numbers[part] = number
        return numbers if self.nodes and len(set(numbers)) < len(numbers) else None

    def unowned_parts(self) -> list[int]:
        """Those that [nodes] gives to no receiver. Only a drained part may be one."""
        is_owned = bytearray([not self.nodes]) * self.partition.options.parts
        for _, remote in self.nodes:
            for part in remote.part_list():
                is_owned[part] = True
        return [part for part, owned in enumerate(is_owned) if not owned]

    def confirming(self) -> dict[str, "array[int]"]:
        """The parts of each receiver that must confirm its records."""
        return {name: remote.part_list() for name, remote in self.nodes if remote.confirms}

    @property
    def client_id(self) -> str:
        return self.mqtt.output.client_id or f"hyperweir-{self.node.name}"

    def input_client_id(self, session: str, broker: Broker) -> str:
        """The same after a restart, and another for each login at one broker."""
        # Of logins that differ only in their path, the first has the id that names no path.
        first = next(
            (other for other in self.inputs() if other.identity == broker.identity), broker
        )
        key = broker.identity if first.account == broker.account else broker.account
        if key == self.mqtt.broker.identity:
            return f"{session}-in"
        return f"{session}-in-{zlib.crc32(repr(key).encode()):08x}"

    def mirror_broker(self) -> Broker | None:
        """That of the source which `mirror` names, unless the gateway publishes there anyway."""
        for broker, sources in self.inputs().items():
            is_named = any(source.name == self.monitor.mirror for source in sources)
            if is_named and not broker.shares_a_server(self.mqtt.broker):
                return broker
        return None

    def shared_filters(self) -> set[str]:
        """Those by which gateways may be dealt one device's records in turn."""
        sources = [source for group in self.inputs().values() for source in group]
        return {
            topic for s in sources for topic in s.subscription.topic if topic.startswith("$share/")
        }

    def inputs(self) -> dict[Broker, list[MqttSource]]:
        """The MQTT sources, by the connection that they share."""
        grouped: dict[Broker, list[MqttSource]] = {}
        for source in self.source:
            if isinstance(source, MqttSource):
                grouped.setdefault(source.broker(self.mqtt.broker), []).append(source)
        return grouped
