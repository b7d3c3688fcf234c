"""Adds to from_data's plain sets, so that they stay usable on untidy tables."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import StudentMixture
from cbma._input.arrays import Floats, Indices
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, NewRows, Query
from cbma.tabular._chunk import TableChunk, shifted_smoothers
from cbma.tabular._reading.table import Cells
from cbma.tabular._space import Space


@dataclass(frozen=True)
class GuardedChunk(TableChunk):
    """Any superset of a conformal set keeps its coverage.

    A wild row counts toward a candidate's rank wherever any fitted row does. Elsewhere it counts
    where the candidate is nearer to its prediction than the wild y was to its own.

    Widening raises a p-value to 1 - |2 F(y) - 1|^(1/3), for the predictive distribution F. That
    joins the central credible interval of level (1 - alpha)^3 to a set. It also raises it to
    2 Phi(-|Phi^-1(F(y))| / stretch), which joins a longer one where the row's stretch is great.
    """

    widen: bool = True

    def _wild_rows(self, query: Query) -> tuple[Floats, Indices]:
        """(groups, most wild rows in one) their distances in falling order, and their weights,
        which are zero past a group's last."""
        wild, weights = self.space.wild_rows, query.weights_at(self.space.wild)
        points = TableChunk(self.space, self.space.scaling.views(wild.cells), wild.groups, 1)
        distances = np.abs(wild.y - points.medians(query.model))
        shape = self.space.groups.max() + 1, np.bincount(wild.groups).max()
        far, heavy = np.zeros(shape), np.zeros(shape, dtype=np.intp)
        for group in np.unique(wild.groups):
            own = np.flatnonzero(wild.groups == group)
            own = own[np.argsort(-distances[own])]
            far[group, : len(own)] = distances[own]
            heavy[group, : len(own)] = 1 if weights is None else weights[own]
        return far, heavy

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        ranks, _ = super().ranks(grid, groups, query)
        if len(self.space.wild):
            away = grid.values - self.medians(query.model)[:, None]
            away = {"both": np.abs(away), "upper": away, "lower": -away}[query.side]
            fitted_count = ranks > 1
            tables = (table[self.groups].T[:, :, None] for table in self._wild_rows(query))
            for distances, weights in zip(*tables, strict=True):
                ranks += weights * (fitted_count | (away <= distances))
        return ranks, None

    def _search_with_wild(self, query: Query) -> list[Found]:
        far, heavy = self._wild_rows(query)
        results = super().search(replace(query, granted=heavy.sum(axis=1)))
        for level, needed in enumerate(query.needed(self.groups)):
            enough = heavy.cumsum(axis=1)[self.groups] >= needed[:, None]
            if len(rows := np.flatnonzero(enough.any(axis=1))):
                distances = far[self.groups[rows], enough[rows].argmax(axis=1)]
                reach = [np.inf if query.side == side else distances for side in ("upper", "lower")]
                points = self.medians(query.model)[rows]
                pieces = results[level].pieces.joined(rows, points - reach[0], points + reach[1])
                results[level] = replace(results[level], pieces=pieces)
        return results

    def _holds_zero(self, query: Query) -> bool:
        """Whether an upper bound is raised to zero, which is the least training y."""
        return self.widen and query.side == "upper" and self.space.y.min() == 0

    def _stretches(self, query: Query) -> Floats:
        return self.space.average(query.model).noise.stretches(self.views)

    def _widened(
        self, pieces: Pieces, mixture: StudentMixture, stretches: Floats, alpha: float
    ) -> Pieces:
        tails = np.minimum((1 - (1 - alpha) ** 3) / 2, ndtr(stretches * ndtri(alpha / 2)))
        levels = np.column_stack([tails, 1 - tails])
        # Most sets hold that interval already, which is quicker to check than it is to find.
        single = np.flatnonzero(pieces.counts == 1)
        ends = pieces.ends[pieces.offsets[single]]
        ends[:, 0] = np.nextafter(ends[:, 0], -np.inf)
        below = evaluate_mixture(mixture, single, ends, False, self.n_threads)
        lower, upper = levels[single].T
        wide_enough = single[(below[:, 0] < lower) & (below[:, 1] >= upper)]
        rows = np.delete(np.arange(len(pieces)), wide_enough)
        return pieces.joined(
            rows, *evaluate_mixture(mixture, rows, levels[rows], True, self.n_threads).T
        )

    def search(self, query: Query) -> list[Found]:
        results = self._search_with_wild(query) if len(self.space.wild) else super().search(query)
        if self._holds_zero(query):
            rows = np.arange(len(self.groups))
            ends = np.full(len(rows), -np.inf), np.zeros(len(rows))
            return [replace(found, pieces=found.pieces.joined(rows, *ends)) for found in results]
        if not self.widen or query.side != "both":
            return results
        mixture, stretches = self._mixture(query.model), self._stretches(query)
        return [
            replace(found, pieces=self._widened(found.pieces, mixture, stretches, alpha))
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
        deviations = np.abs(ndtri(np.clip(below, 0, 1))) / self._stretches(query)[:, None]
        least = np.maximum(1 - np.cbrt(np.abs(2 * below - 1)), 2 * ndtr(-deviations))
        # BLAS's last digits depend on the size of the chunk.
        return np.asarray(least.round(10))


class TableRows(NewRows):
    outcome = Outcome()
    chunk_type: type[GuardedChunk] = GuardedChunk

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
        return self.chunk_type(self.space, views, groups, n_threads, widen=self.widen)
