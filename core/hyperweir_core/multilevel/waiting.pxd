# The vertices of a window as they wait. These bytes are part of a snapshot.
from libc.stdint cimport uint16_t, uint32_t, uint64_t


cdef struct Waiting:
    uint64_t number         # how many vertices came before it
    uint32_t end            # of its pins
    uint32_t weight
    uint16_t first_part
    uint16_t part
    uint32_t unused         # padding, spelt out so that all CPUs agree


cdef struct Fill:
    uint32_t vertices
    uint32_t pins


cdef struct Window:
    Fill* fill
    Waiting* waiting
    uint64_t* nets          # one a pin, as `hash_keys` left them
    uint32_t* costs
