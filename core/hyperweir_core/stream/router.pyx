"""Gives each record its part and its `seq`, and writes both into the body of a spool row.

Replaying those bodies after a snapshot rebuilds the same state. With refinement, the records
that are not yet settled are also kept in `pending`, so that they can be released or moved.
"""
cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, realloc

from hyperweir_core.base.arena cimport View
from hyperweir_core.engine.loop cimport DECIDE, WAIT, Engine
from hyperweir_core.stream.entry cimport (
    FIELDS,
    FROM,
    LEARN,
    MOVED,
    NUMBERED,
    PUBLISH,
    REPEAT,
    SETTLE,
    TO,
    VARINT_BYTES,
    Entry,
    entry_room,
    get_entry,
    get_varint,
    put_decimal,
    put_entry,
    put_varint,
)
from hyperweir_core.stream.record cimport Record, Sink
from hyperweir_core.stream.repeats cimport Repeats


cdef uint64_t NO_NUMBER = ~<uint64_t>0    # of a pending record that the engine has not seen


cdef struct Bytes:
    uint8_t* data
    size_t size
    size_t room


cdef int make_room(Bytes* b, size_t room) except -1:
    cdef void* data
    if room > b.room:
        data = realloc(b.data, room)
        if not data:
            raise MemoryError
        b.data, b.room = <uint8_t*>data, room
    return 0


cdef inline void append(Bytes* b, const Entry* e) noexcept nogil:
    b.size = put_entry(b.data + b.size, e) - b.data


