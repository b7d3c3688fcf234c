import numpy as np
import pandas as pd
from mapie.metrics.regression import regression_coverage_score, regression_mean_width_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import cbma
from cbma.sklearn import CBMARegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(5, 3, (200, 3)), columns=list("abc"))
Y = X.a - X.b + RNG.normal(size=200)


@parametrize_with_checks([CBMARegressor()])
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
