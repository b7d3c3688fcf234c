from libc.math cimport INFINITY, exp, log, log1p

from cbma._native.team cimport Arena
from cbma._draws_engine.reader cimport Reader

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
    # Whether the draws, or the models, put y in different places or give it different widths.
    cdef bint draws_disagree

    cdef void range_of(self, int k, int values, double* low, double* high) noexcept nogil
    cdef void survey(self) noexcept nogil
    cdef double step_from(self, double y, double direction) noexcept nogil
    cdef double finest_width(self, double y) noexcept nogil
    cdef double middle(self) noexcept nogil
