import warnings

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
from scipy import stats

import cbma
from cbma._families.family import Family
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
    check_exact(from_pymc(model, trace.isel(draw=slice(1, None)), rng=0))


def test_stacking_weights_replace_the_evidences():
    import arviz

    fits = {}
    for column in range(2):
        with pm.Model() as model:
            pm.Normal("y", 1 + pm.Flat("b") * pm.Data("X", X)[:, column], observed=Y)
            trace = pm.sample(400, tune=200, chains=2, **QUIET)
            pm.compute_log_likelihood(trace, progressbar=False)
        fits[f"x{1 - column} left out"] = model, trace
    table = arviz.compare({name: trace for name, (_, trace) in fits.items()})
    models = {name: from_pymc(*fit) for name, fit in reversed(fits.items())}
    predictor = cbma.from_models(models, X, Y, model_probs=table)
    np.testing.assert_allclose(predictor.model_probs, table["weight"][list(models)], atol=1e-6)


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
SHARES = POSITIVE / (1 + POSITIVE)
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
    "Binomial": lambda a, x: pm.Binomial(
        "y", 30 + (x > 0).astype(int), logit_p=a * x, observed=COUNTS
    ),
    "Beta": lambda a, x: pm.Beta("y", mu=pm.math.sigmoid(a * x), nu=9 * a, observed=SHARES),
    "Weibull": lambda a, x: pm.Weibull("y", 2 * a, pm.math.exp(a * x), observed=POSITIVE),
    "OrderedLogistic": lambda a, x: pm.OrderedLogistic(
        "y", eta=a * x, cutpoints=pm.math.stack([-a, a]), observed=COUNTS % 3
    ),
    "ZeroInflatedPoisson": lambda a, x: pm.ZeroInflatedPoisson(
        "y", psi=a / 2, mu=pm.math.exp(a * x), observed=COUNTS - 1 + (COUNTS == 0)
    ),
    "HurdleNegativeBinomial": lambda a, x: pm.HurdleNegativeBinomial(
        "y", psi=a / 2, mu=pm.math.exp(a * x), alpha=a, observed=COUNTS - 1 + (COUNTS == 0)
    ),
    "HurdleGamma": lambda a, x: pm.HurdleGamma(
        "y", psi=a / 2, alpha=2 * a, beta=pm.math.exp(x), observed=np.maximum(Y, 0)
    ),
    "Censored": lambda a, x: pm.Censored(
        "y", pm.Normal.dist(a * x, a), lower=0, upper=2, observed=Y.clip(0, 2)
    ),
    "NormalMixture": lambda a, x: pm.NormalMixture(
        "y", pm.math.stack([a / 2, 1 - a / 2]), pm.math.stack([a * x, -x], axis=1), a, observed=Y
    ),
    "other density": lambda a, x: pm.Gumbel("y", a * x, a, observed=Y),
    "other mass": lambda a, x: pm.Geometric("y", pm.math.sigmoid(a * x), observed=COUNTS + 1),
    "other censored": lambda a, x: pm.Censored(
        "y", pm.Logistic.dist(a * x, a), lower=None, upper=2, observed=Y.clip(max=2)
    ),
    "other truncated": lambda a, x: pm.TruncatedNormal("y", a * x, a, lower=0, observed=POSITIVE),
    "other mixture": lambda a, x: pm.Mixture(
        "y", [0.7, 0.3], [pm.Normal.dist(a * x, a), pm.Cauchy.dist(x, a)], observed=Y
    ),
}


@pytest.mark.usefixtures("_interpreted")
@pytest.mark.parametrize("name", OBSERVED)
@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")
@pytest.mark.usefixtures("never_widened")
def test_likelihoods_equal_pymcs_own(name):
    model, trace = with_prior_draws(OBSERVED[name])
    fitted = from_pymc(model, trace)
    own = model.compile_logp(model.observed_RVs, sum=False)
    expected = [own({"a": a})[0] for a in np.linspace(0.5, 1.5, 7)]
    y = model.rvs_to_values[model["y"]].eval()
    np.testing.assert_allclose(loglik_of(fitted, X[:, 0], y), expected, rtol=1e-6, atol=1e-7)
    assert isinstance(fitted.likelihood(X[:, 0]), Family) != name.startswith("other")
    predictor = cbma.from_models([fitted], X[:, 0], y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbma.CBMAWarning)
        sets = predictor.predict_set(X[:9, 0], alpha=0.3)
    accepted = predictor.p_values(X[:9, 0], y[:9, None])[:, 0] > 0.3
    tied = np.isclose([sets.lower, sets.upper], y[:9], atol=1e-3).any(axis=0) & ~accepted
    np.testing.assert_array_equal(sets.contains(y[:9]) & ~tied, accepted)
    if name.startswith("other") and "mixture" not in name:
        tails = cbma.from_models([fitted], X[:, 0], y, score="tail")
        bounds = tails.predict_set(X[:9, 0], alpha=0.3, side="lower")
        accepted = tails.p_values(X[:9, 0], y[:9, None], side="lower")[:, 0] > 0.3
        tied = np.isclose(bounds.lower, y[:9], atol=1e-3) & ~accepted
        np.testing.assert_array_equal(bounds.contains(y[:9]) & ~tied, accepted)


