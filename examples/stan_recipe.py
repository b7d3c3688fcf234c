"""Stan: log_lik from generated quantities goes through ArviZ to from_loglik."""

from pathlib import Path

import arviz as az
import numpy as np
import stan

import cbma

rng = np.random.default_rng(0)
X, X_new = rng.normal(size=(40, 2)), rng.normal(size=(3, 2))
y = 1 + X @ [1.0, 0.3] + rng.normal(size=40)
columns = {"one": [0], "both": [0, 1]}
program = Path(__file__).with_name("regression.stan").read_text()

traces, evidence, new = {}, {}, {}
for name, used in columns.items():
    data = {"n": 40, "m": 3, "d": len(used), "X": X[:, used], "y": y, "X_new": X_new[:, used]}
    model = stan.build(program, data=data, random_seed=1)
    fit = model.sample(num_chains=1, num_samples=2000)
    traces[name] = az.from_pystan(posterior=fit, posterior_model=model, log_likelihood="log_lik")
    new[name] = cbma.Normal(fit["mean_new"].T, fit["sigma"].T)

    # log_prob takes the unconstrained parameters, which in this program are all of them.
    draws = np.vstack([fit["a"], fit["b"], fit["log_variance"]]).T[::4]
    evidence[name] = cbma.bridge_sampling(
        draws, lambda points, model=model: [model.log_prob(p.tolist()) for p in points], rng=0
    )

predictor = cbma.from_loglik(traces, evidence)
sets = predictor.predict_set(new)
print(predictor, sets, sep="\n")