@cython.final
cdef class Router(Sink):
    cdef Engine engine
    cdef Repeats repeats        # None for repeat = "new"
    cdef View seqs              # the next `seq` of each part
    cdef Bytes row, pending, packed, keys
    cdef size_t row_bytes, pending_bytes, most_bytes, most_nets
    cdef bint drop, hold
    cdef public uint64_t accepted       # ever; also the number for a vertex without a name
    cdef readonly uint64_t repeated, dropped
    cdef readonly uint64_t row_records  # in the row, to be published
    cdef readonly bint must_settle
    cdef readonly bint has_held         # whether `pending` has records that are not published

    def __init__(self, Engine engine not None, Repeats repeats, seqs, *, bint drop, bint hold,
                 size_t row_bytes, size_t pending_bytes, size_t most_bytes, size_t most_nets):
        self.engine, self.repeats, self.seqs = engine, repeats, View(seqs, True)
        if self.seqs.size < 8 * engine.balance.parts:
            raise ValueError("every part needs a counter")
        self.drop, self.hold = drop, hold and engine.refines
        self.row_bytes, self.pending_bytes = row_bytes, pending_bytes
        self.most_bytes, self.most_nets = most_bytes, most_nets
        cdef size_t largest = (FIELDS + 3 + most_nets) * VARINT_BYTES + most_bytes
        engine.reserve(most_nets)
        make_room(&self.row, row_bytes + largest)
        make_room(&self.packed, most_nets * VARINT_BYTES)
        if self.engine.refines:
            make_room(&self.pending, pending_bytes + largest)

    def __dealloc__(self):
        free(self.row.data)
        free(self.pending.data)
        free(self.packed.data)
        free(self.keys.data)

    @property
    def has_row(self):
        return self.row.size > 0

    @property
    def has_pending(self):
        return self.pending.size > 0

    def take_row(self):
        """The body written so far and how many records it publishes; a new one begins."""
        row = (<char*>self.row.data)[:self.row.size], self.row_records
        self.row.size = self.row_records = 0
        return row

    cdef inline void publish(self, Entry* e) noexcept nogil:
        cdef uint64_t* seqs = <uint64_t*>self.seqs.data
        e.flags |= PUBLISH
        e.seq = seqs[e.part]
        seqs[e.part] += 1
        self.row_records += 1

    cdef inline void remember(self, const Entry* e) noexcept nogil:
        if self.repeats is not None and not e.flags & NUMBERED:
            self.repeats.put(e.key, e.part)

    cdef inline int32_t known_part(self, uint64_t key) noexcept nogil:
        cdef int32_t part = DECIDE if self.repeats is None else self.repeats.get(key)
        return part if part < <int32_t>self.engine.balance.parts else DECIDE

    cdef inline void keep_pending(self, Entry e, uint64_t number) noexcept nogil:
        """`number` is what the engine knows the vertex by."""
        e.nets_size = 0
        self.pending.size = put_varint(
            self.pending.data + self.pending.size, number
        ) - self.pending.data
        append(&self.pending, &e)
        self.has_held |= not e.flags & PUBLISH

    cdef bint take(self, const Record* r) noexcept nogil:
        cdef uint8_t number[20]
        cdef uint8_t* at = self.packed.data
        cdef Entry e = Entry(
            LEARN, 0, 0, 0, r.weight, r.key, 0, r.name_size, r.rest_size, at, r.name, r.rest
        )
        cdef int32_t part = DECIDE
        cdef uint32_t i
        self.must_settle = self.pending.size > self.pending_bytes
        if self.must_settle or self.row.size >= self.row_bytes:
            return False
        if r.degree > self.most_nets or r.name_size + r.rest_size > self.most_bytes:
            return False    # a scanner with wider limits than ours: stall, rather than overrun
        if not r.name_size:
            e.flags |= NUMBERED
            e.name, e.name_size = number, put_decimal(number, self.accepted) - number
        else:
            part = self.known_part(r.key)
        if part != DECIDE:
            if self.drop:
                self.dropped += 1
                return True
            e.flags |= REPEAT
            self.repeated += 1
        part = self.engine.place_keys(r.nets, r.degree, r.weight, part, part == DECIDE)
        if part == WAIT:
            self.must_settle = True
            return False
        e.part = part
        self.accepted += 1
        self.remember(&e)
        for i in range(r.degree):
            at = put_varint(at, r.nets[i])
        e.nets_size = at - self.packed.data
        if not self.hold:
            self.publish(&e)
        append(&self.row, &e)
        if self.engine.refines:
            self.keep_pending(e, self.engine.counters.vertices - 1)
        return True

    def settle(self):
        """Refine the buffer. Returns rows, which must be committed together."""
        cdef const uint8_t* at = self.pending.data
        cdef const uint8_t* end = at + self.pending.size
        cdef uint32_t count = self.settle_buffer(), i = 0
        cdef uint64_t number = 0
        cdef Entry e = Entry(SETTLE, 0, 0, 0, 0, 0, 0, 0, 0, NULL, NULL, NULL)
        cdef int32_t part
        rows = []
        self.write(&e, rows)
        while at < end:
            at = get_entry(get_varint(at, end, &number), end, &e)
            while i < count and self.engine.outcome(i).number < number:
                i += 1
            if e.flags & REPEAT:
                part = DECIDE if e.flags & PUBLISH else self.known_part(e.key)
            elif i < count and self.engine.outcome(i).number == number:
                part = self.engine.outcome(i).part
            else:
                part = DECIDE
            self.settle_one(e, e.part if part == DECIDE else part, rows)
        self.pending.size = self.must_settle = self.has_held = 0
        return [*rows, self.take_row()]

    cdef int settle_one(self, Entry e, uint64_t part, list rows) except -1:
        cdef Entry notice = e
        cdef bint published = e.flags & PUBLISH
        e.flags &= REPEAT | NUMBERED
        if part != e.part:
            e.flags |= MOVED | (FROM if published else 0)
            e.other, e.part = e.part, part
            self.remember(&e)
        elif published:
            return 0
        self.write(&e, rows)
        if published:
            notice.flags, notice.other, notice.rest_size = TO, part, 0
            self.write(&notice, rows)
        return 0

    cdef int write(self, Entry* e, list rows) except -1:
        if self.row.size >= self.row_bytes:
            rows.append(self.take_row())
        if not e.flags & SETTLE:
            self.publish(e)
        make_room(&self.row, self.row.size + entry_room(e))
        append(&self.row, e)
        return 0

    cdef uint32_t settle_buffer(self):
        """Returns how many outcomes the engine now has."""
        cdef uint32_t count = self.engine.buffered_count()
        with nogil:
            self.engine.settle_buffer()
        return count

    def replay(self, bytes body, *, bint learn, bint count):
        """Go through a committed body: `learn` its decisions, and `count` its `seq`s."""
        cdef const uint8_t* at = body
        cdef const uint8_t* end = at + len(body)
        cdef uint64_t* seqs = <uint64_t*>self.seqs.data
        cdef Entry e
        while at < end:
            at = get_entry(at, end, &e)
            if not at or (count and e.part >= <uint64_t>self.seqs.size // 8):
                raise ValueError("a spool row holds a broken entry")
            if e.part >= <uint64_t>self.seqs.size // 8:
                continue    # settled under an earlier, larger K
            if count and e.flags & PUBLISH:
                seqs[e.part] = max(seqs[e.part], e.seq + 1)
            if e.flags & SETTLE:
                self.pending.size = self.has_held = 0
                if learn:
                    self.settle_buffer()
            elif learn and e.part < self.engine.balance.parts:
                self.relearn(&e)
            elif e.flags & LEARN and not e.flags & PUBLISH:
                # Held under other settings: released as it is.
                make_room(&self.pending, self.pending.size + VARINT_BYTES + entry_room(&e))
                self.keep_pending(e, NO_NUMBER)

    cdef int relearn(self, const Entry* e) except -1:
        cdef const uint8_t* at = e.nets
        cdef uint32_t degree = 0
        cdef uint64_t* keys
        if e.flags & (LEARN | MOVED):
            self.remember(e)
        if not e.flags & LEARN:
            return 0
        make_room(&self.keys, 8 * e.nets_size)
        keys = <uint64_t*>self.keys.data
        while at and at < e.name:
            at = get_varint(at, e.name, keys + degree)
            degree += 1
        self.engine.reserve(degree)
        if self.engine.refines and self.pending.size > self.pending_bytes:
            self.forget_buffer()
        while self.engine.place_keys(keys, degree, e.weight, e.part, not e.flags & REPEAT) == WAIT:
            self.forget_buffer()
        if self.engine.refines or not e.flags & PUBLISH:
            make_room(&self.pending, self.pending.size + VARINT_BYTES + entry_room(e))
            self.keep_pending(e[0], self.engine.counters.vertices - 1)
        return 0

    cpdef void forget_buffer(self):
        """For rows written under other settings: their vertices stay where they are."""
        self.engine.forget_buffer()
        if not self.has_held:
            self.pending.size = 0


cdef class Listener(Sink):
    """Shows the core where another gateway put its records. No load is counted."""

    cdef Engine engine
    cdef public uint32_t part
    cdef readonly uint64_t heard

    def __init__(self, Engine engine not None):
        self.engine = engine

    cdef bint take(self, const Record* r) noexcept nogil:
        if self.part < self.engine.balance.parts and r.degree <= self.engine.room:
            self.engine.hear(r.nets, r.degree, self.part)
            self.heard += 1
        return True
