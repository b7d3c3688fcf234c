"""summary, left_out, predict and sample_predictive, for every kind of predictor."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from problems import each_kind_of_predictor, regression
from scipy import special, stats
from test_families import FAMILIES, log_density

import cbma
from cbma._evidence import Evidence

KINDS = each_kind_of_predictor()


@pytest.mark.parametrize("kind", KINDS)
def test_every_predictor_reports(kind):
    predictor, new, _ = KINDS[kind]
    assert predictor.summary()["probability"].sum() == pytest.approx(1)
    table = predictor.left_out()
    assert len(table) == 40
    assert table["p_value"].between(1 / 40, 1).all()
    if kind == "arrays":
        assert list(table) == ["p_value", "ess"]
        for call in (predictor.predict, lambda new: predictor.sample_predictive(new, 5)):
            with pytest.raises(TypeError, match=r"is an array.*needs a likelihood object"):
                call(new)
        return
    assert list(table)[:3] == ["y", "predicted", "p_value"]
    draws = predictor.sample_predictive(new, 4000, rng=0)
    assert draws.shape == (4000, 23)
    in_chunks = predictor.sample_predictive(new, 4000, rng=0, working_memory=1)
    if kind == "classes":
        np.testing.assert_array_equal(draws, in_chunks)
        np.testing.assert_allclose(
            (draws == "u").mean(axis=0), predictor.predict_proba(new)[:, 0], atol=0.04
        )
        with pytest.raises(ValueError, match="have no mean"):
            predictor.predict(new, kind="mean")
        return
    np.testing.assert_allclose(draws, in_chunks, 1e-7, 1e-7)
    spread = draws.std(axis=0)
    assert np.all(np.abs(draws.mean(axis=0) - predictor.predict(new, kind="mean")) < 0.15 * spread)
    assert np.all(
        np.abs(np.median(draws, axis=0) - predictor.predict(new, kind="median")) < 0.6 * spread
    )
    assert predictor.sample_predictive(new[:0], 3).shape == (3, 0)
    with pytest.raises(ValueError, match="kind must be"):
        predictor.predict(new, kind="mode")


@pytest.mark.parametrize("score", ["loo", "tail"])
@pytest.mark.parametrize("constructor", ["linear", "data", "classes"])
def test_exact_left_out_rows_equal_a_refit_without_each(constructor, score):
    problem = regression(3, n=16)
    X, y = pd.DataFrame(problem.X, index=[*"abcdefghijklmnop"]), np.exp(problem.y / 3)
    reference = {"reference": pd.DataFrame(regression(4).X), "widen": False, "set_aside": False}

    def fit(X, y):
        if constructor == "linear":
            options = {
                "transforms": [None, "log"],
                "prior": cbma.NormalInverseGamma(2, 1, 1),
                "score": score,
            }
            return cbma.from_linear(X, y, [[0], [0, 1]], **options)
        if constructor == "data":
            return cbma.from_data(X, y, score=score, **reference)
        return cbma.from_data(X, y, outcome="class", **reference)

    y = np.digitize(y, np.quantile(y, [0.35, 0.7])) if constructor == "classes" else y
    table = fit(X, y).left_out()
    assert table.index.equals(X.index)
    np.testing.assert_array_equal(table["y"], y)
    for i in range(0, 16, 3):
        without, row = fit(X.drop(X.index[i]), np.delete(y, i)), X.iloc[[i]]
        assert table["p_value"].iloc[i] == pytest.approx(without.p_values(row, [y[i]]).item())
        assert table["predicted"].iloc[i] == pytest.approx(without.predict(row).item(), rel=1e-4)


@pytest.mark.parametrize("score", ["posterior", "loo", "tail"])
def test_left_out_rows_from_draws_equal_importance_sampling(score):
    problem, groups = regression(5), np.arange(40) % 2
    log_weights = [np.random.default_rng(0).normal(size=len(f.beta)) for f in problem.fits]
    models = [
        cbma.Model(lambda X, fit=fit: cbma.Normal(fit.loc(X), fit.sigma), Evidence(e, 0.01), w)
        for fit, e, w in zip(problem.fits, problem.evidence, log_weights, strict=True)
    ]
    predictor = cbma.from_models(models, problem.X, problem.y, score=score, groups=groups)
    v = np.concatenate(
        [p * special.softmax(w) for p, w in zip(predictor.model_probs, log_weights, strict=True)]
    )
    loc = np.vstack([fit.loc(problem.X) for fit in problem.fits])
    law = stats.norm(loc, np.vstack([fit.sigma for fit in problem.fits]))
    weights = v[:, None] / law.pdf(problem.y)
    scores, weights = 1 / weights.sum(axis=0), weights / weights.sum(axis=0)
    if score == "tail":
        scores = 0.5 - np.abs((weights * law.cdf(problem.y)).sum(axis=0) - 0.5)
    table, same_group = predictor.left_out(), groups == groups[:, None]
    np.testing.assert_allclose(
        table["p_value"], ((scores <= scores[:, None]) & same_group).sum(axis=1) / 20
    )
    np.testing.assert_allclose(table["predicted"], (weights * loc).sum(axis=0))
    np.testing.assert_allclose(table["ess"], 1 / np.square(weights).sum(axis=0))
    summary = predictor.summary().loc[predictor.model_names]
    assert summary["n_draws"].tolist() == [400, 333, 257]
    assert summary["std_error"].tolist() == [0.01] * 3
    np.testing.assert_allclose(
        summary["ess"], [1 / np.square(special.softmax(w)).sum() for w in log_weights]
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_each_familys_draws_mean_and_median(name):
    rng, (ours, theirs, _) = np.random.default_rng(0), FAMILIES[name]
    a, s = rng.normal([-0.3, 0.6], 0.2, (60, 2)), np.exp(rng.normal(0.2, 0.1, (60, 1)))
    predictor, new = cbma.from_loglik(rng.normal(size=(60, 9))), ours(a, s)
    draws, law = predictor.sample_predictive(new, 20_000, rng=0), theirs(a, s)
    for value in np.quantile(draws, [0.1, 0.4, 0.8], method="lower"):
        if hasattr(law, "cdf"):
            expected = law.cdf(value).mean(axis=0)
        else:
            expected = sum(np.exp(log_density(law, c)).mean(axis=0) for c in range(int(value) + 1))
        np.testing.assert_allclose((draws <= value).mean(axis=0), expected, atol=0.015)
    if name.startswith("Categorical"):
        np.testing.assert_array_equal(predictor.predict(new), stats.mode(draws).mode)
        return
    errors = (predictor.predict(new, kind="mean") - draws.mean(axis=0)) / draws.std(axis=0)
    assert np.abs(errors).max() < 4 / 20_000**0.5
    median = predictor.predict(new, kind="median")
    assert np.all((draws <= median).mean(axis=0) > 0.485)
    assert np.all((draws < median).mean(axis=0) < 0.515)


def test_a_mean_that_does_not_exist_is_refused():
    predictor = cbma.from_loglik(np.random.default_rng(0).normal(size=(60, 9)))
    with pytest.raises(ValueError, match=r"no mean in row 0.*kind='median'"):
        predictor.predict(cbma.StudentT(1, np.zeros((60, 1)), 1))


@pytest.mark.parametrize(
    "constructor", [cbma.from_data, lambda X, y: cbma.from_linear(X, y, transforms=["log"])]
)
def test_means_of_a_skewed_y_add_up_where_medians_do_not(constructor):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    y = np.exp(x / 2 + rng.normal(size=2000))
    predictor, new = constructor(x[:1000], y[:1000]), x[1000:]
    truth = np.exp(new / 2 + 0.5).sum()
    assert predictor.predict(new, kind="mean").sum() == pytest.approx(truth, rel=0.1)
    assert predictor.predict(new, kind="median").sum() < 0.7 * truth


@pytest.mark.parametrize("constructor", [cbma.from_data, cbma.from_linear])
def test_a_total_has_the_uncertainty_of_the_fit(constructor):
    rng = np.random.default_rng(0)
    x = rng.normal(size=50)
    y = 3 * x + rng.normal(size=50)
    predictor = (
        constructor(x, y)
        if constructor is cbma.from_data
        else constructor(x, y, prior=cbma.GPrior(1e6))
    )
    draws = predictor.sample_predictive(np.full(500, x.mean()), 2000, rng=0)
    expected = draws[:, 0].std() * np.sqrt(500 + 500**2 / 50)
    assert 0.85 < draws.sum(axis=1).std() / expected < 1.4


def test_a_row_that_was_set_aside_conforms_least():
    problem = regression(0, n=80)
    y = np.where(np.arange(80) == 5, 1e6, problem.y)
    with pytest.warns(cbma.CBMAWarning):
        predictor = cbma.from_data(problem.X, y)
    row = predictor.left_out().loc[5]
    assert (row["y"], row["p_value"]) == (1e6, 1 / 80)
    assert row["predicted"] == pytest.approx(predictor.predict(problem.X[[5]]).item())


def test_ordered_labels_from_draws_keep_their_names():
    rng, names = np.random.default_rng(0), np.array(["low", "fair", "high"])
    x, slopes = rng.normal(size=80), rng.normal(3, 0.2, (300, 1))
    y = names[np.digitize(3 * x + rng.logistic(size=80), [-2, 2])]
    model = cbma.Model(lambda x: cbma.Ordinal(slopes * x, [-2, 2]))
    predictor, new = cbma.from_models(model, x, y, classes=names, score="tail"), [-3.0, 0, 3]
    np.testing.assert_array_equal(predictor.predict(new), names)
    np.testing.assert_array_equal(
        predictor.predict(da.from_array(np.array(new), 2)).compute(), names
    )
    assert set(predictor.sample_predictive([0.0], 200, rng=0).ravel()) == set(names)
    assert predictor.predict_set(new, side="lower").labels(2) == ["high"]
    table = predictor.left_out()
    np.testing.assert_array_equal(table["y"], y)
    assert (table["y"] == table["predicted"]).mean() > 0.6
