"""`hyperweir check`."""

import json
import os
import sqlite3
import sys
import time
from argparse import ArgumentParser, Namespace
from datetime import UTC, datetime
from functools import partial

from hyperweir._cli.advice import advice
from hyperweir._cli.flags import add_config
from hyperweir._cli.receive import check_service
from hyperweir._cli.terminal import printable, table
from hyperweir._config import (
    Config,
    MqttSource,
    SerialSource,
    Source,
    blaming,
    is_only_for_a_receiver,
    load,
    load_receiver,
    load_remote,
)
from hyperweir._config.reading import Reading
from hyperweir._config.receiver import ReceiverSettings
from hyperweir._config.sections import Node
from hyperweir._errors import InputError, OptionError
from hyperweir._files import encoding_of
from hyperweir._gateway.intake.decoder import Decoder, Pause, Rejected
from hyperweir._gateway.intake.sources import origin_of
from hyperweir._gateway.intake.sources.lines import LineFramer
from hyperweir._gateway.memory_plan import make_plan
from hyperweir._mqtt.topics import matcher, overlap
from hyperweir._receiver.sinks.remote import check_databases
from hyperweir._receiver.sinks.store.forecast import forecast
from hyperweir._receiver.sinks.store.retention import Retention
from hyperweir._schema import show_duration, show_size, suggest, within
from hyperweir._schema import table as as_table
from hyperweir_core.text.record import Collector
from hyperweir_core.text.scanner import Scanner

_VIRTUAL = ("/proc/", "/sys/")  # where even root can make no directory


