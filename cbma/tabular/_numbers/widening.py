"""Adds to the plain sets, so that none is empty. Any superset of a conformal set still covers."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import StudentMixture
from cbma._input.arrays import Floats
from cbma._results.grid import Grid
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found, Query
from cbma.tabular._numbers.chunk import Wrapper
from cbma.tabular._numbers.noise import NoiseTrend


class Widened(Wrapper):
    """Raises a p-value to 1 - |2 F(y) - 1|^(1/3), for the predictive distribution F. That joins the
    central credible interval of level (1 - alpha)^3 to a set. It also raises it to
    2 Phi(-|Phi^-1(F(y))| / stretch), which joins a longer one where the row's stretch is great.
    """

    def _holds_zero(self, query: Query) -> bool:
        """Whether an upper bound is raised to zero, which is the least training y."""
        return query.side == "upper" and self.plain.space.y.min() == 0

    def _stretches(self, query: Query) -> Floats:
        noise: NoiseTrend = self.plain.space.average(query.model).noise
        return noise.stretches(self.plain.views)

    def _widened(
        self, pieces: Pieces, mixture: StudentMixture, stretches: Floats, alpha: float
    ) -> Pieces:
        tails = np.minimum((1 - (1 - alpha) ** 3) / 2, ndtr(stretches * ndtri(alpha / 2)))
        levels = np.column_stack([tails, 1 - tails])
        # Most sets hold that interval already, which is quicker to check than it is to find.
        single = np.flatnonzero(pieces.counts == 1)
        ends = pieces.ends[pieces.offsets[single]]
        ends[:, 0] = np.nextafter(ends[:, 0], -np.inf)
        below = evaluate_mixture(mixture, single, ends, False, self.plain.n_threads)
        lower, upper = levels[single].T
        wide_enough = single[(below[:, 0] < lower) & (below[:, 1] >= upper)]
        rows = np.delete(np.arange(len(pieces)), wide_enough)
        return pieces.joined(
            rows, *evaluate_mixture(mixture, rows, levels[rows], True, self.plain.n_threads).T
        )

    def search(self, query: Query) -> list[Found]:
        results = self.inner.search(query)
        if self._holds_zero(query):
            rows = np.arange(len(self.plain.groups))
            ends = np.full(len(rows), -np.inf), np.zeros(len(rows))
            return [replace(found, pieces=found.pieces.joined(rows, *ends)) for found in results]
        if query.side != "both":
            return results
        mixture, stretches = self.plain.mixture(query.model), self._stretches(query)
        return [
            replace(found, pieces=self._widened(found.pieces, mixture, stretches, alpha))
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
        deviations = np.abs(ndtri(np.clip(below, 0, 1))) / self._stretches(query)[:, None]
        least = np.maximum(1 - np.cbrt(np.abs(2 * below - 1)), 2 * ndtr(-deviations))
        # BLAS's last digits depend on the size of the chunk.
        return np.asarray(least.round(10))
