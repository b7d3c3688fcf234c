import numpy as np
import pytest
from conjugate import (
    GROUPED_Y,
    GROUPS,
    LABELS,
    SCALE,
    X_NEW,
    A,
    B,
    X,
    Y,
    check_classifier,
    check_exact,
    check_hierarchical,
    loglik_of,
)

import cbma
from cbma.adapters import from_pymc

pm = pytest.importorskip("pymc")
pytestmark = pytest.mark.samplers
QUIET = {"cores": 1, "progressbar": False, "random_seed": 0, "compute_convergence_checks": False}


def conjugate_model():
    with pm.Model(coords={"row": range(40)}) as model:
        rows, y = pm.Data("X", X, dims=("row", "column")), pm.Data("y_data", Y, dims="row")
        sigma = pm.math.sqrt(pm.InverseGamma("variance", A, B))
        beta = pm.Normal("beta", 0, SCALE * sigma, shape=3)
        mean = pm.Deterministic("mean", beta[0] + rows @ beta[1:], dims="row")
        pm.Normal("y", mean, sigma, observed=y, dims="row")
    return model


def test_nuts_gives_the_exact_evidence_and_sets_and_leaves_the_model_alone():
    model = conjugate_model()
    trace = pm.sample(3000, tune=500, chains=2, model=model, **QUIET)
    names = list(model.named_vars)
    fitted = from_pymc(model, trace, rng=0)
    check_exact(fitted)
    assert list(model.named_vars) == names
    np.testing.assert_array_equal(model["X"].get_value(), X)
    assert model.dim_lengths["row"].get_value() == 40

    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    np.testing.assert_array_equal(
        cbma.from_loglik(trace).p_values(fitted.likelihood(X_NEW), [0, 1, 2]),
        cbma.from_models([fitted], X, Y).p_values(X_NEW, [0, 1, 2]),
    )
    pm.set_data({"X": 2 * X}, model=model)
    check_exact(fitted)
    with pytest.raises(ValueError, match="no longer holds the data"):
        from_pymc(model, trace)


def test_smc_supplies_its_own_evidence():
    model = conjugate_model()
    trace = pm.sample_smc(2000, chains=6, model=model, **QUIET)
    fitted = from_pymc(model, trace, rng=0)
    assert fitted.log_evidence == from_pymc(model, trace, rng=1).log_evidence
    check_exact(fitted)


def test_a_hierarchical_model():
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.Uniform("spread", 0.5, 6), shape=3)
        pm.Normal(
            "y", effects[pm.Data("group", GROUPS)], pm.HalfNormal("sigma", 3), observed=GROUPED_Y
        )
        trace = pm.sample(500, tune=400, chains=2, **QUIET)
    check_hierarchical(from_pymc(model, trace, rng=0))


def test_a_logistic_classifier():
    with pm.Model() as model:
        pm.Bernoulli(
            "y", logit_p=pm.Data("X", X) @ pm.Normal("beta", 0, 2, shape=2), observed=LABELS
        )
        trace = pm.sample(1000, tune=400, chains=2, **QUIET)
    check_classifier(from_pymc(model, trace, rng=0))


@pytest.fixture
def _interpreted():
    """Compiling a graph that runs a few times takes far longer than interpreting it."""
    import pytensor

    with pytensor.config.change_flags(cxx="", linker="vm"):
        yield


def with_prior_draws(observe):
    """Any draws will do to test a likelihood, so these are fixed and no sampler runs."""
    import xarray as xr

    with pm.Model() as model:
        observe(pm.Normal("a"), pm.Data("x", X[:, 0]))
    draws = xr.Dataset(
        {
            rv.name: (
                ("chain", "draw", *[f"{rv.name}_dim"] * rv.ndim),
                np.linspace(0.5, 1.5, 7).reshape(1, 7, *[1] * rv.ndim) * np.ones(rv.type.shape),
            )
            for rv in model.free_RVs
        }
    )
    return model, xr.DataTree.from_dict({"posterior": draws})


COUNTS, POSITIVE = np.round(np.exp(Y / 2)).astype(int), np.exp(Y / 2)
OBSERVED = {
    "StudentT": lambda a, x: pm.StudentT("y", nu=3 + a, mu=a * x, sigma=a, observed=Y),
    "Laplace": lambda a, x: pm.Laplace("y", a * x, a, observed=Y),
    "LogNormal": lambda a, x: pm.LogNormal("y", a * x, a, observed=POSITIVE),
    "Gamma": lambda a, x: pm.Gamma("y", alpha=2 * a, beta=pm.math.exp(a * x), observed=POSITIVE),
    "Exponential": lambda a, x: pm.Exponential("y", pm.math.exp(a * x), observed=POSITIVE),
    "Poisson": lambda a, x: pm.Poisson("y", pm.math.exp(a * x), observed=COUNTS),
    "NegativeBinomial": lambda a, x: pm.NegativeBinomial(
        "y", mu=pm.math.exp(a * x), alpha=a, observed=COUNTS
    ),
    "Categorical": lambda a, x: pm.Categorical(
        "y", logit_p=a * x[:, None] * np.arange(3), observed=COUNTS % 3
    ),
    "intercept only": lambda a, x: pm.Normal("y", a, 2, observed=Y),
    "other density": lambda a, x: pm.Gumbel("y", a * x, a, observed=Y),
    "other mass": lambda a, x: pm.Binomial("y", 30, logit_p=a * x, observed=COUNTS),
}


@pytest.mark.usefixtures("_interpreted")
@pytest.mark.parametrize("name", OBSERVED)
def test_likelihoods_equal_pymcs_own(name):
    model, trace = with_prior_draws(OBSERVED[name])
    fitted = from_pymc(model, trace, log_evidence=0.0)
    own = model.compile_logp(model.observed_RVs, sum=False)
    expected = [own({"a": a})[0] for a in np.linspace(0.5, 1.5, 7)]
    y = model.rvs_to_values[model["y"]].eval()
    np.testing.assert_allclose(loglik_of(fitted, X[:, 0], y), expected, rtol=1e-6)
    assert type(fitted.likelihood(X[:, 0])).__module__.endswith("families") != name.startswith(
        "other"
    )


@pytest.mark.usefixtures("_interpreted")
@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda a, x: [pm.Normal(name, a * x, observed=Y) for name in "yz"], "var_name="),
        (lambda a, x: pm.Potential("y", -(a**2)), "no observed variable"),
        (lambda a, x: pm.Normal("y", pm.Flat("b") * x, observed=Y), "improper prior"),
        (lambda a, x: pm.Normal("y", a * X[:, 1], observed=Y), r"pm\.Data"),
        (lambda a, x: pm.Normal("y", a * x + X[:, 1], observed=Y), r"pm\.Data"),
        (lambda a, x: pm.Normal("y", a * x.cumsum(), observed=Y), "not per row"),
        (lambda a, x: pm.MvNormal("y", a * x, np.eye(40), observed=Y), "not per row"),
        (
            lambda a, x: pm.Normal("y", x + pm.Normal("b", shape=40), observed=Y),
            "no random variable",
        ),
    ],
)
def test_a_model_that_cannot_work_says_what_to_change(observe, message):
    with pytest.raises(ValueError, match=message):
        from_pymc(*with_prior_draws(observe))
