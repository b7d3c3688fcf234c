from libc.math cimport log

from cbma._draws_engine.reader cimport Reader
from cbma._native.simd cimport LOG_ENCODING, Bound, Draws
from cbma._native.team cimport Worker


cdef struct Group:
    Py_ssize_t start, size, weight
    # A set's verdict changes once rows of this weight are at or below the target. Negative where
    # the whole rank is wanted.
    Py_ssize_t turning_point
    # A candidate whose log density is below the first is rejected, and one from the second up is
    # accepted, without looking at any row.
    double log_least, log_most


cdef struct Target:
    # What each product R . B_i is compared with, in its unit and with the tie tolerance: s2 for
    # the paper's score, and 1 for the leave-one-out score.
    double score
    # The logs of the units of s1 and of the target, and the target in that unit.
    double log_first, log_square, square
    # The largest logarithm that went into these, which sets their rounding error.
    double magnitude


# How far one candidate's comparison with the training rows has come. Each step advances it.
cdef struct Standing:
    # The weight of the rows known to be at or below the target.
    Py_ssize_t below
    # The undecided rows, which are the first of `open_rows`.
    Py_ssize_t open_count, open_weight


cdef double LARGEST_ERROR


cdef inline double decode_log(double stored) noexcept nogil:
    return stored / LOG_ENCODING if stored < 0 else log(stored)


cdef class Screen(Worker):
    cdef Reader reader
    cdef object keep_alive
    cdef Draws* draws
    cdef int models
    cdef Py_ssize_t total_draws, moment_rows, stride
    cdef double tolerance
    cdef bint leave_one_out
    cdef Group* groups
    cdef Group group
    # What each training row counts for, or NULL for ones.
    cdef const Py_ssize_t* row_weights

    # One candidate y, a model at a time.
    cdef const double** log_w
    cdef float** weights
    cdef double* moments
    cdef double* shift
    cdef double* square
    # Each model's factor in s1, and in a product with its training rows.
    cdef double* model_scale
    cdef double* table_scale
    cdef Bound* bounds
    # A bound on how far its projections are off, as a vector, where they are another candidate's.
    cdef double* drift
    cdef Target target
    # The moments' relative error, and any part of it that is beyond that of `weigh`.
    cdef double error, extra_error

    # The training rows against that candidate.
    cdef double* low
    cdef double* high
    cdef Py_ssize_t* open_rows

    cdef inline Py_ssize_t weight_of(self, Py_ssize_t row) noexcept nogil:
        return 1 if self.row_weights == NULL else self.row_weights[row]

    cdef Py_ssize_t listed_weight(self, Py_ssize_t count) noexcept nogil
    cdef double* moments_of(self, int k, Py_ssize_t slot) noexcept nogil
    cdef double find_peak(self, int k) noexcept nogil
    cdef void weigh(self, int k, Py_ssize_t slot) noexcept nogil
    cdef void combine(self) noexcept nogil
    cdef double read_moments(self, Py_ssize_t slot) noexcept nogil
    cdef Standing all_open(self) noexcept nogil
    cdef Standing standing_of(self, bint accepted) noexcept nogil
    cdef Py_ssize_t counted(self, Standing standing) noexcept nogil
    cdef bint settled(self, Standing* standing) noexcept nogil
    cdef bint settle_by_range(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef bint settle_by_spread(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef bint project_and_settle(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef void project(self, Py_ssize_t slot, int first_direction) noexcept nogil
    cdef void bound_by_projection(
        self, Py_ssize_t open_count, Py_ssize_t slot, int directions
    ) noexcept nogil
    cdef bint settle_by_bounds(self, Standing* standing) noexcept nogil
    cdef bint settle_by_float32_products(self, Standing* standing) noexcept nogil
    cdef void weigh_exactly(self, double* weights) noexcept nogil
    cdef bint well_scaled(self) noexcept nogil
    cdef double score_ratio(self, const double* weights, Py_ssize_t row) noexcept nogil
    cdef void settle_by_products(
        self, Standing* standing, const double* weights, bint stop_early
    ) noexcept nogil
