"""Each family against SciPy: its density, its ranks on a grid, its search and its credible sets."""

import numpy as np
import oracles
import pytest
from problems import assert_matches_mask, assert_same_sets, each_instruction_set
from scipy import special, stats

import cbma
from cbma.sampled._foreign import evaluator_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::cbma.TruncatedSetWarning", "ignore::cbma.LowESSWarning"
)

LINE, HALF_LINE = np.linspace(-15, 15, 6001), np.r_[-1, np.geomspace(1e-7, 300, 6000)]
COUNTS = np.r_[-1, 0.5, np.arange(600)]


class Classes:
    """SciPy has no categorical distribution, so this one is written out."""

    def __init__(self, logits):
        self.log_p = special.log_softmax(logits, axis=-1)

    def logpmf(self, y):
        chosen = np.arange(3) == np.asarray(y)[..., None]
        return np.where(chosen, self.log_p, -np.inf).max(axis=-1)

    def rvs(self, random_state):
        return np.argmax(self.log_p + random_state.gumbel(size=self.log_p.shape), axis=-1)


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
}


def log_density(reference, y):
    method = "logpdf" if hasattr(getattr(reference, "dist", None), "pdf") else "logpmf"
    return getattr(reference, method)(y)


class Case:
    def __init__(self, *names, draws=150):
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
        self.predictor = cbma.from_loglik(self.train, self.evidence)

    def tables(self, grid):
        return [np.moveaxis(log_density(d, grid[:, None, None]), 0, -1) for d in self.theirs]


@pytest.mark.parametrize("name", FAMILIES)
def test_densities_equal_scipys(name):
    rng = np.random.default_rng(1)
    ours, theirs, grid = FAMILIES[name]
    a = rng.normal(size=(37, 60))
    y = np.r_[grid[:3], rng.choice(grid, 57)]
    for s in (np.exp(2 * rng.normal(size=(37, 1))), np.exp(2 * rng.normal(size=(37, 60)))):
        # SciPy's Laplace takes the log of a density that has underflowed.
        floor = -700 if name == "Laplace" else -np.inf
        expected = np.maximum(log_density(theirs(a, s), y), floor)
        in_numpy = np.maximum(ours(a, s).log_prob(y), floor)
        np.testing.assert_allclose(in_numpy, expected, rtol=1e-10, atol=1e-11)
        for _ in each_instruction_set():
            in_kernel = evaluator_of(ours(a, s), name).expand(37, 60).loglik(y.astype(float), 0)
            np.testing.assert_allclose(
                np.maximum(in_kernel, floor), expected, rtol=1e-10, atol=1e-11
            )


def test_certain_outcomes():
    assert cbma.Bernoulli([0, 1]).logpmf([[0], [1]]).tolist() == [[0, -np.inf], [-np.inf, 0]]
    entry = evaluator_of(cbma.Poisson([0.0, 0.0]), "")
    np.testing.assert_allclose(entry.loglik(np.array([0.0, 1.0]), 0), [[0, -np.inf]], atol=1e-14)


MIXTURES = [
    *((name, name) for name in FAMILIES),
    ("Normal", "StudentT", "Laplace", "Gamma", "LogNormal"),
    ("Poisson", "NegativeBinomial"),
    ("NegativeBinomial", "Categorical p", "Bernoulli logit"),
]


@pytest.mark.parametrize("names", MIXTURES, ids=", ".join)
def test_grids_and_searches_equal_the_array_path(names):
    case = Case(*names)
    grid = case.grid + 1e-3 * (case.grid is LINE)
    coarse = grid[:: max(len(grid) // 15, 1)]
    expected = oracles.log_ranks(case.train, case.tables(coarse), case.evidence) / 51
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
            if case.grid is not LINE:
                assert np.nanmin(sets.lower) >= 0


class Opaque:
    """Hides a SciPy distribution, so that it cannot take the fast path."""

    def __init__(self, frozen, *methods):
        for method in methods:
            setattr(self, method, getattr(frozen, method))


@pytest.mark.parametrize("name", [name for name in FAMILIES if "Categorical" not in name])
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
    [m for m in MIXTURES if not {"Bernoulli", "Categorical"} & {n.split()[0] for n in m}],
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
            np.testing.assert_allclose(cdf(ends), level, atol=1e-9)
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


def test_an_infinite_density_on_the_grid_is_named():
    case = Case("Gamma with no mode")
    with pytest.raises(ValueError, match=r"at y = 0, has \+inf"):
        case.predictor.predict_set(case.ours, [0, 1, 2])
