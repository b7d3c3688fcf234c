"""The built-in families for counts. Their parameters broadcast to (draws, rows).

The usual formulas subtract terms of size y log y. These are arranged as in Loader (2000), "Fast
and accurate computation of binomial probabilities", and keep their digits at any size.
"""

import importlib
from typing import Any

import numpy as np
from scipy import special

from cbma._families.compiler import (
    affine,
    beta_tail,
    first_draw,
    log_ratio,
    log_sigmoid,
    scale,
    stirling_rest,
    where,
)
from cbma._families.family import (
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    WHOLE,
    Landmarks,
    Mass,
    require_one,
    same_for_all_draws,
)
from cbma._input.arrays import first_where
from cbma._warnings import RowError


def _stats() -> Any:
    """It is slow to import, and only simulation needs it."""
    return importlib.import_module("scipy.stats")


def _deviance(count: Any, mean: Any) -> Any:
    """count log(count / mean) + mean - count, for a positive mean."""
    return scale(count, log_ratio(count, mean)) + (mean - count)


class Poisson(Mass):
    """Counts with mean ``rate``."""

    def __init__(self, rate: Any) -> None:
        super().__init__(rate=(rate, NON_NEGATIVE))

    def _log_density(self, y: Any, rate: Any) -> Any:
        # Each draw is a small step from one reference, which leaves no logarithm of y by draw.
        reference = np.maximum(first_draw(rate), 1.0)
        at_reference = -stirling_rest(y) - _deviance(y, reference)
        return affine(y, log_ratio(rate, reference), reference - rate, at_reference)

    def _landmarks(self, rate: Any) -> Landmarks:
        return rate, np.sqrt(rate), rate

    def _cdf(self, y: Any, rate: Any) -> Any:
        return special.gammaincc(y + 1, rate)

    def _variate(self, level: Any, rate: Any) -> Any:
        return _stats().poisson.ppf(level, rate)

    def _sf(self, y: Any, rate: Any) -> Any:
        return special.gammainc(y + 1, rate)

    def _mean(self, rate: Any) -> Any:
        return rate


class NegativeBinomial(Mass):
    """Counts with mean ``mean`` and variance ``mean + mean**2 / dispersion``."""

    def __init__(self, mean: Any, dispersion: Any) -> None:
        super().__init__(mean=(mean, NON_NEGATIVE), dispersion=(dispersion, POSITIVE))

    def _log_density(self, y: Any, mean: Any, dispersion: Any) -> Any:
        total = y + dispersion
        fraction, gap = dispersion / total, mean - y
        ways = stirling_rest(total) - (stirling_rest(dispersion) + stirling_rest(y))
        misfit = dispersion * np.log1p(gap / total) + scale(y, np.log1p(-gap * fraction / mean))
        return np.log(fraction) + ways - misfit

    def _landmarks(self, mean: Any, dispersion: Any) -> Landmarks:
        width = np.sqrt(mean + mean * mean / (dispersion + 1)) / 2
        return mean, width, np.maximum(mean - mean / dispersion, 0.0)

    def _cdf(self, y: Any, mean: Any, dispersion: Any) -> Any:
        total = mean + dispersion
        return beta_tail(dispersion, y + 1, dispersion / total, mean / total)

    def _variate(self, level: Any, mean: Any, dispersion: Any) -> Any:
        return _stats().nbinom.ppf(level, dispersion, dispersion / (dispersion + mean))

    def _sf(self, y: Any, mean: Any, dispersion: Any) -> Any:
        total = mean + dispersion
        return beta_tail(y + 1, dispersion, mean / total, dispersion / total)

    def _mean(self, mean: Any, dispersion: Any) -> Any:
        return mean


class Binomial(Mass):
    """Successes in ``trials`` trials, from the probability ``p`` of each or from its ``logit``.

    ``trials`` is one number, or one for each row.
    """

    def __init__(self, trials: Any, p: Any = None, *, logit: Any = None) -> None:
        require_one("Binomial", p, logit)
        chance = {"logit": (logit, REAL)} if p is None else {"p": (p, PROBABILITY)}
        super().__init__(trials=(trials, WHOLE), **chance)
        trials = same_for_all_draws(self._parameters["trials"], "Binomial's trials")
        if (place := first_where(np.atleast_1d(trials), lambda n: n % 1 != 0)) is not None:
            raise RowError("Binomial's trials is not a whole number in", place[0], ".")
        self._parameters["trials"] = trials

    def _log_density(self, y: Any, trials: Any, p: Any = None, logit: Any = None) -> Any:
        trials = first_draw(trials)
        failures = np.maximum(trials - y, 0.0)
        # As for Poisson, each draw is a step from a reference probability.
        if logit is None:
            reference = np.minimum(np.maximum(first_draw(p), 1e-12), 1 - 1e-12)
            steps = scale(y, log_ratio(p, reference))
            steps = steps + scale(failures, np.log1p((reference - p) / (1 - reference)))
            return steps + _log_binomial(y, trials, reference, 1 - reference)
        reference = np.minimum(np.maximum(first_draw(logit), -30.0), 30.0)
        success, failure = 1 / (1 + np.exp(-reference)), 1 / (1 + np.exp(reference))
        step = logit - reference
        close = np.log1p(success * np.expm1(np.minimum(np.maximum(step, -1.0), 1.0)))
        far = log_sigmoid(-reference) - log_sigmoid(-logit)
        height = -trials * where(np.less(np.absolute(step), 1.0), close, far)
        return affine(y, step, height, _log_binomial(y, trials, success, failure))

    def _landmarks(self, trials: Any, p: Any = None, logit: Any = None) -> Landmarks:
        p = 1 / (1 + np.exp(-logit)) if p is None else p
        return trials * p, np.sqrt(trials * p * (1 - p)), trials * p + 0.5

    def _limits(self, **parameters: Any) -> tuple[Any, Any]:
        return 0.0, first_draw(parameters["trials"])

    def _cdf(self, y: Any, trials: Any, p: Any = None, logit: Any = None) -> Any:
        (success, failure), left = _chances(p, logit), first_draw(trials) - y
        return where(
            np.less(0.0, left), beta_tail(np.maximum(left, 1.0), y + 1, failure, success), 1.0
        )

    def _sf(self, y: Any, trials: Any, p: Any = None, logit: Any = None) -> Any:
        (success, failure), left = _chances(p, logit), first_draw(trials) - y
        return where(
            np.less(0.0, left), beta_tail(y + 1, np.maximum(left, 1.0), success, failure), 0.0
        )

    def _mean(self, trials: Any, p: Any = None, logit: Any = None) -> Any:
        return trials * _chances(p, logit)[0]

    def _variate(self, level: Any, trials: Any, p: Any = None, logit: Any = None) -> Any:
        return _stats().binom.ppf(level, trials, _chances(p, logit)[0])


def _chances(p: Any, logit: Any) -> tuple[Any, Any]:
    return (p, 1 - p) if logit is None else (special.expit(logit), special.expit(-logit))


def _log_binomial(y: Any, trials: Any, success: Any, failure: Any) -> Any:
    failures, size = np.maximum(trials - y, 0.0), np.maximum(trials, 1e-280)
    ways = stirling_rest(trials) - stirling_rest(y) - stirling_rest(failures)
    misfit = _deviance(y, size * success) + _deviance(failures, size * failure)
    return where(np.less(trials, y), -np.inf, ways - misfit)
