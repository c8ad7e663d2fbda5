from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from hyperweir_core.text.jsontext cimport Cursor


cdef struct Record:
    uint64_t key            # of the vertex
    uint64_t* nets          # keys, as they came: repeats and all
    const uint32_t* costs   # one a net, or NULL
    const uint8_t* name     # the vertex as JSON; empty if the record gave none
    const uint8_t* rest     # the other members as JSON, each with a comma before it
    uint32_t name_size
    uint32_t rest_size
    uint32_t degree
    uint32_t weight
    const uint8_t* payload  # what a copy has in common with it: its payload, or else `rest`
    uint32_t payload_size
    uint64_t likeness       # if not 0, it stands for the payload in that
    uint64_t channel        # tells apart what one vertex says on several topics
    int64_t measured_us     # the sensor's own time; else NO_TIME or BAD_TIME
    const uint8_t* extra    # more members for `rest`, which count against no limit
    uint32_t extra_size
    bint has_received, has_source, has_topic    # keys of its own


cdef struct Draft:
    Record record
    void* sink              # that it is for, or NULL
    uint8_t* text           # where `name` and `rest` are written
    uint32_t used
    uint32_t max_bytes
    uint32_t max_nets
    bint published          # the record comes from a part topic, so it may hold reserved keys
    bint takes_notices      # of moves, which have no nets


cdef enum Fault:
    NO_FAULT
    BAD_TEXT
    BAD_JSON
    BAD_RECORD
    TOO_LARGE


cdef class Sink:
    # False if the record was not taken: the caller makes room, then offers it again.
    cdef bint take(self, const Record* record) noexcept nogil
    # Told of a vertex while the rest of its record is read, which gives the cache time.
    cdef void expect(self, uint64_t key) noexcept nogil


cdef inline Record bare_record(uint64_t key, const uint8_t* name, uint32_t name_size,
                               uint64_t* nets, uint32_t degree, uint32_t weight) noexcept nogil:
    """All that placing needs."""
    cdef Record r
    memset(&r, 0, sizeof(Record))
    r.key = key
    r.name = name
    r.name_size = name_size
    r.weight = weight
    r.nets = nets
    r.degree = degree
    return r


cdef inline void put(Draft* d, const void* text, size_t size) noexcept nogil:
    """Append to the draft. Past the limit only the count goes on, for `finish` to see."""
    if d.used <= d.max_bytes and size <= d.max_bytes - d.used:
        memcpy(d.text + d.used, text, size)
        d.used += size
    else:
        d.used = d.max_bytes + 1


cdef inline void begin(Draft* d) noexcept nogil:
    d.used = d.record.degree = d.record.name_size = 0
    d.record.name = d.text
    d.record.key = 0
    d.record.weight = 1
    d.record.payload = NULL
    d.record.has_received = d.record.has_source = d.record.has_topic = False


cdef inline void join_lines(Draft* d) noexcept nogil:
    """In JSON a line end is white space, since a string cannot hold one."""
    cdef uint8_t* text = d.text
    cdef size_t size = min(d.used, d.max_bytes), i
    for i in range(size):
        text[i] = c' ' if (text[i] == c'\n') | (text[i] == c'\r') else text[i]


cdef Fault read_text(Draft* d, Cursor* c, bint words) noexcept nogil
cdef Fault read_object(Draft* d, Cursor* c) noexcept nogil
