"""The set of any mixture of conjugate models, under any score, by branch and bound over y."""

from libc.math cimport INFINITY, NAN, fabs, isinf, isnan, sqrt
from libc.string cimport memcpy

from cbma._native.roots cimport Bracket, Probe, open_bracket, power_of_two_below, propose, tighten
from cbma._native.selection cimport order_statistic
from cbma._exact_engine.first_guess cimport Guess, guess_set
from cbma._exact_engine.layout cimport LOWER_SIDE, POSTERIOR_SCORE, TAIL_SCORE, UPPER_SIDE
from cbma._exact_engine.rows cimport SetWorker

# Bounds split y until an interval is this many predictive scales wide; a root finder takes over.
cdef double RESOLUTION = 1e-3
# With this few training rows open, only a row's smooth excess turning back could hide a piece.
cdef double FEW_ROWS_RESOLUTION = 2e-2
cdef Py_ssize_t FEW_ROWS = 3
# Over a wider interval than this, a long list of unlikely rows is only sampled.
cdef double THOROUGH_WIDTH = 0.05
cdef Py_ssize_t SAMPLED_ROWS = 8
cdef double MOST_SKIPPED = 0.05
cdef double ROOT_TOLERANCE = 1e-10
# The verdict this many scales from the centre, or this part of the least y, holds beyond it.
cdef double HORIZON = 1e15
cdef double NEAR_ZERO = 1e-6
# From this many pairs up, the line is first cut between these numbers of scales out.
cdef double COSTLY_PAIRS = 3e4
cdef double FAR_OUT = 3
cdef double FARTHEST_OUT = 16
cdef enum:
    HINTS = 8
# The first cuts, as parts of the way from the centre to each guessed end.
cdef double[4] HINT_PARTS = [0.85, 1.2, 0.97, 1.03]


# Training rows are sorted by score, so near a set's edge those before the threshold's place are
# likely to count, and those after it are not. The open ones are listed on each side of that place.
cdef struct OpenRows:
    Py_ssize_t before, after, counted


# One try at settling the open rows of one side: to prove that they count, or that they do not.
cdef struct Attempt:
    bint before, proves_counting


cdef Attempt COUNT_LIKELY = Attempt(before=True, proves_counting=True)
cdef Attempt COUNT_UNLIKELY = Attempt(before=False, proves_counting=True)
cdef Attempt DISMISS_LIKELY = Attempt(before=False, proves_counting=False)
cdef Attempt DISMISS_UNLIKELY = Attempt(before=True, proves_counting=False)
# The verdict that is expected is tried first, and each on its likely side first.
cdef Attempt[4] INSIDE_SET = [COUNT_LIKELY, COUNT_UNLIKELY, DISMISS_LIKELY, DISMISS_UNLIKELY]
cdef Attempt[4] OUTSIDE_SET = [DISMISS_LIKELY, DISMISS_UNLIKELY, COUNT_LIKELY, COUNT_UNLIKELY]


