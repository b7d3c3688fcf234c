"""The grid-free search on hard shapes, against a very fine grid."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_matches_mask, each_instruction_set, regression
from scipy import stats

import cbma

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbma.CBMAWarning"),
    pytest.mark.usefixtures("never_widened"),
]


def check(predictor, new, grid, scale, alpha=0.1):
    """The grid's verdicts agree with the sets, and so do those just beside each end."""
    mask = predictor.p_values(new, grid) > alpha + 1e-12
    for _ in each_instruction_set():
        sets = predictor.predict_set(new, alpha=alpha)
        assert_matches_mask(sets, grid, mask, 1e-4 * scale)
    for j in range(len(sets)):
        for low, high in sets.intervals(j)[np.isfinite(sets.intervals(j)).all(axis=1)]:
            step = min(1e-4 * scale, (high - low) / 2)
            beside = predictor.p_values(new, [low, low + step, high - step, high])[j]
            np.testing.assert_array_equal(beside > alpha + 1e-12, [False, True, True, False])
    return sets


def normal_draws(rng, centre, scale, rows=3, draws=200, spread=0.1):
    """Training log-likelihoods of a model that fits its rows, and its likelihood at new rows."""
    noise = spread * scale * rng.normal(size=(draws, 1))
    sigma = scale * np.exp(0.07 * rng.normal(size=(draws, 1)))
    train = stats.norm.logpdf(scale * stats.norm.ppf(np.arange(0.5, 60) / 60), noise, sigma)
    return train, cbma.Normal(centre + noise * np.arange(1, rows + 1), sigma)


def test_a_narrow_set_far_from_zero():
    train, new = normal_draws(np.random.default_rng(0), 1e7, 1e-3)
    sets = check(
        cbma.from_loglik(train, score="posterior"), new, 1e7 + np.linspace(-0.01, 0.01, 4001), 1e-3
    )
    at_zero = cbma.from_loglik(train, score="posterior").predict_set(
        normal_draws(np.random.default_rng(0), 0, 1e-3)[1]
    )
    np.testing.assert_allclose(sets.lower - 1e7, at_zero.lower, atol=1e-4 * 1e-3)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_extreme_units(scale):
    train, new = normal_draws(np.random.default_rng(0), 0, scale)
    check(cbma.from_loglik(train, score="posterior"), new, scale * np.linspace(-5, 5, 2001), scale)


@pytest.mark.parametrize("gap", [0, 20, 3000])
def test_models_that_disagree(gap):
    rng = np.random.default_rng(1)
    train, new = zip(*(normal_draws(rng, centre, 1) for centre in (0, 12, 1e4)), strict=True)
    grid = np.r_[-8:20:6001j, 20:9990:300j, 9990:10010:3001j]
    sets = check(
        cbma.from_loglik(train, [-1, -1.5, -1 - gap], score="posterior"), list(new), grid, 1
    )
    assert sets.n_pieces.tolist() == [3, 3, 3]


def test_a_posterior_with_two_modes():
    rng = np.random.default_rng(2)
    train, _ = normal_draws(rng, 0, 1)
    loc = np.where(np.arange(200)[:, None] < 190, 0, [3, 7, 40]) + 0.1 * rng.normal(size=(200, 3))
    sets = check(
        cbma.from_loglik(train, score="posterior"),
        cbma.Normal(loc, 1),
        np.linspace(-6, 50, 12001),
        1,
    )
    assert sets.n_pieces[1:].tolist() == [2, 2]


@pytest.mark.parametrize("narrow", [1e-1, 1e-3, 1e-7])
@pytest.mark.parametrize("lead", [-12, 0, 12])
def test_a_narrow_model_beside_a_wide_one(narrow, lead):
    rng = np.random.default_rng(3)
    train, new = zip(normal_draws(rng, 0, 1), normal_draws(rng, 0.7, narrow), strict=True)
    grid = np.r_[-6:6:4001j, 0.7 + narrow * np.linspace(-15, 15, 4001)]
    check(cbma.from_loglik(train, [-20, -20 + lead], score="posterior"), list(new), grid, narrow)


def test_a_set_that_is_nearly_empty_or_empty():
    train, _ = normal_draws(np.random.default_rng(4), 0, 1, draws=1, spread=0)
    edge = np.exp(-np.sort(train[0])[5]) / np.sqrt(2 * np.pi)
    new = cbma.Normal([[0.3, 0.3]], [[0.9999 * edge, 1.0001 * edge]])
    sets = check(cbma.from_loglik(train, score="posterior"), new, np.linspace(-1, 1, 4001), edge)
    assert sets.n_pieces.tolist() == [1, 0]


def test_impossible_training_rows_make_the_whole_support_the_set():
    train = np.where(np.arange(30) < 10, -np.inf, -1.0)[None]
    predictor = cbma.from_loglik(train, score="posterior")
    assert predictor.predict_set(cbma.StudentT(4, 0, 1)).intervals(0).tolist() == [
        [-np.inf, np.inf]
    ]
    assert predictor.predict_set(cbma.LogNormal(0, 1)).intervals(0).tolist() == [[0, np.inf]]
    assert predictor.predict_set(cbma.Poisson(3)).intervals(0).tolist() == [[0, np.inf]]


