"""The exact search where it has most to do: open sides, far rows, tiny tables and many classes."""

import numpy as np
import pytest
from workloads import SIXTEEN_MODELS, diabetes, linear_data

import cbma


def with_tails(name):
    if name == "from_data, diabetes":
        X, y, X_new = diabetes(200, 200)
        return cbma.from_data(X, y, score="tail"), X_new
    X, y, X_new = linear_data(300, 500)
    if name == "16 linear models":
        return cbma.from_linear(X, y, SIXTEEN_MODELS, score="tail"), X_new
    options = {"transforms": [None, "log"], "score": "tail"}
    return cbma.from_linear(X[:, :3], np.exp(y / 3), **options), X_new[:, :3]


@pytest.mark.parametrize("name", ["16 linear models", "plain and log", "from_data, diabetes"])
def test_one_side(name, race, report):
    predictor, new = with_tails(name)
    best = race(
        {
            "both": lambda: predictor.predict_set(new),
            "an upper bound": lambda: predictor.predict_set(new, side="upper"),
            "a lower bound": lambda: predictor.predict_set(new, side="lower"),
            "a median": lambda: predictor.predict_quantiles(new, [0.5]),
        },
        rounds=3,
    )
    both = best.pop("both")
    report(
        "One side: speed against a two-sided set",
        {"predictor": name, "a two-sided set": f"{1e6 * both / len(new):.0f} us"}
        | {what: f"{both / seconds:.1f}x" for what, seconds in best.items()},
    )


@pytest.mark.parametrize("score", ["posterior", "loo", "tail"])
def test_far_rows(score, race, report):
    runs = {}
    for n, distance in [(300, 30), (3000, 200)]:
        X, y, X_new = linear_data(n, 6)
        predictor, new = cbma.from_linear(X[:, :4], y, score=score), distance * X_new[:, :4]
        runs[f"n = {n:,}, {distance} deviations out"] = lambda p=predictor, x=new: p.predict_set(x)
    times = {name: f"{1e3 * t / 6:.2f} ms" for name, t in race(runs, rounds=3).items()}
    report("Far rows, 16 linear models: time for each row", {"score": score} | times)


@pytest.mark.parametrize("score", ["loo", "tail"])
def test_tiny_tables(score, race, report):
    runs = {}
    for n in (3, 4, 6, 10):
        X, y, X_new = linear_data(n, 8)
        predictor, new = cbma.from_data(X[:, :3], np.exp(y), score=score), 2 * X_new[:, :3]
        runs[f"n = {n}"] = lambda p=predictor, x=new: p.predict_set(x, alpha=0.25)
    times = {name: f"{1e3 * t / 8:.1f} ms" for name, t in race(runs, rounds=3).items()}
    report("from_data on tiny tables: time for each row", {"score": score} | times)


def test_many_classes(race, report):
    X, y, X_new = linear_data(8000, 10)
    runs = {}
    for count in (4, 40):
        labels = np.digitize(y, np.quantile(y, np.arange(1, count) / count))
        predictor = cbma.from_data(X[:, :4], labels, outcome="class")
        runs[f"{count} classes"] = lambda p=predictor: p.predict_set(X_new[:, :4])
    times = {name: f"{1e3 * t / 10:.1f} ms" for name, t in race(runs, rounds=3).items()}
    report("from_data's classes at n = 8,000: time for each row", times)
