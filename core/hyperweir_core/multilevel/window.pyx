"""`refine = "multilevel"`: holds a window of vertices, and places them all together.

What was learnt before the window is in weir's table. A vertex gets a first part when it comes,
which keeps the balance rule; its nets are learnt only once the window is settled.
"""
cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.algorithms.weir_slots cimport (
    BYTE_RING,
    COUNT,
    MASK,
    MAX_KEPT,
    SET_BYTES,
    add_part,
    list_parts,
)
from hyperweir_core.algorithms.weir_table cimport WeirTable, look_up
from hyperweir_core.base.hashing cimport LOOKAHEAD, mix
from hyperweir_core.base.integers cimport ratio
from hyperweir_core.engine.balance cimport FINAL, Balance, add_load, load_of, remove_load, set_limit
from hyperweir_core.engine.loop cimport Outcome, Vertex, cost_of
from hyperweir_core.engine.tally cimport vote, winner
from hyperweir_core.multilevel.goals cimport ONE, Outlook, effort_for, locality_of, set_goal
from hyperweir_core.multilevel.finest cimport build_finest
from hyperweir_core.multilevel.gains cimport MAX_LANES, Goal
from hyperweir_core.multilevel.waiting cimport Fill, Waiting, Window
from hyperweir_core.multilevel.level cimport Level, Pool, take_low
from hyperweir_core.multilevel.masks cimport (
    MASK_WAYS,
    MAX_MASKED_PARTS,
    Masks,
    find_mask,
    mark_part,
)
from hyperweir_core.multilevel.solver cimport solve
from hyperweir_core.multilevel.team cimport Team, dismiss, gather, join


cdef enum:
    PIN_BYTES = 12          # its net and its cost, while it waits
    # At worst the finest level and its search take 58 bytes a pin and 34 a vertex of the pool.
    # Coarser levels are made while there is room.
    POOL_PIN_BYTES = 72
    POOL_VERTEX_BYTES = 40
    SPARE_POOL_WORDS = 4096     # for what does not shrink with a small window
    ANCHORS_A_PIN = 3       # on average, at most
    SPARE_ANCHORS = 2048    # so that even one pin has room for all of its own
    PINS_A_THREAD = 4096    # a smaller window is done before its helpers have started
    PINS_A_VERTEX = 3       # in a window whose size is not given

WINDOW_BYTES_PER_PIN = PIN_BYTES + POOL_PIN_BYTES + sizeof(Waiting) + POOL_VERTEX_BYTES


