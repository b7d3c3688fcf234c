"""Each family against SciPy: its density, its ranks on a grid, its search and its credible sets."""

import mpmath
import numpy as np
import oracles
import pytest
from problems import assert_matches_mask, assert_same_sets, each_instruction_set
from scipy import special, stats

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

LINE, HALF_LINE = np.linspace(-15, 15, 6001), np.r_[-1, np.geomspace(1e-7, 300, 6000)]
COUNTS = np.r_[-1, 0.5, np.arange(600)]
UNIT = np.r_[-1, 2, special.expit(np.linspace(-14, 14, 6000))]


class Classes:
    """SciPy has no categorical distribution, so this one is written out."""

    def __init__(self, logits):
        self.log_p = special.log_softmax(logits, axis=-1)

    def logpmf(self, y):
        chosen = np.arange(3) == np.asarray(y)[..., None]
        return np.where(chosen, self.log_p, -np.inf).max(axis=-1)

    def rvs(self, random_state):
        return np.argmax(self.log_p + random_state.gumbel(size=self.log_p.shape), axis=-1)


class Blend:
    """A mixture of SciPy's distributions and of atoms, each atom a place and its probability."""

    def __init__(self, parts, atoms=(), limits=(-np.inf, np.inf), without_zero=False):
        self.parts, self.atoms, self.limits, self.without_zero = parts, atoms, limits, without_zero
        self.discrete = not hasattr(parts[0][1].dist, "pdf")

    def logpmf(self, y):
        inside = (self.limits[0] < y) & (y < self.limits[1]) & ~(self.without_zero & (y == 0))
        with np.errstate(divide="ignore"):
            terms = [np.log(weight) + log_density(part, y) for weight, part in self.parts]
            value = np.where(
                inside, special.logsumexp(np.broadcast_arrays(*terms), axis=0), -np.inf
            )
            for place, mass in self.atoms:
                total = np.logaddexp(np.log(mass), value if self.discrete else -np.inf)
                value = np.where(y == place, total, value)
        return value

    def cdf(self, y):
        low, high = self.limits[0], self.limits[1] - self.discrete
        low = 0 if self.without_zero else low
        between = sum(
            w * (part.cdf(np.clip(y, low, high)) - part.cdf(low)) for w, part in self.parts
        )
        return between + sum(mass * (y >= place) for place, mass in self.atoms)

    def rvs(self, random_state):
        values = np.clip(self.parts[0][1].rvs(random_state=random_state), *self.limits)
        zeros = any(place == 0 for place, _ in self.atoms) and random_state.random(50) < 0.3
        return np.where(zeros, 0, values)


def hurdle(p_zero, base):
    at_zero = base.pmf(0) if hasattr(base.dist, "pmf") else 0
    return Blend([((1 - p_zero) / (1 - at_zero), base)], [(0, p_zero)], without_zero=True)


def censored(base, lower, upper):
    at_upper = base.sf(upper - hasattr(base.dist, "pmf"))
    return Blend([(1, base)], [(lower, base.cdf(lower)), (upper, at_upper)], (lower, upper))


def ordinal(a, s):
    cuts = np.stack([-s + 0 * a, s / 2 + 0 * a], axis=-1) - 3 * a[..., None]
    below, above = special.expit(cuts), special.expit(-cuts)
    middle = np.where(cuts[..., :1] > 0, -np.diff(above), np.diff(below))
    with np.errstate(divide="ignore"):
        return Classes(np.log(np.concatenate([below[..., :1], middle, above[..., 1:]], axis=-1)))


def three(a):
    return np.stack([a, -a, 0 * a], axis=-1)


