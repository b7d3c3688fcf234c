"""Draws each of cbma's pictures for Engel's household budgets, into the folder given."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import cbma

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
data = sm.datasets.engel.load_pandas().data.sample(frac=1, random_state=0)
train, test = data[:60], data[60:]
formulas = [
    "foodexp ~ income",
    "np.sqrt(foodexp) ~ np.sqrt(income)",
    "np.log(foodexp) ~ np.log(income)",
    "np.log(foodexp) ~ income",
]
predictor = cbma.from_formulas(formulas, train)
income = np.linspace(360, 2100, 500)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
cbma.plot.band(predictor.predict_set({"income": income}), income, ax=left, label="90% CBMA set")
left.plot(train.income, train.foodexp, "k.", label="training rows")
left.set(
    xlabel="income",
    ylabel="food spending",
    title="Engel's households",
    xlim=(360, 2100),
    ylim=(150, 1400),
)
left.legend(loc="upper left")

# Two covariates that agree in training, asked about rows where they do not.
rng = np.random.default_rng(0)
x = rng.normal(size=40)
twins = cbma.from_linear(
    np.c_[x, x + 0.01 * rng.normal(size=40)], x + 0.2 * rng.normal(size=40), [[0], [1]]
)
gap = np.linspace(0, 3, 500)
cbma.plot.band(twins.predict_set(np.c_[gap, -gap] / 2), gap, ax=right)
right.set(xlabel="x0 - x1", title="A set splits where plausible models disagree")
figure.savefig(folder / "band.png", dpi=90)

figure, axes = plt.subplots(1, 3, figsize=(14, 5), layout="constrained")
cbma.plot.p_value_curve(predictor, {"income": 1500}, np.linspace(400, 1400, 400), ax=axes[0])
cbma.plot.model_probs(predictor, ax=axes[1])
sets = {"CBMA": predictor.predict_set(test), "BMA": predictor.credible_set(test)}
sets |= {name: predictor.predict_set(test, model=name) for name in formulas[:3]}
cbma.plot.size_coverage(sets, test.foodexp, alpha=0.1, ax=axes[2])
figure.savefig(folder / "diagnostics.png", dpi=90)
