"""`partition` and `evaluate`, for files, sparse matrices and arrays."""

import logging
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal, cast, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hyperweir._errors import InputError, OptionError
from hyperweir._library.arrays import Ints, as_amounts, as_ids, as_indptr
from hyperweir._library.capacities import check_capacities
from hyperweir._library.options import MAX_PARTS, Options
from hyperweir._offline import formats
from hyperweir._offline.graph import Block, Hypergraph, indptr_of
from hyperweir._offline.job import Job, can_reopen
from hyperweir._offline.metrics import score
from hyperweir._offline.partfile import Given, doubt_order, read_assignment
from hyperweir._offline.reading import FileOptions
from hyperweir._offline.transposing import Transposer
from hyperweir._offline.weighing import weighed
from hyperweir._schema import boolean, build, integer, split, within

log = logging.getLogger(__name__)


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """With numpy's scalars as Python's own."""
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in values.items()}


def _from_memory(source: Any, costs: ArrayLike | None) -> Hypergraph:
    columns = None
    if hasattr(source, "tocsr"):
        matrix = source.tocsr()
        indptr = matrix.indptr
        nets = matrix.indices
        columns = matrix.shape[1]
    elif isinstance(source, tuple) and len(source) == 2:
        indptr, nets = source
    elif isinstance(source, np.ndarray) and source.ndim == 2:
        if _is_pairs(source) and source.size and source.max() > 1:
            cause = "each row of the array is a vertex; if it lists edges, give graph=True"
            warnings.warn(cause, stacklevel=4)
        source = np.asarray(source)  # the rows of an np.matrix have two dimensions
        indptr = indptr_of(np.count_nonzero(source, axis=1))
        nets = np.nonzero(source)[1]
        columns = source.shape[1]
    else:
        raise TypeError("expected a path, a sparse matrix, a 2-D array or a tuple (indptr, nets)")
    ends = as_indptr(indptr).astype(np.int64)
    ids = as_ids(nets)
    if ends[0] < 0 or ends[-1] > len(ids) or (np.diff(ends) < 0).any():
        raise InputError(f"indptr must not fall, and must stay within the {len(ids)} nets")
    if isinstance(source, tuple) and ends[-1] - ends[0] < len(ids):
        warnings.warn(
            f"indptr covers only {ends[-1] - ends[0]} of the {len(ids)} nets; a source is "
            "(indptr, nets), not a column of vertices and a column of nets",
            stacklevel=4,
        )
    block = Block(ends - ends[0], ids[ends[0] : ends[-1]])
    if (by_net := as_amounts("costs", costs)) is not None:
        if len(block.nets) and not 0 <= block.nets.min() <= block.nets.max() < len(by_net):
            raise InputError(f"costs has {len(by_net)} entries, and the nets must index it")
        if columns is not None and len(by_net) > columns:
            cause = f"only {columns} of the {len(by_net)} costs are used, one for each column"
            warnings.warn(f"{cause}; for one for each entry, give graph=True", stacklevel=4)
        block.costs = by_net[block.nets]
    return Hypergraph([block], block.total_weight, columns, len(block))


def _is_pairs(source: Any) -> bool:
    """Whether it may be a 2 x N array of edges. A square one is a matrix."""
    is_table = isinstance(source, np.ndarray) and source.ndim == 2 and source.dtype.kind in "iu"
    return is_table and source.shape[0] == 2 and source.shape[1] != 2


def _entries_of(source: Any) -> tuple[Ints, Ints, int]:
    """The rows and columns of a square matrix's entries, in the order of its `data`; its size."""
    if getattr(source, "format", None) in ("coo", "csc"):
        entries = source.tocoo()
        here, there = entries.row, entries.col
        count, columns = source.shape
    else:
        matrix = _from_memory(source, None)
        rows = matrix.whole()
        here, there = rows.owners(), rows.nets
        count, columns = len(rows), matrix.net_count
    is_within = not len(there) or 0 <= there.min() <= there.max() < count
    if columns not in (None, count) or not is_within:
        raise OptionError("graph", "needs a square matrix, or a 2 x N array of edges")
    return here, there, count


def _values_of(source: Any, cost: object) -> ArrayLike:
    """In the order of `_entries_of`."""
    if cost != "values" or _is_pairs(source) or isinstance(source, tuple):
        raise OptionError("cost", "takes only `values` of a matrix here; give other costs as costs")
    if isinstance(source, np.ndarray):
        return np.asarray(source)[np.nonzero(source)]
    return np.asarray((source if source.format in ("coo", "csc") else source.tocsr()).data)


