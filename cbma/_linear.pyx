"""Exact ranks and sets of conjugate linear models."""

from libc.math cimport INFINITY, NAN, fabs, isinf, isnan, sqrt

from cbma._finding cimport (
    Bracket,
    PieceList,
    Probe,
    collect,
    middle_of_three,
    narrow,
    open_bracket,
    order_statistic,
    partition,
    power_of_two_below,
    propose,
    split_off,
)
from cbma._team cimport run_team
from cbma._update cimport A_UNIT, ORIGIN, SLOPE, TRAINING_PLANES, RowWorker, place_of, untransform

# Bounds split y until an interval is this many predictive scales wide; a root finder takes over.
cdef double RESOLUTION = 1e-3
# With one training row open, only that row's smooth margin turning back could hide a piece.
cdef double ONE_ROW_RESOLUTION = 2e-2
cdef double ROOT_TOLERANCE = 1e-10
# The verdict this many scales from the centre, or this near zero, is taken to hold beyond it.
cdef double HORIZON = 1e15
cdef double NEAR_ZERO = 1e-7
# Light models may be skipped for this share of the score; at a point that is below its rounding.
cdef double INTERVAL_SLACK = 1e-5
cdef double POINT_SLACK = 1e-18
cdef enum:
    BATCH = 32
    HINTS = 8
cdef enum:
    LIKELY, UNLIKELY, EITHER
# The first cuts, as shares of the way from the centre to each guessed end.
cdef double[4] HINT_SHARES = [0.85, 1.2, 0.97, 1.03]


cdef class RankWorker(RowWorker):
    cdef const double[:, :] grid
    cdef Py_ssize_t[:, ::1] ranks
    cdef Py_ssize_t* everyone
    cdef double* excess

    def __init__(self, packed, features, whitening, rows_a_task, grid, ranks):
        super().__init__(packed, False, features, whitening, rows_a_task)
        cdef Py_ssize_t i
        self.grid, self.ranks = grid, ranks
        self.everyone = <Py_ssize_t*>self.take(self.mixture.rows * sizeof(Py_ssize_t))
        self.excess = self.doubles(self.mixture.rows)
        for i in range(self.mixture.rows):
            self.everyone[i] = i

    cdef void answer(self) noexcept nogil:
        cdef Py_ssize_t point, i, rank
        cdef double y
        for point in range(self.grid.shape[1]):
            if self.halted():
                return
            y, rank = self.grid[self.row, point], 1
            if not isnan(self.span(y, y, POINT_SLACK)):
                self.ops.bound_excess(
                    &self.mixture, self.everyone, self.mixture.rows, True, False, self.excess
                )
                for i in range(self.mixture.rows):
                    rank += self.excess[i] <= 0
            self.ranks[self.row, point] = rank


cdef class SetWorker(RowWorker):
    cdef PieceList found
    cdef Py_ssize_t needed

    def __init__(self, packed, closed_form, features, whitening, rows_a_task, needed):
        super().__init__(packed, closed_form, features, whitening, rows_a_task)
        self.found, self.needed = PieceList(), needed


cdef class ClosedFormWorker(SetWorker):
    """One untransformed model: each training row counts on an interval or its complement."""

    cdef double* starts
    cdef double* stops
    cdef double opened

    def __init__(self, packed, features, whitening, rows_a_task, needed):
        super().__init__(packed, True, features, whitening, rows_a_task, needed)
        self.starts = self.doubles(2 * self.mixture.row_stride)
        self.stops = self.starts + self.mixture.row_stride

    cdef void answer(self) noexcept nogil:
        cdef Py_ssize_t rows = self.mixture.rows
        cdef Py_ssize_t counted = self.ops.solve_rows(&self.mixture, self.starts, self.stops)
        self.opened = -INFINITY
        self.cross(self.starts, rows, self.stops, rows, counted, 0)
        # Every row starts and stops once, so the count ends where it began.
        if counted >= self.needed:
            self.close(INFINITY)

    cdef void close(self, double stop) noexcept nogil:
        cdef double origin = self.mixture.model[ORIGIN] - self.transforms[0].offset
        cdef double slope = self.mixture.model[SLOPE]
        if self.opened < INFINITY and stop > -INFINITY:
            self.found.add(self.row, origin + self.opened / slope, origin + stop / slope)

    cdef void cross(
        self, double* starts, Py_ssize_t start_count, double* stops, Py_ssize_t stop_count,
        Py_ssize_t counted, double pivot,
    ) noexcept nogil:
        """Finds where the count passes the threshold, sorting only the events that can matter."""
        cdef Py_ssize_t early_starts, early_stops, at_starts, at_stops
        cdef double* sample
        cdef Py_ssize_t size
        cdef bint from_sample
        while counted - stop_count < self.needed <= counted + start_count:
            sample, size = starts, start_count
            if stop_count > start_count:
                sample, size = stops, stop_count
            from_sample = isnan(pivot)
            if from_sample:
                pivot = middle_of_three(sample, size)
            early_starts = partition(starts, start_count, pivot)
            early_stops = partition(stops, stop_count, pivot)
            self.cross(starts, early_starts, stops, early_stops, counted, NAN)
            counted += early_starts - early_stops
            starts, start_count = starts + early_starts, start_count - early_starts
            stops, stop_count = stops + early_stops, stop_count - early_stops
            # Events at the pivot stay with the later ones, until nothing else makes progress.
            if from_sample and early_starts + early_stops == 0:
                at_starts = split_off(starts, start_count, pivot)
                at_stops = split_off(stops, stop_count, pivot)
                if counted < self.needed <= counted + at_starts:
                    self.opened = pivot
                counted += at_starts - at_stops
                if counted < self.needed <= counted + at_stops:
                    self.close(pivot)
                starts, start_count = starts + at_starts, start_count - at_starts
                stops, stop_count = stops + at_stops, stop_count - at_stops
            pivot = NAN


