import numpy as np
import pytest
from scipy import signal, special, stats

import cbma
from cbma._evidence import _bridge, split_r_hat


class Conjugate:
    """A regression with sigma^2 last among its parameters, whose evidence is known."""

    def __init__(self, parameters, n=50):
        rng = np.random.default_rng(parameters)
        self.X = rng.normal(size=(n, parameters - 2))
        self.y = 1 + self.X.sum(axis=1) / 2 + rng.normal(size=n)
        self.exact = cbma.from_linear(
            self.X, self.y, [range(parameters - 2)], prior=cbma.NormalInverseGamma(2, 3, 2)
        )
        self.lower = [None] * (parameters - 1) + [0]
        self.log_evidence = self.exact.log_evidence.item()

    def draws(self, count, rng):
        draws = self.exact.sample_posterior(count, rng=rng)
        return np.column_stack([draws.intercept, draws.coef, draws.sigma**2])

    def __call__(self, theta):
        beta, sigma = theta[:, :-1], np.sqrt(theta[:, -1:])
        loglik = stats.norm.logpdf(self.y, beta[:, :1] + beta[:, 1:] @ self.X.T, sigma).sum(axis=1)
        prior = stats.norm.logpdf(beta, 0, 2 * sigma).sum(axis=1)
        return loglik + prior + stats.invgamma.logpdf(theta[:, -1], 3, scale=2)


@pytest.mark.parametrize("method", ["warp3", "normal"])
@pytest.mark.parametrize("parameters", [3, 12])
def test_the_exact_conjugate_evidence(parameters, method):
    model = Conjugate(parameters)
    estimate = cbma.bridge_sampling(
        model.draws(8000, 0), model, lower=model.lower, rng=1, method=method
    )
    assert estimate.log_evidence == pytest.approx(model.log_evidence, abs=0.02)


def skewed(theta):
    """Beta(1, 30) on (2, 5), Gamma(0.5) above 1 and Gamma(2) below -1, without their constants."""
    p, above, below = (theta[:, 0] - 2) / 3, theta[:, 1] - 1, -1 - theta[:, 2]
    return 29 * np.log1p(-p) - 0.5 * np.log(above) - above + np.log(below) - below - 5000


SKEWED_BOUNDS = {"lower": [2, 1, -np.inf], "upper": [5, None, -1]}
SKEWED_EVIDENCE = np.log(3) + special.betaln(1, 30) + special.gammaln(0.5) - 5000


def skewed_chains(rng, length, correlation):
    """Four chains with exactly the right margins, from an autoregressive normal copula."""
    noise = rng.normal(size=(4, length + 300, 3)) * np.sqrt(1 - correlation**2)
    u = special.ndtr(signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 300:])
    return np.stack(
        [
            2 + 3 * stats.beta.ppf(u[..., 0], 1, 30),
            1 + stats.gamma.ppf(u[..., 1], 0.5),
            -1 - stats.gamma.ppf(u[..., 2], 2),
        ],
        axis=-1,
    )


@pytest.mark.parametrize("method", ["warp3", "normal"])
def test_a_skewed_bounded_posterior(method):
    draws = skewed_chains(np.random.default_rng(0), 2000, 0)
    estimate = cbma.bridge_sampling(draws, skewed, **SKEWED_BOUNDS, rng=1, method=method)
    assert estimate.log_evidence == pytest.approx(SKEWED_EVIDENCE, abs=0.05)


@pytest.mark.parametrize("method", ["warp3", "normal"])
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_standard_error_matches_the_spread(method, correlation):
    rng = np.random.default_rng(2)
    estimates = [
        cbma.bridge_sampling(
            skewed_chains(rng, 1000, correlation), skewed, **SKEWED_BOUNDS, rng=rng, method=method
        )
        for _ in range(40)
    ]
    spread = np.sqrt(np.mean([(e.log_evidence - SKEWED_EVIDENCE) ** 2 for e in estimates]))
    assert 0.5 < np.mean([e.std_error for e in estimates]) / spread < 2


@pytest.mark.parametrize("method", ["warp3", "normal"])
def test_many_skewed_parameters(method):
    law = stats.weibull_min(2)
    draws = law.rvs((4000, 200), random_state=0)
    found = cbma.bridge_sampling(
        draws, lambda x: law.logpdf(x).sum(axis=1), lower=0, rng=0, method=method
    )
    assert abs(found.log_evidence) < 3 * found.std_error < 0.3


def test_a_seed_repeats_the_estimate():
    draws = np.random.default_rng(0).normal(size=500)
    first, second = (cbma.bridge_sampling(draws, stats.logistic.logpdf, rng=3) for _ in range(2))
    assert first == second


def test_an_estimate_that_cannot_be_made_is_refused():
    model = Conjugate(3)
    with pytest.raises(ValueError, match="did not converge in 1 iterations"):
        cbma.bridge_sampling(model.draws(500, 0), model, lower=model.lower, rng=1, max_iterations=1)
    wrong_draws = np.random.default_rng(0).normal(size=(400, 20))
    with pytest.raises(ValueError, match="not posterior draws"):
        cbma.bridge_sampling(wrong_draws, lambda x: -500 * np.square(x).sum(axis=1), rng=1)
    far_tailed = np.random.default_rng(0).standard_cauchy((2000, 30))
    with pytest.raises(ValueError, match=r"overlap too.*non-centred.*more draws.*model_probs="):
        cbma.bridge_sampling(far_tailed, lambda x: stats.cauchy.logpdf(x).sum(axis=1), rng=1)


