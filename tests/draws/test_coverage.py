"""Coverage in simulation. Each repeat has fresh training rows, so the hits are independent."""

import numpy as np
import pytest
from scipy import stats

import cbma

REPEATS, N, ALPHA = 1000, 24, 0.2


@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")
def test_misspecified_models_cover_within_binomial_error():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(REPEATS):
        X = rng.normal(size=(N + 1, 2))
        y = np.sin(2 * X[:, 0]) + (0.3 + np.abs(X[:, 1])) * rng.standard_t(5, N + 1)
        exact = cbma.from_linear(
            X[:N], y[:N], [[0], [0, 1]], prior=cbma.NormalInverseGamma(1, 2, 2)
        )
        draws = [exact.sample_posterior(500, model=k, rng=rng) for k in range(2)]
        logliks = [
            stats.norm.logpdf(y, d.intercept[:, None] + d.coef @ X.T, d.sigma[:, None])
            for d in draws
        ]
        predictor = cbma.from_loglik([a[:, :N] for a in logliks], exact.log_evidence)
        hits += predictor.p_values([a[:, N:, None] for a in logliks]).item() > ALPHA
    low, high = stats.binom.interval(0.999, REPEATS, 1 - ALPHA)
    assert low <= hits <= high
