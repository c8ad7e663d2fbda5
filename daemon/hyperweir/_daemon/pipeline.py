"""One turn of the daemon: take in, commit, acknowledge, publish, tidy up.

The clock, the network and the disk are passed in, so that a simulation can run it as it is.
While a commit is synced, input piles up for the next: that is all the batching there is.
"""

import logging
import zlib
from collections.abc import Callable
from typing import NamedTuple

from hyperweir._config import Config, SerialSource
from hyperweir._daemon.intake.fleet import MOST_MESSAGE_BYTES, Fleet
from hyperweir._daemon.intake.reader import Intake
from hyperweir._daemon.intake.rejects import Rejects
from hyperweir._daemon.intake.sources import Input
from hyperweir._daemon.intake.sources.mqtt import MqttInput
from hyperweir._daemon.intake.sources.serial import SerialInput
from hyperweir._daemon.output.publisher import Publisher
from hyperweir._daemon.plan import Plan
from hyperweir._daemon.state.disk import Disk
from hyperweir._daemon.state.store import Store
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.link import Clock, Link
from hyperweir._mqtt.network import Dial
from hyperweir._mqtt.session import Login
from hyperweir._mqtt.topics import node_topic

log = logging.getLogger(__name__)

_STALL_S = 30.0
_RETIRE_S = 0.5  # for a removed source to hand over its last lines, or to unsubscribe


class World(NamedTuple):
    disk: Disk
    dial: Dial
    clock: Clock
    wake: Callable[[], None]  # may be called from any thread
    progress: Callable[[], None]  # is called now and then during long work


