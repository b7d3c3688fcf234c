"""Laplace's approximation: a normal distribution matched to the posterior at its mode."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from cbma._input.arrays import Floats, as_finite_column
from cbma.evidence._bounds import Unbounded
from cbma.evidence._estimate import Evidence

# Finite differences step by this many posterior standard deviations.
_STEP = 0.02
_ROUNDS = 12

LogDensity = Callable[[Floats], Floats]


def _axis_scales(density: LogDensity, point: Floats) -> Floats:
    """Roughly each parameter's conditional standard deviation, so that its units do not matter."""
    scales = np.full(len(point), 1e-2) * np.maximum(np.abs(point), 1)
    for _ in range(60):
        steps = np.diag(scales)
        values = density(np.vstack([point, point + steps, point - steps]))
        drop = np.abs(2 * values[0] - values[1:].reshape(2, -1).sum(axis=0))
        if np.all((drop > 0.1) & (drop < 10)):
            break
        scales *= np.clip(np.maximum(drop, 1e-9) ** -0.5, 0.1, 10)
    return scales


def _climb(density: LogDensity, point: Floats, axes: Floats) -> Floats:
    def descent(position: Floats) -> tuple[float, Floats]:
        centre, steps = point + axes @ position, 1e-4 * axes.T
        values = density(np.vstack([centre, centre + steps, centre - steps]))
        if not np.isfinite(values).all():
            return np.inf, np.zeros(len(point))
        return -values[0], np.diff(values[1:].reshape(2, -1), axis=0)[0] / 2e-4

    return point + axes @ scipy.optimize.minimize(descent, np.zeros(len(point)), jac=True).x


def _curvature(density: LogDensity, point: Floats, axes: Floats) -> Floats:
    """Minus the Hessian, along ``axes``."""
    first, second = np.triu_indices(len(point))
    steps = _STEP * axes.T
    corners = [point + a * steps[first] + b * steps[second] for a in (1, -1) for b in (1, -1)]
    values = density(np.vstack(corners)).reshape(4, -1)
    curvature = np.empty((len(point), len(point)))
    curvature[first, second] = curvature[second, first] = [-1, 1, 1, -1] @ values / (2 * _STEP) ** 2
    return curvature


def fit_normal(density: LogDensity, start: Floats) -> tuple[Floats, Floats, Evidence]:
    """The mode, a square root of the covariance, and the evidence.

    Each round climbs, and then takes the curvature there as the next round's coordinates.
    """
    with np.errstate(all="ignore"):
        mode = _climb(density, start, np.diag(_axis_scales(density, start)))
        axes = np.diag(_axis_scales(density, mode))
        for _ in range(_ROUNDS):
            previous, mode = mode, _climb(density, mode, axes)
            curvature = _curvature(density, mode, axes)
            if not np.isfinite(curvature).all():
                break
            sizes, directions = np.linalg.eigh(curvature)
            moved = np.abs(np.linalg.solve(axes, mode - previous)).max()
            axes = axes @ directions / np.sqrt(np.maximum(np.abs(sizes), 1e-4))
            if np.abs(sizes - 1).max() < 1e-2 and moved < 1e-2:
                volume = np.linalg.slogdet(axes)[1] + len(mode) / 2 * np.log(2 * np.pi)
                return mode, axes, Evidence(float(density(mode[None])[0] + volume), np.nan)
    raise ValueError(
        "log_posterior has no smooth peak that could be reached from start. Check that the prior "
        "is proper, declare bounds with lower= and upper=, or use bridge_sampling."
    )


def laplace_approximation(
    log_posterior: Callable[[Floats], Any], start: Any, *, lower: Any = None, upper: Any = None
) -> Evidence:
    """Approximate a log marginal likelihood from the posterior's mode and curvature.

    The error is of order 1 / n and is not estimated, so ``std_error`` is NaN. ``start`` is a (p,)
    point to climb from; ``log_posterior``, ``lower`` and ``upper`` are
    those of ``bridge_sampling``.

    Returns
    -------
    Evidence
        The log marginal likelihood and its standard error.
    """
    point = as_finite_column(start, "start")
    density = Unbounded(log_posterior, len(point), lower, upper)
    free = density.forward(point, "start")
    if density(free[None])[0] == -np.inf:
        raise ValueError("log_posterior is -inf at start. Start inside the support.")
    return fit_normal(lambda points: density(points, searching=True), free)[2]
