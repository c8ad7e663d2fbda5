from libc.stdint cimport uint8_t, uint64_t


cdef enum:
    MAX_DEPTH = 64         # of nesting, which takes stack


cdef struct Cursor:
    const uint8_t* at
    const uint8_t* end
    const char* error   # NULL until a check fails; `at` is then near the fault
    size_t values       # how many have been skipped


cdef inline bint fail(Cursor* c, const char* error) noexcept nogil:
    c.error = error
    return False


cdef inline bint is_line_end(uint8_t byte) noexcept nogil:
    return byte == c'\n' or byte == c'\r'


cdef inline bint is_blank(uint8_t byte) noexcept nogil:
    return byte == c' ' or byte == c'\t'


cdef inline const uint8_t* after_nuls(const Cursor* c) noexcept nogil:
    cdef const uint8_t* at = c.at
    while at < c.end and not at[0]:
        at += 1
    return at


cdef inline bint ends_line(const Cursor* c) noexcept nogil:
    """Whether nothing but NULs is left of the line."""
    cdef const uint8_t* at = after_nuls(c)
    return at == c.end or is_line_end(at[0])


cdef inline int peek(Cursor* c) noexcept nogil:
    """Skip white space; the next byte, or -1 at the end."""
    while c.at < c.end and (is_blank(c.at[0]) or is_line_end(c.at[0])):
        c.at += 1
    return c.at[0] if c.at < c.end else -1


cdef inline bint accept(Cursor* c, int byte) noexcept nogil:
    if peek(c) != byte:
        return False
    c.at += 1
    return True


cdef inline bint pass_string(Cursor* c) noexcept nogil:
    """From an opening quote to after the closing one, unchecked. False if its line ends first."""
    cdef const uint8_t* at = c.at + 1
    while at < c.end and at[0] != c'"' and not is_line_end(at[0]):
        at += 2 if at[0] == c'\\' and c.end - at > 1 else 1
    cdef bint is_closed = at < c.end and at[0] == c'"'
    c.at = at + is_closed
    return is_closed


cdef inline int find_delimiter(Cursor* c, size_t* depth) noexcept nogil:
    """Go to the next comma or closing bracket at depth 0, by quotes and brackets alone.

    Returns that byte, or -1 at the end of the input or of a line whose string is not closed.
    """
    cdef uint8_t byte
    while c.at < c.end:
        byte = c.at[0]
        if byte == c'"':
            if not pass_string(c):
                break
            continue
        if byte == c'[' or byte == c'{':
            depth[0] += 1
        elif byte == c']' or byte == c'}' or byte == c',':
            if not depth[0]:
                return byte
            depth[0] -= byte != c','
        c.at += 1
    return -1


cdef size_t utf8_size(const uint8_t* at, const uint8_t* end) noexcept nogil
cdef bint skip_string(Cursor* c) noexcept nogil
cdef bint skip_value(Cursor* c, int depth) noexcept nogil
cdef bint skip_loosely(Cursor* c) noexcept nogil
cdef uint64_t string_key(const uint8_t* start, const uint8_t* end) noexcept nogil
