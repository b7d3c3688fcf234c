"""How far a candidate y is from changing its verdict, which is what guides a search.

The margin is the log of the ratio between the target and the product of the training row at the
threshold, signed so that y is accepted where it is at least zero. Its sign is always exact.
"""

from libc.math cimport INFINITY, fabs, isfinite, log, sqrt
from libc.string cimport memcpy

from cbma._native.selection cimport order_statistic, weighted_statistic
from cbma._native.simd cimport (
    AFFINE,
    CURVE_ROWS,
    DIRECTION_GROUP,
    FIRST,
    OPERANDS,
    OPERATION,
    PIVOTS,
    PROJECTION,
    SHIFT,
    SQUARE,
)
from cbma._native.team cimport run_team
from cbma._draws_engine.reader cimport Source

# The margin of a y that no draw can produce.
cdef double IMPOSSIBLE = -1e300
# Past this many open rows, float32 products save too little before the float64 ones.
cdef Py_ssize_t MOST_FLOAT32_PRODUCTS = 64
# Within this margin of an edge, the next candidate is usually close to this one.
cdef double NEAR_EDGE = 0.1
# An order statistic of up to this many values is found by comparing every pair.
cdef Py_ssize_t FEW_VALUES = 48
IMPOSSIBLE_MARGIN = IMPOSSIBLE


cdef class MarginWorker(Screen):
    """Visits candidates one at a time, in the new row `row`, whose bytecodes must be prepared."""

    def __init__(self, comparison, sources):
        super().__init__(comparison, sources, 1)
        cdef int k
        self.exact_weights = self.doubles(self.total_draws)
        self.scratch = self.doubles(2 * self.draws[0].row_stride)
        self.pilot_weights = <float**>self.take(self.models * sizeof(float*))
        self.pilot_moments = self.doubles(self.models * self.moment_rows)
        self.has_log_w = <bint*>self.take(self.models * sizeof(bint))
        self.curves = <Curve*>self.take(self.models * sizeof(Curve))
        self.curve_code = <const int**>self.take(self.models * sizeof(int*))
        for k in range(self.models):
            self.curve_code[k] = NULL
            self.pilot_weights[k] = <float*>self.take(self.draws[k].padded * sizeof(float))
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

    cdef void set_pilot(self) noexcept nogil:
        """Makes this candidate the pilot, once it is projected."""
        cdef int k
        memcpy(self.pilot_moments, self.moments, self.models * self.moment_rows * sizeof(double))
        self.pilot_error, self.pilot_directions = self.error, self.projected
        for k in range(self.models):
            memcpy(self.pilot_weights[k], self.weights[k], self.draws[k].padded * sizeof(float))
            if not self.table_scale[k] > 0:
                self.pilot_moments[k * self.moment_rows + FIRST] = 0

    cdef bint settle_by_pilot(self, Standing* standing) noexcept nogil:
        """Weights that are nearly a multiple of the pilot's have nearly that multiple of its
        projections, and their distance from it bounds the difference."""
        cdef const double* pilot
        cdef double* moments
        cdef float factor
        cdef int k, j, used
        for k in range(self.models):
            pilot, moments = self.pilot_moments + k * self.moment_rows, self.moments_of(k, 0)
            if not self.table_scale[k] > 0:
                continue
            if not 1e-12 * moments[FIRST] < pilot[FIRST] < 1e12 * moments[FIRST]:
                return False
            factor = moments[FIRST] / pilot[FIRST]
            used = min(self.pilot_directions, self.draws[k].directions)
            for j in range(PROJECTION, PROJECTION + used):
                moments[j] = factor * pilot[j]
            self.drift[k] = self.ops.distance(
                self.weights[k], self.pilot_weights[k], factor, self.draws[k].padded
            )
            # Each of the pilot's projections has its own rounding, and so has the multiple.
            self.drift[k] += factor * self.pilot_error * sqrt((used + 1) * 2 * pilot[SQUARE])
        self.bound_by_projection(standing.open_count, 0, self.pilot_directions)
        return self.settle_by_bounds(standing)

    cdef double estimate(self, Standing* standing, double y) noexcept nogil:
        """Settles the verdict as cheaply as it can, and estimates the product at the threshold."""
        cdef Py_ssize_t count, place = self.group.turning_point - 1
        cdef bint settled, piloted = self.near_edge and self.pilot_directions > 0
        if self.settle_by_spread(standing, 0):
            return self.statistic(self.low, self.high, self.group.size, place, False)
        count, place = standing.open_count, place - standing.below
        settled = piloted and count > 1 and self.settle_by_pilot(standing)
        if not settled and not (piloted and standing.open_count <= 2):
            self.projected = 0
            settled = self.project_and_settle(standing, 0)
            if self.projected:
                self.set_pilot()
        if not settled and not (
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

    cdef Visit visit(self, double y, bint exactly) noexcept nogil:
        """Unless asked for `exactly`, the margin's size is estimated from whatever settled it."""
        cdef Visit visit = Visit(Probe(y, IMPOSSIBLE), 0, -INFINITY)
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
            size = fabs(visit.log_peak - self.group.log_floor)
        size = max(size, 1e-300) if isfinite(size) else 1
        self.near_edge = size < NEAR_EDGE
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
        super().__init__(comparison, sources)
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
        self.pilot_directions = 0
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
