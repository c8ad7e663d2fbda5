"""Sets of whole numbers that are mostly runs, such as the `seq`s that have arrived.

A set is a sorted tuple of edges: (0, 5, 8, 9) holds 0 to 4, and 8.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

Edges = tuple[int, ...]
Span = tuple[int, int]  # the first number, and the one after the last


def with_span(edges: Edges, start: int, stop: int) -> Edges:
    if start >= stop:
        return edges
    low = bisect_left(edges, start)
    high = bisect_right(edges, stop)
    return edges[:low] + (start,) * (low % 2 == 0) + (stop,) * (high % 2 == 0) + edges[high:]


def absent(edges: Sequence[int], start: int, stop: int) -> list[Span]:
    """The runs from `start` up to `stop` that are not in the set."""
    if start >= stop:
        return []
    low = bisect_right(edges, start)
    high = bisect_left(edges, stop)
    return spans_of((start,) * (low % 2 == 0) + (*edges[low:high],) + (stop,) * (high % 2 == 0))


def without_span(edges: Edges, start: int, stop: int) -> Edges:
    if start >= stop:
        return edges
    low = bisect_left(edges, start)
    high = bisect_right(edges, stop)
    return edges[:low] + (start,) * (low % 2) + (stop,) * (high % 2) + edges[high:]


def spans_of(edges: Edges) -> list[Span]:
    return list(zip(edges[::2], edges[1::2], strict=True))


def size_of(edges: Edges) -> int:
    return sum(edges[1::2]) - sum(edges[::2])
