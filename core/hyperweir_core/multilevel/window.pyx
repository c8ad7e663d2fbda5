"""`refine = "multilevel"`: holds a window of vertices, and places them all together.

What was learnt before the window is in weir's table. A vertex gets a first part when it comes,
which keeps the balance rule; its nets are learnt only once the window is flushed.
"""
cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from hyperweir_core.weir.recall cimport watch_locality
from hyperweir_core.weir.rule cimport TIGHT_PENALTY, follow_votes, follows_locality
from hyperweir_core.weir.slots cimport (
    BYTE_RING,
    COUNT,
    MASK,
    MAX_KEPT,
    SET_BYTES,
    SLOT_BYTES,
    add_part,
    list_parts,
)
from hyperweir_core.weir.table cimport (
    WeirTable,
    is_due_for_packing,
    look_up,
    review_census,
    stamp_of,
    take_census,
    thin,
)
from hyperweir_core.base.buckets cimport MAX_RESIZES, WAYS
from hyperweir_core.base.hashing cimport LOOKAHEAD, mix
from hyperweir_core.base.integers cimport ratio
from hyperweir_core.engine.balance cimport FINAL, Balance, add_load, load_of, remove_load, set_limit
from hyperweir_core.engine.board cimport Ruler, penalised_winner
from hyperweir_core.engine.loop cimport Outcome, Vertex, cost_of
from hyperweir_core.engine.tally cimport vote, winner
from hyperweir_core.multilevel.goals cimport ONE, Outlook, effort_for, locality_of, set_goal
from hyperweir_core.multilevel.finest cimport build_finest
from hyperweir_core.multilevel.gains cimport MAX_SHARED_PARTS, Goal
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
    MIN_VERTICES = 3000     # of a window beside a packed table
    PINS_A_VERTEX = 3       # in a window whose size is not given

WINDOW_BYTES_PER_PIN = PIN_BYTES + POOL_PIN_BYTES + sizeof(Waiting) + POOL_VERTEX_BYTES


