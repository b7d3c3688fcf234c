"""The set of any mixture of conjugate models, under any score, by bounds over intervals of y.

Over an interval, a bound shows that a training row counts, or that it does not, or leaves it open.
The search stops once the count is known to be on one side of the threshold. Otherwise it cuts the
interval, whose parts inherit the open rows. Over a very short interval, a root finder takes over.

The rows are settled through their tree. One bound on a node can settle all of its rows. Where it
fails, whichever is the wider is split: the node, or the interval.

A guess at the ends says where to cut. A reach is a distance from the likeliest model's centre, in
that model's predictive deviations.

Some shortcuts suit only an ordinary row: a far-out one can scramble the rows' order, or be beyond
float32. So once a set has cost several passes over the rows, the rest of its search is thorough.

No verdict rests on the constants here, but for the two resolutions. Each was kept
because taking it out slowed a case of benchmarks/bench_search.py.
"""

cimport cython
from libc.math cimport INFINITY, NAN, expm1, fabs, fmax, fmin, isinf, isnan, log, sqrt
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from cbma._exact_engine.layout cimport BOTH_SIDES, NODE_RUN, LOWER_SIDE, ORIGIN, SLOPE, UPPER_SIDE
from cbma._exact_engine.rows cimport SetWorker, fill_spans, untransform
from cbma._native.numerics cimport (
    Bracket,
    Probe,
    open_bracket,
    order_statistic,
    power_of_two_below,
    propose,
    tighten,
    weighted_statistic,
)
from cbma._native.simd cimport Models, Node, TransformModels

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
# A node is split where its rows' own sets differ by this many times the interval's length.
cdef double NODE_SPREAD = 2.4
# A node is split once it has stayed open over this many cuts, whatever its spread.
cdef int PATIENCE = 1
# Where the tail score's quick bound for far out fails over a wider interval than this, that is cut
# at once.
cdef double FAR_WIDTH = 1.5
# With up to this many rows of a Gaussian process, splitting a node costs less than a new interval
# of the tail score.
cdef Py_ssize_t SHORT_TABLE = 300
# The first cuts, as parts of an end's reach.
cdef double INNER = 0.6, OUTER = 1.4
cdef double FAR_TAIL = 2.4
# An end's reach is usually off by less than this over the root of the number of rows.
cdef double ERROR = 0.12
cdef int MOST_TRIALS = 4
# The search covers this many scales from the centre, and down to this part of the least y.
cdef double HORIZON = 1e15, NEAR_ZERO = 1e-6


cdef struct Guess:
    # The set's middle, and about half its width.
    double centre, scale
    # Its lower and upper end, and how far off each may be: infinitely, where no row was tried.
    double[2] ends, errors
    # A cut on each side of each end, in rising order.
    double[4] cuts
    # Under the tail score, the y below and above which the quick bound for far out is tried.
    double[2] far
    # The least positive y and the greatest distance from the centre that are searched. The verdict
    # there holds beyond.
    double near_zero, horizon


cdef double outcome_at(SetWorker worker, double reach) noexcept nogil:
    """NaN where no y of ordinary size has this signed reach."""
    cdef const Models* models = &worker.models
    cdef double z = reach / (models.model[SLOPE * models.fit.stride] * sqrt(2 * models.fit.power))
    cdef double origin = models.model[ORIGIN * models.fit.stride]
    cdef double y = untransform(worker.rule.transforms, origin + z)
    return y if fabs(y) < 1e150 else NAN


cdef Py_ssize_t threshold_place(const Node* nodes, Py_ssize_t root, double needed) noexcept nogil:
    """In the tree's order."""
    cdef const Node* inner = &nodes[root]
    while inner.left >= 0:
        if needed <= nodes[inner.left].weight:
            inner = &nodes[inner.left]
        else:
            needed -= nodes[inner.left].weight
            inner = &nodes[inner.right]
    return inner.first + <Py_ssize_t>(min(needed / (inner.weight + 0.5), 0.99) * inner.size)


