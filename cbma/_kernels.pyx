"""The kernels for posterior draws: conformal ranks on a grid, and sets without one.

Draw t has the weight v_t, which includes its model's probability. L_ti is its likelihood of
training row i, F_ti that row's tail, and W_t(y) its likelihood of a candidate y. With sums over t,

    s1(y) = sum v W        s2(y) = sum v W^2        G(y) = sum v P_t(Y <= y), or P_t(Y >= y)

row i counts toward the candidate's rank where its score is at most the candidate's:

    score        row i                                  the candidate
    loo          s1 / sum v W / L_i                     s1
    posterior    sum v W L_i / s1                       s2 / s1
    tail         sum v W F_i / L_i over sum v W / L_i   G

Cauchy-Schwarz puts sum v W B within sd(B) sqrt(s2 - s1^2) of s1 mean(B). That decides all but a
few rows, and only those need their products.

`rank_grid` gives the ranks of the dense computation on a grid. `run_pass` finds the ends of sets:
it guesses each from a few draws, takes two candidates about the guess through all the draws, and
interpolates. The rows in doubt at an end are nearly the same for every new row, so they are chosen
beforehand. They are the panel. Both share blocks of new rows among OpenMP's threads.
"""

from libc.float cimport FLT_EPSILON
from libc.math cimport INFINITY, NAN, exp, fabs, floor, isfinite, isnan, log, log1p, pow, sqrt
from libc.string cimport memset

from cbma._draws_engine.reader cimport NEIGHBOURS, Source, describe, outcome_at, stretch, z_of
from cbma._draws_engine.screen cimport BY_PROJECTION, BY_SPREAD, Group, Standing, Target
from cbma._draws_engine.tail_screen cimport TailScreen
from cbma._draws_engine.tiles cimport (
    ALL_DRAWS,
    LANDMARKS,
    STRIPS,
    THINNED,
    Strip,
    Summary,
    Tiles,
    summary,
)
from cbma._native.numerics cimport weighted_statistic
from cbma._native.simd cimport (
    BINARY_PROBABILITY,
    CANDIDATES,
    CLASS_SCRATCH,
    FIRST,
    MOST_SWEPT_CLASSES,
    PAD,
    PANEL_STEP,
    PROJECTION,
    ROW_SCALE,
    SHIFT,
    SQUARE,
    STRIP,
    Classes,
    Draws,
    Strided,
)
from cbma._native.team cimport run_team

from cbma._draws_engine.training import TYPICAL_DRAWS

# The most columns that a sweep takes abreast, and the most that it takes in one task.
cdef Py_ssize_t ABREAST = 16
cdef Py_ssize_t SWEEP_COLUMNS = 2048
# A batch reads the training tables once, so it must be wide; its blocks must stay in the cache.
cdef Py_ssize_t BATCH_COLUMNS = 4 * PANEL_STEP
cdef Py_ssize_t BATCH_BYTES = 10 << 20
cdef Py_ssize_t BATCH_DRAWS = 512
cdef Py_ssize_t BATCH_ROWS = 1024
# A lone dot product waits on memory, and costs about this many of a blocked product's.
cdef Py_ssize_t BLOCKING_GAIN = 8
# Four times the rounding that `is_well_scaled` allows in a score's scale.
cdef double REORDERING = 3e-11


# What the bounds made of one column. Unless it is `settled`, its open rows need dot products.
cdef struct Screened:
    Standing standing
    double ess
    bint settled


cdef inline bint is_well_scaled(Target target) noexcept nogil:
    """Whether scores can be compared without logarithms, which up to 3e4 round by 7e-12."""
    return 1e-100 < target.score < 1e100 and target.magnitude < 3e4


