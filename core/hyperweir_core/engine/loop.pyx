"""The loop that every algorithm shares: hash the nets, drop repeats, choose, learn, add the load.

An algorithm is a subclass of `Engine`. Options are checked before they get here.
"""
from struct import iter_unpack

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport UINT64_MAX, int64_t
from libc.string cimport memcpy, memset

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.checks cimport invariant
from hyperweir_core.base.hashing cimport LOOKAHEAD, mix, scale
from hyperweir_core.base.simd cimport bit_length
from hyperweir_core.engine.balance cimport add_load, admit, is_open, remove_load


cdef enum:
    MOVE_BYTES = 12     # an `Outcome` without its padding
    WORKSPACE_BYTES_PER_PIN = 20
    SLOTS_A_NET = 8     # of the set that finds repeats, if there is room; searches are then short

MAX_DEGREE = 1 << 24


cdef inline uint64_t id_at(Ids ids, Py_ssize_t i) noexcept nogil:
    if ids.width == 8:
        return (<const uint64_t*>ids.data)[i]
    if ids.is_signed:
        return <uint64_t><int64_t>(<const int32_t*>ids.data)[i]
    return (<const uint32_t*>ids.data)[i]


cdef Ids as_ids(View view, bint is_signed) except *:
    if view.width != 4 and view.width != 8:
        raise TypeError("ids must be 32 or 64 bits wide")
    return Ids(view.data, view.count, view.width, is_signed)


cdef const uint32_t* as_amounts(View view, Py_ssize_t count, str what) except? NULL:
    if view is None:
        return NULL
    if view.width != 4 or view.count != count:
        raise ValueError(f"expected {count} {what}, got {view.count}")
    return <const uint32_t*>view.data


