# Makes the finest level out of a window: numbers its nets, and finds where they already are.
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hyperweir_core.weir.slots cimport COUNT, SET_BYTES, list_parts
from hyperweir_core.weir.table cimport WeirTable
from hyperweir_core.base.hashing cimport LOOKAHEAD, scale
from hyperweir_core.base.simd cimport bit_length, prefetch
from hyperweir_core.multilevel.waiting cimport Window
from hyperweir_core.multilevel.level cimport (
    COST_SHIFT,
    Level,
    Pool,
    take_high,
    may_work,
    take_low,
    transpose,
)
from hyperweir_core.multilevel.masks cimport MAX_MASKED_PARTS, Masks, find_mask, list_marked


cdef enum:
    COST_BITS = 12      # larger costs are scaled down
    FETCH_AHEAD = 8         # nets; arbitrary, but their work outlasts a miss of the cache


cdef inline uint32_t parts_of(WeirTable table, Masks masks, uint64_t net,
                              uint16_t* parts) noexcept nogil:
    """List the parts that the net was on before the window, and return how many."""
    cdef const uint8_t* slot = table.find(net)
    cdef const uint64_t* mask = NULL
    if not slot:
        return 0
    if masks.sets and slot[COUNT] > SET_BYTES // 2:
        mask = find_mask(masks, net, False)
    if mask:
        return list_marked(mask, table.balance.parts, parts)
    return list_parts(table.layout, slot, parts)


cdef inline uint32_t first_slot(uint64_t net, uint32_t slots) noexcept nogil:
    return scale(net * 0x9E3779B97F4A7C15ULL, slots)


cdef inline uint32_t number_nets(Window window, Pool* pool, uint32_t* numbers,
                                 uint32_t* first_pins) noexcept nogil:
    """Give each pin the number of its net, and note each net's first pin. Returns how many."""
    cdef uint32_t* mark = pool.high
    cdef uint32_t pins = window.fill.pins, slots = 2 * pins + 1, count = 0, slot, first, pin
    cdef uint32_t* table = take_high(pool, slots, 0)   # first pins, counted from 1
    cdef const uint64_t* nets = window.nets
    for pin in range(pins):
        prefetch(table + first_slot(nets[pin + LOOKAHEAD], slots))
        slot = first_slot(nets[pin], slots)
        while True:
            # Whether the net is new cannot be predicted, so a free slot reads as this very pin.
            first = min(<uint32_t>(table[slot] - 1), pin)
            if nets[first] == nets[pin]:
                break
            slot = slot + 1 if slot + 1 < slots else 0
        table[slot] = first + 1
        first_pins[count] = pin
        numbers[pin] = count
        numbers[pin] = numbers[first]
        count += first == pin
    may_work(pool, pins)
    pool.high = mark
    return count


cdef inline void anchor_nets(WeirTable table, Masks masks, Window window, Pool* pool, Level* level,
                             const uint32_t* first_pins, uint64_t room) noexcept nogil:
    """Set the costs and the anchors. A net whose anchors find no `room` counts for little."""
    level.costs = take_low(pool, level.net_count)
    level.anchor_starts = take_low(pool, level.net_count)
    cdef uint16_t* anchors = <uint16_t*>pool.low
    cdef uint16_t listed[MAX_MASKED_PARTS]
    cdef uint32_t used = 1, all_costs = 1, count, net
    cdef uint64_t cost
    for net in range(level.net_count):
        all_costs |= window.costs[first_pins[net]]
    cdef int shift = max(bit_length(all_costs) - COST_BITS, 0)
    anchors[0] = 0
    for net in range(level.net_count):
        if net + FETCH_AHEAD < level.net_count:
            table.expect(window.nets[first_pins[net + FETCH_AHEAD]])
        count = parts_of(table, masks, window.nets[first_pins[net]], listed)
        cost = <uint64_t>window.costs[first_pins[net]] << COST_SHIFT >> shift
        level.anchor_starts[net] = 0
        if count and used + count + 1 <= room:
            level.anchor_starts[net] = used
            anchors[used] = count
            memcpy(anchors + used + 1, listed, 2 * count)
            used += count + 1
        elif count:
            cost = 0
        level.costs[net] = max(cost, 1)
    level.anchors = <uint16_t*>take_low(pool, (used + 1) // 2)


cdef inline void build_finest(WeirTable table, Masks masks, Window window, Pool* pool,
                              Level* level, uint64_t anchor_room) noexcept nogil:
    cdef uint32_t* mark = pool.high
    cdef uint32_t count = window.fill.vertices, pins = window.fill.pins, i
    cdef uint32_t* first_pins = take_high(pool, pins, 0)
    level.vertex_count = count
    level.weights = <uint64_t*>take_low(pool, 2 * <size_t>count)
    level.members = take_low(pool, count)
    level.vertex_starts, level.nets = take_low(pool, count + 1), take_low(pool, pins)
    level.vertex_starts[0] = 0
    for i in range(count):
        level.weights[i] = window.waiting[i].weight
        level.members[i] = 1
        level.vertex_starts[i + 1] = window.waiting[i].end
    level.net_count = number_nets(window, pool, level.nets, first_pins)
    level.net_starts, level.pins = take_low(pool, level.net_count + 1), take_low(pool, pins)
    transpose(count, level.vertex_starts, level.nets, level.net_count, level.net_starts, level.pins)
    may_work(pool, pins)
    anchor_nets(table, masks, window, pool, level, first_pins, anchor_room)
    pool.high = mark
