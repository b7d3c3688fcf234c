"""Builds ``PredictionSets``: from what the kernels return, or from a predictive distribution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices
from cbma._input.choices import UNBOUNDED, Bounds
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma.sets import PredictionSets


def sets_of_pieces(pieces: Pieces, outcome: Outcome, ess: Floats | None = None) -> PredictionSets:
    ess = np.full(len(pieces), np.nan) if ess is None else ess
    return PredictionSets(pieces, outcome, np.zeros(len(ess), dtype=bool), ess)


def sets_of_mask(
    mask: Booleans,
    grid: Grid,
    ess: Floats | None = None,
    unlimited: Booleans | None = None,
    cut_short: Booleans | None = None,
    bounds: Bounds = UNBOUNDED,
) -> PredictionSets:
    """``ess`` is (m, G). ``unlimited`` marks the rows that accept every y, on the grid or off it,
    and ``cut_short`` those known to be truncated whatever their mask."""
    if bounds != UNBOUNDED:
        mask = mask & (bounds[0] <= grid.values) & (grid.values <= bounds[1])
    pieces, truncated = grid.pieces(mask, bounds)
    if cut_short is not None:
        truncated = truncated | cut_short
    edges = grid.edges(mask) if ess is not None else np.zeros_like(mask)
    if unlimited is not None:
        edges = edges & ~unlimited[:, None]
        if grid.outcome.counts or not grid.outcome.discrete:
            pieces = pieces.replaced(unlimited, *grid.outcome.everything)
            truncated = truncated & ~unlimited
    edge_ess = np.full(len(mask), np.nan)
    if ess is not None:
        edge_ess = np.fmin.reduce(ess, axis=1, where=edges, initial=np.nan)
    return PredictionSets(pieces.clipped(*bounds), grid.outcome, truncated, edge_ess, grid, mask)


def within(sets: PredictionSets, bounds: Bounds) -> PredictionSets:
    """For central intervals, whose ends move to the bounds as the predictions do."""
    if bounds == UNBOUNDED:
        return sets
    if sets._grid is not None and sets._mask is not None:
        return sets_of_mask(sets._mask, sets._grid, cut_short=sets._truncated, bounds=bounds)
    return replace(sets, _pieces=replace(sets._pieces, ends=sets._pieces.ends.clip(*bounds)))


def join_sets(parts: Sequence[PredictionSets], grid: Grid | None, index: Any) -> PredictionSets:
    """The parts' rows in order, as sets on the whole input's grid and index."""
    if len(parts) == 1:
        [only] = parts
        unchanged = only._grid is grid and only._index is index
        return only if unchanged else replace(only, _grid=grid, _index=index)
    masks = [part._mask for part in parts if part._mask is not None]
    return PredictionSets(
        Pieces.concatenate([part._pieces for part in parts]),
        parts[0]._outcome,
        np.concatenate([part._truncated for part in parts]),
        np.concatenate([part._ess for part in parts]),
        grid,
        np.concatenate(masks) if masks else None,
        index,
    )


def find_quantile(
    cdf: Callable[[Floats], Any],
    level: float,
    low: Floats,
    high: Floats,
    whole_numbers: bool,
    atoms: Sequence[Floats],
) -> Floats:
    from scipy.optimize import elementwise

    # A root finder would take a thousand steps to reach a jump at zero, and might stop beside it.
    at_atom = np.full(len(low), np.nan)
    for atom in [] if whole_numbers else atoms:
        finite = np.where(np.isfinite(atom), atom, low)
        jumps = (cdf(np.nextafter(finite, -np.inf)) < level) & (level <= cdf(finite))
        at_atom = np.where(jumps, finite, at_atom)

    def excess(y: Floats, rows: Indices) -> Floats:
        """SciPy asks for some of the rows, each up to twice; ``cdf`` takes all of them once."""
        result = np.empty(y.shape)
        pending = np.arange(len(y))
        while len(pending):
            first = pending[np.unique(rows[pending], return_index=True)[1]]
            values = low.copy()
            values[rows[first]] = y[first]
            result[first] = cdf(values)[rows[first]] - level
            pending = np.setdiff1d(pending, first)
        result = np.where(np.isnan(at_atom[rows]), result, y - (low / 2 + high / 2)[rows])
        # Reaching the level exactly counts as passing it, so a flat stretch has no root inside.
        return np.where(result == 0, 1e-300, result) if whole_numbers else result

    rows = np.arange(len(low))
    bracket = elementwise.bracket_root(
        excess, low, high, args=(rows,), factor=4, maxiter=200
    ).bracket
    tolerances = {"xatol": 0.25, "xrtol": 0} if whole_numbers else {"xrtol": 1e-13, "fatol": 1e-12}
    root = elementwise.find_root(excess, bracket, args=(rows,), tolerances=tolerances).x
    if np.isnan(root).any():
        # A negative Box-Cox power leaves some probability at y = inf.
        root = np.where(cdf(np.full(len(low), 1e300)) < level, np.inf, root)
    if np.isnan(root).any():
        raise ValueError(f"The predictive distribution function never reaches {level:g}.")
    return np.round(root) + 0.0 if whole_numbers else np.where(np.isnan(at_atom), root, at_atom)


def equal_tailed_sets(
    cdf: Callable[[Floats], Any],
    low: Floats,
    high: Floats,
    alpha: float,
    grid: Grid | None,
    outcome: Outcome,
    atoms: Sequence[Floats] = (),
) -> PredictionSets:
    """``cdf`` maps each row's y to its probability. ``low`` and ``high`` are first guesses."""
    lower, upper = (
        find_quantile(cdf, level, low, high, outcome.discrete, atoms)
        for level in (alpha / 2, 1 - alpha / 2)
    )
    return sets_between(lower, upper, grid, outcome)


def sets_between(
    lower: Floats, upper: Floats, grid: Grid | None, outcome: Outcome
) -> PredictionSets:
    pieces = Pieces.single(lower, upper)
    if grid is None:
        return sets_of_pieces(pieces, outcome)
    values = grid.per_row(len(lower))
    beyond = (lower < values.min(axis=1)) | (upper > values.max(axis=1))
    return sets_of_mask(pieces.covers(values), grid, cut_short=beyond)


def likeliest_labels(probs: Floats, alpha: float) -> Booleans:
    """The fewest of each row's (m, C) labels that hold 1 - alpha of the probability."""
    order = np.argsort(-probs, axis=1, kind="stable")
    ranked = np.take_along_axis(probs, order, axis=1)
    chosen = (np.cumsum(ranked, axis=1) - ranked < 1 - alpha) & (ranked > 0)
    return np.take_along_axis(chosen, np.argsort(order, axis=1), axis=1)


def draw_labels(probs: Floats, levels: Floats) -> Floats:
    """The label at each uniform level, from probabilities with one more axis, last."""
    return np.asarray((probs.cumsum(axis=-1)[..., :-1] <= levels[..., None]).sum(axis=-1), float)
