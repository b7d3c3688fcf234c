"""Adds to from_data's plain sets, so that they stay usable on untidy tables."""

from dataclasses import dataclass, replace

import numpy as np

from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import StudentMixture
from cbma._input.arrays import Floats, Indices
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, NewRows, Query
from cbma.tabular._chunk import TableChunk, shifted_smoothers
from cbma.tabular._space import Space
from cbma.tabular._table import Cells


@dataclass(frozen=True)
class GuardedChunk(TableChunk):
    """Any superset of a conformal set keeps its coverage.

    A wild row counts toward a candidate's rank wherever any fitted row does. Elsewhere it counts
    where the candidate is nearer to its prediction than the wild y was to its own.

    Widening raises a p-value to 1 - |2 F(y) - 1|^(1/3), for the predictive distribution F. That
    joins the central credible interval of level (1 - alpha)^3 to a set.
    """

    widen: bool = True

    def _wild_distances(self, model: int | None) -> Floats:
        """(groups, most wild rows in one) in falling order, and then -1."""
        wild = self.space.wild_rows
        points = TableChunk(self.space, self.space.scaling.views(wild.cells), wild.groups, 1)
        distances = np.abs(wild.y - points.point(model))
        table = np.full((self.space.groups.max() + 1, np.bincount(wild.groups).max()), -1.0)
        for group in np.unique(wild.groups):
            own = np.sort(distances[wild.groups == group])[::-1]
            table[group, : len(own)] = own
        return table

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        ranks, _ = super().ranks(grid, groups, query)
        if len(self.space.wild):
            away = grid.values - self.point(query.model)[:, None]
            away = {"both": np.abs(away), "upper": away, "lower": -away}[query.side]
            fitted_count = ranks > 1
            for distances in self._wild_distances(query.model)[self.groups].T[:, :, None]:
                ranks += (distances >= 0) & (fitted_count | (away <= distances))
        return ranks, None

    def _search_with_wild(self, query: Query) -> list[Found]:
        assert query.thresholds is not None
        table = self._wild_distances(query.model)
        fewer = np.maximum(query.thresholds - (table >= 0).sum(axis=1), query.thresholds > 0)
        results = super().search(replace(query, thresholds=fewer))
        for level, thresholds in enumerate(query.thresholds[:, self.groups]):
            distances = table[self.groups, np.clip(thresholds, 1, table.shape[1]) - 1]
            rows = np.flatnonzero((distances >= 0) & (thresholds <= table.shape[1]))
            if len(rows):
                reach = [
                    np.inf if query.side == side else distances[rows] for side in ("upper", "lower")
                ]
                points = self.point(query.model)[rows]
                pieces = results[level].pieces.joined(rows, points - reach[0], points + reach[1])
                results[level] = replace(results[level], pieces=pieces)
        return results

    def _holds_zero(self, query: Query) -> bool:
        """Whether an upper bound is raised to zero, which is the least training y."""
        return self.widen and query.side == "upper" and self.space.y.min() == 0

    def _widened(self, pieces: Pieces, mixture: StudentMixture, alpha: float) -> Pieces:
        tail = (1 - (1 - alpha) ** 3) / 2
        # Most sets hold that interval already, which is quicker to check than it is to find.
        single = np.flatnonzero(pieces.counts == 1)
        ends = pieces.ends[pieces.offsets[single]]
        ends[:, 0] = np.nextafter(ends[:, 0], -np.inf)
        below = evaluate_mixture(mixture, single, ends, False, self.n_threads)
        wide_enough = single[(below[:, 0] < tail) & (below[:, 1] >= 1 - tail)]
        rows = np.delete(np.arange(len(pieces)), wide_enough)
        return pieces.joined(rows, *self._quantiles(mixture, [tail, 1 - tail], rows).T)

    def search(self, query: Query) -> list[Found]:
        results = self._search_with_wild(query) if len(self.space.wild) else super().search(query)
        if self._holds_zero(query):
            rows = np.arange(len(self.groups))
            ends = np.full(len(rows), -np.inf), np.zeros(len(rows))
            return [replace(found, pieces=found.pieces.joined(rows, *ends)) for found in results]
        if not self.widen or query.side != "both":
            return results
        mixture = self._mixture(query.model)
        return [
            replace(found, pieces=self._widened(found.pieces, mixture, alpha))
            for found, alpha in zip(results, query.alphas, strict=True)
        ]

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        values, rows = grid.per_row(len(self.groups)), np.arange(len(self.groups))
        if self._holds_zero(query):
            return (values <= 0).astype(np.float64)
        if not self.widen or query.side != "both":
            return None
        mixture = self._mixture(query.model)
        below = evaluate_mixture(mixture, rows, values, False, self.n_threads)
        if (values == 0).any():
            # Zero may have probability of its own, and is as central as any part of that.
            before = evaluate_mixture(mixture, rows, np.full((len(rows), 1), -1e-300), False, 1)
            below = np.where(values == 0, np.clip(0.5, before, below), below)
        return np.asarray(1 - np.cbrt(np.abs(2 * below - 1)))


class TableRows(NewRows):
    outcome = Outcome()

    def __init__(self, space: Space, cells: Cells, widen: bool) -> None:
        self.space, self.cells, self.widen, self.count = space, cells, widen, len(cells)
        average = space.average(None)
        ranks = [process.smoothers.basis.shape[1] for process in average.processes]
        models, width = len(average.smoother_of), len(space.scaling.effect_counts)
        # Each covariance's coordinates, one's temporaries, and each model's predictive.
        self.row_bytes = 8.0 * (sum(ranks) + 10 * max(ranks) + 80 * width + 8 * models)
        self.row_bytes += 4.0 * shifted_smoothers(average) * average.packed.rows
        self.point_cost = 0.2 * average.packed.rows * models

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> GuardedChunk:
        views = self.space.scaling.views(self.cells.take(row_slice))
        return GuardedChunk(self.space, views, groups, n_threads, widen=self.widen)
