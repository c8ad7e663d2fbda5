# All the parts of nets that are on more than weir's ring holds: a cache of bit masks.
from libc.stdint cimport uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from hyperweir_core.base.hashing cimport mix, scale
from hyperweir_core.base.simd cimport lowest_bit


cdef enum:
    MAX_MASKED_PARTS = 1024    # above it a mask would take over two cache lines
    MASK_WAYS = 4           # few collisions, and a short search


cdef struct Masks:
    uint64_t* words     # an entry is its net, then its mask
    uint32_t sets       # 0 if there is no cache
    uint32_t width      # of an entry


cdef inline uint64_t* find_mask(Masks masks, uint64_t net, bint enter) noexcept nogil:
    """NULL if the net has none; or with `enter`, an empty one."""
    cdef uint64_t hashed = mix(net)
    cdef uint64_t* ways = masks.words + <size_t>scale(hashed, masks.sets) * MASK_WAYS * masks.width
    cdef uint64_t* entry = ways + hashed % MASK_WAYS * masks.width
    cdef uint32_t way
    for way in range(MASK_WAYS):
        if ways[way * masks.width] == net:
            return ways + way * masks.width + 1
        if not ways[way * masks.width]:
            entry = ways + way * masks.width
            break
    if not enter:
        return NULL
    memset(entry, 0, 8 * masks.width)
    entry[0] = net
    return entry + 1


cdef inline void mark_part(uint64_t* mask, uint32_t part) noexcept nogil:
    mask[part // 64] |= <uint64_t>1 << part % 64


cdef inline uint32_t list_marked(const uint64_t* mask, uint32_t most,
                                 uint16_t* parts) noexcept nogil:
    cdef uint32_t count = 0, word
    cdef uint64_t bits
    for word in range((most + 63) // 64):
        bits = mask[word]
        while bits and 64 * word + lowest_bit(bits) < most:
            parts[count] = 64 * word + lowest_bit(bits)
            count += 1
            bits &= bits - 1
    return count
