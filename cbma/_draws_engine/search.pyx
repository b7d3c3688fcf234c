"""The thorough search, under any score, for the sets that the pass in `_kernels` leaves open.

Every verdict is the rank kernel's own. A row's search keeps its visits in order of y, and has
four stages:

1. `walk` outward in steps set by the draws' widths, until nothing further can be accepted.
2. `subdivide` the steps over which the margin could have crossed zero and come back.
3. `chase_extremes`: follow each peak of a rejected stretch, and each dip of an accepted one,
   until it changes the verdict or is seen not to. A set far narrower than a step is such a peak.
4. `record_pieces`, closing in on each change of verdict.

Atoms are left to the caller. docs/guarantees.md says what the search can miss.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, floor, fmin, nextafter, rint, sqrt
from libc.string cimport memmove

from cbma._draws_engine.margin cimport MarginWorker, Visit
from cbma._draws_engine.reader cimport LINEAR, Reader, Source, outcome_at, stretch, z_of
from cbma._draws_engine.tail_screen cimport GREATEST, LEAST
from cbma._native.numerics cimport (
    Bracket,
    Probe,
    open_bracket,
    power_of_two_below,
    propose,
    tighten,
)
from cbma._native.simd cimport INSTRUCTION_WIDTH, LOG_GAUSSIAN, OPERATION, Register
from cbma._native.team cimport Arena, PieceList, collect, run_team

# However narrow a draw is, a hump's range of centres is crossed in at most this many steps.
cdef double MOST_STEPS = 2048
# Away from a hump's centres, its steps may grow to this part of the distance.
cdef double GROWTH = 0.125
# A walk stops this many steps out, or this far in logs, and its last verdict holds for the rest.
cdef double HORIZON = 1e12
cdef double LOG_HORIZON = 60
# Room for crossing a hump at the finest spacing, and for the way to the horizon.
cdef Py_ssize_t VISITS_A_HUMP = <Py_ssize_t>(4 * MOST_STEPS + 8192)
cdef Py_ssize_t ROWS_A_TASK = 8
# Ends lie within this part of the narrowest draw's width, or of their own piece if that is less.
cdef double TOLERANCE = 1e-4
# No piece is looked for below this part of that width: the tie tolerance makes each one wider.
cdef double FINEST_PIECE = 1e-7
# A step is cut into at most this many parts, except beside a limit of the support.
cdef double MOST_PARTS = 32
# Where the draws disagree, a margin may move this far in a step, whatever its trend: half of what a
# normal's does at one deviation, in half a width. A step is then cut into up to this many parts.
cdef double DRIFT = 0.25, MOST_ROUGH_PARTS = 128
# A concave margin rises no further than its chords do when extended. This allows four times that.
cdef double OVERSHOOT = 4
cdef double GOLDEN_SECTION = 0.381966


# One hump of one model, over all its draws. A `z` is y on the hump's own scale.
cdef struct Hump:
    int model, scale, centre_register, width_register, mode_register
    double low_z, high_z, narrowest_in_z, step_in_z
    double lowest_mode, highest_mode


cdef class StepSizes(Arena):
    """Where the draws of one new row put y, and how long a step passes over none of their features.

    Each hump has its own scale: y, log y or logit y. Names with `z` in them are on that scale, and
    all others are in the units of y. The models come in the order given, likeliest first.
    """

    cdef Reader reader
    cdef Hump* humps
    cdef int hump_count
    # Each model's two registers for the ends of its support.
    cdef int* limit_registers
    cdef bint whole_numbers
    # For the row last surveyed. It is `too_fine` where a step passes over whole draws.
    cdef double least_step, lowest, highest, lowest_mode, highest_mode
    cdef bint too_fine
    # Whether the draws, or the models, put y in different places or give it different widths.
    cdef bint draws_disagree

    def __init__(self, Reader reader, bytecodes, order):
        humps = [(k, hump) for k in order for hump in bytecodes[k].program.humps]
        self.reader, self.hump_count = reader, len(humps)
        self.whole_numbers = bytecodes[0].whole_numbers
        self.least_step = 1 if self.whole_numbers else 2.0 ** -1000
        self.humps = <Hump*>self.take(len(humps) * sizeof(Hump))
        for position, (k, hump) in enumerate(humps):
            self.humps[<int>position] = Hump(
                k, hump.scale, hump.centre, hump.width, hump.mode, 0, 0, 0, 0, 0, 0
            )
        self.limit_registers = <int*>self.take(2 * len(bytecodes) * sizeof(int))
        for position, limit in enumerate([n for f in bytecodes for n in f.program.limits]):
            self.limit_registers[<int>position] = limit

    cdef void range_of(self, int k, int values, double* low, double* high) noexcept nogil:
        cdef Register held = self.reader.sources[k].registers[values]
        cdef Py_ssize_t count = self.reader.sources[k].count if held.step else 1
        self.reader.ops.extremes(held.values, count, low, high)

    cdef void survey(self) noexcept nogil:
        """Reads the landmarks of the row that the reader has prepared."""
        cdef Hump* hump
        cdef double low, high, widest, spread, left = INFINITY, right = -INFINITY, broadest = 0
        cdef int k, j
        self.lowest = self.lowest_mode = INFINITY
        self.highest = self.highest_mode = -INFINITY
        self.too_fine = False
        for k in range(self.reader.models):
            self.reader.run(
                &self.reader.sources[k], self.reader.sources[k].row_end,
                self.reader.sources[k].landmark_end,
            )
            self.range_of(k, self.limit_registers[2 * k], &low, &high)
            self.lowest = min(self.lowest, low)
            self.range_of(k, self.limit_registers[2 * k + 1], &low, &high)
            self.highest = max(self.highest, high)
        for j in range(self.hump_count):
            hump = &self.humps[j]
            self.range_of(hump.model, hump.centre_register, &hump.low_z, &hump.high_z)
            self.range_of(hump.model, hump.width_register, &hump.narrowest_in_z, &widest)
            hump.lowest_mode, hump.highest_mode = hump.low_z, hump.high_z
            if hump.mode_register != hump.centre_register:
                self.range_of(hump.model, hump.mode_register, &hump.lowest_mode, &hump.highest_mode)
            self.lowest_mode = min(self.lowest_mode, hump.lowest_mode - self.whole_numbers)
            self.highest_mode = max(self.highest_mode, hump.highest_mode + self.whole_numbers)
            spread, hump.step_in_z = hump.high_z - hump.low_z, hump.narrowest_in_z
            # Draws that differ much from each other can make finer structure than any one has.
            if spread > 2.5 * hump.narrowest_in_z or widest > 2 * hump.narrowest_in_z:
                hump.step_in_z = max(hump.narrowest_in_z / 2, spread / MOST_STEPS)
            if hump.step_in_z > max(2 * hump.narrowest_in_z, self.least_step):
                self.too_fine = True
            left = min(left, outcome_at(hump.scale, hump.low_z))
            right = max(right, outcome_at(hump.scale, hump.high_z))
            broadest = max(broadest, widest * stretch(hump.scale, right))
        low = self.finest_width(left)
        self.draws_disagree = right - left > 2.5 * low or broadest > 2 * low

    cdef double step_from(self, double y, double direction) noexcept nogil:
        """The longest step that passes over no hump's features. Infinite past the horizon."""
        cdef Hump* hump
        cdef double z, next_z, z_away, step_in_z, shortest = INFINITY
        cdef bint leaving, within_horizon = False
        cdef int j
        for j in range(self.hump_count):
            hump = &self.humps[j]
            z = z_of(hump.scale, y)
            z_away = max(hump.low_z - z, z - hump.high_z, 0)
            leaving = (z > hump.high_z) == (direction > 0) and z_away > 0
            step_in_z = max(hump.step_in_z, GROWTH * z_away)
            if hump.scale == LINEAR:
                within_horizon |= not leaving or (
                    z_away < HORIZON * max(hump.step_in_z, self.least_step)
                )
                shortest = min(shortest, step_in_z)
                continue
            if z_away < LOG_HORIZON:
                next_z = z + direction * step_in_z
            elif leaving:
                continue
            elif direction > 0:
                next_z = hump.low_z - LOG_HORIZON + 1
            else:
                next_z = hump.high_z + min(LOG_HORIZON - 1, 30 - hump.high_z)
            within_horizon = True
            shortest = min(shortest, fabs(outcome_at(hump.scale, next_z) - y))
        return max(shortest, self.least_step, 1e-15 * fabs(y)) if within_horizon else INFINITY

    cdef double finest_width(self, double y) noexcept nogil:
        """The width of the narrowest feature that any draw has, there or at y."""
        cdef Hump* hump
        cdef double units, finest = INFINITY
        cdef int j
        for j in range(self.hump_count):
            hump = &self.humps[j]
            units = min(
                stretch(hump.scale, outcome_at(hump.scale, hump.low_z)),
                stretch(hump.scale, outcome_at(hump.scale, hump.high_z)),
            )
            if stretch(hump.scale, y) > 0:
                units = min(units, stretch(hump.scale, y))
            finest = min(finest, hump.narrowest_in_z * units)
        return finest

    cdef double middle(self) noexcept nogil:
        """The middle of the likeliest model's first hump."""
        cdef Hump* hump = self.humps
        return outcome_at(hump.scale, hump.low_z / 2 + hump.high_z / 2)


