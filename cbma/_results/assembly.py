"""Builds ``PredictionSets`` from what the kernels return."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._input.arrays import Booleans, Floats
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
