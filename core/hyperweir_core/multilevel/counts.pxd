# How many pins each net of a level has in each part: a short list, or, for a net that is on
# many parts, a byte for every part.
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.multilevel.level cimport Level, Pool, anchors_of, take_high, net_size


cdef enum:
    # A count from here on never falls: it is an anchor, or a great many pins.
    STUCK = 0x8000
    STUCK_BYTE = 0xFF


cdef struct Held:
    uint16_t part
    uint16_t pins


cdef struct NetCounts:
    uint32_t start      # into `held`
    uint32_t length     # the number of parts that it is on
    uint32_t cost
    uint16_t changed    # the last round in which a move changed what the net's other pins gain
    uint16_t is_wide


cdef struct Counts:
    NetCounts* nets
    Held* held


cdef inline uint8_t* bytes_of(Counts counts, const NetCounts* net) noexcept nogil:
    return <uint8_t*>(counts.held + net.start)


cdef inline uint32_t most_parts(const Level* level, uint32_t net, uint32_t parts) noexcept nogil:
    return min(net_size(level, net) + anchors_of(level, net)[0], parts)


cdef inline uint64_t search_words(const Level* level, uint32_t parts) noexcept nogil:
    """The least scratch that the counts need, and the search that uses them."""
    cdef uint64_t words = 4 * (<uint64_t>level.net_count + level.vertex_count)
    cdef uint32_t net
    for net in range(level.net_count):
        words += most_parts(level, net, parts)
    return words


cdef inline bint seems_wide(const Level* level, uint32_t net, const uint16_t* placed,
                            uint32_t least) noexcept nogil:
    """Whether the net is on `least` parts, or likely to be."""
    cdef uint32_t count = anchors_of(level, net)[0], i
    cdef uint64_t seen[4]
    if count >= least or count + net_size(level, net) < least or not placed:
        return count + net_size(level, net) // 4 >= least
    seen[0] = seen[1] = seen[2] = seen[3] = 0
    for i in range(level.net_starts[net], level.net_starts[net + 1]):
        count += first_sight(seen, placed[level.pins[i]])
        if count >= least:
            return True
    return False


cdef inline bint first_sight(uint64_t* seen, uint8_t part) noexcept nogil:
    cdef uint64_t word = seen[part >> 6]
    seen[part >> 6] |= <uint64_t>1 << (part & 63)
    return word != seen[part >> 6]


cdef inline Counts anchored_counts(const Level* level, Pool* pool, uint32_t parts,
                                   const uint16_t* placed) noexcept nogil:
    """As scratch, with no vertex counted yet. `placed` is where they will be, or NULL."""
    cdef Counts counts
    cdef const uint16_t* anchors
    cdef NetCounts* own
    cdef uint32_t wide_from = min(4 + parts // 16, 128), start = 0, words, net, i
    cdef uint32_t wide_words = (parts + 15) // 16 * 4
    cdef uint64_t spare = pool.high - pool.low
    spare -= min(spare, search_words(level, parts) + 32)
    counts.nets = <NetCounts*>take_high(pool, 4 * <size_t>level.net_count, 0)
    for net in range(level.net_count):
        own, words = counts.nets + net, most_parts(level, net, parts)
        own[0] = NetCounts(start, anchors_of(level, net)[0], level.costs[net], 0, False)
        if words >= wide_from and spare + words >= wide_words:
            own.is_wide = seems_wide(level, net, placed, wide_from)
        if own.is_wide:
            spare, words = spare + words - wide_words, wide_words
        start += words
    counts.held = <Held*>take_high(pool, start, 0)
    for net in range(level.net_count):
        own, anchors = counts.nets + net, anchors_of(level, net)
        for i in range(anchors[0]):
            if own.is_wide:
                bytes_of(counts, own)[anchors[1 + i]] = STUCK_BYTE
            else:
                counts.held[own.start + i] = Held(anchors[1 + i], STUCK)
    return counts


cdef inline void add_pin(Counts counts, uint32_t net, uint32_t part, uint32_t now) noexcept nogil:
    cdef NetCounts* own = counts.nets + net
    cdef Held* held = counts.held + own.start
    cdef uint8_t* pins
    cdef uint32_t i = 0
    if own.is_wide:
        pins = bytes_of(counts, own) + part
        own.length += not pins[0]
        pins[0] += pins[0] < STUCK_BYTE
        return
    while i < own.length and held[i].part != part:
        i += 1
    if i == own.length:
        held[i] = Held(part, 0)
        own.length += 1
        own.changed = now
    held[i].pins += held[i].pins < STUCK


cdef inline void drop_pin(Counts counts, uint32_t net, uint32_t part, uint32_t now) noexcept nogil:
    cdef NetCounts* own = counts.nets + net
    cdef Held* held = counts.held + own.start
    cdef uint8_t* pins
    if own.is_wide:
        pins = bytes_of(counts, own) + part
        pins[0] -= pins[0] < STUCK_BYTE
        own.length -= not pins[0]
        if pins[0] == 1:
            own.changed = now
        return
    while held.part != part:
        held += 1
    held.pins -= held.pins < STUCK
    if held.pins == 1:
        own.changed = now
    elif not held.pins:
        own.length -= 1
        held[0] = counts.held[own.start + own.length]
