"""What halving or doubling each constant of from_data's models does to its sets."""

import importlib
import warnings
from unittest import mock

import numpy as np
from data_sets import GROUPS, load, split
from joblib import Parallel, delayed
from tables import geometric_mean, print_table

import cbma

#: Training rows and seeds.
SPLITS = [(50, seed) for seed in range(4)] + [(200, seed) for seed in range(2)]
TEST_ROWS = 100
CONSTANTS = {
    "terms": [
        *("_USUAL_SHARE_OF_LOG", "_CURVE_LENGTH", "_COMMON", "_NOISE_REACH", "_NOISE_OF_LEVEL"),
        *("_NOISE_OF_SQUARE", "MOST_LOG_NOISE"),
    ],
    "hyperparameters": ["_SIGNAL", "_KIND", "_COLUMN", "_OWN", "_NOISE", "_NOISY_COLUMNS"],
    "scaling": ["BOUND"],
}


def measure(module, constant, factor):
    """(fits, 2) the mean size and the coverage."""
    owner, found = importlib.import_module(f"cbma._tabular.{module}"), []
    importlib.import_module("cbma._tabular.terms")._knots.cache_clear()
    with mock.patch.object(owner, constant, factor * getattr(owner, constant)):
        warnings.simplefilter("ignore", cbma.CBMAWarning)
        for name in GROUPS["twelve from R"]:
            frame, _, y = load(name)
            for n, seed in (pair for pair in SPLITS if len(y) > pair[0] + 30):
                old, new = split(name, n, seed, TEST_ROWS)
                sets = cbma.from_data(frame.iloc[old], y[old], n_threads=1).predict_set(
                    frame.iloc[new]
                )
                found.append([sets.size.mean(), sets.contains(y[new]).mean()])
    return np.array(found)


def rows():
    usual = measure("scaling", "BOUND", 1)
    for module, constants in CONSTANTS.items():
        for constant in constants:
            row = {"constant": f"{module}.{constant}"}
            runs = Parallel(-1)(delayed(measure)(module, constant, factor) for factor in (0.5, 2))
            for name, found in zip(("halved", "doubled"), runs, strict=True):
                size = geometric_mean(found[:, 0] / usual[:, 0])
                row[name] = f"{size:.3f} ({np.mean(found[:, 1] - usual[:, 1]):+.3f})"
            yield row


if __name__ == "__main__":
    print_table("Size over the usual (and change in coverage)", list(rows()))
