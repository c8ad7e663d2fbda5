"""`weir`: weighted votes, less a penalty for load.

rule.pxd has the rule, and slots.pxd what is kept of a net. Here the votes are added
up: on a vector board, in runs if need be, and else in a tally. Both choose alike.
"""
cimport cython
from libc.stdint cimport (
    UINT16_MAX,
    UINT32_MAX,
    int32_t,
    int64_t,
    uint8_t,
    uint16_t,
    uint32_t,
    uint64_t,
)

from hyperweir_core.weir.lending cimport follow_loan, lent_buckets, review_loan
from hyperweir_core.weir.packed cimport LISTS, NetList, list_intact
from hyperweir_core.weir.recall cimport Recalled, recall, watch_locality
from hyperweir_core.weir.rows cimport (
    RING,
    Rows,
    add_to_rings_and_rows,
    close_part,
    follow_limit,
    row_of,
    row_width,
    rows_in,
    rows_intact,
    sweep,
)
from hyperweir_core.weir.shortlist cimport WideNets, judge_for, shortlist_winner
from hyperweir_core.weir.rule cimport (
    FULL_VOTE,
    MAX_KEPT_NETS,
    TIGHT_PENALTY,
    easing_for,
    follow_locality,
    follow_votes,
    follows_locality,
    measures_locality,
    nearness,
)
from hyperweir_core.weir.slots cimport (
    BYTE_RING,
    COUNT,
    MASK,
    SET_BYTES,
    SLOT_BYTES,
    STAMP,
    WIDE_RING,
    ByCount,
    add_part,
)
from hyperweir_core.weir.table cimport (
    BUCKET_BYTES,
    WeirTable,
    is_due_for_packing,
    look_up,
    review_census,
    stamp_of,
    take_census,
    thin,
)
from hyperweir_core.base.buckets cimport MIN_BUCKETS, TAG_BYTES
from hyperweir_core.base.checks cimport CHECKED, invariant
from hyperweir_core.base.simd cimport add, half, lowest_bit, seldom, splat, vec
from hyperweir_core.engine.balance cimport Balance, admit, lightest, load_of
from hyperweir_core.engine.board cimport (
    Board,
    Ruler,
    adjust,
    board_winner,
    follow_loads,
    penalised_winner,
    take_board,
)
from hyperweir_core.engine.loop cimport IDLE_BYTES, NOTE_BYTES, Vertex, cost_of, count_placed
from hyperweir_core.engine.tally cimport Tally, vote