@cython.final
cdef class Multilevel(WeirTable):
    """Gathers a window of vertices, and then partitions it as a whole."""

    cdef Window window
    cdef Masks masks
    cdef Pool pool
    cdef uint32_t max_pins, max_vertices, passes, threads
    cdef uint64_t total     # under `final`, the weight of the stream

    def __init__(self, options):
        super().__init__(options)
        self.refines = True
        self.passes = options.passes
        self.total = options.total or 0
        self.guesses, self.pool.engine = True, <void*>self
        self.threads = options.threads if options.parts <= MAX_LANES else 1
        pins = vertices = options.buffer
        if not pins:    # three quarters of the memory
            pin_bytes = (sizeof(Waiting) + POOL_VERTEX_BYTES) // PINS_A_VERTEX + 1
            pins = min(3 * self.arena.fit(PIN_BYTES + POOL_PIN_BYTES + pin_bytes, 256, 4), 1 << 28)
            vertices = pins // PINS_A_VERTEX
        self.max_pins = pins
        self.max_vertices = vertices
        self.window.fill = <Fill*>self.arena.state(sizeof(Fill))
        self.window.waiting = <Waiting*>self.arena.state(sizeof(Waiting) * vertices)
        self.window.nets = <uint64_t*>self.arena.state(8 * (pins + LOOKAHEAD))
        self.window.costs = <uint32_t*>self.arena.state(4 * pins)
        cdef uint64_t words = SPARE_POOL_WORDS
        words += (POOL_PIN_BYTES * pins + POOL_VERTEX_BYTES * vertices) // 4
        self.pool.low = <uint32_t*>self.arena.scratch(4 * words)
        self.pool.high = self.pool.low + words
        if self.layout != MASK and options.parts <= MAX_MASKED_PARTS:
            self.masks.width = 1 + (options.parts + 63) // 64
            set_bytes = 8 * MASK_WAYS * self.masks.width
            self.masks.sets = self.arena.fit(set_bytes, 1, 4)
            self.masks.words = <uint64_t*>self.arena.state(set_bytes * self.masks.sets)
        self.take_table()

    cdef void note(self, const uint64_t* nets, uint32_t count, uint32_t part) noexcept nogil:
        """Learn that the nets are on `part`."""
        cdef uint32_t ring = SET_BYTES if self.layout == BYTE_RING else SET_BYTES // 2, i, j
        cdef uint16_t parts[MAX_KEPT]
        cdef uint64_t* mask
        cdef uint8_t* slot
        for i in range(count):
            slot = look_up(self, self.buckets.data, nets + i)
            if self.masks.sets and slot[COUNT] >= ring:
                mask = find_mask(self.masks, nets[i], False)
                if not mask:
                    mask = find_mask(self.masks, nets[i], True)
                    for j in range(list_parts(self.layout, slot, parts)):
                        mark_part(mask, parts[j])
                mark_part(mask, part)
            add_part(self.layout, self.tables, <void**>&slot, 1, part, self.counters.steps)

    cdef inline bint fits_window(self, const Vertex* v) noexcept nogil:
        """A device that is expected to bring more than its weight is placed at once."""
        return v.counted and v.degree <= self.max_pins and not self.balance.surcharge

    cdef bint must_wait(self, const Vertex* v) noexcept nogil:
        cdef Fill fill = self.window.fill[0]
        return self.fits_window(v) and (
            v.degree > self.max_pins - fill.pins or fill.vertices == self.max_vertices
        )

    cdef uint32_t place_block(self, const Vertex* block, uint32_t count,
                              int32_t* parts) noexcept nogil:
        cdef uint32_t i
        for i in range(count):
            self.expect(block[i].nets[0])
        return WeirTable.place_block(self, block, count, parts)

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        """A vertex that will be placed again asks only one net."""
        cdef uint16_t parts[MAX_KEPT]
        cdef uint32_t voted = 0, pin, i
        cdef uint64_t votes
        cdef const uint8_t* slot
        for pin in range(min(v.degree, 1) if self.fits_window(v) else v.degree):
            slot = self.find(v.nets[pin])
            votes = self.tables.by_count[slot[COUNT]].votes * cost_of(v, pin) if slot else 0
            for i in range(list_parts(self.layout, slot, parts) if votes else 0):
                voted = vote(self.tally, voted, parts[i], votes)
        return winner(self.tally, voted, &self.balance)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef Window w = self.window
        cdef uint32_t pin
        if not self.fits_window(v):
            self.note(v.nets, v.degree, part)
            return
        for pin in range(v.degree):
            w.nets[w.fill.pins + pin], w.costs[w.fill.pins + pin] = v.nets[pin], cost_of(v, pin)
        w.fill.pins += v.degree
        w.waiting[w.fill.vertices] = Waiting(
            self.counters.vertices, w.fill.pins, v.weight, part, part, 0
        )
        w.fill.vertices += 1

    cdef uint32_t buffered_count(self) noexcept nogil:
        return self.window.fill.vertices

    cdef void forget_buffer(self) noexcept nogil:
        """Learn where the vertices are, and empty the window."""
        cdef Window w = self.window
        cdef uint32_t start = 0, i
        cdef const Waiting* vertex
        for i in range(w.fill.vertices):
            vertex = &w.waiting[i]
            self.note(w.nets + start, vertex.end - start, vertex.part)
            if vertex.part != vertex.first_part:
                self.counters.moves += 1
                if self.sample is not None:
                    self.sample.move(
                        w.nets + start, vertex.end - start, vertex.first_part, vertex.part
                    )
            start = vertex.end
        w.fill[0] = Fill(0, 0)

    cdef Outcome outcome(self, uint32_t index) noexcept nogil:
        cdef const Waiting* vertex = &self.window.waiting[index]
        return Outcome(vertex.number, vertex.first_part, vertex.part)

    cdef void settle_buffer(self) noexcept nogil:
        cdef Team team
        if not self.window.fill.vertices:
            return
        gather(&team, min(self.threads, self.window.fill.pins // PINS_A_THREAD))
        cdef bint settled = self.place_window(&team)
        dismiss(&team)
        if settled:
            self.forget_buffer()
        join(&team)

    cdef bint place_window(self, Team* team) noexcept nogil:
        """False if it was interrupted; all is then as it was."""
        cdef Balance* b = &self.balance
        cdef Waiting* waiting = self.window.waiting
        cdef Pool pool = self.pool
        cdef uint32_t count = self.window.fill.vertices, i
        cdef uint64_t anchor_room = SPARE_ANCHORS + <uint64_t>ANCHORS_A_PIN * self.max_pins
        cdef Level level
        cdef Goal goal
        pool.team, pool.draws = team, mix(self.salt + self.counters.steps)
        cdef uint16_t* parts = <uint16_t*>take_low(&pool, (count + 1) // 2)
        build_finest(self, self.masks, self.window, &pool, &level, anchor_room)
        if pool.abandoned:
            return False
        cdef Outlook outlook = self.lift(&level)
        goal.balance = b
        goal.tally = self.tally
        set_goal(&goal, &level, outlook)
        solve(&level, &goal, effort_for(&level, b, outlook, self.passes), &pool, parts)
        cdef bint usable = not pool.abandoned and self.keeps_rule(parts, goal.heaviest)
        for i in range(count):
            if usable:
                waiting[i].part = parts[i]
            else:
                remove_load(b, parts[i], waiting[i].weight)
                add_load(b, waiting[i].first_part, waiting[i].weight)
        return not pool.abandoned

    cdef Outlook lift(self, const Level* level) noexcept nogil:
        """Take the window's vertices out of their first parts."""
        cdef const Waiting* waiting = self.window.waiting
        cdef Outlook outlook = Outlook(0, ONE, locality_of(level), not waiting[0].number)
        cdef uint64_t so_far = 0
        cdef uint32_t i
        if self.balance.rule == FINAL:
            for i in range(self.balance.parts):
                so_far += self.balance.totals[i]
            outlook.to_come = ratio(self.total - min(so_far, self.total), self.total)
        for i in range(level.vertex_count):
            remove_load(&self.balance, waiting[i].first_part, waiting[i].weight)
            outlook.weight += waiting[i].weight
        return outlook

    cdef bint keeps_rule(self, const uint16_t* parts, uint32_t heaviest) noexcept nogil:
        """Whether each part that got vertices was open before it got the heaviest."""
        cdef Balance* b = &self.balance
        cdef uint32_t i
        set_limit(b, 1)
        for i in range(self.window.fill.vertices):
            if b.loads[parts[i]] >= b.limit + load_of(b, parts[i], heaviest):
                return False
        return True

    cdef bint intact(self) noexcept nogil:
        cdef Window w = self.window
        cdef uint32_t end = 0, i
        if w.fill.vertices > self.max_vertices or w.fill.pins > self.max_pins:
            return False
        for i in range(w.fill.vertices):
            if w.waiting[i].end < end or w.waiting[i].part != w.waiting[i].first_part:
                return False
            if w.waiting[i].number >= self.counters.vertices:
                return False
            if w.waiting[i].part >= self.balance.parts:
                return False
            end = w.waiting[i].end
        for i in range(w.fill.pins):
            if w.nets[i] >> 32 >= self.capacity or not w.nets[i] & 0x10000:
                return False
        return end == w.fill.pins and WeirTable.intact(self)
