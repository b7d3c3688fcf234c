"""The thorough search, under any score, for the sets that the pass in `_kernels` leaves open.

Every verdict is the rank kernel's own. A row's search keeps its visits in order of y, and has
four stages:

1. `walk` outward in steps set by the draws' widths, until nothing further can be accepted.
2. `subdivide` the steps over which the margin could have crossed zero and come back.
3. `chase_extremes`: follow each peak of a rejected stretch, and each dip of an accepted one,
   until it changes the verdict or is seen not to. A set far narrower than a step is such a peak.
4. `record_pieces`, closing in on each change of verdict.

They follow a candidate's margin: the log of the ratio between its score and that of the training
row at the threshold. It is accepted where that is at least zero, and the sign is always exact.

Another library's object can only be evaluated for all rows at once. So each row's search stops at
the first visit that it has no likelihoods for, and is replayed from a logbook once it has them.

Atoms are left to the caller. docs/guarantees.md says what the search can miss.
"""

from types import SimpleNamespace

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, floor, fmin, isfinite, log, nextafter, rint, sqrt
from libc.string cimport memmove

from cbma._draws_engine.reader cimport LINEAR, Reader, Source, outcome_at, stretch, z_of
from cbma._draws_engine.screen cimport Standing
from cbma._draws_engine.tail_screen cimport CENTRE, GREATEST, LEAST, TailScreen
from cbma._native.numerics cimport (
    Bracket,
    Probe,
    open_bracket,
    power_of_two_below,
    propose,
    tighten,
)
from cbma._native.simd cimport Register
from cbma._native.team cimport Arena, PieceList, collect, run_team

# However narrow a draw is, a hump's range of centres is crossed in at most this many steps.
cdef double MOST_STEPS = 2048
# Away from a hump's centres, its steps may grow to this part of the distance.
cdef double GROWTH = 0.125
# A walk stops this many steps out, or this far in logs, and its last verdict holds for the rest.
cdef double HORIZON = 1e12
cdef double LOG_HORIZON = 60
# An object's modes are not known, so its walk goes all the way: to a nearer horizon, in steps that
# grow as the square of the distance once that is this many widths.
cdef double OBJECT_HORIZON = 1e5, CORE_WIDTHS = 4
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
# The margin of a y that no draw can produce.
cdef double IMPOSSIBLE = -1e300


# One hump of one model, over all its draws. A `z` is y on the hump's own scale.
cdef struct Hump:
    int model, place, scale
    double low_z, high_z, narrowest_in_z, widest_in_z, step_in_z


cdef inline bint disagree(double spread, double narrowest, double widest) noexcept nogil:
    """Draws that differ this much can make finer structure than any one of them has."""
    return spread > 2.5 * narrowest or widest > 2 * narrowest


