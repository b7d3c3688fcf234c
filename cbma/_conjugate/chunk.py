"""Runs the exact kernels on a run of new rows."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from scipy.special import ndtri

from cbma._conjugate.left_out import Calibration
from cbma._exact_engine.entry import find_sets, rank_grid
from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import PackedModels, StudentMixture
from cbma._exact_engine.rests import tree_of
from cbma._exact_engine.tree import Tree
from cbma._exact_engine.update import Update
from cbma._input.arrays import Floats, Indices
from cbma._results.credible import sets_between
from cbma._results.grid import Grid, Outcome
from cbma._runtime.rows import Found, Query, SearchableChunk
from cbma._warnings import RowError
from cbma.sets import PredictionSets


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

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return np.full((len(self.groups), grid.size), np.inf)

    @abstractmethod
    def point(self, model: int | None) -> Floats: ...

    @abstractmethod
    def loadings(self, model: int | None) -> Floats:
        """(m, factors) whose inner products are the correlations that the fit's uncertainty gives
        the rows' outcomes. The factors are the same in every chunk."""

    def median(self, model: int | None) -> Floats:
        return self.quantiles(model, [0.5])[:, 0]

    def mean(self, model: int | None, calibration: Calibration) -> Floats:
        levels, weights = calibration.smearing()
        return np.asarray(np.vecdot(self.quantiles(model, levels), weights))

    def sample(
        self,
        levels: Floats,
        shared: np.random.Generator,
        *,
        model: int | None,
        calibration: Calibration,
    ) -> Floats:
        """The rows' calibrated distributions, joined by a normal copula."""
        loadings, (knots, at) = self.loadings(model), calibration.knots(levels.shape[1], shared)
        normals = loadings @ shared.standard_normal((loadings.shape[1], levels.shape[1]))
        normals += np.sqrt(np.maximum(1 - np.vecdot(loadings, loadings), 0))[:, None] * ndtri(
            levels
        )
        table, steps = self.quantiles(model, at), np.arange(len(at))
        places = [np.interp(own, row, steps) for own, row in zip(normals.T, knots, strict=True)]
        by_row = zip(np.transpose(places), table, strict=True)
        return np.array([np.interp(own, steps, row) for own, row in by_row])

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
