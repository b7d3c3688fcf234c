"""What each transform of y, and the floor of floor.py, make of an interval of candidates."""

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, isnan, log, log1p
from libc.string cimport memset

from cbma._exact_engine.layout cimport ISOLATED_ROW, MIXED_ROWS, ZERO_ROW

cdef double VAST = 1e6


# The floor's effects at one candidate, in logs.
cdef struct Effects:
    # The floor over its value for the training rows alone.
    double floor_change
    # The factors on the scores of the candidate, of a zero row and of an isolated row.
    double candidate, zero, isolated


cdef inline double log_over_unit(double unit, double y) noexcept nogil:
    """log1p keeps the digits that set apart values with a large offset."""
    cdef double change = (y - unit) / unit
    return log1p(change) if fabs(change) < 0.5 else log(y) - log(unit)


cdef inline bint is_possible(const ResponseRecord* transform, double y) noexcept nogil:
    return isnan(transform.power) or y > 0 or (y == 0 and transform.power > 0)


cdef inline double from_log(const ResponseRecord* transform, double y, double z) noexcept nogil:
    """`z` is `log_over_unit` at y."""
    if isnan(transform.power):
        return y + transform.offset
    if not is_possible(transform, y):
        return -INFINITY
    if transform.power:
        z = expm1(transform.power * z) / transform.power
    return transform.offset + transform.factor * z


cdef inline double by_quarters(
    const ResponseRecord* transform, double y, double z, double* quarter
) noexcept nogil:
    """As `from_log`. The usual powers share one exponential, which `quarter` holds once it is not
    NaN."""
    cdef double power = transform.power, half
    if not (y > 0 and (power == 0.25 or power == 0.5 or power == 0.75)):
        return from_log(transform, y, z)
    if isnan(quarter[0]):
        quarter[0] = expm1(z / 4)
    half = quarter[0] * (quarter[0] + 2)
    z = quarter[0] if power == 0.25 else half if power == 0.5 else half + quarter[0] * (half + 1)
    return transform.offset + transform.factor * (z / power)


cdef double transformed(const ResponseRecord* transform, double y) noexcept nogil:
    return from_log(transform, y, 0 if isnan(transform.power) else log_over_unit(transform.unit, y))


cdef double untransform(const ResponseRecord* transform, double z) noexcept nogil:
    """NaN where no y has this z."""
    z -= transform.offset
    if isnan(transform.power):
        return z
    z /= transform.factor
    if transform.power == 0:
        return transform.unit * exp(z)
    return transform.unit * exp(log1p(transform.power * z) / transform.power)


cdef inline double log_jacobian(const ResponseRecord* transform, double log_y) noexcept nogil:
    """`log_y` is `log_over_unit` at a positive y."""
    if isnan(transform.power):
        return 0
    return transform.log_usual_jacobian + (transform.power - 1) * min(log_y, 1e4)


cdef Effects effects_at(const FloorRecord* floor, double y) noexcept nogil:
    cdef double power = floor.penalty_power_with_zero if y == 0 else floor.penalty_power
    cdef double value = floor.value
    cdef Effects effects = Effects(0, 0, 0, 0)
    if y < 0:
        return effects
    if 0 < y < floor.second:
        value = floor.fraction * max(min(y, 1e300), floor.least)
        effects.floor_change = log(value / floor.value)
    if y == 0:
        effects.candidate = floor.log_lone_zero if floor.zeros == 0 else 0
    else:
        effects.candidate = power * log(y / value) if y < value else 0
        effects.zero = floor.log_lone_zero if floor.zeros == 1 else 0
    if floor.least < value:
        effects.isolated = power * log(floor.least / value)
    return effects


cdef inline void widen(double* pair, double value) noexcept nogil:
    pair[0], pair[1] = min(pair[0], value), max(pair[1], value)


cdef inline void add_range(double* pair, double one, double other) noexcept nogil:
    pair[0] += min(one, other)
    pair[1] += max(one, other)


cdef inline double slope_of(const ResponseRecord* transform) noexcept nogil:
    """How the log Jacobian moves with log y."""
    return 0 if isnan(transform.power) else transform.power - 1


