"""Looks through a receiver's lines: for an answer, for names, and for which records they are."""
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix
from hyperweir_core.lines.lines cimport (
    Line,
    Text,
    id_key,
    inside,
    line_end,
    next_item,
    number_in,
    read_line,
)
from hyperweir_core.text.jsontext cimport Cursor


cdef extern from "<string.h>" nogil:
    void* memmem(const void* text, size_t size, const void* needle, size_t needle_size)
    void* memrchr(const void* text, int byte, size_t size)


cdef enum:
    MAX_NEEDLES = 9         # with the backslash; each is a pass over the text
    NAME_SLOTS = 1 << 12    # arbitrary; the table is emptied whenever it is half full


cdef struct Needles:
    int count
    Text texts[MAX_NEEDLES]
    const uint8_t* found[MAX_NEEDLES]   # where each is next; NULL until it was looked for


cdef inline bint is_among(uint64_t key, View keys) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(keys.size // 8):
        if (<const uint64_t*>keys.data)[i] == key:
            return True
    return False


cdef const uint8_t* next_candidate(Needles* needles, const uint8_t* at,
                                   const uint8_t* end) noexcept nogil:
    """The start of the next line that has one of the needles, or `end`."""
    cdef const uint8_t* nearest = end
    cdef const uint8_t* found
    cdef Text needle
    cdef int i
    for i in range(needles.count):
        found = needles.found[i]
        if not found or found < at:
            needle = needles.texts[i]
            found = <const uint8_t*>memmem(at, end - at, needle.start, needle.end - needle.start)
            found = needles.found[i] = found if found else end
        nearest = min(nearest, found)
    if nearest == end:
        return end
    found = <const uint8_t*>memrchr(at, c'\n', nearest - at)
    return found + 1 if found else at


def matching(bytes lines, nets, vertices, int64_t since, int64_t until, bint timeless, texts=()):
    """The lines with any of the `nets`, any of the `vertices`, and a time within the span.

    Where no keys are given, any will do. A line without a time matches if `timeless`.
    `texts` spare work: a matching line has one of them, unless it is written with escapes.
    """
    cdef const uint8_t* at = lines
    cdef const uint8_t* end = at + len(lines)
    cdef View net_keys = View(nets), vertex_keys = View(vertices)
    cdef View found = View(bytearray(len(lines)), True)
    cdef size_t used = 0
    cdef bint is_wanted
    cdef Needles needles
    cdef Line line
    cdef Cursor its_nets
    cdef Text net
    cdef bytes text
    kept = [*texts, b"\\"] if 0 < len(texts) < MAX_NEEDLES else []
    needles.count = len(kept)
    for i, text in enumerate(kept):
        needles.texts[i] = Text(text, <const uint8_t*>text + len(text))
        needles.found[i] = NULL
    with nogil:
        while at < end:
            if needles.count:
                at = next_candidate(&needles, at, end)
                if at == end:
                    break
            read_line(&line, at, end)
            is_wanted = not net_keys.size
            its_nets = inside(line.nets, c'[')
            while not is_wanted and next_item(&its_nets, &net):
                is_wanted = is_among(id_key(net), net_keys)
            if is_wanted and vertex_keys.size:
                is_wanted = is_among(id_key(line.vertex), vertex_keys)
            if is_wanted and (timeless if line.time < 0 else since <= line.time < until):
                memcpy(found.data + used, at, line.end - at)
                used += line.end - at
            at = line.end
    return (<char*>found.data)[:used]


cdef struct Named:
    uint64_t key
    Text text
    int64_t last


cdef int take_names(Named* slots, dict found) except -1:
    cdef uint32_t i
    for i in range(NAME_SLOTS):
        if slots[i].text.start:
            name = (<const char*>slots[i].text.start)[:slots[i].text.end - slots[i].text.start]
            found[name] = max(found.get(name, -1), slots[i].last)
    memset(slots, 0, NAME_SLOTS * sizeof(Named))
    return 0


cdef inline bint note_name(Named* slots, Text text, int64_t time) noexcept nogil:
    """True if it is new in the table."""
    cdef uint64_t key = id_key(text)
    cdef uint32_t at = mix(key) % NAME_SLOTS
    while slots[at].text.start and slots[at].key != key:
        at = (at + 1) % NAME_SLOTS
    if slots[at].text.start:
        slots[at].last = max(slots[at].last, time)
        return False
    slots[at] = Named(key, text, time)
    return True


def add_names(bytes lines, bint of_vertices, dict found):
    """Enter each net or vertex in `found`, as JSON, with its last time or -1."""
    cdef const uint8_t* at = lines
    cdef const uint8_t* end = at + len(lines)
    cdef View table = View(bytearray(NAME_SLOTS * sizeof(Named)), True)
    cdef Named* slots = <Named*>table.data
    cdef uint32_t count = 0
    cdef Line line
    cdef Cursor names
    cdef Text name
    with nogil:
        while at < end:
            read_line(&line, at, end)
            at = line.end
            names = inside(line.nets, c'[')
            if of_vertices:
                names = Cursor(line.vertex.start, line.vertex.end, NULL, 0)
            while next_item(&names, &name):
                count += note_name(slots, name, line.time)
                if 2 * count >= NAME_SLOTS:
                    count = 0
                    with gil:
                        take_names(slots, found)
    take_names(slots, found)


cdef struct Head:
    Text stream     # all before the `seq`: the gateway, the epoch and the part
    uint64_t seq
    Text run        # empty if the line names none


cdef inline bint read_head(Head* head, const uint8_t* at, const uint8_t* end) noexcept nogil:
    cdef const uint8_t* digits = <const uint8_t*>memmem(at, end - at, b',"seq":', 7)
    if not digits:
        return False
    head.stream = Text(at, digits)
    at = digits = digits + 7
    while at < end and c'0' <= at[0] <= c'9':
        at += 1
    head.seq = number_in(Text(digits, at))
    head.run = Text(at, at)
    if end - at > 8 and not memcmp(at, b',"run":"', 8):
        at += 8
        while at < end and at[0] != c'"':
            at += 1
        head.run.end = at
    return True


cdef inline bint is_same(Text a, Text b) noexcept nogil:
    return a.end - a.start == b.end - b.start and not memcmp(a.start, b.start, a.end - a.start)


def consecutive(bytes lines):
    """(start, stop, count) for each stretch of lines whose records follow each other in a part."""
    cdef const uint8_t* base = lines
    cdef const uint8_t* end = base + len(lines)
    cdef const uint8_t* start = base
    cdef const uint8_t* at
    cdef const uint8_t* stop
    cdef uint64_t count
    cdef Head first, head
    found = []
    while start < end:
        with nogil:
            at = line_end(start, end)
            count = 1
            if read_head(&first, start, at):
                while at < end:
                    stop = line_end(at, end)
                    if not (
                        read_head(&head, at, stop)
                        and head.seq == first.seq + count
                        and is_same(head.stream, first.stream)
                        and is_same(head.run, first.run)
                    ):
                        break
                    at = stop
                    count += 1
        found.append((start - base, at - base, count))
        start = at
    return found
