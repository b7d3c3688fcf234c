"""Adds a new row to kernel models, whose algebra _kernel_fit.py has already done for it."""

from libc.math cimport log

from cbma._native.simd cimport Models
from cbma.linear._layout cimport GAIN, LINEAR_PAD
from cbma.linear._update cimport Added, Update


cdef class KernelUpdate(Update):
    """For m new rows and K models that share F smoothers.

    Parameters
    ----------
    whitening : float64 (m, variance functions), IN
    smoothers : intp (K,), IN
    means : float64 (K, m), IN
        The predictive mean of z.
    variances : float64 (F, m), IN
        v, in whitened units.
    cross : float64 (F, m, n), IN
        b, in whitened units.
    """

    cdef const Py_ssize_t[::1] smoothers
    cdef const double[:, ::1] means, variances
    cdef const double[:, :, ::1] cross
    cdef Py_ssize_t* cross_starts

    def __init__(self, packed, whitening, smoothers, means, variances, cross):
        super().__init__(packed, whitening)
        self.smoothers, self.means, self.variances, self.cross = smoothers, means, variances, cross
        cdef Py_ssize_t k, count = len(smoothers)
        cdef Py_ssize_t size = self.cross.shape[1] * self.cross.shape[2]
        self.cross_starts = <Py_ssize_t*>self.take((count + LINEAR_PAD) * sizeof(Py_ssize_t))
        for k in range(count + LINEAR_PAD):
            self.cross_starts[k] = self.smoothers[min(k, count - 1)] * size

    cdef Added add_to_model(self, Models* models, Py_ssize_t row, Py_ssize_t k) noexcept nogil:
        cdef double gain = 1 / self.variances[self.smoothers[k], row]
        models.cross, models.cross_starts = &self.cross[0, row, 0], self.cross_starts
        models.model[GAIN * models.stride + k] = gain
        return Added(
            whitening=self.whitening[row, self.records[k].variance],
            complement=gain,
            origin=self.means[k, row],
            squares=self.records[k].squares,
            log_determinant=log(gain) / 2,
        )
