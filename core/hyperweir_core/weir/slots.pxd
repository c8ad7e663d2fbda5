# What weir keeps of a net. This is a stored format.
#
# A net has a quarter of a cache line: a tag (how many parts it touched, when it was last
# seen, a fingerprint) and 12 bytes for its parts. Those are an exact bit mask up to K = 96, a
# ring of the latest 12 parts up to K = 256, and of the latest 6 above.
#
#     byte     0       1       2  3          4 ... 15
#            | count | stamp | fingerprint | a bit for each of 96 parts       |  MASK
#                                          | 12 parts, of one byte each       |  BYTE_RING
#                                          | 6 parts, of two bytes each       |  WIDE_RING
#
# A slot whose tag is 0 is free. A ring's next part goes to the place `count`, modulo its length.
from libc.stdint cimport UINT16_MAX, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.weir.rule cimport net_votes
from hyperweir_core.base.buckets cimport TAG_BYTES
from hyperweir_core.base.simd cimport lowest_bit, matching_bytes, matching_pairs


cdef enum Layout:
    MASK
    BYTE_RING
    WIDE_RING

cdef enum:
    SLOT_BYTES = 16
    COUNT = 0               # bytes of a slot
    STAMP = 1
    SET_BYTES = 12
    MAX_KEPT = 8 * SET_BYTES
    FINGERPRINT_MASK = ~0xFFFF
    COUNT_WRAP = 252        # then back by SET_BYTES, which keeps the place in either ring
    PADDING = 0x03020100    # an unused place i of a byte ring names part i % 4


cdef struct ByCount:
    uint64_t padding    # a lane for each of parts 0 to 3: what a byte ring's unused places vote
    uint16_t votes
    uint16_t used       # a bit for each byte of the slot that the ring has filled
    uint8_t place[2]    # for a known part and a new one: the byte of the slot where it goes,
    uint8_t count[2]    # and the count after that


cdef struct Tables:
    uint16_t lanes[256][8]  # a byte of a mask, a lane to a bit
    uint16_t votes[256][8]  # by count, in every lane
    ByCount by_count[256]


cdef inline Layout layout_for(uint32_t parts) noexcept nogil:
    return MASK if parts <= 8 * SET_BYTES else BYTE_RING if parts <= 256 else WIDE_RING


cdef inline void fill_tables(Tables* tables, Layout layout, uint32_t parts) noexcept nogil:
    cdef int width = 2 if layout == WIDE_RING else 1, count, filled, place, bit
    cdef ByCount* row
    for count in range(256):
        row = &tables.by_count[count]
        row.votes = net_votes(count, parts)
        filled = min(count * width, <int>SET_BYTES)
        row.used = ((1 << filled) - 1) << TAG_BYTES
        row.place[1] = TAG_BYTES + count * width % SET_BYTES
        row.count[0] = count
        row.count[1] = count + 1 - SET_BYTES * (count + 1 >= COUNT_WRAP)
        for place in range(filled, 4 if filled <= 4 else SET_BYTES):
            row.padding += <uint64_t>row.votes << 16 * (place % 4)
        for bit in range(8):
            tables.votes[count][bit] = row.votes
            tables.lanes[count][bit] = UINT16_MAX * (count >> bit & 1)


cdef inline void clear_parts(Layout layout, uint8_t* slot) noexcept nogil:
    cdef uint32_t* words = <uint32_t*>slot
    words[1] = words[2] = words[3] = PADDING if layout == BYTE_RING else 0


cdef inline uint32_t list_parts(Layout layout, const uint8_t* slot, uint16_t* parts) noexcept nogil:
    """Copy the parts that are kept, at most MAX_KEPT, and return how many."""
    cdef uint32_t count = 0, bits, i
    if layout == BYTE_RING:
        count = min(slot[COUNT], <uint32_t>SET_BYTES)
        for i in range(count):
            parts[i] = slot[TAG_BYTES + i]
    elif layout == WIDE_RING:
        count = min(slot[COUNT], <uint32_t>SET_BYTES // 2)
        for i in range(count):
            parts[i] = (<const uint16_t*>(slot + TAG_BYTES))[i]
    else:
        for i in range(3):
            bits = (<const uint32_t*>(slot + TAG_BYTES))[i]
            while bits:
                parts[count] = 32 * i + lowest_bit(bits)
                count += 1
                bits &= bits - 1
    return count


cdef inline void add_part(Layout layout, const Tables* tables, void** slots, size_t count,
                          uint32_t part, uint8_t now) noexcept nogil:
    """Note in each of `slots` that its net is on `part`."""
    # Whether the part is new to a net cannot be predicted, so nothing branches on it:
    # a known part is written over the count and the stamp, which are written next.
    cdef uint32_t stamp = now << 8, bit = 1 << part % 8, known
    cdef size_t byte = TAG_BYTES + part // 8, i, is_new
    cdef const ByCount* row
    cdef uint8_t* slot
    if layout == MASK:
        for i in range(count):
            slot = <uint8_t*>slots[i]
            known = slot[byte]
            slot[byte] = known | bit
            (<uint16_t*>slot)[0] = stamp + slot[COUNT] + ((known | bit) > known)
    elif layout == BYTE_RING:
        for i in range(count):
            slot = <uint8_t*>slots[i]
            row = &tables.by_count[slot[COUNT]]
            is_new = not matching_bytes(slot, part) & row.used
            slot[row.place[is_new]] = part
            (<uint16_t*>slot)[0] = stamp + row.count[is_new]
    else:
        for i in range(count):
            slot = <uint8_t*>slots[i]
            row = &tables.by_count[slot[COUNT]]
            is_new = not matching_pairs(slot, part) & row.used
            (<uint16_t*>(slot + row.place[is_new]))[0] = part
            (<uint16_t*>slot)[0] = stamp + row.count[is_new]


cdef inline bint slot_intact(Layout layout, const uint8_t* slot, uint32_t most) noexcept nogil:
    cdef const uint8_t* parts = slot + TAG_BYTES
    cdef uint32_t count = slot[COUNT], i, j
    if layout == MASK:
        for i in range(most, 8 * SET_BYTES):
            if parts[i // 8] >> i % 8 & 1:
                return False
    elif layout == BYTE_RING:
        for i in range(SET_BYTES):
            if parts[i] >= most or (i >= count and parts[i] != i % 4):
                return False
            if i < count:
                for j in range(i):
                    if parts[j] == parts[i]:    # twice the votes could overflow a lane
                        return False
    else:
        for i in range(SET_BYTES // 2):
            if (<const uint16_t*>parts)[i] >= most:
                return False
    return count < COUNT_WRAP
