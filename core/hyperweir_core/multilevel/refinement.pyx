"""Places the vertices of one level, and improves on that by single moves.

Parts that are full would block nearly every good move. So all rounds but the last may overfill
them, at a low price, and what is too much then leaves by the moves that lose least.
"""
from libc.stdlib cimport qsort

from hyperweir_core.base.integers cimport ascending, square_root
from hyperweir_core.engine.balance cimport Balance, add_load, lightest, load_of, remove_load
from hyperweir_core.multilevel.counts cimport add_pin, anchored_counts, drop_pin
from hyperweir_core.multilevel.gains cimport (
    GAIN_SHIFT,
    UNPLACED,
    Move,
    Standing,
    best_move,
    charge,
    standing_of,
)
from hyperweir_core.multilevel.level cimport (
    COST_SHIFT,
    degree_of,
    draw,
    may_work,
    net_size,
    take_high,
)


cdef enum:
    ONE_NET = 1 << (COST_SHIFT + GAIN_SHIFT)
    LOOSE_SHIFT = 2         # the penalty falls by this in the loose rounds

cdef int64_t NEVER = -(<int64_t>1 << 61)


cdef void begin_search(Search* s, const Level* level, const Goal* goal, Pool* pool,
                       uint16_t* parts, bint placed) noexcept nogil:
    """If the vertices are `placed`, their weights are in the loads already."""
    cdef uint32_t net, i
    s.level, s.goal, s.pool, s.parts, s.round = level, goal, pool, parts, 0
    s.limit, s.penalty = goal.limit, goal.penalty
    s.counts = anchored_counts(level, pool, goal.balance.parts, parts if placed else NULL)
    for net in range(level.net_count if placed else 0):
        may_work(pool, net_size(level, net))
        for i in range(level.net_starts[net], level.net_starts[net + 1]):
            add_pin(s.counts, net, parts[level.pins[i]], 0)


cdef inline void put(Search* s, uint32_t vertex, uint32_t part) noexcept nogil:
    cdef uint32_t i
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        add_pin(s.counts, s.level.nets[i], part, s.round)
    add_load(s.goal.balance, part, s.level.weights[vertex])
    s.parts[vertex] = part


cdef inline int64_t make(Search* s, uint32_t vertex, Move move) noexcept nogil:
    cdef uint32_t i
    if move.part == s.parts[vertex]:
        return 0
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        drop_pin(s.counts, s.level.nets[i], s.parts[vertex], s.round)
    remove_load(s.goal.balance, s.parts[vertex], s.level.weights[vertex])
    put(s, vertex, move.part)
    return move.cut_gain


cdef Move look(Search* s, uint32_t vertex, uint32_t home, int64_t least,
               uint64_t below) noexcept nogil:
    return best_move(s, vertex, home, standing_of(s, vertex, home), least, 0, below)


cdef void place_all(Search* s) noexcept nogil:
    """Those with most nets first, by weir's kind of vote; what fits nowhere, in the lightest."""
    cdef uint32_t count = s.level.vertex_count, vertex, part, i
    cdef uint64_t* order = <uint64_t*>take_high(s.pool, 2 * <size_t>count, 0)
    for i in range(256):
        s.votes[i] = 0x10000 // square_root(max(i, 1) << 16)
    for vertex in range(count):
        order[vertex] = <uint64_t>degree_of(s.level, vertex) << 32 | vertex
    qsort(order, count, 8, ascending)
    for i in range(count):
        vertex, part = <uint32_t>order[count - 1 - i], UNPLACED
        if may_work(s.pool, degree_of(s.level, vertex)):
            part = look(s, vertex, UNPLACED, NEVER, s.limit).part
        put(s, vertex, lightest(s.goal.balance) if part == UNPLACED else part)
    s.pool.high += 2 * <size_t>count


cdef inline bint may_leave(const Search* s, uint32_t vertex) noexcept nogil:
    cdef const Balance* b = s.goal.balance
    cdef uint32_t home = s.parts[vertex]
    return not s.goal.floor or (
        b.loads[home] >= s.goal.floor + load_of(b, home, s.level.weights[vertex])
    )


cdef inline bint is_stirred(const Search* s, uint32_t vertex) noexcept nogil:
    cdef uint32_t i
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        if s.counts.nets[s.level.nets[i]].changed + 1 >= s.round:
            return True
    return False


cdef inline bint pays_much(const Search* s, uint32_t vertex) noexcept nogil:
    cdef uint64_t rate = min(s.penalty * s.level.members[vertex], <uint64_t>1 << 34) << GAIN_SHIFT
    return charge(s.goal, rate, s.goal.balance.loads[s.parts[vertex]]) > ONE_NET // 4


cdef int64_t make_round(Search* s, uint32_t noise, bint all_vertices) noexcept nogil:
    cdef uint32_t vertex, home
    cdef int64_t total = 0, least
    cdef Standing standing
    s.round += 1
    for vertex in range(s.level.vertex_count):
        if not may_work(s.pool, degree_of(s.level, vertex)):
            break
        if not (all_vertices or is_stirred(s, vertex)) or not may_leave(s, vertex):
            continue
        home = s.parts[vertex]
        standing = standing_of(s, vertex, home)
        if standing.lone or noise or pays_much(s, vertex):
            least = draw(s.pool, noise) if noise else 0
            total += make(s, vertex, best_move(s, vertex, home, standing, least, noise, s.limit))
    return total


cdef int64_t improve(Search* s, uint32_t rounds, uint32_t heat) noexcept nogil:
    """Returns the fall in cut. With `heat`, the loose rounds also make moves that lose a little."""
    cdef uint32_t left, noise
    cdef int64_t total = 0
    s.limit, s.penalty = s.goal.ceiling, s.goal.penalty >> LOOSE_SHIFT
    for left in range(rounds - 1, 0, -1):
        noise = heat * left // rounds
        total += make_round(s, noise, noise or not s.round)
    s.limit, s.penalty = s.goal.limit, s.goal.penalty
    total += rebalance(s)
    return total + make_round(s, 0, not s.round)


cdef int64_t rebalance(Search* s) noexcept nogil:
    """Bring loads within the limit and up to the floor, allowing ever larger losses."""
    cdef const Goal* goal = s.goal
    cdef const Balance* b = goal.balance
    cdef uint32_t count = s.level.vertex_count, vertex, home
    # A vertex's loss when it was last looked at, in quarters of a net; 0 if it never was.
    cdef uint32_t* losses = take_high(s.pool, count, 0)
    cdef uint64_t allowed = 0, next_allowed = 1
    cdef int64_t total = 0
    cdef Move move
    while next_allowed < 0xFFFFFFFFU and may_work(s.pool, count // 4):
        allowed, next_allowed = max(next_allowed, 2 * allowed), 0xFFFFFFFFU
        for vertex in range(count):
            home = s.parts[vertex]
            if b.loads[home] <= goal.limit and (
                b.loads[lightest(b)] >= goal.floor or not may_leave(s, vertex)
            ):
                continue
            if losses[vertex] <= allowed and may_work(s.pool, degree_of(s.level, vertex)):
                move = look(
                    s, vertex, home, NEVER, goal.limit if b.loads[home] > goal.limit else goal.floor
                )
                losses[vertex] = min(1 + max(-move.gain, 0) // (ONE_NET // 4), 0xFFFFFFFEU)
                if move.part == home or losses[vertex] <= allowed:
                    total += make(s, vertex, move)
                    losses[vertex] = 0xFFFFFFFFU
            next_allowed = min(next_allowed, losses[vertex])
    s.pool.high += count + (count & 1)
    return total
