"""Groups the vertices of a level: each joins the cluster that it shares most narrow nets with."""
from hyperweir_core.base.integers cimport square_root
from hyperweir_core.multilevel.level cimport take_high, degree_of, draw, may_work, net_size


cdef enum:
    RUN = 64            # vertices are visited in shuffled runs, which is kind to the cache
    SAMPLED_NETS = 16   # of a vertex
    SAMPLED_PINS = 48   # over those nets, with from 3 to 8 in each
    WIDE_NET = 1000     # says so little that it is asked only if no other was
    MOST_SHRINKING = 6  # a level has at least a sixth of the vertices of the one before


cdef struct Cluster:
    uint64_t weight
    uint64_t rating     # for the vertex in hand
    uint32_t members
    uint32_t damping    # 1 / sqrt(members), so that large clusters do not swallow all


cdef inline uint32_t damping_of(uint32_t members) noexcept nogil:
    return 1 + (0x1000 if members == 1 else square_root(0x1000000U // members))


cdef inline uint32_t place_of(uint32_t vertex, const uint32_t* pins, uint32_t size) noexcept nogil:
    """Pins are about in order. A sample from around a vertex's own place has the same neighbours
    in all the nets that they share, where one from anywhere would be mere chance."""
    cdef uint32_t low = 0, half
    while size > 1:
        half = size // 2
        low += half if pins[low + half] <= vertex else 0
        size -= half
    return low


cdef inline uint32_t rate(const Level* level, Pool* pool, uint32_t vertex, uint32_t thorough,
                          const uint32_t* leaders, Cluster* found, uint32_t* rated) noexcept nogil:
    """Rate the clusters of a sample of the vertex's neighbours. Returns how many are listed."""
    cdef uint32_t first = level.vertex_starts[vertex], count = 0, net, size, take, other, i, j
    cdef uint32_t degree = degree_of(level, vertex)
    cdef uint32_t step = 1 + degree // SAMPLED_NETS
    cdef uint32_t sample = thorough * min(max(SAMPLED_PINS // (degree + 1), 3), 8)
    cdef const uint32_t* pins
    cdef uint64_t rating, sharers
    i = draw(pool, step)
    while i < degree:
        net = level.nets[first + i]
        i += step
        size = net_size(level, net)
        if size < 2 or (size > WIDE_NET * thorough and count):
            continue
        take = min(size, sample)
        pins = level.pins + level.net_starts[net]
        if size > take:
            pins += min(max(place_of(vertex, pins, size), take // 2) - take // 2, size - take)
        # The cost is shared among the net's other pins. A small sample stands for more of them.
        sharers = min(size - 1, take) + (size - take) // FULL_SAMPLE * thorough
        rating = (<uint64_t>level.costs[net] << 10) // sharers + 1
        for j in range(take):
            other = leaders[pins[j]]
            rated[count] = other
            count += not found[other].rating
            found[other].rating += rating
    return count


cdef uint32_t cluster(const Level* level, Pool* pool, uint64_t most_weight, uint32_t thorough,
                      const uint16_t* parts, uint32_t* clusters) noexcept nogil:
    """Number each vertex's cluster, and return how many there are. None spans two of `parts`."""
    cdef uint32_t* mark = pool.high
    cdef uint32_t count = level.vertex_count, left = count, runs = (count + RUN - 1) // RUN
    cdef Cluster* found = <Cluster*>take_high(pool, 6 * <size_t>count, 0)
    cdef uint32_t* rated = take_high(pool, count + 1, 0)
    cdef uint32_t* order = take_high(pool, runs, 0)
    cdef uint32_t vertex, best, other, turn, i, j, k
    cdef uint64_t most, score, weight
    for vertex in range(count):
        clusters[vertex] = vertex
        found[vertex].weight, found[vertex].members = level.weights[vertex], level.members[vertex]
        found[vertex].damping = damping_of(level.members[vertex])
    for i in range(runs):
        j = draw(pool, i + 1)
        order[i] = order[j]
        order[j] = i
    for i in range(runs):
        turn = draw(pool, RUN)
        for j in range(RUN):
            vertex = RUN * order[i] + (j * 27 + turn) % RUN
            if vertex >= count or found[vertex].members != level.members[vertex]:
                continue
            if left < count // MOST_SHRINKING or not may_work(pool, degree_of(level, vertex)):
                break
            best, most, weight = vertex, 0, level.weights[vertex]
            for k in range(rate(level, pool, vertex, thorough, clusters, found, rated)):
                other = rated[k]
                score = found[other].rating * found[other].damping
                found[other].rating = 0
                if score > most and other != vertex and found[other].weight + weight <= most_weight:
                    if not parts or parts[other] == parts[vertex]:
                        best, most = other, score
            if best != vertex:
                clusters[vertex] = best
                found[best].weight += weight
                found[best].members += level.members[vertex]
                found[best].damping = damping_of(found[best].members)
                left -= 1
    left = 0
    for vertex in range(count):
        if clusters[vertex] == vertex:
            rated[vertex] = left
            left += 1
    for vertex in range(count):
        clusters[vertex] = rated[clusters[vertex]]
    pool.high = mark
    return left
