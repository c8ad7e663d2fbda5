"""Reads one record, from a line of text or from a JSON object, into the form that is published."""
from libc.stdint cimport INT32_MAX, int64_t

from hyperweir_core.base.hashing cimport name_key, read_decimal, read_integer
from hyperweir_core.text.jsontext cimport (
    accept,
    ends_line,
    is_blank,
    is_line_end,
    peek,
    skip_string,
    skip_value,
    string_key,
    utf8_size,
)

from hyperweir_core.base.keys import key_of


cdef uint64_t VERTEX = key_of("vertex"), NETS = key_of("nets"), WEIGHT = key_of("weight")
cdef uint64_t PAYLOAD = key_of("payload"), PAYLOAD_BASE64 = key_of("payload_base64")
cdef uint64_t RECEIVED = key_of("received"), SOURCE = key_of("source"), TOPIC = key_of("topic")

# Keys that hyperweir adds to a record on its way to a receiver's output.
cdef uint64_t RESERVED[7]
RESERVED = [key_of(name) for name in ("repeat", "from", "to", "node", "epoch", "part", "seq")]


cdef class Sink:
    """Takes the records that a scanner finds. This base class takes none."""

    cdef bint take(self, const Record* record) noexcept nogil:
        return True

    cdef void expect(self, uint64_t key) noexcept nogil:
        pass


cdef class Collector(Sink):
    """Keeps records as Python objects, for tools outside the daemon."""

    cdef public list records    # (vertex as JSON, its key, net keys as bytes, weight, the rest)

    def __init__(self):
        self.records = []

    cdef bint take(self, const Record* r) noexcept nogil:
        with gil:
            self.records.append((
                (<const char*>r.name)[:r.name_size],
                r.key,
                (<const char*>r.nets)[:8 * r.degree],
                r.weight,
                (<const char*>r.rest)[:r.rest_size],
            ))
        return True


cdef inline Fault refuse(Cursor* c, Fault fault, const char* cause) noexcept nogil:
    c.error = cause
    return fault


cdef inline void announce_vertex(const Draft* d) noexcept nogil:
    if d.sink:
        (<Sink>d.sink).expect(d.record.key)


cdef inline Fault add_net(Draft* d, Cursor* c, uint64_t key) noexcept nogil:
    if d.record.degree == d.max_nets:
        return refuse(c, TOO_LARGE, "more nets than max_nets")
    d.record.nets[d.record.degree] = key
    d.record.degree += 1
    return NO_FAULT


cdef inline Fault finish(Draft* d, Cursor* c, uint32_t rest_start) noexcept nogil:
    d.record.rest = d.text + rest_start
    d.record.rest_size = d.used - rest_start
    if not d.record.payload:
        d.record.payload = d.record.rest
        d.record.payload_size = d.record.rest_size
    if d.used + (d.record.name_size if rest_start == 0 else 0) > d.max_bytes:
        return refuse(c, TOO_LARGE, "longer than max_record")
    return NO_FAULT


cdef inline bint is_separator(uint8_t byte) noexcept nogil:
    return is_blank(byte) or byte == c',' or byte == c';'


cdef Fault put_word(Draft* d, Cursor* c, const uint8_t* word, const uint8_t* end) noexcept nogil:
    cdef size_t size
    put(d, b'"', 1)
    while word < end:
        size = utf8_size(word, end)
        if not size:
            return refuse(c, BAD_TEXT, "an id is not valid UTF-8")
        if word[0] < 0x20 or word[0] == 0x7F:
            return refuse(c, BAD_TEXT, "an id holds a control character")
        if word[0] == c'"' or word[0] == c'\\':
            put(d, b"\\", 1)
        put(d, word, size)
        word += size
    put(d, b'"', 1)
    return NO_FAULT


cdef Fault read_text(Draft* d, Cursor* c, bint words) noexcept nogil:
    """Read `VERTEX NET NET ...` up to the end of the line."""
    cdef const uint8_t* word
    cdef uint64_t key = 0
    cdef Fault fault = NO_FAULT
    cdef bint first = True
    begin(d)
    while True:
        while c.at < c.end and is_separator(c.at[0]):
            c.at += 1
        if ends_line(c):
            break
        word = c.at
        while c.at < c.end and not is_separator(c.at[0]) and not is_line_end(c.at[0]):
            c.at += 1
        if not (c.at - 1)[0] and ends_line(c):
            while not (c.at - 1)[0]:    # a C string's end; in mid-line a NUL is noise
                c.at -= 1
        if d.record.degree:
            put(d, b",", 1)
        if not words:
            if not read_decimal(word, c.at - word, &key):
                return refuse(c, BAD_TEXT, 'ids must be unsigned 64-bit integers, or ids = "any"')
            while word[0] == c'0' and c.at - word > 1:
                word += 1
            put(d, word, c.at - word)
        elif read_integer(word, c.at - word, &key):
            put(d, word, c.at - word)
        else:
            key = name_key(word, c.at - word)
            fault = put_word(d, c, word, c.at)
        if first:
            d.record.key = key
            d.record.name_size = d.used
            first = False
            announce_vertex(d)
            put(d, b',"nets":[', 9)
        elif not fault:
            fault = add_net(d, c, key)
        if fault:
            return fault
    if not d.record.degree:
        return refuse(c, BAD_TEXT, "a record needs a vertex and at least one net")
    put(d, b"]", 1)
    return finish(d, c, d.record.name_size)


