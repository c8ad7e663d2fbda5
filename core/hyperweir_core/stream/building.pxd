# Makes entries out of records, and appends them to buffers that grow.
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport realloc
from libc.string cimport memset

from hyperweir_core.stream.entry cimport NUMBERED, TO, VERSIONED, Entry, put_entry
from hyperweir_core.text.record cimport Record, bare_record


cdef struct Bytes:
    uint8_t* data
    size_t size
    size_t room


cdef inline bint has_room(Bytes* b, size_t room) noexcept nogil:
    """It grows if need be."""
    cdef void* data
    if room > b.room:
        data = realloc(b.data, room)
        if not data:
            return False
        b.data, b.room = <uint8_t*>data, room
    return True


cdef inline int make_room(Bytes* b, size_t room) except -1:
    if not has_room(b, room):
        raise MemoryError
    return 0


cdef inline void append(Bytes* b, const Entry* e) noexcept nogil:
    b.size = put_entry(b.data + b.size, e) - b.data


cdef inline Record as_record(const Entry* e, uint64_t* nets, uint32_t degree) noexcept nogil:
    cdef uint32_t name_size = 0 if e.flags & NUMBERED else e.name_size
    return bare_record(e.key, e.name, name_size, nets, degree, e.weight)


cdef inline Entry blank_entry(uint64_t flags) noexcept nogil:
    cdef Entry e
    memset(&e, 0, sizeof(Entry))
    e.flags = flags
    return e


cdef inline Entry entry_of(const Record* r, uint64_t flags) noexcept nogil:
    """Without its part and its nets."""
    cdef Entry e = blank_entry(flags)
    e.weight = r.weight
    e.key = r.key
    e.name = r.name
    e.name_size = r.name_size
    e.rest = r.rest
    e.rest_size = r.rest_size
    return e


cdef inline Entry notice_of(const Entry* e, uint32_t old, uint32_t new) noexcept nogil:
    """What tells the old part that the vertex has left."""
    cdef Entry notice = blank_entry(TO | e.flags & VERSIONED)
    notice.part = old
    notice.other = new
    notice.weight = e.weight
    notice.key = e.key
    notice.name = e.name
    notice.name_size = e.name_size
    notice.version = e.version
    return notice
