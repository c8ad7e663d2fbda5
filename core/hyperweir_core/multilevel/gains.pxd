# What a vertex gains by a move: the cut that it saves, less the price of the load that it adds.
#
# Most moves leave the cut as it is, and so nothing would lead a net's last two pins out of a part.
# So in a soft round a net's second pin in a part costs half as much as its first, and its third a
# quarter; this is after the probabilistic fanout of Kabiljo et al. (Social Hash Partitioner, 2017).
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.base.integers cimport ratio
from hyperweir_core.base.simd cimport (
    add_presence,
    bit_length,
    equal,
    lane_bits,
    lowest_bit,
    prefetch,
    splat,
    subtract_to_zero,
    vec,
)
from hyperweir_core.engine.balance cimport Balance, lightest, load_of
from hyperweir_core.engine.tally cimport Tally, vote
from hyperweir_core.multilevel.counts cimport Counts, PartPins, NetCounts, bytes_of, pins_in
from hyperweir_core.multilevel.level cimport COST_SHIFT, Level, Pool


cdef enum:
    UNPLACED = 1 << 16      # in place of a part
    GAIN_SHIFT = 8          # gains are in 256ths of a cost
    MAX_LANES = 16384       # parts whose scores are added up in vectors
    MAX_SHARED_PARTS = 1024     # whose tally fits a helper thread's scratch
    LANE_VECTORS = MAX_LANES // 8
    MAX_RUN_COST = 1 << 11     # so that a lane holds a run of eight nets or more
    FETCH_AHEAD = 16        # pins
    OVER_FACTOR = 2         # how much dearer load is past the limit
    # A score is a cost times a `presence`, which is up to 1 << this.
    EXACT = 0
    SOFT = 2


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
    uint32_t heaviest       # of the window's vertices


cdef struct Search:
    const Level* level
    const Goal* goal
    Pool* pool
    Counts counts
    uint16_t* parts
    uint32_t round
    uint32_t fetched        # up to this pin, the counts of later ones are fetched ahead
    uint64_t limit          # the goal's, or a less strict one
    uint32_t softness       # EXACT or SOFT
    uint32_t noise          # each gain has up to this added by chance,
    uint64_t seed           # which is drawn from this, the vertex and the part
    uint16_t votes[256]     # for a vertex not yet placed: by a net's number of parts, in 256ths


cdef struct Move:
    uint32_t part
    int64_t gain


cdef struct Standing:
    # A vertex's nets, summed up.
    uint64_t total          # their costs
    uint64_t spread         # their numbers of parts
    uint64_t stays          # the score that its part has without it
    uint64_t inner          # the same, from the nets that are not cut
    uint64_t lone           # what its part would lose of the score from those that are


cdef struct Choice:
    Move best
    uint32_t home
    uint64_t seed
    uint64_t weight
    uint64_t rate           # what the vertex pays at the limit
    uint64_t below          # only parts with a load below this are looked at
    int64_t base            # the gain of a move to a free part that has none of its nets


cdef inline uint32_t presence(uint32_t pins, uint32_t softness) noexcept nogil:
    """How far a part with so many pins of a net is on that net."""
    return min(pins + (pins > 0), <uint32_t>1 << softness)


cdef inline int64_t as_gain(const Search* s, int64_t score) noexcept nogil:
    return score * (1 << GAIN_SHIFT - s.softness)


cdef inline int64_t charge(const Goal* goal, uint64_t rate, uint64_t load) noexcept nogil:
    cdef uint64_t over = min(load - min(load, goal.limit), goal.ceiling - goal.limit)
    load = min(load - min(load, goal.base), goal.ceiling - goal.base) + OVER_FACTOR * over
    return (load * goal.reach >> 38) * rate >> 16


cdef inline uint64_t worth(const Search* s, const NetCounts* net, uint32_t home) noexcept nogil:
    if home != UNPLACED:
        return net.cost
    return (<uint64_t>net.cost * s.votes[min(net.length, 255)] >> 8) + 1


cdef inline Standing standing_of(const Search* s, uint32_t vertex, uint32_t home) noexcept nogil:
    cdef Standing found = Standing(0, 0, 0, 0, 0)
    cdef const NetCounts* net
    cdef uint64_t stays, is_cut
    cdef uint32_t i
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        net = s.counts.nets + s.level.nets[i]
        if i < s.fetched:
            prefetch(s.counts.nets + s.level.nets[i + 2 * FETCH_AHEAD])
            prefetch(s.counts.entries + s.counts.nets[s.level.nets[i + FETCH_AHEAD]].start)
        found.total += worth(s, net, home)
        found.spread += net.length
        if home != UNPLACED:
            stays = <uint64_t>net.cost * presence(pins_in(s.counts, net, home) - 1, s.softness)
            is_cut = -<uint64_t>(net.length > 1)
            found.stays += stays
            found.inner += stays & ~is_cut
            found.lone += ((<uint64_t>net.cost << s.softness) - stays) & is_cut
    return found