cdef double rough_margin(SetWorker worker, Py_ssize_t place, double y) noexcept nogil:
    """The log of y's score over the threshold's, from loose bounds on the rows around its place."""
    cdef Py_ssize_t count = min(NODE_RUN, worker.size)
    cdef Py_ssize_t first = min(place - count // 2, worker.first + worker.size - count)
    cdef double[NODE_RUN] excess
    cdef double part
    if isnan(y) or (worker.rule.has_floor and y <= 0) or isnan(worker.span(y, y, MOST_SKIPPED)):
        return NAN
    first = max(first, worker.first)
    worker.models.score.bound(&worker.models, &worker.order[first], count, True, excess)
    part = order_statistic(excess, count, place - first) / worker.models.interval.new_score[0]
    if not worker.models.score.in_sample:
        return log(max(1 - part, 1e-3))
    return -log(max(1 + part, 1e-3))


cdef double refined_reach(
    SetWorker worker, Py_ssize_t place, double sign, double reach, double error
) noexcept nogil:
    """By secants in the squared reach, in which a normal's margin is a line. NaN on failing."""
    cdef double margin, before = 0, margin_before = 0, slope = 2
    cdef int trial
    for trial in range(MOST_TRIALS):
        margin = rough_margin(worker, place, outcome_at(worker, sign * reach))
        if not fabs(margin) < INFINITY:
            return NAN
        if trial and margin != margin_before:
            slope = min(max((reach * reach - before * before) / (margin_before - margin), 1), 8)
        before, margin_before = reach, margin
        reach = sqrt(max(reach * reach + slope * margin, reach * reach / 4))
        if fabs(reach - before) < 4 * error:
            break
    return reach


cdef void set_limits(SetWorker worker, Guess* guess) noexcept nogil:
    """Far beyond the data, and beyond where each response's own densities have all but ended. At a
    far-out row, the likeliest model's scale in y's units says nothing of either."""
    cdef const TransformModels* own
    cdef double y, s
    cdef int j, side
    guess.near_zero = NEAR_ZERO * worker.rule.floor.least
    guess.horizon = HORIZON * max(guess.scale, worker.rule.unit)
    if not worker.rule.has_floor:
        return
    s = sqrt(max(expm1(-log(NEAR_ZERO) / worker.models.fit.power), 1))
    for j in range(worker.rule.transform_count):
        own = &worker.models.row.by_transform[j]
        for side in range(2 if own.gentlest < INFINITY else 0):
            y = untransform(
                &worker.rule.transforms[j], own.origins[side] + (2 * side - 1) * s / own.gentlest
            )
            guess.horizon = fmax(guess.horizon, fabs(y - guess.centre))
            if not isnan(worker.rule.transforms[j].power):
                guess.near_zero = fmin(guess.near_zero, y)
    guess.near_zero, guess.horizon = max(guess.near_zero, 1e-300), min(guess.horizon, 1e300)


cdef Guess guess_set(SetWorker worker, Py_ssize_t root) noexcept nogil:
    cdef Models* models = &worker.models
    cdef double share = worker.rank_threshold / models.tree.nodes[root].weight
    if models.side != BOTH_SIDES:
        share = min(2 * share, 1)
    # Roughly the normal quantile that leaves the threshold's share in the two tails.
    cdef double usual = 0.73 * sqrt(2.2 * -log(share * worker.size / (worker.size + 1.0)) + 0.05)
    cdef double sign, reach = usual, refined = NAN, error = ERROR / sqrt(worker.size)
    # A single smoother, as a learned covariance has, is a little quicker with closer cuts.
    error /= 2 if models.fit.smoother_count == 1 else 1
    cdef double unit = worker.rule.transforms[0].unit
    cdef Py_ssize_t place = threshold_place(models.tree.nodes, root, worker.rank_threshold)
    cdef Guess guess
    cdef int side, i
    for side in range(2):
        sign = 2 * side - 1
        # The tail score's bounds are too loose to guess from.
        if not models.score.by_tails:
            refined = refined_reach(worker, place, sign, reach, error)
        reach = usual if isnan(refined) else refined
        guess.cuts[1 + side] = outcome_at(worker, sign * INNER * reach)
        guess.cuts[3 * side] = outcome_at(worker, sign * OUTER * reach)
        guess.ends[side] = outcome_at(worker, sign * reach)
        guess.errors[side] = fabs(outcome_at(worker, sign * (refined + error)) - guess.ends[side])
        guess.far[side] = outcome_at(worker, sign * FAR_TAIL * max(usual, 1.65))

    for i in range(4):
        if isnan(guess.cuts[i]):
            guess.cuts[i] = 0 if i == 0 else 2 * fabs(guess.cuts[i - 1]) + (i > 1) * unit
    guess.centre = guess.cuts[1] / 2 + guess.cuts[2] / 2
    guess.scale = max((guess.cuts[2] - guess.cuts[1]) / (2 * INNER), 1e-15 * fabs(guess.centre))
    guess.scale = guess.scale or unit
    for side in range(2):
        sign = 2 * side - 1
        if not guess.errors[side] > 0:
            guess.ends[side], guess.errors[side] = guess.centre + sign * guess.scale, INFINITY
        if isnan(guess.far[side]):
            guess.far[side] = guess.centre + sign * FAR_TAIL * guess.scale
    set_limits(worker, &guess)
    return guess


# What an interval leaves open: a run of the stack's nodes, in the order of the rows' scores.
cdef struct Open:
    Py_ssize_t start, count
    # The weight of their rows, and of the rows that count throughout.
    double weight, counted
    Py_ssize_t rows


# What has yet to be tried on a node over the current interval: the two proofs, and a split.
cdef enum:
    NOT_COUNTING = 1
    COUNTING = 2
    SPLITTING = 4
    EVERYTHING = 7


# An open node, and how many cuts it has stayed open over.
cdef struct OpenNode:
    Py_ssize_t node
    int age, untried


cdef inline bint is_decided(const Open* opened, double threshold) noexcept nogil:
    return not opened.counted < threshold <= opened.counted + opened.weight


@cython.final
cdef class TreeSearchWorker(SetWorker):
    cdef OpenNode* stack
    cdef Py_ssize_t capacity
    # The open rows, their excesses at two points, and their weights.
    cdef Py_ssize_t* rows
    cdef double* excess
    cdef double* other_excess
    cdef double* weights
    cdef Guess guess
    # Whether the bound for far out last failed over a wide interval, and the cuts left to it.
    cdef bint failed_widely
    cdef int far_cuts
    # Under the paper's score, the y below and above which one bound has ruled out every row.
    cdef double[2] hopeless
    # How many bounds are left before the search is thorough.
    cdef Py_ssize_t budget
    # In predictive scales.
    cdef double root_tolerance
    # Whether the spanned interval is for the far bound.
    cdef bint is_far

    def __init__(self, packed, tree, update, row_groups, query, rows_a_task):
        super().__init__(packed, tree, update, row_groups, query, rows_a_task)
        self.root_tolerance = max(packed.tolerance / 1000, 1e-10)
        self.rows = <Py_ssize_t*>self.take(packed.rows * sizeof(Py_ssize_t))
        self.excess, self.other_excess = self.doubles(packed.rows), self.doubles(packed.rows)
        self.weights = self.doubles(packed.rows)

    def __dealloc__(self):
        free(self.stack)

    cdef void find_set(self) noexcept nogil:
        cdef double left = -INFINITY
        cdef int i
        cdef Py_ssize_t root = self.roots[self.row_groups[self.row]]
        cdef Open everyone = Open(0, 0, self.models.tree.nodes[root].weight, 0, self.size)
        if not self.make_room(0):
            return
        self.models.interval.is_thorough, self.budget = False, BUDGET + BUDGET_A_ROW * self.size
        self.open_around_threshold(root, self.rank_threshold, &everyone)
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
            grown = realloc(self.stack, 2 * needed * sizeof(OpenNode))
            if grown == NULL:
                self.found.overflowed = True
                return False
            self.stack, self.capacity = <OpenNode*>grown, 2 * needed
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
            self.guess.errors[side] < INFINITY and right - left < self.guess.scale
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
        cdef double half = max((right - left) / (2 * ZOOM), self.guess.errors[side])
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
        for run in range((count + NODE_RUN - 1) // NODE_RUN):
            i = run * NODE_RUN
            self.models.score.measure(
                &self.models, self.rows + i, min(NODE_RUN, count - i), excess + i
            )
        for i in range(count):
            excess[i] /= max(self.models.interval.new_score[0], 1e-300)

    cdef Probe probe_from(self, double y, Open opened, double* excess) noexcept nogil:
        """The margin that the open rows' excesses give. Reorders them."""
        cdef double needed = self.rank_threshold - opened.counted
        cdef Py_ssize_t i
        for i in range(opened.rows):
            self.weights[i] = self.models.tree.nodes[self.rows[i]].weight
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
            weight = self.models.tree.nodes[self.rows[i]].weight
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

    cdef Py_ssize_t parts(self, Py_ssize_t node, OpenNode* parts) noexcept nogil:
        """Writes a node's halves or rows, and returns their number."""
        cdef const Node* inner = &self.models.tree.nodes[node]
        cdef Py_ssize_t i
        if inner.left >= 0:
            parts[0] = OpenNode(inner.left, 0, EVERYTHING)
            parts[1] = OpenNode(inner.right, 0, EVERYTHING)
            return 2
        for i in range(inner.size):
            parts[i] = OpenNode(self.order[inner.first + i], 0, EVERYTHING)
        return inner.size

    cdef void open_around_threshold(
        self, Py_ssize_t node, double needed, Open* opened
    ) noexcept nogil:
        """Lists the largest nodes that each lie on one side of the threshold's place. Rows are
        sorted by score, so near a set's edge those before it count, and those after it do not."""
        cdef const Node* inner = &self.models.tree.nodes[node]
        if not 0 < needed < inner.weight:
            self.stack[opened.count] = OpenNode(node, 0, EVERYTHING)
            opened.count += 1
        elif inner.left < 0:
            opened.count += self.parts(node, self.stack + opened.count)
        else:
            self.open_around_threshold(inner.left, needed, opened)
            needed -= self.models.tree.nodes[inner.left].weight
            self.open_around_threshold(inner.right, needed, opened)

    cdef Open inherit(self, Open parent) noexcept nogil:
        cdef Py_ssize_t i, start = parent.start + parent.count
        cdef OpenNode open_node
        for i in range(parent.count):
            open_node = self.stack[parent.start + i]
            self.stack[start + i] = OpenNode(open_node.node, open_node.age + 1, EVERYTHING)
        return Open(start, parent.count, parent.weight, parent.counted, parent.rows)

    cdef bint settle(self, Open* opened, bint counting) noexcept nogil:
        """Tries to prove that nodes count, worst scores first; or that they do not, best first.
        Drops those that it settles, and returns whether that decided the verdict. Unless the
        search is thorough, it stops at half a run of nodes that stay open."""
        cdef OpenNode* listed_nodes = self.stack + opened.start
        cdef Py_ssize_t[NODE_RUN] nodes, places
        cdef double[NODE_RUN] excess
        cdef const Node* records = self.models.tree.nodes
        cdef Py_ssize_t i, listed, place, settled, done = 0, kept = 0, failures = 0
        cdef Open now = opened[0]
        cdef OpenNode open_node
        cdef double weight, enough
        cdef int proof = COUNTING if counting else NOT_COUNTING
        while done < now.count and (self.models.interval.is_thorough or 2 * failures < NODE_RUN):
            # No more are tried at once than could be needed.
            enough = self.rank_threshold - now.counted
            enough, listed = enough if counting else now.weight - enough + 1, 0
            while done < now.count and listed < NODE_RUN and enough > 0:
                place = done if counting else now.count - 1 - done
                if not listed_nodes[place].untried & proof:
                    failures += 1
                else:
                    listed_nodes[place].untried &= ~proof
                    nodes[listed], places[listed] = listed_nodes[place].node, place
                    enough -= records[nodes[listed]].weight
                    listed += 1
                done += 1
            if listed:
                self.budget -= listed
                (self.models.score.bound_far if self.is_far else self.models.score.bound)(
                    &self.models, nodes, listed, counting, excess
                )
            # Without branches, which no processor could predict.
            for i in range(listed):
                settled = excess[i] <= 0 if counting else excess[i] >= 0
                weight = records[nodes[i]].weight * settled
                listed_nodes[places[i]].node = nodes[i] | -settled
                now.weight -= weight
                now.rows -= records[nodes[i]].size * settled
                now.counted += weight * counting
                failures = (failures + 1) * (1 - settled)
            if is_decided(&now, self.rank_threshold):
                opened[0] = now
                return True
        if now.rows < opened.rows:
            for i in range(now.count):
                open_node = listed_nodes[i]
                listed_nodes[kept] = open_node
                kept += open_node.node >= 0
            now.count = kept
            opened[0] = now
        return False

    cdef bint split_nodes(self, Open* opened, double width) noexcept nogil:
        """Replaces by their parts the nodes that a proof failed on, and that are wider than this;
        or all nodes, where it is negative. Returns whether there were any."""
        cdef OpenNode* listed_nodes = self.stack + opened.start
        cdef OpenNode* result = listed_nodes + self.size + 1
        cdef OpenNode open_node
        cdef Py_ssize_t i, count = 0
        cdef bint any_split = False
        for i in range(opened.count):
            open_node = listed_nodes[i]
            if open_node.node >= self.models.fit.rows and (
                width < 0 or SPLITTING <= open_node.untried < EVERYTHING and (
                    width == 0 or open_node.age > PATIENCE
                    or self.ops.node_spread(&self.models, open_node.node) > width
                )
            ):
                count += self.parts(open_node.node, result + count)
                any_split = True
            else:
                if open_node.untried != EVERYTHING:
                    open_node.untried &= ~SPLITTING
                result[count] = open_node
                count += 1
        memcpy(listed_nodes, result, count * sizeof(OpenNode))
        opened.count = count
        return any_split

    cdef bint decide(self, Open* opened, bint expected, bint likely, double length) noexcept nogil:
        """Settles what it can over the spanned interval, of this `length` in scales. True once the
        verdict is known. The `expected` one is tried first, and harder where it is `likely`."""
        cdef double width = NODE_SPREAD * length
        if self.models.score.by_tails and self.models.fit.smoothers and self.size <= SHORT_TABLE:
            width = 0
        while likely:
            if self.settle(opened, expected):
                return True
            likely = self.split_nodes(opened, 0)
        while not (self.settle(opened, expected) or self.settle(opened, not expected)):
            if not self.split_nodes(opened, 0 if self.models.interval.is_thorough else width):
                return False
        return True

    cdef bint settle_far_out(self, double left, double right, Open* opened) noexcept nogil:
        """Whether the score has a quick bound for far out, which decides the whole interval."""
        cdef double centre = self.guess.centre
        cdef double horizon = max(self.guess.horizon, left - centre, centre - right)
        cdef bint is_above = self.guess.far[1] <= left
        cdef bint counting = self.models.side == (LOWER_SIDE if is_above else UPPER_SIDE)
        cdef Py_ssize_t i
        cdef bint is_too_wide
        cdef double width
        self.failed_widely = False
        if self.models.score.span_far == NULL or not (right <= self.guess.far[0] or is_above):
            return False
        # A Jacobian falls to nothing at infinity, and so would the bound.
        fill_spans(
            &self.rule, left, max(min(right, centre + horizon), left), self.models.interval.spans
        )
        width = self.models.score.span_far(&self.models, is_above)
        self.failed_widely = width > FAR_WIDTH
        if isnan(width):
            return False
        self.is_far = True
        while not self.settle(opened, counting):
            is_too_wide = width > 10 * FAR_WIDTH and self.far_cuts > 0
            if is_too_wide or not self.split_nodes(opened, 0):
                for i in range(opened.start, opened.start + opened.count):
                    self.stack[i].untried = EVERYTHING
                self.is_far = False
                return False
        self.is_far = False
        return True

    cdef void list_rows(self, Open* opened) noexcept nogil:
        cdef Py_ssize_t i
        while self.split_nodes(opened, -1):
            pass
        for i in range(opened.count):
            self.rows[i] = self.stack[opened.start + i].node