cdef class BoundingWorker(SetWorker):
    """Any mixture: branch and bound over y, keeping the training rows that are still open."""

    cdef Py_ssize_t* open_rows
    cdef double* excess
    cdef double[HINTS] hints
    cdef double centre, scale, near_zero
    cdef bint any_plain, any_transformed, rough

    def __init__(self, packed, features, whitening, rows_a_task, needed):
        super().__init__(packed, False, features, whitening, rows_a_task, needed)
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
                place_of(TRAINING_PLANES, self.mixture.row_stride, self.needed - 1, k)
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
        self.near_zero = max(NEAR_ZERO * min(lowest, narrowest if narrowest > 0 else lowest), 1e-300)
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
                self.explore_afresh(-INFINITY, 0)
            left = self.near_zero
            self.extend(0, left, left)
        for side in range(2):
            if left < self.hints[side]:
                self.explore_afresh(left, self.hints[side])
                left = self.hints[side]
        self.explore_afresh(left, INFINITY)

    cdef void open_everyone(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.mixture.rows):
            self.open_rows[i] = i

    cdef void explore_afresh(self, double left, double right) noexcept nogil:
        self.open_everyone()
        self.explore(left, right, self.mixture.rows, 0)

    cdef void extend(self, double left, double right, double y) noexcept nogil:
        """Gives all of [left, right] the verdict at y."""
        self.open_everyone()
        if self.probe(y, self.mixture.rows, 0).margin >= 0:
            self.found.add(self.row, left, right)

    cdef Py_ssize_t settle(
        self, Py_ssize_t count, bint upper, int kind, Py_ssize_t enough
    ) noexcept nogil:
        """Moves the open rows that one bound settles behind the rest; returns their number.

        Rows are sorted by training score, so those below the threshold's place are the LIKELY
        `kind` for the upper bound. It stops once `enough` are settled.
        """
        cdef Py_ssize_t[BATCH] places, rows
        cdef double[BATCH] excess
        cdef Py_ssize_t i, size, place = count, kept = count
        cdef Py_ssize_t row, most, needed = self.needed
        cdef Py_ssize_t* open_rows = self.open_rows
        cdef bint rough = self.rough and (self.mixture.can_be_rough or not upper)
        cdef bint low_rows = upper == (kind == LIKELY)
        while place > 0 and count - kept < enough:
            size, most = 0, min(BATCH, (enough - (count - kept) + 3) // 4 * 4)
            while place > 0 and size < most:
                place -= 1
                row = open_rows[place]
                places[size], rows[size] = place, row
                size += ((row < needed) == low_rows) | (kind == EITHER)
            if size == 0:
                break
            self.ops.bound_excess(&self.mixture, rows, size, upper, rough, excess)
            for i in range(size):
                if excess[i] <= 0 if upper else excess[i] >= 0:
                    kept -= 1
                    open_rows[places[i]], open_rows[kept] = open_rows[kept], rows[i]
        return count - kept

    cdef void explore(
        self, double left, double right, Py_ssize_t count, Py_ssize_t counted
    ) noexcept nogil:
        """`counted` rows count throughout [left, right], and the first `count` are open."""
        cdef double cut, width
        cdef Py_ssize_t settled
        cdef int stage
        cdef bint upper, inward = left < self.centre < right, few = count <= 4
        if self.halted():
            return
        width = self.span(left, right, INTERVAL_SLACK)
        if isnan(width):
            return
        # Rough bounds are tight where residuals are small beside their sum of squares.
        cdef bint central = left < self.hints[3] and right > self.hints[2]
        cdef bint nearby = max(left - self.centre, self.centre - right) < 100 * self.scale
        self.rough = self.mixture.power > 30 and nearby and width > (RESOLUTION if central else 0.1)
        for stage in range(2 if few else 4):
            upper = (stage % 2 == 0) == inward
            # No row is likely to count all the way from the set's edge to infinity.
            if upper and central and self.rough and isinf(right - left):
                continue
            settled = self.settle(
                count, upper, EITHER if few else LIKELY if stage < 2 else UNLIKELY,
                self.needed - counted if upper else counted + count + 1 - self.needed,
            )
            count, counted = count - settled, counted + settled * upper
            if counted >= self.needed:
                self.found.add(self.row, left, right)
                return
            if counted + count < self.needed:
                return
        cut = self.cut(left, right)
        cdef double resolution = ONE_ROW_RESOLUTION if count == 1 else RESOLUTION
        if left < cut < right and (width > resolution or isinf(right - left)):
            self.explore(left, cut, count, counted)
            self.explore(cut, right, count, counted)
        elif not isinf(right - left):
            self.finish(left, right, count, counted, width)
        elif self.probe(left if isinf(right) else right, count, counted).margin >= 0:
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

    cdef Probe probe(self, double y, Py_ssize_t count, Py_ssize_t counted) noexcept nogil:
        if isnan(self.span(y, y, POINT_SLACK)):
            return Probe(y, -1)
        self.ops.bound_excess(&self.mixture, self.open_rows, count, True, False, self.excess)
        return Probe(
            y,
            -order_statistic(self.excess, count, self.needed - counted - 1) / self.mixture.new_score,
        )

    cdef void finish(
        self, double left, double right, Py_ssize_t count, Py_ssize_t counted, double width
    ) noexcept nogil:
        cdef Probe first = self.probe(left, count, counted), last = self.probe(right, count, counted)
        cdef double y, step = ROOT_TOLERANCE * (right - left) / max(width, RESOLUTION / 8)
        cdef Bracket bracket = open_bracket(first, last, max(power_of_two_below(step), 1e-300))
        if (first.margin >= 0) != (last.margin >= 0):
            while propose(&bracket, &y):
                narrow(&bracket, self.probe(y, count, counted))
        # A set ends at the rejected neighbour, so that it never loses an accepted y.
        if first.margin >= 0:
            self.found.add(self.row, left, bracket.right.y)
        elif last.margin >= 0:
            self.found.add(self.row, bracket.left.y, right)


cdef tuple share_out(Py_ssize_t rows, int n_threads):
    """The rows in a task, the tasks, and the workers worth starting."""
    cdef Py_ssize_t rows_a_task = max(1, min(64, rows // (8 * n_threads)))
    cdef Py_ssize_t tasks = (rows + rows_a_task - 1) // rows_a_task
    return rows_a_task, tasks, max(1, min(n_threads, tasks))


def rank_grid(packed, features, whitening, grid, ranks, int n_threads):
    """Rank every grid point of every new row. Returns False where a row overflows.

    Parameters
    ----------
    packed : Mixture, IN
    features : float64 (m, 1 + d), IN
        A one, then each column less its origin.
    whitening : float64 (m, variance functions), IN
    grid : float64 (m, G), IN
    ranks : intp (m, G), OUT
    """
    rows_a_task, tasks, team = share_out(len(features), n_threads)
    return run_team(
        [RankWorker(packed, features, whitening, rows_a_task, grid, ranks) for _ in range(team)],
        tasks,
    )


def find_sets(packed, features, whitening, Py_ssize_t needed, int n_threads):
    """Find every new row's set, for 0 < `needed` <= n. Returns None where a row overflows.

    The inputs are those of `rank_grid`. Returns the pieces' (P,) rows and (P, 2) ends.
    """
    cdef SetWorker worker
    rows_a_task, tasks, team = share_out(len(features), n_threads)
    kind = BoundingWorker if packed.by_row is None else ClosedFormWorker
    workers = [kind(packed, features, whitening, rows_a_task, needed) for _ in range(team)]
    return collect([worker.found for worker in workers]) if run_team(workers, tasks) else None
