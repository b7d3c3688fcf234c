"""Shares numbered tasks among OpenMP threads, stops them on Ctrl-C, and collects their pieces."""

import numpy as np

from cpython.bytearray cimport PyByteArray_AsString, PyByteArray_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport PyObject
from cython.parallel cimport parallel, threadid
from libc.stdint cimport uintptr_t
from libc.stdlib cimport free, realloc

from cbma._native.simd cimport current_ops

cdef extern from * nogil:
    """
    #include <sched.h>
    #include <time.h>
    #ifdef _OPENMP
    #include <omp.h>
    #define CBMA_OPENMP _OPENMP
    #define cbma_team_size() omp_get_num_threads()
    #define cbma_default_size() omp_get_max_threads()
    #else
    #define CBMA_OPENMP 0
    #define cbma_team_size() 1
    #define cbma_default_size() 1
    #endif
    #define cbma_increment(counter) __atomic_fetch_add(counter, 1, __ATOMIC_ACQ_REL)
    #define cbma_read(counter) __atomic_load_n(counter, __ATOMIC_ACQUIRE)
    /* It ticks every few milliseconds, and is several times quicker to read. */
    #ifndef CLOCK_MONOTONIC_COARSE
    #define CLOCK_MONOTONIC_COARSE CLOCK_MONOTONIC
    #endif
    static double cbma_seconds(void) {
        struct timespec now;
        clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
        return now.tv_sec + 1e-9 * now.tv_nsec;
    }
    """
    int CBMA_OPENMP
    int team_size "cbma_team_size"()
    int cbma_default_size()
    Py_ssize_t increment "cbma_increment"(Py_ssize_t* counter)
    Py_ssize_t read "cbma_read"(Py_ssize_t* counter)
    double seconds "cbma_seconds"()
    int sched_yield()

OPENMP_VERSION = CBMA_OPENMP

cdef double WATCH_EVERY = 0.05
cdef Py_ssize_t CACHE_LINE = 64
cdef Py_ssize_t HUGE_PAGE = 2 << 20


def default_size():
    """The threads that OpenMP would give a team that this thread started."""
    return cbma_default_size()


cdef class Arena:
    """Hands out uninitialised, cache-aligned buffers that live as long as it does."""

    def __cinit__(self):
        self.blocks = []

    cdef void* take(self, Py_ssize_t size) except NULL:
        cdef uintptr_t start
        # NumPy asks for huge pages, but is slow to hand out a small buffer.
        if size < HUGE_PAGE:
            block = PyByteArray_FromStringAndSize(NULL, size + CACHE_LINE)
            start = <uintptr_t>PyByteArray_AsString(block)
        else:
            block = np.empty(size + CACHE_LINE, dtype=np.uint8)
            start = block.ctypes.data
        self.blocks.append(block)
        return <void*>(start + (CACHE_LINE - start % CACHE_LINE) % CACHE_LINE)

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.take(count * sizeof(double))


cdef class Worker(Arena):
    """One thread's buffers. A subclass's `run` does one task, and polls `halted` as it goes."""

    def __cinit__(self):
        self.ops = current_ops()

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        self.halt()

    cdef void halt(self) noexcept nogil:
        increment(&self.progress.halted)

    cdef bint halted(self) noexcept nogil:
        if self.watches_signals and seconds() - self.last_watch > WATCH_EVERY:
            self.watch()
        return read(&self.progress.halted) != 0

    cdef void watch(self) noexcept with gil:
        """Kept out of `halted`, which would otherwise take the GIL on every call."""
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            self.interruption = error
            self.halt()
        self.last_watch = seconds()

    cdef void work(self, Py_ssize_t tasks, bint leads, int team_size) noexcept nogil:
        cdef Py_ssize_t task
        self.watches_signals = leads
        self.last_watch = seconds()
        while not self.halted():
            task = increment(&self.progress.next_task)
            if task >= tasks:
                break
            self.run(task)
        increment(&self.progress.finished_workers)
        # Only the calling thread sees signals, so it keeps watch until the others finish.
        while leads and read(&self.progress.finished_workers) < team_size and not self.halted():
            sched_yield()


cdef bint run_team(list workers, Py_ssize_t tasks) except -1:
    """Runs tasks 0 to `tasks` - 1, each worker on a thread. False where a worker called `halt`."""
    cdef Progress progress = Progress(0, 0, 0)
    cdef int _threads = len(workers)
    cdef Worker worker, leader = workers[0]
    cdef PyObject** team = <PyObject**>leader.take(_threads * sizeof(PyObject*))
    for position, worker in enumerate(workers):
        worker.progress = &progress
        team[<int>position] = <PyObject*>worker
    if _threads == 1:
        # No OpenMP call at all: its thread pool does not survive a fork.
        with nogil:
            leader.work(tasks, True, 1)
    else:
        with nogil, parallel(num_threads=_threads):
            (<Worker>team[threadid()]).work(tasks, threadid() == 0, team_size())
    if leader.interruption is not None:
        raise leader.interruption
    return progress.halted == 0


cdef class PieceList:
    """One thread's pieces. Each row's must arrive in ascending order; touching ones are joined."""

    def __dealloc__(self):
        free(self.pieces)

    cdef void add(self, Py_ssize_t row, double lower, double upper) noexcept nogil:
        cdef Piece* grown
        cdef Piece* last = self.pieces + self.count - 1 if self.count else NULL
        if last != NULL and last.row == row and last.upper >= lower:
            last.upper = max(last.upper, upper)
            return
        if self.count == self.capacity:
            grown = <Piece*>realloc(self.pieces, (2 * self.capacity + 64) * sizeof(Piece))
            if grown == NULL:
                self.overflowed = True
                return
            self.pieces, self.capacity = grown, 2 * self.capacity + 64
        self.pieces[self.count] = Piece(row, lower, upper)
        self.count += 1


cdef tuple collect(list piece_lists):
    """All threads' pieces in order of row: their (P,) rows and (P, 2) ends."""
    cdef PieceList found
    cdef Py_ssize_t position, total = 0
    for found in piece_lists:
        if found.overflowed:
            raise MemoryError("There is no memory left for the sets' pieces.")
        total += found.count
    rows_array, ends_array = np.empty(total, dtype=np.intp), np.empty((total, 2))
    cdef Py_ssize_t[::1] rows = rows_array
    cdef double[:, ::1] ends = ends_array
    cdef bint is_ordered = True
    total = 0
    for found in piece_lists:
        for position in range(found.count):
            rows[total] = found.pieces[position].row
            ends[total, 0] = found.pieces[position].lower
            ends[total, 1] = found.pieces[position].upper
            is_ordered &= total == 0 or rows[total - 1] <= rows[total]
            total += 1
    if is_ordered:
        return rows_array, ends_array
    order = np.argsort(rows_array, kind="stable")
    return rows_array[order], ends_array[order]
