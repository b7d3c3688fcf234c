"""from_data against MAPIE's CV+."""

import numpy as np
import pytest
from mapie.regression import CrossConformalRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from workloads import diabetes, in_a_fresh_process, linear_data

import cbma


def curved_data(n, m):
    """Friedman's (1991) first function: five of ten columns matter."""
    rng = np.random.default_rng(0)
    X = rng.random((n + m, 10))
    y = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    return X[:n], y[:n] + rng.normal(size=n), X[n:]


DATA = {"linear": linear_data, "curved": curved_data, "diabetes": diabetes}


def cross_conformal(estimator, X, y):
    return CrossConformalRegressor(estimator, confidence_level=0.9, cv=10).fit_conformalize(X, y)


@pytest.mark.parametrize("data", DATA)
def test_from_data(data, race, report):
    X, y, X_new = DATA[data](200, 20_000)
    few, fitted, line = X_new[:100], cbma.from_data(X, y), cross_conformal(LinearRegression(), X, y)
    best = race(
        {
            "loo": lambda: cbma.from_data(X, y).predict_set(few),
            "tail": lambda: cbma.from_data(X, y, score="tail").predict_set(few),
            "line": lambda: cross_conformal(LinearRegression(), X, y).predict_interval(few),
            "forest": lambda: cross_conformal(RandomForestRegressor(), X, y).predict_interval(few),
            "batch": lambda: fitted.predict_set(X_new),
            "line batch": lambda: line.predict_interval(X_new),
        },
        rounds=3,
    )
    report(
        "from_data, n = 200, d = 10: time over MAPIE's CV+",
        {
            "data": data,
            "a fit and 100 rows": f"{1e3 * best['loo']:.0f} ms",
            "over least squares": f"{best['loo'] / best['line']:.1f}x",
            "over a forest": f"{best['loo'] / best['forest']:.3f}x",
            "tail score over loo": f"{best['tail'] / best['loo']:.1f}x",
            "each of 20,000 rows": f"{1e6 * best['batch'] / len(X_new):.0f} us",
            "that over least squares": f"{best['batch'] / best['line batch']:.1f}x",
        },
    )


@pytest.mark.parametrize("n", [10_000, 100_000])
def test_long_tables(n, report):
    row = in_a_fresh_process("from_data", n, 20)
    report("from_data's low-rank form, d = 20", {"n": f"{n:,}"} | row)
