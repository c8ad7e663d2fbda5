"""`Partitioner`: the core as a Python class."""

from __future__ import annotations

import io
import os
import threading
import time
import warnings
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, BinaryIO

from hyperweir._errors import OptionError, SnapshotError
from hyperweir._files import replacing
from hyperweir._library import container
from hyperweir._library.capacities import imbalance_of, strides_of
from hyperweir._library.options import (
    EXACT_ALGORITHMS,
    MAX_AMOUNT,
    Options,
    ignored_options,
    make_engine,
    make_options,
)
from hyperweir._library.placing import Table, make_placer, regions_of, sections_of, tables_for
from hyperweir._library.shortage import shortage_of
from hyperweir._public import public
from hyperweir._schema import integer, show_size, within
from hyperweir_core.base.keys import key_of, keys_of
from hyperweir_core.devices.placer import Placer
from hyperweir_core.devices.ways import placer_for

if TYPE_CHECKING:
    from fractions import Fraction

    import numpy as np
    from numpy.typing import ArrayLike, NDArray

Id = int | str
OnMove = Callable[[Any, int, int], object]
_DECIDE = -1
_LOADED = ("_options", "_placer", "_engine", "_lock")  # what `load` makes anew
_whole_amount = integer(0, MAX_AMOUNT)
# Of a step of a long call; it grows while it takes less than that time.
_FIRST_ROWS = 32
_MAX_ROWS = 1 << 16
_STEP_S = 0.05


def _amount(value: Any) -> int:
    is_whole = not hasattr(value, "__index__") and getattr(value, "is_integer", bool)()
    return int(_whole_amount(int(value) if is_whole else value))


