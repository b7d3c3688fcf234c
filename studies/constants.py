"""What each constant of from_data's models does to its sets: halved, doubled, and switched off."""

import contextlib
import importlib
import sys
import warnings
from unittest import mock

import classes
import numpy as np
import pandas as pd
import untidy
from data_sets import GROUPS, load
from joblib import Parallel, delayed
from tables import geometric_mean, print_table

import cbma


def splits(tables, sizes, spoil=None):
    """Each table's fits, as X and y, then new rows and their y. ``sizes`` has each n's seeds."""
    for frame, _, y in tables:
        fits = []
        for n, seeds in sizes.items():
            for seed in range(seeds * (len(y) > n + 30)):
                old, new = untidy.split(len(y), n, seed)
                rows = frame.iloc[old], y[old], frame.iloc[new], y[new]
                fits.append(rows if spoil is None else (*spoil(*rows[:2], seed), *rows[2:]))
        yield fits


def tidy(sizes=None, spoil=None):
    return splits(map(load, GROUPS["twelve from R"]), sizes or {50: 4, 200: 1}, spoil)


def with_gaps_and_rare_levels():
    return splits(map(untidy.load_untidy, untidy.TABLES), {50: 4, 200: 2})


def short():
    return tidy({12: 3, 25: 3})


def long():
    return splits(map(load, ("Computers", "diamonds", "gss_wages", "deliveries")), {2500: 1})


def middling():
    return splits(map(load, ("concrete", "College", "CPS1988", "gss_wages")), {600: 4})


def probabilities():
    """Of classes. For a size, this takes the exponential of the log loss."""
    return splits(map(classes.load, classes.TABLES), {25: 4, 100: 2})


def mistyped():
    """One to three of the y, each in its own way."""

    def spoil(X, y, seed):
        mistakes = np.roll(list(untidy.MISTAKES.values()), seed)[: 1 + seed % 3]
        return X, np.r_[[own(y[i], y) for i, own in enumerate(mistakes)], y[len(mistakes) :]]

    return tidy({15: 2, 50: 4, 200: 1}, spoil)


