import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from problems import assert_same_sets
from scipy.special import boxcox  # noqa: F401

import cbma
from cbma import Linear

RNG = np.random.default_rng(0)
ALL = pd.DataFrame(
    {"x": RNG.uniform(1, 5, 46), "g": np.resize(["a", "b", "c"], 46), "idle": np.nan}
)
ALL["y"] = np.exp(0.3 * ALL.x + (ALL.g == "b") / 4 + 0.3 * RNG.normal(size=46))
DATA, NEW = ALL[:40], ALL[40:].drop(columns="y")
MATRIX = np.column_stack([ALL.x, ALL.g == "b", ALL.g == "c"])


@pytest.mark.parametrize("prior", [cbma.GPrior(), cbma.NormalInverseGamma(3, 2, 1)], ids=repr)
@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        pl.from_pandas,
        dict,
        pd.DataFrame.convert_dtypes,
        lambda f: f.astype({"g": "category"}),
    ],
)
def test_formulas_equal_the_same_models_by_hand(prior, form):
    formulas = ["y ~ 1", "y ~ x", "np.log(y) ~ x + C(g)", "np.sqrt(y) ~ g", "boxcox(y, -0.5) ~ x"]
    models = [[], [0], Linear([0, 1, 2], "log"), Linear([1, 2], "sqrt"), Linear([0], -0.5)]
    predictor = cbma.from_formulas(formulas, form(DATA), prior=prior)
    by_hand = cbma.from_linear(MATRIX[:40], DATA.y, models, prior=prior)
    assert predictor.model_names == formulas
    np.testing.assert_allclose(predictor.log_evidence, by_hand.log_evidence)
    for new in (NEW, form(NEW)):
        assert_same_sets(predictor.predict_set(new), by_hand.predict_set(MATRIX[40:]), atol=1e-8)
    assert_same_sets(
        predictor.predict_set(form(NEW[:1])), by_hand.predict_set(MATRIX[40]), atol=1e-8
    )


def test_spellings_of_one_model_have_one_evidence():
    formulas = ["np.log(y) ~ g + x", "np.log10(Q('y')) ~ 0 + C(g) + standardize(x)"]
    np.testing.assert_allclose(cbma.from_formulas(formulas, DATA).model_probs, 0.5)


def test_the_callers_variables_are_captured_and_pickled():
    def bend(x):
        return np.abs(x - 3)

    knots = [2.5]
    predictor = cbma.from_formulas(
        {"bent": "y ~ bend(x)", "spline": "y ~ bs(x, knots=knots)"}, DATA
    )
    before = predictor.predict_set(DATA)
    knots[0] = 4
    assert_same_sets(pickle.loads(pickle.dumps(predictor)).predict_set(DATA), before)
    assert_same_sets(predictor.predict_set(DATA[3:5]), before[3:5])


def test_an_intercept_alone_and_no_rows():
    assert list(cbma.from_formulas("y ~ 1", DATA).predict_set(NEW).to_frame().index) == list(
        NEW.index
    )
    assert len(cbma.from_formulas("y ~ x + g", DATA).predict_set(NEW[:0])) == 0


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (["np.log1p(y) ~ x"], "Jacobian"),
        (["np.log(y + 1) ~ x"], "Jacobian"),
        (["I(y ** 2) ~ x"], "Jacobian"),
        (["y ~ g", "x ~ g"], "share one response"),
        (["~ x"], "exactly one response"),
        (["y ~ x +"], "cannot be read"),
        (["y ~ missing"], "missing"),
        (["z ~ x"], r"lacks the column \['z'\]"),
        (["y ~ idle"], "'idle' of data has NaN .* row 0"),
        (["y ~ np.log(x - 3)"], r"NaN .* column 'np.log\(x - 3\)'"),
        (["y ~ I(x - x.mean())"], "depends on other rows"),
        (["y ~ outside"], "not a column of data"),
        ([], "empty"),
    ],
)
def test_bad_formulas(formulas, message):
    outside = np.arange(40.0)  # noqa: F841
    with pytest.raises(ValueError, match=message):
        cbma.from_formulas(formulas, DATA)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.assign(g=list("abcazb")), "unseen category 'z' in row 4.*clusters="),
        (NEW.assign(g=["a", None, "a", "a", "a", "a"]), "missing .* row 1"),
        (NEW.assign(x=[1, 1, np.nan, 1, 1, 1]), "NaN .* row 2"),
        (NEW[["x"]], r"lacks the column \['g'\]"),
    ],
)
def test_no_new_row_is_dropped(new, message):
    with pytest.raises(ValueError, match=message):
        cbma.from_formulas(["y ~ x + C(g)"], DATA).predict_set(new, working_memory=2e-3)