def test_matrix_priors_give_the_right_evidence_or_none():
    import xarray

    rng = np.random.default_rng(0)
    for prior in (
        lambda: pm.LKJCorr("b", n=4, eta=3),
        lambda: pm.Wishart("b", nu=6, V=2 * np.eye(3)),
    ):
        with pm.Model() as model:
            b = prior()
            pm.Normal("y", pm.Normal("a") + 0 * pm.Data("x", X[:, 0]), 1, observed=Y)
        matrices = xarray.DataArray(pm.draw(b, 2000, random_seed=0)[None])
        a = ("chain", "draw"), rng.normal(Y.sum() / 41, 41**-0.5, (1, 2000))
        posterior = xarray.Dataset({"a": a, "b": matrices.rename(dim_0="chain", dim_1="draw")})
        fitted = from_pymc(model, xarray.DataTree.from_dict({"posterior": posterior}), rng=0)
        if pm.__version__.startswith("5"):
            with pytest.raises(ValueError, match="not normalised"):
                float(fitted.log_evidence)
        else:
            expected = stats.multivariate_normal.logpdf(Y, cov=np.eye(40) + 1)
            assert float(fitted.log_evidence) == pytest.approx(expected, abs=0.1)


@pytest.mark.usefixtures("_interpreted")
@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")
def test_from_models_needs_the_rows_that_the_fit_saw():
    fitted = from_pymc(*with_prior_draws(OBSERVED["Laplace"]))
    for x, y, message in [
        (X[:, 0], Y + 1, "another y"),
        (X[:, 1], Y, "another X"),
        (X[::-1, 0], Y, "another order"),
        (X[1:, 0], Y[1:], "fitted to 40 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            cbma.from_models([fitted], x, y)
    assert cbma.from_models([fitted], X[::-1, 0], Y[::-1]).p_values([0.0], [99.0]) == 1 / 41


@pytest.mark.usefixtures("_interpreted")
@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Flat("b"), "improper prior"),
        (lambda: pm.ICAR("b", W=np.ones((3, 3), int) - np.eye(3, dtype=int))[0], "improper prior"),
        (lambda: pm.Censored("b", pm.Normal.dist(), lower=0, upper=None), "point mass"),
        (lambda: pm.HurdleGamma("b", psi=0.7, alpha=3, beta=1), "point mass"),
        (
            lambda: pm.Mixture("b", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]),
            "point mass",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")
def test_a_prior_with_no_evidence_matters_only_where_one_is_needed(prior, message):
    fitted = from_pymc(*with_prior_draws(lambda a, x: pm.Normal("y", prior() * x, observed=Y)))
    with pytest.raises(ValueError, match=message):
        cbma.from_models([fitted, fitted], X[:, 0], Y)
    alone = cbma.from_models([fitted], X[:, 0], Y)
    weighed = cbma.from_models([fitted, fitted], X[:, 0], Y, model_probs=[0.3, 0.7])
    np.testing.assert_array_equal(weighed.p_values([0.0], Y), alone.p_values([0.0], Y))


PRIORS = {
    "ordered": lambda: pm.Normal(
        "b", shape=3, transform=pm.distributions.transforms.ordered, initval=[-1, 0, 1]
    ),
    "LKJCholeskyCov": lambda: pm.LKJCholeskyCov(
        "b", n=3, eta=2, sd_dist=pm.LogNormal.dist(shape=3), compute_corr=False
    ),
    "Dirichlet": lambda: pm.Dirichlet("b", np.full(3, 2.0)),
    "ZeroSumNormal": lambda: pm.ZeroSumNormal("b", shape=3),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_that_the_data_never_touch_leaves_the_evidence_alone(name):
    with pm.Model() as model:
        PRIORS[name]()
        pm.Normal("y", pm.Data("x", X[:, 0]), 2, observed=Y)
        trace = pm.sample(1000, tune=300, chains=1, **QUIET)
    expected = stats.norm.logpdf(Y, X[:, 0], 2).sum()
    assert float(from_pymc(model, trace, rng=0).log_evidence) == pytest.approx(expected, abs=0.1)


@pytest.mark.usefixtures("_interpreted")
@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda a, x: [pm.Normal(name, a * x, observed=Y) for name in "yz"], "var_name="),
        (lambda a, x: pm.Potential("y", -(a**2)), "no observed variable"),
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


@pytest.mark.usefixtures("_interpreted")
def test_missing_outcomes_and_divergences_are_named():
    with warnings.catch_warnings(action="ignore"):
        imputed = with_prior_draws(
            lambda a, x: pm.Normal("y", a * x, observed=np.r_[np.nan, Y[1:]])
        )
    with pytest.raises(ValueError, match="'y' has missing values"):
        from_pymc(*imputed)
    model, trace = with_prior_draws(lambda a, x: pm.Normal("y", a * x, observed=Y))
    trace["sample_stats"] = (trace["posterior"].to_dataset() > 1.2).rename(a="diverging")
    with pytest.warns(cbma.EvidenceWarning, match="2 divergent"):
        from_pymc(model, trace)
