"""Ranks one candidate y among the training rows, with as few dot products as bounds allow.

Both density scores compare a product R . B_i for each training row with one target. Under the
paper's score the rows at or below the target count toward the rank; under the leave-one-out score,
those above it do. Each step of `tighten` is dearer and tighter than the one before, and sees only
the rows that are still open. The bounds are widened by every rounding error, so the count is always
the one that `exact_score` alone would give. docs/architecture.md derives the bounds.

All margins follow from e, the field `error`: the float32 weights R differ from the true ones by a
vector of norm at most e |R|. So a sum of R against a unit vector is off by at most e |R|, and the
sum of squares, and with it the target, by a factor within (1 +- e)^2.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, isnan, log, sqrt
from libc.string cimport memset

from cbma._native.numerics cimport order_statistic, weighted_statistic
from cbma._native.simd cimport DIRECTION_GROUP, FIRST, LOG_ENCODING, PAD, PROJECTION, SHIFT
from cbma._native.simd cimport ROW_MEAN, ROW_REST, ROW_SCALE, SINGLE_ERROR, SPREAD, SQUARE

# Covers every product that underflowed on its way into a bound.
cdef double UNDERFLOW = 1e-270
# A dot product above this has lost nothing to the entries that are stored as logarithms.
cdef double TRUSTED = 1e-100
# The margins below hold up to this e. Past it no bound is tried.
cdef double LARGEST_ERROR = 1.0 / 30
# (1 +- e)^2, its reciprocal and its logarithm are then within 3 e of their values at e = 0.
cdef double SQUARE_ERRORS = 3
# A model's term is at most T exp(log_scale), so below this it is far inside the tie tolerance.
cdef double NEGLIGIBLE_LOG = -70
# Entries stored as logarithms are below exp(-345), so up to this scale they are negligible too.
cdef double PLAIN_LOG = 150
# Past this many open rows, one of them is likely to need float64 anyway.
cdef Py_ssize_t MOST_FLOAT32_PRODUCTS = 8


cdef inline double decode_log(double stored) noexcept nogil:
    return stored / LOG_ENCODING if stored < 0 else log(stored)


cdef double sums_in_logs(
    const double* a, const double* b, const double* c, Py_ssize_t count, double* sums
) noexcept nogil:
    """As `weighted_sums`, where a . b is too small for float64. Returns the log of their unit."""
    cdef double term, top = -INFINITY
    cdef Py_ssize_t t
    sums[0] = sums[1] = 0
    for t in range(count):
        if a[t] == 0 or b[t] == 0:
            continue
        term = decode_log(a[t]) + decode_log(b[t])
        if term > top:
            sums[0], sums[1], top = sums[0] * exp(top - term), sums[1] * exp(top - term), term
        term = exp(term - top)
        sums[0] += term
        sums[1] += term * c[t]
    return top


cdef Draws describe_draws(model, double log_prob) except *:
    cdef const double[::1] log_root_weights = model.log_root_weights, row_log = model.row_log
    cdef const double[:, ::1] table = model.table, row_stats = model.row_stats
    cdef const double[:, ::1] row_projections = model.row_projections
    cdef const float[:, ::1] basis = model.basis
    return Draws(
        count=model.count, padded=table.shape[1], row_stride=row_stats.shape[1],
        directions=basis.shape[0] - 1, weighted=model.weighted,
        log_prob=log_prob + model.log_top_weight, root_norm=model.root_norm,
        log_unit=model.log_unit, redundancy=model.redundancy,
        log_root_weights=&log_root_weights[0], basis=&basis[0, 0], table=&table[0, 0],
        row_log=&row_log[0], row_stats=&row_stats[0, 0], row_projections=&row_projections[0, 0],
    )


cdef void combine(Screen self) noexcept nogil:
    """From each model's `shift` and `square`, sets its two scales and the `target`."""
    cdef Target target = Target(0, -INFINITY, -INFINITY, 0, 0)
    cdef double log_first, part, log_table = -INFINITY
    cdef int k
    for k in range(self.models):
        log_first = self.draws[k].log_prob + self.shift[k]
        target.log_first = max(target.log_first, log_first)
        target.log_square = max(target.log_square, log_first + self.shift[k])
        log_table = max(log_table, log_first + self.draws[k].log_unit)
    for k in range(self.models):
        log_first = self.draws[k].log_prob + self.shift[k]
        self.model_scale[k] = self.table_scale[k] = 0
        if log_first == -INFINITY:
            continue
        self.model_scale[k] = exp(log_first - target.log_first)
        self.table_scale[k] = exp(log_first + self.draws[k].log_unit - log_table)
        part = exp(log_first + self.shift[k] - target.log_square)
        target.square += part * self.square[k]
        if part > 0 or self.model_scale[k] > 0 or self.table_scale[k] > 0:
            part = fabs(self.draws[k].log_prob) + fabs(self.draws[k].log_unit)
            target.magnitude = max(target.magnitude, part + 2 * fabs(self.shift[k]))
    if self.from_above:
        target.log_square, target.square = 0, 1 / (1 + self.tolerance)
    else:
        target.square *= 1 + self.tolerance
    if target.square > 0:
        target.score = target.square * exp(target.log_square - log_table)
    self.target = target


