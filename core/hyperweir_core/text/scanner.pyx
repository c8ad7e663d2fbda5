"""Cuts a message into records and hands them to a sink. A bad record costs only itself."""
from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t

from hyperweir_core.base.arena cimport Arena, View
from hyperweir_core.text.jsontext cimport (
    Cursor,
    accept,
    after_nuls,
    ends_line,
    is_blank,
    is_line_end,
    peek,
    skip_loosely,
    skip_value,
)
from hyperweir_core.text.record cimport (
    BAD_JSON,
    NO_FAULT,
    Draft,
    Fault,
    Sink,
    read_object,
    read_text,
)
from hyperweir_core.text.paths cimport Walk
from hyperweir_core.text.selector cimport Selector
from hyperweir_core.text.tree cimport MAX_NODES, Node, span_of


cdef enum Outcome:
    SCANNED
    SINK_FULL
    REFUSED

DONE = SCANNED
FULL = SINK_FULL
BAD = REFUSED
FAULTS = ("", "bad_text", "bad_json", "bad_record", "too_large")


cdef class Scanner:
    """Finds the records in a message, and offers each to its sink. It can pause between two."""

    cdef Sink sink
    cdef Arena arena
    cdef Draft draft
    cdef View message
    cdef Cursor rest                # what is still to be read
    cdef bint text, json, words, by_line
    cdef bint in_array
    cdef const uint8_t* array_end   # how far the open array may reach
    cdef const uint8_t* json_end    # of the last value; no text record may share its line
    cdef const uint8_t* counted     # lines are counted only for errors, and only once
    cdef Py_ssize_t lines
    cdef Py_ssize_t search_bytes    # left for vain searches for an element's end: linear in all
    cdef Cursor bad                 # the record last refused
    cdef Fault fault
    cdef Walk walk
    cdef bytes extra

    def __init__(self, Sink sink not None, max_bytes, max_nets, bint published=False,
                 bint takes_notices=False):
        self.sink = sink
        self.draft.published = published
        self.draft.takes_notices = takes_notices
        self.arena, self.draft.sink = Arena(UINT64_MAX), <void*>sink
        self.draft.max_bytes = max_bytes
        self.draft.max_nets = max_nets
        self.draft.text = <uint8_t*>self.arena.scratch(max_bytes)
        self.draft.record.nets = <uint64_t*>self.arena.scratch(8 * max_nets)
        self.walk.tree.nodes = <Node*>self.arena.scratch(sizeof(Node) * MAX_NODES)

    def start(self, data, str format, bint words, bint by_line=False):
        """Begin a message. With `by_line`, no JSON value spans two lines."""
        self.message = View(data)
        self.rest = Cursor(self.message.data, self.message.data + self.message.size, NULL, 0)
        if data[:3] == b"\xef\xbb\xbf":
            self.rest.at += 3
        self.text = format != "json"
        self.json = format != "text"
        self.words = words
        self.by_line = by_line
        self.in_array = False
        self.json_end = NULL
        self.search_bytes = 2 * self.message.size
        self.counted = self.rest.at
        self.lines = 1
        self.draft.record.name_size = 0
        self.fault = NO_FAULT
        self.draft.record.extra_size = self.draft.record.likeness = 0
        self.draft.record.measured_us = 0

    def set_channel(self, uint64_t channel):
        """Only records of one vertex and one channel can be copies of each other."""
        self.draft.record.channel = channel

    def attach(self, bytes extra not None, uint64_t likeness, measured_us=0):
        """After `start`: members to add to its records, and what tells their copies."""
        self.draft.record.measured_us = measured_us
        self.extra = extra
        self.draft.record.likeness = likeness
        self.draft.record.extra = self.extra
        self.draft.record.extra_size = len(extra)

    def run(self):
        """Go on until the message is DONE, the sink is FULL or a record is BAD."""
        cdef Outcome outcome
        with nogil:
            outcome = self.scan()
        return outcome

    def select(self, Selector selector not None, data, Py_ssize_t start, str topic):
        """Map the JSON objects from `start` on, until all are DONE or the sink is FULL.

        BAD means only that the next is not for a selector. Returns that, where it is, and
        how many records were made.
        """
        cdef View message = View(data)
        cdef bytes levels = topic.encode()
        cdef Outcome outcome = SCANNED
        cdef Py_ssize_t count = 0
        if not 0 <= start <= message.size:
            raise IndexError(start)
        cdef Cursor c = Cursor(message.data + start, message.data + message.size, NULL, 0)
        cdef Cursor value
        self.walk.topic = span_of(levels)
        self.draft.record.extra_size = self.draft.record.likeness = 0
        with nogil:
            while outcome == SCANNED and peek(&c) >= 0:
                value = Cursor(c.at, c.at + min(c.end - c.at, self.draft.max_bytes), NULL, 0)
                if c.at[0] != c'{' or not selector.read(&self.draft, &value, &self.walk):
                    outcome = REFUSED
                elif self.sink.take(&self.draft.record):
                    c.at = value.at
                    count = count + 1
                else:
                    outcome = SINK_FULL
        return outcome, c.at - message.data, count

    def refusal(self, Py_ssize_t excerpt_bytes):
        """After BAD: the reason, the cause, the line and the start of the record."""
        if not self.fault:
            raise ValueError("no record was refused")
        while self.counted < self.bad.at:
            self.lines += self.counted[0] == c'\n'
            self.counted += 1
        excerpt = (<const char*>self.bad.at)[:min(self.bad.end - self.bad.at, excerpt_bytes)]
        return FAULTS[self.fault], self.bad.error.decode(), self.lines, excerpt

    def last_vertex(self):
        """The vertex of the record last read, as JSON."""
        return (<const char*>self.draft.record.name)[:self.draft.record.name_size]

    cdef Outcome scan(self) noexcept nogil:
        cdef Outcome outcome = SCANNED
        cdef int first
        while outcome == SCANNED:
            first = peek(&self.rest)
            if self.in_array:
                outcome = self.scan_element()
            elif first < 0:
                break
            elif first == 0 and self.is_padding():
                self.rest.at = after_nuls(&self.rest)
            elif self.json and first == c'[':
                self.in_array, self.array_end = True, self.reach()
                self.rest.at += 1
                self.close_array()
            elif self.json and (first == c'{' or not self.text or self.follows_json()):
                outcome = self.scan_json(self.reach())
            else:
                outcome = self.scan_text()
        return outcome

    cdef bint is_padding(self) noexcept nogil:
        """C firmware ends a string with a NUL, which may come before or after its line end."""
        cdef const uint8_t* at = self.rest.at
        return at > self.message.data and is_line_end((at - 1)[0]) or ends_line(&self.rest) or (
            self.follows_json() or self.by_line
        )

    cdef const uint8_t* line_end(self, const uint8_t* at) noexcept nogil:
        while at < self.rest.end and not is_line_end(at[0]):
            at += 1
        return at

    cdef const uint8_t* reach(self) noexcept nogil:
        return self.line_end(self.rest.at) if self.by_line else self.rest.end

    cdef bint follows_json(self) noexcept nogil:
        cdef const uint8_t* at = self.json_end
        while at and at < self.rest.at and is_blank(at[0]):
            at += 1
        return at == self.rest.at

    cdef bint close_array(self) noexcept nogil:
        cdef Cursor c = Cursor(self.rest.at, self.array_end, NULL, 0)
        if not accept(&c, c']'):
            return False
        self.in_array = False
        self.rest.at = self.json_end = c.at
        return True

    cdef Outcome refuse(self, Fault fault, const char* cause, const uint8_t* end) noexcept nogil:
        self.fault = fault
        self.bad = Cursor(self.rest.at, end, cause, 0)
        self.rest.at = end
        return REFUSED

    cdef Outcome refuse_lines(self, const char* cause) noexcept nogil:
        """Refuse this line, and the indented or closing ones that continue a printed-out value."""
        cdef const uint8_t* end = self.line_end(self.rest.at)
        cdef const uint8_t* at
        while not self.by_line:
            at = end
            while at < self.rest.end and is_line_end(at[0]):
                at += 1
            if at == self.rest.end or not (is_blank(at[0]) or at[0] == c'}' or at[0] == c']'):
                break
            end = self.line_end(at)
        self.in_array = False
        return self.refuse(BAD_JSON, cause, end)

    cdef Outcome offer(self, Fault fault, const char* cause, const uint8_t* end) noexcept nogil:
        if fault:
            return self.refuse(fault, cause, end)
        if not self.sink.take(&self.draft.record):
            return SINK_FULL
        self.rest.at = end
        return SCANNED

    cdef Outcome scan_text(self) noexcept nogil:
        cdef Cursor c = self.rest
        cdef Fault fault = read_text(&self.draft, &c, self.words)
        return self.offer(fault, c.error, self.line_end(c.at))

    cdef Outcome scan_json(self, const uint8_t* reach) noexcept nogil:
        cdef Cursor c = Cursor(self.rest.at, reach, NULL, 0)
        cdef Fault fault
        if not self.in_array and c.at[0] != c'{':
            return self.refuse_lines("a record must be a JSON object")
        if not skip_value(&c, 0):
            if self.in_array and self.search_bytes > 0:
                c.at = self.rest.at
                if skip_loosely(&c):
                    return self.refuse(BAD_JSON, c.error, c.at)
                self.search_bytes -= c.at - self.rest.at
            return self.refuse_lines(c.error)
        c = Cursor(self.rest.at, c.at, NULL, 0)
        self.json_end = c.end
        fault = read_object(&self.draft, &c)
        return self.offer(fault, c.error, c.end)

    cdef Outcome scan_element(self) noexcept nogil:
        cdef Cursor c
        cdef Outcome outcome
        if self.rest.at >= self.array_end:
            self.rest.at = self.array_end
            return self.refuse_lines("an array is not closed")
        outcome = self.scan_json(self.array_end)
        if outcome == SINK_FULL or not self.in_array or self.close_array():
            return outcome
        c = Cursor(self.rest.at, self.array_end, NULL, 0)
        if accept(&c, c','):
            self.rest.at = c.at
            self.close_array()
        elif outcome == SCANNED:
            return self.refuse_lines("expected ',' or ']' after a record")
        return outcome