# From a linear predictor a, (T, m), and a positive s, (T, 1): ours, SciPy's, and a fine grid.
FAMILIES = {
    "Normal": (cbma.Normal, stats.norm, LINE),
    "StudentT": (lambda a, s: cbma.StudentT(3 * s, a, s), lambda a, s: stats.t(3 * s, a, s), LINE),
    "Laplace": (cbma.Laplace, stats.laplace, LINE),
    "LogNormal": (cbma.LogNormal, lambda a, s: stats.lognorm(s, scale=np.exp(a)), HALF_LINE),
    "Gamma": (
        lambda a, s: cbma.Gamma(4 * s, np.exp(a)),
        lambda a, s: stats.gamma(4 * s, scale=np.exp(-a)),
        HALF_LINE,
    ),
    "Gamma with no mode": (
        lambda a, s: cbma.Gamma(0.7 * s, np.exp(a)),
        lambda a, s: stats.gamma(0.7 * s, scale=np.exp(-a)),
        HALF_LINE,
    ),
    "Poisson": (
        lambda a, s: cbma.Poisson(np.exp(a + 3)),
        lambda a, s: stats.poisson(np.exp(a + 3)),
        COUNTS,
    ),
    "NegativeBinomial": (
        lambda a, s: cbma.NegativeBinomial(np.exp(a + 2), 3 * s),
        lambda a, s: stats.nbinom(3 * s, 3 * s / (3 * s + np.exp(a + 2))),
        COUNTS,
    ),
    "Bernoulli p": (
        lambda a, s: cbma.Bernoulli(special.expit(3 * a)),
        lambda a, s: stats.bernoulli(special.expit(3 * a)),
        COUNTS[:5],
    ),
    "Bernoulli logit": (
        lambda a, s: cbma.Bernoulli(logit=3 * a),
        lambda a, s: stats.bernoulli(special.expit(3 * a)),
        COUNTS[:5],
    ),
    "Categorical p": (
        lambda a, s: cbma.Categorical(special.softmax(three(3 * a), axis=-1)),
        lambda a, s: Classes(three(3 * a)),
        COUNTS[:6],
    ),
    "Categorical logit": (
        lambda a, s: cbma.Categorical(logit=three(3 * a) + 900),
        lambda a, s: Classes(three(3 * a)),
        COUNTS[:6],
    ),
    "Weibull": (
        lambda a, s: cbma.Weibull(1.7 * s, np.exp(a)),
        lambda a, s: stats.weibull_min(1.7 * s, scale=np.exp(a)),
        HALF_LINE,
    ),
    "Beta": (
        lambda a, s: cbma.Beta(5 * np.exp(a), 4 * s),
        lambda a, s: stats.beta(5 * np.exp(a), 4 * s),
        UNIT,
    ),
    "Beta with two poles": (
        lambda a, s: cbma.Beta(0.5 * np.exp(a / 3), 0.6 * s),
        lambda a, s: stats.beta(0.5 * np.exp(a / 3), 0.6 * s),
        UNIT,
    ),
    "Binomial p": (
        lambda a, s: cbma.Binomial(40, special.expit(2 * a)),
        lambda a, s: stats.binom(40, special.expit(2 * a)),
        COUNTS[:60],
    ),
    "Binomial logit": (
        lambda a, s: cbma.Binomial(40, logit=2 * a),
        lambda a, s: stats.binom(40, special.expit(2 * a)),
        COUNTS[:60],
    ),
}
# These have no counterpart among SciPy's own distributions.
WRITTEN_OUT = {
    "Ordinal": (
        lambda a, s: cbma.Ordinal(3 * a, np.stack([-s, s / 2], axis=-1)),
        ordinal,
        COUNTS[:6],
    ),
    "ZeroInflated Poisson": (
        lambda a, s: cbma.ZeroInflated(s / (2 + s), cbma.Poisson(np.exp(a + 2))),
        lambda a, s: Blend([(2 / (2 + s), stats.poisson(np.exp(a + 2)))], [(0, s / (2 + s))]),
        COUNTS,
    ),
    "ZeroInflated Normal": (
        lambda a, s: cbma.ZeroInflated(0.004, cbma.Normal(a, s)),
        lambda a, s: Blend([(0.996, stats.norm(a, s))], [(0, 0.004)]),
        np.r_[0, LINE + 1e-3],
    ),
    "Hurdle NegativeBinomial": (
        lambda a, s: cbma.Hurdle(0.3, cbma.NegativeBinomial(np.exp(a + 1), 3 * s)),
        lambda a, s: hurdle(0.3, stats.nbinom(3 * s, 3 * s / (3 * s + np.exp(a + 1)))),
        COUNTS,
    ),
    "Hurdle LogNormal": (
        lambda a, s: cbma.Hurdle(s / (2 + s), cbma.LogNormal(a + 1, s / 3)),
        lambda a, s: hurdle(s / (2 + s), stats.lognorm(s / 3, scale=np.exp(a + 1))),
        np.r_[0, HALF_LINE],
    ),
    "Censored Normal": (
        lambda a, s: cbma.Censored(cbma.Normal(a, s), -0.5, 2),
        lambda a, s: censored(stats.norm(a, s), -0.5, 2),
        np.r_[-0.5, 2, LINE + 1e-3],
    ),
    "Censored Poisson": (
        lambda a, s: cbma.Censored(cbma.Poisson(np.exp(a + 2)), 2, 12),
        lambda a, s: censored(stats.poisson(np.exp(a + 2)), 2, 12),
        COUNTS[:30],
    ),
    "Mixture": (
        lambda a, s: cbma.Mixture([0.7, 0.3], [cbma.Normal(a - 4, s), cbma.Gamma(30, 5 / s)]),
        lambda a, s: Blend([(0.7, stats.norm(a - 4, s)), (0.3, stats.gamma(30, scale=s / 5))]),
        LINE,
    ),
    "Mixture of counts": (
        lambda a, s: cbma.Mixture(
            np.stack([s / (1 + s), 1 / (1 + s)], axis=-1),
            [cbma.Hurdle(0.3, cbma.Poisson(np.exp(a))), cbma.Poisson(60)],
        ),
        lambda a, s: Blend(
            [
                (s / (1 + s) * 0.7 / -np.expm1(-np.exp(a)), stats.poisson(np.exp(a))),
                (1 / (1 + s), stats.poisson(60)),
            ],
            [(0, s / (1 + s) * 0.3 + np.exp(-60) / (1 + s))],
            without_zero=True,
        ),
        COUNTS[:150],
    ),
}
FAMILIES |= WRITTEN_OUT


