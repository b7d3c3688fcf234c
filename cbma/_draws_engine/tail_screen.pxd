from cbma._draws_engine.screen cimport Screen

cdef enum:
    CENTRE, LEAST, GREATEST


# The arrays of a `ModelTails`.
cdef struct Model:
    const double* values
    const double* draw_weights


cdef class TailScreen(Screen):
    cdef Model* tails
    cdef const double** excesses
    cdef double* probabilities
    cdef const double[:, ::1] extents, limits, own_tails
    cdef const Py_ssize_t[:, :, ::1] entries
    cdef const unsigned char[::1] uncensored
    # `log_peak` is the candidate's greatest log-likelihood.
    cdef double slack, log_peak
    cdef bint whole_numbers, in_sample
    # Whether a score is a row's lower tail, and whether its upper. With both, it is the lesser.
    cdef bint[2] sides
    # The new row at hand.
    cdef Py_ssize_t row

    cdef inline Py_ssize_t entry_of(self, Py_ssize_t row, bint upper) noexcept nogil:
        return self.entries[self.uncensored[self.row], upper, row]

    cdef inline double tied(self, double tail) noexcept nogil:
        """The greatest score that counts as equal to this one."""
        return max(tail, 0) * (1 + self.tolerance) + self.slack

    cdef double weigh_candidate(self, double y) noexcept nogil
    cdef double own_tail(self, double y, bint upper) noexcept nogil
