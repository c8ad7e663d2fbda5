from libc.stdint cimport uint8_t, uint32_t, uint64_t

from hyperweir_core.stream.jsontext cimport Cursor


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


cdef struct Draft:
    Record record
    uint8_t* text           # where `name` and `rest` are written
    uint32_t used
    uint32_t most_bytes
    uint32_t most_nets
    bint published          # the record comes from a part topic, so it may hold reserved keys


cdef enum Fault:
    NO_FAULT
    BAD_TEXT
    BAD_JSON
    BAD_RECORD
    TOO_LARGE


cdef class Sink:
    # False if the record was not taken: the caller makes room, then offers it again.
    cdef bint take(self, const Record* record) noexcept nogil


cdef Fault read_text(Draft* d, Cursor* c, bint words) noexcept nogil
cdef Fault read_object(Draft* d, Cursor* c) noexcept nogil
