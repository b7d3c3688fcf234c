"""The worker that takes new rows one at a time, whatever the models and the score; and what each
transform of y, and the floor, make of an interval of its candidates."""

import numpy as np

from libc.math cimport INFINITY, M_LOG2E, NAN, exp, expm1, fabs, isnan, log, log1p
from libc.string cimport memset

from cbma._exact_engine.layout cimport (
    ISOLATED_ROW,
    NODE_RUN,
    LINEAR_PAD,
    MIXED_ROWS,
    MODEL_ROWS,
    PAIR_PLANES,
    TILE,
    USUAL,
    ZERO_ROW,
)
from cbma._native.simd cimport Node, Ops, Score, Slot, TransformModels
from cbma._native.team cimport is_set, set_flag

from cbma._exact_engine.layout import SIDES

# At a point, light models may be skipped for this part of the new row's score, which is below its
# rounding.
cdef double SKIPPED_AT_POINT = 1e-18
# When a thread's pairs fill this much memory, they are forgotten.
cdef Py_ssize_t POOL_BYTES = 128 << 20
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


cdef inline Py_ssize_t rounded_up(Py_ssize_t size, Py_ssize_t step) noexcept:
    return (size + step - 1) // step * step


cdef const Score* score_named(const Ops* ops, str name) except NULL:
    cdef Py_ssize_t place = 0
    while ops.scores[place] != NULL and ops.scores[place].name.decode() != name:
        place += 1
    if ops.scores[place] == NULL:
        raise NotImplementedError(f"The exact engine has no table for the score {name!r}.")
    return ops.scores[place]


cdef void fill_block_of(void* worker, Py_ssize_t block) noexcept nogil:
    (<RowWorker>worker).fill_block(block)


