"""Sets of 64-bit numbers, each held as a sorted array of the edges of its ranges.

A range goes from an edge at an even place up to, and without, the next.
"""
from array import array

from libc.stdint cimport uint64_t

from hyperweir_core.base.arena cimport View


# A bit for each case: in neither set, in the left alone, in the right alone, and in both.
UNION = 0b1110
INTERSECTION = 0b1000
DIFFERENCE = 0b0010


cdef View view_of(edges, bint writable):
    cdef View view = View(edges, writable)
    if view.width != 8 or view.count % 2:
        raise ValueError("expected pairs of 64-bit edges")
    return view


cdef zeros(Py_ssize_t count):
    return array("Q", [0]) * count


cdef size_t merge(View left, View right, int keeps, uint64_t* out) noexcept nogil:
    """Returns the number of edges. Without `out`, it only counts them."""
    cdef const uint64_t* ours = <const uint64_t*>left.data
    cdef const uint64_t* theirs = <const uint64_t*>right.data
    cdef size_t i = 0, j = 0, count = 0     # an odd place is within a range
    cdef uint64_t edge
    while i < left.count or j < right.count:
        if j == right.count or (i < left.count and ours[i] <= theirs[j]):
            edge = ours[i]
            i += 1
        else:
            edge = theirs[j]
        j += j < right.count and theirs[j] == edge
        if keeps >> (i % 2 + 2 * (j % 2)) & 1 != count % 2:
            if out:
                out[count] = edge
            count += 1
    return count


def combined(left, right, int keeps):
    """`keeps` is one of the three operations above."""
    cdef View ours = view_of(left, False), theirs = view_of(right, False)
    result = zeros(merge(ours, theirs, keeps, NULL))
    cdef View out = view_of(result, True)
    with nogil:
        merge(ours, theirs, keeps, <uint64_t*>out.data)
    return result


def size_of(edges):
    cdef View view = view_of(edges, False)
    cdef const uint64_t* at = <const uint64_t*>view.data
    cdef uint64_t size = 0
    cdef Py_ssize_t i
    for i in range(0, view.count, 2):
        size += at[i + 1] - at[i]
    return size


def last_of_groups(edges, int shift, Py_ssize_t most):
    """The `most` highest ranges of each group. A group has the same bits from `shift` on."""
    result = edges[:]
    cdef View view = view_of(result, True)
    cdef uint64_t* at = <uint64_t*>view.data
    cdef Py_ssize_t kept = 0, i, ahead
    for i in range(0, view.count, 2):
        ahead = i + 2 * most
        if ahead >= view.count or at[ahead] >> shift != at[i] >> shift:
            at[kept] = at[i]
            at[kept + 1] = at[i + 1]
            kept += 2
    return result[:kept]


def to_steps(edges):
    """Each edge less the one before it, which packs better."""
    steps = edges[:]
    cdef View view = view_of(steps, True)
    cdef uint64_t* at = <uint64_t*>view.data
    cdef Py_ssize_t i
    for i in range(view.count - 1, 0, -1):
        at[i] -= at[i - 1]
    return steps


def from_steps(data):
    edges = array("Q")
    edges.frombytes(data)
    cdef View view = view_of(edges, True)
    cdef uint64_t* at = <uint64_t*>view.data
    cdef Py_ssize_t i
    for i in range(1, view.count):
        at[i] += at[i - 1]
        if at[i] <= at[i - 1]:
            raise ValueError("the edges of a set do not rise")
    return edges
