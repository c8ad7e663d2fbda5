"""Algorithm 6 of the paper, `ref`, with its variants `ref-rlx` and `ref-rlx-sv`.

Place vertices as `minmax-n2p` does, and keep them in a buffer. When that is full, go over it
`passes` times: take each vertex out of its part, and place it again.
`ref` reconsiders only a vertex that is some net's only pin in its part, and `ref-rlx` any.
`ref-rlx-sv` buffers only vertices with few nets.

Unlike the paper, we drop a part from a net that has left it, and every move keeps the balance rule.
A vertex that does not fit the buffer makes the engine wait until the caller has run `refine`.
The plain version is `MinMax` in tests/support/models.py.
"""
from hyperweir_core.base.hashing cimport LOOKAHEAD
from hyperweir_core.base.probing cimport probe
from hyperweir_core.engine.balance cimport (
    FINAL,
    Balance,
    add_load,
    lightest,
    load_of,
    remove_load,
    set_limit,
)
from hyperweir_core.engine.loop cimport PAUSE_AFTER, Outcome, cost_of
from hyperweir_core.engine.tally cimport winner


cdef class Refiner(NetToPart):
    """`minmax-n2p` with a buffer of vertices that the paper's refinements may move."""

    def __init__(self, options):
        super().__init__(options)
        self.refines = True
        self.buffer_pins = options.buffer
        self.passes = options.passes
        self.small = options.small or 0
        self.relaxed = options.refine != "ref"
        self.only_small = options.refine == "ref-rlx-sv"
        self.fill = <Fill*>self.arena.state(sizeof(Fill))
        self.buffered = <Buffered*>self.arena.state(<uint64_t>sizeof(Buffered) * self.buffer_pins)
        self.pin_nets = <uint64_t*>self.arena.state(<uint64_t>8 * (self.buffer_pins + LOOKAHEAD))
        self.pin_costs = <uint32_t*>self.arena.state(<uint64_t>4 * self.buffer_pins)
        self.take_tables(2)

    cdef uint32_t buffered_count(self) noexcept nogil:
        return self.fill.vertices

    cdef void forget_buffer(self) noexcept nogil:
        self.fill[0] = Fill(0, 0)

    cdef Outcome outcome(self, uint32_t index) noexcept nogil:
        cdef const Buffered* held = &self.buffered[index]
        return Outcome(held.number, held.first_part, held.part)

    cdef bint bufferable(self, const Vertex* v) noexcept nogil:
        if not v.counted or not 0 < v.degree <= self.buffer_pins:
            return False
        if not self.only_small:
            return True
        if self.small:
            return v.degree <= self.small
        return v.degree * (self.counters.vertices + 1) <= self.counters.pins + v.degree

    cdef bint must_wait(self, const Vertex* v) noexcept nogil:
        return self.bufferable(v) and v.degree > self.buffer_pins - self.fill.pins

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef uint32_t pin
        NetToPart.learn(self, v, part)
        if not self.bufferable(v):
            return
        for pin in range(v.degree):
            self.pin_nets[self.fill.pins + pin] = v.nets[pin]
            self.pin_costs[self.fill.pins + pin] = cost_of(v, pin)
        self.fill.pins += v.degree
        self.buffered[self.fill.vertices] = Buffered(
            self.counters.vertices, self.fill.pins, v.weight, part, part, 0
        )
        self.fill.vertices += 1

    cdef Vertex vertex_at(self, uint32_t index) noexcept nogil:
        cdef uint32_t start = self.buffered[index - 1].end if index else 0
        return Vertex(
            self.pin_nets + start,
            self.pin_costs + start,
            self.buffered[index].end - start,
            self.buffered[index].weight,
            True,
        )

    cdef void flush_buffer(self) noexcept nogil:
        cdef uint32_t count = self.fill.vertices, i, _round
        cdef uint64_t work = 0
        cdef Buffered* held
        cdef Vertex v
        for _round in range(self.passes):
            for i in range(count):
                v, held = self.vertex_at(i), &self.buffered[i]
                work += v.degree
                if work > PAUSE_AFTER:
                    work = 0
                    if self.interrupted():
                        return
                if self.may_leave(&v, held.part):
                    held.part = self.reconsider(&v, held.part)
        for i in range(count):
            v, held = self.vertex_at(i), &self.buffered[i]
            if held.part != held.first_part:
                self.counters.moves += 1
                if self.sample is not None:
                    self.sample.move(v.nets, v.degree, held.first_part, held.part)
        self.forget_buffer()

    cdef bint may_leave(self, const Vertex* v, uint32_t part) noexcept nogil:
        cdef const Balance* b = &self.balance
        # Where limits follow the lightest load, lowering it could put a third part over its own.
        cdef uint64_t floor = b.loads[lightest(b)] if b.rule != FINAL or b.max_lead else 0
        cdef const uint16_t* item
        cdef uint32_t pin
        if b.loads[part] - floor < load_of(b, part, v.weight):
            return False
        if self.relaxed:
            return True
        for pin in range(v.degree):
            item = self.find_item(self.net_at(probe(self.nets, v.nets[pin])), part)
            if item != NULL and item[1] == 1 and v.costs[pin]:
                return True
        return False

    cdef uint32_t reconsider(self, const Vertex* v, uint32_t part) noexcept nogil:
        """Take the vertex out of `part` and place it again."""
        cdef Balance* b = &self.balance
        cdef uint32_t pin, voted, other, best, i
        for pin in range(v.degree):
            self.remove_pin(v.nets[pin], part)
        remove_load(b, part, v.weight)
        set_limit(b, v.weight)
        voted = self.count_votes(v)
        # The relaxed kinds leave on a tie: a move that costs nothing often opens a better one.
        if self.relaxed:
            for i in range(voted):
                other = self.tally.voted[i]
                self.tally.scores[other] = 2 * self.tally.scores[other] - (other == part)
        best = winner(self.tally, voted, b)
        for pin in range(v.degree):
            self.add_pin(v.nets[pin], best)
        add_load(b, best, v.weight)
        return best

    cdef bint intact(self) noexcept nogil:
        cdef uint32_t end = 0, parts = self.balance.parts, i, pin
        if not self.fill.vertices <= self.fill.pins <= self.buffer_pins:
            return False
        for i in range(self.fill.vertices):
            if self.buffered[i].end <= end or self.buffered[i].number >= self.counters.vertices:
                return False
            if self.buffered[i].part >= parts or self.buffered[i].first_part >= parts:
                return False
            end = self.buffered[i].end
        for pin in range(self.fill.pins):
            if not self.pin_nets[pin]:
                return False
        return end == self.fill.pins and NetToPart.intact(self)
