"""Average normal and Laplace noise, with dynesty's weighted draws and evidences."""

import dynesty
import numpy as np

import cbma

rng = np.random.default_rng(0)
x = rng.normal(size=40)
y = 2 * x + rng.laplace(size=40)

models = {}
for family in (cbma.Normal, cbma.Laplace):

    def likelihood(theta, x, family=family):
        return family(theta[:, :1] * x, theta[:, 1:])

    sampler = dynesty.NestedSampler(
        lambda theta, likelihood=likelihood: likelihood(theta[None], x).logpdf(y).sum(),
        lambda u: [-5, 0.1] + u * [10, 5],
        ndim=2,
        rstate=rng,
    )
    sampler.run_nested(print_progress=False)
    models[family.__name__] = cbma.adapters.from_dynesty(sampler.results, likelihood)

predictor = cbma.from_models(models, x, y)
print(predictor, predictor.predict_set([-1.0, 0.0, 1.0]), sep="\n")
