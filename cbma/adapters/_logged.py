"""Turns a model of log y into a model of y."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._families.densities import LogNormal, Normal
from cbma._families.family import Family
from cbma._input.arrays import Floats, as_array, holds_numbers
from cbma.adapters._fitted import FittedRows
from cbma.evidence._estimate import DeferredEvidence, Evidence
from cbma.sampled._model import AdaptedLikelihood, Model


@dataclass(frozen=True)
class _Exponential:
    """The distribution of y, where log y over ``unit`` has the family ``base``."""

    base: Family
    unit: float

    def logpdf(self, y: Any) -> Floats:
        logs = np.log(np.where(y > 0, y, 1))
        inside = self.base.log_prob(logs / self.unit) - logs - np.log(self.unit)
        return np.where(y > 0, inside, -np.inf)

    def cdf(self, y: Any) -> Floats:
        logs = np.log(np.maximum(y, 1e-300))
        return np.where(y > 0, self.base._tail(logs / self.unit, False, **self.base._doubles()), 0)

    def ppf(self, level: Any) -> Floats:
        return np.asarray(np.exp(self.unit * self.base._variate(level, **self.base._doubles())))

    def mean(self) -> Floats:
        """A Student-t or Laplace law on the logs has none, or one that rests on its far tail."""
        return np.full(1, np.nan)


@dataclass(frozen=True)
class _Likelihood(AdaptedLikelihood):
    of_logs: Any
    unit: float
    fitted: FittedRows
    #: The log of the training rows' Jacobian.
    log_jacobian: float

    def uses(self, column: Any) -> bool:
        return bool(self.of_logs.uses(column))

    def __call__(self, X: Any) -> Any:
        base = self.of_logs(X)
        if isinstance(base, Normal):
            return LogNormal(*(self.unit * values for values in base._doubles().values()))
        return _Exponential(base, self.unit)

    def for_outcome(self, model: Model, y: Any) -> Model:
        """Given the logs themselves, the sets are for those."""
        given, logs = np.ravel(as_array(y, "y")), np.sort(self.of_logs.fitted.y)
        if not (holds_numbers(given) and len(given) == len(logs)):
            return model
        if not np.allclose(np.sort(given.astype(np.float64)), logs, rtol=1e-6, atol=1e-6):
            return model
        return Model(self.of_logs, _moved(model, -self.log_jacobian), model.log_weights)


def _add(estimate: Callable[[], Evidence], change: float) -> Evidence:
    evidence = estimate()
    return replace(evidence, log_evidence=evidence.log_evidence + change)


def _moved(model: Model, change: float) -> Any:
    """The model's evidence, still deferred if it was."""
    stored = vars(model)["log_evidence"]
    if isinstance(stored, DeferredEvidence):
        return DeferredEvidence(functools.partial(_add, stored.result, change))
    return _add(lambda: stored, change) if isinstance(stored, Evidence) else stored + change


def unlogged(model: Model, unit: float) -> Model:
    """``model`` was fitted to log y over ``unit``, which is the log of the logarithm's base."""
    fitted: FittedRows = model.likelihood.fitted  # type: ignore[attr-defined]
    jacobians = -unit * fitted.y - np.log(unit)
    fitted = FittedRows(np.exp(unit * fitted.y), fitted.loglik + jacobians)
    likelihood = _Likelihood(model.likelihood, unit, fitted, jacobians.sum())
    return Model(likelihood, _moved(model, jacobians.sum()))
