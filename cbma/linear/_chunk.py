"""Runs the exact kernels on a run of new rows."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma._results.credible import equal_tailed_sets
from cbma._results.grid import Grid, Outcome
from cbma._runtime.rows import Chunk, Found, NewRows, Query
from cbma._warnings import RowError
from cbma.linear import _exact
from cbma.linear._average import Average
from cbma.linear._inputs import Rows
from cbma.linear._packing import PackedModels
from cbma.linear._posterior import StudentPredictive, predictive
from cbma.linear._rank_one import RankOneUpdate
from cbma.linear._update import Update
from cbma.sets import PredictionSets


class ExactChunk(Chunk):
    """What linear and kernel models share."""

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
        if not _exact.rank_grid(
            packed, update, self.groups, query.side, values, ranks, self.n_threads
        ):
            raise_overflow(self._largest_row())
        return ranks, None

    def search(self, query: Query) -> list[Found]:
        assert query.thresholds is not None
        found = _exact.find_sets(*self._updater(query.model), self.groups, query, self.n_threads)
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


@dataclass(frozen=True)
class LinearChunk(ExactChunk):
    average: Average
    features: Floats
    whitening: Floats
    groups: Indices
    n_threads: int

    def _largest_row(self) -> int:
        usual = np.abs(self.average.design.features).max(axis=0, initial=1e-150)
        sizes = (np.abs(self.features) / usual).max(axis=1)
        return int(np.argmax(sizes * self.whitening.max(axis=1)))

    def _updater(self, model: int | None) -> tuple[PackedModels, Callable[[], Update]]:
        packed = self.average.packed(model)
        return packed, functools.partial(RankOneUpdate, packed, self.features, self.whitening)

    def predictives(self, model: int | None) -> list[StudentPredictive]:
        probs, design = self.average.probs(model), self.average.design
        chosen = [batch.take(probs[batch.positions] > 0) for batch in self.average.batches]
        return [
            predictive(fits, probs[fits.positions], design, self.features, self.whitening)
            for fits in chosen
            if len(fits.positions)
        ]


class LinearRows(NewRows):
    outcome = Outcome()

    def __init__(self, average: Average, rows: Rows) -> None:
        self.average, self.rows, self.count = average, rows, rows.count
        models, (training_rows, features) = len(average.includes), average.design.features.shape
        # The features and their temporaries, and each model's predictive for a credible set.
        self.row_bytes = 32.0 * (features + models) + 24.0 * average.largest_batch
        self.point_cost = 0.5 * training_rows * models

    def chunk(self, span: slice, groups: Indices, n_threads: int) -> LinearChunk:
        matrix, whitening = self.rows.block(span)
        features = self.average.design.features_of(matrix)
        return LinearChunk(self.average, features, whitening, groups, n_threads)
