"""Average logistic regressions on Spector and Mazzeo's 32 students, bundled with statsmodels."""

import statsmodels.api as sm
import statsmodels.formula.api as smf

import cbma

data = sm.datasets.spector.load_pandas().data
formulas = ["GRADE ~ GPA", "GRADE ~ GPA + PSI", "GRADE ~ GPA + PSI + TUCE"]
models = {
    f: cbma.adapters.from_statsmodels(smf.logit(f, data).fit(disp=0), rng=0) for f in formulas
}

predictor = cbma.from_models(models, data[["GPA", "PSI", "TUCE"]], data["GRADE"])
new = {"GPA": [2.5, 3.2, 3.9], "PSI": [0, 1, 1], "TUCE": [18, 22, 27]}
print(predictor, predictor.predict_set(new), sep="\n")
