"""Ids as Python holds them, to keys."""
from libc.stdint cimport UINT64_MAX, uint8_t

from hyperweir_core.base.hashing cimport name_key

from array import array


def key_of(name):
    """The 64-bit key of an id."""
    cdef bytes text
    if isinstance(name, str):
        text = name.encode("utf-8", "surrogatepass")
        return name_key(<const uint8_t*><const char*>text, len(text))
    if isinstance(name, bool) or not hasattr(name, "__index__"):
        raise TypeError(f"an id is an integer or a string, not {type(name).__name__}")
    number = name.__index__()
    if not -(<object>1 << 63) <= number <= UINT64_MAX:
        raise ValueError("an integer id must fit 64 bits")
    return number & UINT64_MAX


def keys_of(names):
    return array("Q", [key_of(name) for name in names])
