"""importance, effect, left_out and unusual, and y as a column of X."""

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from problems import assert_same_sets

import cbma

matplotlib.use("agg")


def homes(n=150, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"age": rng.uniform(18, 90, n), "u": rng.normal(size=n), "v": rng.normal(size=n)}
    )
    X["town"], X["idle"] = rng.choice(["Ely", "Rye", "Deal"], n), rng.normal(size=n)
    X["sold"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 6, n), unit="D")
    return X, (
        10 + X["u"] * X["v"] + 1.5 * (X["town"] == "Rye") + 0.1 * rng.normal(size=n)
    ).to_numpy()


X, Y = homes()
FIT = cbma.from_data(X, Y)


@pytest.mark.parametrize("kind", ["learned", "fixed", "count", "class"])
def test_importance_finds_a_product_and_takes_levels_together(kind):
    rows, y = homes(400)
    y = {"count": np.rint(3 * y), "class": y > 10.5}.get(kind, y)
    outcome = kind if kind in ("count", "class") else "number"
    shares = cbma.from_data(
        rows, y, outcome=outcome, learn=kind != "fixed", set_aside=False
    ).importance()
    assert set(shares.index[:3]) == {"u", "v", "town"}
    assert shares.is_monotonic_decreasing
    assert shares.sum() == pytest.approx(1)
    assert shares[3:].sum() < 0.15


def test_importance_is_each_columns_total_variance_whatever_the_order():
    # Each of u and v changes 1 of the variance, and the town 1.5^2 * 2 / 9.
    np.testing.assert_allclose(FIT.importance()[["u", "v", "town"]], [0.4, 0.4, 0.2], atol=0.07)
    other = cbma.from_data(X.iloc[::-1, ::-1], Y[::-1]).importance()
    np.testing.assert_allclose(other[X.columns], FIT.importance()[X.columns], atol=1e-6)
    with pytest.warns(cbma.InputWarning, match="blank"):
        assert cbma.from_data(X.assign(none=np.nan), Y).importance()["none"] == 0
    assert cbma.from_data(np.ones((9, 1)), Y[:9]).importance().to_dict() == {"x0": 0}


@pytest.mark.filterwarnings("ignore:The new rows are unlike")
@pytest.mark.parametrize(
    ("column", "values", "count"),
    [
        ("u", None, 25),
        ("town", None, 3),
        ("sold", None, 6),
        ("u", [np.nan, 2], 2),
        ("town", "Ayr", 1),
    ],
)
def test_an_effect_is_the_mean_prediction_with_that_value_in_every_row(column, values, count):
    for kind in (None, "mean"):
        effect = FIT.effect(column, values, kind=kind)
        assert (len(effect), effect.index.name) == (count, column)
        expected = [
            FIT.predict(X.assign(**{column: v}), kind=kind).mean() for v in effect.index[:3]
        ]
        np.testing.assert_allclose(effect["predicted"][:3], expected)


def test_an_effect_on_classes_gives_their_probabilities():
    fit = cbma.from_data(X, np.where(Y > 10.7, "dear", "cheap"))
    effect = fit.effect("town")
    assert effect["predicted"].to_dict() == {"Deal": "cheap", "Ely": "cheap", "Rye": "dear"}
    expected = fit.predict_proba(X.assign(town="Rye")).mean(axis=0)
    np.testing.assert_allclose(effect.loc["Rye", fit.classes].astype(float), expected)


def test_a_bad_effect_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'town'"):
        FIT.effect("twon")
    with pytest.raises(TypeError, match="'u' of values has 'many'"):
        FIT.effect("u", ["many"])
    for values in ([], [np.inf]):
        with pytest.raises(ValueError, match="values"):
            FIT.effect("u", values)


@pytest.mark.filterwarnings("ignore:.*set aside")
@pytest.mark.parametrize("set_aside", [True, False])
def test_the_least_p_values_are_the_tripled_prices(set_aside):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 8))
    y = np.exp(12 + 0.3 * rows[:, 0] + 0.1 * rows[:, 3] * rows[:, 4] + 0.08 * rng.normal(size=300))
    y[:6] *= 3
    audit = cbma.from_data(rows, y, set_aside=set_aside).left_out()
    assert sorted(audit.nsmallest(6, "p_value").index) == list(range(6))


