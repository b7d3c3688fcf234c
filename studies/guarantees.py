"""Measures the two places where coverage is approximate: draws under the leave-one-out score, and
what from_data learns from its training rows."""

import warnings

import numpy as np
import pandas as pd
from data_sets import GROUPS, load
from joblib import Parallel, delayed
from tables import mean_and_error, print_table

import cbma

ALPHA, DRAWS, NEW_ROWS = 0.1, 4000, 50
#: Training rows and parameters.
SHAPES = [(49, 3), (49, 10), (199, 10), (199, 60), (49, 25), (49, 44)]
#: Tables on which learning from y could most easily flatter the training rows.
HARD_KINDS = [
    "pure noise in 50 columns",
    "4 of 35 columns matter",
    "30 dummies",
    "sparse columns",
    "Pareto columns",
    "heavy-tailed noise",
    "many zeros",
]
#: Training rows, and the splits or tables that each mean is taken over.
LEARNING_SIZES, TEST_ROWS = {50: 200, 100: 100, 200: 50}, 300


def from_draws(n, parameters, seed):
    """Coverage from posterior draws and from the exact formulas, and whether cbma warned."""
    rng = np.random.default_rng([seed, n, parameters])
    X = rng.normal(size=(n + NEW_ROWS, parameters - 1))
    y = X.sum(axis=1) / np.sqrt(parameters) + rng.normal(size=len(X))
    prior = cbma.NormalInverseGamma(1, 1, 1)
    exact = cbma.from_linear(X[:n], y[:n], [range(parameters - 1)], prior=prior, score="loo")
    draws = exact.sample_posterior(DRAWS, rng=rng)
    model = cbma.Model(
        lambda X: cbma.Normal(draws.intercept[:, None] + draws.coef @ X.T, draws.sigma[:, None])
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sets = cbma.from_models([model], X[:n], y[:n], score="loo").predict_set(X[n:], alpha=ALPHA)
    warned = any(
        "leave-one-out" in str(w.message) and w.category is cbma.LowESSWarning for w in caught
    )
    accepted = exact.p_values(X[n:], y[n:, None]) > ALPHA
    return sets.contains(y[n:]).mean(), accepted.mean(), warned


def each_row_left_out(name, rows, score, seed):
    frame, _, y = load(name)
    chosen = np.random.default_rng([seed, rows]).permutation(len(y))[:rows]
    accepted = []
    for left_out in range(rows):
        train, test = np.delete(chosen, left_out), chosen[[left_out]]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cbma.InputWarning)
            predictor = cbma.from_data(
                frame.iloc[train], y[train], outcome="number", score=score, widen=False, n_threads=1
            )
        accepted.append(predictor.p_values(frame.iloc[test], y[test]).item() > ALPHA + 1e-9)
    return np.mean(accepted)


def hard_table(kind, rows, rng):
    X, noise = rng.normal(size=(rows, 50)), rng.normal(size=rows)
    match HARD_KINDS.index(kind):
        case 0:
            return X, noise
        case 1:
            return X[:, :35], X[:, 0] + np.sin(2 * X[:, 1]) + X[:, 2] * X[:, 3] + noise / 2
        case 2:
            X = np.eye(30)[rng.integers(0, 30, rows)]
        case 3:
            X = (rng.random((rows, 40)) < 0.04) * rng.lognormal(0, 0.8, (rows, 40))
        case 4:
            X = rng.pareto(1.5, (rows, 10))
        case 5:
            X, noise = X[:, :8], rng.standard_t(2, rows)
        case 6:
            return X[:, :8], np.exp(X[:, 0] + noise) * (X[:, 1] + X[:, 8] > 0.5)
    return X, 2 * X @ rng.normal(size=X.shape[1]) + noise


def plain_coverage(name, n, seed, **options):
    """On a split of a public table, or on a new table of a hard kind."""
    rng = np.random.default_rng([seed, n])
    if name in HARD_KINDS:
        frame, y = hard_table(name, n + TEST_ROWS, rng)
    else:
        frame, _, y = load(name)
    frame, (train, test) = (
        pd.DataFrame(frame),
        np.split(rng.permutation(len(y))[: n + TEST_ROWS], [n]),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbma.InputWarning)
        predictor = cbma.from_data(frame.iloc[train], y[train], widen=False, n_threads=1, **options)
        return np.mean(predictor.p_values(frame.iloc[test], y[test, None]) > ALPHA + 1e-9)


def hard_rows():
    for kind in HARD_KINDS:
        row = {"table": kind}
        for n, repeats in LEARNING_SIZES.items():
            shares = Parallel(-1)(delayed(plain_coverage)(kind, n, seed) for seed in range(repeats))
            row[f"{n} rows"] = mean_and_error(shares)
        yield row


def learning_rows():
    for n, repeats in LEARNING_SIZES.items():
        names = [name for name in GROUPS["twelve from R"] if len(load(name)[2]) >= n + 30]
        jobs = [(name, n, seed) for name in names for seed in range(repeats // 5)]
        learned, tail, fixed = (
            np.array(Parallel(-1)(delayed(plain_coverage)(*job, **options) for job in jobs))
            for options in ({}, {"score": "tail"}, {"learn": False})
        )
        yield {
            "rows": n,
            "learned": mean_and_error(learned),
            "learned, tail": mean_and_error(tail),
            "fixed space": mean_and_error(fixed),
            "learned less fixed": mean_and_error(learned - fixed),
        }


def draws_rows(repeats=100):
    for n, parameters in SHAPES:
        results = Parallel(-1)(delayed(from_draws)(n, parameters, seed) for seed in range(repeats))
        sampled, exact, warned = np.transpose(results)
        yield {
            "rows": n,
            "parameters": parameters,
            "coverage": mean_and_error(sampled),
            "less the exact coverage": mean_and_error(sampled - exact),
            "fits that warn": f"{warned.mean():.0%}",
        }


def scaling_rows():
    names = [name for group in GROUPS.values() for name in group]
    for rows, repeats in ((20, 4), (50, 4)):
        row = {"rows": rows}
        for score in ("loo", "tail"):
            jobs = [(name, rows, score, seed) for name in names for seed in range(repeats)]
            shares = Parallel(-1)(delayed(each_row_left_out)(*job) for job in jobs)
            row[score] = mean_and_error(shares, 4)
        yield row


if __name__ == "__main__":
    print_table("The leave-one-out score from 4,000 draws, alpha = 0.1", list(draws_rows()))
    print_table("from_data's coverage, leaving each row out, alpha = 0.1", list(scaling_rows()))
    print_table("from_data's coverage on splits of public tables", list(learning_rows()))
    print_table("from_data's coverage on hard tables", list(hard_rows()))
