"""Likelihood families without a grid, against JAX ranking a grid from the same parameters."""

import functools
import timeit

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.special import gammaln, ndtr
from scipy import stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from workloads import ALPHA, Fit, workload

import cbma
from cbma._native import simd

ROWS = 1000
# The baseline's time is proportional to its rows, so it is timed on this many and scaled.
BASELINE_ROWS = {"small": 60, "medium": 40}
#: What each workload changes in the medium one.
SHAPES = {
    "medium": {},
    "small": {"n": 90},
    "large": {"n": 3000, "points": 200},
    "n = 50": {"n": 50},
    "20 covariates": {"shared": 19},
    "100 covariates, n = 1,000": {"shared": 99, "n": 1000},
    "ten times T": {"draws": 40_000},
    "ten times K": {"models": 30},
    # These rows need the thorough search.
    "eight times as far out": {},
}


@functools.cache
def seconds_for_an_exponential():
    """The kernels' own, in float32 and in the cache, shared among the cores."""
    best = min(timeit.repeat(lambda: simd.take_exponentials(2000), number=1, repeat=15))
    return best / simd.take_exponentials(2000) / baselines.CORES


def normal_density(y, loc, scale):
    return -0.5 * jnp.square((y - loc) * (1 / scale)) - jnp.log(scale * np.sqrt(2 * np.pi))


def student_density(y, loc, scale):
    height = gammaln(3.0) - gammaln(2.5) - jnp.log(scale * np.sqrt(5 * np.pi))
    return height - 3 * jnp.log1p(jnp.square((y - loc) * (1 / scale)) / 5)


def bernoulli_mass(y, logit):
    return y * logit - jax.nn.softplus(logit)


def poisson_mass(y, rate):
    return jnp.maximum(y * jnp.log(rate) - rate - gammaln(y + 1), baselines.FLOOR)


def gamma_density(y, rate):
    return 5 * jnp.log(rate) - gammaln(5.0) + 4 * jnp.log(y) - rate * y


def negative_binomial_mass(y, mean):
    ways = gammaln(y + 8) - gammaln(8.0) - gammaln(y + 1)
    return ways + 8 * jnp.log(8 / (8 + mean)) + y * jnp.log(mean / (8 + mean))


def refit_as_glm(problem, family, simulate):
    """The same covariates with another kind of y, and draws from each model's Laplace posterior."""
    rng = np.random.default_rng(1)
    problem.y = simulate(rng, problem.X[:, :4].sum(axis=1) / 2)
    for k, fit in enumerate(problem.fits):
        glm = sm.GLM(problem.y, sm.add_constant(problem.X[:, fit.columns]), family).fit()
        beta = rng.multivariate_normal(glm.params, glm.cov_params(), len(fit.beta))
        problem.fits[k], problem.evidence[k] = Fit(beta, None, fit.columns), glm.llf
    problem.grid = np.arange(2 if problem.y.max() == 1 else 2 * problem.y.max())
    if problem.y.dtype.kind == "f":
        problem.grid = np.geomspace(problem.y.min() / 2, 2 * problem.y.max(), 100)


CASES = {
    "Normal": (cbma.Normal, normal_density),
    "Normal, a scale for each row": (cbma.Normal, normal_density),
    "StudentT": (lambda loc, scale: cbma.StudentT(5, loc, scale), student_density),
    "Bernoulli": (lambda logit: cbma.Bernoulli(logit=logit), bernoulli_mass),
    "Poisson": (cbma.Poisson, poisson_mass),
    "Gamma": (lambda rate: cbma.Gamma(5, rate), gamma_density),
    "NegativeBinomial": (lambda mean: cbma.NegativeBinomial(mean, 8), negative_binomial_mass),
}
#: Each family's fit, its y given the covariates' sum, and its parameter given the linear predictor.
GLMS = {
    "Bernoulli": (sm.families.Binomial(), lambda r, x: r.binomial(1, expit(x)), np.asarray),
    "Poisson": (sm.families.Poisson(), lambda r, x: r.poisson(np.exp(2 + x / 2)), np.exp),
    "Gamma": (
        sm.families.Gamma(sm.families.links.Log()),
        lambda r, x: r.gamma(5, np.exp(x / 2) / 5),
        lambda linear: 5 * np.exp(-linear),
    ),
    "NegativeBinomial": (
        sm.families.NegativeBinomial(alpha=1 / 8),
        lambda r, x: r.negative_binomial(8, 8 / (8 + np.exp(2 + x / 2))),
        np.exp,
    ),
}


