"""Opens the state directory after any kind of stop, and rebuilds the core from it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from hyperweir._gateway.log import snapshot
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.log.ledger import KEYS, Ledger, Mark, new_epoch
from hyperweir._gateway.log.settings import LogSettings
from hyperweir._gateway.log.snapshot import Learnt
from hyperweir._gateway.log.spool import NAME, SALVAGED, WAL, Damaged, Spool, wal_is_foreign
from hyperweir._gateway.memory_plan import Plan
from hyperweir_core.stream.router import Router

log = logging.getLogger(__name__)


@dataclass
class Recovered:
    """The state as it stood at the last commit."""

    spool: Spool
    ledger: Ledger  # its `seqs` are the router's own, and current
    learnt: Learnt
    router: Router
    mark: Mark
    snapshot_at: int | None  # None if the files no longer describe this core
    unsent: int = 0
    unsaved_bytes: int = 0  # of batches after the snapshot
    is_new: bool = False
    damage: list[str] = field(default_factory=list)


def _open_spool(
    disk: Disk, wal_bytes: int, mark: Mark, snapshot_at: int, progress: Callable[[], None]
) -> tuple[Spool, Ledger | None, int, list[str]]:
    """The spool, its ledger, its last batch, and what was wrong with it."""
    damage = []
    if wal_is_foreign(disk):
        damage.append(f"the spool's log is damaged; it is now in {disk.set_aside(WAL)}")
    spool = Spool(disk, wal_bytes)

    def inspect() -> tuple[Ledger | None, int]:
        ledger = Ledger.read(spool)
        for key in KEYS:
            spool.get(key)
        last = ledger.upto if ledger else 0
        for batch in spool.scan(0):
            last = max(last, batch.id)
            progress()
        return ledger, last

    try:
        spool.prepare()
        spool.verify()
        ledger, last = inspect()
        if spool.get(SALVAGED):
            damage.append("the spool was damaged, and was salvaged by a start that did not finish")
    except Damaged as error:
        spool, count, place = spool.salvage(KEYS, min(mark.sent, snapshot_at), mark.last)
        damage.append(f"{error}; {count} batches were saved, and the old file is in {place}")
        ledger, last = inspect()
    expected = max(mark.last, snapshot_at)
    if last < expected:
        cause = f"the spool ends at batch {last}, but batch {expected} had been committed"
        if not damage:
            name = WAL if disk.size(WAL) else NAME
            cause += f"; a copy of {name} is in {disk.set_aside(name, copy=True)}"
        damage.append(cause)
    return spool, ledger, max(last, expected), damage


def recover(
    disk: Disk, settings: LogSettings, plan: Plan, progress: Callable[[], None]
) -> Recovered:
    mark = Mark.unpack(disk.read_mark())
    learnt = Learnt(plan, progress)
    snapshot_at, changes, flaws = learnt.restore(disk)
    spool, found, last, damage = _open_spool(
        disk, settings.wal_bytes, mark, snapshot_at or 0, progress
    )
    ledger = found or Ledger()
    parts = plan.options.parts
    if snapshot_at is not None and snapshot_at < ledger.learn_after:  # a reset was cut off
        learnt.clear()
        snapshot_at = None

    # With its ledger lost, the spool may hold any part.
    wanted = parts if found or not last else 1 << 16
    ledger.seqs.frombytes(bytes(8 * max(wanted - len(ledger.seqs), 0)))
    router = Router(
        learnt.placer,
        ledger.seqs,
        hold=settings.holds,
        batch_bytes=settings.batch_bytes,
        pending_bytes=settings.pending_bytes,
        max_bytes=settings.max_record,
        max_nets=settings.max_nets,
        copies_bytes=settings.copies_bytes,
    )
    router.accepted = ledger.accepted
    mark = Mark(last, min(max(mark.sent, ledger.sent), last))
    state = Recovered(spool, ledger, learnt, router, mark, snapshot_at, is_new=not found)
    fewer_parts = len(ledger.loads) > parts
    if found:
        ledger.loads.extend([0] * (parts - len(ledger.loads)))
    learnt.engine.meanwhile = progress
    repeats = learnt.placer.repeats
    if flaws and not (repeats and repeats.stats()["entries"]):
        ledger.forget_places()
    _replay(state, not fewer_parts, progress)

    if fewer_parts:
        ledger.learn_after = last
        state.snapshot_at = None
        ledger.forget_places()
    if damage:
        # A lost batch may have been published. Its `seq`s must not name other records.
        begin_epoch(ledger, new_epoch())
        damage.append(f"records may be missing, so a new epoch begins: {ledger.epoch}")
    if flaws:
        place = disk.set_aside(snapshot.NAME)
        damage.append(f"the snapshot is damaged: {'; '.join(flaws)}; it is now in {place}")
    if damage or changes:
        state.snapshot_at = None
    if changes:
        router.forget_buffer()
    if changes and snapshot_at is not None:
        log.info("the core keeps what fits, as these changed: %s", ", ".join(changes))
    elif changes:
        log.warning(
            "the core starts empty, as these changed: %s. %d unsent records keep their parts",
            ", ".join(changes),
            state.unsent,
        )
    state.damage = damage
    return state


def begin_epoch(ledger: Ledger, epoch: str) -> None:
    ledger.epoch = epoch
    memoryview(ledger.seqs).cast("B")[:] = bytes(8 * len(ledger.seqs))


def _replay(state: Recovered, parts_exist: bool, progress: Callable[[], None]) -> None:
    ledger = state.ledger
    router = state.router
    learn_after = max(state.snapshot_at or 0, ledger.learn_after)
    # The ledger's loads make up for batches that the core has not seen and the spool has lost.
    loads_due = parts_exist and bool(ledger.loads) and learn_after < ledger.upto
    for batch in state.spool.scan(min(learn_after, ledger.upto, state.mark.sent)):
        if loads_due and batch.id > ledger.upto:
            state.learnt.engine.set_loads(ledger.loads)
            loads_due = False
        if batch.id > min(learn_after, ledger.upto):
            router.replay(
                batch.body,
                learn=parts_exist and batch.id > learn_after,
                count=batch.id > ledger.upto and batch.origin.epoch == ledger.epoch,
            )
            state.unsaved_bytes += len(batch.body)
        if batch.id > ledger.upto:
            ledger.note_run(batch)
        if batch.id > state.mark.sent:
            state.unsent += batch.records
        router.accepted = max(router.accepted, batch.accepted)
        ledger.stamp_ms = max(ledger.stamp_ms, batch.stamp_ms)
        progress()
    if loads_due:
        state.learnt.engine.set_loads(ledger.loads)
