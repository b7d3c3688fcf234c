"""Builds a model's table of training likelihoods."""

from libc.math cimport INFINITY, isnan
from libc.string cimport memcpy

from cbma._draws_engine.reader cimport NEIGHBOURS, Reader, Source, describe, gather_rows
from cbma._native.simd cimport PAD, Strided
from cbma._native.team cimport Worker, run_team


cdef class TableWorker(Worker):
    """Turns a few neighbouring columns of training log-likelihoods into rows of the table."""

    cdef Strided array
    cdef Py_ssize_t count
    cdef const double[::1] log_root_weights
    cdef const Py_ssize_t[::1] places
    cdef double[:, ::1] table, limits
    cdef double* log_w
    cdef double cap

    def __init__(self, loglik, log_root_weights, places, cap, table, limits):
        cdef Py_ssize_t t
        self.array, self.count = describe(loglik), len(loglik)
        self.log_root_weights, self.places = log_root_weights, places
        self.table, self.limits, self.cap = table, limits, cap
        self.log_w = self.doubles(NEIGHBOURS * len(log_root_weights))
        for t in range(NEIGHBOURS * len(log_root_weights)):
            self.log_w[t] = -INFINITY

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t j, t, row, padded = self.log_root_weights.shape[0]
        cdef Py_ssize_t first = NEIGHBOURS * task
        cdef Py_ssize_t columns = min(NEIGHBOURS, self.places.shape[0] - first)
        cdef double* log_w
        cdef double peak
        gather_rows(self.ops, &self.array, self.count, first, columns, self.log_w, padded)
        for j in range(columns):
            log_w, row = self.log_w + j * padded, self.places[first + j]
            peak = self.ops.peak(log_w, &self.log_root_weights[0], padded)
            if isnan(peak):
                self.halt()
                return
            if self.cap:
                for t in range(self.count):
                    log_w[t] = min(-log_w[t], self.cap)
                peak = self.ops.peak(log_w, &self.log_root_weights[0], padded)
            self.limits[0, row] = peak
            self.ops.extremes(log_w, self.count, &self.limits[1, row], &self.limits[2, row])
            self.ops.weigh_exactly(
                log_w, &self.log_root_weights[0], padded, peak if peak > -INFINITY else 0,
                &self.table[row, 0],
            )


def tabulate(loglik, log_root_weights, places, cap, table, limits, int n_threads):
    """Exponentiate one model's training log-likelihoods. Returns False on NaN or +inf.

    Parameters
    ----------
    loglik : float32 or float64 (T, n), IN
    log_root_weights : float64 (padded,), IN
        log sqrt(v), and -inf past T.
    places : intp (n,), IN
        The row of `table` that each training row goes to.
    cap : float
        If not zero, L stands for the reciprocal of the likelihood, whose log is capped at this.
    table : float64 (n, padded), OUT
        sqrt(v) L over each row's maximum.
    limits : float64 (3, n), OUT
        The log of that maximum, then each row's least and greatest log L.
    """
    cdef Py_ssize_t tasks = (len(places) - 1) // NEIGHBOURS + 1
    workers = [
        TableWorker(loglik, log_root_weights, places, cap, table, limits)
        for _ in range(min(n_threads, tasks))
    ]
    return run_team(workers, tasks)


def evaluate(bytecode, const double[:] y, double[:, ::1] values, int result=0):
    """Run a family's bytecode, to the same bits as the rank kernel will, so that ties stay ties.

    Parameters
    ----------
    bytecode : Bytecode for m rows, IN
    y : float64 (m,), IN
    values : float64 (m, T), OUT
    result : int
        0 for the log-likelihood, 1 for P(Y <= y), and 2 for P(Y >= y).
    """
    cdef Py_ssize_t row, rows = values.shape[0], count = values.shape[1]
    cdef const double* found
    cdef Reader reader = Reader([bytecode], [count], [(count + PAD - 1) // PAD * PAD])
    cdef Source* source = reader.sources
    with nogil:
        for row in range(rows):
            reader.prepare(source, row, rows - row)
            if result:
                found = reader.tail(source, y[row], result == 2)
            else:
                found = reader.from_bytecode(source, y[row])
            memcpy(&values[row, 0], found, count * sizeof(double))
