from cbma._draws_engine.screen cimport Screen, Standing

cdef enum:
    ALONG_ONE, ALONG_ALL, EXACTLY
cdef enum:
    CENTRE, LEAST, GREATEST


# The arrays of a `ModelTails`, and what `bound` needs to know of the candidate's weights.
cdef struct Model:
    const double* values
    const double* projections
    const double* means
    const double* draw_weights
    const double* even_log_w
    double probability, moment_error, rest


cdef class TailScreen(Screen):
    cdef Model* tails
    cdef const double[:, ::1] extents, limits
    cdef const Py_ssize_t[:, :, ::1] entries
    cdef const unsigned char[::1] uncensored
    cdef double slack
    cdef bint by_tails, whole_numbers, in_sample
    # Whether a score is a row's lower tail, and whether its upper. With both, it is the lesser.
    cdef bint[2] sides
    cdef Py_ssize_t row, rows
    cdef double* exact_weights
    cdef double* sorted_values
    cdef double* sorted_weights

    cdef inline Py_ssize_t entry_of(self, Py_ssize_t i, bint upper) noexcept nogil:
        return self.entries[self.uncensored[self.row], upper, self.group.start + i]

    cdef void start_row(self, Py_ssize_t row) noexcept nogil
    cdef double weigh_candidate(self, double y) noexcept nogil
    cdef double tied(self, double tail) noexcept nogil
    cdef double own_tail(self, double y, bint upper) noexcept nogil
    cdef Standing open_all(self) noexcept nogil
    cdef void prepare_bounds(self, bint projected) noexcept nogil
    cdef double tail_in_logs(self, Py_ssize_t entry, Py_ssize_t row) noexcept nogil
    cdef double exact_tail(self, Py_ssize_t entry, Py_ssize_t row) noexcept nogil
    cdef void tighten(self, Standing standing, int step) noexcept nogil
    cdef void close(self, Standing* standing, double least, double greatest) noexcept nogil
    cdef double statistic_of(self, Standing standing, const double* values) noexcept nogil
    cdef Py_ssize_t count_up_to(self, double score) noexcept nogil
    cdef double threshold_at(self, int extent) noexcept nogil
    cdef double threshold(self, double against) noexcept nogil
