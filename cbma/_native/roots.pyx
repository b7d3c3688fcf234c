"""What the kernels that search for sets share: a list of pieces, an order statistic, a root."""

import numpy as np

from libc.math cimport copysign, fabs, frexp, ldexp, rint, sqrt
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
    total = 0
    for found in piece_lists:
        for position in range(found.count):
            rows[total] = found.pieces[position].row
            ends[total, 0] = found.pieces[position].lower
            ends[total, 1] = found.pieces[position].upper
            total += 1
    if len(piece_lists) == 1:
        return rows_array, ends_array
    order = np.argsort(rows_array, kind="stable")
    return rows_array[order], ends_array[order]


cdef double order_statistic(double* values, Py_ssize_t count, Py_ssize_t rank) noexcept nogil:
    """The value that sorting would put at `rank`, from 0. Reorders `values`."""
    cdef Py_ssize_t below
    cdef double pivot
    while True:
        pivot = middle_of_three(values, count)
        below = partition(values, count, pivot)
        if rank < below:
            count = below
            continue
        if below == 0:
            below = split_off(values, count, pivot)
            if rank < below:
                return pivot
        values, count, rank = values + below, count - below, rank - below


cdef double power_of_two_below(double value) noexcept nogil:
    cdef int exponent
    frexp(value, &exponent)
    return ldexp(0.5, exponent) if value > 0 else 0


cdef Bracket open_bracket(Probe left, Probe right, double step) noexcept nogil:
    """Starts a search between two probes that disagree. It ends on neighbouring multiples of
    `step`, so the result depends on the verdicts alone, not on the margins that guide it."""
    cdef Bracket bracket
    bracket.left, bracket.right, bracket.step = left, right, step
    bracket.recent[0], bracket.recent[1], bracket.recent[2] = left, right, right
    bracket.known, bracket.slow_steps, bracket.halved_at = 2, 0, right.y - left.y
    return bracket


cdef double interpolate(const Bracket* bracket) noexcept nogil:
    """The root of the parabola through the last three probes (Muller), or of the secant."""
    cdef Probe a = bracket.recent[0], b = bracket.recent[1], c = bracket.recent[2]
    cdef double slope = (a.margin - b.margin) / (a.y - b.y)
    cdef double bend, tangent, reach, root
    if bracket.known == 3:
        bend = (slope - (b.margin - c.margin) / (b.y - c.y)) / (a.y - c.y)
        tangent = slope + bend * (a.y - b.y)
        reach = copysign(sqrt(tangent * tangent - 4 * bend * a.margin), tangent)
        root = a.y - 2 * a.margin / (tangent + reach)
        if bracket.left.y <= root <= bracket.right.y:
            return root
    root = a.y - a.margin / slope
    if bracket.left.y <= root <= bracket.right.y:
        return root
    a, b = bracket.left, bracket.right
    return a.y + (b.y - a.y) * fabs(a.margin) / (fabs(a.margin) + fabs(b.margin))


cdef bint propose(Bracket* bracket, double* y) noexcept nogil:
    """Sets the next candidate. False once the bracket is as narrow as it gets."""
    cdef double left = bracket.left.y, right = bracket.right.y, step = bracket.step
    cdef double guess = interpolate(bracket)
    if bracket.slow_steps >= 4 or not left <= guess <= right:
        guess = left / 2 + right / 2
    guess = rint(guess / step) * step
    y[0] = guess + step if guess <= left else guess - step if guess >= right else guess
    if not left < y[0] < right and right - left > 2 * step:
        # A step smaller than the spacing of float64 here.
        y[0] = left / 2 + right / 2
    return left < y[0] < right


cdef void narrow(Bracket* bracket, Probe probe) noexcept nogil:
    if (probe.margin >= 0) == (bracket.left.margin >= 0):
        bracket.left = probe
    else:
        bracket.right = probe
    bracket.recent[2] = bracket.recent[1]
    bracket.recent[1] = bracket.recent[0]
    bracket.recent[0] = probe
    bracket.known = 3
    bracket.slow_steps += 1
    if bracket.right.y - bracket.left.y <= 0.51 * bracket.halved_at:
        bracket.halved_at, bracket.slow_steps = bracket.right.y - bracket.left.y, 0
