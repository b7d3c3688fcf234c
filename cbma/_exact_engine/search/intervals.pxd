from cbma._exact_engine.rows cimport SetWorker
from cbma._exact_engine.search.guess cimport Guess
from cbma._native.roots cimport Probe


# What an interval leaves open: a run of the stack's entries, in the order of the rows' scores.
cdef struct Open:
    Py_ssize_t start, count
    # The weight of their rows, and of the rows that count throughout.
    double weight, counted
    Py_ssize_t rows


cdef class SearchWorker(SetWorker):
    # A subclass says what an entry is. None has fewer than one row.
    cdef void* stack
    cdef Py_ssize_t capacity, entry_bytes
    # The open rows, their excesses at two points, and their weights.
    cdef Py_ssize_t* rows
    cdef double* excess
    cdef double* other_excess
    cdef double* weights
    cdef Guess guess
    # Whether the bound for far out last failed over a wide interval, and the cuts left to it.
    cdef bint failed_widely
    cdef int far_cuts
    # Under the paper's score, the y below and above which one bound has ruled out every row.
    cdef double[2] hopeless
    # How many bounds are left before the search is thorough.
    cdef Py_ssize_t budget
    # In predictive scales.
    cdef double root_tolerance

    # A subclass has these.
    cdef void open_all(self, Py_ssize_t root, Open* opened) noexcept nogil
    cdef Open inherit(self, Open parent) noexcept nogil
    cdef bint decide(self, Open* opened, bint expected, bint likely, double length) noexcept nogil
    cdef bint settle_far_out(self, double left, double right, Open* opened) noexcept nogil
    cdef void list_rows(self, Open* opened) noexcept nogil

    cdef bint make_room(self, Py_ssize_t start) noexcept nogil
    cdef bint ends_at(self, double y) noexcept nogil
    cdef bint expects_acceptance(self, double left, double right) noexcept nogil
    cdef bint is_beside_end(self, double left, double right, int side) noexcept nogil
    cdef void extend(self, double left, double right, double y, Open parent) noexcept nogil
    cdef void explore(self, double left, double right, Open parent) noexcept nogil
    cdef double far_cut(self, double left, double right) noexcept nogil
    cdef double cut(self, double left, double right) noexcept nogil
    cdef void measure(self, double y, Open opened, double* excess) noexcept nogil
    cdef Probe probe_from(self, double y, Open opened, double* excess) noexcept nogil
    cdef Probe probe(self, double y, Open opened) noexcept nogil
    cdef void finish(self, double left, double right, Open opened, double scale) noexcept nogil
    cdef void close_in(self, Probe first, Probe last, Open opened, double scale) noexcept nogil


cdef inline bint is_decided(const Open* opened, double threshold) noexcept nogil:
    return not opened.counted < threshold <= opened.counted + opened.weight
