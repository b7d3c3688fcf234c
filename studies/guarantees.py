"""Measures the two places where coverage is approximate: draws under the leave-one-out score, and
from_data's scaling of X."""

import warnings

import numpy as np
from data_sets import GROUPS, load
from joblib import Parallel, delayed
from tables import mean_and_error, print_table

import cbma

ALPHA, DRAWS, NEW_ROWS = 0.1, 4000, 50
#: Training rows and parameters.
SHAPES = [(49, 3), (49, 10), (199, 10), (199, 60), (49, 25), (49, 44)]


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
    for rows, repeats in ((20, 4), (50, 1)):
        row = {"rows": rows}
        for score in ("loo", "tail"):
            jobs = [(name, rows, score, seed) for name in names for seed in range(repeats)]
            shares = Parallel(-1)(delayed(each_row_left_out)(*job) for job in jobs)
            row[score] = mean_and_error(shares, 4)
        yield row


if __name__ == "__main__":
    print_table("The leave-one-out score from 4,000 draws, alpha = 0.1", list(draws_rows()))
    print_table("from_data's coverage, leaving each row out, alpha = 0.1", list(scaling_rows()))
