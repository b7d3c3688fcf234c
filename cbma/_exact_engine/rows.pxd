from cbma._exact_engine.layout cimport FloorRecord, ResponseRecord
from cbma._exact_engine.update cimport Update
from cbma._native.simd cimport Models, Pool, Span
from cbma._native.team cimport PieceList, Worker


cdef struct Rule:
    FloorRecord floor
    const ResponseRecord* transforms
    int transform_count
    bint in_sample, by_tails
    # Whether y = 0 divides the line, because a model transforms y or the floor is in force.
    bint has_floor
    double jacobian_power
    # The unit of y, which all but the plain transform share; zero where there are no others.
    double unit
    # The least Box-Cox power of any model that the training rows allow.
    double least_power


cdef double transformed(const ResponseRecord* transform, double y) noexcept nogil
cdef double untransform(const ResponseRecord* transform, double z) noexcept nogil
cdef void fill_spans(const Rule* rule, double left, double right, Span* spans) noexcept nogil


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
