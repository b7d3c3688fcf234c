"""The tail score from draws, through from_loglik and from_models."""

import pickle

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_matches_mask, assert_same_sets, each_instruction_set, regression
from scipy import stats

import cbma

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbma.LowESSWarning", "ignore::cbma.EmptySetWarning"),
    pytest.mark.usefixtures("never_widened"),
]
SIDES = ("both", "lower", "upper")


def normal_tails(problem, X, y):
    laws = [stats.norm(fit.loc(X), fit.sigma) for fit in problem.fits]
    return [(law.logpdf(y), law.cdf(y), law.sf(y)) for law in laws]


def models_of(problem, family=cbma.Normal, log_weights=(None,) * 3):
    return [
        cbma.Model(lambda X, fit=fit: family(fit.loc(X), fit.sigma), evidence, own)
        for fit, evidence, own in zip(problem.fits, problem.evidence, log_weights, strict=True)
    ]


def from_arrays(problem, **options):
    cdfs = [own[1] for own in normal_tails(problem, problem.X, problem.y)]
    return cbma.from_loglik(
        problem.train, problem.evidence, score="tail", samples_cdf=cdfs, **options
    )


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from(SIDES), st.booleans(), st.sampled_from([0, 9, 60]))
def test_ranks_equal_the_oracles_with_weights_groups_and_outliers(seed, side, weighted, outlier):
    problem, rng = regression(seed, noise_df=3), np.random.default_rng(seed)
    problem.y[:2] += outlier
    problem.X_new[0] *= 8
    log_weights = [rng.normal(size=len(f.beta)) * 2 * weighted for f in problem.fits]
    groups, counts = rng.integers(2, size=40), rng.integers(1, 4, 40) if weighted else np.ones(40)
    models = models_of(problem, log_weights=log_weights)
    predictor = cbma.from_models(models, problem.X, problem.y, score="tail", groups=groups)
    train, grid, expected = normal_tails(problem, problem.X, problem.y), problem.grid[::3], []
    for value in grid:
        new = normal_tails(problem, problem.X_new, value)
        scores, own = oracles.tail_scores(train, new, problem.evidence, log_weights, side)
        counted = (scores <= own[:, None] * (1 + 1e-10)) @ (counts * groups)
        expected.append((2 + counted) / (2 + counts @ groups))
    options = {"side": side, "groups": 1, "train_weights": counts, "new_weights": 2}
    for _ in each_instruction_set():
        p_values = predictor.p_values(problem.X_new, grid, **options)
        np.testing.assert_allclose(p_values, np.transpose(expected), 1e-6)
    fine = np.linspace(-60, 60, 1201)
    sets = predictor.predict_set(problem.X_new[1:], alpha=0.31, **options)
    assert_matches_mask(
        sets, fine, predictor.p_values(problem.X_new[1:], fine, **options) > 0.31, 2e-4
    )


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from(SIDES), st.sampled_from([12, 40, 300]))
def test_sets_agree_with_ranks_up_to_their_ends(seed, side, n):
    problem = regression(seed, n=n, noise_df=4)
    problem.X_new[0] *= 4
    predictor = cbma.from_models(models_of(problem), problem.X, problem.y, score="tail")
    sets, grid = (
        predictor.predict_set(problem.X_new, alpha=0.2, side=side),
        np.linspace(-30, 30, 601),
    )
    assert_matches_mask(sets, grid, predictor.p_values(problem.X_new, grid, side=side) > 0.2, 2e-4)
    ends = np.column_stack([sets.lower, sets.upper])
    for step, accepted in ((1e-9, False), (-2e-4, True)):
        beside = np.where(np.isfinite(ends), np.add(ends, [-step, step]), 0)
        verdicts = predictor.p_values(problem.X_new, beside, side=side) > 0.2
        assert np.all(verdicts[np.isfinite(ends)] == accepted)


