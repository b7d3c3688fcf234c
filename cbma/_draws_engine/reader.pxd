from libc.math cimport INFINITY, exp, log, log1p

from cbma._native.simd cimport Ops, Register, Strided
from cbma._native.team cimport Arena


cdef struct Source:
    Py_ssize_t count, padded
    # A table has one array. A family has one for each parameter that varies by row; the first
    # `class_arrays` of them have a third axis, which y indexes.
    Strided* arrays
    int array_count, class_arrays
    bint is_table
    # The columns of a table, or the rows of a family, that were last gathered together.
    double* held
    Py_ssize_t held_first, held_count
    const Py_ssize_t* held_columns
    const int* code
    Py_ssize_t row_end, landmark_end, point_end, prepared_row
    Register* registers
    const int* inputs
    # The registers of each hump's centre, width and mode, and then of the two limits of y.
    const int* landmarks
    int landmark_count
    int result, log_total
    # For P(Y <= y) and P(Y >= y): where each one's instructions start and end, and its register.
    Py_ssize_t[3] tail_starts
    int[2] tail_results
    double lowest, highest
    bint whole_numbers


cdef enum:
    # Eight float64 values share a cache line, so gathering them costs little more than one.
    NEIGHBOURS = 8


cdef Strided describe(object array) except *


cdef class Reader(Arena):
    cdef const Ops* ops
    cdef Source* sources
    cdef int models
    cdef object keep_alive
    cdef void add_bytecode(self, Source* source, object bytecode) except *
    cdef void prepare(self, Source* source, Py_ssize_t row, Py_ssize_t rows_left) noexcept nogil
    cdef const double* from_table(
        self, Source* source, const Py_ssize_t* columns, Py_ssize_t listed, Py_ssize_t points
    ) noexcept nogil
    cdef bint set_outcome(self, Source* source, double y) noexcept nogil
    cdef void run(self, Source* source, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef const double* from_bytecode(self, Source* source, double y) noexcept nogil
    cdef const double* tail(self, Source* source, double y, bint upper) noexcept nogil


# As in bytecode.Scale.
cdef enum:
    LINEAR, LOG, LOGIT


cdef inline double z_of(int scale, double y) noexcept nogil:
    if scale == LINEAR:
        return y
    if y <= 0:
        return -INFINITY
    return log(y) if scale == LOG else log(y) - log1p(-y) if y < 1 else INFINITY


cdef inline double outcome_at(int scale, double z) noexcept nogil:
    return z if scale == LINEAR else exp(z) if scale == LOG else 1 / (1 + exp(-z))


cdef inline double stretch(int scale, double y) noexcept nogil:
    """The units of y in one unit of the scale."""
    return 1 if scale == LINEAR else y if scale == LOG else y * (1 - y)