cdef struct Stop:
    Visit visit
    # The length of the walk's step that this lies in, or starts.
    double step
    bint exact


# The end of a piece: a bracket about it, and the effective draws on its accepted side.
cdef struct Edge:
    Bracket bracket
    double ess


cdef inline bint accepts(Stop stop) noexcept nogil:
    return stop.visit.probe.margin >= 0


cdef inline double y_of(Stop stop) noexcept nogil:
    return stop.visit.probe.y


cdef inline double distance_of(Stop stop) noexcept nogil:
    return fabs(stop.visit.probe.margin)


cdef class WalkWorker(MarginWorker):
    """The results have a slot for each level and row, and `groups` a run for each level."""

    cdef const Py_ssize_t[::1] row_groups, listed
    cdef const unsigned char[::1] wanted
    cdef double[::1] edge_ess
    cdef unsigned char[::1] unsure
    cdef PieceList found
    cdef StepSizes steps
    cdef Stop* stops
    cdef Py_ssize_t count, capacity, rows_a_task, levels, group_count, slot
    cdef bint has_curves

    def __init__(self, comparison, bytecodes, question, row_groups, wanted):
        super().__init__(comparison, bytecodes, question)
        self.row_groups, self.wanted, self.levels = row_groups, wanted.ravel(), len(wanted)
        self.group_count = len(comparison.groups) // self.levels
        self.found = PieceList()
        log_probs = comparison.log_probs.tolist()
        order = sorted(range(len(log_probs)), key=log_probs.__getitem__, reverse=True)
        order = [k for k in order if log_probs[k] > -INFINITY]
        self.steps = StepSizes(self.reader, bytecodes, order)
        self.whole_numbers = self.steps.whole_numbers
        self.capacity = self.steps.hump_count * VISITS_A_HUMP
        self.stops = <Stop*>self.take(self.capacity * sizeof(Stop))
        cdef Source* source
        for k in order:
            source = &self.reader.sources[<int>k]
            if bytecodes[k].program.is_curve and not (self.draws[<int>k].weighted or self.by_tails):
                self.curve_code[<int>k] = source.code + INSTRUCTION_WIDTH * (source.point_end - 1)

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t level, row, position, neighbours, rows = self.row_groups.shape[0]
        cdef Py_ssize_t stop = min((task + 1) * self.rows_a_task, self.listed.shape[0])
        for position in range(task * self.rows_a_task, stop):
            if self.halted():
                return
            row, neighbours = self.listed[position], 1
            while position + neighbours < stop and (
                self.listed[position + neighbours] == row + neighbours
            ):
                neighbours += 1
            self.prepare(row, row + neighbours)
            for level in range(self.levels):
                self.slot = level * rows + row
                self.group = self.groups[level * self.group_count + self.row_groups[row]]
                if self.wanted[self.slot] and 0 < self.group.turning_point <= self.group.weight:
                    self.search()

    cdef void prepare(self, Py_ssize_t row, Py_ssize_t stop) noexcept nogil:
        cdef Source* source
        cdef Hump* hump
        cdef int k, j
        self.row = row
        for k in range(self.models):
            self.reader.prepare(&self.reader.sources[k], row, stop - row)
        self.steps.survey()
        if self.by_tails:
            self.steps.lowest, self.steps.highest = self.limits[row, 0], self.limits[row, 1]
        for j in range(self.steps.hump_count):
            hump = &self.steps.humps[j]
            k, source = hump.model, &self.reader.sources[hump.model]
            if self.curve_code[k] != NULL:
                self.ops.prepare_curve(
                    &self.draws[k], self.curve_code[k], source.registers,
                    hump.low_z / 2 + hump.high_z / 2,
                    hump.high_z / 2 - hump.low_z / 2,
                    source.row_end > 0 or not self.has_curves, &self.curves[k],
                )
        self.has_curves = True

    cdef void search(self) noexcept nogil:
        cdef Py_ssize_t i
        if self.steps.too_fine:
            self.unsure[self.slot], self.edge_ess[self.slot] = True, 0
        if self.steps.lowest > self.steps.highest:
            return
        if self.by_tails:
            self.middle = self.steps.middle()
            for i in range(3):
                self.threshold_range[i] = self.threshold_at(i)
        self.count, self.stops[0] = 1, self.stop_at(self.start(), INFINITY, False)
        self.walk(-1)
        for i in range(self.count // 2):
            self.stops[i], self.stops[self.count - 1 - i] = (
                self.stops[self.count - 1 - i], self.stops[i]
            )
        self.walk(1)
        for i in range(self.count - 1):
            self.stops[i].step = y_of(self.stops[i + 1]) - y_of(self.stops[i])
        self.subdivide()
        self.chase_extremes()
        self.record_pieces()

    cdef double inside(self, double y) noexcept nogil:
        """The nearest y that can be visited. A density may be infinite at zero and at its ends."""
        cdef double lowest = self.steps.lowest, highest = self.steps.highest
        if self.whole_numbers:
            return min(max(y, lowest), highest)
        if y >= highest:
            return nextafter(highest, -INFINITY)
        if y <= lowest:
            return nextafter(lowest, INFINITY) if fabs(lowest) > 1e-300 else 1e-300
        return y if y != 0 else -1e-300

    cdef Stop stop_at(self, double y, double step, bint exactly) noexcept nogil:
        cdef Stop stop = Stop(self.visit(self.inside(y), exactly), step, exactly)
        stop.visit.probe.y = y
        return stop

    cdef bint insert(self, Py_ssize_t place, Stop stop) noexcept nogil:
        if self.count == self.capacity:
            self.unsure[self.slot] = True
            return False
        memmove(self.stops + place + 1, self.stops + place, (self.count - place) * sizeof(Stop))
        self.stops[place] = stop
        self.count += 1
        return not self.halted()

    cdef double start(self) noexcept nogil:
        """Every visit is a round number in binary, so that rounding in the draws moves none."""
        cdef double y = self.steps.middle()
        cdef double grain = power_of_two_below(self.steps.finest_width(y) / 8)
        grain = max(grain, self.steps.least_step)
        y = rint(y / grain) * grain if fabs(y) < 1e15 * grain else y
        return min(max(y, self.steps.lowest), self.steps.highest)

    cdef double envelope(self, double y) noexcept nogil:
        """A bound on every log-likelihood at y, from the ranges of Gaussians' parameters alone."""
        cdef Hump* hump
        cdef double z, peak = -INFINITY
        cdef int j
        for j in range(self.steps.hump_count):
            hump = &self.steps.humps[j]
            if self.curve_code[hump.model] == NULL:
                return INFINITY
            if self.curve_code[hump.model][OPERATION] != LOG_GAUSSIAN:
                return INFINITY
            z = max(hump.low_z - y, y - hump.high_z, 0)
            z *= self.curves[hump.model].least_slope
            peak = max(peak, self.curves[hump.model].top - z * z)
        return peak

    cdef bint is_hopeless(self, double log_peak) noexcept nogil:
        """A candidate's density is at most the largest of its likelihoods."""
        return log_peak + 2 * self.tolerance < self.group.log_least or log_peak == -INFINITY

    cdef bint has_last_verdict(self, Visit visit, double direction) noexcept nogil:
        """Whether the verdict there holds for every y beyond it."""
        cdef double mode = self.steps.highest_mode if direction > 0 else self.steps.lowest_mode
        cdef bint upper = direction > 0
        if not self.by_tails:
            # Past every mode all likelihoods only fall.
            return (visit.probe.y - mode) * direction >= 0 and self.is_hopeless(visit.log_peak)
        if not self.sides[upper]:
            return visit.tails[not upper] >= self.threshold_range[GREATEST]
        return self.threshold_range[GREATEST] == 0 or (
            visit.tails[upper] < self.threshold_range[LEAST] or visit.tails[upper] <= self.slack
        )

    cdef void walk(self, double direction) noexcept nogil:
        """Adds stops beyond the last one."""
        cdef double limit = self.steps.highest if direction > 0 else self.steps.lowest
        cdef double y, step, grain, peak
        cdef Py_ssize_t first = self.count - 1
        cdef Visit last
        cdef Stop stop
        while True:
            last = self.stops[self.count - 1].visit
            # One stop more gives a peak two neighbours.
            if self.has_last_verdict(last, direction):
                if last.probe.margin >= 0 or self.count - 1 > first and (
                    last.probe.margin <= self.stops[self.count - 2].visit.probe.margin
                ):
                    return
            step = self.steps.step_from(last.probe.y, direction)
            grain = max(power_of_two_below(step / 8), self.steps.least_step)
            y = direction * floor((direction * last.probe.y + step) / grain) * grain
            y = direction * min(direction * y, direction * limit)
            if not (step < INFINITY and fabs(y) < 1e300) or y == last.probe.y:
                return
            # Well past an edge, a verdict is all that is wanted.
            peak = self.envelope(y) if last.probe.margin < -1 else INFINITY
            if not self.by_tails and self.is_hopeless(peak + 1):
                last.probe = Probe(y, min(peak - self.group.log_least, last.probe.margin))
                stop = Stop(Visit(last.probe, 0, peak, last.tails), step, False)
            else:
                stop = self.stop_at(y, step, False)
            if not self.insert(self.count, stop):
                return

    cdef double between(self, double left, double right, double part) noexcept nogil:
        """A y that `part` of the way from one to the other, or NaN where there is none."""
        cdef double y = left + part * (right - left)
        if self.whole_numbers:
            y = rint(y)
        elif fabs(right - left) < FINEST_PIECE * self.steps.finest_width(y):
            return NAN
        return y if min(left, right) < y < max(left, right) else NAN

    cdef void subdivide(self) noexcept nogil:
        cdef Py_ssize_t i = 0
        cdef Stop left, right
        cdef double y, part
        cdef bint at_limit
        while i < self.count - 1:
            left, right = self.stops[i], self.stops[i + 1]
            part, y = (y_of(right) - y_of(left)) / left.step, NAN
            at_limit = y_of(left) == self.steps.lowest or y_of(right) == self.steps.highest
            if accepts(left) == accepts(right) and (at_limit or part * MOST_PARTS > 1.5):
                # A margin that bends four times as sharply as a normal's could reach zero here.
                if sqrt(distance_of(left)) + sqrt(distance_of(right)) <= sqrt(2) * part:
                    y = self.between(y_of(left), y_of(right), 0.5)
            if self.steps.draws_disagree and part * MOST_ROUGH_PARTS > 1.5:
                # There each training row's score drifts on its own, and the margin has kinks.
                if distance_of(left) + distance_of(right) < DRIFT * part:
                    y = self.between(y_of(left), y_of(right), 0.5)
            if y != y:
                i += 1
            elif not self.insert(i + 1, self.stop_at(y, left.step, False)):
                return

    cdef bint could_cross(self, Py_ssize_t i) noexcept nogil:
        """Whether stop i is nearer to zero than its neighbours, and steeply enough to reach it."""
        cdef Stop left = self.stops[i - 1], middle = self.stops[i], right = self.stops[i + 1]
        cdef double left_fall = distance_of(left) - distance_of(middle)
        cdef double right_fall = distance_of(right) - distance_of(middle)
        cdef double ratio = (y_of(right) - y_of(middle)) / (y_of(middle) - y_of(left))
        if not (accepts(left) == accepts(middle) == accepts(right)):
            return False
        if left_fall < 0 or right_fall < 0:
            return False
        return distance_of(middle) < OVERSHOOT * max(left_fall * ratio, right_fall / ratio)

    cdef void chase_extremes(self) noexcept nogil:
        """A golden-section search for each, whose stops join the others."""
        cdef Py_ssize_t j, i = 1, side
        cdef double y, left, middle, right
        while i < self.count - 1:
            if not self.could_cross(i):
                i += 1
                continue
            if not (self.stops[i - 1].exact and self.stops[i].exact and self.stops[i + 1].exact):
                for j in range(i - 1, i + 2):
                    if not self.stops[j].exact:
                        self.stops[j] = self.stop_at(y_of(self.stops[j]), self.stops[j].step, True)
                i = max(i - 2, 1)
                continue
            left, middle = y_of(self.stops[i - 1]), y_of(self.stops[i])
            right = y_of(self.stops[i + 1])
            side = right - middle > middle - left
            y = self.between(middle, right if side else left, GOLDEN_SECTION)
            if y != y:
                i += 1
            elif not self.insert(i + side, self.stop_at(y, self.stops[i].step, True)):
                return

    cdef Edge edge_after(self, Py_ssize_t i) noexcept nogil:
        """The edge between stops i and i + 1."""
        cdef Stop left = self.stops[i], right = self.stops[i + 1]
        cdef Edge edge
        edge.ess = right.visit.ess if accepts(right) else left.visit.ess
        edge.bracket = open_bracket(left.visit.probe, right.visit.probe, INFINITY)
        # A third probe, on the accepted side where there is one, shows how the margin bends.
        if self.count > 2:
            i = i + 2 if i + 2 < self.count and (i == 0 or accepts(right)) else i - 1
            edge.bracket.recent[2], edge.bracket.known = self.stops[i].visit.probe, 3
        return edge

    cdef void close_in(self, Edge* edge, double width) noexcept nogil:
        """Narrows an edge to the tolerance for a piece of this width."""
        cdef double y, finest = self.steps.finest_width(edge.bracket.left.y)
        cdef double step = TOLERANCE * min(max(width, FINEST_PIECE * finest), finest)
        cdef Stop stop
        step = 1 if self.whole_numbers else max(power_of_two_below(step), self.steps.least_step)
        edge.bracket.step = min(edge.bracket.step, step)
        while propose(&edge.bracket, &y) and not self.halted():
            stop = self.stop_at(y, 0, self.by_tails)
            tighten(&edge.bracket, stop.visit.probe)
            if accepts(stop):
                edge.ess = stop.visit.ess

    cdef void record_piece(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Records the piece that holds the accepted stops from `first` to `last`."""
        cdef double lower = self.steps.lowest, upper = self.steps.highest, width = INFINITY
        cdef double ess = self.stops[first].visit.ess if self.whole_numbers else NAN
        cdef bint opens = first > 0, closes = last < self.count - 1
        cdef Edge opening, closing
        if opens:
            opening = self.edge_after(first - 1)
        if closes:
            closing = self.edge_after(last)
        while True:
            # A continuous set ends at the rejected neighbour, so that it loses no accepted y.
            if opens:
                self.close_in(&opening, width)
                lower = opening.bracket.right.y if self.whole_numbers else opening.bracket.left.y
            if closes:
                self.close_in(&closing, width)
                upper = closing.bracket.left.y if self.whole_numbers else closing.bracket.right.y
            if not upper - lower < width / 2:
                break
            width = upper - lower
        if opens:
            ess = opening.ess
        if closes:
            ess = fmin(ess, closing.ess)
        self.edge_ess[self.slot] = fmin(self.edge_ess[self.slot], ess)
        self.found.add(self.slot, 0 if 0 < lower < 1e-300 else lower, upper)

    cdef void record_pieces(self) noexcept nogil:
        cdef Py_ssize_t i, first = 0
        for i in range(self.count):
            if not accepts(self.stops[i]):
                first = i + 1
            elif i == self.count - 1 or not accepts(self.stops[i + 1]):
                self.record_piece(first, i)


def search_sets(comparison, bytecodes, question, row_groups, wanted, int n_threads):
    """Find some of the sets of m rows at L levels. Returns None on meeting NaN or +inf.

    Parameters
    ----------
    comparison : Comparison, IN
        Its groups are those of the first level, then those of the second, and so on.
    bytecodes : list of K Bytecode for the m rows, IN
    question : TailQuestion, or None for a density, IN
    row_groups : intp (m,), IN
    wanted : bool (L, m), not all false, IN

    Returns
    -------
    slots : intp (P,)
        Each piece's level times m, plus its row. A group that can reject nothing gets no piece.
    ends : float64 (P, 2)
    edge_ess : float64 (L m,)
    unsure : bool (L m,)
        Where the draws were too fine for the search to vouch for its result.
    """
    listed = np.flatnonzero(wanted.any(axis=0))
    cdef Py_ssize_t count = len(listed)
    cdef Py_ssize_t rows_a_task = min(ROWS_A_TASK, (count - 1) // n_threads + 1)
    cdef Py_ssize_t tasks = (count - 1) // rows_a_task + 1
    cdef WalkWorker worker
    edge_ess, unsure = np.full(wanted.size, np.nan), np.zeros(wanted.size, dtype=bool)
    workers = [
        WalkWorker(comparison, bytecodes, question, row_groups, wanted)
        for _ in range(min(n_threads, tasks))
    ]
    for worker in workers:
        worker.listed, worker.rows_a_task = listed, rows_a_task
        worker.edge_ess, worker.unsure = edge_ess, unsure
    if not run_team(workers, tasks):
        return None
    return (*collect([worker.found for worker in workers]), edge_ess, unsure)
