"""Adds one new row to the conjugate models: the part that is the same for every kind."""

from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt

from cbma._native.simd cimport current_ops
from cbma._exact_engine.layout cimport (
    A_UNIT,
    B_UNIT,
    LINEAR_PAD,
    LOG_PEAK,
    LOG_WEIGHT,
    NEW_B2,
    NEW_LOG_AMPLITUDE,
    ORIGIN,
    POSTERIOR_SCORE,
    SLOPE,
)


cdef class Update(Arena):
    """One thread's source of new rows. ``whitening`` is (m, variance functions)."""

    def __init__(self, packed, whitening):
        self.ops, self.records = current_ops(), packed.models
        self.whitening, self.count = whitening, len(whitening)

    cdef Added add_to_model(self, Models* models, Py_ssize_t row, Py_ssize_t k) noexcept nogil:
        """Also sets model k's gains, offsets and cross terms."""
        return Added(NAN, NAN, NAN, NAN, NAN)

    cdef void tabulate(self, Py_ssize_t tile) noexcept nogil:
        """Makes sure that this tile of the training planes is filled."""

    cdef bint add_row(self, Models* models, Py_ssize_t row) noexcept nogil:
        """False for a row so large that its square overflows."""
        cdef const ModelRecord* record
        cdef Added added
        cdef double* table
        cdef double log_weight, log_root, top = -INFINITY, total = 0, whitening = 1, log_whitening
        cdef Py_ssize_t k, stride = models.stride
        # Models are left out where their terms, in all, are below this part of the training rows'
        # evidence. The tie tolerance is wider, so that lowers no rank.
        cdef double log_negligible = log(models.tolerance / 10)
        for k in range(1, self.whitening.shape[1]):
            whitening = max(whitening, self.whitening[row, k])
        log_whitening = log(whitening)
        models.models = self.records.shape[0]
        for k in range(self.records.shape[0]):
            record, table = &self.records[k], models.model + k
            if k % LINEAR_PAD == 0 and record.log_rest + log_whitening < top + log_negligible:
                models.models = k
                break
            added = self.add_to_model(models, row, k)
            if not (added.complement > 0 and added.squares + fabs(added.origin) < INFINITY):
                return False
            table[A_UNIT * stride] = 1 / sqrt(added.squares)
            table[B_UNIT * stride] = 1 / sqrt(added.complement)
            table[ORIGIN * stride] = added.origin
            table[SLOPE * stride] = added.whitening * sqrt(added.complement / added.squares)
            log_weight = record.log_weight + added.log_determinant
            if added.squares != record.squares:
                log_weight -= models.power * log(added.squares / record.squares)
            if models.score == POSTERIOR_SCORE:
                table[NEW_B2 * stride] = added.complement / (2 - added.complement)
                log_root = log(added.whitening / sqrt(2 - added.complement))
                table[NEW_LOG_AMPLITUDE * stride] = log_root - record.log_amplitude
                log_weight += record.log_amplitude
                if record.variance:
                    log_weight += log(added.whitening)
            else:
                log_root = log(added.complement) / 2
                log_weight -= log_root
                if record.variance:
                    log_root += log(added.whitening)
                table[NEW_LOG_AMPLITUDE * stride] = log_root + record.log_amplitude
                top = max(top, log_weight)
            table[LOG_WEIGHT * stride] = log_weight
        if models.score != POSTERIOR_SCORE:
            # In units of the training rows' evidence.
            for k in range(models.models):
                total += exp(models.model[LOG_WEIGHT * stride + k] - top)
            top += log(total)
            for k in range(models.models):
                models.model[LOG_WEIGHT * stride + k] -= top
                models.model[LOG_PEAK * stride + k] = self.records[k].log_peak + log_whitening - top
        return True
