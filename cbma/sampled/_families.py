"""The likelihood families that the kernel evaluates itself.

Every parameter broadcasts to (draws, rows), so one value a draw has shape (draws, 1).
Parameters may also be (chain, draw, rows). They are read in place, not copied.
"""

from typing import Any

import numpy as np
from scipy import special
from scipy.special import gammaln, xlog1py, xlogy

from cbma._input.arrays import Array, Floats, first_where, rounding_of
from cbma._results.grid import Outcome
from cbma._warnings import RowError
from cbma.sampled._family import (
    LEAST_POSITIVE,
    LOG_WEIGHT,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    Density,
    Mass,
    read_parameter,
)
from cbma.sampled._formula import log_gaussian

_Marks = tuple[Any, Any, Any]


class Normal(Density):
    """A normal distribution with mean ``loc`` and standard deviation ``scale``."""

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc=(loc, REAL), scale=(scale, POSITIVE))

    @staticmethod
    def _log_density(y: Any, loc: Any, scale: Any) -> Any:
        inverse_width = np.sqrt(0.5) / scale
        return log_gaussian(y, loc, inverse_width, np.log(inverse_width) - np.log(np.pi) / 2)

    @staticmethod
    def _landmarks(loc: Any, scale: Any) -> _Marks:
        return loc, scale, loc

    @staticmethod
    def _cdf(y: Any, loc: Any, scale: Any) -> Any:
        return special.ndtr((y - loc) / scale)


class StudentT(Density):
    """Student's t with ``df`` degrees of freedom, shifted by ``loc`` and scaled by ``scale``."""

    def __init__(self, df: Any, loc: Any, scale: Any) -> None:
        super().__init__(df=(df, POSITIVE), loc=(loc, REAL), scale=(scale, POSITIVE))

    @staticmethod
    def _log_density(y: Any, df: Any, loc: Any, scale: Any) -> Any:
        inverse_width, power = 1 / (scale * np.sqrt(df)), (df + 1) / 2
        height = gammaln(power) - gammaln(df / 2) - np.log(np.pi) / 2 + np.log(inverse_width)
        return height - power * np.log1p(-log_gaussian(y, loc, inverse_width, 0.0))

    @staticmethod
    def _landmarks(df: Any, loc: Any, scale: Any) -> _Marks:
        return loc, scale * np.sqrt(df / (df + 1)), loc

    @staticmethod
    def _cdf(y: Any, df: Any, loc: Any, scale: Any) -> Any:
        return special.stdtr(df, (y - loc) / scale)


class Laplace(Density):
    """A double exponential, with density exp(-|y - loc| / scale) / (2 scale)."""

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc=(loc, REAL), scale=(scale, POSITIVE))

    @staticmethod
    def _log_density(y: Any, loc: Any, scale: Any) -> Any:
        return -np.log(2 * scale) - np.absolute(y - loc) * (1 / scale)

    @staticmethod
    def _landmarks(loc: Any, scale: Any) -> _Marks:
        return loc, scale / 2, loc

    @staticmethod
    def _cdf(y: Any, loc: Any, scale: Any) -> Any:
        return 0.5 - np.sign(y - loc) * np.expm1(-np.absolute(y - loc) / scale) / 2


class LogNormal(Density):
    """log y is normal, with mean ``mu`` and standard deviation ``sigma``."""

    _support = (LEAST_POSITIVE, np.inf)
    _log_scale = True

    def __init__(self, mu: Any, sigma: Any) -> None:
        super().__init__(mu=(mu, REAL), sigma=(sigma, POSITIVE))

    @staticmethod
    def _log_density(y: Any, mu: Any, sigma: Any) -> Any:
        log_y = np.log(y)
        return Normal._log_density(log_y, mu, sigma) - log_y

    @staticmethod
    def _landmarks(mu: Any, sigma: Any) -> _Marks:
        return mu, np.minimum(sigma, 1.0), np.exp(mu - sigma * sigma)

    @staticmethod
    def _cdf(y: Any, mu: Any, sigma: Any) -> Any:
        return Normal._cdf(np.log(y), mu, sigma)


class Gamma(Density):
    """A gamma distribution with mean ``shape / rate``."""

    _support = (0.0, np.inf)
    _log_scale = True

    def __init__(self, shape: Any, rate: Any) -> None:
        super().__init__(shape=(shape, POSITIVE), rate=(rate, POSITIVE))

    @staticmethod
    def _log_density(y: Any, shape: Any, rate: Any) -> Any:
        return shape * np.log(rate) - gammaln(shape) + xlogy(shape - 1, y) - rate * y

    @staticmethod
    def _landmarks(shape: Any, rate: Any) -> _Marks:
        return np.log(shape / rate), 1 / np.sqrt(shape + 1), np.maximum(shape - 1, 0.0) / rate

    @staticmethod
    def _cdf(y: Any, shape: Any, rate: Any) -> Any:
        return special.gammainc(shape, rate * y)


