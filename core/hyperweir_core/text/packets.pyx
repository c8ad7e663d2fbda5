"""Reads a run of ordinary PUBLISH packets at once. The daemon's framer takes any other packet."""
from libc.stdint cimport uint8_t


def plain_messages(bytes data, Py_ssize_t at, bint version5, Py_ssize_t max_bytes):
    """The (topic, payload, id) of each, and where they end.

    They are whole, not empty, not retained, at QoS 0 or 1, and have few properties.
    """
    cdef const uint8_t* text = data
    cdef Py_ssize_t end, start, topic_end, payload, mid
    cdef bint has_id
    messages = []
    while 0 <= at <= len(data) - 5 and text[at] & 0xF5 == 0x30:
        has_id = text[at] & 2 != 0
        start = at + 2
        end = text[at + 1]
        if end > 0x7F:
            start = at + 3
            end = end & 0x7F | text[at + 2] << 7
        end += start
        if text[start - 1] > 0x7F or end > len(data):
            break
        topic_end = start + 2 + (text[start] << 8 | text[start + 1])
        payload = topic_end + 2 * has_id
        if payload >= end or (version5 and text[payload] > 0x7F):
            break
        mid = text[topic_end] << 8 | text[topic_end + 1] if has_id else 0
        payload += 1 + text[payload] if version5 else 0
        if not 0 < end - payload <= max_bytes:
            break
        topic = (<const char*>text)[start + 2:topic_end].decode("utf-8", "replace")
        messages.append((topic, (<const char*>text)[payload:end], mid))
        at = end
    return messages, at
