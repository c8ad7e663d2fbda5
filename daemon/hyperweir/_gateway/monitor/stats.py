"""The gateway's retained topics: `state`, `stats`, the receivers' parts, and discovery."""

import json
import logging
import zlib
from collections.abc import Callable
from typing import Any

from hyperweir import __version__, _wall_clock
from hyperweir._config import Config
from hyperweir._config.sections import show_parts
from hyperweir._gateway.loop import GatewayLoop
from hyperweir._gateway.memory_plan import resident_bytes
from hyperweir._gateway.monitor import exports, health
from hyperweir._gateway.monitor.core_stats import CoreStats
from hyperweir._gateway.monitor.mirror import Mirror
from hyperweir._gateway.monitor.wear import Wear
from hyperweir._mqtt.link import Clock
from hyperweir._mqtt.session import Login
from hyperweir._mqtt.topics import node_topic, remote_topic

log = logging.getLogger(__name__)

_MIN_INTERVAL_S = 0.5  # between stats that there is news for
_ASKED_INTERVAL_S = 0.05  # between stats that a question waits for


class Monitor:
    """Publishes the gateway's stats at each interval, and sooner when there is news."""

    def __init__(
        self,
        loop: GatewayLoop,
        clock: Clock,
        memory: Callable[[], tuple[int, int]] = resident_bytes,
    ) -> None:
        self.summary = "starting"
        self._loop = loop
        self._clock = clock
        self._memory = memory
        self._intake = loop.intake
        self._commit_log = loop.commit_log
        self._publisher = loop.publisher
        self._control = loop.control
        self._fleet = loop.fleet
        self._reload_problem = ""
        self._mapped = loop.acks.addressees
        self._retained_topics: set[str] = set()
        self._wear = Wear(clock())
        self._started_at = self._due_at = clock()
        self._announced = 0  # the connection that `state` was last sent on
        self._previous = (clock(), self._commit_log.router.accepted, 0)
        self._core = CoreStats(self._commit_log, loop.plan)
        self._problems: list[str] = []
        self._textfile_failed = self._is_stopping = False
        self._machine = _wall_clock.machine()
        self._reported_at = clock()
        self._mirror: Mirror | None = None
        self._follow_mirror()

    @property
    def _config(self) -> Config:
        return self._loop.config

    def _topic(self, leaf: str) -> str:
        return node_topic(self._config.mqtt.output.prefix, self._config.node.name, leaf)

    def reloaded(self, problem: str) -> None:
        self._reload_problem = problem
        self._core.plan = self._loop.plan
        self._announced = 0
        self._follow_mirror()

    def _follow_mirror(self) -> None:
        config = self._config
        broker = config.mirror_broker()
        if self._mirror and self._mirror.link.broker != broker:
            self._mirror.close()
            self._mirror = None
        if broker and not self._mirror:
            will = self._topic("state"), b"offline"
            login = Login(f"{config.client_id}-mirror", 0, will=will, optional=True)
            self._mirror = Mirror(self._loop.make_link(broker, login))
        if self._mirror:
            for topic, payload in exports.discovery(config).items():
                if config.monitor.home_assistant or topic in self._retained_topics:
                    self._mirror.announce(topic, payload if config.monitor.home_assistant else b"")
            self._mirror.announce(self._topic("state"), b"online")

    def watched(self) -> list[tuple[int, int]]:
        return self._mirror.link.watched() if self._mirror else []

    def _announce_retained(self) -> None:
        config = self._config
        sessions = self._loop.sessions
        prefix = config.mqtt.output.prefix
        topics = exports.discovery(config) if config.monitor.home_assistant else {}
        for name, parts in self._loop.acks.parts_of_receivers().items():
            told = {"v": 1, "parts": show_parts(parts)}
            topics[remote_topic(prefix, name)] = json.dumps(told).encode()
        for name in self._loop.acks.former_receivers():
            topics[remote_topic(prefix, name)] = b'{"v": 1, "parts": []}'
        gone = self._retained_topics - topics.keys()
        self._retained_topics = set(topics)
        if sessions.former_name:
            gone |= {node_topic(prefix, sessions.former_name, leaf) for leaf in ("state", "stats")}
            sessions.former_name = ""
        self._publisher.denied_topics &= topics.keys()
        for topic, payload in (dict.fromkeys(sorted(gone), b"") | topics).items():
            self._publisher.announce(topic, payload)

    def sleep_s(self) -> float:
        if self._loop.listening:
            return 0.1
        due_s = self._due_at - self._clock()
        return min(due_s, self._mirror.link.sleep_s()) if self._mirror else due_s

    def turn(self) -> None:
        publisher = self._publisher
        now = self._clock()
        if self._loop.listening:
            return
        if self._control.has_news:
            self._control.has_news = False
            apart_s = _ASKED_INTERVAL_S if self._control.is_asked else _MIN_INTERVAL_S
            self._control.is_asked = False
            self._due_at = min(self._due_at, self._reported_at + apart_s)
        if self._mapped is not self._loop.acks.addressees:
            self._mapped = self._loop.acks.addressees
            self._announced = 0
        connected = publisher.link.terms is not None and self._announced != publisher.connections
        if connected:
            self._announced = publisher.connections
            self._announce_retained()
        if connected or now >= self._due_at:
            self._due_at = now + self._config.monitor.interval
            self._report()
            if connected:
                publisher.announce(self._topic("state"), b"online")
            publisher.turn()
        if self._mirror:
            self._mirror.turn()

    def sign_off(self) -> None:
        self._is_stopping = True
        self._report()
        self._publisher.announce(self._topic("state"), b"offline")

    def _report(self) -> None:
        stats = self.stats()
        self._reported_at = self._clock()
        # A full queue at the broker may have dropped the map, and an ACL may have been mended.
        lacks_map = any(receiver["parts_not_taken"] for receiver in stats["receivers"].values())
        if lacks_map or (self._publisher.denied_topics and self._publisher.link.terms):
            self._announce_retained()
        payload = json.dumps(stats).encode()
        self._publisher.announce(self._topic("stats"), payload)
        if self._mirror:
            self._mirror.retry_denied()
            self._mirror.announce(self._topic("stats"), payload)
        self.summary = "; ".join(stats["problems"]) or (
            f"{stats['rates']['in']:g} records/s, {stats['records']['accepted']} in all, "
            f"backlog {stats['backlog']['records']}"
        )
        log.debug("%s", self.summary)
        if path := self._config.monitor.prometheus_file:
            try:
                exports.write_textfile(path, stats)
            except OSError as error:
                if not self._textfile_failed:
                    log.warning("cannot write %s: %s", path, error.strerror)
                self._textfile_failed = True

    def _shared(self) -> dict[str, Any]:
        """What gateways that share their receivers must agree on."""
        config = self._config
        options = self._loop.plan.options
        owners = sorted((name, show_parts(remote.part_list())) for name, remote in config.nodes)
        return {
            "parts": options.parts,
            "nodes": zlib.crc32(json.dumps(owners).encode()),
            "repeat": options.repeat,
            "learn": config.fleet.learn,
            "shares": sorted(config.shared_filters()),
        }

    def stats(self) -> dict[str, Any]:
        commit_log = self._commit_log
        publisher = self._publisher
        now = self._clock()
        router = commit_log.router
        then, accepted, published = self._previous
        self._previous = (now, router.accepted, publisher.published)
        elapsed_s = max(now - then, 1e-3)
        resident, peak = self._memory()
        sessions = self._loop.sessions
        wall_s = self._loop.wall_clock()
        fleet = self._fleet.stats() if self._fleet else None
        stats = {
            "v": 1,
            "node": self._config.node.name,
            "epoch": commit_log.epoch,
            "run": commit_log.run,
            "version": __version__,
            "time": round(wall_s, 3),
            "clock_is_set": _wall_clock.is_set(wall_s),
            "machine": self._machine,
            "is_last": self._is_stopping,
            "peers": sorted(self._control.neighbours.online()),
            "uptime_s": round(now - self._started_at, 1),
            "interval_s": self._config.monitor.interval,
            "records": {
                "accepted": router.accepted,
                "published": publisher.published,
                "resent": publisher.resent,
                "repeated": router.repeated,
                "repeats_dropped": router.dropped,
                "duplicates": router.duplicates,
                "rejected": self._intake.rejects.counts.total(),
            },
            "rates": {
                "in": round((router.accepted - accepted) / elapsed_s, 1),
                "out": round((publisher.published - published) / elapsed_s, 1),
            },
            "rejects": dict(self._intake.rejects.counts),
            "sources": {k: v for origin in self._intake.inputs for k, v in origin.states()},
            "sessions_lost": self._intake.sessions_lost,
            "backlog": {
                "records": commit_log.unsent,
                "age_s": round(commit_log.backlog_age_s(), 1),
            },
            "spool": {
                "bytes": commit_log.space.used_bytes,
                "max_bytes": commit_log.space.max_bytes,
                "full": commit_log.blocked,
                "disk_full": commit_log.space.is_disk_full,
                "batch": commit_log.last,
                "written_bytes_per_day": self._wear.bytes_per_day(now),
                "commits": commit_log.commits,
                "commit_s": round(commit_log.commit_s, 4),
            },
            "memory": {
                "rss_bytes": resident,
                "peak_bytes": peak,
                "budget_bytes": self._loop.plan.budget,
            },
            **self._core.stats(self._config, fleet),
            **({"fleet": fleet} if fleet else {}),
            "receivers": self._loop.acks.stats(),
            "retired": commit_log.ack_table.stores.retired,
            "notices": commit_log.ack_table.stores.notices.pack(),
            "is_behind": self._loop.is_behind,
            "session": {
                "id": sessions.id,
                "borrowed": sessions.borrowed,
                "left": sessions.left,
                "draining": self._loop.input_set.emptying,
                "refused": self._loop.input_set.takeovers.refused,
            },
            "history": commit_log.history(),
            "past": commit_log.past(),
            "forks": commit_log.ack_table.stores.forks,
            "shared": self._shared(),
            "reload": self._reload_problem,
            "twin": self._control.has_twin,
            "damage": commit_log.damage,
        }
        problems = health.problems(stats, self._loop)
        for problem in set(problems) & set(health.LOGGED) - set(self._problems):
            log.warning("%s: intake waits for room", problem)
        self._problems = problems
        notes = list(health.notes(stats, self._config))
        if self._mirror and (trouble := self._mirror.trouble):
            notes.append(f"dashboards at {self._mirror.link.broker.url} get no stats: {trouble}")
        return {**stats, "healthy": not problems, "problems": problems, "notes": notes}
