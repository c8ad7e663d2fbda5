# Follows a path through a tree, as JMESPath would. A path is a tree of steps.
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.string cimport memcmp

from hyperweir_core.text.tree cimport (
    ARRAY,
    NOTHING,
    OBJECT,
    PLAIN,
    STRING,
    Span,
    Tree,
    add_node,
    link,
)


cdef enum Action:
    SAME
    FIELD
    INDEX
    SLICE
    THEN            # `right` of what `left` gives
    OVER_ITEMS      # `right` of each item of what `left` gives
    OVER_VALUES
    FLATTEN
    KEYS
    EITHER          # JMESPath's ||
    FIRST_FOUND     # || between whole paths, where false counts as found
    TOPIC

cdef enum:
    MAX_LISTED_KEYS = 64


cdef struct Step:
    Action action
    const Step* left
    const Step* right
    Span name
    int32_t start, stop     # as in a Python slice


cdef struct Walk:
    Tree tree
    Span topic
    bint failed     # keys() met what is no object, so the whole path gives nothing


cdef inline bint is_same(Span a, Span b) noexcept nogil:
    return a.size == b.size and (not a.size or not memcmp(a.start, b.start, a.size))


cdef inline bint has_escape(Span text) noexcept nogil:
    cdef uint32_t i
    cdef uint8_t found = 0
    for i in range(text.size):
        found |= text.start[i] == c'\\'
    return found


cdef inline int32_t bounded(int32_t index, int32_t count) noexcept nogil:
    return max(count + index, 0) if index < 0 else min(index, count)


cdef inline uint32_t member(Tree* tree, uint32_t node, Span name) noexcept nogil:
    cdef uint32_t item = tree.nodes[node].first if tree.nodes[node].kind == OBJECT else 0, found = 0
    while item:
        if is_same(tree.nodes[item].key, name):
            found = item
        elif tree.nodes[item].key.size > name.size and has_escape(tree.nodes[item].key):
            tree.is_unusual = True
        item = tree.nodes[item].next
    return found


cdef inline void check_keys(Tree* tree, uint32_t node) noexcept nogil:
    """Before an object's members are listed: no key may come twice, however it is spelt."""
    cdef uint32_t item = tree.nodes[node].first, count = 0
    while item and not tree.is_unusual:
        count += 1
        if count > MAX_LISTED_KEYS or has_escape(tree.nodes[item].key):
            tree.is_unusual = True
        elif member(tree, node, tree.nodes[item].key) != item:
            tree.is_unusual = True
        item = tree.nodes[item].next


cdef inline uint32_t append(Tree* tree, uint32_t array, uint32_t last,
                            uint32_t item) noexcept nogil:
    """Adds a copy of `item`, which may be in another list, and returns the copy."""
    cdef uint32_t copy = add_node(tree, tree.nodes[item].kind, tree.nodes[item].text)
    if copy:
        tree.nodes[copy].first = tree.nodes[item].first
    return link(tree, array, last, copy)


cdef inline uint32_t some_items(Tree* tree, const Step* step, uint32_t node) noexcept nogil:
    cdef uint32_t item = tree.nodes[node].first, array = 0, last = 0
    cdef int32_t count = 0, i
    if tree.nodes[node].kind != ARRAY:
        return 0
    while item:
        count = count + 1
        item = tree.nodes[item].next
    if step.action == SLICE:
        array = add_node(tree, ARRAY, Span(NULL, 0))
    item = tree.nodes[node].first
    for i in range(count):
        if step.action == INDEX and (i == step.start or i == count + step.start):
            return item
        if array and bounded(step.start, count) <= i < bounded(step.stop, count):
            last = append(tree, array, last, item)
        item = tree.nodes[item].next
    return array


cdef inline uint32_t topic_levels(Walk* walk, const Step* step) noexcept nogil:
    cdef const uint8_t* start = NULL
    cdef const uint8_t* topic = walk.topic.start
    cdef int32_t count = 1, level = 0
    cdef uint32_t size = walk.topic.size, i
    for i in range(size):
        count += topic[i] == c'/'
    for i in range(size + 1):
        if not start and level == bounded(step.start, count):
            start = topic + i
        if i == size or topic[i] == c'/':
            level += 1
            if start and start < topic + i and level == bounded(step.stop, count):
                return add_node(&walk.tree, STRING, Span(start, topic + i - start))
    return 0


cdef inline bint is_empty(const Tree* tree, uint32_t node) noexcept nogil:
    if tree.nodes[node].kind == ARRAY or tree.nodes[node].kind == OBJECT:
        return not tree.nodes[node].first
    return tree.nodes[node].kind == NOTHING or not tree.nodes[node].text.size


cdef inline uint32_t over(Walk* walk, const Step* step, uint32_t node) noexcept nogil:
    """The steps that make a new array of the items of `node`."""
    cdef Tree* tree = &walk.tree
    cdef uint32_t item = tree.nodes[node].first, array, last = 0, inner
    if tree.nodes[node].kind != (OBJECT if step.action in (OVER_VALUES, KEYS) else ARRAY):
        walk.failed |= step.action == KEYS
        return 0
    if tree.nodes[node].kind == OBJECT:
        check_keys(tree, node)
    array = add_node(tree, ARRAY, Span(NULL, 0))
    while item and not tree.is_unusual:
        if step.action == KEYS:
            last = link(tree, array, last, add_node(tree, STRING, tree.nodes[item].key))
        elif step.action != FLATTEN:
            inner = follow(walk, step.right, item)
            if tree.nodes[inner].kind != NOTHING:
                last = append(tree, array, last, inner)
        elif tree.nodes[item].kind != ARRAY:
            last = append(tree, array, last, item)
        else:
            inner = tree.nodes[item].first
            while inner:
                last = append(tree, array, last, inner)
                inner = tree.nodes[inner].next
        item = tree.nodes[item].next
    return array


cdef inline uint32_t follow(Walk* walk, const Step* step, uint32_t node) noexcept nogil:
    cdef Tree* tree = &walk.tree
    cdef uint32_t found
    cdef bint is_false
    if step.action == SAME:
        return node
    if step.action == FIELD:
        return member(tree, node, step.name)
    if step.action == INDEX or step.action == SLICE:
        return some_items(tree, step, node)
    if step.action == TOPIC:
        return topic_levels(walk, step)
    if step.action == FIRST_FOUND:
        found = follow_path(walk, step.left, node)
        found = follow_path(walk, step.right, node) if is_empty(tree, found) else found
        return 0 if is_empty(tree, found) else found
    found = follow(walk, step.left, node)
    if step.action == THEN:
        return follow(walk, step.right, found)
    if step.action != EITHER:
        return over(walk, step, found)
    is_false = tree.nodes[found].kind == PLAIN and tree.nodes[found].text.start[0] == c'f'
    return follow(walk, step.right, node) if is_false or is_empty(tree, found) else found


cdef inline uint32_t follow_path(Walk* walk, const Step* path, uint32_t node) noexcept nogil:
    node = follow(walk, path, node)
    node = 0 if walk.failed else node
    walk.failed = False
    return node
