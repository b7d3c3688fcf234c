"""The built-in families for a continuous y.

Every parameter broadcasts to (draws, rows), so one value for each draw has shape (draws, 1).
Parameters may also be (chain, draw, rows). They are read in place, not copied.
"""

from typing import Any

import numpy as np
from scipy import special
from scipy.special import gammaln, xlog1py, xlogy

from cbma._draws_engine.bytecode import Scale
from cbma._families.compiler import (
    beta_tail,
    log_gaussian,
    log_student,
    scale,
    stirling_rest,
    where,
)
from cbma._families.family import POSITIVE, REAL, Density, Landmarks
from cbma._input.arrays import LEAST_POSITIVE


def _log_normal(x: Any, mean: Any, deviation: Any) -> Any:
    inverse_width = np.sqrt(0.5) / deviation
    return log_gaussian(x, mean, inverse_width, np.log(inverse_width) - np.log(np.pi) / 2)


class Normal(Density):
    """A normal distribution with mean ``loc`` and standard deviation ``scale``."""

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc=(loc, REAL), scale=(scale, POSITIVE))

    def _log_density(self, y: Any, loc: Any, scale: Any) -> Any:
        return _log_normal(y, loc, scale)

    def _landmarks(self, loc: Any, scale: Any) -> Landmarks:
        return loc, scale, loc

    def _cdf(self, y: Any, loc: Any, scale: Any) -> Any:
        return special.ndtr((y - loc) * (1 / scale))

    def _variate(self, level: Any, loc: Any, scale: Any) -> Any:
        return loc + scale * special.ndtri(level)

    def _sf(self, y: Any, loc: Any, scale: Any) -> Any:
        return special.ndtr((loc - y) * (1 / scale))

    def _mean(self, loc: Any, scale: Any) -> Any:
        return loc

    def _log_tail(self, y: Any, above: bool, **parameters: Any) -> Any:
        z = (y - parameters["loc"]) / parameters["scale"]
        return special.log_ndtr(-z if above else z)


class StudentT(Density):
    """Student's t with ``df`` degrees of freedom, shifted by ``loc`` and scaled by ``scale``."""

    def __init__(self, df: Any, loc: Any, scale: Any) -> None:
        super().__init__(df=(df, POSITIVE), loc=(loc, REAL), scale=(scale, POSITIVE))

    def _log_density(self, y: Any, df: Any, loc: Any, scale: Any) -> Any:
        half, power = df / 2, (df + 1) / 2
        # log Gamma(power) - log Gamma(half) - log(half) / 2, without subtracting the two.
        gammas = stirling_rest(power) - stirling_rest(half) + (half - 0.5) * np.log1p(1 / df) - 0.5
        height = gammas - np.log(2 * np.pi) / 2 - np.log(scale)
        return log_student(y, loc, 1 / (scale * np.sqrt(df)), height, power)

    def _landmarks(self, df: Any, loc: Any, scale: Any) -> Landmarks:
        return loc, scale * np.sqrt(df / (df + 1)), loc

    def _cdf(self, y: Any, df: Any, loc: Any, scale: Any) -> Any:
        return special.stdtr(df, (y - loc) / scale)

    def _variate(self, level: Any, df: Any, loc: Any, scale: Any) -> Any:
        return loc + scale * special.stdtrit(df, level)

    def _sf(self, y: Any, df: Any, loc: Any, scale: Any) -> Any:
        return special.stdtr(df, (loc - y) / scale)

    def _mean(self, df: Any, loc: Any, scale: Any) -> Any:
        return np.where(df > 1, loc, np.nan)


class Laplace(Density):
    """A double exponential, with density exp(-|y - loc| / scale) / (2 scale)."""

    def __init__(self, loc: Any, scale: Any) -> None:
        super().__init__(loc=(loc, REAL), scale=(scale, POSITIVE))

    def _log_density(self, y: Any, loc: Any, scale: Any) -> Any:
        return -np.log(2 * scale) - np.absolute(y - loc) * (1 / scale)

    def _landmarks(self, loc: Any, scale: Any) -> Landmarks:
        return loc, scale / 2, loc

    def _cdf(self, y: Any, loc: Any, scale: Any) -> Any:
        nearer_tail = np.exp(-np.absolute(y - loc) / scale) / 2
        return where(np.less(y, loc), nearer_tail, 1 - nearer_tail)

    def _variate(self, level: Any, loc: Any, scale: Any) -> Any:
        return loc - scale * np.sign(level - 0.5) * np.log(2 * np.minimum(level, 1 - level))

    def _sf(self, y: Any, loc: Any, scale: Any) -> Any:
        return self._cdf(-y, -loc, scale)

    def _mean(self, loc: Any, scale: Any) -> Any:
        return loc


