"""Finds where JSON values end, by quotes and brackets alone. A parser checks them afterwards."""
from libc.stdint cimport uint8_t

from hyperweir_core.text.jsontext cimport Cursor, find_delimiter


def values_end(bytes data, Py_ssize_t start, bint only_one):
    """Where the last whole value of a run ends: at a comma, or at the bracket around the run.

    -1 if there is none yet.
    """
    cdef const uint8_t* text = data
    cdef Cursor c = Cursor(text + min(max(start, 0), len(data)), text + len(data), NULL, 0)
    cdef Py_ssize_t found = -1
    cdef size_t depth = 0
    cdef int delimiter
    with nogil:
        while c.at < c.end:
            delimiter = find_delimiter(&c, &depth)
            if delimiter < 0:
                continue    # a string that is not closed spoils only its line
            found = c.at - text
            if only_one or delimiter != c',':
                break
            c.at += 1
    return found
