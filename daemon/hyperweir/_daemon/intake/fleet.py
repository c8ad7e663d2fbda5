"""Learns from the other gateways' assignments. Best effort: QoS 0, no session, nothing stored."""

import json
import re

from hyperweir._config import Config
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Clock, Link
from hyperweir._mqtt.session import Terms
from hyperweir._mqtt.topics import part_topic
from hyperweir_core.engine.loop import Engine
from hyperweir_core.stream.packing import RECORD_FRAMING_BYTES
from hyperweir_core.stream.router import Listener
from hyperweir_core.text.scanner import DONE, Scanner

MOST_MESSAGE_BYTES = 257 << 10
_HEAD = re.compile(
    rb'\{"v":1,"node":("(?:[^"\\]|\\.)*"),"epoch":"\w*","part":(\d{1,5}),"seq":\d+,"records":'
)
_SLICE_S, _BUSY_SLICE_S = 0.02, 0.005  # of learning a turn; then up to as long again of shedding


class Fleet:
    def __init__(self, config: Config, engine: Engine, link: Link, clock: Clock) -> None:
        self.link = link
        self._clock, self._prefix = clock, config.mqtt.output.prefix
        self._own = json.dumps(config.node.name).encode()
        self._parts = config.partition.options.parts
        self._listener = Listener(engine)
        limits = config.limits
        most_bytes = limits.max_record + RECORD_FRAMING_BYTES
        self._scanner = Scanner(self._listener, most_bytes, limits.max_nets, published=True)
        self._shed = self._unusable = 0

    def turn(self, busy: bool) -> bool:
        """`busy`: our own records are waiting. Returns whether more may be."""
        started, allowed_s = self._clock(), _BUSY_SLICE_S if busy else _SLICE_S
        while (event := self.link.take()) is not None:
            spent_s = self._clock() - started
            if isinstance(event, Terms):
                self.link.session.subscribe(part_topic(self._prefix, "+"), 0)
            elif isinstance(event, Message):
                self._hear(event, shed=busy and spent_s > allowed_s)
            if spent_s > 2 * allowed_s:
                break
        self.link.tick()
        return event is not None

    def _hear(self, message: Message, shed: bool) -> None:
        head = _HEAD.match(message.payload)
        if head and head[1] == self._own:
            return
        if shed:
            self._shed += 1
        elif not head or message.too_large or int(head[2]) >= self._parts:
            self._unusable += 1
        else:
            self._listener.part = int(head[2])
            self._scanner.start(
                message.payload[head.end() : bytes(message.payload).rfind(b"]") + 1], "json", False
            )
            # A notice of a move has no nets and is refused; the rest of the message counts.
            for _ in range(1000):
                if self._scanner.run() == DONE:
                    break

    def stats(self) -> dict[str, int | bool]:
        return {
            "connected": self.link.terms is not None,
            "records_heard": self._listener.heard,
            "messages_shed": self._shed,
            "messages_unusable": self._unusable,
        }
