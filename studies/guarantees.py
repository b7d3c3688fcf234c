"""Measures the places where coverage is approximate: sets from draws, drawn subsets of columns,
and what from_data learns from its training rows."""

import warnings

import numpy as np
import pandas as pd
from data_sets import GROUPS, load
from joblib import Parallel, delayed
from scipy import stats
from tables import mean_and_error, print_table

import cbma

ALPHA, DRAWS, NEW_ROWS = 0.1, 2000, 50
#: In standard deviations of a row's predictive distribution.
GRID = np.linspace(-6, 6, 121)
#: Training rows and parameters.
SHAPES = [(29, 5), (49, 3), (49, 10), (199, 60), (49, 25), (49, 44), (49, 100)]
#: The standard deviation of an effect that each of 49 rows has to itself, over that of the noise.
EFFECTS = [0.5, 1, 2, 4]
#: Training rows, columns, and how many of those matter.
SUBSET_SHAPES = [(59, 30, 30), (59, 60, 60), (59, 50, 0), (29, 35, 8), (59, 150, 5)]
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


def regression(n, parameters, rng):
    """Exact draws of each training row's mean and each new row's, their scales, and y."""
    X = rng.normal(size=(n + NEW_ROWS, parameters))
    y = X @ rng.normal(size=parameters) + rng.normal(size=len(X))
    covariance = np.linalg.inv(X[:n].T @ X[:n] + np.eye(parameters))
    means = rng.multivariate_normal(covariance @ X[:n].T @ y[:n], covariance, DRAWS) @ X.T
    return means[:, :n], means[:, n:], 1.0, y


def latent_effects(n, effect, rng):
    """The training rows' likelihoods are given their own effects, as a sampler stores them. The new
    rows' have those integrated out."""
    scale, share = np.hypot(effect, 1), effect**2 / (effect**2 + 1)
    y = rng.normal(0, scale, n + NEW_ROWS)
    mean = rng.normal(y[:n].mean(), scale / np.sqrt(n), (DRAWS, 1))
    own = rng.normal(mean + share * (y[:n] - mean), np.sqrt(share))
    return own, mean + np.zeros(NEW_ROWS), scale, y


def from_draws(simulate, n, size, seed):
    """Each way's coverage, and whether the default's sets were widened, and their mean length."""
    fitted, new, scale, y = simulate(n, size, np.random.default_rng([seed, n, int(10 * size)]))
    law, objects = stats.norm(fitted), [cbma.Normal(new, scale)]
    given = {"samples_loglik": [law.logpdf(y[:n])], "samples_cdf": [law.cdf(y[:n])], "n_threads": 1}
    grid = new.mean(axis=0)[:, None] + np.hypot(new.std(axis=0), scale)[:, None] * GRID
    arrays = [cbma.Normal(new[..., None], scale).logpdf(grid)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sets = {
            "default": cbma.from_loglik(**given).predict_set(objects, alpha=ALPHA),
            "from arrays": cbma.from_loglik(**given).predict_set(arrays, grid, alpha=ALPHA),
            "tail": cbma.from_loglik(**given, score="tail").predict_set(objects, alpha=ALPHA),
            "paper's": cbma.from_loglik(**given, score="posterior").predict_set(
                objects, alpha=ALPHA
            ),
        }
    assert all(np.isfinite(sets[name].size).all() for name in ("default", "tail"))
    return {name: own.contains(y[n:]).mean() for name, own in sets.items()} | {
        "widened": any("widened" in str(warning.message) for warning in caught),
        "length": sets["default"].size.mean()
        / (2 * 1.645 * np.hypot(new.std(axis=0), scale).mean()),
    }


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
            "fixed": mean_and_error(fixed),
            "learned less fixed": mean_and_error(learned - fixed),
        }


def draws_rows(repeats=100):
    kinds = {f"{n} rows, {p} parameters": (regression, n, p) for n, p in SHAPES}
    kinds |= {f"an effect of {e} in each row": (latent_effects, 49, e) for e in EFFECTS}
    for name, kind in kinds.items():
        found = pd.DataFrame(Parallel(-1)(delayed(from_draws)(*kind, s) for s in range(repeats)))
        widened, length = found.pop("widened").mean(), found.pop("length").mean()
        yield {"model": name, **found.apply(mean_and_error)} | {
            "fits widened": f"{widened:.0%}",
            "length over the ideal": f"{length:.2f}",
        }


