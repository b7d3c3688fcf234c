"""Average three Bambi models of doctor visits, from the RAND Health Insurance Experiment."""

import bambi
import statsmodels.api as sm

import cbma

data = sm.datasets.randhie.load_pandas().data.sample(700, random_state=0)
train, test = data[:200], data[200:]

# One prior for the coefficients in all three, so that the evidences compare the likelihoods.
priors = {
    "Intercept": bambi.Prior("Normal", mu=1, sigma=1),
    "common": bambi.Prior("Normal", mu=0, sigma=0.5),
}
models = {}
for family in ("poisson", "negativebinomial", "zero_inflated_poisson"):
    model = bambi.Model("mdvis ~ scale(disea) + scale(lncoins)", train, family, dict(priors))
    trace = model.fit(tune=500, chains=2, cores=1, random_seed=0, progressbar=False)
    models[family] = cbma.adapters.from_bambi(model, trace, rng=0)

predictor = cbma.from_models(models, train, train["mdvis"])
sets = predictor.predict_set(test, alpha=0.1)
print(predictor, sets[:3], sep="\n")
print(f"coverage {sets.contains(test['mdvis']).mean():.2f}, mean size {sets.size.mean():.1f}")
