# The balance rules. A tournament tree over the loads finds the lightest part in O(1),
# and is repaired in O(log K). The limit is kept as a quotient and a remainder, so that
# it is exact without 128-bit arithmetic.
#
# The rules compare `loads`. Those are the parts' `totals` themselves, unless there are
# `strides`: a unit of weight then adds its part's stride, which is shorter the larger the
# part's capacity, so that the same comparisons give each part its share.
from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.base.checks cimport CHECKED, invariant


cdef enum Rule:
    SPREAD
    RUNNING
    FINAL


cdef extern from *:
    """
    #define HW_DRAINED ((uint64_t)1 << 62)
    """
    const uint64_t DRAINED "HW_DRAINED"     # the load of a part with no capacity: over any limit


cdef struct Balance:
    uint64_t* loads
    uint16_t* tree       # node n: the lightest part below it; leaves start at `leaves`
    uint32_t parts
    uint32_t leaves      # a power of two; spare leaves repeat the last part
    Rule rule
    uint64_t step        # quotient + remainder / divisor == step * (weight so far) / divisor
    uint64_t divisor
    uint64_t quotient
    uint64_t remainder
    uint64_t fixed       # SPREAD: slack or 0; RUNNING: burst; FINAL: the limit
    uint64_t max_lead    # 0 for none
    uint64_t limit       # a part is open while its load is below this
    uint32_t changes     # counts the times that loads were changed wholesale

    uint64_t* totals     # the weight that each part ever got
    uint32_t* strides    # NULL, or one a part: 0 for a drained one
    uint32_t* shares     # with strides: of all capacity, in units of 2**-31
    uint64_t unit        # the stride of a part of mean capacity
    uint64_t longest     # the stride of the smallest part
    uint32_t surcharge   # with strides: what the vertex in hand is expected to bring later


cdef inline uint32_t lightest(const Balance* b) noexcept nogil:
    return b.tree[1]


cdef inline bint is_open(const Balance* b, uint32_t part) noexcept nogil:
    return b.loads[part] < b.limit


cdef inline bint is_drained(const Balance* b, uint32_t part) noexcept nogil:
    return b.strides != NULL and not b.strides[part]


cdef inline uint64_t load_of(const Balance* b, uint32_t part, uint64_t weight) noexcept nogil:
    """What `weight` adds to the load of `part`."""
    return (weight + b.surcharge) * b.strides[part] if b.strides else weight


cdef inline bint lighter(const Balance* b, uint32_t part, uint32_t other) noexcept nogil:
    """The tie rule: the lighter part, then the lower index."""
    return (b.loads[part] < b.loads[other]) | ((b.loads[part] == b.loads[other]) & (part < other))


cdef inline void check_lightest(const Balance* b) noexcept nogil:
    cdef uint32_t part
    if CHECKED:
        for part in range(min(b.parts, 64)):    # more would make the checked build too slow
            invariant(not lighter(b, part, lightest(b)), "the tree names the lightest part")


cdef inline void set_limit(Balance* b, uint32_t weight) noexcept nogil:
    """For a vertex of that weight. Under FINAL, a part is open only if all of it fits."""
    cdef uint64_t least = b.loads[lightest(b)], limit
    if b.rule == SPREAD:
        limit = least + (b.fixed if b.fixed else b.quotient)
    elif b.rule == RUNNING:
        limit = max(b.quotient + (b.remainder != 0), least + b.fixed)
    else:
        limit = b.fixed - min(b.fixed, (weight - (weight > 0)) * b.longest)
    if b.max_lead:
        limit = min(limit, least + b.max_lead)
    if b.strides:
        limit = min(limit - min(limit, b.surcharge * b.unit), DRAINED)
    b.limit = max(limit, least + 1)


cdef inline void admit(Balance* b, uint32_t weight) noexcept nogil:
    """Count an arriving vertex and set the limit that applies to it."""
    b.remainder += b.step * (<uint64_t>weight + b.surcharge)
    if b.remainder >= b.divisor:
        b.quotient += b.remainder // b.divisor
        b.remainder %= b.divisor
    set_limit(b, weight)
    invariant(is_open(b, lightest(b)), "the lightest part is open")


cdef inline void replay_match(Balance* b, uint32_t node) noexcept nogil:
    cdef uint16_t left = b.tree[2 * node], right = b.tree[2 * node + 1]
    b.tree[node] = right if b.loads[right] < b.loads[left] else left


cdef inline void add_load(Balance* b, uint32_t part, uint64_t weight) noexcept nogil:
    # Replays the matches that `part` had won. The winner stays in a register, and is picked
    # without a branch; a rival from the left wins a tie.
    cdef uint64_t* loads = b.loads
    cdef uint16_t* tree = b.tree
    cdef size_t node = b.leaves + part, best = part, rival
    cdef uint64_t least = loads[part] + load_of(b, part, weight), load
    if b.strides:
        b.totals[part] += weight
    loads[part] = least
    while node > 1 and tree[node >> 1] == part:
        rival = tree[node ^ 1]
        load = loads[rival]
        best ^= (best ^ rival) & -<size_t>(load < least + (node & 1))
        least = min(least, load)
        node >>= 1
        tree[node] = best
    check_lightest(b)


cdef inline void remove_load(Balance* b, uint32_t part, uint64_t weight) noexcept nogil:
    cdef uint32_t node = (b.leaves + part) >> 1
    b.loads[part] -= min(load_of(b, part, weight), b.loads[part])   # it may have faded
    if b.strides:
        b.totals[part] -= min(weight, b.totals[part])
    while node:
        replay_match(b, node)
        node >>= 1
    check_lightest(b)


cdef inline uint32_t next_open(const Balance* b, uint32_t part) noexcept nogil:
    """The first open part from `part` on, wrapping around, in O(log K)."""
    cdef uint32_t node = b.leaves + part
    while not is_open(b, b.tree[node]):
        while node & 1:
            node >>= 1
        node += 1   # the subtree to the right; past the last one, this is the root
    while node < b.leaves:
        node = 2 * node + (not is_open(b, b.tree[2 * node]))
    invariant(is_open(b, b.tree[node]), "the next open part is open")
    return b.tree[node]
