"""The process around the pipeline: start, the loop, signals, reload and a clean stop."""

import dataclasses
import gc
import logging
import os
import select
import signal
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress

from hyperweir import __version__
from hyperweir._config import Config, blaming, load
from hyperweir._config.sections import Partition
from hyperweir._errors import ConfigError, OptionError, ServiceError
from hyperweir._gateway.log import snapshot
from hyperweir._gateway.log.checkpoint import Saving
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.log.spool import Damaged, DiskFull
from hyperweir._gateway.loop import GatewayLoop, World
from hyperweir._gateway.memory_plan import (
    in_flight_bytes,
    interpreter_bytes,
    make_plan,
    resident_bytes,
)
from hyperweir._gateway.monitor.stats import Monitor
from hyperweir._gateway.peers.clone_detection import CloneDetector
from hyperweir._library.options import chooser_of, ignored_options
from hyperweir._mqtt import network
from hyperweir._schema import MIB, show_size
from hyperweir._supervisor import Supervisor
from hyperweir_core.base.arena import trim_heap, unmap_loader_tables

log = logging.getLogger(__name__)

_START_S = 4.5  # for the broker and the sources, before we say that we are ready regardless
_STOP_S = 10.0  # at a stop, to send what is left; the rest stays in the spool
_SIGN_OFF_S = 2.0  # for the last stats and `offline` to reach the broker
_GROWTH_BYTES = 2 * MIB  # of the interpreter, after it has started


def _can_become(running: Partition, new: Partition) -> bool:
    """Only the capacities and more parts need no restart. The default horizon follows the parts."""
    options = running.options
    if new.options.parts > options.parts:
        options = dataclasses.replace(options, parts=new.options.parts, horizon=new.options.horizon)
    return (options, running.routing) == (new.options, new.routing)


def live_changes(
    old: Config, new: Config, running: Config, may_add_parts: bool = True
) -> tuple[Config, list[str]]:
    """What can run now, and the changes that need a restart. The process began with `old`."""
    node = dataclasses.replace(old.node, log_level=new.node.log_level)
    live = dataclasses.replace(
        old, node=node, source=new.source, monitor=new.monitor, nodes=new.nodes
    )
    has_same_parts = new.partition.options.parts == running.partition.options.parts
    is_live = _can_become(running.partition, new.partition) and (may_add_parts or has_same_parts)
    live = dataclasses.replace(live, partition=new.partition if is_live else running.partition)
    keys = (field.name for field in dataclasses.fields(new))
    waiting = [f"[{key}]" for key in keys if getattr(new, key) != getattr(live, key)]
    if not is_live:
        live = dataclasses.replace(live, nodes=running.nodes)
    budget = old.node.ram_budget
    planned = dataclasses.replace(old, partition=live.partition)
    grown = in_flight_bytes(live, budget) > in_flight_bytes(planned, budget)
    # The new sources were checked against the new [mqtt], which is not the one running.
    moved = (new.mqtt.broker, new.mqtt.output.prefix) != (old.mqtt.broker, old.mqtt.output.prefix)
    if new.source != running.source and (
        moved or grown or interpreter_bytes(live) > interpreter_bytes(old)
    ):
        live = dataclasses.replace(live, source=running.source)
        waiting.append("[[source]]" if moved else "[[source]] (they need more buffers)")
    return live, waiting


