"""An estimator of the user's, a y with a range, and a y with an order."""

import io
import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from problems import assert_same_sets
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import cbma
from cbma._tabular.estimator import with_estimator
from cbma._tabular.predictor import DataPredictor
from cbma.sklearn import AutoCBMAClassifier, AutoCBMARegressor, CBMARegressor

RNG, N = np.random.default_rng(0), 1200
X = pd.DataFrame(RNG.uniform(-1, 1, (N, 3)), columns=list("abc"))
NOISE = RNG.normal(size=N)
STEPS = 3 * np.sign(X.a - 0.2) * np.sign(X.b + 0.5) + 2 * (X.a > 0.6) + NOISE / 5
TREE = DecisionTreeRegressor(min_samples_leaf=3, random_state=0)


def reloaded(fit):
    fit.save(file := io.BytesIO())
    return cbma.load(io.BytesIO(file.getvalue()))


class Memory(RegressorMixin, BaseEstimator):
    """Predicts whether it has seen a row's ``key``."""

    def __init__(self, key="a"):
        self.key = key

    def fit(self, X, y):
        self.seen_, self.columns_ = set(X[self.key]), list(X.columns)
        return self

    def predict(self, X):
        assert list(X.columns) == self.columns_
        return X[self.key].isin(self.seen_).to_numpy(float)


def test_an_estimator_that_suits_the_table_shortens_the_sets_and_they_cover():
    alone, helped = (
        cbma.from_data(X[:400], STEPS[:400], estimator=own, set_aside=False).predict_set(X[400:])
        for own in (None, TREE)
    )
    assert helped.size.mean() < 0.7 * alone.size.mean()
    # Three standard errors of the coverage, given 400 training rows.
    assert helped.contains(STEPS[400:]).mean() > 0.845


@pytest.mark.filterwarnings("ignore::cbma.InputWarning")
def test_an_estimator_is_used_only_where_it_raises_the_evidence():
    y = np.where(np.arange(N) == 3, 40, np.sin(3 * X.a) + NOISE / 10)[:200]
    alone, unused = cbma.from_data(X[:200], y), []
    for neighbours in (1, 5, 20, 60):
        helped = cbma.from_data(X[:200], y, estimator=KNeighborsRegressor(neighbours))
        if list(helped.set_aside) == list(alone.set_aside):
            assert helped.log_evidence.max() >= alone.log_evidence.max()
        unused += [helped] * ("the estimator" not in helped.importance().index)
    assert_same_sets(unused[0].predict_set(X[200:220]), alone.predict_set(X[200:220]))
    with pytest.raises(TypeError, match="your estimator, which cannot be saved"):
        reloaded(unused[0])


@pytest.mark.filterwarnings("ignore::cbma.InputWarning")
def test_no_clone_predicts_a_row_a_copy_or_a_cluster_that_it_saw():
    rows = X[:60].assign(site=[f"site {i // 4}" for i in range(60)], y=STEPS[:60])

    def helped(table, estimator, **options):
        training = cbma.from_data(table, "y", **options)._fit.training
        return with_estimator(training, estimator, table.drop(columns="y"))

    doubled = helped(pd.concat([rows, rows]), Memory()).given
    assert not doubled.cells.numbers[:, -1].any()
    assert doubled.table.derive(rows[rows.columns[::-1]], "new").tolist() == [[0.8]] * 60
    named = helped(rows, Memory("site"), clusters="site").given
    assert not named.cells.numbers[:, -1].any()
    assert not named.table.derive(rows, "new").any()
    found = DataPredictor(helped(rows, Memory("site")), 1)._fit
    assert found.training.cells.numbers[:, -1].all()
    assert not found.for_new_cluster(4).training.cells.numbers[:, -1].any()


