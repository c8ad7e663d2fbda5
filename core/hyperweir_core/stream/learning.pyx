"""Takes in the records that other gateways have published."""
from libc.stdint cimport int32_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp

from hyperweir_core.base.arena cimport View
from hyperweir_core.devices.versions cimport MAX_VERSION, SENT_THERE, next_version, outranks
from hyperweir_core.engine.loop cimport DECIDE
from hyperweir_core.stream.router cimport Router
from hyperweir_core.text.record cimport Record, Sink


cdef inline int32_t notice_target(const Record* r) noexcept nogil:
    """The part that a notice says its vertex has gone to, or -1 if this is a record."""
    cdef int32_t part = 0
    cdef const uint8_t* at = r.rest + 6
    if not 6 < r.rest_size <= 11 or memcmp(r.rest, b',"to":', 6):
        return -1
    while at < r.rest + r.rest_size:
        part, at = 10 * part + min(<uint8_t>(at[0] - c'0'), 9), at + 1
    return part


cdef class Learner(Sink):
    """Shows the core where nets live. With a table of versions, it follows devices too."""

    cdef Router router
    cdef View versions              # of the message's records; None if it has none
    cdef uint32_t part
    cdef public Py_ssize_t position     # in the message
    cdef readonly uint64_t heard, adopted
    cdef readonly uint64_t contested    # our devices, sent elsewhere by one that does not learn

    def __init__(self, Router router not None):
        self.router = router

    def begin(self, uint32_t part, versions):
        self.part = part
        self.position = 0
        self.versions = None if versions is None else View(versions)

    cdef bint take(self, const Record* r) noexcept nogil:
        cdef int32_t target = notice_target(r)
        cdef uint32_t part = self.part if target < 0 else target, version = 0
        if self.router.is_full():
            return False
        if self.versions is not None and self.position < self.versions.size // 2:
            version = (<const uint16_t*>self.versions.data)[self.position] & MAX_VERSION
        self.position += 1
        if part >= self.router.engine.balance.parts or r.degree > self.router.engine.room:
            return True
        self.heard += target < 0
        cdef bint has_version = version or self.versions is None
        if self.router.placer.versions is not None and r.name_size and has_version:
            self.follow(r, part, version, target >= 0)
        elif target < 0 and self.router.placer.splits_devices:
            self.router.placer.hear(r, self.router.placer.home_of(r), part)
        elif target < 0:
            self.router.engine.hear(r.nets, r.degree, part)
        return True

    cdef void follow(self, const Record* r, uint32_t part, uint32_t version,
                     bint is_notice) noexcept nogil:
        """A gateway that gives no version does not listen to us, so it is right."""
        cdef int32_t home = self.router.placer.home_of(r)
        cdef uint32_t entry = 0 if home == DECIDE else self.router.placer.version_of(r.key)
        cdef uint32_t ours = entry & MAX_VERSION, place = part
        cdef bint differs = home != DECIDE and part != <uint32_t>home
        if not version:
            self.contested += differs and entry & SENT_THERE != 0
            version = next_version(ours) if differs or not ours else ours
        if home != DECIDE and not outranks(version, part, ours, home):
            place = home
            version = ours
            if differs and not is_notice:
                self.router.placer.note_late_record()
        # The part that lost is told by whoever has sent records to either. If the other gateway
        # has missed a move, it learns of it from this notice. A notice that lost gets no answer,
        # or each answer that came late would bring more.
        if differs and entry & SENT_THERE and (place == part or not is_notice):
            self.router.announce(r, home if place == part else part, place, version)
        if place != <uint32_t>home or version != ours:
            self.adopted += place != <uint32_t>home
            self.router.adopt(r.key, place, version | (0 if differs else entry & SENT_THERE))
        if not is_notice:
            self.router.placer.hear(r, DECIDE if home == DECIDE else <int32_t>place, place)
