from cbma._exact_engine.spans cimport Rule
from cbma._exact_engine.update cimport Update
from cbma._native.piece_list cimport PieceList
from cbma._native.simd cimport Models, Pool
from cbma._native.team cimport Worker


cdef class RowWorker(Worker):
    cdef Models models
    cdef Pool pool
    cdef Rule rule
    cdef Update update
    cdef object keep_alive
    cdef const Py_ssize_t[::1] row_groups, group_starts, order, roots
    cdef const double[::1] signs
    cdef unsigned char[::1] summarised
    # The current new row, and the place and size of its group among the training rows.
    cdef Py_ssize_t rows_a_task, row, first, size

    cdef void use_tree(self, object tree) except *
    cdef void fill_block(self, Py_ssize_t block) noexcept nogil
    cdef double span(self, double left, double right, double negligible) noexcept nogil
    cdef double span_point(self, double y) noexcept nogil
    cdef void answer(self) noexcept nogil


cdef class SetWorker(RowWorker):
    cdef PieceList found
    cdef const Py_ssize_t[:, ::1] needed
    cdef Py_ssize_t rank_threshold, slot
    cdef double lowest

    cdef void find_set(self) noexcept nogil
