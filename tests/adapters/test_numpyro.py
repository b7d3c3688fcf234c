import numpy as np
import pytest
from conjugate import (
    EXACT,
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
from cbma.adapters import from_numpyro

numpyro = pytest.importorskip("numpyro")
dist, jax, sample = numpyro.distributions, pytest.importorskip("jax"), numpyro.sample
pytestmark = pytest.mark.samplers


def run(model, *args, draws=1000, **kwargs):
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=min(draws, 400), num_samples=draws, progress_bar=False
    )
    mcmc.run(jax.random.key(0), *args, **kwargs)
    return mcmc


def regression(X, y=None):
    sigma = sample("variance", dist.InverseGamma(A, B)) ** 0.5
    beta = sample("beta", dist.Normal(0, SCALE * sigma).expand([3]))
    with numpyro.plate("rows", len(X)):
        sample(
            "y", dist.Normal(numpyro.deterministic("mean", beta[0] + X @ beta[1:]), sigma), obs=y
        )


def test_the_exact_evidence_and_sets():
    mcmc = run(regression, X, y=Y, draws=6000)
    fitted = from_numpyro(regression, mcmc, rng=0)
    check_exact(fitted)
    assert from_numpyro(regression, mcmc, X, Y, rng=0).log_evidence == fitted.log_evidence


def test_a_dict_of_draws():
    exact = EXACT.sample_posterior(6000, rng=0)
    draws = {"beta": np.column_stack([exact.intercept, exact.coef]), "variance": exact.sigma**2}
    check_exact(from_numpyro(regression, draws | {"y": np.zeros((6000, 40))}, X, y=Y, rng=0))
    chains = {name: values.reshape(2, 3000, *values.shape[1:]) for name, values in draws.items()}
    with pytest.raises(ValueError, match="Merge any axis of chains"):
        from_numpyro(regression, chains, X, y=Y)
    with pytest.raises(ValueError, match=r"no draws of \['variance'\]"):
        from_numpyro(regression, {"beta": draws["beta"]}, X, y=Y)
    with pytest.raises(TypeError, match="training arguments"):
        from_numpyro(regression, draws)


def test_the_tail_score_of_a_distribution_that_is_not_built_in():
    def skewed(x, y):
        sample("y", dist.Gumbel(sample("a", dist.Normal()) * x), obs=y)

    torch = pytest.importorskip("torch")
    x, a = X[:, 0], np.random.default_rng(0).normal(1, 0.1, 200)
    models = (
        from_numpyro(skewed, {"a": a}, x, Y),
        cbma.Model(lambda x: dist.Gumbel(a[:, None] * x)),
        cbma.Model(lambda x: torch.distributions.Gumbel(torch.tensor(a[:, None] * x), 1.0)),
        cbma.Model(lambda x: stats.gumbel_r(a[:, None] * x)),
    )
    *others, expected = (
        cbma.from_models(model, x, Y, score="tail").predict_quantiles(x[:2], [0.2, 0.8])
        for model in models
    )
    np.testing.assert_allclose(others, [expected] * 3, atol=2e-3)


def test_another_models_run_is_refused():
    def small(x, y):
        sample("y", dist.Normal(sample("a", dist.Normal()) * x), obs=y)

    def large(x, y):
        sample("y", dist.Normal(sample("a", dist.Normal()) * x + sample("b", dist.Normal())), obs=y)

    mcmc = run(large, X[:, 0], Y, draws=20)
    with pytest.raises(ValueError, match=r"draws of \['b'\], which model lacks"):
        from_numpyro(small, mcmc)
    with pytest.raises(ValueError, match="another model, or on other data"):
        from_numpyro(large, mcmc, X[:, 1], Y)


