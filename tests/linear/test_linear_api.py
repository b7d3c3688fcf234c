"""from_linear: evidences, fits, model spaces, posterior summaries and inputs."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from problems import assert_same_sets
from scipy import integrate, special, stats

import cbma
from cbma import Linear

RNG = np.random.default_rng(0)
X, X_NEW = np.split(RNG.integers(0, 9, (45, 3)).astype(float), [40])
Y = np.round(20 + X @ [2, -1, 0] + 2 * RNG.normal(size=40))
FRAME, NEW_FRAME = (pd.DataFrame(rows, columns=list("abc")) for rows in (X, X_NEW))
CLEAN = cbma.from_linear(X, Y).predict_set(X_NEW)


def variance(X):
    return 1 + np.asarray(X)[:, 0]


@pytest.mark.parametrize("weighted", [False, True])
def test_the_g_priors_evidence_equals_quadrature(weighted):
    x, y, g = X[:7, 0], Y[:7], 5.0
    u = 1 + x if weighted else np.ones(7)
    centred = x - np.average(x, weights=1 / u)
    shape = np.diag(u) + g * np.outer(centred, centred) / np.sum(centred**2 / u)
    intercepts, log_variances = np.linspace(-100, 150, 5001), np.linspace(-4, 10, 141)
    likelihood = [
        stats.multivariate_normal.pdf(y - intercepts[:, None], cov=np.exp(v) * shape)
        for v in log_variances
    ]
    expected = np.log(
        integrate.simpson(integrate.simpson(likelihood, x=intercepts), x=log_variances)
    )
    model = Linear([0], variance=variance if weighted else None)
    predictor = cbma.from_linear(X[:7], y, [model], prior=cbma.GPrior(g))
    assert predictor.log_evidence.item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "prior", [cbma.GPrior(1e12), cbma.NormalInverseGamma(1e6, 1e-9, 1e-9)], ids=repr
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_flat_prior_gives_least_squares(prior, weighted):
    weights = (lambda X: 1 / variance(X)) if weighted else (lambda X: np.ones(len(X)))
    fit = sm.WLS(Y, sm.add_constant(X), weights(X)).fit()
    expected = fit.get_prediction(sm.add_constant(X_NEW), weights=weights(X_NEW))
    predictor = cbma.from_linear(
        X, Y, [Linear([0, 1, 2], None, variance if weighted else None)], prior=prior
    )
    np.testing.assert_allclose(predictor.predict(X_NEW), expected.predicted_mean, rtol=1e-9)
    # These priors spend no degrees of freedom on the slopes.
    df = 39 if isinstance(prior, cbma.GPrior) else 40
    half_width = stats.t.ppf(0.95, df) * expected.se_obs * np.sqrt(fit.df_resid / df)
    np.testing.assert_allclose(predictor.credible_set(X_NEW).size, 2 * half_width, rtol=1e-7)


def likelihood(draws, rows):
    return cbma.Normal(draws.intercept[:, None] + draws.coef @ rows.T, draws.sigma[:, None])


def test_from_loglik_on_these_draws_converges_to_the_exact_sets():
    exact = cbma.from_linear(X, Y, [[0], [0, 1], [0, 1, 2]], prior=cbma.NormalInverseGamma(5, 2, 4))
    truth, errors = exact.predict_set(X_NEW), []
    for count in (1000, 100_000):
        draws = [exact.sample_posterior(count, model=k, rng=k) for k in range(3)]
        sampled = cbma.from_loglik([likelihood(d, X).logpdf(Y) for d in draws], exact.log_evidence)
        sets = sampled.predict_set([likelihood(d, X_NEW) for d in draws])
        errors.append(np.abs(np.r_[sets.lower - truth.lower, sets.upper - truth.upper]).mean())
    assert errors[1] < errors[0] / 3
    assert errors[1] < 0.002 * truth.size.mean()


@pytest.mark.parametrize("prior", [cbma.GPrior(3), cbma.NormalInverseGamma(5, 2, 4)], ids=repr)
def test_credible_sets_hold_the_mass_of_the_posterior_draws(prior):
    wide, wide_new = (np.column_stack([rows, 2 * rows[:, 0]]) for rows in (X, X_NEW))
    models = [
        Linear(columns, t) for columns in ([0, 1], [0, 1, 3]) for t in (None, "log", "sqrt", -0.5)
    ]
    # Priors that undo the evidences give every transform a share of the draws.
    evidence = cbma.from_linear(wide, Y, models, prior=prior).log_evidence
    predictor = cbma.from_linear(
        wide, Y, models, prior=prior, prior_probs=special.softmax(-evidence)
    )
    draws, sets = (
        predictor.sample_posterior(80_000, rng=1),
        predictor.credible_set(wide_new, alpha=0.4),
    )
    z = draws.intercept[:, None] + draws.coef @ wide_new.T
    z += draws.sigma[:, None] * np.random.default_rng(2).normal(size=z.shape)
    for ends, level in ((sets.lower, 0.2), (sets.upper, 0.8)):
        transformed = np.array([ends, np.log(ends), np.sqrt(ends), special.boxcox(ends, -0.5)])
        below = (z < transformed[draws.model % 4]).mean(axis=0)
        np.testing.assert_allclose(below, level, atol=4 * np.sqrt(0.16 / 80_000))


def test_a_credible_set_is_unbounded_where_a_negative_power_leaves_mass_at_infinity():
    predictor = cbma.from_linear(X, np.exp(Y / 5), [Linear([], -1)])
    sets = predictor.credible_set(X_NEW[0])
    assert 0 < sets.lower.item() < sets.upper.item() == np.inf


def test_model_spaces():
    assert cbma.from_linear(FRAME, Y, "nested").model_names == [
        "y ~ 1",
        "y ~ a",
        "y ~ a + b",
        "y ~ a + b + c",
    ]
    assert len(set(cbma.from_linear(X, Y, "all-subsets").model_names)) == 8
    crossed = cbma.from_linear(FRAME, Y, [["b"], [0, "c"]], transforms=[None, "log"])
    assert crossed.model_names == ["y ~ b", "y ~ a + c", "log(y) ~ b", "log(y) ~ a + c"]


@pytest.mark.parametrize(("width", "count"), [(0, 1), (10, 1024)])
def test_the_default_is_all_subsets_of_a_few_columns(width, count):
    wide = np.random.default_rng(1).normal(size=(41, width))
    predictor = cbma.from_linear(wide[:40], Y)
    assert len(predictor.model_names) == count
    assert predictor.predict_set(wide[40:]).size.item() > 0


def test_model_priors_and_summaries():
    uniform = cbma.from_linear(FRAME, Y)
    sized = cbma.from_linear(FRAME, Y, prior_probs="beta-binomial")
    sizes = np.array([0, 1, 1, 1, 2, 2, 2, 3])
    expected = uniform.model_probs / special.comb(3, sizes)
    np.testing.assert_allclose(sized.model_probs, expected / expected.sum())
    sparse = cbma.from_linear(FRAME, Y, prior_probs=cbma.BetaBinomial(1, 9))
    expected = uniform.model_probs * stats.betabinom.pmf(sizes, 3, 1, 9) / special.comb(3, sizes)
    np.testing.assert_allclose(sparse.model_probs, expected / expected.sum())
    has = [[column in name[3:] for name in uniform.model_names] for column in uniform.column_names]
    np.testing.assert_allclose(uniform.inclusion_probs, has @ uniform.model_probs)
    assert uniform.summary().index[0] == "y ~ a + b"
    assert uniform.summary()["probability"].sum() == pytest.approx(1)
    each = [uniform.predict(X_NEW, model=name) for name in uniform.model_names]
    np.testing.assert_allclose(uniform.predict(X_NEW), uniform.model_probs @ each)


FORMS = {
    "float32": lambda a: a.astype(np.float32),
    "int8": lambda a: a.astype(np.int8),
    "lists": np.ndarray.tolist,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "pandas": pd.DataFrame,
    "nullable": lambda a: pd.DataFrame(a).astype("Int64"),
    "object": lambda a: pd.DataFrame(a).astype(object),
    "polars": pl.DataFrame,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    convert = FORMS[form]
    assert_same_sets(cbma.from_linear(convert(X), convert(Y)).predict_set(convert(X_NEW)), CLEAN)


def test_boolean_columns():
    flags = FRAME.assign(c=(FRAME.c > 4).astype("boolean"), b=FRAME.b > 4)
    expected = cbma.from_linear(flags.astype(float), Y).predict_set(flags.astype(float))
    assert_same_sets(cbma.from_linear(flags, Y).predict_set(flags), expected)


def test_new_rows_are_matched_by_name():
    predictor = cbma.from_linear(FRAME, Y)
    shuffled = NEW_FRAME[["c", "a", "b"]].assign(note="text").set_axis(list("vwxyz"))
    for new in (shuffled, pl.from_pandas(shuffled), X_NEW, dict(NEW_FRAME)):
        assert_same_sets(predictor.predict_set(new), CLEAN)
    assert list(predictor.predict_set(shuffled).to_frame().index) == list("vwxyz")
    for row in (X_NEW[1], shuffled.iloc[1], dict(NEW_FRAME.iloc[1])):
        assert_same_sets(predictor.predict_set(row), CLEAN[1])
    for none in (X_NEW[:0], NEW_FRAME[:0], []):
        assert len(predictor.predict_set(none)) == len(predictor.credible_set(none)) == 0
        assert predictor.p_values(none, [1, 2]).shape == (0, 2)


def test_columns_that_no_model_uses_are_not_needed():
    predictor = cbma.from_linear(FRAME.assign(c=np.nan, note="text"), Y, [["a"], ["a", "b"]])
    expected = cbma.from_linear(X, Y, [[0], [0, 1]]).predict_set(X_NEW)
    assert_same_sets(predictor.predict_set(NEW_FRAME[["b", "a"]]), expected)
    assert predictor.inclusion_probs[2:].tolist() == [0, 0]


def test_one_column_may_be_a_vector():
    expected = cbma.from_linear(X[:, :1], Y).predict_set(X_NEW[:, :1])
    assert_same_sets(cbma.from_linear(FRAME.a, Y).predict_set(NEW_FRAME.a), expected)
    assert_same_sets(cbma.from_linear(X[:, 0], Y).predict_set(X_NEW[0, 0]), expected[0])


def test_later_changes_to_the_inputs_do_not_reach_the_predictor():
    rows, y = X.copy(), Y.copy()
    predictor = cbma.from_linear(rows, y)
    rows[:], y[:] = 0, 0
    assert_same_sets(predictor.predict_set(X_NEW), CLEAN)
    alone = cbma.from_linear(X, Y, [[0]]).predict_set(X_NEW)
    assert_same_sets(predictor.predict_set(X_NEW, model="y ~ x0"), alone, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "y", "options", "message"),
    [
        (X.T, Y, {}, "transpose"),
        (X[:0], Y[:0], {}, "no rows"),
        (X, np.c_[Y, Y], {}, "one value a row"),
        (X, np.r_[Y[1:], np.inf], {}, r"y has \+inf in row 39"),
        (FRAME.mask(FRAME == 8).astype("Float64"), Y, {}, "NaN .* column '[abc]'"),
        (FRAME.assign(c=pd.Timestamp(0)), Y, {}, "Column 'c' of X .* times"),
        (FRAME[["a", "a"]], Y, {}, "two columns named 'a'"),
        (FRAME, pd.Series(Y)[::-1], {}, "different orders"),
        (X, np.full(40, 0.1), {}, "y is constant"),
        (X, Y * 1e170, {}, "Rescale y"),
        (X, np.r_[Y[1:], 0], {"transforms": ["log"]}, "positive y, but y is 0 in row 39"),
        (X, Y, {"transforms": [np.log]}, "Jacobian"),
        (X, Y, {"models": "best"}, "unknown"),
        (X, Y, {"models": []}, "at least one"),
        (X, Y, {"models": [0, 1]}, "must be a list"),
        (X, Y, {"models": [[3]]}, "column 3"),
        (X, Y, {"models": [[True, False, True]]}, "boolean"),
        (X, Y, {"models": [[0], Linear([0], intercept=False)]}, "improper"),
        (X, Y, {"models": [Linear([0], variance=lambda X: X[:, 0] - 9)]}, "must be positive"),
        (X, Y, {"prior": cbma.GPrior}, "prior must be"),
        (X, Y, {"prior_probs": [1, 2]}, "2 entries, but there are 8"),
        (
            np.zeros((40, 200)),
            Y,
            {"models": "all-subsets"},
            r"2\^200 models, past the limit of 16,384",
        ),
    ],
)
def test_bad_training_input(rows, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cbma.from_linear(rows, y, **options)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (X_NEW.T, "transpose"),
        (NEW_FRAME[["a", "b"]], r"lacks the column \['c'\]"),
        ([[1, 2, 3], [1, None, 3]], "NaN .* row 1, column 'b'"),
        ([[1, 2, 3], [1e300, 2, 3]], "overflows float64 in row 1"),
    ],
)
def test_bad_new_rows(new, message):
    with pytest.raises(ValueError, match=message):
        cbma.from_linear(FRAME, Y).predict_set(new)


def test_too_few_rows_for_alpha():
    with pytest.warns(cbma.AlphaWarning, match="at least 9 training rows"):
        assert np.isinf(cbma.from_linear(X[:8], Y[:8]).predict_set(X_NEW).size).all()


@pytest.mark.parametrize("score", ["posterior", "loo"])
def test_an_empty_set_gets_a_warning_under_every_score(score):
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 2, (60, 1))
    model = cbma.Linear([0], variance=lambda X: X[:, 0] ** 2)
    predictor = cbma.from_linear(X, X[:, 0] * (1 + rng.normal(size=60)), [model], score=score)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert predictor.predict_set([[10.0]]).n_pieces == 0
    assert [warning.category for warning in caught] == [cbma.EmptySetWarning]
