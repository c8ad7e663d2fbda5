"""Algorithm 4 of the paper, `minmax-l`: each net keeps at most `ell` of its parts.

Nets vote as in `minmax-n2p`. If a net's list is full, the chosen part replaces a random one.

The paper has a list for every net. We know a net by a fingerprint, and a full table evicts nets.
The plain version is `ShortLists` in tests/support/models.py.
"""
cimport cython
from libc.string cimport memcpy
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.buckets cimport (
    MIN_BUCKETS,
    NO_CLOCK,
    MAX_RESIZES,
    TAG_BYTES,
    WAYS,
    Buckets,
    Resizes,
    carry_over,
    find_slots,
    search,
    set_resizes,
    slot_at,
    tag_of,
)
from hyperweir_core.base.hashing cimport LOOKAHEAD, mix, scale
from hyperweir_core.base.simd cimport matching_pairs, prefetch
from hyperweir_core.engine.balance cimport admit
from hyperweir_core.engine.board cimport BOARD_PARTS, Board, board_winner, follow_loads, take_board
from hyperweir_core.engine.loop cimport Engine, Vertex, cost_of, count_placed
from hyperweir_core.engine.tally cimport Tally, vote, winner


cdef enum:
    FINGERPRINT_MASK = ~0xFF
    SPARE_LANES = 8         # of the board, which the unused places of a list vote for
    BOARD_FROM_DEGREE = 3   # below it, visiting the parts with votes is faster
    USUAL_ELL = 5           # gets loops of a fixed length


cdef inline uint16_t* list_of(uint8_t* slot) noexcept nogil:
    return <uint16_t*>(slot + TAG_BYTES)


cdef inline bint listed(uint8_t* slot, uint32_t ell, uint32_t part) noexcept nogil:
    cdef uint32_t i
    if ell <= 6:
        return (matching_pairs(slot, part) >> TAG_BYTES) & ((1 << 2 * slot[0]) - 1) != 0
    for i in range(slot[0]):
        if list_of(slot)[i] == part:
            return True
    return False


