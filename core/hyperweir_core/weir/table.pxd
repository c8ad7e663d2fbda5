from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.weir.census cimport RARELY_LATE, count_nets, renew_if_outdated
from hyperweir_core.weir.keeping cimport Crowding, PackedTable
from hyperweir_core.weir.rule cimport MAX_KEPT_NETS, Trend, follows_locality, kept_share
from hyperweir_core.weir.slots cimport SLOT_BYTES, Layout, Tables
from hyperweir_core.base.buckets cimport WAYS, Buckets, Resizes, slot_at
from hyperweir_core.base.hashing cimport LOOKAHEAD
from hyperweir_core.base.simd cimport prefetch, seldom
from hyperweir_core.engine.loop cimport Engine, Vertex, cost_of


cdef enum:
    BUCKET_BYTES = WAYS * SLOT_BYTES
    CROWDED_FROM = 32               # slots for each evicted net; before that, all nets fit
    # Turnovers of the table, after which a lone return may be another net with the same name.
    LONG_RUN = 8


cdef class WeirTable(Engine):
    cdef Buckets buckets
    cdef Resizes resizes
    cdef Layout layout
    cdef uint32_t tick_bits     # see `stamp_of`
    cdef Tables* tables
    cdef Trend* trend
    cdef Crowding* crowding
    cdef PackedTable packed     # the same bytes as `buckets`, once `crowding` says so
    cdef uint32_t unpacked[4]   # the slot that `find` returns for a packed net

    cdef Vertex thinned         # the vertex in hand, if only a sample of its nets is kept
    cdef uint64_t kept_nets[MAX_KEPT_NETS + LOOKAHEAD]
    cdef uint32_t kept_costs[MAX_KEPT_NETS]

    cdef int take_table(self, uint32_t buckets=*) except -1     # by default, all that fit
    cdef void use_block(self, uint8_t* block, uint32_t buckets) noexcept nogil
    cdef void pack_table(self) noexcept nogil   # only between two vertices
    cdef void begin_packed(self) noexcept nogil
    cdef void pack_into(self, uint8_t* block, uint32_t buckets) noexcept nogil
    cdef uint8_t* find_or_enter(self, uint64_t net) noexcept nogil  # only before it is packed
    cdef const uint8_t* find(self, uint64_t net) noexcept nogil     # NULL if it is not there
    cdef void expect(self, uint64_t net) noexcept nogil
    cdef void keep(self, const Vertex* v, uint32_t part) noexcept nogil     # once it is packed


cdef inline bint is_due_for_packing(WeirTable table) noexcept nogil:
    """It is once nets that it has evicted come back.

    Where they are over and done with, it loses nothing that matters, and slots are faster and
    seldom match falsely.
    """
    cdef const Crowding* c = table.crowding
    if c.census.late_share < RARELY_LATE or c.is_packed:
        return False
    if table.counters.evictions > table.capacity * LONG_RUN:
        return c.census.late_pins > <uint64_t>1 << c.census.level   # more than one return
    return table.counters.evictions > table.capacity // CROWDED_FROM


cdef inline uint8_t stamp_of(WeirTable table) noexcept nogil:
    """The time that a slot gets when its net is used.

    Where the rule follows the stream's locality, it counts vertices. Otherwise the stream may be
    endless. The time then counts evictions, so that nets which are over and done with go first.
    """
    if follows_locality(&table.balance):
        return table.counters.steps
    return table.counters.evictions >> table.tick_bits


cdef inline void take_census(WeirTable table, const Vertex* v) noexcept nogil:
    """Of a packed table, where a net is late after as many others as fill a quarter of it."""
    cdef uint64_t late_after = table.packed.cells // 4
    count_nets(&table.crowding.census, v.nets, v.degree, late_after, table.counters.pins)


cdef inline void review_census(WeirTable table) noexcept nogil:
    """Call when it has seen the nets of all vertices so far."""
    renew_if_outdated(&table.crowding.census, table.capacity, table.counters.pins)


cdef inline const Vertex* thin(WeirTable table, const Vertex* v) noexcept nogil:
    """Nets are chosen by their fingerprints, so all vertices agree. Costly ones more often."""
    cdef uint32_t share = kept_share(v.degree, table.counters, table.crowding.is_packed)
    cdef uint64_t below = <uint64_t>share << 16
    cdef const uint64_t* nets = v.nets
    cdef uint64_t* kept = table.kept_nets
    cdef size_t count = 0, pin
    if not share:
        return v
    if v.costs or v.degree > MAX_KEPT_NETS:
        for pin in range(v.degree):
            if count < MAX_KEPT_NETS and <uint32_t>nets[pin] < below * cost_of(v, pin):
                kept[count], table.kept_costs[count] = nets[pin], cost_of(v, pin)
                count += 1
    else:
        for pin in range(v.degree):
            kept[count] = nets[pin]
            count += <uint32_t>nets[pin] < below
    for pin in range(min(count, <size_t>LOOKAHEAD)):
        prefetch(slot_at(table.buckets, kept[pin] >> 32))
    table.thinned = Vertex(kept, NULL, count, v.weight, v.counted)
    if v.costs:
        table.thinned.costs = table.kept_costs
    return &table.thinned


cdef inline uint8_t* look_up(WeirTable table, uint8_t* data, const uint64_t* net) noexcept nogil:
    """A net's slot; one not seen before gets a slot with no parts. Fetches a later net's.

    `data` is the table's, which a caller's loop keeps in a register.
    """
    cdef Buckets buckets = Buckets(data, SLOT_BYTES, 0)
    cdef uint8_t* slot = slot_at(buckets, (<const uint32_t*>net)[1])
    prefetch(slot_at(buckets, net[LOOKAHEAD] >> 32))
    if seldom((<uint16_t*>slot)[1] != (<const uint16_t*>net)[1]):   # the fingerprints
        return table.find_or_enter(net[0])
    return slot