cdef enum:
    BOARD_DEGREES = (1 << 15) // FULL_VOTE
    BOARD_FROM_DEGREE = 3   # below it, visiting the parts with votes is faster than a ring's board
    SMALL_MEMORY = 1 << 20  # below it, the table also takes the engine's idle bytes
    FIRST_TABLE_REGION = 3  # of a snapshot: the rows, or else the table
    ROWS_SHARE = 8          # the rows take an eighth of the memory,
    MAX_ROWS_BYTES = 1 << 30
    MIN_ROWS = 16           # if that holds so many side by side
    REVIEW_STEPS = 64       # vertices between reviews of the census, until the table is packed
    CHECK_STEPS = 8192      # and between checks of the whole table, in the checked build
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
    cdef public uint32_t board_from_degree  # a vertex with fewer nets takes the tally
    cdef Ruler ruler
    cdef const Vertex* voter    # the vertex in hand, with the nets that are kept of it
    cdef uint8_t* slots         # that vote: the table's, or those in `recalled`
    cdef Recalled recalled
    cdef Rows rows              # `packed` has them too, unless they have lent it their memory
    cdef WideNets wide
    cdef uint64_t easing        # of the penalty where there are rows, in 256ths

    def __init__(self, options):
        super().__init__(options)
        self.board = take_board(self.arena, options.parts)
        if options.memory < SMALL_MEMORY:
            self.arena.refund(IDLE_BYTES)
        if self.layout == WIDE_RING:
            self.take_rows(options)
        self.take_table()
        if self.layout != MASK:
            self.board_from_degree = BOARD_FROM_DEGREE if self.layout != WIDE_RING else UINT32_MAX
        self.slots = self.buckets.data

    cdef int take_rows(self, options) except -1:
        """There are none if the memory is too small for a filter that is worth having."""
        cdef uint64_t spare = self.arena.budget_bytes - self.arena.used_bytes
        cdef uint64_t size = min(spare // ROWS_SHARE, <uint64_t>MAX_ROWS_BYTES) // 64 * 64
        if size >= MIN_ROWS * sizeof(vec) * row_width(options.parts):
            self.packed.rows = self.rows = rows_in(self.arena.state(size), size, options.parts)
            self.easing = easing_for(&self.balance, options.total or 0)
        return 0

    def prepare_for(self, sizes, bint may_drop_rows):
        """A table that was saved in another shape goes on as it was.

        Release 0.4.0 gave a small table no idle bytes. Release 0.5.0 gave a wide one no rows.
        """
        cdef bint lacks_rows = self.rows.head and len(sizes) < len(self.arena.regions())
        cdef uint64_t size = sizes[FIRST_TABLE_REGION] if len(sizes) > FIRST_TABLE_REGION else 0
        cdef uint64_t ours = <uint64_t>BUCKET_BYTES * self.buckets.count
        if lacks_rows and may_drop_rows:
            self.arena.give_back(self.rows.head)
            self.packed.rows.head = self.rows.head = NULL
        elif self.rows.head or size != ours - IDLE_BYTES:
            return
        self.arena.give_back(self.buckets.data)
        self.arena.give_back(self.crowding)
        self.take_table(max(size // BUCKET_BYTES, <uint64_t>MIN_BUCKETS))
        self.slots = self.buckets.data

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        if is_due_for_packing(self):
            self.pack_table()
        self.voter = thin(self, v)
        if not self.crowding.is_packed:
            return self.elect(self.voter)
        take_census(self, v)
        self.slots = self.borrow_spare_notes()
        recall(&self.packed, self.voter, self.slots, &self.recalled)
        if follows_locality(&self.balance):
            watch_locality(&self.packed, self.voter, self.trend, self.balance.parts)
        return self.elect(&self.recalled.vertex)

    cdef inline uint8_t* borrow_spare_notes(self) noexcept nogil:
        """Room for the slots of recalled nets, which use only the first notes of the workspace."""
        invariant(
            (NOTE_BYTES + SLOT_BYTES) * MAX_KEPT_NETS <= NOTE_BYTES * self.room,
            "the recalled slots fit behind their notes",
        )
        return <uint8_t*>self.notes + NOTE_BYTES * MAX_KEPT_NETS

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        if not self.crowding.is_packed:
            self.remember(self.voter, part)
            return
        self.keep(self.voter, part)
        review_census(self)
        if self.rows.head:
            review_loan(&self.packed, self.rows, self.buckets.count)
        self.follow_load(v, part)

    cdef uint32_t place_block(self, const Vertex* block, uint32_t count,
                              int32_t* parts) noexcept nogil:
        # An override cannot be inlined, so this repeats what those two do until it is packed.
        cdef const Vertex* voter
        cdef uint32_t part
        cdef size_t i
        for i in range(count):
            if seldom(self.crowding.is_packed or is_due_for_packing(self)):
                return i + WeirTable.place_block(self, block + i, count - i, parts + i)
            admit(&self.balance, block[i].weight)
            voter = thin(self, block + i)
            parts[i] = part = self.elect(voter)
            self.remember(voter, part)
            count_placed(self, block + i, part, True, True)
        return count

    cdef inline uint32_t elect(self, const Vertex* v) noexcept nogil:
        # Each way of voting also leaves the nets' slots in `notes`.
        cdef uint64_t penalty = self.trend.penalty
        cdef uint32_t total
        if self.rows.head:
            return self.elect_with_rows(v)
        if self.layout == WIDE_RING and not v.costs:
            return self.winner(self.tally_wide_rings(v), penalty)
        if v.degree < self.board_from_degree:
            return self.winner(self.tally_votes(v), penalty)
        if v.costs or v.degree >= BOARD_DEGREES or penalty > UINT16_MAX:
            return self.elect_in_runs(v)
        total = self.board_run(Run(v.nets, NULL, self.notes, v.degree))
        self.follow_trend(v, total)
        if not total:
            return lightest(&self.balance)
        return board_winner(self.board, &self.balance, penalty)

    cdef uint32_t elect_with_rows(self, const Vertex* v) noexcept nogil:
        cdef uint64_t penalty = self.trend.penalty * self.easing >> 8
        cdef uint32_t voted = self.tally_votes(v) if v.costs else self.tally_wide_rings(v)
        cdef bint is_packed = self.crowding.is_packed
        cdef const uint64_t* hashes = &self.recalled.hashes[0] if is_packed else v.nets
        cdef Rows rows = self.rows
        cdef WideNets* wide = &self.wide
        cdef uint32_t count = 0, part_count, pin
        cdef uint64_t all_votes = 0, votes
        if rows.head.is_lent:
            return self.winner(voted, penalty)
        for pin in range(v.degree):
            part_count = (<const uint8_t*>self.notes[pin])[COUNT]
            votes = self.tables.by_count[part_count].votes * cost_of(v, pin)
            all_votes += votes
            wide.nets[count] = hashes[pin]
            wide.votes[count] = votes
            wide.rarities[count] = part_count << 16 | count
            count += (part_count > RING) & (count < MAX_KEPT_NETS)
        if not count:
            return self.winner(voted, penalty)
        wide.count = count
        for pin in range(count):
            wide.rows[pin] = row_of(rows, wide.nets[pin])
        follow_limit(rows, &self.balance, self.counters.steps)
        adjust(&self.ruler, &self.balance)
        return shortlist_winner(
            judge_for(&self.balance, self.ruler, penalty, all_votes),
            self.tally, voted, &self.balance, rows, wide,
        )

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
        cdef uint8_t* table = self.slots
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
        cdef uint8_t* table = self.slots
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
        cdef uint8_t* table = self.slots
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
            self.notes[pin] = slot = look_up(self, self.slots, v.nets + pin)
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
        return penalised_winner(self.tally, voted, &self.balance, &self.ruler, penalty)

    cdef inline void follow_trend(self, const Vertex* v, int64_t votes) noexcept nogil:
        cdef uint64_t steps = self.counters.steps
        cdef int64_t total = 0, near = 0, of_net
        cdef const uint8_t* slot
        cdef size_t pin
        if not follows_locality(&self.balance):
            self.trend.factor = TIGHT_PENALTY
        elif measures_locality(steps) and not self.crowding.is_packed:
            for pin in range(v.degree):
                slot = <uint8_t*>self.notes[pin]
                of_net = self.tables.by_count[slot[COUNT]].votes
                total += of_net
                near += of_net * nearness(steps - slot[STAMP] - 1)
            follow_locality(self.trend, total, near, self.balance.parts)
        follow_votes(self.trend, steps, votes)

    cdef inline void remember(self, const Vertex* v, uint32_t part) noexcept nogil:
        if self.packed.rows.head:
            self.remember_with_rows(v, part)
        else:
            add_part(self.layout, self.tables, self.notes, v.degree, part, stamp_of(self))
        if seldom(self.counters.steps % REVIEW_STEPS == 0):
            review_census(self)
        self.follow_load(v, part)

    cdef void remember_with_rows(self, const Vertex* v, uint32_t part) noexcept nogil:
        add_to_rings_and_rows(
            self.packed.rows, self.tables, self.notes, v.nets, v.degree, part, stamp_of(self)
        )

    cdef inline void follow_load(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef const Balance* b = &self.balance
        if CHECKED and self.counters.steps % CHECK_STEPS == REVIEW_STEPS:
            invariant(self.intact(), "every slot, list and row is as its format says")
        if self.board:
            follow_loads(self.board, b, part, v)
        elif self.rows.head:
            sweep(self.rows)
            if b.loads[part] + load_of(b, part, v.weight) >= b.limit:
                close_part(self.rows, part)

    cdef bint intact(self) noexcept nogil:
        cdef Rows rows = self.rows
        cdef uint32_t i
        if not rows.head:
            return WeirTable.intact(self)
        for i in range(LISTS * lent_buckets(rows)):
            if not list_intact(self.packed.packing, <NetList*>rows.filter + i, self.balance.parts):
                return False
        if rows.head.is_lent and not self.crowding.is_packed:
            return False
        return rows_intact(rows, self.balance.parts) and WeirTable.intact(self)

    def restored(self):
        super().restored()
        if self.rows.head:
            follow_loan(&self.packed, self.rows, self.buckets.count)


cdef inline void vote_for_four(uint16_t* scores, const uint8_t* parts,
                               uint16_t votes) noexcept nogil:
    cdef size_t four = (<const uint32_t*>parts)[0]
    scores[four & 255] += votes
    scores[four >> 8 & 255] += votes
    scores[four >> 16 & 255] += votes
    scores[four >> 24] += votes
