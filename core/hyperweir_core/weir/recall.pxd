# Lets the nets of a packed table vote as those in slots do.
#
# The nets of a vertex that the table knows are unpacked into a few slots of their own.
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.weir.keeping cimport WATCHED_PLACES, PackedTable, list_of, rank_of
from hyperweir_core.weir.packed cimport (
    LIST_BIT,
    NetList,
    Packing,
    matches,
    span_at,
    unpack,
)
from hyperweir_core.weir.rule cimport (
    MAX_KEPT_NETS,
    NEAR_STEPS,
    WATCHED_NETS,
    Trend,
    follow_locality,
    measures_locality,
    nearness,
)
from hyperweir_core.weir.slots cimport COUNT, SLOT_BYTES
from hyperweir_core.base.hashing cimport LOOKAHEAD
from hyperweir_core.base.integers cimport ratio
from hyperweir_core.base.simd cimport lowest_bit, prefetch
from hyperweir_core.engine.loop cimport Vertex, cost_of


cdef enum:
    ANY_TAG = 0x10000       # that the slots and their nets all get, so that they match


cdef struct Recalled:
    Vertex vertex           # with only the known nets, each hashed to its slot
    uint64_t nets[MAX_KEPT_NETS + LOOKAHEAD]
    uint32_t costs[MAX_KEPT_NETS]
    uint64_t hashes[MAX_KEPT_NETS]      # that the nets have in the table


cdef inline void recall(const PackedTable* t, const Vertex* v, uint8_t* slots,
                        Recalled* recalled) noexcept nogil:
    """`slots` has room for all of the vertex's nets. Of a very wide one, a sample is taken."""
    cdef Packing p = t.packing
    cdef uint64_t below = <uint64_t>1 << 32, net
    cdef const NetList* lists[MAX_KEPT_NETS]
    cdef uint32_t cells[MAX_KEPT_NETS]
    cdef uint32_t count = 0, pin, i
    cdef uint8_t* slot
    if v.degree > MAX_KEPT_NETS:
        below = below * (MAX_KEPT_NETS * 7 // 8) // v.degree
    # Whether a net is known cannot be predicted, so this loop does not branch on it.
    for pin in range(v.degree):
        net = v.nets[pin]
        if <uint32_t>net >= below or count == MAX_KEPT_NETS:
            continue
        prefetch(list_of(t, v.nets[pin + LOOKAHEAD]))
        lists[count] = list_of(t, net)
        cells[count] = matches(p, lists[count], net)
        recalled.costs[count] = cost_of(v, pin)
        recalled.hashes[count] = net
        count += cells[count] != 0
    for i in range(count):
        slot = slots + SLOT_BYTES * i
        (<uint32_t*>slot)[0] = ANY_TAG
        unpack(p, lists[i], span_at(lists[i], lowest_bit(cells[i])), slot)
        recalled.nets[i] = <uint64_t>i << 32 | ANY_TAG
    recalled.vertex = Vertex(&recalled.nets[0], NULL, count, v.weight, v.counted)
    if v.costs:
        recalled.vertex.costs = recalled.costs


cdef inline void watch_locality(const PackedTable* t, const Vertex* v, Trend* trend,
                                uint32_t parts) noexcept nogil:
    """Packed nets do not say when they were last seen, so that is noted for a sample of them."""
    cdef uint64_t steps = t.counters.steps, net
    cdef uint64_t below = ratio(WATCHED_NETS * t.counters.vertices, t.counters.pins) << 16
    cdef bint measures = measures_locality(steps)
    cdef int64_t total = 0, near = 0, votes
    cdef uint16_t* watched
    cdef uint32_t pin
    cdef uint8_t name
    if not (measures or measures_locality(steps + NEAR_STEPS)
            or measures_locality(steps + 2 * NEAR_STEPS)):
        return
    for pin in range(v.degree):
        net = v.nets[pin]
        if rank_of(net) >= below:
            continue
        watched = t.crowding.watched + (net >> LIST_BIT) % WATCHED_PLACES
        name = net >> 32 ^ net >> 24
        if measures:
            votes = votes_of(t, net)
            total += votes
            if watched[0] >> 8 == name:
                near += votes * nearness(steps - watched[0] - 1)
        watched[0] = name << 8 | <uint8_t>steps
    if measures:
        follow_locality(trend, total, near, parts)


cdef inline uint32_t votes_of(const PackedTable* t, uint64_t net) noexcept nogil:
    cdef const NetList* nets = list_of(t, net)
    cdef uint32_t found = matches(t.packing, nets, net)
    cdef uint32_t words[4]
    if not found:
        return 0
    unpack(t.packing, nets, span_at(nets, lowest_bit(found)), <uint8_t*>words)
    return t.tables.by_count[(<uint8_t*>words)[COUNT]].votes
