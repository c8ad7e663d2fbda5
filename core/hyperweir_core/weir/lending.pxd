# A table that is choosy needs memory more than its rows do, so the filter lends it its bytes.
#
# They then hold further lists, for a share of the nets. What was known of those nets is lost.
# The filter gets them back once the census has begun anew, so they seldom change hands.
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from hyperweir_core.base.buckets cimport WAYS
from hyperweir_core.base.simd cimport bits_set, vec
from hyperweir_core.weir.keeping cimport PackedTable, is_choosy
from hyperweir_core.weir.packed cimport CELLS, LISTS, NetList, used_cells
from hyperweir_core.weir.rows cimport Rows


cdef inline uint32_t lent_buckets(Rows rows) noexcept nogil:
    return rows.places * sizeof(vec) // (LISTS * sizeof(NetList)) if rows.head.is_lent else 0


cdef inline void follow_loan(PackedTable* t, Rows rows, uint64_t own_buckets) noexcept nogil:
    """Set the table's fields by who has the filter's bytes."""
    cdef uint64_t lent = lent_buckets(rows)
    t.rows = rows
    if lent:
        t.rows.head = NULL
    t.cells = LISTS * CELLS * (own_buckets + lent)
    t.lent_lists = <NetList*>rows.filter
    t.lent_share = (lent << 16) // (own_buckets + lent)
    t.lent_scale = (lent << 32) // (WAYS * own_buckets)


cdef inline void review_loan(PackedTable* t, Rows rows, uint64_t own_buckets) noexcept nogil:
    cdef uint32_t i
    if rows.head.is_lent:
        if 4 * t.crowding.census.nets >= t.cells:
            return
        for i in range(LISTS * lent_buckets(rows)):
            t.crowding.cells -= used_cells(t.lent_lists + i)
            t.counters.entries -= bits_set(t.lent_lists[i].ends)
    elif not is_choosy(t):
        return
    memset(rows.filter, 0, sizeof(vec) * (rows.places + rows.width))
    rows.head.bits = 0
    rows.head.is_lent = not rows.head.is_lent
    follow_loan(t, rows, own_buckets)