cdef class BoundingWorker(SetWorker):
    """Each interval of y inherits only the training rows that its parent left open."""

    cdef const double[::1] levels
    cdef Py_ssize_t* open_rows
    cdef double* excess
    cdef double* other_excess
    cdef double[HINTS] hints
    cdef Guess guess
    cdef bint costly

    def __init__(self, packed, update, row_groups, query, rows_a_task):
        super().__init__(packed, update, row_groups, query, rows_a_task, False)
        self.levels = packed.levels
        self.open_rows = <Py_ssize_t*>self.take(packed.rows * sizeof(Py_ssize_t))
        self.excess, self.other_excess = self.doubles(packed.rows), self.doubles(packed.rows)
        cdef double pairs = packed.rows * len(packed.models)
        self.costly = self.models.score == POSTERIOR_SCORE and pairs > COSTLY_PAIRS

    cdef void find_set(self) noexcept nogil:
        cdef double reach, left = -INFINITY
        cdef double level = self.levels[self.order[self.first + self.rank_threshold - 1]]
        cdef int i
        self.guess = guess_set(&self.models, &self.update.records[0], &self.rule, level)
        for i in range(HINTS):
            reach = HINT_PARTS[i // 2] * self.guess.scale
            self.hints[i] = self.guess.centre + (reach if i % 2 else -reach)
        if self.rule.has_floor:
            if self.lowest < 0:
                self.explore(-INFINITY, -1e-300, self.open_everyone())
            if self.lowest <= 0 and self.models.side == UPPER_SIDE:
                # A bound that takes every negative y takes zero too.
                self.extend(-1e-300 if self.lowest < 0 else 0, 0, -1e-300)
            if self.lowest <= 0:
                self.extend(-1e-300 if self.lowest < 0 and self.ends_at(-1e-300) else 0, 0, 0)
            left = NEAR_ZERO * self.rule.floor.least
            self.extend(0, left, left)
        for i in range(2):
            if left < self.hints[i]:
                self.explore(left, self.hints[i], self.open_everyone())
                left = self.hints[i]
        self.explore(left, INFINITY, self.open_everyone())

    cdef bint ends_at(self, double y) noexcept nogil:
        """Whether the last piece found is this set's, and ends at y."""
        return self.found.count > 0 and (
            self.found.pieces[self.found.count - 1].row == self.slot
            and self.found.pieces[self.found.count - 1].upper == y
        )

    cdef OpenRows open_everyone(self) noexcept nogil:
        memcpy(self.open_rows, &self.order[self.first], self.size * sizeof(Py_ssize_t))
        return OpenRows(self.rank_threshold, self.size - self.rank_threshold, 0)

    cdef void extend(self, double left, double right, double y) noexcept nogil:
        """Gives all of [left, right] the verdict at y."""
        cdef OpenRows rows = self.open_everyone()
        cdef double width = self.span(y, y, MOST_SKIPPED)
        # Most rows are far from counting here, and float32 shows that.
        if not isnan(width) and self.models.score != POSTERIOR_SCORE and self.models.fits_float32:
            if self.attempt(&rows, DISMISS_LIKELY, True):
                return
            if self.attempt(&rows, DISMISS_UNLIKELY, True):
                return
        if self.probe(y, rows).margin >= 0:
            self.found.add(self.slot, left, right)

    cdef Py_ssize_t settle(
        self, Py_ssize_t count, Attempt attempt, bint in_float32, Py_ssize_t enough
    ) noexcept nogil:
        """Tries one bound on the `count` open rows of one side, outermost first, until `enough` are
        settled. Moves those outward, past the open ones, and returns their number."""
        cdef Py_ssize_t i, row, size, start, place, done = 0, settled = 0
        cdef Py_ssize_t inward = 1 if attempt.before else -1
        cdef Py_ssize_t* threshold = self.open_rows + self.rank_threshold
        cdef Py_ssize_t* outermost = threshold - count if attempt.before else threshold + count - 1
        cdef const double* excess
        cdef double sign = -1 if attempt.proves_counting else 1
        while done < count and settled < enough:
            size = min(count - done, (enough - settled + 3) // 4 * 4)
            start = done if attempt.before else 1 - done - size
            self.bound_excess(
                outermost + start, size, attempt.proves_counting, in_float32, self.excess
            )
            excess = self.excess - start
            for i in range(done, done + size):
                place = inward * i
                if sign * excess[place] >= 0:
                    row = outermost[place]
                    outermost[place] = outermost[inward * settled]
                    outermost[inward * settled] = row
                    settled += 1
            done += size
        return settled

    cdef Py_ssize_t shortfall(self, const OpenRows* rows, Attempt attempt) noexcept nogil:
        """How many more rows this attempt must settle to decide the verdict."""
        cdef Py_ssize_t lacking = self.rank_threshold - rows.counted
        return lacking if attempt.proves_counting else rows.before + rows.after - lacking + 1

    cdef bint sample(self, OpenRows* rows, Attempt attempt, bint in_float32) noexcept nogil:
        """As `attempt`, but from the threshold outward, and only while half the rows settle.
        It moves no row, so it is worth nothing unless it decides the verdict."""
        cdef Py_ssize_t count = rows.before if attempt.before else rows.after
        cdef Py_ssize_t i, size, done = 0, settled = 0, enough = self.shortfall(rows, attempt)
        cdef const Py_ssize_t* threshold = self.open_rows + self.rank_threshold
        cdef double sign = -1 if attempt.proves_counting else 1
        while settled < enough <= settled + count - done and done < 2 * settled + SAMPLED_ROWS:
            size = min(count - done, 4)
            self.bound_excess(
                threshold - done - size if attempt.before else threshold + done, size,
                attempt.proves_counting, in_float32, self.excess,
            )
            for i in range(size):
                settled += sign * self.excess[i] >= 0
            done += size
        if settled >= enough and attempt.proves_counting:
            rows.counted += settled
        return settled >= enough

    cdef bint attempt(self, OpenRows* rows, Attempt attempt, bint in_float32) noexcept nogil:
        """Returns whether that decided the verdict."""
        cdef Py_ssize_t* side = &rows.before if attempt.before else &rows.after
        cdef Py_ssize_t enough = self.shortfall(rows, attempt)
        cdef Py_ssize_t settled = self.settle(side[0], attempt, in_float32, enough)
        side[0] -= settled
        rows.counted += settled * attempt.proves_counting
        return settled >= enough

    cdef bint suits_float32(self, double left, double right, double width) noexcept nogil:
        cdef bint central = left < self.hints[3] and right > self.hints[2]
        if self.models.score != POSTERIOR_SCORE:
            return self.models.fits_float32 and width > RESOLUTION
        # The paper's float32 bounds are tight where each residual is a small part of the whole.
        return (
            self.models.power > 30 and self.scales_away(left, right) < 100
            and width > (RESOLUTION if central else 0.1)
        )

    cdef inline double scales_away(self, double left, double right) noexcept nogil:
        return max(left - self.guess.centre, self.guess.centre - right) / self.guess.scale

    cdef bint expects_acceptance(self, double left, double right) noexcept nogil:
        return (left < self.guess.centre or self.models.side == LOWER_SIDE) and (
            self.guess.centre < right or self.models.side == UPPER_SIDE
        )

    cdef bint decide(self, double left, double right, double width, OpenRows* rows) noexcept nogil:
        """Settles what rows it can over the spanned interval. True once the verdict is known."""
        cdef bint inside = self.expects_acceptance(left, right)
        cdef bint in_float32 = self.suits_float32(left, right, width)
        cdef const Attempt* attempts = &INSIDE_SET[0] if inside else &OUTSIDE_SET[0]
        cdef Py_ssize_t listed
        cdef bint single
        cdef int i
        if self.models.least_excess >= 0:
            return True
        for i in range(4):
            # A wide interval that is nearly accepted is better cut than searched for rejections.
            if i == 2 and inside and width > 1 and 2 * rows.counted >= self.rank_threshold:
                break
            # No row is likely to count all the way from near the set to infinity, or over a
            # wide interval outside it where its bound is too large for float32.
            if attempts[i].proves_counting and in_float32 and (
                isinf(right - left) or (width > 1 and not (inside or self.models.fits_float32))
            ):
                continue
            single = in_float32 and (self.models.fits_float32 or not attempts[i].proves_counting)
            listed = rows.before if attempts[i].before else rows.after
            if i % 2 and listed > SAMPLED_ROWS and width > THOROUGH_WIDTH:
                if self.sample(rows, attempts[i], single):
                    return True
            elif self.attempt(rows, attempts[i], single):
                return True
        return False

    cdef void explore(self, double left, double right, OpenRows rows) noexcept nogil:
        """`rows.counted` rows count throughout [left, right]."""
        cdef double width, cut = self.early_cut(left, right)
        if self.halted():
            return
        if isnan(cut):
            width = self.span(left, right, self.skippable(left, right))
            if isnan(width) or self.decide(left, right, width, &rows):
                if rows.counted >= self.rank_threshold or (
                    isnan(width) and self.models.side == UPPER_SIDE
                ):
                    self.found.add(self.slot, left, right)
                return
            cut = self.cut(left, right)
            if isinf(right - left):
                if not left < cut < right:
                    if self.probe(left if isinf(right) else right, rows).margin >= 0:
                        self.found.add(self.slot, left, right)
                    return
            elif not left < cut < right or width <= (
                FEW_ROWS_RESOLUTION if rows.before + rows.after <= FEW_ROWS else RESOLUTION
            ):
                self.finish(left, right, rows, (right - left) / max(width, RESOLUTION / 8))
                return
        self.explore(left, cut, rows)
        self.explore(cut, right, rows)

    cdef double skippable(self, double left, double right) noexcept nogil:
        """Light models may loosen a bound by a part of what the interval's own width does."""
        cdef double part = min(max(0.2 * (right - left) / self.guess.scale, 1e-7), MOST_SKIPPED)
        return part / 10 if self.models.score == TAIL_SCORE else part

    cdef double early_cut(self, double left, double right) noexcept nogil:
        """Where to cut an interval that is not worth bounding whole, or NaN."""
        cdef bint is_tail = self.models.score == TAIL_SCORE
        cdef double cut, reach = FAR_OUT * self.guess.scale * (1 if isinf(right) else -1)
        # A Jacobian at the floor and a weight at the set's edge make a bound that settles nothing.
        if (is_tail or self.rule.has_floor) and left < self.hints[2] < right:
            return self.hints[2]
        if is_tail and left < self.hints[3] < right:
            return self.hints[3]
        # Every model has weight somewhere on an infinite interval. Far out they all agree, or
        # `least_excess` deals with them at once, and nearer only the heavy ones are needed.
        if not ((self.costly or is_tail) and isinf(right - left)):
            return NAN
        cut = self.guess.centre + reach
        if not left < cut < right:
            return NAN
        while self.costly and fabs(reach) < FARTHEST_OUT * self.guess.scale:
            self.span(cut if reach > 0 else left, right if reach > 0 else cut, MOST_SKIPPED)
            if self.models.least_excess >= 0:
                break
            reach *= 1.6
            cut = self.guess.centre + reach
        return cut

    cdef double cut(self, double left, double right) noexcept nogil:
        cdef double centre = self.guess.centre, scale = self.guess.scale
        cdef double near, far, step, side = 1 if left >= centre else -1
        cdef int i
        for i in range(HINTS):
            if left < self.hints[i] < right:
                return self.hints[i]
        if left < centre < right and isinf(right - left):
            return centre
        if self.rule.has_floor and 0 < 16 * left < right <= 2 * fabs(centre):
            return right / 3 if 30 * right > centre else sqrt(left) * sqrt(right)
        near = max(left - centre, centre - right, 0)
        far = max(right - centre, centre - left)
        step = max(scale, near * max(1.5, near / (16 * scale)))
        if far < 2 * step:
            return left / 2 + right / 2
        return centre + side * step if near < HORIZON * scale else NAN

    cdef void measure(self, double y, OpenRows rows, double* excess) noexcept nogil:
        """Each open row's excess at y, over the new row's score."""
        cdef const Py_ssize_t* listed = self.open_rows + self.rank_threshold - rows.before
        cdef Py_ssize_t i, count = rows.before + rows.after
        if isnan(self.span_point(y)):
            for i in range(count):
                excess[i] = -1 if self.models.side == UPPER_SIDE else 1
            return
        self.bound_excess(listed, count, True, False, excess)
        for i in range(count):
            excess[i] /= max(self.models.new_score[0], 1e-300)

    cdef Probe probe_from(self, double y, OpenRows rows, double* excess) noexcept nogil:
        """The margin that the open rows' excesses give. Reorders them."""
        cdef Py_ssize_t place = self.rank_threshold - rows.counted - 1
        return Probe(y, -order_statistic(excess, rows.before + rows.after, place))

    cdef Probe probe(self, double y, OpenRows rows) noexcept nogil:
        self.measure(y, rows, self.excess)
        return self.probe_from(y, rows, self.excess)

    cdef void finish(self, double left, double right, OpenRows rows, double scale) noexcept nogil:
        """Over so short an interval a row starts or stops counting at most once."""
        cdef Py_ssize_t i, starting = 0, stopping = 0, throughout = rows.counted
        cdef double y = left / 2 + right / 2
        self.measure(left, rows, self.excess)
        self.measure(right, rows, self.other_excess)
        for i in range(rows.before + rows.after):
            throughout += self.excess[i] <= 0 and self.other_excess[i] <= 0
            starting += self.other_excess[i] <= 0 < self.excess[i]
            stopping += self.excess[i] <= 0 < self.other_excess[i]
        if throughout >= self.rank_threshold:
            self.found.add(self.slot, left, right)
        elif throughout + starting + stopping < self.rank_threshold:
            return
        elif not (starting and stopping):
            self.close_in(
                self.probe_from(left, rows, self.excess),
                self.probe_from(right, rows, self.other_excess), rows, scale,
            )
        elif right - left > ROOT_TOLERANCE * scale and left < y < right:
            self.finish(left, y, rows, scale)
            self.finish(y, right, rows, scale)
        else:
            # Rows stop and start at one y, where all of them count.
            self.found.add(self.slot, left, right)

    cdef void close_in(self, Probe first, Probe last, OpenRows rows, double scale) noexcept nogil:
        """Finds the one change of verdict between two probes."""
        cdef double y, step = max(power_of_two_below(ROOT_TOLERANCE * scale), 1e-300)
        cdef Bracket bracket = open_bracket(first, last, step)
        while propose(&bracket, &y):
            tighten(&bracket, self.probe(y, rows))
        # A set ends at the rejected neighbour, so that it never loses an accepted y.
        if first.margin >= 0:
            self.found.add(self.slot, first.y, bracket.right.y)
        else:
            self.found.add(self.slot, bracket.left.y, last.y)