def with_copies(seed):
    """The coverage and mean size for clean rows, doubled ones, and ones joined to 1 to 4 others."""
    (frame, _, y), rng = load("HousePrices"), np.random.default_rng(seed)
    old, new = np.split(rng.permutation(len(y)), [150])
    joined, found = old.repeat(rng.integers(1, 5, len(old))), []
    for rows, extra in ((old, 0), (old.repeat(2), 0), (joined, 1), (joined, 3)):
        X, X_new = (
            frame.iloc[own].assign(
                **{f"joined{j}": rng.normal(size=len(own)) for j in range(extra)}
            )
            for own in (rows, new)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cbma.InputWarning)
            sets = cbma.from_data(X, y[rows], n_threads=1).predict_set(X_new)
        found.append([sets.contains(y[new]).mean(), sets.size.mean()])
    return found


def copies_rows(repeats=40):
    found = np.array(Parallel(-1)(map(delayed(with_copies), range(repeats))))
    for j, name in enumerate(["clean", "doubled", "differ in 1 column", "differ in 3 columns"]):
        size = found[:, j, 1].mean() / found[:, 0, 1].mean()
        yield {"rows": name, "coverage": mean_and_error(found[:, j, 0]), "size": f"{size:.2f}"}


def with_subsets(rows, width, matter, seed):
    rng = np.random.default_rng([seed, width, matter])
    X = rng.normal(size=(rows + TEST_ROWS, width))
    y = X[:, :matter] @ rng.normal(size=matter) + rng.normal(size=len(X))
    fit = cbma.from_linear(X[:rows], y[:rows], n_threads=1)
    return np.mean(fit.p_values(X[rows:], y[rows:, None]) > ALPHA + 1e-9)


def subsets_rows(repeats=300):
    for shape in SUBSET_SHAPES:
        shares = Parallel(-1)(delayed(with_subsets)(*shape, seed) for seed in range(repeats))
        named = dict(zip(("rows", "columns", "that matter"), shape, strict=True))
        yield named | {"coverage": mean_and_error(shares)}


def with_stacking(rows, seed):
    """One model for each of 20 columns, of which four matter, and one with none."""
    rng = np.random.default_rng([seed, rows])
    X = rng.normal(size=(rows + NEW_ROWS, 20))
    y = X[:, :4].sum(axis=1) / 2 + rng.normal(size=len(X))
    exact = cbma.from_linear(X[:rows], y[:rows], [[], *np.arange(20)[:, None]])
    models = []
    for k, evidence in enumerate(exact.log_evidence):
        draws = exact.sample_posterior(DRAWS, model=k, rng=rng)
        own = np.c_[draws.intercept, draws.coef[:, k - 1]]
        models.append(
            cbma.GLM("normal", f"x{(k - 1) % 20}", own, sigma=draws.sigma, log_evidence=evidence)
        )
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbma.CBMAWarning)
        for name, weights in {"evidence": None, "stacking": "stacking"}.items():
            fit = cbma.from_models(models, X[:rows], y[:rows], model_probs=weights, n_threads=1)
            found[name] = fit.predict_set(X[rows:]).contains(y[rows:]).mean()
    return found | {"stacking less evidence": found["stacking"] - found["evidence"]}


def stacking_rows(repeats=300):
    for rows in (29, 99):
        found = Parallel(-1)(delayed(with_stacking)(rows, seed) for seed in range(repeats))
        yield {"rows": rows, **pd.DataFrame(found).apply(mean_and_error)}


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
    print_table("Sets from 2,000 draws, alpha = 0.1", list(draws_rows()))
    print_table("21 models, weighed in two ways, alpha = 0.1", list(stacking_rows()))
    print_table("from_linear's drawn subsets, alpha = 0.1", list(subsets_rows()))
    print_table("from_data's coverage, leaving each row out, alpha = 0.1", list(scaling_rows()))
    print_table("from_data's coverage on splits of public tables", list(learning_rows()))
    print_table("from_data's coverage on hard tables", list(hard_rows()))
    print_table("from_data on copied rows of HousePrices", list(copies_rows()))
