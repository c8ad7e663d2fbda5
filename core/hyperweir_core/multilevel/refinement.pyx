"""Places the vertices of one level, and improves on that by single moves.

Parts that are full would block nearly every good move. So all rounds but the last may overfill
them, at a price, and what is too much then leaves by the moves that lose least.

A round takes the vertices a wave at a time. All threads look for moves while nothing changes;
then one makes them, in order, if they still gain. So the number of threads changes no part.
"""
from libc.stdlib cimport qsort

from hyperweir_core.base.checks cimport CHECKED, invariant
from hyperweir_core.base.integers cimport ascending, square_root
from hyperweir_core.engine.balance cimport (
    DRAINED,
    Balance,
    add_load,
    lightest,
    load_of,
    remove_load,
)
from hyperweir_core.engine.tally cimport Tally
from hyperweir_core.multilevel.counts cimport add_pin, count_net, drop_pin, lay_out_counts
from hyperweir_core.multilevel.gains cimport (
    EXACT,
    FETCH_AHEAD,
    GAIN_SHIFT,
    MAX_SHARED_PARTS,
    SOFT,
    UNPLACED,
    Choice,
    Move,
    Standing,
    as_gain,
    best_move,
    choice_for,
    consider,
    presence,
    standing_of,
)
from hyperweir_core.multilevel.level cimport (
    CACHED_NETS,
    COST_SHIFT,
    anchors_of,
    degree_of,
    may_work,
    net_size,
    new_seed,
    pin_count,
    take_high,
)
from hyperweir_core.multilevel.team cimport share_out


cdef enum:
    ONE_NET = 1 << (COST_SHIFT + GAIN_SHIFT)    # the gain of a net of cost 1
    PIECE_PINS = 256        # a thread takes this much at a time: a few microseconds of work
    WAVE_PIECES = 32       # more would wait less for the last piece, and see staler parts
    COUNTED_PINS = 1 << 17  # between two calls of `may_work`
    RECOUNTED_PINS = 64     # the checked build recounts no larger net, as that would take too long
    HAD_TURN = 0x7FFFFFFF   # in place of a loss: the vertex has had its turn

cdef int64_t ANY_GAIN = -(<int64_t>1 << 61)


cdef struct Wave:
    # Vertices or nets from `first` up to `stop`, in pieces of `step`.
    Search* search
    uint32_t first
    uint32_t stop
    uint32_t step
    bint all_vertices       # or only those near a change
    bint placed
    uint16_t* proposals        # from `first` on


