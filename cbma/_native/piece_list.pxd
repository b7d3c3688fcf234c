cdef struct Piece:
    Py_ssize_t row
    double lower, upper


cdef class PieceList:
    cdef Piece* pieces
    cdef Py_ssize_t count, capacity
    cdef bint overflowed
    cdef void add(self, Py_ssize_t row, double lower, double upper) noexcept nogil


cdef tuple collect(list piece_lists)
