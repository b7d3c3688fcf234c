"""Average a normal and a heavy-tailed PyMC regression."""

import numpy as np
import pymc as pm

import cbma

rng = np.random.default_rng(0)
x = rng.normal(size=50)
y = 1 + 2 * x + rng.standard_t(3, 50)

models = {}
for name, noise, options in [("normal", pm.Normal, {}), ("student", pm.StudentT, {"nu": 3})]:
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", x)
        noise("y", mu=mean, sigma=pm.HalfNormal("sigma", 3), observed=y, **options)
        trace = pm.sample(chains=2, cores=1, random_seed=0, progressbar=False)
    models[name] = cbma.adapters.from_pymc(model, trace, rng=0)

predictor = cbma.from_models(models, x, y)
print(predictor, predictor.predict_set([-1.0, 0.0, 1.0]), sep="\n")