class Poisson(Mass):
    """Counts with mean ``rate``."""

    def __init__(self, rate: Any) -> None:
        super().__init__(rate=(rate, NON_NEGATIVE))

    @staticmethod
    def _log_density(y: Any, rate: Any) -> Any:
        return xlogy(y, rate) - rate - gammaln(y + 1)

    @staticmethod
    def _landmarks(rate: Any) -> _Marks:
        return rate, np.sqrt(rate), rate

    @staticmethod
    def _cdf(y: Any, rate: Any) -> Any:
        return special.gammaincc(y + 1, rate)


class NegativeBinomial(Mass):
    """Counts with mean ``mean`` and variance ``mean + mean**2 / dispersion``."""

    def __init__(self, mean: Any, dispersion: Any) -> None:
        super().__init__(mean=(mean, NON_NEGATIVE), dispersion=(dispersion, POSITIVE))

    @staticmethod
    def _log_density(y: Any, mean: Any, dispersion: Any) -> Any:
        ways = gammaln(y + dispersion) - gammaln(dispersion) - gammaln(y + 1)
        failures = xlogy(y, mean / (mean + dispersion))
        return ways + failures - dispersion * np.log1p(mean / dispersion)

    @staticmethod
    def _landmarks(mean: Any, dispersion: Any) -> _Marks:
        width = np.sqrt(mean + mean * mean / (dispersion + 1)) / 2
        return mean, width, np.maximum(mean - mean / dispersion, 0.0)

    @staticmethod
    def _cdf(y: Any, mean: Any, dispersion: Any) -> Any:
        return special.betainc(dispersion, y + 1, dispersion / (mean + dispersion))


def _require_one(family: str, p: Any, logit: Any) -> None:
    if (p is None) == (logit is None):
        raise TypeError(f"{family} takes exactly one of p= and logit=.")


class Bernoulli(Mass):
    """The labels 0 and 1, from the probability ``p`` of a 1 or from its ``logit``."""

    _outcome = Outcome(discrete=True, classes=2)
    _support = (0.0, 1.0)

    def __init__(self, p: Any = None, *, logit: Any = None) -> None:
        _require_one("Bernoulli", p, logit)
        super().__init__(**{"logit": (logit, REAL)} if p is None else {"p": (p, PROBABILITY)})

    @staticmethod
    def _log_density(y: Any, p: Any = None, logit: Any = None) -> Any:
        if logit is None:
            return xlogy(y, p) + xlog1py(1 - y, -p)
        return y * logit - (np.maximum(logit, 0.0) + np.log1p(np.exp(-np.absolute(logit))))

    @staticmethod
    def _landmarks(**parameters: Any) -> _Marks:
        return 0.0, 1.0, 0.0

    @staticmethod
    def _cdf(y: Any, p: Any = None, logit: Any = None) -> Any:
        return np.where(y < 1, 1 - p if logit is None else special.expit(-logit), 1.0)


class Categorical(Mass):
    """The labels 0 to C - 1, from ``p`` or ``logit`` with one more axis, last, for the classes."""

    _by_class = True

    def __init__(self, p: Any = None, *, logit: Any = None) -> None:
        _require_one("Categorical", p, logit)
        name, domain = ("logit", LOG_WEIGHT) if p is None else ("p", PROBABILITY)
        what = f"Categorical's {name}"
        values = read_parameter(logit if p is None else p, domain, what, row_axis=-2)
        if values.ndim == 0 or values.shape[-1] == 0:
            raise ValueError(f"{what} needs a last axis over the classes.")
        values = np.atleast_2d(values)
        self._parameters = {name: values}
        if p is None:
            totals = self._parameters["log_total"] = _log_totals(values)
            place, fault = first_where(totals, np.isinf), "is -inf for every class"
        else:
            tolerance = max(1e-6, 4 * values.shape[-1] * rounding_of(values))
            place = first_where(values.sum(axis=-1), lambda total: np.abs(total - 1) > tolerance)
            fault = "does not sum to 1 over its last axis, the classes,"
        if place is not None:
            raise RowError(f"{what} {fault} in", place[-1], ".")
        self._outcome = Outcome(discrete=True, classes=values.shape[-1])
        self._support = (0.0, values.shape[-1] - 1.0)

    def _at(self, y: Floats) -> dict[str, Array]:
        parameters = super()._at(y)
        name, values = next(iter(parameters.items()))
        shape = np.broadcast_shapes(y.shape, values.shape[:-1])
        labels = np.broadcast_to(np.nan_to_num(y), shape).astype(np.intp)[..., None]
        values = np.broadcast_to(values, (*shape, values.shape[-1]))
        return parameters | {name: np.take_along_axis(values, labels, axis=-1)[..., 0]}

    @staticmethod
    def _log_density(y: Any, p: Any = None, logit: Any = None, log_total: Any = None) -> Any:
        """``p`` or ``logit`` arrives with class y already picked out."""
        return np.log(p) if logit is None else logit - log_total

    @staticmethod
    def _landmarks(**parameters: Any) -> _Marks:
        return 0.0, 1.0, 0.0


def _log_totals(logits: Array) -> Floats:
    """logsumexp over the last axis, a class at a time so that the logits are never copied."""
    top = np.maximum(logits.max(axis=-1).astype(np.float64), -1e300)
    total = sum(np.exp(logits[..., label] - top) for label in range(logits.shape[-1]))
    with np.errstate(divide="ignore"):
        return top + np.log(total)
