# What every table of nets counts. A snapshot holds these as they lie here.
from libc.stdint cimport uint64_t


cdef struct Counters:
    uint64_t steps       # calls to `learn`; the only source of randomness besides the seed
    uint64_t vertices
    uint64_t pins
    uint64_t entries     # in use, out of `capacity`
    uint64_t evictions
    uint64_t moves
