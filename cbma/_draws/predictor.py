"""What the two predictors from posterior draws share."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._draws.ranking import SampledChunk
from cbma._draws.training import Training
from cbma._families.evaluators import Evaluator
from cbma._input.arrays import Floats, Indices
from cbma._input.choices import LEAVE_ONE_OUT
from cbma._input.weights import ModelWeights, read_weights
from cbma._input.xarrays import require_same_order
from cbma._results.diagnostics import LeftOut
from cbma._results.grid import Outcome
from cbma._runtime.rows import Chunk, NewRows
from cbma._warnings import Notice
from cbma.predictor import Predictor

if TYPE_CHECKING:
    import pandas


class SampledPredictor(Predictor):
    _training: Training
    #: As far as the training rows show.
    _outcome = Outcome()

    def _summary(self, columns: Mapping[str, Any]) -> "pandas.DataFrame":
        tables = self._training.own.tables
        own = {"std_error": self._evidence_errors(), "n_draws": [table.count for table in tables]}
        own["ess"] = [table.effective_draws for table in tables]
        own["elpd_loo"] = self._training.left_out_densities().sum(axis=1)
        return super()._summary(own | {"stacking": self._training.stacking_weights()})

    def _ranking_record(self) -> dict[str, Any]:
        weights, groups = self._weights, self._groups
        kept: dict[str, Any] = {"names": weights.names, "log_evidence": weights.log_evidence}
        kept |= {"log_probs": weights.log_probs, "evidence_errors": weights.errors}
        kept |= {"groups": groups.of_training_rows, "index": groups.index}
        return kept | {"score": self.score, "n_threads": self._n_threads}

    def _evidence_errors(self) -> Any:
        return np.nan if self._weights.errors is None else self._weights.errors

    def _point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        return operator.methodcaller("point", kind, model)

    def _sampler(self, model: int | None) -> Callable[..., Floats]:
        return lambda chunk, levels, shared, _: chunk.predictive(model).sample(levels, shared)

    def _left_out(self) -> LeftOut:
        surprise, ess = self._training.tables(LEAVE_ONE_OUT).left_out(None)
        scores, places = -surprise, self._training.places
        if self._score.by_tails:
            tails = self._training.tails(self._score, None, self._outcome.discrete)
            scores = np.log(np.maximum(tails.extents[tails.entries[0], 0].min(axis=0), 1e-300))
        return LeftOut(log_scores=scores[places], ess=ess[places])


def restore_weights(given: Mapping[str, Any]) -> ModelWeights:
    names = tuple(given["names"])
    read_weights(names, None, None, np.exp(given["log_probs"]))
    return ModelWeights(names, given["log_evidence"], given["log_probs"], given["evidence_errors"])


def common_class_labels(evaluators: Sequence[Evaluator]) -> Any:
    """The labels that xarray parameters give the classes, or None."""
    labels = [evaluator.class_labels for evaluator in evaluators]
    return require_same_order(labels, "The models' parameters", "classes")


def common_outcome(evaluators: Sequence[Evaluator]) -> Outcome:
    """The outcome that the evaluators' likelihoods share."""
    known = [
        (evaluator.what, evaluator.outcome)
        for evaluator in evaluators
        if evaluator.outcome is not None
    ]
    masses = [what for what, outcome in known if outcome.discrete]
    densities = [what for what, outcome in known if not outcome.discrete]
    if masses and densities:
        raise ValueError(
            f"{densities[0]} is a density, but {masses[0]} is a probability mass. The two are "
            "in different units and cannot be averaged: use one kind for every model."
        )
    if not masses:
        lows, highs = zip(*(evaluator.support for evaluator in evaluators), strict=True)
        return Outcome(support=(min(lows), max(highs)))
    if any(outcome.counts for _, outcome in known):
        return Outcome(discrete=True, counts=True, signed=any(o.signed for _, o in known))
    return Outcome(discrete=True, classes=max(outcome.classes or 0 for _, outcome in known))


class SampledRows(NewRows):
    """``evaluators_of`` gives the needed models' evaluators for a slice of the rows."""

    def __init__(
        self,
        predictor: SampledPredictor,
        count: int,
        outcome: Outcome,
        evaluators_of: Callable[[slice], Mapping[int, Evaluator]],
    ) -> None:
        self.predictor, self.evaluators_of = predictor, evaluators_of
        self.count, self.outcome = count, outcome
        self.point_cost = 3 * sum(table.count for table in predictor._training.own.tables)

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> Chunk:
        fitted = self.predictor._training, self.predictor._score
        return SampledChunk(*fitted, self.evaluators_of(row_slice), self.outcome, groups, n_threads)

    def widening(self, model: int | None) -> Notice | None:
        return self.predictor._training.widening(self.predictor._score, model)

    def effective_draws(self, model: int | None) -> float:
        positions, log_probs = (own := self.predictor._training.own).select(model)
        squares = [1 / own.tables[k].effective_draws for k in positions]
        return float(1 / (np.exp(2 * log_probs) @ squares))