def test_with_an_estimator_order_and_form_mean_nothing():
    rows = X[:80].assign(g=np.resize(list("uvw"), 80))
    coder = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough")
    options = {"estimator": make_pipeline(coder, KNeighborsRegressor()), "set_aside": False}
    fit, order = cbma.from_data(rows, STEPS[:80], **options), RNG.permutation(80)
    sets, new = fit.predict_set(rows[:5]), rows[:5]
    others = [
        cbma.from_data(rows.iloc[order], STEPS[order], **options),
        cbma.from_data(polars.from_pandas(rows), STEPS[:80].to_numpy(), **options),
        AutoCBMARegressor(**options).fit(rows, STEPS[:80]),
        pickle.loads(pickle.dumps(fit)),
    ]
    for other in others:
        for form in new[["g", "c", "b", "a"]], polars.from_pandas(new), new.to_dict("list"):
            assert_same_sets(other.predict_set(form), sets, 1e-3)
    assert_same_sets(fit.predict_set(new.to_numpy()), sets)
    assert_same_sets(fit.predict_set(new.iloc[0].to_dict()), sets[:1], 1e-3)
    assert len(fit.predict_set(new[:0])) == 0
    assert not fit.unusual(new)["unusual"].any()
    assert (fit.predict_quantiles(new, 0.9)[:, 0] > fit.predict(new)).all()
    with pytest.raises(TypeError, match="your estimator, which cannot be saved"):
        reloaded(fit)


def test_a_frozen_estimator_is_one_more_column():
    tree = DecisionTreeRegressor(max_depth=4, random_state=0).fit(X[600:].to_numpy(), STEPS[600:])
    rows, options = X[:110].to_numpy(), {"set_aside": False}
    wider = np.c_[rows, tree.predict(rows)]
    fit = cbma.from_data(rows[:100], STEPS[:100], estimator=FrozenEstimator(tree), **options)
    wanted = cbma.from_data(wider[:100], STEPS[:100], **options).predict_set(wider[100:])
    assert_same_sets(fit.predict_set(rows[100:]), wanted, 1e-3)


