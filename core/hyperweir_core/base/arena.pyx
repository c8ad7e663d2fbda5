"""Memory: blocks taken and touched at construction, and borrowed views of callers' buffers.

Each block is its own allocation, so that AddressSanitizer guards every table's edges.
State blocks hold fixed-width integers and no pointers: their bytes are the snapshot.
"""
cimport cython
from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS,
    PyBUF_WRITABLE,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from libc.stdint cimport SIZE_MAX
from libc.stdlib cimport free
from libc.string cimport memset
from posix.mman cimport MADV_DONTNEED, MADV_HUGEPAGE, madvise
from posix.stdlib cimport posix_memalign


cdef extern from "Python.h":
    object PyMemoryView_FromMemory(char* memory, Py_ssize_t size, int flags)
    int PyBUF_WRITE

cdef extern from *:
    """
    #ifdef __GLIBC__
    #include <malloc.h>
    #else
    #define malloc_trim(pad) 0
    #endif
    """
    int malloc_trim(size_t pad)

cdef enum:
    LINE_BYTES = 64
    HUGE_PAGE_BYTES = 2 << 20
    SPARE_BYTES = 1024      # left by `fit` for the small blocks taken after a table
    MAX_ITEMS = 1 << 29    # keeps slot numbers within 32 bits


def trim_heap():
    """Give the system back what the process has freed."""
    malloc_trim(0)


def unmap_loader_tables():
    """Give back the pages that only the dynamic loader read: about 2 MiB of RSS on x86-64.

    A library's first mapping, if it is read-only, holds its symbols and relocations. Nothing was
    ever written to it, so a page that is needed again is read from the file.
    """
    previous = None
    with open("/proc/self/maps", "rb") as maps:
        for line in maps:
            span, access, offset, _device, inode = line.split()[:5]
            if inode != previous and inode != b"0" and access == b"r--p" and not int(offset, 16):
                start, _, end = span.partition(b"-")
                madvise(<void*><size_t>int(start, 16), int(end, 16) - int(start, 16), MADV_DONTNEED)
            if inode != b"0":
                previous = inode


class TooSmall(ValueError):
    """The budget does not cover the blocks that the options need."""

    def __init__(self, needed_bytes):
        super().__init__(f"needs at least {needed_bytes} bytes")
        self.needed_bytes = needed_bytes


@cython.no_gc_clear
cdef class Arena:
    """Hands out memory at the start, and never more than its budget."""

    def __cinit__(self, uint64_t budget_bytes):
        self.budget_bytes = budget_bytes
        self.blocks = []
        self.saved = []

    def __dealloc__(self):
        for address in self.blocks or ():
            free(<void*><size_t>address)

    cdef int charge(self, uint64_t size) except -1:
        if size > self.budget_bytes - self.used_bytes:
            raise TooSmall(self.used_bytes + size)
        self.used_bytes += size
        return 0

    cdef void refund(self, uint64_t size) noexcept:
        """Undo a `charge` for bytes that are not needed after all."""
        self.used_bytes -= size

    cdef void* scratch(self, uint64_t size) except NULL:
        cdef void* block = NULL
        cdef bint huge = size >= 2 * HUGE_PAGE_BYTES
        self.charge(size)
        if size > SIZE_MAX // 2 or posix_memalign(
            &block, HUGE_PAGE_BYTES if huge else LINE_BYTES, max(size, 1)
        ):
            raise MemoryError(f"the system has no {size} bytes to give")
        self.blocks.append(<size_t>block)
        if huge:
            madvise(block, size - size % HUGE_PAGE_BYTES, MADV_HUGEPAGE)
        memset(block, 0, size)
        return block

    cdef void* state(self, uint64_t size) except NULL:
        cdef void* block = self.scratch(size)
        self.saved.append((<size_t>block, size))
        return block

    cdef int move_state(self, void* old, void* new, uint64_t size) except -1:
        """Let a block of scratch take the place of a block of state."""
        addresses = [address for address, _ in self.saved]
        self.saved[addresses.index(<size_t>old)] = (<size_t>new, size)
        return 0

    cdef int give_back(self, void* block) except -1:
        """Free a block of state, for tables that are to be laid out as a snapshot has them."""
        addresses = [address for address, _ in self.saved]
        self.refund(self.saved.pop(addresses.index(<size_t>block))[1])
        self.blocks.remove(<size_t>block)
        free(block)
        return 0

    cdef uint64_t fit(self, uint64_t item_bytes, uint64_t least, uint64_t share) except 0:
        """How many items fit in one `share`-th of what is left; at least `least`."""
        cdef uint64_t needed = self.used_bytes + SPARE_BYTES + item_bytes * least * share
        if needed > self.budget_bytes:
            raise TooSmall(needed)
        return min(
            (self.budget_bytes - self.used_bytes - SPARE_BYTES) // share // item_bytes,
            <uint64_t>MAX_ITEMS,
        )

    def regions(self):
        """Writable views of the state blocks. They are valid while the arena lives."""
        return [
            PyMemoryView_FromMemory(<char*><size_t>address, size, PyBUF_WRITE)
            for address, size in self.saved
        ]


cdef class View:
    """Holds a contiguous buffer in place; far less code than a typed memoryview."""

    def __cinit__(self, source, bint writable=False):
        PyObject_GetBuffer(
            source, &self.buffer, PyBUF_C_CONTIGUOUS | (PyBUF_WRITABLE if writable else 0)
        )
        self.data = <uint8_t*>self.buffer.buf
        self.size = self.buffer.len
        self.width = self.buffer.itemsize
        self.count = self.size // self.width

    def __dealloc__(self):
        PyBuffer_Release(&self.buffer)
