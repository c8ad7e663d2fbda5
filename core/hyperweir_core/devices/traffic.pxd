from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t

from hyperweir_core.base.arena cimport Arena, View
from hyperweir_core.engine.loop cimport Engine
from hyperweir_core.engine.sample cimport CutSample
from hyperweir_core.text.record cimport Record


cdef enum:
    SEEN_WORDS = 64
    MAX_BUSY = 16          # devices that are named as too busy
    NAME_BYTES = 104


cdef struct Span:
    uint64_t records
    uint64_t weight
    uint64_t repeats        # their weight
    uint64_t vertices       # distinct ones, as far as `seen` can tell
    uint64_t moves
    uint64_t forgotten      # records of devices that a full table had lost, or that displaced one


cdef struct PartTraffic:
    uint64_t weights[2]     # in this span and the last
    uint64_t leader         # the candidate of Boyer and Moore's majority vote in this span
    uint32_t lead
    uint32_t leader_records


cdef struct Busy:
    uint64_t key
    uint64_t span           # the number of the one in which it was last too busy, plus 1
    uint32_t part
    uint32_t name_size
    uint8_t name[NAME_BYTES]


cdef struct TrafficState:
    Span spans[2]
    uint64_t span           # the number of the present one
    uint64_t overloaded     # spans in a row that ended with a part far over its share
    uint64_t moves          # ever
    uint64_t seen[SEEN_WORDS]
    Busy busy[MAX_BUSY]


cdef struct Cuts:
    uint64_t records        # that they are of; 0 if the samples were too thin to tell
    uint64_t ours, hashed
    uint64_t ours_between, hashed_between   # receivers


cdef class Traffic:
    cdef readonly Arena arena
    cdef Engine engine
    cdef TrafficState* state
    cdef PartTraffic* parts
    cdef uint64_t span_records
    cdef uint64_t tolerance         # how far over its share a part may be, in 65,536ths
    cdef CutSample ours, hashed     # of this span; None where nobody asks for the cut
    cdef uint64_t sampled_records
    cdef bint has_cuts
    cdef Cuts cuts                  # of the last span
    cdef View receiver_of, work     # by part; None if no two parts share a receiver

    cdef void count(self, const Record* r, int32_t home, int32_t part,
                    bint forgotten) noexcept nogil
    cdef void count_move(self) noexcept nogil
    cdef void shift(self, uint32_t old, uint32_t new, uint64_t weight) noexcept nogil
    cdef uint32_t expected_repeats(self) noexcept nogil
    cdef uint32_t expected_share(self) noexcept nogil
    cdef Cuts sampled_cuts(self) noexcept nogil
    cdef void vote_majority(self, const Record* r, uint32_t part) noexcept nogil
    cdef uint64_t peak(self) noexcept nogil
    cdef void next_span(self) noexcept nogil
