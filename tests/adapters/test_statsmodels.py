import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from conjugate import loglik_of
from problems import assert_same_sets
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cbma
from cbma.adapters import from_statsmodels

RNG, N = np.random.default_rng(0), 1200
ROWS = pd.DataFrame(
    {"x": RNG.normal(1e4, 50, N), "z": RNG.normal(size=N), "g": np.resize(list("abc"), N)}
)
LINEAR = (ROWS.x - 1e4) / 100 + 0.3
ROWS["real"] = LINEAR + RNG.normal(size=N)
ROWS["label"] = RNG.binomial(1, special.expit(3 * LINEAR))
ROWS["count"] = RNG.poisson(np.exp(LINEAR + 1))
ROWS["time"] = RNG.gamma(4, np.exp(LINEAR) / 4)
ROWS["trials"] = RNG.integers(3, 30, N)
ROWS["wins"] = RNG.binomial(ROWS.trials, special.expit(LINEAR))
ROWS["losses"] = ROWS.trials - ROWS.wins
ROWS["events"] = RNG.poisson(ROWS.trials * RNG.gamma(3, np.exp(LINEAR) / 3))
ROWS["grade"] = pd.cut(ROWS.real, [-99, 0, 1, 99], labels=["low", "fair", "high"])
ROWS["choice"] = ROWS.grade.astype(str)
DATA, NEW, N = ROWS[:300], ROWS[300:], 300
#: Three standard errors below 0.9, for these numbers of rows.
LEAST_COVERAGE = 0.84
DESIGN = sm.add_constant(DATA[["x"]])
SCALES = np.linspace(0.1, 0.5, 401)
LOG = sm.families.links.Log()
FITS = {
    "OLS": lambda: sm.OLS(DATA.real, DESIGN),
    "Logit": lambda: sm.Logit(DATA.label, DESIGN),
    "Probit": lambda: sm.Probit(DATA.label, DESIGN),
    "Poisson": lambda: sm.Poisson(DATA["count"], DESIGN),
    "GLM Gaussian": lambda: sm.GLM(DATA.real, DESIGN),
    "GLM Binomial": lambda: sm.GLM(DATA.label, DESIGN, sm.families.Binomial()),
    "GLM Gamma": lambda: sm.GLM(DATA.time, DESIGN, sm.families.Gamma(LOG)),
    "GLM NegativeBinomial": lambda: sm.GLM(
        DATA["count"], DESIGN, sm.families.NegativeBinomial(alpha=0.1)
    ),
}


@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
@pytest.mark.parametrize("name", FITS)
def test_the_draws_surround_the_maximum_likelihood(name):
    """Twice the drop in log-likelihood is about chi-squared, with a degree for each parameter."""
    fit = FITS[name]().fit(disp=0) if name != "OLS" else FITS[name]().fit()
    model, y = from_statsmodels(fit, rng=0), fit.model.endog
    # statsmodels takes a Gamma's shape from Pearson's residuals, which is not the maximum.
    is_gamma = name == "GLM Gamma"
    top = max(fit.model.loglike(fit.params, s) for s in SCALES) if is_gamma else fit.llf
    drops = 2 * (top - loglik_of(model, DATA, y).sum(axis=1))
    assert drops.mean() == pytest.approx(
        2 + (name in ("OLS", "GLM Gaussian", "GLM Gamma")), abs=0.4
    )
    covered = cbma.from_models([model], DATA, y).predict_set(NEW)
    assert LEAST_COVERAGE < covered.contains(NEW[fit.model.endog_names]).mean() < 0.98


def test_the_evidence_is_that_of_the_stated_prior():
    y, design = DATA["count"].to_numpy(), DESIGN.to_numpy()
    fit = sm.Poisson(y, design).fit(disp=0)
    steps = np.stack(np.meshgrid(*[np.linspace(-7, 7, 57)] * 2), axis=-1).reshape(-1, 2)
    precision = y.mean() / N * design.T @ design
    axes = np.linalg.cholesky(fit.cov_params())
    beta = fit.params + steps @ axes.T
    joint = stats.poisson.logpmf(y, np.exp(beta @ design.T)).sum(axis=1)
    offsets = beta - [np.log(y.mean()), 0]
    joint += (
        np.linalg.slogdet(precision / (2 * np.pi))[1]
        - np.sum(offsets @ precision * offsets, axis=1)
    ) / 2
    expected = special.logsumexp(joint) + np.log(0.25**2 * np.linalg.det(axes))
    assert float(from_statsmodels(fit).log_evidence) == pytest.approx(expected, abs=0.01)


def test_ols_is_close_to_the_exact_g_prior():
    formulas = ["real ~ x", "real ~ x + z", "real ~ x + C(g)"]
    models = [from_statsmodels(smf.ols(formula, DATA).fit(), rng=0) for formula in formulas]
    approximate = pickle.loads(pickle.dumps(cbma.from_models(models, DATA, DATA.real)))
    # The stated prior's scale is y's variance, where the g-prior's is the noise's.
    g = N / (1 - smf.ols(formulas[0], DATA).fit().rsquared)
    exact = cbma.from_formulas(formulas, DATA, prior=cbma.GPrior(g))
    np.testing.assert_allclose(approximate.model_probs, exact.model_probs, atol=0.005)
    assert_same_sets(approximate.predict_set(DATA[:9]), exact.predict_set(DATA[:9]), atol=0.02)


