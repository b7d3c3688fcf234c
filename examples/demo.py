"""CBMA on real data: US states' murder rates, from log-likelihood arrays and from_data.

The 51 rows are too few to hold many out, so each of 17 folds of three is held out in turn. The
data are from the Statistical Abstract of the United States (2009), as bundled with statsmodels.
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import cbma

# The District of Columbia lies far from every state. The table counts such rows instead.
warnings.simplefilter("ignore", cbma.LowESSWarning)

ALPHA = 0.2
MODELS = {
    "poverty": ["poverty"],
    "single parents": ["single"],
    "poverty + single": ["poverty", "single"],
    "single + white": ["single", "white"],
    "all five": ["poverty", "single", "white", "urban", "hs_grad"],
}

data = sm.datasets.statecrime.load_pandas().data
X, y = data[MODELS["all five"]], np.log(data["murder"].to_numpy())
grid = np.linspace(-3, 7, 501)
folds = np.random.default_rng(0).permutation(len(y)) % 17
results = []
for fold in range(17):
    train, test = folds != fold, folds == fold
    # Any sampler would do. These conjugate models give exact draws and evidences at once.
    fits = cbma.from_linear(X[train], y[train], MODELS)
    samples_loglik, on_grid = {}, {}
    for name in MODELS:
        draws = fits.sample_posterior(4000, model=name, rng=fold)
        mean, sigma = draws.intercept[:, None] + draws.coef @ X.to_numpy().T, draws.sigma[:, None]
        samples_loglik[name] = stats.norm.logpdf(y[train], mean[:, train], sigma)
        on_grid[name] = cbma.Normal(mean[:, test, None], sigma[..., None]).logpdf(grid)

    predictor = cbma.from_loglik(samples_loglik, fits.log_evidence)
    papers = cbma.from_loglik(samples_loglik, fits.log_evidence, score="posterior")
    sets = {"CBMA": predictor.predict_set(on_grid, grid, alpha=ALPHA)}
    sets["CBMA, the paper's score"] = papers.predict_set(on_grid, grid, alpha=ALPHA)
    sets |= predictor.individual_sets(on_grid, grid, alpha=ALPHA)
    probs = [np.nan, np.nan, *predictor.model_probs]
    for (name, found), prob in zip(sets.items(), probs, strict=True):
        covered, noisy = found.contains(y[test]).mean(), np.mean(found.ess < 50)
        results.append((name, prob, covered, found.size.mean(), noisy))
    chosen = cbma.from_data(X[train], y[train]).predict_set(X[test], alpha=ALPHA)
    covered = chosen.contains(y[test]).mean()
    results.append(("from_data, its own models", np.nan, covered, chosen.size.mean(), np.nan))

cbma.show_config()
print(f"\nLog murder rate: {1 - ALPHA:.0%} sets, averaged over the held-out folds")
table = pd.DataFrame(
    results,
    columns=["", "model probability", "held-out coverage", "mean set size", "share of low ESS"],
)
print(table.groupby("", sort=False).mean().to_string(float_format="%.3f", na_rep=""))
