"""How far a candidate y is from changing its verdict, which is what guides a search.

The margin is the log of the ratio between the target and the product of the training row at the
threshold, signed so that y is accepted where it is at least zero. Its sign is always exact.
"""

from libc.math cimport INFINITY, NAN, fabs, isfinite, log
from libc.string cimport memcpy

from cbma._native.numerics cimport order_statistic, weighted_statistic
from cbma._native.simd cimport (
    AFFINE,
    CURVE_ROWS,
    DIRECTION_GROUP,
    OPERANDS,
    OPERATION,
    PIVOTS,
    PROJECTION,
    SHIFT,
)
from cbma._native.team cimport run_team
from cbma._draws_engine.reader cimport Source
from cbma._draws_engine.tail_screen cimport CENTRE, GREATEST, LEAST

# The margin of a y that no draw can produce.
cdef double IMPOSSIBLE = -1e300
# Past this many open rows, float32 products save too little before the float64 ones.
cdef Py_ssize_t MOST_FLOAT32_PRODUCTS = 64
# An order statistic of up to this many values is found by comparing every pair.
cdef Py_ssize_t FEW_VALUES = 48
IMPOSSIBLE_MARGIN = IMPOSSIBLE


cdef inline double odds(double tail) noexcept nogil:
    return max(tail, 1e-150) / max(1 - tail, 1e-16)


