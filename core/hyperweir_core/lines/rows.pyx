"""Writes a receiver's lines as rows in the text format of PostgreSQL's COPY.

PostgreSQL takes neither U+0000 nor half of a surrogate pair. Each is kept as the six characters
of its JSON escape.
"""
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free

from hyperweir_core.base.times cimport TIME_BYTES, put_time
from hyperweir_core.lines.output cimport (
    Character,
    Output,
    add,
    add_byte,
    is_bookkeeping,
    read_escape,
    unquoted,
)
from hyperweir_core.lines.lines cimport Line, Text, inside, next_item, next_member, read_line
from hyperweir_core.text.jsontext cimport Cursor

# In the order in which a row has them.
COLUMNS = {
    "time": "timestamp with time zone",
    "received": "timestamp with time zone",
    "vertex": "text",
    "nets": "text[]",
    "topic": "text",
    "payload": "jsonb",
    "extra": "jsonb",
    "node": "text",
    "epoch": "text",
    "run": "text",
    "part": "integer",
    "seq": "bigint",
}


cdef inline void add_copied(Output* out, uint8_t byte) noexcept nogil:
    """These four would end a column or a row, or begin an escape."""
    if byte == c'\\' or byte == c'\t' or byte == c'\n' or byte == c'\r':
        add_byte(out, c'\\')
        byte = c't' if byte == c'\t' else c'n' if byte == c'\n' else c'r' if byte == c'\r' else byte
    add_byte(out, byte)


cdef inline void add_character(Output* out, uint8_t byte, bint in_array) noexcept nogil:
    if in_array and (byte == c'\\' or byte == c'"'):
        add_copied(out, c'\\')
    add_copied(out, byte)


cdef void add_text(Output* out, Text value, bint in_array) noexcept nogil:
    """A string gives its text, and any other value gives its JSON."""
    cdef Text text = unquoted(value)
    cdef const uint8_t* at = text.start
    cdef const uint8_t* start
    cdef Character c
    cdef int i
    while at < text.end:
        start = at
        if at[0] != c'\\' or text.start == value.start:
            at += 1
            c.size = 0
        else:
            at = read_escape(&c, at, text.end)
        for i in range(c.size or at - start):
            add_character(out, c.data[i] if c.size else start[i], in_array)


cdef void add_json(Output* out, Text value) noexcept nogil:
    cdef const uint8_t* at = value.start
    cdef const uint8_t* start
    cdef Character c
    while at < value.end:
        start = at
        while at < value.end and at[0] != c'\\' and at[0] >= c' ':
            at += 1
        add(out, start, at - start)
        start = at
        if at < value.end and at[0] == c'\\':
            at = read_escape(&c, at, value.end)
            if not c.size:
                add_copied(out, c'\\')
        elif at < value.end:
            at += 1
        while start < at:
            add_copied(out, start[0])
            start += 1


cdef inline void add_time(Output* out, int64_t micros) noexcept nogil:
    cdef uint8_t written[TIME_BYTES]
    if micros < 0:
        add(out, b"\\N", 2)
    else:
        put_time(written, micros)
        add(out, written, TIME_BYTES)


cdef inline bint begin_column(Output* out, Text value) noexcept nogil:
    """False if the record has no such member, so that the column is NULL."""
    add(out, <const char*>b"\t" if value.start else <const char*>b"\t\\N", 1 if value.start else 3)
    return value.start != NULL


cdef void add_nets(Output* out, Text nets) noexcept nogil:
    cdef Cursor c = inside(nets, c'[')
    cdef Text net
    cdef bint is_first = True
    add(out, b"\t{", 2)
    while next_item(&c, &net):
        add(out, <const char*>b'"' if is_first else <const char*>b',"', 2 - is_first)
        add_text(out, net, True)
        add_byte(out, c'"')
        is_first = False
    add_byte(out, c'}')


cdef void add_extra(Output* out, Text line) noexcept nogil:
    """The members that have no column, such as `source` and `payload_base64`."""
    cdef Cursor c = inside(line, c'{')
    cdef Text key, value
    cdef bint is_first = True
    add_byte(out, c'\t')
    while next_member(&c, &key, &value):
        if not is_bookkeeping(key):
            add_byte(out, c'{' if is_first else c',')
            add_json(out, Text(key.start, value.end))
            is_first = False
    add(out, <const char*>b"\\N" if is_first else <const char*>b"}", 1 + is_first)


cdef void add_row(Output* out, const Line* line, const uint8_t* start,
                  int64_t now_us) noexcept nogil:
    add_time(out, line.time if line.time >= 0 else now_us)
    add_byte(out, c'\t')
    add_time(out, line.received)
    if begin_column(out, line.vertex):
        add_text(out, line.vertex, False)
    add_nets(out, line.nets)
    if begin_column(out, line.topic):
        add_text(out, line.topic, False)
    if begin_column(out, line.payload):
        add_json(out, line.payload)
    add_extra(out, Text(start, line.end))
    add_byte(out, c'\t')
    add_text(out, line.node, False)
    add_byte(out, c'\t')
    add_text(out, line.epoch, False)
    add_byte(out, c'\t')
    add_text(out, line.run, False)
    add_byte(out, c'\t')
    add_text(out, line.part, False)
    add_byte(out, c'\t')
    add_text(out, line.seq, False)
    add_byte(out, c'\n')


def as_rows(bytes lines not None, int64_t now_us):
    """One row for each line. A record without any time gets `now_us`."""
    cdef const uint8_t* at = lines
    cdef const uint8_t* end = at + len(lines)
    cdef Output out = Output(NULL, 0, 0, False)
    cdef Line line
    try:
        with nogil:
            while at < end:
                read_line(&line, at, end)
                add_row(&out, &line, at, now_us)
                at = line.end
        if out.has_failed:
            raise MemoryError
        return (<char*>out.data)[:out.size] if out.size else b""
    finally:
        free(out.data)