class LogNormal(Density):
    """log y is normal, with mean ``mu`` and standard deviation ``sigma``."""

    _support = (LEAST_POSITIVE, np.inf)
    _scale = Scale.LOG

    def __init__(self, mu: Any, sigma: Any) -> None:
        super().__init__(mu=(mu, REAL), sigma=(sigma, POSITIVE))

    def _log_density(self, y: Any, mu: Any, sigma: Any) -> Any:
        log_y = np.log(y)
        return _log_normal(log_y, mu, sigma) - log_y

    def _landmarks(self, mu: Any, sigma: Any) -> Landmarks:
        return mu, np.minimum(sigma, 1.0), np.exp(mu - sigma * sigma)

    def _cdf(self, y: Any, mu: Any, sigma: Any) -> Any:
        return special.ndtr((np.log(y) - mu) / sigma)

    def _variate(self, level: Any, mu: Any, sigma: Any) -> Any:
        return np.exp(mu + sigma * special.ndtri(level))

    def _sf(self, y: Any, mu: Any, sigma: Any) -> Any:
        return special.ndtr((mu - np.log(y)) / sigma)

    def _mean(self, mu: Any, sigma: Any) -> Any:
        return np.exp(mu + sigma * sigma / 2)


class Gamma(Density):
    """A gamma distribution with shape ``shape`` and mean ``shape / rate``."""

    _support = (0.0, np.inf)
    _has_poles = True
    _scale = Scale.LOG

    def __init__(self, shape: Any, rate: Any) -> None:
        super().__init__(shape=(shape, POSITIVE), rate=(rate, POSITIVE))

    def _log_density(self, y: Any, shape: Any, rate: Any) -> Any:
        return shape * np.log(rate) - gammaln(shape) + xlogy(shape - 1, y) - rate * y

    def _landmarks(self, shape: Any, rate: Any) -> Landmarks:
        return np.log(shape / rate), 1 / np.sqrt(shape + 1), np.maximum(shape - 1, 0.0) / rate

    def _cdf(self, y: Any, shape: Any, rate: Any) -> Any:
        return special.gammainc(shape, rate * y)

    def _variate(self, level: Any, shape: Any, rate: Any) -> Any:
        return special.gammaincinv(shape, level) / rate

    def _sf(self, y: Any, shape: Any, rate: Any) -> Any:
        return special.gammaincc(shape, rate * y)

    def _mean(self, shape: Any, rate: Any) -> Any:
        return shape / rate


class Weibull(Density):
    """Waiting times that outlast y with probability exp(-(y / ``scale``) ** ``shape``)."""

    _support = (0.0, np.inf)
    _has_poles = True
    _scale = Scale.LOG

    def __init__(self, shape: Any, scale: Any) -> None:
        super().__init__(shape=(shape, POSITIVE), scale=(scale, POSITIVE))

    def _log_density(self, y: Any, shape: Any, **others: Any) -> Any:
        log_scale = np.log(others["scale"])
        log_z = np.log(y) - log_scale
        return (np.log(shape) - log_scale) + scale(shape - 1, log_z) - np.exp(shape * log_z)

    def _landmarks(self, shape: Any, scale: Any) -> Landmarks:
        mode = scale * np.exp(np.log(np.maximum(1 - 1 / shape, 0.0)) / shape)
        return np.log(scale), np.minimum(0.7 / shape, 1.0), mode

    def _cdf(self, y: Any, shape: Any, scale: Any) -> Any:
        return -np.expm1(-((y / scale) ** shape))

    def _variate(self, level: Any, shape: Any, scale: Any) -> Any:
        return scale * (-np.log1p(-level)) ** (1 / shape)

    def _sf(self, y: Any, shape: Any, scale: Any) -> Any:
        return np.exp(-((y / scale) ** shape))

    def _mean(self, shape: Any, scale: Any) -> Any:
        return scale * special.gamma(1 + 1 / shape)


class Beta(Density):
    """Proportions from 0 to 1, with mean ``a / (a + b)``."""

    _support = (0.0, 1.0)
    _has_poles = True
    _scale = Scale.LOGIT

    def __init__(self, a: Any, b: Any) -> None:
        super().__init__(a=(a, POSITIVE), b=(b, POSITIVE))

    def _log_density(self, y: Any, a: Any, b: Any) -> Any:
        return gammaln(a + b) - gammaln(a) - gammaln(b) + xlogy(a - 1, y) + xlog1py(b - 1, -y)

    def _landmarks(self, a: Any, b: Any) -> Landmarks:
        rise, fall = np.maximum(a - 1, 0.0), np.maximum(b - 1, 0.0)
        # With a pole at each end there is no mode, and ``_humps`` lists both ends.
        mode = where(np.less(0.0, rise + fall), rise / np.maximum(rise + fall, 1e-300), 0.0)
        return np.log(a / b), np.minimum(np.sqrt(1 / (a + 1) + 1 / (b + 1)), 1.0), mode

    def _humps(self, **parameters: Any) -> list[Any]:
        [hump] = super()._humps(**parameters)
        return [hump, hump._replace(mode=where(np.less(parameters["b"], 1.0), 1.0, hump.mode))]

    def _cdf(self, y: Any, a: Any, b: Any) -> Any:
        return special.betainc(a, b, y)

    def _variate(self, level: Any, a: Any, b: Any) -> Any:
        return special.betaincinv(a, b, level)

    def _sf(self, y: Any, a: Any, b: Any) -> Any:
        return beta_tail(b, a, 1 - y, y)

    def _mean(self, a: Any, b: Any) -> Any:
        return a / (a + b)
