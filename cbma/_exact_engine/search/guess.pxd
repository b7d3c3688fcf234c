from cbma._exact_engine.rows cimport SetWorker


cdef struct Guess:
    # The set's middle, and about half its width.
    double centre, scale
    # Its lower and upper end, and how far off each may be: infinitely, where no row was tried.
    double[2] ends, doubts
    # A cut on each side of each end, in rising order.
    double[4] cuts
    # Under the tail score, the y below and above which the quick bound for far out is tried.
    double[2] far
    # The least positive y and the greatest distance from the centre that are searched. The verdict
    # there holds beyond.
    double near_zero, horizon


cdef Guess guess_set(SetWorker worker, Py_ssize_t root) noexcept nogil
