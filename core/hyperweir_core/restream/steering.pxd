# Leads `restream` from parts that were given to parts that keep the rule, with few moves.
#
# A vertex's *origin* is the part that it was given. Three prices are added to the parts' scores:
#
#     a part that began too full costs more the further it is over a line that falls to the limit
#     a part that began empty pays more the further it is under a line that rises to its floor
#     the origin pays more the nearer the moves are to what is allowed so far
#
# So the vertices that lose least move first, and their neighbours follow in later passes.
# The prices only steer. `may_move` keeps the count of moves, and a strict pass keeps the loads.
from libc.stdint cimport int64_t, uint32_t, uint64_t

from hyperweir_core.base.integers cimport ratio
from hyperweir_core.engine.balance cimport Balance, load_of


cdef enum:
    ONE = 1 << 16           # of progress, and of a mean vertex's votes
    NO_ORIGIN = -1          # a vertex without one moves for nothing
    LOADS_DUE = ONE * 6 // 10   # the progress at which the lines have arrived
    MOVES_DUE = ONE * 6 // 10   # and at which all moves are allowed
    LOAD_SPAN = 100         # a part that is this share of the limit off its line pays ONE
    MOVE_SPAN = 8           # the same, for the share of the moves that are allowed
    HIGHEST = 1 << 24       # of a price


cdef struct Steering:
    uint64_t* first_loads   # NULL where no parts were given
    uint64_t limit
    uint64_t floor          # of a part that began empty
    uint64_t progress       # through all passes
    bint is_strict          # the loads must now arrive, whatever that costs
    # In vertices of the mean weight, times 256:
    uint64_t mean_weight
    int64_t over            # what the parts have over the limit
    int64_t under           # what the new ones lack
    int64_t moved
    int64_t forced          # the moves that the first loads call for
    int64_t allowed         # with those; negative for any number


cdef inline int64_t as_vertices(const Steering* s, const Balance* b, uint32_t part,
                                uint64_t load) noexcept nogil:
    return ratio(load // max(load_of(b, part, 1), <uint64_t>1), s.mean_weight)


cdef inline int64_t over_at(const Steering* s, const Balance* b, uint32_t part,
                            uint64_t load) noexcept nogil:
    return as_vertices(s, b, part, load - s.limit) if load > s.limit else 0


cdef inline int64_t under_at(const Steering* s, const Balance* b, uint32_t part,
                             uint64_t load) noexcept nogil:
    if s.first_loads[part] or load >= s.floor:
        return 0
    return as_vertices(s, b, part, s.floor - load)


cdef inline uint64_t scaled(uint64_t whole, uint64_t share) noexcept nogil:
    return (whole >> 16) * share + ((whole & 0xFFFF) * share >> 16)


cdef inline int64_t price_over(uint64_t high, uint64_t low, uint64_t span) noexcept nogil:
    return min(ratio(high - low, span), <uint64_t>HIGHEST) if high > low else 0


cdef inline int64_t load_bonus(const Steering* s, uint32_t part, uint64_t load) noexcept nogil:
    """For a vertex that would find the part at that load."""
    cdef uint64_t first = s.first_loads[part], span = s.limit // LOAD_SPAN + 1
    cdef uint64_t due = min(s.progress * ONE // LOADS_DUE, <uint64_t>ONE), line
    if not first:
        if s.is_strict and load < s.floor:
            return HIGHEST
        return price_over(scaled(s.floor + span, due), load, span)
    if first <= s.limit:
        return 0
    line = s.limit - span + scaled(first - s.limit + span, ONE - due)
    return -price_over(load, line, span)


cdef inline int64_t origin_bonus(const Steering* s) noexcept nogil:
    if s.allowed < 0:
        return 0
    cdef uint64_t span = s.allowed // MOVE_SPAN + 1
    cdef uint64_t due = min(s.progress * ONE // MOVES_DUE, <uint64_t>ONE)
    cdef uint64_t kept_back = scaled(span, min(4 * (ONE - s.progress), <uint64_t>ONE))
    cdef uint64_t line = s.forced + scaled(s.allowed - s.forced, due)
    return price_over(s.moved + max(s.over, s.under) + kept_back, line, span)


cdef inline bint may_move(Steering* s, const Balance* b, uint32_t home, uint32_t part,
                          uint32_t weight, int origin) noexcept nogil:
    """If so, the move is counted. It must leave enough moves for the loads to arrive."""
    cdef uint64_t left = b.loads[home] - min(load_of(b, home, weight), b.loads[home])
    cdef uint64_t joined = b.loads[part] + load_of(b, part, weight)
    cdef int64_t over = s.over + over_at(s, b, home, left) - over_at(s, b, home, b.loads[home])
    cdef int64_t under = s.under + under_at(s, b, home, left) - under_at(s, b, home, b.loads[home])
    cdef int64_t moved = s.moved + 256 * (<int>(<int>home == origin) - <int>(<int>part == origin))
    over += over_at(s, b, part, joined) - over_at(s, b, part, b.loads[part])
    under += under_at(s, b, part, joined) - under_at(s, b, part, b.loads[part])
    cdef bint mends = max(over, under) < max(s.over, s.under)
    if s.allowed >= 0 and moved + max(over, under) > s.allowed and moved >= s.moved and not mends:
        return False
    s.over = over
    s.under = under
    s.moved = moved
    return True


cdef inline void measure_loads(Steering* s, const Balance* b) noexcept nogil:
    cdef uint32_t part
    s.over = s.under = 0
    for part in range(b.parts):
        if not b.strides or b.strides[part]:
            s.over += over_at(s, b, part, b.loads[part])
            s.under += under_at(s, b, part, b.loads[part])
