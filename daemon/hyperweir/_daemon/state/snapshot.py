"""What the daemon has learnt (the core, recent vertices, the sample), and its file."""

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from hyperweir import _container
from hyperweir._daemon.plan import Plan
from hyperweir._daemon.state.disk import Disk
from hyperweir._errors import ServiceError
from hyperweir._options import Options, make_engine
from hyperweir_core.engine.loop import Engine
from hyperweir_core.engine.sample import CutSample
from hyperweir_core.stream.repeats import Repeats

NAME = "snapshot"
_SIZE_TOLERANCE_BYTES = 1 << 20
# The options that say what the core's bytes mean. The balance rule may change under them.
_LAYOUT = ("parts", "algorithm", "memory", "seed", "ell", "hashes", "bits", "refine", "buffer")


def layout_of(options: Options) -> dict[str, Any]:
    return {key: getattr(options, key) for key in _LAYOUT}


def keeping_sizes(plan: Plan, disk: Disk) -> Plan:
    """The plan with the snapshot's table sizes, if they were made for it and still about fit.

    The interpreter's size wavers between starts and releases, and another size empties the core.
    """
    with suppress(OSError, ValueError, KeyError, TypeError), disk.open(NAME) as file:
        meta = _container.Reader(file).meta
        budget, repeats, sample = meta["sizes"]
        options = replace(plan.options, memory=meta["layout"]["memory"])
        kept = replace(plan, options=options, repeats=repeats, sample=sample)
        alike = (budget, bool(repeats)) == (plan.budget, bool(plan.repeats))
        fits = kept.table_bytes <= plan.table_bytes + _SIZE_TOLERANCE_BYTES
        if alike and fits and layout_of(options) == meta["layout"]:
            return kept
    return plan


class Learnt:
    engine: Engine
    repeats: Repeats | None
    sample: CutSample

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.clear("repeats", "engine", "sample")

    def clear(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)  # freed first: there is no room for two
            if name == "engine":
                self.engine = make_engine(self._plan.options)
            elif name == "sample":
                self.sample = CutSample(self._plan.sample)
            else:
                self.repeats = Repeats(self._plan.repeats) if self._plan.repeats else None

    def _sections(self) -> dict[str, list[memoryview]]:
        tables = {"repeats": self.repeats, "engine": self.engine, "sample": self.sample}
        return {name: table.arena.regions() for name, table in tables.items() if table}

    def save(self, disk: Disk, batch: int, progress: Callable[[], None]) -> None:
        def put(data: bytes | memoryview) -> None:
            file.write(data)
            progress()

        meta = {
            "batch": batch,
            "layout": layout_of(self._plan.options),
            "sizes": [self._plan.budget, self._plan.repeats, self._plan.sample],
        }
        with disk.replace(NAME) as file:
            _container.write(put, meta, self._sections())

    def restore(self, disk: Disk) -> tuple[int | None, list[str], list[str]]:
        """Load all that is intact and still fits.

        Returns the batch that the core is at (None if it starts empty), the settings that
        changed, and the damage found.
        """
        changes: list[str] = []
        damage: list[str] = []
        try:
            with disk.open(NAME) as file:
                reader = _container.Reader(file)
                batch, old = int(reader.meta["batch"]), dict(reader.meta["layout"])
                new = layout_of(self._plan.options)
                changes = [
                    f"{k} from {old.get(k)} to {new[k]}" for k in new if old.get(k) != new[k]
                ]
                kept = [
                    name
                    for name in reader.sections
                    if self._restore_section(reader, name, old == new, old.get("parts"), damage)
                ]
        except FileNotFoundError:
            return None, changes, damage
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
                raise
            self.clear("repeats", "engine", "sample")
            return None, changes, [f"it cannot be read ({error.strerror})"]
        except _container.LaterVersion as error:
            raise ServiceError(f"{disk.path(NAME)}: {error}") from None
        except (ValueError, KeyError, TypeError) as error:
            return None, changes, [str(error)]
        return (batch if "engine" in kept else None), changes, damage

    def _restore_section(
        self, reader: _container.Reader, name: str, alike: bool, parts: object, damage: list[str]
    ) -> bool:
        usable = alike or (name == "repeats" and parts == self._plan.options.parts)
        regions = self._sections().get(name) if usable else None
        try:
            if regions and reader.fits(name, regions):
                reader.read_into(name, regions)
                getattr(self, name).restored()
                return True
            for region, _, data in reader.pieces(name):
                if regions and name == "repeats" and region == 1 and self.repeats:
                    self.repeats.absorb(data)
        except ValueError as error:
            if str(error) not in damage:
                damage.append(str(error))
            if regions:
                self.clear(name)
        return False