def report_family(report, case, size, best, theirs_a_row, exponentials, points):
    ours_a_row = best["cbma"] / ROWS
    report(
        "Families without a grid: speed-up over dense float32 JAX",
        {
            "family": case,
            "workload": size,
            "each row": f"{1e6 * ours_a_row:.0f} us",
            "limit": f"{1e6 * exponentials * seconds_for_an_exponential():.0f} us",
            "baseline": f"{1e6 * theirs_a_row:,.0f} us, G = {points}",
            "speed-up": f"{theirs_a_row / ours_a_row:.1f}x",
            "speed under the paper's score": f"{best['cbma'] / best['posterior']:.2f}x",
        },
    )


@pytest.mark.parametrize(
    ("case", "size"),
    [*(("Normal", size) for size in SHAPES), *((case, "medium") for case in [*CASES][1:])],
)
def test_family(case, size, race, report):
    problem = workload(**{"n": 309, "m": ROWS, "points": 100} | SHAPES[size])
    (family, density), n, link = CASES[case], len(problem.y), np.asarray
    if case in GLMS:
        *glm, link = GLMS[case]
        refit_as_glm(problem, *glm)
    by_draw = [[] if fit.sigma is None else [fit.sigma] for fit in problem.fits]
    train = [
        family(link(fit.loc(problem.X)), *rest).log_prob(problem.y)
        for fit, rest in zip(problem.fits, by_draw, strict=True)
    ]
    predictor = cbma.from_loglik(train, problem.evidence)
    papers = cbma.from_loglik(train, problem.evidence, score="posterior")
    by_row = [link(fit.loc(problem.X_new * (8 if "far" in size else 1))) for fit in problem.fits]
    ours = [[np.tile(a, ROWS) for a in rest] for rest in by_draw] if "each row" in case else by_draw

    timed = ROWS if case == "Bernoulli" else BASELINE_ROWS.get(size, 10)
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
            "posterior": lambda: papers.predict_set(likelihoods(by_row), alpha=ALPHA),
            "JAX": dense,
        },
        rounds=3,
    )
    # Every draw is weighed on both sides of both ends; for two labels, once.
    exponentials = sum(map(len, by_row)) * (1 if case == "Bernoulli" else 4)
    report_family(report, case, size, best, best["JAX"] / timed, exponentials, len(problem.grid))


def student_cdf(y, loc, scale):
    """The closed form for five degrees of freedom, which is far quicker than JAX's betainc."""
    t = (y - loc) / (scale * np.sqrt(5))
    return 0.5 + (jnp.arctan(t) + t / (1 + t * t) * (1 + 2 / (3 * (1 + t * t)))) / np.pi


def poisson_laws(y, rate):
    """On the grid 0, 1, ..., a running sum is quicker than JAX's gammaincc."""
    mass = poisson_mass(y, rate)
    return mass, jnp.cumsum(jnp.exp(mass), axis=-2)


TAIL_CASES = {
    "Normal": (stats.norm, lambda y, m, s: (normal_density(y, m, s), ndtr((y - m) * (1 / s)))),
    "StudentT": (functools.partial(stats.t, 5), lambda *a: (student_density(*a), student_cdf(*a))),
    "Poisson": (stats.poisson, poisson_laws),
}


