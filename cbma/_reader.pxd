from cbma._simd cimport Ops, Register
from cbma._team cimport Arena


cdef struct Strided:
    const char* data
    Py_ssize_t draw, row, point
    bint single


cdef struct Source:
    Py_ssize_t count, padded
    # A table has one array. A family has one for each parameter that varies by row; where it is
    # `by_class`, the first has a third axis, which y indexes.
    Strided* arrays
    int array_count
    bint is_table, by_class
    # The neighbouring columns (of a table) or rows (of a family) last gathered.
    double* held
    Py_ssize_t held_row, held_point, held_count
    const int* code
    Py_ssize_t row_end, landmark_end, point_end, prepared_row
    Register* registers
    const int* inputs
    int result, centre, width, mode
    double lowest, highest
    bint whole_numbers, log_scale


cdef Strided describe(object array) except *


cdef class Reader(Arena):
    cdef const Ops* ops
    cdef Source* sources
    cdef int models
    cdef object keep_alive
    cdef void add_formula(self, Source* source, object formula) except *
    cdef void prepare(self, Source* source, Py_ssize_t row, Py_ssize_t rows_left) noexcept nogil
    cdef const double* from_table(
        self, Source* source, Py_ssize_t row, Py_ssize_t point, Py_ssize_t points_left
    ) noexcept nogil
    cdef const double* from_formula(self, Source* source, double y) noexcept nogil
