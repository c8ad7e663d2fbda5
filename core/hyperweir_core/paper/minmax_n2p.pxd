from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.base.probing cimport Table
from hyperweir_core.engine.loop cimport Engine, Vertex


cdef enum:
    CHUNK_CELLS = 14


cdef union Storage:
    uint16_t cells[2]   # a list short enough to need no chunk
    uint32_t chunk      # else the newest chunk, the only one that may be partly filled


cdef struct Net:
    uint64_t hashed
    uint32_t length     # parts in the list; never 0
    Storage storage


cdef struct Chunk:
    uint32_t older      # 0 ends a chain: chunk 0 is never used
    uint16_t cells[CHUNK_CELLS]


cdef class NetToPart(Engine):
    cdef Table nets
    cdef Chunk* chunks
    cdef uint32_t* free_chunk   # the head of the chain of unused chunks
    cdef uint32_t chunk_count
    cdef uint32_t item_cells    # 1: a part; 2: a part and its pins, which stick at 65,535
    cdef uint32_t inline_items
    cdef uint32_t chunk_items

    cdef int take_tables(self, uint32_t item_cells) except -1
    cdef void absorb_item(self, uint64_t hashed, const uint16_t* item) noexcept nogil
    cdef Net* net_at(self, uint32_t slot) noexcept nogil
    cdef uint32_t newest_items(self, const Net* net) noexcept nogil
    cdef uint16_t* find_item(self, Net* net, uint32_t part) noexcept nogil
    cdef uint32_t count_votes(self, const Vertex* v) noexcept nogil
    cdef void add_pin(self, uint64_t hashed, uint32_t part) noexcept nogil
    cdef void remove_pin(self, uint64_t hashed, uint32_t part) noexcept nogil
    cdef uint32_t push_chunk(self, uint32_t older) noexcept nogil
    cdef uint32_t pop_chunk(self, uint32_t chunk) noexcept nogil
    cdef void evict(self, uint64_t near, uint32_t longer_than) noexcept nogil
    cdef bint list_intact(self, Net* net, uint32_t* chunks_left) noexcept nogil
