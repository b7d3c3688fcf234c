"""cbma against MAPIE and crepes, all on linear models, on the data sets that packages ship."""

import argparse
import time
import warnings

import numpy as np
import statsmodels.api as sm
from crepes import WrapRegressor
from joblib import Parallel, delayed
from mapie.regression import CrossConformalRegressor, SplitConformalRegressor
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from tables import print_table

import cbma

ALPHA, TRAINING_ROWS, TEST_ROWS = 0.1, (50, 200), 100
TRANSFORMS = [None, "sqrt", "log"]


def data_sets():
    """Every set has more than 200 rows and a quantitative response."""

    def bundled(name, response, drop=()):
        frame = getattr(sm.datasets, name).load_pandas().data
        y = frame.eval(response).to_numpy(dtype=float)
        return frame.drop(columns=list(drop) or response).to_numpy(dtype=float), y

    return {
        "diabetes": load_diabetes(return_X_y=True, scaled=False),
        "engel": bundled("engel", "foodexp"),
        "grunfeld": bundled("grunfeld", "invest", ["invest", "firm"]),
        "cancer": bundled("cancer", "cancer"),
        "star98": bundled("star98", "NABOVE / (NABOVE + NBELOW)", ["NABOVE", "NBELOW"]),
        "fair": bundled("fair", "affairs"),
        "randhie": bundled("randhie", "mdvis"),
    }


def summarise(covered, sizes):
    return covered.mean(), sizes[np.isfinite(sizes)].mean(), np.isinf(sizes).mean()


def from_bounds(bounds, y):
    lower, upper = np.asarray(bounds).reshape(len(y), 2).T
    return summarise((lower <= y) & (y <= upper), upper - lower)


def with_cbma(X, y, X_new, y_new, transforms=None):
    sets = cbma.from_linear(X, y, transforms=transforms).predict_set(X_new, alpha=ALPHA)
    return summarise(sets.contains(y_new), sets.size)


def mapie_split(X, y, X_new, y_new):
    half = len(y) // 2
    regressor = SplitConformalRegressor(LinearRegression(), 1 - ALPHA, prefit=False)
    regressor.fit(X[:half], y[:half]).conformalize(X[half:], y[half:])
    return from_bounds(regressor.predict_interval(X_new)[1], y_new)


def mapie_cross(X, y, X_new, y_new, folds):
    regressor = CrossConformalRegressor(LinearRegression(), 1 - ALPHA, cv=folds, random_state=0)
    return from_bounds(regressor.fit_conformalize(X, y).predict_interval(X_new)[1], y_new)


def crepes_split(X, y, X_new, y_new):
    half, regressor = len(y) // 2, WrapRegressor(LinearRegression())
    regressor.fit(X[:half], y[:half])
    regressor.calibrate(X[half:], y[half:])
    return from_bounds(regressor.predict_int(X_new, confidence=1 - ALPHA), y_new)


METHODS = {
    "cbma": with_cbma,
    "cbma, transforms": lambda *rows: with_cbma(*rows, TRANSFORMS),
    "MAPIE CV+": lambda *rows: mapie_cross(*rows, 10),
    "MAPIE jackknife+": lambda *rows: mapie_cross(*rows, len(rows[1])),
    "MAPIE split": mapie_split,
    "crepes": crepes_split,
}


def one_split(X, y, n, seed):
    """Each method's coverage, mean bounded size, share of unbounded sets, and seconds."""
    order = np.random.default_rng([seed, n]).permutation(len(y))
    train, test = order[:n], order[n : n + TEST_ROWS]
    results = {}
    for name, method in METHODS.items():
        if name == "cbma, transforms" and y.min() <= 0:
            results[name] = results["cbma"]
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = time.perf_counter()
            results[name] = (
                *method(X[train], y[train], X[test], y[test]),
                time.perf_counter() - start,
            )
    return list(results.values())


def compare(n, repeats):
    rows, times, ratios, coverages = [], [], [], []
    for name, (X, y) in data_sets().items():
        results = np.array(Parallel(-1)(delayed(one_split)(X, y, n, s) for s in range(repeats)))
        coverage, size, unbounded, _ = results.mean(axis=0).T
        coverages.append(results[:, :, 0])
        ratios.append(size / size[list(METHODS).index("MAPIE CV+")])
        label = {"data (columns)": f"{name} ({X.shape[1]})" + "*" * int(y.min() > 0)}
        cells = (
            f"{c:.3f}, {s:.4g} ({r:.2f})" + f", {u:.2%} unbounded" * bool(u)
            for c, s, r, u in zip(coverage, size, ratios[-1], unbounded, strict=True)
        )
        rows.append(label | dict(zip(METHODS, cells, strict=True)))
        seconds = np.median(results[:, :, 3], axis=0)
        times.append(label | {m: f"{1e3 * t:,.0f}" for m, t in zip(METHODS, seconds, strict=True)})
    pooled = np.vstack(coverages)
    errors = pooled.std(axis=0) / np.sqrt(len(pooled))
    means = zip(pooled.mean(axis=0), errors, np.exp(np.log(ratios).mean(axis=0)), strict=True)
    cells = (f"{c:.3f} +- {e:.3f} ({r:.3f})" for c, e, r in means)
    rows.append({"data (columns)": "all (geometric mean)"} | dict(zip(METHODS, cells, strict=True)))
    print_table(f"{n} training rows: coverage, mean size (over CV+'s)", rows)
    print_table(f"{n} training rows: milliseconds to fit and predict, on one core", times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=30)
    repeats = parser.parse_args().repeats
    for n in TRAINING_ROWS:
        compare(n, repeats)
