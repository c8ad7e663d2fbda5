"""Follows the `state` and `stats` topics of all gateways."""

import json
import time
from dataclasses import dataclass
from typing import Any

from hyperweir._client.client import Client
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.topics import node_topic, poll_topic

_STALE_INTERVALS = 3  # one or two stats may be late
_MIN_STALE_S = 2.0  # for very short intervals
_ANSWERS_S = 1.0  # for all gateways to answer a poll


@dataclass
class NodeStatus:
    """What one gateway has last said of itself."""

    state: str = "unknown"
    stats: dict[str, Any] | None = None
    heard_at: float | None = None  # by our own clock, if the stats came live

    @property
    def age_s(self) -> float | None:
        if self.stats is None:
            return None
        if self.heard_at is not None:
            return time.monotonic() - self.heard_at
        return abs(time.time() - float(self.stats["time"]))

    @property
    def stale(self) -> bool:
        if self.stats is None or self.age_s is None:
            return True
        return self.age_s > max(_STALE_INTERVALS * float(self.stats["interval_s"]), _MIN_STALE_S)

    @property
    def healthy(self) -> bool:
        return (
            self.state == "online" and not self.stale and bool(self.stats and self.stats["healthy"])
        )


class Watcher:
    """Keeps each gateway's latest state and stats."""

    def __init__(
        self, broker: Broker, prefix: str, node: str | None, optional: bool = False
    ) -> None:
        self.nodes: dict[str, NodeStatus] = {}
        self.client = Client(broker, "status", self._note, optional=optional)
        self.client.subscribe(node_topic(prefix, node or "+", leaf) for leaf in ("state", "stats"))
        self._poll_topic = poll_topic(prefix)

    def poll(self, timeout_s: float) -> None:
        self.client.poll(timeout_s)
        if self.client.hang_ups:  # over a poll, which we can do without
            self.client.discard_unsent()
        self.client.refused.pop(self._poll_topic, None)
        self.client.check_refusals()

    def _note(self, message: Message) -> None:
        name, leaf = message.topic.split("/")[-2:]
        if not message.size:  # the gateway has been cleared away
            self.nodes.pop(name, None)
            return
        node = self.nodes.setdefault(name, NodeStatus())
        if leaf == "state":
            node.state = bytes(message.payload[:20]).decode(errors="replace")
            return
        try:
            node.stats = json.loads(bytes(message.payload))
            node.heard_at = None if message.retained else time.monotonic()
            if node.state == "unknown" and not message.retained:
                node.state = "online"
            _ = node.stale, node.stats and node.stats["healthy"]
        except (ValueError, TypeError, KeyError, RecursionError, OverflowError):
            node.stats = None

    def survey(self, wait_s: float) -> None:
        """Ask for fresh stats. Retained ones stand in for those that do not come at once.

        Retained stats are dated by the gateway's clock, which on a board may be far off.
        So a node that looks stale gets `wait_s` to speak.
        """
        started = time.monotonic()
        self.client.await_retained()
        self.client.check_refusals()
        # Not every broker retains, or shows what it retains to a wildcard.
        knows_nodes = bool(self.nodes)
        self.client.publish(self._poll_topic, b"")
        answers_until = time.monotonic() + min(_ANSWERS_S, wait_s)
        while time.monotonic() < answers_until and not (knows_nodes and self._have_all_spoken()):
            self.poll(0.1)
        while self._awaited(started, wait_s):
            self.poll(0.1)

    def _have_all_spoken(self) -> bool:
        online = (node for node in self.nodes.values() if node.state == "online")
        return all(node.heard_at is not None for node in online)

    def _awaited(self, started: float, wait_s: float) -> bool:
        waited_s = time.monotonic() - started
        return waited_s < wait_s and (
            not self.nodes
            or any(
                node.state == "online"
                and node.stats
                and node.stale
                and waited_s < 1.5 * node.stats["interval_s"] + 0.5
                for node in self.nodes.values()
            )
        )
