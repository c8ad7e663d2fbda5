"""One turn of the daemon: take in, commit, acknowledge, publish, tidy up.

The clock, the network and the disk are passed in, so that a simulation can run it as it is.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple

from hyperweir._config import Config
from hyperweir._errors import ODD_MESSAGE
from hyperweir._gateway.delivery.acks import AckTracker
from hyperweir._gateway.delivery.publisher import Publisher
from hyperweir._gateway.intake.fleet import MAX_MESSAGE_BYTES, Fleet
from hyperweir._gateway.intake.inputs import InputSet
from hyperweir._gateway.intake.reader import Intake
from hyperweir._gateway.intake.rejects import Rejects
from hyperweir._gateway.intake.sources.mqtt import Surroundings
from hyperweir._gateway.log.commit_log import CommitLog
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.log.settings import LogSettings
from hyperweir._gateway.memory_plan import Plan, max_batch_bytes
from hyperweir._gateway.peers.clone_detection import keeping_dotted_name, sessions_in
from hyperweir._gateway.peers.control import GatewayControl
from hyperweir._gateway.peers.sessions import Sessions
from hyperweir._library.capacities import strides_of
from hyperweir._mqtt.broker import Broker
from hyperweir._mqtt.link import Clock, Link
from hyperweir._mqtt.network import Dial
from hyperweir._mqtt.pacing import Pace
from hyperweir._mqtt.session import Login
from hyperweir._mqtt.topics import node_topic
from hyperweir._protocol.stats import checked_filters

log = logging.getLogger(__name__)

_STALL_S = 30.0  # with records waiting and none moving, before the watchdog goes unfed
_REFILL_S = 0.1  # that a broker may take to send more, once we have acknowledged what it sent
_MAX_AHEAD_S = 1.0  # that records' times may run ahead of a wall clock that was set back
_LISTEN_S = 1.5  # for the broker to say who is there, before any record gets a `seq`


class World(NamedTuple):
    """The disk, the network and the clocks, so that a simulation can stand in."""

    disk: Disk
    dial: Dial
    clock: Clock
    wake: Callable[[], None]  # may be called from any thread
    progress: Callable[[], None]  # is called now and then during long work
    inherited: Callable[[list[str]], set[str]] = lambda _: set()  # which sessions came with a copy
    wall_clock: Clock = time.time  # only for the times in records and stats


class Phase(Enum):
    """How far the gateway is between its start and its stop."""

    LISTENING = auto()
    RUNNING = auto()
    STOPPING = auto()  # the sources are stopped, and what they hold is still being read
    ALL_READ = auto()  # all of it was read; what waits for refinement is flushed at once


class Demand(Enum):
    """Why the next turn should come at once."""

    NONE = auto()
    INPUT = auto()  # records are waiting
    CHORES = auto()  # housekeeping, or other gateways' records


class GatewayLoop:
    """Drives the gateway's parts, one turn at a time and without blocking."""

    def __init__(self, config: Config, plan: Plan, world: World) -> None:
        self.plan = plan
        self._world = world
        self._clock = world.clock
        settings = LogSettings.of(config, plan)
        self.commit_log = CommitLog(world.disk, settings, plan, world.clock, world.progress)
        used = sessions_in(self.commit_log.subscriptions())
        inherited = world.inherited(used)
        self.config = config = keeping_dotted_name(config, set(used) - inherited)
        self.commit_log.name = config.node.name
        self.sessions = Sessions(config, self.commit_log, inherited)
        self.acks = AckTracker(config, self.commit_log, world.clock)
        self.control = GatewayControl(config, self.commit_log, self.acks, world.dial, world.clock)
        prefix = config.mqtt.output.prefix
        name = config.node.name
        self.rejects = Rejects(node_topic(prefix, name, "rejected"), world.clock)
        self.intake = Intake(
            self.commit_log.router, config.limits, self.rejects, world.clock, world.wall_clock
        )
        self.wall_clock = world.wall_clock
        will = (node_topic(prefix, name, "state"), b"offline")
        link = self.make_link(config.mqtt.broker, Login(f"{config.client_id}-out", 0, will=will))
        self.publisher = Publisher(
            config.mqtt.output,
            max_batch_bytes(plan.budget),
            self.commit_log,
            self.acks,
            link,
            self.rejects,
            world.clock,
        )
        self.fleet: Fleet | None = None
        if config.fleet.learn:
            link = self.make_link(
                config.mqtt.broker, Login(f"{config.client_id}-fleet", MAX_MESSAGE_BYTES)
            )
            self.fleet = Fleet(config, self.commit_log, link, world.clock)
        around = Surroundings(
            self.commit_log,
            self.rejects,
            config.limits.max_record,
            world.clock,
            own_broker=config.mqtt.broker,
            canary=node_topic(prefix, name, "canary"),
            probe=node_topic(prefix, "+", "probe"),
            may_have_twin=lambda: (
                self.control.has_twin
                or self.control.name_was_taken
                or self.sessions.id in inherited
            ),
            has_twin=lambda: self.control.has_twin,
        )
        self.input_set = InputSet(config, plan, self.intake, around, self.make_link, world.wake)
        self.commit_log.learnt.engine.meanwhile = self._keep_alive
        routing = config.partition.routing
        self._hold_s = routing.max_delay if routing.moves == "hold" else None
        # Records that were held before a crash are overdue, whatever the config says now.
        self._flush_at: float | None = 0.0 if self.commit_log.router.has_held else None
        self._pace = Pace(config.spool.commit_interval)
        self._paces_itself = config.spool.commit_interval is None
        self._phase = Phase.LISTENING
        self._demand = Demand.NONE
        # Input that has to wait for a further turn puts us behind, until just after its commit.
        self._behind_until = -math.inf
        self._listen_until: float | None = None
        self._was_blocked = False
        self._config_due = True
        self._signs = (0, 0, 0)
        self._moved_at = world.clock()

    def make_link(self, broker: Broker, login: Login) -> Link:
        return Link(broker, login, self._world.dial, self._clock)

    def _keep_alive(self) -> None:
        """While a window is being solved. Serial ports have threads of their own."""
        self._world.progress()
        self.publisher.link.tick()
        if self.fleet:
            self.fleet.link.tick()
        for origin in self.intake.inputs:
            origin.tick()

    def add_parts(self, plan: Plan) -> bool:
        """The sources stay connected, so no input is missed. False if it cannot be done now."""
        if not self.commit_log.add_parts(plan):
            return False
        self.plan = plan
        self.commit_log.learnt.engine.meanwhile = self._keep_alive
        self.control.expect_parts(plan.options.parts)
        if self.fleet:
            self.fleet.parts = plan.options.parts
        return True

    def reconfigure(self, config: Config) -> None:
        self.config = config
        self._config_due = True
        self.input_set.reconfigure(config)

    @property
    def has_started(self) -> bool:
        listened = self._phase is not Phase.LISTENING
        return listened and all(origin.has_started for origin in self.intake.inputs)

    @property
    def listening(self) -> bool:
        return self._phase is Phase.LISTENING

    @property
    def is_finished(self) -> bool:
        """After `stop`: whether all that can be done has been."""
        taken = self.commit_log.blocked or (
            self._phase is Phase.ALL_READ and not self.commit_log.router.has_batch
        )
        sending = self.publisher.link.terms and not self.publisher.problem
        return taken and (self.publisher.idle or not sending)

    @property
    def is_behind(self) -> bool:
        """Whether input may be waiting that we have not read."""
        return self.commit_log.blocked or self._clock() < self._behind_until

    def turn(self) -> None:
        """The order is what docs/design.md promises: read, commit, answer, publish, delete."""
        # Orders and other gateways come first, as they may change which session we read.
        self.control.turn()
        if self._phase is Phase.LISTENING and not self._has_listened():
            return
        self._mind_peers()
        if self._config_due:
            self._apply_config()
        has_more_to_hear = self._read()
        last = self.commit_log.last
        is_committed = self._commit()
        if is_committed:  # a source that is answered forgets its message
            self.intake.committed()
            self._behind_until = min(self._behind_until, self._clock() + _REFILL_S)
        # Only committed records are published, and the acks decide what is sent again.
        self.acks.turn(self.commit_log.last > last)
        self.publisher.turn()
        # This sends the answers. An input may be closed only when it has none outstanding.
        for origin in self.intake.inputs:
            origin.tick()
        if is_committed:
            self.input_set.turn()
        # Snapshots and deleting come last, so that no record waits for them.
        self._tidy(has_more_to_hear)

    def _read(self) -> bool:
        """Hear other gateways, and then place our own input. True if there is more to hear."""
        commit_log = self.commit_log
        ahead_s = commit_log.router.last_received_us / 1e6 - self.wall_clock()
        if ahead_s > _MAX_AHEAD_S and not self.intake.mid_message:
            commit_log.begin_run()  # the clock was set back, and a run's times must rise
        is_running = self._phase is Phase.RUNNING
        was_busy = self._demand is Demand.INPUT
        has_more_to_hear = bool(self.fleet and is_running and self.fleet.turn(was_busy))
        is_busy = not commit_log.blocked and self.intake.run()
        if not is_running:
            self._phase = Phase.STOPPING if is_busy else Phase.ALL_READ
        self._demand = Demand.INPUT if is_busy else Demand.NONE
        if is_busy:
            self._behind_until = math.inf
        return has_more_to_hear

    def _tidy(self, has_more_to_hear: bool) -> None:
        has_chores = self.commit_log.maintain()
        has_changed = self.commit_log.blocked != self._was_blocked
        self._was_blocked = self.commit_log.blocked
        if self._demand is Demand.NONE and (has_chores or has_changed or has_more_to_hear):
            self._demand = Demand.CHORES

    def _has_listened(self) -> bool:
        now = self._clock()
        self._listen_until = self._listen_until or now + _LISTEN_S
        if not self.control.has_started and now < self._listen_until:
            return False
        self.sessions.choose(self.control.neighbours)
        other = self.control.neighbours.last_user_of(self.sessions.id)
        if other and self.sessions.is_new:
            self.input_set.take_over(self.sessions.id, other.filters)
        else:
            self.input_set.use_session(self.sessions.id)
        self._phase = Phase.RUNNING
        return True

    def _mind_peers(self) -> None:
        control = self.control
        sessions = self.sessions
        if control.wants_probe:
            control.wants_probe = False
            self.input_set.probe()
        if sessions.turn(control.neighbours):
            self.input_set.use_session(sessions.id)
        control.has_news |= self.input_set.takeovers.turn()
        for session in self.input_set.take_emptied():
            sessions.forget(session)
            control.has_news = True
        while control.orders:
            order = control.orders.popleft()
            control.has_news = True
            if order.get("gateway") in (None, self.config.node.name):
                self._obey(order)

    def _obey(self, fields: dict[str, Any]) -> None:
        order = fields.get("order")
        name = str(fields.get("name"))
        if order == "accept-loss":
            self.acks.accept_losses()
        elif order == "forget-receiver":
            self.acks.retire(name)
        elif order == "forget-session":
            self.sessions.forget(name)
        elif order == "drain-session" and self._phase is Phase.RUNNING and name.isprintable():
            with suppress(*ODD_MESSAGE):
                filters = checked_filters(fields.get("filters", ()))
                self.input_set.empty(name, filters, str(fields.get("token"))[:16])

    def _apply_config(self) -> None:
        commit_log = self.commit_log
        config = self.config
        if commit_log.commit():
            self.acks.reconfigure(config)
        if commit_log.all_committed and not commit_log.blocked:
            self._config_due = False
            commit_log.set_strides(strides_of(config.capacities, self.plan.options.parts))
            commit_log.learnt.placer.traffic.set_receivers(config.receiver_of_parts())

    def _commit_at(self) -> float:
        if self._demand is Demand.INPUT:  # we are behind, so no sender is waiting for us yet
            return self._pace.due_at
        return min([self._pace.due_at, *(origin.window.stalls_at for origin in self.intake.inputs)])

    def _commit(self) -> bool:
        router = self.commit_log.router
        now = self._clock()
        if not router.has_pending:
            self._flush_at = None
        elif self._flush_at is None and self._hold_s:
            self._flush_at = now + self._hold_s
        due = self._flush_at is not None and now >= self._flush_at
        flush = router.must_flush or due or self._phase is Phase.ALL_READ
        if router.has_batch:
            urgent = flush or self.intake.must_commit or self._phase is not Phase.RUNNING
            urgent |= bool(self.fleet and self.fleet.is_late and self._paces_itself)
            if now < self._commit_at() and not urgent:
                return False
            self._pace.committed(now)
        if flush:
            self._flush_at = None
        return self.commit_log.commit(flush)

    def watched(self) -> list[tuple[int, int]]:
        watched = self.control.link.watched()
        if self._phase is Phase.LISTENING:
            return watched
        watched += self.publisher.link.watched()
        if self.fleet:
            watched += self.fleet.link.watched(self._phase is Phase.RUNNING)
        for origin in self.intake.inputs:
            watched += origin.watched(not self.commit_log.blocked)
        return watched

    def sleep_s(self) -> float:
        """How long to sleep, unless something in `watched` happens."""
        if self._demand is not Demand.NONE:
            return 0.0
        if self._phase is Phase.LISTENING:
            return min(self.control.sleep_s(), 0.1)
        now = self._clock()
        waits = [self.control.sleep_s(), self.acks.sleep_s()]
        waits += [1.0, self.publisher.sleep_s(), self.publisher.link.sleep_s()]
        if self.fleet and self._phase is Phase.RUNNING:
            waits.append(self.fleet.link.sleep_s())
        if self.commit_log.blocked:
            return min(0.25, *waits)
        waits += [origin.sleep_s() for origin in self.intake.inputs]
        if self.commit_log.router.has_batch:
            waits.append(self._commit_at() - now)
        if self._flush_at is not None:
            waits.append(self._flush_at - now)
        return min(0.05 if self.input_set.changing else 1.0, *waits)

    def alive(self) -> bool:
        """Whether the pipeline moves, or has a reason not to. The watchdog is fed only then."""
        signs = (self.intake.steps, self.commit_log.last, self.commit_log.sent)
        now = self._clock()
        if signs != self._signs or self._demand is not Demand.INPUT:
            self._signs = signs
            self._moved_at = now
        return now - self._moved_at < _STALL_S

    def stop(self) -> None:
        self._phase = Phase.STOPPING
        self._demand = Demand.INPUT
        for origin in self.intake.inputs:
            origin.stop()

    def close(self) -> None:
        if self.commit_log.commit(flush=True):
            self.intake.committed()
        for origin in self.intake.inputs:
            origin.close()
        if self.fleet:
            self.fleet.close()
        self.control.link.close()
        self.publisher.link.close()
        self.commit_log.close()
