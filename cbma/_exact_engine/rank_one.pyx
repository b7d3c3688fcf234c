"""Adds a new row to linear models, by a rank-one update of each one's factorisation."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, sqrt

from cbma._native.simd cimport Models
from cbma._native.team cimport Worker, is_set, run_team, set_flag
from cbma._exact_engine.layout cimport (
    A_MOST,
    AMPLITUDE,
    B_MOST,
    COMPLEMENT,
    DETERMINANT,
    GAIN,
    LEAST_AMPLITUDE,
    MEAN_GAIN,
    MEAN_LEVERAGE,
    MEAN_OFFSET,
    MOST_CROSS2,
    NEW_COMPLEMENT,
    NEW_WHITENING,
    OFFSET,
    ORIGIN,
    RESIDUAL,
    SQUARES,
    TILE,
    WHITENING,
    LinearRecord,
    ModelRecord,
)
from cbma._exact_engine.update cimport Update

# Training rows are fitted this many at a time, so that a tile's models share them in the cache.
cdef enum:
    ROW_RUN = 256


cdef class RankOneUpdate(Update):
    """``features`` is (m, 1 + d): a one, then each column less its origin."""

    cdef const LinearRecord[::1] linear
    cdef const Py_ssize_t[::1] columns
    cdef const double[::1] values
    cdef const double[:, ::1] features, basis, responses, log_amplitudes, row_whitening
    cdef double[:, :, :, ::1] training
    cdef unsigned char[::1] tabulated
    cdef double* solved
    cdef Py_ssize_t rows
    cdef bint in_sample, ridge

    def __init__(self, packed, features, whitening):
        super().__init__(packed, whitening)
        fits = packed.linear
        self.linear, self.columns, self.values = fits.records, fits.columns, fits.values
        self.features, self.basis, self.responses = features, fits.basis, fits.responses
        self.log_amplitudes, self.row_whitening = fits.log_amplitudes, fits.whitening
        self.training, self.tabulated = packed.training.planes, packed.training.filled
        self.rows, self.ridge = packed.rows, fits.ridge
        self.in_sample = packed.score.in_sample
        self.solved = self.doubles(features.shape[1] + 1)

    cdef void fit_run(
        self, Py_ssize_t k, Py_ssize_t first, double* residuals, double* complements
    ) noexcept nogil:
        """Model k's fit to the training rows from `first` on, up to ROW_RUN of them."""
        cdef const LinearRecord* model = &self.linear[k]
        cdef const double* triangle = &self.values[model.value_start]
        cdef const double* effects = triangle + (model.rank + 1) * model.width
        cdef const double* w = &self.row_whitening[self.records[k].variance, first]
        cdef const double* z = &self.responses[self.records[k].transform, first]
        cdef double shrinkage = model.shrinkage, mean = (1 - shrinkage) * model.mean
        cdef double on_mean = (1 - shrinkage) * model.inverse_total
        cdef Py_ssize_t i, count = min(ROW_RUN, self.rows - first)
        self.ops.fit_rows(
            &self.basis[0, first], self.basis.shape[0], self.basis.shape[1], effects + model.rank,
            effects, model.rank, count, residuals, complements,
        )
        for i in range(count):
            residuals[i] = w[i] * (z[i] - mean - shrinkage * residuals[i])
            complements[i] = 1 - w[i] * w[i] * (on_mean + shrinkage * complements[i])

    cdef void tabulate(self, Py_ssize_t tile) noexcept nogil:
        """Threads that get here together write the same values, so none waits for another."""
        cdef double[ROW_RUN] residuals, complements
        cdef const ModelRecord* record
        cdef Py_ssize_t i, k, lane, first = 0
        cdef double amplitude
        if is_set(&self.tabulated[tile]):
            return
        while first < self.rows:
            for lane in range(TILE):
                k = min(tile * TILE + lane, self.records.shape[0] - 1)
                if k == tile * TILE + lane:
                    self.fit_run(k, first, residuals, complements)
                record = &self.records[k]
                for i in range(first, min(first + ROW_RUN, self.rows)):
                    self.training[tile, i, <int>RESIDUAL, lane] = residuals[i - first]
                    self.training[tile, i, <int>COMPLEMENT, lane] = complements[i - first]
                    self.training[tile, i, <int>WHITENING, lane] = self.row_whitening[
                        record.variance, i
                    ]
                    amplitude = self.log_amplitudes[
                        record.transform * self.row_whitening.shape[0] + record.variance, i
                    ] - record.log_amplitude
                    if self.in_sample:
                        amplitude = exp(amplitude) if amplitude else 1
                    self.training[tile, i, <int>AMPLITUDE, lane] = amplitude
            first += ROW_RUN
        set_flag(&self.tabulated[tile])

    cdef void add_to_models(
        self, Models* models, Py_ssize_t row, Py_ssize_t first, Py_ssize_t stop
    ) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(first, stop):
            self.add_to_model(models, row, k)

    cdef void add_to_model(self, Models* models, Py_ssize_t row, Py_ssize_t k) noexcept nogil:
        cdef const LinearRecord* model = &self.linear[k]
        cdef const Py_ssize_t* columns = &self.columns[model.column_start]
        cdef Py_ssize_t rank = model.rank, width = model.width, stride = models.fit.stride
        cdef const double* triangle = &self.values[model.value_start]
        cdef const double* limits = triangle + rank * width
        cdef const double* effects = limits + width
        cdef const double* lift = effects + rank
        cdef double* solved = self.solved
        cdef double w = self.whitening[row, self.records[k].variance]
        cdef double value, prediction = 0, leverage = 0
        cdef bint raises_rank = False
        cdef Py_ssize_t i, j

        # Forward substitution. What it leaves of the dependent columns is outside the row space.
        for j in range(width):
            value = self.features[row, columns[j]]
            for i in range(min(j, rank)):
                value -= solved[i] * triangle[i * width + j]
            solved[j] = value / triangle[j * width + j] if j < rank else value
        for i in range(rank):
            prediction += solved[i] * effects[i]
            solved[i] *= w
            leverage += solved[i] * solved[i]
        for j in range(rank, width):
            raises_rank |= fabs(solved[j]) * w > limits[j] * sqrt(1 + leverage)
        for j in range(models.fit.dimensions):
            value = 0
            for i in range(rank):
                value += lift[j * rank + i] * solved[i]
            models.row.direction[j * stride + k] = value

        # The hat matrix mixes a projection on the mean with one on all columns; update both.
        cdef double pull = w * model.inverse_total
        cdef double mean_gain = (1 - model.shrinkage) / (1 + w * pull)
        cdef double gain = 0 if raises_rank else model.shrinkage / (1 + leverage)
        cdef double complement = mean_gain + gain
        cdef double gap = w * (prediction - model.mean)
        cdef double from_mean = gain * gap / complement
        cdef double from_prediction = -mean_gain * gap / complement
        cdef double squares = self.records[k].squares + gap * from_mean * mean_gain
        cdef double* table = models.model + k
        table[GAIN * stride] = gain
        table[MEAN_GAIN * stride] = mean_gain * pull
        table[OFFSET * stride] = gain * from_prediction
        table[MEAN_OFFSET * stride] = mean_gain * pull * from_mean
        table[MEAN_LEVERAGE * stride] = mean_gain * pull * pull
        if self.in_sample:
            # By Cauchy-Schwarz, no whitened cross term is above this.
            value = sqrt(leverage * (1 - model.least_complement) / model.shrinkage)
            table[A_MOST * stride] = (
                model.most_residual + model.most_whitening * fabs(table[MEAN_OFFSET * stride])
                + value * fabs(table[OFFSET * stride])
            ) / sqrt(squares)
            table[B_MOST * stride] = (
                model.most_whitening * mean_gain * pull + value * gain
            ) / sqrt(complement)
            table[LEAST_AMPLITUDE * stride] = model.least_amplitude
        table[NEW_WHITENING * stride], table[NEW_COMPLEMENT * stride] = w, complement
        table[ORIGIN * stride] = prediction + from_prediction / w
        table[SQUARES * stride] = squares if leverage < INFINITY else INFINITY
        table[MOST_CROSS2 * stride] = 0 if raises_rank else leverage / model.shrinkage
        table[DETERMINANT * stride] = 1 / (1 + (leverage if self.ridge else w * pull))
        if raises_rank:
            table[DETERMINANT * stride] *= exp(2 * model.log_rank_penalty)