@cython.final
cdef class Lists(Engine):
    """`minmax-l`: remembers a short list of parts for each net."""

    cdef Buckets buckets
    cdef Resizes resizes
    cdef Board* board       # NULL above BOARD_PARTS
    cdef uint32_t ell

    def __init__(self, options):
        super().__init__(options)
        self.take_tally()
        self.board = take_board(self.arena, self.balance.parts)
        self.ell = options.ell
        self.buckets.slot_bytes = (TAG_BYTES + 2 * self.ell + 15) // 16 * 16
        self.buckets.count = self.arena.fit(WAYS * self.buckets.slot_bytes, MIN_BUCKETS, 1)
        self.capacity = <uint64_t>WAYS * self.buckets.count
        self.buckets.data = <uint8_t*>self.arena.state(self.capacity * self.buckets.slot_bytes)

    def set_earlier_sizes(self, sizes):
        set_resizes(&self.resizes, sizes, self.buckets.count)
        super().set_earlier_sizes(sizes)

    def absorb_nets(self, saved):
        cdef size_t size = self.buckets.slot_bytes, i
        cdef uint32_t index = 0, tag
        cdef View view
        if len(saved.earlier_sizes) >= MAX_RESIZES:
            return False
        self.set_earlier_sizes([*saved.earlier_sizes, saved.sizes[2] // (WAYS * size)])
        for view in map(View, saved.pieces(2, size)):
            for i in range(view.size // size):
                memcpy(&tag, view.data + i * size, TAG_BYTES)
                if tag:
                    memcpy(
                        carry_over(
                            self.buckets, &self.resizes, index, tag, FINGERPRINT_MASK, self.counters
                        ),
                        view.data + i * size,
                        size,
                    )
                index += 1
        return True

    cdef void hash_keys(self, uint64_t* keys, uint32_t count) noexcept nogil:
        find_slots(self.buckets, &self.resizes, self.salt, keys, count)

    cdef inline uint8_t* look_up(self, Buckets buckets, const uint64_t* net) noexcept nogil:
        cdef uint8_t* slot = slot_at(buckets, net[0] >> 32)
        prefetch(slot_at(buckets, net[LOOKAHEAD] >> 32))
        return self.find_or_enter(net[0]) if (tag_of(slot) ^ <uint32_t>net[0]) >> 8 else slot

    cdef uint8_t* find_or_enter(self, uint64_t net) noexcept nogil:
        cdef bint entered = False
        cdef uint8_t* slot = search(
            self.buckets, net, FINGERPRINT_MASK, NO_CLOCK, self.counters, &entered
        )
        cdef uint32_t i
        if entered:
            for i in range(self.ell):
                list_of(slot)[i] = BOARD_PARTS + i % SPARE_LANES
        return slot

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
            count_placed(self, block + i, part, True, True)
        return count

    cdef inline uint32_t elect(self, const Vertex* v) noexcept nogil:
        cdef Buckets buckets = self.buckets
        cdef Tally tally = self.tally
        cdef uint32_t voted = 0, pin, i
        cdef uint8_t* slot
        cdef uint64_t cost
        if self.board and not v.costs and BOARD_FROM_DEGREE <= v.degree < 1 << 15:
            if self.ell == USUAL_ELL:
                return self.choose_on_board(v, Buckets(buckets.data, 16, 0), USUAL_ELL)
            return self.choose_on_board(v, buckets, self.ell)
        for pin in range(v.degree):
            self.notes[pin] = slot = self.look_up(buckets, v.nets + pin)
            cost = cost_of(v, pin)
            if cost:
                for i in range(slot[0]):
                    voted = vote(tally, voted, list_of(slot)[i], cost)
        return winner(tally, voted, &self.balance)

    cdef inline uint32_t choose_on_board(self, const Vertex* v, Buckets buckets,
                                         uint32_t ell) noexcept nogil:
        cdef uint16_t* scores = self.board.scores
        cdef void** notes = self.notes
        cdef const uint64_t* nets = v.nets
        cdef uint8_t* slot
        cdef size_t pin, i
        for pin in range(v.degree):
            notes[pin] = slot = self.look_up(buckets, nets + pin)
            for i in range(ell):
                scores[list_of(slot)[i]] += 1
        return board_winner(self.board, &self.balance, 0)

    cdef inline void remember(self, const Vertex* v, uint32_t part) noexcept nogil:
        if self.ell == USUAL_ELL:
            self.add_part(v, part, USUAL_ELL)
        else:
            self.add_part(v, part, self.ell)
        if self.board:
            follow_loads(self.board, &self.balance, part, v)

    cdef inline void add_part(self, const Vertex* v, uint32_t part, uint32_t ell) noexcept nogil:
        cdef uint64_t draw = mix(self.salt + self.counters.steps) | 1
        cdef const uint64_t* nets = v.nets
        cdef void** notes = self.notes
        cdef uint32_t count
        cdef uint8_t* slot
        cdef size_t pin
        for pin in range(v.degree):
            slot = <uint8_t*>notes[pin]
            if not listed(slot, ell, part):
                count = slot[0]
                slot[0] = min(count + 1, ell)
                list_of(slot)[count if count < ell else scale(nets[pin] * draw, ell)] = part

    cdef bint intact(self) noexcept nogil:
        cdef uint32_t index, i, part
        cdef uint8_t* slot
        for index in range(WAYS * self.buckets.count):
            slot = slot_at(self.buckets, index)
            if tag_of(slot):
                for i in range(self.ell):
                    part = list_of(slot)[i]
                    if part >= self.balance.parts if i < slot[0] else (
                        part != BOARD_PARTS + i % SPARE_LANES
                    ):
                        return False
            if slot[0] > self.ell:
                return False
        return True
