# Times as microseconds since 1970, to and from RFC 3339. The years are 1970 to 9999.
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy


cdef enum:
    TIME_BYTES = 27     # 2026-12-19T23:01:45.123456Z
    MICROS = 1000000
    DAY_S = 86400
    # Years are counted from March here, so that a leap day is the last of its year.
    DAYS_TO_1970 = 719468
    DAYS_IN_400_YEARS = 146097


cdef inline void put_digits(uint8_t* at, int count, uint32_t value) noexcept nogil:
    while count:
        count -= 1
        at[count] = c'0' + value % 10
        value //= 10


cdef inline uint32_t days_before(uint32_t year) noexcept nogil:
    return 365 * year + year // 4 - year // 100 + year // 400


cdef inline uint8_t* put_time(uint8_t* at, uint64_t micros) noexcept nogil:
    cdef uint64_t seconds = micros // MICROS
    cdef uint32_t days = seconds // DAY_S + DAYS_TO_1970, of_day = seconds % DAY_S, month
    cdef uint32_t year = (<uint64_t>days + 2) * 400 // DAYS_IN_400_YEARS
    year -= days_before(year) > days
    days -= days_before(year)
    month = (5 * days + 2) // 153
    memcpy(at, b"0000-00-00T00:00:00.000000Z", TIME_BYTES)
    put_digits(at, 4, year + (month >= 10))
    put_digits(at + 5, 2, (month + 2) % 12 + 1)
    put_digits(at + 8, 2, days - (153 * month + 2) // 5 + 1)
    put_digits(at + 11, 2, of_day // 3600)
    put_digits(at + 14, 2, of_day // 60 % 60)
    put_digits(at + 17, 2, of_day % 60)
    put_digits(at + 20, 6, micros % MICROS)
    return at + TIME_BYTES


cdef inline int64_t read_digits(const uint8_t* at, int count) noexcept nogil:
    """Negative unless all are digits."""
    cdef int64_t value = 0
    cdef int i
    for i in range(count):
        if not c'0' <= at[i] <= c'9':
            return -1
        value = 10 * value + at[i] - c'0'
    return value


cdef inline int64_t read_time(const uint8_t* at, const uint8_t* end) noexcept nogil:
    """Negative unless it is a time with its offset from UTC."""
    cdef int64_t micros = 0, worth = MICROS, offset_min = 0, year, month, day, hour, minute, second
    if end - at < 20 or at[4] != c'-' or at[7] != c'-' or at[13] != c':' or at[16] != c':':
        return -1
    year = read_digits(at, 4)
    month = read_digits(at + 5, 2)
    day = read_digits(at + 8, 2)
    hour = read_digits(at + 11, 2)
    minute = read_digits(at + 14, 2)
    second = read_digits(at + 17, 2)
    if year < 1969 or not 1 <= month <= 12 or day < 1 or (hour | minute | second) < 0:
        return -1
    at += 19
    if at[0] == c'.':
        at += 1
        while at < end and c'0' <= at[0] <= c'9':
            worth //= 10
            micros += worth * (at[0] - c'0')
            at += 1
    if end - at == 6 and (at[0] == c'+' or at[0] == c'-'):
        if (read_digits(at + 1, 2) | read_digits(at + 4, 2)) < 0:
            return -1
        offset_min = 60 * read_digits(at + 1, 2) + read_digits(at + 4, 2)
        offset_min = -offset_min if at[0] == c'-' else offset_min
    elif end - at != 1 or at[0] | 0x20 != c'z':
        return -1
    day += <int64_t>days_before(year - (month < 3)) + (153 * ((month + 9) % 12) + 2) // 5
    minute += 60 * (24 * (day - 1 - DAYS_TO_1970) + hour) - offset_min
    return (60 * minute + second) * MICROS + micros
