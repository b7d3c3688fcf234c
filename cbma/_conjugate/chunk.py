"""Runs the exact kernels on a run of new rows."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from cbma._conjugate.predictive import StudentPredictive
from cbma._exact_engine.entry import find_sets, rank_grid
from cbma._exact_engine.packed import PackedModels
from cbma._exact_engine.update import Update
from cbma._input.arrays import Floats, Indices
from cbma._results.credible import equal_tailed_sets
from cbma._results.grid import Grid, Outcome
from cbma._runtime.rows import Chunk, Found, Query
from cbma._warnings import RowError
from cbma.sets import PredictionSets


class ExactChunk(Chunk):
    """What linear models and Gaussian processes share."""

    groups: Indices
    n_threads: int

    @abstractmethod
    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        """The models, and what gives each thread its own way to add these rows to them."""

    @abstractmethod
    def _largest_row(self) -> int: ...

    @abstractmethod
    def predictives(self, model: int | None) -> list[StudentPredictive]: ...

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        values = grid.per_row(len(self.groups))
        ranks = np.empty(values.shape, dtype=np.intp)
        packed, update = self._updater(query.model)
        if not rank_grid(packed, update, self.groups, query.side, values, ranks, self.n_threads):
            raise_overflow(self._largest_row())
        return ranks, None

    def search(self, query: Query) -> list[Found]:
        assert query.thresholds is not None
        found = find_sets(*self._updater(query.model), self.groups, query, self.n_threads)
        if found is None:
            raise_overflow(self._largest_row())
        return Found.of_slots(*found, rows=len(self.groups), levels=len(query.thresholds))

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return np.full((len(self.groups), grid.size), np.inf)

    def point(self, model: int | None) -> Floats:
        return np.sum([law.probs @ law.outcome_at(0) for law in self.predictives(model)], axis=0)

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        laws = self.predictives(model)
        likeliest = max(laws, key=lambda law: law.probs.max())
        ends = [likeliest.outcome_at(scales)[likeliest.probs.argmax()] for scales in (-1, 1)]
        low, high = np.nan_to_num(ends, posinf=1e100)
        high = np.maximum(high, low + np.maximum(1e-9 * np.abs(low), 1e-300))

        def cdf(y: Floats) -> Floats:
            return np.sum([law.cdf(y) for law in laws], axis=0)

        # A positive Box-Cox power leaves some probability at zero.
        atoms = [np.zeros(1)] * any(law.response.power > 0 for law in laws)
        return equal_tailed_sets(cdf, low, high, alpha, grid, Outcome(), atoms)


def raise_overflow(row: int) -> NoReturn:
    raise RowError("new overflows float64 in", row, ", which is far beyond the training rows.")
