"""The rank kernel: conformal ranks on a grid of candidate values, from posterior draws."""

from libc.float cimport FLT_EPSILON
from libc.math cimport INFINITY, fabs, floor, isfinite, sqrt
from libc.string cimport memset

from cbma._draws_engine.reader cimport NEIGHBOURS, Source, describe
from cbma._draws_engine.screen cimport Group, Screen, Standing, Target
from cbma._native.simd cimport (
    BINARY_PROBABILITY,
    CLASS_SCRATCH,
    MOST_SWEPT_CLASSES,
    PAD,
    PANEL_STEP,
    PROJECTION,
    ROW_SCALE,
    SHIFT,
    SQUARE,
    Classes,
    Draws,
    Strided,
)
from cbma._native.team cimport run_team

# The most columns that a sweep takes abreast, and the most that it takes in one task.
cdef Py_ssize_t STRIP = 16
cdef Py_ssize_t SWEEP_COLUMNS = 2048
# A panel reads the training tables once, so it must be wide; its blocks must stay in the cache.
cdef Py_ssize_t PANEL_COLUMNS = 4 * PANEL_STEP
cdef Py_ssize_t PANEL_BYTES = 10 << 20
cdef Py_ssize_t PANEL_DRAWS = 512
cdef Py_ssize_t PANEL_ROWS = 1024
# A lone dot product waits on memory, and costs about this many of a blocked product's.
cdef Py_ssize_t BLOCKING_GAIN = 8
# Four times the rounding that `well_scaled` allows in a score's scale.
cdef double REORDERING = 3e-11


# What the bounds made of one column. Unless it is `settled`, its open rows need dot products.
cdef struct Screened:
    Standing standing
    double ess
    bint settled


cdef inline bint same_rows(Group one, Group other) noexcept nogil:
    return one.start == other.start and one.size == other.size