cdef bint read_id(Cursor* c, uint64_t* key) noexcept nogil:
    """Read a checked value; false unless it is a string or a 64-bit integer."""
    cdef bint quoted = peek(c) == c'"'
    cdef const uint8_t* start = c.at
    skip_value(c, 0)
    if quoted:
        key[0] = string_key(start, c.at)
    return quoted or read_integer(start, c.at - start, key)


cdef Fault read_nets(Draft* d, Cursor* c) noexcept nogil:
    cdef uint64_t key = 0
    if not accept(c, c'['):
        return refuse(c, BAD_RECORD, '"nets" must be an array')
    while not accept(c, c']'):
        if not read_id(c, &key):
            return refuse(c, BAD_RECORD, "a net must be a string or a 64-bit integer")
        if add_net(d, c, key):
            return TOO_LARGE
        accept(c, c',')
    return NO_FAULT


cdef inline bint times_ten(uint64_t* value, int64_t times) noexcept nogil:
    """False once the value is too large for a weight."""
    while times and 0 < value[0] <= INT32_MAX:
        value[0] *= 10
        times -= 1
    return value[0] <= INT32_MAX


cdef bint read_whole(const uint8_t* start, const uint8_t* end, uint64_t* value) noexcept nogil:
    """A JSON number of at most ten digits that is whole, however it is written: 1.0, 1e0, 10e-1."""
    cdef const uint8_t* at = start
    cdef uint64_t exponent = 0
    cdef int64_t zeros = 0, decimals = 0     # zeros that are not yet in `value`
    cdef bint is_fraction = False
    value[0] = 0
    while at < end and at[0] | 0x20 != c'e':
        decimals += is_fraction
        if at[0] == c'.':
            is_fraction = True
        elif at[0] == c'0':
            zeros += 1
        elif c'1' <= at[0] <= c'9' and times_ten(value, zeros + 1):
            value[0] += at[0] - c'0'
            zeros = 0
        else:
            return False
        at += 1
    if at < end:
        start = at + 1 + (at[1] == c'+' or at[1] == c'-')
        if not read_decimal(start, end - start, &exponent) or exponent > INT32_MAX:
            return False
        zeros += -<int64_t>exponent if at[1] == c'-' else <int64_t>exponent
    return zeros >= decimals and times_ten(value, zeros - decimals)


cdef Fault read_member(Draft* d, Cursor* c, uint64_t key) noexcept nogil:
    cdef const uint8_t* start = c.at
    cdef uint64_t weight = 0
    cdef int i
    if key == VERTEX:
        if not read_id(c, &d.record.key):
            return refuse(c, BAD_RECORD, '"vertex" must be a string or a 64-bit integer')
        d.record.name = start
        d.record.name_size = c.at - start
        announce_vertex(d)
        return NO_FAULT
    if key == NETS:
        return read_nets(d, c)
    skip_value(c, 0)
    d.record.has_received |= key == RECEIVED
    d.record.has_source |= key == SOURCE
    d.record.has_topic |= key == TOPIC
    if key == PAYLOAD or key == PAYLOAD_BASE64:
        d.record.payload = start
        d.record.payload_size = c.at - start
    if key == WEIGHT:
        if not read_whole(start, c.at, &weight) or not 0 < weight <= INT32_MAX:
            return refuse(c, BAD_RECORD, '"weight" must be an integer from 1 to 2147483647')
        d.record.weight = weight
    for i in range(7):
        if key == RESERVED[i] and not d.published:
            return refuse(
                c, BAD_RECORD, "repeat, from, to, node, epoch, part and seq are reserved keys"
            )
    return NO_FAULT


cdef Fault read_object(Draft* d, Cursor* c) noexcept nogil:
    """Read a record from a JSON value that `skip_value` has passed."""
    cdef const uint8_t* start
    cdef uint64_t key
    cdef unsigned seen = 0, bit
    cdef Fault fault
    begin(d)
    if not accept(c, c'{'):
        return refuse(c, BAD_RECORD, "a record must be a JSON object")
    while peek(c) == c'"':
        start = c.at
        skip_string(c)
        key = string_key(start, c.at)
        bit = <int>(key == NETS) + 2 * <int>(key == VERTEX) + 4 * <int>(key == WEIGHT)
        if seen & bit:
            return refuse(c, BAD_RECORD, "a key is given twice")
        seen |= bit
        accept(c, c':')
        peek(c)
        fault = read_member(d, c, key)
        if fault:
            return fault
        if key != VERTEX:
            put(d, b",", 1)
            put(d, start, c.at - start)
        accept(c, c',')
    if not (seen & 1 or d.takes_notices):
        return refuse(c, BAD_RECORD, '"nets" is missing')
    join_lines(d)
    return finish(d, c, 0)
