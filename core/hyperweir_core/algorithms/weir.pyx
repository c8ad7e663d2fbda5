"""`weir`: weighted votes, less a penalty for load. docs/algorithms.md gives the reasons.

A net has a quarter of a cache line: a tag (fingerprint, the step it was last seen, how many
parts it touched) and 12 bytes for its parts. Those are an exact bit mask up to K = 96, a ring
of the latest 12 parts up to K = 256, and of the latest 6 above.
"""
cimport cython
from libc.stdint cimport UINT16_MAX, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.base.buckets cimport (
    LEAST_BUCKETS,
    TAG_BYTES,
    WAYS,
    Buckets,
    hash_to_slots,
    search,
    slot_at,
    tag_of,
)
from hyperweir_core.base.hashing cimport LOOKAHEAD
from hyperweir_core.base.simd cimport (
    add,
    bit_length,
    half,
    lowest_bit,
    matching_bytes,
    matching_pairs,
    prefetch,
    seldom,
    splat,
    vec,
)
from hyperweir_core.engine.balance cimport FINAL, Balance, admit, lighter, lightest
from hyperweir_core.engine.board cimport (
    BOARD_PARTS,
    Board,
    Ruler,
    adjust,
    board_winner,
    follow_loads,
    lead_of,
    take_board,
)
from hyperweir_core.engine.loop cimport Engine, Vertex, cost_of, settle
from hyperweir_core.engine.tally cimport Tally, vote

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
    LOCALITY_SHIFT = 6      # and locality, which looks at one vertex in 16, the last 1,024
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
    uint64_t padding    # a lane for each of parts 0 to 3: what a byte ring's unused places vote
    uint16_t votes
    uint16_t used       # a bit for each byte of the slot that the ring has filled
    uint8_t place[2]    # for a known part and a new one: the byte of the slot where it goes,
    uint8_t count[2]    # and the count after that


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
        cdef int width = 2 if self.layout == WIDE_RING else 1, count, filled, place, bit
        cdef ByCount* row
        for count in range(256):
            row = &self.tables.by_count[count]
            if count:
                # 1 / sqrt(count), and up to half less as the net nears every part anyway.
                root = isqrt((FULL_VOTE * FULL_VOTE << 16) // count)
                row.votes = (root * (2 * parts - min(count, parts)) // parts + 256) >> 9
            filled = min(count * width, <int>SET_BYTES)
            row.used = ((1 << filled) - 1) << TAG_BYTES
            row.place[1] = TAG_BYTES + count * width % SET_BYTES
            row.count[0], row.count[1] = count, count + 1 - SET_BYTES * (count + 1 >= COUNT_WRAP)
            for place in range(filled, 4 if filled <= 4 else SET_BYTES):
                row.padding += <uint64_t>row.votes << 16 * (place % 4)
            for bit in range(8):
                self.tables.votes[count][bit] = row.votes
                self.tables.lanes[count][bit] = UINT16_MAX * (count >> bit & 1)
        return 0

    cdef void hash_keys(self, uint64_t* keys, uint32_t count) noexcept nogil:
        hash_to_slots(self.buckets, self.salt, keys, count)

    # An override cannot be inlined, so these two only pass the call on.
    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        return self.elect(v)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        self.remember(v, part)

    cdef uint32_t place_block(self, const Vertex* block, uint32_t count,
                              int32_t* parts) noexcept nogil:
        cdef uint32_t part
        cdef size_t i
        for i in range(count):
            admit(&self.balance, block[i].weight)
            parts[i] = part = self.elect(block + i)
            self.remember(block + i, part)
            settle(self, block + i, part, True, True)
        return count

    cdef inline uint8_t* look_up(self, uint8_t* table, const uint64_t* net) noexcept nogil:
        """A net's slot. One not seen before gets a slot with no parts."""
        cdef Buckets buckets = Buckets(table, SLOT_BYTES, 0)
        cdef uint8_t* slot = slot_at(buckets, (<const uint32_t*>net)[1])
        prefetch(slot_at(buckets, net[LOOKAHEAD] >> 32))
        if seldom((<uint16_t*>slot)[1] != (<const uint16_t*>net)[1]):   # the fingerprints
            return self.find_or_enter(net[0])
        return slot

    cdef uint8_t* find_or_enter(self, uint64_t net) noexcept nogil:
        cdef Buckets buckets = Buckets(self.buckets.data, SLOT_BYTES, 0)
        cdef bint entered = False
        cdef uint8_t* slot = search(buckets, net, FINGERPRINT_MASK, self.counters, &entered)
        cdef uint32_t* words = <uint32_t*>slot
        if entered:
            words[1] = words[2] = words[3] = PADDING if self.layout == BYTE_RING else 0
        return slot

    cdef inline uint32_t elect(self, const Vertex* v) noexcept nogil:
        # Each way of voting also leaves the nets' slots in `notes`.
        cdef uint64_t penalty = self.trend.penalty
        cdef uint32_t total
        if v.costs or v.degree >= BOARD_DEGREES or penalty > UINT16_MAX or self.layout == WIDE_RING:
            return self.winner(self.tally_votes(v), penalty)
        if self.layout == MASK:
            total = self.board_masks(v)
        elif v.degree >= BOARD_FROM_DEGREE:
            total = self.board_rings(v)
        else:
            return self.winner(self.tally_votes(v), penalty)
        self.follow_locality(v)
        self.follow_votes(total)
        if not total:
            return lightest(&self.balance)
        return board_winner(self.board, &self.balance, penalty)

    cdef inline uint32_t board_masks(self, const Vertex* v) noexcept nogil:
        cdef uint32_t total = self.board_32_parts(v, 0, True)
        cdef size_t byte
        for byte in range(4, (self.balance.parts + 7) // 8, 4):
            self.board_32_parts(v, byte, False)
        return total

    cdef inline uint32_t board_32_parts(self, const Vertex* v, size_t byte,
                                        bint is_first) noexcept nogil:
        cdef const vec* by_count = <const vec*>self.tables.votes
        cdef const vec* lanes = <const vec*>self.tables.lanes
        cdef const uint64_t* nets = v.nets
        cdef uint8_t* table = self.buckets.data
        cdef void** notes = self.notes
        cdef vec* scores = <vec*>self.board.scores + byte
        cdef vec votes, first, second, third, fourth, total
        cdef uint8_t* slot
        cdef size_t pin, bits
        first = second = third = fourth = total = splat(0)
        for pin in range(v.degree):
            if is_first:
                notes[pin] = slot = self.look_up(table, nets + pin)
            else:
                slot = <uint8_t*>notes[pin]
            votes = by_count[slot[COUNT]]
            total = add(total, votes)
            bits = (<uint32_t*>(slot + TAG_BYTES + byte))[0]
            first = add(first, lanes[bits & 255] & votes)
            second = add(second, lanes[bits >> 8 & 255] & votes)
            third = add(third, lanes[bits >> 16 & 255] & votes)
            fourth = add(fourth, lanes[bits >> 24] & votes)
        scores[0], scores[1], scores[2], scores[3] = first, second, third, fourth
        return <uint16_t>half(total, 0)

    cdef inline uint32_t board_rings(self, const Vertex* v) noexcept nogil:
        # A ring votes with its first four places or with all, used or not, as that costs less
        # than another branch. `padding` adds up the unused ones to take them back.
        cdef const ByCount* by_count = self.tables.by_count
        cdef const uint64_t* nets = v.nets
        cdef uint8_t* table = self.buckets.data
        cdef void** notes = self.notes
        cdef uint16_t* scores = self.board.scores
        cdef uint8_t* slot
        cdef uint64_t padding = 0
        cdef uint32_t total = 0, count, votes
        cdef size_t pin, i
        for pin in range(v.degree):
            notes[pin] = slot = self.look_up(table, nets + pin)
            count = slot[COUNT]
            votes = by_count[count].votes
            total += votes
            padding += by_count[count].padding
            vote_for_four(scores, slot + TAG_BYTES, votes)
            if count > 4:
                vote_for_four(scores, slot + TAG_BYTES + 4, votes)
                vote_for_four(scores, slot + TAG_BYTES + 8, votes)
        for i in range(4):
            scores[i] -= <uint16_t>(padding >> 16 * i)
        return total

    cdef inline uint32_t tally_votes(self, const Vertex* v) noexcept nogil:
        cdef Tally tally = self.tally
        cdef uint32_t voted = 0, pin, count, bits, i
        cdef uint8_t* slot
        cdef const uint8_t* parts
        cdef int64_t votes, total = 0
        for pin in range(v.degree):
            self.notes[pin] = slot = self.look_up(self.buckets.data, v.nets + pin)
            count, parts = slot[COUNT], slot + TAG_BYTES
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
        self.follow_locality(v)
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
        if (steps >> 2) * 0x9E3779B97F4A7C15ULL >> 60:  # runs of 4, in step with no sensor's cycle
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

    cdef inline void remember(self, const Vertex* v, uint32_t part) noexcept nogil:
        # Whether the part is new to a net cannot be predicted, so nothing branches on it:
        # a known part is written over the count and the stamp, which are written next.
        cdef const ByCount* by_count = self.tables.by_count
        cdef void** notes = self.notes
        cdef uint32_t stamp = <uint8_t>self.counters.steps << 8, bit = 1 << part % 8, known
        cdef size_t byte = TAG_BYTES + part // 8, pin, is_new
        cdef const ByCount* row
        cdef uint8_t* slot
        if self.layout == MASK:
            for pin in range(v.degree):
                slot = <uint8_t*>notes[pin]
                known = slot[byte]
                slot[byte] = known | bit
                (<uint16_t*>slot)[0] = stamp + slot[COUNT] + ((known | bit) > known)
        elif self.layout == BYTE_RING:
            for pin in range(v.degree):
                slot = <uint8_t*>notes[pin]
                row = by_count + slot[COUNT]
                is_new = not matching_bytes(slot, part) & row.used
                slot[row.place[is_new]] = part
                (<uint16_t*>slot)[0] = stamp + row.count[is_new]
        else:
            for pin in range(v.degree):
                slot = <uint8_t*>notes[pin]
                row = by_count + slot[COUNT]
                is_new = not matching_pairs(slot, part) & row.used
                (<uint16_t*>(slot + row.place[is_new]))[0] = part
                (<uint16_t*>slot)[0] = stamp + row.count[is_new]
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
    cdef size_t four = (<const uint32_t*>parts)[0]
    scores[four & 255] += votes
    scores[four >> 8 & 255] += votes
    scores[four >> 16 & 255] += votes
    scores[four >> 24] += votes
