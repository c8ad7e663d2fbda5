"""Learns from the other gateways' assignments. Best effort: QoS 0, and no session."""

import json
import math
import re
from array import array

from hyperweir._config import Config
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._mqtt.framing import Message
from hyperweir._mqtt.link import Clock, Link
from hyperweir._mqtt.session import Terms
from hyperweir._mqtt.topics import part_topic
from hyperweir_core.stream.learning import Learner
from hyperweir_core.text.scanner import DONE, FULL, Scanner

MAX_MESSAGE_BYTES = 257 << 10  # the largest `max_bytes` of another gateway, and a little
_HEAD = re.compile(
    rb'\{"v":1,"node":("(?:[^"\\]|\\.)*"),"epoch":"\w*","part":(\d{1,5}),"seq":\d+,"records":'
)
_VERSIONS = re.compile(rb',"versions":(\[\d{1,5}(?:,\d{1,5})*\])\}')
_TAIL = re.compile(
    rb'\](?:,"run":"\w*")?(?:,"batch":\d+(,"again":true)?)?(?:,"confirmed":\{.*)?\}?'
)
# Of learning a turn; then up to as long again of shedding.
_SLICE_S = 0.02
_BUSY_SLICE_S = 0.005
_MAX_BEHIND_S = 0.1  # before any message is shed; a burst, or a pause of this process, is shorter
_MAX_REFUSALS = 1000  # in a message
_ADDED_BYTES = 1024  # to a record by its gateway, such as its time and topic
# The others decide blindly until they hear of a new vertex or a move. So that is committed at
# once, unless the whole fleet has had fewer records than this since our last commit.
_RECORDS_A_COMMIT = 25
_ECHO_S = 5.0  # for a record that was published to reach us; arbitrary
_CONTESTED_S = 600.0  # for which a contested device is a problem
_SAVE_S = 3600.0  # between the snapshots that keep the counts of what was only heard


class Fleet:
    """Reads the other gateways' records, so that the core learns from them."""

    def __init__(self, config: Config, commit_log: CommitLog, link: Link, clock: Clock) -> None:
        self.link = link
        self._commit_log = commit_log
        self._clock = clock
        self._prefix = config.mqtt.output.prefix
        self._own = json.dumps(config.node.name).encode()
        self.parts = config.partition.options.parts
        self._learner = Learner(commit_log.router)
        limits = config.limits
        max_bytes = limits.max_record + _ADDED_BYTES
        self._scanner = Scanner(
            self._learner, max_bytes, limits.max_nets, published=True, takes_notices=True
        )
        self._shed = self._unusable = 0
        self._behind_since = math.inf  # when a turn first left messages unread
        self._has_heard = False  # anything, on this connection
        self._published: int | None = None  # by all gateways, when this connection was young
        self._deaf_at = math.inf
        self._commits = self._heard_at_commit = 0
        self._heard_when_saved = 0
        self._save_at = clock() + _SAVE_S
        self._rival = ""
        self._contested_until = -math.inf

    @property
    def is_late(self) -> bool:
        """Whether the others need to hear of our records now."""
        router = self._commit_log.router
        heard = self._learner.heard - self._heard_at_commit
        is_due = heard + router.batch_records >= _RECORDS_A_COMMIT
        return bool(heard) and router.batch_has_news and is_due

    def is_deaf(self, published: int) -> bool:
        """Whether records are published, our own too, of which none comes to us.

        `published` counts those of all gateways. A broker may deny a read without a word.
        """
        if self._has_heard or not self.link.terms or self._published is None:
            self._published = published
            self._deaf_at = math.inf
        elif published > self._published:
            self._deaf_at = min(self._deaf_at, self._clock() + _ECHO_S)
        return self._clock() > self._deaf_at

    @property
    def rival(self) -> str:
        """A gateway that does not learn, and has lately sent one of our devices elsewhere."""
        return self._rival if self._clock() < self._contested_until else ""

    def turn(self, busy: bool) -> bool:
        """`busy`: our own records are waiting. Returns whether more may be."""
        started = self._clock()
        allowed_s = _BUSY_SLICE_S if busy else _SLICE_S
        may_shed = busy and started - self._behind_since > _MAX_BEHIND_S
        if self._commits != self._commit_log.commits:
            self._commits = self._commit_log.commits
            self._heard_at_commit = self._learner.heard
        while (event := self.link.take()) is not None:
            spent_s = self._clock() - started
            if isinstance(event, Terms):
                self._has_heard = False
                self._published = None
                self.link.session.subscribe(part_topic(self._prefix, "+"), 0)
            elif isinstance(event, Message):
                self._has_heard = True
                has_no_time = may_shed and spent_s > allowed_s
                self._hear(event, shed=self._commit_log.blocked or has_no_time)
            if spent_s > 2 * allowed_s:
                break
        if event is None and self.link.is_caught_up:
            self._behind_since = math.inf
        else:
            self._behind_since = min(self._behind_since, self._clock())
        self.link.tick()
        if started >= self._save_at and self._commit_log.all_committed:
            self._save()
        return event is not None

    def _save(self) -> None:
        placer = self._commit_log.learnt.placer
        if self._learner.heard > self._heard_when_saved and (
            placer.versions or placer.splits_devices
        ):
            self._commit_log.checkpoint()
        self._heard_when_saved = self._learner.heard
        self._save_at = self._clock() + _SAVE_S

    def _hear(self, message: Message, shed: bool) -> None:
        head = _HEAD.match(message.payload)
        if head and head[1] == self._own:
            return
        if shed:
            self._shed += 1
        elif not head or message.too_large or int(head[2]) >= self.parts:
            self._unusable += 1
        else:
            contested = self._learner.contested
            self._read(bytes(message.payload[head.end() :]), int(head[2]))
            if self._learner.contested > contested:
                self._rival = head[1][1:-1].decode(errors="replace")
                self._contested_until = self._clock() + _CONTESTED_S

    def _read(self, text: bytes, part: int) -> None:
        """`text` is a message from its records on."""
        versions = None
        if listed := _VERSIONS.fullmatch(text, max(text.rfind(b',"versions":['), 0)):
            text = text[: listed.start()]
            versions = array("H", (min(version, 0xFFFF) for version in json.loads(listed[1])))
        end = text.rfind(b"]")
        if (tail := _TAIL.fullmatch(text, max(end, 0))) and tail[1]:
            return  # we have heard it before, or it is out of date
        self._learner.begin(part, versions)
        self._scanner.start(text[: end + 1], "json", False)
        for _ in range(_MAX_REFUSALS):
            outcome = self._scanner.run()
            if outcome == DONE or (outcome == FULL and not self._commit_log.commit()):
                break
            self._learner.position += outcome != FULL

    def close(self) -> None:
        self._save()
        self.link.close()

    def stats(self) -> dict[str, int | bool]:
        return {
            "connected": self.link.terms is not None,
            "records_heard": self._learner.heard,
            "places_adopted": self._learner.adopted,
            "messages_shed": self._shed,
            "messages_unusable": self._unusable,
        }
