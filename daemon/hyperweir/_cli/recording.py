"""Reads what `mosquitto_sub -v` printed, as a gateway with a given config would have."""

import re
import warnings
from collections.abc import Iterator

import numpy as np

from hyperweir._config import Config, MqttSource
from hyperweir._errors import InputError
from hyperweir._gateway.intake.decoder import Decoder, Pause, Rejected
from hyperweir._mqtt.topics import matcher
from hyperweir._offline.graph import Block, indptr_of
from hyperweir._offline.text import Text
from hyperweir_core.text.record import Collector
from hyperweir_core.text.scanner import Scanner

_BEFORE_JSON = re.compile(rb' (?=[{"]|\[[{"\d\s])')  # a topic may hold spaces
_WITHIN_JSON = re.compile(rb'[\s{}\]"]')  # how the later lines of a pretty message start


def _messages(path: str) -> Iterator[tuple[int, str, bytes]]:
    """Each with its line's number and its topic."""
    number = 0
    topic = b""
    lines = list[bytes]()
    every_line = (line for chunk in Text(path) for line in chunk.splitlines(keepends=True))
    for at, line in enumerate(every_line, 1):
        if lines and _WITHIN_JSON.match(line):
            lines.append(line)
            continue
        if lines:
            yield number, _topic(topic, f"{path}:{number}"), b"".join(lines).rstrip(b"\n")
        end = match.start() if (match := _BEFORE_JSON.search(line)) else line.find(b" ")
        if any(mark in line[:end] for mark in (b"{", b'"', b",")):
            end = line.find(b" ")
        number = at
        topic = line[: max(end, 0)]
        lines = [line[end + 1 :]]
    if lines:
        yield number, _topic(topic, f"{path}:{number}"), b"".join(lines).rstrip(b"\n")


def _topic(data: bytes, place: str) -> str:
    try:
        return data.decode()
    except UnicodeError:
        raise InputError(f"{place}: the topic is not UTF-8; save the file as UTF-8") from None


def _takes(source: MqttSource, topic: str) -> bool:
    filters = source.subscription
    return bool(matcher(filters.topic)(topic) and not matcher(filters.exclude)(topic))


def read_messages(path: str, config: Config) -> Block:
    limits = config.limits
    collector = Collector()
    scanner = Scanner(collector, limits.max_record, limits.max_nets)
    decoders = [
        (source, Decoder(source.reading, limits.max_record, False))
        for source in config.source
        if isinstance(source, MqttSource)
    ]
    names = list[str]()
    rows = list[bytes]()
    refusals = 0
    first_refusal = ""
    topic = ""
    untaken = 0
    first_untaken = ""
    for number, topic, payload in _messages(path):
        decoder = next((item for source, item in decoders if topic and _takes(source, topic)), None)
        for step in decoder.read(scanner, payload, topic) if decoder else [Pause.IGNORED]:
            if isinstance(step, Rejected):
                refusals += 1
                first_refusal = first_refusal or f"{path}:{number}: {step.cause}"
            elif step is Pause.IGNORED:
                untaken += 1
                first_untaken = first_untaken or f"{path}:{number}, on {topic[:80]!r}"
        for name, _, nets, _, _ in collector.records:
            names.append(name.decode() or f"#{len(names)}")
            rows.append(nets)
        collector.records = []
    if not rows:
        filters = ", ".join(item for source, _ in decoders for item in source.subscription.topic)
        cause = (
            f"no source takes {topic[:80]!r}; they read {filters}. Record with `mosquitto_sub -v`"
        )
        raise InputError(first_refusal or f"{path}: {cause}")
    if refusals:
        warnings.warn(f"{refusals:,} were refused, first {first_refusal}", stacklevel=1)
    if untaken:
        warnings.warn(f"no source took {untaken:,} messages, first {first_untaken}", stacklevel=1)
    indptr = indptr_of(np.array([len(row) // 8 for row in rows]))
    return Block(indptr, np.frombuffer(b"".join(rows), np.uint64), names=names)
