"""Publishes each record on another broker, as its sensor sent it."""

import json
import math
import re
from base64 import b64decode
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress

from hyperweir._errors import ODD_MESSAGE, ConfigError
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Clock, Link, Lost
from hyperweir._mqtt.session import Acked, Terms
from hyperweir._mqtt.topics import check_name, node_topic, overlap
from hyperweir._receiver.batch import Incoming
from hyperweir_core.text.jsontext import value_end

_WINDOW = 64  # messages in flight; enough to keep a link busy
_PROBE_S = 1.0  # for the gateways to show whether this broker feeds them
_RETRY_S = 2.0  # after the other broker has refused one
_MAX_RUNS = 256  # that are remembered as probed
_KEY = re.compile(rb'\s*[{,]\s*("(?:[^"\\]|\\.)*")\s*:\s*')


def _members(line: bytes) -> dict[str, bytes]:
    """Each value as it is written."""
    found = {}
    at = 0
    while key := _KEY.match(line, at):
        at = value_end(line, key.end(), len(line), -3)
        found[json.loads(key[1])] = line[key.end() : at]
    return found


def _text(value: bytes) -> bytes:
    return str(json.loads(value)).encode(errors="replace")


def _payload(members: dict[str, bytes]) -> bytes | None:
    with suppress(ValueError):
        for key in ("original_base64", "payload_base64"):
            if key in members:
                return b64decode(_text(members[key]), validate=True)
    value = members.get("original") or members.get("payload")
    return _text(value) if value and value[:1] == b'"' else value


class Republisher:
    """Gives records to another broker, and waits until it has them."""

    def __init__(self, link: Link, prefix: str, before: str, clock: Clock) -> None:
        """`prefix` is hyperweir's own; `before` goes before each topic."""
        self.link = link
        self._prefix = prefix
        self._before = before
        self._clock = clock
        self.wants_probe = False  # for the owner to ask the gateways, and then call `probed`
        self._inputs: dict[str, dict[str, bool]] = {}  # gateways' filters here, and if mapped
        self._runs: dict[tuple[str, str], None] = {}
        self._source: Iterator[tuple[str, bytes]] | None = None
        self._again: deque[tuple[str, bytes]] = deque()
        self._in_flight: dict[int, tuple[str, bytes]] = {}
        self._resume_at = -math.inf
        self._refusal = ""

    @property
    def problem(self) -> str:
        cause = self._refusal or ("" if self.link.negotiating else self.link.error)
        return cause and f"it cannot republish to {self.link.broker.url}: {cause}"

    def probed(self) -> None:
        self.wants_probe = False
        self._resume_at = self._clock() + _PROBE_S

    def _message(self, line: bytes, part: int) -> tuple[str, bytes]:
        members = _members(line)
        payload = _payload(members)
        with suppress(*ODD_MESSAGE):
            # A record may name any topic, so it is held to what a sensor's could be.
            topic = self._before + json.loads(members["topic"])
            check_name(topic.rstrip("/") or topic)
            is_ours = re.match(rf"{re.escape(self._prefix)}/(part|node|remote)/", topic)
            if payload is not None and not is_ours:
                return topic, payload
        return f"{self._before}{self._prefix}/record/{part}", line

    def _messages(self, batches: Sequence[Incoming]) -> Iterator[tuple[str, bytes]]:
        for batch in batches:
            for line in batch.readings.splitlines():
                yield self._message(line, batch.ids.part)

    def turn(self) -> None:
        while (event := self.link.take()) is not None:
            if isinstance(event, Terms):
                for leaf in ("probe", "stats"):
                    self.link.session.subscribe(node_topic(self._prefix, "+", leaf), 0)
                self.wants_probe = True
                self._resume_at = self._clock() + _PROBE_S
            elif isinstance(event, Lost):
                self._again.extendleft(reversed(self._in_flight.values()))
                self._in_flight.clear()
            elif isinstance(event, Message):
                with suppress(*ODD_MESSAGE):
                    self._hear(event)
                self._refuse_loops()
            elif isinstance(event, Acked) and (message := self._in_flight.pop(event.mid, None)):
                self._refusal = event.reason and f"it refuses {message[0]!r} ({event.reason})"
                if event.reason:
                    self._again.append(message)
                    self._resume_at = self._clock() + _RETRY_S
        self.link.tick()

    def _hear(self, message: Message) -> None:
        gateway, leaf = message.topic.split("/")[-2:]
        told = json.loads(bytes(message.payload))
        if leaf == "stats":  # this is its own broker. That shows while it is away too
            sources = told["sources"].items()
            told = {
                topic: own["mapped"]
                for _, own in sources
                if own.get("own_broker")
                for topic in own["topics"]
            }
        self._inputs[f"{gateway}/{leaf}"] = {str(own): bool(mapped) for own, mapped in told.items()}

    def _refuse_loops(self, topic: str = "") -> None:
        """Without a `topic`: for those that the gateways' own records will have."""
        for key, filters in self._inputs.items():
            for own, is_mapped in filters.items():
                if overlap(own, topic) if topic else is_mapped and self._leads_back(own):
                    raise ConfigError(
                        f"republish: gateway {key.partition('/')[0]} reads {own!r} at "
                        f"{self.link.broker.url}, so records would go round for ever; "
                        "use another broker, or a republish_prefix"
                    )

    def _leads_back(self, own: str) -> bool:
        return overlap(own, self._before + (own.split("/", 2)[2] if own[:7] == "$share/" else own))

    def is_through(self, batches: Sequence[Incoming]) -> bool:
        """Call with the same batches until the broker has them all."""
        if self._source is None:
            self._source = self._messages(batches)
            for run in {(batch.ids.node, batch.ids.run) for batch in batches} - self._runs.keys():
                self._runs = dict.fromkeys([*list(self._runs)[-_MAX_RUNS:], run])
                self.wants_probe = True
                self._resume_at = self._clock() + _PROBE_S
        while (terms := self.link.terms) and self._clock() >= self._resume_at:
            if len(self._in_flight) >= min(_WINDOW, terms.window):
                break
            message = self._again.popleft() if self._again else next(self._source, None)
            if message is None and not self._in_flight:
                self._source = None
                return True
            if message is None:
                break
            self._refuse_loops(message[0])
            self._in_flight[self.link.session.publish(*message, False)] = message
        self.link.tick()
        return False