cdef class GridWorker(TailScreen):
    """Ranks a tile of neighbouring columns, where a column is one row's one grid point."""

    cdef const double[:, :] grid
    cdef const Py_ssize_t[:, :] column_groups
    cdef Py_ssize_t[:, :] ranks
    cdef double[:, :] sample_sizes
    cdef Py_ssize_t points, tile, pending_count
    # The columns that the sweep leaves open, and whether its bounds decided next to nothing.
    cdef Py_ssize_t* pending
    cdef bint* unscreened
    cdef float* running
    cdef bint only_ess
    cdef bint* swept
    cdef bint* loaded
    cdef int swept_count, swept_directions
    # The families of classes that are swept, and one's moments for each class and row of a tile.
    cdef Classes* families
    cdef double* class_moments
    cdef Py_ssize_t class_stride

    # Columns that the bounds left mostly open wait here for one blocked product.
    cdef double* batch
    cdef double* batch_block
    cdef double* batch_scores
    cdef double* batch_shifts
    cdef double* batch_scales
    cdef Target* batch_targets
    cdef Py_ssize_t* batch_columns
    cdef Py_ssize_t batch_size, batch_count

    def __init__(self, comparison, sources, question, swept, grid, groups, results, tile, only_ess):
        super().__init__(comparison, sources, question, tile if any(swept) else 1)
        self.grid, self.column_groups, (self.ranks, self.sample_sizes) = grid, groups, results
        self.points, self.tile, self.only_ess = grid.shape[1], tile, only_ess
        # A set leaves so few of a table's columns open that it is cheaper to project only those.
        # Classes leave more, and each costs a gather of its whole row.
        if self.groups[0].turning_point < 0 and not only_ess:
            self.swept_directions = self.moment_rows - PROJECTION
        elif not (only_ess or any([hasattr(source, "strides") for source in sources])):
            self.swept_directions = max([model.main_directions for model in comparison.models])
        self.swept = <bint*>self.take(2 * self.models * sizeof(bint))
        self.loaded = self.swept + self.models
        self.pending = <Py_ssize_t*>self.take(tile * sizeof(Py_ssize_t))
        self.unscreened = <bint*>self.take(tile * sizeof(bint))
        self.swept_count = sum(swept)
        for k, flag in enumerate(swept):
            self.swept[<int>k] = flag
        self.describe_families(sources)
        self.batch_size = max(4, min(BATCH_COLUMNS, BATCH_BYTES // (8 * self.total_draws)))
        if self.batch_size > PANEL_STEP:
            self.batch_size -= self.batch_size % PANEL_STEP
        self.batch = self.doubles(self.batch_size * self.total_draws)
        self.batch_block = self.doubles(BATCH_COLUMNS * BATCH_DRAWS)
        self.batch_scores = self.doubles(BATCH_COLUMNS * min(BATCH_ROWS, self.draws[0].row_stride))
        self.batch_shifts = self.doubles(self.batch_size * self.models)
        self.batch_scales = self.doubles(BATCH_COLUMNS * self.models)
        memset(self.batch_scales, 0, BATCH_COLUMNS * self.models * sizeof(double))
        self.batch_targets = <Target*>self.take(self.batch_size * sizeof(Target))
        self.batch_columns = <Py_ssize_t*>self.take(self.batch_size * sizeof(Py_ssize_t))

    cdef void describe_families(self, list sources) except *:
        cdef Py_ssize_t classes = 0
        cdef int k, j
        self.families = <Classes*>self.take(self.models * sizeof(Classes))
        for k in range(self.models):
            if self.swept[k] and not self.reader.sources[k].is_table:
                self.families[k].form, self.families[k].classes, arrays = sources[k].class_arrays
                for j in range(len(arrays)):
                    self.families[k].arrays[j] = describe(arrays[j])
                classes = max(self.families[k].classes, classes)
        # A probability is divided by a sum over the classes.
        self.extra_error = classes * FLT_EPSILON
        self.class_stride = (self.tile // self.points + 1 + PAD) // PAD * PAD + 8
        self.class_moments = self.doubles(classes * self.moment_rows * self.class_stride)
        cdef Py_ssize_t columns = max(self.stride, classes * self.class_stride)
        cdef Py_ssize_t sums = (1 + self.moment_rows) * columns
        self.running = <float*>self.take((classes * CLASS_SCRATCH + sums) * sizeof(float))

    cdef void sweep(self, int k, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Fills model k's moments for these columns."""
        cdef const Strided* array = self.reader.sources[k].arrays
        cdef int j, directions = min(self.draws[k].directions, self.swept_directions)
        cdef Py_ssize_t column, row, first_row = start // self.points
        cdef const double* found
        cdef double* moments
        cdef double y
        if self.reader.sources[k].is_table:
            self.ops.sweep(
                &self.draws[k], array.data + start * (4 if array.single else 8), array.draw,
                array.single, stop - start, directions, self.running, self.moments_of(k, 0),
                self.stride,
            )
            return
        self.ops.sweep_classes(
            &self.draws[k], &self.families[k], first_row, (stop - 1) // self.points + 1 - first_row,
            directions, self.running, self.class_moments, self.class_stride,
        )
        for column in range(start, stop):
            row, moments = column // self.points, self.moments_of(k, column - start)
            y = self.grid[row, column % self.points]
            if not (0 <= y < self.families[k].classes and y == floor(y)):
                moments[SHIFT * self.stride], moments[SQUARE * self.stride] = -INFINITY, 0
                continue
            found = self.class_moments + row - first_row
            found += <Py_ssize_t>y * (PROJECTION + directions) * self.class_stride
            for j in range(PROJECTION + directions):
                moments[j * self.stride] = found[j * self.class_stride]

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t column, position, start = task * self.tile
        cdef Py_ssize_t stop = min(start + self.tile, self.ranks.shape[0] * self.points)
        cdef Screened screened
        cdef Group group
        cdef int k
        if self.by_tails:
            for column in range(start, stop):
                if not self.halted():
                    self.record(column, self.rank_by_tails(column))
            return
        for k in range(self.models):
            if self.reader.sources[k].is_table:
                self.reader.sources[k].held_count = 0
            if self.swept[k] and not self.halted():
                self.sweep(k, start, stop)
        # Listing the columns that the sweep leaves open lets them be gathered several at a time.
        self.pending_count = 0
        for column in range(start, stop):
            if self.halted():
                return
            self.group = self.group_of(column)
            screened = Screened(Standing(0, 0, 0), 0, False)
            if self.all_have_moments(column - start):
                screened = self.screen_swept(column, column - start)
            if screened.settled:
                self.record(column, screened)
            else:
                self.pending[self.pending_count] = column
                self.unscreened[self.pending_count] = self.mostly_open(screened.standing)
                self.pending_count += 1
        for position in range(self.pending_count):
            if self.halted():
                return
            column = self.pending[position]
            group = self.group_of(column)
            if (group.start != self.group.start or group.size != self.group.size
                    or self.batch_count == self.batch_size):
                self.flush_batch()
            self.group = group
            self.record(column, self.rank(position, column - start if self.swept_count else 0))
        self.flush_batch()

    cdef Screened rank_by_tails(self, Py_ssize_t column) noexcept nogil:
        cdef Screened screened = Screened(Standing(0, 0, 0), 0, True)
        cdef double score = INFINITY, y = self.grid[column // self.points, column % self.points]
        cdef int k, upper
        self.row, self.group = column // self.points, self.group_of(column)
        if not self.limits[self.row, 0] <= y <= self.limits[self.row, 1] or (
            self.whole_numbers and y != floor(y)
        ):
            return screened
        for k in range(self.models):
            self.reader.prepare(&self.reader.sources[k], self.row, self.grid.shape[0] - self.row)
        screened.ess, screened.standing = self.weigh_candidate(y), self.list_all()
        for upper in range(2):
            if self.sides[upper] and score > 0.5:
                score = min(score, self.own_tail(y, upper))
        self.under = self.over = score
        self.settle(&screened.standing, 0, BY_SPREAD, self.exact_step + 1)
        return screened

    cdef inline Group group_of(self, Py_ssize_t column) noexcept nogil:
        return self.groups[self.column_groups[column // self.points, column % self.points]]

    cdef inline void record(self, Py_ssize_t column, Screened screened) noexcept nogil:
        cdef Py_ssize_t row = column // self.points, point = column % self.points
        self.ranks[row, point] = 1 + self.counted(screened.standing)
        self.sample_sizes[row, point] = screened.ess

    cdef inline bint has_moments(self, int k, Py_ssize_t slot) noexcept nogil:
        return self.swept[k] and isfinite(self.moments_of(k, slot)[SQUARE * self.stride])

    cdef inline bint mostly_open(self, Standing standing) noexcept nogil:
        return standing.open_count * BLOCKING_GAIN >= self.group.size + 16

    cdef Screened screen_by_moments(self, Py_ssize_t slot) noexcept nogil:
        cdef Screened screened = Screened(self.all_open(), self.read_moments(slot), True)
        if not (self.only_ess or self.settle_by_range(&screened.standing, slot)):
            screened.settled = self.settle_by_spread(&screened.standing, slot)
        return screened

    cdef bint all_have_moments(self, Py_ssize_t slot) noexcept nogil:
        cdef int k
        for k in range(self.models):
            if not self.has_moments(k, slot):
                return False
        return True

    cdef inline bint borrows_projections(self, int k, Py_ssize_t column) noexcept nogil:
        return (
            not self.reader.sources[k].is_table and self.families[k].form <= BINARY_PROBABILITY
            and self.grid[column // self.points, column % self.points] == 0
        )

    cdef Screened screen_swept(self, Py_ssize_t column, Py_ssize_t slot) noexcept nogil:
        """Tries the bounds that need nothing but the sweep's moments."""
        cdef Screened screened = self.screen_by_moments(slot)
        cdef int k
        if self.swept_directions and not screened.settled:
            for k in range(self.models):
                self.drift[k] = 0
                if self.borrows_projections(k, column):
                    # The other label's weights are at most the draws' own.
                    self.drift[k] = sqrt(self.swept_directions) * self.draws[k].root_norm
                    self.drift[k] *= self.error
            self.bound_by_projection(screened.standing.open_count, slot, self.swept_directions)
            screened.settled = self.close(&screened.standing, self.under, self.over)
        return screened

    cdef double load(self, int k, Py_ssize_t position) noexcept nogil:
        """Reads model k's log-likelihoods for a pending column, and returns the largest."""
        cdef Source* source = &self.reader.sources[k]
        cdef Py_ssize_t row = self.pending[position] // self.points
        cdef Py_ssize_t point = self.pending[position] % self.points
        cdef Py_ssize_t last = position
        if source.is_table:
            self.log_w[k] = self.reader.from_table(
                source, self.pending + position, self.pending_count - position, self.points
            )
        else:
            while (
                last + 1 < self.pending_count and source.prepared_row != row
                and self.pending[last + 1] < (row + NEIGHBOURS) * self.points
            ):
                last += 1
            self.reader.prepare(source, row, self.pending[last] // self.points + 1 - row)
            self.log_w[k] = self.reader.from_bytecode(source, self.grid[row, point])
        return self.find_peak(k)

    cdef Screened screen_afresh(self, Py_ssize_t position, Py_ssize_t slot) noexcept nogil:
        """Tries every bound on a pending column. Unless one settles it, loads every model."""
        cdef Screened screened
        cdef double peak = -INFINITY
        cdef int k
        for k in range(self.models):
            self.loaded[k] = self.swept_count == self.models or not self.has_moments(k, slot)
            if self.loaded[k]:
                peak = max(self.load(k, position), peak)
        # The candidate's density is a weighted mean of W, so a far tail needs no exp at all.
        if self.swept_count == 0 and peak + 2 * self.tolerance < self.group.log_least:
            if not self.only_ess:
                return Screened(self.standing_of(False), 0, True)
        for k in range(self.models):
            if self.loaded[k]:
                self.weigh(k, slot)
        screened = self.screen_by_moments(slot)
        if screened.settled:
            return screened

        for k in range(self.models):
            if not self.loaded[k]:
                self.load(k, position)
                self.weigh(k, slot)
        screened.ess = self.read_moments(slot)
        screened.settled = self.settle(&screened.standing, slot, BY_PROJECTION, self.exact_step)
        return screened

    cdef Screened reopen(self, Py_ssize_t position, Py_ssize_t slot) noexcept nogil:
        """Lists again the rows that a projecting sweep left open, and loads every model."""
        cdef Screened screened
        cdef int k
        if self.unscreened[position]:
            screened = Screened(self.list_all(), self.read_moments(slot), False)
        else:
            screened = self.screen_swept(self.pending[position], slot)
        for k in range(self.models):
            self.load(k, position)
        return screened

    cdef Screened rank(self, Py_ssize_t position, Py_ssize_t slot) noexcept nogil:
        """Finishes a pending column, or puts it in the batch and counts no row for it yet."""
        cdef Screened screened
        cdef int k
        # No bound can do better than a sweep that projected on every direction.
        if PROJECTION + self.swept_directions == self.moment_rows and self.all_have_moments(slot):
            screened = self.reopen(position, slot)
        else:
            screened = self.screen_afresh(position, slot)
        if screened.settled:
            return screened
        self.exact_weights = self.batch + self.batch_count * self.total_draws
        self.weigh_exactly()
        if not (self.mostly_open(screened.standing) and is_well_scaled(self.target)):
            self.score_exactly(screened.standing, False)
            self.close(&screened.standing, 1, 1)
            return screened
        for k in range(self.models):
            self.batch_shifts[k * self.batch_size + self.batch_count] = self.shift[k]
            self.batch_scales[k * BATCH_COLUMNS + self.batch_count] = self.table_scale[k]
        self.batch_targets[self.batch_count] = self.target
        self.batch_columns[self.batch_count] = self.pending[position]
        self.batch_count += 1
        return Screened(self.all_open(), screened.ess, False)

    cdef void flush_batch(self) noexcept nogil:
        cdef Py_ssize_t rows, first = self.group.start, stop = first + self.group.size
        while self.batch_count and first < stop:
            rows = min(BATCH_ROWS, stop - first)
            self.score_batch(first, rows)
            if self.halted():
                break
            self.count_batch(first, rows)
            first += rows
        self.batch_count = 0

    cdef void score_batch(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef Py_ssize_t start, offset = 0
        cdef Draws* draws
        cdef int k
        memset(self.batch_scores, 0, rows * BATCH_COLUMNS * sizeof(double))
        for k in range(self.models):
            draws = &self.draws[k]
            start = 0
            while start < draws.count and not self.halted():
                self.ops.add_products(
                    self.batch + offset + start, self.total_draws,
                    self.batch_scales + k * BATCH_COLUMNS, self.batch_count,
                    draws.table + first * draws.padded + start, draws.padded,
                    draws.row_stats + ROW_SCALE * draws.row_stride + first, rows,
                    min(BATCH_DRAWS, draws.count - start),
                    self.batch_block, self.batch_scores, BATCH_COLUMNS,
                )
                start += BATCH_DRAWS
            offset += draws.padded

    cdef void count_batch(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef Py_ssize_t position, column, i, counted
        cdef double ratio
        cdef int k
        for position in range(self.batch_count):
            self.target, counted = self.batch_targets[position], 0
            self.exact_weights = self.batch + position * self.total_draws
            for k in range(self.models):
                self.shift[k] = self.batch_shifts[k * self.batch_size + position]
            for i in range(rows):
                ratio = self.batch_scores[i * BATCH_COLUMNS + position] / self.target.score
                # Too close to call in this order of summation: use the one definition.
                if fabs(ratio - 1) < REORDERING:
                    ratio = self.exact_score(first + i)
                counted += self.weight_of(first + i) * ((ratio <= 1) != self.from_above)
            column = self.batch_columns[position]
            self.ranks[column // self.points, column % self.points] += counted


cdef bint can_sweep(source, Py_ssize_t rows, Py_ssize_t points) except -1:
    """Whether a table's rows and grid points form one contiguous run for each draw, or a family has
    few enough classes to take them all."""
    if not hasattr(source, "strides"):
        return source.class_arrays is not None and rows >= ABREAST // 4 and (
            source.class_arrays.classes <= min(MOST_SWEPT_CLASSES, 4 * points)
        )
    if rows * points < ABREAST:
        return False
    return (points == 1 or source.strides[2] == source.itemsize) and (
        rows == 1 or source.strides[1] == points * source.itemsize
    )


def rank_grid(comparison, sources, question, grid, groups, ranks, ess, n_threads, only_ess):
    """Rank every grid point of m > 0 new rows. Returns False on meeting NaN or +inf.

    Parameters
    ----------
    comparison : Comparison, IN
        The K models' training tables, and what is asked of each group of training rows.
    sources : list of K, IN
        Each a float32 or float64 array of shape (T, m, G), or a Bytecode for m rows.
    question : TailQuestion, or None for a density, IN
        With one, arrays may have only G = 1.
    grid : float64 (m, G), IN
        The candidate values.
    groups : intp (m, G), IN
        The group of training rows that each candidate is ranked among.
    ranks : intp (m, G), OUT
        For a set, only a number on the same side of the threshold as the rank.
    ess : float64 (m, G), OUT
        Effective sample sizes. Unless `only_ess`, a far tail's may be left at 0.
    """
    cdef Py_ssize_t rows = ranks.shape[0], points = ranks.shape[1], columns = rows * points
    swept = [question is None and can_sweep(source, rows, points) for source in sources]
    cdef Py_ssize_t widest = SWEEP_COLUMNS if any(swept) else max(8 * points, 2 * BATCH_COLUMNS)
    cdef Py_ssize_t tasks = ((columns - 1) // (widest * n_threads) + 1) * n_threads
    cdef Py_ssize_t tile = (columns - 1) // tasks + 1
    # A family's strip is of rows, and a table's of columns.
    by_row = points <= MOST_SWEPT_CLASSES and not hasattr(sources[0], "strides")
    cdef Py_ssize_t strip = ABREAST * (points if by_row else 1)
    if any(swept):
        tile = (tile + strip - 1) // strip * strip
    tasks = (columns - 1) // tile + 1
    workers = [
        GridWorker(comparison, sources, question, swept, grid, groups, (ranks, ess), tile, only_ess)
        for _ in range(min(n_threads, tasks))
    ]
    return run_team(workers, tasks)


cdef double TYPICAL = TYPICAL_DRAWS
# A row is plain only within these, in widths. Humps whose centres are that close, and vary no more
# between draws, add up to one bump.
cdef double APART = 0.75, DEVIATION = 0.8, REACH = 2.5
# The paper's score rises again where a wider model takes over, so their log widths must agree.
cdef double UNEVEN = 0.15
# A model is passed over where it holds less than this share of any score near the threshold.
cdef double NEGLIGIBLE = 1e-4
# An end also needs this many effective draws, and its margin must fall this fast.
cdef double FEWEST_DRAWS = 100, LEAST_SLOPE = 0.2
# A guess tries these distances from the middle, and then four points this far apart.
cdef double[6] LADDER = [0, 1, 2, 3.5, 6, 12]
cdef double CLOSER = 0.14
# An end moves this far outward, which is half the tolerance. Its error is only estimated, and must
# be within this part of that.
cdef double OUTWARD = 1e-4, ROOM = 0.7
# Ten times the rounding that float32 sums leave in a score.
cdef double SURE = 1e-4
# The exponential raises a weight to 2^-43, which is a millionth of this density.
cdef double FAINT = 1e-7


# One new row's progress. Distances are in widths, outward from the origin, on the humps' scale.
cdef struct Row:
    # NaN once the row is known not to be plain.
    double origin
    double width, lowest, highest
    # The threshold, with each training row at its mean. For tails it is a logit, and else a log.
    double usual
    # The coefficient of variation of W, which says how many rows will be in doubt.
    double variation
    # The weight of the rows that must count, and of the panel's alone.
    double needed, needed_in_panel
    # For each end: the guess, half the gap between its candidates, and the margin's bend there.
    double[2] guess, gap, bend
    # The result. `ess` is NaN until both ends are settled.
    double[2] ends
    double ess


ROW_FIELDS = [
    *[(name, "f8") for name in "origin width lowest highest usual variation needed".split()],
    ("needed_in_panel", "f8"),
    *[(name, "f8", 2) for name in ("guess", "gap", "bend", "ends")],
    ("ess", "f8"),
]


cdef inline double logit(double p) noexcept nogil:
    return log(p) - log1p(-p) if 0 < p < 1 else (INFINITY if p >= 1 else -INFINITY)


cdef inline double falling_root(double value, double slope, double bend) noexcept nogil:
    """The root near zero of value + slope x + bend x^2, or an infinity on its side."""
    cdef double square = slope * slope - 4 * bend * value
    if slope < 0 and square >= 0:
        return 2 * value / (sqrt(square) - slope)
    return INFINITY if value > 0 else -INFINITY


cdef inline double bend_of(const double* x, const double* f) noexcept nogil:
    """Half the second derivative of the parabola through three points."""
    return ((f[2] - f[1]) / (x[2] - x[1]) - (f[1] - f[0]) / (x[1] - x[0])) / (x[2] - x[0])


cdef inline double bend_at(double at, const double* x, const double* f) noexcept nogil:
    """The same for the cubic through four."""
    cdef double first = bend_of(x, f), second = bend_of(x + 1, f + 1)
    return first + (second - first) * (3 * at - x[0] - x[1] - x[2]) / (x[3] - x[0])


cdef (double, double) crossing(const double* x, const double* margins, int count) noexcept nogil:
    """Where margins at rising x fall through zero, and their bend. NaN unless they do so once."""
    cdef int j, first = 0
    while first < count and margins[first] >= 0:
        first += 1
    for j in range(first, count):
        if not margins[j] < 0:
            return NAN, NAN
    j = min(max(first - 2, 0), max(count - 3, 0))
    cdef double slope = (margins[j + 1] - margins[j]) / (x[j + 1] - x[j])
    cdef double bend = bend_of(x + j, margins + j) if count > 2 else 0
    # From the last accepted point, or else the first point.
    first = max(first - 1, 0)
    slope += bend * (2 * x[first] - x[j] - x[j + 1])
    if margins[first] > 0 and bend < 0 <= slope:
        return x[first] - (slope + sqrt(slope * slope - 4 * bend * margins[first])) / 2 / bend, bend
    return x[first] + falling_root(margins[first], slope, bend), bend


cdef class PanelWorker(Tiles):
    """Guesses the ends of a block of listed rows; or, given a panel, refines and checks them."""

    cdef Row* state
    cdef const Py_ssize_t[::1] listed, cases, members
    cdef const double[::1] shares
    cdef const int[::1] scales
    cdef Py_ssize_t block, count
    cdef int scale
    # With no training rows to rank, the ends are where the tails are `usual`.
    cdef bint only_quantiles, guessing
    # For each training row, its place in the panel or -1; and each member's margin and slope.
    cdef const Py_ssize_t[::1] place_of
    cdef double* margins
    cdef double* slopes
    cdef double* roots_found
    cdef double* root_weights

    def __init__(self, comparison, bytecodes, question, plan, state, listed, block):
        cdef unsigned char[::1] raw = state.view("u1")
        super().__init__(comparison, bytecodes, question)
        self.state, self.listed, self.block = <Row*>&raw[0], listed, block
        self.cases, self.shares, self.scales = plan.cases, plan.shares, plan.scales
        self.scale, self.whole_numbers = plan.scale, bytecodes[0].whole_numbers
        self.only_quantiles, self.guessing = plan.only_quantiles, plan.members is None
        self.wants_tails = self.by_tails or self.only_quantiles
        if not self.by_tails:
            self.sides = [True, True]
        if self.guessing:
            return
        self.members, self.place_of = plan.members, plan.place_of
        self.set_columns(plan.columns[0], plan.columns[1])
        self.margins, self.slopes = self.doubles(len(plan.members)), self.doubles(len(plan.members))
        self.roots_found = self.doubles(len(plan.members))
        self.root_weights = self.doubles(len(plan.members))

    cdef void run(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t j, first = task * self.block
        self.count = min(self.block, self.listed.shape[0] - first)
        self.strip_count = (self.count - 1) // STRIP + 1
        for j in range(self.strip_count * STRIP):
            self.strips[j // STRIP].rows[j % STRIP] = self.listed[first + min(j, self.count - 1)]
        if self.guessing:
            self.guess()
        else:
            self.refine()

    cdef inline Row* row_at(self, Py_ssize_t j) noexcept nogil:
        return self.state + self.strips[j // STRIP].rows[j % STRIP]

    cdef inline double y_at(self, const Row* row, int end, double x) noexcept nogil:
        return outcome_at(self.scale, row.origin + (x if end else -x) * row.width)

    cdef inline double x_at(self, const Row* row, int end, double y) noexcept nogil:
        return (z_of(self.scale, y) - row.origin) / (row.width if end else -row.width)

    cdef double place(self, Py_ssize_t j, int q, double x) noexcept nogil:
        """Makes the nearest possible y to x a candidate, and returns that one's x."""
        cdef Row* row = self.row_at(j)
        cdef double y = self.y_at(row, q // 2, x)
        y = min(max(floor(y + 0.5) if self.whole_numbers else y, row.lowest), row.highest)
        self.strips[j // STRIP].y[q][j % STRIP] = y
        self.strips[j // STRIP].shifts[j % STRIP] = -log(
            row.width * stretch(self.scale, outcome_at(self.scale, row.origin))
        )
        return self.x_at(row, q // 2, y)

    cdef inline double moment(self, Py_ssize_t j, int k, int which, int q) noexcept nogil:
        return self.strips[j // STRIP].moments[
            ((k * PROJECTION + which) * CANDIDATES + q) * STRIP + j % STRIP
        ]

    cdef (double, double) sums(self, Py_ssize_t j, int q) noexcept nogil:
        """s1 and s2, in the unit of the row's shift. NaN where a weight was too large."""
        cdef double square, first = 0, second = 0
        cdef int k
        for k in range(self.models):
            square = self.moment(j, k, SQUARE, q)
            if not square < 1e30:
                return NAN, NAN
            first += self.probabilities[k] * self.moment(j, k, FIRST, q) / self.root_norm(k)
            second += self.probabilities[k] * square / self.root_norm(k) ** 2
        return first, second

    cdef inline double root_norm(self, int k) noexcept nogil:
        return sqrt(TYPICAL) if self.guessing else self.draws[k].root_norm

    cdef double own_score(self, Py_ssize_t j, int q) noexcept nogil:
        cdef Strip* strip = &self.strips[j // STRIP]
        cdef double first, second
        if self.wants_tails:
            first = strip.tails[q][j % STRIP]
            return logit(self.tied(first) if self.by_tails else first)
        first, second = self.sums(j, q)
        first = first if self.from_above else second / first
        return log(first * (1 + self.tolerance)) + strip.shifts[j % STRIP]

    cdef inline Summary landmark(self, Py_ssize_t j, int place) noexcept nogil:
        return summary(&self.strips[j // STRIP].landmarks[place], j % STRIP, TYPICAL)

    cdef (Summary, Summary) hump(self, Py_ssize_t j, int place) noexcept nogil:
        """Its centres and its widths, on the common scale."""
        cdef Summary centre = self.landmark(j, place), width = self.landmark(j, place + 1)
        cdef int scale = self.scales[place]
        cdef double y = outcome_at(scale, centre.mean), ratio = 1, middle = centre.mean
        if scale != self.scale:
            ratio, middle = stretch(scale, y) / stretch(self.scale, y), z_of(self.scale, y)
        return Summary(
            middle, ratio * centre.deviation, middle + ratio * (centre.low - centre.mean),
            middle + ratio * (centre.high - centre.mean),
        ), Summary(
            max(ratio * width.mean, <double>self.whole_numbers), 0,
            max(ratio * width.low, <double>self.whole_numbers), ratio * width.high,
        )

    cdef void survey(self, Py_ssize_t j) noexcept nogil:
        """Sets a row's origin, width and limits, and checks that its draws form one bump."""
        cdef Row* row = self.row_at(j)
        cdef Summary centre, width, mode
        cdef double lowest, highest
        cdef bint plain = True
        cdef int k, place, first, stop
        row.origin, row.width, row.lowest, row.highest = 0, 0, -INFINITY, INFINITY
        for k in range(self.models):
            centre, width = self.hump(j, self.families[k].first_landmark)
            row.origin += self.probabilities[k] * centre.mean
            row.width += self.probabilities[k] * width.mean
        for k in range(self.models):
            first = self.families[k].first_landmark
            stop = first + self.reader.sources[k].landmark_count - 2
            lowest, highest = self.landmark(j, stop).low, self.landmark(j, stop + 1).high
            # A count's end may be a limit, so all models must have the same.
            plain &= not (k and self.whole_numbers) or (
                lowest == row.lowest and highest == row.highest
            )
            row.lowest, row.highest = max(row.lowest, lowest), min(row.highest, highest)
            for place in range(first, stop, 3):
                centre, width = self.hump(j, place)
                mode = self.landmark(j, place + 2)
                if self.only_quantiles or self.shares[k] * row.width < NEGLIGIBLE * width.low:
                    continue
                plain &= (
                    fabs(centre.mean - row.origin) <= APART * width.mean
                    and centre.deviation <= DEVIATION * width.mean
                    and max(centre.high - row.origin, row.origin - centre.low) <= REACH * row.width
                    and row.width <= REACH * width.low and width.high <= REACH * row.width
                )
                if place == first and not (self.from_above or self.by_tails):
                    plain &= fabs(log(width.mean / row.width)) <= UNEVEN or (
                        self.probabilities[k] < NEGLIGIBLE**2
                    )
                # A density whose mode may reach the end of its support may have a pole there.
                plain &= self.whole_numbers or self.by_tails or (
                    min(mode.mean - lowest, highest - mode.mean) > 2 * (mode.high - mode.low)
                    or mode.mean - lowest > 3 * (mode.mean - mode.low)
                    and highest - mode.mean > 3 * (mode.high - mode.mean)
                )
        if not (plain and 0 < row.width < INFINITY and row.lowest < row.highest):
            row.origin = NAN
        elif not row.width > 1e-9 * fabs(row.origin):
            row.origin = NAN

    cdef double first_rung(self, const Row* row) noexcept nogil:
        """A high quantile lies on the far side of the middle. This is Tukey's approximation."""
        cdef double level = 1 / (1 + exp(-row.usual))
        if not self.wants_tails:
            return 0
        return min(2 * 4.91 * (pow(1 - level, 0.14) - pow(level, 0.14)) - 1, 0)

    cdef void guess(self) noexcept nogil:
        cdef double[STRIPS * STRIP][2][6] x, margins
        cdef double at, first, second, root, bend, spacing
        cdef Py_ssize_t j, lanes = self.strip_count * STRIP
        cdef int turn, q, end, rung, usable
        cdef bint any_plain = False
        cdef Row* row
        self.sweep(LANDMARKS)
        for j in range(self.count):
            self.survey(j)
            any_plain |= isfinite(self.row_at(j).origin)
        # Three turns climb the ladder, and two look closer.
        for turn in range(5 * any_plain):
            for j in range(lanes):
                row = self.row_at(j)
                for q in range(CANDIDATES):
                    end, rung = q // 2, 2 * (turn % 3) + q % 2
                    at = LADDER[rung] + self.first_rung(row)
                    if turn >= 3:
                        spacing = CLOSER * max(row.guess[end] / 2, 1)
                        spacing = max(spacing, self.whole_numbers / row.width)
                        at = row.guess[end] + (rung - 1.5) * spacing
                    x[j][end][rung] = self.place(j, q, at)
            self.sweep(THINNED)
            for j in range(self.count):
                row = self.row_at(j)
                for q in range(CANDIDATES):
                    margins[j][q // 2][2 * (turn % 3) + q % 2] = self.own_score(j, q) - row.usual
                for end in range(2):
                    if not self.sides[end] or turn not in (2, 4):
                        continue
                    # The rungs past a limit all stand on it.
                    usable = 1
                    while usable < (6 if turn == 2 else 4) and (
                        x[j][end][usable] > x[j][end][usable - 1]
                    ):
                        usable += 1
                    root, bend = crossing(x[j][end], margins[j][end], max(usable, 2))
                    if turn == 4:
                        if isfinite(root) and usable == 4:
                            row.guess[end] = root
                            row.bend[end] = bend_at(root, x[j][end], margins[j][end])
                        elif not self.whole_numbers:
                            row.origin = NAN
                        first, second = self.sums(j, 2 * end)
                        row.variation = max(row.variation, sqrt(max(second / first**2 - 1, 0)))
                        continue
                    if self.whole_numbers and usable < 6 and margins[j][end][usable - 1] >= 0:
                        root, bend = x[j][end][usable - 1] + 0.5 / row.width, 0
                    elif not x[j][end][0] <= root <= x[j][end][usable - 1]:
                        row.origin = NAN
                    row.guess[end], row.bend[end] = root, bend

    cdef void refine(self) noexcept nogil:
        cdef double[STRIPS * STRIP][CANDIDATES] x
        cdef double guess, gap, ess, own
        cdef Py_ssize_t j
        cdef int end
        cdef Row* row
        for j in range(self.strip_count * STRIP):
            row = self.row_at(j)
            for end in range(2):
                guess, gap = row.guess[end], row.gap[end]
                if self.whole_numbers:
                    gap = min(max(self.y_at(row, end, guess), row.lowest - 0.5), row.highest + 0.5)
                    guess, gap = self.x_at(row, end, floor(gap) + 0.5), 0.5 / row.width
                x[j][2 * end] = self.place(j, 2 * end, guess - gap)
                x[j][2 * end + 1] = self.place(j, 2 * end + 1, guess + gap)
        self.sweep(ALL_DRAWS)
        for j in range(0 if self.halted() else self.count):
            row, ess = self.row_at(j), INFINITY
            self.row = self.strips[j // STRIP].rows[j % STRIP]
            self.group = self.groups[self.cases[self.row]]
            if self.strips[j // STRIP].has_stray[j % STRIP] and not self.only_quantiles:
                row.origin = NAN
                continue
            for end in range(2):
                if self.sides[end]:
                    own = self.finish(j, end, x[j][2 * end], x[j][2 * end + 1])
                    ess = own if own != own else min(own, ess) if ess == ess else ess
            if ess < FEWEST_DRAWS and not self.only_quantiles:
                row.origin = NAN
            else:
                row.ess = ess

    cdef double row_score(self, Py_ssize_t j, Py_ssize_t member, int q, double s1) noexcept nogil:
        cdef Strip* strip = &self.strips[j // STRIP]
        cdef Py_ssize_t column = member * (1 + self.by_tails)
        cdef const float* product = strip.products + (column * CANDIDATES + q) * STRIP + j % STRIP
        if self.by_tails:
            return logit(<double>product[CANDIDATES * STRIP] / product[0])
        cdef double score = log(product[0] / s1) + self.columns[column].log_unit
        return -score if self.from_above else score

    cdef double finish(self, Py_ssize_t j, int end, double inner, double outer) noexcept nogil:
        """Settles one end and returns its effective draws; or moves its guess and returns NaN."""
        cdef Row* row = self.row_at(j)
        cdef Strip* strip = &self.strips[j // STRIP]
        cdef Py_ssize_t member, lane = j % STRIP, size = self.members.shape[0]
        cdef int q = 2 * end
        cdef double near = self.sums(j, q)[0], far = self.sums(j, q + 1)[0]
        cdef double mass = fabs(strip.y[q + 1][lane] - strip.y[q][lane]), fall
        cdef double gap = (outer - inner) / 2, bend = row.bend[end], one, two, x, slope, drift = 0
        if not (near > FAINT and far > FAINT and (gap > 0 or self.whole_numbers)):
            row.origin = NAN
            return NAN
        if self.wants_tails:
            # s1 is the slope of G. Between the candidates its log is nearly straight.
            fall = log(near / far)
            mass *= near if self.whole_numbers else sqrt(near * far) * (1 + fall * fall / 24)
            strip.tails[q][lane] = strip.tails[q + 1][lane] + mass * exp(strip.shifts[lane])
        cdef double own_near = self.own_score(j, q), own_far = self.own_score(j, q + 1)
        for member in range(size):
            one, two = self.row_score(j, member, q, near), self.row_score(j, member, q + 1, far)
            self.margins[member] = (own_near - one + own_far - two) / 2
            self.slopes[member] = (own_far - two - own_near + one) / 2
            self.root_weights[member] = self.weight_of(self.members[member])
            self.roots_found[member] = -falling_root(
                self.margins[member] - bend * gap * gap, self.slopes[member] / gap, bend
            )
        slope = (own_far - own_near) / (2 * gap)
        if self.only_quantiles:
            x = falling_root((own_near + own_far) / 2 - row.usual - bend * gap * gap, slope, bend)
        else:
            x = -weighted_statistic(self.roots_found, self.root_weights, size, row.needed_in_panel)
        row.guess[end] = inner + gap + (min(max(x, -0.5), 0.5) if x == x else 0)
        if self.whole_numbers:
            return self.check_count(j, end, inner, outer)
        if not (slope < -LEAST_SLOPE and x == x):
            row.origin = NAN
            return NAN
        for member in range(size):
            self.margins[member] += self.slopes[member] * x / gap + bend * (x * x - gap * gap)
            if fabs(self.margins[member]) < 0.1:
                drift = max(drift, fabs(self.slopes[member] / gap - slope))
        # The bend is the candidate's own, from few draws, so it is off by more as their weights
        # vary. A row's differs from it by about its drift. The last term is the cubic's.
        cdef double error = drift + 0.03 * fabs(bend) + 0.3 * row.variation**2 + 0.1 * fabs(x)
        error *= fabs(x * x - gap * gap)
        cdef double y = self.y_at(row, end, inner + gap + x)
        cdef double outward = OUTWARD * min(
            stretch(self.scale, outcome_at(self.scale, row.origin)) / stretch(self.scale, y), 1
        )
        row.gap[end] = min(gap, max(fabs(x), 0.005))
        if not error < -slope * outward * ROOM:
            return NAN
        if drift > -slope / 2:
            row.origin = NAN
            return NAN
        row.ends[end] = self.y_at(row, end, inner + gap + x + outward * (not self.only_quantiles))
        if self.only_quantiles:
            return 1
        one = self.set_moments(j, q, (x + gap) / (2 * gap), bend * (x * x - gap * gap))
        two = (own_near + own_far) / 2 + slope * x + bend * (x * x - gap * gap)
        # The rows that may count are enough, and those that count just past the end are not.
        cdef (double, double, double) counted = self.tally(two, 1e-9)
        return one if counted[0] + counted[2] < row.needed <= counted[0] + counted[1] else NAN

    cdef double check_count(self, Py_ssize_t j, int end, double inner, double outer) noexcept nogil:
        """The inner count must surely be accepted, and the outer rejected or impossible."""
        cdef Row* row = self.row_at(j)
        cdef Py_ssize_t member
        cdef (double, double, double) counted
        cdef double ess = 1, own
        cdef bint accepted, rejected
        cdef int side
        for side in range(1 + (outer > inner)):
            own = self.own_score(j, 2 * end + side)
            if self.only_quantiles:
                accepted, rejected = own > row.usual + SURE, own < row.usual - SURE
            else:
                for member in range(self.members.shape[0]):
                    self.margins[member] += (3 * side - 1) * self.slopes[member]
                if side:
                    self.set_moments(j, 2 * end, 1, 0)
                else:
                    ess = self.set_moments(j, 2 * end, 0, 0)
                counted = self.tally(own, SURE)
                accepted = counted[0] >= row.needed
                rejected = counted[0] + counted[1] + counted[2] < row.needed
            if accepted if side else rejected:
                own = 0.5 / row.width
                row.guess[end] = (
                    max(row.guess[end], outer + own) if side else min(row.guess[end], inner - own)
                )
                return NAN
            if not (accepted or rejected):
                row.guess[end] = inner + 0.5 / row.width
                return NAN
        row.guess[end] = inner + 0.5 / row.width
        row.ends[end] = self.strips[j // STRIP].y[2 * end][j % STRIP]
        return ess

    cdef double set_moments(self, Py_ssize_t j, int q, double part, double bent) noexcept nogil:
        """To those `part` of the way from candidate q to the next. Returns the effective draws."""
        cdef double* moments
        cdef double ratio
        cdef int k, which
        for k in range(self.models):
            moments = self.moments_of(k, 0)
            moments[SHIFT] = self.strips[j // STRIP].shifts[j % STRIP]
            for which in range(SQUARE, FIRST + 1):
                ratio = self.moment(j, k, which, q + 1) / self.moment(j, k, which, q)
                moments[which] = self.moment(j, k, which, q) * exp(
                    part * log(ratio) + (1 if which == FIRST else 2) * bent
                )
        self.extra_error = SURE / 10
        return self.read_moments(0)

    cdef (double, double, double) tally(self, double own, double slack) noexcept nogil:
        """The weights of the rows that count, of the panel's whose margin is within `slack` of
        zero, and of the rows in doubt that the panel lacks."""
        cdef Standing standing = self.all_open()
        cdef double counted, weight, tied = 0, unknown = 0
        cdef Py_ssize_t position, i, member
        cdef bint both = self.sides[0] and self.sides[1]
        # The pass follows one tail of a row. Past this margin, its other tail may count.
        cdef double least_margin = 2 * own if self.by_tails and both else NAN
        if self.by_tails:
            self.under = self.over = 1 / (1 + exp(-own))
        self.settle_by_spread(&standing, 0)
        counted = self.counted(standing)
        for position in range(standing.open_count):
            i = self.group.start + self.open_rows[position]
            member, weight = self.place_of[i], self.weight_of(i)
            if member < 0 or isnan(self.margins[member]) or self.margins[member] <= least_margin:
                unknown += weight
            elif self.margins[member] > slack:
                counted += weight
            elif self.margins[member] >= -slack:
                tied += weight
        return counted, tied, unknown


def run_pass(comparison, bytecodes, question, plan, state, listed, int n_threads):
    """Take some new rows one step on: to a guess if `plan` has no panel, or through all draws.

    Parameters
    ----------
    comparison : Comparison, IN
    bytecodes : list of K Bytecode for m rows, IN
    question : TailQuestion, or None for a density, IN
    plan : panel.Plan, IN
    state : (m,) of ROW_FIELDS, IN and OUT
    listed : intp, not empty, IN
    """
    cdef Py_ssize_t strips = (len(listed) - 1) // STRIP + 1
    cdef Py_ssize_t tasks = ((strips - 1) // (STRIPS * n_threads) + 1) * n_threads
    cdef Py_ssize_t block = STRIP * ((strips - 1) // tasks + 1)
    tasks = (len(listed) - 1) // block + 1
    workers = [
        PanelWorker(comparison, bytecodes, question, plan, state, listed, block)
        for _ in range(min(n_threads, tasks))
    ]
    run_team(workers, tasks)
