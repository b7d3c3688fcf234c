"""Each ordered family under the tail score: its tails, its ranks and its search."""

import numpy as np
import oracles
import pytest
from problems import assert_matches_mask, each_instruction_set
from scipy import special, stats
from test_families import FAMILIES, Classes, log_density

import cbma
from cbma._families.foreign import evaluator_of

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore::cbma.TruncatedSetWarning",
        "ignore::cbma.LowESSWarning",
        "ignore::cbma.EmptySetWarning",
    ),
    pytest.mark.usefixtures("never_widened"),
]
ORDERED = [name for name in FAMILIES if not name.startswith("Categorical")]


def tails_of(reference, y):
    """The log-likelihood, P(Y <= y) and P(Y >= y)."""
    loglik = log_density(reference, y)
    if isinstance(reference, Classes):
        below = (np.exp(reference.log_p) * (np.arange(3) <= y[:, None])).sum(axis=-1)
        return loglik, below, 1 - below + np.exp(loglik)
    below = reference.cdf(y)
    continuous = hasattr(getattr(reference, "dist", None), "pdf")
    if continuous or not getattr(reference, "discrete", True):
        mass = sum(p * (y == place) for place, p in getattr(reference, "atoms", ()))
        return loglik, below, 1 - below + mass
    return loglik, below, 1 - below + np.exp(loglik)


class Case:
    def __init__(self, *names, spread=1.0):
        rng = np.random.default_rng(0)
        self.x = rng.uniform(-1, 1, 54) * np.r_[np.ones(53), spread]
        self.grid, self.names = np.unique(FAMILIES[names[0]][2]), names
        self.y = FAMILIES[names[-1]][1](self.x[:50], np.ones(50)).rvs(random_state=rng)
        self.draws = rng.normal([0, 1, 0], [0.1, 0.15, 0.08], (len(names), 150, 1, 3))
        self.evidence = -1.0 - np.arange(len(names))
        models = [
            cbma.Model(lambda x, k=k: self.law(k, x, 0), e) for k, e in enumerate(self.evidence)
        ]
        self.predictor = cbma.from_models(models, self.x[:50], self.y, score="tail")

    def law(self, k, x, whose):
        intercept, slope, log_s = np.moveaxis(self.draws[k], -1, 0)
        return FAMILIES[self.names[k]][whose](intercept + slope * x, np.exp(log_s))

    def tails(self, x, y):
        return [tails_of(self.law(k, x, 1), y) for k in range(len(self.names))]


@pytest.mark.parametrize("name", ORDERED)
def test_the_kernels_tails_equal_scipys(name):
    rng = np.random.default_rng(1)
    ours, theirs, grid = FAMILIES[name]
    a, s = rng.normal(size=(37, 60)), np.exp(rng.normal(size=(37, 1)))
    y = np.r_[
        grid[:3], rng.choice(grid[:6000], 27), theirs(a[0, :50], s[0]).rvs(random_state=rng)[:30]
    ]
    y = np.floor(y) if ours(a, s)._outcome.discrete else y
    _, *expected = tails_of(theirs(a, s), y)
    for _ in each_instruction_set():
        evaluator = evaluator_of(ours(a, s), name).expand(37, 60)
        for upper in (0, 1):
            np.testing.assert_allclose(evaluator.tail(y, upper), expected[upper], 1e-11, 1e-12)


SIZES = np.array([1e-3, 0.5, 1, 2, 7.5, 96, 97, 1e3, 1e6, 1e9])[:, None]
FAR = {
    "Normal": (cbma.Normal(0 * SIZES, SIZES), stats.norm(0, SIZES)),
    "StudentT": (cbma.StudentT(SIZES[1:], 0, 1), stats.t(SIZES[1:])),
    "Gamma": (cbma.Gamma(SIZES[1:8], 1), stats.gamma(SIZES[1:8])),
    "Beta": (cbma.Beta(SIZES[1:8], SIZES[8:1:-1]), stats.beta(SIZES[1:8], SIZES[8:1:-1])),
    "Poisson": (cbma.Poisson(SIZES[:8]), stats.poisson(SIZES[:8])),
    "Binomial": (cbma.Binomial(10**6, 0.3 / SIZES[1:9]), stats.binom(10**6, 0.3 / SIZES[1:9])),
    "NegativeBinomial": (
        cbma.NegativeBinomial(40, SIZES[1:9]),
        stats.nbinom(SIZES[1:9], SIZES[1:9] / (SIZES[1:9] + 40)),
    ),
}


@pytest.mark.parametrize("name", FAR)
def test_small_tails_keep_their_digits(name):
    ours, theirs = FAR[name]
    levels = np.array([1e-60, 1e-12, 1e-4, 0.05, 0.3, 0.5])
    y = np.r_[theirs.ppf(levels).ravel(), theirs.isf(levels[1:]).ravel()]
    y, whole = y[np.abs(y) < 1e100], ours._outcome.discrete
    for _ in each_instruction_set():
        evaluator = evaluator_of(ours, name)
        evaluator = evaluator.expand(evaluator.draws, len(y))
        np.testing.assert_allclose(evaluator.tail(y, False), theirs.cdf(y), 2e-9, 1e-250)
        np.testing.assert_allclose(evaluator.tail(y, True), theirs.sf(y - whole), 2e-9, 1e-250)


def test_a_huge_count_has_a_normals_tail():
    evaluator = evaluator_of(cbma.Poisson(1e14), "").expand(1, 3)
    z = np.array([-2.0, 0, 3])
    np.testing.assert_allclose(evaluator.tail(1e14 + 1e7 * z, False)[0], special.ndtr(z), 1e-6)


AVERAGES = [
    ("Normal", "StudentT", "Laplace"),
    ("Gamma", "LogNormal"),
    ("Poisson", "ZeroInflated Poisson"),
]


@pytest.mark.parametrize("names", [(name,) for name in ORDERED] + AVERAGES, ids="+".join)
def test_ranks_equal_the_oracles_and_sets_agree_with_them(names):
    case = Case(*names, spread=3)
    predictor, new, train = case.predictor, case.x[50:], case.tails(case.x[:50], case.y)
    values = np.unique(np.r_[case.y[:12], case.y.min(), case.y.max()]).astype(float)
    for side in ("both", "lower", "upper"):
        ranks = np.rint(51 * predictor.p_values(new, values, side=side))
        for found, value in zip(ranks.T, values, strict=True):
            at_value = case.tails(new, np.full(4, value))
            scores, own = oracles.tail_scores(train, at_value, case.evidence, side=side)
            assert np.all(found >= 1 + (scores <= own[:, None] - 1e-12).sum(axis=1))
            assert np.all(found <= 1 + (scores <= own[:, None] + 1e-9).sum(axis=1))
        grid = (
            case.grid[case.grid % 1 == 0]
            if len(case.grid) < 1000
            else np.r_[case.grid[::7], values]
        )
        grid = grid[(grid >= 0) & (grid % 1 == 0) & (grid <= 2)] if names[0] == "Ordinal" else grid
        grid = np.arange(2.0) if names[0].startswith("Bernoulli") else grid
        p, alphas = predictor.p_values(new, grid, side=side), (0.05, 0.2, 0.5)
        for alpha, sets in zip(
            alphas, predictor.predict_set(new, alpha=alphas, side=side), strict=True
        ):
            assert_matches_mask(
                sets, grid, p > alpha, 0 if sets.discrete else 2e-4 * np.minimum(1, np.abs(grid))
            )
