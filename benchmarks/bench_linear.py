"""Exact linear models, against MAPIE's CV+ and online-cp's full conformal ridge."""

import pytest
from mapie.regression import CrossConformalRegressor
from online_cp import ConformalRidgeRegressor
from sklearn.linear_model import LinearRegression
from workloads import SIXTEEN_MODELS, linear_data

import cbma

ROWS = 20_000
FULL = [list(range(10))]


def test_against_peers(race, report):
    X, y, X_new = linear_data(300, ROWS)
    mapie = CrossConformalRegressor(LinearRegression(), confidence_level=0.9, cv=10)
    mapie.fit_conformalize(X, y)
    ridge = ConformalRidgeRegressor(a=1e-3)
    ridge.learn_initial_training_set(X, y)
    one, sixteen, every = (cbma.from_linear(X, y, m) for m in (FULL, SIXTEEN_MODELS, "all-subsets"))
    assert sixteen.model_probs.min() > sixteen.model_probs.max() / 100
    contenders = {
        "cbma, 1 model": (ROWS, one.predict_set),
        "cbma, 16 models": (ROWS, sixteen.predict_set),
        "cbma, 1,024 models": (500, every.predict_set),
        "MAPIE CV+": (ROWS, mapie.predict_interval),
        "online-cp": (500, lambda rows: [ridge.predict(row, epsilon=0.1) for row in rows]),
    }
    best = race(
        {name: lambda m=m, f=f: f(X_new[:m]) for name, (m, f) in contenders.items()}, rounds=4
    )
    a_row = {name: best[name] / rows for name, (rows, _) in contenders.items()}
    for name, seconds in a_row.items():
        report(
            "Exact linear models, n = 300, d = 10",
            {
                "method": name,
                "rows": f"{contenders[name][0]:,}",
                "time a row": f"{1e6 * seconds:,.1f} us",
                "speed-up over MAPIE": f"{a_row['MAPIE CV+'] / seconds:.2f}x",
            },
        )


@pytest.mark.parametrize("models", [FULL, SIXTEEN_MODELS], ids=len)
def test_growth_with_n(models, race, report):
    rows = {300: 5000, 3000: 1000, 30_000: 100}
    runs = {}
    for n, m in rows.items():
        X, y, X_new = linear_data(n, m)
        runs[n] = lambda p=cbma.from_linear(X, y, models), new=X_new: p.predict_set(new)  # noqa: B008
    best = race(runs)
    times = {f"n = {n:,}": f"{1e6 * best[n] / m:,.1f} us" for n, m in rows.items()}
    growth = (best[30_000] / rows[30_000]) / (best[300] / rows[300])
    report(
        "Exact linear models: time a row as n grows (n log n would grow 181x)",
        {"models": len(models)} | times | {"growth": f"{growth:.0f}x"},
    )
