"""Finds each new row's set without a grid, for the built-in likelihood families.

It walks outward from the middle in steps set by the draws' own widths, until no draw is likely
enough for anything further out to be accepted. Then it closes in on each change of verdict.
Every verdict is the rank kernel's own; docs/guarantees.md says what the walk can miss.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, floor, fmin, isnan, log, rint, sqrt

from cbma._native.piece_list cimport PieceList, collect
from cbma._native.roots cimport Bracket, Probe, tighten, open_bracket, power_of_two_below, propose
from cbma._native.selection cimport order_statistic
from cbma.sampled._reader cimport Source
from cbma.sampled._screen cimport Screen, Standing
from cbma._native.simd cimport GAUSSIAN, INSTRUCTION_WIDTH, SHIFT, Gaussian, Register
from cbma._native.team cimport run_team

cdef Py_ssize_t ROWS_A_TASK = 8
# Ends lie within this share of the narrowest draw's width.
cdef double TOLERANCE = 1e-4
# However narrow a draw is, a model's range of centres is crossed in at most this many steps.
cdef double MOST_STEPS = 2048
# Away from a model's centres, its steps may grow to this share of the distance.
cdef double GROWTH = 0.125
# The walk stops this many widths out, and takes the verdict there to hold for the rest.
cdef double HORIZON = 1e12
cdef double LOG_HORIZON = 60
cdef double LARGEST_MARGIN = 700
cdef Py_ssize_t MOST_DIVISIONS = 5


cdef struct Landmarks:
    # Centres and widths are those of log y for a family on the log scale.
    double low, high, narrowest, step
    double lowest_mode, highest_mode


cdef struct Visit:
    Probe probe
    double ess, log_peak


cdef class SearchWorker(Screen):
    cdef const Py_ssize_t[::1] row_groups
    cdef double[::1] edge_ess
    cdef PieceList found
    cdef Landmarks* landmarks
    cdef double* exact_weights
    cdef double* scratch
    cdef Gaussian* gaussians
    cdef bint* has_log_w
    cdef Visit* visits
    cdef Py_ssize_t row, rows_a_task, capacity
    cdef bint whole_numbers, measured
    cdef double lowest, least_step, piece_start

    def __init__(self, comparison, formulas, row_groups, edge_ess, rows_a_task):
        super().__init__(comparison, formulas, 1)
        self.row_groups, self.edge_ess, self.rows_a_task = row_groups, edge_ess, rows_a_task
        self.found = PieceList()
        self.whole_numbers = formulas[0].whole_numbers
        self.least_step = 1 if self.whole_numbers else 2.0 ** -1000
        self.lowest = min([formula.support[0] for formula in formulas])
        self.landmarks = <Landmarks*>self.take(self.models * sizeof(Landmarks))
        self.exact_weights = self.doubles(self.total_draws)
        self.scratch = self.doubles(self.draws[0].row_stride)
        self.has_log_w = <bint*>self.take(self.models * sizeof(bint))
        self.gaussians = <Gaussian*>self.take(self.models * sizeof(Gaussian))
        cdef int k
        for k in range(self.models):
            self.gaussians[k].values = <float*>self.take(3 * self.draws[k].padded * sizeof(float))
        # Room for every model's range, at the finest spacing, and for the way to the horizon.
        self.capacity = self.models * <Py_ssize_t>(4 * MOST_STEPS + 8192)
        self.visits = <Visit*>self.take(self.capacity * sizeof(Visit))

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t row, start = task * self.rows_a_task
        cdef Py_ssize_t stop = min(start + self.rows_a_task, self.row_groups.shape[0])
        cdef int k
        for row in range(start, stop):
            self.row, self.group = row, self.groups[self.row_groups[row]]
            self.edge_ess[row] = NAN
            if self.group.rank_threshold > 0 and not self.halted():
                for k in range(self.models):
                    self.reader.prepare(&self.reader.sources[k], row, stop - row)
                    self.measure(k)
                self.measured = True
                self.search()

    cdef void range_of(self, Source* source, int output, double* low, double* high) noexcept nogil:
        cdef Register values = source.registers[output]
        self.ops.extremes(values.values, source.count if values.step else 1, low, high)

    cdef void measure(self, int k) noexcept nogil:
        cdef Source* source = &self.reader.sources[k]
        cdef Landmarks* marks = &self.landmarks[k]
        cdef double widest
        self.ops.run_formula(
            source.code + INSTRUCTION_WIDTH * source.row_end, source.landmark_end - source.row_end,
            source.registers, source.padded,
        )
        self.range_of(source, source.centre, &marks.low, &marks.high)
        self.range_of(source, source.width, &marks.narrowest, &widest)
        marks.lowest_mode, marks.highest_mode = marks.low, marks.high
        if source.mode != source.centre:
            self.range_of(source, source.mode, &marks.lowest_mode, &marks.highest_mode)
        if source.highest < INFINITY:
            marks.high = marks.highest_mode = source.highest
        marks.step = marks.narrowest
        # Draws that differ much from each other can make finer structure than any one of them.
        if marks.high - marks.low > 2.5 * marks.narrowest or widest > 2 * marks.narrowest:
            marks.step = max(marks.narrowest / 2, (marks.high - marks.low) / MOST_STEPS)
        if marks.step > max(2 * marks.narrowest, self.least_step):
            # Steps this long pass over whole draws. Reporting no effective draws gives a warning.
            self.edge_ess[self.row] = 0
        cdef const int* code = source.code + INSTRUCTION_WIDTH * source.landmark_end
        if self.is_gaussian(k):
            self.ops.prepare_gaussian(
                &self.draws[k], source.registers[code[3]].values, source.registers[code[4]].values,
                source.registers[code[5]].values, marks.low / 2 + marks.high / 2,
                marks.high / 2 - marks.low / 2, source.row_end > 0 or not self.measured,
                &self.gaussians[k],
            )

    cdef bint is_gaussian(self, int k) noexcept nogil:
        """Whether model k's whole formula for a y is one gaussian about its centre."""
        cdef Source* source = &self.reader.sources[k]
        cdef const int* code = source.code + INSTRUCTION_WIDTH * source.landmark_end
        return (
            source.point_end == source.landmark_end + 1 and code[0] == GAUSSIAN and code[2] == 0
            and code[3] == source.centre and source.registers[code[4]].step != 0
            and source.registers[code[5]].step != 0 and not self.draws[k].weighted
        )

    cdef double load(self, int k, double y) noexcept nogil:
        self.log_w[k] = self.reader.from_formula(&self.reader.sources[k], y)
        self.has_log_w[k] = True
        return self.find_peak(k)

    cdef double weigh_at(self, int k, double y) noexcept nogil:
        """Fills model k's weights and moments, and returns a bound on its largest log weight."""
        cdef double peak, error = -1
        cdef double* moments = self.moments_of(k, 0)
        if self.is_gaussian(k):
            error = self.ops.weigh_gaussian(
                &self.draws[k], &self.gaussians[k], y, self.weights[k], moments, self.stride
            )
        if error < 0:
            peak = self.load(k, y)
            self.weigh(k, 0)
            return peak
        self.has_log_w[k], self.extra_error = False, max(self.extra_error, error)
        return moments[SHIFT * self.stride] + error

    cdef double step_from(self, double y, double direction) noexcept nogil:
        """The longest step that passes over no model's features. Infinite past the horizon."""
        cdef Landmarks* marks
        cdef double place, distance, step, shortest = INFINITY
        cdef bint leaving, within_horizon = False
        cdef int k
        for k in range(self.models):
            marks = &self.landmarks[k]
            if self.draws[k].log_prob == -INFINITY:
                continue
            place = y
            if self.reader.sources[k].log_scale:
                place = log(y) if y > 0 else -INFINITY
            distance = max(marks.low - place, place - marks.high, 0)
            leaving = (place > marks.high) == (direction > 0) and distance > 0
            step = max(marks.step, GROWTH * distance)
            if not self.reader.sources[k].log_scale:
                within_horizon |= not leaving or distance < HORIZON * max(marks.step, 1e-300)
            elif distance < LOG_HORIZON:
                within_horizon, step = True, fabs(y * expm1(direction * step))
            elif leaving:
                continue
            else:
                within_horizon = True
                step = fabs(exp(marks.low - LOG_HORIZON + 1 if direction > 0 else marks.high) - y)
            shortest = min(shortest, step)
        if not within_horizon:
            return INFINITY
        return max(shortest, self.least_step, 1e-15 * fabs(y))

    cdef double finest_width(self, double y) noexcept nogil:
        cdef double width, finest = INFINITY
        cdef int k
        for k in range(self.models):
            width = self.landmarks[k].narrowest
            if self.reader.sources[k].log_scale:
                width *= exp(self.landmarks[k].low)
                width = min(width, self.landmarks[k].narrowest * y) if y > 0 else width
            finest = min(finest, width)
        return finest

    cdef double envelope(self, double y) noexcept nogil:
        """A bound on every log weight at y, from the ranges of gaussians' parameters alone."""
        cdef double z, peak = -INFINITY
        cdef int k
        for k in range(self.models):
            if not self.is_gaussian(k):
                return INFINITY
            z = max(self.landmarks[k].low - y, y - self.landmarks[k].high, 0)
            z *= self.gaussians[k].least_inverse_width
            peak = max(peak, self.gaussians[k].top - z * z)
        return peak

    cdef Visit visit(self, double y) noexcept nogil:
        """The verdict on y, as the sign of a margin that estimates log(score / threshold)."""
        cdef Visit visit = Visit(Probe(y, -LARGEST_MARGIN), 0, -INFINITY)
        cdef Py_ssize_t i, computed, count = self.group.size, rank = self.group.rank_threshold - 1
        cdef double margin, unit
        cdef Standing standing = self.all_open()
        cdef bint among_all
        cdef int k
        self.extra_error = 0
        for k in range(self.models):
            visit.log_peak = max(self.weigh_at(k, y), visit.log_peak)
        visit.ess = self.read_moments(0)
        unit = self.target.score
        if self.target.square == 0:
            return visit

        among_all = self.settle_by_spread(&standing, 0)
        if not among_all:
            count, rank = standing.open_count, rank - standing.counted
            if not self.project_and_settle(&standing, 0) and not (
                standing.open_count < 64 and self.settle_by_float32_products(&standing)
            ):
                for k in range(self.models):
                    if not self.has_log_w[k]:
                        self.load(k, y)
                computed = standing.open_count
                self.weigh_exactly(self.exact_weights)
                self.settle_by_products(&standing, self.exact_weights, False)
                for i in range(computed):
                    self.low[self.open_rows[i]] *= unit
                    self.high[self.open_rows[i]] = self.low[self.open_rows[i]]
        for i in range(count):
            self.scratch[i] = self.middle(i if among_all else self.open_rows[i])

        margin = fabs(log(unit / order_statistic(self.scratch, count, rank)))
        margin = 1 if isnan(margin) else min(max(margin, 1e-300), LARGEST_MARGIN)
        visit.probe.margin = margin if standing.counted >= self.group.rank_threshold else -margin
        return visit

    cdef inline double middle(self, Py_ssize_t i) noexcept nogil:
        return (self.low[i] + self.high[i]) / 2

    cdef Py_ssize_t walk(self, Py_ssize_t count, double direction) noexcept nogil:
        """Adds visits beyond the last one, and returns their new number."""
        cdef double y, step, grain, peak, last_mode = -direction * INFINITY
        cdef Visit last
        cdef int k
        for k in range(self.models):
            if direction > 0:
                last_mode = max(last_mode, self.landmarks[k].highest_mode)
            else:
                last_mode = min(last_mode, self.landmarks[k].lowest_mode - self.whole_numbers)
        while count < self.capacity and not self.halted():
            last = self.visits[count - 1]
            # Past every mode all weights only fall, and a score is at most the largest of them.
            if (last.probe.y - last_mode) * direction >= 0 and (
                last.log_peak + 2 * self.tolerance < self.group.log_floor
                or last.log_peak == -INFINITY
            ):
                break
            step = self.step_from(last.probe.y, direction)
            grain = max(power_of_two_below(step / 8), self.least_step)
            y = direction * floor((direction * last.probe.y + step) / grain) * grain
            if self.whole_numbers:
                y = max(y, self.lowest)
            elif y == 0 and direction < 0:
                y = -grain / 1024 if self.lowest < 0 else NAN
            if not (fabs(y) < 1e300 and y >= self.lowest) or y == last.probe.y:
                break
            # Well past an edge, a verdict is all that is needed.
            peak = self.envelope(y) if last.probe.margin < -1 else INFINITY
            if peak + 2 * self.tolerance < self.group.log_floor:
                self.visits[count] = Visit(Probe(y, -LARGEST_MARGIN), 0, peak)
            else:
                self.visits[count] = self.visit(y)
            count += 1
        return count

    cdef void search(self) noexcept nogil:
        cdef Py_ssize_t i, count
        cdef double start, grain
        cdef int k, best = 0
        for k in range(self.models):
            if self.draws[k].log_prob > self.draws[best].log_prob:
                best = k
        start = self.landmarks[best].low / 2 + self.landmarks[best].high / 2
        if self.reader.sources[best].log_scale:
            start = exp(start)
        grain = max(power_of_two_below(self.finest_width(start) / 8), self.least_step)
        start = rint(start / grain) * grain if fabs(start) < 1e15 * grain else start
        self.visits[0] = self.visit(start if start != 0 or self.whole_numbers else grain)

        count = self.walk(1, -1)
        for i in range(count // 2):
            self.visits[i], self.visits[count - 1 - i] = self.visits[count - 1 - i], self.visits[i]
        count = self.walk(count, 1)

        self.piece_start = self.lowest if self.lowest < 0 else 0
        for i in range(count - 1):
            self.between(
                self.visits[i], self.visits[i + 1], self.neighbour(i, count), MOST_DIVISIONS,
                self.visits[i + 1].probe.y - self.visits[i].probe.y,
            )
        if self.visits[0].probe.margin >= 0 and self.whole_numbers:
            self.edge_ess[self.row] = fmin(self.edge_ess[self.row], self.visits[0].ess)
        if self.visits[count - 1].probe.margin >= 0:
            self.found.add(self.row, self.piece_start, INFINITY)

    cdef Probe neighbour(self, Py_ssize_t i, Py_ssize_t count) noexcept nogil:
        """A third probe beside visits i and i + 1, on their accepted side where there is one."""
        if i + 2 < count and (i == 0 or self.visits[i + 1].probe.margin >= 0):
            return self.visits[i + 2].probe
        return self.visits[max(i - 1, 0)].probe

    cdef void between(
        self, Visit left, Visit right, Probe third, Py_ssize_t divisions, double step
    ) noexcept nogil:
        """Records the edges between two visits, which are part of one `step` of the walk."""
        cdef double width = right.probe.y - left.probe.y
        cdef double y = left.probe.y + width / 2
        cdef Visit middle
        if self.whole_numbers:
            y = floor(y)
        if self.halted():
            return
        if (left.probe.margin >= 0) != (right.probe.margin >= 0):
            self.find_edge(left, right, third)
            return
        # A margin that bends four times as sharply as a normal's could cross zero and come back.
        if sqrt(fabs(left.probe.margin)) + sqrt(fabs(right.probe.margin)) > sqrt(2) * width / step:
            return
        if divisions > 0 and left.probe.y < y < right.probe.y and (y != 0 or self.whole_numbers):
            middle = self.visit(y)
            self.between(left, middle, right.probe, divisions - 1, step)
            self.between(middle, right, left.probe, divisions - 1, step)

    cdef void find_edge(self, Visit left, Visit right, Probe third) noexcept nogil:
        cdef bint opens = right.probe.margin >= 0
        cdef double y, ess = right.ess if opens else left.ess
        cdef double step = power_of_two_below(TOLERANCE * self.finest_width(left.probe.y))
        cdef Bracket bracket = open_bracket(
            left.probe, right.probe, 1 if self.whole_numbers else max(step, self.least_step)
        )
        cdef Visit visit
        if third.y != left.probe.y and third.y != right.probe.y:
            bracket.recent[2], bracket.known = third, 3
        while propose(&bracket, &y) and not self.halted():
            # A density may be infinite at the very end of its support.
            visit = self.visit(y if y != 0 or self.whole_numbers else -1e-300)
            visit.probe.y = y
            tighten(&bracket, visit.probe)
            if visit.probe.margin >= 0:
                ess = visit.ess
        self.edge_ess[self.row] = fmin(self.edge_ess[self.row], ess)
        # A continuous set ends at the rejected neighbour, so that it never loses an accepted y.
        y = bracket.left.y if opens != self.whole_numbers else bracket.right.y
        if opens:
            self.piece_start = y
        else:
            self.found.add(self.row, self.piece_start, y)


def search_sets(comparison, formulas, row_groups, int n_threads):
    """Find the sets of m > 0 rows. Returns None on meeting NaN or +inf.

    Parameters
    ----------
    comparison : Comparison, IN
    formulas : list of K Formula for the m rows, IN
    row_groups : intp (m,), IN

    Returns
    -------
    rows : intp (P,)
    ends : float64 (P, 2)
        Rows whose group needs no training score at all get no piece.
    edge_ess : float64 (m,)
    """
    cdef Py_ssize_t count = len(row_groups)
    cdef Py_ssize_t rows_a_task = min(ROWS_A_TASK, (count - 1) // n_threads + 1)
    cdef Py_ssize_t tasks = (count - 1) // rows_a_task + 1
    cdef SearchWorker worker
    edge_ess = np.empty(count)
    workers = [
        SearchWorker(comparison, formulas, row_groups, edge_ess, rows_a_task)
        for _ in range(min(n_threads, tasks))
    ]
    if not run_team(workers, tasks):
        return None
    return (*collect([worker.found for worker in workers]), edge_ess)
