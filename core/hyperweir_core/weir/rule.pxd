# weir's rule, apart from how nets are stored.
#
#     score(part) = the sum, over the vertex's nets that are on the part, of cost x `net_votes`
#                   - `penalty` x (the part's lead over the lightest / the lead allowed)
#
# The open part with the best score wins; if none is above 0, the lightest.
#
# A net that is already spread out will probably spread further whatever is done now, so it votes
# less. The penalty keeps room in a part for the later vertices that belong there. A local stream
# is done with its nets soon, so it can fill parts one after another, and its penalty is low.
# The constants were chosen on the benchmark's hypergraphs, and are the same for every input.
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from hyperweir_core.base.counters cimport Counters
from hyperweir_core.base.integers cimport ratio, square_root
from hyperweir_core.base.simd cimport bit_length
from hyperweir_core.engine.balance cimport FINAL, SPREAD, Balance


cdef enum:
    FULL_VOTE = 64          # of a net on one part; the votes of 511 nets fit a lane
    MEAN_SHIFT = 8          # the mean of the votes follows the last 256 vertices or so,
    LOCALITY_SHIFT = 6      # and locality, which looks at one vertex in 16, the last 1,024
    NEAR_STEPS = 4          # vertices; a net seen again within so many is near

    # The penalty at the limit, in 256ths of a mean vertex's votes.
    TIGHT_PENALTY = 180     # when the limit follows the stream
    # Under `final` it follows the locality, in 256ths: from the first of these to the second.
    SHUFFLED_PENALTY = 1664
    LOCAL_PENALTY = 64
    PENALTY_STEP = 112      # off the first, for each bit of K
    MIN_SHUFFLED_PENALTY = 896    # with less, meshes and crawls fill their parts too early
    SMALL_PART = 128        # vertices; with rows, the penalty of a smaller part is lower
    SHUFFLED = 16
    LOCAL = 102

    # In a dense stream a vertex keeps a sample of its nets. Smaller ones cost cut.
    MIN_KEPT = 64         # nets, of every vertex, and so of the mean one
    FIRST_WHOLE = 1024      # vertices; a stream may begin with the hubs that all others follow
    DENSE_NET = 14          # pins; with fewer, wide vertices may be hubs that narrow ones follow
    MAX_KEPT_NETS = 512    # bounds the time for one vertex
    WATCHED_NETS = 6        # of a mean vertex, that show the locality once the table is packed


cdef struct Trend:
    int64_t mean_votes      # times 256
    int64_t all_votes       # decaying sums; locality is near_votes / all_votes
    int64_t near_votes      # of nets seen 1 to 4 steps ago, less those seen 5 to 8 steps ago
    int64_t factor          # the present one of the penalties above
    uint64_t penalty        # in votes; it changes seldom, as the board is then worked out anew


cdef inline uint32_t net_votes(uint32_t count, uint32_t parts) noexcept nogil:
    """For a net on `count` parts: 1 / sqrt(count), and up to half less as it nears all parts."""
    if not count:
        return 0
    cdef uint64_t root = square_root((FULL_VOTE * FULL_VOTE << 16) // count)
    return (root * (2 * parts - min(count, parts)) // parts + 256) >> 9


cdef inline uint32_t kept_share(uint32_t degree, const Counters* c, bint is_packed) noexcept nogil:
    """Of a vertex's nets, in 65,536ths; 0 for all."""
    if degree <= MIN_KEPT or c.pins <= 3 * MIN_KEPT // 2 * c.vertices:
        return 0
    if c.vertices < FIRST_WHOLE:
        return 0
    if c.pins < DENSE_NET * (c.entries + c.evictions) and not is_packed:
        return 0
    cdef uint64_t share = max(ratio(MIN_KEPT * c.vertices, c.pins), (MIN_KEPT << 16) // degree)
    return max(min(share, (MAX_KEPT_NETS << 15) // degree), 2)


cdef inline int64_t shuffled_penalty(uint32_t parts) noexcept nogil:
    """With many parts each is small, and has fewer later vertices to keep room for."""
    return max(SHUFFLED_PENALTY - PENALTY_STEP * bit_length(parts), MIN_SHUFFLED_PENALTY)


cdef inline uint64_t easing_for(const Balance* b, uint64_t total) noexcept nogil:
    """What the penalty is multiplied by where nets have rows, in 256ths.

    A small part has few later vertices to keep room for, and `spread` leaves little room at all.
    """
    if follows_locality(b):
        return min(square_root(ratio(total, <uint64_t>SMALL_PART * b.parts)), <uint64_t>256)
    return 128 if b.rule == SPREAD else 256


cdef inline void follow_votes(Trend* t, uint64_t steps, int64_t votes) noexcept nogil:
    """Take in all the votes of a vertex."""
    votes = 256 * min(votes, <int64_t>1 << 42) - t.mean_votes
    if steps >> MEAN_SHIFT:
        t.mean_votes += votes >> MEAN_SHIFT
    else:
        t.mean_votes += votes >> bit_length(steps + 1) - 1
    if steps % 32 == 0 or steps < 32:
        t.penalty = <uint64_t>(t.mean_votes >> 4) * t.factor >> 12


cdef inline bint follows_locality(const Balance* b) noexcept nogil:
    """Whether the penalty does. It is TIGHT_PENALTY where the limit follows the stream."""
    return b.rule == FINAL and not b.max_lead


cdef inline bint measures_locality(uint64_t steps) noexcept nogil:
    """True for runs of 4 vertices, in step with no sensor's cycle."""
    return not (steps >> 2) * 0x9E3779B97F4A7C15ULL >> 60


cdef inline int nearness(uint8_t steps_between) noexcept nogil:
    """Of a net's last vertex and this one. It sums to about 0 in a shuffled stream."""
    return 2 * <int>(steps_between < NEAR_STEPS) - <int>(steps_between < 2 * NEAR_STEPS)


cdef inline void follow_locality(Trend* t, int64_t votes, int64_t near,
                                 uint32_t parts) noexcept nogil:
    """Take in a vertex's votes, and the same times their nets' `nearness`."""
    cdef int64_t locality, most = shuffled_penalty(parts)
    t.all_votes += 256 * votes - (t.all_votes >> LOCALITY_SHIFT)
    t.near_votes += 256 * near - (t.near_votes >> LOCALITY_SHIFT)
    if t.near_votes * 256 <= t.all_votes * SHUFFLED:
        t.factor = most
    elif t.near_votes * 256 >= t.all_votes * LOCAL:
        t.factor = LOCAL_PENALTY
    else:
        locality = t.near_votes // (max(t.all_votes, 0) // 256 + 1) - SHUFFLED
        t.factor = most - locality * (most - LOCAL_PENALTY) // (LOCAL - SHUFFLED)
