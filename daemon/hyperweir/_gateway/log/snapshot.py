"""What the daemon has learnt (the core, recent vertices, the sample), and its file."""

import errno
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

from hyperweir._errors import ServiceError
from hyperweir._gateway.log.disk import Disk
from hyperweir._gateway.memory_plan import Plan
from hyperweir._library import container
from hyperweir._library.options import REFINEMENTS, Options, make_engine
from hyperweir._library.placing import regions_of, sections_of
from hyperweir_core.devices.following import Follower
from hyperweir_core.devices.gathering import Gatherer
from hyperweir_core.devices.placer import Placer
from hyperweir_core.devices.repeats import Repeats
from hyperweir_core.devices.ways import placer_for
from hyperweir_core.engine.loop import Engine
from hyperweir_core.engine.sample import CutSample

NAME = "snapshot"
_SIZE_TOLERANCE_BYTES = 1 << 20  # over the plan; the interpreter's allowance covers it
# The options that say what the core's bytes mean. The balance rule may change under them.
_LAYOUT = ("parts", "algorithm", "memory", "seed", "ell", "hashes", "bits", "refine", "buffer")
_RESIZING = {"parts", "memory", "refine", "buffer"}  # those of them that keep what fits
_PIECE_BYTES = 1 << 16  # read at a time, as there is no room for a second table


def layout_of(options: Options) -> dict[str, Any]:
    return {key: getattr(options, key) for key in _LAYOUT}


def keeping_sizes(plan: Plan, disk: Disk) -> Plan:
    """The plan with the snapshot's table sizes, if they were made for it and still about fit.

    The interpreter's size wavers between starts and releases, and resizing costs time.
    """
    with suppress(OSError, ValueError, KeyError, TypeError), disk.open(NAME) as file:
        meta = container.Reader(file).meta
        budget, repeats, sample, follower = [*meta["sizes"], 0][:4]
        options = replace(plan.options, memory=meta["layout"]["memory"])
        kept = replace(plan, options=options, repeats=repeats, sample=sample, follower=follower)
        kept = replace(kept, versions=repeats * bool(plan.versions))
        uses = (budget, bool(repeats), bool(follower))
        alike = uses == (plan.budget, bool(plan.repeats), bool(plan.follower))
        fits = kept.table_bytes <= plan.table_bytes + _SIZE_TOLERANCE_BYTES
        if alike and fits and layout_of(options) == meta["layout"]:
            return kept
    return plan


class Restored(NamedTuple):
    """What came of loading the snapshot."""

    batch: int | None = None  # that the core is at; None if it starts empty
    changes: tuple[str, ...] = ()  # the settings that are not the snapshot's
    damage: tuple[str, ...] = ()


class _Saved:
    """A section that has passed its checksum, for a table of another size to take in."""

    def __init__(
        self, file: BinaryIO, sizes: list[int], meta: dict[str, Any], progress: Callable[[], None]
    ) -> None:
        self.sizes = sizes
        self.parts = meta["layout"]["parts"]
        self.earlier_sizes = meta.get("earlier_sizes", [])
        self._file = file
        self._start = file.tell()
        self._progress = progress

    def read(self, region: int, offset: int, size: int) -> bytes:
        if region >= len(self.sizes) or offset + size > self.sizes[region]:
            raise ValueError("its tables are inconsistent")
        self._file.seek(self._start + sum(self.sizes[:region]) + offset)
        return self._file.read(size)

    def pieces(self, region: int, item_bytes: int) -> Iterator[bytes]:
        step = _PIECE_BYTES // item_bytes * item_bytes
        for offset in range(0, self.sizes[region], step):
            yield self.read(region, offset, min(step, self.sizes[region] - offset))
            self._progress()


class _DamagedSection(Exception):
    """One section of the snapshot is damaged. The others may still be loaded."""


