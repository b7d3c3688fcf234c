from libc.math cimport sqrt

from cbma._draws_engine.tail_screen cimport TailScreen
from cbma._native.simd cimport CANDIDATES, STRIP, TILE_DRAWS, Register, Spread, TileCurve

cdef enum:
    # The strips of new rows that one task takes through the draws together.
    STRIPS = 8


# What a sweep takes from the draws.
cdef enum Sweep:
    LANDMARKS, THINNED, ALL_DRAWS


# One column of the panel: a training row, and the entry of its tail or -1.
cdef struct Column:
    Py_ssize_t row, entry
    double log_unit


cdef struct Family:
    Register* registers
    # The registers that vary by draw alone, which each tile repeats for its rows.
    const int* carried
    int carried_count, first_landmark
    # The instruction of a curve that `curve_powers` takes, or NULL.
    const int* curve
    const Py_ssize_t* typical


cdef struct Strip:
    Py_ssize_t[STRIP] rows
    # Candidates 0 and 1 are about the lower end, and 2 and 3 the upper. The outer one is second.
    double[CANDIDATES][STRIP] y
    double[STRIP] shifts
    # Each candidate's own P(Y <= y) or P(Y >= y). With all draws, only the outer ones have it.
    double[CANDIDATES][STRIP] tails
    # Whether some draw of a parameter lies far from the rest.
    bint[STRIP] has_stray
    float* moments
    float* products
    Spread* landmarks
    Spread* inputs


cdef struct Summary:
    double mean, deviation, low, high


cdef inline Summary summary(const Spread* spread, Py_ssize_t lane, double count) noexcept nogil:
    cdef double mean = spread.sum[lane] / count
    return Summary(
        spread.origin[lane] + mean, sqrt(max(spread.squares[lane] / count - mean * mean, 0)),
        spread.low[lane], spread.high[lane],
    )


cdef class Tiles(TailScreen):
    cdef Family* families
    cdef Strip[STRIPS] strips
    cdef int strip_count
    cdef bint wants_tails
    cdef Column* columns
    # What each column is multiplied by, for the model at hand.
    cdef double* factors
    cdef Py_ssize_t column_count
    # The tile at hand.
    cdef Py_ssize_t[TILE_DRAWS] tile_draws
    cdef float[TILE_DRAWS] roots
    cdef TileCurve curve
    cdef const char* next_cells
    cdef float* panel
    cdef float* powers

    cdef void set_columns(self, rows, entries) except *
    cdef void open_tile(self, int k, Py_ssize_t start, Sweep sweep) noexcept nogil
    cdef void run_tile(self, int k, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef void add_strip(self, int k, Strip* strip, Py_ssize_t count, Sweep sweep) noexcept nogil
    cdef void sweep(self, Sweep sweep) noexcept nogil
