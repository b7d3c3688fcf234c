"""Ranks one candidate y among the training rows, with as few dot products as bounds allow.

Both scores compare a product R . B_i for each training row with one target. Under the paper's
score the rows at or below the target count toward the rank; under the leave-one-out score, those
above it do. Each `settle_by_*` step is dearer and tighter than the one before, and sees only the
rows that are still open. The bounds are widened by every rounding error, so the count is always
the one that `score_ratio` alone would give. docs/architecture.md derives the bounds.

All margins follow from e, the field `error`: the float32 weights R differ from the true ones by a
vector of norm at most e |R|. So a sum of R against a unit vector is off by at most e |R|, and the
sum of squares, and with it the target, by a factor within (1 +- e)^2.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, isnan, log, sqrt
from libc.string cimport memset

from cbma._native.simd cimport (
    DIRECTION_GROUP,
    FIRST,
    PAD,
    PROJECTION,
    ROW_MEAN,
    ROW_REST,
    ROW_SCALE,
    SHIFT,
    SINGLE_ERROR,
    SPREAD,
    SQUARE,
)

# Covers every product that underflowed on its way into a bound.
cdef double UNDERFLOW = 1e-270
# A dot product above this has lost nothing to the entries that are stored as logarithms.
cdef double TRUSTED = 1e-100
# The margins below hold up to this e. Past it no bound is tried.
LARGEST_ERROR = 1.0 / 30
# (1 +- e)^2 is within 1 +- 2.1 e, and 1 / (1 - e)^2 and its logarithm's size are within 3 e.
cdef double TARGET_ERRORS = 2.1
cdef double SQUARE_ERRORS = 3
# A model's term is at most T exp(log_scale), so below this it is far inside the tie tolerance.
cdef double NEGLIGIBLE_LOG = -70
# Entries stored as logarithms are below exp(-345), so up to this scale they are negligible too.
cdef double PLAIN_LOG = 150


cdef inline double row_stat(const Draws* draws, int stat, Py_ssize_t row) noexcept nogil:
    return draws.row_stats[stat * draws.row_stride + row]


cdef double log_dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    """log(a . b), for a product too small for float64."""
    cdef double term, top = -INFINITY, total = 0
    cdef Py_ssize_t t
    for t in range(count):
        if a[t] == 0 or b[t] == 0:
            continue
        term = decode_log(a[t]) + decode_log(b[t])
        if term > top:
            total, top = total * exp(top - term) + 1, term
        elif term > top - 50:
            total += exp(term - top)
    return top + log(total)


cdef inline Py_ssize_t weight_up_to(
    const double* values, const Py_ssize_t* weights, Py_ssize_t count, double limit
) noexcept nogil:
    cdef Py_ssize_t i, total = 0
    for i in range(count):
        total += weights[i] * (values[i] <= limit)
    return total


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


cdef class Screen(Worker):
    """`slots` candidates' moments are kept side by side, so a sweep can fill them at once."""

    def __init__(self, comparison, sources, Py_ssize_t slots):
        models = comparison.models
        cdef Py_ssize_t rows = len(models[0].table)
        cdef const Py_ssize_t[::1] row_weights = comparison.row_weights
        cdef int k
        self.keep_alive = comparison
        if row_weights is not None:
            self.row_weights = &row_weights[0]
        self.models = len(models)
        self.tolerance = comparison.tolerance
        self.leave_one_out = comparison.leave_one_out
        self.draws = <Draws*>self.take(self.models * sizeof(Draws))
        self.weights = <float**>self.take(self.models * sizeof(float*))
        for k in range(self.models):
            self.draws[k] = describe_draws(models[k], comparison.log_probs[k])
            self.weights[k] = <float*>self.take(self.draws[k].padded * sizeof(float))
            self.total_draws += self.draws[k].padded
            self.moment_rows = max(self.moment_rows, PROJECTION + self.draws[k].directions)
        self.reader = Reader(
            sources, [model.count for model in models], [model.table.shape[1] for model in models]
        )
        self.groups = <Group*>self.take(len(comparison.groups) * sizeof(Group))
        for k, group in enumerate(comparison.groups):
            self.groups[k] = group

        # An odd number of cache lines a row keeps the rows in different cache sets.
        self.stride = 1 if slots == 1 else (slots + PAD - 1) // PAD * PAD + 8
        self.moments = self.doubles(self.models * self.moment_rows * self.stride)
        self.log_w = <const double**>self.take(self.models * sizeof(double*))
        self.bounds = <Bound*>self.take(self.models * sizeof(Bound))
        self.shift = self.doubles(5 * self.models)
        self.square, self.model_scale = self.shift + self.models, self.shift + 2 * self.models
        self.table_scale, self.drift = self.shift + 3 * self.models, self.shift + 4 * self.models
        memset(self.drift, 0, self.models * sizeof(double))
        self.low, self.high = self.doubles(rows + PAD), self.doubles(rows + PAD)
        self.open_rows = <Py_ssize_t*>self.take(rows * sizeof(Py_ssize_t))

    cdef Py_ssize_t listed_weight(self, Py_ssize_t count) noexcept nogil:
        """Of the first `count` of `open_rows`."""
        cdef Py_ssize_t position, weight = 0
        if self.row_weights == NULL:
            return count
        for position in range(count):
            weight += self.row_weights[self.group.start + self.open_rows[position]]
        return weight

    cdef double* moments_of(self, int k, Py_ssize_t slot) noexcept nogil:
        return self.moments + k * self.moment_rows * self.stride + slot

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

    cdef void combine(self) noexcept nogil:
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
        if self.leave_one_out:
            target.log_square, target.square = 0, 1 / (1 + self.tolerance)
        else:
            target.square *= 1 + self.tolerance
        if target.square > 0:
            target.score = target.square * exp(target.log_square - log_table)
        self.target = target

    cdef double read_moments(self, Py_ssize_t slot) noexcept nogil:
        """Sets `target` and `error` from the moments in `slot`. Returns the effective draws."""
        cdef const double* moments
        cdef double weight, first = 0, spread = 0, size = 0
        cdef int k
        for k in range(self.models):
            moments = self.moments_of(k, slot)
            self.shift[k] = moments[SHIFT * self.stride]
            self.square[k] = moments[SQUARE * self.stride]
        self.combine()
        # A log weight passes through at most 8 float64 sums, each rounded at its own magnitude.
        self.error = SINGLE_ERROR + self.extra_error + 8 * DBL_EPSILON * self.target.magnitude
        for k in range(self.models):
            if self.model_scale[k] > 0:
                moments = self.moments_of(k, slot)
                weight = self.model_scale[k] * self.draws[k].root_norm
                first += weight * moments[FIRST * self.stride]
                spread += weight * weight * moments[SPREAD * self.stride] * self.draws[k].redundancy
                size += weight * sqrt(self.square[k])
        # A tiny first moment means that the score rests on a draw of negligible weight.
        return 0 if size == 0 else 1 if first < 1e-9 * size else max(first * first / spread, 1)

    cdef Standing all_open(self) noexcept nogil:
        return Standing(0, self.group.size, self.group.weight)

    cdef Standing standing_of(self, bint accepted) noexcept nogil:
        """That of a candidate toward whose rank every row counts, or none does."""
        return Standing(self.group.weight if accepted != self.leave_one_out else 0, 0, 0)

    cdef Py_ssize_t counted(self, Standing standing) noexcept nogil:
        """The weight of the rows known to count toward the rank."""
        if self.leave_one_out:
            return self.group.weight - standing.below - standing.open_weight
        return standing.below

    cdef bint settled(self, Standing* standing) noexcept nogil:
        cdef Py_ssize_t turning_point = self.group.turning_point
        if standing.open_count == 0:
            return True
        if turning_point < 0:
            return False
        return not standing.below < turning_point <= standing.below + standing.open_weight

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
        if self.leave_one_out:
            log_score = -log_score
        # |log(1 +- d)| is below 2 d for d up to a quarter.
        margin += 2 * moment_error / first
        if self.group.log_least - margin <= log_score < self.group.log_most + margin:
            return False
        standing[0] = self.standing_of(log_score > self.group.log_least)
        return True

    cdef bint settle_by_spread(self, Standing* standing, Py_ssize_t slot) noexcept nogil:
        """Bounds every row by Cauchy-Schwarz about its mean likelihood."""
        cdef double weight, first, moment_error
        cdef double margin = SQUARE_ERRORS * self.error
        cdef Py_ssize_t i
        cdef int k
        for k in range(self.models):
            self.bounds[k] = Bound(0, 0, 0)
            weight = self.table_scale[k]
            if weight > 0:
                first = self.moments_of(k, slot)[FIRST * self.stride]
                moment_error = self.error * sqrt(self.square[k])
                # The rest's squared norm is square - first^2. The true square is at most 3 e
                # larger, and the true first^2 at most 2 e square smaller: 6 e covers both.
                self.bounds[k] = Bound(
                    weight * max(first - moment_error, 0),
                    weight * (first + moment_error),
                    weight * sqrt(max(self.square[k] * (1 + 2 * margin) - first * first, 0)),
                )
        self.ops.bound_rows(
            self.draws, self.bounds, self.models, self.group.start, self.group.size,
            self.low, self.high,
        )
        if self.error > LARGEST_ERROR:
            for i in range(self.group.size):
                self.open_rows[i] = i
            return False
        cdef double surely_below = self.target.score * (1 - margin) - UNDERFLOW
        standing.below = self.ops.classify(
            self.low, self.high, self.group.size, surely_below,
            self.target.score * (1 + margin) + UNDERFLOW, self.open_rows, &standing.open_count,
        )
        standing.open_weight = self.listed_weight(standing.open_count)
        if self.row_weights != NULL:
            standing.below = weight_up_to(
                self.high, self.row_weights + self.group.start, self.group.size, surely_below
            )
        return self.settled(standing)

    cdef bint project_and_settle(self, Standing* standing, Py_ssize_t slot) noexcept nogil:
        """Projects the weights from `weigh`, a group of directions at a time, while that costs
        less than the dot products that it may save."""
        cdef int done = 0
        while PROJECTION + done < self.moment_rows and standing.open_count > (2 if done else 1):
            self.project(slot, done)
            done += DIRECTION_GROUP
            self.bound_by_projection(standing.open_count, slot, done)
            if self.settle_by_bounds(standing):
                return True
        return False

    cdef void project(self, Py_ssize_t slot, int first_direction) noexcept nogil:
        cdef int k
        for k in range(self.models):
            self.drift[k] = 0
            if self.table_scale[k] > 0 and first_direction < self.draws[k].directions:
                self.ops.project(
                    &self.draws[k], self.weights[k], first_direction, self.moments_of(k, slot),
                    self.stride,
                )

    cdef void bound_by_projection(
        self, Py_ssize_t open_count, Py_ssize_t slot, int directions
    ) noexcept nogil:
        """Computes each open product along the leading directions, and bounds only the rest."""
        cdef const double* moments
        cdef const double* projections
        cdef Draws* draws
        cdef double weight, value, along, across, beyond, explained, norm, moment_error
        cdef double centre, reach
        cdef double margin = SQUARE_ERRORS * self.error
        cdef Py_ssize_t position, i, row
        cdef int k, j, used, width
        for position in range(open_count):
            i = self.open_rows[position]
            self.low[i] = self.high[i] = 0
        for k in range(self.models):
            draws = &self.draws[k]
            weight = self.table_scale[k]
            if weight == 0:
                continue
            moments = self.moments_of(k, slot) + FIRST * self.stride
            norm = sqrt(self.square[k])
            moment_error = self.error * norm
            width = draws.directions + draws.directions // DIRECTION_GROUP + 1
            explained, used = 0, min(directions, draws.directions)
            for j in range(1, 1 + used):
                value = max(fabs(moments[j * self.stride]) - moment_error, 0)
                explained += value * value
            value = max(sqrt(explained) - self.drift[k], 0)
            explained = value * value + max(moments[0] - moment_error, 0) ** 2
            # The largest square, less the least that the projections can explain.
            norm = sqrt(max(self.square[k] * (1 + margin) - explained, 0))
            for position in range(open_count):
                i = self.open_rows[position]
                row = self.group.start + i
                projections = draws.row_projections + row * width
                across = row_stat(draws, ROW_MEAN, row)
                along = moments[0] * across
                for j in range(used):
                    along += moments[(1 + j) * self.stride] * projections[j]
                    across += fabs(projections[j])
                beyond = projections[draws.directions + used // DIRECTION_GROUP]
                centre = weight * along
                reach = moment_error * across + norm * beyond
                reach = weight * (reach + self.drift[k] * row_stat(draws, ROW_REST, row))
                self.low[i] += max(centre - reach, 0)
                self.high[i] += centre + reach

    cdef bint settle_by_float32_products(self, Standing* standing) noexcept nogil:
        """Computes the open scores with the float32 weights from `weigh`."""
        cdef Draws* draws
        cdef double weight, centre, reach, norm
        cdef Py_ssize_t position, i, row
        cdef int k
        for position in range(standing.open_count):
            i = self.open_rows[position]
            row, centre, reach = self.group.start + i, 0, 0
            for k in range(self.models):
                draws = &self.draws[k]
                weight = self.table_scale[k]
                if weight > 0:
                    norm = row_stat(draws, ROW_MEAN, row) + row_stat(draws, ROW_REST, row)
                    reach += weight * self.error * sqrt(self.square[k]) * norm
                    centre += weight * row_stat(draws, ROW_SCALE, row) * (
                        self.ops.dot_floats(
                            self.weights[k], draws.table + row * draws.padded, draws.padded
                        )
                    )
            self.low[i], self.high[i] = max(centre - reach, 0), centre + reach
        return self.settle_by_bounds(standing)

    cdef bint settle_by_bounds(self, Standing* standing) noexcept nogil:
        """Closes the open rows that `low` and `high` decide. They stay listed, past the open."""
        cdef Py_ssize_t position, i, kept = 0
        cdef double margin = TARGET_ERRORS * self.error
        if self.error > LARGEST_ERROR:
            return False
        for position in range(standing.open_count):
            i = self.open_rows[position]
            if self.high[i] <= self.target.score * (1 - margin) - UNDERFLOW:
                standing.below += self.weight_of(self.group.start + i)
            elif not self.low[i] > self.target.score * (1 + margin) + UNDERFLOW:
                self.open_rows[position], self.open_rows[kept] = self.open_rows[kept], i
                kept += 1
        standing.open_count, standing.open_weight = kept, self.listed_weight(kept)
        return self.settled(standing)

    cdef void weigh_exactly(self, double* weights) noexcept nogil:
        """Fills `weights`, (total_draws,), and resets `target` in float64, after `find_peak`."""
        cdef Draws* draws
        cdef int k
        for k in range(self.models):
            draws = &self.draws[k]
            self.ops.weigh_exactly(
                self.log_w[k], draws.log_root_weights if draws.weighted else NULL, draws.padded,
                self.shift[k] if self.shift[k] > -INFINITY else 0, weights,
            )
            self.square[k] = self.ops.dot(weights, weights, draws.padded)
            weights += draws.padded
        self.combine()

    cdef bint well_scaled(self) noexcept nogil:
        """Whether scores can be compared without logarithms, well within the tie tolerance."""
        # Logarithms up to 3e4 round by 7e-12.
        return TRUSTED < self.target.score < 1 / TRUSTED and self.target.magnitude < 3e4

    cdef double score_ratio(self, const double* weights, Py_ssize_t row) noexcept nogil:
        """A training row's product over the target."""
        cdef Draws* draws
        cdef const double* likelihoods
        cdef double log_scale, product, total = 0
        cdef int k
        for k in range(self.models):
            draws = &self.draws[k]
            likelihoods = draws.table + row * draws.padded
            # Summed in the order that `combine` uses, so that equal logs cancel exactly.
            log_scale = (draws.log_prob + self.shift[k]) + draws.row_log[row]
            log_scale -= self.target.log_square
            if log_scale > NEGLIGIBLE_LOG:
                product = self.ops.dot(weights, likelihoods, draws.padded)
                if log_scale < PLAIN_LOG:
                    total += exp(log_scale) * product
                elif product > TRUSTED:
                    total += exp(log_scale + log(product))
                else:
                    total += exp(log_scale + log_dot(weights, likelihoods, draws.count))
            weights += draws.padded
        return total / self.target.square

    cdef void settle_by_products(
        self, Standing* standing, const double* weights, bint stop_early
    ) noexcept nogil:
        """Computes the open rows' scores, after `weigh_exactly`; leaves each ratio in `low`."""
        cdef Py_ssize_t i
        while standing.open_count and not (stop_early and self.settled(standing)):
            if standing.open_count % 256 == 0 and self.halted():
                return
            standing.open_count -= 1
            i = self.open_rows[standing.open_count]
            self.low[i] = self.score_ratio(weights, self.group.start + i)
            standing.open_weight -= self.weight_of(self.group.start + i)
            standing.below += self.weight_of(self.group.start + i) * (self.low[i] <= 1)