cdef class StepSizes(Arena):
    """Where the draws of one new row put y, and how long a step passes over none of their features.

    Each hump has its own scale: y, log y or logit y. Names with `z` in them are on that scale, and
    all others are in the units of y. The models come in the order given, likeliest first.
    """

    cdef Reader reader
    cdef Hump* humps
    cdef int hump_count
    # For objects, in place of registers: (m, K, 4) the range of the centres, and of the widths.
    cdef const double[:, :, ::1] extents
    cdef bint whole_numbers
    # For the row last surveyed. It is `too_fine` where a step passes over whole draws.
    cdef double least_step, lowest, highest, lowest_mode, highest_mode
    cdef bint too_fine
    # Whether the draws, or the models, put y in different places or give it different widths.
    cdef bint draws_disagree

    def __init__(self, Reader reader, sources, order, objects):
        scales = [[LINEAR] if objects else own.program.scales for own in sources]
        humps = [(k, 3 * j, scale) for k in order for j, scale in enumerate(scales[k])]
        self.reader, self.extents = reader, objects and objects.extents
        self.whole_numbers, self.hump_count = (objects or sources[0]).whole_numbers, len(humps)
        self.least_step = 1 if self.whole_numbers else 2.0 ** -1000
        self.humps = <Hump*>self.take(len(humps) * sizeof(Hump))
        for position, (k, place, scale) in enumerate(humps):
            self.humps[<int>position] = Hump(k, place, scale, 0, 0, 0, 0, 0)

    cdef void range_of(self, int k, int landmark, double* low, double* high) noexcept nogil:
        cdef Source* source = &self.reader.sources[k]
        cdef Register held = source.registers[source.landmarks[landmark]]
        self.reader.ops.extremes(held.values, source.count if held.step else 1, low, high)

    cdef void read_landmarks(self) noexcept nogil:
        """Of the row that the reader has prepared."""
        cdef Source* source
        cdef Hump* hump
        cdef double low, high
        cdef int k, j
        self.lowest = self.lowest_mode = INFINITY
        self.highest = self.highest_mode = -INFINITY
        for k in range(self.reader.models):
            source = &self.reader.sources[k]
            self.reader.run(source, source.row_end, source.landmark_end)
            self.range_of(k, source.landmark_count - 2, &low, &high)
            self.lowest = min(self.lowest, low)
            self.range_of(k, source.landmark_count - 1, &low, &high)
            self.highest = max(self.highest, high)
        for j in range(self.hump_count):
            hump = &self.humps[j]
            self.range_of(hump.model, hump.place, &hump.low_z, &hump.high_z)
            self.range_of(hump.model, hump.place + 1, &hump.narrowest_in_z, &hump.widest_in_z)
            self.range_of(hump.model, hump.place + 2, &low, &high)
            self.lowest_mode = min(self.lowest_mode, low - self.whole_numbers)
            self.highest_mode = max(self.highest_mode, high + self.whole_numbers)

    cdef void survey(self, Py_ssize_t row) noexcept nogil:
        cdef Hump* hump
        cdef const double* extent
        cdef double spread, left = INFINITY, right = -INFINITY, broadest = 0
        cdef int j
        self.too_fine, self.lowest_mode, self.highest_mode = False, -INFINITY, INFINITY
        if self.extents is None:
            self.read_landmarks()
        for j in range(self.hump_count):
            hump = &self.humps[j]
            if self.extents is not None:
                extent = &self.extents[row, hump.model, 0]
                hump.low_z, hump.high_z = extent[0], extent[1]
                hump.narrowest_in_z, hump.widest_in_z = extent[2], extent[3]
            left = min(left, outcome_at(hump.scale, hump.low_z))
            right = max(right, outcome_at(hump.scale, hump.high_z))
            broadest = max(broadest, hump.widest_in_z * stretch(hump.scale, right))
        self.draws_disagree = disagree(right - left, self.finest_width(left), broadest)
        for j in range(self.hump_count):
            hump = &self.humps[j]
            spread, hump.step_in_z = hump.high_z - hump.low_z, hump.narrowest_in_z
            if self.draws_disagree or disagree(spread, hump.narrowest_in_z, hump.widest_in_z):
                hump.step_in_z = max(hump.narrowest_in_z / 2, spread / MOST_STEPS)
            self.too_fine |= hump.step_in_z > max(2 * hump.narrowest_in_z, self.least_step)

    cdef double step_from(self, double y, double direction) noexcept nogil:
        """The longest step that passes over no hump's features. Infinite past the horizon."""
        cdef Hump* hump
        cdef double z, next_z, z_away, step_in_z, shortest = INFINITY, horizon = HORIZON
        cdef bint leaving, within_horizon = False
        cdef int j
        for j in range(self.hump_count):
            hump = &self.humps[j]
            z = z_of(hump.scale, y)
            z_away = max(hump.low_z - z, z - hump.high_z, 0)
            leaving = (z > hump.high_z) == (direction > 0) and z_away > 0
            step_in_z = max(hump.step_in_z, GROWTH * z_away)
            if self.extents is not None and leaving:
                if z_away > CORE_WIDTHS * hump.widest_in_z:
                    step_in_z = z_away * z_away / (CORE_WIDTHS * hump.widest_in_z)
                horizon = OBJECT_HORIZON
            if hump.scale == LINEAR:
                within_horizon |= not leaving or (
                    z_away < horizon * max(hump.step_in_z, self.least_step)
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


cdef struct Visit:
    Probe probe
    # The effective draws, and the largest log-likelihood of any.
    double ess, log_peak
    # P(Y <= y) and P(Y >= y) under the tail score, where they were needed.
    double[2] tails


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


cdef inline double odds(double tail) noexcept nogil:
    return max(tail, 1e-150) / max(1 - tail, 1e-16)


cdef class WalkWorker(TailScreen):
    """The results have a slot for each level and row, and `groups` a run for each level."""

    cdef const Py_ssize_t[::1] row_groups, listed
    cdef const unsigned char[::1] wanted
    cdef double[::1] edge_ess
    cdef unsigned char[::1] unsure
    cdef PieceList found
    cdef StepSizes steps
    cdef Stop* stops
    cdef Py_ssize_t count, capacity, rows_a_task, levels, group_count, slot
    # Under the tail score, the threshold at each of the tails' `extents`.
    cdef double[3] threshold_range
    # For objects: the fields of `search_objects`, and how many visits this row has made so far.
    cdef const double[:, ::1] extra
    cdef double[:, :, ::1] logbook
    cdef double[::1] next_y
    cdef Py_ssize_t turn, visits

    def __init__(self, comparison, sources, question, row_groups, wanted, objects):
        super().__init__(comparison, sources, question)
        self.row_groups, self.wanted, self.levels = row_groups, wanted.ravel(), len(wanted)
        self.group_count = len(comparison.groups) // self.levels
        self.found = PieceList()
        order = np.argsort(-comparison.log_probs, kind="stable").tolist()
        self.steps = StepSizes(self.reader, sources, order, objects)
        self.whole_numbers = self.steps.whole_numbers
        self.capacity = self.steps.hump_count * VISITS_A_HUMP
        self.stops = <Stop*>self.take(self.capacity * sizeof(Stop))
        self.logbook = None
        if objects is not None:
            self.extra, self.limits, self.logbook = objects.extra, objects.limits, objects.logbook
            self.next_y, self.turn = objects.next_y, objects.turn

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t level, row, position, neighbours, rows = self.row_groups.shape[0]
        cdef Py_ssize_t stop = min((task + 1) * self.rows_a_task, self.listed.shape[0])
        cdef int k
        for position in range(task * self.rows_a_task, stop):
            if self.halted():
                return
            row, neighbours = self.listed[position], 1
            while position + neighbours < stop and (
                self.listed[position + neighbours] == row + neighbours
            ):
                neighbours += 1
            for k in range(self.models):
                self.reader.prepare(&self.reader.sources[k], row, neighbours)
            self.row, self.visits = row, 0
            self.steps.survey(row)
            if self.limits is not None:
                self.steps.lowest, self.steps.highest = self.limits[row, 0], self.limits[row, 1]
            for level in range(self.levels):
                self.slot = level * rows + row
                self.group = self.groups[level * self.group_count + self.row_groups[row]]
                if self.wanted[self.slot] and 0 < self.group.turning_point <= self.group.weight:
                    self.search()

    cdef (double, bint) threshold(self, bint exactly) noexcept nogil:
        """The score of the training row at the turning point, and the candidate's verdict. Unless
        asked for `exactly`, the score is estimated from whatever bounds settled that."""
        cdef Standing listed, standing = self.list_all()
        cdef double least, greatest
        cdef int step
        for step in range(self.exact_step + 1):
            if exactly and step == self.exact_step - 1 or not self.tighten(standing, 0, step):
                continue
            listed = standing
            if exactly and step < self.exact_step:
                least = self.statistic(standing, self.low, self.low) * (1 - 1e-9) - 1e-269
                greatest = self.statistic(standing, self.high, self.high) * (1 + 1e-9) + 1e-269
                self.close(&standing, least, greatest)
            elif self.close(&standing, self.under, self.over):
                break
        least = self.statistic(listed, self.low, self.high)
        return least, (standing.below >= self.group.turning_point) != self.from_above

    cdef double threshold_at(self, int extent) noexcept nogil:
        """With every row's tail at one of its `extents`."""
        cdef Py_ssize_t i, entry
        cdef int upper
        for i in range(self.group.size):
            self.low[i] = INFINITY
            for upper in range(not self.sides[0], 1 + self.sides[1]):
                entry = self.entry_of(self.group.start + i, upper)
                self.low[i] = min(self.low[i], self.extents[entry, extent])
        return self.statistic(self.list_all(), self.low, self.low)

    cdef Visit measure_tails(self, double y, bint exactly) noexcept nogil:
        """The margin is the logit of the candidate's own tail, less the threshold's."""
        cdef Visit visit = Visit(Probe(y, 0), NAN, 0, [INFINITY, INFINITY])
        cdef bint upper = self.sides[1] and (y > self.steps.middle() or not self.sides[0])
        if self.in_sample:
            visit.ess = self.weigh_candidate(y)
        visit.tails[upper] = self.own_tail(y, upper)
        cdef double least = self.threshold_range[CENTRE], score = visit.tails[upper]
        if self.sides[not upper] and score > 0.5:
            # The two tails sum to at least 1, which may be enough to know.
            score = 1 - score
            if score < self.threshold_range[GREATEST] + 1e-3 + 2 * self.tolerance:
                score = visit.tails[not upper] = self.own_tail(y, not upper)
            score = min(score, visit.tails[upper])
        cdef bint accepted = score >= least
        if exactly or self.whole_numbers or (
            self.threshold_range[LEAST] <= score < self.threshold_range[GREATEST]
        ):
            if not self.in_sample:
                visit.ess = self.weigh_candidate(y)
            self.under = self.over = score
            # Where the draws disagree, the middle of a tail's bounds is no guide to it.
            least, accepted = self.threshold(exactly or self.steps.draws_disagree)
        visit.probe.margin = max(fabs(log(odds(score) / odds(least))), 1e-300) * (2 * accepted - 1)
        return visit

    cdef Visit measure(self, double y, bint exactly) noexcept nogil:
        if self.by_tails:
            return self.measure_tails(y, exactly)
        cdef double size, ess = self.weigh_candidate(y)
        cdef bint accepted
        if self.target.log_first == -INFINITY:
            return Visit(Probe(y, IMPOSSIBLE), ess, self.log_peak, [0, 0])
        size, accepted = self.threshold(exactly)
        size = fabs(log(size / (self.under / 2 + self.over / 2)))
        if not isfinite(size):
            # Far out, where the ratio leaves float64, the likeliest draw still points the way.
            size = fabs(self.log_peak - self.group.log_least)
        size = max(size, 1e-300) if isfinite(size) else 1
        return Visit(Probe(y, size if accepted else -size), ess, self.log_peak, [0, 0])

    cdef Visit visit(self, double y, bint exactly) noexcept nogil:
        cdef Visit* logged
        if self.logbook is None:
            return self.measure(y, exactly)
        self.visits += 1
        if self.visits == self.turn + 1:
            self.next_y[self.row] = y
        if self.stopped():
            return Visit(Probe(y, -1), 0, 0, [0, 0])
        logged = <Visit*>&self.logbook[self.visits - 1, self.row, 0]
        if self.visits == self.turn:
            logged[0] = self.measure(y, True)
        return logged[0]

    cdef inline bint stopped(self) noexcept nogil:
        return self.visits > self.turn or self.halted()

    cdef void search(self) noexcept nogil:
        cdef Py_ssize_t i
        if self.steps.too_fine:
            self.unsure[self.slot], self.edge_ess[self.slot] = True, 0
        if self.steps.lowest > self.steps.highest:
            return
        if self.by_tails:
            for i in range(3):
                self.threshold_range[i] = self.threshold_at(i)
        self.count, self.stops[0] = 1, self.stop_at(self.start(), INFINITY, False)
        self.walk(-1)
        for i in range(self.count // 2):
            self.stops[i], self.stops[self.count - 1 - i] = (
                self.stops[self.count - 1 - i], self.stops[i]
            )
        self.walk(1)
        for i in range(0 if self.logbook is None else self.extra.shape[1]):
            self.add_stop(self.extra[self.row, i])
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
        if self.logbook is not None and y < highest:
            # An object's atoms cannot be left out of its density, and sit on round numbers.
            y = nextafter(y, -INFINITY) if y else -2.0 ** -50 * self.steps.finest_width(y)
        if y >= highest:
            return nextafter(highest, -INFINITY)
        if y <= lowest:
            return nextafter(lowest, INFINITY) if fabs(lowest) > 1e-300 else 1e-300
        return y if y != 0 else -1e-300

    cdef Stop stop_at(self, double y, double step, bint exactly) noexcept nogil:
        cdef Stop stop = Stop(self.visit(self.inside(y), exactly), step, exactly)
        stop.visit.probe.y, stop.exact = y, exactly or self.logbook is not None
        return stop

    cdef bint insert(self, Py_ssize_t place, Stop stop) noexcept nogil:
        if self.count == self.capacity:
            self.unsure[self.slot] = True
            return False
        memmove(self.stops + place + 1, self.stops + place, (self.count - place) * sizeof(Stop))
        self.stops[place] = stop
        self.count += 1
        return not self.stopped()

    cdef void add_stop(self, double y) noexcept nogil:
        cdef Py_ssize_t place = 0
        y = rint(y) if self.whole_numbers else y
        while place < self.count and y_of(self.stops[place]) < y:
            place += 1
        if 0 < place < self.count and y < y_of(self.stops[place]):
            self.insert(place, self.stop_at(y, 0, False))

    cdef double start(self) noexcept nogil:
        """Every visit is a round number in binary, so that rounding in the draws moves none."""
        cdef double y = self.steps.middle()
        cdef double grain = power_of_two_below(self.steps.finest_width(y) / 8)
        grain = max(grain, self.steps.least_step)
        y = rint(y / grain) * grain if fabs(y) < 1e15 * grain else y
        return min(max(y, self.steps.lowest), self.steps.highest)

    cdef bint has_last_verdict(self, Visit visit, double direction) noexcept nogil:
        """Whether the verdict there holds for every y beyond it."""
        cdef double mode = self.steps.highest_mode if direction > 0 else self.steps.lowest_mode
        cdef bint upper = direction > 0
        if not self.by_tails:
            # Past every mode all likelihoods only fall, and a density is at most their largest.
            return (visit.probe.y - mode) * direction >= 0 and (
                visit.log_peak + 2 * self.tolerance < self.group.log_least
                or visit.log_peak == -INFINITY
            )
        if not self.sides[upper]:
            return visit.tails[not upper] >= self.threshold_range[GREATEST]
        return self.threshold_range[GREATEST] == 0 or (
            visit.tails[upper] < self.threshold_range[LEAST] or visit.tails[upper] <= self.slack
        )

    cdef void walk(self, double direction) noexcept nogil:
        """Adds stops beyond the last one."""
        cdef double limit = self.steps.highest if direction > 0 else self.steps.lowest
        cdef double y, step, grain
        cdef Py_ssize_t first = self.count - 1
        cdef Visit last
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
            if not self.insert(self.count, self.stop_at(y, step, False)):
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
            if self.logbook is not None and not self.whole_numbers and (
                (distance_of(left) == -IMPOSSIBLE) != (distance_of(right) == -IMPOSSIBLE)
            ):
                # An object's support ends here, where it may have a pole. Zero is tried as an atom.
                y = y_of(left) / 2 + y_of(right) / 2
                y = y if y_of(left) * y_of(right) > 0 and y_of(left) < y < y_of(right) else NAN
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
        while propose(&edge.bracket, &y) and not self.stopped():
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


def search_sets(comparison, sources, question, row_groups, wanted, int n_threads, objects=None):
    """Find some of the sets of m rows at L levels. Returns None on meeting NaN or +inf.

    Parameters
    ----------
    comparison : Comparison, IN
        Its groups are those of the first level, then those of the second, and so on.
    sources : list of K Bytecode for the m rows, IN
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
    cdef Py_ssize_t rows_a_task = min(ROWS_A_TASK, (len(listed) - 1) // n_threads + 1)
    cdef Py_ssize_t tasks = (len(listed) - 1) // rows_a_task + 1
    cdef WalkWorker worker
    edge_ess, unsure = np.full(wanted.size, np.nan), np.zeros(wanted.size, dtype=bool)
    workers = [
        WalkWorker(comparison, sources, question, row_groups, wanted, objects)
        for _ in range(min(n_threads, tasks))
    ]
    for worker in workers:
        worker.listed, worker.rows_a_task = listed, rows_a_task
        worker.edge_ess, worker.unsure = edge_ess, unsure
    if not run_team(workers, tasks):
        return None
    return (*collect([worker.found for worker in workers]), edge_ess, unsure)


def search_objects(comparison, evaluate, row_groups, int n_threads, **fields):
    """As `search_sets` at one level. `evaluate` takes (m,) y to its sources and its question.

    The fields are StepSizes' `extents`, (m, any) `extra` y to visit, the (m, 2) `limits` of y, and
    whether they are `whole_numbers`.
    """
    rows, width = len(row_groups), sizeof(Visit) // sizeof(double)
    objects = SimpleNamespace(logbook=np.full((1, rows, width), IMPOSSIBLE), turn=0, **fields)
    y, wanted = objects.extents[:, 0, 0].copy(), np.ones((1, rows), dtype=bool)
    while True:
        objects.next_y = np.full(rows, np.nan)
        found = search_sets(comparison, *evaluate(y), row_groups, wanted, n_threads, objects)
        if found is None or np.isnan(objects.next_y).all():
            break
        y, objects.turn = np.where(np.isnan(objects.next_y), y, objects.next_y), objects.turn + 1
        if objects.turn > len(objects.logbook):
            objects.logbook = np.vstack([objects.logbook, objects.logbook])
    if found is not None:
        found[3][(objects.logbook[:, :, 1] == IMPOSSIBLE).all(axis=0)] = True
    return found, y