cdef inline uint32_t items_in(uint32_t pins, uint32_t count, const Level* level) noexcept nogil:
    """How many of the level's `count` vertices or nets have about so many pins, each one more."""
    return max(<uint64_t>pins * count // (<uint64_t>pin_count(level) + count + 1), 1)


cdef inline uint32_t pieces_of(const Wave* wave) noexcept nogil:
    return (wave.stop - wave.first + wave.step - 1) // wave.step


cdef void count_piece(void* context, uint32_t piece, uint64_t* scratch) noexcept nogil:
    cdef const Wave* wave = <Wave*>context
    cdef const Search* s = wave.search
    cdef uint32_t first = wave.first + piece * wave.step, net
    for net in range(first, min(first + wave.step, wave.stop)):
        count_net(s.counts, s.level, net, s.parts if wave.placed else NULL)


cdef void begin_search(Search* s, const Level* level, const Goal* goal, Pool* pool,
                       uint16_t* parts, bint placed) noexcept nogil:
    """If the vertices are `placed`, their weights are in the loads already."""
    cdef uint32_t count = level.net_count, size = items_in(COUNTED_PINS, count, level)
    cdef Wave wave = Wave(s, 0, 0, items_in(8 * PIECE_PINS, count, level), True, placed, NULL)
    s.level = level
    s.goal = goal
    s.pool = pool
    s.parts = parts
    s.round = 0
    s.limit = goal.limit
    s.softness = EXACT
    s.noise = 0
    s.fetched = pin_count(level) - min(pin_count(level), 2 * FETCH_AHEAD)
    s.fetched *= level.net_count > CACHED_NETS
    s.counts = lay_out_counts(level, pool, goal.balance.parts, parts if placed else NULL)
    while wave.stop < count:
        wave.first, wave.stop = wave.stop, min(wave.stop + size, count)
        may_work(pool, level.net_starts[wave.stop] - level.net_starts[wave.first])
        share_out(pool.team, count_piece, &wave, pieces_of(&wave))


cdef inline int64_t shift_pins(Search* s, uint32_t vertex, uint32_t old,
                               uint32_t new) noexcept nogil:
    """In the counts alone. Returns the score that this gains."""
    cdef int64_t score = 0, more
    cdef uint32_t net, i
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        net = s.level.nets[i]
        more = -<int64_t>presence(drop_pin(s.counts, net, old, s.round), s.softness)
        more += presence(add_pin(s.counts, net, new, s.round), s.softness)
        score += more * s.counts.nets[net].cost
    return score


cdef uint32_t recounted_presence(const Search* s, uint32_t net, uint32_t part,
                                 uint32_t vertex) noexcept nogil:
    """Of the net's anchors and its pins other than `vertex`, without the help of the counts."""
    cdef const uint16_t* anchors = anchors_of(s.level, net)
    cdef uint32_t pins = 0, i
    for i in range(anchors[0]):
        pins += RECOUNTED_PINS * (anchors[1 + i] == part)
    for i in range(s.level.net_starts[net], s.level.net_starts[net + 1]):
        pins += s.level.pins[i] != vertex and s.parts[s.level.pins[i]] == part
    return presence(pins, s.softness)


cdef void check_score(const Search* s, uint32_t vertex, uint32_t new, int64_t score) noexcept nogil:
    cdef int64_t more
    cdef uint32_t net, i
    for i in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
        net = s.level.nets[i]
        if net_size(s.level, net) > RECOUNTED_PINS:
            return
        more = recounted_presence(s, net, new, vertex)
        more -= recounted_presence(s, net, s.parts[vertex], vertex)
        score -= more * s.level.costs[net]
    invariant(score == 0, "a move gains what a recount of its nets gives")


cdef inline void shift_load(Search* s, uint32_t vertex, uint32_t part) noexcept nogil:
    remove_load(s.goal.balance, s.parts[vertex], s.level.weights[vertex])
    add_load(s.goal.balance, part, s.level.weights[vertex])
    s.parts[vertex] = part


cdef void move_to(Search* s, uint32_t vertex, uint32_t part) noexcept nogil:
    if part != s.parts[vertex]:
        shift_pins(s, vertex, s.parts[vertex], part)
        shift_load(s, vertex, part)


cdef Move least_bad(Search* s, uint32_t vertex, uint32_t home, uint64_t below) noexcept nogil:
    """Of the parts with room and a load `below` that; `home` if there is none."""
    cdef Choice c = choice_for(s, vertex, home, below)
    c.best.gain = ANY_GAIN
    return best_move(s, vertex, c, standing_of(s, vertex, home), s.goal.tally)


cdef void place_all(Search* s) noexcept nogil:
    """Those with most nets first, by weir's kind of vote; what fits nowhere, in the lightest."""
    cdef uint32_t count = s.level.vertex_count, vertex, part, i, j
    cdef uint64_t* order = <uint64_t*>take_high(s.pool, 2 * <size_t>count, 0)
    for i in range(256):
        s.votes[i] = 0x10000 // square_root(max(i, 1) << 16)
    for vertex in range(count):
        order[vertex] = <uint64_t>degree_of(s.level, vertex) << 32 | vertex
    qsort(order, count, 8, ascending)
    for i in range(count):
        vertex, part = <uint32_t>order[count - 1 - i], UNPLACED
        if may_work(s.pool, degree_of(s.level, vertex)):
            part = least_bad(s, vertex, UNPLACED, s.limit).part
        s.parts[vertex] = part = lightest(s.goal.balance) if part == UNPLACED else part
        for j in range(s.level.vertex_starts[vertex], s.level.vertex_starts[vertex + 1]):
            add_pin(s.counts, s.level.nets[j], part, s.round)
        add_load(s.goal.balance, part, s.level.weights[vertex])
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


cdef uint32_t proposal_for(const Search* s, uint32_t vertex, Tally tally) noexcept nogil:
    """The part that the vertex is best off in. A small fall in load alone is not looked for."""
    cdef uint32_t home = s.parts[vertex]
    cdef Standing standing = standing_of(s, vertex, home)
    cdef Choice c = choice_for(s, vertex, home, s.limit)
    cdef int64_t most = c.base + s.noise + as_gain(s, standing.lone - standing.inner)
    if most <= c.best.gain + (0 if standing.lone or s.noise else ONE_NET // 4):
        return home
    return best_move(s, vertex, c, standing, tally).part


cdef void propose_piece(void* context, uint32_t piece, uint64_t* scratch) noexcept nogil:
    cdef const Wave* wave = <Wave*>context
    cdef const Search* s = wave.search
    cdef uint32_t first = wave.first + piece * wave.step, vertex, proposal
    cdef uint32_t stop = min(first + wave.step, wave.stop)
    cdef Tally tally = s.goal.tally     # with more parts there are no helpers
    if s.goal.balance.parts <= MAX_SHARED_PARTS:
        tally = Tally(scratch, <uint16_t*>(scratch + MAX_SHARED_PARTS))
    for vertex in range(first, stop):
        proposal = s.parts[vertex]
        if (wave.all_vertices or is_stirred(s, vertex)) and may_leave(s, vertex):
            proposal = proposal_for(s, vertex, tally)
        wave.proposals[vertex - wave.first] = proposal


cdef inline void carry_out(Search* s, uint32_t vertex, uint32_t proposal) noexcept nogil:
    """Make the move. If those made since it was proposed have spoilt it, look for another."""
    cdef uint32_t home = s.parts[vertex]
    cdef Choice c = choice_for(s, vertex, home, s.limit)
    cdef int64_t score = shift_pins(s, vertex, home, proposal)
    if CHECKED:
        check_score(s, vertex, proposal, score)
    consider(s, &c, proposal, score)
    if c.best.part == proposal:
        shift_load(s, vertex, proposal)
    else:
        shift_pins(s, vertex, proposal, home)
        move_to(s, vertex, proposal_for(s, vertex, s.goal.tally))


cdef void make_round(Search* s, bint all_vertices) noexcept nogil:
    cdef uint16_t proposals[WAVE_PIECES * PIECE_PINS]
    cdef const Level* level = s.level
    cdef uint32_t count = level.vertex_count, step = items_in(PIECE_PINS, count, level), vertex
    cdef Wave wave = Wave(s, 0, 0, step, all_vertices, True, &proposals[0])
    s.round, s.seed = s.round + 1, new_seed(s.pool)
    while wave.stop < count:
        wave.first, wave.stop = wave.stop, min(wave.stop + WAVE_PIECES * step, count)
        if not may_work(s.pool, level.vertex_starts[wave.stop] - level.vertex_starts[wave.first]):
            return
        share_out(s.pool.team, propose_piece, &wave, pieces_of(&wave))
        for vertex in range(wave.first, wave.stop):
            if proposals[vertex - wave.first] != s.parts[vertex] and may_leave(s, vertex):
                carry_out(s, vertex, proposals[vertex - wave.first])


cdef void improve(Search* s, uint32_t rounds, uint32_t heat, uint32_t grace) noexcept nogil:
    """The first round is soft. With `heat`, all but the last also make moves that lose a little.

    Heavy vertices may fit nowhere. With `grace`, no part is left over the limit by more weight.
    """
    cdef uint32_t left
    s.limit = s.goal.ceiling
    s.softness = SOFT
    for left in range(rounds - 1, 0, -1):
        s.noise = heat * left // rounds
        make_round(s, s.noise or not s.round)
        s.softness = EXACT
    s.limit = s.goal.limit
    s.softness = EXACT
    s.noise = 0
    rebalance(s, 0)
    if grace:
        s.limit = DRAINED
        rebalance(s, grace)
        s.limit = s.goal.limit
    make_round(s, not s.round)


cdef void rebalance(Search* s, uint32_t grace) noexcept nogil:
    """Bring loads within `grace` of the limit and up to the floor, allowing ever larger losses."""
    cdef const Goal* goal = s.goal
    cdef const Balance* b = goal.balance
    cdef uint32_t count = s.level.vertex_count, vertex, home
    # A vertex's loss when it was last looked at, in quarters of a net; 0 if it never was.
    cdef uint32_t* losses = take_high(s.pool, count, 0)
    cdef uint64_t allowed = 0, next_allowed = 1
    cdef bint is_over
    cdef Move move
    while next_allowed < HAD_TURN and may_work(s.pool, count // 4):
        allowed = min(max(next_allowed, 2 * allowed), HAD_TURN - 1)
        next_allowed = HAD_TURN
        for vertex in range(count):
            home = s.parts[vertex]
            is_over = b.loads[home] > goal.limit + (load_of(b, home, grace) if grace else 0)
            if not is_over and (b.loads[lightest(b)] >= goal.floor or not may_leave(s, vertex)):
                continue
            if losses[vertex] <= allowed and may_work(s.pool, degree_of(s.level, vertex)):
                move = least_bad(s, vertex, home, goal.limit if is_over else goal.floor)
                losses[vertex] = min(1 + max(-move.gain, 0) // (ONE_NET // 4), HAD_TURN - 1)
                if move.part == home or losses[vertex] <= allowed:
                    move_to(s, vertex, move.part)
                    losses[vertex] = HAD_TURN
            next_allowed = min(next_allowed, losses[vertex])
    s.pool.high += count + (count & 1)
