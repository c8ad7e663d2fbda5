# What a vertex gains by a move: the cut that it saves, less the price of the load that it adds.
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from hyperweir_core.base.integers cimport ratio
from hyperweir_core.base.simd cimport (
    add_where,
    bit_length,
    equal,
    lane_bits,
    lowest_bit,
    splat,
    subtract_to_zero,
    vec,
)
from hyperweir_core.engine.balance cimport Balance, lightest, load_of
from hyperweir_core.engine.tally cimport Tally, vote
from hyperweir_core.multilevel.counts cimport Counts, Held, NetCounts, bytes_of
from hyperweir_core.multilevel.level cimport COST_SHIFT, Level, Pool, draw


cdef enum:
    UNPLACED = 1 << 16
    GAIN_SHIFT = 8
    MOST_LANES = 1024
    LANE_VECTORS = MOST_LANES // 8
    OVER_FACTOR = 2         # how much dearer load is past the limit


cdef struct Goal:
    # What the parts may hold once the window is placed, and what their loads cost.
    Balance* balance
    Tally tally
    uint64_t limit          # no load ends over this,
    uint64_t ceiling        # though on the way it may go up to this
    uint64_t floor          # none should end under this
    uint64_t base           # load is free up to here
    uint64_t reach          # 2**54 / (limit - base)
    uint64_t penalty        # in costs: what a vertex of the mean weight pays at the limit
    uint64_t mean_weight    # in 256ths


cdef struct Search:
    const Level* level
    const Goal* goal
    Pool* pool
    Counts counts
    uint16_t* parts
    uint32_t round
    uint64_t limit          # the goal's, or less strict ones
    uint64_t penalty
    uint16_t votes[256]     # for a vertex not yet placed: by a net's number of parts, in 256ths


cdef struct Move:
    uint32_t part
    int64_t gain            # in 256ths of a cost
    int64_t cut_gain        # in costs


cdef struct Standing:
    # A vertex's nets, summed up.
    uint64_t total          # of their costs
    uint64_t stays          # of those that its part has without it
    uint64_t lone           # of those that are cut, and in its part only through it
    uint64_t spread         # the sum of their numbers of parts


cdef struct Choice:
    Move best
    uint32_t home
    uint32_t noise
    uint64_t weight
    uint64_t rate           # what the vertex pays at the limit
    uint64_t below          # only parts with a load below this are looked at
    int64_t base            # the gain of a move to a free part that has none of its nets
    int64_t stays


cdef inline int64_t charge(const Goal* goal, uint64_t rate, uint64_t load) noexcept nogil:
    cdef uint64_t over = min(load - min(load, goal.limit), goal.ceiling - goal.limit)
    load = min(load - min(load, goal.base), goal.ceiling - goal.base) + OVER_FACTOR * over
    return (load * goal.reach >> 38) * rate >> 16


cdef inline uint32_t worth(const Search* s, const NetCounts* net, uint32_t home) noexcept nogil:
    if home != UNPLACED:
        return net.cost
    return (<uint64_t>net.cost * s.votes[min(net.length, 255)] >> 8) + 1


cdef inline uint32_t pins_in(Counts counts, const NetCounts* net, uint32_t part) noexcept nogil:
    """The part must have some."""
    cdef const Held* held = counts.held + net.start
    if net.is_wide:
        return bytes_of(counts, net)[part]
    while held.part != part:
        held += 1
    return held.pins


cdef inline Standing standing_of(const Search* s, uint32_t vertex, uint32_t home) noexcept nogil:
    cdef Standing found = Standing(0, 0, 0, 0)
    cdef const NetCounts* net
    cdef uint64_t sole
    cdef uint32_t i
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        net = s.counts.nets + s.level.nets[i]
        found.total += worth(s, net, home)
        found.spread += net.length
        if home != UNPLACED:
            sole = -<uint64_t>(pins_in(s.counts, net, home) == 1)
            found.stays += net.cost & ~sole
            found.lone += net.cost & sole & -<uint64_t>(net.length > 1)
    return found


