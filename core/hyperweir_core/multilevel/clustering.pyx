"""Groups the vertices of a level: each joins the cluster that it shares most narrow nets with.

All threads rate the clusters for a wave of vertices while nothing changes; then one lets them
join, in order. A wave has few vertices of any one run, so most see where their neighbours went.
"""
from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.base.integers cimport square_root
from hyperweir_core.base.simd cimport prefetch
from hyperweir_core.multilevel.level cimport (
    CACHED_NETS,
    degree_of,
    draw,
    may_work,
    net_size,
    new_seed,
    take_high,
)
from hyperweir_core.multilevel.team cimport ZERO_WORDS, share_out


cdef enum:
    RUN = 64            # vertices are visited in shuffled runs, which is kind to the cache
    STRIDE = 27         # through a run; it is odd, so each vertex has one turn
    PIECE = 8           # vertices of a run that are in one wave
    WAVE_RUNS = 32     # a wave takes some tens of microseconds
    SAMPLED_NETS = 12   # of a vertex
    SAMPLED_PINS = 32   # over those nets,
    MIN_SAMPLE = 3    # but so many pins of each at least,
    MAX_SAMPLE = 8     # and so many at most
    MAX_RATED = SAMPLED_NETS * MAX_SAMPLE * FULL_SAMPLE   # well below ZERO_WORDS
    WIDE_NET = 1000     # pins; it says so little that it is asked only if no other was
    MAX_SHRINKING = 6  # a level has at least a sixth of the vertices of the one before
    TABLED_MEMBERS = 32     # the dampings of smaller clusters are looked up


cdef struct Cluster:
    uint64_t weight
    uint32_t members
    uint32_t damping    # 1 / sqrt(members), so that large clusters do not swallow all


cdef struct Grouping:
    const Level* level
    const uint16_t* parts
    uint32_t* leaders       # by vertex: the one that its cluster began with
    Cluster* clusters       # by leader
    uint64_t max_weight
    uint32_t thorough
    uint64_t seed
    const uint32_t* runs    # of the wave in hand,
    uint32_t turn           # and the first turn in each
    uint32_t proposals[WAVE_RUNS][PIECE]


cdef struct Sample:
    # Of a vertex's pins.
    uint32_t pin
    uint32_t stop
    uint32_t step


cdef struct Ratings:
    # A hash table of the clusters around the vertex in hand.
    uint32_t count
    uint32_t leaders[ZERO_WORDS]
    uint16_t used[MAX_RATED + 1]


