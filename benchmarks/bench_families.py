"""Likelihood families without a grid, against JAX ranking a grid from the same parameters."""

import functools
import timeit

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln
from workloads import ALPHA, SIZES, Fit, workload

import cbma

ROWS = 1000
# The baseline's time is proportional to its rows, so it is timed on this many and scaled.
BASELINE_ROWS = {"small": 60, "medium": 40, "large": 10}


@functools.cache
def seconds_for_an_exponential():
    """NumPy's vector rate in float32, on an array in the cache, shared among the cores."""
    values, out = np.linspace(-9, 0, 2**14, dtype=np.float32), np.empty(2**14, np.float32)
    best = min(timeit.repeat(lambda: np.exp(values, out=out), number=200, repeat=9))
    return best / 200 / len(values) / baselines.CORES


def normal_density(y, loc, scale):
    return -0.5 * jnp.square((y - loc) * (1 / scale)) - jnp.log(scale * np.sqrt(2 * np.pi))


def student_density(y, loc, scale):
    height = gammaln(3.0) - gammaln(2.5) - jnp.log(scale * np.sqrt(5 * np.pi))
    return height - 3 * jnp.log1p(jnp.square((y - loc) * (1 / scale)) / 5)


def bernoulli_mass(y, logit):
    return y * logit - jax.nn.softplus(logit)


def poisson_mass(y, rate):
    return jnp.maximum(y * jnp.log(rate) - rate - gammaln(y + 1), baselines.FLOOR)


def refit_as_glm(problem, family, simulate):
    """The same covariates with a discrete y, and draws from each model's Laplace posterior."""
    rng = np.random.default_rng(1)
    problem.y = simulate(rng, problem.X[:, :4].sum(axis=1) / 2)
    for k, fit in enumerate(problem.fits):
        glm = sm.GLM(problem.y, sm.add_constant(problem.X[:, fit.columns]), family).fit()
        beta = rng.multivariate_normal(glm.params, glm.cov_params(), len(fit.beta))
        problem.fits[k], problem.evidence[k] = Fit(beta, None, fit.columns), glm.llf
    problem.grid = np.arange(2 if problem.y.max() == 1 else 2 * problem.y.max())


CASES = {
    "Normal": (cbma.Normal, normal_density),
    "Normal, a scale for each row": (cbma.Normal, normal_density),
    "StudentT": (lambda loc, scale: cbma.StudentT(5, loc, scale), student_density),
    "Bernoulli": (lambda logit: cbma.Bernoulli(logit=logit), bernoulli_mass),
    "Poisson": (cbma.Poisson, poisson_mass),
}


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("case", CASES)
def test_family(case, size, race, report):
    n, _, points = SIZES[size]
    problem, (family, density) = workload(n, ROWS, points), CASES[case]
    if case == "Bernoulli":
        refit_as_glm(
            problem, sm.families.Binomial(), lambda r, x: r.binomial(1, 1 / (1 + np.exp(-x)))
        )
    if case == "Poisson":
        refit_as_glm(problem, sm.families.Poisson(), lambda r, x: r.poisson(np.exp(2 + x / 2)))
    link = np.exp if case == "Poisson" else np.asarray
    by_draw = [[] if fit.sigma is None else [fit.sigma] for fit in problem.fits]
    train = [
        family(link(fit.loc(problem.X)), *rest).log_prob(problem.y)
        for fit, rest in zip(problem.fits, by_draw, strict=True)
    ]
    predictor = cbma.from_loglik(train, problem.evidence)
    loo = cbma.from_loglik(train, problem.evidence, score="loo")
    by_row = [link(fit.loc(problem.X_new)) for fit in problem.fits]
    ours = [[np.tile(a, ROWS) for a in rest] for rest in by_draw] if "each row" in case else by_draw

    timed = ROWS if case == "Bernoulli" else BASELINE_ROWS[size]
    some = [array[:, :timed] for array in by_row]
    dense = baselines.fastest(
        [
            baselines.jax_ranks_from_parameters(
                train, predictor.model_probs, density, some, by_draw, problem.grid, block
            )
            for block in ((100, 500) if case == "Bernoulli" else (2, 5, 10))
        ]
    )

    def likelihoods(by_row):
        return [
            family(a, *(b[:, : a.shape[1]] for b in rest))
            for a, rest in zip(by_row, ours, strict=True)
        ]

    ranks = predictor.p_values(likelihoods(some), problem.grid) * (n + 1)
    assert np.mean(np.abs(ranks - dense()) < 0.5) > 0.98
    best = race(
        {
            "cbma": lambda: predictor.predict_set(likelihoods(by_row), alpha=ALPHA),
            "loo": lambda: loo.predict_set(likelihoods(by_row), alpha=ALPHA),
            "JAX": dense,
        },
        rounds=3,
    )
    ours_a_row, theirs_a_row = best["cbma"] / ROWS, best["JAX"] / timed
    # Every draw is weighed on both sides of both ends; for two labels, once.
    exponentials = sum(map(len, by_row)) * (1 if case == "Bernoulli" else 4)
    report(
        "Families without a grid: speed-up over dense float32 JAX",
        {
            "family": case,
            "workload": size,
            "each row": f"{1e6 * ours_a_row:.0f} us",
            "limit": f"{1e6 * exponentials * seconds_for_an_exponential():.0f} us",
            "baseline": f"{1e6 * theirs_a_row:,.0f} us, G = {len(problem.grid)}",
            "speed-up": f"{theirs_a_row / ours_a_row:.1f}x",
            "loo over this": f"{best['loo'] / best['cbma']:.2f}x",
        },
    )
