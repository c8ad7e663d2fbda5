"""Checks JSON (RFC 8259) in place.

A parser that builds objects can take 30 times its input in memory, and prints numbers back
in its own way. Here values are only stepped over, so they are passed on as they came.
"""
from libc.string cimport memchr, memcmp, strlen

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport name_key
from hyperweir_core.base.simd cimport plain_bytes

import json

from hyperweir_core.base.keys import key_of


cdef size_t utf8_size(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """The size of the character at `at`, or 0 if it is not UTF-8."""
    cdef uint8_t lead = at[0], low = 0x80, high = 0xBF
    cdef size_t size, i
    if lead < 0x80:
        return 1
    if not 0xC2 <= lead <= 0xF4:
        return 0
    size = 2 + (lead >= 0xE0) + (lead >= 0xF0)
    if lead == 0xE0 or lead == 0xF0:
        low = 0xA0 if lead == 0xE0 else 0x90
    elif lead == 0xED or lead == 0xF4:
        high = 0x9F if lead == 0xED else 0x8F
    if <size_t>(end - at) < size or not low <= at[1] <= high:
        return 0
    for i in range(2, size):
        if at[i] & 0xC0 != 0x80:
            return 0
    return size


cdef inline bint one_of(const char* choices, uint8_t byte) noexcept nogil:
    cdef size_t i
    for i in range(strlen(choices)):
        if choices[i] == byte:
            return True
    return False


cdef bint skip_string(Cursor* c) noexcept nogil:
    cdef size_t size, i
    if not accept(c, c'"'):
        return fail(c, "expected a string in double quotes")
    while c.at < c.end:
        if c.end - c.at > 16:
            size = plain_bytes(c.at)
            c.at += size
            if size == 16:
                continue
        if c.at[0] == c'"':
            c.at += 1
            return True
        if c.at[0] < 0x20:
            return fail(c, "a string holds a control character or is not closed")
        if c.at[0] == c'\\':
            size = 6 if c.end - c.at > 1 and c.at[1] == c'u' else 2
            if <size_t>(c.end - c.at) < size or not one_of('u"\\/bfnrt', c.at[1]):
                return fail(c, "a string holds a bad escape")
            for i in range(2, size):
                if not one_of("0123456789abcdefABCDEF", c.at[i]):
                    return fail(c, "a string holds a bad escape")
        else:
            size = utf8_size(c.at, c.end)
            if not size:
                return fail(c, "a string is not valid UTF-8")
        c.at += size
    return fail(c, "a string is not closed")


cdef inline bint skip_one(Cursor* c, const char* choices) noexcept nogil:
    if c.at == c.end or not one_of(choices, c.at[0]):
        return False
    c.at += 1
    return True


cdef inline bint skip_digits(Cursor* c) noexcept nogil:
    cdef const uint8_t* start = c.at
    while c.at < c.end and c'0' <= c.at[0] <= c'9':
        c.at += 1
    return c.at > start


cdef bint skip_number(Cursor* c) noexcept nogil:
    skip_one(c, "-")
    if not skip_one(c, "0") and not skip_digits(c):
        if c.end - c.at > 1 and one_of("nNiI", c.at[0]) and one_of("aAnN", c.at[1]):
            return fail(c, "nan and inf are not JSON")
        return fail(c, "expected a value")
    if skip_one(c, ".") and not skip_digits(c):
        return fail(c, "a number has no digits after its point")
    if skip_one(c, "eE"):
        skip_one(c, "+-")
        if not skip_digits(c):
            return fail(c, "a number has no digits in its exponent")
    return True


cdef inline bint skip_word(Cursor* c, const char* word) noexcept nogil:
    cdef size_t size = strlen(word)
    if <size_t>(c.end - c.at) < size or memcmp(c.at, word, size):
        return False
    c.at += size
    return True


cdef bint skip_value(Cursor* c, int depth) noexcept nogil:
    cdef int first = peek(c), closer = c'}' if first == c'{' else c']'
    c.values += 1
    if first == c'"':
        return skip_string(c)
    if first >= c'a' and (skip_word(c, "true") or skip_word(c, "false") or skip_word(c, "null")):
        return True
    if first != c'{' and first != c'[':
        return skip_number(c)
    if depth >= MAX_DEPTH:
        return fail(c, "nested more than 64 deep")
    c.at += 1
    if accept(c, closer):
        return True
    while True:
        if first == c'{':
            if not skip_string(c):
                return False
            if not accept(c, c':'):
                return fail(c, "expected ':' after a key")
        if not skip_value(c, depth + 1):
            return False
        if accept(c, closer):
            return True
        if not accept(c, c','):
            return fail(c, "expected ',' or a closing bracket")


cdef bint skip_loosely(Cursor* c) noexcept nogil:
    """Step over a faulty element of an array, up to the ',' or ']' after it, if there is one."""
    cdef size_t depth = 0
    cdef int delimiter = find_delimiter(c, &depth)
    while delimiter == c'}':
        c.at += 1
        delimiter = find_delimiter(c, &depth)
    return delimiter >= 0


cdef uint64_t string_key(const uint8_t* start, const uint8_t* end) noexcept nogil:
    """The key of a checked string, given with its quotes."""
    if not memchr(start, c'\\', end - start):
        return name_key(start + 1, end - start - 2)
    with gil:
        return key_of(json.loads((<const char*>start)[:end - start].decode()))


def value_end(data, Py_ssize_t start, size_t max_values, int depth=0):
    """Where the JSON value that begins at `start` ends. Raises ValueError with the cause."""
    cdef View view = View(data)
    if not 0 <= start <= view.size:
        raise IndexError(start)
    cdef Cursor c = Cursor(view.data + start, view.data + view.size, NULL, 0)
    with nogil:
        skip_value(&c, depth)
    if c.error:
        raise ValueError(f"{c.error.decode()} (byte {c.at - view.data - start + 1})")
    if c.values > max_values:
        raise ValueError(f"more than {max_values} values")
    return c.at - view.data
