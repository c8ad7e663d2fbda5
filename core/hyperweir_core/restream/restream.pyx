"""`refine = "restream"`: further passes over the vertices, each of which may move any of them.

    score(part) = the sum, over the vertex's nets that have other pins in the part, of cost x draw
                  - a small penalty x the part's load

In the last pass every draw is 1, so a move lowers the cut by just what it gains in score.
Earlier passes are softer, which lets groups of vertices drift together: more pins in a part draw
more, a net on few parts counts for more, and a part may be a little too full.

Where the counts of all nets do not fit, those of a sample are kept. A move must then gain more
than chance would explain. The constants were chosen on the benchmark's hypergraphs.
"""
cimport cython
from libc.stdint cimport UINT16_MAX, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.restream.pin_counts cimport (
    IN_SLOT,
    ROW,
    Cell,
    Net,
    PinCounts,
    add_pin,
    cells_of,
    clear_counts,
    first_slot,
    remove_pin,
    slot_for,
)
from hyperweir_core.restream.steering cimport (
    NO_ORIGIN,
    ONE,
    Steering,
    load_bonus,
    may_move,
    measure_loads,
    origin_bonus,
)
from hyperweir_core.base.arena cimport View
from hyperweir_core.base.checks cimport invariant
from hyperweir_core.base.hashing cimport LOOKAHEAD, mix
from hyperweir_core.base.integers cimport ratio, square_root
from hyperweir_core.base.simd cimport (
    add_presence,
    any_bit,
    bit_length,
    clear,
    prefetch,
    splat,
    subtract_to_zero,
    vec,
)
from hyperweir_core.engine.balance cimport (
    FINAL,
    RUNNING,
    Balance,
    add_load,
    admit,
    is_drained,
    lightest,
    load_of,
    remove_load,
    set_limit,
)
from hyperweir_core.engine.loop cimport Engine, Vertex, cost_of, count_placed
from hyperweir_core.engine.tally cimport Tally, vote


cdef enum Work:
    LOADS
    COUNTS
    MOVES

cdef enum:
    PINNED_BIT = 1 << 16    # on the part of a vertex that may not move
    UNPLACED_BIT = 1 << 17  # in place of the part of a vertex that has none yet
    FULL_VOTE = 16          # of a net; its draw is 2, or up to 4 in a soft pass
    SOFT_PENALTY = 128      # at the limit, in 256ths of a mean vertex's votes
    LAST_PENALTY = 5
    OVERFILL = 10           # a part may be over its limit by this share, until two passes are left
    MEAN_SHIFT = 8          # the mean of the votes follows the last 256 vertices or so

PINNED = PINNED_BIT
UNPLACED = UNPLACED_BIT