def log_density(reference, y):
    method = "logpdf" if hasattr(getattr(reference, "dist", None), "pdf") else "logpmf"
    return getattr(reference, method)(y)


class Case:
    def __init__(self, *names, draws=150, score="posterior"):
        rng = np.random.default_rng(0)
        x = rng.uniform(-1, 1, 54)
        self.grid = FAMILIES[names[0]][2]
        self.y = FAMILIES[names[-1]][1](x[:50], np.ones(50)).rvs(random_state=rng)
        self.ours, self.theirs, self.train = [], [], []
        for name in names:
            a = rng.normal(0, 0.1, (draws, 1)) + rng.normal(1, 0.15, (draws, 1)) * x
            s = np.exp(rng.normal(0, 0.08, (draws, 1)))
            self.ours.append(FAMILIES[name][0](a[:, 50:], s))
            self.theirs.append(FAMILIES[name][1](a[:, 50:], s))
            self.train.append(log_density(FAMILIES[name][1](a[:, :50], s), self.y))
        self.evidence = -1.0 - np.arange(len(names))
        self.predictor = cbma.from_loglik(self.train, self.evidence, score=score)

    def tables(self, grid):
        return [np.moveaxis(log_density(d, grid[:, None, None]), 0, -1) for d in self.theirs]


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_equal_scipys(name):
    rng = np.random.default_rng(1)
    ours, theirs, grid = FAMILIES[name]
    a = rng.normal(size=(37, 60))
    y = np.r_[grid[:3], rng.choice(grid, 57)]
    for s in (np.exp(2 * rng.normal(size=(37, 1))), np.exp(2 * rng.normal(size=(37, 60)))):
        # These references take the log of a number that has underflowed, or overflow themselves.
        floor = {"Laplace": -700, "Censored Normal": -700, "Weibull": -1e300}.get(name, -np.inf)
        expected = np.maximum(log_density(theirs(a, s), y), floor)
        in_numpy = np.maximum(ours(a, s).log_prob(y), floor)
        np.testing.assert_allclose(in_numpy, expected, rtol=1e-10, atol=1e-11)
        for _ in each_instruction_set():
            in_kernel = evaluator_of(ours(a, s), name).expand(37, 60).loglik(y.astype(float), 0)
            np.testing.assert_allclose(
                np.maximum(in_kernel, floor), expected, rtol=1e-10, atol=1e-11
            )