cdef class GridWorker(Screen):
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
    cdef double* panel
    cdef double* panel_block
    cdef double* panel_scores
    cdef double* panel_shifts
    cdef double* panel_scales
    cdef Target* panel_targets
    cdef Py_ssize_t* panel_columns
    cdef Py_ssize_t panel_size, panel_count

    def __init__(self, comparison, sources, swept, grid, groups, ranks, ess, tile, only_ess):
        super().__init__(comparison, sources, tile if any(swept) else 1)
        self.grid, self.column_groups, self.ranks, self.sample_sizes = grid, groups, ranks, ess
        self.points, self.tile, self.only_ess = ranks.shape[1], tile, only_ess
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
        self.panel_size = max(4, min(PANEL_COLUMNS, PANEL_BYTES // (8 * self.total_draws)))
        if self.panel_size > PANEL_STEP:
            self.panel_size -= self.panel_size % PANEL_STEP
        self.panel = self.doubles(self.panel_size * self.total_draws)
        self.panel_block = self.doubles(PANEL_COLUMNS * PANEL_DRAWS)
        self.panel_scores = self.doubles(PANEL_COLUMNS * min(PANEL_ROWS, self.draws[0].row_stride))
        self.panel_shifts = self.doubles(self.panel_size * self.models)
        self.panel_scales = self.doubles(PANEL_COLUMNS * self.models)
        memset(self.panel_scales, 0, PANEL_COLUMNS * self.models * sizeof(double))
        self.panel_targets = <Target*>self.take(self.panel_size * sizeof(Target))
        self.panel_columns = <Py_ssize_t*>self.take(self.panel_size * sizeof(Py_ssize_t))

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
        cdef bint regrouped
        cdef int k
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
            regrouped = not same_rows(self.group_of(column), self.group)
            if regrouped or self.panel_count == self.panel_size:
                self.flush_panel()
            self.group = self.group_of(column)
            self.record(column, self.rank(position, column - start if self.swept_count else 0))
        self.flush_panel()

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
        cdef Screened screened = Screened(self.all_open(), self.read_moments(slot), False)
        screened.settled = (
            self.only_ess
            or self.settle_by_range(&screened.standing, slot)
            or self.settle_by_spread(&screened.standing, slot)
        )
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
            screened.settled = self.settle_by_bounds(&screened.standing)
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
        if self.swept_count == 0 and peak + 2 * self.tolerance < self.group.log_floor:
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
        screened.settled = self.project_and_settle(&screened.standing, slot) or (
            screened.standing.open_count <= 3
            and self.settle_by_float32_products(&screened.standing)
        )
        return screened

    cdef Screened reopen(self, Py_ssize_t position, Py_ssize_t slot) noexcept nogil:
        """Lists again the rows that a projecting sweep left open, and loads every model."""
        cdef Screened screened
        cdef Py_ssize_t i
        cdef int k
        if self.unscreened[position]:
            screened = Screened(self.all_open(), self.read_moments(slot), False)
            for i in range(self.group.size):
                self.open_rows[i] = i
        else:
            screened = self.screen_swept(self.pending[position], slot)
        for k in range(self.models):
            self.load(k, position)
        return screened

    cdef Screened rank(self, Py_ssize_t position, Py_ssize_t slot) noexcept nogil:
        """Finishes a pending column, or puts it in the panel and counts no row for it yet."""
        cdef double* weights = self.panel + self.panel_count * self.total_draws
        cdef Screened screened
        cdef int k
        # No bound can do better than a sweep that projected on every direction.
        if PROJECTION + self.swept_directions == self.moment_rows and self.all_have_moments(slot):
            screened = self.reopen(position, slot)
        else:
            screened = self.screen_afresh(position, slot)
        if screened.settled:
            return screened
        self.weigh_exactly(weights)
        if not (self.mostly_open(screened.standing) and self.well_scaled()):
            self.settle_by_products(&screened.standing, weights, True)
            return screened
        for k in range(self.models):
            self.panel_shifts[k * self.panel_size + self.panel_count] = self.shift[k]
            self.panel_scales[k * PANEL_COLUMNS + self.panel_count] = self.table_scale[k]
        self.panel_targets[self.panel_count] = self.target
        self.panel_columns[self.panel_count] = self.pending[position]
        self.panel_count += 1
        return Screened(self.all_open(), screened.ess, False)

    cdef void flush_panel(self) noexcept nogil:
        cdef Py_ssize_t rows, first = self.group.start, stop = first + self.group.size
        while self.panel_count and first < stop:
            rows = min(PANEL_ROWS, stop - first)
            self.score_panel(first, rows)
            if self.halted():
                break
            self.count_panel(first, rows)
            first += rows
        self.panel_count = 0

    cdef void score_panel(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef Py_ssize_t start, offset = 0
        cdef Draws* draws
        cdef int k
        memset(self.panel_scores, 0, rows * PANEL_COLUMNS * sizeof(double))
        for k in range(self.models):
            draws = &self.draws[k]
            start = 0
            while start < draws.count and not self.halted():
                self.ops.add_products(
                    self.panel + offset + start, self.total_draws,
                    self.panel_scales + k * PANEL_COLUMNS, self.panel_count,
                    draws.table + first * draws.padded + start, draws.padded,
                    draws.row_stats + ROW_SCALE * draws.row_stride + first, rows,
                    min(PANEL_DRAWS, draws.count - start),
                    self.panel_block, self.panel_scores, PANEL_COLUMNS,
                )
                start += PANEL_DRAWS
            offset += draws.padded

    cdef void count_panel(self, Py_ssize_t first, Py_ssize_t rows) noexcept nogil:
        cdef Py_ssize_t position, column, i, counted
        cdef double ratio
        cdef int k
        for position in range(self.panel_count):
            self.target, counted = self.panel_targets[position], 0
            for k in range(self.models):
                self.shift[k] = self.panel_shifts[k * self.panel_size + position]
            for i in range(rows):
                ratio = self.panel_scores[i * PANEL_COLUMNS + position] / self.target.score
                # Too close to call in this order of summation: use the one definition.
                if fabs(ratio - 1) < REORDERING:
                    ratio = self.score_ratio(self.panel + position * self.total_draws, first + i)
                counted += self.weight_of(first + i) * ((ratio <= 1) != self.leave_one_out)
            column = self.panel_columns[position]
            self.ranks[column // self.points, column % self.points] += counted


cdef bint can_sweep(source, Py_ssize_t rows, Py_ssize_t points) except -1:
    """Whether a table's rows and grid points form one contiguous run for each draw, or a family has
    few enough classes to take them all."""
    if not hasattr(source, "strides"):
        return source.class_arrays is not None and rows >= STRIP // 4 and (
            source.class_arrays.classes <= min(MOST_SWEPT_CLASSES, 4 * points)
        )
    if rows * points < STRIP:
        return False
    return (points == 1 or source.strides[2] == source.itemsize) and (
        rows == 1 or source.strides[1] == points * source.itemsize
    )


def rank_grid(comparison, sources, grid, groups, ranks, ess, int n_threads, bint only_ess):
    """Rank every grid point of m > 0 new rows. Returns False on meeting NaN or +inf.

    Parameters
    ----------
    comparison : Comparison, IN
        The K models' training tables, and what is asked of each group of training rows.
    sources : list of K, IN
        Each a float32 or float64 array of shape (T, m, G), or a Bytecode for m rows.
    grid : float64 (m, G), IN
        The candidate values. Only bytecode reads it.
    groups : intp (m, G), IN
        The group of training rows that each candidate is ranked among.
    ranks : intp (m, G), OUT
        For a set, only a number on the same side of the threshold as the rank.
    ess : float64 (m, G), OUT
        Effective sample sizes. Unless `only_ess`, a far tail's may be left at 0.
    """
    cdef Py_ssize_t rows = ranks.shape[0], points = ranks.shape[1], columns = rows * points
    swept = [can_sweep(source, rows, points) for source in sources]
    cdef Py_ssize_t widest = SWEEP_COLUMNS if any(swept) else max(8 * points, 2 * PANEL_COLUMNS)
    cdef Py_ssize_t tasks = ((columns - 1) // (widest * n_threads) + 1) * n_threads
    cdef Py_ssize_t tile = (columns - 1) // tasks + 1
    # A family's strip is of rows, and a table's of columns.
    by_row = points <= MOST_SWEPT_CLASSES and not hasattr(sources[0], "strides")
    cdef Py_ssize_t strip = STRIP * (points if by_row else 1)
    if any(swept):
        tile = (tile + strip - 1) // strip * strip
    tasks = (columns - 1) // tile + 1
    workers = [
        GridWorker(comparison, sources, swept, grid, groups, ranks, ess, tile, only_ess)
        for _ in range(min(n_threads, tasks))
    ]
    return run_team(workers, tasks)
