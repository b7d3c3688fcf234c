"""Evaluates from_models' models at their training rows, a few rows at a time."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbma._families.evaluators import Evaluator, FamilyEvaluator
from cbma._input.arrays import Array, Floats
from cbma._runtime.memory import require_memory
from cbma._warnings import RowError
from cbma.sampled._likelihoods import Columns, Likelihoods, checked_loglik

# A fit leaves rows on both sides of its predictions, however wrong the model. So it was to another
# y if most rows are beyond the first of these tails, and none is in the second on the other side.
_FAR_TAIL, _OTHER_TAIL = 1e-3, 0.1
# So many rows are enough to clear nearly any fit of that.
_FIRST_ROWS = 16


def loglik_at(evaluator: Evaluator, y: Floats) -> list[Array]:
    """A y that no draw can produce means that the model was not fitted to this y."""
    loglik = evaluator.loglik(y, 0)
    impossible = np.flatnonzero(loglik.max(axis=0) == -np.inf)
    if isinstance(evaluator, FamilyEvaluator) and len(impossible):
        raise RowError(
            f"{evaluator.what}, {type(evaluator.family).__name__}, cannot produce y = "
            f"{y[impossible[0]]:g}, in",
            int(impossible[0]),
            ". Use a family whose support holds every y; for labels that are not 0, 1, ..., "
            "pass classes=.",
        )
    return [loglik]


def tails_at(evaluator: Evaluator, y: Floats) -> list[Array]:
    """(T, m) P(Y <= y) and P(Y >= y); then, for a censored family, the two before censoring."""
    evaluators = [evaluator] + [evaluator.before_censoring()] * (evaluator.censoring() is not None)
    return [own.tail(y, upper) for own in evaluators for upper in (False, True)]


@dataclass(frozen=True)
class TrainingRows:
    """Models are given by their positions."""

    likelihoods: Likelihoods
    columns: Columns
    index: Any
    y: Floats
    #: For each model, how many rows fit in the working memory.
    steps: list[int]
    _reads: dict[tuple[int, Hashable], bool] = field(default_factory=dict, init=False)

    def _name(self, model: int) -> Hashable:
        return list(self.likelihoods.models)[model]

    def evaluator(self, model: int, run: slice) -> Evaluator:
        own, y = self.likelihoods.evaluate(self._name(model), self.columns, run, self.index), self.y
        return own.expand(own.draws, len(y[run])).as_observed(y[run])

    def gather(self, model: int, read: Callable[[Evaluator, Floats], list[Array]]) -> list[Array]:
        """What ``read`` gives for a run of rows and their y, with all the rows on its last axis."""
        count, step, arrays = len(self.y), self.steps[model], list[Array]()
        for start in range(0, count, step):
            run = slice(start, min(start + step, count))
            try:
                parts = read(self.evaluator(model, run), self.y[run])
            except RowError as error:
                error.move(start)
                raise
            if step >= count:
                return parts
            if not arrays:
                size = 16.0 * count * sum(part[..., 0].size for part in parts)
                require_memory(size, f"Model {self._name(model)!r}", "Thin the draws.")
                arrays = [np.empty((*part.shape[:-1], count), order="F") for part in parts]
            for array, part in zip(arrays, parts, strict=True):
                array[..., run] = part
        return arrays

    def reads(self, model: int, column: Hashable) -> bool:
        """A function is a black box. It reads a column unless it gives the same without it."""
        if (model, column) not in self._reads:
            covariates = self.likelihoods.covariates.without([column])
            fewer = replace(self, likelihoods=replace(self.likelihoods, covariates=covariates))
            is_same = False
            with suppress(Exception):
                without, within = (
                    rows.gather(model, lambda own, y: [checked_loglik(own, y).T])[0]
                    for rows in (fewer, self)
                )
                is_same = np.array_equal(without, within)
            self._reads[model, column] = not is_same
        return self._reads[model, column]

    def _is_far(self, model: int, y: Floats) -> bool:
        """Whether ``y`` lies wholly to one side of the model's predictions."""

        def levels(evaluator: Evaluator, y: Floats) -> list[Array]:
            evaluator.require_tails()
            return [evaluator.tail(y, upper).mean(axis=0) for upper in (False, True)]

        rows, first = replace(self, y=y), slice(min(_FIRST_ROWS, self.steps[model]))
        if max(map(np.min, levels(rows.evaluator(model, first), y[first]))) < _OTHER_TAIL:
            return False
        below, above = rows.gather(model, levels)
        sides = (below, above), (above, below)
        return any(np.median(far) < _FAR_TAIL and other.min() > _OTHER_TAIL for far, other in sides)

    def require_same_scale(self, models: Sequence[int]) -> None:
        """Refuses a model that fits log y and not y, and models of which none fits y."""
        far = []
        for model in models if len(self.y) >= _FIRST_ROWS else ():
            # Without a distribution function, the warning of widened sets names the mismatch.
            with suppress(TypeError):
                far += [model] * self._is_far(model, self.y)
        logged = [k for k in far if self.y.min() > 0 and not self._is_far(k, np.log(self.y))]
        if logged or len(far) == len(models):
            raise ValueError(
                f"y is not on the scale that model {self._name((logged or far)[0])!r} was fitted "
                f"to: it runs from {self.y.min():.4g} to {self.y.max():.4g}, far to one side of "
                f"what the model predicts{', which log y is not' * bool(logged)}. Pass the values "
                "that were fitted as y; or, for a normal model of log y, use cbma.LogNormal."
            )
