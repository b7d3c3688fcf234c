"""One call on a predictor: its walk through the rows in chunks, and what it makes of them."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from cbma._input.arrays import Floats, Indices, as_positive
from cbma._input.choices import UNBOUNDED, Bounds, OutcomeRange, Score, rank_threshold
from cbma._input.groups import Groups, one_group
from cbma._input.weights import RowWeights
from cbma._results.assembly import join_sets, sets_of_mask, sets_of_pieces, within
from cbma._results.diagnostics import LOW_ESS, WarningCounts, warn_of_input
from cbma._results.grid import Grid, Outcome, read_grid
from cbma._runtime.options import Options
from cbma._runtime.resources import ALWAYS_FITS, map_in_threads, require_memory
from cbma._runtime.rows import Chunk, EmptyChunk, Found, NewRows, Query, SearchableChunk
from cbma._warnings import RowError
from cbma.sets import PredictionSets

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
_USUAL_ALPHA = 0.1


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
    #: What the sets are judged by, for warnings.
    score: Score | None = None
    known: OutcomeRange = field(default_factory=OutcomeRange)

    @property
    def warning_of_ranks(self) -> str | None:
        """Whoever weighs the new rows knows that they are unlike the training rows."""
        return self.rows.warning_of_ranks if self.options.new_weights is None else None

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


@dataclass
class Request:
    """Sets for each model at each level."""

    alphas: tuple[float, ...]
    models: Sequence[int | None]
    side: str = "both"
    bounds: Bounds = UNBOUNDED
    credible: bool = False


def grid_values(call: Call, query: Query, ess: bool) -> Floats:
    """The p-values or the effective sample sizes."""
    call.require_room(1, point_bytes=8)
    warn_of_input(call.rows.warning)
    assert call.grid is not None
    result = np.empty((call.rows.count, call.grid.size))
    totals, edge_ess = np.array(call.training.sizes) + 1, np.full(call.rows.count, np.inf)

    def fill(chunk: Chunk, grid: Grid | None, row_slice: slice) -> None:
        assert grid is not None
        if ess:
            result[row_slice] = chunk.ess(grid, query.model)
        else:
            groups = call.training.of_candidates(call.groups[row_slice], grid.values)
            weights = call.weights_of(row_slice)
            ranks, draws = chunk.ranks(grid, groups, replace(query, weights=weights))
            if weights is None:
                result[row_slice] = ranks / totals[groups]
            else:
                result[row_slice] = weights.p_values(ranks - 1, groups)
            if (least := chunk.least_p_values(grid, query)) is not None:
                np.maximum(result[row_slice], least, out=result[row_slice])
            if draws is not None:
                matters = np.abs(result[row_slice] - 0.5) < 0.5 - _USUAL_ALPHA
                edge_ess[row_slice] = draws.min(axis=1, where=matters, initial=np.inf)

    call.for_each_chunk(fill)
    if not ess and call.rows.count:
        _warn_of_p_values(call, query.model, edge_ess)
    return result


def _warn_of_p_values(call: Call, model: int | None, edge_ess: Floats) -> None:
    """As for sets at the usual level. A far-out candidate always has few effective draws, and its
    p-value is no less sure for that."""
    edge_ess = np.minimum(edge_ess, call.rows.effective_draws(model))
    WarningCounts(
        sets=len(edge_ess),
        low_ess=int(np.count_nonzero(edge_ess < LOW_ESS)),
        least_ess=edge_ess.min(),
        widening=call.rows.widening(model),
        warning=call.warning_of_ranks,
    ).warn()


def ask_rows(
    rows: NewRows, ask: Callable[[Any], Floats], columns: int, n_threads: int, options: Options
) -> Floats:
    require_memory(8.0 * rows.count * columns, f"The result for {rows.count:,} rows", "Pass fewer.")
    result = np.empty((rows.count, columns))
    # Room for the answer's temporaries.
    rows.row_bytes += 64.0 * columns

    def fill(chunk: Chunk, grid: Grid | None, row_slice: slice) -> None:
        if rows.count:
            result[row_slice] = ask(chunk).reshape(-1, columns)

    unranked = Groups(None, (), one_group(0), None)
    Call(rows, None, unranked, one_group(rows.count), n_threads, options).for_each_chunk(fill)
    return result


def _bounds_for(outcome: Outcome, bounds: Bounds) -> Bounds:
    if bounds == UNBOUNDED or not outcome.discrete:
        return bounds
    if outcome.names is not None:
        raise ValueError("bounds is for numbers, but these models' outcome is a class label.")
    lower, upper = bounds
    if not outcome.counts:
        return bounds
    return lower if math.isinf(lower) else math.ceil(lower), float(np.floor(upper))


def _all_can_reject(thresholds: Indices) -> bool:
    """By a count, which has less overhead than ``min`` in a call for a single row."""
    return np.count_nonzero(thresholds) == len(thresholds)


def _fill_unlimited(found: Found, outcome: Outcome, needed: Indices) -> Found:
    """A row that can reject nothing gets every y, whatever the search found."""
    if _all_can_reject(needed):
        return found
    unlimited = needed == 0
    return Found(
        found.pieces.replaced(unlimited, *outcome.everything),
        np.where(unlimited, np.nan, found.ess),
        found.unsure & ~unlimited,
    )


def counted_sets(call: Call, request: Request) -> list[tuple[PredictionSets, WarningCounts]]:
    """The first model's sets at each level, then the second model's, and so on."""
    levels = len(request.alphas)
    call.require_room(len(request.models) * levels, point_bytes=2)
    sizes = call.training.sizes
    thresholds = np.array([[rank_threshold(a, size) for size in sizes] for a in request.alphas])
    outcome = call.rows.outcome if call.grid is None else call.grid.outcome
    bounds = _bounds_for(outcome, request.bounds)
    parts: list[list[PredictionSets]] = [[] for _ in range(len(request.models) * levels)]
    unsure = [0] * len(parts)

    def extend(chunk: Chunk, grid: Grid | None, row_slice: slice) -> None:
        weights = call.weights_of(row_slice)
        for position, model in enumerate(request.models):
            query = Query(model, thresholds, request.side, bounds[0], request.alphas, weights)
            first = position * levels
            if request.credible:
                results = [within(chunk.credible(grid, model, a), bounds) for a in request.alphas]
            elif grid is None:
                assert isinstance(chunk, SearchableChunk)
                results, by_level = [], query.needed(call.groups[row_slice])
                for level, found in enumerate(chunk.search(query)):
                    found = _fill_unlimited(found, outcome, by_level[level])
                    unsure[first + level] += int(np.count_nonzero(found.unsure))
                    pieces = found.pieces.clipped(*bounds)
                    results.append(sets_of_pieces(pieces, outcome, found.ess))
            else:
                groups = call.training.of_candidates(call.groups[row_slice], grid.values)
                ranks, ess = chunk.ranks(grid, groups, query)
                least, results = chunk.least_p_values(grid, query), []
                for needed, alpha in zip(query.needed(groups), request.alphas, strict=True):
                    mask = ranks > needed if least is None else (ranks > needed) | (least > alpha)
                    unlimited = (needed == 0).all(axis=1)
                    results.append(sets_of_mask(mask, grid, ess, unlimited, bounds=bounds))
            for level, sets in enumerate(results):
                parts[first + level].append(sets)

    call.for_each_chunk(extend)
    answers = []
    for slot, found_parts in enumerate(parts):
        sets = join_sets(found_parts, call.grid, call.rows.index)
        position, level = divmod(slot, levels)
        if request.credible:
            counts = WarningCounts.of(sets, None, call.known, None)
        else:
            counts = _count(call, sets, request.alphas[level], thresholds[level])
            counts.unsure = unsure[slot]
            counts.widening = call.rows.widening(request.models[position])
        if warning := call.rows.warning or (None if request.credible else call.warning_of_ranks):
            counts = replace(counts, warning=warning)
        answers.append((sets, counts))
    return answers


def _count(call: Call, sets: PredictionSets, alpha: float, thresholds: Indices) -> WarningCounts:
    if call.weights is None and _all_can_reject(thresholds):
        return WarningCounts.of(sets, call.score, call.known, None)
    values = np.empty((1, 0)) if call.grid is None else call.grid.values
    groups = call.training.of_candidates(call.groups, values)
    query = Query(None, thresholds[None], alphas=(alpha,), weights=call.weights)
    too_small = query.needed(groups)[0] == 0
    unlimited = too_small.any(axis=1)
    counts = WarningCounts.of(sets, call.score, call.known, unlimited)
    if not unlimited.any():
        return counts
    counts = replace(counts, unlimited=int(np.count_nonzero(unlimited)), least_alpha=alpha)
    if call.weights is None or call.options.train_weights is call.options.new_weights is None:
        if len(clusters := call.training.cluster_counts(groups[too_small])):
            return replace(counts, least_clusters=clusters.min())
        return replace(
            counts, least_group_size=np.take(call.training.sizes, groups[too_small]).min()
        )
    return replace(
        counts, least_effective_rows=call.weights.effective_rows[groups[too_small]].min()
    )
