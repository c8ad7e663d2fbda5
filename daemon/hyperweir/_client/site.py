"""Finds out which gateways and receivers there are, and what each says now.

A retained message may be old, as after a broker's power cut. So it only says whom to wait for.
"""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hyperweir._client.client import Client
from hyperweir._errors import ODD_MESSAGE, ServiceError
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.connection import REAL, Outside
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.topics import check_level, node_topic, poll_topic, report_topic
from hyperweir._protocol.questions import Head
from hyperweir._protocol.stores import RETIRED

_ANY_GATEWAY_S = 2.0  # for a gateway to answer, where none is known
_REPLY_S = 5.0  # for one that is said to be online; a slow board may be in a long commit
_POLL_AGAIN_S = 1.0  # a poll and its replies go at QoS 0, and may be lost
ACL_HINT = "if the broker has an ACL, give this login the role `asker` of hyperweir's mosquitto.acl"


class Site:
    """What has been heard of a site, on one connection."""

    def __init__(self, broker: Broker, prefix: str, outside: Outside = REAL) -> None:
        self.prefix = prefix
        self.outside = outside
        self.client = Client(broker, "ask", self._hear, outside)
        self.asker = os.urandom(8).hex()
        self.stats: dict[str, dict[str, Any]] = {}  # by gateway
        self.live_gateways: set[str] = set()  # whose stats came after our question
        self.clock_errors_s: dict[str, float] = {}  # how far each of those is ahead of us
        self.heads: dict[str, Head] = {}  # by receiver
        self.live_receivers: set[str] = set()  # whose heads answer our poll
        self.on_other_message: Callable[[Message], None] = lambda _: None
        self._states: dict[tuple[str, str], bytes] = {}  # by kind and name
        self._answered: set[str] = set()  # the receivers that have answered the latest poll
        self._poll_id = self.asker
        self._is_surveyed = False

    def _hear(self, message: Message) -> None:
        levels = message.topic.removeprefix(self.prefix).split("/")[1:]
        if len(levels) != 3:
            return self.on_other_message(message)
        kind, name, leaf = levels
        payload = bytes(message.payload)
        if leaf == "state":
            self._states[kind, name] = payload
        elif leaf == "stats":
            with suppress(*ODD_MESSAGE):
                self._hear_stats(name, json.loads(payload), message.retained)
        elif name not in self._answered:  # a later head may be for another asker
            self.heads.pop(name, None)
            if head := Head.read(payload):
                self.heads[name] = head
                if self._poll_id in head.askers:
                    self._answered.add(name)
                    self.live_receivers.add(name)
        return None

    def _hear_stats(self, name: str, stats: dict[str, Any], retained: bool) -> None:
        """The first live stats stand, or a steady stream would outrun every answer.

        Only those of a gateway that is still checking a receiver are replaced.
        """
        if name in self.live_gateways and (retained or not self._is_checking(name)):
            return
        for receiver, told in stats.setdefault("receivers", {}).items():
            check_level(receiver)
            told.setdefault("state", "unknown")
        error_s = float(stats["time"]) - self.outside.wall_clock()
        stats["peers"] = [check_level(peer) for peer in stats.get("peers", ())]
        self.stats[name] = stats
        if not retained:
            self.live_gateways.add(name)
            self.clock_errors_s[name] = error_s

    def _is_checking(self, gateway: str) -> bool:
        receivers = self.stats[gateway]["receivers"].items()
        return not self._is_surveyed and any(
            name in self.live_receivers and not told.get("is_compared", True)
            for name, told in receivers
        )

    def _named(self, kind: str) -> set[str]:
        return {
            name for (its_kind, name), state in self._states.items() if its_kind == kind and state
        }

    def gateways(self) -> set[str]:
        peers = (peer for name in self.live_gateways for peer in self.stats[name]["peers"])
        return {*self._named("node"), *self.stats, *peers}

    def told_of(self, receiver: str) -> list[dict[str, Any]]:
        """What each gateway says of it."""
        tables = (stats["receivers"] for stats in self.stats.values())
        return [table[receiver] for table in tables if receiver in table]

    def receivers(self) -> list[str]:
        names = self._named("remote") | self.heads.keys()
        names = {name for name in names if self._states.get(("remote", name)) != RETIRED}
        for stats in self.stats.values():
            for name, told in stats["receivers"].items():
                # A plain subscriber never reports, and has nothing that we could ask for.
                if told.get("confirms", True) or told["state"] != "unknown" or told.get("stores"):
                    names.add(name)
        return sorted(names)

    def is_online(self, receiver: str) -> bool:
        """As far as anyone says so."""
        if state := self._states.get(("remote", receiver)):
            return state == b"online"
        return any(told["state"] == "online" for told in self.told_of(receiver))

    def _awaits_gateways(self) -> bool:
        silent = self.gateways() - self.live_gateways
        return any(self._states.get(("node", name)) != b"offline" for name in silent)

    def _awaits(self, receiver: str) -> bool:
        has_store = receiver in self.heads or any(
            "store" in told.get("stores", ()) for told in self.told_of(receiver)
        )
        return has_store and receiver not in self._answered and self.is_online(receiver)

    def _poll_until(self, done: Callable[[], object], limit_s: float) -> None:
        client = self.client
        deadline = client.clock() + limit_s
        while not client.until(done, min(_POLL_AGAIN_S, deadline - client.clock())):
            if client.clock() >= deadline:
                return
            self._poll()

    def _poll(self) -> None:
        if self.client.is_flushed:
            self.client.publish(poll_topic(self.prefix), b"where " + self._poll_id.encode())

    def survey(self) -> None:
        """Return once all that are said to be online have answered, or have had their chance."""
        client = self.client
        client.subscribe(report_topic(self.prefix, "+", leaf) for leaf in ("state", "holds"))
        client.subscribe(node_topic(self.prefix, "+", leaf) for leaf in ("state", "stats"))
        self._poll()
        # A broker answers in order, so the retained messages come before the poll is taken.
        client.expect(lambda: client.is_flushed or client.hang_ups > 1)
        if client.hang_ups:
            raise ServiceError(f"the broker hangs up on the question: {ACL_HINT}")
        self._poll_until(lambda: self.stats, _ANY_GATEWAY_S)
        self._poll_until(lambda: not self._awaits_gateways(), _REPLY_S)
        unheard = [name for name in self.receivers() if name not in self.heads]
        self._poll_until(lambda: not any(map(self._awaits, self.receivers())), _REPLY_S)
        self._poll_until(lambda: not any(map(self._is_checking, self.live_gateways)), _REPLY_S)
        self._is_surveyed = True
        for name in unheard:
            if name not in self.heads and not self.is_online(name):
                topics = [report_topic(self.prefix, name, leaf) for leaf in ("state", "holds")]
                client.subscribe(topics)  # some brokers show what they retain to no wildcard
                client.await_retained()
                client.unsubscribe(topics)
        if not self.receivers():
            raise ServiceError(f"no receiver is known under {self.prefix}/remote/; {ACL_HINT}")

    def refresh(self, receivers: list[str]) -> None:
        """Have these send their heads again. They then cover all that the stats had."""
        self._poll_id = os.urandom(8).hex()
        self._answered -= set(receivers)
        self._poll()
        self._poll_until(lambda: self._answered.issuperset(receivers), _REPLY_S)

    def close(self) -> None:
        self.client.close()
