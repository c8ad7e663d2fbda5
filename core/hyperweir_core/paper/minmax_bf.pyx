"""Algorithm 5 of the paper, `minmax-bf`: a Bloom filter holds the (net, part) pairs.

For each open part, count the vertex's nets that the filter has with it. Take the part with most.

The paper hashes each pair, and its filter fills up. We hash only the net. Each hash names a row
with one bit a part, so a few wide ANDs answer for all parts. A row holds two generations side by
side. When the young one is a quarter full, the old one is cleared and takes its place.
Votes are added in bit planes: plane i holds bit i of every part's score.
The plain version is `Bloom` in tests/support/models.py.
"""
cimport cython
from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.hashing cimport LOOKAHEAD, scale
from hyperweir_core.base.simd cimport any_bit, bit_length, half, lowest_bit, pair, prefetch, vec
from hyperweir_core.engine.balance cimport Balance, is_open, lighter, lightest
from hyperweir_core.engine.loop cimport Engine, Vertex, cost_of


cdef enum:
    MAX_HASHES = 64
    USUAL_HASHES = 4    # gets loops of a fixed length
    BLOCK_ROWS = 64     # the top 6 bits of a hash choose among them
    PLANES = 57     # 2**24 nets a vertex, each with a cost below 2**32


cdef inline uint64_t rehash(uint64_t hashed) noexcept nogil:
    return hashed * 0xD1342543DE82EF95ULL + 0x9E3779B97F4A7C15ULL


cdef inline size_t block_of(uint64_t hashed, uint32_t row_count) noexcept nogil:
    # A net's rows lie close together, so that it costs one TLB miss and not one a hash.
    return scale(hashed, row_count - BLOCK_ROWS + 1)


cdef inline uint64_t turn(uint64_t bits, uint32_t by) noexcept nogil:
    return (bits >> by) | (bits << ((64 - by) & 63))


cdef inline uint32_t turn_of(uint64_t hashed) noexcept nogil:
    # With 64 parts or fewer a row is turned by its hash, so that a small K uses all its bits.
    return (hashed >> 52) & 63


