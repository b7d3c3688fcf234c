"""Labels win over positions, and a row's set is its own: what is refused, and what warns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import assert_same_sets
from scipy import special

import cbma
from cbma.sklearn import CBMARegressor

pytestmark = pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"a": RNG.uniform(1, 9, 60), "b": RNG.normal(size=60), "g": np.tile([0, 1, 2], 20)}
)
DATA["y"] = DATA.a + DATA.g + RNG.normal(size=60)
X, SLOPE, EFFECTS = (
    DATA[["a", "b"]],
    RNG.normal(1, 0.02, (200, 1)),
    RNG.normal([0, 1, 2], 0.1, (200, 3)),
)
BATCH_TERMS = [
    "a / a.max()",
    "a - a.min()",
    "a - a.mean()",
    "(a - a.mean()) / a.std()",
    "a.rank()",
    "1.0 * (a > a.median())",
    "a.clip(upper=a.quantile(0.97))",
    "g.astype('category').cat.codes",
    "a.cumsum()",
]


@pytest.mark.parametrize("order", ["as drawn", "sorted"])
@pytest.mark.parametrize("term", BATCH_TERMS)
def test_a_statistic_of_the_batch_is_refused_everywhere(term, order):
    data = DATA if order == "as drawn" else DATA.sort_values("a")

    def of(rows):
        return np.asarray(eval(term, dict(rows.items())), dtype=float)

    with pytest.raises(ValueError, match="depends on other rows"):
        cbma.from_formulas(f"y ~ I({term})", data)
    with pytest.raises(ValueError, match="each row on its own"):
        cbma.from_models([cbma.Model(lambda X: cbma.Normal(SLOPE * of(X), 1))], data, data.y)
    weighted = cbma.Linear(["a"], variance=lambda X: 1 + (9 + of(X)) ** 2)
    with pytest.raises(ValueError, match=r"variance function.*outside the function"):
        cbma.from_linear(data, data.y, [weighted])


def test_a_function_that_squeezes_a_lone_row_is_not_refused():
    def likelihood(X):
        return cbma.Normal(np.squeeze(SLOPE * X["a"].to_numpy()), 1)

    assert len(cbma.from_models([cbma.Model(likelihood)], DATA, DATA.y).predict_set(DATA[:2])) == 2


def test_a_series_with_a_misspelt_label_warns_or_is_refused():
    predictor = cbma.from_linear(X, DATA.y)
    with pytest.warns(cbma.InputWarning, match="read by position"):
        sets = predictor.predict_set(pd.Series({"a": 2.0, "B": 0.0}))
    assert_same_sets(sets, predictor.predict_set([2.0, 0.0]))
    with pytest.raises(ValueError, match=r"lacks the column.*Did you mean 'B'"):
        predictor.predict_set(pd.Series({"B": 0.0, "a": 2.0}))
    with pytest.warns(cbma.InputWarning, match="named 'b', but was read as the column 'a'"):
        cbma.from_linear(X[["a"]], DATA.y).predict_set(X.b)


@pytest.mark.parametrize(
    "new",
    [
        [{"b": 0.0, "a": 2.0}],
        np.array([(0.0, 2.0)], dtype=[("b", float), ("a", float)]),
        xr.DataArray([[0.0], [2.0]], {"column": ["b", "a"]}, ("column", "row")),
    ],
    ids=["records", "structured", "xarray"],
)
def test_every_named_form_is_matched_by_name(new):
    for predictor in (cbma.from_linear(X, DATA.y), cbma.from_formulas("y ~ a + b", DATA)):
        assert_same_sets(predictor.predict_set(new), predictor.predict_set({"a": 2.0, "b": 0.0}))


def test_an_array_after_a_formula_names_the_order_assumed():
    predictor = cbma.from_formulas("y ~ b + a", DATA)
    with pytest.warns(cbma.InputWarning, match=r"in the order \['b', 'a'\]"):
        sets = predictor.predict_set([[0.0, 2.0]])
    assert_same_sets(sets, predictor.predict_set({"a": 2.0, "b": 0.0}))


def test_a_reordered_index_warns_and_pairs_by_position():
    predictor, backward = cbma.from_linear(X, DATA.y, groups=DATA.g), DATA[::-1]
    sets = predictor.predict_set(X, groups=DATA.g)
    with pytest.warns(cbma.InputWarning, match="different orders"):
        covered = sets.contains(backward.y)
    np.testing.assert_array_equal(covered, sets.contains(backward.y.to_numpy()))
    for call in (
        lambda: CBMARegressor().fit(X, backward.y),
        lambda: cbma.from_linear(X, DATA.y, groups=backward.g),
        lambda: predictor.predict_set(X, groups=backward.g),
        lambda: predictor.p_values(X, backward[["y"]], groups=DATA.g),
    ):
        with pytest.warns(cbma.InputWarning, match="different orders"):
            call()


LOGITS = RNG.normal(0, 0.1, (200, 1, 3)) + np.array([3.0, 0, -3])


def classifier(wrap=lambda logits: logits):
    return [cbma.Model(lambda x: cbma.Categorical(logit=wrap(LOGITS * x[:, None])))]


def test_a_categoricals_own_integer_categories():
    x = DATA.b.to_numpy()
    codes = np.where(x > 0, 0, 2)
    y = pd.Series(pd.Categorical.from_codes(codes, [1, 5, 2]))
    assert cbma.from_models(classifier(), x, y).predict_set([2.0]).labels(0) == [1]
    y = pd.Series(pd.Categorical(codes, [2, 1, 0]))
    with pytest.warns(cbma.InputWarning, match=r"cat.codes"):
        assert cbma.from_models(classifier(), x, y).predict_set([2.0]).labels(0) == [0]
    as_levels = cbma.from_linear(DATA[["g"]].astype("category"), DATA.y)
    assert len(as_levels.coefficients().filter(like="g[", axis=0)) == DATA.g.nunique() - 1


def test_an_xarray_parameters_dimensions_and_labels():
    def labelled(logits):
        array = xr.DataArray(logits, {"class": ["up", "flat", "down"]}, ("draw", "obs", "class"))
        return array.transpose("class", "draw", "obs")

    x = DATA.b.to_numpy()
    y = np.where(x > 0, "up", "down")
    sets = cbma.from_models(classifier(labelled), x, y).predict_set([2.0, -2.0, 3.0])
    assert [sets.labels(j) for j in range(3)] == [["up"], ["down"], ["up"]]
    with pytest.raises(ValueError, match="own order"):
        cbma.from_models(classifier(labelled), x, y, classes=["down", "flat", "up"])
    with pytest.warns(cbma.InputWarning, match="'v' was taken for the classes"):
        cbma.Categorical(logit=xr.DataArray(LOGITS, dims=("draw", "u", "v")))
    loc = xr.DataArray(np.ones((2, 2)), {"obs": ["p", "q"]}, ("draw", "obs"))
    with pytest.raises(ValueError, match="same rows in different orders"):
        cbma.Normal(loc, loc[:, ::-1])
    sets = cbma.from_loglik(np.full((2, 20), -3.0)).predict_set(cbma.Normal(loc.T, 1))
    assert list(sets.to_frame().index) == ["p", "q"]


@pytest.mark.parametrize(("first", "code"), [(0, -1), (0, -3), (0, 3), (1, 0), (1, 4)])
@pytest.mark.parametrize("form", ["frame", "matrix"])
def test_an_unseen_group_code_is_refused(form, first, code):
    def likelihood(X):
        groups = np.asarray(X["g"]) if form == "frame" else X[:, 1].astype(int)
        return cbma.Normal(EFFECTS[:, groups - first], 3)

    rows = DATA[["a", "g"]].assign(g=DATA.g + first)
    new = rows[:3].assign(g=[first, first + 2, code])
    rows, new = (rows, new) if form == "frame" else (rows.to_numpy(), new.to_numpy())
    predictor = cbma.from_models([cbma.Model(likelihood)], rows, DATA.y)
    with pytest.raises(ValueError, match=f"unseen index {code} in row 2"):
        predictor.predict_set(new)


def test_whole_numbers_that_are_not_codes_may_leave_the_training_range():
    model = cbma.Model(lambda g: cbma.Normal(5 + SLOPE * g, 3))
    assert cbma.from_models([model], DATA.g, DATA.y).predict_set([-1, 7]).contains([4, 12]).all()


def test_text_and_times_in_a_formula():
    dirty = DATA.assign(a=[*DATA.a[:7].astype(str), "#N/A!", *DATA.a[8:].astype(str)])
    with pytest.raises(ValueError, match=r"'a' .* because of '#N/A!' in row 7"):
        cbma.from_formulas("y ~ a", dirty)
    with pytest.raises(ValueError, match="'#N/A!' in row 7"):
        cbma.from_linear(dirty[["a"]], DATA.y)
    days = pd.date_range("2020-01-01", periods=60)
    for times in (days, days - days[0]):
        with pytest.raises(ValueError, match="'t' of data holds times"):
            cbma.from_formulas("y ~ t", DATA.assign(t=times))
        with pytest.raises(TypeError, match="times"):
            cbma.from_linear(pd.DataFrame({"t": times}), DATA.y)
    panel = DATA.assign(t=days[DATA.g])
    with pytest.warns(cbma.InputWarning, match="3 categories"):
        bare = cbma.from_formulas("y ~ t", panel)
    np.testing.assert_allclose(
        bare.log_evidence, cbma.from_formulas("y ~ C(t)", panel).log_evidence
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ .", "List them"),
        ("y ~ Solar.R", r"Q\('Solar.R'\)"),
        ("Y ~ a", "Did you mean 'y'"),
        ("y ~ A", "Did you mean 'a'"),
        ("log(y) ~ a", r"np\.log\(y\)"),
        ("y ~ exp(a)", r"np\.exp"),
    ],
)
def test_a_formulas_error_names_the_mend(formula, message):
    with pytest.raises(ValueError, match=message):
        cbma.from_formulas(formula, DATA.assign(**{"Solar.R": DATA.b}))


def test_other_messages():
    with pytest.raises(ValueError, match="row 0: it lies outside the range"):
        cbma.from_formulas("y ~ bs(a, df=4)", DATA).predict_set({"a": 10})
    with pytest.raises(ValueError, match="summed over rows"):
        cbma.from_loglik([np.zeros((4, 50, 1))])
    with pytest.warns(cbma.InputWarning, match="summed over rows"):
        cbma.from_loglik([np.zeros((50, 1))])


def test_from_models_works_through_the_training_rows_within_working_memory():
    weights, x, y = (
        RNG.normal(size=(200, 1, 300)),
        RNG.normal(size=200),
        RNG.integers(300, size=200),
    )
    models = [cbma.Model(lambda x: cbma.Categorical(logit=weights * x[:, None]))]
    tracemalloc.start()
    predictor = cbma.from_models(models, x, y, working_memory=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 < weights.nbytes * len(x) / 10
    loglik = special.log_softmax(weights * x[:, None], axis=-1)[:, np.arange(200), y]
    expected = cbma.from_loglik(loglik).p_values(models[0].likelihood(x[:2]))
    np.testing.assert_array_equal(predictor.p_values(x[:2]), expected)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["caf\u00e9", "bar"], ["cafe\u0301", "bar"]),
        (
            list(pd.to_datetime(["2024-01-01", "2024-02-01"])),
            list(np.array(["2024-01-01", "2024-02-01"], "datetime64[D]")),
        ),
    ],
    ids=["Unicode forms", "types of time"],
)
def test_labels_are_equal_alike_in_every_role(first, second):
    places = np.arange(60) % 2
    plain = np.array(first, dtype=object)[places]
    mixed = np.array([*first, *second], dtype=object)[np.arange(60) % 4]

    def fits(labels):
        yield cbma.from_linear(X, DATA.y, groups=labels).predict_set(X[:4], groups=labels[:4])
        levelled = X.assign(level=pd.Series(labels, dtype=object))
        yield cbma.from_data(levelled, DATA.y).predict_set(levelled[:4])
        categories = X.assign(level=pd.Categorical(plain))
        yield cbma.from_data(categories, DATA.y).predict_set(levelled[:4])
        assert len(cbma.from_data(X, pd.Series(labels, dtype=object), outcome="class").classes) == 2

    for one, other in zip(fits(plain), fits(mixed), strict=True):
        assert_same_sets(one, other)