@cython.final
cdef class Multilevel(WeirTable):
    """Gathers a window of vertices, and then partitions it as a whole."""

    cdef Window window
    cdef Masks masks
    cdef Pool pool
    cdef uint32_t max_pins, max_vertices, passes, threads
    cdef bint has_default_size
    cdef Ruler ruler
    cdef uint64_t total     # under `final`, the weight of the stream

    def __init__(self, options):
        super().__init__(options)
        self.refines = True
        self.passes = options.passes
        self.total = options.total or 0
        self.guesses, self.pool.engine = True, <void*>self
        self.threads = options.threads if options.parts <= MAX_SHARED_PARTS else 1
        self.has_default_size = not options.buffer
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

    cdef void pack_table(self) noexcept nogil:
        """A window of the default size gives way: the pool and the table trade their blocks."""
        cdef uint8_t* table = self.buckets.data
        cdef uint64_t table_words = self.capacity * SLOT_BYTES // 4
        cdef uint64_t buckets = (self.pool.high - self.pool.low) // (WAYS * SLOT_BYTES // 4)
        cdef uint64_t vertex_bytes = PINS_A_VERTEX * POOL_PIN_BYTES + POOL_VERTEX_BYTES
        cdef uint64_t vertices = 4 * (table_words - SPARE_POOL_WORDS) // vertex_bytes
        cdef bint can_grow = buckets > self.buckets.count and self.resizes.count < MAX_RESIZES
        if not (self.has_default_size and can_grow):
            WeirTable.pack_table(self)
            return
        self.pack_into(<uint8_t*>self.pool.low, buckets)
        self.pool.low = <uint32_t*>table
        self.pool.high = self.pool.low + table_words
        self.max_vertices = vertices
        self.max_pins = PINS_A_VERTEX * vertices
        if self.masks.sets:
            memset(self.masks.words, 0, <size_t>8 * MASK_WAYS * self.masks.width * self.masks.sets)

    def prepare_for(self, sizes, bint may_drop_rows):
        ours = [len(region) for region in self.arena.regions()]
        table = len(ours) - 2
        if sizes[:table] == ours[:table] and sizes[table : table + 1] > [ours[table]]:
            self.pack_table()

    cdef void note(self, const Vertex* v, uint32_t part) noexcept nogil:
        """Learn that the vertex's nets are on `part`."""
        cdef uint8_t* slot
        cdef uint32_t pin
        if self.crowding.is_packed:
            take_census(self, v)
            v = thin(self, v)
            if self.masks.sets:
                for pin in range(v.degree):
                    self.note_in_mask(v.nets[pin], self.find(v.nets[pin]), part)
            self.keep(v, part)
            return
        for pin in range(v.degree):
            slot = look_up(self, self.buckets.data, v.nets + pin)
            if self.masks.sets:
                self.note_in_mask(v.nets[pin], slot, part)
            add_part(self.layout, self.tables, <void**>&slot, 1, part, stamp_of(self))

    cdef inline void note_in_mask(self, uint64_t net, const uint8_t* slot,
                                  uint32_t part) noexcept nogil:
        """A net gets a mask once its ring is full."""
        cdef uint32_t ring = SET_BYTES if self.layout == BYTE_RING else SET_BYTES // 2, i
        cdef uint16_t parts[MAX_KEPT]
        if not slot or slot[COUNT] < ring:
            return
        cdef uint64_t* mask = find_mask(self.masks, net, False)
        if not mask:
            mask = find_mask(self.masks, net, True)
            for i in range(list_parts(self.layout, slot, parts)):
                mark_part(mask, parts[i])
        mark_part(mask, part)

    cdef inline bint fits_window(self, const Vertex* v) noexcept nogil:
        """A device that is expected to bring more than its weight is placed at once."""
        if self.is_too_small():
            return False
        return v.counted and v.degree <= self.max_pins and not self.balance.surcharge

    cdef inline bint is_too_small(self) noexcept nogil:
        """Whether a window that has given way to the table would do worse than none."""
        if not (self.crowding.is_packed and self.has_default_size):
            return False
        cdef uint64_t mean = self.counters.pins // (self.counters.vertices + 1) + 1
        return self.max_pins // mean < MIN_VERTICES

    cdef bint must_wait(self, const Vertex* v) noexcept nogil:
        cdef Fill fill = self.window.fill[0]
        if v.counted and is_due_for_packing(self):
            return True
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
        cdef uint64_t votes, total = 0
        cdef const uint8_t* slot
        cdef bint is_like_weir = self.is_too_small()
        if is_like_weir:
            v = thin(self, v)
        for pin in range(min(v.degree, 1) if self.fits_window(v) else v.degree):
            slot = self.find(v.nets[pin])
            votes = self.tables.by_count[slot[COUNT]].votes * cost_of(v, pin) if slot else 0
            if votes:
                total += votes
                for i in range(list_parts(self.layout, slot, parts)):
                    voted = vote(self.tally, voted, parts[i], votes)
        if not is_like_weir:
            return winner(self.tally, voted, &self.balance)
        if follows_locality(&self.balance):
            watch_locality(&self.packed, v, self.trend, self.balance.parts)
        else:
            self.trend.factor = TIGHT_PENALTY
        follow_votes(self.trend, self.counters.steps, total)
        return penalised_winner(self.tally, voted, &self.balance, &self.ruler, self.trend.penalty)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef Window w = self.window
        cdef uint32_t pin
        if not self.fits_window(v):
            self.note(v, part)
            if not w.fill.vertices:
                review_census(self)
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
        """Learn where the vertices are, and empty the window. Only then can the table move."""
        cdef Window w = self.window
        cdef uint32_t start = 0, i
        cdef const Waiting* vertex
        cdef Vertex v
        for i in range(w.fill.vertices):
            vertex = &w.waiting[i]
            v = Vertex(w.nets + start, w.costs + start, vertex.end - start, vertex.weight, True)
            self.note(&v, vertex.part)
            if vertex.part != vertex.first_part:
                self.counters.moves += 1
                if self.sample is not None:
                    self.sample.move(v.nets, v.degree, vertex.first_part, vertex.part)
            start = vertex.end
        w.fill[0] = Fill(0, 0)
        review_census(self)
        if is_due_for_packing(self):
            self.pack_table()

    cdef Outcome outcome(self, uint32_t index) noexcept nogil:
        cdef const Waiting* vertex = &self.window.waiting[index]
        return Outcome(vertex.number, vertex.first_part, vertex.part)

    cdef void flush_buffer(self) noexcept nogil:
        cdef Team team
        if not self.window.fill.vertices:
            self.forget_buffer()    # for the table may wait to be packed
            return
        gather(&team, min(self.threads, self.window.fill.pins // PINS_A_THREAD))
        cdef bint flushed = self.place_window(&team)
        dismiss(&team)
        if flushed:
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
