# What the kernels that search for sets share: a list of pieces, an order statistic, a root.


cdef struct Piece:
    Py_ssize_t row
    double lower, upper


cdef class PieceList:
    cdef Piece* pieces
    cdef Py_ssize_t count, capacity
    cdef bint overflowed
    cdef void add(self, Py_ssize_t row, double lower, double upper) noexcept nogil


cdef tuple collect(list piece_lists)


cdef inline Py_ssize_t partition(double* values, Py_ssize_t count, double pivot) noexcept nogil:
    """Moves the values below `pivot` to the front, without a branch, and returns their number."""
    cdef Py_ssize_t i, below = 0
    cdef double value
    for i in range(count):
        value = values[i]
        values[i] = values[below]
        values[below] = value
        below += value < pivot
    return below


cdef inline Py_ssize_t split_off(double* values, Py_ssize_t count, double pivot) noexcept nogil:
    """The same for the values equal to `pivot`, which are rare."""
    cdef Py_ssize_t i, equal = 0
    for i in range(count):
        if not values[i] > pivot:
            values[i], values[equal] = values[equal], values[i]
            equal += 1
    return equal


cdef inline double middle_of_three(const double* values, Py_ssize_t count) noexcept nogil:
    cdef double first = values[0], second = values[count // 2]
    return max(min(first, second), min(max(first, second), values[count - 1]))


cdef double order_statistic(double* values, Py_ssize_t count, Py_ssize_t rank) noexcept nogil


# A candidate is accepted where its margin is at least zero.
cdef struct Probe:
    double y, margin


cdef struct Bracket:
    Probe left, right
    # The last three probes, newest first, of which `known` are filled.
    Probe[3] recent
    int known, slow_steps
    double step, halved_at


cdef Bracket open_bracket(Probe left, Probe right, double step) noexcept nogil
cdef bint propose(Bracket* bracket, double* y) noexcept nogil
cdef void narrow(Bracket* bracket, Probe probe) noexcept nogil
cdef double power_of_two_below(double value) noexcept nogil
