"""The simulated site with stores, an asker, and an operator who swaps, restores and damages them.

`StoreSite(seed, folder).run(faults)` raises unless all of these hold:

- A confirmed record is in a store, or has expired by right, or `status` reports it.
- An answer that is given as whole has every such record that matches, once and in order.
- A site at rest gives a whole answer, also with one of two copies dead.
"""

import json
import os
import shutil
from collections import Counter
from contextlib import ExitStack, suppress
from unittest import mock

from hyperweir._client import finding
from hyperweir._config import parse
from hyperweir._config.receiver import ReceiverSettings
from hyperweir._errors import Incomplete, ServiceError
from hyperweir._gateway.delivery.acks import AckTracker
from hyperweir._protocol.questions import Question
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver.loop import ReceiverLoop
from hyperweir._receiver.sinks.store import hours, retention
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.merging import Merge
from hyperweir._receiver.sinks.store.retention import Retention
from hyperweir_core.stream.packing import Packer
from support.simulated_site import DEVICES, PARTS, RECEIVERS, Site

NOTICE_S = 25  # that a site may take to notice what has happened to a store
STEPS_BETWEEN = [3, 10, 25, 60] * 3 + [150, 600]  # faults; most come before the last is over


def key_of(line):
    record = json.loads(line)
    return record["epoch"].partition("_")[0], record["run"], record["part"], record["seq"]


def keys_in(path):
    """Empty if the file is damaged."""
    with suppress(hours.DamagedFile, ValueError, FileNotFoundError):
        return [key_of(line) for lines in hours.read(str(path)) for line in lines.splitlines()]
    return []


