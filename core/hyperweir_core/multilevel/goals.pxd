# What a window aims at: the loads that the balance rule allows, the price of load, the effort.
#
# In a shuffled stream every later window has a use for every part, so load is dear and each
# window is spread evenly. In a local one a part may as well be filled now, so load is cheap.
# Towards the end of a stream of known length, there is ever less to keep room for.
from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.integers cimport ratio, share_of
from hyperweir_core.engine.balance cimport (
    DRAINED,
    FINAL,
    RUNNING,
    SPREAD,
    Balance,
    lightest,
    load_of,
    set_limit,
)
from hyperweir_core.multilevel.clustering cimport FULL_SAMPLE
from hyperweir_core.multilevel.gains cimport Goal
from hyperweir_core.multilevel.level cimport Level, anchors_of, net_size, pin_count
from hyperweir_core.multilevel.solver cimport Effort


cdef enum:
    ONE = 1 << 16
    # Penalties, in thousandths of the cost of the nets that a vertex brings to the window.
    SHUFFLED_PENALTY = 19500
    LOCAL_PENALTY = 350
    ENDLESS_PENALTY = 100
    LAST_PENALTY = 300
    SHARED_PERCENT = 15     # what a net's further pins add to that cost, in a shuffled stream
    # How much shorter than by chance the nets' spans are in a shuffled and in a local stream.
    SHUFFLED = ONE // 20
    LOCAL = ONE * 4 // 5
    WIDEST_SPANNED = 64     # pins; a wider net spans most of any window
    LOCAL_CLUSTER = 12      # in a local stream, a cluster may have this many more shares
    # The ceiling is so many times as far over the limit as that is over the even load.
    OVERFILL = 1
    WHOLE_OVERFILL = 6
    PINS_PERCENT = 80       # a level that keeps more offers much the same moves as the finer one
    PASSES_A_CYCLE = 4      # a cycle is one way down the levels and back up
    # Rounds of moves on each level. Later windows can mend little of the first and the last,
    # and nothing of one that is the whole stream, so those are worth more.
    ROUNDS = 2
    END_ROUNDS = 3
    WHOLE_ROUNDS = 4
    WHOLE_CYCLES = 3        # times the usual
    HEAT = 5000             # 0.3 of a net


cdef struct Outlook:
    uint64_t weight     # of the window
    uint64_t to_come    # the share of the stream that is left after it
    uint64_t local      # from 0 for a shuffled stream to ONE
    bint is_first


cdef inline bint is_whole(Outlook outlook) noexcept nogil:
    return outlook.is_first and not outlook.to_come


