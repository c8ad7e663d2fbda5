"""Scans lines of unsigned integers, which is what most hypergraph files are made of."""
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcpy

from hyperweir_core.arena cimport View
from hyperweir_core.hashing cimport read_decimal
from hyperweir_core.simd cimport lowest_bit


cdef struct Scan:
    const uint8_t* at
    const uint8_t* end
    uint64_t* values
    int64_t* ends
    int64_t* lines
    Py_ssize_t rows, row_room, count
    int64_t line
    Py_ssize_t columns      # a row's fields after this many are passed over; 0 for all


cdef inline bint ends_field(uint8_t byte) noexcept nogil:
    return byte == c' ' or byte == c'\n' or byte == c'\t'


cdef inline const uint8_t* read_short(const uint8_t* at, uint64_t* value) noexcept nogil:
    """Read one to seven digits from eight bytes at once; NULL if they hold anything else."""
    cdef uint64_t word, others
    cdef int size
    memcpy(&word, at, 8)
    word ^= 0x3030303030303030ULL
    others = (word | (word + 0x7676767676767676ULL)) & 0x8080808080808080ULL
    if not others or others & 0x80:
        return NULL
    size = lowest_bit(others) >> 3
    word <<= 64 - 8 * size
    word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FFULL
    word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFFULL
    value[0] = (word * 10000 + (word >> 32)) & 0xFFFFFFFFULL
    return at + size


cdef bint scan_line(Scan* s) noexcept nogil:
    """Read up to and including the newline. On a bad field, stop at it and return false."""
    cdef const uint8_t* at = s.at
    cdef const uint8_t* after
    cdef uint64_t* value = s.values + s.count
    cdef uint64_t* last = value + s.columns if s.columns else NULL
    while at[0] != c'\n':
        if value == last:
            at = <const uint8_t*>memchr(at, c'\n', s.end - at)
            break
        after = read_short(at, value) if s.end - at >= 8 else NULL
        if not after or not ends_field(after[0]):
            if ends_field(at[0]):
                at += 1
                continue
            after = at
            while not ends_field(after[0]):
                after += 1
            if not read_decimal(at, after - at, value) or value[0] > <uint64_t>INT64_MAX:
                s.at = at
                return False
        value += 1
        if after[0] == c'\n':
            at = after
            break
        at = after + 1
    s.count = value - s.values
    s.at = at + 1
    return True


cdef bint scan_lines(Scan* s) noexcept nogil:
    while s.at < s.end and s.rows < s.row_room:
        while s.at[0] == c' ' or s.at[0] == c'\t':
            s.at += 1
        if s.at[0] == c'%' or s.at[0] == c'#':
            s.at = <const uint8_t*>memchr(s.at, c'\n', s.end - s.at) + 1
        elif scan_line(s):
            s.lines[s.rows] = s.line
            s.rows += 1
            s.ends[s.rows] = s.count
        else:
            return False
        s.line += 1
    return True


def scan_rows(text, int64_t line, values, ends, lines, Py_ssize_t columns=0):
    """Scan whole lines, the first numbered `line`, into 64-bit arrays. Comments give no row.

    Returns the rows read, the next line's number, the bytes consumed, and whether it stopped
    at a field that is no number.
    """
    cdef View source = View(text)
    cdef View value_view = View(values, True), end_view = View(ends, True)
    cdef View line_view = View(lines, True)
    cdef bint good
    if not source.size or source.data[source.size - 1] != c'\n':
        raise ValueError("the text must end with a newline")
    if value_view.size // 8 <= source.size // 2 or end_view.size < line_view.size + 8:
        raise ValueError("the arrays are too short")
    cdef Scan s = Scan(
        source.data, source.data + source.size, <uint64_t*>value_view.data,
        <int64_t*>end_view.data, <int64_t*>line_view.data, 0, line_view.size // 8, 0, line, columns
    )
    s.ends[0] = 0
    with nogil:
        good = scan_lines(&s)
    return s.rows, s.line, s.at - source.data, not good
