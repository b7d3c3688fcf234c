"""Adds to the plain sets, so that none is empty. Any superset of a conformal set still covers."""

from dataclasses import replace

import numpy as np

from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import StudentMixture
from cbma._input.arrays import Floats
from cbma._results.grid import Grid
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, Query
from cbma.tabular._numbers.chunk import Wrapper


class Widened(Wrapper):
    """Raises a p-value to 1 - |2 F(y) - 1|^(1/2), for the predictive distribution F. That joins the
    central credible interval of level (1 - alpha)^2 to a set."""

    def _holds_zero(self, query: Query) -> bool:
        """Whether an upper bound is raised to zero, which is the least training y."""
        return query.side == "upper" and self.plain.space.y.min() == 0

    def _widened(self, pieces: Pieces, mixture: StudentMixture, alpha: float) -> Pieces:
        tail, n_threads = (1 - (1 - alpha) ** 2) / 2, self.plain.n_threads
        # Most sets hold that interval already, which is quicker to check than it is to find.
        single = np.flatnonzero(pieces.counts == 1)
        ends = pieces.ends[pieces.offsets[single]]
        ends[:, 0] = np.nextafter(ends[:, 0], -np.inf)
        below = evaluate_mixture(mixture, single, ends, False, n_threads)
        is_short = np.ones(len(pieces), dtype=bool)
        is_short[single] = (below[:, 0] >= tail) | (below[:, 1] < 1 - tail)
        if not len(rows := np.flatnonzero(is_short)):
            return pieces
        levels = np.broadcast_to([tail, 1 - tail], (len(rows), 2))
        return pieces.joined(rows, *evaluate_mixture(mixture, rows, levels, True, n_threads).T)

    def search(self, query: Query) -> list[Found]:
        results = self.inner.search(query)
        if self._holds_zero(query):
            rows = np.arange(len(self.plain.groups))
            ends = np.full(len(rows), -np.inf), np.zeros(len(rows))
            return [replace(found, pieces=found.pieces.joined(rows, *ends)) for found in results]
        if query.side != "both":
            return results
        mixture = self.plain.mixture(query.model)
        return [
            replace(found, pieces=self._widened(found.pieces, mixture, alpha))
            for found, alpha in zip(results, query.alphas, strict=True)
        ]

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        values, rows = grid.per_row(len(self.plain.groups)), np.arange(len(self.plain.groups))
        if self._holds_zero(query):
            return (values <= 0).astype(np.float64)
        if query.side != "both":
            return None
        mixture = self.plain.mixture(query.model)
        below = evaluate_mixture(mixture, rows, values, False, self.plain.n_threads)
        if (values == 0).any():
            # Zero may have probability of its own, and is as central as any part of that.
            before = evaluate_mixture(mixture, rows, np.full((len(rows), 1), -1e-300), False, 1)
            below = np.where(values == 0, np.clip(0.5, before, below), below)
        # BLAS's last digits depend on the size of the chunk.
        return np.asarray((1 - np.sqrt(np.abs(2 * below - 1))).round(10))
