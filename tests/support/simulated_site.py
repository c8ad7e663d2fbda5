"""A real gateway and real receivers around a simulated broker, and an operator who meddles.

`Site(seed, folder).run(faults)` raises unless each accepted record ends in a receiver's file,
once, or is counted as lost; or if the gateway ever calls itself healthy over a loss.
"""

import copy
import json
import logging
import os
import random
import sqlite3
from collections import Counter
from contextlib import closing
from unittest import mock

from hyperweir._config import parse
from hyperweir._config.receiver import ReceiverSettings
from hyperweir._gateway.loop import GatewayLoop, World
from hyperweir._gateway.memory_plan import make_plan
from hyperweir._gateway.monitor import wear
from hyperweir._gateway.monitor.stats import Monitor
from hyperweir._mqtt.connection import Outside
from hyperweir._receiver.loop import ReceiverLoop
from hyperweir_core.stream.packing import Packer
from support.simulated_broker import Broker
from support.simulation import PowerCut, SimulatedDisk

PARTS, DEVICES, RECEIVERS = 6, 60, ("a", "b", "c")


class Site:
    def __init__(self, seed, folder):
        self.rng = rng = random.Random(seed)
        self.folder, self.now, self.counts = folder, 1.0, Counter()
        self.broker, self.disk = Broker(rng, rng.choice([5, 50, 1000])), SimulatedDisk(rng)
        self.name, self.drained, self.backup = "gw", None, None
        self.owners = [RECEIVERS[part % 3] for part in range(PARTS)]
        self.ever_owned = set(enumerate(self.owners))
        self.padding = "x" * rng.choice([0, 0, 600])  # with it, the spool runs out of room
        self.gateway = self.monitor = None
        self.stations, self.synced = {}, {}
        self.repairs = [(rng.random() * 20, self.start_receiver, name) for name in RECEIVERS]
        self.repairs.append((0, self.start_gateway, None))
        self.accepted = {}  # the batch of each (epoch, run, part, seq); a run may begin a new epoch
        self.notices = set()
        self.seen_upto = self.checked_below = 0
        self.was_short_of_room = False
        self.accepts_losses = True  # now and then, whatever they are
        self.protocol = rng.choice(["3.1.1", "5"])
        self.clock_errors = Counter()  # of the wall clocks, by machine

    def config(self):
        nodes = {
            name: {"parts": parts, "capacity": len(parts) * (name != self.drained)}
            for name in RECEIVERS
            if (parts := [part for part, owner in enumerate(self.owners) if owner == name])
        }
        self.keys = {
            "node": {"name": self.name, "ram_budget": "29MiB"},
            "partition": {"parts": PARTS, "repeat": "follow", "churn": 0.05},
            "mqtt": {"protocol": self.protocol, "max_records": 7},
            "source": {"type": "mqtt", "topic": "in"},
            "spool": {"max_size": "256KiB"},
            "monitor": {"interval": 1},
            "nodes": nodes,
        }
        return parse(self.keys)

    def clock(self):
        return self.now

    def wall_clock(self, machine):
        return lambda: 1_800_000_000 + self.now + self.clock_errors[machine]

    def outside(self, machine):
        dial = self.broker.dialer(machine)
        return Outside(dial, self.clock, self.wall_clock(machine), machine=lambda: machine)

    def later(self, repair, argument=None):
        delay_s = self.rng.choice([0.2, 2, 15]) * self.rng.random()
        self.repairs.append((self.now + delay_s, repair, argument))

    def start_gateway(self, _=None):
        config, dial = self.config(), self.broker.dialer("gateway")
        world = World(
            self.disk,
            dial,
            self.clock,
            lambda: None,
            lambda: None,
            wall_clock=self.wall_clock("gateway"),
        )
        self.gateway = GatewayLoop(config, make_plan(config), world)
        self.monitor = Monitor(self.gateway, self.clock, lambda: (0, 0))
        self.note_accepted()

    def start_receiver(self, name):
        path = str(self.folder / name)
        settings = ReceiverSettings(name, output=path, table=f"{path}.db")
        outside = self.outside(name)
        self.stations[name] = ReceiverLoop(
            self.config().mqtt.broker, "hyperweir", settings, outside=outside
        )

    def fsync(self, descriptor):
        facts = os.fstat(descriptor)
        self.synced[facts.st_ino] = facts.st_size

    def note_accepted(self):
        for batch in self.gateway.commit_log._spool.scan(self.seen_upto):
            self.seen_upto = batch.id
            packer = Packer(batch.body)
            while not packer.empty:
                part, seq, _, text = packer.take(1, 0)
                key = batch.origin.epoch, batch.origin.run, part, seq
                self.accepted[key] = batch.id
                if b'"to":' in text:
                    self.notices.add(key)

    # The faults.

    def kill_gateway(self):
        if self.gateway:
            self.power_cut()

    def power_cut(self):
        self.gateway = None
        self.disk.power_on()
        self.broker.cut("gateway")
        self.later(self.start_gateway)

    def kill_receiver(self):
        if station := self.stations.pop(name := self.rng.choice(RECEIVERS), None):
            self.broker.cut(name)
            station.close()
            for path in (self.folder / name, self.folder / f"{name}.state"):
                facts = path.stat()  # a power cut keeps any amount of what was not synced
                least = min(self.synced.get(facts.st_ino, 0), facts.st_size)
                os.truncate(
                    path, self.rng.choice([facts.st_size, self.rng.randint(least, facts.st_size)])
                )
            self.later(self.start_receiver, name)

    def kill_broker(self):
        if self.broker.up:
            self.broker.kill(forget=self.rng.random() < 0.5)
            self.later(lambda _: setattr(self.broker, "up", True))

    def deny_parts(self):
        self.broker.drops_parts = True
        self.later(lambda _: setattr(self.broker, "drops_parts", False))

    def cut_a_connection(self):
        if self.broker.wires:
            self.rng.choice(self.broker.wires).alive = False

    def reload(self):
        self.ever_owned |= set(enumerate(self.owners))
        if self.gateway:
            self.gateway.reconfigure(self.config())

    def hand_over(self):
        self.owners[self.rng.randrange(PARTS)], self.drained = self.rng.choice(RECEIVERS), None
        self.reload()

    def drain(self):
        self.drained = self.rng.choice([None, *RECEIVERS]) if len(set(self.owners)) > 1 else None
        self.reload()

    def set_a_clock(self):
        """No two machines are wrong alike, not even in a message that is still on its way."""
        self.clock_errors.clear()
        error_s = self.rng.choice([0, 7, -7, 3.2e7, -3.2e7, -1.7e9])
        machines = ["gateway", *RECEIVERS]
        machine = self.rng.choice(machines)
        self.clock_errors[machine] = error_s * (1 + machines.index(machine) / 100)

    def rename(self):
        self.kill_gateway()
        self.name = f"gw{self.rng.randrange(3)}"

    def restore(self):
        """What was accepted after the backup goes with the card, so it need not arrive."""
        if self.backup and self.gateway:
            self.kill_gateway()
            files, last = self.backup
            self.disk.files, self.disk.marks, self.disk.notes = copy.deepcopy(files)
            self.accepted = {key: batch for key, batch in self.accepted.items() if batch <= last}
            self.seen_upto, self.checked_below = last, 0

    FAULTS = (
        *(kill_gateway, kill_receiver, kill_receiver, kill_broker, deny_parts, cut_a_connection),
        *(hand_over, drain, rename, restore, set_a_clock),
    )

    # The checks.

    def held(self):
        """The records in any file, after checking each file."""
        found = {}
        for name in RECEIVERS:
            path = self.folder / name
            lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
            own = {
                (r["epoch"].partition("_")[0], r["run"], r["part"], r["seq"]): r
                for r in map(json.loads, lines)
            }
            assert len(own) == len(lines), f"{name} has a record twice"
            assert {(part, name) for _, _, part, _ in own} <= self.ever_owned
            found |= own
        return found

    def gone(self, below):
        """Records in no file, of batches before `below`. A drained part's notices do not count."""
        missing = {
            key for key, batch in self.accepted.items() if batch < below
        } - self.held().keys()
        return missing - self.notices

    def check_health(self, stats):
        first = next(iter(self.gateway.commit_log._spool.scan(0)), None)
        below = first.id if first else self.seen_upto + 1
        if stats["healthy"] and below > self.checked_below:
            self.checked_below = below
            assert len(self.gone(below)) <= self.lost("accepted"), "healthy over a loss"

    def lost(self, kind="lost"):
        return sum(
            getattr(loss, kind) for loss in self.gateway.commit_log.ack_table.losses.counts.values()
        )

    def step(self, stormy):
        rng = self.rng
        self.now += rng.random() * 0.1
        if stormy and self.broker.up and rng.random() < 0.3:
            devices = [rng.randrange(DEVICES) for _ in range(rng.choice([1, 3, 20]))]
            records = [
                {
                    "vertex": d,
                    "nets": [(d + int(self.now) // 30 * (d % 2)) % 9],
                    "payload": self.padding,
                }
                for d in devices
            ]
            self.broker.publish("in", json.dumps(records).encode())
        if rng.random() < 0.01:
            self.broker.save()
        self.broker.step()
        for station in self.stations.values():
            station.turn()
        self.disk.risk = 0.002 * stormy
        try:
            for due in [repair for repair in self.repairs if repair[0] <= self.now]:
                self.repairs.remove(due)
                due[1](due[2])
            if self.gateway:
                self.turn_gateway(stormy)
        except PowerCut:
            self.counts["power_cut"] += 1
            self.power_cut()

    def turn_gateway(self, stormy):
        self.gateway.turn()
        self.note_accepted()
        self.was_short_of_room |= self.gateway.commit_log.space.used_bytes > 150 << 10
        self.monitor.turn()
        if self.rng.random() < 0.05:
            self.check_health(self.monitor.stats())
        if stormy and self.rng.random() < 0.005:
            files = self.disk.files, self.disk.marks, self.disk.notes
            self.backup = copy.deepcopy(files), self.seen_upto
        if self.rng.random() < 0.002 and self.accepts_losses:
            self.broker.publish("hyperweir/node/all/order", b'{"order":"accept-loss"}')

    def is_at_rest(self):
        if self.repairs or self.gateway.commit_log.unsent or not self.gateway.has_started:
            return False
        lags = [own["lag"] for own in self.gateway.acks.stats().values()]
        return not any(lags) and self.gateway.commit_log.all_committed

    def come_to_rest(self):
        calm = 0
        for _ in range(10_000):
            self.step(stormy=False)
            if (calm := calm + 1 if self.is_at_rest() else 0) == 100:
                return
        raise AssertionError(f"it does not come to rest: {self.monitor.stats()['receivers']}")

    def table_rows(self):
        for name in sorted(set(self.owners)):
            with closing(sqlite3.connect(self.folder / f"{name}.db")) as table:
                yield from (
                    int(vertex) for (vertex,) in table.execute("SELECT vertex FROM vertices")
                )

    def run(self, faults):
        logging.disable(logging.CRITICAL)
        try:
            with (
                mock.patch.multiple(os, fsync=self.fsync, urandom=self.rng.randbytes),
                mock.patch.object(wear, "_written_bytes", lambda: None),
            ):
                self._run(faults)
        finally:
            logging.disable(logging.NOTSET)
            for station in self.stations.values():
                station.close()
        return self.counts

    def _run(self, faults):
        upset_tables = [(Site.rename, Site.kill_receiver), (Site.restore,)]
        left_out = self.rng.choice([(), (), *[(Site.hand_over, *more) for more in upset_tables]])
        kinds = [fault for fault in self.FAULTS if fault not in left_out]
        for _ in range(faults):
            for _ in range(self.rng.choice([5, 50, 150])):
                self.step(stormy=True)
            (fault := self.rng.choice(kinds))(self)
            self.counts[fault.__name__] += 1
        self.come_to_rest()
        for device in range(DEVICES):
            self.broker.publish("in", b"%d 1" % device)
        self.come_to_rest()
        missing = len(self.gone(self.seen_upto + 1))
        assert missing <= self.lost(), "records are gone, and not counted as lost"
        assert self.was_short_of_room or not self.lost(), "records were lost while there was room"
        # docs/receivers.md says when a table may keep a row that it should not.
        unsure = self.counts["restore"] and (self.counts["rename"] or self.counts["kill_receiver"])
        if not (self.was_short_of_room or self.counts["hand_over"] or unsure):
            assert sorted(self.table_rows()) == list(range(DEVICES)), "the tables are wrong"
        self.counts.update(accepted=len(self.accepted), missing=missing, lost=self.lost())
