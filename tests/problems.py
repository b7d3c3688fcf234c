"""Small regression problems with real posterior draws."""

import os
import subprocess
import sys
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import cbma
from cbma._native import simd


def each_instruction_set():
    """Selects each in turn, so that one slow oracle serves them all. The fastest comes last."""
    for name in simd.available():
        simd.select(name)
        yield name


@dataclass
class Fit:
    """Draws from the flat-prior posterior of a Gaussian regression on some of X's columns."""

    columns: list
    beta: np.ndarray
    sigma: np.ndarray

    def loc(self, X):
        return self.beta[:, :1] + self.beta[:, 1:] @ np.asarray(X)[:, self.columns].T

    def loglik(self, X, y):
        return stats.norm.logpdf(y, self.loc(X), self.sigma)

    def on_grid(self, X, grid):
        return stats.norm.logpdf(grid, self.loc(X)[..., None], self.sigma[..., None])


def fit_regression(X, y, columns, draws, rng, inflate=1.0):
    design = np.column_stack([np.ones(len(X)), X[:, columns]])
    covariance = np.linalg.inv(design.T @ design)
    centre = covariance @ design.T @ y
    residual = np.sum((y - design @ centre) ** 2)
    sigma = np.sqrt(residual / rng.chisquare(len(y) - len(centre), (draws, 1)))
    noise = rng.normal(size=(draws, len(centre))) @ np.linalg.cholesky(covariance).T
    return Fit(columns, centre + inflate * sigma * noise, sigma)


@dataclass
class Problem:
    X: np.ndarray
    y: np.ndarray
    X_new: np.ndarray
    y_new: np.ndarray
    grid: np.ndarray
    fits: list
    evidence: np.ndarray

    @property
    def train(self):
        return [fit.loglik(self.X, self.y) for fit in self.fits]

    @property
    def new(self):
        return [fit.on_grid(self.X_new, self.grid) for fit in self.fits]


def regression(seed, n=40, m=5, points=31, draws=(400, 333, 257), inflate=1.0, noise_df=None):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + m, 3))
    noise = rng.normal(size=n + m) if noise_df is None else rng.standard_t(noise_df, n + m)
    y = X @ [1.0, 0.3, 0.0] + noise
    fits = [
        fit_regression(X[:n], y[:n], list(range(k + 1)), count, rng, inflate)
        for k, count in enumerate(draws)
    ]
    evidence = rng.normal(size=len(draws)) - 60
    return Problem(X[:n], y[:n], X[n:], y[n:], np.linspace(-9, 9, points), fits, evidence)


def assert_same_sets(left, right, atol=0.0):
    np.testing.assert_array_equal(left.n_pieces, right.n_pieces)
    for j in range(len(left)):
        np.testing.assert_allclose(left.intervals(j), right.intervals(j), rtol=0, atol=atol)
    np.testing.assert_array_equal(left.mask, right.mask)


def assert_matches_mask(sets, grid, mask, tolerance):
    """The sets hold exactly the accepted grid points, apart from those very near an end."""
    for j in range(len(sets)):
        pieces, values = sets.intervals(j), np.broadcast_to(grid, mask.shape)[j]
        inside = ((pieces[:, :1] <= values) & (values <= pieces[:, 1:])).any(axis=0)
        distance = np.abs(values - pieces.reshape(-1, 1)).min(axis=0, initial=np.inf)
        wrong = (inside != mask[j]) & (distance >= tolerance)
        assert not wrong.any(), f"row {j}: {pieces.tolist()} is wrong at {values[wrong][:8]}"


def check_sets(predictor, X_new, grid, alphas=(0.1, 0.3, 0.8), scale=1.0, **options):
    """An exact predictor's sets agree with its ranks on a fine grid, and just beside each end."""
    p = predictor.p_values(X_new, grid, **options)
    by_level = predictor.predict_set(X_new, alpha=alphas, bounds=(None, None), **options)
    for alpha, sets in zip(alphas, by_level, strict=True):
        assert_matches_mask(sets, grid, p > alpha + 1e-12, 1e-6 * scale)
        ends = np.full((len(sets), max(sets.n_pieces.max(), 1), 2), np.nan)
        for j in range(len(sets)):
            ends[j, : sets.n_pieces[j]] = sets.intervals(j)
        inward = np.array([1, -1]) * 1e-6 * np.maximum(scale, 1e-2 * np.abs(ends))
        with np.errstate(invalid="ignore"):
            tried = np.isfinite(ends) & (np.abs(ends) > 2 * np.abs(inward))
            for step, accepted in ((inward, True), (-inward, False)):
                beside = np.where(tried, ends + step, 1).reshape(len(sets), -1)
                verdicts = predictor.p_values(X_new, beside, **options) > alpha + 1e-12
                assert np.all(verdicts.reshape(ends.shape)[tried] == accepted), (alpha, ends)


def batch_tolerance(kind):
    """Ends from draws may differ between batches by 2e-4 of a scale, which is about 1 here."""
    return 2e-4 * (kind in ("models", "tails"))


def each_kind_of_predictor(m=23):
    """A predictor, its new rows and its grid, for every way of building one."""
    problem = regression(0, m=m)
    X, y, X_new = problem.X, np.exp(problem.y / 4 + 1), problem.X_new
    models = [
        cbma.Model(lambda rows, fit=fit: cbma.Normal(fit.loc(rows), fit.sigma), evidence)
        for fit, evidence in zip(problem.fits, problem.evidence, strict=True)
    ]
    weighted = cbma.Linear([0], "log", lambda rows: 1 + rows[:, 1] ** 2)
    frame, new_frame = (pd.DataFrame(rows, columns=list("abc")) for rows in (X, X_new))
    flagged = new_frame.assign(b=new_frame.b > 0)
    formulas = ["y ~ a + standardize(b)", "np.log(y) ~ a * c"]
    return {
        "arrays": (cbma.from_loglik(problem.train, problem.evidence), problem.new, problem.grid),
        "models": (cbma.from_models(models, X, problem.y), X_new, None),
        "tails": (cbma.from_models(models, X, problem.y, score="tail"), X_new, None),
        "closed form": (cbma.from_linear(X, y, [[0, 1]]), X_new, None),
        "mixture": (cbma.from_linear(X, y, [[0], [0, 1], weighted]), X_new, None),
        "formulas": (cbma.from_formulas(formulas, frame.assign(y=y)), new_frame, None),
        "data": (cbma.from_data(frame[["a"]].assign(b=frame.b > 0), problem.y), flagged, None),
        "counts": (cbma.from_data(frame[["a"]], np.rint(3 * y), outcome="count"), new_frame, None),
        "classes": (cbma.from_data(frame[["a"]], np.where(y > 3, "u", "v")), new_frame, None),
    }


def run_python(code, **environment):
    environment = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"} | environment
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment)
    assert result.returncode == 0, result.stderr
    return result.stdout
