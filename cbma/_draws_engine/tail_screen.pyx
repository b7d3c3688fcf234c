"""The steps of `screen`, for the tail score.

A training row counts where its tail, under the draws reweighted by the candidate, is at most the
candidate's own, which the caller puts in `under` and `over`. A tail is a ratio of two products, as
comparison.py sets out, so its bounds follow from theirs.
"""

import numpy as np

from libc.math cimport INFINITY, exp, isnan
from libc.string cimport memset

from cbma._draws_engine.reader cimport Source
from cbma._draws_engine.screen cimport Range, sums_in_logs
from cbma._native.simd cimport Draws

# Sums below these may have lost terms that underflowed, or that are stored as logarithms.
cdef double TRUSTED_BOUND = 1e-250, TRUSTED_SUM = 1e-100, TRUSTED_TAIL = 1e-30
# The exact tails' own relative rounding.
cdef double ROUNDING = 1e-12
# In place of a number of directions.
cdef int EXACTLY = -1


cdef double exact_tail(TailScreen self, Py_ssize_t row, Py_ssize_t entry) noexcept nogil:
    cdef const double* weights = self.exact_weights
    cdef const double* reciprocals
    cdef const double* tails
    cdef Draws* draws
    cdef double[2] sums
    cdef double log_scale, top = -INFINITY, plain = 0, weighted = 0
    cdef int k
    for k in range(self.models):
        draws = &self.draws[k]
        reciprocals = draws.table + row * draws.padded
        tails = self.tails[k].values + entry * draws.padded
        log_scale = draws.log_prob + self.shift[k] + draws.row_log[row]
        self.ops.weighted_sums(weights, reciprocals, tails, draws.padded, sums)
        if not (sums[0] > TRUSTED_SUM and sums[1] > TRUSTED_TAIL * sums[0]):
            log_scale += sums_in_logs(weights, reciprocals, tails, draws.count, sums)
        if log_scale > top:
            plain, weighted = plain * exp(top - log_scale), weighted * exp(top - log_scale)
            top = log_scale
        if log_scale > -INFINITY:
            plain += exp(log_scale - top) * sums[0]
            weighted += exp(log_scale - top) * sums[1]
        weights += draws.padded
    return weighted / plain if plain > 0 else self.extents[entry, LEAST]


