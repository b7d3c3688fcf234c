from cbma._native.piece_list cimport PieceList
from cbma._native.simd cimport Models, Span
from cbma._native.team cimport Worker
from cbma._exact_engine.spans cimport Rule
from cbma._exact_engine.update cimport Update


cdef class RowWorker(Worker):
    cdef Models models
    cdef Rule rule
    cdef Update update
    cdef object keep_alive
    cdef Span* spans
    # For each block of models, whether its pairs are the current row's.
    cdef unsigned char* begun
    cdef const Py_ssize_t[::1] row_groups, group_starts, order
    # The current new row, and the place and size of its group among the training rows.
    cdef Py_ssize_t rows_a_task, row, first, size

    cdef double* of_models(self, int table_row) noexcept nogil
    cdef double span(self, double left, double right, double negligible) noexcept nogil
    cdef double span_point(self, double y) noexcept nogil
    cdef void bound_excess(
        self, const Py_ssize_t* rows, Py_ssize_t count, bint upper, bint in_float32, double* excess
    ) noexcept nogil
    cdef void answer(self) noexcept nogil


cdef class SetWorker(RowWorker):
    cdef PieceList found
    cdef const Py_ssize_t[:, ::1] thresholds
    cdef Py_ssize_t rank_threshold, slot
    cdef double lowest

    cdef void find_set(self) noexcept nogil
