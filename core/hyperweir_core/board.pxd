# Scores of up to 256 parts in 16-bit lanes, for vertices with many votes: adding a vote is one
# instruction, and a few vector passes find the winner. It chooses as a `Tally` would.
from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.arena cimport Arena
from hyperweir_core.balance cimport Balance, lighter, lightest
from hyperweir_core.engine cimport Vertex
from hyperweir_core.simd cimport (
    bit_length,
    equal,
    lane_bits,
    larger,
    largest,
    lowest_bit,
    multiply_high,
    splat,
    subtract_to_zero,
    vec,
)


cdef enum:
    BOARD_PARTS = 256


cdef struct Ruler:
    # Measures a load as a share of the way from the lightest load to the limit.
    uint64_t least
    uint64_t limit
    uint32_t shift
    uint32_t reciprocal


cdef struct Board:
    uint16_t scores[BOARD_PARTS + 32]   # below 2**15; the lanes past BOARD_PARTS are never read
    uint16_t leads[BOARD_PARTS]         # by `ruler`
    uint16_t closed[BOARD_PARTS]        # all ones for a closed part
    Ruler ruler


cdef inline Board* take_board(Arena arena, uint32_t parts) except? NULL:
    if parts > BOARD_PARTS:
        return NULL
    return <Board*>arena.scratch(sizeof(Board))


cdef inline bint adjust(Ruler* ruler, const Balance* b) noexcept nogil:
    """Fit the ruler to the present limit; false if it already did."""
    cdef uint64_t least = b.loads[lightest(b)]
    if ruler.least == least and ruler.limit == b.limit:
        return False
    ruler.least, ruler.limit = least, b.limit
    ruler.shift = bit_length((b.limit - least) | 0xFFFF) - 16
    ruler.reciprocal = 0xFFFFFFFFU // (<uint32_t>((b.limit - least - 1) >> ruler.shift) + 1)
    return True


cdef inline uint16_t lead_of(Ruler ruler, uint64_t load) noexcept nogil:
    """In 65,536ths. Means nothing for a closed part."""
    return <uint32_t>((load - ruler.least) >> ruler.shift) * ruler.reciprocal >> 16


cdef inline void set_load(Board* board, uint32_t part, uint64_t load) noexcept nogil:
    board.leads[part] = lead_of(board.ruler, load)
    board.closed[part] = -<int>(load >= board.ruler.limit)


cdef inline void follow_loads(Board* board, const Balance* b, uint32_t part,
                              const Vertex* v) noexcept nogil:
    """Call from `learn`, which comes just before the vertex is added to the part's load."""
    set_load(board, part, b.loads[part] + (v.weight if v.counted else 0))


cdef inline uint32_t board_winner(Board* board, const Balance* b, uint16_t penalty) noexcept nogil:
    """The open part with the most votes less `penalty` x lead, else the lightest. Clears them."""
    cdef vec* scores = <vec*>board.scores
    cdef const vec* leads = <const vec*>board.leads
    cdef const vec* closed = <const vec*>board.closed
    cdef vec factor = splat(penalty), most = splat(0), score
    cdef size_t vectors = (b.parts + 31) // 32 * 4, i, j
    cdef uint32_t best = BOARD_PARTS, part, bits
    if adjust(&board.ruler, b):
        for part in range(b.parts):
            set_load(board, part, b.loads[part])
    for i in range(0, vectors, 4):
        for j in range(4):
            score = multiply_high(leads[i + j], factor) | closed[i + j]
            scores[i + j] = score = subtract_to_zero(scores[i + j], score)
            most = larger(most, score)
    bits = largest(most)
    if not bits:
        return lightest(b)
    most = splat(bits)
    for i in range(0, vectors, 4):
        bits = lane_bits(equal(scores[i], most), equal(scores[i + 1], most))
        bits |= lane_bits(equal(scores[i + 2], most), equal(scores[i + 3], most)) << 16
        scores[i] = scores[i + 1] = scores[i + 2] = scores[i + 3] = splat(0)
        while bits:
            part = 8 * i + lowest_bit(bits)
            bits &= bits - 1
            if best == BOARD_PARTS or lighter(b, part, best):
                best = part
    return best
