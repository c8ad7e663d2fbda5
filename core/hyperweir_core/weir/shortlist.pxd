# Chooses among thousands of parts, where letting every row vote on every part would take too long.
#
# The rings propose four parts. The rows of the four rarest nets propose two more, from the open
# parts that they have in common. All rows then vote on those six.
#
# Which part is better cannot be predicted, so each gets a rank that is compared without a branch:
#
#     | 32 bits: its worth | 16 bits: 65,535 less its lead | 16 bits: 65,535 less its number |
from libc.stdint cimport uint16_t, uint32_t, uint64_t

from hyperweir_core.base.simd cimport any_bit, bit_length, lowest_bit, vec
from hyperweir_core.engine.balance cimport Balance, lightest
from hyperweir_core.engine.board cimport Ruler, lead_of
from hyperweir_core.engine.tally cimport Tally
from hyperweir_core.weir.rows cimport VEC_BITS, Row, Rows, has_part
from hyperweir_core.weir.rule cimport MAX_KEPT_NETS


cdef enum:
    FROM_RINGS = 4
    FROM_ROWS = 2
    PROPOSALS = FROM_RINGS + FROM_ROWS
    RAREST = 4
    MAX_LOOKED_AT = 32      # of the parts that the rarest rows have in common
    MAX_WIDTH = 65536 // VEC_BITS
    NO_WORTH = 1 << 30      # is added, so that a worth is never negative, and a rank never 0
    WORTH_BITS = 29         # votes and the penalty are scaled down to fit


cdef struct WideNets:
    # A vertex's nets that have a row.
    uint32_t count
    uint64_t nets[MAX_KEPT_NETS + 1]
    uint64_t votes[MAX_KEPT_NETS + 1]
    uint32_t rarities[MAX_KEPT_NETS + 1]    # the count of its parts, and then its place here
    Row rows[MAX_KEPT_NETS]


cdef struct Judge:
    # A part's worth is its votes less `penalty` x its lead.
    const uint64_t* loads
    Ruler ruler
    uint64_t penalty
    uint32_t shift


cdef struct Common:
    # The vectors of a set of parts that are not empty.
    vec bits[MAX_WIDTH]
    uint16_t places[MAX_WIDTH]


cdef inline Judge judge_for(const Balance* b, Ruler ruler, uint64_t penalty,
                            uint64_t all_votes) noexcept nogil:
    cdef uint32_t shift = max(bit_length(2 * all_votes | penalty | 1) - WORTH_BITS, 0)
    return Judge(b.loads, ruler, penalty >> shift, shift)


cdef inline uint64_t rank_of(Judge judge, uint32_t part, uint64_t votes) noexcept nogil:
    """0 for a closed part."""
    cdef uint64_t load = judge.loads[part], lead = lead_of(judge.ruler, load)
    cdef uint64_t worth = NO_WORTH + (votes >> judge.shift) - (lead * judge.penalty >> 16)
    return (worth << 32 | (lead << 16 | part) ^ 0xFFFFFFFFU) & -<uint64_t>(load < judge.ruler.limit)


cdef inline uint32_t part_of(uint64_t rank) noexcept nogil:
    return <uint16_t>~rank


cdef inline void keep_highest(uint64_t* kept, int room, uint64_t value) noexcept nogil:
    """`kept` is in falling order."""
    cdef uint64_t higher
    cdef int i
    for i in range(room):
        higher = max(value, kept[i])
        value = min(value, kept[i])
        kept[i] = higher


cdef inline uint32_t narrow(Common* new, const vec* bits, const uint16_t* places, uint32_t count,
                            Row row) noexcept nogil:
    """Keep the parts that the row has. Without `places`, `bits` has all vectors."""
    cdef uint32_t kept = 0, place, i
    cdef vec left
    for i in range(count):
        place = places[i] if places else i
        left = bits[i] & (<const vec*>row.first)[place] & (<const vec*>row.second)[place]
        new.bits[kept] = left
        new.places[kept] = place
        kept += any_bit(left)
    return kept


cdef inline void propose_from_rows(Judge judge, const uint64_t* scores, Rows rows,
                                   const WideNets* wide, uint64_t* ranks) noexcept nogil:
    """A row that would leave no part is passed over."""
    cdef uint64_t rarest[RAREST]
    cdef Common room[2]
    cdef Common* common = &room[0]
    cdef Common* new = &room[1]
    cdef uint32_t count = 0, looked_at = 0, kept, part, i
    cdef uint64_t bits
    cdef Row row
    for i in range(RAREST):
        rarest[i] = 0
    for i in range(wide.count):
        keep_highest(rarest, RAREST, ~wide.rarities[i])
    for i in range(min(wide.count, <uint32_t>RAREST)):
        row = wide.rows[<uint16_t>~rarest[i]]
        if count:
            kept = narrow(new, common.bits, common.places, count, row)
        else:
            kept = narrow(new, rows.open_parts, NULL, rows.width, row)
        if kept:
            common, new = new, common
            count = kept
    for i in range(2 * count):
        bits = (<const uint64_t*>common.bits)[i]
        while bits:
            part = VEC_BITS * common.places[i // 2] + 64 * (i % 2) + lowest_bit(bits)
            keep_highest(ranks, FROM_ROWS, rank_of(judge, part, scores[part]))
            bits &= bits - 1
            looked_at += 1
            if looked_at == MAX_LOOKED_AT:
                return


cdef inline uint64_t row_votes(const WideNets* wide, uint32_t part) noexcept nogil:
    cdef uint64_t votes = 0
    cdef size_t i
    for i in range(wide.count):
        votes += wide.votes[i] * has_part(wide.rows[i], part)
    return votes


cdef inline uint32_t shortlist_winner(Judge judge, Tally tally, uint32_t voted, const Balance* b,
                                      Rows rows, const WideNets* wide) noexcept nogil:
    """The open part that is worth most, else the lightest. Clears the rings' votes in `tally`."""
    cdef uint64_t ranks[PROPOSALS]
    cdef uint64_t best = rank_of(judge, lightest(b), 0)
    cdef uint32_t part, i
    for i in range(PROPOSALS):
        ranks[i] = 0
    for i in range(voted):
        part = tally.voted[i]
        keep_highest(ranks, FROM_RINGS, rank_of(judge, part, tally.scores[part]))
    propose_from_rows(judge, tally.scores, rows, wide, ranks + FROM_RINGS)
    for i in range(PROPOSALS):
        if ranks[i]:
            part = part_of(ranks[i])
            best = max(best, rank_of(judge, part, tally.scores[part] + row_votes(wide, part)))
    for i in range(voted):
        tally.scores[tally.voted[i]] = 0
    return part_of(best)
