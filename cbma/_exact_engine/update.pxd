from cbma._native.simd cimport Models, Ops
from cbma._native.team cimport Arena
from cbma._exact_engine.layout cimport ModelRecord


# One model's fit once a new row is added, in the terms of packing.py.
cdef struct Added:
    # The new row's whitening and its complement, 1 - h.
    double whitening, complement
    # The z at which S is least, and that S.
    double origin, squares
    # The log of the factor by which the evidence changes, apart from S and the whitening.
    double log_determinant


cdef class Update(Arena):
    cdef const Ops* ops
    cdef const ModelRecord[::1] records
    cdef const double[:, ::1] whitening
    cdef Py_ssize_t count

    cdef Added add_to_model(self, Models* models, Py_ssize_t row, Py_ssize_t k) noexcept nogil
    cdef void tabulate(self, Py_ssize_t tile) noexcept nogil
    cdef bint add_row(self, Models* models, Py_ssize_t row) noexcept nogil
