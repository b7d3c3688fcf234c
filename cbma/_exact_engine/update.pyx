"""Adds one new row to the conjugate models: the part that is the same for every kind."""

from libc.math cimport INFINITY, isnan, log

from cbma._exact_engine.layout cimport (
    DETERMINANT,
    FITTED_AMPLITUDE,
    FITTED_LEAST_AMPLITUDE,
    FITTED_SQUARES,
    FITTED_WEIGHT,
    LINEAR_PAD,
    LOG_WEIGHT,
    NEW_COMPLEMENT,
    NEW_WHITENING,
    SQUARES,
    TRANSFORM,
)
from cbma._native.simd cimport current_ops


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
        while first < count and not self.records[first].log_rest < top + log_negligible:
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