def test_with_many_draws_the_sets_approach_the_exact_ones():
    problem = regression(1, n=30)
    exact = cbma.from_linear(problem.X, problem.y, [[0, 1]], prior=cbma.GPrior(30), score="tail")
    d = exact.sample_posterior(40_000, rng=0)
    model = cbma.Model(lambda X: cbma.Normal(d.intercept[:, None] + d.coef @ X.T, d.sigma[:, None]))
    sampled = cbma.from_models([model], problem.X, problem.y, score="tail")
    for side in SIDES:
        assert_same_sets(*(p.predict_set(problem.X_new, side=side) for p in (sampled, exact)), 0.06)
    quantiles = [p.predict_quantiles(problem.X_new, [0.1, 0.5, 0.9]) for p in (sampled, exact)]
    np.testing.assert_allclose(*quantiles, atol=0.06)


class Foreign:
    """A normal distribution that cbma does not recognise, with no survival function."""

    def __init__(self, loc, scale):
        law = stats.norm(loc, scale)
        self.logpdf, self.cdf, self.ppf = law.logpdf, law.cdf, law.ppf


@pytest.mark.parametrize("side", SIDES)
def test_every_way_in_gives_the_same_sets(side, tmp_path):
    problem = regression(2, m=3)
    new = [cbma.Normal(fit.loc(problem.X_new), fit.sigma) for fit in problem.fits]
    arrays = from_arrays(problem)
    arrays.save(tmp_path / "saved")
    expected, p_values = (
        arrays.predict_set(new, side=side),
        arrays.p_values(new, problem.grid, side=side),
    )
    for restored in (cbma.load(tmp_path / "saved"), pickle.loads(pickle.dumps(arrays))):
        assert_same_sets(restored.predict_set(new, side=side), expected)
    for family in (cbma.Normal, Foreign):
        predictor = cbma.from_models(models_of(problem, family), problem.X, problem.y, score="tail")
        assert_same_sets(predictor.predict_set(problem.X_new, side=side), expected, 2e-4)
        np.testing.assert_array_equal(
            predictor.p_values(problem.X_new, problem.grid, side=side), p_values
        )
    alone = cbma.from_models(models_of(problem)[1], problem.X, problem.y, score="tail")
    assert_same_sets(
        arrays.predict_set(new, side=side, model=1),
        alone.predict_set(problem.X_new, side=side),
        2e-4,
    )


@pytest.mark.parametrize("law", [stats.gumbel_r, lambda a: stats.betabinom(9, np.exp(a), 2)])
def test_scipys_other_distributions(law):
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(size=42) / 2, rng.normal(1, 0.1, (60, 1))
    y = law(x[:40]).rvs(random_state=rng)
    predictor = cbma.from_models(cbma.Model(lambda x: law(slopes * x)), x[:40], y, score="tail")
    whole, grid = y.dtype.kind == "i", np.arange(-2.0, 12)

    def tails(x, y):
        own = law(slopes * x)
        return [((own.logpmf if whole else own.logpdf)(y), own.cdf(y), own.sf(y - whole))]

    for side in SIDES:
        p_values = predictor.p_values(x[40:], grid, side=side)
        for value in (0, 4, 9):
            scores, own = oracles.tail_scores(tails(x[:40], y), tails(x[40:], value), side=side)
            ranks = 1 + (scores <= own[:, None] * (1 + 1e-10)).sum(axis=1)
            np.testing.assert_allclose(41 * p_values[:, 2 + value], ranks)
        assert_matches_mask(
            predictor.predict_set(x[40:], alpha=0.3, side=side), grid, p_values > 0.3, 0
        )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_equal_counts_tie_and_both_tails_hold_their_mass(dtype):
    rng = np.random.default_rng(0)
    y = rng.poisson(3, 60)
    law = stats.poisson(rate := rng.gamma(y.sum(), 1 / 60, (500, 1)))
    given = {"samples_loglik": law.logpmf(y).astype(dtype), "samples_cdf": law.cdf(y).astype(dtype)}
    predictor, values = cbma.from_loglik(**given, score="tail"), np.unique(y)[:, None]
    for side, counted in (("lower", y <= values), ("upper", y >= values)):
        p_values = predictor.p_values(cbma.Poisson(rate), values[:, 0], side=side)[0]
        np.testing.assert_allclose(61 * p_values, 1 + counted.sum(axis=1))


