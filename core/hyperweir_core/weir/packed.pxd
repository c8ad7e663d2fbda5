# What weir keeps of a net once its table is crowded. This is a stored format.
#
# Each bucket of four slots then becomes two lists of 15 cells, of two bytes each.
# A list has the net that was used last at its front, and loses nets at its back.
# A net's first cell has a short fingerprint in its high bits, and a number in the others.
#
#     a net on one part    one cell; the number is the part
#     a net on more        the number is their count less one, and more cells follow
#
# Those cells hold the start of the net's slot, which slots.pxd describes. But where a mask
# would take more cells than the parts at a byte each, they hold those bytes.
# Beyond 256 parts every net has the second form, as a part then needs a cell of its own.
#
# This list, of 32 bytes, has a net A on part 7, and behind it a net B on parts 2, 5 and 9:
#
#     cell     0       1       2       3       4 ... 14    `ends`
#            | A : 7 | B : 2 | 2 , 5 | 9 , - | unused    | bits 0 and 3 |
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hyperweir_core.weir.slots cimport (
    COUNT,
    COUNT_WRAP,
    MASK,
    SET_BYTES,
    WIDE_RING,
    Layout,
    clear_parts,
    layout_for,
    slot_intact,
)
from hyperweir_core.base.buckets cimport TAG_BYTES
from hyperweir_core.base.simd cimport (
    bit_count,
    bit_length,
    equal,
    lane_bits,
    lowest_bit,
    splat,
    vec,
)


cdef enum:
    CELLS = 15
    LISTS = 2               # in a bucket
    MAX_NET_CELLS = 1 + SET_BYTES // 2
    MAX_FINGERPRINT_BITS = 11   # of the 14 that a slot's fingerprint has left after the list's
    LIST_BIT = 17           # of a hashed net; the bits above it are the short fingerprint


cdef struct NetList:
    uint16_t cells[CELLS]
    uint16_t ends           # a bit for each cell that is the last of a net


cdef struct Packing:
    # How nets are packed for some number of parts.
    Layout layout
    uint32_t number_bits
    uint32_t numbers        # those bits, set
    uint32_t most_cells     # of one net


cdef struct Span:
    # The cells of one net in a list. A net that is not there has none.
    uint32_t first
    uint32_t count


