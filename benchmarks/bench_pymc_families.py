"""Each further family in the kernel, against the same model through PyMC's own logp."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import cbma
from cbma.adapters import _pymc

DRAWS, TRAINING_ROWS, ROWS, SLOW_ROWS = 4000, 200, 200, 10

# From a linear predictor and a positive parameter near 1: a distribution, and its arguments.
FAMILIES = {
    "Binomial": lambda a, s: (pm.Binomial, {"n": 30, "logit_p": a}),
    "Beta": lambda a, s: (pm.Beta, {"mu": pm.math.sigmoid(a), "nu": 10 * s}),
    "Weibull": lambda a, s: (pm.Weibull, {"alpha": 2 * s, "beta": pm.math.exp(a)}),
    "Ordinal": lambda a, s: (
        pm.OrderedLogistic,
        {"eta": 3 * a, "cutpoints": s * np.array([-2.0, -0.5, 0.5, 2.0])},
    ),
    "ZeroInflated": lambda a, s: (pm.ZeroInflatedPoisson, {"psi": s / 2, "mu": pm.math.exp(a + 2)}),
    "Hurdle": lambda a, s: (pm.HurdleLogNormal, {"psi": s / 2, "mu": a, "sigma": s / 2}),
    "Censored": lambda a, s: (pm.Censored, {"dist": pm.Normal.dist(a, s), "lower": -1, "upper": 1}),
    "Mixture": lambda a, s: (
        pm.Mixture,
        {"w": [0.8, 0.2], "comp_dists": [pm.Normal.dist(a, s), pm.Normal.dist(a, 3 * s)]},
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_against_pymcs_own_density(name, race, report, monkeypatch):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=TRAINING_ROWS), rng.normal(size=ROWS)
    distribution, arguments = FAMILIES[name](x / 2, 1.0)
    y = pm.draw(distribution.dist(**arguments), random_seed=0)
    with pm.Model() as model:
        linear = pm.Normal("a") + pm.Normal("b") * pm.Data("x", x)
        distribution, arguments = FAMILIES[name](linear, pm.HalfNormal("s"))
        distribution("y", **arguments, observed=y)
    # About as spread as the posterior is, which is all that the time depends on.
    centres = {"a": 0, "b": 0.5, "s": 1}
    draws = {k: (("chain", "draw"), rng.normal(c, 0.05, (1, DRAWS))) for k, c in centres.items()}
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset(draws)})
    fast = cbma.from_models([cbma.adapters.from_pymc(model, trace)], x, y)
    monkeypatch.setattr(_pymc, "recipe_for", lambda observed: None)
    slow = cbma.from_models([cbma.adapters.from_pymc(model, trace)], x, y)
    # PyMC's density alone does not say that an ordinal y has only these values.
    grid = np.arange(5) if name == "Ordinal" else None
    runs = {
        "kernel": lambda: fast.predict_set(new),
        "PyMC": lambda: slow.predict_set(new[:SLOW_ROWS], grid),
    }
    np.testing.assert_allclose(runs["kernel"]().size[:SLOW_ROWS], runs["PyMC"]().size, atol=1e-2)
    best = race(runs, rounds=2)
    ours, theirs = best["kernel"] / ROWS, best["PyMC"] / SLOW_ROWS
    report(
        "PyMC models: the kernel's family against PyMC's own density",
        {
            "family": name,
            "each row": f"{1e3 * ours:.2f} ms",
            "through PyMC": f"{1e3 * theirs:.1f} ms",
            "speed-up": f"{theirs / ours:.0f}x",
        },
    )