def copied():
    """From a twentieth of the rows to all of them; in odd seeds, with columns that differ."""

    def spoil(X, y, seed):
        rows = np.r_[: len(y), : round(len(y) * (0.06, 0.25, 1)[seed // 2])]
        X = X.iloc[rows].copy()
        for name in X.select_dtypes("number").columns[: seed % 2 * max(X.shape[1] // 5, 1)]:
            X[name] = X[name] * (1 + 1e-3 * (np.arange(len(rows)) >= len(y)))
        return X, y[rows]

    return tidy({50: 6}, spoil)


def simulated(draw, kinds, sizes):
    for kind in kinds:
        tables = (draw(np.random.default_rng([n, seed]), n + 100, kind) for n, seed in sizes)
        yield [(X[:-100], y[:-100], X[-100:], y[-100:]) for X, y in tables]


def discrete():
    """Rows repeat by chance alone."""

    def draw(rng, n, kind):
        X = rng.geometric(kind[0], (n, 2))
        return X, rng.poisson(kind[1] * X.sum(axis=1))

    return simulated(
        draw,
        [(p, rate) for p in (0.9, 0.5) for rate in (0.02, 1)],
        [(n, seed) for n in (50, 200) for seed in range(3)],
    )


def far_cells():
    """X has Cauchy tails, and the noise grows with it."""

    def draw(rng, n, effect):
        X = rng.standard_cauchy((n, 3))
        return X, effect(X[:, 0]) + np.tanh(X[:, 1]) + rng.normal(size=n) * np.exp(
            np.tanh(X[:, 2])
        ) / 3

    return simulated(draw, (np.tanh, np.arcsinh), [(n, s) for n in (15, 30, 100) for s in range(8)])


def uneven():
    """The noise is least in the middle of a column, or at one end."""

    def draw(rng, n, log_noise):
        X = rng.normal(size=(n, 2))
        return X, X[:, 0] + rng.normal(size=n) * np.exp(log_noise(X[:, 1]))

    kinds = np.abs, np.positive, lambda x: 2 * x, lambda x: 2 * np.abs(x)
    return simulated(draw, kinds, [(n, seed) for n in (50, 200) for seed in range(4)])


def sparse():
    """Many columns that few rows fill, or a column of many rare levels."""

    def draw(rng, n, kind):
        X = pd.DataFrame({"x": rng.normal(size=n)})
        if kind == "levels":
            X["level"] = [f"level {k}" for k in rng.zipf(1.3, n)]
        else:
            filled = rng.random((20, n)) < 1.5 / (n - 100)
            X[[f"z{j}" for j in range(20)]] = np.where(filled, rng.lognormal(size=(20, n)), kind).T
        return X, X["x"].to_numpy() + rng.normal(size=n)

    return simulated(draw, (0, np.nan, "levels"), [(n, s) for n in (15, 50, 200) for s in range(4)])


def precise():
    def draw(rng, n, kind):
        X = rng.uniform(1, 4, (n, 2))
        return X, kind[0](X[:, 0]) + X[:, 1] + kind[1] * rng.normal(size=n)

    kinds = [(f, noise) for f in (np.positive, np.sin) for noise in (1e-2, 1e-3, 1e-5)]
    return simulated(draw, kinds, [(n, seed) for n in (15, 25, 35, 60) for seed in range(2)])


def precise_and_not_learned():
    return ([(*fit, {"learn": False}) for fit in fits] for fits in precise())


def mostly_zero():
    return near_zero((0.85, 0.92))


def near_zero(shares=(0, 0.02, 0.3)):
    """A skewed y, of which a share is zero."""

    def draw(rng, n, share):
        X = rng.normal(size=(n, 2))
        return X, rng.gamma(0.7, np.exp(X[:, 0])) * ((rng.random(n) > share) | (np.arange(n) < 2))

    return simulated(draw, shares, [(n, seed) for n in (15, 50) for seed in range(6)])


def dated():
    def draw(rng, n, swing):
        days, x = rng.integers(0, 1500, n), rng.normal(size=n)
        y = x + swing * (np.sin(days / 58.13) + (days % 7 < 2)) + rng.normal(size=n)
        return pd.DataFrame({"x": x, "day": pd.to_datetime(days, unit="D")}), y

    return simulated(draw, (0, 0.5, 2), [(n, seed) for n in (50, 200) for seed in range(4)])


#: By the tables that they bear on, each constant and the value that switches it off, if any does.
CONSTANTS = {
    tidy: {
        **dict.fromkeys(["_SIGNAL", "_KIND", "_COLUMN", "_OWN", "_MEANS", "_NOISY_COLUMNS"]),
        **dict.fromkeys(["_CURVE_LENGTH", "_LEAST_GAIN", "MOST_STEPS", "_LONGEST_STEP"]),
        **dict.fromkeys(["_USUAL_SHARE_OF_LOG", "_NOISE", "_LEVERAGE_SHARE"], 0),
    },
    with_gaps_and_rare_levels: {"_NOISE_OF_LEVEL": 0, "_DEVIATIONS": None, "_LEAST_KEPT": 1e-9},
    far_cells: {"_PULLED_IN": 0, "BOUND": 100},
    uneven: {"_NOISE_OF_SQUARE": 0, "MOST_LOG_NOISE": 100, "_NOISE_REACH": 100},
    sparse: {"SPARSE_ROWS": 0, "_COMMON": 0},
    short: {"FEWEST_ROWS": None, "SIGNALS": None, "STEEPNESS": 0, "_PRECISE_PRIOR": 1},
    long: dict.fromkeys(["MOST_ROWS", "INDUCING_POINTS", "KNOTS_IN_ALL", "MOST_FULL_ROWS"]),
    middling: {"_HARMLESS": 0, "_LEAST_SHARE": 0},
    mistyped: {"_SUSPECT": 1e6, "_APART": 1e6, "_OUTLIER_ROUNDS": 1, "_ROWS_FOR_EACH": None},
    copied: {"_LEAST_SHARE": 0, "_MOST_DIFFERING": 0, "_TIMES_CHANCE": 1e300},
    discrete: {"_TIMES_CHANCE": 0, "copies._FEW_VALUES": 0, "_ROWS_FOR_EACH": 2},
    precise: {"_FEW_ROWS": 1, "_PRECISE_LINE": np.zeros(0)},
    precise_and_not_learned: {"_PRECISE_CURVE": np.zeros(0)},
    near_zero: {"FRACTION": None, "STEEPNESS": 0, "LONE_ZERO_FACTOR": 1},
    mostly_zero: {"_FEWEST_VARIED": 1},
    dated: {"_LOG_CYCLE": 0},
    probabilities: {"_POWER_PENALTY": 0},
}


def owners(constant):
    """Each module that has it, and its name there."""
    packages = "cbma._tabular.", "cbma._conjugate.transforms"
    modules = [own for name, own in sys.modules.items() if name.startswith(packages)]
    names = ((own, name) for own in modules for name in vars(own))
    return [(own, name) for own, name in names if f"{own.__name__}.{name}".endswith(f".{constant}")]


def measure(tables, constant=None, value=None):
    """(tables, 4) the typical size, the coverage, a set's pieces, and the fits that warn."""
    found = []
    with contextlib.ExitStack() as patches:
        importlib.import_module("cbma._tabular.terms")._knots.cache_clear()
        for owner, name in owners(constant):
            patches.enter_context(mock.patch.object(owner, name, value))
        for fits in tables:
            own = []
            for X, y, new, y_new, *options in fits:
                with warnings.catch_warnings(record=True, action="always") as told:
                    fit, warns = cbma.from_data(X, y, n_threads=1, **dict(*options)), bool(told)
                    sets = fit.predict_set(new)
                    chances = fit.predict_proba(new) if y.dtype.kind == "U" else None
                own.append([*np.mean([sets.size, sets.contains(y_new), sets.n_pieces], 1), warns])
                if chances is not None:
                    chances = (chances * (y_new[:, None] == fit.classes)).sum(axis=1)
                    own[-1][0] = 1 / geometric_mean(chances[np.isin(y_new, fit.classes)])
            found.append([geometric_mean(np.array(own)[:, 0]), *np.mean(own, axis=0)[1:]])
    return np.array(found)


def rows(tables, constants):
    values = {}
    for constant, off in constants.items():
        own = getattr(*owners(constant)[0])
        values[constant] = [own // 2 if isinstance(own, int) else own / 2, 2 * own, off]
    jobs = [(name, value) for name, own in values.items() for value in own if value is not None]
    usual, *runs = Parallel(-1)(delayed(measure)(tables, *job) for job in [(), *jobs])
    for constant, own in values.items():
        row = {"constant": constant, "halved": "", "doubled": "", "off": ""}
        for title, value in zip(("halved", "doubled", "off"), own, strict=True):
            if value is not None:
                found = runs.pop(0)
                sizes, changes = found[:, 0] / usual[:, 0], (found - usual).mean(0)[1:]
                row[title] = f"{geometric_mean(sizes):.3f}, {sizes.max():.2f}, " + ", ".join(
                    f"{own:+.3f}" for own in changes
                )
        yield row


if __name__ == "__main__":
    for tables, constants in CONSTANTS.items():
        if tables.__name__ in (sys.argv[1:] or [tables.__name__]):
            title = (
                "size over the usual, in the worst table too; change in coverage, pieces, warnings"
            )
            print_table(
                f"{tables.__name__}: {title}",
                list(rows([own for own in tables() if own], constants)),
            )