cdef void bound_by_float32_products(Screen self, Py_ssize_t count) noexcept nogil:
    cdef const double* stats
    cdef double centre, reach
    cdef Py_ssize_t i, row, k, stride = self.draws[0].row_stride
    for i in self.open_rows[:count]:
        row, centre, reach = self.group.start + i, 0, 0
        for k in range(self.models):
            if self.table_scale[k] > 0:
                stats = self.draws[k].row_stats + row
                centre += self.table_scale[k] * stats[ROW_SCALE * stride] * self.ops.dot_floats(
                    self.weights[k], self.draws[k].table + row * self.draws[k].padded,
                    self.draws[k].padded,
                )
                reach += self.table_scale[k] * self.error * sqrt(self.square[k]) * (
                    stats[ROW_MEAN * stride] + stats[ROW_REST * stride]
                )
        self.low[i], self.high[i] = centre - reach, centre + reach


cdef inline bint is_settled(Group group, Standing standing) noexcept nogil:
    return standing.open_count == 0 or group.turning_point >= 0 and not (
        standing.below < group.turning_point <= standing.below + standing.open_weight
    )


cdef class Screen(Worker):
    """`slots` candidates' moments are kept side by side, so a sweep can fill them at once."""

    def __init__(self, comparison, sources, Py_ssize_t slots):
        models = comparison.models
        cdef Py_ssize_t rows = len(models[0].table)
        cdef const Py_ssize_t[::1] row_weights = comparison.row_weights
        cdef const unsigned char[::1] groups = comparison.groups.view("u1")
        cdef int k
        self.keep_alive, self.groups = comparison, <const Group*>&groups[0]
        if row_weights is not None:
            self.row_weights = &row_weights[0]
        self.models = len(models)
        self.tolerance = comparison.tolerance
        self.from_above = comparison.from_above
        self.draws = <Draws*>self.take(self.models * sizeof(Draws))
        self.weights = <float**>self.take(self.models * sizeof(float*))
        self.projections = <const double**>self.take(self.models * sizeof(double*))
        for k in range(self.models):
            self.draws[k] = describe_draws(models[k], comparison.log_probs[k])
            self.weights[k] = <float*>self.take(self.draws[k].padded * sizeof(float))
            self.projections[k] = self.draws[k].row_projections
            self.total_draws += self.draws[k].padded
            self.moment_rows = max(self.moment_rows, PROJECTION + self.draws[k].directions)
        self.exact_step = BY_PROJECTION + (self.moment_rows - PROJECTION) // DIRECTION_GROUP + 1
        self.reader = Reader(
            sources, [model.count for model in models], [model.table.shape[1] for model in models]
        )

        # An odd number of cache lines a row keeps the rows in different cache sets.
        self.stride = 1 if slots == 1 else (slots + PAD - 1) // PAD * PAD + 8
        self.moments = self.doubles(self.models * self.moment_rows * self.stride)
        self.log_w = <const double**>self.take(self.models * sizeof(double*))
        self.bounds = <Bound*>self.take(self.models * sizeof(Bound))
        self.shift = self.doubles(7 * self.models)
        self.square, self.model_scale = self.shift + self.models, self.shift + 2 * self.models
        self.table_scale, self.drift = self.shift + 3 * self.models, self.shift + 4 * self.models
        self.moment_error, self.rest = self.shift + 5 * self.models, self.shift + 6 * self.models
        memset(self.drift, 0, self.models * sizeof(double))
        self.low, self.high = self.doubles(rows + PAD), self.doubles(rows + PAD)
        self.scratch, self.exact_weights = self.doubles(2 * rows), self.doubles(self.total_draws)
        self.open_rows = <Py_ssize_t*>self.take(rows * sizeof(Py_ssize_t))

    cdef Standing list_all(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.group.size):
            self.open_rows[i] = i
        return self.all_open()

    cdef double find_peak(self, int k) noexcept nogil:
        """Sets model k's shift from its `log_w`, and returns the largest of them.

        Halts the team where one is NaN or +inf.
        """
        cdef Draws* draws = &self.draws[k]
        cdef double peak = self.ops.peak(self.log_w[k], NULL, draws.padded)
        self.shift[k] = peak
        if isnan(peak):
            self.halt()
            self.shift[k] = -INFINITY
        elif draws.weighted:
            self.shift[k] = self.ops.peak(self.log_w[k], draws.log_root_weights, draws.padded)
        return peak

    cdef void weigh(self, int k, Py_ssize_t slot) noexcept nogil:
        """Fills model k's float32 weights and moments, after `find_peak`."""
        cdef double* moments = self.moments_of(k, slot)
        if self.shift[k] == -INFINITY:
            moments[SHIFT * self.stride] = -INFINITY
        else:
            self.ops.weigh(
                &self.draws[k], self.log_w[k], self.shift[k], self.weights[k], moments, self.stride
            )

    cdef void weigh_exactly(self) noexcept nogil:
        """Fills `exact_weights`, and resets `target` in float64, after `find_peak`."""
        cdef double* weights = self.exact_weights
        cdef Draws* draws
        cdef int k
        for k in range(self.models):
            draws = &self.draws[k]
            self.ops.weigh_exactly(
                self.log_w[k], draws.log_root_weights if draws.weighted else NULL, draws.padded,
                self.shift[k] if self.shift[k] > -INFINITY else 0, weights,
            )
            if not (self.from_above or self.by_tails):
                self.square[k] = self.ops.dot(weights, weights, draws.padded)
            weights += draws.padded
        combine(self)

    cdef double read_moments(self, Py_ssize_t slot) noexcept nogil:
        """Sets the target and its margins from these moments. Returns the effective draws."""
        cdef const double* moments
        cdef double weight, first = 0, spread = 0, size = 0
        cdef int k
        for k in range(self.models):
            moments = self.moments_of(k, slot)
            self.shift[k] = moments[SHIFT * self.stride]
            self.square[k] = moments[SQUARE * self.stride]
        combine(self)
        # A log weight passes through at most 8 float64 sums, each rounded at its own magnitude.
        self.error = SINGLE_ERROR + self.extra_error + 8 * DBL_EPSILON * self.target.magnitude
        self.under = self.target.score * (1 - SQUARE_ERRORS * self.error) - UNDERFLOW
        self.over = self.target.score * (1 + SQUARE_ERRORS * self.error) + UNDERFLOW
        if self.error > LARGEST_ERROR:
            self.under, self.over = -INFINITY, INFINITY
        for k in range(self.models):
            if self.model_scale[k] > 0:
                moments = self.moments_of(k, slot)
                weight = self.model_scale[k] * self.draws[k].root_norm
                first += weight * moments[FIRST * self.stride]
                spread += weight * weight * moments[SPREAD * self.stride] * self.draws[k].redundancy
                size += weight * sqrt(self.square[k])
        # A tiny first moment means that the score rests on a draw of negligible weight.
        return 0 if size == 0 else 1 if first < 1e-9 * size else max(first * first / spread, 1)

    cdef bint settle_by_range(self, Standing* standing, Py_ssize_t slot) noexcept nogil:
        """A score is a weighted mean of its row's likelihoods, so it lies within their range."""
        cdef double weight, log_score, first = 0, moment_error = 0
        cdef double margin = SQUARE_ERRORS * self.error
        cdef int k
        if self.target.log_first == -INFINITY:
            standing[0] = self.standing_of(False)
            return True
        for k in range(self.models):
            if self.model_scale[k] > 0:
                weight = self.model_scale[k] * self.draws[k].root_norm
                first += weight * self.moments_of(k, slot)[FIRST * self.stride]
                moment_error += weight * self.error * sqrt(self.square[k])
        if moment_error > 0.25 * first:
            return False
        log_score = log(self.target.square / first) + self.target.log_square - self.target.log_first
        # There the table holds 1 / L, so this is the log of 1 / s1.
        if self.from_above:
            log_score = -log_score
        # |log(1 +- d)| is below 2 d for d up to a quarter.
        margin += 2 * moment_error / first
        if self.group.log_least - margin <= log_score < self.group.log_most + margin:
            return False
        standing[0] = self.standing_of(log_score > self.group.log_least)
        return True

    cdef bint settle_by_spread(self, Standing* standing, Py_ssize_t slot) noexcept nogil:
        """The first step and its `close`, a vector of rows at a time where they have no weights."""
        self.bound_by_spread(slot)
        if self.row_weights != NULL:
            standing[0] = self.list_all()
            return self.close(standing, self.under, self.over)
        standing.below = self.ops.classify(
            self.low, self.high, self.group.size, self.under, self.over, self.open_rows,
            &standing.open_count,
        )
        standing.open_weight = standing.open_count
        return is_settled(self.group, standing[0])

    cdef void bound_by_spread(self, Py_ssize_t slot) noexcept nogil:
        """Bounds every row by Cauchy-Schwarz about its mean likelihood."""
        cdef double weight, first
        cdef int k
        self.bound_by_projection(0, slot, 0)
        for k in range(self.models):
            self.bounds[k], weight = Bound(0, 0, 0), self.table_scale[k]
            if weight > 0:
                first = self.moments_of(k, slot)[FIRST * self.stride]
                self.bounds[k] = Bound(
                    weight * max(first - self.moment_error[k], 0),
                    weight * (first + self.moment_error[k]),
                    weight * self.rest[k],
                )
        self.ops.bound_rows(
            self.draws, self.bounds, self.models, self.group.start, self.group.size,
            self.low, self.high,
        )

    cdef void bound_by_projection(self, Py_ssize_t count, Py_ssize_t slot, int used) noexcept nogil:
        """Computes `count` open products along the first `used` directions, and bounds the rest."""
        cdef const double* moments
        cdef double explained, square
        cdef Range found
        cdef Py_ssize_t i
        cdef int k, j
        for k in range(self.models):
            if self.table_scale[k] == 0:
                continue
            moments, explained = self.moments_of(k, slot) + FIRST * self.stride, 0
            self.moment_error[k] = self.error * sqrt(self.square[k])
            for j in range(1, 1 + min(used, self.draws[k].directions)):
                explained += max(fabs(moments[j * self.stride]) - self.moment_error[k], 0) ** 2
            explained = max(sqrt(explained) - self.drift[k], 0) ** 2
            explained += max(moments[0] - self.moment_error[k], 0) ** 2
            # The largest square, less the least that the projections can explain.
            square = self.square[k] * (1 + SQUARE_ERRORS * self.error)
            self.rest[k] = sqrt(max(square - explained, 0))
        for i in self.open_rows[:count]:
            found = self.bound_row(self.group.start + i, slot, used)
            self.low[i], self.high[i] = found.low, found.high

    cdef Range bound_row(self, Py_ssize_t row, Py_ssize_t slot, int used) noexcept nogil:
        return self.bound_product(self.projections, row, slot, used, 0)

    cdef Range bound_product(
        self, const double** projections, Py_ssize_t row, Py_ssize_t slot, int used, double least
    ) noexcept nogil:
        """Of R and a vector whose projections are given. No model's part is below `least`."""
        cdef const double* moments
        cdef const double* own
        cdef double along, reach, low = 0, high = 0
        cdef Py_ssize_t j, kept, step = self.stride
        cdef int k
        for k in range(self.models):
            if self.table_scale[k] == 0:
                continue
            moments, kept = self.moments_of(k, slot) + FIRST * step, self.draws[k].directions
            own = projections[k] + row * (kept + kept // DIRECTION_GROUP + 2)
            along, reach = moments[0] * own[0], self.moment_error[k] * fabs(own[0])
            for j in range(1, 1 + min(used, kept), 2):
                along += moments[j * step] * own[j] + moments[(j + 1) * step] * own[j + 1]
            own += 1 + kept
            reach += (self.moment_error[k] * sqrt(used) + self.drift[k]) * own[0]
            reach += self.rest[k] * own[min(used, kept) // DIRECTION_GROUP]
            low += max(self.table_scale[k] * (along - reach), least)
            high += self.table_scale[k] * (along + reach)
        return Range(low, high)

    cdef double exact_score(self, Py_ssize_t row) noexcept nogil:
        """A training row's product over the target, after `weigh_exactly`."""
        cdef const double* weights = self.exact_weights
        cdef const double* likelihoods
        cdef Draws* draws
        cdef double[2] sums
        cdef double log_scale, total = 0
        cdef int k
        for k in range(self.models):
            draws = &self.draws[k]
            likelihoods = draws.table + row * draws.padded
            # Summed in the order that `combine` uses, so that equal logs cancel exactly.
            log_scale = (draws.log_prob + self.shift[k]) + draws.row_log[row]
            log_scale -= self.target.log_square
            if log_scale > NEGLIGIBLE_LOG:
                sums[0] = self.ops.dot(weights, likelihoods, draws.padded)
                if log_scale >= PLAIN_LOG and not sums[0] > TRUSTED:
                    log_scale += sums_in_logs(weights, likelihoods, weights, draws.count, sums)
                if log_scale < PLAIN_LOG:
                    total += exp(log_scale) * sums[0]
                else:
                    total += exp(log_scale + log(sums[0]))
            weights += draws.padded
        return total / self.target.square

    cdef void score_exactly(self, Standing standing, bint all_rows) noexcept nogil:
        """Sets `low` and `high` of the open rows; or only of enough to settle the candidate."""
        cdef Py_ssize_t i
        if not self.by_tails:
            self.under = self.over = 1
        for i in self.open_rows[:standing.open_count]:
            self.low[i], self.high[i] = -INFINITY, INFINITY
            if (all_rows or not is_settled(self.group, standing)) and not self.halted():
                self.low[i] = self.high[i] = self.exact_score(self.group.start + i)
                standing.open_weight -= self.weight_of(self.group.start + i)
                standing.below += self.weight_of(self.group.start + i) * (self.low[i] <= self.under)

    cdef bint tighten(self, Standing standing, Py_ssize_t slot, int step) noexcept nogil:
        """Sets `low` and `high` of the open rows, unless this step would not pay. Each
        group of directions is a step, and then come the products, in float32 and in float64."""
        cdef int k, used = (step - BY_PROJECTION) * DIRECTION_GROUP
        if step == self.exact_step:
            self.weigh_exactly()
            self.score_exactly(standing, True)
        elif self.error > LARGEST_ERROR:
            return False
        elif step == BY_SPREAD:
            self.bound_by_spread(slot)
        elif step == self.exact_step - 1:
            if self.by_tails or standing.open_count > MOST_FLOAT32_PRODUCTS:
                return False
            bound_by_float32_products(self, standing.open_count)
        elif step > BY_PROJECTION and standing.open_count <= 2:
            return False
        else:
            for k in range(self.models):
                self.drift[k] = 0
                if self.table_scale[k] > 0 and used < self.draws[k].directions:
                    self.ops.project(
                        &self.draws[k], self.weights[k], used, self.moments_of(k, slot), self.stride
                    )
            self.bound_by_projection(standing.open_count, slot, used + DIRECTION_GROUP)
        return True

    cdef bint close(self, Standing* standing, double under, double over) noexcept nogil:
        """Closes the open rows that lie outside these limits. They stay listed, past the open.
        Returns whether that settles the candidate."""
        cdef Py_ssize_t position, i, count = standing.open_count
        standing.open_count = standing.open_weight = 0
        for position in range(count):
            i = self.open_rows[position]
            if self.high[i] <= under:
                standing.below += self.weight_of(self.group.start + i)
            elif not self.low[i] > over:
                self.open_rows[position] = self.open_rows[standing.open_count]
                self.open_rows[standing.open_count] = i
                standing.open_count += 1
                standing.open_weight += self.weight_of(self.group.start + i)
        return is_settled(self.group, standing[0])

    cdef bint settle(self, Standing* standing, Py_ssize_t slot, int first, int stop) noexcept nogil:
        """Takes these steps in turn, until one settles the candidate."""
        cdef int step
        for step in range(first, stop):
            if self.tighten(standing[0], slot, step):
                if self.close(standing, self.under, self.over):
                    return True
        return False

    cdef double statistic(self, Standing standing, double* one, double* other) noexcept nogil:
        """The score at the turning point, with each open row's half way between two values."""
        cdef Py_ssize_t position, i, needed = self.group.turning_point - standing.below
        cdef double* weights = self.scratch + standing.open_count
        for position in range(standing.open_count):
            i = self.open_rows[position]
            self.scratch[position] = one[i] / 2 + other[i] / 2
            weights[position] = self.weight_of(self.group.start + i)
        if self.row_weights == NULL:
            return order_statistic(self.scratch, standing.open_count, needed - 1)
        return weighted_statistic(self.scratch, weights, standing.open_count, needed)
