"""emcee and dynesty, each on the conjugate model."""

from multiprocessing.pool import ThreadPool

import conjugate
import numpy as np
import pytest
from conjugate import EXACT, SCALE, X_NEW, A, B, X, Y, check_exact, likelihood
from scipy import special

import cbma
from cbma.adapters import from_dynesty, from_emcee

pytestmark = pytest.mark.samplers


@pytest.fixture(scope="module")
def ensemble():
    emcee = pytest.importorskip("emcee")
    sampler = emcee.EnsembleSampler(24, 4, conjugate.log_posterior, vectorize=True)
    start = np.random.default_rng(0).uniform(0.5, 1, (24, 4))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 5000)
    return sampler


@pytest.fixture(scope="module")
def nested():
    dynesty = pytest.importorskip("dynesty")

    def from_unit_cube(u):
        variance = B / special.gammainccinv(A, u[3])
        return np.r_[SCALE * np.sqrt(variance) * special.ndtri(u[:3]), variance]

    sampler = dynesty.NestedSampler(
        lambda theta: conjugate.log_likelihood(theta[None])[0],
        from_unit_cube,
        4,
        nlive=1000,
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(print_progress=False)
    return sampler


def test_emcee(ensemble):
    options = {"discard": 500, "thin": 10, "lower": [None, None, None, 0], "rng": 0}
    model = from_emcee(ensemble, likelihood, **options)
    check_exact(model)
    bare = from_emcee(
        ensemble.get_chain(), likelihood, log_posterior=conjugate.log_posterior, **options
    )
    assert bare.log_evidence == model.log_evidence
    with pytest.raises(ValueError, match="needs log_posterior"):
        from_emcee(ensemble.get_chain(), likelihood)


def test_emcee_after_its_pool_has_closed():
    emcee = pytest.importorskip("emcee")
    with ThreadPool(1) as pool:
        sampler = emcee.EnsembleSampler(8, 1, lambda t: -(t[0] ** 2) / 2, pool=pool)
        start = np.linspace(-1, 1, 8)[:, None]
        sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 600)
    evidence = from_emcee(sampler, likelihood, discard=100, rng=0).log_evidence
    assert float(evidence) == pytest.approx(np.log(2 * np.pi) / 2, abs=0.03)


def test_dynesty(nested):
    model = from_dynesty(nested.results, likelihood)
    check_exact(model)
    assert len(model.log_weights) < len(from_dynesty(nested, likelihood, drop_weight=0).log_weights)


def test_fits_from_different_samplers_average_together(ensemble, nested):
    models = [
        from_emcee(ensemble, likelihood, discard=500, thin=20, rng=0),
        from_dynesty(nested, likelihood),
    ]
    sets = cbma.from_models(models, X, Y).predict_set(X_NEW, alpha=0.2)
    np.testing.assert_allclose(sets.upper, EXACT.predict_set(X_NEW, alpha=0.2).upper, atol=0.04)


def test_emcee_keeps_its_pool():
    emcee = pytest.importorskip("emcee")
    with ThreadPool(1) as pool:
        sampler = emcee.EnsembleSampler(8, 1, lambda p: -0.5 * p[0] ** 2, pool=pool)
        sampler.run_mcmc(np.random.default_rng(0).normal(size=(8, 1)), 5)
        from_emcee(sampler, lambda draws, X: cbma.Normal(draws * X, 1))
        assert sampler.pool is pool
