"""The jackknife correction of each row's residual, for its part in choosing theta.

theta has seen the training y, so their scores flatter them, and 90% sets would cover 0.85 at 50
rows. The infinitesimal jackknife (Giordano and others, 2019) says how much worse a row would have
been predicted, had theta been learned without it.
"""

import numpy as np

from cbma._conjugate.cholesky import solve
from cbma._input.arrays import Floats
from cbma.tabular._learning.posterior import Slopes

# Without a row, H loses about this share of the row's leverage, but keeps at least the second. The
# share is what made plain sets cover as the fixed space's do; 0.5 covers most of a point less.
_LEVERAGE_SHARE, _LEAST_KEPT = 0.75, 0.3
# A residual is not raised past this share of the sum of squares, which it may never exceed.
_MOST_SHARE = 0.9


def density_slopes(top: Slopes) -> Floats:
    """(n, p) g: the slope in theta of each row's log density, given the other rows (L5)."""
    a, r = top.point.A.diagonal(), top.r
    diagonals = top.point.terms.diagonals(top.point.A)
    squares = r**2 / a
    g = (r / a)[:, None] * top.AU - ((1 + squares) / (2 * a))[:, None] * diagonals
    return np.asarray(g - np.outer(squares - 1, top.rU / (2 * (len(r) - 1))))


def optimism(top: Slopes) -> Floats:
    """(n,) how much lower each row's log density would be, had theta not seen it (L6)."""
    g = density_slopes(top)
    moves, spreads = np.split(solve(top.H, np.concatenate([g, top.AU]).T).T, 2)
    leverages = np.vecdot(spreads, top.AU) / top.point.A.diagonal()
    kept = np.maximum(1 - _LEVERAGE_SHARE * leverages, _LEAST_KEPT)
    return np.asarray(np.vecdot(moves, g) / kept)


def corrections(top: Slopes) -> Floats:
    """(n,) the factors of the residuals that lower the densities by that much (L7)."""
    squares = np.maximum(top.r**2 / top.point.A.diagonal(), 1e-12)
    return np.asarray(np.sqrt(1 + np.clip(2 * optimism(top) / squares, 0, 1)))


def corrected(residuals: Floats, complements: Floats, squares: Floats, factors: Floats) -> Floats:
    """The arguments broadcast with one another."""
    sizes = np.abs(residuals)
    most = np.maximum(np.sqrt(_MOST_SHARE * squares * complements), sizes)
    return np.asarray(np.copysign(np.minimum(sizes * factors, most), residuals))