class Service:
    """The gateway's process: it runs the loop, and answers signals and systemd."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._stop = self._reload = False
        self._bell, self._ringer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(self._ringer, warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        self._supervisor = Supervisor()
        logging.getLogger("hyperweir").addHandler(self._supervisor.log_handler())
        self._started_with = config = load(path)
        logging.getLogger("hyperweir").setLevel(config.node.log_level.upper())
        gc.collect()
        trim_heap()  # of what importing left behind
        unmap_loader_tables()
        with blaming(path):
            plan = make_plan(config, resident_bytes()[0] + _GROWTH_BYTES)
            disk = Disk(config.node.state_dir)
            plan = snapshot.keeping_sizes(plan, disk)
            origin = CloneDetector(disk)
            progress = self._supervisor.progress
            world = World(
                disk, network.dial, time.monotonic, self._wake, progress, origin.inherited
            )
            self._loop = GatewayLoop(config, plan, world)
        loop = self._loop
        commit_log = self._loop.commit_log
        if origin.change:
            commit_log.begin_epoch(
                f"the state may be in use elsewhere, or an old one: {origin.change}"
            )
        if commit_log.checkpoints.saving is not Saving.DUE:
            origin.note()
        config = loop.config
        self._monitor = Monitor(loop, time.monotonic)
        for key, needed in ignored_options(config.partition.options):
            log.warning("%s is ignored, as it is only for %s", key, needed)
        log.info(
            "hyperweir %s as %s: %d parts, %s with %s of %s; epoch %s, %d records to send",
            __version__,
            config.node.name,
            plan.options.parts,
            chooser_of(plan.options),
            show_size(plan.options.memory),
            show_size(plan.budget),
            commit_log.epoch,
            commit_log.unsent,
        )

    def _on_signal(self, number: int, _frame: object) -> None:
        self._reload |= number == signal.SIGHUP
        self._stop |= number != signal.SIGHUP

    def _wake(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._ringer, b"\0")

    def _sleep(self, watched: list[tuple[int, int]], timeout_s: float) -> None:
        timeout_s = min(timeout_s, self._supervisor.feed_every_s)
        events = network.wait([(self._bell, select.POLLIN), *watched], timeout_s)
        if any(descriptor == self._bell for descriptor, _ in events):
            os.read(self._bell, 1 << 12)

    def _turn_until(self, done: Callable[[], bool], limit_s: float) -> None:
        deadline = time.monotonic() + limit_s
        while time.monotonic() < deadline:
            self._loop.turn()
            self._supervisor.progress()
            if done():
                return
            self._sleep(self._loop.watched(), min(self._loop.sleep_s(), 0.1))

    def run(self) -> None:
        loop = self._loop
        monitor = self._monitor
        supervisor = self._supervisor
        # `online` and READY promise that what is sent from now on will be read.
        self._turn_until(lambda: loop.has_started or self._stop, _START_S)
        supervisor.ready()
        log.info("ready")
        while not self._stop:
            if self._reload:
                self._reload = False
                self._reconfigure()
            loop.turn()
            monitor.turn()
            supervisor.status(monitor.summary)
            if loop.alive():
                supervisor.progress()
            elif not supervisor.watching:
                raise ServiceError("the pipeline has stalled")
            self._sleep(loop.watched() + monitor.watched(), min(loop.sleep_s(), monitor.sleep_s()))
        self._shut_down()

    def _reconfigure(self) -> None:
        try:
            config = load(self._path)
            with blaming(self._path):
                make_plan(config, self._loop.plan.interpreter)
        except ConfigError as error:
            log.error("reload refused, the old configuration stays: %s", error)
            self._monitor.reloaded(f"the last reload was refused: {error}")
            return
        running = self._loop.config  # which may go on under an earlier name
        live, waiting = live_changes(self._started_with, config, running)
        if live.partition.options != running.partition.options and not self._add_parts(live):
            live, waiting = live_changes(self._started_with, config, running, may_add_parts=False)
        node = dataclasses.replace(live.node, name=running.node.name)
        live = dataclasses.replace(live, node=node)
        logging.getLogger("hyperweir").setLevel(live.node.log_level.upper())
        self._loop.reconfigure(live)
        self._loop.turn()
        note = f"a restart is needed for {', '.join(waiting)}" if waiting else ""
        self._monitor.reloaded(note)
        self._monitor.turn()
        log.log(logging.WARNING if note else logging.INFO, "reloaded%s", note and f"; {note}")

    def _add_parts(self, live: Config) -> bool:
        try:
            planned = dataclasses.replace(self._started_with, partition=live.partition)
            plan = make_plan(planned, self._loop.plan.interpreter)
        except OptionError:  # they fit only the larger budget that waits for a restart
            return False
        return self._loop.add_parts(plan)

    def _shut_down(self) -> None:
        loop = self._loop
        publisher = self._loop.publisher
        self._supervisor.stopping()
        loop.stop()
        self._turn_until(lambda: loop.is_finished, _STOP_S)
        self._monitor.sign_off()
        deadline = time.monotonic() + _SIGN_OFF_S
        while publisher.link.terms and time.monotonic() < deadline:
            publisher.turn(records=False)
            if publisher.quiet:
                break
            self._sleep(publisher.link.watched(), 0.05)
        loop.close()
        log.info("stopped; %d records stay in the spool", loop.commit_log.unsent)


def run(path: str) -> None:
    try:
        Service(path).run()
    except (Damaged, DiskFull, sqlite3.Error) as error:
        # The next start salvages a damaged spool; a failed sync must not be tried again.
        raise ServiceError(f"the spool failed: {error}") from None
