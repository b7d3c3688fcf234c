"""The worker that takes new rows one at a time, whatever the models and the score."""

from libc.math cimport INFINITY
from libc.string cimport memset

from cbma._exact_engine.layout cimport (
    LINEAR_PAD,
    LOG_WEIGHT,
    LOO_SCORE,
    MODEL_ROWS,
    PAIR_PLANES,
    TILE,
    TRANSFORM,
    FloorRecord,
    ResponseRecord,
)
from cbma._exact_engine.spans cimport fill_spans

from cbma._exact_engine.layout import SCORES, SIDES

# At a point, light models may be skipped for this part of the new row's score, which is below its
# rounding. The leave-one-out score skips a tenth of its tie tolerance instead.
cdef double SKIPPED_AT_POINT = 1e-18


cdef class RowWorker(Worker):
    """Calls a subclass's `answer` for each of a task's new rows, once the row is added."""

    def __init__(self, packed, Update update, row_groups, side, rows_a_task, bint closed_form):
        cdef const double[::1] training = (
            packed.by_row if closed_form else packed.training.planes
        ).ravel()
        cdef const double[:, ::1] basis = packed.basis
        cdef const double[::1] tail_terms = packed.tail_terms
        cdef const unsigned char[::1] row_kinds = packed.row_kinds
        cdef const ResponseRecord[::1] transforms = packed.transforms
        cdef const FloorRecord[::1] floor = packed.floor
        cdef Models* models = &self.models
        cdef Py_ssize_t k, count = len(packed.models), row_stride = basis.shape[1]
        cdef Py_ssize_t stride = 1
        if not closed_form:
            stride = (count + LINEAR_PAD - 1) // LINEAR_PAD * LINEAR_PAD
        self.keep_alive, self.update, self.rows_a_task = (packed, training), update, rows_a_task
        self.row_groups, self.group_starts = row_groups, packed.group_starts
        self.order = packed.orders[side]
        self.rule = Rule(
            floor[0], &transforms[0], len(transforms), SCORES[packed.score], floor[0].value > 0,
            packed.jacobian_power,
        )
        self.spans = <Span*>self.take(len(transforms) * sizeof(Span))

        models.score, models.side = self.rule.score, SIDES[side]
        models.kinds, models.transforms = packed.kinds, len(transforms)
        models.rows, models.row_stride, models.stride = packed.rows, row_stride, stride
        models.dimensions, models.basis = basis.shape[0], &basis[0, 0]
        models.power, models.tolerance = packed.power, packed.tolerance
        models.training, models.row_kinds = &training[0], &row_kinds[0]
        models.tail_terms, models.spans = &tail_terms[0], self.spans
        cdef Py_ssize_t table = MODEL_ROWS * stride, pairs = PAIR_PLANES * row_stride * stride
        cdef Py_ssize_t cleared = 2 * table + (models.dimensions + 8) * stride
        models.model = self.doubles(cleared)
        memset(models.model, 0, cleared * sizeof(double))
        models.model_floats = <float*>(models.model + table)
        models.direction = models.model + 2 * table
        models.scratch = models.direction + models.dimensions * stride
        models.heavy = <Py_ssize_t*>(models.scratch + 6 * stride)
        self.begun = <unsigned char*>(models.scratch + 7 * stride)
        models.pairs = self.doubles(pairs)
        if not closed_form:
            models.pair_floats = <float*>self.take(pairs * sizeof(float))
            models.paired = <unsigned char*>self.take(stride // (2 * self.ops.lanes) * row_stride)
        for k in range(stride):
            self.of_models(LOG_WEIGHT)[k] = -INFINITY
            self.of_models(TRANSFORM)[k] = update.records[min(k, count - 1)].transform

    cdef double* of_models(self, int table_row) noexcept nogil:
        return self.models.model + table_row * self.models.stride

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t row, start = task * self.rows_a_task
        for row in range(start, min(start + self.rows_a_task, self.update.count)):
            if self.halted():
                return
            if not self.update.add_row(&self.models, row):
                self.halt()
                return
            memset(self.begun, 0, self.models.stride)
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
        fill_spans(&self.rule, left, right, self.spans)
        return self.ops.span_models(&self.models, negligible)

    cdef double span_point(self, double y) noexcept nogil:
        cdef bint is_loo = self.models.score == LOO_SCORE
        return self.span(y, y, self.models.tolerance / 10 if is_loo else SKIPPED_AT_POINT)

    cdef void bound_excess(
        self, const Py_ssize_t* rows, Py_ssize_t count, bint upper, bint in_float32, double* excess
    ) noexcept nogil:
        """That of conjugate.h, after readying each heavy block that this row has not yet used."""
        cdef Py_ssize_t place, block, width = 2 * self.ops.lanes
        for place in range(self.models.heavy_count):
            block = self.models.heavy[place]
            if not self.begun[block]:
                self.begun[block] = True
                self.update.tabulate(block // TILE)
                self.update.tabulate((min(block + width, self.models.models) - 1) // TILE)
                memset(
                    self.models.paired + block // width * self.models.row_stride + self.first, 0,
                    self.size,
                )
        self.ops.bound_excess(&self.models, rows, count, upper, in_float32, excess)


cdef class SetWorker(RowWorker):
    """A worker whose `find_set` adds the pieces of one row at one level to `found`."""

    def __init__(self, packed, update, row_groups, query, rows_a_task, closed_form):
        super().__init__(packed, update, row_groups, query.side, rows_a_task, closed_form)
        self.found, self.thresholds, self.lowest = PieceList(), query.thresholds, query.lowest

    cdef void answer(self) noexcept nogil:
        cdef Py_ssize_t level
        for level in range(self.thresholds.shape[0]):
            self.slot = level * self.update.count + self.row
            self.rank_threshold = self.thresholds[level, self.row_groups[self.row]]
            if self.rank_threshold > 0:
                self.find_set()

    cdef void find_set(self) noexcept nogil:
        self.halt()