def exact_log_mass(y, mean, dispersion=None, trials=None):
    with mpmath.workdps(60):
        y, mean, gamma = mpmath.mpf(y), mpmath.mpf(mean), mpmath.loggamma
        if trials is not None:
            ways = gamma(trials + 1) - gamma(y + 1) - gamma(trials - y + 1)
            return float(ways + y * mpmath.log(mean) + (trials - y) * mpmath.log(1 - mean))
        if dispersion is None:
            return float(y * mpmath.log(mean) - mean - gamma(y + 1))
        r = mpmath.mpf(dispersion)
        ways = gamma(y + r) - gamma(r) - gamma(y + 1)
        return float(ways + y * mpmath.log(mean / (mean + r)) + r * mpmath.log(r / (mean + r)))


@pytest.mark.parametrize("size", [3, 1e4, 1e9, 1e13])
def test_count_densities_keep_their_digits(size):
    means = size + np.sqrt(size) * np.array([[0.3], [-1.1], [1.0]])
    y = np.round(size + np.sqrt(size) * np.array([-1.5, 0, 2]))
    cases = [(cbma.Poisson(means), means, {})]
    cases += [(cbma.NegativeBinomial(means, r), means, {"dispersion": r}) for r in (0.5, 1e9, 1e17)]
    p, trials = means / (4 * size), int(4 * size)
    cases += [(cbma.Binomial(trials, p), p, {"trials": trials})]
    cases += [(cbma.Binomial(trials, logit=special.logit(p)), p, {"trials": trials})]
    for family, first, options in cases:
        expected = [[exact_log_mass(value, a, **options) for value in y] for a in first[:, 0]]
        in_kernel = evaluator_of(family, "").expand(3, 3).loglik(y, 0)
        np.testing.assert_allclose([in_kernel, family.logpmf(y)], [expected] * 2, rtol=0, atol=1e-8)


def test_students_t_at_huge_degrees_of_freedom_is_normal():
    in_kernel = evaluator_of(cbma.StudentT(1e16, 0, 2), "").loglik(np.ones(1), 0)
    np.testing.assert_allclose(in_kernel, stats.norm.logpdf(1, 0, 2), rtol=1e-12)


def test_limits_and_trials_may_differ_by_row():
    predictor = cbma.from_loglik(np.full((1, 30), -3.0), score="posterior")
    sets = predictor.predict_set(cbma.Censored(cbma.Normal(0, 1), upper=[[0.5, np.inf, -9]]))
    edge = np.sqrt(6 - np.log(2 * np.pi))
    np.testing.assert_allclose(
        [sets.lower, sets.upper], [[-edge, -edge, -9], [0.5, edge, -9]], atol=1e-4
    )
    assert sets.size[2] == 0
    sets = predictor.predict_set(cbma.Binomial([[0, 1, 4]], 0.9))
    assert [sets.labels(j) for j in range(3)] == [[0], [0, 1], [3, 4]]


def test_the_kernels_normaliser_takes_any_number_of_classes():
    logits = np.random.default_rng(0).normal(0, 30, size=(13, 2, 37)).astype(np.float32)
    logits[:, :, :18] = -np.inf
    expected = special.log_softmax(logits.astype(float), axis=-1)[:, [0, 1], [20, 36]]
    for _ in each_instruction_set():
        evaluator = evaluator_of(cbma.Categorical(logit=logits), "")
        np.testing.assert_allclose(evaluator.loglik(np.array([20.0, 36]), 0), expected, atol=1e-12)


def test_certain_outcomes():
    assert cbma.Bernoulli([0, 1]).logpmf([[0], [1]]).tolist() == [[0, -np.inf], [-np.inf, 0]]
    entry = evaluator_of(cbma.Poisson([0.0, 0.0]), "")
    np.testing.assert_allclose(entry.loglik(np.array([0.0, 1.0]), 0), [[0, -np.inf]], atol=1e-14)


