"""Reruns the experiments of Bhagwat, Kong and Jiang (2025): 50 repeats of a 60/40 split."""

import argparse
import functools
import warnings

import california
import emcee
import numpy as np
import paper_figures
from joblib import Parallel, delayed
from tables import mean_and_error, print_table

import cbma

ALPHA = 0.2
RIDGE = cbma.NormalInverseGamma(1, 1, 1)
QUADRATIC_MODELS = [[0, 1], [0], [1]]
HERMITE_MODELS = [range(k + 1) for k in range(11)]
ADJACENT_PAIRS = [[k, k + 1] for k in range(4)]
DISJOINT_PAIRS = [[2 * k, 2 * k + 1] for k in range(4)]


def repeat(experiment, repeats, *key):
    """Each repeat's results, by name. The seeds follow from the experiment's `key` alone."""

    def once(number):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cbma.CBMAWarning)
            return experiment(np.random.default_rng([number, *key]))

    results = Parallel(-1)(delayed(once)(number) for number in range(repeats))
    return {name: np.array([result[name] for result in results]) for name in results[0]}


def split(X, y):
    cut = round(0.6 * len(y))
    return X[:cut], y[:cut], X[cut:], y[cut:]


def score(sets, y):
    return sets.contains(y).mean(), sets.size.mean()


def every_method(predictor, new, y, alpha=ALPHA):
    own = predictor.individual_sets(new, alpha=alpha)
    sets = {
        "CBMA": predictor.predict_set(new, alpha=alpha),
        "BMA": predictor.credible_set(new, alpha=alpha),
    }
    for k, found in enumerate(own.values()):
        sets[f"conformal M{k + 1}"] = found
    for k in range(len(own)):
        sets[f"credible M{k + 1}"] = predictor.credible_set(new, alpha=alpha, model=k)
    return {name: score(found, y) for name, found in sets.items()}


def print_methods(title, settings):
    """`settings` maps a column's label to our results and the paper's."""
    rows = {}
    for label, (results, paper) in settings.items():
        for method, values in results.items():
            ours = f"{mean_and_error(values[:, 0])}, {mean_and_error(values[:, 1])}"
            rows.setdefault(method, {"method": method})[label] = ours
            if method in paper:
                rows[method][f"paper, {label}"] = ", ".join(filter(None, paper[method]))
    print_table(title, list(rows.values()))


def quadratic_data(rng, n, beta):
    x = rng.random(n)
    X = np.column_stack([x, x**2])
    return split(X, beta[0] + X @ beta[1:] + 0.2 * rng.normal(size=n))


def quadratic(rng, n, alpha):
    X, y, X_new, y_new = quadratic_data(rng, n, rng.normal([0, 1, 0.5], 0.25))
    return every_method(
        cbma.from_linear(X, y, QUADRATIC_MODELS, score="posterior"), X_new, y_new, alpha
    )


def true_model_weight(rng, n):
    X, y, X_new, _ = quadratic_data(rng, n, np.array([0, 1, 0.5]))
    predictor = cbma.from_linear(X, y, QUADRATIC_MODELS, score="posterior")
    average, true = (predictor.predict_set(X_new[:40], alpha=ALPHA, model=k) for k in (None, 0))
    return {"weight": predictor.model_probs[0], "gap": np.abs(average.size / true.size - 1).mean()}


def hermite_data(rng, n, theta):
    """The eleven terms, and then x itself for the variance functions."""
    x = rng.weibull(1, n)
    centred = (x - x.mean())[:, None]
    terms = centred ** np.arange(11) * np.exp(-(centred**2) / (2 * x.var(ddof=1)))
    return split(
        np.column_stack([terms, x]), theta / (1 + np.exp(-x)) + (0.01 + x) * rng.normal(size=n)
    )


def grid_around(y):
    return np.linspace(y.min() - 2, y.max() + 2, 100)


