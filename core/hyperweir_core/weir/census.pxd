# How many nets a stream has, and how often one comes back after many others.
#
# The census follows a sample of the nets, in the order of their last use.
# So the place of one that comes again says about how many other nets came in between.
# That does not depend on what the table has chosen to keep. This is a stored format.
#
# A stream may change, so a census that no longer describes it begins anew.
from libc.stdint cimport UINT64_MAX, uint16_t, uint32_t, uint64_t
from libc.string cimport memmove, memset

from hyperweir_core.base.integers cimport ratio
from hyperweir_core.base.simd cimport bit_length, seldom


cdef enum:
    CENSUS_NETS = 176       # the count of nets is then right to about a tenth
    MAX_LEVEL = 48
    NAME_BITS = 24          # of a hash, that tell the sampled nets apart
    BY_CHANCE = 2           # so many sampled nets may come between two uses that are close
    RECENT_EVENTS = 256     # first uses and late returns, after which the past counts half
    RARELY_LATE = 65536 // 128  # below this share of the pins, late nets do not matter
    MISSED_RETURNS = 32     # late returns that were due and did not come, before it begins anew
    SPARE_LEVELS = 6        # that it may rise by while nets are rarely late


cdef struct Census:
    uint64_t nets           # an estimate of the distinct ones
    uint64_t late_pins      # an estimate of the recent pins whose net came back late
    uint64_t since_pin      # the pins after this one are the recent ones
    uint32_t level          # a net is in the sample if its hash begins with so many zeros
    uint32_t count
    uint16_t events
    uint16_t late_at        # the last late return, by `time_of`
    uint32_t late_share     # of the recent pins, in 65,536ths
    uint32_t sampled[CENSUS_NETS]   # for each, those zeros and then its name


cdef inline uint32_t first_level(uint64_t slots) noexcept nogil:
    """The sample fills only once there are about `slots` nets, so that it costs little."""
    return bit_length((slots // CENSUS_NETS) | 1) - 1


cdef inline uint16_t time_of(const Census* c, uint64_t pins) noexcept nogil:
    """In units of as many pins as one sampled net stands for."""
    return pins >> c.level


cdef inline void begin_census(Census* c, uint64_t slots, uint64_t pins) noexcept nogil:
    memset(c, 0, sizeof(Census))
    c.level = first_level(slots)
    c.since_pin = pins


cdef inline void renew_if_outdated(Census* c, uint64_t slots, uint64_t pins) noexcept nogil:
    """It is if late nets have stopped coming, or if its sample has grown too thin to show any."""
    cdef uint64_t quiet = <uint16_t>(time_of(c, pins) - c.late_at)
    cdef bint is_outdated = quiet * c.late_share > MISSED_RETURNS << 16
    if c.late_share < RARELY_LATE:
        is_outdated = c.level > first_level(slots) + SPARE_LEVELS
    if seldom(is_outdated):
        begin_census(c, slots, pins)


cdef inline void forget_late_nets(Census* c, uint64_t pins) noexcept nogil:
    c.late_pins = c.late_share = c.events = 0
    c.since_pin = pins


cdef inline void count_nets(Census* c, const uint64_t* nets, size_t count, uint64_t late_after,
                            uint64_t pins) noexcept nogil:
    """A net is late if more than `late_after` others came since its last use."""
    cdef uint64_t highest = UINT64_MAX >> c.level, hashed
    cdef size_t pin
    for pin in range(count):
        hashed = (nets[pin] ^ nets[pin] >> 29) * 0x9E3779B97F4A7C15ULL
        if seldom(hashed <= highest):
            count_sampled(c, hashed, late_after, pins)
            highest = UINT64_MAX >> c.level


cdef inline void count_sampled(Census* c, uint64_t hashed, uint64_t late_after,
                               uint64_t pins) noexcept nogil:
    cdef uint32_t zeros = 64 - bit_length(hashed | 1), place = 0
    cdef uint32_t entry = zeros << NAME_BITS | hashed & ((1 << NAME_BITS) - 1)
    cdef uint64_t stands_for = <uint64_t>1 << c.level
    while place < c.count and c.sampled[place] != entry:
        place += 1
    if not c.count:
        c.since_pin = pins
    if place == c.count:
        c.count += 1
        c.nets += stands_for
        follow_late_share(c, pins)
    elif place > BY_CHANCE + (late_after >> c.level):
        c.late_pins += stands_for
        c.late_at = time_of(c, pins)
        follow_late_share(c, pins)
    memmove(c.sampled + 1, c.sampled, 4 * place)
    c.sampled[0] = entry
    while c.count == CENSUS_NETS:
        halve_sample(c)
        c.late_at = time_of(c, pins)


cdef inline void halve_sample(Census* c) noexcept nogil:
    cdef uint32_t kept = 0, place
    c.level = min(c.level + 1, <uint32_t>MAX_LEVEL)
    for place in range(c.count):
        if c.sampled[place] >> NAME_BITS >= c.level:
            c.sampled[kept] = c.sampled[place]
            kept += 1
    c.count = min(kept, <uint32_t>CENSUS_NETS - 1)


cdef inline void follow_late_share(Census* c, uint64_t pins) noexcept nogil:
    c.events += 1
    if c.events >= RECENT_EVENTS:
        c.events //= 2
        c.late_pins //= 2
        c.since_pin += (pins - c.since_pin) // 2
    c.late_share = min(ratio(c.late_pins, pins - c.since_pin), <uint64_t>1 << 16)


cdef inline bint census_intact(const Census* c) noexcept nogil:
    return c.count < CENSUS_NETS and c.level <= MAX_LEVEL
