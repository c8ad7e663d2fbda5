"""Writes a receiver's lines as points in InfluxDB's line protocol.

Only what InfluxDB 1, 2 and 3 and VictoriaMetrics all read alike is written. None of them has an
escape for a line end, and they disagree on a backslash before a separator. So in a name such a
byte is written as in a URL (%0A), and in a string it keeps its JSON escape.
"""
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memchr, memcmp, strlen

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix, name_key
from hyperweir_core.base.integers cimport MAX_DIGITS, put_decimal
from hyperweir_core.lines.output cimport (
    Character,
    Output,
    add,
    add_byte,
    is_bookkeeping,
    read_escape,
    unquoted,
)
from hyperweir_core.lines.lines cimport (
    Line,
    Text,
    inside,
    is_named,
    next_item,
    next_member,
    number_in,
    read_line,
)
from hyperweir_core.text.jsontext cimport Cursor, skip_value


cdef enum:
    MAX_LABELS = 64         # of a record; they are compared in pairs
    MAX_NUMERIC_LABELS = 27  # with `vertex`, `db` and the metric's name, VictoriaMetrics' 30
    MAX_PREFIX_BYTES = 64   # an object under a longer path is one string, which bounds a point


cdef struct Label:
    Text name, value
    bint is_single


cdef struct Writer:
    Output out
    Output name                 # of the field in hand, with the objects that it is in
    Output unknown              # lines, each a name with the suffix of its kind
    const uint64_t* known       # see `as_points`
    size_t known_count
    bint only_numbers
    size_t fields               # in the point so far


cdef inline bint is_same(Text left, Text right) noexcept nogil:
    cdef size_t size = left.end - left.start
    return size == <size_t>(right.end - right.start) and not memcmp(left.start, right.start, size)


cdef inline bint is_plain(uint8_t byte) noexcept nogil:
    return byte > c' ' and byte not in b',="\\\x7f'


cdef void add_name(Output* out, Text text, bint is_key) noexcept nogil:
    """A tag's key or value, or a field's key, from the inside of a JSON string."""
    cdef const char* digits = b"0123456789ABCDEF"
    cdef const uint8_t* at = text.start
    cdef const uint8_t* start
    cdef Character c
    cdef uint8_t byte
    while at < text.end:
        start = at
        while at < text.end and is_plain(at[0]):
            at += 1
        add(out, start, at - start)
        if at == text.end:
            break
        start = at
        c.size = 1
        c.data[0] = at[0]
        at = read_escape(&c, at, text.end) if at[0] == c'\\' else at + 1
        byte = c.data[0]
        if not c.size:
            add(out, start, at - start)
        elif is_plain(byte) or (byte == c'"' and not is_key):
            add(out, c.data, c.size)
        elif byte in b",= ":
            add_byte(out, c'\\')
            add_byte(out, byte)
        elif byte == c'\\' and at < text.end and is_plain(at[0]):
            add_byte(out, byte)
        else:
            add_byte(out, c'%')
            add_byte(out, digits[byte >> 4])
            add_byte(out, digits[byte & 15])


cdef inline void avoid_reserved(Output* out, size_t start) noexcept nogil:
    """The name from `start` on gets an underscore if it is empty, or means something else."""
    cdef size_t size = out.size - start
    cdef const uint8_t* name = out.data + start
    if (
        not size
        or name[0] == c'_'
        or (size == 4 and not memcmp(name, b"time", 4))
        or (size == 6 and not memcmp(name, b"vertex", 6))
    ):
        add_byte(out, c'_')


cdef void add_string(Output* out, Text value) noexcept nogil:
    """A string gives its text, and any other value gives its JSON."""
    cdef Text text = unquoted(value)
    cdef const uint8_t* at = text.start
    cdef const uint8_t* start
    cdef Character c
    cdef uint8_t byte
    cdef int i
    add_byte(out, c'"')
    while at < text.end:
        start = at
        if at[0] != c'\\' or text.start == value.start:
            at += 1
            c.size = 0
        else:
            at = read_escape(&c, at, text.end)
            c.size *= c.data[0] != c'\n' and c.data[0] != c'\r'
        for i in range(c.size or at - start):
            byte = c.data[i] if c.size else start[i]
            if byte == c'"' or byte == c'\\':
                add_byte(out, c'\\')
            add_byte(out, byte)
    add_byte(out, c'"')


cdef void add_suffix(Writer* w, size_t start, const char* suffix) noexcept nogil:
    """The name that begins at `start` keeps the suffix of its kind only if it is renamed."""
    if w.only_numbers:
        return
    cdef size_t plain_end = w.out.size
    add(&w.out, suffix, strlen(suffix))
    cdef uint64_t key = name_key(w.out.data + start, w.out.size - start) >> 1
    cdef size_t low = 0, high = w.known_count, middle
    while low < high:
        middle = (low + high) // 2
        if w.known[middle] >> 1 < key:
            low = middle + 1
        else:
            high = middle
    if low == w.known_count or w.known[low] >> 1 != key:
        add(&w.unknown, w.out.data + start, w.out.size - start)
        add_byte(&w.unknown, c'\n')
    elif w.known[low] & 1:
        return
    w.out.size = plain_end


