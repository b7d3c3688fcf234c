"""The peers. Each maps training rows and new rows, with dummies, to (m, 2) intervals."""

import logging

import numpy as np
from crepes import WrapRegressor
from crepes.extras import DifficultyEstimator
from mapie.regression import ConformalizedQuantileRegressor, CrossConformalRegressor
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

ALPHA = 0.1


def interval_scores(lower, upper, y):
    return upper - lower + 2 / ALPHA * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))


def cross_conformal(estimator):
    def intervals(X, y, X_new):
        regressor = CrossConformalRegressor(estimator, 1 - ALPHA, cv=10, random_state=0)
        return regressor.fit_conformalize(X, y).predict_interval(X_new)[1][:, :, 0]

    return intervals


def quantile_regression(X, y, X_new):
    """Half the rows fit and half calibrate. MAPIE logs each pair of quantiles that crosses."""
    logging.disable(logging.INFO)
    half, booster = len(y) // 2, GradientBoostingRegressor(loss="quantile", random_state=0)
    regressor = ConformalizedQuantileRegressor(booster, 1 - ALPHA).fit(X[:half], y[:half])
    regressor.conformalize(X[half:], y[half:])
    return np.sort(regressor.predict_interval(X_new, symmetric_correction=True)[1][:, :, 0])


def crepes_with_difficulty(X, y, X_new):
    """A forest calibrated out of bag, so on every row, and scaled by its neighbours' errors."""
    scaler = StandardScaler().fit(X)
    X, X_new = scaler.transform(X), scaler.transform(X_new)
    regressor = WrapRegressor(RandomForestRegressor(oob_score=True, random_state=0))
    regressor.fit(X, y)
    difficulty = DifficultyEstimator()
    residuals = y - regressor.learner.oob_prediction_
    difficulty.fit(X, residuals=residuals, k=min(25, len(y) // 5), scaler=True, beta=0.1, oob=True)
    regressor.calibrate(X, y, de=difficulty, oob=True)
    return regressor.predict_int(X_new, confidence=1 - ALPHA)


BASELINE = "CV+ least squares"
PEERS = {
    BASELINE: cross_conformal(LinearRegression()),
    "CV+ ridge": cross_conformal(make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 13)))),
    "CV+ forest": cross_conformal(RandomForestRegressor(random_state=0)),
    "CQR boosting": quantile_regression,
    "crepes forest": crepes_with_difficulty,
}