cdef inline Packing packing_for(uint32_t parts) noexcept nogil:
    cdef Layout layout = layout_for(parts)
    if layout != MASK:
        return Packing(layout, 8, 255, MAX_NET_CELLS)
    cdef uint32_t bits = max(bit_length((parts - 1) | 1), 16 - MAX_FINGERPRINT_BITS)
    return Packing(layout, bits, (1 << bits) - 1, 1 + (parts + 15) // 16)


cdef inline uint16_t short_fingerprint(Packing p, uint64_t net) noexcept nogil:
    """In the bits where a net's first cell has it."""
    return <uint32_t>net >> LIST_BIT + 1 << p.number_bits


cdef inline uint32_t lowest_tag(Packing p, uint32_t list_index, uint32_t cell) noexcept nogil:
    """Of the tags that a net with this first cell may have had in a slot."""
    return ((2 * (cell >> p.number_bits) + list_index) << LIST_BIT) | (1 << LIST_BIT - 1)


cdef inline uint32_t fingerprint_step(Packing p) noexcept nogil:
    """From one of those tags to the next."""
    return 1 << LIST_BIT + 1 + 16 - p.number_bits


cdef inline uint32_t used_cells(const NetList* nets) noexcept nogil:
    return bit_length(2 * nets.ends + 1) - 1


cdef inline Span span_at(const NetList* nets, uint32_t first) noexcept nogil:
    return Span(first, lowest_bit(nets.ends >> first) + 1)


cdef inline uint32_t matches(Packing p, const NetList* nets, uint64_t net) noexcept nogil:
    """A bit for the cell at which the net begins, or 0 if it is not in the list."""
    cdef const vec* halves = <const vec*>nets
    cdef vec wanted = splat(short_fingerprint(p, net)), kept = splat(~p.numbers)
    cdef vec low = equal(halves[0] & kept, wanted), high = equal(halves[1] & kept, wanted)
    return lane_bits(low, high) & (2 * nets.ends + 1) & ((1 << used_cells(nets)) - 1)


cdef inline uint32_t cells_for(Packing p, uint32_t count) noexcept nogil:
    """That a net on `count` parts takes."""
    if p.layout == WIDE_RING:
        return min(1 + count, p.most_cells)
    return min((count > 1) + (count + 1) // 2, p.most_cells)


cdef inline bint is_plainly_on(Packing p, const NetList* nets, Span span,
                               uint32_t part) noexcept nogil:
    """Whether the net is on the part, as far as one cell can show."""
    if span.count == 1:
        return nets.cells[span.first] & p.numbers == part
    if p.layout == MASK and span.count == p.most_cells:
        return nets.cells[span.first + 1 + part // 16] >> part % 16 & 1
    return False


cdef inline void unpack(Packing p, const NetList* nets, Span span, uint8_t* slot) noexcept nogil:
    """Write the count and the parts of a net into a slot."""
    cdef const uint8_t* listed = <const uint8_t*>(nets.cells + span.first + 1)
    cdef uint8_t* parts = slot + TAG_BYTES
    cdef uint32_t number = nets.cells[span.first] & p.numbers, i
    clear_parts(p.layout, slot)
    if span.count == 1:
        slot[COUNT] = 1
        if p.layout == MASK:
            parts[number // 8] = 1 << number % 8
        else:
            parts[0] = number
        return
    slot[COUNT] = number + 1
    if p.layout == MASK and span.count < p.most_cells:
        for i in range(number + 1):
            parts[listed[i] // 8] |= 1 << listed[i] % 8
    else:
        for i in range(span.count - 1):
            (<uint16_t*>parts)[i] = (<const uint16_t*>listed)[i]


cdef inline uint32_t pack(Packing p, uint64_t net, const uint8_t* slot,
                          uint16_t* cells) noexcept nogil:
    """Write the cells of a net that is on at least one part, and return how many."""
    cdef uint8_t* listed = <uint8_t*>(cells + 1)
    cdef uint32_t count = cells_for(p, slot[COUNT]), used = 0, bits, i
    memcpy(listed, slot + TAG_BYTES, SET_BYTES)
    if p.layout == MASK and count < p.most_cells:
        for i in range(3):
            bits = (<const uint32_t*>(slot + TAG_BYTES))[i]
            while bits:
                listed[used] = 32 * i + lowest_bit(bits)
                used += 1
                bits &= bits - 1
    cells[0] = short_fingerprint(p, net) | (listed[0] if count == 1 else slot[COUNT] - 1)
    return count


cdef inline uint32_t put_first(NetList* nets, Span old, const uint16_t* cells,
                               uint32_t count) noexcept nogil:
    """Put a net at the front, in place of its `old` cells. Returns how many nets fell off."""
    # Whole lists are copied over each other, as a copy of a fixed size needs no loop.
    cdef uint16_t before[2 * (CELLS + 1)]
    cdef uint16_t after[MAX_NET_CELLS + 2 * (CELLS + 1)]
    cdef uint32_t ahead = nets.ends & ((1 << old.first) - 1)
    cdef uint32_t behind = nets.ends >> old.first + old.count << old.first
    cdef uint32_t ends = (2 * (ahead | behind) + 1) << count - 1
    memcpy(before, nets, sizeof(NetList))
    memcpy(after, cells, 2 * (MAX_NET_CELLS + 1))
    memcpy(after + count, nets, sizeof(NetList))
    memcpy(after + count + old.first, before + old.first + old.count, sizeof(NetList))
    memcpy(nets, after, sizeof(NetList))
    nets.ends = ends & ((1 << CELLS) - 1)
    return bit_count(ends >> CELLS)


cdef inline void move_first(NetList* nets, Span span) noexcept nogil:
    cdef uint16_t copy[2 * (CELLS + 1)]
    memcpy(copy, nets, sizeof(NetList))
    put_first(nets, span, copy + span.first, span.count)


cdef inline void put_last(NetList* nets, const uint16_t* cells, uint32_t count) noexcept nogil:
    """Put a net at the back of a list that has room for it."""
    cdef uint32_t first = used_cells(nets), i
    for i in range(count):
        nets.cells[first + i] = cells[i]
    nets.ends |= 1 << first + count - 1


cdef inline bint list_intact(Packing p, const NetList* nets, uint32_t parts) noexcept nogil:
    cdef uint32_t words[4]
    cdef uint8_t* slot = <uint8_t*>words
    cdef uint32_t count, i
    cdef Span span = Span(0, 0)
    if nets.ends >> CELLS:
        return False
    while span.first + span.count < used_cells(nets):
        span = span_at(nets, span.first + span.count)
        count = nets.cells[span.first] & p.numbers
        if span.count == 1:
            if count >= parts or p.layout == WIDE_RING:
                return False
            continue
        count += 1
        if span.count != cells_for(p, count) or count >= COUNT_WRAP:
            return False
        if p.layout == MASK and span.count < p.most_cells:
            for i in range(count):
                if (<const uint8_t*>(nets.cells + span.first + 1))[i] >= parts:
                    return False
        unpack(p, nets, span, slot)
        if not slot_intact(p.layout, slot, parts):
            return False
        if p.layout == MASK and count != sum_of_bits(words + 1):
            return False
    return True


cdef inline uint32_t sum_of_bits(const uint32_t* mask) noexcept nogil:
    return bit_count(mask[0]) + bit_count(mask[1]) + bit_count(mask[2])