class Pipeline:
    def __init__(self, config: Config, plan: Plan, world: World) -> None:
        self.config, self.plan, self._world, self._clock = config, plan, world, world.clock
        prefix, name = config.mqtt.output.prefix, config.node.name
        self.store = Store(world.disk, config, plan, world.clock, world.progress)
        self.rejects = Rejects(node_topic(prefix, name, "rejected"), world.clock)
        self.intake = Intake(self.store.router, config.limits, self.rejects, world.clock)
        will = (node_topic(prefix, name, "state"), b"offline")
        link = self._link(config.mqtt.broker, Login(f"{config.client_id}-out", 0, will=will))
        self.publisher = Publisher(config, self.store, link, self.rejects, world.clock)
        self.fleet: Fleet | None = None
        if config.fleet.learn:
            link = self._link(
                config.mqtt.broker, Login(f"{config.client_id}-fleet", MOST_MESSAGE_BYTES)
            )
            self.fleet = Fleet(config, self.store.learnt.engine, link, world.clock)
        self._inputs: dict[Broker | SerialSource, Input] = {}
        self._retiring: list[Input] = []
        self._retire_at = 0.0
        self._next_config: Config | None = config
        routing = config.partition.routing
        self._hold_s = routing.max_delay if routing.moves == "hold" else None
        # Records that were held before a crash are overdue, whatever the config says now.
        self._settle_at: float | None = 0.0 if self.store.router.has_held else None
        self._commit_at = 0.0
        self._busy = self._more = self._was_blocked = self._stopping = False
        self._signs, self._moved_at = (0, 0, 0), world.clock()
        self._apply_config()

    def _link(self, broker: Broker, login: Login) -> Link:
        return Link(broker, login, self._world.dial, self._clock)

    def reconfigure(self, config: Config) -> None:
        """Change the sources. Those that stay as they are go on undisturbed."""
        self._next_config = config
        wanted = {*config.inputs(), *config.source}
        identities = {broker.identity for broker in config.inputs()}
        for key in [key for key in self._inputs if key not in wanted]:
            retired = self._inputs.pop(key)
            # A login whose settings changed goes on in the same session, with its subscriptions.
            goes_on = isinstance(key, Broker) and key.identity in identities
            if isinstance(retired, MqttInput) and not goes_on:
                retired.configure([])
            else:
                retired.stop()
            self._retiring.append(retired)
            self._retire_at = self._clock() + _RETIRE_S

    def _apply_config(self) -> None:
        config, self._next_config = self._next_config, None
        assert config is not None
        for retired in self._retiring:
            retired.close()
            self.intake.inputs.remove(retired)
        self._retiring, self.config = [], config
        max_record = config.limits.max_record
        for broker, sources in config.inputs().items():
            if broker not in self._inputs:
                client_id = f"{config.client_id}-in"
                if broker.identity != config.mqtt.broker.identity:
                    # The same after a restart, and another for each login at one broker.
                    client_id += f"-{zlib.crc32(repr(broker.identity).encode()):08x}"
                link = self._link(broker, Login(client_id, self.plan.max_message, persistent=True))
                self._add(broker, MqttInput(link, self.store, self.rejects, max_record))
            connection = self._inputs[broker]
            assert isinstance(connection, MqttInput)
            connection.configure(sources)
        for source in config.source:
            if isinstance(source, SerialSource) and source not in self._inputs:
                self._add(source, SerialInput(source, self.rejects, max_record, self._world.wake))

    def _add(self, key: Broker | SerialSource, origin: Input) -> None:
        self._inputs[key] = origin
        self.intake.inputs.append(origin)

    @property
    def settled(self) -> bool:
        return all(origin.settled for origin in self.intake.inputs)

    @property
    def drained(self) -> bool:
        """After `stop`: whether all that can be done has been."""
        taken = self.store.blocked or not (self._busy or self.store.router.has_row)
        sending = self.publisher.link.terms and not self.publisher.problem
        return taken and (self.publisher.idle or not sending)

    def turn(self) -> None:
        store, intake = self.store, self.intake
        fleet_busy = bool(self.fleet and not self._stopping and self.fleet.turn(self._busy))
        self._busy = not store.blocked and intake.run()
        committed = self._commit()
        if committed:
            intake.committed()
        self.publisher.turn()
        for origin in intake.inputs:
            origin.tick()
        retired = not self._retiring or (
            committed and not intake.mid_message and self._clock() >= self._retire_at
        )
        if self._next_config and retired:
            self._apply_config()
        self._more = store.maintain() or fleet_busy
        if store.blocked != self._was_blocked:
            self._was_blocked, self._more = store.blocked, True

    def _commit(self) -> bool:
        router, now = self.store.router, self._clock()
        if not router.has_pending:
            self._settle_at = None
        elif self._settle_at is None and self._hold_s:
            self._settle_at = now + self._hold_s
        due = self._settle_at is not None and now >= self._settle_at
        settle = router.must_settle or due or (self._stopping and not self._busy)
        if router.has_row:
            if now < self._commit_at and not (settle or self.intake.must_commit or self._stopping):
                return False
            self._commit_at = now + self.config.spool.commit_interval
        if settle:
            self._settle_at = None
        return self.store.commit(settle)

    def watched(self) -> list[tuple[int, int]]:
        watched = self.publisher.link.watched()
        if self.fleet:
            watched += self.fleet.link.watched(not self._stopping)
        for origin in self.intake.inputs:
            watched += origin.watched(not self.store.blocked)
        return watched

    def patience_s(self) -> float:
        """How long to sleep, unless something in `watched` happens."""
        if self._busy or self._more:
            return 0.0
        now = self._clock()
        waits = [1.0, self.publisher.patience_s(), self.publisher.link.patience_s()]
        if self.fleet and not self._stopping:
            waits.append(self.fleet.link.patience_s())
        if self.store.blocked:
            return min(0.25, *waits)
        waits += [origin.patience_s() for origin in self.intake.inputs]
        if self.store.router.has_row:
            waits.append(self._commit_at - now)
        if self._settle_at is not None:
            waits.append(self._settle_at - now)
        return min(0.05 if self._retiring else 1.0, *waits)

    def alive(self) -> bool:
        """Whether the pipeline moves, or has a reason not to. The watchdog is fed only then."""
        signs, now = (self.intake.steps, self.store.last, self.store.sent), self._clock()
        if signs != self._signs or not self._busy:
            self._signs, self._moved_at = signs, now
        return now - self._moved_at < _STALL_S

    def stop(self) -> None:
        self._stopping = self._busy = True
        for origin in self.intake.inputs:
            origin.stop()

    def close(self) -> None:
        if self.store.commit(settle=True):
            self.intake.committed()
        for origin in self.intake.inputs:
            origin.close()
        if self.fleet:
            self.fleet.link.close()
        self.publisher.link.close()
        self.store.close()
