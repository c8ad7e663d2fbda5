# One level of a window's hierarchy, and the stack that all levels are taken from.
from libc.stdint cimport uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.engine.loop cimport PAUSE_AFTER, Engine
from hyperweir_core.multilevel.team cimport Team


cdef enum:
    COST_SHIFT = 6      # a cost of 1 is kept as 1 << this
    MAX_COST = 1 << 30     # of nets that were merged
    CACHED_NETS = 1 << 14   # on a level with more, it pays to fetch ahead


cdef struct Level:
    uint32_t vertex_count
    uint32_t net_count
    uint64_t* weights
    uint32_t* members       # how many of the window's vertices each stands for
    uint32_t* vertex_starts     # into `nets`; one more than there are vertices
    uint32_t* nets
    uint32_t* net_starts    # into `pins`; one more than there are nets
    uint32_t* pins
    uint32_t* costs
    # The parts that a net was on before this window: pins that never move.
    const uint16_t* anchors
    uint32_t* anchor_starts     # one a net. Each run of `anchors` begins with its length


cdef struct Pool:
    # Blocks that outlast a step come from the low end, and its scratch from the high end.
    # Either is given back by restoring its mark.
    uint32_t* low
    uint32_t* high
    uint64_t draws          # the state of the random numbers
    Team* team
    void* engine            # is asked now and then whether to go on
    uint64_t work           # pins since then
    bint abandoned


cdef inline bint may_work(Pool* pool, uint32_t pins) noexcept nogil:
    """Count work. Once this is false the result will not be used, so only loads must stay right."""
    pool.work += pins + 1
    if pool.work > PAUSE_AFTER and not pool.abandoned:
        pool.work, pool.abandoned = 0, (<Engine>pool.engine).interrupted()
    return not pool.abandoned


cdef inline bint has_room(const Pool* pool, uint64_t words) noexcept nogil:
    """For that many words in up to 16 blocks."""
    return words + 32 <= <uint64_t>(pool.high - pool.low)


cdef inline uint32_t* take_low(Pool* pool, size_t words) noexcept nogil:
    pool.low += words + (words & 1)
    return pool.low - words - (words & 1)


cdef inline uint32_t* take_high(Pool* pool, size_t words, int byte) noexcept nogil:
    """Filled with `byte`."""
    pool.high -= words + (words & 1)
    memset(pool.high, byte, 4 * words)
    return pool.high


cdef inline uint64_t new_seed(Pool* pool) noexcept nogil:
    pool.draws += 1
    return mix(pool.draws)


cdef inline uint32_t draw(Pool* pool, uint32_t below) noexcept nogil:
    return scale(new_seed(pool), below)


cdef inline uint32_t pin_count(const Level* level) noexcept nogil:
    return level.net_starts[level.net_count]


cdef inline uint32_t net_size(const Level* level, uint32_t net) noexcept nogil:
    return level.net_starts[net + 1] - level.net_starts[net]


cdef inline uint32_t degree_of(const Level* level, uint32_t vertex) noexcept nogil:
    return level.vertex_starts[vertex + 1] - level.vertex_starts[vertex]


cdef inline const uint16_t* anchors_of(const Level* level, uint32_t net) noexcept nogil:
    return level.anchors + level.anchor_starts[net]


cdef inline void transpose(uint32_t rows, const uint32_t* starts, const uint32_t* items,
                           uint32_t columns, uint32_t* column_starts,
                           uint32_t* column_items) noexcept nogil:
    cdef uint32_t row, i, at
    memset(column_starts, 0, 4 * (<size_t>columns + 1))
    for i in range(starts[rows]):
        column_starts[items[i]] += 1
    for i in range(columns):
        column_starts[i + 1] += column_starts[i]
    row = rows
    while row:
        row -= 1
        for i in range(starts[row], starts[row + 1]):
            at = column_starts[items[i]] - 1
            column_starts[items[i]] = at
            column_items[at] = row
