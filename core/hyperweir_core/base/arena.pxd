from cpython.buffer cimport Py_buffer
from libc.stdint cimport uint8_t, uint64_t


cdef class Arena:
    cdef readonly uint64_t budget_bytes
    cdef readonly uint64_t used_bytes
    cdef list blocks    # addresses to free
    cdef list saved     # (address, size) of the blocks that make up a snapshot

    cdef int charge(self, uint64_t size) except -1
    cdef void refund(self, uint64_t size) noexcept
    cdef void* scratch(self, uint64_t size) except NULL
    cdef void* state(self, uint64_t size) except NULL
    cdef int move_state(self, void* old, void* new, uint64_t size) except -1
    cdef int give_back(self, void* block) except -1
    cdef uint64_t fit(self, uint64_t item_bytes, uint64_t least, uint64_t share) except 0


cdef class View:
    cdef Py_buffer buffer
    cdef uint8_t* data
    cdef Py_ssize_t size    # in bytes
    cdef Py_ssize_t count   # in items
    cdef Py_ssize_t width   # of an item
