"""The parts of the vertices seen lately. Keys are kept whole, so no vertex is taken for another."""
from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix, scale

from libc.string cimport memcpy

from array import array


cdef class Repeats:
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

    cdef Bucket* bucket_of(self, uint64_t key) noexcept nogil:
        return &self.buckets[scale(mix(key), self.bucket_count)]

    cdef int32_t get(self, uint64_t key) noexcept nogil:
        """The vertex's part, or -1."""
        cdef Bucket* bucket = self.bucket_of(key)
        cdef uint32_t way
        for way in range(bucket.used):
            if bucket.keys[way] == key:
                return bucket.parts[way]
        return -1

    cdef bint put(self, uint64_t key, uint32_t part) noexcept nogil:
        """False if another vertex had to go."""
        cdef Bucket* bucket = self.bucket_of(key)
        cdef uint32_t way = 0
        while way < bucket.used and bucket.keys[way] != key:
            way += 1
        cdef bint fits = way < WAYS
        if not fits:
            way -= 1
            self.counts[1] += 1
        elif way == bucket.used:
            bucket.used += 1
            self.counts[0] += 1
        while way:
            bucket.keys[way], bucket.parts[way] = bucket.keys[way - 1], bucket.parts[way - 1]
            way -= 1
        bucket.keys[0], bucket.parts[0] = key, part
        return fits
