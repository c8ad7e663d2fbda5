"""An engine with weir's table of nets, which `weir` and `multilevel` share.

The table begins with a slot for each net, as slots.pxd describes. When it cannot hold
those in use, it is packed for good, as packed.pxd describes. It then holds 7.5 times as many.
"""
from libc.string cimport memcpy, memset

from hyperweir_core.weir.census cimport (
    begin_census,
    census_intact,
    count_nets,
    forget_late_nets,
)
from hyperweir_core.weir.keeping cimport keep_nets, list_of
from hyperweir_core.weir.packed cimport (
    CELLS,
    LISTS,
    NetList,
    Packing,
    list_intact,
    matches,
    packing_for,
    span_at,
    unpack,
)
from hyperweir_core.weir.resizing cimport (
    Resized,
    carry_lists,
    carry_net,
    carry_slots,
    enter_packed,
)
from hyperweir_core.weir.rule cimport follows_locality
from hyperweir_core.weir.slots cimport (
    FINGERPRINT_MASK,
    clear_parts,
    fill_tables,
    layout_for,
    slot_intact,
)
from hyperweir_core.base.arena cimport View
from hyperweir_core.base.buckets cimport (
    MAX_RESIZES,
    MIN_BUCKETS,
    NO_CLOCK,
    WAYS,
    find_slots,
    search,
    set_resizes,
    tag_of,
)
from hyperweir_core.base.simd cimport bit_length, lowest_bit


cdef enum:
    TREND_REGION = 2
    TICKS_A_TURNOVER = 32       # of the stamps' clock, at most, while a table's worth is evicted
    SHORT_FROM = 65536 // 10    # the share of pins with late nets at which forgetting matters