def add_arguments(parser: ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--sample", metavar="F", help="a file with one message, or - for stdin")
    parser.add_argument("--topic", help="the topic that the sample came on")
    parser.add_argument("--source", metavar="NAME", help="the source that reads the sample")
    parser.add_argument("-q", "--quiet", action="store_true", help="leave out the memory plan")


def _check_receiver(path: str, quiet: bool) -> None:
    values = load_receiver(path)
    (mqtt, _) = load_remote(path)
    with blaming(path):
        check_service(values)
        settings = within("receiver", as_table(ReceiverSettings), values)
        for key, broker in (("mqtt", mqtt.broker), ("receiver", settings.republish_broker())):
            within(key, lambda login: login and (login.password(), login.tls_context()), broker)
        within("receiver", check_databases, settings)
        if settings.store:
            _check_directory("receiver.store", settings.store)
    if not quiet:
        print(f"{path} is valid: receiver {settings.name} of {mqtt.broker.url}")
        if settings.store and not (settings.keep or settings.max_size):
            print("note: with neither keep nor max_size, the store grows until its disk is full")
        elif settings.store:
            _show_retention(settings.store, Retention(settings.keep, settings.max_size))
        if settings.needs_whole_devices:
            print(
                f'note: {settings.needs_whole_devices}, so gateways should have repeat = "follow"'
            )
        if settings.store and not settings.answer:
            print("note: `hyperweir query` gets no records from it without answer = true")


def _show_retention(root: str, limits: Retention) -> None:
    if limits.keep_s:
        print(f"records are kept for {show_duration(limits.keep_s)} after the store has taken them")
    if limits.max_size:
        print(f"the oldest records are deleted when the store is over {show_size(limits.max_size)}")
    try:
        count, size = forecast(root, limits)
    except (OSError, sqlite3.Error) as error:
        print(f"note: the store cannot be read to say what would be deleted now ({error})")
        return
    doomed = f"{count:,} of its files, with {show_size(size)}," if count else "nothing"
    print(f"{doomed} would be deleted now")


def run(arguments: Namespace) -> int:
    if load_receiver(arguments.config) or is_only_for_a_receiver(arguments.config):
        _check_receiver(arguments.config, arguments.quiet)
    if is_only_for_a_receiver(arguments.config):
        return 0
    config = load(arguments.config)
    with blaming(arguments.config):
        plan = make_plan(config)
        _check_directory("node.state_dir", config.node.state_dir)
    for warning in advice(config):
        print(f"warning: {warning}")
    if not arguments.quiet:
        print(
            f"{arguments.config} is valid: gateway {config.node.name}, {plan.options.parts} parts"
        )
        for source in config.source:
            print(f"  {source.type} source {source.name}")
        rows = [*plan.rows(), ("ram_budget", plan.budget)]
        print("\nMemory plan\n" + table([(f"  {name}", show_size(size)) for name, size in rows]))
    if not arguments.sample:
        return 0
    source = _choose_source(config, arguments.source, arguments.topic)
    refused = _show(
        config, source, _read_sample(arguments.sample, plan.max_message, source), arguments.topic
    )
    return 2 if refused else 0


def _check_directory(key: str, path: str) -> None:
    """The services' own may be missing: systemd makes them."""
    nearest = path
    while not os.path.lexists(nearest):
        nearest = os.path.dirname(nearest)
    if not os.path.isdir(nearest):
        raise OptionError(key, f"{nearest} is not a directory")
    unwritable = not os.access(nearest, os.W_OK | os.X_OK) or f"{nearest}/".startswith(_VIRTUAL)
    if (
        nearest != path
        and path not in (Node.state_dir, f"{Node.state_dir}-receiver")
        and unwritable
    ):
        raise OptionError(key, f"{path} cannot be made: {nearest} is not writable")


def _choose_source(config: Config, name: str | None, topic: str | None) -> Source:
    for source in config.source:
        on_topic = isinstance(source, MqttSource) and any(
            overlap(topic_filter, topic or "#") for topic_filter in source.subscription.topic
        )
        if source.name == name or (name is None and (on_topic or topic is None)):
            return source
    if name:
        raise OptionError(
            "source", f"none is named {name!r}{suggest(name, (s.name for s in config.source))}"
        )
    raise OptionError("topic", f"no source subscribes to {topic!r}")


def _read_sample(path: str, max_bytes: int, source: Source) -> bytes:
    with sys.stdin.buffer if path == "-" else open(path, "rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(
            f"{path}: too_large: a message may have {show_size(max_bytes)} (max_message)"
        )
    encoding = encoding_of(data)
    # A few bytes with zeros among them are more likely a number than UTF-16 without its mark.
    is_bytes = source.reading.format == "binary" or (
        encoding[-2:] in ("le", "be") and len(data) <= 8
    )
    return data if is_bytes or "8" in encoding else data.decode(encoding, "replace").encode()


def _show(config: Config, source: Source, data: bytes, topic: str | None) -> bool:
    print(f"\nSample, as source {source.name} reads it")
    limits = config.limits
    refused = False
    messages = [data]
    if isinstance(source, SerialSource):
        framer = LineFramer(limits.max_record, source.port.checksum, ack=source.port.ack)
        lines = framer.feed(data + b"\n")
        messages = lines.splitlines() if source.reading.nets else [lines]
        for fault in framer.faults:
            refused = True
            print(f"  refused ({fault.reason}): {fault.cause}: {_excerpt(fault.excerpt)}")
    elif not isinstance(source, MqttSource):
        messages = data.splitlines()
    elif topic is None:
        topic = source.subscription.topic[0].replace("+", "any").replace("#", "any")
        if source.reading.nets:
            print(f"  (on the topic {topic}; give --topic for another)")
    elif matcher(source.subscription.exclude)(topic):
        print("  ignored: the topic is excluded")
        return False
    collector = Collector()
    scanner = Scanner(collector, limits.max_record, limits.max_nets)
    decoder = Decoder(source.reading, limits.max_record, source.gives_lines)
    decoder.set_clock(time.time())
    member, needs_topic = origin_of(source, topic or "")
    origin = {} if needs_topic else json.loads(b"{%b}" % member[1:])
    show_records = partial(_show_records, collector, origin, source.reading)
    for message in messages:
        for step in decoder.read(scanner, message, topic or ""):
            show_records()
            if step is Pause.IGNORED:
                print("  ignored: it is a bare value")
            if isinstance(step, Rejected):
                refused = True
                cause = f"{step.cause}: {_excerpt(step.excerpt)}"
                print(f"  line {step.line} refused ({step.reason}): {cause}")
        show_records()
    return refused


def _excerpt(data: bytes) -> str:
    return printable(data[:60].decode(errors="backslashreplace"))


def _show_records(collector: Collector, origin: dict[str, str], reading: Reading) -> None:
    for name, _, _, weight, rest in collector.records:
        fields = json.loads(b"{%b}" % rest[1:], parse_int=lambda digits: int(digits[:21]))
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        added: dict[str, object] = {"weight": weight} if weight != 1 else {}
        added |= {"received": now, **origin} if reading.stamp else {}
        added |= {"measured": None} if reading.time or "measured" in fields else {}
        shown = {
            "nets": fields["nets"],
            **{key: fields.get(key, value) for key, value in added.items()},
        }
        words = (f"  {key} {json.dumps(value, ensure_ascii=False)}" for key, value in shown.items())
        print(printable(f"  vertex {name.decode() or '(numbered by the daemon)'}{''.join(words)}"))
    collector.records = []
