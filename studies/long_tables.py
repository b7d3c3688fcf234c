"""from_data on long tables, alone and with an estimator, against five-fold CV+."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from catboost import CatBoostRegressor
from data_sets import LONG, load, noisiest_fifth, split
from joblib import Memory, Parallel, delayed
from lightgbm import LGBMRegressor
from mapie.regression import CrossConformalRegressor
from peer_methods import ALPHA, interval_scores
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from tables import geometric_mean, print_table
from threadpoolctl import threadpool_limits

import cbma

TEST_ROWS = 1000
#: Training rows, and the splits of each table.
SPLITS = {1000: 8, 5000: 4}
ESTIMATOR_SPLITS = {5000: 2, 20_000: 1}
METHODS = ["from_data", "from_data, tail", "CatBoost", "CatBoost, log y"]


class CatBoost(RegressorMixin, BaseEstimator):
    """With its defaults. Its own class lacks the tags that scikit-learn asks for."""

    def fit(self, X, y):
        options = {"silent": True, "thread_count": 1, "allow_writing_files": False}
        self.model_ = CatBoostRegressor(**options).fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X, thread_count=1)


def predict(method, name, n, seed):
    """For each test row its coverage, size, lower end and upper end; and the seconds in all."""
    (frame, matrix, y), (train, test) = load(name), split(name, n, seed, TEST_ROWS)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        start = time.process_time()
        if method.startswith("from_data"):
            score = "tail" if method.endswith("tail") else "loo"
            fit = cbma.from_data(frame.iloc[train], y[train], score=score, n_threads=1)
            sets = fit.predict_set(frame.iloc[test], alpha=ALPHA)
            found = [sets.contains(y[test]), sets.size, sets.lower, sets.upper]
        else:
            forward, back = (np.log, np.exp) if method.endswith("log y") else (np.array, np.array)
            fit = CrossConformalRegressor(CatBoost(), 1 - ALPHA, cv=5, random_state=0)
            fit.fit_conformalize(matrix[train], forward(y[train]))
            lower, upper = back(fit.predict_interval(matrix[test])[1][:, :, 0].T)
            found = [(lower <= y[test]) & (y[test] <= upper), upper - lower, lower, upper]
    return np.array(found), time.process_time() - start


def measure(name, n, memory):
    """For from_data under each score, and for the shorter CatBoost: the size, the interval score,
    the seconds, the coverage, and that of the noisiest fifth."""
    test = np.concatenate([split(name, n, seed, TEST_ROWS)[1] for seed in range(SPLITS[n])])
    y, noisy, rows = load(name)[2][test], memory.cache(noisiest_fifth)(name)[test], []
    for method in METHODS:
        run = predict if method.startswith("from_data") else memory.cache(predict)
        found, seconds = zip(
            *(run(method, name, n, seed) for seed in range(SPLITS[n])), strict=True
        )
        covered, size, lower, upper = np.hstack(found)
        score = interval_scores(lower, upper, y).mean()
        rows.append([size.mean(), score, np.mean(seconds), covered.mean(), covered[noisy].mean()])
    return [*rows[:2], min(rows[2:])]


def compare(names, n, memory):
    names = [name for name in names if len(load(name)[2]) >= n + TEST_ROWS]
    results = np.array(Parallel(-1)(delayed(measure)(name, n, memory) for name in names))
    ratios = results[:, :, :3] / results[:, 2:, :3]
    by_table = [
        {"data": Path(name).stem, "size": f"{own[0, 0]:.2f}", "interval score": f"{own[0, 1]:.2f}"}
        for name, own in zip(names, ratios, strict=True)
    ]
    print_table(f"{n:,} training rows: from_data over CatBoost", by_table)
    means, shares = geometric_mean(ratios), results[:, :, 3:].mean(axis=0)
    rows = [
        {
            "method": method,
            "size": f"{means[k, 0]:.3f}",
            "interval score": f"{means[k, 1]:.3f}",
            "coverage": f"{shares[k, 0]:.3f}",
            "noisiest fifth": f"{shares[k, 1]:.3f}",
            "seconds": f"{geometric_mean(results[:, k, 2]):.2f}",
        }
        for k, method in enumerate(METHODS[:3])
    ]
    print_table(f"{n:,} training rows, on {len(names)} tables", rows)


def around_estimators(name, n, seed):
    """Each way's mean size and coverage."""
    (frame, _, y), (train, test), found = load(name), split(name, n, seed, TEST_ROWS), {}
    old, new = (frame.iloc[train], y[train]), frame.iloc[test]
    coder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    text = make_column_selector(dtype_exclude="number")
    # With its default of 100 trees, LightGBM's own sets are nowhere shorter than from_data's.
    light = LGBMRegressor(n_estimators=400, n_jobs=1, verbose=-1)
    boosters = {"LightGBM": light, "CatBoost": CatBoost()}
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for method, model in ({"alone": None} | boosters).items():
            if model is not None:
                columns = make_column_transformer((coder, text), remainder="passthrough")
                model = make_pipeline(columns, model)
                peer = CrossConformalRegressor(model, 1 - ALPHA, cv=5, random_state=0)
                lower, upper = peer.fit_conformalize(*old).predict_interval(new)[1][:, :, 0].T
                covered = (lower <= y[test]) & (y[test] <= upper)
                found[f"CV+ {method}"] = np.mean(upper - lower), covered.mean()
            sets = cbma.from_data(*old, estimator=model, n_threads=1).predict_set(new, alpha=ALPHA)
            found[method] = sets.size.mean(), sets.contains(y[test]).mean()
    return found


def compare_estimators(names, n, seeds):
    names = [name for name in names if len(load(name)[2]) >= n + TEST_ROWS]
    runs = Parallel(-1)(delayed(around_estimators)(k, n, s) for k in names for s in range(seeds))
    means = {
        m: np.reshape([own[m] for own in runs], (-1, seeds, 2)).mean(axis=1).T for m in runs[0]
    }
    columns = {}
    for method in ("LightGBM", "CatBoost"):
        for title, other in {"over alone": "alone", "over its CV+": f"CV+ {method}"}.items():
            ratios = means[method][0] / means[other][0]
            columns[f"{method}, {title}"] = [f"{r:.2f}" for r in (*ratios, geometric_mean(ratios))]
        shares = means[method][1]
        columns[f"{method}, coverage"] = [f"{share:.3f}" for share in (*shares, shares.mean())]
    rows = [
        {"data": Path(name).stem} | {title: cells[j] for title, cells in columns.items()}
        for j, name in enumerate([*names, "all"])
    ]
    print_table(f"{n:,} training rows: from_data with an estimator", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--csv", help="the California housing table, to add to the others")
    parser.add_argument("--cache", help="a folder that keeps CatBoost's results between runs")
    arguments = parser.parse_args()
    tables = [name for _, name, _, _ in LONG] + [arguments.csv] * bool(arguments.csv)
    for n in SPLITS:
        compare(tables, n, Memory(arguments.cache, verbose=0))
    for n, seeds in ESTIMATOR_SPLITS.items():
        compare_estimators(tables, n, seeds)
    # There the sets of from_data alone vary widely between splits.
    compare_estimators(["Computers"], 5000, 24)