def _as_graph(source: Any, costs: ArrayLike | None, cost: object, least: int) -> Hypergraph:
    """From a square matrix, or from a 2 x N or N x 2 array of edges of `least` vertices or more."""
    source = source.T if _is_pairs(getattr(source, "T", None)) else source
    by_edge = as_amounts("costs", costs if cost is None else _values_of(source, cost))
    if _is_pairs(source):
        here, there = np.asarray(source)
        if source.size and not 0 <= source.min() <= source.max() < 1 << 31:
            raise InputError("the ends of an edge are numbers from 0 to 2147483647")
        count = max(int(source.max(initial=0)) + 1, least)
    else:
        here, there, count = _entries_of(source)
        is_valued = hasattr(source, "tocsr") and len(np.unique(_values_of(source, "values"))) > 1
        if is_valued and by_edge is None:
            log.info('the values are passed over; cost="values" takes them as the costs')
    if by_edge is not None and len(by_edge) != len(here):
        raise InputError(f"expected {len(here)} costs, got {len(by_edge)}")
    pins = Transposer(has_costs=by_edge is not None)
    pins.add_edges(here, there, by_edge, warnings.warn)
    return pins.hypergraph(count)


def _open(
    source: Any,
    reading: dict[str, Any],
    weights: Given | None,
    costs: ArrayLike | None,
    again: bool = False,
) -> Hypergraph:
    if isinstance(source, str | os.PathLike):
        if costs is not None:
            raise TypeError("a file brings its own costs")
        return weighed(formats.read(source, build(FileOptions, _plain(reading)), again), weights)
    is_graph = within("graph", boolean, _plain(reading).get("graph") or False)
    taken = ("graph", "cost") if is_graph else ("graph",)
    for key in (key for key, value in reading.items() if value is not None and key not in taken):
        why = "is for files" if key in FileOptions.__dataclass_fields__ else "is unknown"
        warnings.warn(f"the keyword {key!r} {why}, and is ignored", stacklevel=3)
    is_array = not isinstance(weights, str | os.PathLike | Mapping | None)
    if is_array:
        weights = as_amounts("weights", cast(ArrayLike, weights))
    if not is_graph:
        return weighed(_from_memory(source, costs), weights)
    least = len(cast(Ints, weights)) if is_array else 0
    return weighed(_as_graph(source, costs, reading.get("cost"), least), weights)


@overload
def partition(
    source: Any, parts: int, *, with_names: Literal[True], **options: Any
) -> dict[str | int, int]: ...


@overload
def partition(source: Any, parts: int, **options: Any) -> NDArray[np.int32]: ...


def partition(
    source: Any,
    parts: int,
    *,
    weights: Given | None = None,
    costs: ArrayLike | None = None,
    shuffle: int | None = None,
    fixed: Given | None = None,
    initial: Given | None = None,
    max_moves: float | None = None,
    with_names: bool = False,
    **options: Any,
) -> NDArray[np.int32] | dict[str | int, int]:
    """The part of each vertex, in the source's order, or by its name `with_names`.

    `source` is a path, a scipy.sparse matrix or a 2-D array (a vertex for each row, a net for
    each column), or a tuple (indptr, nets). `costs` is indexed by net.
    `weights`, `fixed` and `initial` are files, arrays, or dicts by name. `weights` may be "pins".
    `options` are those of `Partitioner`, and those for reading a file, such as `format`.
    """
    partitioning, reading = split(options, Options, FileOptions)
    seed = _plain({"shuffle": shuffle})["shuffle"]
    job = Job(
        lambda again: _open(source, reading, weights, costs, again),
        {**_plain(partitioning), "parts": parts},
        shuffle=None if seed is False else seed,
        reopen=isinstance(source, str | os.PathLike) and can_reopen(source),
        fixed=fixed,
        initial=initial,
        max_moves=max_moves,
        with_names=with_names,
    )
    chosen = np.concatenate([np.zeros(0, np.int32), *(piece for piece, _ in job.results())])
    if with_names:
        return dict(zip(job.source.ids(), chosen.tolist(), strict=True))
    if job.source.is_in_memory and (doubt := doubt_order(job.source.names())):
        log.info("%s, or with_names", doubt)
    return chosen


def evaluate(
    source: Any,
    assignment: Given,
    parts: int | None = None,
    *,
    weights: Given | None = None,
    costs: ArrayLike | None = None,
    capacities: Iterable[float] | None = None,
    k: int | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """The exact `connectivity`, `cut_nets` and `imbalance` of an array, a dict or a file of parts.

    `parts`, or `k`, is K; by default, one more than the highest part used.
    """
    if parts is None:
        parts = k
    elif k not in (None, parts):
        warnings.warn(f"k = {k} is ignored, as parts is {parts}", stacklevel=2)
    graph = _open(source, reading, weights, costs)
    chosen = read_assignment(assignment, graph)
    place = f"{assignment}: " if isinstance(assignment, str | os.PathLike) else ""
    shares = None if capacities is None else within("capacities", check_capacities, capacities)
    if shares and parts is None:
        parts = len(shares)
    if shares and len(shares) != parts:
        raise OptionError("capacities", f"has {len(shares)} numbers for {parts} parts")
    highest = int(chosen.max(initial=0))
    k = highest + 1 if parts is None else within("parts", integer(1, MAX_PARTS), parts)
    if highest >= k:
        raise InputError(f"{place}a part is outside 0 to {k - 1}")
    return score(graph, chosen, k, shares)