cdef class RowWorker(Worker):
    """Calls a subclass's `answer` for each of a task's new rows, once the row is added.

    It works on `tree`, or in closed form where that is None.
    """

    def __init__(self, packed, tree, Update update, row_groups, side, rows_a_task):
        cdef const double[::1] training = (
            packed.by_row if tree is None else packed.training.planes
        ).ravel()
        cdef const double[:, ::1] basis = packed.basis
        cdef const double[::1] tail_terms = packed.tail_terms
        cdef const ResponseRecord[::1] transforms = packed.transforms
        cdef const FloorRecord[::1] floor = packed.floor
        cdef Models* models = &self.models
        cdef Py_ssize_t j, stride = rounded_up(len(packed.models), LINEAR_PAD)
        self.keep_alive = packed, tree, training
        self.update, self.rows_a_task = update, rows_a_task
        self.row_groups, self.group_starts = row_groups, packed.group_starts
        self.rule = Rule(
            floor[0], &transforms[0], len(transforms), packed.score.in_sample,
            packed.score.by_tails, floor[0].value > 0, packed.jacobian_power, 0, packed.least_power,
        )
        models.interval.spans = <Span*>self.take(len(transforms) * sizeof(Span))
        models.row.by_transform = <TransformModels*>self.take(
            len(transforms) * sizeof(TransformModels)
        )
        for j in range(len(transforms)):
            models.row.by_transform[j].log_usual = (
                self.rule.jacobian_power * transforms[j].log_usual_jacobian
            )
            if not isnan(transforms[j].power):
                self.rule.unit = transforms[j].unit

        models.score, models.side = score_named(self.ops, packed.score.name), SIDES[side]
        models.fit.kinds, models.fit.transforms = packed.kinds, len(transforms)
        models.fit.rows, models.fit.stride = packed.rows, stride
        models.fit.row_stride = basis.shape[1]
        models.fit.dimensions, models.fit.basis = basis.shape[0], &basis[0, 0]
        models.fit.power, models.fit.tolerance = packed.power, packed.tolerance
        models.fit.training, models.fit.tail_terms = &training[0], &tail_terms[0]
        cdef Py_ssize_t table = MODEL_ROWS * stride
        cdef Py_ssize_t cleared = table + table // 2 + (models.fit.dimensions + 4) * stride
        models.model = self.doubles(cleared)
        memset(models.model, 0, cleared * sizeof(double))
        models.model_floats = <float*>(models.model + table)
        models.row.direction = models.model + table + table // 2
        models.scratch = models.row.direction + models.fit.dimensions * stride
        models.interval.heavy = <Py_ssize_t*>(models.scratch + 2 * stride)
        models.tree.filled = <unsigned char*>(models.scratch + 3 * stride)
        models.row.pool = &self.pool
        update.attach(models)
        if tree is None:
            models.scratch = self.doubles(3 * models.fit.row_stride)
        else:
            self.use_tree(tree)

    cdef void use_tree(self, object tree) except *:
        cdef const Node[::1] nodes = tree.nodes
        cdef const float[::1] node_planes = tree.planes.ravel()
        cdef const double[:, ::1] remainders = tree.remainders
        cdef const double[::1] late_remainders = tree.late_remainders
        cdef Models* models = &self.models
        cdef Pool* pool = &self.pool
        self.order, self.signs = tree.order, tree.signs
        self.roots, self.summarised = tree.roots, tree.summarised
        models.tree.nodes, models.tree.node_count = &nodes[0], len(nodes)
        models.tree.summaries = len(remainders)
        models.tree.late_remainders = &late_remainders[0]
        models.tree.early_tiles = remainders.shape[1]
        models.tree.node_planes, models.tree.remainders = &node_planes[0], &remainders[0, 0]
        models.tree.fill, models.tree.worker = fill_block_of, <void*>self
        cdef Py_ssize_t pairs = PAIR_PLANES * models.fit.stride
        cdef Py_ssize_t slot_bytes = 16 * pairs + 12 * models.fit.smoother_count
        models.tree.order = &self.order[0]
        cdef Py_ssize_t k
        for k in range(models.fit.stride):
            models.model_floats[USUAL * models.fit.stride + k] = (
                M_LOG2E * models.row.by_transform[models.fit.transform_of[k]].log_usual
            )
        pool.capacity = min(POOL_BYTES // slot_bytes, len(nodes)) + NODE_RUN
        pool.crosses = self.doubles(pool.capacity * models.fit.smoother_count)
        pool.shifts = <float*>self.take(pool.capacity * models.fit.smoother_count * sizeof(float))
        pool.t_terms = <float*>self.take(pool.capacity * pairs * sizeof(float))
        pool.flags = <char*>self.take(pool.capacity * models.fit.stride // 4)
        pool.floats = <float*>self.take(pool.capacity * pairs * sizeof(float))
        pool.doubles = self.doubles(pool.capacity * pairs)
        pool.held = <Slot*>self.take(pool.capacity * sizeof(Slot))
        pool.slots = <Py_ssize_t*>self.take(len(nodes) * sizeof(Py_ssize_t))
        memset(pool.slots, -1, len(nodes) * sizeof(Py_ssize_t))

    cdef void fill_block(self, Py_ssize_t block) noexcept nogil:
        """Fills these models' training planes and nodes, unless some thread has done so."""
        cdef Py_ssize_t tile
        if not is_set(&self.summarised[block]):
            for tile in range(block * LINEAR_PAD // TILE, (block + 1) * LINEAR_PAD // TILE):
                self.update.tabulate(tile)
                self.ops.summarise_tile(
                    &self.models, tile, &self.signs[0], <float*>self.models.tree.node_planes,
                )
            set_flag(&self.summarised[block])
        self.models.tree.filled[block] = True

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t row, start = task * self.rows_a_task
        for row in range(start, min(start + self.rows_a_task, self.update.count)):
            if self.halted():
                return
            if not self.update.add_row(&self.models, row):
                self.halt()
                return
            self.ops.empty_pool(&self.pool)
            self.row, self.first = row, self.group_starts[self.row_groups[row]]
            self.size = self.group_starts[self.row_groups[row] + 1] - self.first
            self.answer()

    cdef void answer(self) noexcept nogil:
        self.halt()

    cdef double span(self, double left, double right, double negligible) noexcept nogil:
        """Prepares bounds over [left, right], which `fill_spans` must be able to take. They allow
        for light models that are skipped, up to the `negligible` part of the new row's score.

        Returns the width in predictive scales, or NaN where no model can produce these y.
        """
        fill_spans(&self.rule, left, right, self.models.interval.spans)
        return self.models.score.span(&self.models, negligible)

    cdef double span_point(self, double y) noexcept nogil:
        return self.span(y, y, SKIPPED_AT_POINT)


cdef class SetWorker(RowWorker):
    """A worker whose `find_set` adds the pieces of one row at one level to `found`."""

    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query.side, rows_a_task)
        self.found, self.lowest = PieceList(), query.lowest
        self.needed = np.ascontiguousarray(query.needed(row_groups))

    cdef void answer(self) noexcept nogil:
        cdef Py_ssize_t level
        for level in range(self.needed.shape[0]):
            self.slot = level * self.update.count + self.row
            self.rank_threshold = self.needed[level, self.row]
            if self.rank_threshold > 0:
                self.find_set()

    cdef void find_set(self) noexcept nogil:
        self.halt()
