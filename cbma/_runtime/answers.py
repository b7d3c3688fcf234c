"""Answers one request for one batch of new rows, in this process or in a Dask task."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from cbma._input.alpha import rank_threshold
from cbma._input.arrays import Floats, Indices
from cbma._input.choices import UNBOUNDED, Bounds, OutcomeRange
from cbma._input.frames import read_frame
from cbma._input.groups import Groups, one_group
from cbma._results.assembly import join_sets, sets_of_mask, sets_of_pieces
from cbma._results.diagnostics import LOW_ESS, WarningCounts, warn_of_doubt
from cbma._results.grid import Grid, Outcome
from cbma._runtime.call import Call
from cbma._runtime.memory import require_memory
from cbma._runtime.options import Options
from cbma._runtime.rows import Chunk, Found, NewRows, Query, SearchableChunk
from cbma._scores import Score
from cbma._warnings import Notice
from cbma.sets import PredictionSets

_USUAL_ALPHA = 0.1


class Fitted(Protocol):
    """What an answer needs of a predictor."""

    _score: Score
    _range: OutcomeRange

    def _read(self, new: Any, y_grid: Any, models: Sequence[int | None]) -> NewRows: ...

    def _for_side(self, side: str) -> "Fitted": ...

    def _threads(self, options: Options) -> int: ...

    def _start(
        self,
        new: Any,
        y_grid: Any,
        options: Options,
        models: Sequence[int | None],
        *,
        sets: bool,
        ranked: bool,
    ) -> Call: ...

    def _widening(self, model: int | None) -> Notice | None: ...

    def _effective_draws(self, model: int | None) -> float: ...


@dataclass
class Request:
    """Sets for each model at each level."""

    alphas: tuple[float, ...]
    models: Sequence[int | None]
    side: str = "both"
    bounds: Bounds = UNBOUNDED
    credible: bool = False


def grid_values(
    predictor: Fitted, new: Any, y_grid: Any, options: Options, *, query: Query, ess: bool
) -> Floats:
    """The p-values or the effective sample sizes."""
    predictor = predictor._for_side(query.side)
    call = predictor._start(new, y_grid, options, [query.model], sets=False, ranked=not ess)
    call.require_room(1, point_bytes=8)
    warn_of_doubt(call.rows.doubt)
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
        _warn_of_p_values(predictor, call, query.model, edge_ess)
    return result


def _warn_of_p_values(predictor: Fitted, call: Call, model: int | None, edge_ess: Floats) -> None:
    """As for sets at the usual level. A far-out candidate always has few effective draws, and its
    p-value is no less sure for that."""
    edge_ess = np.minimum(edge_ess, predictor._effective_draws(model))
    WarningCounts(
        sets=len(edge_ess),
        low_ess=int(np.count_nonzero(edge_ess < LOW_ESS)),
        least_ess=edge_ess.min(),
        widening=predictor._widening(model),
        doubt=call.doubt_of_ranks,
    ).warn()


def predictions(
    predictor: Fitted,
    new: Any,
    y_grid: None,
    options: Options,
    *,
    model: int | None,
    ask: Callable[[Any], Floats],
    columns: int,
) -> Floats:
    n_threads, rows = predictor._threads(options), predictor._read(read_frame(new), None, [model])
    warn_of_doubt(rows.doubt)
    return ask_rows(rows, ask, columns, n_threads, options)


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


def counted_sets(
    predictor: Fitted, new: Any, y_grid: Any, options: Options, *, request: Request
) -> list[tuple[PredictionSets, WarningCounts]]:
    """The first model's sets at each level, then the second model's, and so on."""
    predictor = predictor._for_side(request.side)
    call = predictor._start(
        new, y_grid, options, request.models, sets=True, ranked=not request.credible
    )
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
                results = [chunk.credible(grid, model, alpha) for alpha in request.alphas]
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
            counts = WarningCounts.of(sets, None, predictor._range, None)
        else:
            counts = _count(predictor, call, sets, request.alphas[level], thresholds[level])
            counts.unsure = unsure[slot]
            counts.widening = predictor._widening(request.models[position])
        if doubt := call.rows.doubt or (None if request.credible else call.doubt_of_ranks):
            counts = replace(counts, doubt=doubt)
        answers.append((sets, counts))
    return answers


def _count(
    predictor: Fitted, call: Call, sets: PredictionSets, alpha: float, thresholds: Indices
) -> WarningCounts:
    if call.weights is None and _all_can_reject(thresholds):
        return WarningCounts.of(sets, predictor._score, predictor._range, None)
    values = np.empty((1, 0)) if call.grid is None else call.grid.values
    groups = call.training.of_candidates(call.groups, values)
    query = Query(None, thresholds[None], alphas=(alpha,), weights=call.weights)
    too_small = query.needed(groups)[0] == 0
    unlimited = too_small.any(axis=1)
    counts = WarningCounts.of(sets, predictor._score, predictor._range, unlimited)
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


def quantiles(
    predictor: Fitted,
    new: Any,
    y_grid: None,
    options: Options,
    *,
    levels: tuple[float, ...],
    model: int | None,
    bounds: Bounds,
) -> Floats:
    """Below the median, the ends of lower bounds; from it up, those of upper bounds."""
    ordered, positions = np.unique(levels, return_inverse=True)
    columns, told = [], WarningCounts()
    for side, alphas in (("lower", ordered[ordered < 0.5]), ("upper", 1 - ordered[ordered >= 0.5])):
        if len(alphas):
            request = Request(tuple(alphas.tolist()), [model], side, bounds)
            # A bound's set is empty where all of it lies beyond the outcome's range.
            beyond = bounds[1] if side == "lower" else bounds[0]
            for sets, counts in counted_sets(predictor, new, None, options, request=request):
                told = WarningCounts(doubt=counts.doubt, widening=counts.widening)
                columns.append(np.where(sets.n_pieces > 0, getattr(sets, side), beyond))
    told.warn()
    # The sets are nested, so this only fixes ends that cross within the search's tolerance.
    return np.maximum.accumulate(np.column_stack(columns), axis=1)[:, positions]