DRAWS = np.random.default_rng(0).gamma(3, size=(400, 2))
SIMPLEX = np.random.default_rng(0).dirichlet([30, 25, 40], 400)


def gamma_density(theta):
    return stats.gamma.logpdf(theta, 3).sum(axis=1)


@pytest.mark.parametrize(
    ("draws", "density", "options", "message"),
    [
        (DRAWS.T, gamma_density, {}, "transpose"),
        (np.r_[DRAWS, [[1, np.nan]]], gamma_density, {}, r"NaN at \(400, 1\)"),
        (DRAWS, gamma_density, {"lower": 1}, "strictly between"),
        (DRAWS, gamma_density, {"lower": [0, 0, 0]}, "each of the 2 parameters"),
        (DRAWS, gamma_density, {"lower": 2, "upper": 1}, "not below upper"),
        (np.c_[DRAWS, np.ones(400)], gamma_density, {}, "Parameter 2 is constant"),
        (np.c_[DRAWS, DRAWS.sum(axis=1)], gamma_density, {}, "linear function"),
        (SIMPLEX, gamma_density, {"lower": 0, "upper": 1}, "simplex"),
        (SIMPLEX.round(6), gamma_density, {"lower": 0}, "simplex"),
        (DRAWS.reshape(100, 4, 2), gamma_density, {}, "100 chains of 4 draws.*swapaxes"),
        (DRAWS.reshape(4, 100, 2) * np.arange(1, 5)[:, None, None], gamma_density, {}, "R-hat"),
        (np.sort(DRAWS, axis=0), gamma_density, {}, "not mixed"),
        (DRAWS, lambda x: gamma_density(x).sum(), {}, "apply_along_axis"),
        (DRAWS, lambda x: np.where(x.min(axis=1) > 0, 0, np.nan), {}, "Declare bounded"),
        (DRAWS, lambda x: gamma_density(x - 2), {}, "not from it"),
        (DRAWS, gamma_density, {"method": "harmonic"}, "'warp3' or 'normal'"),
    ],
)
def test_bad_input(draws, density, options, message):
    with pytest.raises(ValueError, match=message):
        cbma.bridge_sampling(draws, density, rng=0, **options)


def test_laplace_is_exact_for_a_normal_in_any_units():
    scales, law = (
        np.array([1e-6, 1, 1e7]),
        stats.multivariate_normal([3, -50, 9], 0.01 * np.eye(3) + 0.99),
    )
    estimate = cbma.laplace_approximation(
        lambda x: np.atleast_1d(law.logpdf(x / scales)) - 700, np.zeros(3)
    )
    assert estimate.log_evidence == pytest.approx(np.log(scales).sum() - 700, abs=1e-5)


def test_laplace_gives_stirlings_formula_and_nears_the_conjugate_evidence():
    estimate = cbma.laplace_approximation(lambda x: 4 * np.log(x[:, 0]) - x[:, 0], [1], lower=0)
    assert float(estimate) == pytest.approx(5 * np.log(5) - 5 + np.log(2 * np.pi / 5) / 2, abs=1e-3)
    model = Conjugate(3, n=500)
    estimate = cbma.laplace_approximation(model, [0, 0, 5], lower=model.lower)
    assert estimate.log_evidence == pytest.approx(model.log_evidence, abs=0.02)


def test_laplace_refuses_an_improper_posterior():
    with pytest.raises(ValueError, match="no smooth peak"):
        cbma.laplace_approximation(lambda x: -np.square(x[:, 0]), [0.0, 0.0])


@pytest.mark.parametrize(
    ("gap", "error", "warns"), [(0, 0.5, True), (0, 0.02, False), (30, 0.5, False), (8, 5, True)]
)
def test_a_predictor_warns_where_errors_could_change_the_weights(gap, error, warns, recwarn):
    evidence = [cbma.Evidence(-50, error), cbma.Evidence(-50 - gap, error)]
    predictor = cbma.from_loglik([np.zeros((3, 9))] * 2, evidence)
    assert predictor.log_evidence.tolist() == [-50, -50 - gap]
    assert [warning.category for warning in recwarn] == [cbma.EvidenceWarning] * warns


def test_draws_that_are_not_from_the_posterior_are_refused():
    """A mean-field approximation to a correlated normal has the right centre and is too narrow."""
    law, rng = stats.multivariate_normal(cov=[[1, 0.95], [0.95, 1]]), np.random.default_rng(0)
    with pytest.raises(ValueError, match="not posterior draws"):
        cbma.bridge_sampling(rng.normal(0, np.sqrt(1 - 0.95**2), (4000, 2)), law.logpdf, rng=0)


def test_the_root_is_the_fixed_point_of_meng_and_wongs_iteration():
    rng, ratio = np.random.default_rng(0), 1.0
    at_draws, at_proposal = rng.normal(0.5, 1, (1, 500)), rng.normal(-0.5, 1, 500)
    for _ in range(200):
        one, two = np.exp(at_draws), np.exp(at_proposal)
        ratio = np.mean(two / (0.2 * two + 0.8 * ratio)) / np.mean(1 / (0.2 * one + 0.8 * ratio))
    assert _bridge(at_draws, at_proposal, 125, 100).log_evidence == pytest.approx(np.log(ratio))


@pytest.mark.samplers
def test_split_r_hat_is_arvizs():
    chains = np.random.default_rng(0).gamma(2, size=(4, 500)) + np.arange(4)[:, None] / 2
    expected = pytest.importorskip("arviz").rhat(chains, method="z_scale")
    assert split_r_hat(chains) == pytest.approx(expected, abs=1e-3)
