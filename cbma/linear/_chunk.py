"""Runs the linear models on a run of new rows."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbma._conjugate.chunk import ExactChunk
from cbma._conjugate.predictive import StudentPredictive, loadings, mix, predictive
from cbma._exact_engine.packed import PackedModels, StudentMixture
from cbma._exact_engine.rank_one import RankOneUpdate
from cbma._exact_engine.update import Update
from cbma._input.arrays import Floats, Indices
from cbma._results.grid import Outcome
from cbma._runtime.rows import NewRows
from cbma.linear._average import Average
from cbma.linear._inputs import Rows

# Simulated rows share the uncertainty of this many models.
_SHARING_MODELS = 16


@dataclass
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

    def _predictives(self, model: int | None) -> list[StudentPredictive]:
        probs, design = self.average.probs(model), self.average.design
        chosen = [batch.take(probs[batch.positions] > 0) for batch in self.average.batches]
        return [
            predictive(fits, probs[fits.positions], design, self.features, self.whitening)
            for fits in chosen
            if len(fits.positions)
        ]

    def mixture(self, model: int | None) -> StudentMixture:
        return mix(self._predictives(model))

    def point(self, model: int | None) -> Floats:
        laws = self._predictives(model)
        return np.sum([law.probs @ law.response.backward(law.centre) for law in laws], axis=0)

    def loadings(self, model: int | None) -> Floats:
        """Those within the likeliest few models, and the differences between them."""
        probs, design = self.average.probs(model), self.average.design
        best = [k for k in np.argsort(-probs, kind="stable")[:_SHARING_MODELS] if probs[k] > 0]
        fits, roots = [self.average.one(k) for k in best], np.sqrt(probs[best] / probs[best].sum())
        rows = design, self.features, self.whitening
        within = [root * loadings(fit, *rows) for root, fit in zip(roots, fits, strict=True)]
        laws = [predictive(fit, np.ones(1), *rows) for fit in fits]
        medians = np.column_stack([law.response.backward(law.centre[0]) for law in laws])
        first = laws[0]
        scale = first.response.backward(first.centre[0] + first.scale[0]) - medians[:, 0]
        with np.errstate(all="ignore"):
            between = roots * (medians - (medians @ roots**2)[:, None]) / scale[:, None]
        between = np.nan_to_num(between, posinf=0, neginf=0)
        return np.hstack([*within, between]) / np.sqrt(1 + np.vecdot(between, between))[:, None]


class LinearRows(NewRows):
    outcome = Outcome()

    def __init__(self, average: Average, rows: Rows) -> None:
        self.average, self.rows, self.count = average, rows, rows.count
        models, (training_rows, features) = len(average.includes), average.design.features.shape
        # The features and their temporaries, and each model's predictive for a credible set.
        self.row_bytes = 32.0 * (features + models) + 24.0 * average.largest_batch
        self.point_cost = 0.5 * training_rows * models

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> LinearChunk:
        matrix, whitening = self.rows.block(row_slice)
        features = self.average.design.features_of(matrix)
        return LinearChunk(self.average, features, whitening, groups, n_threads)
