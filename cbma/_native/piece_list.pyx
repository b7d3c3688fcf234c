"""The intervals that one thread finds, and those of all threads together."""

import numpy as np

from libc.stdlib cimport free, realloc


cdef class PieceList:
    """One thread's pieces. Each row's must arrive in ascending order; touching ones are joined."""

    def __dealloc__(self):
        free(self.pieces)

    cdef void add(self, Py_ssize_t row, double lower, double upper) noexcept nogil:
        cdef Piece* grown
        cdef Piece* last = self.pieces + self.count - 1 if self.count else NULL
        if last != NULL and last.row == row and last.upper >= lower:
            last.upper = max(last.upper, upper)
            return
        if self.count == self.capacity:
            grown = <Piece*>realloc(self.pieces, (2 * self.capacity + 64) * sizeof(Piece))
            if grown == NULL:
                self.overflowed = True
                return
            self.pieces, self.capacity = grown, 2 * self.capacity + 64
        self.pieces[self.count] = Piece(row, lower, upper)
        self.count += 1


cdef tuple collect(list piece_lists):
    """All threads' pieces in order of row: their (P,) rows and (P, 2) ends."""
    cdef PieceList found
    cdef Py_ssize_t position, total = 0
    for found in piece_lists:
        if found.overflowed:
            raise MemoryError("There is no memory left for the sets' pieces.")
        total += found.count
    rows_array, ends_array = np.empty(total, dtype=np.intp), np.empty((total, 2))
    cdef Py_ssize_t[::1] rows = rows_array
    cdef double[:, ::1] ends = ends_array
    cdef bint is_ordered = True
    total = 0
    for found in piece_lists:
        for position in range(found.count):
            rows[total] = found.pieces[position].row
            ends[total, 0] = found.pieces[position].lower
            ends[total, 1] = found.pieces[position].upper
            is_ordered &= total == 0 or rows[total - 1] <= rows[total]
            total += 1
    if is_ordered:
        return rows_array, ends_array
    order = np.argsort(rows_array, kind="stable")
    return rows_array[order], ends_array[order]
