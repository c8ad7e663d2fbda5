"""Ids as they were typed: their keys, and numbers for them in the order in which they come."""
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy

from hyperweir_core.base.arena cimport View
from hyperweir_core.base.hashing cimport mix, name_key, scale


cdef struct Name:
    uint64_t key
    uint64_t end    # of its text


cdef class Words:
    """Some fields of a block of text. `ends` is 32 bits wide, and `chosen` 64."""

    cdef View text, ends, chosen

    def __init__(self, text, ends, chosen):
        self.text = View(text)
        self.ends = View(ends)
        self.chosen = View(chosen)

    cdef const uint8_t* word(self, Py_ssize_t i, size_t* size) except NULL:
        cdef int64_t field = (<int64_t*>self.chosen.data)[i]
        cdef const int32_t* ends = <int32_t*>self.ends.data
        if not 0 <= field < self.ends.size // 4 - 1:
            raise IndexError(field)
        if not 0 <= ends[field] <= ends[field + 1] <= self.text.size:
            raise IndexError(field)
        size[0] = ends[field + 1] - ends[field]
        return self.text.data + ends[field]

    def keys(self):
        """As bytes."""
        cdef View keys = View(found := bytearray(self.chosen.size), True)
        cdef size_t size = 0
        cdef const uint8_t* word
        cdef Py_ssize_t i
        for i in range(self.chosen.size // 8):
            word = self.word(i, &size)
            (<uint64_t*>keys.data)[i] = name_key(word, size)
        return found


cdef void* grown(void* block, uint64_t size) except NULL:
    block = realloc(block, size) if size == <size_t>size else NULL
    if not block:
        raise MemoryError
    return block


cdef class Names:
    """Numbers the names in a file, in the order in which they first appear."""

    cdef Name* names        # counted from 1
    cdef uint32_t* table
    cdef uint8_t* text
    cdef uint32_t count, slots
    cdef uint64_t text_room

    def __cinit__(self):
        self.grow()
        self.names[0] = Name(0, 0)

    def __dealloc__(self):
        free(self.names)
        free(self.table)
        free(self.text)

    def __len__(self):
        return self.count

    cdef int grow(self) except -1:
        cdef uint32_t slots = max(2 * self.slots, 64), number, slot
        if self.slots > INT32_MAX:
            raise MemoryError
        self.names = <Name*>grown(self.names, <uint64_t>sizeof(Name) * (slots // 2 + 1))
        cdef uint32_t* table = <uint32_t*>calloc(slots, 4)
        if not table:
            raise MemoryError
        for number in range(1, self.count + 1):
            slot = scale(mix(self.names[number].key), slots)
            while table[slot]:
                slot = (slot + 1) & (slots - 1)
            table[slot] = number
        free(self.table)
        self.table = table
        self.slots = slots
        return 0

    cdef int32_t add(self, const uint8_t* word, size_t size) except -1:
        if self.count == self.slots // 2:
            self.grow()
        cdef uint64_t key = name_key(word, size), used = self.names[self.count].end
        cdef uint32_t slot = scale(mix(key), self.slots)
        cdef const Name* name
        while self.table[slot]:
            name = self.names + self.table[slot]
            if name.key == key and name.end - (name - 1).end == size:
                if not memcmp(self.text + name.end - size, word, size):
                    return self.table[slot] - 1
            slot = (slot + 1) & (self.slots - 1)
        if used + size >= self.text_room:
            self.text = <uint8_t*>grown(self.text, 2 * (used + size) + 1)
            self.text_room = 2 * (used + size) + 1
        memcpy(self.text + used, word, size)
        self.count += 1
        self.names[self.count] = Name(key, used + size)
        self.table[slot] = self.count
        return self.count - 1

    def number(self, Words words not None):
        """The 32-bit number of each word, as bytes."""
        cdef View numbers = View(found := bytearray(words.chosen.size // 2), True)
        cdef size_t size = 0
        cdef const uint8_t* word
        cdef Py_ssize_t i
        for i in range(words.chosen.size // 8):
            word = words.word(i, &size)
            (<int32_t*>numbers.data)[i] = self.add(word, size)
        return found

    def number_texts(self, list texts):
        cdef View numbers = View(found := bytearray(4 * len(texts)), True)
        cdef bytes word
        cdef Py_ssize_t i
        for i in range(len(texts)):
            word = texts[i].encode("utf-8", "surrogatepass")
            (<int32_t*>numbers.data)[i] = self.add(word, len(word))
        return found

    def keys(self):
        cdef View keys = View(found := bytearray(8 * <size_t>self.count), True)
        cdef uint32_t i
        for i in range(self.count):
            (<uint64_t*>keys.data)[i] = self.names[i + 1].key
        return found

    def text_of(self, uint32_t number):
        if number >= self.count:
            raise IndexError(number)
        cdef const Name* before = self.names + number
        return (<char*>self.text)[before.end:before[1].end].decode("utf-8", "surrogatepass")
