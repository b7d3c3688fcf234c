"""Runs the linear kernel on a run of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from cbma._input.arrays import Floats, Indices
from cbma._results.credible import equal_tailed_sets
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Chunk, NewRows
from cbma._warnings import RowError
from cbma.linear import _exact
from cbma.linear._average import Average
from cbma.linear._inputs import Rows
from cbma.linear._posterior import StudentPredictive, predictive
from cbma.sets import PredictionSets


@dataclass(frozen=True)
class LinearChunk(Chunk):
    average: Average
    features: Floats
    whitening: Floats
    n_threads: int

    def _raise_overflow(self) -> NoReturn:
        sizes = np.abs(self.features) / np.abs(self.average.design.features).max(
            axis=0, initial=1e-150
        )
        row = int(np.argmax(sizes.max(axis=1) * self.whitening.max(axis=1)))
        raise RowError("new overflows float64 in", row, ", which is far beyond the training rows.")

    def ranks(
        self, grid: Grid, model: int | None, rank_thresholds: Sequence[int] | None
    ) -> tuple[Indices, None]:
        values = grid.per_row(len(self.features))
        ranks = np.empty(values.shape, dtype=np.intp)
        packed = self.average.packed(model)
        if not _exact.rank_grid(
            packed, self.features, self.whitening, values, ranks, self.n_threads
        ):
            self._raise_overflow()
        return ranks, None

    def search(self, model: int | None, rank_thresholds: Sequence[int]) -> tuple[Pieces, None]:
        count = len(self.features)
        if rank_thresholds[0] == 0:
            return Pieces.single(np.full(count, -np.inf), np.full(count, np.inf)), None
        packed = self.average.packed(model)
        found = _exact.find_sets(
            packed, self.features, self.whitening, rank_thresholds[0], self.n_threads
        )
        if found is None:
            self._raise_overflow()
        return Pieces.of_rows(*found, count), None

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return np.full((len(self.features), grid.size), np.inf)

    def _predictives(self, model: int | None) -> list[tuple[float, StudentPredictive]]:
        probs = self.average.probs(model)
        return [
            (prob, predictive(fit, self.average.design, self.features, self.whitening))
            for prob, fit in zip(probs, self.average.fits, strict=True)
            if prob > 0
        ]

    def point(self, model: int | None) -> Floats:
        return np.sum([prob * law.outcome_at(0) for prob, law in self._predictives(model)], axis=0)

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        laws = self._predictives(model)
        likeliest = max(laws, key=lambda pair: pair[0])[1]
        low, high = np.nan_to_num([likeliest.outcome_at(-1), likeliest.outcome_at(1)], posinf=1e100)
        high = np.maximum(high, low + np.maximum(1e-9 * np.abs(low), 1e-300))

        def cdf(y: Floats) -> Floats:
            return np.sum([prob * law.cdf(y) for prob, law in laws], axis=0)

        return equal_tailed_sets(cdf, low, high, alpha, grid, Outcome())


class LinearRows(NewRows):
    outcome = Outcome()

    def __init__(self, average: Average, rows: Rows) -> None:
        self.average, self.rows, self.count = average, rows, rows.count
        models, (training_rows, features) = len(average.fits), average.design.features.shape
        # The features and their temporaries, and each model's predictive for a credible set.
        self.row_bytes = 32.0 * (features + models)
        self.point_cost = 0.5 * training_rows * models

    def chunk(self, span: slice, groups: Indices, n_threads: int) -> LinearChunk:
        matrix, whitening = self.rows.block(span)
        features = self.average.design.features_of(matrix)
        return LinearChunk(self.average, features, whitening, n_threads)
