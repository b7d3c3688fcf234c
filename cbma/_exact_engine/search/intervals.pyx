"""The set of any mixture of conjugate models, under any score, by bounds over intervals of y.

Over an interval, a bound shows that a training row counts, or that it does not, or leaves it open.
The search stops once the count is known to be on one side of the threshold. Otherwise it cuts the
interval, whose parts inherit the open rows. Over a very short interval, a root finder takes over.

Some shortcuts suit only an ordinary row: a far-out one can scramble the rows' order, or be beyond
float32. So once a set has cost several passes over the rows, the rest of its search is thorough.

No verdict rests on the constants here or in items.pyx, but for the two resolutions. Each was kept
because taking it out slowed a case of benchmarks/bench_search.py.
"""

from libc.math cimport INFINITY, NAN, fabs, isinf, isnan, sqrt
from libc.stdlib cimport free, realloc

from cbma._exact_engine.layout cimport ITEM_RUN, LOWER_SIDE, UPPER_SIDE
from cbma._exact_engine.search.guess cimport guess_set
from cbma._native.roots cimport Bracket, Probe, open_bracket, power_of_two_below, propose, tighten
from cbma._native.selection cimport weighted_statistic

# Bounds split y until an interval is this many predictive scales wide.
cdef double RESOLUTION = 1e-3
# With this few training rows open, only a row's smooth excess turning back could hide a piece.
cdef double FEW_ROWS_RESOLUTION = 2e-2
cdef Py_ssize_t FEW_ROWS = 3
# Light models may loosen a bound by this part of the interval's length in scales, up to a limit.
cdef double SKIPPED = 0.2, MOST_SKIPPED = 0.05
cdef double BELOW_ZERO = -1e-300
# How many bounds a set may take before it is thorough: a fixed number, and more for each row.
cdef Py_ssize_t BUDGET = 6000, BUDGET_A_ROW = 10
# Around a guessed end, an interval is narrowed by this factor at each cut.
cdef double ZOOM = 12
# Under the paper's score, one bound for all rows is tried from these many times further out.
cdef double FAR_OUT = 3, FARTHEST_OUT = 16
# The tail score's quick bound for far out may ask for so many cuts a set.
cdef int FAR_CUTS = 24


