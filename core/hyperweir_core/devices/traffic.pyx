"""What the parts got lately: in the present span of records and the one before it."""
from libc.stdint cimport UINT64_MAX
from libc.string cimport memcpy, memset

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.base.integers cimport ratio, share_of
from hyperweir_core.engine.balance cimport Balance


cdef enum:
    ONE = 1 << 16
    OVERLOAD = ONE // 4     # beyond `imbalance`
    MIN_SPAN_A_PART = 200     # or chance alone would look like an overload


cdef class Traffic:
    """Counts the load and the cut of the latest records, for `stats` and for new vertices."""

    def __init__(self, Engine engine not None, horizon, imbalance, sample_bytes):
        self.engine = engine
        self.arena = Arena(UINT64_MAX)
        self.span_records = max(horizon // 2, MIN_SPAN_A_PART * engine.balance.parts)
        self.tolerance = ONE * imbalance[0] // imbalance[1]
        self.state = <TrafficState*>self.arena.state(sizeof(TrafficState))
        self.parts = <PartTraffic*>self.arena.state(sizeof(PartTraffic) * engine.balance.parts)
        if sample_bytes:
            self.ours = CutSample(sample_bytes // 2)
            self.hashed = CutSample(sample_bytes // 2)

    def restored(self):
        for i in range(MAX_BUSY):
            if self.state.busy[i].name_size > NAME_BYTES:
                raise ValueError("its counts of recent records are inconsistent")

    def restart(self):
        """The shares have changed, so what the parts got says nothing of them."""
        memset(self.parts, 0, sizeof(PartTraffic) * self.engine.balance.parts)
        memset(self.state.busy, 0, sizeof(self.state.busy))
        self.state.overloaded = 0

    def set_receivers(self, receiver_of):
        """16 bits a part, or None."""
        self.receiver_of = None
        if receiver_of is not None and self.ours is not None:
            if len(receiver_of) != self.engine.balance.parts:
                raise ValueError("every part needs a receiver")
            self.work = View(bytearray(8 * self.ours.capacity), True)
            self.receiver_of = View(receiver_of)

    def stats(self):
        cdef const TrafficState* s = self.state
        cdef const Busy* busy
        cdef uint64_t peak = self.peak()
        too_busy = []
        for i in range(MAX_BUSY):
            busy = &s.busy[i]
            if busy.span and busy.span >= s.span:
                too_busy.append(((<const char*>busy.name)[:busy.name_size], busy.part))
        cdef Cuts cuts = self.cuts if self.has_cuts else self.sampled_cuts()
        return {
            "records": s.spans[0].records + s.spans[1].records,
            "repeats": s.spans[0].repeats + s.spans[1].repeats,
            "by_part": [
                self.parts[part].weights[0] + self.parts[part].weights[1]
                for part in range(self.engine.balance.parts)
            ],
            "peak": round(peak / <double>ONE, 3),
            "overloaded_spans": s.overloaded if peak > ONE + self.tolerance + OVERLOAD else 0,
            "moves": s.spans[0].moves + s.spans[1].moves,
            "all_moves": s.moves,
            "forgotten": s.spans[0].forgotten + s.spans[1].forgotten,
            "vertices": max(s.spans[0].vertices, s.spans[1].vertices),
            "cut_records": cuts.records,
            "cut": cuts.ours if cuts.records else None,
            "hash_cut": cuts.hashed if cuts.records else None,
            "receiver_cut": cuts.ours_between if cuts.records else None,
            "receiver_hash_cut": cuts.hashed_between if cuts.records else None,
            "too_busy": too_busy,
        }

    cdef void count(self, const Record* r, int32_t home, int32_t part,
                    bint forgotten) noexcept nogil:
        """`home` is the part that the vertex had, or negative."""
        cdef TrafficState* s = self.state
        cdef bint repeat = home >= 0, moved = repeat and part != home
        cdef uint64_t hashed = mix(r.key if r.name_size else s.spans[0].records)
        cdef uint64_t* word = &s.seen[hashed >> 6 & SEEN_WORDS - 1]
        if s.spans[0].records >= self.span_records:
            self.next_span()
        s.spans[0].records += 1
        s.spans[0].weight += r.weight
        s.spans[0].repeats += r.weight if repeat else 0
        s.spans[0].vertices += not word[0] >> (hashed & 63) & 1
        word[0] |= <uint64_t>1 << (hashed & 63)
        s.spans[0].forgotten += forgotten
        if moved:
            self.count_move()
        self.parts[part].weights[0] += r.weight
        if repeat:
            self.vote_majority(r, part)
        if self.ours is not None:
            self.sampled_records += 1
            self.ours.add(r.nets, r.degree, part)
            self.hashed.add(r.nets, r.degree, scale(hashed, self.engine.balance.parts))

    cdef void count_move(self) noexcept nogil:
        self.state.spans[0].moves += 1
        self.state.moves += 1

    cdef void shift(self, uint32_t old, uint32_t new, uint64_t weight) noexcept nogil:
        """Refinement has moved a record, which may have been counted in either span."""
        cdef uint64_t taken
        cdef int span
        for span in range(2):
            taken = min(weight, self.parts[old].weights[span])
            self.parts[old].weights[span] -= taken
            self.parts[new].weights[span] += taken
            weight -= taken

    cdef uint32_t expected_repeats(self) noexcept nogil:
        """The weight that a vertex has lately brought after its first record, on average."""
        cdef const Span* spans = self.state.spans
        cdef uint64_t vertices = max(spans[0].vertices, spans[1].vertices, 1)
        return min((spans[0].repeats + spans[1].repeats) // vertices, <uint64_t>1 << 31)

    cdef uint32_t expected_share(self) noexcept nogil:
        """The same as a share of all weight, in units of 2**-31."""
        cdef const Span* spans = self.state.spans
        return ratio(self.expected_repeats(), spans[0].weight + spans[1].weight) << 15

    cdef Cuts sampled_cuts(self) noexcept nogil:
        cdef Cuts cuts = Cuts(0, 0, 0, 0, 0)
        cdef const uint16_t* receiver_of
        if self.ours is None or not (self.ours.is_telling() and self.hashed.is_telling()):
            return cuts
        cuts.records = self.sampled_records
        cuts.ours = cuts.ours_between = self.ours.cut()
        cuts.hashed = cuts.hashed_between = self.hashed.cut()
        if self.receiver_of is not None:
            receiver_of = <const uint16_t*>self.receiver_of.data
            cuts.ours_between = self.ours.cut_between(receiver_of, <uint64_t*>self.work.data)
            cuts.hashed_between = self.hashed.cut_between(receiver_of, <uint64_t*>self.work.data)
        return cuts

    cdef void vote_majority(self, const Record* r, uint32_t part) noexcept nogil:
        """Note the name of a device once it alone has sent more than its part's share."""
        cdef PartTraffic* tally = &self.parts[part]
        cdef Busy* busy = self.state.busy
        cdef uint64_t fair = share_of(self.span_records, self.engine.balance.shares[part])
        cdef uint32_t i
        if tally.leader != r.key and tally.lead:
            tally.lead -= 1
            return
        if tally.leader != r.key:
            tally.leader = r.key
            tally.leader_records = 0
        tally.lead += 1
        tally.leader_records += 1
        if tally.leader_records != 1 + fair + (fair * self.tolerance >> 16):
            return
        for i in range(MAX_BUSY):
            if self.state.busy[i].span < busy.span or self.state.busy[i].key == r.key:
                busy = &self.state.busy[i]
                if busy.key == r.key:
                    break
        busy.key = r.key
        busy.span = self.state.span + 1
        busy.part = part
        busy.name_size = min(r.name_size, <uint32_t>NAME_BYTES)
        memcpy(busy.name, r.name, busy.name_size)

    cdef uint64_t peak(self) noexcept nogil:
        """The most that a part got, over its share."""
        cdef const Balance* b = &self.engine.balance
        cdef uint64_t total = 0, most = 0, weight
        cdef uint32_t part
        for part in range(b.parts):
            total += self.parts[part].weights[0] + self.parts[part].weights[1]
        for part in range(b.parts):
            weight = self.parts[part].weights[0] + self.parts[part].weights[1]
            if b.shares[part]:
                most = max(most, ratio(weight << 8, share_of(total << 8, b.shares[part])))
        return most

    cdef void next_span(self) noexcept nogil:
        cdef TrafficState* s = self.state
        cdef uint32_t part
        s.overloaded = s.overloaded + 1 if self.peak() > ONE + self.tolerance + OVERLOAD else 0
        s.span += 1
        s.spans[1], s.spans[0] = s.spans[0], Span(0, 0, 0, 0, 0, 0)
        memset(s.seen, 0, sizeof(s.seen))
        for part in range(self.engine.balance.parts):
            self.parts[part].weights[1] = self.parts[part].weights[0]
            self.parts[part].weights[0] = self.parts[part].lead = 0
            self.parts[part].leader_records = 0
        if self.ours is not None:
            self.cuts = self.sampled_cuts()
            self.has_cuts = True
            self.sampled_records = 0
            self.ours.clear()
            self.hashed.clear()
