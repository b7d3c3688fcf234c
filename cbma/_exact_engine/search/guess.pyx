"""Guesses where a set ends. That tells the search where to cut, and no verdict depends on it.

A reach is a distance from the likeliest model's centre, in that model's predictive deviations.
"""

from libc.math cimport INFINITY, NAN, expm1, fabs, fmax, fmin, isnan, log, sqrt

from cbma._exact_engine.layout cimport BOTH_SIDES, ITEM_RUN, ORIGIN, SLOPE
from cbma._exact_engine.spans cimport untransform
from cbma._native.selection cimport order_statistic
from cbma._native.simd cimport Item, Models, TransformModels

# The first cuts, as parts of an end's reach.
cdef double INNER = 0.6, OUTER = 1.4
cdef double FAR_TAIL = 2.4
# An end's reach is usually off by less than this over the root of the number of rows.
cdef double DOUBT = 0.12
cdef int MOST_TRIALS = 4
cdef double SKIPPED = 0.05
# The search covers this many scales from the centre, and down to this part of the least y.
cdef double HORIZON = 1e15, NEAR_ZERO = 1e-6


cdef double outcome_at(SetWorker worker, double reach) noexcept nogil:
    """NaN where no y of ordinary size has this signed reach."""
    cdef const Models* models = &worker.models
    cdef double z = reach / (models.model[SLOPE * models.fit.stride] * sqrt(2 * models.fit.power))
    cdef double origin = models.model[ORIGIN * models.fit.stride]
    cdef double y = untransform(worker.rule.transforms, origin + z)
    return y if fabs(y) < 1e150 else NAN


cdef Py_ssize_t threshold_place(const Item* items, Py_ssize_t root, double needed) noexcept nogil:
    """In the tree's order."""
    cdef const Item* node = &items[root]
    while node.left >= 0:
        if needed <= items[node.left].weight:
            node = &items[node.left]
        else:
            needed -= items[node.left].weight
            node = &items[node.right]
    return node.first + <Py_ssize_t>(min(needed / (node.weight + 0.5), 0.99) * node.size)


cdef double rough_margin(SetWorker worker, Py_ssize_t place, double y) noexcept nogil:
    """The log of y's score over the threshold's, from loose bounds on the rows around its place."""
    cdef Py_ssize_t count = min(ITEM_RUN, worker.size)
    cdef Py_ssize_t first = min(place - count // 2, worker.first + worker.size - count)
    cdef double[ITEM_RUN] excess
    cdef double part
    if isnan(y) or (worker.rule.has_floor and y <= 0) or isnan(worker.span(y, y, SKIPPED)):
        return NAN
    first = max(first, worker.first)
    worker.models.score.bound(&worker.models, &worker.order[first], count, True, excess)
    part = order_statistic(excess, count, place - first) / worker.models.interval.new_score[0]
    if not worker.models.score.in_sample:
        return log(max(1 - part, 1e-3))
    return -log(max(1 + part, 1e-3))


cdef double refined_reach(
    SetWorker worker, Py_ssize_t place, double sign, double reach, double doubt
) noexcept nogil:
    """By secants in the squared reach, in which a normal's margin is a line. NaN on failing."""
    cdef double margin, before = 0, margin_before = 0, slope = 2
    cdef int trial
    for trial in range(MOST_TRIALS):
        margin = rough_margin(worker, place, outcome_at(worker, sign * reach))
        if not fabs(margin) < INFINITY:
            return NAN
        if trial and margin != margin_before:
            slope = min(max((reach * reach - before * before) / (margin_before - margin), 1), 8)
        before, margin_before = reach, margin
        reach = sqrt(max(reach * reach + slope * margin, reach * reach / 4))
        if fabs(reach - before) < 4 * doubt:
            break
    return reach


cdef void set_limits(SetWorker worker, Guess* guess) noexcept nogil:
    """Far beyond the data, and beyond where each response's own densities have all but ended. At a
    far-out row, the likeliest model's scale in y's units says nothing of either."""
    cdef const TransformModels* own
    cdef double y, s
    cdef int j, side
    guess.near_zero = NEAR_ZERO * worker.rule.floor.least
    guess.horizon = HORIZON * max(guess.scale, worker.rule.unit)
    if not worker.rule.has_floor:
        return
    s = sqrt(max(expm1(-log(NEAR_ZERO) / worker.models.fit.power), 1))
    for j in range(worker.rule.transform_count):
        own = &worker.models.row.by_transform[j]
        for side in range(2 if own.gentlest < INFINITY else 0):
            y = untransform(
                &worker.rule.transforms[j], own.origins[side] + (2 * side - 1) * s / own.gentlest
            )
            guess.horizon = fmax(guess.horizon, fabs(y - guess.centre))
            if not isnan(worker.rule.transforms[j].power):
                guess.near_zero = fmin(guess.near_zero, y)
    guess.near_zero, guess.horizon = max(guess.near_zero, 1e-300), min(guess.horizon, 1e300)


cdef Guess guess_set(SetWorker worker, Py_ssize_t root) noexcept nogil:
    cdef Models* models = &worker.models
    cdef double share = worker.rank_threshold / models.tree.items[root].weight
    if models.side != BOTH_SIDES:
        share = min(2 * share, 1)
    # Roughly the normal quantile that leaves the threshold's share in the two tails.
    cdef double usual = 0.73 * sqrt(2.2 * -log(share * worker.size / (worker.size + 1.0)) + 0.05)
    cdef double sign, reach = usual, refined = NAN, doubt = DOUBT / sqrt(worker.size)
    # A single smoother, as a learned covariance has, is a little quicker with closer cuts.
    doubt /= 2 if models.fit.smoother_count == 1 else 1
    cdef double unit = worker.rule.transforms[0].unit
    cdef Py_ssize_t place = threshold_place(models.tree.items, root, worker.rank_threshold)
    cdef Guess guess
    cdef int side, i
    for side in range(2):
        sign = 2 * side - 1
        # The tail score's bounds are too loose to guess from.
        if not models.score.by_tails:
            refined = refined_reach(worker, place, sign, reach, doubt)
        reach = usual if isnan(refined) else refined
        guess.cuts[1 + side] = outcome_at(worker, sign * INNER * reach)
        guess.cuts[3 * side] = outcome_at(worker, sign * OUTER * reach)
        guess.ends[side] = outcome_at(worker, sign * reach)
        guess.doubts[side] = fabs(outcome_at(worker, sign * (refined + doubt)) - guess.ends[side])
        guess.far[side] = outcome_at(worker, sign * FAR_TAIL * max(usual, 1.65))

    for i in range(4):
        if isnan(guess.cuts[i]):
            guess.cuts[i] = 0 if i == 0 else 2 * fabs(guess.cuts[i - 1]) + (i > 1) * unit
    guess.centre = guess.cuts[1] / 2 + guess.cuts[2] / 2
    guess.scale = max((guess.cuts[2] - guess.cuts[1]) / (2 * INNER), 1e-15 * fabs(guess.centre))
    guess.scale = guess.scale or unit
    for side in range(2):
        sign = 2 * side - 1
        if not guess.doubts[side] > 0:
            guess.ends[side], guess.doubts[side] = guess.centre + sign * guess.scale, INFINITY
        if isnan(guess.far[side]):
            guess.far[side] = guess.centre + sign * FAR_TAIL * guess.scale
    set_limits(worker, &guess)
    return guess