@pytest.mark.parametrize("estimator", [DecisionTreeClassifier(random_state=0), SVC(C=100)], ids=str)
def test_sets_of_labels_cover_and_a_suitable_classifier_shortens_them(estimator):
    y = np.array(list("pqr"))[((X.a > 0.1) * 1 + (X.b > -0.3) * 2 + (X.c > 0.6)) % 3]
    plain = cbma.from_data(X[:400], y[:400]).predict_set(X[400:], alpha=0.05)
    model = AutoCBMAClassifier(estimator=estimator, alpha=0.05).fit(X[:400], y[:400])
    sets = model.predict_set(X[400:])
    assert sets.size.mean() < plain.size.mean() or isinstance(estimator, SVC)
    assert sets.contains(y[400:]).mean() > 0.91


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "forest"}, "must be a scikit-learn"),
        ({"estimator": SVC(), "outcome": "number"}, "must be a regressor"),
        ({"estimator": TREE, "reference": X}, "voids reference's guarantee"),
        ({"bounds": (0, 1)}, "which is a training y"),
        ({"bounds": 1}, "must be a pair"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cbma.from_data(X[:40], STEPS[:40], **options)
    with pytest.raises(TypeError, match="must be a classifier"):
        cbma.from_data(X[:40], np.resize(list("uv"), 40), estimator=LinearRegression())


@pytest.mark.parametrize("constructor", [cbma.from_data, cbma.from_linear])
def test_everything_keeps_to_the_bounds(constructor):
    y, new = (0.6 + X.a[:99] / 2 + NOISE[:99] / 5).clip(0, 1), X[99:200]
    fit, free = reloaded(constructor(X[:99], y, bounds=(0, 1))), constructor(X[:99], y)
    assert free.predict_set(new).upper.max() > 1
    assert_same_sets(fit.predict_set(new), free.predict_set(new, bounds=(0, 1)))
    assert_same_sets(fit.predict_set(new, bounds=(-5, None)), fit.predict_set(new))
    for values in (
        fit.predict(new),
        fit.predict(new, kind="mean"),
        fit.predict_quantiles(new, [0.001, 0.9]),
        fit.sample_predictive(new, 50, rng=0),
        fit.credible_set(new).upper,
        fit.credible_set(new, np.linspace(-1, 2, 31)).upper,
        fit.left_out()["predicted"],
    ):
        assert 0 <= values.min() < values.max() <= 1
    wrapper = AutoCBMARegressor if constructor is cbma.from_data else CBMARegressor
    assert wrapper(bounds=(0, 1)).fit(X[:99], y).predict_interval(new)[1].max() == 1


def test_a_set_has_no_gap_between_zero_and_the_least_positive_y():
    y = np.exp(2 * X.a + 2 * NOISE).where(X.b + NOISE[::-1] > -0.5, 0)
    least, new = y[:200][y[:200] > 0].min(), X[200:300]
    plain, fit = (cbma.from_data(X[:200], y[:200], widen=own) for own in (False, True))
    values = np.array([0, least / 1e3, least / 20, least / 2, least])
    before, after = (
        np.column_stack([sets.contains(value) for value in values])
        for sets in (plain.predict_set(new), fit.predict_set(new))
    )
    holds_ends = before[:, 0] & before[:, -1]
    assert not before[holds_ends].all()
    assert after[holds_ends].all()
    np.testing.assert_array_equal(after, fit.p_values(new, values) > 0.1)


ORDER = ["poor", "fair", "good", "best"]
GRADES = pd.cut(2 * X.a + NOISE, [-9, -1, 0.5, 1, 9], labels=ORDER)


@pytest.mark.parametrize("widen", [True, False])
@pytest.mark.parametrize("side", ["both", "upper", "lower"])
@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
def test_ordered_sets_are_runs_that_cover(side, widen):
    fit = reloaded(cbma.from_data(X[:400], GRADES[:400], widen=widen))
    sets = fit.predict_set(X[400:], side=side)
    held = np.column_stack([sets.contains(label) for label in ORDER])
    assert fit.classes.tolist() == ORDER
    assert (np.abs(np.diff(held * 1, prepend=0, append=0)).sum(axis=1) <= 2).all()
    assert side == "both" or (held[:, 0 if side == "upper" else -1] == held.any(axis=1)).all()
    assert 0.845 < sets.contains(GRADES[400:]).mean() < 0.97
    np.testing.assert_array_equal(held, fit.p_values(X[400:], side=side) > 0.1)


def test_ordered_probabilities_are_near_the_true_ones():
    from scipy.stats import norm

    fit = cbma.from_data(X[:600], GRADES[:600])
    true = np.diff(norm.cdf(np.array([-9, -1, 0.5, 1, 9]) - 2 * X.a[600:].to_numpy()[:, None]))
    assert np.abs(fit.predict_proba(X[600:]) - true).mean() < 0.04
    assert fit.predict({"a": [-1, -0.1, 1], "b": [0] * 3, "c": [0] * 3}).tolist() == [
        "poor",
        "fair",
        "best",
    ]
    assert list(fit.effect("a").columns) == ["predicted", *ORDER]
    assert set(fit.sample_predictive(X[:9], 99, rng=0).ravel()) == set(ORDER)
    assert fit.credible_set(X[600:]).contains(GRADES[600:]).mean() > 0.87
    assert (fit.left_out()["predicted"] == GRADES[:600]).mean() > 0.5
    assert cbma.from_data(X[:99], GRADES[:99], by_class=True).classes.tolist() == ORDER


def test_a_new_ordered_row_is_one_more_row():
    fits = (cbma.from_data(X[:30].drop(i), GRADES[:30].drop(i), learn=False) for i in range(30))
    held = [fit.predict_set(X.iloc[[i]]).contains(GRADES[i])[0] for i, fit in enumerate(fits)]
    assert sum(held) >= 27


@pytest.mark.samplers
@pytest.mark.parametrize("library", ["catboost", "lightgbm"])
def test_boosters_take_their_own_categories(library):
    module, rows = (
        pytest.importorskip(library),
        X.assign(g=pd.Categorical(np.resize(list("uvw"), N))),
    )
    if library == "catboost":
        options = {"cat_features": ["g"], "silent": True, "allow_writing_files": False}
        kinds, options = (
            (module.CatBoostRegressor, module.CatBoostClassifier),
            options | {"iterations": 60},
        )
    else:
        kinds, options = (module.LGBMRegressor, module.LGBMClassifier), {"verbose": -1, "n_jobs": 1}
    for kind, y in zip(kinds, (STEPS, STEPS > 0), strict=True):
        fit = cbma.from_data(rows[:400], y[:400], estimator=kind(**options), set_aside=False)
        sets = fit.predict_set(rows[400:].astype({"g": str}))
        assert_same_sets(sets, fit.predict_set(rows[400:]))
        assert sets.contains(y[400:]).mean() > 0.845