cdef class TailScreen(Screen):
    """Without a `question` it is a plain `Screen`, so that each kernel serves every score."""

    def __init__(self, comparison, sources, question, Py_ssize_t slots=1):
        cdef const double[:, ::1] values, excesses
        cdef const double[::1] draw_weights
        cdef int k
        super().__init__(comparison, sources, slots)
        self.by_tails, self.probabilities = question is not None, self.doubles(self.models)
        for k in range(self.models):
            self.probabilities[k] = exp(comparison.log_probs[k])
        if question is None:
            self.limits = None
            return
        self.keep_alive = comparison, question
        self.extents, self.entries = question.tails.extents, question.tails.entries
        self.slack, self.sides, self.own_tails = question.tails.slack, question.sides, question.own
        self.limits, self.uncensored = question.limits, question.uncensored.view(np.uint8)
        self.whole_numbers, self.in_sample = question.whole_numbers, question.in_sample
        self.tails = <Model*>self.take(self.models * sizeof(Model))
        self.excesses = <const double**>self.take(self.models * sizeof(double*))
        for k, model in enumerate(question.tails.models):
            values, excesses, draw_weights = model.values, model.excesses, model.draw_weights
            self.tails[k] = Model(&values[0, 0], &draw_weights[0])
            self.excesses[k] = &excesses[0, 0]

    cdef double weigh_candidate(self, double y) noexcept nogil:
        """In `row`, whose bytecode must be prepared. Returns the effective draws. Under the tail
        score, a y that no draw can produce leaves them as they are."""
        cdef Source* source
        cdef bint possible = not self.by_tails
        cdef int k
        self.log_peak = -INFINITY
        for k in range(self.models):
            source = &self.reader.sources[k]
            if source.is_table:
                source.held_count = 0
                self.log_w[k] = self.reader.from_table(source, &self.row, 1, 1)
            else:
                self.log_w[k] = self.reader.from_bytecode(source, y)
            self.log_peak = max(self.find_peak(k), self.log_peak)
            self.weigh(k, 0)
            possible |= self.shift[k] + self.draws[k].log_prob > -INFINITY
        for k in range(0 if possible else self.models):
            memset(<double*>self.log_w[k], 0, self.draws[k].count * sizeof(double))
            self.find_peak(k)
            self.weigh(k, 0)
        return self.read_moments(0)

    cdef double own_tail(self, double y, bint upper) noexcept nogil:
        """The candidate's, with room for ties. Halts the team where it is NaN."""
        cdef const double* weights = self.exact_weights
        cdef const double* tails
        cdef double[2] sums
        cdef double total = 0, plain = 0
        cdef int k
        if self.own_tails is not None:
            return self.tied(self.own_tails[upper, self.row])
        if self.in_sample:
            self.weigh_exactly()
        for k in range(self.models):
            tails = self.reader.tail(&self.reader.sources[k], y, upper)
            if self.in_sample:
                # There every row of the table is the root of the draws' own weights.
                self.ops.weighted_sums(
                    weights, self.draws[k].table, tails, self.draws[k].padded, sums
                )
                plain += self.model_scale[k] * sums[0]
                total += self.model_scale[k] * sums[1]
                weights += self.draws[k].padded
            else:
                total += self.probabilities[k] * self.ops.dot(
                    self.tails[k].draw_weights, tails, self.draws[k].padded
                )
        if self.in_sample:
            total /= plain
        if isnan(total):
            self.halt()
        return self.tied(total)

    cdef void bound_by_spread(self, Py_ssize_t slot) noexcept nogil:
        if self.by_tails:
            self.bound_by_projection(self.list_all().open_count, slot, 0)
        else:
            Screen.bound_by_spread(self, slot)

    cdef Range bound_row(self, Py_ssize_t row, Py_ssize_t slot, int used) noexcept nogil:
        cdef Range excess, plain
        cdef double down, up, least, greatest, unit, low = INFINITY, high = INFINITY
        cdef int _turn
        cdef bint upper = self.sides[1], both = self.sides[0] and self.sides[1]
        cdef Py_ssize_t entry
        if not self.by_tails:
            return self.bound_product(self.projections, row, slot, used, 0)
        if both:
            upper = self.extents[self.entry_of(row, True), CENTRE] < 0.5
        for _turn in range(1 + both):
            entry = self.entry_of(row, upper)
            least, greatest = self.extents[entry, LEAST], self.extents[entry, GREATEST]
            if used == EXACTLY and least < greatest:
                least = greatest = exact_tail(self, row, entry)
            elif used > 0 or used == 0 and least <= self.over < greatest:
                plain = self.bound_product(self.projections, row, slot, used, 0)
                excess = self.bound_product(self.excesses, entry, slot, used, -INFINITY)
                down = excess.low / (plain.high if excess.low > 0 else plain.low)
                up = excess.high / (plain.high if excess.high < 0 else plain.low)
                unit = max(greatest, 1e-300)
                if plain.low > TRUSTED_BOUND:
                    least = max(least, self.extents[entry, CENTRE] + unit * (down - ROUNDING))
                    greatest = min(greatest, self.extents[entry, CENTRE] + unit * (up + ROUNDING))
            low, high, upper = min(low, least), min(high, greatest), not upper
            # The two tails sum to at least 1, but for a censored row's, which may be less.
            if greatest <= 0.5 and not self.uncensored[self.row]:
                break
        return Range(low, high)

    cdef double exact_score(self, Py_ssize_t row) noexcept nogil:
        if self.by_tails:
            return self.bound_row(row, 0, EXACTLY).low
        return Screen.exact_score(self, row)
