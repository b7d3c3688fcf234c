"""Adds one new row to every conjugate linear model, by a rank-one update of its factorisation."""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, isinf, isnan, log, log1p, sqrt
from libc.string cimport memset

from cbma._native.simd cimport Mixture

PADDING, TILE_MODELS = LINEAR_PAD, TILE
cdef ModelRecord[1] a_model
cdef Transform[1] a_transform
MODEL_RECORD = np.asarray(<ModelRecord[:1]>a_model).dtype
TRANSFORM_RECORD = np.asarray(<Transform[:1]>a_transform).dtype

# Light models may be skipped for this share of the score; at a point that is below its rounding.
cdef double INTERVAL_SLACK = 1e-5
cdef double POINT_SLACK = 1e-18


cdef inline double boxcox(double log_y, const Transform* transform) noexcept nogil:
    return expm1(transform.power * log_y) / transform.power if transform.power else log_y


cdef double untransform(const Transform* transform, double z) noexcept nogil:
    """NaN where no y has this z."""
    z -= transform.offset
    if isnan(transform.power):
        return z
    z /= transform.factor
    if transform.power == 0:
        return transform.unit * exp(z)
    return transform.unit * exp(log1p(transform.power * z) / transform.power)


cdef class RowWorker(Worker):
    """Calls a subclass's `answer` for each of a task's new rows, once the row is added."""

    def __init__(self, packed, bint closed_form, features, whitening, rows_a_task):
        planes = packed.by_row if closed_form else packed.training
        cdef const double[::1] training = planes.ravel()
        cdef const double[:, ::1] basis = packed.basis
        cdef Py_ssize_t dimensions = basis.shape[0]
        cdef Py_ssize_t stride = 1
        if not closed_form:
            stride = (len(packed.models) + LINEAR_PAD - 1) // LINEAR_PAD * LINEAR_PAD
        self.keep_alive = packed, training
        self.models, self.transforms = packed.models, packed.transforms
        self.columns, self.values = packed.columns, packed.values
        self.features, self.whitening, self.rows_a_task = features, whitening, rows_a_task
        cdef Py_ssize_t pairs = PAIR_PLANES * basis.shape[1] * stride, table = MODEL_ROWS * stride
        cdef double* model = self.doubles(2 * table + (dimensions + 2) * stride)
        memset(model, 0, (2 * table + dimensions * stride) * sizeof(double))
        self.mixture = Mixture(
            rows=packed.rows, row_stride=basis.shape[1], models=self.models.shape[0],
            stride=stride, dimensions=dimensions, power=packed.power, tolerance=packed.tolerance,
            basis=&basis[0, 0], training=&training[0],
            pairs=self.doubles(pairs), rough_pairs=<float*>self.take(pairs * sizeof(float)),
            model=model, rough_model=<float*>(model + table), direction=model + 2 * table,
            paired=<char*>(model + 2 * table + dimensions * stride),
            heavy=<Py_ssize_t*>(model + 2 * table + (dimensions + 1) * stride),
            heavy_count=0, slack=0, new_score=0, can_be_rough=False,
        )
        self.solved = self.doubles(self.columns.shape[0] + 4 * self.transforms.shape[0])
        self.transformed = self.solved + self.columns.shape[0]
        cdef Py_ssize_t k
        for k in range(self.mixture.models, stride):
            self.of_models(LOG_WEIGHT)[k] = -INFINITY

    cdef double* of_models(self, int table_row) noexcept nogil:
        return self.mixture.model + table_row * self.mixture.stride

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t row, start = task * self.rows_a_task
        for row in range(start, min(start + self.rows_a_task, self.features.shape[0])):
            if self.halted():
                return
            self.add_row(row)
            self.answer()

    cdef void answer(self) noexcept nogil:
        self.halt()

    cdef void add_row(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t k
        self.row = row
        memset(self.mixture.paired, 0, self.mixture.stride)
        for k in range(self.mixture.models):
            self.update_model(k)

    cdef void update_model(self, Py_ssize_t k) noexcept nogil:
        cdef const ModelRecord* model = &self.models[k]
        cdef const Py_ssize_t* columns = &self.columns[model.column_start]
        cdef Py_ssize_t rank = model.rank, width = model.width, stride = self.mixture.stride
        cdef const double* triangle = &self.values[model.value_start]
        cdef const double* limits = triangle + rank * width
        cdef const double* effects = limits + width
        cdef const double* lift = effects + rank
        cdef double* solved = self.solved
        cdef double w = self.whitening[self.row, model.variance]
        cdef double value, prediction = 0, leverage = 0
        cdef bint raises_rank = False
        cdef Py_ssize_t i, j

        # Forward substitution. What it leaves of the dependent columns is outside the row space.
        for j in range(width):
            solved[j] = self.features[self.row, columns[j]]
        for i in range(rank):
            value = solved[i] / triangle[i * width + i]
            for j in range(i + 1, width):
                solved[j] -= value * triangle[i * width + j]
            prediction += value * effects[i]
            solved[i] = value * w
            leverage += solved[i] * solved[i]
        for j in range(rank, width):
            raises_rank |= fabs(solved[j]) * w > limits[j] * sqrt(1 + leverage)
        for j in range(self.mixture.dimensions):
            value = 0
            for i in range(rank):
                value += lift[j * rank + i] * solved[i]
            self.mixture.direction[j * stride + k] = value

        # The hat matrix mixes a projection on the mean with one on all columns; update both.
        cdef double pull = w * model.inverse_total
        cdef double mean_gain = (1 - model.shrinkage) / (1 + w * pull)
        cdef double gain = 0 if raises_rank else model.shrinkage / (1 + leverage)
        cdef double slack = mean_gain + gain
        cdef double gap = w * (prediction - model.mean)
        cdef double from_mean = gain * gap / slack, from_prediction = -mean_gain * gap / slack
        cdef double squares = model.squares + gap * gap * mean_gain * gain / slack
        cdef double* table = self.mixture.model + k
        table[GAIN * stride] = gain
        table[MEAN_GAIN * stride] = mean_gain * pull
        table[OFFSET * stride] = gain * from_prediction
        table[MEAN_OFFSET * stride] = mean_gain * pull * from_mean
        table[MEAN_LEVERAGE * stride] = mean_gain * pull * pull
        table[A_UNIT * stride] = 1 / sqrt(squares)
        table[B_UNIT * stride] = 1 / sqrt(slack)
        table[ORIGIN * stride] = prediction + from_prediction / w
        table[SLOPE * stride] = w * sqrt(slack / squares)
        table[NEW_B2 * stride] = slack / (2 - slack)
        table[NEW_LOG_AMPLITUDE * stride] = log(w / sqrt(2 - slack)) - model.log_amplitude
        table[WEIGHT_POWER * stride] = model.jacobian_power
        table[LOG_WEIGHT * stride] = (
            model.log_weight + model.log_amplitude + raises_rank * model.log_rank_penalty
            + log(w / sqrt(1 + (leverage if model.ridge else w * pull)))
            - self.mixture.power * log(squares / model.squares)
        )
        # A row so large that its square overflows.
        if not (slack > 0 and squares < INFINITY and leverage < INFINITY):
            self.halt()

    cdef double span(self, double left, double right) noexcept nogil:
        """Prepares bounds over [left, right], which must not straddle 0 if any model transforms y.

        Returns the width in predictive scales, or NaN where no model can produce these y.
        """
        cdef const Transform* transform
        cdef double* ends
        cdef double y, log_y
        cdef Py_ssize_t k, side, stride = self.mixture.stride
        for k in range(self.transforms.shape[0]):
            transform, ends = &self.transforms[k], self.transformed + 4 * k
            for side in range(2):
                y = right if side else left
                if isnan(transform.power):
                    ends[side], ends[2 + side] = y + transform.offset, 0
                elif y <= 0:
                    ends[side], ends[2 + side] = 0, -INFINITY
                else:
                    log_y = log(y) - log(transform.unit)
                    ends[side] = transform.offset + transform.factor * boxcox(log_y, transform)
                    ends[2 + side] = (
                        log(transform.factor / transform.unit)
                        + (transform.power - 1) * min(log_y, 1e4)
                    )
        for k in range(self.mixture.models):
            ends = self.transformed + 4 * self.models[k].transform
            for side in range(2):
                self.mixture.model[(Z_LEFT + side) * stride + k] = ends[side]
                self.mixture.model[(JACOBIAN_LEFT + side) * stride + k] = ends[2 + side]
        return self.ops.span_models(
            &self.mixture, isinf(left) or isinf(right),
            POINT_SLACK if left == right else INTERVAL_SLACK,
        )


cdef class SetWorker(RowWorker):
    """A worker whose `answer` adds the row's pieces to `found`."""

    def __init__(self, packed, closed_form, features, whitening, rows_a_task, rank_threshold):
        super().__init__(packed, closed_form, features, whitening, rows_a_task)
        self.found, self.rank_threshold = PieceList(), rank_threshold