def hermite(rng, n, theta):
    X, y, X_new, y_new = hermite_data(rng, n, theta)
    results = every_method(cbma.from_linear(X, y, HERMITE_MODELS, score="posterior"), X_new, y_new)
    variances = [None, lambda X: 0.1 + X[:, -1], lambda X: (0.1 + X[:, -1]) ** 2]
    weighted = [cbma.Linear(columns, variance=v) for v in variances for columns in HERMITE_MODELS]
    sets = cbma.from_linear(X, y, weighted, score="posterior").predict_set(X_new, alpha=ALPHA)
    shrunk = cbma.from_linear(X, y, HERMITE_MODELS, prior=RIDGE, score="posterior")
    on_grid = shrunk.predict_set(X_new, grid_around(y), alpha=ALPHA)
    return results | {
        "CBMA, ridge prior, grid": score(on_grid, y_new),
        "CBMA with variance functions": score(sets, y_new),
    }


def hermite_causes(rng):
    """Choices that the paper leaves open, on the data of n = 100 and theta = 1."""
    X, y, X_new, y_new = hermite_data(rng, 100, 1)
    grid = grid_around(y)
    no_intercept = [cbma.Linear(columns, intercept=False) for columns in HERMITE_MODELS]
    default = cbma.from_linear(X, y, HERMITE_MODELS, score="posterior")
    shrunk = cbma.from_linear(X, y, HERMITE_MODELS, prior=RIDGE, score="posterior")

    def from_draws(model):
        draws = shrunk.sample_posterior(2000, model=model, rng=rng)
        return lambda X: cbma.Normal(
            draws.intercept[:, None] + draws.coef @ X.T, draws.sigma[:, None]
        )

    sampled = [
        cbma.Model(from_draws(k), evidence) for k, evidence in enumerate(shrunk.log_evidence)
    ]
    variants = {
        "g-prior": (default, None),
        "g-prior, grid": (default, grid),
        "ridge prior": (shrunk, None),
        "ridge prior, no intercept": (
            cbma.from_linear(X, y, no_intercept, prior=RIDGE, score="posterior"),
            None,
        ),
        "ridge prior, grid": (shrunk, grid),
        "ridge prior, grid, 2,000 draws": (
            cbma.from_models(sampled, X, y, score="posterior"),
            grid,
        ),
    }
    results = {}
    for name, (predictor, values) in variants.items():
        own = predictor.individual_sets(X_new, values, alpha=ALPHA).values()
        sets = [predictor.predict_set(X_new, values, alpha=ALPHA), *own]
        probs = [np.nan, *predictor.model_probs]
        results[name] = [
            (*score(s, y_new), np.median(s.size), p) for s, p in zip(sets, probs, strict=True)
        ]
    return results


def sampled_regression(X, y, columns, rng):
    """The paper's priors: N(0, 5^2) coefficients and a half-normal(1) noise scale."""

    def likelihood(theta, X):
        return cbma.Normal(theta[:, :1] + theta[:, 1:3] @ X[:, columns].T, theta[:, 3:])

    design = np.column_stack([np.ones(len(y)), X[:, columns]])
    constant = np.log(2) - 3 * np.log(5) - (len(y) + 4) / 2 * np.log(2 * np.pi)

    def log_posterior(theta):
        beta, sigma = theta[:, :3], np.abs(theta[:, 3])
        squares = np.square(y - beta @ design.T).sum(axis=1) / sigma**2
        squares += np.square(beta / 5).sum(axis=1) + sigma**2
        return np.where(theta[:, 3] > 0, constant - len(y) * np.log(sigma) - squares / 2, -np.inf)

    start = np.r_[np.linalg.lstsq(design, y)[0], 0.9] + 0.05 * rng.normal(size=(100, 4))
    sampler = emcee.EnsembleSampler(100, 4, log_posterior, vectorize=True)
    state = np.random.RandomState(rng.integers(2**32)).get_state()
    sampler.run_mcmc(emcee.State(start, random_state=state), 1700)
    return cbma.adapters.from_emcee(
        sampler, likelihood, discard=200, thin=50, lower=[None] * 3 + [0], rng=rng
    )