cdef inline uint32_t damping_of(uint32_t members) noexcept nogil:
    return 1 + square_root(0x1000000U // members)


cdef inline uint32_t place_of(uint32_t vertex, const uint32_t* pins, uint32_t size) noexcept nogil:
    """Pins are about in order. A sample from around a vertex's own place has the same neighbours
    in all the nets that they share, where one from anywhere would be mere chance."""
    cdef uint32_t low = 0, half
    while size > 1:
        half = size // 2
        low += half if pins[low + half] <= vertex else 0
        size -= half
    return low


cdef inline Sample sample_of(const Grouping* g, uint32_t vertex) noexcept nogil:
    cdef uint32_t step = 1 + degree_of(g.level, vertex) // SAMPLED_NETS
    cdef const uint32_t* starts = g.level.vertex_starts + vertex
    return Sample(starts[0] + scale(mix(g.seed + vertex), step), starts[1], step)


cdef inline void fetch_sample(const Grouping* g, uint32_t vertex) noexcept nogil:
    cdef Sample nets = sample_of(g, vertex)
    while nets.pin < nets.stop:
        prefetch(g.level.pins + g.level.net_starts[g.level.nets[nets.pin]])
        prefetch(g.level.costs + g.level.nets[nets.pin])
        nets.pin += nets.step


cdef inline void rate(const Grouping* g, uint32_t vertex, Ratings* rated,
                      uint64_t* ratings) noexcept nogil:
    """Rate the clusters of a sample of the vertex's neighbours."""
    cdef const Level* level = g.level
    cdef const uint32_t* leaders = g.leaders
    cdef Sample nets = sample_of(g, vertex)
    cdef uint32_t sample = SAMPLED_PINS // (degree_of(level, vertex) + 1)
    cdef uint32_t count = 0, net, size, take, other, slot, j
    cdef const uint32_t* pins
    cdef uint64_t rating, sharers
    sample = g.thorough * min(max(sample, <uint32_t>MIN_SAMPLE), <uint32_t>MAX_SAMPLE)
    while nets.pin < nets.stop:
        net = level.nets[nets.pin]
        nets.pin += nets.step
        size = net_size(level, net)
        if size < 2 or (size > WIDE_NET * g.thorough and count):
            continue
        take = min(size, sample)
        pins = level.pins + level.net_starts[net]
        if size > take:
            pins += min(max(place_of(vertex, pins, size), take // 2) - take // 2, size - take)
        # The cost is shared among the net's other pins. A small sample stands for more of them.
        sharers = min(size - 1, take) + (size - take) // FULL_SAMPLE * g.thorough
        rating = (<uint64_t>level.costs[net] << 10) // sharers + 1
        for j in range(take):
            other = leaders[pins[j]]
            slot = scale(other * 0x9E3779B97F4A7C15ULL, ZERO_WORDS)
            while (ratings[slot] != 0) & (rated.leaders[slot] != other):
                slot = (slot + 1) % ZERO_WORDS
            rated.leaders[slot] = other
            rated.used[count] = slot
            count += not ratings[slot]
            ratings[slot] += rating
    rated.count = count


cdef inline bint may_join(const Grouping* g, uint32_t vertex, uint32_t leader) noexcept nogil:
    if leader == vertex or g.clusters[leader].weight + g.level.weights[vertex] > g.max_weight:
        return False
    return not g.parts or g.parts[leader] == g.parts[vertex]


cdef uint32_t best_leader(const Grouping* g, uint32_t vertex, uint64_t* ratings) noexcept nogil:
    """The vertex itself if it can join none."""
    cdef uint32_t best = vertex, other, i
    cdef uint64_t most = 0, score
    cdef Ratings rated
    rate(g, vertex, &rated, ratings)
    for i in range(rated.count):
        other = rated.leaders[rated.used[i]]
        score = ratings[rated.used[i]] * g.clusters[other].damping
        ratings[rated.used[i]] = 0
        if score > most and may_join(g, vertex, other):
            best = other
            most = score
    return best


cdef inline uint32_t vertex_at(const Grouping* g, uint32_t piece, uint32_t i) noexcept nogil:
    return RUN * g.runs[piece] + (STRIDE * (g.turn + i) + g.runs[piece] + <uint32_t>g.seed) % RUN


cdef inline bint is_alone(const Grouping* g, uint32_t vertex) noexcept nogil:
    """For one that has not had its turn. The last run may reach past the last vertex."""
    return vertex < g.level.vertex_count and g.clusters[vertex].members == g.level.members[vertex]


cdef void propose_piece(void* context, uint32_t piece, uint64_t* scratch) noexcept nogil:
    cdef Grouping* g = <Grouping*>context
    cdef uint32_t vertex, i
    for i in range(PIECE):
        g.proposals[piece][i] = vertex = vertex_at(g, piece, i)
        if g.level.net_count > CACHED_NETS and is_alone(g, vertex):
            fetch_sample(g, vertex)
    for i in range(PIECE):
        vertex = g.proposals[piece][i]
        if is_alone(g, vertex):
            g.proposals[piece][i] = best_leader(g, vertex, scratch)


cdef inline bint carry_out(Grouping* g, uint32_t vertex, uint32_t proposal,
                           const uint32_t* dampings, uint64_t* scratch) noexcept nogil:
    """Whether it joined a cluster. The proposed one may have joined another since, or be full."""
    if proposal == vertex or not is_alone(g, vertex):
        return False
    proposal = g.leaders[proposal]
    if not may_join(g, vertex, proposal):
        proposal = best_leader(g, vertex, scratch)
        if proposal == vertex:
            return False
    cdef Cluster* joined = g.clusters + proposal
    g.leaders[vertex] = proposal
    joined.weight += g.level.weights[vertex]
    joined.members += g.level.members[vertex]
    joined.damping = damping_from(dampings, joined.members)
    return True


cdef inline uint32_t damping_from(const uint32_t* dampings, uint32_t members) noexcept nogil:
    return dampings[members] if members < TABLED_MEMBERS else damping_of(members)


cdef uint32_t cluster(const Level* level, Pool* pool, uint64_t max_weight, uint32_t thorough,
                      const uint16_t* parts, uint32_t* numbers) noexcept nogil:
    """Number each vertex's cluster, and return how many there are. None spans two of `parts`."""
    cdef uint32_t* mark = pool.high
    cdef uint32_t count = level.vertex_count, left = count, runs = (count + RUN - 1) // RUN
    cdef uint32_t* order = take_high(pool, runs, 0)
    cdef uint32_t dampings[TABLED_MEMBERS]
    cdef uint32_t vertex, wave, pieces, piece, i, j
    cdef Grouping g
    g.level, g.parts, g.leaders, g.seed = level, parts, numbers, new_seed(pool)
    g.max_weight = max_weight
    g.thorough = thorough
    g.clusters = <Cluster*>take_high(pool, 4 * <size_t>count, 0)
    for i in range(1, TABLED_MEMBERS):
        dampings[i] = damping_of(i)
    for vertex in range(count):
        numbers[vertex], i = vertex, level.members[vertex]
        g.clusters[vertex] = Cluster(level.weights[vertex], i, damping_from(dampings, i))
    for i in range(runs):
        j = draw(pool, i + 1)
        order[i] = order[j]
        order[j] = i
    for wave in range((runs + WAVE_RUNS - 1) // WAVE_RUNS * (RUN // PIECE)):
        i = wave // (RUN // PIECE) * WAVE_RUNS
        g.turn = wave % (RUN // PIECE) * PIECE
        g.runs, pieces = order + i, min(runs - i, <uint32_t>WAVE_RUNS)
        if left < count // MAX_SHRINKING or not may_work(pool, pieces * PIECE * SAMPLED_NETS):
            break
        share_out(pool.team, propose_piece, &g, pieces)
        for piece in range(pieces):
            for i in range(PIECE):
                vertex = vertex_at(&g, piece, i)
                left -= carry_out(&g, vertex, g.proposals[piece][i], dampings, pool.team.scratch)
    renumber(numbers, count, <uint32_t*>g.clusters)
    pool.high = mark
    return left


cdef inline void renumber(uint32_t* leaders, uint32_t count, uint32_t* work) noexcept nogil:
    """From 0, in the order of the leaders."""
    cdef uint32_t numbered = 0, vertex
    for vertex in range(count):
        work[vertex] = numbered
        numbered += leaders[vertex] == vertex
    for vertex in range(count):
        leaders[vertex] = work[leaders[vertex]]
