"""`weir`: weighted votes, less a penalty for load. docs/algorithms.md gives the reasons.

A net has a quarter of a cache line: a tag (fingerprint, the step it was last seen, how many
parts it touched) and a ring of its latest parts, 12 of them up to K = 256 and 6 above.
"""
cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.balance cimport FINAL, Balance, lighter, lightest
from hyperweir_core.buckets cimport (
    COUNT_MASK,
    OVERREAD_BYTES,
    WAYS,
    Buckets,
    bucket_at,
    bucket_of,
    fingerprint,
    free_way,
)
from hyperweir_core.engine cimport LOOKAHEAD, Engine, Vertex
from hyperweir_core.simd cimport bit_length, find_word, has_u8, has_u16, prefetch
from hyperweir_core.tally cimport Tally, vote

from math import isqrt


cdef enum:
    BUCKET_BYTES = 64
    RING_BYTES = 12
    COUNT_WRAP = 252        # then back by RING_BYTES, which keeps the place in either ring
    FULL_VOTE = 4096
    MOST_COST = 1 << 24     # keeps a vertex's votes within 63 bits
    NEAR_STEPS = 4
    MEAN_SHIFT = 8          # the mean of the votes follows the last 256 vertices or so,
    LOCALITY_SHIFT = 10     # and locality the last 1,024

    # The penalty at the limit, in 256ths of a mean vertex's votes.
    TIGHT_PENALTY = 180     # when the limit follows the stream
    SHUFFLED_PENALTY = 896  # under `final`, up to a locality of SHUFFLED 256ths,
    LOCAL_PENALTY = 64      # falling to this at a locality of LOCAL 256ths
    SHUFFLED = 26
    LOCAL = 102

cdef uint32_t FINGERPRINT_MASK = 0xFFFF0000U

ctypedef fused part_t:
    uint8_t
    uint16_t


cdef struct Trend:
    int64_t mean_votes
    int64_t all_votes       # decaying sums; locality is near_votes / all_votes
    int64_t near_votes      # of nets seen 1 to 4 steps ago, less those seen 5 to 8 steps ago
    uint64_t span           # the allowed lead that `slope` was worked out for
    uint64_t slope          # penalty * 2**16 for each unit of lead >> shift_of(span)


cdef inline uint32_t shift_of(uint64_t span) noexcept nogil:
    return bit_length(span | 0xFFFF) - 16


cdef inline uint8_t* ring_of(uint32_t* tag) noexcept nogil:
    cdef size_t way = (<size_t>tag >> 2) % WAYS
    return <uint8_t*>(tag - way + WAYS) + way * RING_BYTES


