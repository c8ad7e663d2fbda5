# Which of two gateways is right about a device's place: the one with the higher version, which
# counts the device's moves, and between equals the one with the higher part. Versions go round
# from 1 to MAX_VERSION; 0 is none. A table entry is a version, and the bit SENT_THERE.
from libc.stdint cimport uint32_t


cdef enum:
    MAX_VERSION = 0x7FFF
    SENT_THERE = 0x8000     # this gateway has itself sent a record of the device to that place


cdef inline uint32_t next_version(uint32_t version) noexcept nogil:
    return version % MAX_VERSION + 1


cdef inline bint outranks(uint32_t version, uint32_t part, uint32_t other_version,
                          uint32_t other_part) noexcept nogil:
    if version == other_version:
        return part > other_part
    return not other_version or (version - other_version) & MAX_VERSION <= MAX_VERSION // 2
