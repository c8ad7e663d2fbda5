from libc.stdint cimport int32_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.base.arena cimport Arena


cdef enum:
    WAYS = 6                # a bucket is then one cache line
    MAX_SHIFTS = 3         # vertices that are moved in a chain to make room for one
    SHIFTING_PERCENT = 92   # in a fuller table such a chain is seldom found, and costs much


cdef struct Bucket:
    uint64_t keys[WAYS]     # the latest first
    uint16_t parts[WAYS]
    uint32_t used


cdef class Repeats:
    cdef readonly Arena arena
    cdef Bucket* buckets
    cdef uint64_t* counts   # entries, then evictions
    cdef uint32_t bucket_count

    cdef Bucket* first_of(self, uint64_t key) noexcept nogil
    cdef Bucket* second_of(self, uint64_t key) noexcept nogil
    cdef bint make_room(self, Bucket* bucket, uint32_t shifts) noexcept nogil
    cdef Bucket* with_room(self, Bucket* first, Bucket* second) noexcept nogil
    cdef void expect(self, uint64_t key) noexcept nogil
    cdef int32_t get(self, uint64_t key) noexcept nogil
    cdef bint put(self, uint64_t key, uint32_t part) noexcept nogil
