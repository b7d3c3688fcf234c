"""Means and simulated outcomes, where the models' own tails cannot be trusted."""

import tracemalloc

import numpy as np
import pytest

import cbma
from cbma._conjugate.left_out import _credibility

pytestmark = pytest.mark.filterwarnings("ignore::cbma.InputWarning")


def claims(rng, n):
    """Nine in ten are zero, and the rest are skewed."""
    X = rng.normal(size=(n, 4))
    return X, (rng.random(n) < 0.1) * rng.lognormal(5 + 0.3 * X[:, 0], 1.2)


@pytest.mark.parametrize("seed", range(4))
def test_means_and_draws_of_a_y_with_many_zeros(seed):
    rng = np.random.default_rng(seed)
    (X, y), (new, new_y) = claims(rng, 300), claims(rng, 1000)
    fit = cbma.from_data(X, y)
    means, draws = fit.predict(new, kind="mean"), fit.sample_predictive(new, 200, rng=0)
    assert np.square(means - new_y).sum() < 1.5 * np.square(y.mean() - new_y).sum()
    assert min(means.min(), draws.min()) >= 0
    assert draws.mean() == pytest.approx(means.mean(), rel=0.1)
    assert np.mean(draws == 0) == pytest.approx(np.mean(y == 0), abs=0.05)


def test_means_differ_less_where_one_huge_y_is_all_that_says_they_do():
    means = np.linspace(1, 3, 1000)
    assert _credibility(means, means + np.cos(np.arange(1000))) > 0.99
    assert _credibility(means, 1 + 5000.0 * (means == 3)) < 0.01


def test_the_means_of_a_linear_model_of_log_y_add_up_despite_one_far_row():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = np.exp(X[:, 0] + rng.standard_t(2, 200).clip(-8, 8))
    fit = cbma.from_linear(X, y, transforms=["log"])
    assert fit.predict(X, kind="mean").sum() == pytest.approx(y.sum(), rel=0.1)


def test_rows_that_were_set_aside_count_toward_means():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(200, 2))
    fit = cbma.from_data(X, y := rng.normal(10 + X[:, 0]) + 300 * (np.arange(200) < 4))
    assert len(fit.set_aside) == 4
    assert fit.predict(X, kind="mean").sum() == pytest.approx(y.sum(), rel=0.05)


def test_many_draws_of_one_row_keep_to_the_working_memory():
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    fit = cbma.from_data(x, x + noise)
    tracemalloc.start()
    fit.sample_predictive(x[:1], 30_000, rng=0, working_memory=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6