cdef class Engine:
    """Places one vertex after another. An algorithm is a subclass that votes and remembers."""

    def __init__(self, options):
        cdef Balance* b = &self.balance
        self.arena = Arena(options.memory)
        self.salt = mix(options.seed ^ 0x77656972)
        b.parts = options.parts
        b.leaves = 2 if b.parts <= 2 else 1 << bit_length(b.parts - 1)
        self.counters = <Counters*>self.arena.state(sizeof(Counters))
        b.totals = <uint64_t*>self.arena.state(8 * b.parts)
        b.tree = <uint16_t*>self.arena.scratch(4 * b.leaves)
        self.arena.charge(WORKSPACE_BYTES_PER_PIN * (BLOCK_PINS + LOOKAHEAD) + IDLE_BYTES)
        self.reserve(BLOCK_PINS)
        self.earlier_sizes = ()
        self.rules = Rules()
        self.rules.attach(b, options)

    cdef bint interrupted(self) noexcept nogil:
        with gil:
            try:
                PyErr_CheckSignals()
                if self.meanwhile is not None:
                    self.meanwhile()
            except BaseException as error:
                self.interruption = error
        return self.interruption is not None

    cdef int take_tally(self) except -1:
        self.tally.scores = <uint64_t*>self.arena.scratch(8 * self.balance.parts)
        self.tally.voted = <uint16_t*>self.arena.scratch(2 * (self.balance.parts + 1))
        return 0

    def reserve(self, uint64_t degree):
        """Make room for a vertex of `degree` nets."""
        if degree <= self.room:
            return
        if degree > MAX_DEGREE:
            raise ValueError(f"a vertex has {degree} nets; the limit is {MAX_DEGREE}")
        cdef Arena workspace = Arena(UINT64_MAX)
        cdef void* hashes = workspace.scratch(8 * (degree + LOOKAHEAD))
        cdef void* costs = workspace.scratch(4 * degree)
        self.notes = <void**>workspace.scratch(NOTE_BYTES * degree)
        self.hashes, self.costs = <uint64_t*>hashes, <uint32_t*>costs
        self.workspace = workspace
        self.room = degree

    def restored(self):
        """Call after filling the arena's regions. Refuses state that no stream could leave."""
        if sum(self.loads()) >> 63 or not self.intact():
            raise ValueError("its tables are inconsistent")
        self.rules.restored()

    def prepare_for(self, sizes, bint may_drop_rows):
        """Call before filling the arena's regions, with the sizes that they were saved with.

        A caller that can `absorb` a table of another size need not let weir drop its rows.
        """

    def set_earlier_sizes(self, sizes):
        self.earlier_sizes = tuple(sizes)

    def absorb(self, saved):
        """Take in what fits of this algorithm's tables, saved with another size or fewer parts.

        False if it cannot. `saved` gives the `parts`, the `sizes` of the regions, and their bytes.
        """
        cdef bytes data = saved.read(0, 0, sizeof(Counters))
        if not self.absorb_nets(saved):
            return False
        entries = self.counters.entries
        evictions = self.counters.evictions
        memcpy(self.counters, <const char*>data, sizeof(Counters))
        self.counters.entries = entries
        self.counters.evictions += evictions
        data = saved.read(1, 0, 8 * min(saved.parts, self.balance.parts))
        memcpy(self.balance.totals, <const char*>data, len(data))
        self.restored()
        return True

    def absorb_nets(self, saved):
        return not self.capacity

    def loads(self):
        return [self.balance.totals[part] for part in range(self.balance.parts)]

    def set_loads(self, loads):
        for part in range(self.balance.parts):
            self.balance.totals[part] = loads[part]
        self.rules.restored()

    def stats(self):
        return {
            "vertices": self.counters.vertices,
            "pins": self.counters.pins,
            "entries": self.counters.entries,
            "capacity": self.capacity,
            "evictions": self.counters.evictions,
            "moves": self.counters.moves,
        }

    def shortage(self):
        """About how many nets there are and how many fit, if the table forgets enough to matter."""
        return None

    def place_one(self, keys, uint32_t weight, costs, int32_t part, bint counted):
        """Place one vertex and return its part, or a negative number if it must wait."""
        cdef View ids = View(keys)
        cdef View cost_view = None if costs is None else View(costs)
        cdef const uint32_t* amounts = as_amounts(cost_view, ids.count, "costs")
        cdef Vertex v
        if part < DECIDE or part >= <int32_t>self.balance.parts:
            raise ValueError(f"there is no part {part}")
        self.reserve(ids.count)
        v = self.stage_one(as_ids(ids, False), amounts, ids.count, weight, counted)
        return self.place(&v, part, True)

    def move_one(self, keys, uint32_t weight, uint32_t old, uint32_t new):
        """Count a vertex in another part than it was given. What was learnt of it stays."""
        cdef View ids = View(keys)
        if max(old, new) >= self.balance.parts:
            raise ValueError(f"there is no part {max(old, new)}")
        self.reserve(ids.count)
        cdef Vertex v = self.stage_one(as_ids(ids, False), NULL, ids.count, weight, False)
        remove_load(&self.balance, old, weight)
        add_load(&self.balance, new, weight)
        self.balance.changes += 1
        if self.sample is not None:
            self.sample.move(v.nets, v.degree, old, new)

    def flush_now(self):
        """Returns how many outcomes there are. After an interruption the buffer is still full."""
        cdef uint32_t count = self.buffered_count()
        with nogil:
            self.flush_buffer()
        if self.interruption is not None:
            error = self.interruption
            self.interruption = None
            raise error
        return count

    def refine(self, parts, uint64_t first, listener):
        """Flush the buffer. A `listener` is called with (vertex number, old part, new part).

        `parts` are those of the vertices from `first` on; their moves are made there instead.
        """
        cdef View view = None if parts is None else View(parts, True)
        cdef uint32_t count = self.flush_now(), moves = 0
        cdef Outcome found
        while view is not None and count and self.outcome(count - 1).number >= first:
            count -= 1
            found = self.outcome(count)
            if view.width != 4 or found.number - first >= <uint64_t>view.count:
                raise IndexError(found.number)
            (<int32_t*>view.data)[found.number - first] = found.part
        if listener is None:
            return
        # A copy, as the listener may place a vertex. It is packed, as there may be a million.
        cdef bytearray packed = bytearray(MOVE_BYTES * <size_t>count)
        cdef char* start = packed
        cdef uint32_t i
        for i in range(count):
            found = self.outcome(i)
            memcpy(start + MOVE_BYTES * <size_t>moves, &found, MOVE_BYTES)
            moves += found.part != found.first_part
        del packed[MOVE_BYTES * <size_t>moves:]
        for move in iter_unpack("=QHH", packed):
            listener(*move)

    def first_movable(self):
        """The number of the first vertex that may still move."""
        return self.outcome(0).number if self.buffered_count() else self.counters.vertices

    def check_rows(self, indptr, Py_ssize_t pins):
        """Refuse a bad `indptr` before any vertex is placed, and make room for its widest row."""
        cdef View view = View(indptr)
        cdef Ids ends = as_ids(view, True)
        cdef uint64_t widest = 0, previous = 0, end
        cdef Py_ssize_t i, bad = -1
        with nogil:
            for i in range(view.count):
                end = id_at(ends, i)
                if end < previous or end > <uint64_t>pins:
                    bad = i
                    break
                if i:
                    widest = max(widest, end - previous)
                previous = end
        if bad >= 0:
            raise ValueError(
                f"indptr[{bad}] is {<int64_t>id_at(ends, bad)}: "
                f"indptr must not fall, and must stay within the {pins} nets"
            )
        self.reserve(widest)

    def place_rows(self, indptr, nets, bint is_signed, weights, costs, parts, Py_ssize_t first,
                   Py_ssize_t stop):
        """Place rows `first` to `stop`, until one must wait. Returns the first row not placed."""
        cdef View end_view = View(indptr), id_view = View(nets), out = View(parts, True)
        cdef View weight_view = None if weights is None else View(weights)
        cdef View cost_view = None if costs is None else View(costs)
        cdef Py_ssize_t rows = end_view.count - 1
        cdef Ids ends = as_ids(end_view, True), ids = as_ids(id_view, is_signed)
        cdef const uint32_t* row_weights = as_amounts(weight_view, rows, "weights")
        cdef const uint32_t* pin_costs = as_amounts(cost_view, id_view.count, "costs")
        as_amounts(out, rows, "places for parts")
        if not 0 <= first <= stop <= rows:
            raise IndexError(stop)
        with nogil:
            first = self.run(ends, ids, row_weights, pin_costs, <int32_t*>out.data, first, stop)
        return first

    cdef Py_ssize_t run(self, Ids ends, Ids ids, const uint32_t* weights, const uint32_t* costs,
                        int32_t* parts, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        # Vertices are hashed a block at a time: the loops are then long, and an algorithm can
        # prefetch across the borders between vertices.
        cdef Vertex block[BLOCK_VERTICES]
        cdef uint64_t* keys = self.hashes
        cdef uint32_t count, used, falls, placed, i
        cdef uint64_t start, degree
        while first < stop:
            count = used = 0
            start = id_at(ends, first)
            while count < BLOCK_VERTICES and first + count < stop:
                degree = id_at(ends, first + count + 1) - start - used
                if degree > self.room - used or (count and used + degree > BLOCK_PINS):
                    break
                block[count].nets = keys + used
                block[count].costs = self.costs + used if costs else NULL
                block[count].degree = degree
                block[count].weight = weights[first + count] if weights else 1
                block[count].counted = True
                used += degree
                count += 1
            if not count or start > ids.count or used > ids.count - start:
                return -1   # the rows changed after `check_rows`
            # Rows that rise cannot repeat a net, and they do if the only falls are between rows.
            falls = self.stage(ids, costs, start, used)
            for i in range(count):
                if block[i].degree and block[i].nets != keys:
                    falls -= block[i].nets[0] <= (block[i].nets - 1)[0]
            if falls:
                for i in range(count):
                    self.drop_repeats(&block[i])
            self.hash_keys(keys, used)
            placed = self.place_block(block, count, parts + first)
            first += placed
            if placed < count:
                break
        return first

    cdef uint32_t place_block(self, const Vertex* block, uint32_t count,
                              int32_t* parts) noexcept nogil:
        cdef uint32_t i
        for i in range(count):
            parts[i] = self.place(&block[i], DECIDE, True)
            if parts[i] == WAIT:
                return i
        return count

    cdef uint32_t stage(self, Ids ids, const uint32_t* costs, Py_ssize_t first,
                        uint32_t count) noexcept nogil:
        """Copy keys and costs to the workspace. Returns how often a key is not above the last."""
        cdef uint64_t* keys = self.hashes
        cdef const uint32_t* narrow = <const uint32_t*>ids.data + first
        cdef uint32_t falls = 0
        cdef size_t i
        if not count:
            return 0
        if ids.width == 8:
            memcpy(keys, <const uint64_t*>ids.data + first, 8 * <size_t>count)
        elif ids.is_signed:
            for i in range(count):
                keys[i] = <int64_t><int32_t>narrow[i]
        else:
            for i in range(count):
                keys[i] = narrow[i]
        if ids.width == 8:
            for i in range(1, count):
                falls += keys[i] <= keys[i - 1]
        else:   # widening keeps the order, and the narrow ids compare four at a time
            for i in range(1, count):
                falls += narrow[i] <= narrow[i - 1]
        if costs:
            memcpy(self.costs, costs + first, 4 * <size_t>count)
        return falls

    cdef Vertex stage_one(self, Ids ids, const uint32_t* costs, uint32_t degree, uint32_t weight,
                          bint counted) noexcept nogil:
        cdef Vertex v = Vertex(self.hashes, NULL, degree, weight, counted)
        v.costs = self.costs if costs else NULL
        if self.stage(ids, costs, 0, degree):
            self.drop_repeats(&v)
        self.hash_keys(v.nets, v.degree)
        return v

    cdef void drop_repeats(self, Vertex* v) noexcept nogil:
        if v.degree < 2:
            return
        cdef uint64_t* keys = v.nets
        cdef uint32_t* seen = <uint32_t*>self.notes     # no vertex is being placed now
        cdef uint32_t slots = min(SLOTS_A_NET * v.degree, NOTE_BYTES // 4 * self.room)
        cdef uint32_t kept = 0, i, slot
        memset(seen, 0, 4 * <size_t>slots)
        for i in range(v.degree):
            slot = scale(mix(keys[i]), slots)
            while seen[slot] and keys[seen[slot] - 1] != keys[i]:
                slot = slot + 1 if slot + 1 < slots else 0
            if not seen[slot]:
                keys[kept] = keys[i]
                if v.costs:
                    v.costs[kept] = v.costs[i]
                kept += 1
                seen[slot] = kept
        v.degree = kept

    cdef int32_t place_keys(self, const uint64_t* keys, const uint32_t* costs, uint32_t degree,
                            uint32_t weight, int32_t part, bint counted) noexcept nogil:
        """Place one of this engine's own vertices. The caller has reserved room for it."""
        cdef Vertex v = self.stage_one(Ids(keys, degree, 8, False), costs, degree, weight, counted)
        return self.place(&v, part, True)

    cdef void hear(self, const uint64_t* keys, uint32_t degree, uint32_t part) noexcept nogil:
        """Learn the nets of a vertex that belongs to another engine."""
        cdef Vertex v = self.stage_one(Ids(keys, degree, 8, False), NULL, degree, 0, False)
        self.place(&v, part, False)

    cdef int32_t place(self, const Vertex* v, int32_t part, bint is_ours) noexcept nogil:
        cdef uint32_t chosen
        if self.must_wait(v):
            return WAIT
        admit(&self.balance, v.weight)
        chosen = self.choose(v)
        invariant(is_open(&self.balance, chosen), "an algorithm chooses an open part")
        if part != DECIDE:
            chosen = part
        self.learn(v, chosen)
        count_placed(self, v, chosen, v.counted, is_ours)
        return chosen

    cdef void hash_keys(self, uint64_t* keys, uint32_t count) noexcept nogil:
        """Replace keys by what the algorithm looks them up with; here, a hash that is not 0."""
        cdef uint64_t salt = self.salt, hashed
        cdef size_t i
        for i in range(count):
            hashed = mix(keys[i] ^ salt)
            keys[i] = hashed + (hashed == 0)

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        return self.balance.tree[1]

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        pass

    cdef bint must_wait(self, const Vertex* v) noexcept nogil:
        return False

    cdef uint32_t buffered_count(self) noexcept nogil:
        return 0

    cdef void flush_buffer(self) noexcept nogil:
        pass

    cdef void forget_buffer(self) noexcept nogil:
        pass

    cdef Outcome outcome(self, uint32_t index) noexcept nogil:
        return Outcome(0, 0, 0)

    cdef bint intact(self) noexcept nogil:
        return True
