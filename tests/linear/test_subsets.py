"""Drawn subsets, terms and coefficients, against enumeration and against posterior draws."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import betaln, softmax

import cbma
from cbma.sklearn import CBMARegressor

NIG = cbma.NormalInverseGamma(2.0, 1.0, 1.0)


def table(seed, rows=50, width=11):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, width)) + 0.7 * rng.normal(size=(rows, 1))
    X = pd.DataFrame(X + np.arange(width), columns=[f"c{j}" for j in range(width)])
    return X, 12 + X.c0 - 0.5 * X.c1 + 0.25 * X.c2 + rng.normal(size=rows)


def untidy(seed):
    X, y = table(seed)
    level = np.random.default_rng(seed).integers(4, size=len(y))
    X = X.assign(c3=X.c0, c4=3.0, c5=X.c1 + X.c2, c6=np.array(list("abcd"))[level])
    return X.assign(c7=1.0 * (level == 2)), y + 0.4 * level


def literal_inclusion(X, y, a=1, b=1):
    """Under the g-prior, with one least-squares fit for each subset."""
    (n, d), centred = X.shape, y - y.mean()
    blocks = [pd.get_dummies(X[[name]]).to_numpy(float) for name in X]
    subsets, logs = np.array(list(itertools.product([0, 1], repeat=d))), []
    for subset in subsets:
        design = np.column_stack([np.ones(n), *itertools.compress(blocks, subset)])
        coef, _, rank, _ = np.linalg.lstsq(design, centred, rcond=1e-10)
        left = np.sum((centred - design @ coef) ** 2) / (centred @ centred)
        logs.append((n - rank) / 2 * np.log1p(n) - (n - 1) / 2 * np.log1p(n * left))
    sizes = subsets.sum(axis=1)
    return softmax(logs + betaln(a + sizes, b + d - sizes)) @ subsets


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([table, untidy]), st.sampled_from([1, 4]))
def test_inclusion_is_that_of_a_literal_enumeration(seed, make, b):
    X, y = make(seed)
    fit = cbma.from_linear(X, y, prior_probs=cbma.BetaBinomial(1, b))
    np.testing.assert_allclose(fit.inclusion_probs, literal_inclusion(X, y, 1, b), atol=0.02)


@pytest.mark.parametrize("make", [table, untidy])
@pytest.mark.parametrize(
    "options",
    [
        {"prior_probs": "uniform"},
        {"prior": NIG},
        {"prior": cbma.GPrior(500)},
        {"transforms": [None, "log"]},
        {"transforms": [None, 0.8], "prior": NIG},
        {"keep": ["c1"]},
    ],
    ids=str,
)
def test_draws_agree_with_all_subsets(make, options):
    X, y = make(1)
    X = X.assign(extra=np.sin(np.arange(len(y)))) if "keep" in options else X
    drawn = cbma.from_linear(X, y, **options)
    exact = cbma.from_linear(X, y, "all-subsets", **{"prior_probs": "beta-binomial"} | options)
    assert len(drawn.model_names) <= 256 < len(exact.model_names)
    np.testing.assert_allclose(drawn.inclusion_probs, exact.inclusion_probs, atol=0.02)
    found, wanted = drawn.predict_set(X[:10]), exact.predict_set(X[:10])
    np.testing.assert_allclose(found.lower, wanted.lower, atol=0.1 * wanted.size.mean())
    np.testing.assert_allclose(found.upper, wanted.upper, atol=0.1 * wanted.size.mean())


def test_order_units_and_threads_mean_nothing():
    X, y = untidy(2)
    X, y = X.drop(columns="c3").join(table(3, width=20)[0].add_prefix("n")), y.round()
    rows = np.random.default_rng(0).permutation(len(y))
    other = X.assign(c0=X.c0 * -1e6 + 5)[X.columns[::-1]]
    first = cbma.from_linear(X, y, n_threads=1).predict_set(X[:5])
    second = cbma.from_linear(other.iloc[rows], y.iloc[rows], n_threads=2).predict_set(other[:5])
    np.testing.assert_allclose([first.lower, first.upper], [second.lower, second.upper], rtol=1e-5)


@pytest.mark.parametrize("score", ["loo", "tail", "posterior"])
@pytest.mark.parametrize("prior", [cbma.GPrior(), NIG], ids=str)
def test_sets_agree_with_ranks_for_more_columns_than_rows(score, prior):
    X, y = table(4, rows=70, width=150)
    X, y, side = X - X.mean(), y + 3 * X.c0, np.arange(70) % 2
    fit = cbma.from_linear(X[:60], y[:60], prior=prior, score=score, groups=side[:60])
    assert fit.inclusion_probs[0] > 0.95 > 0.5 > fit.inclusion_probs[3:].max()
    values = y[60:].to_numpy() + np.linspace(-4, 4, 10)
    p_values = fit.p_values(X[60:], values[:, None], groups=side[60:])[:, 0]
    held = fit.predict_set(X[60:], groups=side[60:]).contains(values)
    assert held.tolist() == (p_values > 0.1).tolist()
    assert 0 < held.sum() < 10


def test_a_new_row_is_one_more_row():
    X, y = table(5, rows=40, width=30)
    y = y + np.random.default_rng(5).standard_t(2, 40)
    fits = (cbma.from_linear(X.drop(i), y.drop(i)) for i in range(40))
    held = [fit.predict_set(X.iloc[[i]]).contains(y[i])[0] for i, fit in enumerate(fits)]
    assert sum(held) >= 35


def test_a_file_keeps_the_subsets(monkeypatch):
    X, y = untidy(6)
    fit, file = cbma.from_linear(X.assign(k=y.index), y, keep="k", transforms="log"), io.BytesIO()
    fit.save(file)
    monkeypatch.delattr("cbma._linear.predictor.draw_subsets")
    for again in cbma.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit)):
        assert again.model_names == fit.model_names
        new = X.assign(k=3)
        np.testing.assert_array_equal(again.predict_set(new).upper, fit.predict_set(new).upper)
        pd.testing.assert_frame_equal(again.coefficients(), fit.coefficients())


def test_chains_that_never_agree_warn(monkeypatch):
    X, y = table(7, rows=60, width=14)
    # Either half of the columns gives the signal, but no mixture of the halves does.
    signal = X.iloc[:, :7].sum(axis=1)
    X["c13"] = signal - X.iloc[:, 7:13].sum(axis=1)
    X = X.join(table(8, rows=60, width=60)[0].add_prefix("n"))
    monkeypatch.setattr("cbma._linear.subsets._MOST_FLIPS", 10_000)
    fit = cbma.from_linear(X, 30 * signal + y)
    with pytest.warns(cbma.EvidenceWarning, match="chains still disagree"):
        fit.coefficients()


def test_a_column_of_levels_is_one_term():
    X, y = untidy(9)
    data = X[["c0", "c6"]].assign(two=np.where(X.c1 > 1, "u", "v"), y=y)
    terms = [c for k in range(4) for c in itertools.combinations(["c0", "c6", "two"], k)]
    formulas = [f"y ~ {' + '.join(own) or 1}" for own in terms]
    wanted = cbma.from_formulas(formulas, data, prior_probs="beta-binomial")
    priors = softmax(np.log(wanted.model_probs) - wanted.log_evidence)
    np.testing.assert_allclose(priors * 12, [3, 1, 1, 1, 1, 1, 1, 3])
    polars = pytest.importorskip("polars")
    for frame in data, data.astype({"c6": "category"}), polars.from_pandas(data):
        fit = cbma.from_linear(frame, "y", prior_probs="beta-binomial")
        np.testing.assert_allclose(fit.model_probs, wanted.model_probs)
        np.testing.assert_allclose(fit.predict_set(frame).upper, wanted.predict_set(data).upper)
        report = fit.coefficients()
        np.testing.assert_allclose(report, wanted.coefficients().loc[report.index], atol=1e-9)
    assert fit.column_names == ["c0", "c6", "two"]
    np.testing.assert_allclose(fit.predict(data.to_numpy()[:, :3]), fit.predict(data))
    with pytest.raises(ValueError, match="'c6' of new has the unseen category 'z' in row 0"):
        fit.predict_set(data.assign(c6="z"))


@pytest.mark.parametrize("options", [{}, {"prior": NIG}, {"transforms": "log"}], ids=str)
def test_coefficients_are_those_of_posterior_draws(options):
    X, y = untidy(10)
    fit = cbma.from_linear(X[["c0", "c1", "c2", "c3", "c6", "c8"]], y, **options)
    report, draws = fit.coefficients(alpha=0.2), fit.sample_posterior(200_000, rng=0).coef
    wanted = [draws.mean(0), draws.std(0), *np.quantile(draws, [0.1, 0.9], axis=0)]
    assert (np.abs(report.to_numpy().T[1:] - wanted) < 0.06 * draws.std(0)).all()
    np.testing.assert_allclose(report["inclusion"], (draws != 0).mean(0), atol=0.01)
    assert report.columns.name == ("log(y)" if "transforms" in options else "y")


def test_the_estimators_coefficients_give_its_predictions():
    X, y = untidy(11)
    model = CBMARegressor(keep=["c6"]).fit(X.assign(k=np.cos(y.index)), y)
    design = pd.get_dummies(X.assign(k=np.cos(y.index)), prefix_sep="[T.", drop_first=True)
    design = design[[name.removesuffix("]") for name in model.predictor_.coefficients().index]]
    predicted = model.predict(X.assign(k=np.cos(y.index)))
    np.testing.assert_allclose(design.to_numpy(float) @ model.coef_ + model.intercept_, predicted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["nope"]}, "keep has the column 'nope'"),
        ({"prior_probs": [0.5, 0.5]}, "the models are drawn"),
        ({"transforms": []}, "at least one entry"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cbma.from_linear(*table(0), **options)


def test_too_wide_a_table_is_refused():
    with pytest.raises(cbma.TooLargeError, match="past the limit of 50,000"):
        cbma.from_linear(np.zeros((5, 50_001)), np.arange(5))


def test_nearly_collinear_spectra_get_the_small_models_that_enumeration_favours():
    rng = np.random.default_rng(0)
    peaks = np.exp(-(np.subtract.outer(np.linspace(0, 1, 8), np.linspace(0, 1, 14)) ** 2) * 2)
    amounts = rng.normal(size=(60, 8))
    X = amounts @ peaks + 3e-6 * rng.normal(size=(60, 14))
    y = amounts[:, 3] - amounts[:, 4] + 0.1 * rng.normal(size=60)
    exact = cbma.from_linear(X, y, "all-subsets", prior_probs="beta-binomial").inclusion_probs
    np.testing.assert_allclose(cbma.from_linear(X, y).inclusion_probs, exact, atol=0.02)
