"""Makes a level's clusters the vertices of a coarser one. Nets that become equal are merged."""
from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcpy, memset

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.multilevel.level cimport (
    MAX_COST,
    anchors_of,
    take_high,
    may_work,
    has_room,
    take_low,
    net_size,
    pin_count,
    transpose,
)


cdef inline uint64_t anchor_hash(const uint16_t* anchors) noexcept nogil:
    cdef uint64_t hashed = 0
    cdef uint32_t i
    for i in range(anchors[0]):
        hashed += mix(~<uint64_t>anchors[1 + i])
    return hashed


cdef bint contract(const Level* fine, Pool* pool, const uint32_t* clusters, uint32_t count,
                   Level* coarse) noexcept nogil:
    """False if the pool has no room for it."""
    cdef uint32_t* mark = pool.high
    cdef uint32_t slots = fine.net_count + fine.net_count // 2 + 1, nets = 0, used = 0
    cdef uint32_t net, vertex, start, slot, i
    cdef uint64_t hashed
    if not has_room(pool, pin_count(fine) + 5 * <uint64_t>fine.net_count + slots + 4 * count):
        return False
    cdef uint32_t* starts = take_high(pool, fine.net_count + 1, 0)
    cdef uint32_t* costs = take_high(pool, fine.net_count, 0)
    cdef uint32_t* anchor_starts = take_high(pool, fine.net_count, 0)
    cdef uint64_t* hashes = <uint64_t*>take_high(pool, 2 * <size_t>fine.net_count, 0)
    cdef uint32_t* table = take_high(pool, slots, 0)    # nets by their hashes, counted from 1
    cdef uint32_t* last_net = take_high(pool, count, 0xFF)
    cdef uint32_t* pins = pool.low
    for net in range(fine.net_count):
        if not may_work(pool, net_size(fine, net)):
            pool.high = mark
            return False
        start = used
        hashed = 0
        for i in range(fine.net_starts[net], fine.net_starts[net + 1]):
            pins[used] = vertex = clusters[fine.pins[i]]
            used += last_net[vertex] != net
            last_net[vertex] = net
        if used - start < 2 and not anchors_of(fine, net)[0]:
            used = start    # it cannot be cut
            continue
        if used - start <= 8 and anchors_of(fine, net)[0] <= 4:
            for i in range(start, used):
                hashed += mix(pins[i] + 1)
            hashed += anchor_hash(anchors_of(fine, net))
            slot = scale(hashed, slots)
            while table[slot] and hashes[table[slot] - 1] != hashed:
                slot = slot + 1 if slot + 1 < slots else 0
            if table[slot]:
                i = table[slot] - 1
                used = start
                costs[i] = min(costs[i] + fine.costs[net], <uint32_t>MAX_COST)
                continue
            table[slot] = nets + 1
            hashes[nets] = hashed
        costs[nets], anchor_starts[nets] = fine.costs[net], fine.anchor_starts[net]
        nets += 1
        starts[nets] = used

    # The hashes and the table are done with, and lie below the rest of the scratch.
    pool.high = anchor_starts
    if not has_room(pool, 2 * <uint64_t>used + 3 * <uint64_t>nets + 4 * <uint64_t>count):
        pool.high = mark
        return False
    coarse.vertex_count = count
    coarse.net_count = nets
    coarse.anchors = fine.anchors
    coarse.pins = take_low(pool, used)
    coarse.net_starts = <uint32_t*>memcpy(take_low(pool, nets + 1), starts, 4 * (<size_t>nets + 1))
    coarse.costs = <uint32_t*>memcpy(take_low(pool, nets), costs, 4 * <size_t>nets)
    coarse.anchor_starts = <uint32_t*>memcpy(take_low(pool, nets), anchor_starts, 4 * <size_t>nets)
    pool.high = mark
    coarse.weights = <uint64_t*>memset(take_low(pool, 2 * <size_t>count), 0, 8 * <size_t>count)
    coarse.members = <uint32_t*>memset(take_low(pool, count), 0, 4 * <size_t>count)
    for vertex in range(fine.vertex_count):
        coarse.weights[clusters[vertex]] += fine.weights[vertex]
        coarse.members[clusters[vertex]] += fine.members[vertex]
    coarse.vertex_starts, coarse.nets = take_low(pool, count + 1), take_low(pool, used)
    transpose(nets, coarse.net_starts, coarse.pins, count, coarse.vertex_starts, coarse.nets)
    return True
