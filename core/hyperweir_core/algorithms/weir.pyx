"""`weir`: weighted votes, less a penalty for load.

weir_rule.pxd has the rule, and weir_slots.pxd what is kept of a net. Here the votes are added
up: on a vector board, in runs if need be, and else in a tally. Both choose alike.
"""
cimport cython
from libc.stdint cimport UINT16_MAX, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.algorithms.weir_rule cimport (
    FULL_VOTE,
    MAX_KEPT_NETS,
    TIGHT_PENALTY,
    follow_locality,
    follow_votes,
    kept_share,
    measures_locality,
    nearness,
)
from hyperweir_core.algorithms.weir_slots cimport (
    BYTE_RING,
    COUNT,
    MASK,
    SET_BYTES,
    STAMP,
    WIDE_RING,
    ByCount,
    add_part,
)
from hyperweir_core.algorithms.weir_table cimport WeirTable, look_up
from hyperweir_core.base.buckets cimport TAG_BYTES, slot_at
from hyperweir_core.base.hashing cimport LOOKAHEAD
from hyperweir_core.base.simd cimport add, half, lowest_bit, prefetch, splat, vec
from hyperweir_core.engine.balance cimport FINAL, Balance, admit, lighter, lightest
from hyperweir_core.engine.board cimport (
    Board,
    Ruler,
    adjust,
    board_winner,
    follow_loads,
    lead_of,
    take_board,
)
from hyperweir_core.engine.loop cimport Vertex, cost_of, settle
from hyperweir_core.engine.tally cimport Tally, vote


cdef enum:
    BOARD_DEGREES = (1 << 15) // FULL_VOTE
    BOARD_FROM_DEGREE = 3   # below it, visiting the parts with votes is faster than a ring's board
    PARTS_A_NET = 16        # that are visited in about the time that a tally takes for one net


cdef struct Run:
    # Some of a vertex's nets.
    const uint64_t* nets
    const uint32_t* costs
    void** notes
    size_t count


