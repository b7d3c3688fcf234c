"""Fits the smooth factor R in Student's tail, (1 - x^2)^(df / 2) R(x), for x = t / sqrt(df + t^2).

R(x) / v is close to a polynomial in v = 1 / (1 + c x), as the normal's Mills ratio is.
"""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, laguerre
from scipy.special import betaincc, betaln

from cbma._input.arrays import Floats, frozen
from cbma.linear._layout import TAIL_COEFFICIENTS


def _smooth_factor(x: Floats, power: float) -> Floats:
    """From the tail itself; where that would underflow, from an integral with the power taken out."""
    log_rest = np.log1p(-np.square(x))
    nodes, weights = laguerre.laggauss(24)
    integral = (-np.expm1(log_rest[:, None] - nodes / power)) ** -0.5 @ weights
    far = integral * np.exp(-betaln(0.5, power)) / (2 * power)
    exponent = -power * log_rest
    near = betaincc(0.5, power, np.square(x)) / 2 * np.exp(np.minimum(exponent, 100))
    return np.where(exponent < 30, near, far)


@functools.lru_cache(maxsize=64)
def tail_terms(power: float) -> Floats:
    """c, then the slope that maps v onto [-1, 1], then the coefficients in rising order."""
    scale = 0.25 * np.sqrt(2 * power)
    slope = 2 * (1 + scale) / scale

    def ratio(place: Any) -> Any:
        v = (place - 1) / slope + 1
        return _smooth_factor((1 / v - 1) / scale, power) / v

    fitted = chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, TAIL_COEFFICIENTS - 1))
    return frozen(np.r_[scale, slope, fitted, np.zeros(TAIL_COEFFICIENTS - len(fitted))])
