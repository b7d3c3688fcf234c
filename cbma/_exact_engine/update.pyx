"""Adds one new row to conjugate models: to any kind, and to Gaussian processes."""

from libc.math cimport INFINITY, isnan, log, sqrt
from libc.string cimport memcpy, memset

from cbma._exact_engine.layout cimport (
    DETERMINANT,
    FITTED_AMPLITUDE,
    FITTED_LEAST_AMPLITUDE,
    FITTED_SQUARES,
    FITTED_WEIGHT,
    GAIN,
    LINEAR_PAD,
    LOG_WEIGHT,
    MOST_CROSS2,
    NEW_COMPLEMENT,
    NEW_WHITENING,
    ORIGIN,
    SQUARES,
    TRANSFORM,
)
from cbma._native.simd cimport Smoother, current_ops


cdef class Update(Arena):
    """One thread's source of new rows. ``whitening`` is (m, variance functions)."""

    def __init__(self, packed, whitening):
        self.ops, self.records = current_ops(), packed.models
        self.whitening, self.count = whitening, len(whitening)

    cdef void attach(self, Models* models) except *:
        """Fills what no new row changes, in a table of zeros. Its padding gets no weight."""
        cdef const ModelRecord* record
        cdef double* table
        cdef Py_ssize_t k, stride = models.fit.stride, count = self.records.shape[0]
        cdef Py_ssize_t* transform_of = <Py_ssize_t*>self.take(stride * sizeof(Py_ssize_t))
        models.fit.transform_of = transform_of
        for k in range(stride):
            record, table = &self.records[min(k, count - 1)], models.model + k
            table[TRANSFORM * stride] = transform_of[k] = record.transform
            table[FITTED_SQUARES * stride] = table[SQUARES * stride] = record.squares
            table[FITTED_AMPLITUDE * stride] = record.log_amplitude
            table[FITTED_LEAST_AMPLITUDE * stride] = record.log_least_amplitude
            table[FITTED_WEIGHT * stride] = record.log_weight if k < count else -INFINITY
            table[NEW_WHITENING * stride] = table[NEW_COMPLEMENT * stride] = 1
            table[DETERMINANT * stride], table[LOG_WEIGHT * stride] = 1, -INFINITY

    cdef void add_to_models(
        self, Models* models, Py_ssize_t row, Py_ssize_t first, Py_ssize_t stop
    ) noexcept nogil:
        """Sets these models' part of the table, which exact/types.h lists."""

    cdef void tabulate(self, Py_ssize_t tile) noexcept nogil:
        """Makes sure that this tile of the training planes is filled."""

    cdef bint add_row(self, Models* models, Py_ssize_t row) noexcept nogil:
        """False for a row so large that its square overflows."""
        cdef double best, top = -INFINITY, whitening = 1
        cdef Py_ssize_t k, stop, first = 0, count = self.records.shape[0]
        for k in range(1, self.whitening.shape[1]):
            whitening = max(whitening, self.whitening[row, k])
        # Models are left out where their terms, in all, are below this part of the training rows'
        # evidence. The tie tolerance is wider, so that lowers no rank.
        cdef double log_negligible = log(models.fit.tolerance / 10 / whitening)
        while first < count and not self.records[first].log_remainder < top + log_negligible:
            stop = min(first + LINEAR_PAD, count)
            self.add_to_models(models, row, first, stop)
            best = self.ops.add_models(models, first, stop)
            if isnan(best):
                return False
            first, top = stop, max(top, best)
        models.row.models = first
        models.row.log_peak_unit = models.score.normalise(models, top)
        if not models.score.in_sample:
            models.row.log_peak_unit += log(whitening)
        return True


# One covariance's coordinates: all the new rows', and the current one's after its whitening.
cdef struct Coordinates:
    const double* of_rows
    double* current
    Py_ssize_t count


