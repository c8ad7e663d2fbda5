"""The simulated site with stores, an asker, and an operator who swaps, restores and damages them.

`StoreSite(seed, folder).run(faults)` raises unless all of these hold:

- A confirmed record is in a store, or has expired by right, or `status` reports it.
- An answer that is given as whole has every such record that matches, once and in order.
- A site at rest gives a whole answer, also with one of two copies dead.
- With only `HARMLESS` faults, no store is left with records missing, though no loss is accepted.

The judge keeps plain sets of its own: who has acked, stored and deleted each record.
"""

import copy
import json
import os
import shutil
import sqlite3
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, suppress
from unittest import mock

from hyperweir._client import finding
from hyperweir._config import parse
from hyperweir._config.receiver import ReceiverSettings
from hyperweir._errors import Incomplete, ServiceError
from hyperweir._gateway.delivery.acks import AckTracker
from hyperweir._gateway.log.ack_table import AckTable
from hyperweir._protocol.questions import Question
from hyperweir._protocol.seqs import SeqSet
from hyperweir._receiver import reminders
from hyperweir._receiver.loop import ReceiverLoop
from hyperweir._receiver.sinks.store import hours, retention
from hyperweir._receiver.sinks.store.files import Store
from hyperweir._receiver.sinks.store.merging import Merge
from hyperweir._receiver.sinks.store.merging.line_files import LineFiles
from hyperweir._receiver.sinks.store.merging.other_store import OtherStore
from hyperweir._receiver.sinks.store.retention import Retention
from hyperweir_core.stream.packing import Packer
from support.simulated_site import DEVICES, PARTS, RECEIVERS, Site
from support.simulation import SimulatedDisk

NOTICE_S = 25  # that a site may take to notice what has happened to a store
STEPS_BETWEEN = [3, 10, 25, 60] * 3 + [150, 600]  # faults; most come before the last is over


def key_of(line):
    record = json.loads(line)
    return record["epoch"].partition("_")[0], record["run"], record["part"], record["seq"]


def places_in(packed):
    """The epoch, part and `seq` of each record in a set that `stats` lists."""
    ranges = SeqSet.unpack(packed).ranges()
    return {(epoch, part, seq) for epoch, part, *span in ranges for seq in range(*span)}


def keys_in(path):
    """Empty if the file is damaged."""
    with suppress(hours.DamagedFile, ValueError, FileNotFoundError):
        return [key_of(line) for lines in hours.read(str(path)) for line in lines.splitlines()]
    return []


def id_of(root):
    """None if no store was made in that folder."""
    if (root / "catalog.db").exists():
        with closing(sqlite3.connect(root / "catalog.db")) as catalog:
            return catalog.execute("SELECT value FROM meta WHERE key = 'id'").fetchone()[0]
    return None