@cython.final
cdef class Restreamer(Engine):
    """Takes the parts that it is given as the vertices' present ones, and changes them in place.

    The first pass takes the loads, and the counts too if they are begun before it.
    Where those do not fit, they are taken again. Then come the passes that move vertices.
    """

    cdef PinCounts counts
    cdef Work work
    cdef uint64_t kept_below    # a net is in the sample if its hash is
    cdef uint32_t sample_salt
    cdef readonly bint is_full      # the counts did not fit, and the pass may as well end
    cdef readonly bint is_exact     # they are those of all nets
    cdef readonly int64_t cut_change

    cdef uint64_t limit, floor      # that the balance rule sets for a load at the stream's end
    cdef uint64_t ceiling           # the limit in this pass
    cdef uint32_t most_draw, penalty, load_shift
    cdef uint64_t mean_votes        # times 256
    cdef uint64_t slope             # of the penalty, in 65,536ths of a vote for a shifted load
    cdef uint16_t votes[256]        # of a net, by the number of its parts
    cdef uint16_t* lanes            # the votes of rows, by part

    cdef Steering steering
    cdef uint64_t* first_loads
    cdef View origins               # of the vertices that come next
    cdef Py_ssize_t next_origin
    cdef uint64_t steps_before, steps_in_all    # of the passes that are steered

    def __init__(self, options):
        super().__init__(options)
        self.take_tally()
        self.counts.row_cells = (options.parts + 15) // 16 * 4
        self.lanes = <uint16_t*>self.arena.scratch(8 * self.counts.row_cells)
        self.first_loads = <uint64_t*>self.arena.scratch(8 * options.parts)
        self.counts.slots = self.arena.fit(sizeof(Net), 1024, 2)
        self.counts.nets = <Net*>self.arena.scratch(<uint64_t>sizeof(Net) * self.counts.slots)
        cdef uint64_t cells = self.arena.fit(sizeof(Cell), 4 * self.counts.row_cells, 1)
        self.counts.heap = <Cell*>self.arena.scratch(sizeof(Cell) * cells)
        self.counts.heap_cells = cells

    def begin_counts(self, share, salt):
        """Of that share of the nets; `salt` says which."""
        clear_counts(&self.counts)
        if self.work == MOVES:
            self.work = COUNTS
        self.kept_below = int(share * 2**32)
        self.sample_salt = <uint32_t>mix(salt)
        self.is_exact = share == 1
        self.is_full = False

    def end_loads(self):
        """Sets the bounds. A limit on a part's lead holds while the lightest gets no lighter."""
        cdef Balance* b = &self.balance
        cdef uint64_t least = b.loads[lightest(b)]
        invariant(self.work == LOADS, "the loads are taken once")
        set_limit(b, 1)
        self.limit = b.limit + (b.unit - 1 if b.strides else 0)
        cdef bint is_absolute = b.rule == FINAL or (b.rule == RUNNING and b.limit <= b.quotient + 1)
        self.floor = 0 if is_absolute and not b.max_lead else least
        self.work = COUNTS
        self.load_shift = bit_length(self.limit | UINT16_MAX) - 16

    def steer(self, floor, mean_weight):
        """The loads so far are those of given parts. An empty one is to get the load `floor`."""
        cdef Steering* s = &self.steering
        for part in range(self.balance.parts):
            self.first_loads[part] = self.balance.loads[part]
        s.first_loads = self.first_loads
        s.limit = self.limit
        s.floor = min(floor, self.limit)
        s.mean_weight = max(int(256 * mean_weight), 1)
        s.allowed = -1
        s.is_strict = True
        measure_loads(s, &self.balance)

    def allow_moves(self, vertices, uint64_t steps):
        """So many may leave their origins, beside those that must; None for any number.

        The passes that follow will reconsider `steps` vertices.
        """
        cdef Steering* s = &self.steering
        measure_loads(s, &self.balance)
        s.forced = max(s.over, s.under)
        s.allowed = -1 if vertices is None else s.forced + 256 * vertices
        self.steps_before = self.counters.steps
        self.steps_in_all = steps

    def expect_origins(self, origins):
        """One for each vertex of the rows that are placed next."""
        self.origins = View(origins)
        self.next_origin = 0
        if self.origins.width != 4:
            raise TypeError("origins must be 32 bits wide")

    def begin_moves(self, uint32_t passes_left, uint32_t passes):
        """`passes_left` come after this one."""
        cdef uint32_t count
        cdef bint may_overfill = passes_left >= 2 and not self.steering.first_loads
        invariant(self.work != LOADS, "the limit is known before any move")
        self.steering.is_strict = not passes_left
        self.work = MOVES
        self.most_draw = 2 + (passes_left > 0) + (2 * passes_left >= passes and passes_left > 0)
        self.penalty = SOFT_PENALTY if passes_left else LAST_PENALTY
        self.ceiling = self.limit + (self.limit // OVERFILL if may_overfill else 0)
        for count in range(1, 256):
            self.votes[count] = FULL_VOTE
            if passes_left:     # divided by the fourth root
                self.votes[count] = square_root(square_root(FULL_VOTE**4 // count))

    def overweight(self):
        """How much weight the parts have over their limit, and new ones under their floor."""
        cdef Balance* b = &self.balance
        cdef uint64_t over = 0
        cdef uint32_t part
        for part in range(b.parts):
            if is_drained(b, part):
                over += b.totals[part]
            elif b.loads[part] > self.limit:
                over += (b.loads[part] - self.limit - 1) // load_of(b, part, 1) + 1
        return over + (self.steering.under * self.steering.mean_weight + 0xFFFF >> 16)

    cdef uint32_t place_block(self, const Vertex* block, uint32_t count,
                              int32_t* parts) noexcept nogil:
        cdef uint32_t part, i
        cdef int origin
        for i in range(count):
            part = min(<uint32_t>parts[i] % PINNED_BIT, self.balance.parts - 1)
            origin = self.take_origin()
            if self.work == LOADS:
                admit(&self.balance, block[i].weight)
            if parts[i] & UNPLACED_BIT:
                if self.work == MOVES:
                    parts[i] = self.reconsider(block + i, self.enter(block + i), NO_ORIGIN)
                continue
            if self.work == LOADS:
                count_placed(self, block + i, part, True, True)
            if self.work != MOVES:
                self.count_pins(block + i, part)
            elif not parts[i] & PINNED_BIT:
                parts[i] = self.reconsider(block + i, part, origin)
        return count

    cdef inline int take_origin(self) noexcept nogil:
        if self.origins is None or self.next_origin >= self.origins.count:
            return NO_ORIGIN
        self.next_origin += 1
        cdef int origin = (<const int32_t*>self.origins.data)[self.next_origin - 1]
        return origin if 0 <= origin < <int>self.balance.parts else NO_ORIGIN

    cdef uint32_t enter(self, const Vertex* v) noexcept nogil:
        """Put a vertex that had no part into the lightest, from where it may move at once."""
        cdef uint32_t part = lightest(&self.balance)
        count_placed(self, v, part, True, False)
        self.count_pins(v, part)
        self.is_exact &= not self.is_full
        return part

    cdef inline bint is_kept(self, uint64_t net) noexcept nogil:
        return <uint32_t>(<uint32_t>net + self.sample_salt) < self.kept_below

    cdef inline void expect(self, const Vertex* v, size_t pin) noexcept nogil:
        if self.is_kept(v.nets[pin + LOOKAHEAD]):
            prefetch(first_slot(&self.counts, v.nets[pin + LOOKAHEAD]))

    cdef void count_pins(self, const Vertex* v, uint32_t part) noexcept nogil:
        """A part of the slots and of the heap stays free, for short searches and for moves."""
        cdef PinCounts* t = &self.counts
        cdef Net* net
        cdef size_t pin
        if self.is_full or not self.kept_below:
            return
        for pin in range(v.degree):
            self.expect(v, pin)
            if self.is_full or not self.is_kept(v.nets[pin]):
                continue
            net = slot_for(t, v.nets[pin])
            if not net.tag:
                net.tag = <uint32_t>v.nets[pin] | 1
                net.size = IN_SLOT
                t.net_count += 1
            self.is_full = add_pin(t, net, part) < 0
            self.is_full |= t.net_count > t.slots // 5 * 4 or t.heap_used > t.heap_cells // 8 * 7

    cdef uint32_t reconsider(self, const Vertex* v, uint32_t home, int origin) noexcept nogil:
        cdef Balance* b = &self.balance
        cdef uint64_t all_votes = 0, own_votes = 0, squares = 0, votes
        cdef uint32_t voted = vote(self.tally, 0, home, 1), room = UINT16_MAX, pins, others, i
        cdef Tally tally = self.tally
        cdef uint32_t most = self.most_draw
        cdef const uint8_t* row
        cdef const Cell* cells
        cdef Net* net
        cdef size_t pin
        for pin in range(v.degree):
            self.expect(v, pin)
            self.notes[pin] = NULL
            if not self.is_kept(v.nets[pin]):
                continue
            net = slot_for(&self.counts, v.nets[pin])
            if not net.tag:     # the file has changed
                continue
            self.notes[pin] = net
            cells = cells_of(&self.counts, net)
            row = <const uint8_t*>cells
            pins = row[home] if net.size == ROW else pins_in(cells, net.used, home)
            others = <uint16_t>(net.used - (pins == 1))
            votes = self.votes[min(others, 255U)] * cost_of(v, pin)
            if not votes:
                continue
            all_votes += votes
            squares += min(votes, <uint64_t>1 << 19) * min(votes, <uint64_t>1 << 19)
            own_votes += votes * (draw(pins, most) - draw(pins - (pins > 0), most))
            if net.size != ROW:
                for i in range(net.used):
                    voted = vote(tally, voted, cells[i].part, votes * draw(cells[i].pins, most))
            elif votes * self.most_draw > UINT16_MAX:
                for i in range(b.parts):
                    if row[i]:
                        voted = vote(tally, voted, i, votes * draw(row[i], most))
            else:
                if votes * self.most_draw > room:
                    voted = self.empty_lanes(voted, 0)
                    room = UINT16_MAX
                room -= votes * self.most_draw
                add_row(<vec*>self.lanes, row, self.counts.row_cells // 4, self.most_draw, votes)
        self.tally.scores[home] -= own_votes    # the vertex does not draw itself
        if self.kept_below < <uint64_t>1 << 32:
            self.tally.scores[home] += square_root(squares)
        if room < UINT16_MAX:
            voted = self.empty_lanes(voted, self.least_to_win(home))
        self.follow_votes(2 * all_votes)
        cdef Steering* s = &self.steering
        cdef uint32_t part
        if s.first_loads:
            part = self.steered_part(voted, home, v.weight, origin)
        else:
            part = self.best_part(voted, home, v.weight)
        if part == home or (s.first_loads and not may_move(s, b, home, part, v.weight, origin)):
            return home
        self.move(v, home, part)
        return part

    cdef inline uint16_t least_to_win(self, uint32_t home) noexcept nogil:
        """A part with no more votes than these loses to `home`, however light it is."""
        cdef const Balance* b = &self.balance
        if b.loads[home] > self.ceiling or self.steering.first_loads:
            return 0
        cdef int64_t votes = self.tally.scores[home] + self.lanes[home]
        votes = self.net_score(votes, b.loads[home]) - self.net_score(0, b.loads[lightest(b)])
        return min(max(votes, 0), UINT16_MAX)

    cdef uint32_t empty_lanes(self, uint32_t voted, uint16_t least) noexcept nogil:
        """Into the tally. A part that is not yet there enters only with more than `least` votes."""
        cdef Tally tally = self.tally
        cdef uint16_t* lanes = self.lanes
        cdef uint32_t part, i
        for i in range(voted):
            part = tally.voted[i]
            tally.scores[part] += lanes[part]
            lanes[part] = 0
        for i in range(self.counts.row_cells // 2):
            if any_bit(subtract_to_zero((<vec*>lanes)[i], splat(least))):
                for part in range(8 * i, min(8 * i + 8, self.balance.parts)):
                    if lanes[part] > least:
                        tally.scores[part] = lanes[part]
                        tally.voted[voted] = part
                        voted += 1
            clear(<vec*>lanes + i)
        return voted

    cdef inline void follow_votes(self, uint64_t votes) noexcept nogil:
        self.mean_votes += min(votes, <uint64_t>1 << 36) - (self.mean_votes >> MEAN_SHIFT)
        if self.counters.steps % 32 == 0:
            self.slope = self.mean_votes * self.penalty // ((self.limit >> self.load_shift) + 1)
            self.steering.progress = min(
                ratio(self.counters.steps - self.steps_before, self.steps_in_all), <uint64_t>ONE
            )
        self.counters.steps += 1

    cdef inline int64_t net_score(self, uint64_t votes, uint64_t load) noexcept nogil:
        return votes - ((load >> self.load_shift) * self.slope >> 16)

    cdef inline bint fits(self, uint32_t part, uint32_t weight) noexcept nogil:
        return self.balance.loads[part] + load_of(&self.balance, part, weight) <= self.ceiling

    cdef uint32_t best_part(self, uint32_t voted, uint32_t home, uint32_t weight) noexcept nogil:
        """Clears the votes. A vertex of a part that is too full leaves if it fits elsewhere."""
        cdef const Balance* b = &self.balance
        cdef Tally tally = self.tally
        cdef uint64_t rest = b.loads[home] - min(load_of(b, home, weight), b.loads[home])
        cdef int64_t most = -(<int64_t>1 << 62), score
        cdef uint32_t best = home, part = lightest(b), i
        if rest < self.floor:
            most = <int64_t>1 << 62
        elif b.loads[home] <= self.ceiling:
            most = self.net_score(tally.scores[home], rest)
        if self.fits(part, weight) and self.net_score(0, b.loads[part]) > most:
            most = self.net_score(0, b.loads[part])
            best = part
        for i in range(voted):
            part = tally.voted[i]
            score = tally.scores[part]
            tally.scores[part] = 0
            if score > most and part != home and self.fits(part, weight):
                score = self.net_score(score, b.loads[part])
                if score > most:
                    most = score
                    best = part
        return best

    cdef uint32_t steered_part(self, uint32_t voted, uint32_t home, uint32_t weight,
                               int origin) noexcept nogil:
        """As `best_part`, with the prices of steering.pxd."""
        cdef const Balance* b = &self.balance
        cdef const Steering* s = &self.steering
        cdef Tally tally = self.tally
        cdef uint64_t rest = b.loads[home] - min(load_of(b, home, weight), b.loads[home]), load
        cdef uint64_t mean_votes = max(self.mean_votes >> MEAN_SHIFT, <uint64_t>FULL_VOTE)
        cdef int64_t most = -(<int64_t>1 << 62), score, bonus, for_origin = origin_bonus(s)
        cdef bint must_leave = s.is_strict and b.loads[home] > self.ceiling
        cdef uint32_t best = home, part, i
        voted = vote(tally, voted, lightest(b), 1)
        if origin != NO_ORIGIN:
            voted = vote(tally, voted, origin, 1)
        for i in range(voted):
            part = tally.voted[i]
            score = tally.scores[part]
            tally.scores[part] = 0
            if must_leave if part == home else not self.fits(part, weight):
                continue
            load = rest if part == home else b.loads[part]
            bonus = load_bonus(s, part, load) + for_origin * (<int>part == origin)
            score = self.net_score(score, load) + (bonus * <int64_t>mean_votes >> 16)
            if score > most or (score == most and part == home):
                most = score
                best = part
        return home if rest < self.floor else best

    cdef void move(self, const Vertex* v, uint32_t home, uint32_t part) noexcept nogil:
        cdef int left, entered
        cdef size_t pin
        for pin in range(v.degree):
            if self.notes[pin]:
                left = remove_pin(&self.counts, <Net*>self.notes[pin], home)
                entered = add_pin(&self.counts, <Net*>self.notes[pin], part)
                self.is_exact &= entered >= 0
                self.cut_change += (entered - left) * <int64_t>cost_of(v, pin)
        invariant(self.fits(part, v.weight), "a vertex moves only to a part that has room for it")
        remove_load(&self.balance, home, v.weight)
        add_load(&self.balance, part, v.weight)
        self.counters.moves += 1


cdef inline uint32_t pins_in(const Cell* cells, uint32_t used, uint32_t part) noexcept nogil:
    cdef uint32_t pins = 0, i
    for i in range(used):
        pins += cells[i].pins * (cells[i].part == part)
    return pins


cdef inline uint32_t draw(uint32_t pins, uint32_t most) noexcept nogil:
    """As `add_presence` has it."""
    return min(pins + (pins > 0), most)


cdef inline void add_row(vec* lanes, const uint8_t* row, size_t pieces, uint8_t most,
                         uint16_t votes) noexcept nogil:
    cdef size_t i
    for i in range(pieces):
        add_presence(lanes + 2 * i, row + 16 * i, most, splat(votes))
