"""What a predictor from draws does with no option: widening, bounds, and which input it needs."""

import io
import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_matches_mask, assert_same_sets, regression
from scipy import stats
from scipy.special import softmax

import cbma

quiet = pytest.mark.filterwarnings("ignore::cbma.LowESSWarning", "ignore::cbma.TruncatedSetWarning")


def many_parameters(seed, n=24, parameters=40, m=3, draws=400):
    """Draws of the training rows' means and the new rows', the new rows' scale, and y."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + m, parameters))
    y = X @ rng.normal(size=parameters) + rng.normal(size=n + m)
    covariance = np.linalg.inv(X[:n].T @ X[:n] + np.eye(parameters))
    means = rng.multivariate_normal(covariance @ X[:n].T @ y[:n], covariance, draws) @ X.T
    return means[:, :n], means[:, n:], 1.0, y


def latent_effects(seed, n=24, m=3, draws=400, effect=4):
    rng, share = np.random.default_rng(seed), effect**2 / (effect**2 + 1)
    y = rng.normal(0, scale := np.hypot(effect, 1), n + m)
    mean = rng.normal(y[:n].mean(), scale / n**0.5, (draws, 1))
    return rng.normal(mean + share * (y[:n] - mean), share**0.5), mean + np.zeros(m), scale, y


def fitted(means, y, **options):
    law, own = stats.norm(means), y[: means.shape[1]]
    return cbma.from_loglik([law.logpdf(own)], samples_cdf=[law.cdf(own)], **options)


class Foreign:
    """Matches no built-in family."""

    def __init__(self, *parameters, methods=("logpdf", "cdf", "sf", "ppf")):
        for name in methods:
            setattr(self, name, getattr(stats.norm(*parameters), name))


def widened_p_values(means, new, scale, y, values, score, side):
    """The rule written out, for one candidate in each row."""
    n, old, law = means.shape[1], stats.norm(means), stats.norm(new, scale)
    train = [(old.logpdf(y[:n]), old.cdf(y[:n]), old.sf(y[:n]))]
    own = law.logpdf(values), law.cdf(values), law.sf(values)
    chosen = {"both": [1, 2], "lower": [1], "upper": [2]}[side]
    credible = len(chosen) * np.min([own[k].mean(axis=0) for k in chosen], axis=0)
    if score == "loo" and side == "both":
        given = [train[0][0]], [own[0][..., None]]
        ranks = [oracles.log_ranks(*given, score=s)[:, 0] for s in ("loo", "posterior")]
    else:
        scores, candidates = oracles.tail_scores(train, [own], side=side)
        weights = softmax(own[0], axis=0)
        inner = np.min([weights.T @ train[0][k] for k in chosen], axis=0)
        its = np.min([(weights * own[k]).sum(axis=0) for k in chosen], axis=0)
        ranks = [1 + (a <= b[:, None]).sum(axis=1) for a, b in ((scores, candidates), (inner, its))]
    return np.maximum(np.max(ranks, axis=0) / (n + 1), credible)


@quiet
@settings(max_examples=24)
@given(
    st.integers(0, 999),
    st.sampled_from([many_parameters, latent_effects]),
    st.sampled_from([("loo", "both"), ("tail", "both"), ("loo", "upper"), ("tail", "lower")]),
    st.sampled_from([cbma.Normal, Foreign]),
)
def test_widened_p_values_follow_the_rule_and_sets_agree(seed, simulate, asked, family):
    (means, new, scale, y), (score, side) = simulate(seed), asked
    predictor, rows = fitted(means, y, score=score), [family(new, scale)]
    spread = np.hypot(new.std(axis=0), scale)
    grid = new.mean(axis=0)[:, None] + spread[:, None] * np.linspace(-5, 5, 41)
    p = predictor.p_values(rows, grid, side=side)
    expected = [widened_p_values(means, new, scale, y, at, score, side) for at in grid.T]
    np.testing.assert_allclose(p, np.transpose(expected), atol=1e-9)
    sets = predictor.predict_set(rows, side=side, alpha=0.2)
    assert_matches_mask(sets, grid, p > 0.2, 1e-3)
    np.testing.assert_array_equal(predictor.predict_set(rows, grid, side=side).mask, p > 0.1)
    alone = predictor.predict_set([family(new[:, 1:2], scale)], side=side, alpha=0.2)
    np.testing.assert_allclose(alone.intervals(0), sets.intervals(1), atol=1e-3)


@quiet
@pytest.mark.parametrize("simulate", [many_parameters, latent_effects])
@pytest.mark.parametrize("form", ["family", "arrays", "no cdf"])
def test_the_default_covers_where_either_score_alone_fails(simulate, form):
    hits, plain = [], []
    for seed in range(12):
        means, new, scale, y = simulate(seed, m=40)
        predictor, grid = fitted(means, y), np.linspace(-40, 40, 161)
        rows = Foreign(new, scale, methods=("logpdf", "ppf")) if form == "no cdf" else None
        if form == "arrays":
            rows = stats.norm.logpdf(grid, new[..., None], scale)
        rows, grid = (
            cbma.Normal(new, scale) if rows is None else rows,
            grid if form == "arrays" else None,
        )
        sets = predictor.predict_set([rows], grid)
        if grid is None:
            accepted = predictor.p_values([rows], y[24:, None])[:, 0] > 0.1
            np.testing.assert_array_equal(sets.contains(y[24:]), accepted)
        else:
            np.testing.assert_array_equal(sets.mask, predictor.p_values([rows], grid) > 0.1)
            assert (sets.mask >= predictor.credible_set([rows], grid).mask).all()
        assert np.isfinite(sets.size).all()
        hits.append(sets.contains(y[24:]).mean())
        given = (
            [stats.norm.logpdf(y[:24], means)],
            [stats.norm.logpdf(y[24:], new, scale)[..., None]],
        )
        plain.append(np.mean(oracles.log_ranks(*given, score="loo") > 2))
    assert np.mean(plain) < 0.7 < 0.87 < np.mean(hits)


@quiet
def test_arrays_that_do_not_span_the_predictions_reject_nothing():
    means, new, scale, y = latent_effects(0)
    arrays = [stats.norm.logpdf([[30.0]], new[..., None], scale)]
    assert fitted(means, y).p_values(arrays).tolist() == [[1.0]] * 3


@quiet
def test_widened_counts_and_classes_hold_their_credible_sets():
    rng = np.random.default_rng(0)
    effects, new = rng.normal(0, 2, (60, 30)), rng.normal(0, 0.3, (60, 4))
    for law, y, grid in (
        (lambda z: cbma.Poisson(np.exp(1 + z / 2)), rng.poisson(3, 30), np.arange(40)),
        (lambda z: cbma.Bernoulli(logit=z + 1), rng.integers(0, 2, 30), np.arange(2)),
    ):
        predictor = cbma.from_loglik([law(effects).log_prob(y)])
        sets, credible = predictor.predict_set([law(new)]), predictor.credible_set([law(new)])
        held = np.transpose([sets.contains(value) for value in grid])
        np.testing.assert_array_equal(held, predictor.p_values([law(new)], grid) > 0.1)
        assert (held >= np.transpose([credible.contains(value) for value in grid])).all()


def test_one_warning_says_why_and_the_papers_score_is_never_widened():
    means, new, scale, y = latent_effects(0)
    rows = [cbma.Normal(new, scale)]
    for call in (lambda p: p.predict_set(rows), lambda p: p.predict_quantiles(rows, [0.2, 0.8])):
        with pytest.warns(cbma.LowESSWarning, match=r"widened, since \d+ of the 24") as caught:
            call(fitted(means, y))
        assert len(caught) == 1
    with pytest.warns(cbma.EmptySetWarning):
        assert not fitted(means, y, score="posterior").predict_set(rows).size.any()


def test_a_sound_fit_gets_no_warning():
    for seed in range(5):
        means, new, scale, y = many_parameters(seed, n=30, parameters=5, m=20, draws=4000)
        assert fitted(means, y).predict_set([cbma.Normal(new, scale)]).n_pieces.max() == 1


def models_of(problem):
    return [
        cbma.Model(lambda X, fit=fit: cbma.Normal(fit.loc(X), fit.sigma), evidence)
        for fit, evidence in zip(problem.fits, problem.evidence, strict=True)
    ]


@pytest.mark.parametrize("score", ["loo", "posterior"])
@pytest.mark.parametrize("kind", ["models", "loglik", "linear", "learned", "fixed"])
def test_any_score_gives_the_tail_scores_bounds(kind, score):
    problem = regression(1, n=45, draws=(2000, 2000))
    X, y, new = problem.X, problem.y, problem.X_new
    if kind == "loglik":
        new = [cbma.Normal(fit.loc(new), fit.sigma) for fit in problem.fits]
    cdfs = [stats.norm.cdf(y, fit.loc(X), fit.sigma) for fit in problem.fits]
    build = {
        "models": lambda s: cbma.from_models(models_of(problem), X, y, score=s),
        "loglik": lambda s: cbma.from_loglik(problem.train, [0, -1], samples_cdf=cdfs, score=s),
        "linear": lambda s: cbma.from_linear(X, np.exp(y), transforms=[None, "log"], score=s),
    }.get(kind) or (
        lambda s: cbma.from_data(X, y, learn=kind == "learned", score=s.replace("posterior", "loo"))
    )
    own, tail = build(score), build("tail")
    for model in (None, 0):
        found, expected = (p.predict_quantiles(new, [0.1, 0.5], model=model) for p in (own, tail))
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert_same_sets(*(p.predict_set(new, side="upper") for p in (own, tail)), atol=1e-6)
    np.testing.assert_array_equal(*(p.p_values(new, [1, 2], side="lower") for p in (own, tail)))
    assert own.score != "tail"


def test_quantiles_from_log_likelihoods_alone_name_samples_cdf():
    problem = regression(0, draws=(400,))
    with pytest.raises(ValueError, match=r"Quantiles.*samples_cdf"):
        cbma.from_loglik(problem.train).predict_quantiles([cbma.Normal(0, 1)], 0.5)


def test_draws_of_log_y_are_not_taken_for_y():
    rng = np.random.default_rng(0)
    y = rng.lognormal(3, 0.3, 40)
    law = cbma.Normal(rng.normal(np.log(y).mean(), 0.05, (2000, 1)), 0.3)
    right = cbma.Model(lambda X: cbma.Normal(y.mean(), y.std()))
    for models in ([cbma.Model(lambda X: law)], [right, cbma.Model(lambda X: law)]):
        with pytest.raises(ValueError, match=r"not on the scale.*which log y is not"):
            cbma.from_models(models, y, y, model_probs=np.ones(len(models)) / len(models))
    with pytest.warns(cbma.InputWarning, match="such as log y"):
        cbma.from_loglik([law.logpdf(10 * y)]).predict_set([law])


@quiet
def test_a_wrong_model_of_the_right_y_is_not_refused():
    y = np.r_[np.arange(39.0) % 3 + 1, 1e5]
    rate = np.random.default_rng(0).gamma(40, 1 / y.sum(), (200, 1))
    assert len(cbma.from_models([cbma.Model(lambda X: cbma.Gamma(1, rate))], y, y).model_probs) == 1


def grouped_problem():
    rng = np.random.default_rng(0)
    train = pd.DataFrame({"x": rng.normal(size=60), "g": pd.Categorical(list("abc") * 20)})
    train = train.assign(y=train.x + rng.normal(size=60), unit=1.0)
    slope, effects = rng.normal(1, 0.1, (2000, 1)), rng.normal(0, 0.2, (2000, 3))
    models = {
        "flat": lambda X: cbma.Normal(effects[:, :1] + np.zeros(len(X)), 1.5),
        "line": lambda X: cbma.Normal(slope * (X["x"] * X["unit"]).to_numpy(), 1),
        "grouped": lambda X: cbma.Normal(effects[:, X["g"].cat.codes], 1.5),
    }
    return {name: cbma.Model(own, -80.0) for name, own in models.items()}, train


def test_new_rows_need_only_what_the_models_in_use_read():
    models, train = grouped_problem()
    whole, named = (cbma.from_models(models, train, y) for y in (train["y"], "y"))
    expected = whole.predict_set(train[:2])
    for new in (train[:2].drop(columns="y"), train[:2].assign(y=np.nan)):
        for predictor in (whole, named):
            assert_same_sets(predictor.predict_set(new), expected)
    stranger = train[:2].assign(g="z")
    for model, new in (("line", stranger), ("flat", {"g": ["z", "z"]})):
        assert_same_sets(*(whole.predict_set(rows, model=model) for rows in (new, train[:2])))
    weightless = cbma.from_models(models, train, "y", prior_probs=[1, 1, 0])
    np.testing.assert_array_equal(weightless.predict(stranger), weightless.predict(train[:2]))
    assert_same_sets(weightless.predict_set(stranger), weightless.predict_set(train[:2]))
    with pytest.raises(ValueError, match="unseen category 'z'"):
        whole.predict_set(stranger)
    # It is constant in the training rows, and read all the same.
    with pytest.raises(ValueError, match=r"lacks the column \['unit'\]"):
        whole.predict_set(train[["x", "g"]])


def test_linear_models_that_are_not_in_use_block_nothing():
    train = grouped_problem()[1].assign(z=np.cos(np.arange(60)))
    formulas = cbma.from_formulas({"line": "y ~ x", "grouped": "y ~ x + g", "flat": "y ~ 1"}, train)
    noisy = cbma.Linear(["z"], variance=lambda X: 1 + X["z"] ** 2)
    models = {"line": ["x"], "both": ["z", "x"], "flat": [], "noisy": noisy}
    matrix = cbma.from_linear(train[["z", "y", "x"]], "y", models)
    assert matrix.column_names == ["z", "x"]
    weightless = cbma.from_linear(train[["z", "x"]], train.y, models, prior_probs=[1, 0, 1, 0])
    asked = [(p, model) for p in (formulas, matrix) for model in ("line", "flat")]
    for predictor, model in [*asked, (weightless, None)]:
        for new in (train[:3].assign(g="z", z=np.nan), train[:3][["x"]]):
            sets = (predictor.predict_set(rows, model=model) for rows in (new, train[:3]))
            assert_same_sets(*sets, atol=1e-9)
    with pytest.raises(ValueError, match="lacks the column"):
        formulas.predict_set(train[["x"]])


def test_from_loglik_needs_only_the_models_in_use():
    problem = regression(0, draws=(2000, 2000))
    named = cbma.from_loglik(dict(zip("ab", problem.train, strict=True)), model_probs=[1, 0])
    expected = named.predict_set(problem.new, problem.grid)
    for new in ({"a": problem.new[0]}, [problem.new[0], np.nan * problem.new[1]]):
        assert_same_sets(named.predict_set(new, problem.grid), expected)
    with pytest.raises(ValueError, match="new lacks model 'b'"):
        named.predict_set({"a": problem.new[0]}, problem.grid, model="b")


@pytest.mark.parametrize("level", [0.05, [0.05, 0.2], np.float32(0.1)])
def test_a_level_is_not_taken_for_a_grid(level):
    x = np.arange(30.0)
    predictor = cbma.from_linear(x, np.sin(x) + x)
    for method in (predictor.predict_set, predictor.credible_set, predictor.individual_sets):
        with pytest.raises(ValueError, match="alpha="):
            method(x[:2], level)
    assert predictor.p_values(x[:2], level).shape == (2, np.size(level))
    with pytest.raises(TypeError, match="positional"):
        cbma.Online(cbma.from_linear, x, np.sin(x)).predict_set(x[:2], [0.0, 1.0])


def test_transformed_linear_models_predict_their_median():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 20)
    predictor = cbma.from_linear(x, (2 + x + rng.normal(0, 0.4, 20)) ** 2, transforms=[None, "log"])
    new = [0.0, 6.0]
    with warnings.catch_warnings(action="ignore"):
        middle = predictor.credible_set(new, alpha=1 - 1e-9).lower
    np.testing.assert_allclose(predictor.predict(new), middle, rtol=1e-6)


def test_samples_cdf_is_saved_under_any_score():
    means, new, scale, y = many_parameters(0, n=40, parameters=2, draws=2000)
    (predictor := fitted(means, y)).save(file := io.BytesIO())
    both = predictor, cbma.load(io.BytesIO(file.getvalue()))
    np.testing.assert_array_equal(
        *(p.predict_quantiles([cbma.Normal(new, scale)], 0.9) for p in both)
    )
