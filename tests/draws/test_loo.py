"""The leave-one-out score from draws. test_ranks and test_families check its ranks."""

import numpy as np
import pytest
from problems import assert_same_sets

import cbma

PRIOR = cbma.NormalInverseGamma(1, 2, 2)


def from_exact_draws(X, y, models, draws, rng, **options):
    exact = cbma.from_linear(X, y, models, prior=PRIOR, score="loo", **options)

    def model(k):
        d = exact.sample_posterior(draws, model=k, rng=rng)
        loc, scale = d.intercept[:, None], d.sigma[:, None]
        return cbma.Model(lambda X: cbma.Normal(loc + d.coef @ X.T, scale), exact.log_evidence[k])

    fitted = [model(k) for k in range(len(models))]
    return exact, cbma.from_models(fitted, X, y, score="loo", **options)


@pytest.mark.parametrize("grouped", [False, True])
def test_draws_converge_to_the_exact_sets(grouped):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(66, 2))
    y = X[:60, 0] + 0.3 * X[:60, 1] + rng.normal(size=60)
    training, new = ({"groups": g} if grouped else {} for g in (X[:60, 1] > 0, X[60:, 1] > 0))
    errors = []
    for draws in (1000, 100_000):
        exact, sampled = from_exact_draws(X[:60], y, [[0], [0, 1]], draws, rng, **training)
        wanted, found = (p.predict_set(X[60:], alpha=0.2, **new) for p in (exact, sampled))
        errors.append(np.abs(found.upper - wanted.upper).mean())
    assert_same_sets(found, wanted, atol=0.02)
    assert errors[1] < errors[0] / 3