cdef class MarginWorker(TailScreen):
    """Visits candidates one at a time, in the new row `row`, whose bytecodes must be prepared."""

    def __init__(self, comparison, sources, question):
        super().__init__(comparison, sources, question)
        cdef int k
        self.scratch = self.doubles(2 * self.draws[0].row_stride)
        self.has_log_w = <bint*>self.take(self.models * sizeof(bint))
        self.curves = <Curve*>self.take(self.models * sizeof(Curve))
        self.curve_code = <const int**>self.take(self.models * sizeof(int*))
        for k in range(self.models):
            self.curve_code[k] = NULL
            self.curves[k].values = <float*>self.take(
                CURVE_ROWS * self.draws[k].padded * sizeof(float)
            )

    cdef double load(self, int k, double y) noexcept nogil:
        cdef Source* source = &self.reader.sources[k]
        if source.is_table:
            source.held_count = 0
            self.log_w[k] = self.reader.from_table(source, &self.row, 1, 1)
        else:
            self.log_w[k] = self.reader.from_bytecode(source, y)
        self.has_log_w[k] = True
        return self.find_peak(k)

    cdef double weigh_at(self, int k, double y) noexcept nogil:
        """Fills model k's weights and moments, and returns a bound on its largest log weight."""
        cdef Source* source = &self.reader.sources[k]
        cdef const int* code = self.curve_code[k]
        cdef double* moments = self.moments_of(k, 0)
        cdef double peak = 0, offset = 0, error = -1
        if code != NULL and self.reader.set_outcome(source, y):
            self.reader.run(source, source.landmark_end, source.point_end - 1)
            if code[OPERATION] == AFFINE:
                offset = source.registers[code[OPERANDS + 3]].values[0]
            if isfinite(offset):
                error = self.ops.weigh_curve(
                    &self.draws[k], &self.curves[k], y, self.weights[k], moments, self.stride, &peak
                )
        if error < 0:
            peak = self.load(k, y)
            self.weigh(k, 0)
            return peak
        moments[SHIFT * self.stride] += offset
        # The curve's top and the offset may be far larger than their sum.
        error += 1e-15 * fabs(offset)
        self.has_log_w[k], self.extra_error = False, max(self.extra_error, error)
        return peak + offset + 1e-15 * fabs(offset)

    cdef void compute_products(self, Standing* standing, double y) noexcept nogil:
        """Closes every open row in float64, and leaves its product in both `low` and `high`."""
        cdef Py_ssize_t i, position, computed = standing.open_count
        cdef double unit = self.target.score
        cdef int k
        for k in range(self.models):
            if not self.has_log_w[k]:
                self.load(k, y)
        self.weigh_exactly(self.exact_weights)
        self.settle_by_products(standing, self.exact_weights, False)
        for position in range(computed):
            i = self.open_rows[position]
            self.low[i] = self.high[i] = self.low[i] * unit

    cdef double near_usual_row(self, Py_ssize_t count, Py_ssize_t place) noexcept nogil:
        """An order statistic of `scratch`. Rows keep nearly the same order from one candidate to
        the next, so only those close to the last one's row need sorting."""
        cdef double[PIVOTS] limits, below
        cdef double* taken = self.scratch + self.draws[0].row_stride
        cdef double value = self.scratch[min(self.usual_row, count - 1)]
        cdef Py_ssize_t j
        for j in range(PIVOTS):
            limits[j] = value * (1 + (j - (PIVOTS - 1) / 2.0) * min(8.0 / count, 0.3))
        self.ops.weight_below(self.scratch, NULL, count, limits, below)
        for j in range(1, PIVOTS):
            if below[j - 1] <= place < below[j] <= below[j - 1] + FEW_VALUES:
                count = self.ops.take_between(
                    self.scratch, NULL, count, limits[j - 1], limits[j], taken, NULL
                )
                return self.ops.select_among_few(taken, NULL, count, place + 1 - below[j - 1])
        memcpy(taken, self.scratch, count * sizeof(double))
        value = order_statistic(taken, count, place)
        for j in range(count):
            if self.scratch[j] == value:
                self.usual_row = j
        return value

    cdef double statistic(
        self, const double* low, const double* high, Py_ssize_t count, Py_ssize_t place, bint listed
    ) noexcept nogil:
        """The middle of two bounds that would be sorted to `place`, among the first `count` rows:
        of `open_rows` where they are `listed`, and otherwise of the group. A row takes up as many
        places as its weight."""
        cdef double* weights = self.scratch + count
        cdef Py_ssize_t i, position
        for position in range(count):
            i = self.open_rows[position] if listed else position
            self.scratch[position] = low[i] / 2 + high[i] / 2
        if self.row_weights == NULL:
            if not listed:
                return self.near_usual_row(count, place)
            return order_statistic(self.scratch, count, place)
        for position in range(count):
            i = self.open_rows[position] if listed else position
            weights[position] = self.row_weights[self.group.start + i]
        return weighted_statistic(self.scratch, weights, count, place + 1)

    cdef double estimate(self, Standing* standing, double y) noexcept nogil:
        """Settles the verdict as cheaply as it can, and estimates the product at the threshold."""
        cdef Py_ssize_t count, place = self.group.turning_point - 1
        if self.settle_by_spread(standing, 0):
            return self.statistic(self.low, self.high, self.group.size, place, False)
        count, place = standing.open_count, place - standing.below
        if not self.project_and_settle(standing, 0) and not (
            standing.open_count < MOST_FLOAT32_PRODUCTS
            and self.settle_by_float32_products(standing)
        ):
            self.compute_products(standing, y)
        return self.statistic(self.low, self.high, count, place, True)

    cdef Py_ssize_t keep_contenders(self, Py_ssize_t* count, Py_ssize_t place) noexcept nogil:
        """Keeps the listed rows that could be sorted to `place`. Returns that place among them."""
        cdef double least = self.statistic(self.low, self.low, count[0], place, True)
        cdef double greatest = self.statistic(self.high, self.high, count[0], place, True)
        cdef Py_ssize_t i, position, kept = 0
        for position in range(count[0]):
            i = self.open_rows[position]
            if self.high[i] < least * (1 - 1e-9):
                place -= self.weight_of(self.group.start + i)
            elif not self.low[i] > greatest * (1 + 1e-9):
                self.open_rows[kept] = i
                kept += 1
        count[0] = kept
        return place

    cdef double compute(self, Standing* standing, double y) noexcept nogil:
        """The product at the threshold itself, which settles the verdict too."""
        cdef Py_ssize_t i, count = self.group.size, place = self.group.turning_point - 1
        cdef int direction = 0
        self.settle_by_spread(standing, 0)
        for i in range(count):
            self.open_rows[i] = i
        if self.well_scaled():
            place = self.keep_contenders(&count, place)
            while PROJECTION + direction < self.moment_rows and count > 2:
                self.project(0, direction)
                direction += DIRECTION_GROUP
                self.bound_by_projection(count, 0, direction)
                place = self.keep_contenders(&count, place)
        standing[0] = Standing(
            self.group.turning_point - 1 - place, count, self.listed_weight(count)
        )
        self.compute_products(standing, y)
        return self.statistic(self.low, self.high, count, place, True)

    cdef Visit visit_tails(self, double y, bint exactly) noexcept nogil:
        """The margin is the logit of the candidate's own tail, less the threshold's."""
        cdef Visit visit = Visit(Probe(y, 0), NAN, 0, [INFINITY, INFINITY])
        cdef bint upper = self.sides[1] and (y > self.middle or not self.sides[0])
        if self.in_sample:
            visit.ess = self.weigh_candidate(y)
        visit.tails[upper] = self.tied(self.own_tail(y, upper))
        cdef double least = self.threshold_range[CENTRE], score = visit.tails[upper]
        if self.sides[not upper] and score > 0.5:
            # The two tails sum to at least 1, which may be enough to know.
            score = 1 - score
            if score < self.threshold_range[GREATEST] + 1e-3 + 2 * self.tolerance:
                score = visit.tails[not upper] = self.tied(self.own_tail(y, not upper))
            score = min(score, visit.tails[upper])
        if exactly or self.whole_numbers or (
            self.threshold_range[LEAST] <= score < self.threshold_range[GREATEST]
        ):
            if not self.in_sample:
                visit.ess = self.weigh_candidate(y)
            least = self.threshold(NAN if exactly else score)
        visit.probe.margin = max(fabs(log(odds(score) / odds(least))), 1e-300)
        visit.probe.margin *= 1 if score >= least else -1
        return visit

    cdef Visit visit(self, double y, bint exactly) noexcept nogil:
        """Unless asked for `exactly`, the margin's size is estimated from whatever settled it."""
        if self.by_tails:
            return self.visit_tails(y, exactly)
        cdef Visit visit = Visit(Probe(y, IMPOSSIBLE), 0, -INFINITY, [0, 0])
        cdef Standing standing = self.all_open()
        cdef double size, target, product
        cdef bint accepted
        cdef int k
        self.extra_error = 0
        for k in range(self.models):
            visit.log_peak = max(self.weigh_at(k, y), visit.log_peak)
        visit.ess = self.read_moments(0)
        if self.target.log_first == -INFINITY:
            return visit
        target = self.target.score
        product = self.compute(&standing, y) if exactly else self.estimate(&standing, y)
        accepted = (standing.below >= self.group.turning_point) != self.leave_one_out
        size = fabs(log(target / product))
        if not isfinite(size):
            # Far out, where the ratio leaves float64, the likeliest draw still points the way.
            size = fabs(visit.log_peak - self.group.log_least)
        size = max(size, 1e-300) if isfinite(size) else 1
        visit.probe.margin = size if accepted else -size
        return visit


