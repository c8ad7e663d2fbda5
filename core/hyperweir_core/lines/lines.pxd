# Finds the members of a line that a receiver has written.
#
# The gateway has checked the record's JSON, so values are only stepped over here. On a damaged
# line that gives nonsense, but never reads outside the line.
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp

from hyperweir_core.base.hashing cimport name_key, read_decimal
from hyperweir_core.base.times cimport read_time
from hyperweir_core.text.jsontext cimport (
    Cursor, accept, find_delimiter, pass_string, peek, skip_string, string_key,
)


cdef struct Text:
    const uint8_t* start    # NULL if the line has no such member
    const uint8_t* end


cdef struct Line:
    const uint8_t* end      # after its line end
    Text node, epoch, run, part, seq
    Text vertex, nets, topic, payload, payload_base64
    int64_t received        # in microseconds since 1970; negative if it has none
    int64_t time            # `measured` if it has that, else `received`


cdef inline Text next_value(Cursor* c) noexcept nogil:
    cdef size_t depth = 0
    cdef int first = peek(c)
    cdef const uint8_t* start = c.at
    if first == c'"':
        pass_string(c)
        return Text(start, c.at)
    find_delimiter(c, &depth)
    while c.at > start and (c.at - 1)[0] <= c' ':
        c.at -= 1
    return Text(start, c.at)


cdef inline bint next_item(Cursor* c, Text* item) noexcept nogil:
    """The cursor is within an array."""
    accept(c, c',')
    item[0] = next_value(c)
    return item.end > item.start


cdef inline bint next_member(Cursor* c, Text* key, Text* value) noexcept nogil:
    """The cursor is within an object. The key comes with its quotes."""
    accept(c, c',')
    if peek(c) != c'"':
        return False
    key[0] = next_value(c)
    accept(c, c':')
    value[0] = next_value(c)
    return value.end > value.start


cdef inline Cursor inside(Text text, uint8_t opening) noexcept nogil:
    """A cursor within an array or an object; it is at its end if `text` is none."""
    if text.start and text.start[0] == opening:
        return Cursor(text.start + 1, text.end, NULL, 0)
    return Cursor(text.end, text.end, NULL, 0)


cdef inline uint64_t id_key(Text text) noexcept nogil:
    """The key of a vertex or a net, or 0 if there is none."""
    cdef Cursor c = Cursor(text.start, text.end, NULL, 0)
    if not text.start:
        return 0
    if text.start[0] == c'"' and skip_string(&c):
        return string_key(text.start, c.at)
    return name_key(text.start, text.end - text.start)


cdef inline uint64_t number_in(Text text) noexcept nogil:
    cdef uint64_t value = 0
    read_decimal(text.start, text.end - text.start, &value)
    return value


cdef inline int64_t time_in(Text text) noexcept nogil:
    return read_time(text.start + 1, text.end - 1) if text.start[0] == c'"' else -1


cdef inline bint is_named(Text key, const char* name, size_t size) noexcept nogil:
    """`key` comes with its quotes."""
    return <size_t>(key.end - key.start) == size + 2 and not memcmp(key.start + 1, name, size)


cdef inline bint is_escaped_name(Text key, const char* name, size_t size) noexcept nogil:
    """For the rare sensor that writes its keys with escapes."""
    return (
        memchr(key.start, c'\\', key.end - key.start) != NULL
        and id_key(key) == name_key(<const uint8_t*>name, size)
    )


cdef inline const uint8_t* line_end(const uint8_t* at, const uint8_t* end) noexcept nogil:
    cdef const uint8_t* stop = <const uint8_t*>memchr(at, c'\n', end - at)
    return stop + 1 if stop else end


cdef inline void read_line(Line* line, const uint8_t* at, const uint8_t* end) noexcept nogil:
    cdef Text absent = Text(NULL, NULL), key, value
    cdef int64_t measured = -1
    line.end = line_end(at, end)
    line.node = line.epoch = line.run = line.part = line.seq = absent
    line.vertex = line.nets = line.topic = line.payload = line.payload_base64 = absent
    line.received = -1
    cdef Cursor c = inside(Text(at, line.end), c'{')
    while next_member(&c, &key, &value):
        if is_named(key, "node", 4):
            line.node = value
        elif is_named(key, "epoch", 5):
            line.epoch = value
        elif is_named(key, "part", 4):
            line.part = value
        elif is_named(key, "seq", 3):
            line.seq = value
        elif is_named(key, "run", 3):
            # A record's own key of that name comes later, and says nothing of the gateway.
            line.run = line.run if line.vertex.start else value
        elif is_named(key, "vertex", 6):
            line.vertex = value
        elif is_named(key, "nets", 4):
            line.nets = value
        elif is_named(key, "payload", 7):
            line.payload = value
        elif is_named(key, "received", 8):
            line.received = time_in(value)
        elif is_named(key, "measured", 8):
            measured = time_in(value)
        elif is_named(key, "topic", 5):
            line.topic = value
        elif is_named(key, "payload_base64", 14):
            line.payload_base64 = value
        elif is_escaped_name(key, "nets", 4):
            line.nets = value
        elif is_escaped_name(key, "payload", 7):
            line.payload = value
        elif is_escaped_name(key, "received", 8):
            line.received = time_in(value)
    line.time = measured if measured >= 0 else line.received
