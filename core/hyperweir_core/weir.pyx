"""`weir`: weighted votes, less a penalty for load. docs/algorithms.md gives the reasons.

A net has a quarter of a cache line: a tag (fingerprint, the step it was last seen, how many
parts it touched) and 12 bytes for its parts. Those are an exact bit mask up to K = 96, a ring
of the latest 12 parts up to K = 256, and of the latest 6 above.
"""
cimport cython
from libc.stdint cimport UINT16_MAX, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.balance cimport FINAL, Balance, lighter, lightest
from hyperweir_core.board cimport (
    BOARD_PARTS,
    Board,
    Ruler,
    adjust,
    board_winner,
    follow_loads,
    lead_of,
    take_board,
)
from hyperweir_core.buckets cimport (
    LEAST_BUCKETS,
    TAG_BYTES,
    WAYS,
    Buckets,
    hash_to_slots,
    search,
    slot_at,
    tag_of,
)
from hyperweir_core.engine cimport LOOKAHEAD, Engine, Vertex, cost_of
from hyperweir_core.simd cimport (
    add,
    bit_length,
    half,
    lowest_bit,
    matching_bytes,
    matching_pairs,
    prefetch,
    splat,
    vec,
)
from hyperweir_core.tally cimport Tally, vote

from math import isqrt


cdef enum Layout:
    MASK
    BYTE_RING
    WIDE_RING

cdef enum:
    SLOT_BYTES = 16
    COUNT = 0               # bytes of a slot
    STAMP = 1
    SET_BYTES = 12
    FINGERPRINT_MASK = ~0xFFFF
    COUNT_WRAP = 252        # then back by SET_BYTES, which keeps the place in either ring
    FULL_VOTE = 64
    BOARD_DEGREES = (1 << 15) // FULL_VOTE
    BOARD_FROM_DEGREE = 3   # below it, visiting the parts with votes is faster than a ring's board
    PADDING = 0x03020100    # an unused place i of a byte ring names part i % 4

    MEAN_SHIFT = 8          # the mean of the votes follows the last 256 vertices or so,
    LOCALITY_SHIFT = 7      # and locality, which looks at one vertex in eight, the last 1,024
    NEAR_STEPS = 4

    # The penalty at the limit, in 256ths of a mean vertex's votes.
    TIGHT_PENALTY = 180     # when the limit follows the stream
    SHUFFLED_PENALTY = 896  # under `final`, up to a locality of SHUFFLED 256ths,
    LOCAL_PENALTY = 64      # falling to this at a locality of LOCAL 256ths
    SHUFFLED = 26
    LOCAL = 102


cdef struct Trend:
    int64_t mean_votes      # times 256
    int64_t all_votes       # decaying sums; locality is near_votes / all_votes
    int64_t near_votes      # of nets seen 1 to 4 steps ago, less those seen 5 to 8 steps ago
    int64_t factor          # the present one of the penalties above
    uint64_t penalty        # in votes; it changes seldom, as the board is then worked out anew


cdef struct ByCount:
    uint64_t padding    # `votes` in the lane of each unused place of a byte ring's last four
    uint16_t votes
    uint16_t used       # a bit for each byte of the slot that the ring has filled
    uint16_t place      # the byte of the slot where the ring's next part goes
    uint16_t step       # added to the count for one more part


cdef struct Tables:
    uint16_t lanes[256][8]  # a byte of a mask, a lane to a bit
    uint16_t votes[256][8]  # by count, in every lane
    ByCount by_count[256]


