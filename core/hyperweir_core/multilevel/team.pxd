from libc.stdint cimport uint32_t, uint64_t


cdef extern from "<pthread.h>" nogil:
    ctypedef unsigned long pthread_t


cdef enum:
    MAX_HELPERS = 7            # more would only wait for the steps that one thread must take
    # Each thread has scratch, in words of 8 bytes. Between jobs, the first so many are 0.
    ZERO_WORDS = 1024
    SCRATCH_WORDS = ZERO_WORDS + ZERO_WORDS // 4 + 1    # a tally of as many parts

# Does one piece of a job. What it writes must not depend on which pieces are done already.
ctypedef void (*Job)(void* context, uint32_t piece, uint64_t* scratch) noexcept nogil


cdef struct Team:
    Job job
    void* context
    uint32_t pieces
    uint32_t untaken
    uint32_t done
    uint32_t dismissed
    uint32_t helpers
    pthread_t threads[MAX_HELPERS]
    uint64_t scratch[SCRATCH_WORDS]     # the calling thread's


cdef void gather(Team* team, uint32_t threads) noexcept nogil
cdef void share_out(Team* team, Job job, void* context, uint32_t pieces) noexcept nogil
cdef void dismiss(Team* team) noexcept nogil
cdef void join(Team* team) noexcept nogil