def housing_data(rng, data, n):
    rows = rng.choice(len(data[1]), n, replace=False)
    return split(*((a[rows] - a[rows].mean(axis=0)) / a[rows].std(axis=0) for a in data))


def housing_lengths(rng, data, n):
    X, y, X_new, _ = housing_data(rng, data, n)
    predictor = cbma.from_linear(X, y, ADJACENT_PAIRS, score="posterior")
    return {
        "CBMA": predictor.predict_set(X_new, alpha=ALPHA).size,
        "M1": predictor.predict_set(X_new, alpha=ALPHA, model=0).size,
        "extremity": np.abs((X_new - X.mean(axis=0)) / X.std(axis=0))[:, :5].max(axis=1),
    }


def housing(rng, data, n, pairs, sampled):
    X, y, X_new, y_new = housing_data(rng, data, n)
    if sampled:
        predictor = cbma.from_models(
            [sampled_regression(X, y, pair, rng) for pair in pairs], X, y, score="posterior"
        )
    else:
        predictor = cbma.from_linear(X, y, pairs, score="posterior")
    voters = list(predictor.individual_sets(X_new, alpha=ALPHA).values())
    # A fifth voter that accepts everything turns "more than half" into "at least half".
    everything = predictor.predict_set(X_new, alpha=1e-9)
    return every_method(predictor, X_new, y_new) | {
        "vote, more than half": score(cbma.majority_vote(voters), y_new),
        "vote, at least half": score(cbma.majority_vote([*voters, everything]), y_new),
    }


def both_scores(X, y, X_new, y_new, models):
    """For each score: the average's coverage and length, then each model's own."""
    results = {}
    for name in ("posterior", "loo"):
        predictor = cbma.from_linear(X, y, models, score=name)
        own = predictor.individual_sets(X_new, alpha=ALPHA).values()
        results[name] = [score(s, y_new) for s in (predictor.predict_set(X_new, alpha=ALPHA), *own)]
    return results


def scores_row(label, draw, models, repeats, *key):
    """`draw` gives the data, and with the same `key` they are those of the paper's tables."""
    row = {"data": label}
    for name, values in repeat(lambda rng: both_scores(*draw(rng), models), repeats, *key).items():
        coverage, lengths = values[:, 0, 0], values[:, :, 1]
        means = lengths.mean(axis=0)
        row[name] = f"{mean_and_error(coverage)}, {mean_and_error(lengths[:, 0])}"
        row[f"{name}, over its best model"] = f"{means[0] / means[1:].min():.3f}"
    return row


def run_scores(repeats, csv):
    data, rows = california.load(csv), []
    for n in paper_figures.VOTE_RATIO:
        draw = functools.partial(housing_data, data=data, n=n)
        rows.append(scores_row(f"California, n = {n}", draw, ADJACENT_PAIRS, repeats, 4, n))
    for n, theta in paper_figures.HERMITE:
        draw = functools.partial(hermite_data, n=n, theta=theta)
        label = f"Hermite, n = {n}, theta = {theta}"
        rows.append(scores_row(label, draw, HERMITE_MODELS, repeats, 3, n, theta))
    print_table("The paper's score and the leave-one-out score", rows)


def run_quadratic(repeats, csv):
    for alpha in (0.2, 0.1):
        settings = {
            f"n = {n}": (
                repeat(functools.partial(quadratic, n=n, alpha=alpha), repeats, 1, n),
                paper_figures.QUADRATIC[n, alpha],
            )
            for n in (100, 200)
        }
        print_methods(f"Quadratic, alpha = {alpha}", settings)
    rows = []
    for n in (100, 300, 1000, 3000, 10_000):
        results = repeat(functools.partial(true_model_weight, n=n), repeats, 2, n)
        rows.append(
            {
                "n": f"{n:,}",
                "the true model's probability": mean_and_error(results["weight"]),
                "relative gap between CBMA's length and its": mean_and_error(results["gap"], 4),
            }
        )
    print_table("The true model's weight (Theorem 2)", rows)