cdef double shared_slope(const Rule* rule, double left, double right) noexcept nogil:
    """A tail is a weighted mean, so a factor in every model's weight cancels. Taking out the
    Jacobian of the model that matters most keeps bounds tight over a wide range of y. Far below
    or above the data, that is the steepest."""
    if not rule.by_tails or left <= 0:
        return 0
    if right <= rule.floor.fraction * rule.floor.least or right > VAST * rule.unit:
        return rule.least_power - 1
    return slope_of(&rule.transforms[0])


cdef void fill_spans(const Rule* rule, double left, double right, Span* spans) noexcept nogil:
    """Where the rule has a floor, [left, right] is below zero, above it, or zero itself."""
    cdef const ResponseRecord* transform
    cdef Span* span
    cdef Effects[2] at
    cdef double[2] jacobians
    cdef double slope, kink = rule.floor.fraction * rule.floor.least
    cdef bint in_sample = rule.in_sample
    # Under the paper's score a row's term has its own density; otherwise it lacks its evidence.
    cdef double own_power = 1 if in_sample else rule.jacobian_power
    cdef double sign = 1 if in_sample else -1
    cdef int j, side
    memset(spans, 0, rule.transform_count * sizeof(Span))
    cdef double[2] logs = [0, 0]
    cdef double[2] quarters = [NAN, NAN]
    cdef double log_kink = 0, shared = shared_slope(rule, left, right)
    if rule.unit and right >= 0:
        logs[0] = log_over_unit(rule.unit, left)
        logs[1] = logs[0] if left == right else log_over_unit(rule.unit, right)
    for j in range(rule.transform_count):
        transform, span = &rule.transforms[j], &spans[j]
        span.z[0] = span.z[1] = by_quarters(transform, left, logs[0], &quarters[0])
        if left != right:
            span.z[1] = by_quarters(transform, right, logs[1], &quarters[1])
    if not rule.has_floor:
        return
    if rule.unit and right == 0:
        logs[0] = logs[1] = log_over_unit(rule.unit, rule.floor.value)
    if rule.unit and left < kink < right:
        log_kink = log_over_unit(rule.unit, kink)
    at[0], at[1] = effects_at(&rule.floor, left), effects_at(&rule.floor, right)
    for j in range(rule.transform_count):
        transform, span, slope = &rule.transforms[j], &spans[j], slope_of(&rule.transforms[j])
        if not is_possible(transform, right):
            span.candidate[0] = span.candidate[1] = -INFINITY
            continue
        span.candidate[0], span.candidate[1] = INFINITY, -INFINITY
        for side in range(2):
            jacobians[side] = log_jacobian(transform, logs[side])
            widen(
                span.candidate,
                own_power * (jacobians[side] - shared * min(logs[side], 1e4)) + at[side].candidate,
            )
        if left < kink < right:
            widen(
                span.candidate, own_power * (log_jacobian(transform, log_kink) - shared * log_kink)
            )
        if in_sample:
            add_range(
                span.common, rule.jacobian_power * jacobians[0], rule.jacobian_power * jacobians[1]
            )
        if not rule.floor.zeros and rule.floor.least >= rule.floor.fraction * rule.floor.second:
            # Every training row is ordinary.
            continue
        for side in range(2):
            jacobians[side] = slope * at[side].floor_change
        add_range(
            span.kind[ZERO_ROW], sign * (own_power * jacobians[0] + at[0].zero),
            sign * (own_power * jacobians[1] + at[1].zero),
        )
        add_range(span.kind[ISOLATED_ROW], sign * at[0].isolated, sign * at[1].isolated)
        for side in range(2):
            widen(span.kind[MIXED_ROWS], span.kind[ZERO_ROW][side])
            widen(span.kind[MIXED_ROWS], span.kind[ISOLATED_ROW][side])
    # The zeros' Jacobians move with the floor. Only the differences between models matter, so
    # these are taken from the likeliest model's, which keeps its bounds tight.
    for j in range(rule.transform_count if rule.floor.zeros else 0):
        slope = slope_of(&rule.transforms[j]) - slope_of(&rule.transforms[0])
        slope *= rule.floor.zeros * rule.jacobian_power
        add_range(spans[j].common, slope * at[0].floor_change, slope * at[1].floor_change)
