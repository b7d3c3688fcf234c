"""The set of any mixture of linear models, by branch and bound over y."""

from libc.math cimport INFINITY, NAN, fabs, isinf, isnan, sqrt

from cbma._native.roots cimport Bracket, Probe, tighten, open_bracket, power_of_two_below, propose
from cbma._native.selection cimport order_statistic
from cbma.linear._update cimport (
    A_UNIT, ORIGIN, SLOPE, TRAINING_PLANES, SetWorker, place_of, untransform
)

# Bounds split y until an interval is this many predictive scales wide; a root finder takes over.
cdef double RESOLUTION = 1e-3
# With one training row open, only that row's smooth margin turning back could hide a piece.
cdef double ONE_ROW_RESOLUTION = 2e-2
cdef double ROOT_TOLERANCE = 1e-10
# The verdict this many scales from the centre, or this near zero, is taken to hold beyond it.
cdef double HORIZON = 1e15
cdef double NEAR_ZERO = 1e-7
cdef enum:
    HINTS = 8
# The first cuts, as shrinkages of the way from the centre to each guessed end.
cdef double[4] HINT_SHARES = [0.85, 1.2, 0.97, 1.03]


# Training rows are sorted by score, so those before the threshold's place are likely to count near
# the set's edge, and those after it are not. The open ones are listed on each side of that place.
cdef struct OpenRows:
    Py_ssize_t before, after, counted


