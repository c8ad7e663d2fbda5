# A buffer that grows, and the bytes of a JSON string without its escapes.
from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport realloc
from libc.string cimport memcpy

from hyperweir_core.lines.lines cimport Text, is_named


cdef enum:
    ESCAPE_BYTES = 6    # of \u0000


cdef struct Output:
    uint8_t* data
    size_t size
    size_t room
    bint has_failed     # there was no memory, so the data is not whole


cdef struct Character:
    uint8_t data[4]
    int size            # 0 if no database takes it: U+0000, or half of a surrogate pair


cdef inline bint grow(Output* out, size_t more) noexcept nogil:
    cdef size_t room = 2 * out.room + more + 4096
    cdef void* data = realloc(out.data, room)
    if data:
        out.data = <uint8_t*>data
        out.room = room
    out.has_failed |= data == NULL
    return data != NULL


cdef inline void add(Output* out, const void* data, size_t size) noexcept nogil:
    if size and (size <= out.room - out.size or grow(out, size)):
        memcpy(out.data + out.size, data, size)
        out.size += size


cdef inline void add_byte(Output* out, uint8_t byte) noexcept nogil:
    if out.size < out.room or grow(out, 1):
        out.data[out.size] = byte
        out.size += 1


cdef inline Text unquoted(Text value) noexcept nogil:
    """The inside of a string. Any other value stays as it is written."""
    if value.end - value.start >= 2 and value.start[0] == c'"':
        return Text(value.start + 1, value.end - 1)
    return value


cdef inline uint32_t code_unit(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """The number in the \\uXXXX at `at`, or 0 if there is none."""
    cdef uint32_t unit = 0
    cdef int i
    if end - at < ESCAPE_BYTES or at[0] != c'\\' or at[1] != c'u':
        return 0
    for i in range(2, ESCAPE_BYTES):
        unit = 16 * unit + (at[i] & 15) + 9 * (at[i] > c'9')
    return unit & 0xFFFF


cdef inline void encode(Character* c, uint32_t code) noexcept nogil:
    """As UTF-8."""
    cdef int i
    c.size = 1 + (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
    for i in range(c.size - 1, 0, -1):
        c.data[i] = 0x80 | code & 0x3F
        code >>= 6
    c.data[0] = code if c.size == 1 else (0xF00 >> c.size | code) & 0xFF


cdef inline const uint8_t* read_escape(Character* c, const uint8_t* at,
                                       const uint8_t* end) noexcept nogil:
    """`at` is a backslash. Returns where the escape ends."""
    cdef uint8_t letter = at[1] if at + 1 < end else c'\\'
    cdef uint32_t code = code_unit(at, end), low
    if letter != c'u':
        encode(c, 8 if letter == c'b' else 12 if letter == c'f' else 10 if letter == c'n'
               else 13 if letter == c'r' else 9 if letter == c't' else letter)
        return min(at + 2, end)
    at = min(at + ESCAPE_BYTES, end)
    low = code_unit(at, end)
    if code >> 10 == 0xD800 >> 10 and low >> 10 == 0xDC00 >> 10:
        encode(c, 0x10000 + ((code & 0x3FF) << 10) + (low & 0x3FF))
        return at + ESCAPE_BYTES
    encode(c, code)
    if not code or code >> 11 == 0xD800 >> 11:
        c.size = 0
    return at


cdef inline bint is_bookkeeping(Text key) noexcept nogil:
    """Whether a member of a line has a place of its own in a database, or needs none."""
    return (
        is_named(key, "node", 4) or is_named(key, "epoch", 5) or is_named(key, "part", 4)
        or is_named(key, "seq", 3) or is_named(key, "run", 3) or is_named(key, "vertex", 6)
        or is_named(key, "nets", 4) or is_named(key, "payload", 7) or is_named(key, "topic", 5)
        or is_named(key, "received", 8) or is_named(key, "measured", 8)
        or is_named(key, "repeat", 6) or is_named(key, "from", 4)
    )
