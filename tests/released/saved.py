"""The predictors in the saved fixtures. When a release adds a format, write them again in a new
folder, and keep the old: python saved.py FOLDER
"""

import functools
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import cbma
from cbma.sklearn import AutoCBMAClassifier, CBMARegressor

T = np.arange(27.0)
FRAME = pd.DataFrame(
    {
        "x": np.sin(T),
        "kind": pd.Categorical(np.resize(["b", "a"], 27), ["b", "a"]),
        "day": pd.date_range("2024-01-01", periods=27, freq="5D", tz="Europe/Paris"),
    },
    index=[f"row {t:.0f}" for t in T],
)
Y = np.exp(FRAME.x + np.cos(7 * T) / 3)
LABELS = np.where(Y > 1, "high", "low")
OLD, NEW = FRAME[:24], FRAME[24:]
DRAWS = np.sin(np.arange(200.0))[:, None] / 5


def new_rows(name):
    return {"loglik": [cbma.Normal(1 + DRAWS, 1)], "regressor": NEW[["x"]]}.get(name, NEW)


def build():
    y, rate = Y[:24], 0.5
    online = cbma.Online(
        functools.partial(cbma.from_linear, models=[["x"]]), OLD[:22], y[:22], refit_every=5
    )
    online.predict_set(OLD[22:])
    online.update(OLD[22:23], y[22:23])
    formulas = ["np.log(y) ~ x + kind", "y ~ center(x) + I(np.abs(x) ** rate)"]
    scope = {"prior": cbma.GPrior(10 * rate), "groups": "kind"}
    return {
        "number": cbma.from_data(OLD, y, groups="kind", reference=FRAME),
        "count": cbma.from_data(OLD, np.rint(4 * y), outcome="count", score="tail"),
        "class": cbma.from_data(OLD, LABELS[:24], by_class=True),
        "linear": cbma.from_linear(
            OLD, y, {"flat": [], "log": cbma.Linear(["x"], "log")}, groups="kind"
        ),
        "formulas": cbma.from_formulas(formulas, OLD.assign(y=y), **scope),
        "loglik": cbma.from_loglik(
            [cbma.Normal(1 + DRAWS, 1).logpdf(y)], log_weights=[DRAWS[:, 0]]
        ),
        "online": online,
        "classifier": AutoCBMAClassifier().fit(OLD, LABELS[:24]),
        "regressor": CBMARegressor().fit(OLD[["x"]], y),
    }


def ends(name, fitted):
    sets = fitted.predict_set(new_rows(name), **({} if name == "online" else {"alpha": 0.2}))
    return [sets.lower.tolist(), sets.upper.tolist()]


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for name, fitted in build().items():
        if hasattr(fitted, "save"):
            fitted.save(folder / f"{name}.cbma")
        if name in ("linear", "online", "classifier", "regressor"):
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(fitted))
        expected[name] = ends(name, fitted)
    (folder / "ends.json").write_text(json.dumps(expected) + "\n")
