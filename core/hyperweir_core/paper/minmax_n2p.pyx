"""Algorithm 3 of the paper, `minmax-n2p`: each net keeps the list of its parts.

Each net of the vertex votes for the parts on its list. Take the open part with most votes.
That is the choice of `minmax`, without a visit to the parts that have no vote.

The paper's lists grow without end. Here half the memory is a table of nets, and half a pool of
chunks for the longer lists. When either runs out, a whole net is forgotten.
The plain version is `MinMax` in tests/support/models.py.
"""
from libc.stdint cimport UINT16_MAX
from libc.string cimport memcpy

from hyperweir_core.base.hashing cimport LOOKAHEAD, mix, scale
from hyperweir_core.base.probing cimport after, entry_at, occupied, probe, vacate
from hyperweir_core.base.simd cimport prefetch
from hyperweir_core.engine.loop cimport cost_of
from hyperweir_core.engine.tally cimport Tally, vote, winner


cdef class NetToPart(Engine):
    """`minmax-n2p`: keeps the parts of each net, and is exact until its memory is full."""

    def __init__(self, options):
        super().__init__(options)
        if not options.refine:
            self.take_tables(1)

    cdef int take_tables(self, uint32_t item_cells) except -1:
        cdef uint32_t chunk
        self.take_tally()
        self.item_cells = item_cells
        self.inline_items = 2 // item_cells
        self.chunk_items = CHUNK_CELLS // item_cells
        self.free_chunk = <uint32_t*>self.arena.state(4)
        self.chunk_count = self.arena.fit(
            sizeof(Chunk), self.balance.parts // self.chunk_items + 32, 2
        )
        self.chunks = <Chunk*>self.arena.state(<uint64_t>sizeof(Chunk) * self.chunk_count)
        for chunk in range(self.chunk_count - 1, 0, -1):
            self.pop_chunk(chunk)
        self.nets.stride = 2
        self.nets.slots = self.arena.fit(sizeof(Net), 32, 1)
        self.nets.words = <uint64_t*>self.arena.state(<uint64_t>sizeof(Net) * self.nets.slots)
        self.capacity = <uint64_t>self.nets.slots * 4 // 5
        return 0

    def absorb_nets(self, saved):
        cdef uint32_t region = len(saved.sizes) - 1, left, items, i, j
        cdef bytes data, chained
        cdef Chunk chunk
        cdef Net net
        for data in saved.pieces(region, sizeof(Net)):
            for i in range(len(data) // sizeof(Net)):
                memcpy(&net, <const char*>data + i * sizeof(Net), sizeof(Net))
                left = min(net.length, self.balance.parts) if net.hashed else 0
                chunk.older = net.storage.chunk
                memcpy(chunk.cells, net.storage.cells, sizeof(Storage))
                while left:
                    items = (left - 1) % self.chunk_items + 1
                    if net.length > self.inline_items:
                        chained = saved.read(region - 1, chunk.older * sizeof(Chunk), sizeof(Chunk))
                        memcpy(&chunk, <const char*>chained, sizeof(Chunk))
                    for j in range(items):
                        self.absorb_item(net.hashed, chunk.cells + j * self.item_cells)
                    left -= items
        return True

    cdef void absorb_item(self, uint64_t hashed, const uint16_t* item) noexcept nogil:
        self.add_pin(hashed, item[0])
        if self.item_cells == 2:
            self.find_item(self.net_at(probe(self.nets, hashed)), item[0])[1] = item[1]

    cdef Net* net_at(self, uint32_t slot) noexcept nogil:
        return <Net*>entry_at(self.nets, slot)

    cdef uint32_t newest_items(self, const Net* net) noexcept nogil:
        return (net.length - 1) % self.chunk_items + 1

    cdef uint32_t push_chunk(self, uint32_t older) noexcept nogil:
        cdef uint32_t chunk = self.free_chunk[0]
        self.free_chunk[0] = self.chunks[chunk].older
        self.chunks[chunk].older = older
        return chunk

    cdef uint32_t pop_chunk(self, uint32_t chunk) noexcept nogil:
        """Free a chunk and return the one that followed it."""
        cdef uint32_t older = self.chunks[chunk].older
        self.chunks[chunk].older = self.free_chunk[0]
        self.free_chunk[0] = chunk
        return older

    cdef uint32_t count_votes(self, const Vertex* v) noexcept nogil:
        cdef Tally tally = self.tally
        cdef uint32_t voted = 0, step = self.item_cells, pin, chunk, items, i
        cdef uint64_t cost
        cdef Net* net
        for pin in range(v.degree):
            prefetch(entry_at(self.nets, scale(v.nets[pin + LOOKAHEAD], self.nets.slots)))
            net = <Net*>entry_at(self.nets, probe(self.nets, v.nets[pin]))
            cost = cost_of(v, pin)
            if not net.hashed or not cost:
                continue
            if net.length <= self.inline_items:
                for i in range(net.length):
                    voted = vote(tally, voted, net.storage.cells[i], cost)
                continue
            chunk = net.storage.chunk
            items = self.newest_items(net)
            while chunk:
                for i in range(items):
                    voted = vote(tally, voted, self.chunks[chunk].cells[i * step], cost)
                chunk = self.chunks[chunk].older
                items = self.chunk_items
        return voted

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        return winner(self.tally, self.count_votes(v), &self.balance)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef uint32_t pin
        for pin in range(v.degree):
            self.add_pin(v.nets[pin], part)

    cdef uint16_t* find_item(self, Net* net, uint32_t part) noexcept nogil:
        cdef uint32_t step = self.item_cells, chunk, items, i
        if not net.hashed:
            return NULL
        if net.length <= self.inline_items:
            for i in range(net.length):
                if net.storage.cells[i] == part:
                    return &net.storage.cells[i]
            return NULL
        chunk = net.storage.chunk
        items = self.newest_items(net)
        while chunk:
            for i in range(items):
                if self.chunks[chunk].cells[i * step] == part:
                    return &self.chunks[chunk].cells[i * step]
            chunk = self.chunks[chunk].older
            items = self.chunk_items
        return NULL

    cdef void add_pin(self, uint64_t hashed, uint32_t part) noexcept nogil:
        cdef Net* net = self.net_at(probe(self.nets, hashed))
        cdef uint16_t* item = self.find_item(net, part)
        cdef uint32_t chunk, place
        if item:
            if self.item_cells == 2:
                item[1] += item[1] < UINT16_MAX
            return
        if net.hashed and not self.free_chunk[0]:
            self.evict(mix(hashed + self.counters.steps), self.inline_items)
            net = self.net_at(probe(self.nets, hashed))
        if not net.hashed:
            if self.counters.entries == self.capacity:
                self.evict(hashed, 0)   # a neighbour, which keeps the table evenly filled
                net = self.net_at(probe(self.nets, hashed))
            net.hashed = hashed
            net.length = 0
            self.counters.entries += 1

        if net.length < self.inline_items:
            item = &net.storage.cells[net.length]
        else:
            place = net.length % self.chunk_items
            if net.length == self.inline_items:
                chunk = self.push_chunk(0)
                memcpy(self.chunks[chunk].cells, net.storage.cells, sizeof(Storage))
                net.storage.chunk = chunk
            elif place == 0:
                net.storage.chunk = self.push_chunk(net.storage.chunk)
            item = &self.chunks[net.storage.chunk].cells[place * self.item_cells]
        net.length += 1
        item[0] = part
        if self.item_cells == 2:
            item[1] = 1

    cdef void remove_pin(self, uint64_t hashed, uint32_t part) noexcept nogil:
        """Undo `add_pin`. Only for tables that count pins."""
        cdef uint32_t slot = probe(self.nets, hashed), chunk, last
        cdef Net* net = self.net_at(slot)
        cdef uint16_t* item = self.find_item(net, part)
        if not item or item[1] == UINT16_MAX:
            return
        item[1] -= 1
        if item[1]:
            return
        if net.length == 1:
            vacate(self.nets, slot)
            self.counters.entries -= 1
            return
        chunk = net.storage.chunk
        last = self.newest_items(net) - 1
        item[0] = self.chunks[chunk].cells[2 * last]
        item[1] = self.chunks[chunk].cells[2 * last + 1]
        net.length -= 1
        if net.length == 1:
            memcpy(net.storage.cells, self.chunks[chunk].cells, sizeof(Storage))
            self.pop_chunk(chunk)
        elif last == 0:
            net.storage.chunk = self.pop_chunk(chunk)

    cdef void evict(self, uint64_t near, uint32_t longer_than) noexcept nogil:
        cdef uint32_t slot = scale(near, self.nets.slots), chunk
        while not self.net_at(slot).hashed or self.net_at(slot).length <= longer_than:
            slot = after(self.nets, slot)
        if self.net_at(slot).length > self.inline_items:
            chunk = self.net_at(slot).storage.chunk
            while chunk:
                chunk = self.pop_chunk(chunk)
        vacate(self.nets, slot)
        self.counters.entries -= 1
        self.counters.evictions += 1

    cdef bint intact(self) noexcept nogil:
        # Every chain must end where its length says, and together they must cover the pool
        # once: the marks, set in a spare bit of the links, catch a chunk in two chains.
        cdef uint32_t left = self.chunk_count - 1, chunk = self.free_chunk[0], slot
        cdef bint good = occupied(self.nets) == self.counters.entries <= self.capacity
        while good and chunk:
            good = claim(self, &chunk, &left)
        for slot in range(self.nets.slots):
            if good and self.net_at(slot).hashed:
                good = self.list_intact(self.net_at(slot), &left)
        for chunk in range(self.chunk_count):
            self.chunks[chunk].older &= ~CLAIMED
        return good and left == 0

    cdef bint list_intact(self, Net* net, uint32_t* chunks_left) noexcept nogil:
        cdef uint32_t chunk = net.storage.chunk, left = net.length, items = net.length, i
        cdef const uint16_t* cells = net.storage.cells
        if not 0 < net.length <= self.balance.parts:
            return False
        if net.length <= self.inline_items:
            chunk = 0
        while left:
            if net.length > self.inline_items:
                items = (left - 1) % self.chunk_items + 1
                if not 0 < chunk < self.chunk_count:
                    return False
                cells = self.chunks[chunk].cells
                if not claim(self, &chunk, chunks_left):
                    return False
            for i in range(items):
                if cells[i * self.item_cells] >= self.balance.parts:
                    return False
            left -= items
        return chunk == 0


cdef uint32_t CLAIMED = 0x80000000U


cdef bint claim(NetToPart engine, uint32_t* chunk, uint32_t* left) noexcept nogil:
    """Mark `chunk` and step to the next of its chain; false if it is no unmarked chunk."""
    if chunk[0] >= engine.chunk_count or engine.chunks[chunk[0]].older & CLAIMED:
        return False
    cdef Chunk* here = &engine.chunks[chunk[0]]
    chunk[0] = here.older
    here.older |= CLAIMED
    left[0] -= 1
    return True
