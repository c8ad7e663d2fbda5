# How many pins each net has in each part, in fixed memory.
#
# A net's slot lists two parts. A longer list lies in the heap, and doubles when it is full.
# Where a list would take as much room, the net has a row instead, with a byte for every part.
# A count that has reached its largest value stays there, as the true one is then unknown.
from libc.stdint cimport UINT8_MAX, UINT16_MAX, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from hyperweir_core.base.hashing cimport scale


cdef enum:
    IN_SLOT = 1     # a list of size s has room for 2**s parts
    ROW = 0         # in place of a size
    SIZES = 17


cdef struct Cell:
    uint16_t part
    uint16_t pins


cdef union Cells:
    Cell own[2]
    uint32_t start      # in the heap


cdef struct Net:
    uint32_t tag        # 0 when free
    uint16_t used       # the parts that it is on; only a row can be on all 65,536, and then has 0
    uint16_t size
    Cells cells


cdef struct PinCounts:
    Net* nets
    Cell* heap
    uint32_t slots
    uint32_t net_count
    uint32_t heap_cells
    uint32_t heap_used      # from 1, so that 0 can end a chain of free lists
    uint32_t row_cells
    uint32_t freed[SIZES]   # by size, the first of the lists that were outgrown


cdef inline void clear_counts(PinCounts* t) noexcept nogil:
    if t.net_count:
        memset(t.nets, 0, sizeof(Net) * <size_t>t.slots)
    memset(t.freed, 0, sizeof(t.freed))
    t.net_count = 0
    t.heap_used = 1


cdef inline Net* first_slot(const PinCounts* t, uint64_t hashed) noexcept nogil:
    return t.nets + scale(hashed, t.slots)


cdef inline Net* slot_for(const PinCounts* t, uint64_t hashed) noexcept nogil:
    """The net's slot, or the free one that it would take."""
    cdef Net* net = first_slot(t, hashed)
    while net.tag and net.tag != <uint32_t>hashed | 1:
        net = net + 1 if net + 1 < t.nets + t.slots else t.nets
    return net


cdef inline Cell* cells_of(const PinCounts* t, Net* net) noexcept nogil:
    return &net.cells.own[0] if net.size == IN_SLOT else t.heap + net.cells.start


cdef inline bint grow(PinCounts* t, Net* net) noexcept nogil:
    """Move a full list to a longer one, or to a row. False if the heap has no room."""
    cdef uint32_t size = net.size + 1, count = 1 << size, start = 0, i
    cdef Cell* old = cells_of(t, net)
    cdef uint8_t* row
    if count >= t.row_cells:
        size = ROW
        count = t.row_cells
    if t.freed[size]:
        start = t.freed[size]
        t.freed[size] = (<uint32_t*>t.heap)[start]
    elif count <= t.heap_cells - t.heap_used:
        start = t.heap_used
        t.heap_used += count
    else:
        return False
    if size == ROW:
        row = <uint8_t*>(t.heap + start)
        memset(row, 0, sizeof(Cell) * count)
        for i in range(net.used):
            row[old[i].part] = min(old[i].pins, UINT8_MAX)
    else:
        memcpy(t.heap + start, old, sizeof(Cell) * net.used)
    if net.size != IN_SLOT:
        (<uint32_t*>old)[0] = t.freed[net.size]
        t.freed[net.size] = net.cells.start
    net.size = size
    net.cells.start = start
    return True


cdef inline int add_pin(PinCounts* t, Net* net, uint32_t part) noexcept nogil:
    """1 if the part is new to the net, else 0; or -1 if there is no room."""
    cdef Cell* cells = cells_of(t, net)
    cdef uint8_t* pins
    cdef uint32_t i
    cdef bint is_new
    if net.size != ROW:
        for i in range(net.used):
            if cells[i].part == part:
                cells[i].pins += cells[i].pins < UINT16_MAX
                return 0
        if net.used == 1 << net.size and not grow(t, net):
            return -1
        cells = cells_of(t, net)
    if net.size != ROW:
        cells[net.used] = Cell(part, 1)
        net.used += 1
        return 1
    pins = <uint8_t*>cells + part
    is_new = not pins[0]
    pins[0] += pins[0] < UINT8_MAX
    net.used += is_new
    return is_new


cdef inline bint remove_pin(PinCounts* t, Net* net, uint32_t part) noexcept nogil:
    """True if it was the net's last pin in the part."""
    cdef Cell* cells = cells_of(t, net)
    cdef uint8_t* pins
    cdef uint32_t i
    if net.size == ROW:
        pins = <uint8_t*>cells + part
        if not 0 < pins[0] < UINT8_MAX:
            return False
        pins[0] -= 1
        net.used -= not pins[0]
        return not pins[0]
    for i in range(net.used):
        if cells[i].part == part:
            cells[i].pins -= cells[i].pins < UINT16_MAX
            if cells[i].pins:
                return False
            net.used -= 1
            cells[i] = cells[net.used]
            return True
    return False
