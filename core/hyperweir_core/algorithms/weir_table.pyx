"""An engine with weir's table of nets, which `weir` and `multilevel` share."""
from libc.string cimport memcpy

from hyperweir_core.algorithms.weir_rule cimport Trend
from hyperweir_core.algorithms.weir_slots cimport (
    COUNT,
    FINGERPRINT_MASK,
    MAX_KEPT,
    SLOT_BYTES,
    Layout,
    Tables,
    add_part,
    clear_parts,
    fill_tables,
    layout_for,
    list_parts,
    slot_intact,
)
from hyperweir_core.base.arena cimport View
from hyperweir_core.base.buckets cimport (
    MIN_BUCKETS,
    MAX_RESIZES,
    WAYS,
    Buckets,
    carry_over,
    find_slots,
    search,
    set_resizes,
    slot_at,
    tag_of,
)
from hyperweir_core.base.simd cimport prefetch
from hyperweir_core.engine.loop cimport Engine


cdef class WeirTable(Engine):
    """weir's table of the parts that each net was last seen in."""

    def __init__(self, options):
        super().__init__(options)
        self.layout = layout_for(options.parts)
        self.take_tally()
        self.tables = <Tables*>self.arena.scratch(sizeof(Tables))
        fill_tables(self.tables, self.layout, options.parts)
        self.trend = <Trend*>self.arena.state(sizeof(Trend))

    cdef int take_table(self) except -1:
        self.buckets.slot_bytes = SLOT_BYTES
        self.buckets.count = self.arena.fit(WAYS * SLOT_BYTES, MIN_BUCKETS, 1)
        self.capacity = <uint64_t>WAYS * self.buckets.count
        self.buckets.data = <uint8_t*>self.arena.state(self.capacity * SLOT_BYTES)
        return 0

    def set_earlier_sizes(self, sizes):
        set_resizes(&self.resizes, sizes, self.buckets.count)
        super().set_earlier_sizes(sizes)

    def absorb_nets(self, saved):
        cdef Layout layout = layout_for(saved.parts)
        cdef uint32_t old[4]
        cdef uint16_t parts[MAX_KEPT]
        cdef uint32_t region = len(saved.sizes) - 1, index = 0, i, j
        cdef uint8_t* slot
        cdef View view
        if len(saved.earlier_sizes) >= MAX_RESIZES:
            return False
        self.set_earlier_sizes([*saved.earlier_sizes, saved.sizes[region] // (WAYS * SLOT_BYTES)])
        view = View(saved.read(2, 0, sizeof(Trend)))
        memcpy(self.trend, view.data, sizeof(Trend))
        for view in map(View, saved.pieces(region, SLOT_BYTES)):
            for i in range(view.size // SLOT_BYTES):
                memcpy(old, view.data + i * SLOT_BYTES, SLOT_BYTES)
                index += 1
                if not old[0]:
                    continue
                slot = carry_over(
                    self.buckets, &self.resizes, index - 1, old[0], FINGERPRINT_MASK, self.counters
                )
                memcpy(slot, old, SLOT_BYTES)
                if layout != self.layout:
                    slot[COUNT] = 0
                    clear_parts(self.layout, slot)
                    for j in range(list_parts(layout, <uint8_t*>old, parts)):
                        add_part(self.layout, self.tables, <void**>&slot, 1, parts[j], 0)
        return True

    cdef void hash_keys(self, uint64_t* keys, uint32_t count) noexcept nogil:
        find_slots(self.buckets, &self.resizes, self.salt, keys, count)

    cdef uint8_t* find_or_enter(self, uint64_t net) noexcept nogil:
        cdef Buckets buckets = Buckets(self.buckets.data, SLOT_BYTES, 0)
        cdef bint entered = False
        cdef uint8_t* slot = search(buckets, net, FINGERPRINT_MASK, self.counters, &entered)
        if entered:
            clear_parts(self.layout, slot)
        return slot

    cdef const uint8_t* find(self, uint64_t net) noexcept nogil:
        cdef const uint8_t* slot
        cdef uint32_t way
        for way in range(WAYS):
            slot = slot_at(self.buckets, (net >> 32) ^ way)
            if not (tag_of(slot) ^ <uint32_t>net) & FINGERPRINT_MASK:
                return slot
        return NULL

    cdef void expect(self, uint64_t net) noexcept nogil:
        prefetch(slot_at(self.buckets, net >> 32))

    cdef bint intact(self) noexcept nogil:
        cdef uint32_t index
        cdef const uint8_t* slot
        for index in range(WAYS * self.buckets.count):
            slot = slot_at(self.buckets, index)
            if tag_of(slot) and not slot_intact(self.layout, slot, self.balance.parts):
                return False
        return True
