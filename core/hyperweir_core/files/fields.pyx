"""Cuts lines into fields, as CSV has them or between blanks."""
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memchr, memmove

from hyperweir_core.base.arena cimport View


cdef enum Outcome:
    WHOLE
    OPEN_QUOTE
    AFTER_QUOTE

UNFINISHED = OPEN_QUOTE
BAD_QUOTE = AFTER_QUOTE


cdef struct Split:
    const uint8_t* at
    const uint8_t* end
    uint8_t* words      # where the fields' text goes, without quotes
    int32_t* ends       # of each field, in `words`
    Py_ssize_t fields
    int64_t line
    uint8_t delimiter   # 0 for blanks, between which quotes mean nothing


cdef inline bint is_padding(const Split* s, uint8_t byte) noexcept nogil:
    return (byte == c' ' or byte == c'\t') and byte != s.delimiter


cdef inline bint ends_field(const Split* s, uint8_t byte) noexcept nogil:
    return byte == c'\n' or (byte == s.delimiter if s.delimiter else is_padding(s, byte))


cdef inline void skip_padding(Split* s) noexcept nogil:
    while is_padding(s, s.at[0]):
        s.at += 1


cdef inline const uint8_t* line_end(const Split* s) noexcept nogil:
    return <const uint8_t*>memchr(s.at, c'\n', s.end - s.at)


cdef inline void add_field(Split* s, Py_ssize_t size) noexcept nogil:
    s.ends[s.fields + 1] = s.ends[s.fields] + size
    s.fields += 1


cdef Outcome take_quoted(Split* s) noexcept nogil:
    cdef uint8_t* word = s.words + s.ends[s.fields]
    cdef Py_ssize_t size = 0
    while True:
        s.at += 1
        if s.at == s.end:
            return OPEN_QUOTE
        if s.at[0] == c'"':
            s.at += 1
            if s.at[0] != c'"':
                break
        s.line += s.at[0] == c'\n'
        word[size] = s.at[0]
        size += 1
    add_field(s, size)
    skip_padding(s)
    return WHOLE if ends_field(s, s.at[0]) else AFTER_QUOTE


cdef inline bint is_dict(const uint8_t* at) noexcept nogil:
    return at[0] == c'{' and (at[1] == c'}' or at[1] == c"'" or at[1] == c'"')


cdef Outcome take_row(Split* s, bint attributes) noexcept nogil:
    """Up to the newline. With `attributes`, a dict after two fields runs to the end of the line."""
    cdef Py_ssize_t first = s.fields, size
    cdef const uint8_t* start
    cdef Outcome outcome
    while True:
        skip_padding(s)
        start = s.at
        if not s.delimiter and start[0] == c'\n':
            return WHOLE
        if s.delimiter and start[0] == c'"':
            outcome = take_quoted(s)
            if outcome != WHOLE:
                return outcome
        else:
            if attributes and s.fields - first >= 2 and is_dict(start):
                s.at = line_end(s)
            while not ends_field(s, s.at[0]):
                s.at += 1
            size = s.at - start
            while size and is_padding(s, start[size - 1]):
                size -= 1
            memmove(s.words + s.ends[s.fields], start, size)
            add_field(s, size)
        if s.at[0] == c'\n':
            return WHOLE
        s.at += 1


def split_rows(text, int64_t line, uint8_t delimiter, bint attributes, words, ends, rows):
    """Split whole lines, the first numbered `line`, until `rows` is full or a row is not whole.

    `rows` gets three 64-bit numbers for each: where its fields end, its line, and whether it
    begins like a comment. Returns the rows read, the next line, the bytes consumed, and 0,
    UNFINISHED or BAD_QUOTE.
    """
    cdef View source = View(text), word_view = View(words, True)
    cdef View end_view = View(ends, True), row_view = View(rows, True)
    if not source.size or source.data[source.size - 1] != c'\n':
        raise ValueError("the text must end with a newline")
    if word_view.size < source.size or end_view.size // 4 <= source.size:
        raise ValueError("the arrays are too short")
    cdef const uint8_t* end = source.data + source.size
    cdef Split s = Split(
        source.data, end, word_view.data, <int32_t*>end_view.data, 0, line, delimiter
    )
    cdef Split before
    cdef int64_t* row = <int64_t*>row_view.data
    cdef Py_ssize_t count = 0
    cdef Outcome outcome = WHOLE
    cdef bint is_comment
    s.ends[0] = 0
    with nogil:
        while s.at < end and count < row_view.size // 24:
            before = s
            skip_padding(&s)
            is_comment = s.at[0] == c'#' or s.at[0] == c'%'
            if is_comment:      # which ends with its line, whatever quotes it has
                s.end = line_end(&s) + 1
            outcome = take_row(&s, attributes)
            if is_comment and outcome != WHOLE:
                s.at = s.end - 1
                s.fields = before.fields
                s.line = before.line
                outcome = WHOLE
            if outcome != WHOLE:
                s = before
                break
            row[0] = s.fields
            row[1] = before.line
            row[2] = is_comment
            row = row + 3
            count = count + 1
            s.at = s.at + 1
            s.end = end
            s.line = s.line + 1
    return count, s.line, s.at - source.data, outcome
