"""The benchmarks' problems. The main one is three Gaussian regressions of comparable evidence."""

import multiprocessing
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import cbma

ALPHA = 0.2
#: n, m and G.
SIZES = {"small": (90, 60, 100), "medium": (309, 133, 100), "large": (3000, 100, 200)}


@dataclass
class Fit:
    beta: np.ndarray
    sigma: np.ndarray
    columns: list

    def loc(self, X):
        return self.beta @ np.column_stack([np.ones(len(X)), X[:, self.columns]]).T

    def normal(self, X):
        return cbma.Normal(self.loc(X), self.sigma)

    def loglik(self, X, y):
        """(T, rows, G) in C order, for y of shape (G,) or (rows, G)."""
        z = y - self.loc(X)[:, :, None]
        z /= self.sigma[:, :, None]
        z *= z
        z *= -0.5
        z -= np.log(self.sigma[:, :, None] * np.sqrt(2 * np.pi))
        return z


@dataclass
class Workload:
    X: np.ndarray
    y: np.ndarray
    X_new: np.ndarray
    grid: np.ndarray
    fits: list
    evidence: np.ndarray

    def train(self):
        return [fit.loglik(self.X, self.y[:, None])[:, :, 0] for fit in self.fits]

    def new(self):
        return [fit.loglik(self.X_new, self.grid) for fit in self.fits]

    def models(self):
        return [cbma.Model(f.normal, e) for f, e in zip(self.fits, self.evidence, strict=True)]


def workload(n, m, points, draws=4000, models=3, shared=4):
    """Every model has the `shared` true covariates and one idle covariate of its own."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + m, shared + models))
    y = X[:n, :shared] @ np.full(shared, shared**-0.5) + rng.normal(size=n)
    fits, evidence = [], []
    for own in range(shared, shared + models):
        columns = [*range(shared), own]
        design = np.column_stack([np.ones(n), X[:n, columns]])
        covariance = np.linalg.inv(design.T @ design)
        centre = covariance @ design.T @ y
        squares, df = np.sum((y - design @ centre) ** 2), n - len(centre)
        sigma = np.sqrt(squares / rng.chisquare(df, (draws, 1)))
        noise = rng.normal(size=(draws, len(centre))) @ np.linalg.cholesky(covariance).T
        fits.append(Fit(centre + sigma * noise, sigma, columns))
        evidence.append(np.linalg.slogdet(covariance)[1] / 2 - df / 2 * np.log(squares))
    grid = np.linspace(y.min() - 2, y.max() + 2, points)
    return Workload(X[:n], y, X[n:], grid, fits, np.array(evidence))


#: Each leaves out two idle columns, so all have comparable evidence.
SIXTEEN_MODELS = [
    [j for j in range(10) if j not in (first, second)]
    for first in (2, 3, 4, 5)
    for second in (6, 7, 8, 9)
]


def linear_data(n, m):
    """Ten columns, of which the first two matter."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + m, 10))
    return X[:n], X[:n, 0] - 0.5 * X[:n, 1] + rng.normal(size=n), X[n:]


def diabetes(n, m):
    """The new rows are drawn from those left over, with replacement."""
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    return X[:n], y[:n], np.random.default_rng(0).choice(X[n:], m)


def _fit_and_predict(constructor, n, d):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 20, d))
    y = X[:n, :3].sum(axis=1) + rng.normal(size=n)
    start = time.perf_counter()
    predictor = getattr(cbma, constructor)(X[:n], y)
    fitted = time.perf_counter()
    predictor.predict_set(X[n:])
    # Unlike getrusage's, this peak starts afresh in a new process.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return {
        "fit": f"{fitted - start:.2f} s",
        "each of 20 rows": f"{1e3 * (time.perf_counter() - fitted) / 20:.1f} ms",
        "peak memory": f"{int(peak) / 1e6:.2f} GB",
    }


def in_a_fresh_process(constructor, n, d):
    """The times and the peak memory of a constructor's defaults, on n rows of d columns."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_fit_and_predict, (constructor, n, d))


def products(shapes, rows):
    """The float64 products of `rows` new rows with matrices of these shapes. They give each model's
    predictive variance, which no exact set can do without."""
    pairs = [(np.ones((rows, shape[0])), np.ones(shape)) for shape in shapes]
    outputs = [left @ right for left, right in pairs]
    return lambda: [np.matmul(*pair, out=out) for pair, out in zip(pairs, outputs, strict=True)]