def _steps(rows: int) -> Iterator[int]:
    """Where to pause in a long call, so that Ctrl-C is seen soon however slow a row is."""
    stop = 0
    step = _FIRST_ROWS
    while True:
        stop = min(stop + step, rows)
        started = time.monotonic()
        yield stop
        if stop == rows:
            return
        is_quick = time.monotonic() - started < _STEP_S
        step = min(4 * step, _MAX_ROWS) if is_quick else max(step // 2, 1)


@public
class Partitioner:
    """Assigns a stream of vertices to `parts` parts, in `memory` bytes however long it runs.

    docs/library.md lists the options. With `refine`, a vertex may move after it was assigned:
    `on_move(vertex, old, new)` is then called, vertices being numbered from 0 as they came.
    A vertex that is named with `vertex=` and comes again is treated as `repeat` says.
    Calls from several threads take turns.
    """

    def __init__(
        self,
        parts: int,
        algorithm: str | None = None,
        memory: int | str | None = None,
        balance: str | None = None,
        imbalance: float | Fraction | None = None,
        seed: int | None = None,
        *,
        slack: int | None = None,
        burst: int | None = None,
        total: int | None = None,
        max_lead: int | None = None,
        ell: int | None = None,
        hashes: int | None = None,
        bits: int | None = None,
        combine: str | None = None,
        refine: str | None = None,
        buffer: int | None = None,
        passes: int | None = None,
        threads: int | None = None,
        small: int | None = None,
        repeat: str | None = None,
        churn: float | Fraction | None = None,
        horizon: int | None = None,
        capacities: Iterable[float] | None = None,
        stickiness: float | Fraction | None = None,
        span: int | None = None,
        on_move: OnMove | None = None,
    ) -> None:
        given = locals()
        self._options = make_options({key: given[key] for key in Options.__dataclass_fields__})
        explicit = self._options.repeat not in (None, "new")
        self._placer = make_placer(self._options) if explicit else None
        self._engine = self._placer.engine if self._placer else make_engine(self._options)
        self._on_move = on_move
        self._lock = threading.RLock()
        self._warn = self._options.algorithm in EXACT_ALGORITHMS
        self._warn_from_nets: float = 0  # of a shortage; it is told again when they have doubled
        for key, needed in ignored_options(self._options):
            warnings.warn(f"{key} is ignored, as it is only for {needed}", stacklevel=2)

    def __getstate__(self) -> dict[str, Any]:
        """For `copy` and `pickle`."""
        self.save(file := io.BytesIO())
        kept = {key: value for key, value in vars(self).items() if key not in _LOADED}
        return kept | {"_saved": zlib.compress(file.getbuffer(), 1)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        loaded = Partitioner.load(io.BytesIO(zlib.decompress(state.pop("_saved"))))
        vars(self).update(vars(loaded), **state)

    @property
    def parts(self) -> int:
        return self._options.parts

    @property
    def loads(self) -> list[int]:
        """The weight in each part."""
        with self._lock:
            return self._engine.loads()

    @property
    def capacities(self) -> list[float]:
        return list(self._options.capacities or [1] * self.parts)

    def set_capacities(self, capacities: Iterable[float]) -> None:
        """From now on each part gets its share of these; one with 0 gets nothing."""
        with self._lock:
            options = make_options({**self._options.as_table(), "capacities": capacities})
            strides = strides_of(options.capacities, self.parts)
            if strides != self._engine.rules.strides():
                self.flush()
                (self._placer or self._engine.rules).set_strides(strides)
            self._options = options

    def assign(
        self,
        nets: Iterable[Id],
        weight: int = 1,
        costs: Iterable[int] | None = None,
        *,
        vertex: Id | None = None,
    ) -> int:
        """Choose the part of one vertex. `costs` has one entry for each of `nets`."""
        return self._place(nets, weight, costs, _DECIDE, vertex)

    def observe(
        self,
        nets: Iterable[Id],
        part: int,
        weight: int = 1,
        costs: Iterable[int] | None = None,
        *,
        vertex: Id | None = None,
    ) -> None:
        """Record a decision made elsewhere. With `weight=0` the loads stay as they are."""
        self._place(nets, weight, costs, within("part", integer(0, self.parts - 1), part), vertex)

    def _placer_of_named(self) -> Placer | None:
        """Without an explicit `repeat`, the table of vertices is made when it is first needed."""
        options = self._options
        if options.repeat == "new":
            return None
        if options.refine:
            raise OptionError("refine", "numbers its vertices, so they cannot be named")
        if self._placer is None:
            self._placer = placer_for(self._engine, options, *tables_for(options, options.memory))
        return self._placer

    def _place(
        self,
        nets: Iterable[Id],
        weight: int,
        costs: Iterable[int] | None,
        part: int,
        vertex: Id | None,
    ) -> int:
        if isinstance(nets, str | bytes):
            raise TypeError("nets is a list of ids, not a single string")
        keys = keys_of(nets)
        weight = within("weight", _amount, weight)
        amounts = None if costs is None else array("I", [within("cost", _amount, c) for c in costs])
        counted = weight > 0 or part == _DECIDE
        with self._lock:
            if vertex is not None and (placer := self._placer_of_named()):
                placed, home = placer.place_one(key_of(vertex), keys, weight, amounts, part)
                if self._on_move and 0 <= home != placed and not placer.splits_devices:
                    self._on_move(vertex, home, placed)
            else:
                while (placed := self._engine.place_one(keys, weight, amounts, part, counted)) < 0:
                    self.flush()
            self._check_memory()
        return placed

    def assign_many(
        self,
        indptr: ArrayLike,
        nets: ArrayLike,
        weights: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        *,
        vertices: ArrayLike | None = None,
    ) -> NDArray[np.int32]:
        """Choose the parts of many vertices, without the GIL.

        Vertex i has the nets `nets[indptr[i]:indptr[i + 1]]`. `weights` has an entry for each
        vertex and `costs` one for each entry of `nets`. Moves made during the call are already
        in the result; `on_move` hears only of vertices from earlier calls. With
        `vertices`, an id for each row, a row is a record, and gets the part that it goes to.
        """
        import numpy as np

        from hyperweir._library.arrays import as_amounts, as_ids, as_indptr

        ends = as_indptr(indptr)
        ids = as_ids(nets)
        amounts = as_amounts("weights", weights), as_amounts("costs", costs)
        parts = np.empty(len(ends) - 1, np.int32)
        with self._lock:
            engine = self._engine
            done = 0
            engine.check_rows(ends, len(ids))
            if vertices is not None and (placer := self._placer_of_named()):
                keys, ends, ids = (a.astype(np.int64) for a in (as_ids(vertices), ends, ids))
                for stop in _steps(len(parts)):
                    done = placer.place_rows(keys, ends, ids, *amounts, parts, done, stop)
                self._check_memory()
                return parts
            first = engine.stats()["vertices"]
            rows = (ends, ids, ids.dtype.kind == "i", *amounts)
            for stop in _steps(len(parts)):
                while (done := engine.place_rows(*rows, parts, done, stop)) != stop:
                    if done < 0:
                        raise ValueError("indptr was changed during the call")
                    engine.refine(parts, first, self._on_move)
            self._check_memory()
        return parts

    def flush(self) -> None:
        """With `refine`: refine the buffer now, as at the end of a stream."""
        with self._lock:
            self._engine.refine(None, 0, self._on_move)

    def _check_memory(self) -> None:
        shortage = shortage_of(self._engine)
        if shortage and shortage.nets >= self._warn_from_nets:
            self._warn_from_nets = 2 * shortage.nets
            memory = self._options.memory
            remedy = f'memory="{show_size(shortage.enough(memory))}"'
            warnings.warn(shortage.describe(show_size(memory), remedy), RuntimeWarning, 3)
        if self._warn and self._engine.stats()["evictions"]:
            self._warn = False
            warnings.warn(
                f"{self._options.algorithm} has filled its memory and now evicts nets, "
                "so it is no longer exact; give it more memory",
                RuntimeWarning,
                stacklevel=3,
            )

    def stats(self) -> dict[str, Any]:
        """Counters, the table's fill, the memory taken and the imbalance."""
        with self._lock:
            counters = self._engine.stats()
            loads = self._engine.loads()
            arenas = [table.arena for table in self._sections().values() if table.arena]
            if self._placer:
                counters["moves"] += self._placer.traffic.stats()["all_moves"]
        return {
            "algorithm": self._options.algorithm,
            "parts": self.parts,
            **counters,
            "exact": self._options.algorithm in EXACT_ALGORITHMS and not counters["evictions"],
            "memory_bytes": sum(arena.used_bytes for arena in arenas),
            "imbalance": imbalance_of(loads, self._options.capacities),
        }

    def _sections(self) -> dict[str, Table]:
        tables = sections_of(self._placer) if self._placer else {"engine": self._engine}
        tables.pop("sample", None)
        return tables | ({"rules": self._engine.rules} if self._engine.rules.arena else {})

    def save(self, file: str | os.PathLike[str] | BinaryIO) -> None:
        """Write the options and the state to a binary file, or atomically to a path."""
        if isinstance(file, str | os.PathLike):
            with replacing(file, durable=True) as opened:
                return self.save(opened)
        with self._lock:
            meta = {"options": self._options.as_table()}
            sections = {name: regions_of(table) for name, table in self._sections().items()}
            container.write(file.write, meta, sections)
        return None

    @classmethod
    def load(
        cls, file: str | os.PathLike[str] | BinaryIO, on_move: OnMove | None = None
    ) -> Partitioner:
        """Read what `save` wrote, on any CPU. It goes on as the saved one would have."""
        if isinstance(file, str | os.PathLike):
            with open(file, "rb") as opened:
                return cls.load(opened, on_move)
        try:
            reader = container.Reader(file)
            loaded = cls(**reader.meta["options"], on_move=on_move)
            if "rules" in reader.sections:
                loaded._engine.rules.set_strides(loaded._engine.rules.strides())
            if "repeats" in reader.sections and not loaded._placer:
                loaded._placer_of_named()
            loaded._engine.prepare_for(reader.sections["engine"], may_drop_rows=True)
            for name, table in loaded._sections().items():
                reader.read_into(name, regions_of(table))
                table.restored()
        except (OptionError, KeyError, TypeError) as error:
            raise SnapshotError(f"cannot load the snapshot: bad options ({error})") from None
        except ValueError as error:
            raise SnapshotError(f"cannot load the snapshot: {error}") from None
        return loaded
