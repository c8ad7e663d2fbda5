"""Gives each record its part and its `seq`, and writes both into the body of a batch.

Replaying those bodies after a snapshot rebuilds the same state. With refinement, the records
that are not yet flushed are also kept in `pending`, so that they can be released or moved.
"""
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.checks cimport invariant
from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.base.integers cimport put_decimal
from hyperweir_core.engine.loop cimport DECIDE, WAIT, Engine
from hyperweir_core.stream.building cimport (
    append,
    as_record,
    blank_entry,
    entry_of,
    has_room,
    make_room,
    notice_of,
)
from hyperweir_core.stream.copies cimport COPY_WAYS, Seen, as_seen, is_copy, slot_for
from hyperweir_core.stream.entry cimport (
    FIELDS,
    FROM,
    HEARD,
    LEARN,
    MOVED,
    NUMBERED,
    PUBLISH,
    REPEAT,
    FLUSH,
    STAMPED,
    STRIDES,
    VARINT_BYTES,
    VERSIONED,
    Entry,
    entry_room,
    get_entry,
    get_varint,
    put_bytes,
    put_varint,
)
from hyperweir_core.devices.placer cimport Placer
from hyperweir_core.devices.versions cimport MAX_VERSION, SENT_THERE, next_version
from hyperweir_core.text.measured cimport BAD_TIME
from hyperweir_core.text.record cimport Record, Sink

from array import array


cdef uint64_t NO_NUMBER = ~<uint64_t>0    # of a pending record that the engine has not seen