cdef inline uint64_t locality_of(const Level* level) noexcept nogil:
    cdef uint64_t spans = 0, expected = 0, shorter
    cdef uint32_t net, size
    for net in range(level.net_count):
        size = net_size(level, net)
        if 1 < size <= WIDEST_SPANNED:
            spans += level.pins[level.net_starts[net + 1] - 1] - level.pins[level.net_starts[net]]
            expected += <uint64_t>level.vertex_count * (size - 1) // (size + 1)
    shorter = ONE - min(ratio(spans, expected), <uint64_t>ONE) if expected else 0
    shorter -= min(shorter, <uint64_t>SHUFFLED)
    return min(shorter * ONE // (LOCAL - SHUFFLED), <uint64_t>ONE)


cdef inline uint64_t penalty_for(const Level* level, const Balance* b,
                                 Outlook outlook) noexcept nogil:
    cdef uint64_t shuffled = (ONE - outlook.local) * (ONE - outlook.local) // ONE
    cdef uint64_t costs = 0, shared = 0, factor = ENDLESS_PENALTY
    cdef uint32_t net
    for net in range(level.net_count):
        costs += level.costs[net]
        shared += <uint64_t>level.costs[net] * (net_size(level, net) - 1)
    costs += (shared * SHARED_PERCENT // 100 * shuffled // ONE) * outlook.to_come // ONE
    if b.rule == FINAL and not b.max_lead:
        factor = LOCAL_PENALTY + (SHUFFLED_PENALTY - LOCAL_PENALTY) * shuffled // ONE
    factor = LAST_PENALTY + factor * outlook.to_come // ONE
    return min(factor * costs // level.vertex_count // 1000, <uint64_t>1 << 30)


cdef inline uint64_t freedom_of(const Level* level) noexcept nogil:
    """The share of the pins whose nets are on few parts yet."""
    cdef uint64_t free = 0, on
    cdef uint32_t net
    for net in range(level.net_count):
        on = anchors_of(level, net)[0]
        free += <uint64_t>net_size(level, net) * 64 // (4 + on * on)
    return ratio(free, 16 * <uint64_t>pin_count(level))


cdef inline Effort effort_for(const Level* level, const Balance* b, Outlook outlook,
                              uint32_t passes) noexcept nogil:
    # Where the nets have their parts already, a large cluster would only straddle them.
    cdef uint64_t share = outlook.weight // b.parts + 1, free = freedom_of(level)
    cdef uint32_t cycles = (passes + PASSES_A_CYCLE - 1) // PASSES_A_CYCLE
    if is_whole(outlook):
        return Effort(
            max_weight=share, rounds=WHOLE_ROUNDS, cycles=WHOLE_CYCLES * cycles, heat=HEAT,
            sample=FULL_SAMPLE, pins_percent=100,
        )
    share = share_of(share, min(free * free // ONE + outlook.local, <uint64_t>ONE) << 15) + 1
    share += share * (LOCAL_CLUSTER * outlook.local * outlook.to_come >> 28) >> 4
    cdef Effort effort = Effort(
        max_weight=share, rounds=ROUNDS, cycles=cycles, heat=0, sample=1, pins_percent=PINS_PERCENT
    )
    if cycles > 1 and (outlook.is_first or not outlook.to_come):
        effort.rounds = END_ROUNDS
        effort.heat = HEAT
    return effort


cdef inline uint64_t water_level(const Balance* b, uint64_t weight) noexcept nogil:
    """The least load up to which the parts have room for `weight`."""
    cdef uint64_t low = b.loads[lightest(b)], middle, room
    cdef uint64_t high = min(low + load_of(b, lightest(b), weight), DRAINED - 1)
    cdef uint32_t part
    while low < high:
        middle = low + (high - low) // 2
        room = 0
        for part in range(b.parts):
            if b.loads[part] < middle and room < weight:
                room += (middle - b.loads[part]) // load_of(b, part, 1)
        if room >= weight:
            high = middle
        else:
            low = middle + 1
    return low


cdef inline void set_goal(Goal* goal, const Level* level, Outlook outlook) noexcept nogil:
    """All but its `balance` and `tally`. The window's vertices are in no part."""
    cdef Balance* b = goal.balance
    cdef uint64_t lead = b.max_lead, even = water_level(b, outlook.weight)
    cdef uint32_t vertex
    set_limit(b, 1)
    goal.limit = b.limit
    goal.floor = 0
    if b.rule == SPREAD:
        lead = min(lead or DRAINED, max(b.fixed or b.quotient, 1))
    if b.rule != FINAL or lead:
        goal.limit = max(b.fixed if b.rule == FINAL else b.quotient + (b.remainder != 0), even)
        if b.rule == RUNNING:
            goal.limit = max(goal.limit, b.loads[lightest(b)] + b.fixed)
        if lead:
            goal.limit = min(DRAINED if b.rule == SPREAD else goal.limit, even + lead // 2)
            goal.floor = goal.limit - min(lead, goal.limit)
    if b.rule != FINAL and not b.strides:   # an open part takes a vertex however heavy
        goal.limit += max(outlook.weight // level.vertex_count, 1) - 1
    goal.limit = min(max(goal.limit, 1), DRAINED - 1)
    goal.base = min(even, goal.limit - 1)
    cdef uint64_t over = min(goal.limit - goal.base, DRAINED // 8)
    over *= WHOLE_OVERFILL if is_whole(outlook) else OVERFILL
    goal.ceiling = min(goal.limit + over, DRAINED - 1)
    goal.reach = (<uint64_t>1 << 54) // (goal.limit - goal.base)
    goal.mean_weight = max(ratio(outlook.weight, level.vertex_count) >> 8, 1)
    goal.heaviest = 0
    for vertex in range(level.vertex_count):
        goal.heaviest = max(goal.heaviest, level.weights[vertex])
    goal.penalty = penalty_for(level, b, outlook)
