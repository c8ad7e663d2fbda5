"""Threads that help with one window, and end with it.

A job takes some tens of microseconds, less than it takes to wake a thread, so helpers poll. The
caller takes pieces too and waits only for those in hand: a helper without a core holds nothing up.
"""
from libc.string cimport memset
from posix.signal cimport SIG_SETMASK, sigfillset, sigset_t
from posix.time cimport nanosleep, timespec


cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_attr_t:
        pass
    int pthread_attr_init(pthread_attr_t* attributes)
    int pthread_attr_setstacksize(pthread_attr_t* attributes, size_t size)
    int pthread_attr_destroy(pthread_attr_t* attributes)
    int pthread_create(pthread_t* thread, const pthread_attr_t* attributes,
                       void* (*start)(void*) noexcept nogil, void* argument)
    int pthread_join(pthread_t thread, void** result)
    int sched_yield()

cdef extern from "<signal.h>" nogil:
    int pthread_sigmask(int how, const sigset_t* new, sigset_t* old)

cdef extern from * nogil:
    """
    #define hw_load(at) __atomic_load_n(at, __ATOMIC_ACQUIRE)
    #define hw_store(at, value) __atomic_store_n(at, value, __ATOMIC_RELEASE)
    #define hw_increase(at, amount) __atomic_fetch_add(at, amount, __ATOMIC_RELEASE)
    """
    uint32_t load "hw_load"(uint32_t* at)
    void store "hw_store"(uint32_t* at, uint32_t value)
    void increase "hw_increase"(uint32_t* at, uint32_t amount)
    bint replace "__sync_bool_compare_and_swap"(uint32_t* at, uint32_t old, uint32_t new)


cdef enum:
    STACK_BYTES = 256 << 10     # a helper touches about 40 KiB of it
    POLLS_A_YIELD = 1024        # about a microsecond
    YIELDS_AWAKE = 1024         # after so many without work, a helper naps between its polls
    NAP_NANOSECONDS = 50000     # about the shortest sleep that Linux gives


cdef inline bint take_pieces(Team* team, uint64_t* scratch) noexcept nogil:
    """Returns whether there were any. The job cannot change until they are counted as done."""
    cdef uint32_t taken = 0, untaken = load(&team.untaken)
    while untaken:
        if replace(&team.untaken, untaken, untaken - 1):
            team.job(team.context, team.pieces - untaken, scratch)
            taken += 1
        untaken = load(&team.untaken)
    if taken:
        increase(&team.done, taken)
    return taken


cdef void* assist(void* argument) noexcept nogil:
    cdef Team* team = <Team*>argument
    cdef uint64_t scratch[SCRATCH_WORDS]
    cdef uint64_t polls = 0
    cdef timespec nap = timespec(0, NAP_NANOSECONDS)
    memset(scratch, 0, sizeof(scratch))
    while not load(&team.dismissed):
        polls = 0 if take_pieces(team, scratch) else polls + 1
        if polls > POLLS_A_YIELD * YIELDS_AWAKE:
            nanosleep(&nap, NULL)
        elif polls % POLLS_A_YIELD == POLLS_A_YIELD - 1:
            sched_yield()
    return NULL


cdef void gather(Team* team, uint32_t threads) noexcept nogil:
    """Make a team of up to `threads`, the caller among them. Fewer do if the system refuses."""
    cdef pthread_attr_t attributes
    cdef sigset_t all_signals, before
    memset(team, 0, sizeof(Team))
    if threads < 2 or pthread_attr_init(&attributes):
        return
    pthread_attr_setstacksize(&attributes, STACK_BYTES)
    sigfillset(&all_signals)
    pthread_sigmask(SIG_SETMASK, &all_signals, &before)
    while team.helpers < min(threads - 1, <uint32_t>MAX_HELPERS):
        if pthread_create(&team.threads[team.helpers], &attributes, assist, team):
            break
        team.helpers += 1
    pthread_sigmask(SIG_SETMASK, &before, NULL)
    pthread_attr_destroy(&attributes)


cdef void share_out(Team* team, Job job, void* context, uint32_t pieces) noexcept nogil:
    """Do all pieces of a job."""
    cdef uint32_t piece, polls = 0
    if not team.helpers:
        for piece in range(pieces):
            job(context, piece, team.scratch)
        return
    team.job = job
    team.context = context
    team.pieces = pieces
    team.done = 0
    store(&team.untaken, pieces)
    take_pieces(team, team.scratch)
    while load(&team.done) != pieces:
        polls += 1
        if polls % POLLS_A_YIELD == 0:
            sched_yield()


cdef void dismiss(Team* team) noexcept nogil:
    """The helpers end in their own time, while the caller goes on."""
    store(&team.dismissed, True)


cdef void join(Team* team) noexcept nogil:
    """Call after `dismiss`, before the team's memory goes."""
    cdef uint32_t i
    for i in range(team.helpers):
        pthread_join(team.threads[i], NULL)
