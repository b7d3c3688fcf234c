"""Closes in on the y between two probes at which the verdict changes."""

from libc.math cimport copysign, fabs, frexp, ldexp, rint, sqrt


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


cdef void tighten(Bracket* bracket, Probe probe) noexcept nogil:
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