@pytest.mark.parametrize(
    ("change", "column", "reason"),
    [
        ({"age": -400}, "age", "far below the training range, 18"),
        ({"age": -5}, "age", "far below"),
        ({"age": 450, "u": None}, "age", "far above"),
        ({"sold": pd.Timestamp("2031-01-01")}, "sold", "2020-01-01T00:00:00 to 2020-01-06"),
        ({"town": "Dael"}, "town", "unseen level 'Dael'"),
        ({"town": "Deall"}, "town", "Is it 'Deal'?"),
        ({"town": None}, "town", "is missing"),
        ({"v": np.nan}, "v", "is missing"),
        (dict.fromkeys(X.columns), "age", "as every other column is"),
    ],
    ids=str,
)
def test_one_unusual_row_is_named_alone_and_in_a_batch(change, column, reason):
    row = X.iloc[0].to_dict() | change
    batch = pd.DataFrame([X.iloc[1].to_dict(), row], index=["first", "second"])
    assert FIT.unusual(batch)["unusual"].to_dict() == {"first": False, "second": True}
    for found in (FIT.unusual(row), FIT.unusual(batch), FIT.unusual(pl.from_pandas(batch))):
        assert found["column"].iloc[-1] == column
        assert reason in found["reason"].iloc[-1]


def test_what_the_training_rows_often_have_is_ordinary():
    def untidy(seed):
        (rows, y), rng = homes(200, seed), np.random.default_rng(seed)
        rows["agent"] = pd.Categorical(rng.integers(0, 300, 200).astype(str))
        return rows.assign(u=rows["u"].mask(rng.random(200) < 0.1), idle=np.exp(rows["idle"])), y

    fit = cbma.from_data(*untidy(0), set_aside=False)
    assert np.mean([fit.unusual(untidy(seed)[0])["unusual"] for seed in range(1, 6)]) < 0.02
    assert fit.unusual(untidy(1)[0][:0]).shape == (0, 3)


def test_y_may_name_a_column_which_new_rows_may_hold():
    whole, expected = X.assign(price=Y), FIT.predict_set(X[:3])
    for frame in (whole, pl.from_pandas(whole), whole.to_dict("list")):
        fit = cbma.from_data(frame, "price")
        for new in (X[:3], whole[:3].assign(price=np.nan)):
            assert_same_sets(fit.predict_set(new), expected, 1e-9)
    assert "price" not in fit.importance()
    assert cbma.from_data(whole, "town").classes.tolist() == ["Deal", "Ely", "Rye"]
    for arguments, options, message in [
        ((whole, "cost"), {}, "y='cost' is not a column"),
        ((whole, "town"), {"groups": "town"}, "y is the column 'town'"),
        ((whole[["price"]], "price"), {}, "no columns to predict from"),
    ]:
        with pytest.raises(ValueError, match=message):
            cbma.from_data(*arguments, **options)


def test_the_plots_draw_the_reports():
    bars = cbma.plot.importance(FIT, top=3).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars[:3]], FIT.importance()[:3])
    for column in ("u", "town", "sold"):
        [line] = cbma.plot.effect(FIT, column).lines
        np.testing.assert_allclose(line.get_ydata(), FIT.effect(column)["predicted"])
    classes = cbma.from_data(X, np.where(Y > 10.7, "dear", "cheap"))
    assert [line.get_label() for line in cbma.plot.effect(classes, "town").lines] == [
        "cheap",
        "dear",
    ]
    for fit in (FIT, classes):
        marked = [int(text.get_text()) for text in cbma.plot.left_out(fit, top=2).texts]
        assert marked == list(fit.left_out().nsmallest(2, "p_value").index)
    matplotlib.pyplot.close("all")


def test_a_dict_of_columns_has_no_index_to_quarrel_with_ys():
    backward = pd.Series(Y, index=np.arange(len(Y))[::-1])
    assert_same_sets(
        cbma.from_data(X.to_dict("list"), backward).predict_set(X[:3]), FIT.predict_set(X[:3]), 1e-9
    )