@pytest.mark.parametrize("rate", [0.02, 3e6])
def test_counts_need_no_maximum(rate):
    rng = np.random.default_rng(5)
    rates = rate + 0.1 * np.sqrt(rate) * rng.random((100, 1))
    predictor = cbma.from_loglik(
        stats.poisson.logpmf(rng.poisson(rate, 80), rates), score="posterior"
    )
    counts = np.unique(np.maximum(np.round(rate) + np.arange(-6000, 6000), 0))
    sets = predictor.predict_set(cbma.Poisson(rates))
    assert (
        sets.labels(0) == counts[predictor.p_values(cbma.Poisson(rates), counts)[0] > 0.1].tolist()
    )
    assert sets.size.item() > 0


def test_draws_too_narrow_to_step_through_give_a_warning():
    new = cbma.Normal(np.random.default_rng(6).normal(size=(200, 1)), 1e-30)
    with pytest.warns(cbma.SearchWarning, match="cannot vouch for 1 of 1"):
        assert (
            cbma.from_loglik(np.zeros((200, 30)), score="posterior").predict_set(new).ess.item()
            == 0
        )


def test_poles_at_the_ends_of_another_librarys_density():
    law = stats.arcsine([[0.0]], 1)
    sets = cbma.from_loglik(
        np.full((1, 30), law.logpdf(0.03).item()), score="posterior"
    ).predict_set(law)
    np.testing.assert_allclose(sets.intervals(0), [[0, 0.03], [0.97, 1]], atol=1e-4)


def test_whole_numbers_may_be_negative():
    law = stats.skellam([[3.0]], 4)
    predictor, counts = (
        cbma.from_loglik(np.full((1, 30), -4.0), score="posterior"),
        np.arange(-40, 40),
    )
    assert predictor.predict_set(law).labels(0) == counts[law.logpmf(counts)[0] > -4].tolist()
    assert predictor.predict_set(law, alpha=0.001).contains(-5).item()
    assert predictor.predict_set(law, np.arange(30)).truncated.item()


@given(
    seed=st.integers(0, 2**32),
    n=st.integers(10, 80),
    inflate=st.sampled_from([1, 1, 3, 10]),
    weighted=st.booleans(),
    alpha=st.sampled_from([0.1, 0.3, 0.5]),
)
def test_any_regression(seed, n, inflate, weighted, alpha):
    problem = regression(seed, n=n, m=2, draws=(150, 90), inflate=inflate, noise_df=4)
    problem.X_new[1] *= 4
    log_weights = [np.random.default_rng(seed).normal(size=150), None] if weighted else None
    predictor = cbma.from_loglik(
        problem.train, problem.evidence, log_weights=log_weights, score="posterior"
    )
    new = [cbma.Normal(fit.loc(problem.X_new), fit.sigma) for fit in problem.fits]
    scale = min(fit.sigma.min() for fit in problem.fits)
    check(predictor, new, np.linspace(-40, 40, 4001), scale, alpha)


@pytest.mark.parametrize("score", ["posterior", "loo"])
def test_every_end_has_the_oracles_verdicts_on_its_two_sides(score):
    problem = regression(5, n=400, m=12, draws=(300, 200), inflate=3, noise_df=4)
    predictor = cbma.from_loglik(problem.train, problem.evidence, score=score)
    locs = [fit.loc(problem.X_new) for fit in problem.fits]
    new = [cbma.Normal(loc, fit.sigma) for loc, fit in zip(locs, problem.fits, strict=True)]
    step = 2e-4 * min(fit.sigma.mean() for fit in problem.fits)
    for _ in each_instruction_set():
        sets = predictor.predict_set(new, alpha=0.2)
        y = np.column_stack([sets.lower, sets.lower + step, sets.upper - step, sets.upper])
        logliks = [
            stats.norm.logpdf(y, loc[:, :, None], fit.sigma[:, :, None])
            for loc, fit in zip(locs, problem.fits, strict=True)
        ]
        ranks = oracles.log_ranks(problem.train, logliks, problem.evidence, None, score)
        np.testing.assert_array_equal(ranks > 80, [[False, True, True, False]] * 12)


def test_the_effective_sample_size_at_the_edges():
    problem = regression(6)
    problem.X_new[0] = 25
    predictor = cbma.from_loglik(problem.train, problem.evidence, score="posterior")
    new = [cbma.Normal(fit.loc(problem.X_new), fit.sigma) for fit in problem.fits]
    with pytest.warns(cbma.LowESSWarning, match="1 of 5 sets"):
        sets = predictor.predict_set(new)
    at_ends = predictor.ess(new, np.column_stack([sets.lower, sets.upper])).min(axis=1)
    np.testing.assert_allclose(sets.ess[1:], at_ends[1:], rtol=1e-3)