def test_arrays_with_and_without_the_constant():
    fit = sm.OLS(DATA.real.to_numpy(), DESIGN.to_numpy()).fit()
    expected = loglik_of(from_statsmodels(fit, rng=0), DESIGN.to_numpy(), DATA.real)
    both = DATA[["z", "x"]].to_numpy()
    np.testing.assert_array_equal(
        loglik_of(from_statsmodels(fit, rng=0), both[:, 1], DATA.real), expected
    )
    np.testing.assert_array_equal(
        loglik_of(from_statsmodels(fit, columns=[1], rng=0), both, DATA.real), expected
    )
    with pytest.raises(ValueError, match="columns="):
        cbma.from_models([from_statsmodels(fit)], both, DATA.real)


POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()
# The model, and y's column.
FURTHER_FITS = {
    "exposure": (lambda: smf.glm("wins ~ z", DATA, family=POISSON, exposure=DATA.trials), "wins"),
    "offset": (lambda: smf.poisson("wins ~ z", DATA, offset=np.log(DATA.trials)), "wins"),
    "WLS": (lambda: sm.WLS(DATA.real, DESIGN, DATA.time), "real"),
    "var_weights": (lambda: sm.GLM(DATA.real, DESIGN, var_weights=DATA.time), "real"),
    "trials": (lambda: smf.glm("wins + losses ~ x", DATA, family=BINOMIAL), "wins"),
    "NegativeBinomial": (
        lambda: smf.negativebinomial("events ~ z", DATA, exposure=DATA.trials),
        "events",
    ),
    "MNLogit": (lambda: sm.MNLogit(DATA.choice, DESIGN), "choice"),
    "ordered logit": (lambda: OrderedModel(DATA.grade, DATA[["z"]], distr="logit"), "grade"),
    "ordered probit": (lambda: OrderedModel.from_formula("grade ~ z + g", DATA), "grade"),
}


@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
@pytest.mark.parametrize("name", FURTHER_FITS)
def test_offsets_weights_trials_and_classes(name):
    build, column = FURTHER_FITS[name]
    fit = build().fit() if name == "WLS" else build().fit(disp=0)
    model = from_statsmodels(fit, n_draws=2000, rng=0)
    predictor = cbma.from_models([model], DATA, DATA[column])
    assert LEAST_COVERAGE < predictor.predict_set(NEW).contains(NEW[column]).mean() < 0.99
    located = cbma.Model(model.likelihood.for_training_rows(DATA))
    y = DATA[column] if column not in ("choice", "grade") else fit.model.endog
    drops = 2 * (fit.llf - loglik_of(located, DATA, y).sum(axis=1))
    assert drops.mean() == pytest.approx(np.size(fit.params) + (column == "real"), abs=0.5)


def test_a_new_rows_exposure_scales_its_set():
    fit = sm.GLM(DATA.wins, DESIGN, POISSON, exposure=DATA.trials).fit()
    new = pd.DataFrame({"x": 1e4, "span": [10, 20]})
    model = from_statsmodels(fit, exposure="span", rng=0)
    rates = model.likelihood(new)._parameters["rate"]
    np.testing.assert_allclose(rates[:, 1], 2 * rates[:, 0])
    with pytest.raises(ValueError, match="exposure="):
        cbma.from_models([from_statsmodels(fit)], DATA[["x"]], DATA.wins)


def test_a_formulas_new_rows_need_only_its_own_columns():
    fit = FURTHER_FITS["exposure"][0]().fit()
    predictor = cbma.from_models([from_statsmodels(fit, rng=0)], DATA, DATA.wins)
    assert_same_sets(predictor.predict_set(DATA[["trials", "z"]]), predictor.predict_set(DATA))


def without_data(fit):
    fit.remove_data()
    return fit


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (lambda: sm.OLS(DATA.real, DESIGN), r"what \.fit\(\) returned"),
        (lambda: sm.RLM(DATA.real, DESIGN).fit(), "not RLM"),
        (lambda: sm.GLM(DATA.real, DESIGN).fit_constrained("x = 0"), "constrained"),
        (lambda: sm.OLS(DATA.real, DESIGN).fit_regularized(alpha=1), "penalised"),
        (lambda: without_data(sm.OLS(DATA.real, DESIGN.copy()).fit()), "remove_data"),
        (lambda: smf.ols("np.log(time) ~ x", DATA).fit(), "from_formulas"),
    ],
)
def test_fits_that_cannot_work(results, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_statsmodels(results())


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_an_unseen_category_is_refused_and_points_to_clusters(engine, monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    model = from_statsmodels(smf.ols("real ~ z + C(g)", DATA).fit(), rng=0)
    predictor = cbma.from_models([model], DATA[["z", "g"]], DATA.real)
    with pytest.raises(ValueError, match=r"(?=.*'q').*unseen category.*clusters="):
        predictor.predict_set(pd.DataFrame({"z": [0.0, 1.0], "g": ["a", "q"]}))


def test_draws_that_give_a_row_no_mean_are_not_simulated():
    rng = np.random.default_rng(0)
    y = rng.gamma(3, 1 / (3 + 2.4 * (x := rng.uniform(-1, 1, 30))))
    results = sm.GLM(y, sm.add_constant(x), sm.families.Gamma()).fit()
    fit = cbma.from_models([from_statsmodels(results, rng=0)], x, y)
    new = [0.0, 0.5, -results.params[0] / results.params[1]]
    simulated = np.median(fit.sample_predictive(new, 4000, rng=0), axis=0)
    np.testing.assert_allclose(simulated, fit.predict(new, kind="median"), rtol=0.1)


def test_an_ordered_probit_has_one_sided_sets():
    y, y_new = np.split(np.digitize(ROWS.z + np.sin(ROWS.index), [-1, 0, 1]), [N])
    fitted = from_statsmodels(OrderedModel(y, DATA[["z"]]).fit(disp=False), rng=0)
    sets = cbma.from_models([fitted], DATA, y).predict_set(NEW, side="upper")
    assert sets.contains(0).all()
    assert LEAST_COVERAGE < sets.contains(y_new).mean() < 1