def test_a_hierarchical_model():
    def hierarchical(group, y):
        effects = sample(
            "effects", dist.Normal(0, sample("spread", dist.Uniform(0.5, 6))).expand([3])
        )
        sample("y", dist.Normal(effects[group], sample("sigma", dist.HalfNormal(3))), obs=y)

    fitted = from_numpyro(hierarchical, run(hierarchical, GROUPS, GROUPED_Y), rng=0)
    check_hierarchical(fitted)
    with pytest.raises(ValueError, match="unseen index 3 in row 1"):
        cbma.from_models([fitted], GROUPS, GROUPED_Y).predict_set([0, 3])


def test_a_logistic_classifier():
    def logistic(X, y):
        sample("y", dist.Bernoulli(logits=X @ sample("beta", dist.Normal(0, 2).expand([2]))), obs=y)

    check_classifier(from_numpyro(logistic, run(logistic, X, LABELS, draws=2000), rng=0))


@pytest.mark.usefixtures("never_widened")
def test_a_distribution_that_is_not_built_in():
    def skewed(x, y):
        sample("y", dist.InverseGamma(3.0, jax.numpy.exp(sample("a", dist.Normal()) * x)), obs=y)

    mcmc, y = run(skewed, X[:, 0], np.exp(Y / 2), draws=300), np.exp(Y / 2)
    fitted = from_numpyro(skewed, mcmc, data=lambda X: {"x": X[:, 0]}, rng=0)
    expected = numpyro.infer.log_likelihood(skewed, mcmc.get_samples(), X[:, 0], y)["y"]
    np.testing.assert_allclose(loglik_of(fitted, X, y), expected, rtol=1e-5, atol=1e-6)
    assert cbma.from_models([fitted], X, y).predict_set(X_NEW[:1]).lower >= 0


def two_observed(x, y):
    for name in "yz":
        sample(name, dist.Normal(sample(f"a_{name}", dist.Normal()) * x), obs=y)


def improper(x, y):
    sample(
        "y",
        dist.Normal(sample("a", dist.ImproperUniform(dist.constraints.real, (), ())) * x),
        obs=y,
    )


def fixed_rows(x, y):
    sample("y", dist.Normal(sample("a", dist.Normal()) * X[:, 1]), obs=y)


def running_total(x, y):
    sample("y", dist.Normal(sample("a", dist.Normal()) * x.cumsum()), obs=y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (two_observed, "var_name="),
        (improper, "improper prior"),
        (fixed_rows, "as an argument"),
        (running_total, "not per row"),
    ],
)
def test_a_model_that_cannot_work_says_what_to_change(model, message):
    with pytest.raises(ValueError, match=message):
        float(from_numpyro(model, run(model, X[:, 0], Y, draws=5)).log_evidence)


def test_a_params_fitted_value_is_used_and_leaves_no_evidence():
    def model(x, y):
        sample("y", dist.Normal(sample("a", dist.Normal()) + numpyro.param("b", 0.0) * x), obs=y)

    x, a = X[:, 0], np.random.default_rng(0).normal(0, 0.1, 500)
    for b in (3.0, np.full(500, 3.0)):
        fitted = from_numpyro(model, {"a": a, "b": b}, x, y := 3 * x + np.sin(np.arange(40)))
        assert cbma.from_models([fitted], x, y).predict([2.0]) == pytest.approx(6 + a.mean())
    with pytest.raises(ValueError, match=r"\['b'\] has an improper prior"):
        float(fitted.log_evidence)
    with pytest.raises(ValueError, match=r"no value of the numpyro\.param 'b'"):
        from_numpyro(model, {"a": a}, x, y)


def test_divergences_get_one_warning():
    kernel = numpyro.infer.NUTS(regression, step_size=0.5, adapt_step_size=False)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=30, progress_bar=False)
    mcmc.run(jax.random.key(0), X, Y)
    count = mcmc.get_extra_fields()["diverging"].sum()
    with pytest.warns(cbma.EvidenceWarning, match=f"{count} divergent") as caught:
        from_numpyro(regression, mcmc)
    assert len(caught) == 1
