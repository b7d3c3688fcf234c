"""Ranks one candidate y by the tail score, with as few dot products as bounds allow.

A training row counts where its tail, under the draws reweighted by the candidate, is at most the
candidate's own. `tighten` bounds the tails in three steps, each for the rows still open: along one
direction, along all the leading directions, and exactly. comparison.py has the algebra, and
`screen` explains the margins for rounding.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, fabs, floor, isnan, sqrt

from cbma._draws_engine.reader cimport Source
from cbma._draws_engine.screen cimport LARGEST_ERROR, decode_log
from cbma._native.numerics cimport order_statistic, weighted_statistic
from cbma._native.simd cimport DIRECTION_GROUP, FIRST, Draws
from cbma._native.team cimport run_team

# Sums below these may have lost terms that underflowed, or that are stored as logarithms.
cdef double TRUSTED_BOUND = 1e-250, TRUSTED_SUM = 1e-100, TRUSTED_TAIL = 1e-30
# The exact tails' own relative rounding.
cdef double ROUNDING = 1e-12
cdef Py_ssize_t ROWS_A_TASK = 8


cdef inline (double, double) bound(
    TailScreen screen, Py_ssize_t entry, bint projected
) noexcept nogil:
    """On one tail. It is inlined, so that its loops have a known length with one direction."""
    cdef const double* moments
    cdef const double* summary
    cdef double[2] sums = [0, 0], reaches = [0, 0]
    cdef double along, across
    cdef double least = screen.extents[entry, LEAST], greatest = screen.extents[entry, GREATEST]
    cdef int k, j, part, used
    for k in range(screen.models):
        if screen.model_scale[k] == 0:
            continue
        moments = screen.moments + k * screen.moment_rows + FIRST
        used = 1 + projected * screen.draws[k].directions
        summary = screen.tails[k].projections if projected else screen.tails[k].means
        summary += 2 * entry * (used + 1)
        for part in range(2):
            along = across = 0
            for j in range(used):
                along += moments[j] * summary[j]
                across += fabs(summary[j])
            sums[part] += screen.model_scale[k] * along
            reaches[part] += screen.model_scale[k] * (
                screen.tails[k].moment_error * across + screen.tails[k].rest * summary[used]
            )
            summary += used + 1
    if not sums[0] - reaches[0] > TRUSTED_BOUND or screen.error > LARGEST_ERROR:
        return least, greatest
    cdef double down = sums[1] - reaches[1], up = sums[1] + reaches[1]
    down /= sums[0] + (reaches[0] if down > 0 else -reaches[0])
    up /= sums[0] + (reaches[0] if up < 0 else -reaches[0])
    cdef double centre = screen.extents[entry, CENTRE], unit = max(greatest, 1e-300)
    return (
        max(least, centre + unit * (down - ROUNDING)),
        min(greatest, centre + unit * (up + ROUNDING)),
    )


cdef class TailScreen(Screen):
    """Without a `question` it is a plain `Screen`, so that one search can serve every score."""

    def __init__(self, comparison, sources, question):
        cdef const double[:, ::1] values
        cdef const double[:, :, ::1] projections, means
        cdef const double[::1] draw_weights
        cdef double* even
        cdef Py_ssize_t t
        cdef int k
        super().__init__(comparison, sources, 1)
        self.exact_weights, self.by_tails = self.doubles(self.total_draws), question is not None
        if question is None:
            return
        self.keep_alive = comparison, question
        self.extents, self.entries = question.tails.extents, question.tails.entries
        self.slack, self.sides = question.tails.slack, question.sides
        self.limits, self.uncensored = question.limits, question.uncensored.view(np.uint8)
        self.whole_numbers, self.rows = question.whole_numbers, len(question.limits)
        self.in_sample = question.in_sample
        self.tails = <Model*>self.take(self.models * sizeof(Model))
        for k, model in enumerate(question.tails.models):
            values, projections, means = model.values, model.projections, model.means
            draw_weights, even = model.draw_weights, self.doubles(self.draws[k].padded)
            for t in range(self.draws[k].padded):
                even[t] = 0 if t < self.draws[k].count else -INFINITY
            self.tails[k] = Model(
                &values[0, 0], &projections[0, 0, 0], &means[0, 0, 0], &draw_weights[0], even,
                exp(comparison.log_probs[k]), 0, 0,
            )
        self.sorted_values = self.doubles(self.entries.shape[2])
        self.sorted_weights = self.doubles(self.entries.shape[2])

    cdef void start_row(self, Py_ssize_t row) noexcept nogil:
        cdef Source* source
        cdef int k
        self.row = row
        for k in range(self.models):
            source = &self.reader.sources[k]
            if source.is_table:
                source.held_count = 0
            else:
                self.reader.prepare(source, row, self.rows - row)

    cdef double weigh_candidate(self, double y) noexcept nogil:
        """Returns the effective draws. A y that no draw can produce leaves them as they are."""
        cdef Source* source
        cdef bint possible = False
        cdef int k
        for k in range(self.models):
            source = &self.reader.sources[k]
            if source.is_table:
                self.log_w[k] = self.reader.from_table(source, &self.row, 1, 1)
            else:
                self.log_w[k] = self.reader.from_bytecode(source, y)
            self.find_peak(k)
            possible |= self.shift[k] + self.draws[k].log_prob > -INFINITY
        for k in range(self.models):
            if not possible:
                self.log_w[k] = self.tails[k].even_log_w
                self.find_peak(k)
            self.weigh(k, 0)
        return self.read_moments(0)

    cdef double tied(self, double tail) noexcept nogil:
        """The greatest score that counts as equal to this one."""
        return max(tail, 0) * (1 + self.tolerance) + self.slack

    cdef double own_tail(self, double y, bint upper) noexcept nogil:
        """The candidate's, from the families' bytecode. Halts the team where it is NaN."""
        cdef const double* weights = self.exact_weights
        cdef const double* tails
        cdef double[2] sums
        cdef double total = 0, plain = 0
        cdef int k
        if self.in_sample:
            self.weigh_exactly(self.exact_weights)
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
                total += self.tails[k].probability * self.ops.dot(
                    self.tails[k].draw_weights, tails, self.draws[k].padded
                )
        if self.in_sample:
            total /= plain
        if isnan(total):
            self.halt()
        return total

    cdef Standing open_all(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.group.size):
            self.open_rows[i] = i
        return self.all_open()

    cdef void prepare_bounds(self, bint projected) noexcept nogil:
        """Sets each model's `moment_error`, and the norm of the `rest` of its weights."""
        cdef const double* moments
        cdef double explained, error
        cdef int k, j
        for k in range(self.models):
            if self.model_scale[k] == 0:
                continue
            for j in range(projected * self.draws[k].directions // DIRECTION_GROUP):
                self.ops.project(
                    &self.draws[k], self.weights[k], j * DIRECTION_GROUP, self.moments_of(k, 0), 1
                )
            moments, explained = self.moments_of(k, 0) + FIRST, 0
            error = self.error * sqrt(self.square[k])
            for j in range(1 + projected * self.draws[k].directions):
                explained += max(fabs(moments[j]) - error, 0) ** 2
            self.tails[k].moment_error = error
            self.tails[k].rest = sqrt(max(self.square[k] * (1 + 3 * self.error) - explained, 0))

    cdef double tail_in_logs(self, Py_ssize_t entry, Py_ssize_t row) noexcept nogil:
        cdef const double* weights = self.exact_weights
        cdef const double* reciprocals
        cdef Draws* draws
        cdef double log_scale, term, top = -INFINITY, plain = 0, weighted = 0
        cdef Py_ssize_t t
        cdef int k
        for k in range(self.models):
            draws = &self.draws[k]
            reciprocals = draws.table + row * draws.padded
            log_scale = draws.log_prob + self.shift[k] + draws.row_log[row]
            for t in range(draws.count if log_scale > -INFINITY else 0):
                if weights[t] == 0 or reciprocals[t] == 0:
                    continue
                term = log_scale + decode_log(weights[t]) + decode_log(reciprocals[t])
                if term > top:
                    plain, weighted, top = plain * exp(top - term), weighted * exp(top - term), term
                term = exp(term - top)
                plain += term
                weighted += term * self.tails[k].values[entry * draws.padded + t]
            weights += draws.padded
        return weighted / plain if plain > 0 else self.extents[entry, LEAST]

    cdef double exact_tail(self, Py_ssize_t entry, Py_ssize_t row) noexcept nogil:
        cdef const double* weights = self.exact_weights
        cdef Draws* draws
        cdef double[2] sums
        cdef double scale, top = -INFINITY, plain = 0, weighted = 0
        cdef int k
        if self.extents[entry, LEAST] == self.extents[entry, GREATEST]:
            return self.extents[entry, LEAST]
        for k in range(self.models):
            top = max(top, self.draws[k].log_prob + self.shift[k] + self.draws[k].row_log[row])
        for k in range(self.models):
            draws = &self.draws[k]
            scale = exp(draws.log_prob + self.shift[k] + draws.row_log[row] - top)
            if scale > 0:
                self.ops.weighted_sums(
                    weights, draws.table + row * draws.padded,
                    self.tails[k].values + entry * draws.padded, draws.padded, sums,
                )
                plain, weighted = plain + scale * sums[0], weighted + scale * sums[1]
            weights += draws.padded
        if plain > TRUSTED_SUM and weighted > TRUSTED_TAIL * plain:
            return weighted / plain
        return self.tail_in_logs(entry, row)

    cdef void tighten(self, Standing standing, int step) noexcept nogil:
        """Sets `low` and `high` of the open rows' scores."""
        cdef Py_ssize_t position, i, entry
        cdef double low, high
        cdef bint upper, both = self.sides[0] and self.sides[1]
        cdef int _turn
        if step == EXACTLY:
            self.weigh_exactly(self.exact_weights)
        else:
            self.prepare_bounds(step == ALONG_ALL)
        for position in range(standing.open_count):
            if step == EXACTLY and position % 256 == 255 and self.halted():
                return
            i, upper = self.open_rows[position], self.sides[1]
            if both:
                upper = self.extents[self.entry_of(i, True), CENTRE] < 0.5
            self.low[i] = self.high[i] = INFINITY
            for _turn in range(1 + both):
                entry = self.entry_of(i, upper)
                if step == EXACTLY:
                    low = high = self.exact_tail(entry, self.group.start + i)
                elif step == ALONG_ALL:
                    low, high = bound(self, entry, True)
                else:
                    low, high = bound(self, entry, False)
                self.low[i], self.high[i] = min(self.low[i], low), min(self.high[i], high)
                # The two tails sum to at least 1, but for a censored row's, which may be less.
                if high <= 0.5 and not self.uncensored[self.row]:
                    break
                upper = not upper

    cdef void close(self, Standing* standing, double least, double greatest) noexcept nogil:
        """Closes the rows surely below `least`, which count, and those surely above `greatest`."""
        cdef Py_ssize_t position, i, kept = 0
        for position in range(standing.open_count):
            i = self.open_rows[position]
            if self.high[i] < least:
                standing.below += self.weight_of(self.group.start + i)
            elif not self.low[i] > greatest:
                self.open_rows[kept] = i
                kept += 1
        standing.open_count = kept

    cdef Py_ssize_t count_up_to(self, double score) noexcept nogil:
        """The weight of the rows whose score is at most this one."""
        cdef Standing standing = self.open_all()
        cdef int step
        for step in range(EXACTLY + 1):
            if standing.open_count:
                self.tighten(standing, step)
                self.close(&standing, score, score)
        return standing.below + self.listed_weight(standing.open_count)

    cdef double statistic_of(self, Standing standing, const double* values) noexcept nogil:
        """The least of the open rows' values at which enough rows count to accept a candidate."""
        cdef Py_ssize_t position, i
        cdef Py_ssize_t needed = self.group.weight + 1 - self.group.turning_point - standing.below
        for position in range(standing.open_count):
            i = self.open_rows[position]
            self.sorted_values[position] = values[i]
            self.sorted_weights[position] = self.weight_of(self.group.start + i)
        if self.row_weights == NULL:
            return order_statistic(self.sorted_values, standing.open_count, needed - 1)
        return weighted_statistic(
            self.sorted_values, self.sorted_weights, standing.open_count, needed
        )

    cdef double threshold_at(self, int extent) noexcept nogil:
        """With every row's tail at one of its `extents`."""
        cdef Py_ssize_t i
        cdef int upper
        for i in range(self.group.size):
            self.low[i] = INFINITY
            for upper in range(2):
                if self.sides[upper]:
                    self.low[i] = min(self.low[i], self.extents[self.entry_of(i, upper), extent])
        return self.statistic_of(self.open_all(), self.low)

    cdef double threshold(self, double against) noexcept nogil:
        """The least score that is accepted. Unless `against` is NaN, any estimate will do that is
        on the same side of it."""
        cdef Standing standing = self.open_all()
        cdef double least = 0, greatest = 0
        cdef int step
        for step in range(EXACTLY + 1):
            self.tighten(standing, step)
            least = self.statistic_of(standing, self.low)
            greatest = max(least, self.statistic_of(standing, self.high))
            if least == greatest or against < least or against >= greatest:
                break
            self.close(&standing, least, greatest)
        return least / 2 + greatest / 2


cdef class TailRankWorker(TailScreen):
    """One candidate for each row."""

    cdef const double[:, :] y, own_tails
    cdef const Py_ssize_t[:, :] cases
    cdef double[:, :] results, ess
    cdef bint margins
    cdef Py_ssize_t rows_a_task

    cdef double own_score(self, double y) noexcept nogil:
        cdef double score = INFINITY
        cdef int upper
        for upper in range(2):
            if self.sides[upper] and self.own_tails is not None:
                score = min(score, self.own_tails[upper, self.row])
            elif self.sides[upper] and score > 0.5:
                score = min(score, self.own_tail(y, upper))
        return self.tied(score)

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t row, point
        cdef double y, score, least
        for row in range(task * self.rows_a_task, min((task + 1) * self.rows_a_task, self.rows)):
            self.start_row(row)
            for point in range(self.y.shape[1]):
                y, self.group = self.y[row, point], self.groups[self.cases[row, point]]
                if self.halted():
                    return
                if not self.limits[row, 0] <= y <= self.limits[row, 1] or (
                    self.whole_numbers and y != floor(y)
                ):
                    self.results[row, point] = -INFINITY if self.margins else 0
                    self.ess[row, point] = 0
                    continue
                self.ess[row, point], score = self.weigh_candidate(y), self.own_score(y)
                if not self.margins:
                    self.results[row, point] = self.count_up_to(score)
                elif self.group.turning_point > self.group.weight:
                    self.results[row, point] = 1
                else:
                    least = self.threshold(NAN)
                    self.results[row, point] = (score - least) / max(score + least, 1e-300)


def score_tails(comparison, sources, question, y, own_tails, cases, bint margins, int n_threads):
    """Compare G candidates in each of m > 0 rows. Returns None on meeting NaN or +inf.

    Parameters
    ----------
    comparison : Comparison, IN
    sources : list of K Bytecode with tails; or, where G is 1, any may be a (T, m, 1) table, IN
    question : TailQuestion, IN
    y : float64 (m, G), IN
    own_tails : float64 (2, m), or None where every source is bytecode, IN
        The candidates' P(Y <= y) and P(Y >= y).
    cases : intp (m, G), IN
        Each candidate's place among the comparison's groups.
    margins : bool

    Returns
    -------
    results : float64 (m, G)
        The weight of the rows that count. With `margins`, a number that is at least zero where the
        candidate is accepted, and -inf outside the outcome's limits.
    ess : float64 (m, G)
    """
    cdef Py_ssize_t rows_a_task = min(ROWS_A_TASK, (len(y) - 1) // n_threads + 1)
    cdef Py_ssize_t tasks = (len(y) - 1) // rows_a_task + 1
    cdef TailRankWorker worker
    results, ess = np.empty((2, *y.shape))
    workers = [TailRankWorker(comparison, sources, question) for _ in range(min(n_threads, tasks))]
    for worker in workers:
        worker.y, worker.own_tails, worker.cases = y, own_tails, cases
        worker.results, worker.ess = results, ess
        worker.margins, worker.rows_a_task = margins, rows_a_task
    return (results, ess) if run_team(workers, tasks) else None
