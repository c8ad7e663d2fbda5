"""The records of a part's message, and the lines that a receiver writes for them."""
cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.integers cimport MAX_DIGITS, put_decimal
from hyperweir_core.text.jsontext cimport (
    Cursor,
    accept,
    fail,
    is_line_end,
    peek,
    skip_string,
    skip_value,
    string_key,
)

from hyperweir_core.base.keys import key_of


cdef enum:
    OUTER_DEPTH = -3    # a message adds levels around a record that was within the limit
    MIN_ITEM_BYTES = 6

    HAS_RUN = 1
    HAS_TO = 2
    HAS_FROM = 4
    HAS_REPEAT = 8


cdef struct Item:
    uint32_t start      # after its opening brace
    uint32_t stop
    uint32_t keys


cdef uint64_t RECORDS = key_of("records")
cdef uint64_t NOTED[4]      # in the order of their bits
NOTED = [key_of(name) for name in ("run", "to", "from", "repeat")]


cdef bint read_key(Cursor* c, uint64_t* key) noexcept nogil:
    peek(c)
    cdef const uint8_t* start = c.at
    if not skip_string(c):
        return False
    key[0] = string_key(start, c.at)
    return accept(c, c':') or fail(c, "expected ':' after a key")


cdef bint read_item(Cursor* c, const uint8_t* base, Item* item) noexcept nogil:
    cdef uint64_t key = 0
    cdef int bit
    if not accept(c, c'{'):
        return fail(c, "a record is not an object")
    item.start = c.at - base
    item.keys = 0
    while True:
        if not (read_key(c, &key) and skip_value(c, OUTER_DEPTH)):
            return False
        for bit in range(4):
            item.keys |= <uint32_t>(key == NOTED[bit]) << bit
        if not accept(c, c','):
            break
    if not accept(c, c'}'):
        return fail(c, "a record is not closed")
    item.stop = c.at - base
    return True


cdef inline bint is_reading(const Item* item) noexcept nogil:
    """Not a notice of a move, nor a record that refinement sends for the second time."""
    return not item.keys & HAS_TO and item.keys & (HAS_FROM | HAS_REPEAT) != HAS_FROM


@cython.final
cdef class Items:
    """Raises ValueError unless `message` is a JSON object with an array of `records`."""

    cdef bytes message
    cdef View table
    cdef readonly bytes envelope    # the message with that array empty, and not yet checked
    cdef readonly Py_ssize_t count

    def __init__(self, bytes message not None):
        cdef const uint8_t* base = message
        cdef Cursor c = Cursor(base, base + len(message), NULL, 0)
        cdef uint64_t key = 0
        cdef size_t opened
        cdef Item* items
        if len(message) >> 31 or not accept(&c, c'{'):
            raise ValueError("expected an object")
        while read_key(&c, &key) and key != RECORDS and skip_value(&c, 0):
            accept(&c, c',')
        if c.error or not accept(&c, c'['):
            raise ValueError("it has no array of records")
        self.message = message
        opened = c.at - base
        self.table = View(bytearray(sizeof(Item) * (len(message) // MIN_ITEM_BYTES + 1)), True)
        items = <Item*>self.table.data
        with nogil:
            while peek(&c) != c']' and read_item(&c, base, items + self.count):
                self.count += 1
                if not accept(&c, c','):
                    break
                if peek(&c) == c']':
                    fail(&c, "a comma is followed by no record")
        if c.error or peek(&c) != c']':
            raise ValueError(c.error.decode() if c.error else "its records are not closed")
        self.envelope = message[:opened] + message[c.at - base:]

    def lines(self, Py_ssize_t first, Py_ssize_t stop, uint64_t seq, bytes before, bytes run,
              bint readings_only=False):
        """Each is `before`, its `seq`, the member `run` unless it has its own, and its members."""
        if not 0 <= first < stop <= self.count:
            raise IndexError(first)
        cdef const Item* items = <const Item*>self.table.data
        cdef const uint8_t* base = self.message
        cdef const char* start = before
        cdef const char* member = run
        cdef size_t start_size = len(before), member_size = len(run), j
        cdef Py_ssize_t i
        cdef size_t added = start_size + MAX_DIGITS + member_size + 2
        cdef View text = View(
            bytearray(items[stop - 1].stop - items[first].start + added * (stop - first)), True
        )
        cdef uint8_t* at = text.data
        with nogil:
            for i in range(first, stop):
                if readings_only and not is_reading(items + i):
                    continue
                memcpy(at, start, start_size)
                at = put_decimal(at + start_size, seq + i - first)
                if not items[i].keys & HAS_RUN:
                    memcpy(at, member, member_size)
                    at += member_size
                at[0] = c','
                for j in range(items[i].start, items[i].stop):
                    at += 1
                    at[0] = c' ' if is_line_end(base[j]) else base[j]
                at[1] = c'\n'
                at += 2
        return (<char*>text.data)[:at - text.data]

    def are_readings(self):
        cdef Py_ssize_t i
        for i in range(self.count):
            if not is_reading(<const Item*>self.table.data + i):
                return False
        return True