@cython.final
cdef class Bloom(Engine):
    """`minmax-bf`: keeps the pairs of net and part in a Bloom filter."""

    cdef vec* rows
    cdef vec* planes          # PLANES for each of the `width` vectors
    cdef vec* closed          # parts found closed under `closed_at`; saves looking again
    cdef vec* best
    cdef uint64_t* young      # which generation takes new pairs: 0 or 1
    cdef uint64_t closed_at
    cdef uint32_t changes     # of the balance, at that time
    cdef uint32_t row_count, hash_count
    cdef uint32_t width       # vectors in a set of parts
    cdef uint32_t stride      # vectors in a row
    cdef bint narrow          # both generations share one vector

    def __init__(self, options):
        super().__init__(options)
        self.hash_count = min(options.hashes, MAX_HASHES)
        self.narrow = self.balance.parts <= 64
        self.width = (self.balance.parts + 127) // 128
        self.stride = 1 if self.narrow else 2 * self.width
        self.planes = <vec*>self.arena.scratch(16 * PLANES * self.width)
        self.closed = <vec*>self.arena.scratch(16 * self.width)
        self.best = <vec*>self.arena.scratch(16 * self.width)
        self.young = <uint64_t*>self.arena.state(8)
        wanted = max(BLOCK_ROWS, (options.bits or 0) // (128 * self.stride))
        self.row_count = self.arena.fit(16 * self.stride, wanted, 1)
        if options.bits:
            self.row_count = min(wanted, self.row_count)
        self.rows = <vec*>self.arena.state(<uint64_t>16 * self.stride * self.row_count)
        self.capacity = <uint64_t>self.row_count * max(self.balance.parts, 64) // 4

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        cdef uint32_t depth, part, w, i
        if self.hash_count != USUAL_HASHES:
            depth = self.vote(v, self.hash_count, self.narrow)
        elif self.narrow:
            depth = self.vote(v, USUAL_HASHES, True)
        else:
            depth = self.vote(v, USUAL_HASHES, False)
        part = self.winner(depth)
        for w in range(self.width):
            for i in range(depth):
                self.planes[w * PLANES + i] = pair(0, 0)
        return part

    cdef inline uint32_t vote(self, const Vertex* v, uint32_t hash_count,
                              bint narrow) noexcept nogil:
        """Returns the number of planes in use."""
        cdef const vec* found[MAX_HASHES]
        cdef const vec* rows = self.rows
        cdef vec* planes = self.planes
        cdef size_t width = self.width, stride = 1 if narrow else self.stride, pin, i, w
        cdef uint32_t row_count = self.row_count, depth = 0
        cdef uint64_t total = 0, cost, hashed, ahead, low, high
        cdef const vec* block
        cdef const vec* block_ahead
        cdef vec first, second
        for pin in range(v.degree):
            hashed = v.nets[pin]
            ahead = v.nets[pin + LOOKAHEAD // 2]
            cost = cost_of(v, pin)
            total += cost
            depth = bit_length(total | 1)
            low = high = ~<uint64_t>0
            block = rows + block_of(hashed, row_count) * stride
            block_ahead = rows + block_of(ahead, row_count) * stride
            for i in range(hash_count):
                hashed = rehash(hashed)
                ahead = rehash(ahead)
                prefetch(block_ahead + (ahead >> 58) * stride)
                found[i] = block + (hashed >> 58) * stride
                if narrow:
                    low &= turn(half(found[i][0], 0), turn_of(hashed))
                    high &= turn(half(found[i][0], 1), turn_of(hashed))
            if narrow:
                add_votes(planes, depth, pair(low | high, 0), cost)
                continue
            for w in range(width):
                first = found[0][w]
                second = found[0][width + w]
                for i in range(1, hash_count):
                    first &= found[i][w]
                    second &= found[i][width + w]
                add_votes(planes + w * PLANES, depth, first | second, cost)
        return depth

    cdef uint32_t winner(self, uint32_t depth) noexcept nogil:
        cdef const Balance* b = &self.balance
        cdef uint64_t* closed = <uint64_t*>self.closed
        cdef uint32_t best = b.parts, part, w
        cdef uint64_t bits
        if self.closed_at != b.limit or self.changes != b.changes:
            self.closed_at = b.limit
            self.changes = b.changes
            for w in range(self.width):
                self.closed[w] = pair(0, 0)
        while best == b.parts:
            if not self.find_best(depth):
                return lightest(b)
            for w in range(2 * self.width):
                bits = half(self.best[w // 2], w % 2)
                while bits:
                    part = 64 * w + lowest_bit(bits)
                    bits &= bits - 1
                    if part >= b.parts or not is_open(b, part):
                        closed[w] |= <uint64_t>1 << (part % 64)
                    elif best == b.parts or lighter(b, part, best):
                        best = part
        return best

    cdef bint find_best(self, uint32_t depth) noexcept nogil:
        """Mark the parts with the top score among those not known closed; false if it is 0."""
        cdef bint scored = False
        cdef uint32_t w
        cdef vec some
        for w in range(self.width):
            self.best[w] = ~self.closed[w]
        while depth:
            depth -= 1
            some = pair(0, 0)
            for w in range(self.width):
                some |= self.best[w] & self.planes[w * PLANES + depth]
            if any_bit(some):
                scored = True
                for w in range(self.width):
                    self.best[w] &= self.planes[w * PLANES + depth]
        return scored

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        if self.hash_count != USUAL_HASHES:
            self.remember(v, part, self.hash_count, self.narrow)
        elif self.narrow:
            self.remember(v, part, USUAL_HASHES, True)
        else:
            self.remember(v, part, USUAL_HASHES, False)
        if self.counters.entries >= self.capacity:
            self.age()

    cdef inline void remember(self, const Vertex* v, uint32_t part, uint32_t hash_count,
                              bint narrow) noexcept nogil:
        cdef uint64_t* words = <uint64_t*>self.rows + self.young[0] * self.stride + part // 64
        cdef uint32_t row_words = 2 * self.stride, row_count = self.row_count, pin, _i
        cdef uint64_t hashed, bit, fresh = 0
        cdef uint64_t* block
        cdef uint64_t* word
        for pin in range(v.degree):
            hashed = v.nets[pin]
            block = words + block_of(hashed, row_count) * row_words
            for _i in range(hash_count):
                hashed = rehash(hashed)
                word = block + (hashed >> 58) * row_words
                bit = <uint64_t>1 << ((part + (turn_of(hashed) if narrow else 0)) % 64)
                fresh += (word[0] & bit) == 0
                word[0] |= bit
        self.counters.entries += fresh

    cdef void age(self) noexcept nogil:
        cdef uint64_t* words
        cdef uint32_t row, i
        self.young[0] ^= 1
        for row in range(self.row_count):
            words = <uint64_t*>(self.rows + <size_t>row * self.stride)
            for i in range(self.stride):
                words[self.young[0] * self.stride + i] = 0
        self.counters.entries = 0
        self.counters.evictions += 1

    cdef bint intact(self) noexcept nogil:
        return self.young[0] <= 1


cdef inline void add_votes(vec* planes, uint32_t depth, vec parts, uint64_t cost) noexcept nogil:
    cdef vec carry, plane
    cdef uint32_t i
    while cost:
        carry = parts
        for i in range(<uint32_t>lowest_bit(cost), depth):
            plane = planes[i]
            planes[i] = plane ^ carry
            carry &= plane
        cost &= cost - 1
