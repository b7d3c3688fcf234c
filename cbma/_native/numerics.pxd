# Root finding between two probes that disagree, and order statistics by quickselect.

from libc.math cimport copysign, fabs, frexp, ldexp, rint, sqrt


# A candidate is accepted where its margin is at least zero.
cdef struct Probe:
    double y, margin


cdef struct Bracket:
    Probe left, right
    # The last three probes, newest first, of which `known` are filled.
    Probe[3] recent
    int known, slow_steps
    double step, halved_at


cdef inline double power_of_two_below(double value) noexcept nogil:
    cdef int exponent
    frexp(value, &exponent)
    return ldexp(0.5, exponent) if value > 0 else 0


cdef inline Bracket open_bracket(Probe left, Probe right, double step) noexcept nogil:
    """Starts a search between two probes that disagree. It ends on neighbouring multiples of
    `step`, so the result depends on the verdicts alone, not on the margins that guide it."""
    cdef Bracket bracket
    bracket.left, bracket.right, bracket.step = left, right, step
    bracket.recent[0], bracket.recent[1], bracket.recent[2] = left, right, right
    bracket.known, bracket.slow_steps, bracket.halved_at = 2, 0, right.y - left.y
    return bracket


cdef inline double interpolate(const Bracket* bracket) noexcept nogil:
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


cdef inline bint propose(Bracket* bracket, double* y) noexcept nogil:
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


cdef inline void tighten(Bracket* bracket, Probe probe) noexcept nogil:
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