cdef class WeirTable(Engine):
    """weir's table of the parts that each net was last seen in."""

    def __init__(self, options):
        super().__init__(options)
        self.layout = layout_for(options.parts)
        self.take_tally()
        self.tables = <Tables*>self.arena.scratch(sizeof(Tables))
        fill_tables(self.tables, self.layout, options.parts)
        self.trend = <Trend*>self.arena.state(sizeof(Trend))

    cdef int take_table(self, uint32_t buckets=0) except -1:
        buckets = buckets or self.arena.fit(BUCKET_BYTES, MIN_BUCKETS, 1)
        self.use_block(<uint8_t*>self.arena.state(<uint64_t>BUCKET_BYTES * buckets), buckets)
        # It comes last, since snapshots up to release 0.4.0 end without it.
        self.crowding = <Crowding*>self.arena.state(sizeof(Crowding))
        begin_census(&self.crowding.census, self.capacity, 0)
        self.packed.packing = packing_for(self.balance.parts)
        self.packed.tables = self.tables
        self.packed.counters = self.counters
        self.packed.crowding = self.crowding
        return 0

    cdef void use_block(self, uint8_t* block, uint32_t buckets) noexcept nogil:
        self.buckets = Buckets(block, SLOT_BYTES, buckets)
        self.capacity = <uint64_t>WAYS * buckets
        self.tick_bits = bit_length(self.capacity // TICKS_A_TURNOVER)
        self.packed.data = block
        self.packed.cells = <uint64_t>LISTS * CELLS * buckets

    def stats(self):
        """A packed table's capacity is for nets that take as many cells as those in it."""
        stats = super().stats()
        if self.crowding.is_packed and self.crowding.cells:
            stats["capacity"] = stats["entries"] * self.packed.cells // self.crowding.cells
        return stats

    def shortage(self):
        if self.crowding.census.late_share < SHORT_FROM:
            return None
        nets = self.crowding.census.nets
        held = self.stats()["capacity"]
        return (nets, held) if 4 * nets > 5 * held else None

    cdef void begin_packed(self) noexcept nogil:
        """Count as an empty table that is packed."""
        self.crowding.is_packed = True
        self.counters.entries = 0
        forget_late_nets(&self.crowding.census, self.counters.pins)

    cdef void pack_into(self, uint8_t* block, uint32_t buckets) noexcept nogil:
        """Pack the table into another block. Nets that were hashed before must be hashed again."""
        cdef Buckets old = self.buckets
        cdef uint32_t slot
        memset(block, 0, <size_t>BUCKET_BYTES * buckets)
        self.use_block(block, buckets)
        begin_census(&self.crowding.census, self.capacity, self.counters.pins)
        self.begin_packed()
        with gil:
            self.arena.move_state(old.data, block, <uint64_t>BUCKET_BYTES * buckets)
            self.set_earlier_sizes([*self.earlier_sizes, old.count])
        for slot in range(WAYS * old.count):
            carry_net(as_resized(self), slot, slot_at(old, slot))

    cdef void pack_table(self) noexcept nogil:
        cdef uint32_t old[WAYS][4]
        cdef uint32_t bucket, way
        cdef uint8_t* slots
        self.begin_packed()
        for bucket in range(self.buckets.count):
            slots = slot_at(self.buckets, WAYS * bucket)
            memcpy(old, slots, BUCKET_BYTES)
            memset(slots, 0, BUCKET_BYTES)
            for way in range(WAYS):
                enter_packed(&self.packed, WAYS * bucket, <uint8_t*>old[way])

    def set_earlier_sizes(self, sizes):
        set_resizes(&self.resizes, sizes, self.buckets.count)
        super().set_earlier_sizes(sizes)

    def absorb_nets(self, saved):
        cdef Packing packing = packing_for(saved.parts)
        cdef uint32_t region = len(saved.sizes) - 1, bucket = 0
        cdef uint64_t lists[2 * WAYS]
        cdef Py_ssize_t start
        cdef Crowding crowding
        cdef Resized into = as_resized(self)
        cdef View view
        if len(saved.earlier_sizes) >= MAX_RESIZES:
            return False
        crowding.is_packed = False
        if saved.sizes[region] == sizeof(Crowding):     # a table is far larger
            view = View(saved.read(region, 0, sizeof(Crowding)))
            memcpy(&crowding, view.data, sizeof(Crowding))
            region -= 1
        if crowding.is_packed:
            self.pack_table()
        self.set_earlier_sizes([*saved.earlier_sizes, saved.sizes[region] // BUCKET_BYTES])
        view = View(saved.read(TREND_REGION, 0, sizeof(Trend)))
        memcpy(self.trend, view.data, sizeof(Trend))
        for view in map(View, saved.pieces(region, BUCKET_BYTES)):
            for start in range(0, view.size - BUCKET_BYTES + 1, BUCKET_BYTES):
                memcpy(lists, view.data + start, BUCKET_BYTES)
                if crowding.is_packed:
                    carry_lists(into, bucket, <NetList*>lists, packing, saved.parts)
                else:
                    carry_slots(into, bucket, <uint8_t*>lists, packing.layout, saved.parts)
                bucket += 1
        return True

    cdef void hash_keys(self, uint64_t* keys, uint32_t count) noexcept nogil:
        find_slots(self.buckets, &self.resizes, self.salt, keys, count)

    cdef uint8_t* find_or_enter(self, uint64_t net) noexcept nogil:
        cdef Buckets buckets = Buckets(self.buckets.data, SLOT_BYTES, 0)
        cdef bint entered = False
        cdef int now = NO_CLOCK if follows_locality(&self.balance) else <int>stamp_of(self)
        cdef uint8_t* slot = search(buckets, net, FINGERPRINT_MASK, now, self.counters, &entered)
        if entered:
            clear_parts(self.layout, slot)
            # A net that enters for the second time was evicted, and so is late.
            count_nets(&self.crowding.census, &net, 1, 0, self.counters.pins)
        return slot

    cdef const uint8_t* find(self, uint64_t net) noexcept nogil:
        cdef const NetList* nets = list_of(&self.packed, net)
        cdef const uint8_t* slot
        cdef uint32_t way, found
        if self.crowding.is_packed:
            found = matches(self.packed.packing, nets, net)
            if not found:
                return NULL
            unpack(self.packed.packing, nets, span_at(nets, lowest_bit(found)),
                   <uint8_t*>self.unpacked)
            return <uint8_t*>self.unpacked
        for way in range(WAYS):
            slot = slot_at(self.buckets, (net >> 32) ^ way)
            if not (tag_of(slot) ^ <uint32_t>net) & FINGERPRINT_MASK:
                return slot
        return NULL

    cdef void expect(self, uint64_t net) noexcept nogil:
        prefetch(slot_at(self.buckets, net >> 32))

    cdef void keep(self, const Vertex* v, uint32_t part) noexcept nogil:
        keep_nets(&self.packed, v, part)

    cdef bint intact(self) noexcept nogil:
        cdef const NetList* lists = <const NetList*>self.buckets.data
        cdef uint32_t index
        cdef const uint8_t* slot
        if not census_intact(&self.crowding.census):
            return False
        if self.crowding.is_packed:
            for index in range(LISTS * self.buckets.count):
                if not list_intact(self.packed.packing, lists + index, self.balance.parts):
                    return False
            return self.crowding.is_packed == 1
        for index in range(WAYS * self.buckets.count):
            slot = slot_at(self.buckets, index)
            if tag_of(slot) and not slot_intact(self.layout, slot, self.balance.parts):
                return False
        return True


cdef inline Resized as_resized(WeirTable table) noexcept nogil:
    return Resized(table.buckets, &table.resizes, &table.packed)
