from cbma._draws_engine.reader cimport Reader
from cbma._native.simd cimport Bound, Draws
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


cdef struct Range:
    double low, high


# The first steps of `tighten`.
cdef enum:
    BY_SPREAD, BY_PROJECTION


cdef double sums_in_logs(
    const double* a, const double* b, const double* c, Py_ssize_t count, double* sums
) noexcept nogil


cdef class Screen(Worker):
    cdef Reader reader
    cdef object keep_alive
    cdef Draws* draws
    cdef int models, exact_step
    cdef Py_ssize_t total_draws, moment_rows, stride
    cdef double tolerance
    # Whether it is the rows above the target that count, as under the leave-one-out score.
    cdef bint from_above
    cdef bint by_tails
    cdef const Group* groups
    cdef Group group
    # What each training row counts for, or NULL for ones; and each model's `row_projections`.
    cdef const Py_ssize_t* row_weights
    cdef const double** projections

    # One candidate y, a model at a time.
    cdef const double** log_w
    cdef float** weights
    cdef double* exact_weights
    cdef double* moments
    cdef double* shift
    cdef double* square
    # Each model's factor in s1, and in a product with its training rows.
    cdef double* model_scale
    cdef double* table_scale
    cdef Bound* bounds
    # Bounds on each moment's error, on the norm that the projections leave, and on how far those
    # are off, as a vector, where they are another candidate's.
    cdef double* moment_error
    cdef double* rest
    cdef double* drift
    cdef Target target
    # The moments' relative error, and any part of it that is beyond that of `weigh`.
    cdef double error, extra_error

    # The training rows against that candidate. A row whose `high` is at most `under` is at or
    # below the target, and one whose `low` is past `over` is above it.
    cdef double under, over
    cdef double* low
    cdef double* high
    cdef double* scratch
    cdef Py_ssize_t* open_rows

    cdef inline Py_ssize_t weight_of(self, Py_ssize_t row) noexcept nogil:
        return 1 if self.row_weights == NULL else self.row_weights[row]

    cdef inline double* moments_of(self, int k, Py_ssize_t slot) noexcept nogil:
        return self.moments + k * self.moment_rows * self.stride + slot

    cdef inline Standing all_open(self) noexcept nogil:
        return Standing(0, self.group.size, self.group.weight)

    cdef inline Standing standing_of(self, bint accepted) noexcept nogil:
        """That of a candidate toward whose rank every row counts, or none does."""
        return Standing(self.group.weight if accepted != self.from_above else 0, 0, 0)

    cdef inline Py_ssize_t counted(self, Standing standing) noexcept nogil:
        """The weight of the rows known to count toward the rank."""
        if self.from_above:
            return self.group.weight - standing.below - standing.open_weight
        return standing.below

    cdef Standing list_all(self) noexcept nogil
    cdef double find_peak(self, int k) noexcept nogil
    cdef void weigh(self, int k, Py_ssize_t slot) noexcept nogil
    cdef void weigh_exactly(self) noexcept nogil
    cdef double read_moments(self, Py_ssize_t slot) noexcept nogil
    cdef bint settle_by_range(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef bint settle_by_spread(self, Standing* standing, Py_ssize_t slot) noexcept nogil
    cdef void bound_by_spread(self, Py_ssize_t slot) noexcept nogil
    cdef void bound_by_projection(self, Py_ssize_t count, Py_ssize_t slot, int used) noexcept nogil
    cdef Range bound_row(self, Py_ssize_t row, Py_ssize_t slot, int used) noexcept nogil
    cdef Range bound_product(
        self, const double** projections, Py_ssize_t row, Py_ssize_t slot, int used, double least
    ) noexcept nogil
    cdef double exact_score(self, Py_ssize_t row) noexcept nogil
    cdef void score_exactly(self, Standing standing, bint all_rows) noexcept nogil
    cdef bint tighten(self, Standing standing, Py_ssize_t slot, int step) noexcept nogil
    cdef bint close(self, Standing* standing, double under, double over) noexcept nogil
    cdef bint settle(self, Standing* standing, Py_ssize_t slot, int first, int stop) noexcept nogil
    cdef double statistic(self, Standing standing, double* one, double* other) noexcept nogil
