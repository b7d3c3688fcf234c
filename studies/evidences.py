"""How often bridge sampling's estimate lies within three of its standard errors of the truth.

Every density here integrates to 1, so its log evidence is 0. A chain is a Gaussian autoregression
that is mapped to the density, so it has the right distribution and any correlation we choose.
"""

import numpy as np
from joblib import Parallel, delayed
from scipy import special, stats
from tables import print_table

import cbma

CHAINS, DRAWS, REPEATS = 4, 1000, 10
SIZES = (2, 10, 50, 200)
#: Each draw's correlation with the one before.
PACES = {"independent": 0.0, "0.5": 0.5, "0.9": 0.9, "0.99": 0.99}


def correlated_normal(z):
    def log_density(x):
        return stats.norm.logpdf(np.diff(x, prepend=0)).sum(axis=1)

    return z.cumsum(axis=-1), log_density, {}


def independent(quantile, law, **bounds):
    return lambda z: (quantile(special.ndtr(z)), lambda x: law.logpdf(x).sum(axis=1), bounds)


def funnel(z):
    """Neal's, with a log scale of standard deviation 1.5."""

    def log_density(x):
        others = stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1])).sum(axis=1)
        return stats.norm.logpdf(x[:, 0], 0, 1.5) + others

    scale = 1.5 * z[..., :1]
    return np.concatenate([scale, np.exp(scale) * z[..., 1:]], axis=-1), log_density, {}


def horseshoe(z):
    scales, standard = np.split(z, 2, axis=-1)
    scales, half = stats.halfcauchy.ppf(special.ndtr(scales)), z.shape[-1] // 2

    def log_density(x):
        own = stats.norm.logpdf(x[:, half:], 0, x[:, :half]) + stats.halfcauchy.logpdf(x[:, :half])
        return own.sum(axis=1)

    draws = np.concatenate([scales, scales * standard], axis=-1)
    return draws, log_density, {"lower": [0] * half + [None] * half}


KINDS = {
    "correlated normal": correlated_normal,
    "bounded below": independent(stats.weibull_min(2).ppf, stats.weibull_min(2), lower=0),
    "bounded on both sides": independent(np.sqrt, stats.beta(2, 1), lower=0, upper=1),
    "Student-t, 2 degrees": independent(
        lambda u: (2 * u - 1) / (2 * u * (1 - u)) ** 0.5, stats.t(2)
    ),
    "funnel": funnel,
    "horseshoe": horseshoe,
}


def standard_errors_off(kind, size, correlation, seed):
    """NaN where the estimate is refused."""
    rng = np.random.default_rng([seed, size, int(100 * correlation), list(KINDS).index(kind)])
    z = rng.normal(size=(CHAINS, DRAWS, size))
    for t in range(1, DRAWS):
        z[:, t] = correlation * z[:, t - 1] + (1 - correlation**2) ** 0.5 * z[:, t]
    draws, log_density, bounds = KINDS[kind](z)
    try:
        estimate = cbma.bridge_sampling(draws, log_density, **bounds, rng=rng)
    except ValueError:
        return np.nan
    return abs(estimate.log_evidence) / estimate.std_error


def rows():
    shape = len(KINDS), len(SIZES), len(PACES), REPEATS
    jobs = (
        delayed(standard_errors_off)(kind, size, pace, seed)
        for kind in KINDS
        for size in SIZES
        for pace in PACES.values()
        for seed in range(REPEATS)
    )
    off = np.reshape(Parallel(-1)(jobs), shape)
    for kind, own in [*zip(KINDS, off, strict=True), ("all", off.swapaxes(0, 1))]:
        refused = np.isnan(own)
        # Chains are quick up to a correlation of 0.5.
        quick = {f"quick, {p}": f"{refused[j, ..., :2, :].mean():.0%}" for j, p in enumerate(SIZES)}
        yield (
            {"posterior": kind, "within 3 errors": f"{np.mean(own[~refused] < 3):.1%}"}
            | quick
            | {"slow": f"{refused[..., 2:, :].mean():.0%}"}
        )


if __name__ == "__main__":
    print_table("Bridge sampling, and the shares refused by pace and parameters", list(rows()))
