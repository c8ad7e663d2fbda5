from libc.stdint cimport int64_t, uint32_t, uint64_t

from hyperweir_core.base.arena cimport Arena
from hyperweir_core.engine.loop cimport Engine
from hyperweir_core.engine.tally cimport Tally
from hyperweir_core.text.record cimport Record
from hyperweir_core.devices.fading cimport Clock, Fading


cdef struct PartLoad:
    uint64_t load       # of the devices that are on the part now, wherever they sent it
    uint64_t got        # what the part itself was sent, over a longer time


cdef struct FollowState:
    Clock clock
    PartLoad all
    uint64_t records    # since the last tick
    uint64_t gap        # between a device's records, in 256ths: on average, the number of devices
    uint64_t spread     # the expected number of (net, part) pairs, in 65,536ths
    uint64_t credit     # moves that may be made, in millionths
    int64_t effort      # nets that may be looked at
    uint64_t lightest
    uint64_t over_unit  # the penalty on a part with twice its share: for being over,
    uint64_t even_unit  # and for being uneven either way; in 256ths of a net


cdef class Follower:
    cdef readonly Arena arena
    cdef Engine engine      # for the parts' shares
    cdef FollowState* state
    cdef PartLoad* parts
    cdef Fading fading
    cdef Tally tally
    cdef uint64_t horizon, churn, bank
    cdef int64_t band       # within which a part need not make up for what it got

    cdef bint observe(self, const Record* r, uint32_t part, uint32_t expected) noexcept nogil
    cdef void spend(self, uint64_t millionths) noexcept nogil
    cdef bint is_worth(self, uint32_t home, uint32_t part, uint64_t load,
                       bint lowers_cut) noexcept nogil
    cdef int64_t past(self, uint32_t part) noexcept nogil
    cdef uint32_t propose(self, const Record* r, uint32_t home) noexcept nogil
    cdef uint32_t welcome(self, const Record* r) noexcept nogil
    cdef void move(self, const Record* r, uint32_t home, uint32_t part) noexcept nogil
    cdef uint32_t change(self, uint32_t net, uint32_t part, int64_t by) noexcept nogil
    cdef uint32_t weigh_nets(self, uint32_t device, uint32_t home, int64_t* alone) noexcept nogil
    cdef int64_t excess(self, uint32_t part, uint64_t load) noexcept nogil
    cdef int64_t strain(self, uint32_t part, uint64_t load, uint64_t more) noexcept nogil
    cdef int64_t price(self) noexcept nogil
    cdef uint64_t tick_records(self) noexcept nogil
    cdef void tick(self) noexcept nogil
    cdef uint32_t find_lightest(self) noexcept nogil