cdef inline Choice choice_for(const Search* s, uint32_t vertex, uint32_t home,
                              uint64_t below) noexcept nogil:
    """As for a vertex without nets, and with no part looked at yet."""
    cdef const Balance* b = s.goal.balance
    cdef uint64_t weight = s.level.weights[vertex], load
    cdef uint64_t rate = min(ratio(weight, s.goal.mean_weight), <uint64_t>1 << 32)
    cdef Choice c = Choice(
        Move(home, 0), home, s.seed + (<uint64_t>vertex << 17), weight,
        min(rate * s.goal.penalty, <uint64_t>1 << 42), below, 0,
    )
    if home != UNPLACED:
        load = b.loads[home]
        c.base = charge(s.goal, c.rate, load - min(load, load_of(b, home, weight) // 2))
    if s.noise:     # staying has its chance too
        c.best.gain = scale(mix(c.seed + home), s.noise)
    return c


cdef inline void consider(const Search* s, Choice* c, uint32_t part, int64_t score) noexcept nogil:
    cdef int64_t gain = c.base + as_gain(s, score)
    if gain + s.noise <= c.best.gain or part == c.home:
        return
    cdef uint64_t load = s.goal.balance.loads[part], more = load_of(s.goal.balance, part, c.weight)
    if load < c.below and load + more <= s.limit:
        gain -= charge(s.goal, c.rate, load + more // 2)
        if s.noise:
            gain += scale(mix(c.seed + part), s.noise)
        if gain > c.best.gain:
            c.best = Move(part, gain)


cdef inline uint32_t add_in_lanes(const Search* s, const Choice* c, uint32_t pin, uint32_t stop,
                                  int shift, vec* sums) noexcept nogil:
    """Sum up the scores of the nets from `pin` on, shifted, for as long as they fit 16 bits.

    Returns the first pin that is left.
    """
    cdef uint16_t* scores = <uint16_t*>sums
    cdef uint32_t groups = (s.goal.balance.parts + 15) // 16, most = 1 << s.softness, j
    cdef uint64_t room = 0xFFFF >> s.softness, cost
    cdef const uint32_t* nets = s.level.nets
    cdef Counts counts = s.counts
    cdef const NetCounts* net
    cdef const PartPins* entries
    memset(sums, 0, 32 * groups)
    while pin < stop:
        net = counts.nets + nets[pin]
        entries = counts.entries + net.start
        cost = worth(s, net, c.home) >> shift
        if cost > room:
            break
        if net.is_wide:
            for j in range(groups):
                add_presence(sums + 2 * j, <const uint8_t*>entries + 16 * j, most, splat(cost))
        else:
            for j in range(net.length):
                scores[entries[j].part] += cost * min(entries[j].pins + 1U, most)
        room = room - cost
        pin = pin + 1
    return pin


cdef inline void score_in_lanes(const Search* s, Choice* c, uint32_t vertex,
                                int shift) noexcept nogil:
    """For scores that sum to less than 2**16 once they are shifted."""
    cdef vec sums[LANE_VECTORS]
    cdef const uint16_t* scores = <uint16_t*>sums
    cdef const uint32_t* starts = s.level.vertex_starts + vertex
    cdef uint32_t part = lightest(s.goal.balance), bits, j
    cdef int to_lanes = GAIN_SHIFT - s.softness + shift
    cdef vec needed, none = splat(0)
    add_in_lanes(s, c, starts[0], starts[1], shift, sums)
    consider(s, c, part, <int64_t>scores[part] << shift)
    for j in range((s.goal.balance.parts + 15) // 16):
        needed = splat(min(max(c.best.gain - s.noise - c.base >> to_lanes, 0), 0xFFFF))
        bits = 0xFFFF ^ lane_bits(
            equal(subtract_to_zero(sums[2 * j], needed), none),
            equal(subtract_to_zero(sums[2 * j + 1], needed), none),
        )
        while bits:
            part = 16 * j + lowest_bit(bits)
            bits &= bits - 1
            consider(s, c, part, <int64_t>scores[part] << shift)


cdef inline void score_in_tally(const Search* s, Choice* c, uint32_t vertex, Tally tally,
                                bint by_lanes) noexcept nogil:
    """For any scores. `by_lanes`, they come a run of nets at a time where they can."""
    cdef vec sums[LANE_VECTORS]
    cdef const uint16_t* scores = <uint16_t*>sums
    cdef uint32_t first = lightest(s.goal.balance), voted = vote(tally, 0, first, 1), pins, j
    cdef uint32_t pin = s.level.vertex_starts[vertex], stop = s.level.vertex_starts[vertex + 1]
    cdef uint64_t cost
    cdef const NetCounts* net
    cdef const PartPins* entries
    while pin < stop:
        net = s.counts.nets + s.level.nets[pin]
        entries = s.counts.entries + net.start
        cost = worth(s, net, c.home)
        if by_lanes and cost < MAX_RUN_COST:
            pin = add_in_lanes(s, c, pin, stop, 0, sums)
            for j in range(s.goal.balance.parts):
                if scores[j]:
                    voted = vote(tally, voted, j, scores[j])
            continue
        if not net.is_wide:
            for j in range(net.length):
                pins = entries[j].pins
                voted = vote(tally, voted, entries[j].part, cost * presence(pins, s.softness))
        else:
            for j in range(s.goal.balance.parts):
                pins = bytes_of(s.counts, net)[j]
                if pins:
                    voted = vote(tally, voted, j, cost * presence(pins, s.softness))
        pin += 1
    tally.scores[first] -= 1
    for j in range(voted):
        consider(s, c, tally.voted[j], tally.scores[tally.voted[j]])
        tally.scores[tally.voted[j]] = 0


cdef inline Move best_move(const Search* s, uint32_t vertex, Choice c, Standing standing,
                           Tally tally) noexcept nogil:
    """The part with room that gains most, if that is more than `c.best` does."""
    cdef uint32_t parts = s.goal.balance.parts
    cdef int shift = bit_length(standing.total << s.softness | 0xFFFF) - 16
    c.base -= as_gain(s, standing.stays)
    cdef bint by_lanes = parts <= MAX_LANES and 16 * standing.spread >= parts
    if by_lanes and shift <= COST_SHIFT:
        score_in_lanes(s, &c, vertex, shift)
    else:
        score_in_tally(s, &c, vertex, tally, by_lanes)
    return c.best