cdef inline void consider(Search* s, Choice* c, uint32_t part, int64_t score) noexcept nogil:
    """`score` sums the costs of the vertex's nets that `part` has."""
    cdef int64_t gain = c.base + (score << GAIN_SHIFT)
    if gain + c.noise <= c.best.gain or part == c.home:
        return
    cdef uint64_t load = s.goal.balance.loads[part], more = load_of(s.goal.balance, part, c.weight)
    if load < c.below and load + more <= s.limit:
        gain += (draw(s.pool, c.noise) if c.noise else 0) - charge(s.goal, c.rate, load + more // 2)
        if gain > c.best.gain:
            c.best = Move(part, gain, score - c.stays)


cdef inline void score_in_tally(Search* s, Choice* c, uint32_t vertex) noexcept nogil:
    cdef Tally tally = s.goal.tally
    cdef uint32_t first = lightest(s.goal.balance), voted = vote(tally, 0, first, 1), cost, i, j
    cdef const NetCounts* net
    cdef const Held* held
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        net = s.counts.nets + s.level.nets[i]
        held, cost = s.counts.held + net.start, worth(s, net, c.home)
        for j in range(0 if net.is_wide else net.length):
            voted = vote(tally, voted, held[j].part, cost)
        for j in range(s.goal.balance.parts if net.is_wide else 0):
            if bytes_of(s.counts, net)[j]:
                voted = vote(tally, voted, j, cost)
    tally.scores[first] -= 1
    for i in range(voted):
        consider(s, c, tally.voted[i], tally.scores[tally.voted[i]])
        tally.scores[tally.voted[i]] = 0


cdef inline void score_in_lanes(Search* s, Choice* c, uint32_t vertex, int shift) noexcept nogil:
    """For costs that sum to less than 2**16 once they are shifted."""
    cdef vec sums[LANE_VECTORS]
    cdef uint16_t* scores = <uint16_t*>sums
    cdef uint32_t parts = s.goal.balance.parts, groups = (parts + 15) // 16, cost, bits, part, i, j
    cdef const NetCounts* net
    cdef const Held* held
    cdef vec needed, none = splat(0)
    memset(sums, 0, 32 * groups)
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        net = s.counts.nets + s.level.nets[i]
        held, cost = s.counts.held + net.start, worth(s, net, c.home) >> shift
        if net.is_wide:
            for j in range(groups):
                add_where(sums + 2 * j, <const uint8_t*>held + 16 * j, splat(cost))
        else:
            for j in range(net.length):
                scores[held[j].part] += cost
    part = lightest(s.goal.balance)
    consider(s, c, part, <int64_t>scores[part] << shift)
    for j in range(groups):
        needed = splat(min(max(c.best.gain - c.noise - c.base >> GAIN_SHIFT + shift, 0), 0xFFFF))
        bits = 0xFFFF ^ lane_bits(
            equal(subtract_to_zero(sums[2 * j], needed), none),
            equal(subtract_to_zero(sums[2 * j + 1], needed), none),
        )
        while bits:
            part = 16 * j + lowest_bit(bits)
            bits &= bits - 1
            consider(s, c, part, <int64_t>scores[part] << shift)


cdef inline Move best_move(Search* s, uint32_t vertex, uint32_t home, Standing standing,
                           int64_t least, uint32_t noise, uint64_t below) noexcept nogil:
    """The part that gains most, and over `least`, of those with room and a load `below` that.

    If there is none, the part is `home`. Each gain has up to `noise` added by chance.
    """
    cdef const Balance* b = s.goal.balance
    cdef uint64_t weight = s.level.weights[vertex], load
    cdef uint64_t rate = min(ratio(weight, s.goal.mean_weight), <uint64_t>1 << 32) * s.penalty
    cdef Choice c = Choice(
        Move(home, least, 0), home, noise, weight, min(rate, <uint64_t>1 << 42), below,
        -<int64_t>(standing.stays << GAIN_SHIFT), standing.stays,
    )
    cdef int shift = bit_length(standing.total | 0xFFFF) - 16
    if home != UNPLACED:
        load = b.loads[home]
        c.base += charge(s.goal, c.rate, load - min(load, load_of(b, home, weight) // 2))
    if b.parts <= MOST_LANES and shift <= COST_SHIFT and 16 * standing.spread >= b.parts:
        score_in_lanes(s, &c, vertex, shift)
    else:
        score_in_tally(s, &c, vertex)
    return c.best
