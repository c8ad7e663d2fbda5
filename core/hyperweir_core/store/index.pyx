"""Which nets and vertices some records have, and when; and which records answer a question.

A *sighting* is a stored format: three little-endian numbers of 64 bits. The first has 40 bits of
an id's hash above a bit for each hour of the day; the others are the first and the last time.
"""
cimport cython
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memchr, memcpy

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix, name_key, scale
from hyperweir_core.base.times cimport read_time
from hyperweir_core.text.jsontext cimport Cursor, accept, peek, skip_string, skip_value, string_key

from hyperweir_core.base.keys import key_of


cdef enum:
    HOURS = 24
    MIN_SLOTS = 1 << 8
    MAX_SLOTS = 1 << 17
    LINE_DEPTH = -3     # a record was within the limit before it became a line

SIGHTING_BYTES = sizeof(Sighting)

cdef int64_t HOUR_US = 3600 * <int64_t>1000000
cdef uint64_t VERTEX = key_of("vertex"), NETS = key_of("nets"), RECEIVED = key_of("received")


cdef struct Sighting:
    uint64_t tag
    int64_t first, last


cdef struct Line:
    const uint8_t* end  # after its line end
    Cursor nets         # within the array
    uint64_t vertex
    int64_t time        # negative if it has none


cdef inline uint64_t hash_of(uint64_t key) noexcept nogil:
    return mix(key + 0x696E646578ULL) >> HOURS


cdef inline bint read_id(Cursor* c, uint64_t* key) noexcept nogil:
    cdef bint quoted = peek(c) == c'"'
    cdef const uint8_t* start = c.at
    if not skip_value(c, LINE_DEPTH):
        return False
    key[0] = string_key(start, c.at) if quoted else name_key(start, c.at - start)
    return True


cdef inline bint next_net(Cursor* c, uint64_t* key) noexcept nogil:
    accept(c, c',')
    return peek(c) not in (c']', -1) and read_id(c, key)


cdef Line read_line(const uint8_t* at, const uint8_t* end) noexcept nogil:
    cdef const uint8_t* stop = <const uint8_t*>memchr(at, c'\n', end - at)
    cdef Line line = Line(end, Cursor(at, at, NULL, 0), 0, -1)
    if stop:
        line.end = stop + 1
    cdef Cursor c = Cursor(at, line.end, NULL, 0)
    cdef uint64_t key
    accept(&c, c'{')
    while peek(&c) == c'"':
        at = c.at
        if not skip_string(&c):
            break
        key = string_key(at, c.at)
        accept(&c, c':')
        peek(&c)
        at = c.at
        if not (read_id(&c, &line.vertex) if key == VERTEX else skip_value(&c, LINE_DEPTH)):
            break
        if key == NETS and at[0] == c'[':
            line.nets = Cursor(at + 1, c.at, NULL, 0)
        elif key == RECEIVED and at[0] == c'"':
            line.time = read_time(at + 1, c.at - 1)
        accept(&c, c',')
    return line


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
            for i in range(0 if self.full else self.size):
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
        cdef uint64_t key = 0, hour
        cdef int64_t time
        cdef Line line
        with nogil:
            while at < end:
                line = read_line(at, end)
                at = line.end
                time = line.time if line.time >= 0 else now_us
                hour = <uint64_t>1 << (time // HOUR_US % HOURS)
                self.first = min(self.first, time)
                self.last = max(self.last, time)
                self.records += 1
                self.vertices.note(Sighting(hash_of(line.vertex) << HOURS | hour, time, time))
                while next_net(&line.nets, &key):
                    self.nets.note(Sighting(hash_of(key) << HOURS | hour, time, time))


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


cdef inline bint is_among(uint64_t key, View keys) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(keys.size // 8):
        if (<const uint64_t*>keys.data)[i] == key:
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


def matching(bytes lines, nets, vertices, int64_t since, int64_t until, bint timeless):
    """The lines with any of the `nets`, any of the `vertices`, and a time within the span.

    Where no keys are given, any will do. A line without a time matches if `timeless`.
    """
    cdef const uint8_t* at = lines
    cdef const uint8_t* end = at + len(lines)
    cdef View net_keys = View(nets), vertex_keys = View(vertices)
    cdef View found = View(bytearray(len(lines)), True)
    cdef size_t used = 0
    cdef uint64_t key = 0
    cdef bint has_net
    cdef Line line
    with nogil:
        while at < end:
            line = read_line(at, end)
            has_net = not net_keys.size
            while not has_net and next_net(&line.nets, &key):
                has_net = is_among(key, net_keys)
            if has_net and (not vertex_keys.size or is_among(line.vertex, vertex_keys)):
                if timeless if line.time < 0 else since <= line.time < until:
                    memcpy(found.data + used, at, line.end - at)
                    used += line.end - at
            at = line.end
    return (<char*>found.data)[:used]
