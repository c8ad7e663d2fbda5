# Carries the nets of one table into another, which may differ in size, in K or in being packed.
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hyperweir_core.weir.keeping cimport PackedTable, list_of, store
from hyperweir_core.weir.packed cimport (
    LISTS, MAX_NET_CELLS, NetList, Packing, Span, fingerprint_step, list_intact, lowest_tag,
    matches, pack, span_at, unpack, used_cells,
)
from hyperweir_core.weir.slots cimport (
    COUNT, FINGERPRINT_MASK, MAX_KEPT, SLOT_BYTES, Layout, add_part, clear_parts, list_parts,
    slot_intact,
)
from hyperweir_core.base.buckets cimport NO_CLOCK, WAYS, Buckets, Resizes, carried, search, tag_of


cdef struct Resized:
    # The table that the nets go into.
    Buckets buckets
    Resizes* resizes
    PackedTable* packed


cdef inline void enter_packed(const PackedTable* table, uint64_t slot,
                              const uint8_t* net) noexcept nogil:
    """Enter a net that is given as a slot, unless it is on no part or is there already."""
    cdef uint16_t cells[MAX_NET_CELLS + 1]
    cdef uint64_t hashed = slot << 32 | tag_of(net)
    cdef NetList* nets = list_of(table, hashed)
    if net[COUNT] and not matches(table.packing, nets, hashed):
        store(table, nets, Span(0, 0), cells, pack(table.packing, hashed, net, cells))


cdef inline void carry_net(Resized table, uint32_t old_slot, const uint8_t* net) noexcept nogil:
    """Enter a net, given as a slot, of the table as it was before its last resizing."""
    cdef uint64_t slot = carried(table.resizes, table.resizes.count - 1, old_slot, tag_of(net))
    cdef uint64_t hashed = slot << 32 | tag_of(net)
    cdef bint entered = False
    if table.packed.crowding.is_packed:
        enter_packed(table.packed, slot, net)
        return
    cdef uint8_t* place = search(
        table.buckets, hashed, FINGERPRINT_MASK, NO_CLOCK, table.packed.counters, &entered
    )
    memcpy(place, net, SLOT_BYTES)


cdef inline void convert(Resized table, Layout layout, uint8_t* slot) noexcept nogil:
    """Rewrite a slot of that layout in the table's own."""
    cdef uint16_t parts[MAX_KEPT]
    cdef uint32_t count = list_parts(layout, slot, parts), i
    slot[COUNT] = 0
    clear_parts(table.packed.packing.layout, slot)
    for i in range(count):
        add_part(table.packed.packing.layout, table.packed.tables, <void**>&slot, 1, parts[i], 0)


cdef inline int carry_slots(Resized table, uint32_t bucket, uint8_t* slots, Layout layout,
                            uint32_t parts) except -1:
    cdef uint8_t* slot
    cdef uint32_t way
    for way in range(WAYS):
        slot = slots + way * SLOT_BYTES
        if not tag_of(slot):
            continue
        if not slot_intact(layout, slot, parts):
            raise ValueError("its tables are inconsistent")
        if layout != table.packed.packing.layout:
            convert(table, layout, slot)
        carry_net(table, WAYS * bucket + way, slot)
    return 0


cdef inline int carry_lists(Resized table, uint32_t bucket, const NetList* lists,
                            Packing packing, uint32_t parts) except -1:
    """A net's new place follows from its whole fingerprint, of which a list keeps only some bits.

    So it is entered under each that it could have. The spare copies are never used, and fall off.
    """
    cdef uint32_t words[4]
    cdef uint8_t* slot = <uint8_t*>words
    cdef uint32_t step = fingerprint_step(packing), index, first, tag, i
    cdef const NetList* nets
    for index in range(LISTS):
        nets = lists + index
        if not list_intact(packing, nets, parts):
            raise ValueError("its tables are inconsistent")
        for first in reversed(range(used_cells(nets))):
            if not (2 * nets.ends + 1) >> first & 1:
                continue
            unpack(packing, nets, span_at(nets, first), slot)
            if packing.layout != table.packed.packing.layout:
                convert(table, packing.layout, slot)
            tag = lowest_tag(packing, index, nets.cells[first]) | slot[COUNT]
            for i in range((<uint64_t>1 << 32) // step):
                words[0] = tag + i * step
                carry_net(table, WAYS * bucket, slot)
    return 0
