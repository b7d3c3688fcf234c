from cbma._native.team cimport Arena
from cbma._draws_engine.reader cimport Reader


# One hump of one model, over all its draws. A `z` is y on the hump's own scale.
cdef struct Hump:
    int model, scale, centre_register, width_register, mode_register
    double low_z, high_z, narrowest_in_z, step_in_z
    double lowest_mode, highest_mode


cdef class StepSizes(Arena):
    cdef Reader reader
    cdef Hump* humps
    cdef int hump_count
    # Each model's two registers for the ends of its support.
    cdef int* limit_registers
    cdef bint whole_numbers
    # For the row last surveyed. It is `too_fine` where a step passes over whole draws.
    cdef double least_step, lowest, highest, lowest_mode, highest_mode
    cdef bint too_fine

    cdef void range_of(self, int k, int values, double* low, double* high) noexcept nogil
    cdef void survey(self) noexcept nogil
    cdef double step_from(self, double y, double direction) noexcept nogil
    cdef double finest_width(self, double y) noexcept nogil
    cdef double middle(self) noexcept nogil
