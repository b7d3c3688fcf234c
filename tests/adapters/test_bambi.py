import pickle

import numpy as np
import pandas as pd
import pytest
from conjugate import loglik_of
from problems import assert_same_sets, run_python
from scipy import special, stats

import cbma
from cbma.adapters import from_bambi

bambi, pm = pytest.importorskip("bambi"), pytest.importorskip("pymc")
pytestmark = [pytest.mark.samplers, pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")]

RNG, N = np.random.default_rng(0), 248
ROWS = pd.DataFrame(
    {
        "x": RNG.normal(5, 1, N),
        "g": np.resize(list("cab"), N),
        "trials": RNG.integers(5, 20, N),
        "hours": RNG.uniform(1, 3, N),
    }
)
LINEAR = ROWS.x - 5 + (ROWS.g == "a")
ROWS["real"] = LINEAR + RNG.normal(size=N)
ROWS["time"] = RNG.gamma(4, np.exp(LINEAR / 2) / 4)
ROWS["visits"] = RNG.poisson(ROWS.hours * np.exp(LINEAR / 2)) * (RNG.random(N) < 0.8)
ROWS["wins"] = RNG.binomial(ROWS.trials, special.expit(LINEAR))
ROWS["share"] = special.expit(ROWS.real / 2)
ROWS["spend"] = ROWS.time * (ROWS.visits > 0)
ROWS["answer"] = np.where(ROWS.real > 0, "yes", "no")
ROWS["grade"] = pd.cut(ROWS.real, [-99, -0.5, 1, 99], labels=["low", "fair", "high"])
ROWS["capped"], ROWS["status"] = ROWS.time.clip(upper=2), np.where(ROWS.time > 2, "right", "none")
DATA, NEW, N = ROWS[:48].copy(), ROWS[48:], 48
#: Three standard errors below 0.9, for these numbers of rows.
LEAST_COVERAGE = 0.75


def fit(model, draws, tune):
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return model.fit(draws, target_accept=0.98, tune=tune, chains=1, random_seed=0, **options)


def normal(scale):
    return bambi.Prior("Normal", mu=0, sigma=scale)


@pytest.mark.parametrize("centred", [True, False])
def test_the_evidence_is_the_closed_form_of_the_prior_that_bambi_uses(centred):
    effects = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": normal(3), "x": normal(2), "1|g": effects, "sigma": 1.1}
    model = bambi.Model("real ~ x + (1|g)", DATA, priors=priors, center_predictors=centred)
    fitted = from_bambi(model, fit(model, 1500, 500), rng=0)
    x, groups = (DATA.x - centred * DATA.x.mean()).to_numpy(), DATA.g.to_numpy(dtype=object)
    fixed, spreads = 1.21 * np.eye(N) + 9 + 4 * np.outer(x, x), np.arange(0.01, 5, 0.02)
    joint = [
        stats.multivariate_normal.logpdf(DATA.real, cov=fixed + s**2 * (groups[:, None] == groups))
        for s in spreads
    ]
    expected = special.logsumexp(joint + stats.halfnorm.logpdf(spreads)) + np.log(0.02)
    assert float(fitted.log_evidence) == pytest.approx(expected, abs=0.15)

    predictor = cbma.from_models([fitted], DATA, DATA.real)
    new = DATA[["g", "x"]][:4]
    sets = predictor.predict_set(new)
    assert_same_sets(pickle.loads(pickle.dumps(predictor)).predict_set(new), sets)
    with pytest.warns(cbma.AlphaWarning, match="clusters"):
        sizes = predictor.predict_set(new.assign(g=list("abzc"))).size
    assert np.isinf(sizes).tolist() == [False, False, True, False]


# The formula, y's column, and the family that the kernel should get.
MODELS = {
    "t": ("real ~ bs(x, df=4) + (x|g)", "real", cbma.StudentT),
    "gaussian": (bambi.Formula("real ~ scale(x) + g", "sigma ~ x"), "real", cbma.Normal),
    "negativebinomial": ("visits ~ x + offset(log(hours))", "visits", cbma.NegativeBinomial),
    "zero_inflated_poisson": ("visits ~ x", "visits", cbma.ZeroInflated),
    "hurdle_lognormal": ("spend ~ x", "spend", cbma.Hurdle),
    "binomial": ("p(wins, trials) ~ x", "wins", cbma.Binomial),
    "beta": ("share ~ x", "share", cbma.Beta),
    "weibull": ("censored(capped, status) ~ x", "capped", cbma.Censored),
    "bernoulli": ("answer['no'] ~ x", "answer", cbma.Bernoulli),
    "categorical": ("g ~ x", "g", cbma.Categorical),
    "cumulative": ("grade ~ x", "grade", cbma.Ordinal),
}


@pytest.mark.parametrize("family", MODELS)
def test_likelihoods_equal_bambis_own(family):
    import pytensor

    formula, column, kind = MODELS[family]
    model = bambi.Model(formula, DATA, family=family)
    # Any draws will do, and so few are quicker to interpret than to compile.
    with pytensor.config.change_flags(cxx="", linker="vm"):
        model.build()
        step = pm.Metropolis(model=model.backend.model, scaling=0.05)
        trace = model.fit(12, tune=20, chains=1, step=step, progressbar=False, random_seed=0)
        fitted = from_bambi(model, trace)
    assert type(fitted.likelihood(DATA[:3])) is kind
    # This compares every row's likelihood with that of Bambi's PyMC model.
    predictor, y = cbma.from_models([fitted], DATA, DATA[column]), DATA[column]
    if y.dtype.kind in "if":
        totals = loglik_of(fitted, DATA, y)
        np.testing.assert_allclose(totals, fitted.likelihood.fitted.loglik, rtol=1e-6, atol=1e-9)
    sets = predictor.predict_set(NEW.drop(columns=column), alpha=0.1)
    assert sets.contains(NEW[column]).mean() > LEAST_COVERAGE
    assert_same_sets(pickle.loads(pickle.dumps(predictor)).predict_set(NEW[:5]), sets[:5], 1e-3)


def test_rows_censored_at_their_own_limits_give_a_lower_bound():
    import pytensor

    data = DATA.assign(
        seen=np.minimum(DATA.time, DATA.hours),
        status=np.where(DATA.time > DATA.hours, "right", "none"),
    )
    model = bambi.Model("censored(seen, status) ~ x", data, family="weibull")
    with pytensor.config.change_flags(cxx="", linker="vm"):
        model.build()
        step = pm.Metropolis(model=model.backend.model, scaling=0.05)
        fitted = from_bambi(
            model, model.fit(40, tune=20, chains=1, step=step, progressbar=False, random_seed=0)
        )
    shuffled, new = data.sample(frac=1, random_state=0), DATA[["x"]][:3]
    limits = data.assign(limit=data.seen.where(data.status == "right", np.inf))
    by_hand = cbma.Model(lambda X: cbma.Censored(fitted.likelihood(X), upper=X["limit"].to_numpy()))
    expected = cbma.from_models(by_hand, limits, data.seen, score="tail").predict_set(
        limits[:3].assign(limit=np.inf), side="lower"
    )
    predictor = cbma.from_models(fitted, shuffled[["x"]], shuffled.seen, score="tail")
    assert_same_sets(predictor.predict_set(new, side="lower"), expected, 1e-3)
    both = cbma.from_models(fitted, data, data.seen).predict_set(new, alpha=0.2)
    np.testing.assert_allclose(both.lower, expected.lower, rtol=1e-3)


def test_what_cannot_work_is_refused():
    model = bambi.Model("real ~ x", DATA)
    with pytest.raises(ValueError, match="fitted model"):
        from_bambi(model, None)
    with pytest.raises(TypeError, match="comes first"):
        from_bambi(None, model)
    model.build()
    with pytest.raises(ValueError, match="from_bambi"):
        cbma.adapters.from_pymc(model.backend.model, None)


def quick_fit(formula, **options):
    model = bambi.Model(formula, DATA.assign(w=DATA.wins), **options)
    settings = {"tune": 150, "chains": 1, "random_seed": 0, "progressbar": False}
    return model, model.fit(400, inference_method="numpyro", **settings)


def test_a_fit_to_log_y_serves_both_scales_and_no_other_model():
    model, trace = quick_fit("log(time) ~ x")
    fitted, logs = from_bambi(model, trace, log_evidence=-40.0), np.log(DATA.time)
    of_y, of_logs = (cbma.from_models([fitted], DATA, y, score="loo") for y in (DATA.time, logs))
    np.testing.assert_allclose([*of_y.log_evidence, *of_logs.log_evidence], [-40 - logs.sum(), -40])
    assert of_y.predict_set(NEW).contains(NEW.time).mean() > LEAST_COVERAGE
    assert of_y.credible_set(DATA[:3]).upper == pytest.approx(
        np.exp(of_logs.credible_set(DATA[:3]).upper)
    )
    for other in (
        bambi.Model("log(time) ~ 1", DATA),
        bambi.Model("log(time) ~ x", DATA.assign(x=-DATA.x)),
    ):
        other.build()
        with pytest.raises(ValueError, match="came from another model"):
            from_bambi(other, trace)


@pytest.mark.parametrize(
    ("formula", "family", "y", "columns"),
    [
        ("p(w, trials=trials) ~ x", "binomial", "wins", ["x", "trials"]),
        ("I(real - x) ~ x", "gaussian", "real - x", ["x"]),
        ("np.log10(time) ~ x", "t", "time", ["x"]),
    ],
)
def test_the_response_is_read_from_the_parsed_formula(formula, family, y, columns):
    fitted = from_bambi(*quick_fit(formula, family=family))
    sets = cbma.from_models([fitted], DATA, DATA.eval(y)).predict_set(NEW[columns])
    assert sets.contains(NEW.eval(y)).mean() > LEAST_COVERAGE


def test_nutpies_trace_is_taken_for_its_own_model_only():
    model = bambi.Model("real ~ x", DATA)
    trace = model.fit(
        200, 200, chains=1, inference_method="nutpie", progressbar=False, random_seed=0
    )
    fit = cbma.from_models(from_bambi(model, trace), DATA, "real")
    assert fit.predict_set(NEW).contains(NEW.real).mean() > LEAST_COVERAGE
    (other := bambi.Model("real ~ x", DATA.assign(x=DATA.x**2))).build()
    with pytest.raises(ValueError, match="another model"):
        from_bambi(other, trace)


def test_a_pickled_gaussian_process_works_in_a_fresh_process(tmp_path):
    import pytensor

    model = bambi.Model("real ~ hsgp(x, m=4, c=2)", DATA)
    with pytensor.config.change_flags(cxx="", linker="vm"):
        model.build()
        step = pm.Metropolis(model=model.backend.model, scaling=0.05)
        trace = model.fit(20, tune=10, chains=1, step=step, progressbar=False, random_seed=0)
        fit = cbma.from_models(from_bambi(model, trace), DATA, "real")
    (path := tmp_path / "fit").write_bytes(pickle.dumps((fit, DATA[:1])))
    code = f"import pickle; p, X = pickle.load(open({str(path)!r}, 'rb')); print(p.predict(X)[0])"
    assert float(run_python(code).split()[-1]) == pytest.approx(fit.predict(DATA[:1])[0])


@pytest.mark.parametrize(
    ("formula", "family", "y", "obstacle"),
    [
        ("real ~ scale(x) * g + (scale(x) + g | site)", "gaussian", "real", None),
        ("log(time) ~ I(x**2) + (1 | site)", "gaussian", "time", None),
        ("time ~ 0 + g + offset(hours) + (1 | site)", "gamma", "time", None),
        ("p(wins, trials) ~ x + (1 | site)", "binomial", "wins", None),
        ("grade ~ x + (1 | site)", "cumulative", "grade", None),
        ("real ~ g + bs(x, df=4) + (1 | site)", "gaussian", "real", r"term 'bs\(x, df=4\)'"),
        ("visits ~ x + (1 | site)", "zero_inflated_poisson", "visits", "family 'zero_inflated"),
    ],
)
def test_a_glm_predicts_as_bambi_does_and_is_saved(formula, family, y, obstacle, tmp_path):
    import pytensor

    data = DATA.assign(site=np.arange(N) // 4 + 100)
    model = bambi.Model(formula, data, family=family, link="log" if family == "gamma" else None)
    with pytensor.config.change_flags(cxx="", linker="vm"):
        model.build()
        step = pm.Metropolis(model=model.backend.model, scaling=0.05)
        trace = model.fit(12, tune=20, chains=1, step=step, progressbar=False, random_seed=0)
        fitted = from_bambi(model, trace, log_evidence=-1.0)
    predictor, new = cbma.from_models(fitted, data, y), data[:4].assign(x=[2.0, 5, 6, 9])
    assert isinstance(fitted, cbma.GLM) == (obstacle is None)
    if obstacle:
        with pytest.raises(TypeError, match=obstacle):
            predictor.save(tmp_path / "fit")
        with pytest.raises(ValueError, match="'site' has the unseen group 0 in row 1"):
            predictor.predict_set(new.assign(site=[100, 0, 101, 0]))
        return
    predictor.save(tmp_path / "fit")
    own = model.predict(trace, "response_params", new, inplace=False)["posterior"]
    wanted = own[model.family.likelihood.parent].to_numpy()[0]
    found = fitted.likelihood(new)
    found = (
        found._probabilities(**found._doubles())
        if family == "cumulative"
        else found._parameters["mu"]
        if formula.startswith("log")
        else found._mean(**found._doubles()) / (new.trials.to_numpy() if y == "wins" else 1)
    )
    np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)
    new = new.assign(site=[100, 0, 101, 0])
    assert_same_sets(cbma.load(tmp_path / "fit").predict_set(new), predictor.predict_set(new), 1e-6)
