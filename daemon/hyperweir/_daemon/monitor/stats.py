"""The gateway's retained topics: `state`, `stats`, the receivers' parts, and discovery."""

import json
import logging
import time
from typing import Any, NamedTuple

from hyperweir import __version__
from hyperweir._config import Config
from hyperweir._daemon.intake.fleet import Fleet
from hyperweir._daemon.intake.reader import Intake
from hyperweir._daemon.monitor import exports, health
from hyperweir._daemon.monitor.core_stats import CoreStats
from hyperweir._daemon.monitor.wear import Wear
from hyperweir._daemon.output.publisher import Publisher
from hyperweir._daemon.peers.listener import Listener
from hyperweir._daemon.plan import Plan, resident_bytes
from hyperweir._daemon.state.store import Space, Store
from hyperweir._mqtt.link import Clock
from hyperweir._mqtt.topics import node_topic, remote_topic

log = logging.getLogger(__name__)

_LEAST_INTERVAL_S = 0.5  # between stats that are asked for


class Stages(NamedTuple):
    intake: Intake
    store: Store
    publisher: Publisher
    fleet: Fleet | None
    listener: Listener


class Monitor:
    def __init__(self, config: Config, plan: Plan, stages: Stages, clock: Clock) -> None:
        self.summary = "starting"
        self._config, self._plan, self._clock = config, plan, clock
        self._intake, self._store, self._publisher, self._fleet, self._listener = stages
        self._wear = Wear(clock())
        self._started_at = self._due_at = clock()
        self._announced = 0  # the connection that `state` was last sent on
        self._previous = (clock(), self._store.router.accepted, 0)
        self._core = CoreStats(self._store, plan.options)
        self._problems: list[str] = []
        self._textfile_failed = False

    def _topic(self, leaf: str) -> str:
        return node_topic(self._config.mqtt.output.prefix, self._config.node.name, leaf)

    def reconfigure(self, config: Config) -> None:
        old, new = self._retained(self._config), self._retained(config)
        for topic in old.keys() - new.keys():
            self._publisher.announce(topic, b"")
        self._config, self._announced = config, 0

    def _retained(self, config: Config) -> dict[str, bytes]:
        topics = exports.discovery(config) if config.monitor.home_assistant else {}
        for name, remote in config.nodes:
            parts = [f"{span[0]}-{span[-1]}" for span in remote.parts]
            topic = remote_topic(config.mqtt.output.prefix, name)
            topics[topic] = json.dumps({"v": 1, "parts": parts}).encode()
        return topics

    def patience_s(self) -> float:
        return self._due_at - self._clock()

    def turn(self) -> None:
        publisher, now = self._publisher, self._clock()
        if self._listener.has_news:
            self._listener.has_news = False
            self._due_at = min(self._due_at, self._previous[0] + _LEAST_INTERVAL_S)
        connected = publisher.link.terms is not None and self._announced != publisher.connections
        if connected:
            self._announced = publisher.connections
            for topic, payload in self._retained(self._config).items():
                publisher.announce(topic, payload)
        if connected or now >= self._due_at:
            self._due_at = now + self._config.monitor.interval
            self._report()
            if connected:
                publisher.announce(self._topic("state"), b"online")
            publisher.turn()

    def sign_off(self) -> None:
        self._report()
        self._publisher.announce(self._topic("state"), b"offline")

    def _report(self) -> None:
        stats = self.stats()
        self._publisher.announce(self._topic("stats"), json.dumps(stats).encode())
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

    def stats(self) -> dict[str, Any]:
        store, publisher, now = self._store, self._publisher, self._clock()
        router = store.router
        then, accepted, published = self._previous
        self._previous = (now, router.accepted, publisher.published)
        elapsed_s = max(now - then, 1e-3)
        resident, peak = resident_bytes()
        stats = {
            "v": 1,
            "node": self._config.node.name,
            "epoch": store.epoch,
            "run": store.run,
            "version": __version__,
            "time": round(time.time(), 3),  # for readers only; nothing here depends on it
            "uptime_s": round(now - self._started_at, 1),
            "interval_s": self._config.monitor.interval,
            "records": {
                "accepted": router.accepted,
                "published": publisher.published,
                "repeated": router.repeated,
                "repeats_dropped": router.dropped,
                "rejected": self._intake.rejects.counts.total(),
            },
            "rates": {
                "in": round((router.accepted - accepted) / elapsed_s, 1),
                "out": round((publisher.published - published) / elapsed_s, 1),
            },
            "rejects": dict(self._intake.rejects.counts),
            "sources": {k: v for origin in self._intake.inputs for k, v in origin.states()},
            "sessions_lost": self._intake.sessions_lost,
            "backlog": {"records": store.unsent, "age_s": round(store.backlog_age_s(), 1)},
            "spool": {
                "bytes": store.used_bytes,
                "max_bytes": store.max_bytes,
                "full": store.blocked,
                "disk_full": store.space is Space.DISK_FULL,
                "batch": store.last,
                "written_bytes_per_day": self._wear.bytes_per_day(now),
                "commits": store.commits,
                "commit_s": round(store.commit_s, 4),
            },
            "memory": {
                "rss_bytes": resident,
                "peak_bytes": peak,
                "budget_bytes": self._plan.budget,
            },
            **self._core.stats(self._config),
            **({"fleet": self._fleet.stats()} if self._fleet else {}),
            "receivers": self._listener.receivers.stats(self._config),
            "twin": self._listener.has_twin,
            "damage": store.damage,
        }
        problems = health.problems(stats, self._config, store, publisher)
        for problem in set(problems) & set(health.LOGGED) - set(self._problems):
            log.warning("%s: intake waits for room", problem)
        self._problems, notes = problems, list(health.notes(stats))
        return {**stats, "healthy": not problems, "problems": problems, "notes": notes}
