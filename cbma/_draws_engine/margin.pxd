from cbma._native.numerics cimport Probe
from cbma._native.simd cimport Curve
from cbma._draws_engine.screen cimport Standing
from cbma._draws_engine.tail_screen cimport TailScreen


cdef struct Visit:
    Probe probe
    double ess
    # A bound on the largest log-likelihood of any draw.
    double log_peak
    # P(Y <= y) and P(Y >= y) under the tail score, where they were needed.
    double[2] tails


cdef class MarginWorker(TailScreen):
    # For each model: its curve's instruction or NULL, that curve, and whether `log_w` is filled.
    cdef const int** curve_code
    cdef Curve* curves
    cdef bint* has_log_w
    cdef double* scratch
    # Under the tail score: a y near the median, and the threshold at each of the tails' `extents`.
    cdef double middle
    cdef double[3] threshold_range
    # The row that was last at the threshold.
    cdef Py_ssize_t usual_row

    cdef double load(self, int k, double y) noexcept nogil
    cdef double weigh_at(self, int k, double y) noexcept nogil
    cdef void compute_products(self, Standing* standing, double y) noexcept nogil
    cdef double near_usual_row(self, Py_ssize_t count, Py_ssize_t place) noexcept nogil
    cdef double statistic(
        self, const double* low, const double* high, Py_ssize_t count, Py_ssize_t place, bint listed
    ) noexcept nogil
    cdef Py_ssize_t keep_contenders(self, Py_ssize_t* count, Py_ssize_t place) noexcept nogil
    cdef double estimate(self, Standing* standing, double y) noexcept nogil
    cdef double compute(self, Standing* standing, double y) noexcept nogil
    cdef Visit visit_tails(self, double y, bint exactly) noexcept nogil
    cdef Visit visit(self, double y, bint exactly) noexcept nogil
