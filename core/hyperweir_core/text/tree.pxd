# Where the values of one JSON message lie, noted in the pass that checks it.
from libc.stdint cimport uint8_t, uint16_t, uint32_t

from hyperweir_core.text.jsontext cimport (
    MAX_DEPTH,
    Cursor,
    accept,
    peek,
    skip_string,
    skip_value,
)


cdef enum Kind:
    NOTHING     # null, or absent
    PLAIN       # a number, true or false
    STRING
    ARRAY
    OBJECT

cdef enum:
    MAX_NODES = 1024       # values of one message; a larger one is mapped in Python


cdef struct Span:
    const uint8_t* start
    uint32_t size


cdef struct Node:
    Span text       # of a string, without its quotes
    Span key        # of a member of an object
    uint16_t first  # of its items; node 0 is NOTHING, and ends every list
    uint16_t next
    Kind kind


cdef struct Tree:
    Node* nodes
    uint32_t count
    bint is_unusual     # something came up that is left to the general mapper


cdef inline Span span_of(bytes text) noexcept:
    cdef Span span
    span.start, span.size = text, len(text)
    return span


cdef inline uint32_t add_node(Tree* tree, Kind kind, Span text) noexcept nogil:
    if tree.count == MAX_NODES:
        tree.is_unusual = True
        return 0
    tree.nodes[tree.count] = Node(text, Span(NULL, 0), 0, 0, kind)
    tree.count += 1
    return tree.count - 1


cdef inline uint32_t link(Tree* tree, uint32_t parent, uint32_t last, uint32_t item) noexcept nogil:
    """Make `item` follow `last`, which is 0 for the first. Returns `item`."""
    if last:
        tree.nodes[last].next = item
    elif parent:
        tree.nodes[parent].first = item
    return item


cdef inline uint32_t read_tree(Tree* tree, Cursor* c, int depth) noexcept nogil:
    """The node of the next value; 0 if it is not JSON, or there is no room."""
    cdef int first = peek(c), closer = c'}' if first == c'{' else c']'
    cdef const uint8_t* start = c.at
    cdef uint32_t parent, item, last = 0
    cdef Span key = Span(NULL, 0)
    if first == c'"':
        if not skip_string(c):
            return 0
        return add_node(tree, STRING, Span(start + 1, c.at - start - 2))
    if first != c'{' and first != c'[':
        if not skip_value(c, depth):
            return 0
        return add_node(tree, NOTHING if first == c'n' else PLAIN, Span(start, c.at - start))
    parent = add_node(tree, OBJECT if first == c'{' else ARRAY, key)
    c.at += 1
    if not parent or depth >= MAX_DEPTH:
        return 0
    while not accept(c, closer):
        if last and not accept(c, c','):
            return 0
        if first == c'{':
            peek(c)
            start = c.at
            if not skip_string(c):
                return 0
            key = Span(start + 1, c.at - start - 2)
            if not accept(c, c':'):
                return 0
        item = read_tree(tree, c, depth + 1)
        if not item:
            return 0
        tree.nodes[item].key = key
        last = link(tree, parent, last, item)
    return parent
