"""Guesses where a set ends, so that the search cuts there first. No verdict depends on it."""

from libc.math cimport expm1, fabs, isnan, log, sqrt

from cbma._exact_engine.layout cimport (
    B_UNIT,
    NEW_B2,
    ORIGIN,
    POSTERIOR_SCORE,
    SLOPE,
    TAIL_SCORE,
    ResponseRecord,
)
from cbma._exact_engine.spans cimport log_jacobian, untransform

cdef Py_ssize_t MOST_MODELS = 16


cdef double end_of(
    const Models* models, const ResponseRecord* transform, Py_ssize_t k, double level, double side
) noexcept nogil:
    """Where model k's own score falls to `level`, by a few fixed-point steps for its Jacobian."""
    cdef const double* table = models.model + k
    cdef double origin = table[ORIGIN * models.stride], slope = table[SLOPE * models.stride]
    cdef double y, fall, reach = level, bend = 1, height = slope
    cdef double least_fall = 0.02, jacobian = 0
    cdef int _step
    if models.score == TAIL_SCORE:
        y = untransform(transform, origin + side * max(level, 0.1 / sqrt(models.power)) / slope)
        return 0 if isnan(y) and side < 0 else y
    if models.score == POSTERIOR_SCORE:
        bend = table[NEW_B2 * models.stride]
        height *= table[B_UNIT * models.stride] * sqrt((1 + bend) / 2)
    y = untransform(transform, origin)
    for _step in range(1 if isnan(transform.power) else 3):
        if y > 0:
            jacobian = log_jacobian(transform, y)
        fall = max(log(height) + jacobian - level, least_fall)
        reach = sqrt(expm1(fall / models.power) / bend)
        y = untransform(transform, origin + side * reach / slope)
    return 0 if isnan(y) and side < 0 else y


cdef Guess guess_set(
    const Models* models, const ModelRecord* records, const Rule* rule, double level
) noexcept nogil:
    """`level` is the log score of the training row at the threshold or, for the tail score, the
    size of its scaled residual."""
    cdef Guess guess
    cdef const ResponseRecord* transform
    cdef double weight, lower, upper, total = 0, lowers = 0, uppers = 0
    cdef Py_ssize_t k
    for k in range(min(models.models, MOST_MODELS)):
        weight, transform = records[k].probability + 1e-200, &rule.transforms[records[k].transform]
        if weight < 0.02 * total:
            continue
        lower = end_of(models, transform, k, level, -1)
        upper = end_of(models, transform, k, level, 1)
        if fabs(lower) + fabs(upper) < 1e150:
            total, lowers, uppers = total + weight, lowers + weight * lower, uppers + weight * upper
    if not (total > 0 and uppers > lowers):
        total, lowers, uppers = 1, rule.transforms[0].unit / 2, rule.transforms[0].unit * 2
    guess.ends[0], guess.ends[1] = lowers / total, uppers / total
    guess.centre, guess.scale = (uppers + lowers) / 2 / total, (uppers - lowers) / 2 / total
    return guess
