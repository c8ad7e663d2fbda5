"""Turns what callers pass into the contiguous native arrays that the core takes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hyperweir._library.options import MAX_AMOUNT
from hyperweir_core.base.keys import keys_of

Ints = NDArray[Any]


def _flat(name: str, values: ArrayLike) -> Ints:
    array = np.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} must have one dimension, not {array.ndim}")
    return array if array.size else np.zeros(0, np.int64)


def as_integers(name: str, values: ArrayLike) -> Ints:
    """32 or 64 bits wide; copied only if it must be."""
    array = _flat(name, values)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    native = array.dtype.newbyteorder("=") if array.itemsize >= 4 else np.dtype(np.int32)
    return np.require(array, native, ["C", "A"])


def as_whole(name: str, values: ArrayLike) -> Ints:
    """Integers, which may be given as floats."""
    array = _flat(name, values)
    if array.dtype.kind == "f" and ((array == array.round()) & (abs(array) < np.inf)).all():
        array = array.astype(np.float64).clip(-(2.0**62), 2.0**62).astype(np.int64)
    return as_integers(name, array)


def as_indptr(values: ArrayLike) -> Ints:
    array = as_integers("indptr", values)
    if not len(array):
        raise ValueError("indptr needs one entry more than there are vertices")
    return array.astype(np.int64) if array.dtype == np.uint32 else array


def as_ids(values: ArrayLike) -> Ints:
    # numpy would turn a list that mixes negative and huge integers into floats.
    if isinstance(values, list | tuple) or _flat("nets", values).dtype.kind in "UO":
        return np.array(keys_of(values), np.uint64)  # type: ignore[arg-type]
    return as_integers("nets", values)


def as_amounts(name: str, values: ArrayLike | None) -> NDArray[np.uint32] | None:
    if values is None:
        return None
    array = as_whole(name, values)
    if len(array) and not 0 <= array.min() <= array.max() <= MAX_AMOUNT:
        raise ValueError(f"{name} must be from 0 to {MAX_AMOUNT}")
    return array.astype(np.uint32, copy=False)
