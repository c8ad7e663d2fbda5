# The parts that have fallen out of a net's ring of six. This is a stored format.
#
# They go into the net's row: K bits, at two hashed places in a Bloom filter that all nets share.
# The net is taken to be on a part if both places have that part's bit.
#
#     | RowsHead | the open parts: K bits | the filter, in vectors of 16 bytes | K bits more |
#                                              ^ first place: K bits
#                                                    ^ second place: K bits; rows may overlap
#
# A broom goes round the filter, and keeps it at most a quarter full.
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.base.checks cimport invariant
from hyperweir_core.base.simd cimport bits_set, clear, half, matching_pairs, vec
from hyperweir_core.engine.balance cimport Balance, is_open
from hyperweir_core.weir.slots cimport COUNT, SET_BYTES, ByCount, Tables


cdef enum:
    RING = SET_BYTES // 2   # parts
    VEC_BITS = 128
    CHUNK = 256             # nets whose rings are worked on together
    FULLEST = 4             # bits of the filter for each that is set
    STALE_PARTS = 16        # for each vertex that comes before the open parts are listed again


cdef struct RowsHead:
    uint64_t bits           # that are set in the filter
    uint32_t broom          # the vector that is cleared next
    uint32_t is_lent        # lending.pxd says what the filter's bytes then hold
    uint64_t open_limit     # the open parts were listed under this limit,
    uint64_t open_at        # and at this step


cdef struct Rows:
    RowsHead* head          # NULL where there are no rows
    vec* open_parts
    vec* filter
    uint32_t places         # at which a row may begin
    uint32_t width          # of a row, in vectors


cdef struct Row:
    uint8_t* first
    uint8_t* second


cdef inline uint32_t row_width(uint32_t parts) noexcept nogil:
    return (parts + VEC_BITS - 1) // VEC_BITS


cdef inline Rows rows_in(void* block, uint64_t size, uint32_t parts) noexcept nogil:
    cdef vec* open_parts = <vec*>(<RowsHead*>block + 1)
    cdef uint32_t width = row_width(parts)
    cdef uint32_t places = (size - sizeof(RowsHead)) // sizeof(vec) - 2 * width
    return Rows(<RowsHead*>block, open_parts, open_parts + width, places, width)


cdef inline Row row_of(Rows rows, uint64_t net) noexcept nogil:
    cdef uint64_t hashed = (net ^ net >> 29) * 0x9E3779B97F4A7C15ULL
    cdef uint64_t first = hashed >> 32, second = <uint32_t>(first ^ hashed)
    return Row(
        <uint8_t*>(rows.filter + (first * rows.places >> 32)),
        <uint8_t*>(rows.filter + (second * rows.places >> 32)),
    )


cdef inline uint32_t has_part(Row row, uint32_t part) noexcept nogil:
    return (row.first[part // 8] & row.second[part // 8]) >> part % 8 & 1


cdef inline uint32_t set_bit(uint8_t* bits, uint32_t part, uint32_t bit) noexcept nogil:
    """Sets it if `bit` is 1, and returns 1 if that has changed it."""
    cdef uint32_t before = bits[part // 8]
    bits[part // 8] = before | bit << part % 8
    return ~before >> part % 8 & bit


cdef inline void add_to_rings_and_rows(Rows rows, const Tables* tables, void** slots,
                                       const uint64_t* nets, size_t count, uint32_t part,
                                       uint8_t now) noexcept nogil:
    """As `add_part` does. A part that a net's row has stays out of its ring."""
    # As there, nothing branches on whether the part is new. Full rings are put off instead.
    cdef uint32_t full[CHUNK]
    cdef size_t chunk, full_count, pin, i, is_new, is_full
    cdef uint32_t stamp = now << 8, oldest
    cdef uint64_t bits = rows.head.bits
    cdef const ByCount* ring
    cdef uint8_t* slot
    cdef Row row
    for chunk in range((count + CHUNK - 1) // CHUNK):
        full_count = 0
        for pin in range(CHUNK * chunk, min(CHUNK * (chunk + 1), count)):
            slot = <uint8_t*>slots[pin]
            ring = &tables.by_count[slot[COUNT]]
            is_new = not matching_pairs(slot, part) & ring.used
            is_full = is_new & (slot[COUNT] >= RING)
            full[full_count] = pin
            full_count += is_full
            (<uint16_t*>(slot + ring.place[is_new - is_full]))[0] = part
            (<uint16_t*>slot)[0] = stamp + ring.count[is_new - is_full]
        for i in range(full_count):
            slot = <uint8_t*>slots[full[i]]
            ring = &tables.by_count[slot[COUNT]]
            row = row_of(rows, nets[full[i]])
            is_new = not (has_part(row, part) & (slot[COUNT] > RING))
            oldest = (<uint16_t*>(slot + ring.place[1]))[0]
            bits += set_bit(row.first, oldest, is_new) + set_bit(row.second, oldest, is_new)
            (<uint16_t*>(slot + ring.place[is_new]))[0] = part
            (<uint16_t*>slot)[0] = stamp + ring.count[is_new]
    rows.head.bits = bits


cdef inline uint64_t bits_in(vec bits) noexcept nogil:
    return bits_set(half(bits, 0)) + bits_set(half(bits, 1))


cdef inline void sweep(Rows rows) noexcept nogil:
    cdef RowsHead* head = rows.head
    while head.bits > <uint64_t>VEC_BITS // FULLEST * rows.places:
        invariant(head.bits >= bits_in(rows.filter[head.broom]), "the filter's bits are counted")
        head.bits -= bits_in(rows.filter[head.broom])
        clear(rows.filter + head.broom)
        head.broom = head.broom + 1 if head.broom + 1 < rows.places + rows.width else 0


cdef inline void follow_limit(Rows rows, const Balance* b, uint64_t steps) noexcept nogil:
    """List the open parts anew. The limit may change at every step, so the list may lag a little.

    That costs only a proposal, as each is checked.
    """
    cdef uint8_t* listed = <uint8_t*>rows.open_parts
    cdef uint32_t part, byte = 0
    if rows.head.open_limit == b.limit or steps - rows.head.open_at < b.parts // STALE_PARTS:
        return
    rows.head.open_limit = b.limit
    rows.head.open_at = steps
    for part in reversed(range(b.parts)):
        byte = 2 * byte + is_open(b, part)
        listed[part // 8] = byte


cdef inline void close_part(Rows rows, uint32_t part) noexcept nogil:
    (<uint8_t*>rows.open_parts)[part // 8] &= ~(1 << part % 8)


cdef inline bint rows_intact(Rows rows, uint32_t parts) noexcept nogil:
    cdef uint64_t bits = 0
    cdef uint32_t i
    for i in range(0 if rows.head.is_lent else rows.places + rows.width):
        bits += bits_in(rows.filter[i])
    for i in range(parts, VEC_BITS * rows.width):
        if (<const uint8_t*>rows.open_parts)[i // 8] >> i % 8 & 1:
            return False
    return bits == rows.head.bits and rows.head.broom < rows.places + rows.width