def test_an_atom_at_zero_is_read_from_the_arrays():
    rng = np.random.default_rng(0)
    y, p_zero = rng.gamma(3, size=60) * (rng.random(60) > 0.3), rng.beta(18, 42, (300, 1))
    law = cbma.Hurdle(p_zero, cbma.Gamma(3, 1))
    cdf = p_zero + (1 - p_zero) * stats.gamma(3).cdf(y)
    arrays = cbma.from_loglik(law.log_prob(y), score="tail", samples_cdf=cdf)
    models = cbma.from_models(cbma.Model(lambda _: law), y, y, score="tail")
    quantiles = arrays.predict_quantiles(law, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(quantiles, models.predict_quantiles([0.0], [0.1, 0.5, 0.9]), 1e-4)
    assert quantiles[0, 0] == 0 < quantiles[0, 1]


def test_counts_are_covered_at_every_exposure():
    new, covered = np.array([10.0, 100, 1000, 2000, 3000]), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        exposure = np.r_[3500, np.minimum(rng.lognormal(4.5, 1.6, 199), 3500)]
        y = rng.poisson(0.15 * exposure)
        rate = rng.gamma(1 + y.sum(), 1 / exposure.sum(), (2000, 1))
        model = cbma.Model(lambda e, rate=rate: cbma.Poisson(rate * e))
        sets, law = (
            cbma.from_models(model, exposure, y, score="tail").predict_set(new),
            stats.poisson(0.15 * new),
        )
        covered.append(law.cdf(sets.upper) - law.cdf(sets.lower - 1))
    assert np.mean(covered, axis=0).min() > 0.85


def survival(seed, unlimited):
    rng = np.random.default_rng(seed)
    times, limits = rng.exponential(size=(2, 200))
    y, event = np.minimum(times, limits), times <= limits
    scale = 1 / rng.gamma(event.sum(), 1 / y.sum(), (1000, 1))
    model = cbma.Model(lambda X: cbma.Censored(cbma.Weibull(1.0, scale), upper=X["limit"]))
    return (
        model,
        {"limit": limits if unlimited is None else np.where(event, unlimited, y)},
        y,
        scale,
    )


@pytest.mark.parametrize("unlimited", [None, 1e9, np.inf])
def test_a_lower_bound_holds_for_the_true_time(unlimited):
    held, new = [], {"limit": [unlimited or np.inf]}
    for seed in range(20):
        model, X, y, scale = survival(seed, unlimited)
        predictor = cbma.from_models(model, X, y, score="tail")
        bound = predictor.predict_set(new, side="lower")
        held.append(np.exp(-bound.lower[0]))
    assert 0.9 < np.mean(held) < 0.97
    assert predictor.predict_set(new, side="upper").upper[0] == new["limit"][0]
    law, censored = stats.expon(scale=scale), X["limit"] == y
    loglik = np.where(censored, law.logsf(y), law.logpdf(y))
    train = [(loglik, law.cdf(y), np.where(censored, 0, law.sf(y)))]
    arrays = cbma.from_loglik(loglik, score="tail", samples_cdf=law.cdf(y))
    for side in SIDES:
        scores, own = oracles.tail_scores(
            train, [(law.logpdf(0.3), law.cdf(0.3), law.sf(0.3))], side=side
        )
        for found in (
            predictor.p_values(new, [0.3], side=side),
            arrays.p_values(cbma.Weibull(1, scale), [0.3], side=side),
        ):
            assert 201 * found.item() == pytest.approx(1 + (scores <= own).sum())


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 200)])
def test_rows_that_are_not_censored_alike_get_two_bounds(weights):
    honest, marked = (cbma.from_models(*survival(0, u)[:3]) for u in (None, np.inf))
    grid, options = np.geomspace(1e-3, 50, 40), {"train_weights": weights}
    for predictor, limit in ((honest, 1e9), (honest, np.inf), (marked, np.inf), (marked, 2.0)):
        new = {"limit": [limit]}
        sides = [predictor.p_values(new, grid, side=s, **options) for s in ("lower", "upper")]
        p, sets = predictor.p_values(new, grid, **options), predictor.predict_set(new, **options)
        np.testing.assert_allclose(p, np.minimum(2 * np.min(sides, axis=0), 1), atol=1e-10)
        assert_matches_mask(sets, grid, p > 0.1, 1e-4)
        assert sets.lower == predictor.predict_set(new, side="lower", alpha=0.05, **options).lower
        assert sets.upper == limit
    mixed = honest.predict_set({"limit": [1.0, np.inf]}, **options)
    for row, limit in enumerate([1.0, np.inf]):
        alone = honest.predict_set({"limit": [limit]}, **options)
        np.testing.assert_array_equal(mixed.intervals(row), alone.intervals(0))


