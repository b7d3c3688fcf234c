"""The pass against a panel, beside the literal ranks, on plain rows and on rows that are not."""

import numpy as np
import oracles
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import assert_matches_mask, assert_same_sets, each_instruction_set, regression
from scipy import optimize, stats

import cbma
from cbma._draws import panel as _panel
from cbma._draws import ranking

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbma.CBMAWarning"),
    pytest.mark.usefixtures("never_widened"),
]
PROBLEM = regression(0, n=150, m=37, draws=(700, 533))
#: From a fit's mean and deviation.
FAMILIES = {
    "Normal": cbma.Normal,
    "a scale for each row": lambda m, s: cbma.Normal(m, s * (1 + np.tanh(m) / 10)),
    "float32, by column": lambda m, s: cbma.Normal(np.asfortranarray(m, np.float32), s),
    "StudentT": lambda m, s: cbma.StudentT(4 * s, m, s),
    "Laplace": lambda m, s: cbma.Laplace(m, 2 * s),
    "LogNormal": lambda m, s: cbma.LogNormal(m / 4, s / 4),
    "Gamma": lambda m, s: cbma.Gamma(9 * s, 9 * s * np.exp(-m / 4)),
    "Weibull": lambda m, s: cbma.Weibull(4 * s, np.exp(m / 4)),
    "Beta": lambda m, s: cbma.Beta(20 * np.exp(m / 8), 20 * np.exp(-m / 8)),
    "Poisson": lambda m, s: cbma.Poisson(np.exp(1 + m / 3)),
    "large counts": lambda m, s: cbma.Poisson(1e4 + 100 * m),
    "NegativeBinomial": lambda m, s: cbma.NegativeBinomial(np.exp(2 + m / 4), 9 * s),
    "Binomial": lambda m, s: cbma.Binomial(30, logit=m / 3),
    "Mixture": lambda m, s: cbma.Mixture([0.7, 0.3], [cbma.Normal(m, s), cbma.Normal(m, 1.5 * s)]),
    "ZeroInflated": lambda m, s: cbma.ZeroInflated(0.2, cbma.Poisson(np.exp(2 + m / 3))),
    "Censored": lambda m, s: cbma.Censored(cbma.Normal(m, s), upper=4.0),
}


@pytest.fixture
def passed(monkeypatch):
    """The share of the sets that the pass settled, in each call."""
    shares = []

    def spy(*arguments):
        ends, ess = _panel.plain_sets(*arguments)
        shares.append(np.isfinite(ess).mean())
        return ends, ess

    monkeypatch.setattr(ranking, "plain_sets", spy)
    return shares


def fitted(family, log_weights=(None, None), **options):
    def model(fit, evidence, weights):
        return cbma.Model(lambda X: family(fit.loc(X), fit.sigma), evidence, weights)

    first = PROBLEM.fits[0]
    truth = cbma.Model(lambda X: family(first.loc(X)[:1], first.sigma[:1]))
    y = cbma.from_loglik(np.zeros((1, 9))).sample_predictive(truth.likelihood(PROBLEM.X), 1, rng=0)
    return cbma.from_models(
        list(map(model, PROBLEM.fits, [-1.0, -1.5], log_weights)), PROBLEM.X, y[0], **options
    )


def assert_ends_are_the_ranks(predictor, new, sets, alpha, **options):
    """Each end is rejected, and accepted 2e-4 of a scale further in; for counts, the reverse."""
    ends, finite = np.c_[sets.lower, sets.upper], np.isfinite([sets.lower, sets.upper]).T
    is_count, inward = np.all(ends[finite] % 1 == 0), np.array([1.0, -1.0])
    scale = predictor.credible_set(new, alpha=0.32).size[:, None] / 2
    inside, outside = (ends, ends - inward) if is_count else (ends + 2e-4 * scale * inward, ends)
    # An atom or a limit is an end that the set holds.
    tried = finite & (is_count | (ends != np.round(ends)))
    for points, accepted in ((inside, True), (outside, False)):
        p = predictor.p_values(new, np.where(tried, points, 0.5), **options)
        assert np.all((p > alpha + 1e-12)[tried] == accepted)


