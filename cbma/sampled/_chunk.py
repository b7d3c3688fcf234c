"""Runs the kernels on a run of new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from cbma import _kernels
from cbma._input.arrays import Booleans, Floats, Indices, first_where
from cbma._results.grid import Grid, Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Chunk
from cbma.sampled import _search
from cbma.sampled._credible import SampledPredictive
from cbma.sampled._evaluators import ArrayEvaluator, Evaluator, FamilyEvaluator
from cbma.sampled._loglik import is_illegal, raise_bad_cell
from cbma.sampled._scan import scan_sets
from cbma.sampled._training import Comparison, TrainingTable, compare_with
from cbma.sets import PredictionSets


@dataclass(frozen=True)
class Posterior:
    """Everything that a sampled predictor keeps about its training rows."""

    tables: tuple[TrainingTable, ...]
    log_probs: Floats
    group_sizes: tuple[int, ...]
    #: The least and greatest training y, where they are known.
    y_range: tuple[float, float] | None = None


@dataclass(frozen=True)
class SampledChunk(Chunk):
    posterior: Posterior
    evaluators: Sequence[Evaluator]
    outcome: Outcome
    groups: Indices
    n_threads: int

    def _select(
        self, model: int | None
    ) -> tuple[Sequence[TrainingTable], Floats, Sequence[Evaluator]]:
        if model is None:
            return self.posterior.tables, self.posterior.log_probs, self.evaluators
        return [self.posterior.tables[model]], np.zeros(1), [self.evaluators[model]]

    def _compare(
        self, model: int | None, rank_thresholds: Sequence[int] | None
    ) -> tuple[Comparison, Sequence[Evaluator]]:
        tables, log_probs, evaluators = self._select(model)
        rounding = max(evaluator.rounding for evaluator in evaluators)
        return compare_with(
            tables, log_probs, self.posterior.group_sizes, rank_thresholds, rounding
        ), evaluators

    def _rank(
        self,
        comparison: Comparison,
        evaluators: Sequence[Evaluator],
        values: Floats,
        only_ess: bool,
    ) -> tuple[Indices, Floats]:
        ranks, ess = np.empty(values.shape, dtype=np.intp), np.empty(values.shape)
        size = values.shape[1]
        step = 1 if any(evaluator.opaque for evaluator in evaluators) else size
        for start in range(0, size, step):
            points = slice(start, start + step)
            sources = [evaluator.source(values[:, points], points) for evaluator in evaluators]
            if not _kernels.rank_grid(
                comparison,
                sources,
                values[:, points],
                self.groups,
                ranks[:, points],
                ess[:, points],
                self.n_threads,
                only_ess,
            ):
                _raise_bad_likelihood(evaluators, values, range(start, start + step))
        return ranks, ess

    def ranks(
        self, grid: Grid, model: int | None, rank_thresholds: Sequence[int] | None
    ) -> tuple[Indices, Floats]:
        return self._rank(
            *self._compare(model, rank_thresholds), grid.per_row(len(self.groups)), False
        )

    def ess(self, grid: Grid, model: int | None) -> Floats:
        return self._rank(*self._compare(model, None), grid.per_row(len(self.groups)), True)[1]

    def _predictive(self, model: int | None) -> SampledPredictive:
        tables, log_probs, evaluators = self._select(model)
        weights = [table.draw_weights for table in tables]
        return SampledPredictive(
            evaluators, weights, log_probs, self.outcome, self.posterior.y_range
        )

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        return self._predictive(model).credible(grid, alpha)

    def search(self, model: int | None, rank_thresholds: Sequence[int]) -> tuple[Pieces, Floats]:
        count = len(self.groups)
        comparison, evaluators = self._compare(model, rank_thresholds)
        row_thresholds = np.array(rank_thresholds)[self.groups]
        formulas = [
            evaluator.source() for evaluator in evaluators if isinstance(evaluator, FamilyEvaluator)
        ]
        if len(formulas) == len(evaluators):
            found = _search.search_sets(comparison, formulas, self.groups, self.n_threads)
            if found is None:
                raise ValueError(
                    "A likelihood overflows at these parameters, giving NaN or +inf. "
                    "Rescale y, or check the draws for extreme values."
                )
            pieces, ess = Pieces.of_rows(found[0], found[1], count), found[2]
        else:
            evaluators = [evaluator.for_search() for evaluator in evaluators]

            def accepts(values: Floats) -> tuple[Booleans, Floats]:
                ranks, ess = self._rank(comparison, evaluators, values, False)
                return ranks > row_thresholds[:, None], ess

            pieces, ess = scan_sets(accepts, self._predictive(model).spans(), self.outcome.discrete)
        unlimited = row_thresholds == 0
        return pieces.replaced(unlimited, *self.outcome.everything), np.where(
            unlimited, np.nan, ess
        )


def _raise_bad_likelihood(
    evaluators: Sequence[Evaluator], values: Floats, points: range
) -> NoReturn:
    """Finds the NaN or +inf that stopped the kernel."""
    for evaluator in evaluators:
        if isinstance(evaluator, ArrayEvaluator):
            if first_where(evaluator.array, is_illegal) is not None:
                raise_bad_cell(evaluator.array, evaluator.what)
            continue
        for point in points:
            loglik = evaluator.loglik(values[:, point], point)
            if (place := first_where(loglik, is_illegal)) is not None:
                what = f"{evaluator.what}, at y = {values[place[1], point]:g},"
                raise_bad_cell(loglik[:, :, None], what, point)
    raise RuntimeError("The kernel met NaN or +inf that is no longer there. Did the input change?")
