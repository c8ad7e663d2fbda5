# The time that a sensor gives for its own reading.
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset
from libc.time cimport mktime, tm

from hyperweir_core.base.hashing cimport read_decimal
from hyperweir_core.base.times cimport MICROS, TIME_BYTES, put_time, read_digits, read_time


cdef enum:
    NO_TIME = 0
    BAD_TIME = -1
    SECONDS_END = 19        # the length of 2026-12-19T23:01:45
    MAX_TIME_BYTES = 48     # longer than any time with nanoseconds and a zone


cdef struct Believable:
    int64_t earliest_us
    int64_t latest_us


cdef inline int64_t read_since_1970(const uint8_t* at, size_t size) noexcept nogil:
    """Seconds, ms, µs or ns. From 2001 to 2286 they have 10, 13, 16 and 19 digits."""
    cdef size_t whole = 0, i
    cdef uint64_t number = 0
    cdef int digits = 0
    while whole < size and at[whole] != c'.':
        whole += 1
    if whole not in (10, 13, 16, 19) or not read_decimal(at, whole, &number):
        return BAD_TIME
    number = 0
    for i in range(size):
        if i != whole and not c'0' <= at[i] <= c'9':
            return BAD_TIME
        if i != whole and digits < 16:
            number = 10 * number + at[i] - c'0'
            digits += 1
    for _ in range(16 - digits):
        number *= 10
    return number


cdef inline int64_t local_seconds(const uint8_t* at) noexcept nogil:
    """A date and a time of day in this machine's zone, as seconds since 1970."""
    cdef tm fields
    memset(&fields, 0, sizeof(tm))
    fields.tm_year = read_digits(at, 4) - 1900
    fields.tm_mon = read_digits(at + 5, 2) - 1
    fields.tm_mday = read_digits(at + 8, 2)
    fields.tm_hour = read_digits(at + 11, 2)
    fields.tm_min = read_digits(at + 14, 2)
    fields.tm_sec = read_digits(at + 17, 2)
    fields.tm_isdst = -1    # the C library finds out whether it was summer time
    return mktime(&fields)


cdef inline bint is_on_the_calendar(uint8_t* text) noexcept nogil:
    """Whether the date and the time of day exist. The text is changed."""
    cdef uint8_t written[TIME_BYTES]
    cdef int i
    text[10] = c'T'
    text[SECONDS_END] = c'Z'
    cdef int64_t micros = read_time(text, text + SECONDS_END + 1)
    if micros < 0:
        return False
    put_time(written, micros)
    for i in range(SECONDS_END):
        if written[i] != text[i]:
            return False
    return True


cdef inline int64_t read_date(const uint8_t* at, size_t size) noexcept nogil:
    """RFC 3339. The zone may be left out, or be written without its colon."""
    cdef uint8_t text[MAX_TIME_BYTES + 1]
    cdef size_t zone = SECONDS_END
    if not SECONDS_END <= size <= MAX_TIME_BYTES or at[10] not in b"Tt ":
        return BAD_TIME
    memcpy(text, at, size)
    if not is_on_the_calendar(text):
        return BAD_TIME
    memcpy(text, at, size)
    while zone < size and (at[zone] == c'.' or c'0' <= at[zone] <= c'9'):
        zone += 1
    if size - zone == 5:
        text[zone + 3] = c':'
        memcpy(text + zone + 4, at + zone + 3, 2)
        return read_time(text, text + size + 1)
    if zone < size:
        return read_time(text, text + size)
    text[size] = c'Z'
    cdef int64_t as_utc = read_time(text, text + size + 1)
    return BAD_TIME if as_utc < 0 else local_seconds(at) * MICROS + as_utc % MICROS


cdef inline int64_t read_measured(const uint8_t* at, size_t size, Believable span) noexcept nogil:
    """Microseconds since 1970, or BAD_TIME."""
    cdef bint is_date = size > 4 and at[4] == c'-'
    cdef int64_t micros = read_date(at, size) if is_date else read_since_1970(at, size)
    return micros if span.earliest_us <= micros <= span.latest_us else <int64_t>BAD_TIME
