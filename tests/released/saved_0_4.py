"""Predictors that use what version 0.4.0 added to the format: python saved_0_4.py FOLDER"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import cbma

T = np.arange(63.0)
FRAME = pd.DataFrame(
    {
        "x": np.sin(T),
        "born": pd.date_range("1955-01-13", periods=63, freq="201D").strftime("%m/%d/%y"),
        "patient": np.r_[T[:60] // 3, 0, 98, 99].astype(int),
    }
)
Y = np.exp(FRAME.x + np.cos(7 * T) / 3 + np.cos(FRAME.patient) / 2).to_numpy()
WIDE = pd.DataFrame(np.sin(np.outer(T, np.arange(1, 13))), columns=range(12, 0, -1))
OLD, NEW, DRAWS = FRAME[:60], FRAME[60:], np.sin(np.arange(200.0))[:, None] / 5


def build():
    law = stats.norm(1 + DRAWS, 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*read as dates", cbma.InputWarning)
        tables = {
            "learned": cbma.from_data(OLD, Y[:60]),
            "fixed": cbma.from_data(OLD, Y[:60], learn=False),
            "clusters": cbma.from_data(OLD, Y[:60], clusters="patient", score="tail"),
        }
    online = cbma.Online(cbma.from_linear, OLD[["x"]], Y[:60], refit_every=5)
    online.predict_set(NEW, ids=["a", "b", "c"])
    online.update(NEW[:1], Y[60:61], ids=["a"])
    tail = cbma.from_loglik([law.logpdf(Y)], score="tail", samples_cdf=[law.cdf(Y)])
    wide = {
        "wide": cbma.from_linear(WIDE[:60], Y[:60], prior_probs="beta-binomial"),
        "wide-online": cbma.Online(cbma.from_linear, WIDE[:60].to_numpy(), Y[:60]),
    }
    return tables | wide | {"online": online, "tail": tail}


def ends(name, fitted):
    new = {"tail": [cbma.Normal(1 + DRAWS, 2)], "wide": WIDE[60:], "wide-online": WIDE.values[60:]}
    sets = fitted.predict_set(new.get(name, NEW))
    return [sets.lower.tolist(), sets.upper.tolist()]


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    for name, fitted in (built := build()).items():
        fitted.save(folder / f"{name}.cbma")
    for name in ("clusters", "online"):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(built[name]))
    expected = {name: ends(name, fitted) for name, fitted in built.items()}
    (folder / "ends.json").write_text(json.dumps(expected) + "\n")
