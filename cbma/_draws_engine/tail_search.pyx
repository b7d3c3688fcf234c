"""Finds sets under the tail score, without a grid, for the built-in families.

Each side's end is where the candidate's own tail crosses the threshold. The tail is monotone in y
and its slope is the predictive density, so Newton's method finds the crossing. The threshold
usually moves far more slowly, and then there is only one. Where it may not, the search also walks
away from that crossing both ways, until the tail is beyond anything that the threshold can be.
"""

import numpy as np

from libc.math cimport (
    INFINITY,
    NAN,
    ceil,
    copysign,
    exp,
    fabs,
    floor,
    isfinite,
    log,
    pow,
    rint,
    sqrt,
)

from cbma._draws_engine.reader cimport Source
from cbma._draws_engine.screen cimport Standing
from cbma._draws_engine.tail_screen cimport TailScreen
from cbma._native.piece_list cimport PieceList, collect
from cbma._native.roots cimport power_of_two_below
from cbma._native.simd cimport Register
from cbma._native.team cimport run_team

cdef enum:
    MOST_VISITS = 4096
    MOST_STEPS = 400
    ROWS_A_TASK = 8
cdef enum:
    LINEAR, LOG, LOGIT

# An end is placed to within this part of the draws' width, as under the density scores.
cdef double TOLERANCE = 5e-5, LATTICE = 1e-8
# A set that reaches these goes on for ever.
cdef double FARTHEST = 1e150, FARTHEST_COUNT = 2.0**52
# There is one crossing if the draws' centres span at most two widths, so that they form one bump;
# if a quarter of their effective number is left; and if the threshold moves at most a quarter as
# fast as the tail.
cdef double ONE_BUMP = 2, LEAST_SHARE = 0.25, MOST_DRIFT = 0.25
# A walk starts with this part of a width, and lengthens each step by this factor.
cdef double FIRST_STEP = 0.125, GROWTH = 1.05


cdef struct Visit:
    double y, tail, threshold, density, ess
    # Whether the tail being followed is large enough, and whether every side's is.
    bint passes, accepted


cdef inline double from_scale(double x, int scale) noexcept nogil:
    return x if scale == LINEAR else exp(x) if scale == LOG else 1 / (1 + exp(-x))


cdef inline double stretch(double y, int scale) noexcept nogil:
    """The slope of `from_scale` where its value is y."""
    return 1 if scale == LINEAR else y if scale == LOG else y * (1 - y)


cdef inline double halfway(double a, double b) noexcept nogil:
    """In logs, where the two are of very different sizes."""
    if (a > 0) == (b > 0) and 0 < 16 * min(fabs(a), fabs(b)) < max(fabs(a), fabs(b)):
        return copysign(sqrt(fabs(a)) * sqrt(fabs(b)), a)
    return a / 2 + b / 2