class StoreSite(Site):
    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        self.keep_s = self.rng.choice([None, 40, 200])
        self.has_copy = self.rng.random() < 0.4  # c then takes every part too
        self.stored_at = {}  # by store and record
        self.expired = set()
        self.forgiven = SeqSet()  # by the operator, who was told of them
        self.runs = {}  # by epoch, part and `seq`
        self.vertices = {}
        self.set_aside = []  # stores that the operator may merge back, with their receivers
        self.upset_at = 0
        self.twin = None
        self.storeless_twins = Counter()  # that ever ran, by name

    def config(self):
        config = super().config()
        if not self.has_copy:
            return config
        nodes = {name: [p for p, o in enumerate(self.owners) if o == name] for name in "ab"}
        nodes = {name: parts for name, parts in nodes.items() if parts} | {"c": f"0-{PARTS - 1}"}
        return parse(self.keys | {"nodes": nodes})

    def root(self, name):
        return self.folder / name

    def receiver(self, name, machine, store):
        keys = {"store": str(store), "keep": self.keep_s, "answer": True} if store else {}
        settings, broker = ReceiverSettings(name, **keys), self.config().mqtt.broker
        return ReceiverLoop(broker, "hyperweir", settings, outside=self.outside(machine))

    def start_receiver(self, name):
        if name not in self.stations:
            self.stations[name] = self.receiver(name, name, self.root(name))
            self.upset_at = self.now

    def note_accepted(self):
        for batch in self.gateway.commit_log._spool.scan(self.seen_upto):
            packer = Packer(batch.body)
            while not packer.empty:
                part, seq, _, text = packer.take(1, 0)
                self.runs.setdefault((batch.origin.epoch, part, seq), set()).add(batch.origin.run)
                self.vertices[*batch.origin[:2], part, seq] = json.loads(text)["vertex"]
        super().note_accepted()

    # The faults.

    def stop(self, name):
        """By a power cut, which keeps any amount of what was not synced."""
        if station := self.stations.pop(name, None):
            self.broker.cut(name)
            file = station._sinks.store.open
            station.close()
            for path in (self.root(name) / "state", *([file.path] if file else [])):
                with suppress(FileNotFoundError):
                    facts = os.stat(path)
                    least = min(self.synced.get(facts.st_ino, 0), facts.st_size)
                    os.truncate(path, self.rng.randint(least, facts.st_size))
            self.later(self.start_receiver, name)
        self.upset_at = self.now
        return name

    def kill_receiver(self):
        self.stop(self.rng.choice(RECEIVERS))

    def put_aside(self, name):
        aside = self.folder / f"aside-{self.counts.total()}-{self.rng.getrandbits(32)}"
        self.root(name).mkdir(exist_ok=True)
        self.set_aside.append((name, self.root(name).rename(aside)))

    def blank_store(self):
        self.put_aside(self.stop(self.rng.choice(RECEIVERS)))

    def swap_store(self):
        """An earlier store comes back, as does a disk that was not mounted for one boot."""
        if not self.set_aside:
            return self.blank_store()
        name, aside = self.set_aside.pop(self.rng.randrange(len(self.set_aside)))
        self.put_aside(self.stop(name))
        aside.rename(self.root(name))

    def restore_store(self):
        name = self.rng.choice(RECEIVERS)
        backup = self.folder / f"backup-{name}"
        if backup.exists():
            self.put_aside(self.stop(name))
            backup.rename(self.root(name))
        elif self.root(name).exists():
            shutil.copytree(self.root(name), backup)

    def damage_a_file(self):
        if paths := sorted(self.folder.glob("[abc]/*/*.jsonl*")):
            path = self.rng.choice(paths)
            data, harm = path.read_bytes(), self.rng.choice(["empty", "cut", "remove", "flip"])
            if harm == "flip" and path.suffix == ".gz" and len(data) > 60:
                path.write_bytes(data[:30] + bytes([data[30] ^ 255]) + data[31:])
            elif harm == "remove":
                path.unlink()
            else:
                path.write_bytes(data[: len(data) // 2 * (harm == "cut")])
            self.upset_at = self.now

    def start_a_twin(self):
        if not self.twin:
            store = self.rng.choice([None, self.folder / f"twin-{self.counts.total()}"])
            self.twin = self.receiver(name := self.rng.choice(RECEIVERS), "twin", store)
            self.storeless_twins[name] += store is None
            self.repairs.append((self.now + 40 * self.rng.random(), self.stop_twin, (name, store)))

    def stop_twin(self, name_and_store):
        self.broker.cut("twin")
        self.twin.close()
        self.twin, self.upset_at = None, self.now
        if name_and_store[1]:
            self.set_aside.append(name_and_store)

    def merge_back(self):
        if self.set_aside:
            name, aside = self.set_aside.pop()
            store = Store(str(self.root(self.stop(name))), Retention(), self.outside(name))
            store.recover()
            with suppress(ValueError):  # it may be an empty folder
                Merge(store).add_store(str(aside))
            store.turn_over()
            store.close()

    def ask(self):
        vertices = self.rng.choice([(), (), self.rng.sample(range(DEVICES), 3)])
        owed = self.confirmed() if self.gateway else set()
        power_cuts = self.counts["starts"]
        found = self.whole_answer(vertices)
        if found is not None and power_cuts == self.counts["starts"]:
            wanted = {key for key in owed if not vertices or self.vertices[key] in vertices}
            assert not self.unexcused(wanted - set(found)), "a part of an answer looks whole"
            self.counts["whole answers"] += 1

    FAULTS = (
        *(fault for fault in Site.FAULTS if fault is not Site.kill_receiver),
        *(kill_receiver, blank_store, swap_store, restore_store, restore_store, damage_a_file),
        *(start_a_twin, merge_back, ask, ask, ask),
    )

    # The checks.

    def start_gateway(self, _=None):
        self.counts["starts"] += 1
        self.upset_at = self.now
        super().start_gateway()

    def whole_answer(self, vertices=()):
        """None unless it is given as whole."""
        outside = self.outside("asker")._replace(wait=lambda *_: self.step(stormy=False))
        question, lines = Question.of((), vertices), b""
        try:
            broker = self.config().mqtt.broker
            lines = b"".join(finding.fetch_lines(broker, "hyperweir", question, outside=outside))
        except (Incomplete, ServiceError) as error:
            self.last_doubt = error
            return None
        times = [json.loads(line)["received"] for line in lines.splitlines()]
        found = list(map(key_of, lines.splitlines()))
        assert len(set(found)) == len(found) and times == sorted(times)
        return found

    def confirmed(self):
        """The records that the gateway no longer owes to some receiver of their part."""
        table = self.gateway.commit_log.ack_table
        return {
            (epoch, run, part, seq)
            for epoch, run, part, seq in self.accepted.keys() - self.notices
            if epoch not in table.ends
            or any(
                offsets.index(part) is not None and not offsets.unsettled(epoch, part, seq, seq + 1)
                for offsets in table.offsets.values()
            )
        }

    def unexcused(self, keys):
        """docs/design.md says that a `seq` which a restored gateway used twice counts once."""
        return {
            (epoch, run, part, seq)
            for epoch, run, part, seq in keys - self.expired
            if self.forgiven.absent(epoch, part, seq, seq + 1)
            and len(self.runs[epoch, part, seq]) == 1
        }

    def held_by(self, name):
        return {key for path in self.root(name).glob("*/*.jsonl*") for key in keys_in(path)}

    def held(self):
        return set().union(*map(self.held_by, RECEIVERS))

    def check_health(self, stats):
        is_calm = self.now > self.upset_at + NOTICE_S and not self.repairs
        if stats["healthy"] and is_calm and self.checked_below != self.upset_at:
            self.checked_below = self.upset_at
            self.counts["health checks"] += 1
            assert not self.unexcused(self.confirmed() - self.held()), "healthy over a loss"

    def step(self, stormy):
        if self.twin:
            self.twin.turn()
        super().step(stormy)

    def is_at_rest(self):
        return super().is_at_rest() and self.now > self.upset_at + NOTICE_S

    def watching(self):
        """Patches that note when records are stored, expire, and are given up."""
        append, delete, accept = Store.append, retention.delete, AckTracker.accept_losses
        record_ack = AckTracker._record_ack

        def appending(store, text, *more, **options):
            for line in text.splitlines():
                self.stored_at.setdefault((store.id, key_of(line)), self.now)
            append(store, text, *more, **options)

        def deleting(entry, root, reason):
            stores = (station._sinks.store for station in self.stations.values())
            store = next((store for store in stores if store.root == root), None)
            for key in keys_in(hours.path_of(entry.stem(root))) if store else ():
                age_s = self.now - self.stored_at.get((store.id, key), -1e9)
                assert age_s >= self.keep_s, "a record was deleted too early"
            for epoch, part, start, stop in entry.records.ranges():
                for seq in range(start, stop):
                    self.expired |= {(epoch, r, part, seq) for r in self.runs[epoch, part, seq]}
            delete(entry, root, reason)

        def accepting(tracker):
            for told in tracker.stats().values():
                self.forgiven |= SeqSet.unpack(told["given_up"])
                for store in told["stores"].values():
                    self.forgiven |= SeqSet.unpack(
                        store["acked" if store["is_absent"] else "missing"]
                    )
            accept(tracker)

        def acking(tracker, name, ack):
            """Until a gateway knows of a store, a twin that keeps nothing is the receiver."""
            if self.storeless_twins[name] and name not in tracker._ack_table.stores:
                self.forgiven.add(ack.records.epoch, *ack.records[3:])
            record_ack(tracker, name, ack)

        return (
            mock.patch.object(AckTracker, "_record_ack", acking),
            mock.patch.object(Store, "append", appending),
            mock.patch.object(retention, "delete", deleting),
            mock.patch.object(AckTracker, "accept_losses", accepting),
        )

    def _run(self, faults):
        with ExitStack() as patches:
            for patch in self.watching():
                patches.enter_context(patch)
            for _ in range(faults):
                for _ in range(self.rng.choice(STEPS_BETWEEN)):
                    self.step(stormy=self.rng.random() < 0.4)
                (fault := self.rng.choice(self.FAULTS))(self)
                self.counts[fault.__name__] += 1
            self.finish()
        self.counts["accepted"] = len(self.accepted)

    def finish(self):
        self.come_to_rest()
        self.check_health(self.monitor.stats())
        self.ask()
        for station in self.stations.values():
            for path in list(station._sinks.store.auditor._damaged.values()):
                os.unlink(path)
        self.upset_at = self.now
        self.come_to_rest()
        self.broker.publish("hyperweir/node/all/order", b'{"order":"accept-loss"}')
        for name in ("gw", "gw0", "gw1", "gw2"):  # as `retire` would
            for leaf in ("state", "stats") if name != self.name else ():
                self.broker.publish(f"hyperweir/node/{name}/{leaf}", b"", retain=True)
        self.come_to_rest()
        lost = self.unexcused(self.accepted.keys() - self.notices - self.held())
        assert not lost, "records are gone, and nobody was told"
        assert self.whole_answer() is not None, f"a site at rest is in doubt: {self.last_doubt}"
        if self.has_copy and not self.forgiven and self.held_by("a") <= self.held_by("c"):
            self.stop("a")
            self.repairs.clear()
            assert self.whole_answer() is not None, f"a copy is not enough: {self.last_doubt}"
            self.counts["dead copies"] += 1