@cython.final
cdef class Weir(Engine):
    cdef Buckets buckets
    cdef Trend* trend
    cdef uint16_t votes_by_count[256]
    cdef bint wide

    def __init__(self, options):
        super().__init__(options)
        self.take_tally()
        parts = options.parts
        self.wide = parts > 256
        for count in range(1, 256):
            # 1 / sqrt(count), and up to half less as the net nears every part anyway.
            self.votes_by_count[count] = (
                isqrt(FULL_VOTE * FULL_VOTE // count) * (2 * parts - min(count, parts))
            ) // (2 * parts)
        self.trend = <Trend*>self.arena.state(sizeof(Trend))
        self.buckets.bucket_bytes = BUCKET_BYTES
        self.buckets.count = self.arena.fit(BUCKET_BYTES, 16, 1)
        self.buckets.data = <uint8_t*>self.arena.state(
            <uint64_t>BUCKET_BYTES * self.buckets.count + OVERREAD_BYTES
        )
        self.capacity = <uint64_t>WAYS * self.buckets.count

    cdef uint32_t choose(self, const Vertex* v) noexcept nogil:
        cdef uint32_t voted
        if self.wide:
            voted = count_votes(self, v, <uint16_t>0)
        else:
            voted = count_votes(self, v, <uint8_t>0)
        return self.winner(voted)

    cdef void learn(self, const Vertex* v, uint32_t part) noexcept nogil:
        if self.wide:
            remember(self, v, <uint16_t>part)
        else:
            remember(self, v, <uint8_t>part)

    cdef inline void follow(self, int64_t votes, int64_t near) noexcept nogil:
        cdef Trend* t = self.trend
        cdef int64_t most = <int64_t>1 << 40
        cdef uint64_t steps = self.counters.steps, span
        votes, near = min(votes, most), max(-most, min(near, most))
        t.mean_votes += (votes - t.mean_votes) >> min(<int>MEAN_SHIFT, bit_length(steps + 1) - 1)
        t.all_votes += votes - (t.all_votes >> LOCALITY_SHIFT)
        t.near_votes += near - (t.near_votes >> LOCALITY_SHIFT)
        span = self.balance.limit - self.balance.loads[lightest(&self.balance)]
        if span != t.span or steps % 16 == 0 or steps < 256:    # divisions are slow
            t.span = span
            t.slope = (<uint64_t>t.mean_votes * self.penalty() << 8) // (span >> shift_of(span))

    cdef inline uint64_t penalty(self) noexcept nogil:
        cdef int64_t locality
        if self.balance.rule != FINAL or self.balance.max_lead:
            return TIGHT_PENALTY
        locality = self.trend.near_votes // (max(self.trend.all_votes, 0) // 256 + 1)
        locality = max(<int64_t>SHUFFLED, min(locality, <int64_t>LOCAL)) - SHUFFLED
        return SHUFFLED_PENALTY - (SHUFFLED_PENALTY - LOCAL_PENALTY) * locality // (
            LOCAL - SHUFFLED
        )

    cdef inline uint32_t winner(self, uint32_t voted) noexcept nogil:
        cdef const Balance* b = &self.balance
        cdef Tally tally = self.tally
        cdef uint32_t best = lightest(b), shift = shift_of(self.trend.span), part, i
        cdef uint64_t least = b.loads[best], span = self.trend.span, slope = self.trend.slope, lead
        cdef int64_t most = 0, score
        for i in range(voted):
            part = tally.voted[i]
            lead = b.loads[part] - least
            score = <int64_t>(tally.scores[part] - ((lead >> shift) * slope >> 16))
            tally.scores[part] = 0
            if score >= most and lead < span and (score > most or lighter(b, part, best)):
                most = score
                best = part
        return best

    cdef bint intact(self) noexcept nogil:
        cdef uint32_t index, way, i, part
        cdef uint32_t* tag
        for index in range(self.buckets.count):
            for way in range(WAYS):
                tag = bucket_at(self.buckets, index) + way
                if tag[0] & COUNT_MASK >= COUNT_WRAP:
                    return False
                for i in range(RING_BYTES // 2 if self.wide else RING_BYTES):
                    part = (<uint16_t*>ring_of(tag))[i] if self.wide else ring_of(tag)[i]
                    if part >= self.balance.parts:
                        return False
        return True


cdef inline uint32_t count_votes(Weir self, const Vertex* v, part_t _kind) noexcept nogil:
    cdef Buckets buckets = Buckets(self.buckets.data, self.buckets.count, BUCKET_BYTES)
    cdef Tally tally = self.tally
    cdef const uint64_t* nets = v.nets
    cdef const uint32_t* costs = v.costs
    cdef void** notes = self.notes
    cdef uint32_t voted = 0, ring_size = RING_BYTES // sizeof(part_t), pin, way, wanted, tag, i
    cdef uint8_t now = <uint8_t>self.counters.steps, age
    cdef uint32_t* tags
    cdef const part_t* ring
    cdef int64_t votes, total = 0, near = 0
    for pin in range(v.degree):
        prefetch(bucket_of(buckets, nets[pin + LOOKAHEAD]))
        tags = bucket_of(buckets, nets[pin])
        wanted = fingerprint(nets[pin], FINGERPRINT_MASK)
        way = find_word(tags, FINGERPRINT_MASK, wanted)
        if way == WAYS:
            way = free_way(tags, nets[pin], self.counters)
            tags[way] = wanted | <uint32_t>now << 8
            notes[pin] = tags + way
            continue
        notes[pin] = tags + way
        tag = tags[way]
        tags[way] = wanted | <uint32_t>now << 8 | (tag & COUNT_MASK)
        votes = self.votes_by_count[tag & COUNT_MASK]
        if costs:
            votes *= min(costs[pin], <uint32_t>MOST_COST)
            if not votes:
                continue
        total += votes
        age = <uint8_t>(now - (tag >> 8) - 1)
        near += votes * (2 * <int>(age < NEAR_STEPS) - <int>(age < 2 * NEAR_STEPS))
        ring = <const part_t*>(<uint8_t*>(tags + WAYS) + way * RING_BYTES)
        for i in range(min(tag & COUNT_MASK, ring_size)):
            voted = vote(tally, voted, ring[i], votes)
    self.follow(total, near)
    return voted


cdef inline void remember(Weir self, const Vertex* v, part_t part) noexcept nogil:
    cdef uint32_t ring_size = RING_BYTES // sizeof(part_t), pin, count
    cdef void** notes = self.notes
    cdef uint32_t* tag
    cdef part_t* ring
    cdef bint known
    for pin in range(v.degree):
        tag = <uint32_t*>notes[pin]
        ring = <part_t*>ring_of(tag)
        count = tag[0] & COUNT_MASK
        if part_t is uint8_t:
            known = has_u8(ring, min(count, ring_size), part)
        else:
            known = has_u16(ring, min(count, ring_size), part)
        if not known:
            ring[count % ring_size] = part
            tag[0] += 1 - RING_BYTES * (count + 1 == COUNT_WRAP)
