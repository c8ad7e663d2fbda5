"""The parts of the vertices seen lately. Keys are kept whole, so no vertex is taken for another.

This is bucketed cuckoo hashing. A vertex is in its first bucket or, only if that is full, in
its second. None is evicted until the table is nearly full.
"""
from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.base.simd cimport prefetch

from libc.string cimport memcpy

from array import array


cdef inline int32_t way_of(const Bucket* bucket, uint64_t key) noexcept nogil:
    cdef uint32_t way
    for way in range(bucket.used):
        if bucket.keys[way] == key:
            return way
    return -1


cdef inline void put_first(Bucket* bucket, uint32_t way, uint64_t key,
                           uint32_t part) noexcept nogil:
    """Overwrite `way`, and make it the latest."""
    while way:
        bucket.keys[way], bucket.parts[way] = bucket.keys[way - 1], bucket.parts[way - 1]
        way -= 1
    bucket.keys[0] = key
    bucket.parts[0] = part


cdef class Repeats:
    """Remembers a 16-bit number, usually a part, for each recent vertex."""

    def __init__(self, memory_bytes):
        self.arena = Arena(memory_bytes)
        self.counts = <uint64_t*>self.arena.state(16)
        self.bucket_count = self.arena.fit(sizeof(Bucket), 1, 1)
        self.buckets = <Bucket*>self.arena.state(<uint64_t>sizeof(Bucket) * self.bucket_count)

    def restored(self):
        cdef uint32_t i
        for i in range(self.bucket_count):
            if self.buckets[i].used > WAYS:
                raise ValueError("its table of vertices is inconsistent")

    def absorb(self, saved):
        """Take in what fits of a table that was saved with another size."""
        cdef View view
        cdef Bucket bucket
        cdef size_t i
        cdef int way
        for view in map(View, saved.pieces(1, sizeof(Bucket))):
            for i in range(view.size // sizeof(Bucket)):
                memcpy(&bucket, view.data + i * sizeof(Bucket), sizeof(Bucket))
                for way in range(<int>min(bucket.used, <uint32_t>WAYS) - 1, -1, -1):
                    self.put(bucket.keys[way], bucket.parts[way])
        return True

    def count_by_part(self, uint32_t parts):
        """How many of the vertices are on each part."""
        counts = array("I", bytes(4 << 16))
        cdef View view = View(counts, True)
        cdef uint32_t i, way
        with nogil:
            for i in range(self.bucket_count):
                for way in range(self.buckets[i].used):
                    (<uint32_t*>view.data)[self.buckets[i].parts[way]] += 1
        return counts[:parts].tolist()

    def stats(self):
        return {
            "entries": self.counts[0],
            "capacity": <uint64_t>WAYS * self.bucket_count,
            "evictions": self.counts[1],
        }

    cdef Bucket* first_of(self, uint64_t key) noexcept nogil:
        return &self.buckets[scale(mix(key), self.bucket_count)]

    cdef Bucket* second_of(self, uint64_t key) noexcept nogil:
        return &self.buckets[scale(mix(~key), self.bucket_count)]

    cdef void expect(self, uint64_t key) noexcept nogil:
        prefetch(self.first_of(key))
        prefetch(self.second_of(key))

    cdef int32_t get(self, uint64_t key) noexcept nogil:
        """The vertex's part, or -1."""
        cdef Bucket* bucket = self.first_of(key)
        prefetch(self.second_of(key))   # so that the two misses of the cache overlap
        cdef int32_t way = way_of(bucket, key)
        if way < 0 and bucket.used == WAYS:
            bucket = self.second_of(key)
            way = way_of(bucket, key)
        return -1 if way < 0 else bucket.parts[way]

    cdef bint put(self, uint64_t key, uint32_t part) noexcept nogil:
        """False if another vertex had to go."""
        cdef Bucket* first = self.first_of(key)
        cdef Bucket* bucket = first
        cdef int32_t way = way_of(first, key)
        if way < 0 and first.used == WAYS:
            bucket = self.second_of(key)
            way = way_of(bucket, key)
            if way < 0 and bucket.used == WAYS:
                bucket = self.with_room(first, bucket)
        if not bucket:
            self.counts[1] += 1
            put_first(first, WAYS - 1, key, part)
            return False
        if way < 0:
            way = bucket.used
            bucket.used += 1
            self.counts[0] += 1
        put_first(bucket, way, key, part)
        return True

    cdef Bucket* with_room(self, Bucket* first, Bucket* second) noexcept nogil:
        """One of these full buckets after a vertex has left it, or NULL. The caller fills it."""
        cdef uint32_t shifts
        if 100 * self.counts[0] < <uint64_t>SHIFTING_PERCENT * WAYS * self.bucket_count:
            # The shortest chain is found first, and that passes no bucket twice.
            for shifts in range(1, MAX_SHIFTS + 1):
                if self.make_room(first, shifts):
                    return first
                if self.make_room(second, shifts):
                    return second
        return NULL

    cdef bint make_room(self, Bucket* bucket, uint32_t shifts) noexcept nogil:
        """Move one of a full bucket's vertices to its other bucket, by a chain of `shifts`."""
        cdef Bucket* other
        cdef uint64_t key
        cdef uint32_t way
        for way in range(WAYS):
            key = bucket.keys[way]
            other = self.first_of(key)
            other = self.second_of(key) if other == bucket else other
            if other.used < WAYS or (shifts > 1 and self.make_room(other, shifts - 1)):
                put_first(other, other.used, key, bucket.parts[way])
                other.used += 1
                bucket.used -= 1
                bucket.keys[way], bucket.parts[way] = bucket.keys[WAYS - 1], bucket.parts[WAYS - 1]
                return True
        return False