class Learnt:
    """The core's tables, which a snapshot saves and restores together."""

    placer: Placer

    def __init__(self, plan: Plan, progress: Callable[[], None]) -> None:
        self._plan = plan
        self._progress = progress
        self.clear()

    @property
    def engine(self) -> Engine:
        return self.placer.engine

    def clear(self) -> None:
        self.__dict__.pop("placer", None)  # freed first: there is no room for two
        plan = self._plan
        engine = make_engine(plan.options)
        engine.sample = CutSample(plan.sample)
        self.placer = placer_for(
            engine, plan.options, plan.repeats, plan.follower, plan.recent_sample
        )
        self.placer.versions = Repeats(plan.versions) if plan.versions else None

    def resize(self, plan: Plan, disk: Disk) -> Restored:
        """Make the tables of another plan, and fill them from the snapshot."""
        self._plan = plan
        self.clear()
        return self.restore(disk)

    def save(self, disk: Disk, batch: int) -> None:
        def put(data: bytes | memoryview) -> None:
            file.write(data)
            self._progress()

        plan = self._plan
        meta = {
            "batch": batch,
            "layout": layout_of(plan.options),
            "sizes": [plan.budget, plan.repeats, plan.sample, plan.follower],
            "earlier_sizes": self.engine.earlier_sizes,
        }
        sections = {name: regions_of(table) for name, table in sections_of(self.placer).items()}
        with disk.replace(NAME) as file:
            container.write(put, meta, sections)

    def restore(self, disk: Disk) -> Restored:
        """Load all that is intact and still fits."""
        damage: dict[str, str] = {}  # by section
        while True:
            try:
                with disk.open(NAME) as file:
                    return self._load(file, damage)
            except _DamagedSection as error:
                damage[error.args[0]] = error.args[1]
            except FileNotFoundError:
                return Restored()
            except OSError as error:
                if error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
                    raise
                damage = {"": f"it cannot be read ({error.strerror})"}
            except container.LaterVersion as error:
                raise ServiceError(f"{disk.path(NAME)}: {error}") from None
            except (ValueError, KeyError, TypeError) as error:
                damage = {"": str(error)}
            self.clear()
            if "" in damage:
                return Restored(damage=(damage[""],))

    def _load(self, file: BinaryIO, damage: dict[str, str]) -> Restored:
        reader = container.Reader(file)
        old = dict(reader.meta["layout"])
        new = layout_of(self._plan.options)
        changed = [key for key in new if old.get(key) != new[key]]
        batch = None
        start = file.tell()
        for name, sizes in reader.sections.items():
            file.seek(start)
            start += sum(sizes) + container.CRC_BYTES
            try:
                if name not in damage and self._take(reader, file, name, changed):
                    batch = int(reader.meta["batch"]) if name == "engine" else batch
            except ValueError as error:
                raise _DamagedSection(name, str(error)) from None
        changes = tuple(f"{key} from {old.get(key)} to {new[key]}" for key in changed)
        return Restored(batch, changes, tuple(dict.fromkeys(damage.values())))

    def _take(
        self, reader: container.Reader, file: BinaryIO, name: str, changed: list[str]
    ) -> bool:
        table = sections_of(self.placer).get(name)
        old = reader.meta["layout"]
        if table is None or old["parts"] > self._plan.options.parts:
            return False
        outdated = changed if name in ("engine", "sample") else "parts" in changed
        if not outdated and isinstance(table, Engine):
            table.prepare_for(reader.sections[name], may_drop_rows=False)
        if not outdated and reader.fits(name, regions_of(table)):
            reader.read_into(name, regions_of(table))
            if isinstance(table, Engine):
                table.set_earlier_sizes(reader.meta.get("earlier_sizes", []))
            table.restored()
            return True
        if not isinstance(table, Engine | Repeats | Follower | Gatherer):
            return False
        counts_pins = [kind in REFINEMENTS for kind in (old["refine"], self._plan.options.refine)]
        other_kind = set(changed) - _RESIZING or counts_pins[0] != counts_pins[1]
        if isinstance(table, Engine) and other_kind:
            return False
        saved = _Saved(file, reader.sections[name], reader.meta, self._progress)
        for _ in reader.pieces(name):
            self._progress()
        return table.absorb(saved)