@pytest.mark.parametrize("case", TAIL_CASES)
def test_the_tail_score(case, race, report):
    problem, family, (scipys, laws) = workload(309, ROWS, 100), CASES[case][0], TAIL_CASES[case]
    if case == "Poisson":
        refit_as_glm(problem, *GLMS[case][:2])
        problem.grid = np.arange(100.0)
    link, timed = np.exp if case == "Poisson" else np.asarray, BASELINE_ROWS["medium"]
    by_draw = [[] if fit.sigma is None else [fit.sigma] for fit in problem.fits]
    at_rows = [
        [link(fit.loc(problem.X)), *own] for fit, own in zip(problem.fits, by_draw, strict=True)
    ]
    train = [family(*own).log_prob(problem.y) for own in at_rows]
    cdfs = [scipys(*own).cdf(problem.y) for own in at_rows]
    predictor = cbma.from_loglik(train, problem.evidence, score="tail", samples_cdf=cdfs)
    loo = cbma.from_loglik(train, problem.evidence, score="loo")
    by_row = [link(fit.loc(problem.X_new)) for fit in problem.fits]
    some = [array[:, :timed] for array in by_row]
    given = train, cdfs, predictor.model_probs, laws, some, by_draw, problem.grid
    dense = baselines.fastest([baselines.jax_tail_ranks(*given, block) for block in (2, 5, 10)])

    def likelihoods(by_row):
        return [family(a, *rest) for a, rest in zip(by_row, by_draw, strict=True)]

    if case != "Poisson":
        assert (
            np.mean(
                np.abs(310 * predictor.p_values(likelihoods(some), problem.grid) - dense()) < 0.5
            )
            > 0.98
        )
    runs = {
        "tail": lambda: predictor.predict_set(likelihoods(by_row), alpha=ALPHA),
        "upper": lambda: predictor.predict_set(likelihoods(by_row), alpha=ALPHA, side="upper"),
        "loo": lambda: loo.predict_set(likelihoods(by_row), alpha=ALPHA),
    }
    best = race(runs | {"JAX": dense}, rounds=4)
    report(
        "The tail score from draws, on the medium workload",
        {
            "family": case,
            "each row": f"{1e6 * best['tail'] / ROWS:.0f} us",
            "one side": f"{1e6 * best['upper'] / ROWS:.0f} us",
            "baseline": f"{1e6 * best['JAX'] / timed:,.0f} us",
            "speed-up": f"{best['JAX'] / timed / (best['tail'] / ROWS):.1f}x",
            "speed under the default": f"{best['tail'] / best['loo']:.1f}x",
        },
    )


def categorical_draws(rng, X, y, X_all):
    """The family's parameters at `X_all`, from a Laplace posterior; and the log-likelihood."""
    fit = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0)
    draws = rng.multivariate_normal(fit.params.T.ravel(), fit.cov_params(), 4000)
    slopes = np.pad(draws.reshape(4000, -1, 1 + X.shape[1]), [(0, 0), (1, 0), (0, 0)])
    return [sm.add_constant(X_all) @ slopes.transpose(0, 2, 1)], fit.llf


def ordinal_draws(rng, X, y, X_all):
    fit = OrderedModel(y, X, distr="logit").fit(method="bfgs", disp=0)
    draws = rng.multivariate_normal(fit.params, fit.cov_params(), 4000)
    slopes, first, gaps = np.split(draws, X.shape[1] + np.arange(2), axis=1)
    return [slopes @ X_all.T, np.cumsum(np.hstack([first, np.exp(gaps)]), axis=1)], fit.llf


CLASS_CASES = {
    "Categorical": (lambda logit: cbma.Categorical(logit=logit), categorical_draws),
    "Ordinal": (cbma.Ordinal, ordinal_draws),
}


@pytest.mark.parametrize("case", CLASS_CASES)
def test_four_classes(case, race, report):
    """The baseline is handed the classes' log probabilities, which cbma must work out."""
    problem, (family, draw) = workload(309, ROWS, 4), CLASS_CASES[case]
    rng, X_all = np.random.default_rng(1), np.vstack([problem.X, problem.X_new])
    latent = problem.X[:, :4].sum(axis=1) / 2 + rng.logistic(size=309)
    y = np.digitize(latent, np.quantile(latent, [0.25, 0.5, 0.75]))
    train, new, evidence = [], [], []
    for columns in (fit.columns for fit in problem.fits):
        (by_row, *rest), loglik = draw(rng, problem.X[:, columns], y, X_all[:, columns])
        train.append(family(by_row[:, :309], *rest).log_prob(y))
        new.append([np.ascontiguousarray(by_row[:, 309:]), *rest])
        evidence.append(loglik)
    predictor, papers = (cbma.from_loglik(train, evidence, score=s) for s in ("loo", "posterior"))
    logs = [np.dstack([family(*own).log_prob(label) for label in range(4)]) for own in new]
    dense = baselines.fastest(
        [baselines.jax_ranks(train, predictor.model_probs, logs, block) for block in (50, 250)]
    )
    ranks = predictor.p_values([family(*own) for own in new]) * 310
    assert np.mean(np.abs(ranks - dense()) < 0.5) > 0.98
    runs = {
        name: lambda p=p: p.predict_set([family(*own) for own in new], alpha=ALPHA)
        for name, p in (("cbma", predictor), ("posterior", papers))
    }
    best = race(runs | {"JAX": dense}, rounds=3)
    exponentials = 3 * 4000 * (4 if case == "Categorical" else 3)
    report_family(report, case, "medium", best, best["JAX"] / ROWS, exponentials, 4)