cdef class Router(Sink):
    """Gives records their parts and `seq`s, and writes them into the next batch of the spool.

    A part's `seq`s have no gaps, and replaying the batches gives the same state again.
    """

    def __init__(self, Placer placer not None, seqs, *, bint hold, size_t batch_bytes,
                 size_t pending_bytes, size_t max_bytes, size_t max_nets,
                 size_t copies_bytes=0):
        cdef Engine engine = placer.engine
        self.max_nets = max_nets
        self.attach(placer, seqs)
        self.hold = hold and engine.refines
        self.batch_bytes = batch_bytes
        self.pending_bytes = pending_bytes
        self.max_bytes = max_bytes
        cdef size_t largest = (FIELDS + 8 + max_nets) * VARINT_BYTES + max_bytes
        notice_bytes = FIELDS * VARINT_BYTES + max_bytes
        make_room(&self.batch, batch_bytes + largest + notice_bytes)
        make_room(&self.packed, max_nets * VARINT_BYTES)
        if self.engine.refines:
            make_room(&self.pending, pending_bytes + largest)
        self.movable = View(bytearray(1 + pending_bytes // 16 * engine.guesses), True)
        self.copy_slots = View(bytearray(copies_bytes), True)
        self.copies.slots = <Seen*>self.copy_slots.data
        self.copies.sets = copies_bytes // (COPY_WAYS * sizeof(Seen))

    def __dealloc__(self):
        free(self.batch.data)
        free(self.pending.data)
        free(self.packed.data)
        free(self.keys.data)
        free(self.joined.data)

    def attach(self, Placer placer not None, seqs):
        self.engine = placer.engine
        self.placer = placer
        self.seqs = View(seqs, True)
        if self.seqs.size < 8 * self.engine.balance.parts:
            raise ValueError("every part needs a counter")
        self.engine.reserve(self.max_nets)

    def detach(self):
        """Let go of the placer and the counters. `attach` must be the next call."""
        self.engine = self.placer = self.seqs = None

    def set_clocks(self, uint64_t now_us, uint64_t steady_ms, uint64_t dedupe_ms):
        """For the records that follow. The wall clock may be 0, and so may the span of copies."""
        self.now_us = now_us
        self.copies.now_ms = steady_ms
        self.copies.span_ms = dedupe_ms if self.copies.sets else 0

    def set_origin(self, bytes member not None, bint needs_topic=False):
        """It is added to the records that follow, unless they have a `source` of their own.

        With `needs_topic`, it is added only to those that have a `topic` of their own.
        """
        self.origin_needs_topic = needs_topic
        self.origin = member
        self.origin_text = self.origin
        self.origin_size = len(member)

    @property
    def taken(self):
        """Records that were accepted, or dropped by a rule."""
        return self.accepted + self.dropped + self.duplicates

    @property
    def has_batch(self):
        return self.batch.size > 0

    @property
    def has_pending(self):
        return self.pending.size > 0

    def take_batch(self):
        """The body written so far and how many records it publishes; a new one begins."""
        batch = (<char*>self.batch.data)[:self.batch.size], self.batch_records
        self.batch.size = self.batch_records = self.batch_has_news = 0
        return batch

    cdef bint is_full(self) noexcept nogil:
        return self.batch.size >= self.batch_bytes

    cdef void publish(self, Entry* e) noexcept nogil:
        cdef uint64_t* seqs = <uint64_t*>self.seqs.data
        e.flags |= PUBLISH
        e.seq = seqs[e.part]
        seqs[e.part] += 1
        self.batch_records += 1

    cdef void note_move(self, const Entry* e) noexcept nogil:
        if e.other < self.engine.balance.parts:
            self.placer.traffic.shift(e.other, e.part, e.weight)
        if self.placer.repeats is not None and not e.flags & NUMBERED:
            self.placer.repeats.put(e.key, e.part)

    cdef int32_t known_part(self, const Entry* e) noexcept nogil:
        cdef Record r = as_record(e, NULL, 0)
        return self.placer.home_of(&r)

    cdef bint is_movable(self, uint64_t key, bint mark) noexcept nogil:
        cdef uint64_t hashed = mix(key)
        cdef uint8_t* byte = self.movable.data + scale(hashed, self.movable.size)
        cdef uint8_t bits = 1 << (hashed & 7) | 1 << (hashed >> 3 & 7) | 1 << (hashed >> 6 & 7)
        byte[0] |= bits if mark else 0
        return byte[0] & bits == bits

    cdef void clear_pending(self) noexcept nogil:
        self.pending.size = self.has_held = 0
        memset(self.movable.data, 0, self.movable.size)

    cdef void keep_pending(self, Entry e, uint64_t number) noexcept nogil:
        """`number` is what the engine knows the vertex by."""
        if self.engine.guesses and not e.flags & (REPEAT | NUMBERED):
            self.is_movable(e.key, True)
        e.nets_size = 0
        self.pending.size = put_varint(
            self.pending.data + self.pending.size, number
        ) - self.pending.data
        append(&self.pending, &e)
        self.has_held |= not e.flags & PUBLISH

    cdef size_t origin_size_for(self, const Record* r) noexcept nogil:
        if r.has_source or (self.origin_needs_topic and not r.has_topic):
            return 0
        return self.origin_size

    cdef bint add_members(self, Entry* e, const Record* r) noexcept nogil:
        """Join them to the entry's `rest`. False if there is no memory for that."""
        cdef size_t origin_size = self.origin_size_for(r)
        cdef size_t size = r.rest_size + origin_size + r.extra_size
        # The entry with its nets and a notice; buffers are made for a record within the limit.
        cdef size_t room = size + 2 * r.name_size + (2 * FIELDS + 8 + r.degree) * VARINT_BYTES
        if not (
            has_room(&self.joined, size)
            and has_room(&self.batch, self.batch.size + room)
            and (not self.engine.refines or has_room(&self.pending, self.pending.size + room))
        ):
            return False
        cdef uint8_t* at = put_bytes(self.joined.data, r.rest, r.rest_size)
        put_bytes(put_bytes(at, self.origin_text, origin_size), r.extra, r.extra_size)
        e.rest = self.joined.data
        e.rest_size = size
        return True

    cdef void give_version(self, Entry* e, bint is_new_place) noexcept nogil:
        cdef uint32_t version = self.placer.version_of(e.key) & MAX_VERSION
        e.flags |= VERSIONED
        e.version = next_version(version) if is_new_place or not version else version
        self.placer.versions.put(e.key, e.version | SENT_THERE)

    cdef void announce(self, const Record* r, uint32_t old, uint32_t new,
                       uint32_t version) noexcept nogil:
        """Tell `old` that the device is on `new`. The batch must not be full."""
        cdef Entry e = entry_of(r, VERSIONED)
        e.weight = 1
        e.version = version
        e = notice_of(&e, old, new)
        if has_room(&self.batch, self.batch.size + 2 * entry_room(&e)):    # and for `adopt`
            self.publish(&e)
            append(&self.batch, &e)

    cdef void adopt(self, uint64_t key, uint32_t part, uint32_t version) noexcept nogil:
        """Take over another gateway's place for a device, and keep that through a crash."""
        cdef Entry e = blank_entry(HEARD | VERSIONED)
        e.part = part
        e.weight = 1
        e.key = key
        e.version = version
        self.placer.adopt(key, part, version)
        if has_room(&self.batch, self.batch.size + entry_room(&e)):
            append(&self.batch, &e)

    cdef void expect(self, uint64_t key) noexcept nogil:
        self.placer.expect(key)

    cdef bint take(self, const Record* r) noexcept nogil:
        cdef uint8_t number[20]
        cdef uint8_t* at = self.packed.data
        cdef Entry e = entry_of(r, LEARN)
        e.nets = at
        cdef Entry notice
        cdef int32_t home, part
        cdef uint32_t i
        cdef Seen seen
        cdef Seen* latest = NULL
        self.must_flush = self.pending.size > self.pending_bytes
        if self.must_flush or self.is_full():
            return False
        if r.degree > self.max_nets or r.name_size + r.rest_size > self.max_bytes:
            return False    # a scanner with wider limits than ours: stall, rather than overrun
        if self.copies.span_ms:
            seen = as_seen(&self.copies, r)
            latest = slot_for(&self.copies, seen.sender)
            if is_copy(&self.copies, latest, &seen):
                self.duplicates += 1
                return True
        if (r.extra_size or self.origin_size_for(r)) and not self.add_members(&e, r):
            return False
        if not r.name_size:
            e.flags |= NUMBERED
            e.name, e.name_size = number, put_decimal(number, self.accepted) - number
        home = self.placer.home_of(r)
        if home != DECIDE and self.placer.drops:
            self.dropped += 1
            return True
        # A repeat would teach the core its vertex's part, so that must be more than a guess.
        if home != DECIDE and self.engine.buffered_count() and self.is_movable(r.key, False):
            part = WAIT
        else:
            part = self.placer.place(r, home, DECIDE)
        if part == WAIT:
            self.must_flush = True
            return False
        e.part = part
        if latest:
            latest[0] = seen
        if self.now_us and not r.has_received:
            self.last_received_us = max(self.now_us, self.last_received_us + 1)
            e.flags = e.flags | STAMPED
            e.received = self.last_received_us
        if self.placer.versions is not None and r.name_size:
            self.give_version(&e, part != home)
        if self.placer.splits_devices:
            home = DECIDE if home == DECIDE else part
            self.batch_has_news |= self.placer.has_spread_a_net
        self.batch_has_news |= part != home
        invariant(0 <= part < <int32_t>self.engine.balance.parts, "a record has its part")
        self.accepted += 1
        self.without_nets += not r.degree
        self.bad_times += r.measured_us == BAD_TIME
        if home != DECIDE:
            e.flags |= REPEAT
            self.repeated += 1
            if part != home:
                e.flags = e.flags | FROM
                e.other = home
                notice = notice_of(&e, home, part)
                self.publish(&notice)
                append(&self.batch, &notice)
        for i in range(r.degree):
            at = put_varint(at, r.nets[i])
        e.nets_size = at - self.packed.data
        if not self.hold:
            self.publish(&e)
        append(&self.batch, &e)
        if self.engine.refines:
            self.keep_pending(e, self.engine.counters.vertices - 1)
        return True

    def flush(self):
        """Refine the buffer. Returns batches, which must be committed together."""
        cdef const uint8_t* at = self.pending.data
        cdef const uint8_t* end = at + self.pending.size
        cdef uint32_t count = self.placer.flush_buffer(), i = 0
        cdef uint64_t number = 0
        cdef Entry e = blank_entry(FLUSH)
        cdef int32_t part
        batches = []
        self.write(&e, batches)
        while at < end:
            at = get_entry(get_varint(at, end, &number), end, &e)
            while i < count and self.engine.outcome(i).number < number:
                i += 1
            if e.flags & REPEAT:
                part = DECIDE if e.flags & PUBLISH else self.known_part(&e)
            elif i < count and self.engine.outcome(i).number == number:
                part = self.engine.outcome(i).part
            else:
                part = DECIDE
            self.flush_one(e, e.part if part == DECIDE else part, batches)
        self.must_flush = False
        self.clear_pending()
        return [*batches, self.take_batch()]

    def set_strides(self, strides):
        """Change the capacities at this point of the stream, which must have been flushed."""
        cdef bytes packed = array("I", strides).tobytes()
        cdef Entry e = blank_entry(STRIDES)
        e.rest = packed
        e.rest_size = len(packed)
        self.placer.set_strides(strides)
        make_room(&self.batch, self.batch.size + entry_room(&e))
        append(&self.batch, &e)

    cdef int flush_one(self, Entry e, uint64_t part, list batches) except -1:
        cdef Entry notice = notice_of(&e, e.part, part)
        cdef bint published = e.flags & PUBLISH
        e.flags &= REPEAT | NUMBERED | FROM | STAMPED
        if part != e.part:
            e.flags |= MOVED | (FROM if published else 0)
            e.other = e.part
            e.part = part
            self.note_move(&e)
        elif published:
            return 0
        self.write(&e, batches)
        if published:
            self.write(&notice, batches)
        return 0

    cdef int write(self, Entry* e, list batches) except -1:
        if self.is_full():
            batches.append(self.take_batch())
        if not e.flags & FLUSH:
            self.publish(e)
        make_room(&self.batch, self.batch.size + entry_room(e))
        append(&self.batch, e)
        return 0

    def replay(self, bytes body, *, bint learn, bint count):
        """Go through a committed body: `learn` its decisions, and `count` its `seq`s."""
        cdef const uint8_t* at = body
        cdef const uint8_t* end = at + len(body)
        cdef uint64_t* seqs = <uint64_t*>self.seqs.data
        cdef Entry e
        while at < end:
            at = get_entry(at, end, &e)
            if not at or (count and e.part >= <uint64_t>self.seqs.size // 8):
                raise ValueError("a batch holds a broken entry")
            if e.part >= <uint64_t>self.seqs.size // 8:
                continue    # flushed under an earlier, larger K
            if count and e.flags & PUBLISH:
                seqs[e.part] = max(seqs[e.part], e.seq + 1)
            if e.flags & FLUSH:
                self.clear_pending()
                if learn:
                    self.placer.flush_buffer()
            elif e.flags & STRIDES:
                if learn and e.rest_size == 4 * self.engine.balance.parts:
                    self.placer.set_strides(array("I", (<const char*>e.rest)[:e.rest_size]))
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
        cdef Record r
        cdef int32_t home = DECIDE
        if e.flags & MOVED:
            self.note_move(e)
        if e.flags & HEARD and self.placer.versions is not None:
            self.placer.adopt(e.key, e.part, e.version)
        if not e.flags & LEARN:
            return 0
        if e.flags & VERSIONED and self.placer.versions is not None:
            self.placer.versions.put(e.key, e.version | SENT_THERE)
        make_room(&self.keys, 8 * e.nets_size)
        keys = <uint64_t*>self.keys.data
        while at and at < e.name:
            at = get_varint(at, e.name, keys + degree)
            degree += 1
        self.engine.reserve(degree)
        if self.engine.refines and self.pending.size > self.pending_bytes:
            self.forget_buffer()
        r = as_record(e, keys, degree)
        if self.placer.splits_devices:
            home = self.placer.home_of(&r)
        elif e.flags & REPEAT:
            home = e.other if e.flags & FROM and e.other < self.engine.balance.parts else e.part
        while self.placer.place(&r, home, e.part) == WAIT:
            self.forget_buffer()
        if self.engine.refines or not e.flags & PUBLISH:
            make_room(&self.pending, self.pending.size + VARINT_BYTES + entry_room(e))
            self.keep_pending(e[0], self.engine.counters.vertices - 1)
        return 0

    cpdef void forget_buffer(self):
        """For batches written under other settings: their vertices stay where they are."""
        self.engine.forget_buffer()
        if not self.has_held:
            self.clear_pending()
