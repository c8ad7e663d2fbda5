from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.paper.minmax_n2p cimport NetToPart
from hyperweir_core.engine.loop cimport Vertex


cdef struct Buffered:
    uint64_t number       # how many vertices came before it
    uint32_t end          # of its pins
    uint32_t weight
    uint16_t first_part   # where it was placed on arrival
    uint16_t part
    uint32_t unused       # padding, spelt out so that all CPUs agree


cdef struct Fill:
    uint32_t vertices
    uint32_t pins


cdef class Refiner(NetToPart):
    cdef Buffered* buffered     # stays readable after `refine`, until the next vertex
    cdef uint64_t* pin_nets
    cdef uint32_t* pin_costs
    cdef Fill* fill
    cdef uint32_t buffer_pins
    cdef uint32_t passes
    cdef uint64_t small         # the widest vertex to buffer; 0 for the running mean
    cdef bint relaxed
    cdef bint only_small

    cdef bint bufferable(self, const Vertex* v) noexcept nogil
    cdef Vertex vertex_at(self, uint32_t index) noexcept nogil
    cdef bint may_leave(self, const Vertex* v, uint32_t part) noexcept nogil
    cdef uint32_t reconsider(self, const Vertex* v, uint32_t part) noexcept nogil