cdef class SearchWorker(SetWorker):
    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query, rows_a_task)
        self.root_tolerance = max(packed.tolerance / 1000, 1e-10)
        self.rows = <Py_ssize_t*>self.take(packed.rows * sizeof(Py_ssize_t))
        self.excess, self.other_excess = self.doubles(packed.rows), self.doubles(packed.rows)
        self.weights = self.doubles(packed.rows)

    def __dealloc__(self):
        free(self.stack)

    cdef void open_all(self, Py_ssize_t root, Open* opened) noexcept nogil:
        """Puts the root's rows at the bottom of the stack."""

    cdef Open inherit(self, Open parent) noexcept nogil:
        """A copy above the parent's entries, for which there must be room."""

    cdef bint decide(self, Open* opened, bint expected, bint likely, double length) noexcept nogil:
        """Settles what it can over the spanned interval, of this `length` in scales. True once the
        verdict is known. The `expected` one is tried first, and harder where it is `likely`."""

    cdef bint settle_far_out(self, double left, double right, Open* opened) noexcept nogil:
        """Whether the score has a quick bound for far out, which decides the whole interval."""
        return False

    cdef void list_rows(self, Open* opened) noexcept nogil:
        """Writes the open rows to `self.rows`."""

    cdef void find_set(self) noexcept nogil:
        cdef double left = -INFINITY
        cdef int i
        cdef Py_ssize_t root = self.roots[self.row_groups[self.row]]
        cdef Open everyone = Open(0, 0, self.models.tree.items[root].weight, 0, self.size)
        if not self.make_room(0):
            return
        self.models.interval.is_thorough, self.budget = False, BUDGET + BUDGET_A_ROW * self.size
        self.open_all(root, &everyone)
        self.guess = guess_set(self, root)
        self.far_cuts, self.hopeless[0], self.hopeless[1] = FAR_CUTS, -INFINITY, INFINITY
        if self.rule.has_floor:
            if self.lowest < 0:
                self.explore(-INFINITY, BELOW_ZERO, everyone)
            if self.lowest <= 0 and self.models.side == UPPER_SIDE:
                # A bound that takes every negative y takes zero too.
                self.extend(BELOW_ZERO if self.lowest < 0 else 0, 0, BELOW_ZERO, everyone)
            if self.lowest <= 0:
                left = BELOW_ZERO if self.lowest < 0 and self.ends_at(BELOW_ZERO) else 0
                self.extend(left, 0, 0, everyone)
            left = self.guess.near_zero
            self.extend(0, left, left, everyone)
        for i in range(4):
            if left < self.guess.cuts[i]:
                self.explore(left, self.guess.cuts[i], everyone)
                left = self.guess.cuts[i]
        self.explore(left, INFINITY, everyone)

    cdef bint make_room(self, Py_ssize_t start) noexcept nogil:
        """For two lists from `start` on, each of which could have every row."""
        cdef Py_ssize_t needed = start + 2 * self.size + 2
        cdef void* grown
        if needed > self.capacity:
            grown = realloc(self.stack, 2 * needed * self.entry_bytes)
            if grown == NULL:
                self.found.overflowed = True
                return False
            self.stack, self.capacity = grown, 2 * needed
        return True

    cdef bint ends_at(self, double y) noexcept nogil:
        """Whether the last piece found is this set's, and ends at y."""
        return self.found.count > 0 and (
            self.found.pieces[self.found.count - 1].row == self.slot
            and self.found.pieces[self.found.count - 1].upper == y
        )

    cdef bint expects_acceptance(self, double left, double right) noexcept nogil:
        return (left < self.guess.ends[1] or self.models.side == LOWER_SIDE) and (
            self.guess.ends[0] < right or self.models.side == UPPER_SIDE
        )

    cdef bint is_beside_end(self, double left, double right, int side) noexcept nogil:
        """Whether the interval is short, and clear of a well guessed end."""
        return (
            self.guess.doubts[side] < INFINITY and right - left < self.guess.scale
            and not left <= self.guess.ends[side] <= right
        )

    cdef void extend(self, double left, double right, double y, Open parent) noexcept nogil:
        """Gives all of [left, right] the verdict at y."""
        cdef bint accepted = self.models.side == UPPER_SIDE
        cdef Open opened
        if not self.make_room(parent.start + parent.count):
            return
        opened = self.inherit(parent)
        if self.settle_far_out(y, y, &opened):
            accepted = opened.counted >= self.rank_threshold
        elif not isnan(self.span(y, y, MOST_SKIPPED)):
            if self.decide(&opened, accepted, False, 0):
                accepted = opened.counted >= self.rank_threshold
            else:
                self.list_rows(&opened)
                accepted = self.probe(y, opened).margin >= 0
        if accepted:
            self.found.add(self.slot, left, right)

    cdef void explore(self, double left, double right, Open parent) noexcept nogil:
        if right <= self.hopeless[0] or self.hopeless[1] <= left:
            return
        self.models.interval.is_thorough = self.budget < 0
        if self.halted() or not self.make_room(parent.start + parent.count):
            return
        cdef Open opened = self.inherit(parent)
        if self.settle_far_out(left, right, &opened):
            if opened.counted >= self.rank_threshold:
                self.found.add(self.slot, left, right)
            return
        cdef double width, cut = self.far_cut(left, right)
        cdef double length = (right - left) / self.guess.scale
        cdef int side = left / 2 + right / 2 > self.guess.centre
        cdef double end = self.guess.ends[side]
        cdef double half = max((right - left) / (2 * ZOOM), self.guess.doubts[side])
        if isnan(cut):
            width = self.span(left, right, min(max(SKIPPED * length, 1e-7), MOST_SKIPPED))
            if isnan(width) or self.decide(
                &opened, self.expects_acceptance(left, right),
                self.is_beside_end(left, right, side), length,
            ):
                if opened.counted >= self.rank_threshold or (
                    isnan(width) and self.models.side == UPPER_SIDE
                ):
                    self.found.add(self.slot, left, right)
                return
            cut = self.cut(left, right)
            if isinf(length):
                if not left < cut < right:
                    self.extend(left, right, left if isinf(right) else right, opened)
                    return
            elif not left < cut < right or width <= (
                FEW_ROWS_RESOLUTION if opened.rows <= FEW_ROWS else RESOLUTION
            ):
                self.list_rows(&opened)
                self.finish(left, right, opened, (right - left) / max(width, RESOLUTION / 8))
                return
        if left < end - 1.5 * half and end + 1.5 * half < right and end - half < end + half:
            self.explore(left, end - half, opened)
            left, cut = end - half, end + half
        self.explore(left, cut, opened)
        self.explore(cut, right, opened)

    cdef double far_cut(self, double left, double right) noexcept nogil:
        """Where to cut an interval that reaches far out and is not worth bounding whole, or NaN.

        Every model has weight somewhere on it. Far out they all agree, and nearer only the heavy
        ones are needed. The leave-one-out score needs no such help.
        """
        cdef double reach = FAR_OUT * self.guess.scale * (1 if left > self.guess.centre else -1)
        cdef double cut = self.guess.centre + reach
        if self.models.score.by_tails:
            if left < self.guess.far[0] < right:
                return self.guess.far[0]
            if left < self.guess.far[1] < right:
                return self.guess.far[1]
            if self.guess.ends[0] < right and left < self.guess.ends[1]:
                return NAN
            if self.far_cuts and self.failed_widely:
                self.far_cuts -= 1
                cut = self.cut(left, right)
                return cut if left < cut < right else NAN
        if not self.models.score.in_sample or not (left < cut < right and isinf(right - left)):
            return NAN
        # A block that is never filled takes no memory, which matters for a long table.
        while (
            not self.summarised[self.summarised.shape[0] - 1]
            and fabs(reach) < FARTHEST_OUT * self.guess.scale
        ):
            self.span(cut if reach > 0 else left, right if reach > 0 else cut, MOST_SKIPPED)
            if self.models.interval.least_excess >= 0:
                self.hopeless[reach > 0] = cut
                break
            reach *= 1.6
            cut = self.guess.centre + reach
        return cut

    cdef double cut(self, double left, double right) noexcept nogil:
        """The middle; or further out, and toward zero, a step that grows with the distance."""
        cdef double centre = self.guess.centre, scale = self.guess.scale
        cdef double near, far, step, side = 1 if right - centre > centre - left else -1
        if left < centre < right and isinf(right - left):
            return centre
        if self.rule.has_floor and 0 < 16 * left < right <= 2 * fabs(centre):
            return right / 3 if 30 * right > centre else sqrt(left) * sqrt(right)
        near = max(left - centre, centre - right, 0)
        far = max(right - centre, centre - left)
        step = max(scale, 2 * near * max(1, near / scale))
        if far < 2 * step and far < INFINITY:
            if self.rule.has_floor and 0 < 16 * left < right:
                return sqrt(left) * sqrt(right)
            return left / 2 + right / 2
        if near >= self.guess.horizon:
            return NAN
        return centre + side * min(step, 2 * self.guess.horizon)

    cdef void measure(self, double y, Open opened, double* excess) noexcept nogil:
        """Each listed row's excess at y, over the new row's score."""
        cdef Py_ssize_t i, run, count = opened.rows
        if isnan(self.span_point(y)):
            for i in range(count):
                excess[i] = -1 if self.models.side == UPPER_SIDE else 1
            return
        self.budget -= count
        for run in range((count + ITEM_RUN - 1) // ITEM_RUN):
            i = run * ITEM_RUN
            self.models.score.measure(
                &self.models, self.rows + i, min(ITEM_RUN, count - i), excess + i
            )
        for i in range(count):
            excess[i] /= max(self.models.interval.new_score[0], 1e-300)

    cdef Probe probe_from(self, double y, Open opened, double* excess) noexcept nogil:
        """The margin that the open rows' excesses give. Reorders them."""
        cdef double needed = self.rank_threshold - opened.counted
        cdef Py_ssize_t i
        for i in range(opened.rows):
            self.weights[i] = self.models.tree.items[self.rows[i]].weight
        return Probe(y, -weighted_statistic(excess, self.weights, opened.rows, needed))

    cdef Probe probe(self, double y, Open opened) noexcept nogil:
        self.measure(y, opened, self.excess)
        return self.probe_from(y, opened, self.excess)

    cdef void finish(self, double left, double right, Open opened, double scale) noexcept nogil:
        """Over so short an interval a row starts or stops counting at most once, unless the floor
        gives its excess a corner there."""
        cdef double least = self.rule.floor.least, fraction = self.rule.floor.fraction
        cdef double[4] corners = [fraction * least, least, least / fraction, self.rule.floor.second]
        cdef double weight, starting = 0, stopping = 0, throughout = opened.counted
        cdef double y = left / 2 + right / 2
        cdef Py_ssize_t i
        for i in range(4 if self.rule.has_floor else 0):
            if left < corners[i] < right:
                self.finish(left, corners[i], opened, scale)
                self.finish(corners[i], right, opened, scale)
                return
        self.measure(left, opened, self.excess)
        self.measure(right, opened, self.other_excess)
        for i in range(opened.rows):
            weight = self.models.tree.items[self.rows[i]].weight
            throughout += weight * (self.excess[i] <= 0 and self.other_excess[i] <= 0)
            starting += weight * (self.other_excess[i] <= 0 < self.excess[i])
            stopping += weight * (self.excess[i] <= 0 < self.other_excess[i])
        if throughout >= self.rank_threshold:
            self.found.add(self.slot, left, right)
        elif throughout + starting + stopping < self.rank_threshold:
            return
        elif not (starting and stopping):
            self.close_in(
                self.probe_from(left, opened, self.excess),
                self.probe_from(right, opened, self.other_excess), opened, scale,
            )
        elif right - left > self.root_tolerance * scale and left < y < right:
            self.finish(left, y, opened, scale)
            self.finish(y, right, opened, scale)
        else:
            # Rows stop and start at one y, where all of them count.
            self.found.add(self.slot, left, right)

    cdef void close_in(self, Probe first, Probe last, Open opened, double scale) noexcept nogil:
        """Finds the one change of verdict between two probes."""
        cdef double y, step = max(power_of_two_below(self.root_tolerance * scale), 1e-300)
        cdef Bracket bracket = open_bracket(first, last, step)
        while propose(&bracket, &y):
            tighten(&bracket, self.probe(y, opened))
        # A set ends at the rejected neighbour, so that it never loses an accepted y.
        if first.margin >= 0:
            self.found.add(self.slot, first.y, bracket.right.y)
        else:
            self.found.add(self.slot, bracket.left.y, last.y)
