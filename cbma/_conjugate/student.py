"""Fits the smooth factor R in Student's tail, (1 - x^2)^(df / 2) R(x), for x = t / sqrt(df + t^2).

R(x) / v is close to a polynomial in v = 1 / (1 + c x), as the normal's Mills ratio is.
"""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, laguerre
from scipy.special import betaincc, betaln

from cbma._exact_engine.layout import FLOAT_TAIL_COEFFICIENTS, TAIL_COEFFICIENTS
from cbma._input.arrays import Floats, frozen


def _smooth_factor(x: Floats, power: float) -> Floats:
    """From the tail itself; where that underflows, from an integral without the power."""
    log_rest = np.log1p(-np.square(x))
    nodes, weights = laguerre.laggauss(24)
    integral = (-np.expm1(log_rest[:, None] - nodes / power)) ** -0.5 @ weights
    far = integral * np.exp(-betaln(0.5, power)) / (2 * power)
    exponent = -power * log_rest
    near = betaincc(0.5, power, np.square(x)) / 2 * np.exp(np.minimum(exponent, 100))
    return np.where(exponent < 30, near, far)


@functools.lru_cache(maxsize=64)
def tail_terms(power: float) -> Floats:
    """c, then the slope that maps v onto [-1, 1], then the coefficients in rising order. Then,
    for float32, the relative error of a shorter polynomial and its coefficients."""
    scale = 0.25 * np.sqrt(2 * power)
    slope = 2 * (1 + scale) / scale

    def ratio(node: Any) -> Any:
        v = (node - 1) / slope + 1
        return _smooth_factor((1 / v - 1) / scale, power) / v

    def padded(series: Floats) -> Floats:
        fitted = chebyshev.cheb2poly(series)
        return np.pad(fitted, (0, len(series) - len(fitted)))

    series = chebyshev.chebinterpolate(ratio, TAIL_COEFFICIENTS - 1)
    short, dropped = np.split(series, [FLOAT_TAIL_COEFFICIENTS])
    error = np.abs(dropped).sum() / chebyshev.chebval(np.linspace(-1, 1, 65), series).min()
    return frozen(np.r_[scale, slope, padded(series), 1.1 * error, padded(short)])
