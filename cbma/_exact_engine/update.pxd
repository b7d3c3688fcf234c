from cbma._exact_engine.layout cimport ModelRecord
from cbma._native.simd cimport Models, Ops
from cbma._native.team cimport Arena


cdef class Update(Arena):
    cdef const Ops* ops
    cdef const ModelRecord[::1] records
    cdef const double[:, ::1] whitening
    cdef Py_ssize_t count

    cdef void attach(self, Models* models) except *
    cdef void add_to_models(
        self, Models* models, Py_ssize_t row, Py_ssize_t first, Py_ssize_t stop
    ) noexcept nogil
    cdef void tabulate(self, Py_ssize_t tile) noexcept nogil
    cdef bint add_row(self, Models* models, Py_ssize_t row) noexcept nogil