def run_hermite(repeats, csv):
    settings = {
        f"n = {n}, theta = {theta}": (
            repeat(functools.partial(hermite, n=n, theta=theta), repeats, 3, n, theta),
            paper,
        )
        for (n, theta), paper in paper_figures.HERMITE.items()
    }
    print_methods("Hermite", settings)
    rows = []
    for name, values in repeat(hermite_causes, repeats, 3, 100, 1).items():
        coverage, size, median, probs = np.moveaxis(values, 2, 0)
        best = 1 + size[:, 1:].mean(axis=0).argmin()
        rows.append(
            {
                "variant": name,
                "CBMA": f"{mean_and_error(coverage[:, 0])}, {mean_and_error(size[:, 0])}",
                "its median length": mean_and_error(median[:, 0]),
                "best single model": f"M{best}: {mean_and_error(size[:, best])}",
                "CBMA less that, paired": mean_and_error(size[:, 0] - size[:, best]),
                "probability of M9 to M11": f"{probs[:, 9:].sum(axis=1).mean():.2f}",
            }
        )
    print_table("Hermite under other choices, n = 100, theta = 1", rows)


def run_california(repeats, csv):
    data, ratios = california.load(csv), []
    for title, pairs, sampled in [
        ("exact", ADJACENT_PAIRS, False),
        ("the paper's priors, by emcee and bridge sampling", ADJACENT_PAIRS, True),
        ("exact, disjoint pairs of covariates", DISJOINT_PAIRS, False),
    ]:
        results = {
            n: repeat(
                functools.partial(housing, data=data, n=n, pairs=pairs, sampled=sampled),
                repeats,
                4,
                n,
            )
            for n in paper_figures.VOTE_RATIO
        }
        if pairs is ADJACENT_PAIRS:
            print_methods(
                f"California housing: {title}", {f"n = {n}": (r, {}) for n, r in results.items()}
            )
        for vote in ("vote, more than half", "vote, at least half"):
            cells = {
                f"n = {n}": mean_and_error(r[vote][:, 1] / r["CBMA"][:, 1], 2)
                for n, r in results.items()
            }
            ratios.append({"fit": title, "rule": vote} | cells)
    ratios.append({"fit": "paper"} | {f"n = {n}": r for n, r in paper_figures.VOTE_RATIO.items()})
    print_table("California housing: the vote's length over CBMA's", ratios)
    print_table("California housing: CBMA against M1, set by set", list(excess_rows(data, repeats)))


def excess_rows(data, repeats):
    for n in paper_figures.VOTE_RATIO:
        results = repeat(functools.partial(housing_lengths, data=data, n=n), repeats, 4, n)
        ours, best, extremity = (values.ravel() for values in results.values())
        worst = np.argsort(best - ours)[: max(len(ours) // 100, 1)]
        yield {
            "n": n,
            "median ratio of lengths": f"{np.median(ours / best):.3f}",
            "share of the excess in the worst 1%": (
                f"{(ours - best)[worst].sum() / (ours - best).sum():.0%}"
            ),
            "their median distance, in sd": f"{np.median(extremity[worst]):.1f}",
            "that of all rows": f"{np.median(extremity):.1f}",
        }


if __name__ == "__main__":
    experiments = {"quadratic": run_quadratic, "hermite": run_hermite, "california": run_california}
    experiments["scores"] = run_scores
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--csv", help="the raw housing data; by default scikit-learn downloads it")
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--only", choices=experiments)
    arguments = parser.parse_args()
    print("Each cell is coverage, then mean length, with standard errors over the repeats.")
    for name, run in experiments.items():
        if arguments.only in (None, name):
            run(arguments.repeats, arguments.csv)
