"""Sets agree with ranks on data that the models fit badly, and on rounded log-likelihoods."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_matches_mask, fit_regression, regression
from scipy import stats

import cbma

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore::cbma.LowESSWarning", "ignore::cbma.AlphaWarning", "ignore::cbma.EmptySetWarning"
    ),
    pytest.mark.usefixtures("never_widened"),
]

UNTIDY = {
    "outliers": lambda rng, y: y * np.where(rng.random(len(y)) < 0.02, 300, 1),
    "sentinels": lambda rng, y: np.where(rng.random(len(y)) < 0.01, -99999, y),
    "mostly zero": lambda rng, y: 100 * y * (rng.random(len(y)) < 0.04),
    "rounded": lambda rng, y: np.round(y / 2),
}


class Own:
    """A user's own object, which says nothing of where its density lies."""

    def __init__(self, family):
        self.logpdf = family.logpdf


LIKELIHOODS = {
    "Normal": cbma.Normal,
    "Laplace": cbma.Laplace,
    "StudentT": lambda loc, scale: cbma.StudentT(4, loc, scale),
    "own": lambda loc, scale: Own(cbma.Normal(loc, scale)),
}


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**32),
    n=st.sampled_from([60, 300, 2000, 10_000]),
    kind=st.sampled_from(list(UNTIDY)),
    likelihood=st.sampled_from(list(LIKELIHOODS)),
    score=st.sampled_from(["posterior", "loo"]),
    alpha=st.sampled_from([0.01, 0.05, 0.1, 0.3, 0.5, 0.9]),
)
def test_sets_agree_with_ranks_on_misspecified_data(seed, n, kind, likelihood, score, alpha):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 3, 2))
    y = UNTIDY[kind](rng, X[:, 0] + rng.normal(size=n + 3))
    y[0] += 1
    fits = [fit_regression(X[:n], y[:n], columns, 64, rng) for columns in ([0], [0, 1])]
    family = LIKELIHOODS[likelihood]
    models = [cbma.Model(lambda X, f=fit: family(f.loc(X), f.sigma), -1.0) for fit in fits]
    predictor = cbma.from_models(models, X[:n], y[:n], score=score)
    # The grid is finest where a narrow set would be: at the centre of each row's draws.
    scale, centre = fits[0].sigma.mean(), np.mean([f.loc(X[n:]).mean(axis=0) for f in fits], axis=0)
    grid = np.column_stack(
        [centre[:, None] + scale * 1e-3 * np.sinh(np.linspace(-9, 9, 121)), y[n:]]
    )
    sets = predictor.predict_set(X[n:], alpha=alpha)
    assert_matches_mask(sets, grid, predictor.p_values(X[n:], grid) > alpha + 1e-12, 1e-4 * scale)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_set_far_narrower_than_the_scale_is_found_to_its_own_tolerance(likelihood):
    y = np.r_[np.linspace(-1, 1, 99), 1e4]
    model = cbma.Model(lambda x: LIKELIHOODS[likelihood](np.zeros((1, 1)) + x, 3000.0))
    sets = cbma.from_models(
        [model], np.zeros(100), y, tie_tolerance=1e-10, score="posterior"
    ).predict_set([777.7])
    edge = np.sort(np.abs(y))[-10]
    # The tie tolerance itself moves an end by up to 1e-3 here.
    np.testing.assert_allclose(sets.intervals(0), [[777.7 - edge, 777.7 + edge]], atol=1.5e-3)


class WithAtoms:
    """A normal density up to a limit of each row's own, with atoms there, at 0 and at -3.7."""

    def __init__(self, x):
        self.limit = 1 + x[None] / 3

    def logpdf(self, y):
        density = np.where(y < self.limit, stats.norm.logpdf(y, 0.9, 0.1) + np.log(0.4), -np.inf)
        return np.where((y == 0) | (y == -3.7) | (y == self.limit), np.log(2), density)


def test_another_librarys_atoms_are_in_the_set():
    rng = np.random.default_rng(0)
    x = rng.random(203)
    y = np.minimum(rng.normal(0.9, 0.1, 200), 1 + x[:200] / 3)
    y[:20], y[20:40] = 0, -3.7
    sets = cbma.from_models([cbma.Model(WithAtoms)], x[:200], y, score="posterior").predict_set(
        x[200:]
    )
    for atom in (0, -3.7, 1 + x[200:] / 3):
        assert sets.contains(atom).all()
    assert sets.intervals(0)[:2].tolist() == [[-3.7, -3.7], [0, 0]]
    assert not sets.contains(1e-9).any()


def test_a_search_that_finds_no_likelihood_says_so():
    model = cbma.Model(lambda x: Own(stats.uniform(x[None], 1e-9)))
    x = np.linspace(0, 1, 40)
    predictor = cbma.from_models([model], x, x + 5e-10, score="posterior")
    with pytest.warns(cbma.SearchWarning, match="1 of 1 sets"):
        predictor.predict_set([0.123456])
    # Where alpha is too small for n, the set is everything, whatever the search found.
    assert predictor.predict_set([0.123456], alpha=0.01).size.item() == np.inf


ROUNDINGS = {
    "float32": lambda a: a.astype(np.float32),
    "float32 and back": lambda a: a.astype(np.float32).astype(float),
    **{
        form: lambda a, form=form: np.char.mod(form, a).astype(float)
        for form in ("%.6g", "%.8g", "%.4g", "%.5f")
    },
}


@pytest.mark.parametrize("score", ["posterior", "loo"])
@pytest.mark.parametrize("rate", [0.4, 30, 3000])
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("rounded", ["training", "new"])
def test_rounded_log_likelihoods_never_rank_lower(rounded, rounding, rate, score):
    rng = np.random.default_rng(0)
    y, rates = rng.poisson(rate, 40), rate * np.exp(0.1 * rng.normal(size=(50, 1)) / np.sqrt(rate))
    y[:2] = 3 * rate + 9
    train = stats.poisson.logpmf(y, rates)
    new = train[:, None, :].copy()
    clean = cbma.from_loglik(train, score=score).p_values(new)
    change = ROUNDINGS[rounding]
    train, new = (change(train), new) if rounded == "training" else (train, change(new))
    found = cbma.from_loglik(train, score=score).p_values(new)
    assert np.all(found >= clean)
    assert np.mean(found - clean) < 0.05


def test_clean_float64_keeps_a_difference_that_the_override_ties():
    problem = regression(0, draws=(50,))
    [train] = problem.train
    new = train[:, :1, None] - 1e-8
    strict = cbma.from_loglik(train, score="posterior").p_values(new).item()
    assert cbma.from_loglik(train, score="posterior").p_values(new + 1e-8).item() == pytest.approx(
        strict + 1 / 41
    )
    loose = cbma.from_loglik(train, tie_tolerance=1e-6, score="posterior").p_values(new).item()
    assert loose == pytest.approx(strict + 1 / 41)
    with pytest.raises(ValueError, match="tie_tolerance"):
        cbma.from_loglik(train, tie_tolerance=0)