cdef class SearchWorker(TailScreen):
    cdef const Py_ssize_t[:] cases
    # Each hump's model, the registers of its centre and width, and its scale.
    cdef const Py_ssize_t[:, ::1] humps, typical_draws
    cdef double[::1] edge_ess
    cdef unsigned char[::1] unsure
    cdef Py_ssize_t rows_a_task, levels, cases_a_level
    cdef double all_draws
    cdef PieceList found

    # One set. The visits are in rising order of y.
    cdef Visit* visits
    cdef Py_ssize_t visit_count
    cdef double lowest, highest, width, narrowest
    cdef double[2] guesses
    cdef bint upper, steady

    def __init__(self, comparison, sources, question, cases, edge_ess, unsure, rows_a_task):
        super().__init__(comparison, sources, question)
        self.humps = np.array([
            (k, hump.centre, hump.width, hump.scale)
            for k, source in enumerate(sources) for hump in source.program.humps
        ], dtype=np.intp)
        self.typical_draws = np.array([model.typical_draws for model in question.tails.models])
        squares = [1 / table.effective_draws for table in comparison.models]
        self.all_draws = 1 / (np.exp(2 * comparison.log_probs) @ squares)
        self.cases, self.edge_ess, self.unsure = cases, edge_ess, unsure.view(np.uint8)
        self.rows_a_task, self.levels = rows_a_task, len(edge_ess) // len(cases)
        self.cases_a_level = len(comparison.groups) // self.levels
        self.visits = <Visit*>self.take(MOST_VISITS * sizeof(Visit))
        self.found = PieceList()

    cdef double threshold_of(self, int extent) noexcept nogil:
        """With each row at its tail with no candidate (0), its least (1) or its greatest (2)."""
        cdef Standing standing = self.open_all()
        cdef Py_ssize_t i
        cdef int upper
        for i in range(self.group.size):
            self.low[i] = INFINITY
            for upper in range(2):
                if self.sides[upper]:
                    self.low[i] = min(self.low[i], self.extents[self.entry_of(i, upper), extent])
        return self.statistic(standing, self.low)

    cdef bint survey(self) noexcept nogil:
        """Guesses each end from a few draws. Returns whether they form one bump."""
        cdef double level = min(self.threshold_of(0), 1)
        # Tukey's approximation to the normal quantile.
        cdef double z = 4.91 * (pow(level, 0.14) - pow(1 - level, 0.14))
        cdef double centre, width, first, mean, square, least, greatest, thinnest, weight, total = 0
        cdef double left = INFINITY, right = -INFINITY
        cdef Register centres, widths
        cdef Py_ssize_t h, j, k, t, count = self.typical_draws.shape[1]
        cdef int scale
        self.guesses[0], self.guesses[1], self.width, self.narrowest = 0, 0, 0, INFINITY
        for h in range(self.humps.shape[0]):
            k, scale = self.humps[h, 0], self.humps[h, 3]
            weight = self.tails[k].probability
            if weight < 1e-3 * level or weight == 0:
                continue
            centres = self.reader.sources[k].registers[self.humps[h, 1]]
            widths = self.reader.sources[k].registers[self.humps[h, 2]]
            first = centres.values[self.typical_draws[k, 0] * centres.step]
            mean, square, least, greatest, thinnest = 0, 0, INFINITY, -INFINITY, INFINITY
            for j in range(count):
                t = self.typical_draws[k, j]
                centre, width = centres.values[t * centres.step], widths.values[t * widths.step]
                mean += (centre - first) / count
                square += (width * width + (centre - first) * (centre - first)) / count
                least, greatest = min(least, centre), max(greatest, centre)
                thinnest = min(thinnest, width)
            centre, width = first + mean, sqrt(max(square - mean * mean, 0))
            self.guesses[0] += weight * from_scale(centre + z * width, scale)
            self.guesses[1] += weight * from_scale(centre - z * width, scale)
            self.width += weight * width * stretch(from_scale(centre, scale), scale)
            least, greatest = from_scale(least, scale), from_scale(greatest, scale)
            thinnest *= min(stretch(least, scale), stretch(greatest, scale))
            left, right = min(left, least), max(right, greatest)
            self.narrowest, total = min(self.narrowest, thinnest), total + weight
        self.guesses[0], self.guesses[1] = self.guesses[0] / total, self.guesses[1] / total
        self.width = self.width / total if 0 < self.width < INFINITY else 1
        self.narrowest = min(max(1e-3 * self.width, self.narrowest), self.width)
        if self.whole_numbers:
            self.width, self.narrowest = max(self.width, 1), max(self.narrowest, 1)
        return right - left <= ONE_BUMP * self.narrowest

    cdef double snapped(self, double y) noexcept nogil:
        """Within the limits, on a lattice far finer than the tolerance. Rounding in the parameters,
        which may differ with the size of a batch, then moves no end."""
        cdef double room = min(y - self.lowest, self.highest - y)
        cdef double step = power_of_two_below(LATTICE * min(self.narrowest, room))
        if step > 2.0**-52 * fabs(y) and not self.whole_numbers:
            y = rint(y / step) * step
        return min(max(self.lowest, y), self.highest)

    cdef void record(self, Visit visit) noexcept nogil:
        cdef Py_ssize_t place = self.visit_count
        if place == MOST_VISITS:
            return
        while place and self.visits[place - 1].y > visit.y:
            self.visits[place] = self.visits[place - 1]
            place -= 1
        self.visits[place] = visit
        self.visit_count += 1

    cdef Visit visit(self, double y, bint exactly) noexcept nogil:
        cdef Visit visit
        visit.y = y = self.snapped(y)
        visit.ess, visit.tail = self.weigh_candidate(y), self.tied(self.own_tail(y, self.upper))
        visit.density = self.density()
        cdef bint other_matters = self.sides[not self.upper] and visit.tail > 0.5
        visit.threshold = self.threshold(NAN if exactly or other_matters else visit.tail)
        visit.passes = visit.accepted = visit.tail >= visit.threshold
        if visit.passes and other_matters:
            visit.accepted = self.tied(self.own_tail(y, not self.upper)) >= visit.threshold
        self.record(visit)
        return visit

    cdef double newton_step(self, Visit visit) noexcept nogil:
        """In the log of the tail, which is close to straight. Not finite where it is unknown."""
        cdef double step = log(visit.threshold / visit.tail) * visit.tail / visit.density
        return -step if self.upper else step

    cdef double tolerance_at(self, Visit visit) noexcept nogil:
        if self.whole_numbers:
            return 1
        cdef double width = self.narrowest
        if 0 < visit.tail < width * visit.density:
            width = visit.tail / visit.density
        return max(TOLERANCE * width, 4e-16 * fabs(visit.y))

    cdef Visit cross(self, Visit last, Visit other) noexcept nogil:
        """Closes in on a crossing from `last`. `other` lies past it, or has a y of NaN."""
        cdef Visit visit
        cdef double y, step, tolerance, direction, gap, reach = 2 * self.width, before = INFINITY
        cdef bint measured = False
        cdef int turn
        for turn in range(MOST_STEPS):
            tolerance, gap = self.tolerance_at(last), fabs(other.y - last.y)
            direction = -1 if last.passes != self.upper else 1
            direction = copysign(1, other.y - last.y) if isfinite(gap) else direction
            if gap <= tolerance or self.halted():
                break
            if last.y == (self.lowest if direction < 0 else self.highest):
                break
            step = direction * self.newton_step(last)
            if self.whole_numbers:
                step = max(floor(step + (1 if last.passes else 0.5)), 1) if step >= 0 else NAN
            elif 0 <= step < 0.5 * tolerance and measured and self.steady and last.tail < 0.49:
                # The threshold drifts too slowly for the crossing to be twice as far off.
                last.y = self.snapped(last.y + direction * (2 * step + 0.05 * tolerance))
                last.passes = last.accepted = not last.passes
                self.record(last)
                break
            elif 0 <= step < 0.5 * tolerance:
                step = 0.9 * tolerance
            if isfinite(gap):
                y = last.y + direction * step
                if not (0 < step < gap and step <= before / 2):
                    y = halfway(last.y, other.y)
            elif last.threshold == 0:
                y = direction * INFINITY
            else:
                if not (0 < step < reach and (turn < 4 or step < before / 2)):
                    step, reach = reach, reach * 4 * (turn + 1)
                y = last.y + direction * max(step, tolerance)
            y = floor(y) if self.whole_numbers else y
            visit, before = self.visit(y, not self.whole_numbers), fabs(y - last.y)
            self.steady &= (
                fabs(visit.threshold - last.threshold) <= MOST_DRIFT * fabs(visit.tail - last.tail)
            )
            if visit.passes != last.passes:
                other = last
            last, measured = visit, True
        return last

    cdef void walk(self, Visit last, double direction) noexcept nogil:
        cdef bint rising = (direction > 0) != self.upper
        cdef double beyond = self.threshold_of(2 if rising else 1)
        cdef double moved, step = FIRST_STEP * self.narrowest
        cdef Visit visit
        cdef int turn
        for turn in range(MOST_STEPS):
            if last.tail >= beyond if rising else last.tail < beyond or last.tail <= self.slack:
                return
            if last.y == (self.lowest if direction < 0 else self.highest) or self.halted():
                return
            visit = self.visit(
                last.y + direction * (ceil(step) if self.whole_numbers else step), False
            )
            if visit.passes != last.passes:
                self.cross(visit, last)
            # A threshold that moves by more than the margin could cross and come back in a step.
            moved = fabs(visit.threshold - last.threshold)
            if turn < MOST_STEPS // 4 and fabs(visit.tail - visit.threshold) < 2 * moved:
                step = max(step / 2, FIRST_STEP * self.narrowest / 4)
            else:
                step *= GROWTH
            last = visit

    cdef void add_pieces(self, Py_ssize_t slot) noexcept nogil:
        """A continuous piece ends at the rejected neighbours, so it loses no accepted y."""
        cdef Py_ssize_t j, last = self.visit_count - 1, outward = not self.whole_numbers
        cdef double lower = self.limits[self.row, 0], ess = INFINITY
        cdef Visit* visits = self.visits
        for j in range(self.visit_count):
            if not visits[j].accepted:
                continue
            if j and not visits[j - 1].accepted:
                lower, ess = visits[j - outward].y, min(ess, visits[j].ess)
            if j == last:
                self.found.add(slot, lower, self.limits[self.row, 1])
            elif not visits[j + 1].accepted:
                self.found.add(slot, lower, visits[j + outward].y)
                ess = min(ess, visits[j].ess)
        self.edge_ess[slot] = ess if ess < INFINITY else NAN
        self.unsure[slot] = self.visit_count == MOST_VISITS

    cdef void search(self, Py_ssize_t slot) noexcept nogil:
        cdef bint one_bump = self.survey() and not self.in_sample
        cdef Visit end, unknown
        cdef double guess
        cdef int upper
        unknown.y, self.visit_count = NAN, 0
        for upper in range(2):
            if not self.sides[upper]:
                continue
            self.upper, self.steady = upper, one_bump
            guess = self.guesses[upper] if isfinite(self.guesses[upper]) else 0
            guess = floor(guess + 0.5) if self.whole_numbers else guess
            end = self.cross(self.visit(guess, not self.whole_numbers), unknown)
            if not self.steady or end.ess < LEAST_SHARE * self.all_draws:
                self.steady = False
                self.walk(end, -1)
                self.walk(end, 1)
        self.add_pieces(slot)

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef double farthest = FARTHEST_COUNT if self.whole_numbers else FARTHEST
        cdef Source* source
        cdef Py_ssize_t row, level
        cdef int k
        for row in range(task * self.rows_a_task, min((task + 1) * self.rows_a_task, self.rows)):
            self.start_row(row)
            for k in range(self.models):
                source = &self.reader.sources[k]
                self.reader.run(source, source.row_end, source.landmark_end)
            self.lowest = max(self.limits[row, 0], -farthest)
            self.highest = min(self.limits[row, 1], farthest)
            if not self.whole_numbers:
                # A limit may hold a pole or an atom, which gets a verdict of its own.
                self.lowest += max(4e-16 * fabs(self.lowest), 1e-300)
                self.highest -= max(4e-16 * fabs(self.highest), 1e-300)
            for level in range(self.levels):
                self.group = self.groups[level * self.cases_a_level + self.cases[row]]
                if self.group.turning_point <= self.group.weight and not self.halted():
                    self.search(level * self.rows + row)


def search_tails(comparison, bytecodes, question, cases, Py_ssize_t levels, int n_threads):
    """As `search.search_sets`, for a `TailQuestion` and bytecode with tails."""
    cdef Py_ssize_t count = len(cases)
    cdef Py_ssize_t rows_a_task = min(ROWS_A_TASK, (count - 1) // n_threads + 1)
    cdef Py_ssize_t tasks = (count - 1) // rows_a_task + 1
    cdef SearchWorker worker
    edge_ess, unsure = np.full(levels * count, np.nan), np.zeros(levels * count, dtype=bool)
    workers = [
        SearchWorker(comparison, bytecodes, question, cases, edge_ess, unsure, rows_a_task)
        for _ in range(min(n_threads, tasks))
    ]
    if not run_team(workers, tasks):
        return None
    return (*collect([worker.found for worker in workers]), edge_ess, unsure)
