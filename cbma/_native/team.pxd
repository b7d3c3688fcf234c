from cbma._native.simd cimport Ops

# For a table that any thread may fill.
cdef extern from * nogil:
    """
    #define cbma_is_set(flag) __atomic_load_n(flag, __ATOMIC_ACQUIRE)
    #define cbma_set(flag) __atomic_store_n(flag, 1, __ATOMIC_RELEASE)
    """
    bint is_set "cbma_is_set"(unsigned char* flag)
    void set_flag "cbma_set"(unsigned char* flag)


cdef struct Progress:
    Py_ssize_t next_task
    Py_ssize_t finished_workers
    Py_ssize_t halted


cdef class Arena:
    cdef list blocks
    cdef void* take(self, Py_ssize_t size) except NULL
    cdef double* doubles(self, Py_ssize_t count) except NULL


cdef class Worker(Arena):
    cdef const Ops* ops
    cdef Progress* progress
    cdef bint watches_signals
    cdef double last_watch
    cdef object interruption
    cdef void run(self, Py_ssize_t task) noexcept nogil
    cdef void halt(self) noexcept nogil
    cdef bint halted(self) noexcept nogil
    cdef void watch(self) noexcept with gil
    cdef void work(self, Py_ssize_t tasks, bint leads, int team_size) noexcept nogil


cdef bint run_team(list workers, Py_ssize_t tasks) except -1


cdef struct Piece:
    Py_ssize_t row
    double lower, upper


cdef class PieceList:
    cdef Piece* pieces
    cdef Py_ssize_t count, capacity
    cdef bint overflowed
    cdef void add(self, Py_ssize_t row, double lower, double upper) noexcept nogil


cdef tuple collect(list piece_lists)
