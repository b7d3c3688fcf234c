"""One call on a predictor: its checked arguments, and its walk through the rows in chunks."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from cbma._input.arrays import Indices, as_positive
from cbma._input.groups import Groups
from cbma._input.row_weights import RowWeights
from cbma._results.grid import Grid, read_grid
from cbma._runtime.memory import ALWAYS_FITS, require_memory
from cbma._runtime.options import Options
from cbma._runtime.rows import Chunk, EmptyChunk, NewRows
from cbma._runtime.threads import map_in_threads
from cbma._warnings import RowError

# Ranks, sample sizes, masks and the arrays that turn them into sets.
_POINT_BYTES = 64
_SET_BYTES = 256
# A search costs about as much as this many grid points.
_SEARCH_POINTS = 20
# About a second's work: short enough for the progress bar, long enough to hide the overhead.
_CHUNK_COST = 1e9
# The pass for draws chooses its panels for each chunk, and retries a chunk's rows together.
_PASS_ROWS = 1024
_QUIET_SECONDS = 2.0
# A list of levels is seldom longer than this, and a useful grid never so short.
_MOST_LEVELS = 5

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _shows_bar(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    total: int | None, progress: bool | None, unit: str = "rows"
) -> Iterator[Callable[[int], Any]]:
    """Yields a function that counts what is finished."""
    if not _shows_bar(progress):
        yield lambda rows: None
        return
    from tqdm import tqdm

    delay = 0 if progress else _QUIET_SECONDS
    with tqdm(
        total=total, unit=f" {unit}", unit_scale=unit == "rows", delay=delay, desc="cbma"
    ) as bar:
        yield bar.update


def with_progress(
    function: Callable[[_Item], _Result], items: Sequence[_Item], n_threads: int
) -> Iterator[_Result]:
    """The results in order, of which only one for each thread is held at a time."""
    with progress_bar(len(items), None, "steps") as advance:
        for start in range(0, len(items), n_threads):
            yield from (
                done := map_in_threads(function, items[start : start + n_threads], n_threads)
            )
            advance(len(done))


def _looks_like_alpha(y_grid: Any, grid: Grid) -> bool:
    is_short = np.ndim(y_grid) < 2 and grid.size <= _MOST_LEVELS
    return is_short and grid.outcome.names is None and bool((np.abs(grid.values - 0.5) < 0.5).all())


def choose_grid(rows: NewRows, y_grid: Any, discrete: bool | None, for_sets: bool) -> Grid | None:
    """The user's grid, the one that the input implies, or None where a search will do."""
    outcome = rows.outcome
    if not rows.outcome_known:
        outcome = replace(outcome, discrete=bool(discrete))
    elif discrete is not None and discrete != outcome.discrete:
        raise ValueError(
            f"discrete={discrete}, but these models' outcome is "
            f"{'discrete' if outcome.discrete else 'continuous'}. Leave discrete out."
        )
    if y_grid is None:
        size = outcome.classes if rows.points is None else rows.points
        if size is None and for_sets:
            return None
        if size is None:
            raise ValueError("y_grid is needed: give the values of y, (G,) or (m, G).")
        if (for_sets or rows.outcome_known) and (outcome.counts or not outcome.discrete):
            raise ValueError(
                "y_grid is needed: give the values of y at which the log-likelihoods in new were "
                "computed, or pass discrete=True if its last axis runs over classes."
            )
        # Numbers that were not given span nothing.
        return Grid(np.arange(size, dtype=np.float64)[None] * outcome.discrete, outcome)
    grid = read_grid(y_grid, rows.count, outcome, for_sets=for_sets)
    if for_sets and rows.points is None and _looks_like_alpha(y_grid, grid):
        raise ValueError(
            f"y_grid is {y_grid!r}, too few values of y to trace a set. If that is the miscoverage "
            f"level, pass it by name: alpha={y_grid!r}."
        )
    if grid.outcome.discrete and rows.outcome_known and not outcome.discrete:
        raise TypeError("y_grid must hold numbers, since these models' outcome is continuous.")
    if rows.points not in (None, grid.size):
        hint = " Swap its last two axes." if rows.count == grid.size else ""
        raise ValueError(
            f"y_grid has {grid.size} values, but new has {rows.count} rows and {rows.points} grid "
            f"points; it must have shape (draws, rows, grid points).{hint}"
        )
    return grid


@dataclass
class Call:
    rows: NewRows
    grid: Grid | None
    #: The training rows' groups, and each new row's among those.
    training: Groups
    groups: Indices
    n_threads: int
    options: Options
    weights: RowWeights | None = None

    @property
    def doubt_of_ranks(self) -> str | None:
        """Whoever weighs the new rows knows that they are unlike the training rows."""
        return self.rows.doubt_of_ranks if self.options.new_weights is None else None

    def weights_of(self, row_slice: slice) -> RowWeights | None:
        return None if self.weights is None else self.weights.take(row_slice)

    def require_room(self, results: int, point_bytes: int) -> None:
        """Refuses results that cannot fit. They exist twice while their chunks are joined."""
        points = 0 if self.grid is None else self.grid.size
        count = self.rows.count
        if (size := results * count * (points * point_bytes + 80.0)) > ALWAYS_FITS:
            require_memory(
                size,
                f"The result for {count:,} rows" + (f" by {points:,} values" * (points > 0)),
                "Pass fewer rows at a time (iter_sets does, and so does a Dask input), "
                "or use a smaller grid or none.",
            )

    def _chunk_rows(self) -> int:
        rows = self.rows
        points = 0 if self.grid is None else self.grid.size
        row_bytes = rows.row_bytes + points * _POINT_BYTES + _SET_BYTES
        size = as_positive(self.options.working_memory, "working_memory") * 1e6 / row_bytes
        paced = _CHUNK_COST / (rows.point_cost * (points or _SEARCH_POINTS))
        fewest = _PASS_ROWS if rows.in_place and not points else 8 * self.n_threads
        size = min(size, max(paced, fewest)) if rows.divisible else rows.count
        size = max(1, min(int(size), rows.count))
        if size * row_bytes > ALWAYS_FITS:
            require_memory(
                size * row_bytes,
                f"Working on {size:,} new {'row' if size == 1 else 'rows'} at once",
                "Lower working_memory, or use fewer draws, rows or grid points.",
            )
        return size

    def for_each_chunk(self, work: Callable[[Chunk, Grid | None, slice], None]) -> None:
        """Calls ``work`` on each chunk in order; once, with no rows, for an empty input."""
        count, size = self.rows.count, self._chunk_rows()
        if count == 0:
            work(EmptyChunk(self.rows.outcome), self.grid, slice(0))
        elif count == size and not _shows_bar(self.options.progress):
            self._work_on(work, slice(0, count))
            return
        with progress_bar(count, self.options.progress) as advance:
            for start in range(0, count, size):
                self._work_on(work, slice(start, min(start + size, count)))
                advance(min(size, count - start))

    def _work_on(self, work: Callable[[Chunk, Grid | None, slice], None], row_slice: slice) -> None:
        try:
            groups = np.ascontiguousarray(self.groups[row_slice])
            grid = None if self.grid is None else self.grid.take(row_slice)
            work(self.rows.chunk(row_slice, groups, self.n_threads), grid, row_slice)
        except RowError as error:
            error.move(row_slice.start)
            raise
