"""Average two NumPyro models of counts."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import cbma

rng = np.random.default_rng(0)
x = rng.normal(size=60)
y = rng.poisson(np.exp(2 + 0.5 * x) * rng.gamma(15, 1 / 15, 60))


def counts(x, y, overdispersed):
    beta = numpyro.sample("beta", dist.Normal(0, 3).expand([2]))
    mean = jax.numpy.exp(beta[0] + beta[1] * x)
    if overdispersed:
        dispersion = numpyro.sample("dispersion", dist.LogNormal(2, 1))
        numpyro.sample("y", dist.NegativeBinomial2(mean, dispersion), obs=y)
    else:
        numpyro.sample("y", dist.Poisson(mean), obs=y)


models = {}
for name, overdispersed in [("poisson", False), ("negative binomial", True)]:
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(counts), num_warmup=500, num_samples=2000, progress_bar=False
    )
    mcmc.run(jax.random.key(0), x, y, overdispersed)
    models[name] = cbma.adapters.from_numpyro(counts, mcmc, rng=0)

predictor = cbma.from_models(models, x, y)
print(predictor, predictor.predict_set([-1.0, 0.0, 1.0]), sep="\n")