class StoreSite(Site):
    def __init__(self, seed, folder):
        super().__init__(seed, folder)
        self.keeps = {name: self.rng.choice([None, 40, 200]) for name in RECEIVERS}
        self.uptimes = Counter()  # by how much each machine's was longer when it took the store
        self.has_copy = self.rng.random() < 0.4  # c then takes every part too
        self.stored_at = {}  # by store and record
        self.acked_by = defaultdict(set)  # the names, by record
        self.expired = defaultdict(set)  # the names whose stores have deleted it by right, likewise
        self.ran_as = defaultdict(set)  # the names, by the folder's inode; a copy has another
        self.names_of = defaultdict(set)  # the names, by a store's id
        self.taken_in = {}  # the name whose store has merged it, by a record of another site
        self.forgiven = set()  # by the operator, who was told of them
        self.runs = {}  # by epoch, part and `seq`
        self.before_restore = {}  # the confirmed records that a restored gateway has forgotten
        self.told_apart = {}  # the place of each record whose `seq` must no longer count once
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

    def outside(self, machine):
        uptime_s = self.uptimes[machine]
        clocks = {"clock": lambda: self.now + uptime_s, "boot": lambda: uptime_s}
        return super().outside(machine)._replace(**clocks)

    def root(self, name):
        return self.folder / name

    def receiver(self, name, machine, store):
        keys = {"store": str(store), "keep": self.keeps[name], "answer": True} if store else {}
        settings, broker = ReceiverSettings(name, **keys), self.config().mqtt.broker
        return ReceiverLoop(broker, "hyperweir", settings, outside=self.outside(machine))

    def start_receiver(self, name):
        if name not in self.stations:
            self.stations[name] = self.receiver(name, name, self.root(name))
            self.ran_as[self.root(name).stat().st_ino].add(name)
            self.names_of[self.stations[name]._sinks.store.id].add(name)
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
        self.taken_in = {key: taker for key, taker in self.taken_in.items() if taker != name}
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

    def copy_the_copys_folder(self):
        self.send_for(3)
        self.wait(2 * NOTICE_S)
        self.copy_anothers_folder(self.rng.choice(["ac", "bc"]))

    def copy_anothers_folder(self, names=None):
        name, other = map(self.stop, names or self.rng.sample(RECEIVERS, 2))
        # A clone of one of its own former stores is outside the promise.
        if self.root(other).exists() and name not in self.names_of[id_of(self.root(other))]:
            self.put_aside(name)
            shutil.copytree(self.root(other), self.root(name))

    def send_for(self, seconds):
        until = self.now + seconds
        while self.now < until:
            self.step(stormy=True)

    def restore_the_first_card(self):
        """It has the broker, the gateway and the store of `a`. The others may be off at first."""
        self.come_to_rest()
        self.send_for(self.rng.random())
        self.broker.save()
        image = copy.deepcopy((self.disk.files, self.disk.marks, self.disk.notes))
        saved, last, before = self.broker.saved, self.seen_upto, set(self.accepted)
        folder = shutil.copytree(self.root("a"), self.folder / f"image-{self.counts.total()}")
        self.send_for(1 + 3 * self.rng.random())
        self.come_to_rest_with_witnesses()
        self.wait(reminders._SAVE_S)  # a power cut may cost them the last minute
        forgotten = self.confirmed() & self.accepted.keys() - before
        self.before_restore |= dict.fromkeys(forgotten)
        self.forgive_what_was_given_up()

        self.kill_gateway()
        self.broker.saved = saved
        self.broker.kill(forget=False)
        self.later(lambda _: setattr(self.broker, "up", True))
        self.put_aside(self.stop("a"))
        folder.rename(self.root("a"))
        self.disk.files, self.disk.marks, self.disk.notes = image
        self.accepted = {key: batch for key, batch in self.accepted.items() if key in before}
        self.seen_upto, self.checked_below, self.backup = last, 0, None

        late = self.rng.choice(["", "b", "bc", "bc"])
        for name in late:
            self.keep_off(name)
        self.send_for(self.rng.choice([3, 20, 25]))
        for name in late:
            self.start_receiver(name)
        self.come_to_rest_with_witnesses()
        self.backup = None
        self.tell_apart(forgotten)
        self.check_health(self.monitor.stats())
        self.ask()

    def tell_apart(self, forgotten):
        """From now on, each record that shares its `seq` with one of these must be answered for."""
        places = {(epoch, part, seq) for epoch, _, part, seq in forgotten}
        self.told_apart |= {key: (key[0], *key[2:]) for key in forgotten}
        for epoch, run, part, seq in self.accepted.keys() & self.held() - forgotten:
            if (epoch, part, seq) in places:
                self.told_apart[epoch, run, part, seq] = f"{epoch}_{run}", part, seq

    def come_to_rest_with_witnesses(self):
        self.come_to_rest()
        while not all(station._control.link.terms for station in self.stations.values()):
            self.wait(NOTICE_S)

    def forgive_what_was_given_up(self):
        """Only the gateway knows of it, and of what a copied folder had deleted before it came."""
        for told in self.gateway.acks.stats().values():
            self.forgiven |= places_in(told["given_up"])
            for store in told["stores"].values():
                self.forgiven |= places_in(store["foreign"])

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

    def merge(self, source, name):
        """`source` is a store's folder, or a file of lines."""
        root = str(self.root(self.stop(name)))
        with closing(Store(root, Retention(), self.outside(name))) as store:
            store.recover()
            with suppress(ValueError), closing(LineFiles()) as lines:  # a folder may be empty
                if source.is_file():
                    lines.read(str(source))
                    lines.records()
                Merge(store).add((lines if source.is_file() else OtherStore(str(source))).pieces())
            store.turn_over()

    def merge_lines(self, lines, name):
        (self.folder / "lines").write_bytes(b"".join(lines))
        self.merge(self.folder / "lines", name)

    def merge_back(self):
        if self.set_aside:
            name, aside = self.set_aside.pop()
            self.merge(aside, name)

    def merge_a_store(self):
        """Another receiver's, or a backup."""
        name, other = self.rng.sample(RECEIVERS, 2)
        sources = [self.root(other), self.folder / f"backup-{name}"]
        if sources := [source for source in sources if source.exists()]:
            self.merge(self.rng.choice(sources), name)

    def merge_a_selection(self):
        lines = []
        for path in sorted(self.folder.glob("[abc]/*/*.jsonl")):
            lines += [line + b"\n" for line in path.read_bytes().split(b"\n")[:-1]]
        self.merge_lines(lines[:: self.rng.choice([1, 2, 7])], self.rng.choice(RECEIVERS))

    def merge_a_long_history(self):
        if not (self.taken_in or self.counts["merge_a_long_history"] > 1):
            self.merge_another_site(*self.rng.choice([(5, 256), (200, 1)]), seqs=[0])

    def lose_a_file_of_a_long_history(self):
        """The history has hundreds of parts or epochs, or thousands of holes."""
        shapes = [(8, 256, [0]), (72, 1, [0]), (1, 2, range(0, 3000, 2))]
        self.come_to_rest()
        name = self.merge_another_site(1, 1, range(10))
        taken_in = self.taken_in
        self.merge_another_site(*shapes[self.counts["long"] % 3], name)
        self.counts["long"] += 1
        self.taken_in = taken_in | self.taken_in
        self.stop(name)
        for path in list(self.root(name).glob("*/*.jsonl*")):
            if taken_in.keys() & keys_in(path):  # unless `keep` has been quicker
                path.unlink()
                self.counts["files of long histories"] += 1
        self.come_to_rest()
        self.check_health(self.monitor.stats())
        self.ask()

    def recover_from_a_copy_and_a_backup(self):
        self.come_to_rest()
        self.blank_store()
        name, backup = self.set_aside.pop()
        for other in sorted(set(RECEIVERS) - {name}):
            self.merge(self.root(other), name)
        self.merge(backup, name)
        had = {key for path in backup.glob("*/*.jsonl*") for key in keys_in(path)}
        assert had <= self.held_by(name), "a merge has left records out"

    def merge_another_site(self, epochs, parts, seqs, name=None):
        name, site = name or self.rng.choice(RECEIVERS), self.rng.getrandbits(32)
        head = {"node": "old", "run": "a1", "vertex": "v", "nets": []}
        head["received"] = "2020-01-01T00:00:00.000000Z"
        records = [
            {"node": "old", "epoch": f"{site:x}{epoch}", "part": part, "seq": seq} | head
            for epoch in range(epochs)
            for part in range(parts)
            for seq in seqs
        ]
        lines = [json.dumps(r, separators=(",", ":")).encode() + b"\n" for r in records]
        self.merge_lines(lines, name)
        self.come_to_rest()
        self.taken_in = dict.fromkeys(set(map(key_of, lines)) & self.held_by(name), name)
        return name

    def add_a_copy(self):
        self.has_copy = True
        self.reload()

    def move_to_another_machine(self):
        self.uptimes[self.stop(self.rng.choice(RECEIVERS))] += self.rng.randrange(10**4, 10**7)

    def keep_off(self, name):
        self.stop(name)
        self.repairs = [due for due in self.repairs if due[1:] != (self.start_receiver, name)]

    def wait(self, seconds):
        until = self.now + seconds
        while self.now < until:
            self.step(stormy=False)

    def ask_while_one_is_off(self):
        self.keep_off(name := self.rng.choice(RECEIVERS))
        self.kill_broker()
        self.wait(NOTICE_S)
        self.ask()
        self.start_receiver(name)

    def replace_the_gateway(self):
        """A store may be off meanwhile, or die with it. The others have had time to take note."""
        self.come_to_rest_with_witnesses()
        self.keep_off(name := self.rng.choice(RECEIVERS))
        if self.accepts_losses and self.rng.random() < 0.3:
            self.put_aside(name)
        self.forgive_what_was_given_up()
        self.kill_gateway()
        self.kill_broker()
        self.disk, self.backup, self.seen_upto = SimulatedDisk(self.rng), None, 0
        self.accepted = dict.fromkeys(self.accepted, 0)
        self.wait(2 * NOTICE_S)
        self.ask()
        self.start_receiver(name)
        self.come_to_rest()

    def swap_two_disks_for_a_while(self):
        self.come_to_rest()
        for _ in range(2):
            first, second = (self.root(self.stop(name)) for name in "ab")
            first.rename(self.folder / "disk")
            second.rename(first)
            (self.folder / "disk").rename(second)
            self.wait(2 * NOTICE_S)

    def recover_from_the_old_card(self):
        self.come_to_rest()
        self.blank_store()
        self.wait(NOTICE_S)
        self.merge_back()

    def ask(self):
        vertices = self.rng.choice([(), (), self.rng.sample(range(DEVICES), 3)])
        owed = self.confirmed() if self.gateway else set()
        power_cuts = self.counts["starts"]
        found = self.whole_answer(vertices)
        if found is not None and power_cuts == self.counts["starts"]:
            wanted = {key for key in owed if not vertices or self.vertices.get(key) in vertices}
            assert not self.unexcused(wanted - set(found)), "a part of an answer looks whole"
            self.counts["whole answers"] += 1

    FAULTS = (
        *(fault for fault in Site.FAULTS if fault is not Site.kill_receiver),
        *(kill_receiver, blank_store, swap_store, restore_store, restore_store, damage_a_file),
        *(start_a_twin, merge_back, ask, ask, ask, merge_a_store, merge_a_selection, add_a_copy),
        *(merge_a_long_history, move_to_another_machine, ask_while_one_is_off, replace_the_gateway),
        *(restore_the_first_card, copy_anothers_folder),
    )
    HARMLESS = (
        *(Site.kill_gateway, Site.kill_broker, Site.hand_over, kill_receiver, add_a_copy, ask),
        *(merge_a_store, merge_a_selection, merge_a_long_history, move_to_another_machine),
        *(replace_the_gateway, swap_two_disks_for_a_while, recover_from_the_old_card),
    )

    # The checks.

    def start_gateway(self, _=None):
        self.counts["starts"] += 1
        self.upset_at = self.now
        super().start_gateway()
        for batch in self.gateway.commit_log._spool.scan(0):  # it may have to ask for these again
            for part, start, stop, _ in Packer(batch.body).spans():
                for seq in range(start, stop):
                    self.acked_by.pop((*batch.origin[:2], part, seq), None)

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
        return {*self.taken_in, *(self.before_restore.keys() - self.notices)} | {
            (epoch, run, part, seq)
            for epoch, run, part, seq in self.accepted.keys() - self.notices
            if epoch not in table.ends
            or any(
                offsets.index(part) is not None and not offsets.unsettled(epoch, part, seq, seq + 1)
                for offsets in table.offsets.values()
            )
        }

    def unexcused(self, keys):
        """A `seq` that was used twice counts once, until the gateway has been reminded."""
        return {key for key in keys if not self.is_excused(key)}

    def is_excused(self, key):
        epoch, run, part, seq = key
        shared = epoch, part, seq
        if key not in self.told_apart and len(self.runs.get(shared, [run])) > 1:
            return True
        alias = f"{epoch}_{run}", part, seq
        places = {self.told_apart[key]} if key in self.told_apart else {shared, alias}
        has_expired = self.expired[key] and self.expired[key] >= self.acked_by[key]
        return bool(places & self.forgiven or has_expired)

    def held_by(self, name):
        return {key for path in self.root(name).glob("*/*.jsonl*") for key in keys_in(path)}

    def held(self):
        return set().union(*map(self.held_by, RECEIVERS))

    def check_health(self, stats):
        """Nobody can know what has happened to the disk of a receiver that is off."""
        all_run = not self.repairs and len(self.stations) == len(RECEIVERS)
        is_calm = self.now > self.upset_at + NOTICE_S and all_run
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
        record_ack, enter_ack = AckTracker._record_ack, AckTable.enter_ack

        def appending(store, text, *more, **options):
            for line in text.splitlines():
                self.stored_at.setdefault((store.id, key_of(line)), self.now)
            append(store, text, *more, **options)

        def deleting(entry, root, reason):
            name = os.path.basename(root)
            store = next((s._sinks.store for n, s in self.stations.items() if n == name), None)
            for key in keys_in(hours.path_of(entry.stem(root))) if store else ():
                age_s = self.now - self.stored_at.get((store.id, key), -1e9)
                assert age_s >= self.keeps[name], "a record was deleted too early"
            for alias, part, seq in places_in(entry.by_run.pack()):
                names = self.ran_as[os.stat(root).st_ino] if store else {name}
                self.expired[*alias.split("_"), part, seq] |= names
            delete(entry, root, reason)

        def accepting(tracker):
            for told in tracker.stats().values():
                self.forgiven |= places_in(told["given_up"])
                for store in told["stores"].values():
                    self.forgiven |= places_in(store["acked" if store["is_absent"] else "missing"])
            accept(tracker)

        def entering(table, name, records, *more):
            _, epoch, run, part, *span = records
            for seq in range(*span):
                self.acked_by[epoch, run, part, seq].add(name)
            enter_ack(table, name, records, *more)

        def acking(tracker, name, ack):
            """Until a gateway knows of a store, a twin that keeps nothing is the receiver."""
            if self.storeless_twins[name] and name not in tracker._ack_table.stores.by_name:
                _, epoch, _, part, *span = ack.records
                self.forgiven |= {(epoch, part, seq) for seq in range(*span)}
            record_ack(tracker, name, ack)

        return (
            mock.patch.object(AckTracker, "_record_ack", acking),
            mock.patch.object(AckTable, "enter_ack", entering),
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
        for name, told in self.gateway.acks.stats().items():
            assert self.accepts_losses or not told["missing"], f"a false alarm over {name}"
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
        is_copied = self.held_by("a") <= self.held_by("c") and not self.keeps["c"]
        if self.has_copy and is_copied and not (self.forgiven or self.taken_in):
            self.stop("a")
            self.repairs.clear()
            assert self.whole_answer() is not None, f"a copy is not enough: {self.last_doubt}"
            self.counts["dead copies"] += 1
