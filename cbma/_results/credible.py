"""Credible sets: equal-tailed from a distribution function, or the likeliest labels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices
from cbma._results.assembly import sets_of_mask, sets_of_pieces
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma.sets import PredictionSets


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
