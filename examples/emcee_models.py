"""Average a line and a parabola, each sampled by emcee."""

import emcee
import numpy as np

import cbma

rng = np.random.default_rng(0)
x = rng.normal(size=40)
y = x + 0.3 * x**2 + 0.5 * rng.normal(size=40)


def likelihood(theta, x):
    """Each row of theta is log sigma and then a polynomial's coefficients."""
    return cbma.Normal(theta[:, 1:] @ np.vander(x, theta.shape[1] - 1).T, np.exp(theta[:, :1]))


def log_posterior(theta):
    return likelihood(theta, x).logpdf(y).sum(axis=1) + cbma.Normal(0, 2).logpdf(theta).sum(axis=1)


models = {}
for name, size in [("line", 3), ("parabola", 4)]:
    sampler = emcee.EnsembleSampler(20, size, log_posterior, vectorize=True)
    sampler.run_mcmc(0.1 * rng.normal(size=(20, size)), 2500)
    models[name] = cbma.adapters.from_emcee(sampler, likelihood, discard=500, thin=10, rng=0)

predictor = cbma.from_models(models, x, y)
print(predictor, predictor.predict_set([-1.0, 0.0, 1.0]), sep="\n")
