from cbma._native.roots cimport Probe
from cbma._native.simd cimport Curve
from cbma._draws_engine.screen cimport Screen, Standing


cdef struct Visit:
    Probe probe
    double ess
    # A bound on the largest log-likelihood of any draw.
    double log_peak


cdef class MarginWorker(Screen):
    cdef Py_ssize_t row
    # For each model: its curve's instruction or NULL, that curve, and whether `log_w` is filled.
    cdef const int** curve_code
    cdef Curve* curves
    cdef bint* has_log_w
    cdef double* exact_weights
    cdef double* scratch
    # The pilot is the last candidate that was projected. These are each model's weights and
    # moments there, with a first moment of zero where it was not projected.
    cdef float** pilot_weights
    cdef double* pilot_moments
    cdef double pilot_error
    cdef int pilot_directions
    # Whether the last visit was near an edge, so that the next is likely to be near the pilot.
    cdef bint near_edge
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
    cdef void set_pilot(self) noexcept nogil
    cdef bint settle_by_pilot(self, Standing* standing) noexcept nogil
    cdef double estimate(self, Standing* standing, double y) noexcept nogil
    cdef double compute(self, Standing* standing, double y) noexcept nogil
    cdef Visit visit(self, double y, bint exactly) noexcept nogil
