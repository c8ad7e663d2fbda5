from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.arena cimport Arena
from hyperweir_core.text.jsontext cimport Cursor
from hyperweir_core.text.measured cimport Believable
from hyperweir_core.text.paths cimport Step, Walk
from hyperweir_core.text.record cimport Draft
from hyperweir_core.text.tree cimport Span


cdef struct Field:
    const Step* path
    Span label      # of nets, with its "="


cdef class Selector:
    cdef Arena arena
    cdef list texts     # that the spans point into
    cdef Field* fields  # of the vertex, then of the nets
    cdef uint32_t vertex_fields, field_count
    cdef const Step* each
    cdef const Step* time
    cdef Believable believable
    cdef uint64_t* ignored
    cdef uint32_t ignored_count

    cdef Span keep(self, str text) except *
    cdef const Step* build(self, step) except NULL
    cdef bint read(self, Draft* d, Cursor* c, Walk* walk) noexcept nogil
    cdef void put_vertex(self, Draft* d, Walk* walk, uint32_t message) noexcept nogil
    cdef void put_measured(self, Draft* d, Walk* walk, uint32_t message) noexcept nogil
    cdef size_t put_nets(self, Draft* d, Walk* walk, Span label, uint32_t node) noexcept nogil
    cdef size_t put_net(self, Draft* d, Walk* walk, Span label, Span word) noexcept nogil
