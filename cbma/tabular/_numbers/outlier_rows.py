"""Counts the rows that were set aside from the fit toward each rank, which keeps the coverage."""

from dataclasses import replace

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma._results.grid import Grid
from cbma._runtime.rows import Found, Query
from cbma.tabular._numbers.chunk import NumberChunk, Wrapper


class WithOutliers(Wrapper):
    """An outlier counts toward a candidate's rank wherever any fitted row does. Elsewhere it counts
    where the candidate is nearer to its prediction than the outlier was to its own."""

    def _outliers(self, query: Query) -> tuple[Floats, Indices]:
        """(groups, most outliers in one) their distances in falling order, and their weights,
        which are zero past a group's last."""
        space = self.plain.space
        groups, weights = space.groups.codes[space.outliers], query.weights_at(space.outliers)
        outliers = NumberChunk(space, space.views_of(space.outliers), groups, 1)
        distances = np.abs(space.y[space.outliers] - outliers.point(query.model))
        shape = space.groups.codes.max() + 1, np.bincount(groups).max()
        far, heavy = np.zeros(shape), np.zeros(shape, dtype=np.intp)
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            own = own[np.argsort(-distances[own])]
            far[group, : len(own)] = distances[own]
            heavy[group, : len(own)] = 1 if weights is None else weights[own]
        return far, heavy

    def _reach(self, points: Floats, distances: Floats, side: str) -> tuple[Floats, Floats]:
        """The y that outliers at these distances count for, about these predictions."""
        below, above = (distances + (np.inf if side == end else 0) for end in ("upper", "lower"))
        return points - below, points + above

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        ranks, points = self.inner.ranks(grid, groups, query)[0], self.plain.point(query.model)
        any_counts = ranks > 1
        tables = (table[self.plain.groups].T[:, :, None] for table in self._outliers(query))
        for distances, weights in zip(*tables, strict=True):
            lower, upper = self._reach(points[:, None], distances, query.side)
            ranks += weights * (any_counts | ((lower <= grid.values) & (grid.values <= upper)))
        return ranks, None

    def search(self, query: Query) -> list[Found]:
        (far, heavy), groups = self._outliers(query), self.plain.groups
        results = self.inner.search(replace(query, granted=heavy.sum(axis=1)))
        for level, needed in enumerate(query.needed(groups)):
            enough = heavy.cumsum(axis=1)[groups] >= needed[:, None]
            if len(rows := np.flatnonzero(enough.any(axis=1))):
                distances = far[groups[rows], enough[rows].argmax(axis=1)]
                ends = self._reach(self.plain.point(query.model)[rows], distances, query.side)
                results[level] = replace(
                    results[level], pieces=results[level].pieces.joined(rows, *ends)
                )
        return results
