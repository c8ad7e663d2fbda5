"""Puts a receiver's lines in order, each once, in pieces that fit in memory.

An *entry* is a line with its sort key before it, and a *run* is entries in order.
By time, the key is the record's time and then its identity, so copies come together.
For `latest`, it is the vertex and then the reverse of that, so each device's latest comes first.
"""
cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memchr, memcpy

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix, name_key
from hyperweir_core.lines.lines cimport Line, Text, id_key, line_end, number_in, read_line


cdef enum:
    KEY_WORDS = 3
    SEQ_BITS = 48

MAX_RUNS = 64   # in one merge; with more, each would be read in blocks that are too small


cdef struct Key:
    uint64_t words[KEY_WORDS]
    uint64_t size   # of the line


cdef struct Keyed:
    Key key
    const uint8_t* line


cdef int compare(const void* a, const void* b) noexcept nogil:
    cdef const uint64_t* left = (<const Key*>a).words
    cdef const uint64_t* right = (<const Key*>b).words
    cdef int i
    for i in range(KEY_WORDS):
        if left[i] != right[i]:
            return -1 if left[i] < right[i] else 1
    return 0


cdef inline bint is_copy(const Key* key, const Key* before, bint latest) noexcept nogil:
    return key.words[0] == before.words[0] if latest else not compare(key, before)


cdef inline uint64_t origin_of(const Line* line) noexcept nogil:
    """The same on two receivers, though one may have another name for the gateway or the epoch."""
    cdef Text source = line.run if line.run.start else line.node
    cdef size_t size = max(line.epoch.end - line.epoch.start - 1, 0)
    cdef const void* alias = memchr(line.epoch.start, c'_', size) if size else NULL
    if alias:
        size = <const uint8_t*>alias - line.epoch.start
    return mix(name_key(line.epoch.start, size)) + name_key(source.start, source.end - source.start)


cdef inline Key key_of(const Line* line, const uint8_t* start, bint latest) noexcept nogil:
    cdef uint64_t time = max(line.time, -1) + 1
    cdef uint64_t place = number_in(line.part) << SEQ_BITS ^ number_in(line.seq)
    cdef Key key
    key.size = line.end - start
    key.words[0] = id_key(line.vertex) if latest else time
    key.words[1] = ~time if latest else place
    key.words[2] = ~place if latest else origin_of(line)
    return key


def sorted_run(bytes lines, bint latest, bint as_lines=False):
    """A run of these lines, or with `as_lines` only its lines."""
    cdef const uint8_t* at = lines
    cdef const uint8_t* end = at + len(lines)
    cdef size_t count = 0, used = 0, key_bytes = 0 if as_lines else sizeof(Key), i
    cdef Line line
    with nogil:
        while at < end:
            at = line_end(at, end)
            count += 1
    cdef View table = View(bytearray(count * sizeof(Keyed) + 1), True)
    cdef bytes run = PyBytes_FromStringAndSize(NULL, count * key_bytes + len(lines))
    cdef char* out = run
    cdef Keyed* entries = <Keyed*>table.data
    at = lines
    with nogil:
        for i in range(count):
            read_line(&line, at, end)
            entries[i].key = key_of(&line, at, latest)
            entries[i].line = at
            at = line.end
        qsort(entries, count, sizeof(Keyed), compare)
        for i in range(count):
            if not (i and is_copy(&entries[i].key, &entries[i - 1].key, latest)):
                memcpy(out + used, &entries[i].key, key_bytes)
                memcpy(out + used + key_bytes, entries[i].line, entries[i].key.size)
                used += key_bytes + entries[i].key.size
    return run[:used]


cdef struct Front:
    Key key     # of the entry at `at`
    const uint8_t* at
    const uint8_t* end
    int block   # its place in the caller's list


cdef inline bint has_entry(Front* front) noexcept nogil:
    if <size_t>(front.end - front.at) < sizeof(Key):
        return False
    memcpy(&front.key, front.at, sizeof(Key))
    return front.key.size <= <size_t>(front.end - front.at) - sizeof(Key)


cdef inline void sink_first(Front* fronts, int count) noexcept nogil:
    """All but the first are in order. Runs overlap little in time, so it seldom sinks far."""
    cdef Front first = fronts[0]
    cdef int i = 1
    while i < count and compare(&fronts[i].key, &first.key) < 0:
        fronts[i - 1] = fronts[i]
        i += 1
    fronts[i - 1] = first


@cython.final
cdef class Merger:
    """Merges runs that are given a block at a time. It never gives a key twice."""

    cdef bint latest, as_lines, has_given
    cdef Key given
    cdef View merged    # kept between calls, as each fills only a little of it

    def __init__(self, bint latest, bint as_lines):
        self.latest = latest
        self.as_lines = as_lines
        self.merged = View(bytearray(1), True)

    def merge(self, list blocks):
        """Merge until one block has no whole entry left. Leaves the rest of each in `blocks`."""
        cdef int count = len(blocks), i
        cdef View table = View(bytearray(count * sizeof(Front) + 1), True)
        cdef Front* fronts = <Front*>table.data
        cdef size_t used, all_bytes = 0
        cdef bytes block
        for i, block in enumerate(blocks):
            fronts[i].at = block
            fronts[i].end = fronts[i].at + len(block)
            fronts[i].block = i
            all_bytes += len(block)
            if not has_entry(fronts + i):
                return b""
        if all_bytes > <size_t>self.merged.size:
            self.merged = View(bytearray(all_bytes), True)
        with nogil:
            used = self.take_least(fronts, count) if count else 0
        for i in range(count):
            block = blocks[fronts[i].block]
            blocks[fronts[i].block] = block[len(block) - (fronts[i].end - fronts[i].at):]
        return (<char*>self.merged.data)[:used]

    cdef size_t take_least(self, Front* fronts, int count) noexcept nogil:
        """Returns how many bytes of `merged` it has filled."""
        cdef size_t used = 0, skipped = sizeof(Key) if self.as_lines else 0, size
        cdef Front* least = fronts
        cdef int i
        for i in reversed(range(count)):
            sink_first(fronts + i, count - i)
        while True:
            size = sizeof(Key) + least.key.size
            if not (self.has_given and is_copy(&least.key, &self.given, self.latest)):
                memcpy(self.merged.data + used, least.at + skipped, size - skipped)
                used += size - skipped
            self.given = least.key
            self.has_given = True
            least.at += size
            if not has_entry(least):
                return used
            sink_first(fronts, count)


def lacks_entry(bytes block):
    cdef Front front
    front.at = block
    front.end = front.at + len(block)
    return not has_entry(&front)