@pytest.mark.parametrize("score", ["loo", "posterior", "tail"])
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_under_every_score(name, score, passed):
    predictor = fitted(FAMILIES[name], score=score)
    for _ in each_instruction_set():
        sets = predictor.predict_set(PROBLEM.X_new, alpha=0.25)
        assert_ends_are_the_ranks(predictor, PROBLEM.X_new, sets, 0.25)
    assert min(passed) > 0.5


@pytest.mark.parametrize("score", ["loo", "posterior"])
def test_the_oracle_agrees_on_both_sides_of_each_end(score, passed):
    predictor = cbma.from_loglik(PROBLEM.train, PROBLEM.evidence, score=score)
    laws = [(fit.loc(PROBLEM.X_new), fit.sigma) for fit in PROBLEM.fits]
    sets, step = predictor.predict_set([cbma.Normal(*own) for own in laws]), 2e-4
    y = np.column_stack([sets.lower, sets.lower + step, sets.upper - step, sets.upper])
    logliks = [stats.norm.logpdf(y, m[..., None], s[..., None]) for m, s in laws]
    ranks = oracles.log_ranks(PROBLEM.train, logliks, PROBLEM.evidence, None, score)
    np.testing.assert_array_equal(ranks > 15, [[False, True, True, False]] * 37)
    assert min(passed) > 0.9


@pytest.mark.parametrize("score", ["loo", "posterior", "tail"])
def test_weighted_draws_groups_row_weights_and_several_alphas(score, passed):
    rng, new = np.random.default_rng(0), PROBLEM.X_new
    options = {"train_weights": rng.uniform(0.5, 1, 150), "new_weights": rng.uniform(0.5, 1, 37)}
    weights = rng.normal(0, 0.5, 700), None
    predictor = fitted(cbma.Normal, weights, score=score, groups=PROBLEM.X[:, 0] > 0)
    options["groups"] = new[:, 0] > 0
    by_level = predictor.predict_set(new, alpha=[0.1, 0.3], **options)
    for alpha, sets in zip([0.1, 0.3], by_level, strict=True):
        assert_ends_are_the_ranks(predictor, new, sets, alpha, **options)
    assert min(passed) > 0.7


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.9])
def test_one_side(side, alpha, passed):
    predictor = fitted(cbma.Normal)
    sets = predictor.predict_set(PROBLEM.X_new, alpha=alpha, side=side)
    assert_ends_are_the_ranks(predictor, PROBLEM.X_new, sets, alpha, side=side)
    assert min(passed) > 0.7


@pytest.mark.parametrize("score", ["loo", "tail"])
def test_a_rows_set_is_the_same_alone_and_on_any_threads(score):
    predictor, new = fitted(cbma.Normal, score=score), PROBLEM.X_new
    sets = predictor.predict_set(new, n_threads=1)
    assert_same_sets(predictor.predict_set(new, n_threads=3), sets)
    for j in (0, 36):
        alone = predictor.predict_set(new[j : j + 1])
        assert_same_sets(alone, sets[j : j + 1], 2e-4)
        np.testing.assert_allclose(alone.ess, sets.ess[j], rtol=1e-2)


def test_an_overflow_in_one_draw_of_one_row_is_found():
    rate = np.full((500, 20), 5.0) + np.random.default_rng(0).normal(0, 0.1, (500, 1))
    predictor = cbma.from_loglik(cbma.Gamma(9, rate).logpdf(np.linspace(1, 3, 20)))
    shape = np.full((500, 20), 9.0)
    shape[301, 7] = 1e308
    with pytest.raises(ValueError, match="overflows"):
        predictor.predict_set(cbma.Gamma(shape, rate))