@cython.final
cdef class Weir(WeirTable):
    """`weir`: each net votes for the parts that it was lately seen in."""

    cdef Board* board       # NULL for WIDE_RING
    cdef Ruler ruler
    cdef Vertex thinned     # the vertex in hand, if only a sample of its nets is kept
    cdef uint64_t kept_nets[MAX_KEPT_NETS + LOOKAHEAD]
    cdef uint32_t kept_costs[MAX_KEPT_NETS]
    cdef const Vertex* voter

    def __init__(self, options):
        super().__init__(options)
        self.board = take_board(self.arena, options.parts)
        self.take_table()

    # An override cannot be inlined, so these two only pass the calls on.
    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        self.voter = self.thin(v)
        return self.elect(self.voter)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        self.remember(self.voter, part)

    cdef uint32_t place_block(self, const Vertex* block, uint32_t count,
                              int32_t* parts) noexcept nogil:
        cdef const Vertex* voter
        cdef uint32_t part
        cdef size_t i
        for i in range(count):
            admit(&self.balance, block[i].weight)
            voter = self.thin(block + i)
            parts[i] = part = self.elect(voter)
            self.remember(voter, part)
            settle(self, block + i, part, True, True)
        return count

    cdef inline const Vertex* thin(self, const Vertex* v) noexcept nogil:
        """Nets are chosen by their fingerprints, so all vertices agree. Costly ones more often."""
        cdef uint32_t share = kept_share(v.degree, self.counters)
        cdef uint64_t below = <uint64_t>share << 16
        cdef const uint64_t* nets = v.nets
        cdef uint64_t* kept = self.kept_nets
        cdef size_t count = 0, pin
        if not share:
            return v
        if v.costs or v.degree > MAX_KEPT_NETS:
            for pin in range(v.degree):
                if count < MAX_KEPT_NETS and <uint32_t>nets[pin] < below * cost_of(v, pin):
                    kept[count], self.kept_costs[count] = nets[pin], cost_of(v, pin)
                    count += 1
        else:
            for pin in range(v.degree):
                kept[count] = nets[pin]
                count += <uint32_t>nets[pin] < below
        for pin in range(min(count, <size_t>LOOKAHEAD)):
            prefetch(slot_at(self.buckets, kept[pin] >> 32))
        self.thinned = Vertex(kept, NULL, count, v.weight, v.counted)
        if v.costs:
            self.thinned.costs = self.kept_costs
        return &self.thinned

    cdef inline uint32_t elect(self, const Vertex* v) noexcept nogil:
        # Each way of voting also leaves the nets' slots in `notes`.
        cdef uint64_t penalty = self.trend.penalty
        cdef uint32_t total
        if self.layout == WIDE_RING and not v.costs:
            return self.winner(self.tally_wide_rings(v), penalty)
        if self.layout == WIDE_RING or (self.layout != MASK and v.degree < BOARD_FROM_DEGREE):
            return self.winner(self.tally_votes(v), penalty)
        if v.costs or v.degree >= BOARD_DEGREES or penalty > UINT16_MAX:
            return self.elect_in_runs(v)
        total = self.board_run(Run(v.nets, NULL, self.notes, v.degree))
        self.follow_trend(v, total)
        if not total:
            return lightest(&self.balance)
        return board_winner(self.board, &self.balance, penalty)

    cdef uint32_t elect_in_runs(self, const Vertex* v) noexcept nogil:
        """For votes that may not fit a lane: they go on the board a run of nets at a time."""
        cdef uint64_t penalty = self.trend.penalty, total = 0, all_costs = v.degree, room
        cdef uint32_t voted = 0, highest = 1, start = 0, stop, part
        if v.costs:
            all_costs = 0
            for stop in range(v.degree):
                all_costs += v.costs[stop]
                highest = max(highest, v.costs[stop])
        if all_costs < BOARD_DEGREES and penalty <= UINT16_MAX:
            total = self.board_costly_run(Run(v.nets, v.costs, self.notes, v.degree))
            self.follow_trend(v, total)
            return board_winner(self.board, &self.balance, penalty)
        # Taking a run off the board visits every part, which must cost less than its votes.
        if highest >= BOARD_DEGREES or self.balance.parts * (1 + all_costs // BOARD_DEGREES) > (
            PARTS_A_NET * <uint64_t>v.degree
        ):
            return self.winner(self.tally_votes(v), penalty)
        while start < v.degree:
            if v.costs:
                stop = start
                room = BOARD_DEGREES - 1
                while stop < v.degree and v.costs[stop] <= room:
                    room -= v.costs[stop]
                    stop += 1
                total += self.board_costly_run(
                    Run(v.nets + start, v.costs + start, self.notes + start, stop - start)
                )
            else:
                stop = min(start + BOARD_DEGREES - 1, v.degree)
                total += self.board_run(Run(v.nets + start, NULL, self.notes + start, stop - start))
            for part in range(self.balance.parts):
                if self.board.scores[part]:
                    voted = vote(self.tally, voted, part, self.board.scores[part])
                    self.board.scores[part] = 0
            start = stop
        self.follow_trend(v, total)
        return self.winner(voted, penalty)

    # These two put a run's votes on the board, and return their sum. Each is compiled for its case.
    cdef inline uint32_t board_run(self, Run run) noexcept nogil:
        return self.board_masks(run, False) if self.layout == MASK else self.board_rings(run, False)

    cdef uint32_t board_costly_run(self, Run run) noexcept nogil:
        if not run.costs:
            return self.board_run(run)
        return self.board_masks(run, True) if self.layout == MASK else self.board_rings(run, True)

    cdef inline uint32_t board_masks(self, Run run, bint has_costs) noexcept nogil:
        if self.balance.parts <= 16:
            return self.board_32_parts(run, has_costs, 0, True, False)
        cdef uint32_t total = self.board_32_parts(run, has_costs, 0, True, True)
        cdef size_t byte
        for byte in range(4, (self.balance.parts + 7) // 8, 4):
            self.board_32_parts(run, has_costs, byte, False, True)
        return total

    cdef inline uint32_t board_32_parts(self, Run run, bint has_costs, size_t byte, bint is_first,
                                        bint over_16) noexcept nogil:
        cdef const vec* by_count = <const vec*>self.tables.votes
        cdef const vec* lanes = <const vec*>self.tables.lanes
        cdef const uint64_t* nets = run.nets
        cdef uint8_t* table = self.buckets.data
        cdef void** notes = run.notes
        cdef vec* scores = <vec*>self.board.scores + byte
        cdef vec votes, first, second, third, fourth, total
        cdef uint8_t* slot
        cdef size_t pin, bits
        first = second = third = fourth = total = splat(0)
        for pin in range(run.count):
            if is_first:
                notes[pin] = slot = look_up(self, table, nets + pin)
            else:
                slot = <uint8_t*>notes[pin]
            votes = by_count[slot[COUNT]]
            if has_costs:
                votes = splat(<uint16_t>half(votes, 0) * run.costs[pin])
            total = add(total, votes)
            bits = (<uint32_t*>(slot + TAG_BYTES + byte))[0]
            first = add(first, lanes[bits & 255] & votes)
            second = add(second, lanes[bits >> 8 & 255] & votes)
            if over_16:
                third = add(third, lanes[bits >> 16 & 255] & votes)
                fourth = add(fourth, lanes[bits >> 24] & votes)
        scores[0] = first
        scores[1] = second
        scores[2] = third
        scores[3] = fourth
        return <uint16_t>half(total, 0)

    cdef inline uint32_t board_rings(self, Run run, bint has_costs) noexcept nogil:
        # A ring votes with its first four places or with all, used or not, as that costs less
        # than another branch. `padding` adds up the unused ones to take them back.
        cdef const ByCount* by_count = self.tables.by_count
        cdef const uint64_t* nets = run.nets
        cdef uint8_t* table = self.buckets.data
        cdef void** notes = run.notes
        cdef uint16_t* scores = self.board.scores
        cdef uint8_t* slot
        cdef uint64_t padding = 0
        cdef uint32_t total = 0, count, votes, cost
        cdef size_t pin, i
        for pin in range(run.count):
            notes[pin] = slot = look_up(self, table, nets + pin)
            count = slot[COUNT]
            cost = run.costs[pin] if has_costs else 1
            votes = by_count[count].votes * cost
            total += votes
            padding += by_count[count].padding * cost
            vote_for_four(scores, slot + TAG_BYTES, votes)
            if count > 4:
                vote_for_four(scores, slot + TAG_BYTES + 4, votes)
                vote_for_four(scores, slot + TAG_BYTES + 8, votes)
        for i in range(4):
            scores[i] -= <uint16_t>(padding >> 16 * i)
        return total

    cdef inline uint32_t tally_wide_rings(self, const Vertex* v) noexcept nogil:
        cdef const ByCount* by_count = self.tables.by_count
        cdef uint8_t* table = self.buckets.data
        cdef Tally tally = self.tally
        cdef uint32_t voted = 0, votes
        cdef uint64_t total = 0
        cdef uint8_t* slot
        cdef size_t pin, i
        for pin in range(v.degree):
            self.notes[pin] = slot = look_up(self, table, v.nets + pin)
            votes = by_count[slot[COUNT]].votes
            total += votes
            if slot[COUNT] >= SET_BYTES // 2:   # a loop of a fixed length is unrolled
                for i in range(SET_BYTES // 2):
                    voted = vote(tally, voted, (<uint16_t*>(slot + TAG_BYTES))[i], votes)
            else:
                for i in range(slot[COUNT]):
                    voted = vote(tally, voted, (<uint16_t*>(slot + TAG_BYTES))[i], votes)
        self.follow_trend(v, total)
        return voted

    cdef inline uint32_t tally_votes(self, const Vertex* v) noexcept nogil:
        cdef Tally tally = self.tally
        cdef uint32_t voted = 0, pin, count, bits, i
        cdef uint8_t* slot
        cdef const uint8_t* parts
        cdef int64_t votes, total = 0
        for pin in range(v.degree):
            self.notes[pin] = slot = look_up(self, self.buckets.data, v.nets + pin)
            count = slot[COUNT]
            parts = slot + TAG_BYTES
            votes = self.tables.by_count[count].votes * cost_of(v, pin)
            if not votes:
                continue
            total += votes
            if self.layout == BYTE_RING:
                for i in range(min(count, <uint32_t>SET_BYTES)):
                    voted = vote(tally, voted, parts[i], votes)
            elif self.layout == WIDE_RING:
                for i in range(min(count, <uint32_t>SET_BYTES // 2)):
                    voted = vote(tally, voted, (<uint16_t*>parts)[i], votes)
            else:
                for i in range(3):
                    bits = (<uint32_t*>parts)[i]
                    while bits:
                        voted = vote(tally, voted, 32 * i + lowest_bit(bits), votes)
                        bits &= bits - 1
        self.follow_trend(v, total)
        return voted

    cdef inline uint32_t winner(self, uint32_t voted, uint64_t penalty) noexcept nogil:
        cdef const Balance* b = &self.balance
        cdef Tally tally = self.tally
        cdef uint32_t best = lightest(b), part, i
        cdef int64_t most = 0, score
        adjust(&self.ruler, b)
        cdef Ruler ruler = self.ruler
        for i in range(voted):
            part = tally.voted[i]
            score = tally.scores[part]
            tally.scores[part] = 0
            if score < most:
                continue
            score -= lead_of(ruler, b.loads[part]) * penalty >> 16
            if score >= most and b.loads[part] < ruler.limit:
                if score > most or lighter(b, part, best):
                    most = score
                    best = part
        return best

    cdef inline void follow_trend(self, const Vertex* v, int64_t votes) noexcept nogil:
        cdef uint64_t steps = self.counters.steps
        cdef int64_t total = 0, near = 0, of_net
        cdef const uint8_t* slot
        cdef size_t pin
        if self.balance.rule != FINAL or self.balance.max_lead:
            self.trend.factor = TIGHT_PENALTY
        elif measures_locality(steps):
            for pin in range(v.degree):
                slot = <uint8_t*>self.notes[pin]
                of_net = self.tables.by_count[slot[COUNT]].votes
                total += of_net
                near += of_net * nearness(steps - slot[STAMP] - 1)
            follow_locality(self.trend, total, near, self.balance.parts)
        follow_votes(self.trend, steps, votes)

    cdef inline void remember(self, const Vertex* v, uint32_t part) noexcept nogil:
        add_part(self.layout, self.tables, self.notes, v.degree, part, self.counters.steps)
        if self.board:
            follow_loads(self.board, &self.balance, part, v)


cdef inline void vote_for_four(uint16_t* scores, const uint8_t* parts,
                               uint16_t votes) noexcept nogil:
    cdef size_t four = (<const uint32_t*>parts)[0]
    scores[four & 255] += votes
    scores[four >> 8 & 255] += votes
    scores[four >> 16 & 255] += votes
    scores[four >> 24] += votes
