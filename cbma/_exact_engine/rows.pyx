"""The worker that takes new rows one at a time, whatever the models and the score."""

import numpy as np

from libc.math cimport M_LOG2E, isnan
from libc.string cimport memset

from cbma._exact_engine.layout cimport (
    ITEM_RUN,
    LINEAR_PAD,
    MODEL_ROWS,
    PAIR_PLANES,
    TILE,
    USUAL,
    FloorRecord,
    ResponseRecord,
)
from cbma._exact_engine.spans cimport fill_spans
from cbma._native.simd cimport Item, Ops, Score, Slot, Span, TransformModels
from cbma._native.team cimport is_set, set_flag

from cbma._exact_engine.layout import SIDES

# At a point, light models may be skipped for this part of the new row's score, which is below its
# rounding.
cdef double SKIPPED_AT_POINT = 1e-18
# When a thread's pairs fill this much memory, they are forgotten.
cdef Py_ssize_t POOL_BYTES = 128 << 20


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
        cdef const Item[::1] items = tree.items
        cdef const float[::1] node_planes = tree.planes.ravel()
        cdef const double[:, ::1] rests = tree.rests
        cdef const double[::1] late_rests = tree.late_rests
        cdef Models* models = &self.models
        cdef Pool* pool = &self.pool
        self.order, self.signs = tree.order, tree.signs
        self.roots, self.summarised = tree.roots, tree.summarised
        models.tree.items, models.tree.item_count = &items[0], len(items)
        models.tree.summaries = len(rests)
        models.tree.late_rests, models.tree.early_tiles = &late_rests[0], rests.shape[1]
        models.tree.node_planes, models.tree.rests = &node_planes[0], &rests[0, 0]
        models.tree.fill, models.tree.worker = fill_block_of, <void*>self
        cdef Py_ssize_t pairs = PAIR_PLANES * models.fit.stride
        cdef Py_ssize_t slot_bytes = 16 * pairs + 12 * models.fit.smoother_count
        models.tree.order = &self.order[0]
        cdef Py_ssize_t k
        for k in range(models.fit.stride):
            models.model_floats[USUAL * models.fit.stride + k] = (
                M_LOG2E * models.row.by_transform[models.fit.transform_of[k]].log_usual
            )
        pool.capacity = min(POOL_BYTES // slot_bytes, len(items)) + ITEM_RUN
        pool.crosses = self.doubles(pool.capacity * models.fit.smoother_count)
        pool.shifts = <float*>self.take(pool.capacity * models.fit.smoother_count * sizeof(float))
        pool.bells = <float*>self.take(pool.capacity * pairs * sizeof(float))
        pool.flags = <char*>self.take(pool.capacity * models.fit.stride // 4)
        pool.floats = <float*>self.take(pool.capacity * pairs * sizeof(float))
        pool.doubles = self.doubles(pool.capacity * pairs)
        pool.held = <Slot*>self.take(pool.capacity * sizeof(Slot))
        pool.slots = <Py_ssize_t*>self.take(len(items) * sizeof(Py_ssize_t))
        memset(pool.slots, -1, len(items) * sizeof(Py_ssize_t))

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
