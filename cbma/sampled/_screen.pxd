from cbma.sampled._reader cimport Reader
from cbma._native.simd cimport Bound, Draws
from cbma._native.team cimport Worker


cdef struct Group:
    Py_ssize_t start, size
    # A set accepts y once this many rows are counted. Negative where the whole rank is wanted.
    Py_ssize_t rank_threshold
    # Log scores below the first, or from the second up, are settled without looking at any row.
    double log_floor, log_ceiling


cdef struct Target:
    # The new row's score, in the unit of the training rows' scores, with its tie tolerance.
    double score
    # The logs of the unit of s1 and of s2, and the sum of s2 in that unit.
    double log_first, log_square, square
    # The largest logarithm that went into these, which sets their rounding error.
    double magnitude


# How far one candidate's comparison with the training rows has come. Each step advances it.
cdef struct Standing:
    # The rows known to score at most the target, and those undecided: the first of `open_rows`.
    Py_ssize_t counted, open_count


cdef class Screen(Worker):
    cdef Reader reader
    cdef object keep_alive
    cdef Draws* draws
    cdef int models
    cdef Py_ssize_t total_draws, moment_rows, stride
    cdef double log_unit, tolerance
    cdef Group* groups
    cdef Group group

    # One candidate y, a model at a time.
    cdef const double** log_w
    cdef float** weights
    cdef double* moments
    cdef double* shift
    cdef double* square
    cdef double* model_scale
    cdef Bound* bounds
    cdef Target target
    # The moments' relative error, and any part of it that is beyond that of `weigh`.
    cdef double error, extra_error

    # The training rows against that candidate.
    cdef double* low
    cdef double* high
    cdef Py_ssize_t* open_rows

    cdef double* moments_of(self, int k, Py_ssize_t slot) noexcept nogil
    cdef double find_peak(self, int k) noexcept nogil
    cdef void weigh(self, int k, Py_ssize_t slot) noexcept nogil
    cdef void combine(self) noexcept nogil
    cdef double read_moments(self, Py_ssize_t slot) noexcept nogil
    cdef Standing all_open(self) noexcept nogil
    cdef bint settled(self, Standing* standing) noexcept nogil
    cdef bint settle_by_range(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef bint settle_by_spread(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef bint project_and_settle(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef bint settle_by_projection(
        self, Standing* standing, Py_ssize_t slot, int directions
    ) noexcept nogil
    cdef bint settle_by_bounds(self, Standing* standing) noexcept nogil
    cdef bint settle_by_float32_products(self, Standing* standing) noexcept nogil
    cdef void weigh_exactly(self, double* weights) noexcept nogil
    cdef bint well_scaled(self) noexcept nogil
    cdef double score_ratio(self, const double* weights, Py_ssize_t row) noexcept nogil
    cdef void settle_by_products(
        self, Standing* standing, const double* weights, bint stop_early
    ) noexcept nogil
