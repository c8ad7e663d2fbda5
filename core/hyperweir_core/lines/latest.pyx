"""Thins out a receiver's lines for its table, which wants only each vertex's latest."""
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport calloc, free

from hyperweir_core.base.hashing cimport mix, name_key, scale
from hyperweir_core.lines.output cimport Output, add
from hyperweir_core.lines.lines cimport Text, inside, is_named, line_end, next_member, number_in
from hyperweir_core.text.jsontext cimport Cursor


cdef struct Place:
    uint64_t key        # of a gateway's stream and a vertex; 0 if the slot is free
    uint64_t seq
    size_t line         # the number of the one with that `seq`


cdef inline bint read_head(Place* place, const uint8_t* at, const uint8_t* end) noexcept nogil:
    """A receiver writes the record's identity first, and then its vertex."""
    cdef Cursor c = inside(Text(at, end), c'{')
    cdef Text key, value
    place.key = place.seq = 0
    while next_member(&c, &key, &value):
        if is_named(key, "seq", 3):
            place.seq = number_in(value)
            continue
        place.key = mix(place.key + name_key(value.start, value.end - value.start)) | 1
        if is_named(key, "vertex", 6):
            return True
    return False


cdef void mark_replaced(const uint8_t* at, const uint8_t* end, Place* slots, size_t slot_count,
                        uint8_t* is_replaced) noexcept nogil:
    cdef const uint8_t* stop
    cdef size_t slot
    cdef Place place = Place(0, 0, 0)
    while at < end:
        stop = line_end(at, end)
        if read_head(&place, at, stop):
            slot = scale(place.key, slot_count)
            while slots[slot].key and slots[slot].key != place.key:
                slot = slot + 1 if slot + 1 < slot_count else 0
            if slots[slot].key and slots[slot].seq >= place.seq:
                is_replaced[place.line] = True
            else:
                is_replaced[slots[slot].line] |= slots[slot].key != 0
                slots[slot] = place
        place.line += 1
        at = stop


def latest_lines(bytes text not None):
    """Leaves out each line whose vertex has a higher `seq` in the same run and part.

    The others keep their order, and so do lines that are no records.
    """
    cdef const uint8_t* at = text
    cdef const uint8_t* end = at + len(text)
    cdef const uint8_t* stop
    cdef size_t count = text.count(b"\n") + 1, line = 0
    cdef Place* slots = <Place*>calloc(2 * count, sizeof(Place))
    cdef uint8_t* is_replaced = <uint8_t*>calloc(count, 1)
    cdef Output out = Output(NULL, 0, 0, not slots or not is_replaced)
    try:
        with nogil:
            if not out.has_failed:
                mark_replaced(at, end, slots, 2 * count, is_replaced)
            while at < end and not out.has_failed:
                stop = line_end(at, end)
                add(&out, at, 0 if is_replaced[line] else stop - at)
                line += 1
                at = stop
        if out.has_failed:
            raise MemoryError
        return (<char*>out.data)[:out.size] if out.size else b""
    finally:
        free(slots)
        free(is_replaced)
        free(out.data)
