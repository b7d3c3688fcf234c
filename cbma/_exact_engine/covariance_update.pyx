"""Adds a new row to Gaussian processes, in the terms of spectrum.py."""

from libc.math cimport log

from cbma._native.simd cimport Models
from cbma._exact_engine.layout cimport GAIN, LINEAR_PAD
from cbma._exact_engine.update cimport Added, Update

cdef enum:
    # So many new rows share one pass over each basis.
    RUN = 4


# One covariance's Smoothers, and the new rows' coordinates.
cdef struct Covariance:
    const double* basis
    const double* gains
    const double* coordinates
    Py_ssize_t dimensions, signals


cdef class CovarianceUpdate(Update):
    """For m new rows, and K models that share F smoothers.

    Parameters
    ----------
    packed : PackedModels, IN
    smoothers : the Smoothers of each covariance, IN
    smoother_of : intp (K,), IN
    whitening : float64 (m, 1 + covariances), IN
    coordinates : a float64 (m, r) array for each covariance, IN
    means : float64 (K, m), IN
        The predictive mean of z.
    variances : float64 (F, m), IN
    """

    cdef object keep_alive
    cdef Covariance* covariances
    cdef const Py_ssize_t[::1] smoother_of
    cdef const double[:, ::1] means, variances
    cdef Py_ssize_t row_stride, first_row
    cdef Py_ssize_t* cross_starts
    # (F, RUN, row_stride) b, for the run of new rows from `first_row`.
    cdef double* cross
    cdef double* directions
    cdef double* log_variances

    def __init__(self, packed, smoothers, smoother_of, whitening, coordinates, means, variances):
        super().__init__(packed, whitening)
        cdef const double[:, ::1] basis, gains, placed
        cdef Py_ssize_t k, largest = 0, count = len(means)
        self.keep_alive, self.smoother_of = (smoothers, coordinates), smoother_of
        self.means, self.variances = means, variances
        self.covariances = <Covariance*>self.take(len(coordinates) * sizeof(Covariance))
        for k in range(len(coordinates)):
            basis, gains = smoothers[k].basis, smoothers[k].gains
            placed = coordinates[k]
            self.covariances[k] = Covariance(
                &basis[0, 0], &gains[0, 0], &placed[0, 0], basis.shape[0], gains.shape[0]
            )
            largest = max(largest, gains.shape[0] * gains.shape[1])
        self.row_stride, self.first_row = packed.basis.shape[1], -RUN
        self.cross = self.doubles(len(variances) * RUN * self.row_stride)
        self.directions = self.doubles(RUN * largest)
        self.log_variances = self.doubles(len(variances))
        self.cross_starts = <Py_ssize_t*>self.take((count + LINEAR_PAD) * sizeof(Py_ssize_t))
        for k in range(count + LINEAR_PAD):
            self.cross_starts[k] = self.smoother_of[min(k, count - 1)] * RUN * self.row_stride

    cdef void start_run(self, Py_ssize_t first_row) noexcept nogil:
        cdef Py_ssize_t k, signal, place, row, j
        cdef double* cross = self.cross
        cdef double* direction
        cdef const double* gains
        cdef const double* coordinates
        cdef Covariance covariance
        self.first_row = first_row
        for k in range(self.whitening.shape[1] - 1):
            covariance, direction = self.covariances[k], self.directions
            for signal in range(covariance.signals):
                gains = covariance.gains + signal * covariance.dimensions
                for place in range(RUN):
                    row = min(first_row + place, self.count - 1)
                    coordinates = covariance.coordinates + row * (covariance.dimensions - 1)
                    direction[0] = gains[0] * self.whitening[row, 1 + k]
                    for j in range(1, covariance.dimensions):
                        direction[j] = gains[j] * coordinates[j - 1]
                    direction += covariance.dimensions
            self.ops.combine_rows(
                covariance.basis, covariance.dimensions, self.row_stride, self.directions,
                RUN * covariance.signals, cross,
            )
            cross += covariance.signals * RUN * self.row_stride

    cdef bint add_row(self, Models* models, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t smoother
        if not self.first_row <= row < self.first_row + RUN:
            self.start_run(row)
        models.cross = self.cross + (row - self.first_row) * self.row_stride
        models.cross_starts = self.cross_starts
        for smoother in range(self.variances.shape[0]):
            self.log_variances[smoother] = log(self.variances[smoother, row])
        return Update.add_row(self, models, row)

    cdef Added add_to_model(self, Models* models, Py_ssize_t row, Py_ssize_t k) noexcept nogil:
        cdef double gain = 1 / self.variances[self.smoother_of[k], row]
        models.model[GAIN * models.stride + k] = gain
        return Added(
            whitening=self.whitening[row, self.records[k].variance],
            complement=gain,
            origin=self.means[k, row],
            squares=self.records[k].squares,
            log_determinant=-self.log_variances[self.smoother_of[k]] / 2,
        )