cdef class PointWorker(MarginWorker):
    """Visits one candidate in each new row."""

    cdef const double[:] y
    cdef const Py_ssize_t[::1] row_groups
    cdef const unsigned char[:] wanted
    cdef double[:] margins, sample_sizes
    cdef bint exactly

    def __init__(self, comparison, sources, y, row_groups, wanted, exactly, margins, ess):
        super().__init__(comparison, sources, None)
        self.y, self.row_groups, self.wanted, self.exactly = y, row_groups, wanted, exactly
        self.margins, self.sample_sizes = margins, ess

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Visit visit
        cdef int k
        self.row, self.group = task, self.groups[self.row_groups[task]]
        if not (self.wanted[task] and 0 < self.group.turning_point <= self.group.weight):
            return
        for k in range(self.models):
            if not self.reader.sources[k].is_table:
                self.reader.prepare(&self.reader.sources[k], task, 1)
        visit = self.visit(self.y[task], self.exactly)
        self.margins[task], self.sample_sizes[task] = visit.probe.margin, visit.ess


def measure_margins(
    comparison, sources, y, row_groups, wanted, bint exactly, margins, ess, int n_threads
):
    """The margin of one candidate in each of m > 0 rows. Returns False on meeting NaN or +inf.

    Parameters
    ----------
    comparison : Comparison, IN
    sources : list of K, IN
        Each a float32 or float64 array of shape (T, m, 1), or a Bytecode for m rows.
    y : float64 (m,), IN
    row_groups : intp (m,), IN
    wanted : bool (m,), IN
        The other rows are passed over, as are those whose group can reject nothing.
    margins, ess : float64 (m,), OUT
    """
    workers = [
        PointWorker(comparison, sources, y, row_groups, wanted, exactly, margins, ess)
        for _ in range(min(n_threads, len(y)))
    ]
    return run_team(workers, len(y))
