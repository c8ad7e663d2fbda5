"""An estimate of the cut in fixed memory: the exact cut of a hash-sample of the nets, scaled up.

The low half of a net's hash says whether it is in the sample. When the table is full the
sample shrinks, so every net in it has been followed from its first pin. No decision
depends on this module, which may therefore use floating point.
"""
from libc.math cimport pow
from libc.stdint cimport UINT16_MAX, UINT32_MAX, int64_t
from libc.stdlib cimport qsort
from libc.string cimport memset

from hyperweir_core.base.hashing cimport mix
from hyperweir_core.base.integers cimport ascending
from hyperweir_core.base.probing cimport entry_at, occupied, probe, vacate


cdef enum:
    MIN_TELLING = 100     # nets, and units of cut: a sample with fewer can be off by far


cdef inline Pair* pair_at(Table table, uint32_t slot) noexcept nogil:
    return <Pair*>entry_at(table, slot)


cdef inline uint64_t net_hash(uint64_t net) noexcept nogil:
    return mix(net + 1) | 1


cdef class CutSample:
    """Estimates the cut from a sample of the nets, in fixed memory."""

    def __init__(self, memory_bytes):
        self.arena = Arena(memory_bytes)
        self.state = <SampleState*>self.arena.state(sizeof(SampleState))
        self.table.stride = 2
        self.table.slots = self.arena.fit(sizeof(Pair), 64, 1)
        self.table.words = <uint64_t*>self.arena.state(<uint64_t>sizeof(Pair) * self.table.slots)
        self.capacity = self.table.slots // 5 * 4

    def restored(self):
        if not occupied(self.table) == self.state.entries <= self.capacity:
            raise ValueError("its sample of nets is inconsistent")

    def estimate(self, uint32_t parts):
        """The cut, the cut that random parts would give, and the share of nets in the sample."""
        cdef double share = 1 - self.state.skipped / 4294967296.0, by_chance = 0
        cdef uint32_t slot
        cdef Pair* entry
        if share <= 0:
            return 0, 0, 0.0
        with nogil:
            for slot in range(self.table.slots):
                entry = pair_at(self.table, slot)
                if entry.net_pins > 1:
                    by_chance += parts * (1 - pow(1 - 1.0 / parts, entry.net_pins)) - 1
        return self.cut(), round(by_chance / share), share

    @property
    def telling(self):
        return self.is_telling()

    cdef uint64_t cut(self) noexcept nogil:
        cdef int64_t cut = 0
        cdef uint32_t slot
        cdef Pair* entry
        for slot in range(self.table.slots):
            entry = pair_at(self.table, slot)
            cut += <int>(entry.pins != 0) - <int>(entry.net_pins != 0)
        return self.scaled_up(max(cut, 0))

    cdef uint64_t cut_between(self, const uint16_t* group_of, uint64_t* work) noexcept nogil:
        """The cut if the parts of a group were one. `work` has room for `capacity` numbers."""
        cdef uint32_t count = 0, cut = 0, i
        cdef Pair* entry
        for i in range(self.table.slots):
            entry = pair_at(self.table, i)
            if entry.pins:
                work[count] = <uint64_t><uint32_t>entry.hashed << 16 | group_of[entry.part]
                count += 1
        qsort(work, count, 8, ascending)
        for i in range(1, count):
            cut += work[i] != work[i - 1] and work[i] >> 16 == work[i - 1] >> 16
        return self.scaled_up(cut)

    cdef uint64_t scaled_up(self, uint64_t count) noexcept nogil:
        return (count << 32) // max((<uint64_t>1 << 32) - self.state.skipped, 1)

    cdef bint is_telling(self) noexcept nogil:
        """Whether the sample has all nets, or enough of them to stand for all."""
        cdef uint32_t nets = 0, slot
        if not self.state.skipped:
            return True
        for slot in range(self.table.slots):
            nets += pair_at(self.table, slot).net_pins != 0
        return min(nets, self.state.entries - nets) >= MIN_TELLING

    cdef void clear(self) noexcept nogil:
        """Start again with the share of the nets that would have half filled the table."""
        cdef uint64_t share = (<uint64_t>1 << 32) - self.state.skipped
        share = (share + 1) * (self.capacity // 2) // (self.state.entries + 1)
        memset(self.table.words, 0, sizeof(Pair) * self.table.slots)
        self.state.entries = 0
        self.state.skipped = (<uint64_t>1 << 32) - min(max(share, 1), <uint64_t>1 << 32)

    cdef void add(self, const uint64_t* nets, uint32_t degree, uint32_t part) noexcept nogil:
        cdef uint32_t pin
        cdef uint64_t net
        for pin in range(degree):
            net = net_hash(nets[pin])
            if <uint32_t>net >= self.state.skipped:
                self.count(net, part, 1, True)

    cdef void move(self, const uint64_t* nets, uint32_t degree, uint32_t old,
                   uint32_t new) noexcept nogil:
        cdef uint32_t pin
        cdef uint64_t net
        for pin in range(degree):
            net = net_hash(nets[pin])
            if <uint32_t>net >= self.state.skipped:
                self.count(net, old, -1, False)
            if <uint32_t>net >= self.state.skipped:    # the sample may just have shrunk
                self.count(net, new, 1, False)

    cdef void count(self, uint64_t net, uint32_t part, int change, bint arrived) noexcept nogil:
        cdef Pair* entry = pair_at(self.table, probe(self.table, net))
        cdef uint64_t hashed
        if not entry.hashed:
            entry[0] = Pair(net, 1, part, 0)
            self.state.entries += 1
        else:
            entry.net_pins += arrived and entry.net_pins < UINT32_MAX
            if entry.part != part:
                # Keeps the net's low half, so that `thin` drops all of a net's entries together.
                hashed = (mix(net + part) | <uint64_t>1 << 32) >> 32 << 32 | <uint32_t>net
                entry = pair_at(self.table, probe(self.table, hashed))
                if not entry.hashed:
                    entry[0] = Pair(hashed, 0, part, 0)
                    self.state.entries += 1
        if entry.pins < UINT16_MAX and (entry.pins or change > 0):
            entry.pins += change
        while self.state.entries > self.capacity:
            self.thin()

    cdef void thin(self) noexcept nogil:
        cdef uint32_t slot
        cdef Pair* entry
        self.state.skipped += ((<uint64_t>1 << 32) - self.state.skipped + 3) // 4
        for slot in range(self.table.slots):
            entry = pair_at(self.table, slot)
            while entry.hashed and <uint32_t>entry.hashed < self.state.skipped:
                vacate(self.table, slot)
                self.state.entries -= 1