@cython.final
cdef class Weir(Engine):
    cdef Buckets buckets
    cdef Layout layout
    cdef Trend* trend
    cdef Tables* tables
    cdef Board* board       # NULL for WIDE_RING
    cdef Ruler ruler

    def __init__(self, options):
        super().__init__(options)
        parts = options.parts
        self.layout = BYTE_RING if parts <= BOARD_PARTS else WIDE_RING
        if parts <= 8 * SET_BYTES:
            self.layout = MASK
        self.take_tally()
        self.board = take_board(self.arena, parts)
        self.tables = <Tables*>self.arena.scratch(sizeof(Tables))
        self.fill_tables(parts)
        self.trend = <Trend*>self.arena.state(sizeof(Trend))
        self.buckets.slot_bytes = SLOT_BYTES
        self.buckets.count = self.arena.fit(WAYS * SLOT_BYTES, LEAST_BUCKETS, 1)
        self.capacity = <uint64_t>WAYS * self.buckets.count
        self.buckets.data = <uint8_t*>self.arena.state(self.capacity * SLOT_BYTES)

    cdef int fill_tables(self, parts) except -1:
        cdef int width = 2 if self.layout == WIDE_RING else 1, count, filled, bit
        cdef ByCount* row
        for count in range(256):
            row = &self.tables.by_count[count]
            if count:
                # 1 / sqrt(count), and up to half less as the net nears every part anyway.
                root = isqrt((FULL_VOTE * FULL_VOTE << 16) // count)
                row.votes = (root * (2 * parts - min(count, parts)) // parts + 256) >> 9
            filled = min(count * width, <int>SET_BYTES)
            row.used = ((1 << filled) - 1) << TAG_BYTES
            row.place = TAG_BYTES + count * width % SET_BYTES
            row.step = 1 - SET_BYTES * (count + 1 >= COUNT_WRAP)
            if filled % 4:
                row.padding = (0x0001000100010001ULL << 16 * (filled % 4)) * row.votes
            for bit in range(8):
                self.tables.votes[count][bit] = row.votes
                self.tables.lanes[count][bit] = UINT16_MAX * (count >> bit & 1)
        return 0

    cdef void hash_keys(self, uint64_t* keys, uint32_t count) noexcept nogil:
        hash_to_slots(self.buckets, self.salt, keys, count)

    cdef inline void look_up(self, const Vertex* v) noexcept nogil:
        """Put each net's slot in `notes`. A net not seen before gets one, with no parts."""
        cdef Buckets buckets = Buckets(self.buckets.data, SLOT_BYTES, 0)
        cdef const uint64_t* nets = v.nets
        cdef void** notes = self.notes
        cdef uint8_t* slot
        cdef size_t pin
        for pin in range(v.degree):
            prefetch(slot_at(buckets, nets[pin + LOOKAHEAD] >> 32))
            slot = slot_at(buckets, nets[pin] >> 32)
            if (tag_of(slot) ^ <uint32_t>nets[pin]) >> 16:
                slot = self.find_or_enter(nets[pin])
            notes[pin] = slot

    cdef inline uint8_t* find_or_enter(self, uint64_t net) noexcept nogil:
        cdef Buckets buckets = Buckets(self.buckets.data, SLOT_BYTES, 0)
        cdef bint entered = False
        cdef uint8_t* slot = search(buckets, net, FINGERPRINT_MASK, self.counters, &entered)
        cdef uint32_t* words = <uint32_t*>slot
        if entered:
            words[1] = words[2] = words[3] = PADDING if self.layout == BYTE_RING else 0
        return slot

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        cdef uint64_t penalty = self.trend.penalty
        cdef uint32_t total
        self.look_up(v)
        self.follow_locality(v)
        if v.costs or v.degree >= BOARD_DEGREES or penalty > UINT16_MAX or self.layout == WIDE_RING:
            return self.winner(self.tally_votes(v), penalty)
        if self.layout == MASK:
            total = self.board_masks(v)
        elif v.degree >= BOARD_FROM_DEGREE:
            total = self.board_rings(v)
        else:
            return self.winner(self.tally_votes(v), penalty)
        self.follow_votes(total)
        if not total:
            return lightest(&self.balance)
        return board_winner(self.board, &self.balance, penalty)

    cdef inline uint32_t board_masks(self, const Vertex* v) noexcept nogil:
        cdef const vec* by_count = <const vec*>self.tables.votes
        cdef const vec* lanes = <const vec*>self.tables.lanes
        cdef void** notes = self.notes
        cdef vec* scores = <vec*>self.board.scores
        cdef vec votes, first, second, third, fourth, total = splat(0)
        cdef const uint8_t* slot
        cdef size_t pin, group
        for group in range(0, (self.balance.parts + 7) // 8, 4):
            first = second = third = fourth = total = splat(0)
            for pin in range(v.degree):
                slot = <uint8_t*>notes[pin]
                votes = by_count[slot[COUNT]]
                total = add(total, votes)
                slot += TAG_BYTES + group
                first = add(first, lanes[slot[0]] & votes)
                second = add(second, lanes[slot[1]] & votes)
                third = add(third, lanes[slot[2]] & votes)
                fourth = add(fourth, lanes[slot[3]] & votes)
            scores[group], scores[group + 1] = first, second
            scores[group + 2], scores[group + 3] = third, fourth
        return <uint16_t>half(total, 0)

    cdef inline uint32_t board_rings(self, const Vertex* v) noexcept nogil:
        # Votes go in fours, unused places included; `padding` adds those up to take them back.
        cdef const ByCount* by_count = self.tables.by_count
        cdef void** notes = self.notes
        cdef uint16_t* scores = self.board.scores
        cdef const uint8_t* slot
        cdef uint64_t padding = 0
        cdef uint32_t total = 0, count, votes
        cdef size_t pin, i
        for pin in range(v.degree):
            slot = <uint8_t*>notes[pin]
            count = slot[COUNT]
            votes = by_count[count].votes
            total += votes
            padding += by_count[count].padding
            vote_for_four(scores, slot + TAG_BYTES, votes)
            if count > 4:
                vote_for_four(scores, slot + TAG_BYTES + 4, votes)
                if count > 8:
                    vote_for_four(scores, slot + TAG_BYTES + 8, votes)
        for i in range(4):
            scores[i] -= <uint16_t>(padding >> 16 * i)
        return total

    cdef inline uint32_t tally_votes(self, const Vertex* v) noexcept nogil:
        cdef Tally tally = self.tally
        cdef uint32_t voted = 0, pin, count, bits, i
        cdef const uint8_t* parts
        cdef int64_t votes, total = 0
        for pin in range(v.degree):
            count = (<uint8_t*>self.notes[pin])[COUNT]
            parts = <uint8_t*>self.notes[pin] + TAG_BYTES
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
        self.follow_votes(total)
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
            score = <int64_t>(tally.scores[part] - (lead_of(ruler, b.loads[part]) * penalty >> 16))
            tally.scores[part] = 0
            if score >= most and b.loads[part] < ruler.limit:
                if score > most or lighter(b, part, best):
                    most, best = score, part
        return best

    cdef inline void follow_votes(self, int64_t votes) noexcept nogil:
        cdef Trend* t = self.trend
        cdef uint64_t steps = self.counters.steps
        votes = 256 * min(votes, <int64_t>1 << 42) - t.mean_votes
        if steps >> MEAN_SHIFT:
            t.mean_votes += votes >> MEAN_SHIFT
        else:
            t.mean_votes += votes >> bit_length(steps + 1) - 1
        if steps % 32 == 0 or steps < 32:
            t.penalty = <uint64_t>(t.mean_votes >> 4) * t.factor >> 12

    cdef inline void follow_locality(self, const Vertex* v) noexcept nogil:
        cdef Trend* t = self.trend
        cdef uint64_t steps = self.counters.steps
        cdef int64_t total = 0, near = 0, votes, locality
        cdef const uint8_t* slot
        cdef uint8_t age
        cdef size_t pin
        if self.balance.rule != FINAL or self.balance.max_lead:
            t.factor = TIGHT_PENALTY
            return
        if steps * 0x9E3779B97F4A7C15ULL >> 61:     # one in eight, in step with no sensor's cycle
            return
        for pin in range(v.degree):
            slot = <uint8_t*>self.notes[pin]
            votes = self.tables.by_count[slot[COUNT]].votes
            age = steps - slot[STAMP] - 1
            total += votes
            near += votes * (2 * <int>(age < NEAR_STEPS) - <int>(age < 2 * NEAR_STEPS))
        t.all_votes += 256 * total - (t.all_votes >> LOCALITY_SHIFT)
        t.near_votes += 256 * near - (t.near_votes >> LOCALITY_SHIFT)
        if t.near_votes * 256 <= t.all_votes * SHUFFLED:
            t.factor = SHUFFLED_PENALTY
        elif t.near_votes * 256 >= t.all_votes * LOCAL:
            t.factor = LOCAL_PENALTY
        else:
            locality = t.near_votes // (max(t.all_votes, 0) // 256 + 1) - SHUFFLED
            t.factor = SHUFFLED_PENALTY - locality * (SHUFFLED_PENALTY - LOCAL_PENALTY) // (
                LOCAL - SHUFFLED
            )

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        # Whether the part is new to a net cannot be predicted, so nothing branches on it:
        # a known part is written over the count and the stamp, which are written next.
        cdef const ByCount* by_count = self.tables.by_count
        cdef void** notes = self.notes
        cdef uint32_t stamp = <uint8_t>self.counters.steps << 8, bit = 1 << part % 8, count, fresh
        cdef size_t byte = TAG_BYTES + part // 8, pin
        cdef uint8_t* slot
        if self.layout == MASK:
            for pin in range(v.degree):
                slot = <uint8_t*>notes[pin]
                (<uint16_t*>slot)[0] = stamp + slot[COUNT] + (not slot[byte] & bit)
                slot[byte] |= bit
        elif self.layout == BYTE_RING:
            for pin in range(v.degree):
                slot = <uint8_t*>notes[pin]
                count = slot[COUNT]
                fresh = -<int>(not matching_bytes(slot, part) & by_count[count].used)
                slot[by_count[count].place & fresh] = part
                (<uint16_t*>slot)[0] = stamp + count + (by_count[count].step & fresh)
        else:
            for pin in range(v.degree):
                slot = <uint8_t*>notes[pin]
                count = slot[COUNT]
                fresh = -<int>(not matching_pairs(slot, part) & by_count[count].used)
                (<uint16_t*>(slot + (by_count[count].place & fresh)))[0] = part
                (<uint16_t*>slot)[0] = stamp + count + (by_count[count].step & fresh)
        if self.board:
            follow_loads(self.board, &self.balance, part, v)

    cdef bint intact(self) noexcept nogil:
        cdef uint32_t index
        cdef const uint8_t* slot
        for index in range(WAYS * self.buckets.count):
            slot = slot_at(self.buckets, index)
            if tag_of(slot) and not self.set_intact(slot + TAG_BYTES, slot[COUNT]):
                return False
        return True

    cdef bint set_intact(self, const uint8_t* parts, uint32_t count) noexcept nogil:
        cdef uint32_t most = self.balance.parts, i, j
        if self.layout == MASK:
            for i in range(most, 8 * SET_BYTES):
                if parts[i // 8] >> i % 8 & 1:
                    return False
        elif self.layout == BYTE_RING:
            for i in range(SET_BYTES):
                if parts[i] >= most or (i >= count and parts[i] != i % 4):
                    return False
                for j in range(i if i < count else 0):
                    if parts[j] == parts[i]:    # twice the votes could overflow a lane
                        return False
        else:
            for i in range(SET_BYTES // 2):
                if (<const uint16_t*>parts)[i] >= most:
                    return False
        return count < COUNT_WRAP


cdef inline void vote_for_four(uint16_t* scores, const uint8_t* parts,
                               uint16_t votes) noexcept nogil:
    scores[parts[0]] += votes
    scores[parts[1]] += votes
    scores[parts[2]] += votes
    scores[parts[3]] += votes