cdef class CovarianceUpdate(Update):
    """For m new rows, and K models that share F smoothers, as in _conjugate/decomposition.py.

    Parameters
    ----------
    packed : PackedModels, IN
    smoothers : the Smoothers of each covariance, IN
    smoother_of : intp (K,), IN
    turns : intp (F,), IN
        Each smoother's place, in the order that the models first use them.
    whitening : float64 (m, 1 + covariances), IN
    coordinates : a float64 (m, r) array for each covariance, IN
    means : float64 (K, m), IN
        The predictive mean of z.
    variances : float64 (F, m), IN
    shifts : float32 (the first few turns, m, n), IN
    """

    cdef object keep_alive
    cdef Coordinates* coordinates
    cdef Smoother* smoothers
    cdef const Py_ssize_t[::1] smoother_of, turns
    cdef const double[:, :] means, variances
    cdef const float[:, :, ::1] shifts
    cdef Py_ssize_t most_dimensions

    def __init__(
        self, packed, smoothers, smoother_of, turns, whitening, coordinates, means, variances,
        shifts,
    ):
        super().__init__(packed, whitening)
        cdef const double[:, ::1] basis, gains, projected
        cdef const float[:, ::1] float_basis
        cdef Py_ssize_t k, signal, width, place = 0
        cdef double* current
        cdef float* directions
        cdef const float* floats
        self.keep_alive, self.means, self.variances = (smoothers, coordinates), means, variances
        self.smoother_of, self.turns, self.shifts = smoother_of, turns, shifts
        self.coordinates = <Coordinates*>self.take(len(coordinates) * sizeof(Coordinates))
        self.smoothers = <Smoother*>self.take(len(variances) * sizeof(Smoother))
        for k in range(len(coordinates)):
            basis, gains, projected = smoothers[k].basis, smoothers[k].gains, coordinates[k]
            float_basis, width, floats = smoothers[k].float_basis, basis.shape[1], NULL
            if float_basis.shape[0]:
                floats = &float_basis[0, 0]
            current = self.doubles(width + width * gains.shape[0] // 2)
            directions = <float*>(current + width)
            memset(current, 0, width * sizeof(double))
            self.coordinates[k] = Coordinates(&projected[0, 0], current, projected.shape[1])
            self.most_dimensions = max(self.most_dimensions, width)
            for signal in range(gains.shape[0]):
                self.smoothers[self.turns[place]] = Smoother(
                    &basis[0, 0], floats, &gains[signal, 0], current, width, 0,
                    directions + signal * width, NULL,
                )
                place += 1

    cdef void attach(self, Models* models) except *:
        cdef Py_ssize_t* turns = <Py_ssize_t*>self.take(2 * models.fit.stride * sizeof(Py_ssize_t))
        cdef Py_ssize_t k, met = 0
        Update.attach(self, models)
        for k in range(models.fit.stride):
            turns[k] = self.turns[self.smoother_of[min(k, self.smoother_of.shape[0] - 1)]]
            turns[models.fit.stride + k] = met = max(met, turns[k] + 1)
        models.fit.smoothers, models.fit.smoother_count = self.smoothers, self.turns.shape[0]
        models.fit.smoother_of, models.fit.smoothers_until = turns, turns + models.fit.stride
        # Cauchy-Schwarz bounds the sizes of a shift's terms, in all, by the greatest shift.
        models.fit.shift_error = 6e-8 * (self.most_dimensions + 8)

    cdef bint add_row(self, Models* models, Py_ssize_t row) noexcept nogil:
        cdef Coordinates own
        cdef Py_ssize_t k
        for k in range(self.whitening.shape[1] - 1):
            own = self.coordinates[k]
            own.current[0] = self.whitening[row, 1 + k]
            memcpy(own.current + 1, own.of_rows + row * own.count, own.count * sizeof(double))
        for k in range(self.turns.shape[0]):
            self.smoothers[self.turns[k]].unit = -1 / sqrt(self.variances[k, row])
        for k in range(self.shifts.shape[0]):
            self.smoothers[k].shifts = &self.shifts[k, row, 0]
        models.row.directed = 0
        return Update.add_row(self, models, row)

    cdef void add_to_models(
        self, Models* models, Py_ssize_t row, Py_ssize_t first, Py_ssize_t stop
    ) noexcept nogil:
        cdef Py_ssize_t k, stride = models.fit.stride
        cdef double* table
        cdef double variance
        for k in range(first, stop):
            table, variance = models.model + k, self.variances[self.smoother_of[k], row]
            table[GAIN * stride] = table[NEW_COMPLEMENT * stride] = 1 / variance
            table[NEW_WHITENING * stride] = self.whitening[row, self.records[k].variance]
            table[ORIGIN * stride] = self.means[k, row]
            table[MOST_CROSS2 * stride] = variance - 1 + 1e-12
