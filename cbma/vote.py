"""Merges prediction sets by majority vote."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._results.pieces import Pieces
from cbma.sets import PredictionSets

__all__ = ["majority_vote"]


def _majority(voters: Sequence[PredictionSets]) -> Pieces:
    """Sweeps along each row, counting the pieces that are open."""
    discrete = voters[0].discrete
    ends = np.concatenate([sets._pieces.ends for sets in voters]).ravel()
    rows = np.repeat(np.concatenate([sets._pieces.rows for sets in voters]), 2)
    steps = np.tile([1, -1], len(ends) // 2)
    # Runs of labels that meet share a label. Intervals that meet share only a point.
    order = np.lexsort((-steps if discrete else steps, ends, rows))
    elected = 2 * np.cumsum(steps[order]) > len(voters)
    changes = order[np.diff(elected, prepend=False)]
    pieces = Pieces.of_rows(rows[changes[::2]], ends[changes].reshape(-1, 2), len(voters[0]))
    whole = not discrete or np.all(np.floor(ends) == ends)
    return pieces.merged(float(discrete)) if whole else pieces


def _require_alike(voters: Sequence[Any]) -> None:
    if not voters or not all(isinstance(sets, PredictionSets) for sets in voters):
        raise TypeError("sets must be a list or dict of one or more PredictionSets.")
    first = voters[0]
    index = next((sets._index for sets in voters if sets._index is not None), None)
    for sets in voters[1:]:
        if len(sets) != len(first):
            raise ValueError(
                f"sets must cover the same rows, but have {len(first)} and {len(sets)}."
            )
        if sets.discrete != first.discrete or sets._outcome.names != first._outcome.names:
            raise ValueError("sets must all be continuous, or all have the same kind of labels.")
        if not (index is None or sets._index is None or sets._index.equals(index)):
            raise ValueError("sets must cover the same rows, but their indexes differ.")


def majority_vote(sets: Sequence[PredictionSets] | Mapping[Any, PredictionSets]) -> PredictionSets:
    """The values that more than half of the sets contain, row by row.

    If each set covers with probability 1 - alpha, the vote covers with probability at least
    1 - 2 alpha, however the sets depend on each other (Gasparin and Ramdas, 2024). The result has
    a ``mask`` where all the sets share one grid.

    Parameters
    ----------
    sets : list or dict of PredictionSets
        For the same rows.

    Returns
    -------
    PredictionSets
        One set for each row.
    """
    if isinstance(sets, PredictionSets):
        raise TypeError("sets must be a list or dict of PredictionSets, not a single one.")
    voters = list(sets.values() if isinstance(sets, Mapping) else sets)
    _require_alike(voters)
    grid = voters[0]._grid
    if not all(v._grid and grid and np.array_equal(v._grid.values, grid.values) for v in voters):
        grid = None
    truncated = np.any([voter.truncated for voter in voters], axis=0)
    mask = None
    if grid is not None:
        mask = 2 * np.sum([np.asarray(voter._mask) for voter in voters], axis=0) > len(voters)
        truncated &= grid.pieces(mask)[1]
    return replace(
        voters[0],
        _pieces=_majority(voters),
        _truncated=truncated,
        _ess=np.fmin.reduce([voter.ess for voter in voters]),
        _grid=grid,
        _mask=mask,
    )
