# Which nets a packed table keeps.
#
# As long as nets come back soon or never, each goes to the front of its list when it is used.
# But where more nets are in use than fit, they would push each other out before they came again.
# The table is then *choosy*. A vertex favours its few nets of lowest hash, as in MinHash, since
# like vertices will favour the same ones. Its other nets enter only where there is room.
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.weir.census cimport Census
from hyperweir_core.weir.packed cimport (
    CELLS,
    LIST_BIT,
    LISTS,
    MAX_NET_CELLS,
    NetList,
    Packing,
    Span,
    is_plainly_on,
    matches,
    move_first,
    pack,
    put_first,
    put_last,
    short_fingerprint,
    span_at,
    unpack,
    used_cells,
)
from hyperweir_core.weir.rows cimport Rows, add_to_rings_and_rows
from hyperweir_core.weir.slots cimport COUNT, WIDE_RING, Tables, add_part, clear_parts
from hyperweir_core.base.buckets cimport WAYS
from hyperweir_core.base.checks cimport invariant
from hyperweir_core.base.counters cimport Counters
from hyperweir_core.base.simd cimport lowest_bit
from hyperweir_core.engine.loop cimport Vertex, cost_of


cdef enum:
    FAVOURED_NETS = 5           # of a vertex, on average
    FAVOURED_WIDE_NETS = 3      # the same beyond 256 parts, where each takes more cells
    CHOOSY_FROM = 65536 // 64   # the share of pins whose nets come back late
    WATCHED_PLACES = 128


cdef struct Crowding:
    # All that a table knows beside its nets. This is a stored format.
    uint64_t cells          # in use, once it is packed
    uint64_t is_packed
    Census census
    uint16_t watched[WATCHED_PLACES]    # a few nets' last steps, as packed nets have no stamp


cdef struct PackedTable:
    uint8_t* data
    uint64_t cells
    Packing packing
    const Tables* tables
    Counters* counters
    Crowding* crowding
    Rows rows               # which take the parts that fall out of a ring, packed or not
    # Where the rows have lent their memory.
    NetList* lent_lists
    uint32_t lent_share     # of the nets, in 65,536ths
    uint32_t lent_scale     # a slot's number times this, over 2**32, is a lent bucket


cdef inline NetList* list_of(const PackedTable* t, uint64_t net) noexcept nogil:
    cdef size_t side = net >> LIST_BIT & 1
    if <uint16_t>net < t.lent_share:
        return t.lent_lists + LISTS * <size_t>((net >> 32) * t.lent_scale >> 32) + side
    return <NetList*>t.data + LISTS * <size_t>((net >> 32) // WAYS) + side


cdef inline uint32_t rank_of(uint64_t net) noexcept nogil:
    """A hash that says nothing about the net's list or its fingerprint."""
    return <uint32_t>net * 0x9E3779B1U


cdef inline bint is_choosy(const PackedTable* t) noexcept nogil:
    cdef const Census* census = &t.crowding.census
    return census.late_share >= CHOOSY_FROM and 2 * census.nets >= t.cells


cdef inline uint64_t favoured_below(const PackedTable* t, const Vertex* v) noexcept nogil:
    """A net is favoured if its rank is below this times its cost."""
    cdef uint64_t all_costs = v.degree
    cdef uint32_t pin
    if not is_choosy(t):
        return <uint64_t>1 << 32
    if v.costs:
        all_costs = 0
        for pin in range(v.degree):
            all_costs += v.costs[pin]
    cdef uint64_t favoured = FAVOURED_WIDE_NETS if t.packing.layout == WIDE_RING else FAVOURED_NETS
    return min((favoured << 32) // max(all_costs, 1) + 1, <uint64_t>1 << 32)


cdef inline void store(const PackedTable* t, NetList* nets, Span old, const uint16_t* cells,
                       uint32_t count) noexcept nogil:
    """Put a net at the front of its list, and count what that changes."""
    cdef uint64_t before = used_cells(nets), lost = put_first(nets, old, cells, count)
    invariant(span_at(nets, 0).count == count, "a stored net is whole, at the front of its list")
    t.crowding.cells += used_cells(nets) - before
    t.counters.entries += (not old.count) - lost
    t.counters.evictions += lost


cdef inline void keep_nets(const PackedTable* t, const Vertex* v, uint32_t part) noexcept nogil:
    """Note that the vertex's nets are on `part`."""
    cdef Packing p = t.packing
    cdef uint64_t below = favoured_below(t, v), net
    cdef uint32_t words[4]
    cdef uint8_t* slot = <uint8_t*>words
    cdef uint16_t cells[MAX_NET_CELLS + 1]
    cdef uint16_t new_cells[MAX_NET_CELLS + 1]
    cdef uint32_t pin, found, turned_away = 0
    cdef bint is_favoured
    cdef NetList* nets
    cdef Span span
    slot[COUNT] = 0
    clear_parts(p.layout, slot)
    add_part(p.layout, t.tables, <void**>&slot, 1, part, 0)
    cdef uint32_t new_count = pack(p, 0, slot, new_cells), number = new_cells[0]
    for pin in range(v.degree):
        net = v.nets[pin]
        nets = list_of(t, net)
        found = matches(p, nets, net)
        is_favoured = rank_of(net) < below * cost_of(v, pin)
        if found:
            span = span_at(nets, lowest_bit(found))
            if not is_plainly_on(p, nets, span, part):
                unpack(p, nets, span, slot)
                if t.rows.head:
                    add_to_rings_and_rows(t.rows, t.tables, <void**>&slot, &net, 1, part, 0)
                else:
                    add_part(p.layout, t.tables, <void**>&slot, 1, part, 0)
                store(t, nets, span, cells, pack(p, net, slot, cells))
            elif span.first and (is_favoured or span.count > 1):
                move_first(nets, span)
            continue
        new_cells[0] = short_fingerprint(p, net) | number
        if is_favoured:
            store(t, nets, Span(0, 0), new_cells, new_count)
        elif used_cells(nets) + new_count <= CELLS:
            put_last(nets, new_cells, new_count)
            t.crowding.cells += new_count
            t.counters.entries += 1
        else:
            turned_away += 1
    t.counters.evictions += turned_away