cdef class ExtremesWorker(Worker):
    """Finds a tile of models' extremes over the training rows, without keeping their planes."""

    cdef RankOneUpdate update
    cdef LinearRecord[::1] records

    def __init__(self, packed):
        self.update = RankOneUpdate(packed, np.empty((0, 1)), np.empty((0, 1)))
        self.records = packed.linear.records

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef double[ROW_RUN] residuals, complements
        cdef double least_complement, most_residual
        cdef LinearRecord* model
        cdef Py_ssize_t i, k, first = 0
        while first < self.update.rows:
            for k in range(task * TILE, min((task + 1) * TILE, self.records.shape[0])):
                model = &self.records[k]
                self.update.fit_run(k, first, residuals, complements)
                least_complement, most_residual = model.least_complement, model.most_residual
                for i in range(min(ROW_RUN, self.update.rows - first)):
                    least_complement = min(least_complement, complements[i])
                    most_residual = max(most_residual, fabs(residuals[i]))
                    if residuals[i] * residuals[i] > model.most_deleted_square * complements[i]:
                        model.most_deleted_square = (
                            residuals[i] * residuals[i] / max(complements[i], 1e-300)
                        )
                model.least_complement, model.most_residual = least_complement, most_residual
            first += ROW_RUN


def find_extremes(packed, int n_threads):
    """Fills `most_residual`, `most_deleted_square` and `least_complement` in the linear records,
    which must start at 0, 0 and 1."""
    cdef Py_ssize_t tasks = (len(packed.models) + TILE - 1) // TILE
    run_team([ExtremesWorker(packed) for _ in range(min(n_threads, tasks))], tasks)


def fill_tile(packed, Py_ssize_t tile):
    cdef RankOneUpdate update = RankOneUpdate(packed, np.empty((0, 1)), np.empty((0, 1)))
    update.tabulate(tile)