def test_the_default_covers_the_true_time_and_the_papers_score_refuses():
    held = []
    for seed in range(20):
        model, X, y, scale = survival(seed, np.inf)
        sets = cbma.from_models(model, X, y).predict_set({"limit": [np.inf]})
        held.append(np.exp(-sets.lower[0]) - np.exp(-sets.upper[0]))
    assert 0.9 < np.mean(held) < 0.99
    law = stats.expon(scale=scale)
    loglik = np.where(X["limit"] == y, law.logsf(y), law.logpdf(y))
    arrays = cbma.from_loglik(loglik, samples_cdf=law.cdf(y))
    assert_same_sets(arrays.predict_set(cbma.Weibull(1, scale)), sets, atol=1e-4)
    papers = cbma.from_models(*survival(0, None)[:3], score="posterior")
    with pytest.raises(ValueError, match=r"are censored.*in row 1.*Leave score out"):
        papers.predict_set({"limit": [1, np.inf]})
    assert len(papers.predict_set({"limit": [0.2, 1, 5]})) == 3
    assert len(papers.credible_set({"limit": [np.inf]})) == 1


def test_what_has_no_distribution_function_is_refused_by_name():
    problem = regression(0)
    with pytest.raises(ValueError, match="need samples_cdf"):
        cbma.from_loglik(problem.train, problem.evidence, score="tail")
    with pytest.raises(TypeError, match=r"model_0' is an array.*likelihood object"):
        from_arrays(problem).predict_set(problem.new, problem.grid)
    classes = cbma.Model(lambda x: cbma.Categorical([0.5, 0.5]))
    with pytest.raises(TypeError, match="Categorical, whose classes have no order"):
        cbma.from_models(classes, [0, 1], [0, 1], score="tail")

    class Bare:
        logpdf = stats.norm(np.zeros((9, 1))).logpdf

    with pytest.raises(TypeError, match="Bare with no distribution function"):
        cbma.from_models(cbma.Model(lambda x: Bare()), [0, 1], [0, 1], score="tail")
    with pytest.raises(ValueError, match=r"X has \+inf in row 1"):
        cbma.from_models(cbma.Model(lambda x: cbma.Normal(np.tanh(x), 1)), [0, np.inf], [0, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (np.log, "at draw 0, row 0. It must be a probability"),
        (lambda cdf: np.where(np.arange(40) == 7, np.nan, cdf), "NaN at draw 0, row 7"),
        (np.transpose, "a transpose would fit"),
        (lambda cdf: [cdf, cdf], "samples_cdf has 2 entries"),
        (lambda cdf: {"other": cdf}, "names as its keys"),
    ],
)
def test_bad_samples_cdf(change, message):
    problem = regression(0)
    loglik, cdf, _ = normal_tails(problem, problem.X, problem.y)[0]
    with pytest.raises(ValueError, match=message):
        cbma.from_loglik([loglik], score="tail", samples_cdf=change(cdf))
