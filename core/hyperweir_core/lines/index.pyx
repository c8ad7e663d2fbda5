"""Which nets and vertices some records have, and when.

A *sighting* is a stored format: three little-endian numbers of 64 bits. The first has 40 bits of
an id's hash above a bit for each hour of the day; the others are the first and the last time.
"""
cimport cython
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.lines.lines cimport Line, Text, id_key, inside, next_item, read_line
from hyperweir_core.text.jsontext cimport Cursor


cdef enum:
    HOURS = 24
    MIN_SLOTS = 1 << 8
    MAX_SLOTS = 1 << 17

SIGHTING_BYTES = sizeof(Sighting)

cdef int64_t HOUR_US = 3600 * <int64_t>1000000


cdef struct Sighting:
    uint64_t tag
    int64_t first, last


cdef inline uint64_t hash_of(uint64_t key) noexcept nogil:
    return mix(key + 0x696E646578ULL) >> HOURS


@cython.final
cdef class Sightings:
    """Grows to 3 MiB. Past that it is `full`, and tells nothing."""

    cdef Sighting* slots
    cdef uint32_t size
    cdef readonly uint32_t count
    cdef public bint full

    def __dealloc__(self):
        free(self.slots)

    cdef inline Sighting* slot_of(self, uint64_t hashed) noexcept nogil:
        cdef uint32_t at = mix(hashed) & (self.size - 1)
        while self.slots[at].tag and self.slots[at].tag >> HOURS != hashed:
            at = (at + 1) & (self.size - 1)
        return self.slots + at

    cdef void grow(self) noexcept nogil:
        cdef Sighting* old = self.slots
        cdef uint32_t old_size = self.size, i
        self.size = max(2 * old_size, <uint32_t>MIN_SLOTS)
        self.slots = NULL
        if self.size <= MAX_SLOTS:
            self.slots = <Sighting*>calloc(self.size, sizeof(Sighting))
        if not self.slots:
            self.full = True
            self.size = 0
            old_size = 0
        for i in range(old_size):
            if old[i].tag:
                self.slot_of(old[i].tag >> HOURS)[0] = old[i]
        free(old)

    cdef void note(self, Sighting seen) noexcept nogil:
        if not self.full and 4 * self.count >= 3 * self.size:
            self.grow()
        if self.full or not seen.tag:
            return
        cdef Sighting* slot = self.slot_of(seen.tag >> HOURS)
        if slot.tag:
            seen.tag |= slot.tag
            seen.first, seen.last = min(seen.first, slot.first), max(seen.last, slot.last)
        self.count += not slot.tag
        slot[0] = seen

    def merge(self, bytes packed):
        cdef const char* data = packed
        cdef size_t count = len(packed) // sizeof(Sighting), i
        cdef Sighting seen
        with nogil:
            for i in range(count):
                memcpy(&seen, data + i * sizeof(Sighting), sizeof(Sighting))
                self.note(seen)

    def packed(self):
        cdef View view = View(bytearray(sizeof(Sighting) * self.count * (not self.full)), True)
        cdef size_t used = 0
        cdef uint32_t i
        with nogil:
            if not self.full:
                for i in range(self.size):
                    if self.slots[i].tag:
                        memcpy(view.data + used, self.slots + i, sizeof(Sighting))
                        used += sizeof(Sighting)
        return (<char*>view.data)[:used]


@cython.final
cdef class Index:
    """The sightings of the nets and vertices in some records, and the span of their times."""

    cdef readonly Sightings nets, vertices
    cdef readonly int64_t first, last
    cdef readonly uint64_t records

    def __init__(self):
        self.nets = Sightings()
        self.vertices = Sightings()
        self.first = INT64_MAX
        self.last = -1

    def add(self, bytes lines, int64_t now_us):
        """A record without a time counts as of `now_us`."""
        cdef const uint8_t* at = lines
        cdef const uint8_t* end = at + len(lines)
        cdef uint64_t hour
        cdef int64_t time
        cdef Line line
        cdef Cursor nets
        cdef Text net
        with nogil:
            while at < end:
                read_line(&line, at, end)
                at = line.end
                time = line.time if line.time >= 0 else now_us
                hour = <uint64_t>1 << (time // HOUR_US % HOURS)
                self.first = min(self.first, time)
                self.last = max(self.last, time)
                self.records += 1
                self.vertices.note(sighting_of(line.vertex, hour, time))
                nets = inside(line.nets, c'[')
                while next_item(&nets, &net):
                    self.nets.note(sighting_of(net, hour, time))


cdef inline Sighting sighting_of(Text name, uint64_t hour, int64_t time) noexcept nogil:
    return Sighting(hash_of(id_key(name)) << HOURS | hour, time, time)


def page_of(uint64_t key, uint32_t pages):
    return scale(hash_of(key) << HOURS, pages)


def page(bytes packed, uint32_t number, uint32_t pages):
    """Those of the sightings whose ids belong on that page."""
    cdef const char* data = packed
    cdef View view = View(bytearray(len(packed)), True)
    cdef size_t count = len(packed) // sizeof(Sighting), used = 0, i
    cdef Sighting seen
    with nogil:
        for i in range(count):
            memcpy(&seen, data + i * sizeof(Sighting), sizeof(Sighting))
            if scale(seen.tag, pages) == number:
                memcpy(view.data + used, &seen, sizeof(Sighting))
                used += sizeof(Sighting)
    return (<char*>view.data)[:used]


cdef bint was_seen(Sighting seen, int64_t since, int64_t until) noexcept nogil:
    cdef int64_t first = max(seen.first, since, 0), last = min(seen.last, until - 1), hour
    if first > last:
        return False
    for hour in range(first // HOUR_US, min(last // HOUR_US + 1, first // HOUR_US + HOURS)):
        if seen.tag >> (hour % HOURS) & 1:
            return True
    return False


def holds(bytes packed, keys, int64_t since, int64_t until):
    """Whether any of the 64-bit `keys` may have been seen from `since` up to `until`."""
    cdef const char* data = packed
    cdef View wanted = View(keys)
    cdef size_t count = len(packed) // sizeof(Sighting), i
    cdef Py_ssize_t j
    cdef Sighting seen
    cdef bint found = False
    with nogil:
        for j in range(wanted.size // 8):
            for i in range(count):
                memcpy(&seen, data + i * sizeof(Sighting), sizeof(Sighting))
                if seen.tag >> HOURS == hash_of((<const uint64_t*>wanted.data)[j]):
                    found |= was_seen(seen, since, until)
    return found
