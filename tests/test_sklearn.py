import numpy as np
import pandas as pd
import pytest
from mapie.metrics.regression import regression_coverage_score, regression_mean_width_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cbma
from cbma.sklearn import AutoCBMAClassifier, AutoCBMARegressor, CBMARegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(5, 3, (200, 3)), columns=list("abc"))
Y = X.a - X.b + RNG.normal(size=200)


@pytest.mark.filterwarnings("ignore:y has the class:cbma.InputWarning")
@parametrize_with_checks(
    [CBMARegressor(), CBMARegressor(score="tail"), AutoCBMARegressor(), AutoCBMAClassifier()]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pipeline_gives_intervals_that_mapie_can_score():
    pipeline = make_pipeline(StandardScaler(), CBMARegressor(alpha=0.2)).fit(X[:50], Y[:50])
    points, intervals = pipeline.predict(X[50:], return_interval=True)
    direct = cbma.from_linear(X[:50], Y[:50])
    sets = direct.predict_set(X[50:], alpha=0.2)
    np.testing.assert_allclose(points, direct.predict(X[50:]))
    np.testing.assert_allclose(regression_mean_width_score(intervals), sets.size.mean())
    assert regression_coverage_score(Y[50:], intervals) == sets.contains(Y[50:]).mean()


def test_named_columns_and_several_levels():
    estimator = CBMARegressor([["a"], ["a", "b"]]).fit(X, Y)
    intervals = estimator.predict_interval(X[:4], alpha=[0.05, 0.3])[1]
    np.testing.assert_array_equal(intervals[:, 0, 1], estimator.predict_set(X[:4], alpha=0.3).lower)
    assert np.all(intervals[:, 1, 0] > intervals[:, 1, 1])


def test_the_automatic_estimator_takes_a_raw_frame():
    frame = X.assign(kind=np.where(X.c > 5, "high", "low"), b=X.b.where(X.a < 9))
    estimator = AutoCBMARegressor(score="tail", alpha=[0.1, 0.3]).fit(frame[:50], Y[:50])
    direct, new = cbma.from_data(frame[:50], Y[:50], score="tail"), frame[50:55]
    intervals = estimator.predict_interval(new.iloc[:, ::-1])[1]
    np.testing.assert_array_equal(intervals[:, 1, 1], direct.predict_set(new, alpha=0.3).upper)
    np.testing.assert_array_equal(
        estimator.predict_quantiles(new, [0.2]), direct.predict_quantiles(new, [0.2])
    )


def test_score_is_both_a_parameter_and_the_usual_method():
    search = GridSearchCV(CBMARegressor(), {"score": ["loo", "tail"]}, cv=2).fit(X, Y)
    best = search.best_estimator_
    assert best.score == best.predictor_.score == search.best_params_["score"]
    assert 0.9 < best.score(X, Y) < 1


def test_the_classifier_works_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), AutoCBMAClassifier())
    assert cross_val_score(pipeline, X[:90], np.where(Y[:90] > 0, "a", "b"), cv=3).min() > 0.8


def test_arrays_frames_and_columns_of_text_follow_scikit_learns_conventions():
    rng = np.random.default_rng(0)
    frame, y = pd.DataFrame({"x": rng.normal(size=36), "id": np.arange(36) // 2}), rng.random(36)
    by_cluster = AutoCBMARegressor(clusters="id").fit(frame, y)
    with pytest.warns(UserWarning, match="feature names"):
        np.testing.assert_allclose(by_cluster.predict(frame.to_numpy()), by_cluster.predict(frame))
    with pytest.warns(UserWarning, match="feature names"):
        AutoCBMARegressor().fit(frame.to_numpy(), y).predict(frame)
    sites = frame.assign(id=["a", "b"] * 18)
    np.testing.assert_allclose(
        CBMARegressor([["x"]], groups="id").fit(sites, y).predict_set(sites).size,
        cbma.from_linear(sites, y, [["x"]], groups="id").predict_set(sites).size,
    )