MIXTURES = [
    *((name, name) for name in FAMILIES),
    ("Normal", "StudentT", "Laplace", "Gamma", "LogNormal"),
    ("Poisson", "NegativeBinomial"),
    ("Poisson", "Hurdle NegativeBinomial", "ZeroInflated Poisson"),
    ("Weibull", "Beta"),
    ("NegativeBinomial", "Categorical p", "Bernoulli logit"),
]


@pytest.mark.parametrize("score", ["posterior", "loo"])
@pytest.mark.parametrize("names", MIXTURES, ids=", ".join)
def test_grids_and_searches_equal_the_array_path(names, score):
    case = Case(*names, score=score)
    grid = case.grid + 1e-3 * (case.grid is LINE)
    coarse = grid[:: max(len(grid) // 15, 1)]
    expected = oracles.log_ranks(case.train, case.tables(coarse), case.evidence, score=score) / 51
    fine = case.predictor.p_values(case.tables(grid))
    for _ in each_instruction_set():
        np.testing.assert_array_equal(case.predictor.p_values(case.ours, coarse), expected)
        np.testing.assert_array_equal(case.predictor.predict_set(case.ours, grid).mask, fine > 0.1)
        for alpha in (0.05, 0.4):
            sets = case.predictor.predict_set(case.ours, alpha=alpha)
            whole = grid % 1 == 0 if sets.discrete else slice(None)
            assert_matches_mask(
                sets, grid[whole], fine[:, whole] > alpha, 0 if sets.discrete else 1e-4
            )
            # An atom is an end of its own piece, so its verdict is checked apart.
            for column in range(2 * (grid[2] > 0 or len(grid) > len(LINE))):
                np.testing.assert_array_equal(sets.contains(grid[column]), fine[:, column] > alpha)
            if grid.min() == -1:
                assert np.nanmin(sets.lower) >= 0


class Opaque:
    """Hides a SciPy distribution, so that it cannot take the fast path."""

    def __init__(self, frozen, *methods):
        for method in methods:
            setattr(self, method, getattr(frozen, method))


@pytest.mark.parametrize(
    "name", [name for name in FAMILIES if "Categorical" not in name and name not in WRITTEN_OUT]
)
def test_scipy_objects_give_the_same_sets_by_either_path(name):
    case = Case(name, name, draws=60)
    expected = case.predictor.predict_set(case.ours)
    assert not evaluator_of(case.theirs[0], "").opaque
    assert_same_sets(case.predictor.predict_set(case.theirs), expected, atol=1e-9)
    method = "logpmf" if expected.discrete else "logpdf"
    mixed = [Opaque(case.theirs[0], method, "ppf"), case.ours[1]]
    found = case.predictor.predict_set(mixed)
    np.testing.assert_allclose(
        [found.lower, found.upper], [expected.lower, expected.upper], atol=2e-4
    )
    np.testing.assert_allclose(found.size, expected.size, atol=4e-4)
    grid = case.grid[::200]
    np.testing.assert_array_equal(
        case.predictor.p_values(mixed, grid), case.predictor.p_values(case.ours, grid)
    )


@pytest.mark.parametrize(
    "names",
    [
        m
        for m in MIXTURES
        if not {"Bernoulli", "Categorical", "Ordinal"} & {n.split()[0] for n in m}
    ],
    ids=", ".join,
)
def test_credible_sets_are_equal_tailed(names):
    case = Case(*names)
    sets = case.predictor.credible_set(case.ours, alpha=0.2)

    def cdf(y):
        return case.predictor.model_probs @ [d.cdf(y).mean(axis=0) for d in case.theirs]

    for ends, level in ((sets.lower, 0.1), (sets.upper, 0.9)):
        if sets.discrete:
            assert np.all((cdf(ends - 1) < level) & (level <= cdf(ends)))
        else:
            assert np.all((cdf(ends - 1e-10) < level + 1e-9) & (level - 1e-9 <= cdf(ends)))
    alone = case.predictor.credible_set(case.ours, alpha=0.2, model=1)
    assert np.all(case.theirs[1].cdf(alone.upper + 1e-8).mean(axis=0) >= 0.9)
    assert np.all(case.theirs[1].cdf(alone.upper - 1e-6).mean(axis=0) < 0.9)


def test_credible_sets_on_a_grid():
    case, grid = Case("Normal", "Normal"), np.sinh(np.linspace(-3, 3, 500))
    exact = case.predictor.credible_set(case.ours)
    for new in (case.ours, case.tables(grid)):
        sets = case.predictor.credible_set(new, grid)
        np.testing.assert_allclose([sets.lower, sets.upper], [exact.lower, exact.upper], atol=0.02)
        assert not sets.truncated.any()
    assert case.predictor.credible_set(case.tables(grid[200:300]), grid[200:300]).truncated.all()


def test_a_credible_set_of_classes_takes_the_likeliest():
    new = cbma.Categorical([[[0.05, 0.93, 0.02], [0.45, 0.05, 0.5], [0.3, 0.3, 0.4]]])
    sets = cbma.from_loglik(np.zeros((1, 20))).credible_set(new, ["a", "b", "c"])
    assert [sets.labels(j) for j in range(3)] == [["b"], ["a", "c"], ["a", "b", "c"]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cbma.Normal([[0, 0], [0, np.nan]], 1), "Normal's loc is NaN at draw 1, row 1"),
        (lambda: cbma.Normal(0, [[1], [0]]), "scale is 0 at draw 1. It must be positive"),
        (lambda: cbma.Laplace(np.float32([np.inf]), 1), r"loc is \+inf"),
        (lambda: cbma.Poisson(-1), "not negative"),
        (lambda: cbma.Bernoulli(1.5), "probability"),
        (lambda: cbma.Bernoulli(0.5, logit=0), "exactly one"),
        (lambda: cbma.Categorical([[0.5, 0.5], [0.5, 0.6]]), "sum to 1 .* row 1"),
        (lambda: cbma.Categorical(logit=[-np.inf, -np.inf]), "every class"),
        (lambda: cbma.Binomial([3, 2.5], 0.5), "not a whole number in row 1"),
        (lambda: cbma.Binomial([[3], [4]], 0.5), "not between draws"),
        (lambda: cbma.Ordinal(0, [1, 0]), "must rise"),
        (lambda: cbma.Censored(cbma.Normal(0, 1), [0, 2], 1), "not below its upper in row 1"),
        (lambda: cbma.Censored(cbma.Poisson(1), upper=2.5), "whole number"),
        (lambda: cbma.Hurdle(0.5, stats.gumbel_r()), "built-in family"),
        (lambda: cbma.Mixture([0.5, 0.5], [cbma.Normal(0, 1), cbma.Poisson(1)]), "all densities"),
        (lambda: cbma.Mixture([0.5, 0.6], [cbma.Poisson(1)] * 2), "sum to 1"),
        (lambda: cbma.Mixture([1.0], [cbma.Poisson(1)] * 2), "the 2 components"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ([cbma.Normal(0, 1), cbma.Poisson(1)], "density, but .* probability mass"),
        ([cbma.Normal(np.zeros((150, 4)), np.ones(150))] * 2, r"sigma\[:, None\]"),
        ([cbma.Normal(np.zeros(150), 1)] * 2, r"sigma\[:, None\]"),
        ([cbma.Normal(np.zeros((4, 150)), 1)] * 2, "transpose"),
        ([Opaque(stats.norm(np.zeros((150, 4))), "logpdf")] * 2, "Pass y_grid"),
    ],
)
def test_bad_likelihoods(new, message):
    with pytest.raises(ValueError, match=message):
        Case("Normal", "Normal").predictor.predict_set(new)


@pytest.mark.parametrize("family", [cbma.Beta, cbma.Weibull, cbma.Gamma, stats.beta])
def test_a_grid_may_start_at_a_pole_of_the_density(family):
    rng = np.random.default_rng(0)
    likelihood = family(rng.normal(0.9, 0.1, (300, 1)), 3)
    predictor = cbma.from_loglik([likelihood.logpdf(rng.beta(0.9, 3, 60))], score="posterior")
    grid = np.linspace(0, 1, 21)
    p = predictor.p_values([likelihood], grid)
    assert p[0, 0] == 1
    np.testing.assert_array_equal(p[:, 1:], predictor.p_values([likelihood], grid[1:]))
