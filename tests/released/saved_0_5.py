"""Predictors that use what format 2 added: python saved_0_5.py FOLDER"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import cbma

T, DRAWS = np.arange(43.0), np.sin(np.outer(np.arange(1, 14), np.arange(200.0))) / 5
WIDE = pd.DataFrame(np.sin(np.outer(T, np.arange(1, 13))), columns=list("abcdefghijkl"))
SITES = list("pqrstuvwxy")
FRAME = WIDE.assign(site=np.resize(SITES, 43))
Y = (2 + FRAME.a + np.cos(17 * T) / 3).to_numpy()[:40]
OLD, NEW = FRAME[:40], FRAME[40:]


def build():
    effects = cbma.GroupEffects("site", dict(zip(SITES, DRAWS[3:], strict=True)), 0.3 + DRAWS[2])
    coefficients = {"Intercept": 2 + DRAWS[0], "a": 1 + DRAWS[1]}
    glms = [
        cbma.GLM("normal", "a", coefficients, effects=effects, sigma=0.4),
        cbma.GLM("student_t", "a", coefficients, effects=effects, sigma=0.3, df=4),
    ]
    grades = pd.cut(Y, 4, labels=["poor", "fair", "good", "best"])
    few = OLD[["a", "b", "site"]]
    online = cbma.Online(cbma.from_linear, few, Y, refit_every=5)
    online.predict_set(NEW, ids=["a", "b", "c"])
    online.update(NEW[:2], [2.0, 9.0], ids=["a", "b"])
    return {
        "drawn": cbma.from_linear(OLD, Y, keep=["b"], bounds=(0, 3.5)),
        "glm": cbma.from_models(glms, few, Y, model_probs="stacking"),
        "ordered": cbma.from_data(few, grades),
        "bounded": cbma.from_data(few, Y, bounds=(0, 3.5)),
        "online": online,
    }


def ends(name, fitted):
    sets = fitted.predict_set(NEW.assign(site=list("uvz")) if name == "glm" else NEW)
    if name == "ordered":
        return [sets.contains(label).astype(int).tolist() for label in fitted.classes]
    return [sets.lower.tolist(), sets.upper.tolist()]


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    for name, fitted in (built := build()).items():
        fitted.save(folder / f"{name}.cbma")
    (folder / "glm.pickle").write_bytes(pickle.dumps(built["glm"]))
    expected = {name: ends(name, fitted) for name, fitted in built.items()}
    (folder / "ends.json").write_text(json.dumps(expected) + "\n")
