"""Ordered classes, which are fitted as the counts 0, 1, ... and whose sets are runs."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from cbma._conjugate.ranking import ExactChunk
from cbma._exact_engine.mixture import evaluate_mixture
from cbma._input.arrays import Floats, Indices
from cbma._input.labels import cells_of
from cbma._results.assembly import draw_labels, sets_of_mask
from cbma._results.diagnostics import LeftOut
from cbma._results.grid import Grid, Outcome
from cbma._runtime.rows import Query
from cbma._tabular.intervals import RegressionChunk
from cbma._tabular.regression import Regression
from cbma.sets import PredictionSets


class OrderedRegression(Regression):
    def _fit(self) -> None:
        super()._fit()
        self.classes = np.asarray(self.training.given.classes)
        self.outcome = Outcome(True, classes=len(self.classes), names=tuple(cells_of(self.classes)))

    @functools.cached_property
    def cutpoints(self) -> Floats:
        """(C - 1,) such that the rows' left-out distributions give each class its own share."""
        y, mixture = self.training.y, self._deleted()

        def excess(cut: float, share: float) -> float:
            return float(mixture.tail(np.full(len(y), cut)).mean() - share)

        reach, shares = 100.0 * len(self.classes), np.bincount(y.astype(np.intp)).cumsum() / len(y)
        root = functools.partial(scipy.optimize.brentq, excess, -reach, reach, xtol=1e-9)
        return np.array([root(args=(share,)) for share in shares[:-1]])

    def chunk(self, *given: Any) -> "OrderedChunk":
        return OrderedChunk(self, *given)

    def explained(self, chunk: Any) -> Floats:
        return chunk.probabilities(None)

    def sampler(self, model: int | None) -> Callable[..., Floats]:
        return lambda chunk, levels, *_: draw_labels(chunk.probabilities(model)[:, None], levels)

    def left_out(self) -> LeftOut:
        mixture, y = self._deleted(), self.classes[self.training.y.astype(np.intp)]
        predicted = self.classes[self.cutpoints.searchsorted(mixture.median())]
        return LeftOut(log_scores=mixture.log_scores(self.score), y=y, predicted=predicted)


class OrderedChunk(RegressionChunk):
    def probabilities(self, model: int | None) -> Floats:
        rows, cuts = np.arange(len(self)), self.fit.alone(model).cutpoints
        asked = np.broadcast_to(cuts, (len(rows), len(cuts)))
        below = evaluate_mixture(self.mixture(model), rows, asked, False, self.n_threads)
        return np.maximum(np.diff(below, prepend=0, append=1), 0)

    def _label_at(self, model: int | None, level: float) -> Floats:
        quantiles = self.quantiles(model, [level])
        return np.asarray(self.fit.alone(model).cutpoints.searchsorted(quantiles), np.float64)

    def point(self, model: int | None) -> Floats:
        return self._label_at(model, 0.5)[:, 0]

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        """A label ranks as high as any that lies further from the set's heart."""
        every = replace(grid, values=np.arange(len(self.fit.classes), dtype=np.float64)[None])
        ranks = ExactChunk.ranks(self, every, groups, query)[0]
        rising = np.maximum.accumulate(ranks, axis=1)
        falling = np.maximum.accumulate(ranks[:, ::-1], axis=1)[:, ::-1]
        if query.side != "both":
            ranks = rising if query.side == "lower" else falling
        elif self.fit.training.given.widen:
            ranks = np.where(every.values < self._label_at(query.model, 0.5), rising, falling)
        else:
            ranks = np.minimum(rising, falling)
        return np.take_along_axis(ranks, grid.per_row(len(self)).astype(np.intp), axis=1), None

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        if not self.fit.training.given.widen:
            return None
        end = {"upper": 0, "lower": len(self.fit.classes) - 1}.get(query.side)
        heart = self._label_at(query.model, 0.5) if end is None else np.full((len(self), 1), end)
        return (grid.values == heart) * 1.0

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        assert grid is not None
        lower, upper = (self._label_at(model, level) for level in (alpha / 2, 1 - alpha / 2))
        return sets_of_mask((lower <= grid.values) & (grid.values <= upper), grid)