cdef void add_tags(Writer* w, const Line* line) noexcept nogil:
    """`vertex` comes first, since a server may drop the last tags."""
    cdef Output* out = &w.out
    cdef size_t room = MAX_NUMERIC_LABELS if w.only_numbers else MAX_LABELS
    cdef Label labels[MAX_LABELS]
    cdef Cursor c = inside(line.nets, c'[')
    cdef Text net, vertex = unquoted(line.vertex)
    cdef const uint8_t* equals
    cdef size_t count = 0, start, i
    while next_item(&c, &net):
        net = unquoted(net)
        equals = <const uint8_t*>memchr(net.start, c'=', net.end - net.start)
        if not equals or equals + 1 == net.end:
            continue
        i = 0
        while i < count and not is_same(labels[i].name, Text(net.start, equals)):
            i += 1
        if i < count:
            labels[i].is_single &= is_same(labels[i].value, Text(equals + 1, net.end))
        elif count < MAX_LABELS:
            labels[count] = Label(Text(net.start, equals), Text(equals + 1, net.end), True)
            count += 1
    if vertex.start < vertex.end:
        add(out, b",vertex=", 8)
        add_name(out, vertex, False)
    for i in range(count):
        if labels[i].is_single and room:
            room -= 1
            add_byte(out, c',')
            start = out.size
            add_name(out, labels[i].name, True)
            avoid_reserved(out, start)
            add_suffix(w, start, b"_tag")
            add_byte(out, c'=')
            add_name(out, labels[i].value, False)


cdef inline bint is_number(Text text) noexcept nogil:
    """As JSON writes one."""
    cdef Cursor c = Cursor(text.start, text.end, NULL, 0)
    if text.start == text.end or text.start[0] not in b"-0123456789":
        return False
    return skip_value(&c, 0) and c.at == text.end


cdef void add_field(Writer* w, Text value) noexcept nogil:
    """Every number is written as a float, so that 21 and 20.6 are of one type."""
    if w.only_numbers and is_number(unquoted(value)):   # a CSV's numbers are strings
        value = unquoted(value)
    cdef uint8_t first = value.start[0]
    cdef bint is_string = first in b'"[{'
    if first == c'n' or (is_string and w.only_numbers):
        return
    add_byte(&w.out, c',' if w.fields else c' ')
    w.fields += 1
    cdef size_t start = w.out.size
    add(&w.out, w.name.data, w.name.size)
    avoid_reserved(&w.out, start)
    if is_string:
        add_suffix(w, start, b"_string")
    elif first in b"tf":
        add_suffix(w, start, b"_boolean")
    else:
        add_suffix(w, start, b"_number")
    add_byte(&w.out, c'=')
    if is_string:
        add_string(&w.out, value)
    else:
        add(&w.out, value.start, value.end - value.start)


cdef void add_fields(Writer* w, Text members, bint is_line) noexcept nogil:
    """An object within an object gives fields such as `a.b`."""
    cdef Cursor c = inside(members, c'{')
    cdef size_t prefix = w.name.size
    cdef Text key, value
    while next_member(&c, &key, &value):
        if is_line and (is_bookkeeping(key) or is_named(key, "source", 6)):
            continue
        w.name.size = prefix
        add_name(&w.name, unquoted(key), True)
        if value.start[0] == c'{' and w.name.size < MAX_PREFIX_BYTES:
            add_byte(&w.name, c'.')
            add_fields(w, value, False)
        else:
            add_field(w, value)


cdef inline uint64_t hash_of(Text text) noexcept nogil:
    return name_key(text.start, text.end - text.start) if text.start else 0


cdef uint64_t nanoseconds(const Line* line, int64_t now_us) noexcept nogil:
    """A server keeps one point for each series and time, so the spare digits tell records apart.

    They count with `seq` from a start of the part's own, and so are the same at each sending.
    A sensor's time seldom has microseconds, which leaves more digits to spare.
    """
    cdef uint64_t micros = line.time if line.time >= 0 else now_us
    cdef uint64_t spare = 1000000 if line.time != line.received and micros % 1000 == 0 else 1000
    cdef uint64_t start = mix(hash_of(line.run) + number_in(line.part)) >> 1
    return 1000 * micros + (start + number_in(line.seq)) % spare


cdef void add_point(Writer* w, const Line* line, const uint8_t* start,
                    int64_t now_us) noexcept nogil:
    cdef uint8_t digits[MAX_DIGITS]
    add(&w.out, b"reading", 7)
    add_tags(w, line)
    w.fields = w.name.size = 0
    if not line.payload.start:
        add_fields(w, Text(start, line.end), True)
    elif line.payload.start[0] == c'{':
        add_fields(w, line.payload, False)
    else:
        add(&w.name, b"value", 5)
        add_field(w, line.payload)
    if not w.fields:    # a point must have one
        add(&w.out, b" no_fields=true", 15)
    add_byte(&w.out, c' ')
    add(&w.out, digits, put_decimal(digits, nanoseconds(line, now_us)) - digits)
    add_byte(&w.out, c'\n')


def as_points(bytes lines not None, int64_t now_us, known, bint only_numbers=False):
    """One point for each line, and the names that are not `known`, one a line.

    A name is known with the suffix of its kind: NAME_tag, NAME_number, NAME_string or NAME_boolean.
    `known` has their sorted 64-bit keys. The lowest bit says whether the suffix is written.
    A record without any time gets `now_us`.
    """
    cdef const uint8_t* at = lines
    cdef const uint8_t* end = at + len(lines)
    cdef View keys = View(known)
    cdef Output empty = Output(NULL, 0, 0, False)
    cdef Writer w = Writer(
        empty, empty, empty, <const uint64_t*>keys.data, keys.size // 8, only_numbers, 0
    )
    cdef Line line
    try:
        with nogil:
            while at < end:
                read_line(&line, at, end)
                add_point(&w, &line, at, now_us)
                at = line.end
        if w.out.has_failed or w.name.has_failed or w.unknown.has_failed:
            raise MemoryError
        return as_bytes(&w.out), as_bytes(&w.unknown)
    finally:
        free(w.out.data)
        free(w.name.data)
        free(w.unknown.data)


cdef bytes as_bytes(const Output* out):
    return (<char*>out.data)[:out.size] if out.size else b""
