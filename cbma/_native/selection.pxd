# Order statistics, by quickselect.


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


cdef inline Py_ssize_t weighted_partition(
    double* values, double* weights, Py_ssize_t count, double pivot, double* weight_below
) noexcept nogil:
    """The same with their weights, whose sum it also gives."""
    cdef Py_ssize_t i, below = 0
    cdef double value, weight, total = 0
    for i in range(count):
        value, weight = values[i], weights[i]
        values[i], weights[i] = values[below], weights[below]
        values[below], weights[below] = value, weight
        below += value < pivot
    for i in range(below):
        total += weights[i]
    weight_below[0] = total
    return below


cdef inline Py_ssize_t split_off(double* values, Py_ssize_t count, double pivot) noexcept nogil:
    """As `partition`, for the values equal to `pivot`, which are rare."""
    cdef Py_ssize_t i, equal = 0
    for i in range(count):
        if not values[i] > pivot:
            values[i], values[equal] = values[equal], values[i]
            equal += 1
    return equal


cdef inline double middle_of_three(const double* values, Py_ssize_t count) noexcept nogil:
    cdef double first = values[0], second = values[count // 2]
    return max(min(first, second), min(max(first, second), values[count - 1]))


cdef inline double order_statistic(
    double* values, Py_ssize_t count, Py_ssize_t rank
) noexcept nogil:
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


cdef inline double weighted_statistic(
    double* values, double* weights, Py_ssize_t count, double needed
) noexcept nogil:
    """The least value such that those up to it have the `needed` weight. Reorders both arrays."""
    cdef Py_ssize_t i, below, above
    cdef double pivot, value, weight, lower, equal
    while True:
        pivot, equal = middle_of_three(values, count), 0
        below = weighted_partition(values, weights, count, pivot, &lower)
        if below and needed <= lower:
            count = below
            continue
        above = below
        for i in range(below, count):
            value, weight = values[i], weights[i]
            values[above], weights[above] = value, weight
            equal += weight * (not value > pivot)
            above += value > pivot
        if needed <= lower + equal or above == below:
            return pivot
        values, weights, count = values + below, weights + below, above - below
        needed -= lower + equal
