"""Runs the exact kernels on a run of new rows."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from scipy.special import ndtri

from cbma._conjugate.left_out import Smearing
from cbma._exact_engine.entry import find_sets, rank_grid
from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import PackedModels, StudentMixture, Tree, tree_of
from cbma._exact_engine.update import Update
from cbma._input.arrays import Floats, Indices
from cbma._results.assembly import sets_between
from cbma._results.grid import Grid, Outcome
from cbma._runtime.rows import Found, Query, SearchableChunk
from cbma._warnings import RowError
from cbma.sets import PredictionSets

# Each draw has a number for every factor of the fit, which for so many draws take a few megabytes.
_DRAWS_AT_ONCE = 256


class ExactChunk(SearchableChunk):
    """What linear models and Gaussian processes share."""

    groups: Indices
    n_threads: int

    @abstractmethod
    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        """The models, and what gives each thread its own way to add these rows to them."""

    @abstractmethod
    def _largest_row(self) -> int: ...

    @abstractmethod
    def mixture(self, model: int | None) -> StudentMixture: ...

    def _data_rows(self, packed: PackedModels) -> Indices:
        """Which row of the user's data each of the kernel's places holds."""
        return packed.data_rows

    def _tree(self, packed: PackedModels, query: Query) -> Tree:
        tree = tree_of(packed, query.side)
        return (
            tree
            if query.weights is None
            else tree.weighted(query.weights.training[self._data_rows(packed)])
        )

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        values = grid.per_row(len(self.groups))
        ranks = np.empty(values.shape, dtype=np.intp)
        packed, update = self._updater(query.model)
        tree = self._tree(packed, query)
        if not rank_grid(
            packed, tree, update, self.groups, query.side, values, ranks, self.n_threads
        ):
            raise_overflow(self._largest_row())
        return ranks, None

    def search(self, query: Query) -> list[Found]:
        assert query.thresholds is not None
        packed, update = self._updater(query.model)
        tree = self._tree(packed, query) if packed.by_row is None else None
        found = find_sets(packed, tree, update, self.groups, query, self.n_threads)
        if found is None:
            raise_overflow(self._largest_row())
        return Found.of_slots(*found, rows=len(self.groups), levels=len(query.thresholds))

    @abstractmethod
    def point(self, model: int | None) -> Floats: ...

    @abstractmethod
    def loadings(self, model: int | None) -> Floats:
        """(m, factors) whose inner products are the correlations that the fit's uncertainty gives
        the rows' outcomes. The factors are the same in every chunk."""

    def median(self, model: int | None) -> Floats:
        return self.quantiles(model, [0.5])[:, 0]

    def mean(self, model: int | None, smearing: Smearing) -> Floats:
        return smearing.mean(self.quantiles(model, smearing.levels))

    def sample(
        self,
        levels: Floats,
        shared: np.random.Generator,
        clusters: Sequence[tuple[int, float]] = (),
        *,
        model: int | None,
        smearing: Smearing,
    ) -> Floats:
        """The rows' smeared distributions, joined by a normal copula. ``clusters`` has for each row
        a seed that its new cluster's rows share, and their correlation."""
        loadings, result = self.loadings(model), ndtri(levels)
        values = smearing.capped(self.quantiles(model, smearing.levels))
        left, call = np.maximum(1 - np.vecdot(loadings, loadings), 0), int(shared.integers(2**63))
        result *= np.sqrt(left)[:, None]
        for row, (seed, correlation) in enumerate(clusters):
            if (part := min(correlation, left[row])) > 0:
                effects = np.random.default_rng([call, seed]).standard_normal(levels.shape[1])
                result[row] = np.sqrt(1 - part / left[row]) * result[row] + np.sqrt(part) * effects
        for start in range(0, levels.shape[1], _DRAWS_AT_ONCE):
            normals = result[:, start : start + _DRAWS_AT_ONCE]
            normals += loadings @ shared.standard_normal((loadings.shape[1], normals.shape[1]))
            normals[:] = smearing.sample(values, normals, shared)
        return np.asarray(result)

    def quantiles(self, model: int | None, levels: Sequence[float] | Floats) -> Floats:
        """(m, levels) of the predictive distribution."""
        mixture, rows = self.mixture(model), np.arange(len(self.groups))
        asked = np.broadcast_to(levels, (len(rows), len(levels)))
        return evaluate_mixture(mixture, rows, asked, True, self.n_threads)

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        ends = self.quantiles(model, [alpha / 2, 1 - alpha / 2])
        return sets_between(ends[:, 0], ends[:, 1], grid, Outcome())


def raise_overflow(row: int) -> NoReturn:
    raise RowError("new overflows float64 in", row, ", which is far beyond the training rows.")