@pytest.mark.parametrize("name", ["Gamma", "Poisson"])
def test_a_credible_sets_ends_are_the_mixtures_quantiles(name):
    predictor, fit = fitted(FAMILIES[name]), PROBLEM.fits[0]
    sets = predictor.credible_set(PROBLEM.X_new, alpha=0.1, model=0)
    for j, m in enumerate(fit.loc(PROBLEM.X_new[:5]).T):
        shape = 9 * fit.sigma[:, 0]
        law = stats.gamma(shape, 0, np.exp(m / 4) / shape)
        law = stats.poisson(np.exp(1 + m / 3)) if name == "Poisson" else law
        ends = [
            optimize.brentq(lambda y, p=p, law=law: law.cdf(y).mean() - p, -1, 99)
            for p in (0.05, 0.95)
        ]
        np.testing.assert_allclose(sets.intervals(j)[0], ends, atol=5e-5)


@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["loo", "posterior", "tail"]),
    st.sampled_from(["outliers", "models disagree", "a stray draw", "a stray scale"]),
)
# A wider model takes over past an end; a row's other tail counts; weights reach float32's floor.
@example(62, "posterior", "models disagree")
@example(25, "tail", "models disagree")
@example(41, "tail", "a stray draw")
# The margin runs along zero; and a tail's bounds are far apart.
@example(5, "posterior", "models disagree")
@example(29490, "tail", "a stray draw")
def test_sets_hold_every_accepted_y_on_untidy_problems(seed, score, trouble):
    """X and the noise have heavy tails throughout."""
    rng = np.random.default_rng(seed)
    X, noise = rng.standard_t(2, (84, 2)), rng.standard_t(2, 60)
    y, models = X[:60, 0] - X[:60, 1] + noise + 30 * (trouble == "outliers") * (noise > 2), []
    for columns in ([0], [1], [0, 1]) if trouble == "models disagree" else ([0, 1],):
        draws = cbma.from_linear(X[:60], y, [columns]).sample_posterior(400, rng=rng)
        slopes, scales = draws.coef.copy(), draws.sigma[:, None].copy()
        slopes[7] += (trouble == "a stray draw") * rng.normal(size=2) * rng.choice([0.3, 1, 3])
        scales[7] *= rng.choice([0.1, 0.4, 3]) if trouble == "a stray scale" else 1
        parts = draws.intercept[:, None], slopes, scales
        models.append(cbma.Model(lambda Z, p=parts: cbma.Normal(p[0] + p[1] @ Z.T, p[2])))
    equal = np.ones(len(models)) / len(models)
    predictor, grid = (
        cbma.from_models(models, X[:60], y, model_probs=equal, score=score),
        np.r_[-25:25:251j],
    )
    mask = predictor.p_values(X[60:], grid) > 0.1
    assert_matches_mask(predictor.predict_set(X[60:]), grid, mask, 2e-4 * np.std(y))


@pytest.mark.parametrize("score", ["loo", "posterior"])
def test_ends_err_outward_where_few_rows_bend_the_margin(score):
    problem = regression(40, n=40, m=256, draws=(500, 400))

    def laws(X):
        return [cbma.StudentT(4 * fit.sigma, fit.loc(X), fit.sigma) for fit in problem.fits]

    train = [own.logpdf(problem.y) for own in laws(problem.X)]
    predictor, new = cbma.from_loglik(train, problem.evidence, score=score), laws(problem.X_new)
    sets = predictor.predict_set(new, alpha=0.3)
    assert np.all(predictor.p_values(new, np.c_[sets.lower, sets.upper]) <= 0.3)


def test_another_librarys_object_takes_tens_of_calls():
    calls = []

    class Counted:
        def __init__(self, fit, X):
            self.law = stats.logistic(fit.loc(X), fit.sigma / 2)
            self.ppf = self.law.ppf

        def logpdf(self, y):
            calls.append(self)
            return self.law.logpdf(y)

    train = [Counted(fit, PROBLEM.X).logpdf(PROBLEM.y) for fit in PROBLEM.fits]
    new = [Counted(fit, PROBLEM.X_new[:4]) for fit in PROBLEM.fits]
    cbma.from_loglik(train, PROBLEM.evidence).predict_set(new)
    assert calls.count(new[0]) < 100