cdef class BoundingWorker(SetWorker):
    """Each interval of y inherits only the training rows that its parent left open."""

    cdef Py_ssize_t* open_rows
    cdef double* excess
    cdef double[HINTS] hints
    cdef double centre, scale, near_zero
    cdef bint any_plain, any_transformed, rough

    def __init__(self, packed, features, whitening, rows_a_task, rank_threshold):
        super().__init__(packed, False, features, whitening, rows_a_task, rank_threshold)
        cdef Py_ssize_t k
        self.open_rows = <Py_ssize_t*>self.take(self.mixture.rows * sizeof(Py_ssize_t))
        self.excess = self.doubles(self.mixture.rows)
        for k in range(self.transforms.shape[0]):
            self.any_plain |= isnan(self.transforms[k].power)
            self.any_transformed |= not isnan(self.transforms[k].power)

    cdef void guess(self) noexcept nogil:
        """Estimates the set's ends from the training row at the threshold. Only speed, and the
        unit of the two horizons, depend on this."""
        cdef double[3] sums = [0, 0, 0]
        cdef double[3] ends
        cdef double weight, reach, total = 0, sigma = 1 / sqrt(2 * self.mixture.power)
        cdef double lowest = INFINITY, narrowest = INFINITY
        cdef Py_ssize_t k, side
        for k in range(self.mixture.models):
            weight = self.models[k].probability + 1e-200
            reach = self.mixture.training[
                place_of(TRAINING_PLANES, self.mixture.row_stride, self.rank_threshold - 1, k)
            ]
            reach = max(fabs(reach) * self.of_models(A_UNIT)[k], 0.1 * sigma)
            for side in range(3):
                ends[side] = self.outcome_at(k, (side - 1) * reach)
            if fabs(ends[0]) + fabs(ends[2]) < 1e150:
                total += weight
                for side in range(3):
                    sums[side] += weight * ends[side]
                narrowest = min(narrowest, (ends[2] - ends[0]) / 2 * sigma / reach)
            if self.any_transformed and not isnan(self.transforms[self.models[k].transform].power):
                lowest = min(lowest, self.transforms[self.models[k].transform].unit)
                if 0 < ends[0] < lowest:
                    lowest = ends[0]
        if total > 0 and sums[2] > sums[0]:
            self.centre, self.scale = sums[1] / total, (sums[2] - sums[0]) / 2 / total
        else:
            self.centre = self.scale = lowest if lowest < INFINITY else 1
        self.near_zero = max(NEAR_ZERO * (narrowest if 0 < narrowest < lowest else lowest), 1e-300)
        for k in range(HINTS):
            reach = sums[2 * (k % 2)] / total - self.centre
            self.hints[k] = self.centre + HINT_SHARES[k // 2] * reach

    cdef inline double outcome_at(self, Py_ssize_t k, double coordinate) noexcept nogil:
        return untransform(
            &self.transforms[self.models[k].transform],
            self.of_models(ORIGIN)[k] + coordinate / self.of_models(SLOPE)[k],
        )

    cdef void answer(self) noexcept nogil:
        cdef double left = -INFINITY
        cdef int side
        self.guess()
        if self.any_transformed:
            if self.any_plain:
                self.explore(-INFINITY, 0, self.open_everyone())
            left = self.near_zero
            self.extend(0, left, left)
        for side in range(2):
            if left < self.hints[side]:
                self.explore(left, self.hints[side], self.open_everyone())
                left = self.hints[side]
        self.explore(left, INFINITY, self.open_everyone())

    cdef OpenRows open_everyone(self) noexcept nogil:
        cdef Py_ssize_t i, rows = self.mixture.rows
        for i in range(rows):
            self.open_rows[i] = i
        return OpenRows(self.rank_threshold, rows - self.rank_threshold, 0)

    cdef void extend(self, double left, double right, double y) noexcept nogil:
        """Gives all of [left, right] the verdict at y."""
        if self.probe(y, self.open_everyone()).margin >= 0:
            self.found.add(self.row, left, right)

    cdef Py_ssize_t settle(
        self, Py_ssize_t count, bint before, bint upper, Py_ssize_t enough
    ) noexcept nogil:
        """Tries one bound on the `count` open rows of one side, outermost first, until `enough` are
        settled. Moves those outward, past the open ones, and returns their number."""
        cdef Py_ssize_t i, row, size, start, place, done = 0, settled = 0
        cdef Py_ssize_t inward = 1 if before else -1
        cdef Py_ssize_t* threshold = self.open_rows + self.rank_threshold
        cdef Py_ssize_t* outermost = threshold - count if before else threshold + count - 1
        cdef const double* excess
        cdef double sign = -1 if upper else 1
        cdef bint rough = self.rough and (self.mixture.can_be_rough or not upper)
        while done < count and settled < enough:
            size = min(count - done, (enough - settled + 3) // 4 * 4)
            start = done if before else 1 - done - size
            self.ops.bound_excess(&self.mixture, outermost + start, size, upper, rough, self.excess)
            excess = self.excess - start
            for i in range(done, done + size):
                place = inward * i
                if sign * excess[place] >= 0:
                    row = outermost[place]
                    outermost[place] = outermost[inward * settled]
                    outermost[inward * settled] = row
                    settled += 1
            done += size
        return settled

    cdef void explore(self, double left, double right, OpenRows tally) noexcept nogil:
        """`tally.counted` rows count throughout [left, right]."""
        cdef double cut, width
        cdef Py_ssize_t settled, spare
        cdef Py_ssize_t* side
        cdef int stage
        cdef bint upper, before, inward = left < self.centre < right
        if self.halted():
            return
        width = self.span(left, right)
        if isnan(width):
            return
        # Rough bounds are tight where residuals are small beside their sum of squares.
        cdef bint central = left < self.hints[3] and right > self.hints[2]
        cdef bint nearby = max(left - self.centre, self.centre - right) < 100 * self.scale
        self.rough = self.mixture.power > 30 and nearby and width > (RESOLUTION if central else 0.1)
        # Each bound goes first to the side that it is likely to settle, and then to the other.
        for stage in range(4):
            upper = (stage % 2 == 0) == inward
            # No row is likely to count all the way from near the set to infinity.
            if upper and self.rough and isinf(right - left):
                continue
            before = upper == (stage < 2)
            side = &tally.before if before else &tally.after
            spare = tally.counted + tally.before + tally.after - self.rank_threshold
            settled = self.settle(
                side[0], before, upper, self.rank_threshold - tally.counted if upper else spare + 1
            )
            side[0] -= settled
            tally.counted += settled * upper
            if tally.counted >= self.rank_threshold:
                self.found.add(self.row, left, right)
                return
            if not upper and settled > spare:
                return
        cut = self.cut(left, right)
        cdef bint lone = tally.before + tally.after == 1
        cdef double resolution = ONE_ROW_RESOLUTION if lone else RESOLUTION
        if left < cut < right and (width > resolution or isinf(right - left)):
            self.explore(left, cut, tally)
            self.explore(cut, right, tally)
        elif not isinf(right - left):
            self.finish(left, right, tally, width)
        elif self.probe(left if isinf(right) else right, tally).margin >= 0:
            self.found.add(self.row, left, right)

    cdef double cut(self, double left, double right) noexcept nogil:
        cdef double near, far, step, side = 1 if left >= self.centre else -1
        cdef int i
        for i in range(HINTS):
            if left < self.hints[i] < right:
                return self.hints[i]
        if left < self.centre < right and isinf(right - left):
            return self.centre
        if self.any_transformed and 0 < 16 * left < right <= 2 * fabs(self.centre):
            return sqrt(left) * sqrt(right)
        near = max(left - self.centre, self.centre - right, 0)
        far = max(right - self.centre, self.centre - left)
        step = max(self.scale, near * max(1.5, near / (16 * self.scale)))
        if far < 2 * step:
            return left / 2 + right / 2
        return self.centre + side * step if near < HORIZON * self.scale else NAN

    cdef Probe probe(self, double y, OpenRows tally) noexcept nogil:
        cdef const Py_ssize_t* rows = self.open_rows + self.rank_threshold - tally.before
        cdef Py_ssize_t count = tally.before + tally.after
        if isnan(self.span(y, y)):
            return Probe(y, -1)
        self.ops.bound_excess(&self.mixture, rows, count, True, False, self.excess)
        cdef double excess = order_statistic(
            self.excess, count, self.rank_threshold - tally.counted - 1
        )
        return Probe(y, -excess / self.mixture.new_score)

    cdef void finish(self, double left, double right, OpenRows tally, double width) noexcept nogil:
        cdef Probe first = self.probe(left, tally), last = self.probe(right, tally)
        cdef double y, step = ROOT_TOLERANCE * (right - left) / max(width, RESOLUTION / 8)
        cdef Bracket bracket = open_bracket(first, last, max(power_of_two_below(step), 1e-300))
        if (first.margin >= 0) != (last.margin >= 0):
            while propose(&bracket, &y):
                tighten(&bracket, self.probe(y, tally))
        # A set ends at the rejected neighbour, so that it never loses an accepted y.
        if first.margin >= 0:
            self.found.add(self.row, left, bracket.right.y)
        elif last.margin >= 0:
            self.found.add(self.row, bracket.left.y, right)
