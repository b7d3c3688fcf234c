"""from_data's learned covariance as docs/method.md describes it, with every matrix written out.

It takes the tables of table_oracle. From cbma it takes only the order of a column's levels.
"""

import linear_oracle
import numpy as np
import pandas as pd
from scipy import special, stats
from table_oracle import POWERS, matern, shared_effects, standardised

from cbma._input.labels import hash_label


def covariance(rows, theta, subsample, scaled_by, inducing=None):
    """Of ``rows``, which begin with the training rows. ``subsample`` has places among those."""
    n = len(rows)
    rows = pd.concat([rows, inducing])
    plain, logged, straight = (
        standardised(rows, scaled_by, v) for v in ("plain", "logged", "straight")
    )
    gain = np.abs(stats.skew(plain[subsample])) - np.abs(stats.skew(logged[subsample]))
    x = plain + np.clip(0.2 + gain, 0, 1) * (logged - plain)
    lines, curves, (line,), distances, (amplitude,) = np.split(np.exp(theta[:10]), [3, 5, 6, 9])
    knots = np.linspace(-1, 1, 7) * 8 / 2.7 if len(subsample) <= 400 else np.linspace(-3, 3, 13)
    C, squares = line * straight @ straight.T, np.zeros((len(x), len(x)))
    for j, same in enumerate(shared_effects(rows)):
        C += 2 * lines[j] * same
        squares += 2 * distances[j] * (np.diag(same)[:, None] * 1.0 + np.diag(same) - 2 * same)
    for j, column in enumerate(x.T):
        near, among = (matern(np.abs(a[:, None] - knots) / 2) for a in (column, knots))
        C += lines[j] * np.outer(column, column) + curves[j] * near @ np.linalg.solve(among, near.T)
        squares += distances[j] * (column[:, None] - column) ** 2
    whole = amplitude * matern(np.sqrt(squares))
    if inducing is not None:
        whole = whole[:, n:] @ np.linalg.solve(
            whole[n:, n:] + 1e-8 * amplitude * np.eye(len(x) - n), whole[n:]
        )
        np.fill_diagonal(whole, amplitude)
    kinds = rows["kind"].to_numpy(dtype=object, na_value=None)
    effects = [rows[name].isna().to_numpy() for name in ("size", "tilt")]
    effects += [kinds == kind for kind in sorted(set(kinds), key=hash_label)]
    common = [np.sqrt(2) / 1.2 * effect for effect in effects if effect[subsample].mean() >= 0.03]
    B = np.column_stack([x.clip(-2.5, 2.5), *common, 0.35 * x.clip(-2.5, 2.5) ** 2])
    noise = np.exp(np.clip((B - B[subsample].mean(axis=0)) @ theta[10:], -3, 3))
    return (C + whole + np.diag(noise))[:n, :n]


def precision(C):
    """A, and the log evidence without its power of S and the Jacobians."""
    inverse = np.linalg.inv(C)
    ones = inverse.sum(axis=0)
    return inverse - np.outer(ones, ones) / ones.sum(), -(
        np.linalg.slogdet(C)[1] + np.log(ones.sum())
    ) / 2


def log_evidences(C, y):
    (A, constant), n = precision(C), len(y)
    pairs = [linear_oracle.transformed(y, power) for power in POWERS]
    logs = [(n - 1) * (jacobians.mean() - np.log(np.pi * z @ A @ z) / 2) for z, jacobians in pairs]
    return constant + special.gammaln((n - 1) / 2) + np.array(logs)


def ranks_of_last(C, y, grid, corrections, ranked, score, side):
    """From the textbook formulas for leaving out one row of a Gaussian process, with each
    training row's residual multiplied by its correction. ``ranked`` marks the rows that count."""
    n, A, before = len(C), precision(C)[0], precision(C[:-1, :-1])[0]
    for value in grid:
        fits = []
        for power in POWERS:
            z, jacobians = linear_oracle.transformed(np.r_[y, value], power)
            own = before @ z[:-1]
            most = np.maximum(np.sqrt(0.9 * (own @ z[:-1]) * np.diag(before)), np.abs(own))
            r, a = A @ z + np.r_[np.clip(own * corrections, -most, most) - own, 0], np.diag(A)
            left = z @ A @ z - r**2 / a
            evidence = (n - 2) / (n - 1) * (jacobians.sum() - jacobians) - np.log(a) / 2
            t = r / np.sqrt(a * left / (n - 2))
            tails = stats.t.cdf([t, -t], n - 2)
            fits.append([evidence - (n - 2) / 2 * np.log(left), *tails])
        scores = linear_oracle.deleted_scores(fits, np.zeros(len(POWERS)), score, side)
        yield linear_oracle.rank_of_last(scores, np.r_[y, value], POWERS, score, side, ranked)


def corrections(covariance_at, theta, y, prior_precision):
    """(L4) to (L7), with the covariance's slopes from differences."""
    C, n = covariance_at(theta), len(y)
    z = linear_oracle.transformed(y, POWERS[log_evidences(C, y).argmax()])[0]
    A, steps = precision(C)[0], 1e-5 * np.eye(len(theta))
    r, a = A @ z / np.sqrt(z @ A @ z / (n - 1)), np.diag(A)
    slopes = [(covariance_at(theta + step) - covariance_at(theta - step)) / 2e-5 for step in steps]
    U, squares = np.column_stack([own @ r for own in slopes]), r**2 / a
    inverse = np.linalg.inv((U.T @ A @ U - np.outer(r @ U, r @ U) / (n - 1)) / 2 + prior_precision)
    factors = []
    for i in range(n):
        g = r[i] / a[i] * A[i] @ U - (squares[i] - 1) * r @ U / (2 * (n - 1))
        g -= (1 + squares[i]) / (2 * a[i]) * np.array([A[i] @ own @ A[i] for own in slopes])
        leverage = A[i] @ U @ inverse @ U.T @ A[i] / a[i]
        optimism = g @ inverse @ g / max(1 - 0.75 * leverage, 0.3)
        factors.append(np.sqrt(1 + min(2 * optimism / squares[i], 1)))
    return np.array(factors)
