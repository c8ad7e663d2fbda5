"""Algorithm 2 of the paper, `minmax`: each part keeps the set of its nets.

For each open part, count the nets of the vertex that it already has. Take the part with most.

The paper's sets grow without end. Ours share one table of (part, net) hashes, so that no part runs
out before the others, and a full table evicts. A tie goes to the lighter part, not to the first.
The plain version is `MinMax` in tests/support/models.py.
"""
from libc.stdint cimport uint32_t, uint64_t

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.base.probing cimport Table, after, occupied, probe, vacate
from hyperweir_core.base.simd cimport prefetch
from hyperweir_core.engine.balance cimport is_open
from hyperweir_core.engine.loop cimport Engine, Vertex, cost_of
from hyperweir_core.engine.tally cimport vote, winner


cdef inline uint64_t pair_hash(uint64_t net, uint64_t part) noexcept nogil:
    return mix(net + part) | 1


cdef class PartToNet(Engine):
    """`minmax`: keeps the set of nets of each part, as the paper first states it."""

    cdef Table pairs

    def __init__(self, options):
        super().__init__(options)
        self.take_tally()
        self.pairs.stride = 1
        self.pairs.slots = self.arena.fit(8, 64, 1)
        self.pairs.words = <uint64_t*>self.arena.state(<uint64_t>8 * self.pairs.slots)
        self.capacity = <uint64_t>self.pairs.slots * 4 // 5

    def absorb_nets(self, saved):
        cdef uint64_t hashed
        for data in saved.pieces(2, 8):
            for hashed in memoryview(data).cast("Q"):
                if hashed:
                    self.add_pair(hashed)
        return True

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        cdef Table pairs = self.pairs
        cdef uint32_t voted = 0, ahead = 1 + 16 // (v.degree + 1), part, pin
        cdef uint64_t saved
        for part in range(self.balance.parts):
            if not is_open(&self.balance, part):
                continue
            saved = 0
            for pin in range(v.degree):
                prefetch(pairs.words + scale(pair_hash(v.nets[pin], part + ahead), pairs.slots))
                if pairs.words[probe(pairs, pair_hash(v.nets[pin], part))]:
                    saved += cost_of(v, pin)
            if saved:
                voted = vote(self.tally, voted, part, saved)
        return winner(self.tally, voted, &self.balance)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef uint32_t pin
        for pin in range(v.degree):
            self.add_pair(pair_hash(v.nets[pin], part))

    cdef void add_pair(self, uint64_t hashed) noexcept nogil:
        cdef Table pairs = self.pairs
        cdef uint32_t slot
        if pairs.words[probe(pairs, hashed)]:
            return
        if self.counters.entries < self.capacity:
            self.counters.entries += 1
        else:
            # A neighbour goes, which keeps the table evenly filled.
            slot = scale(hashed, pairs.slots)
            while not pairs.words[slot]:
                slot = after(pairs, slot)
            vacate(pairs, slot)
            self.counters.evictions += 1
        pairs.words[probe(pairs, hashed)] = hashed

    cdef bint intact(self) noexcept nogil:
        return occupied(self.pairs) == self.counters.entries <= self.capacity
