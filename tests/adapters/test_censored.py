"""Other libraries' censored distributions give bounds on the true y."""

import numpy as np
import pytest
from problems import assert_same_sets
from scipy import special, stats

import cbma

pytestmark = pytest.mark.samplers
RNG = np.random.default_rng(0)
TRUE, LIMIT = RNG.logistic(size=120), RNG.normal(0.5, 2, 120)
Y, SEEN = np.minimum(TRUE, LIMIT), TRUE < LIMIT


def posterior(law):
    grid = np.linspace(-2, 2, 801)
    z = Y - grid[:, None]
    logs = np.where(SEEN, law.logpdf(z), law.logsf(z)).sum(axis=1)
    return np.interp(np.random.default_rng(1).random(600), special.softmax(logs).cumsum(), grid)


def expected_sets(law, draws):
    own = law(draws[:, None])
    loglik = np.where(SEEN, own.logpdf(Y), own.logsf(Y))
    return cbma.from_loglik([loglik], samples_cdf=[own.cdf(Y)]).predict_set([own])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("name", "law"), [("Logistic", stats.logistic), ("Laplace", stats.laplace)]
)
def test_numpyros(name, law, sign):
    import numpyro
    import numpyro.distributions as dist

    censored = dist.RightCensoredDistribution if sign > 0 else dist.LeftCensoredDistribution

    def model(cut, y=None):
        base = getattr(dist, name)(numpyro.sample("m", dist.Normal(0, 100)), 1.0)
        numpyro.sample("y", censored(base, cut), obs=y)

    draws, cut = posterior(law), 1 * ~SEEN
    expected = np.sort(sign * expected_sets(law, draws).intervals(0))
    direct = cbma.Model(lambda cut: censored(getattr(dist, name)(sign * draws[:, None], 1.0), cut))
    for fit in (cbma.adapters.from_numpyro(model, {"m": sign * draws}, cut, sign * Y), direct):
        sets = cbma.from_models([fit], cut, sign * Y).predict_set([0, 1])
        np.testing.assert_allclose(
            [sets.intervals(0), sets.intervals(1)], [expected] * 2, atol=1e-3
        )
        with pytest.raises(ValueError, match="are censored"):
            cbma.from_models([fit], cut, sign * Y, score="posterior").predict_set([0])


@pytest.mark.filterwarnings("ignore::cbma.EvidenceWarning")
def test_pymcs_on_a_base_that_is_not_built_in():
    import arviz as az
    import pymc as pm

    with pm.Model() as model:
        base = pm.Logistic.dist(pm.Normal("m", 0, 100), 1)
        pm.Censored("y", base, lower=None, upper=pm.Data("limit", LIMIT), observed=Y)
    draws = posterior(stats.logistic)
    fit = cbma.adapters.from_pymc(model, az.from_dict(posterior={"m": draws[None]}))
    predictor = cbma.from_models([fit], LIMIT, Y)
    assert_same_sets(predictor.predict_set([np.inf]), expected_sets(stats.logistic, draws), 1e-3)
    # A row with a limit like the training rows' gets a set for the y that will be recorded.
    recorded, grid = predictor.predict_set([0.5]), np.linspace(-6, 0.5, 14)
    held = [recorded.contains(value).item() for value in grid]
    assert held == (predictor.p_values([0.5], grid)[0] > 0.1).tolist()
    assert recorded.upper == pytest.approx(0.5, abs=1e-4)
