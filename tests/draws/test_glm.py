"""GLMs, against SciPy and against the same models written as functions."""

import io
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_same_sets, run_python
from scipy import special, stats

import cbma

pytestmark = pytest.mark.filterwarnings(
    "ignore::cbma.LowESSWarning", "ignore::cbma.EmptySetWarning"
)
RNG, N, T = np.random.default_rng(0), 60, 400
X = pd.DataFrame({"dose": RNG.uniform(1, 3, N), "arm": np.resize(list("ab"), N), "years": 2.0})
X["site"], X["trials"] = np.arange(N) // 5, RNG.integers(3, 9, N)
DRAWS = RNG.normal([0.2, 0.5, -0.3], 0.05, (T, 3))
NAMED = dict(zip(["Intercept", "np.log(dose)", "arm[T.b]"], DRAWS.T, strict=True))
LINEAR = DRAWS @ np.array([np.ones(N), np.log(X.dose), X.arm == "b"])
S, CUTS = RNG.uniform(1.9, 2.1, T), RNG.normal([0, 1], 0.05, (T, 2))
SITES, SD = pd.DataFrame(RNG.normal(RNG.normal(0, 0.5, 12), 0.1, (T, 12))), RNG.uniform(0.4, 0.6, T)
FORMULA, COLUMN, exp, expit = "np.log(dose) + arm", S[:, None], np.exp, special.expit


def ordinal(law):
    def at(linear):
        tails = law.cdf(np.c_[np.full(T, -99), CUTS, np.full(T, 99)][:, None] - linear[..., None])
        return cbma.Categorical(np.diff(tails))

    return at


# The family, its arguments, and its law at a linear predictor.
LAWS = [
    ("normal", {"sigma": S}, lambda v: stats.norm(v, COLUMN)),
    ("gaussian", {"sigma": 2, "weights": "years"}, lambda v: stats.norm(v, 2**0.5)),
    ("Student-t", {"sigma": S, "df": 4}, lambda v: stats.t(4, v, COLUMN)),
    ("laplace", {"sigma": S}, lambda v: stats.laplace(v, COLUMN)),
    ("lognormal", {"sigma": S}, lambda v: stats.lognorm(COLUMN, scale=exp(v))),
    ("gamma", {"shape": S}, lambda v: stats.gamma(COLUMN, scale=exp(v) / COLUMN)),
    ("weibull", {"shape": 2}, lambda v: stats.weibull_min(2, scale=exp(v) / special.gamma(1.5))),
    ("beta", {"precision": 9}, lambda v: stats.beta(9 * expit(v), 9 * expit(-v))),
    ("poisson", {"offset": "np.log(years)"}, lambda v: stats.poisson(2 * exp(v))),
    ("negative_binomial", {"dispersion": 3}, lambda v: stats.nbinom(3, 3 / (3 + exp(v)))),
    ("bernoulli", {}, lambda v: stats.bernoulli(expit(v))),
    ("bernoulli", {"link": "cloglog"}, lambda v: stats.bernoulli(1 - exp(-exp(v)))),
    ("binomial", {"trials": "trials"}, lambda v: stats.binom(X.trials, expit(v))),
    ("binomial", {"trials": 7, "link": "probit"}, lambda v: stats.binom(7, special.ndtr(v))),
    ("ordinal", {"cutpoints": CUTS}, ordinal(stats.logistic)),
    ("ordinal", {"cutpoints": CUTS, "link": "probit"}, ordinal(stats.norm)),
]


def log_prob(law, y):
    return (getattr(law, "logpmf", None) or law.logpdf)(y)


def simulated(law):
    return np.arange(N) % 3.0 if isinstance(law, cbma.Categorical) else law.rvs(random_state=0)[0]


def reloaded(fit, **options):
    fit.save(file := io.BytesIO())
    return cbma.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(("family", "options", "law"), LAWS, ids=[own[0] for own in LAWS])
def test_each_family_with_known_and_new_groups(family, options, law):
    effects = [
        cbma.GroupEffects("site", SITES, SD),
        cbma.GroupEffects("site", SITES, SD / 2, "dose"),
    ]
    model = cbma.GLM(family, FORMULA, NAMED, effects=effects, **options)
    known = law(LINEAR + SITES.to_numpy()[:, X.site] * (1 + X.dose.to_numpy()))
    y = simulated(known)
    np.testing.assert_allclose(model.likelihood(X).log_prob(y), log_prob(known, y), rtol=1e-7)

    steps, spread = np.linspace(-6, 6, 97), SD[:, None] * np.hypot(1, X.dose.to_numpy() / 2)
    terms = [exp(log_prob(law(LINEAR + z * spread), y)) * stats.norm.pdf(z) / 8 for z in steps]
    found = exp(model.likelihood.for_training_rows(X)(X.assign(site=99)).log_prob(y))
    # A score averages over the draws.
    np.testing.assert_allclose(found.mean(axis=0), sum(terms).mean(axis=0), rtol=0.01)

    fit, new = cbma.from_models(model, X, y), X[:6].assign(site=[0, 99, 1, 98, 99, 2])
    sets = fit.predict_set(new, alpha=0.2)
    assert_same_sets(reloaded(fit).predict_set(new, alpha=0.2), sets, 1e-6)
    for row in range(2):
        assert_same_sets(fit.predict_set(new[row : row + 1], alpha=0.2), sets[row : row + 1], 1e-3)
    classes = y.max() < 3 and sets.discrete and family in ("bernoulli", "ordinal")
    p_values = fit.p_values(new, y[:6, None] if not classes else None)
    p_values = p_values[np.arange(6), y[:6].astype(int) * classes]
    assert (p_values > 0.2).tolist() == sets.contains(y[:6]).tolist()


@pytest.mark.parametrize("score", ["loo", "tail", "posterior"])
@pytest.mark.parametrize("groups", [None, "arm"])
def test_new_groups_get_the_sets_of_two_predictors_built_by_hand(score, groups):
    y = (LINEAR + SITES.to_numpy()[:, X.site])[0] + RNG.normal(0, 2, N)
    rows = X.assign(site=X.site.astype("category"))
    effects = cbma.GroupEffects("site", SITES, SD)
    models = [cbma.GLM("normal", FORMULA, NAMED, effects=e, sigma=S) for e in ([effects], [])]
    options = {"model_probs": [0.7, 0.3], "score": score, "groups": groups}

    def by_hand(is_new, has_sites):
        def likelihood(rows):
            linear = DRAWS @ np.array([rows.dose**0, np.log(rows.dose), rows.arm == "b"])
            if is_new or not has_sites:
                return cbma.Normal(linear, np.hypot(S, has_sites * SD)[:, None])
            return cbma.Normal(linear + SITES.to_numpy()[:, rows.site], COLUMN)

        return cbma.Model(likelihood)

    fit, new = cbma.from_models(models, rows, y, **options), X[:4].assign(site=[0, 99, 1, 98])
    for is_new in (False, True):
        own = [by_hand(is_new, True), by_hand(is_new, False)]
        plain = cbma.from_models(own, X, y, clusters="site" if is_new else None, **options)
        part, asked = slice(int(is_new), None, 2), {"alpha": 0.2}
        assert_same_sets(
            fit.predict_set(new, **asked)[part], plain.predict_set(new[part], **asked), 1e-3
        )
        np.testing.assert_allclose(fit.predict(new)[part], plain.predict(new[part]))
        bounds = fit.predict_quantiles(new, 0.8)[part], plain.predict_quantiles(new[part], 0.8)
        np.testing.assert_allclose(*bounds, atol=1e-3)


def test_rows_of_one_new_group_share_its_effect_in_draws():
    model = cbma.GLM(
        "normal", "1", [[0.0]] * T, effects=cbma.GroupEffects("site", SITES, SD), sigma=0.5
    )
    fit = cbma.from_models(model, X, SITES.mean().to_numpy()[X.site] + np.resize([0.5, -0.5], N))
    draws = fit.sample_predictive({"site": [99, 99, 98]}, 20_000, rng=0)
    np.testing.assert_allclose(np.corrcoef(draws.T)[0], [1, 0.5, 0], atol=0.08)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sets(
        st.sampled_from(
            ["arm", "C(site, Sum)", "dose:arm", "cr(dose, df=3):C(trials > 5)", "scale(dose)"]
        ),
        min_size=1,
    ),
    st.sampled_from("01"),
)
def test_the_design_is_patsys(terms, intercept):
    design = patsy.dmatrix(formula := " + ".join([intercept, *sorted(terms)]), X)
    draws = np.random.default_rng(0).normal(size=(5, design.shape[1]))
    likelihood = cbma.GLM("normal", formula, draws, sigma=1).likelihood.for_training_rows(X)
    np.testing.assert_allclose(likelihood(X[7:9])._parameters["loc"], draws @ design[7:9].T)


@pytest.mark.parametrize("first", [0, 1])
def test_classes_keep_their_labels_in_a_file(first):
    y = pd.Series(np.resize(["u", "v", "w"], N))
    logits = np.insert(RNG.normal(0, 0.1, (T, 2, 2)), 0, 0, axis=2)
    model = cbma.GLM("categorical", "dose", logits[..., first:])
    function = cbma.Model(lambda X: cbma.Categorical(logit=np.c_[X.dose**0, X.dose] @ logits))
    fit, wanted = (cbma.from_models(own, X, y, by_class=True) for own in (model, function))
    np.testing.assert_allclose(reloaded(fit).p_values(X), wanted.p_values(X))
    assert reloaded(fit).predict(X).tolist() == wanted.predict(X).tolist()


def test_a_file_keeps_evidences_and_serves_any_form_of_row(tmp_path):
    models = {
        name: cbma.GLM("normal", formula, DRAWS[:, :size], sigma=S, log_evidence=evidence)
        for name, formula, size, evidence in [
            ("line", "y ~ dose", 2, cbma.Evidence(-58.0, 0.01)),
            ("both", FORMULA, 3, -59.0),
        ]
    }
    fit = cbma.from_models(models, X.set_axis(X.index[::-1]), LINEAR[0] + RNG.normal(0, 2, N))
    for again in reloaded(fit), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(again.summary(), fit.summary())
        pd.testing.assert_frame_equal(again.left_out(), fit.left_out())
        for new in X[:2], X[:2].to_numpy(), {"arm": ["a", "b"], "dose": X.dose[:2].tolist()}:
            assert_same_sets(again.predict_set(new), fit.predict_set(X[:2]), 1e-6)
    fit.save(path := tmp_path / "fit.cbma")
    code = f"import cbma; print(cbma.load({str(path)!r}).predict({{'dose': [2], 'arm': ['a']}})[0])"
    assert float(run_python(code)) == pytest.approx(fit.predict({"dose": [2], "arm": ["a"]})[0])


def test_a_file_runs_no_code_unless_it_is_trusted():
    y = LINEAR[0] + RNG.normal(0, 2, N)
    for formula, offset in ("I(dose.pow(2))", None), ("dose", "years.abs()"):
        fit = cbma.from_models(
            cbma.GLM("normal", formula, DRAWS[:, :2], offset=offset, sigma=S), X, y
        )
        with pytest.raises(ValueError, match="trusted=True"):
            reloaded(fit)
        np.testing.assert_allclose(reloaded(fit, trusted=True).predict(X), fit.predict(X))

    def bend(values):
        return np.sqrt(values)

    fit = cbma.from_models(cbma.GLM("normal", "bend(dose)", DRAWS[:, :2], sigma=S), X, y)
    with pytest.raises(TypeError, match="'model_0' cannot be saved, since its bend is a function"):
        reloaded(fit)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), fit.predict(X))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"coefficients": {"Intercept": S, "arm[b]": S}},
            r"Missing: .*arm\[T.b\].*Extra: .*arm\[b",
        ),
        ({"coefficients": DRAWS[:, :2]}, "has 2 columns, but the design has"),
        ({"coefficients": NAMED | {"Intercept": S[:9]}}, "same number of draws"),
        ({"coefficients": NAMED | {"Intercept": S * np.nan}}, "'Intercept' is NaN"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "gamma"}, r"takes draws of \['shape'\]"),
        ({"family": "binomial"}, "needs trials="),
        ({"link": "probbit"}, "is not one of"),
        ({"formula": "np.log(y) ~ dose"}, "lognormal"),
        ({"formula": "np.log(dos) + arm"}, "'dos' is not a column"),
        ({"offset": "np.log(yeers)"}, "yeers"),
        ({"offset": np.ones(N)}, "must name a column"),
        ({"offset": "dose - dose.mean()"}, "not per row"),
        ({"effects": [cbma.GroupEffects("site", SITES.iloc[:, 1:], SD)]}, r"groups \[0\]"),
    ],
)
def test_refusals(arguments, message):
    arguments = {"family": "poisson", "formula": FORMULA, "coefficients": NAMED} | arguments
    with pytest.raises((ValueError, TypeError), match=message):
        cbma.from_models(cbma.GLM(**arguments), X, np.arange(N) % 4)


def test_stacking_is_arvizs():
    arviz = pytest.importorskip("arviz")
    y = np.r_[RNG.normal(-1, 1, 25), RNG.normal(1, 1, 35)]
    means = {
        name: RNG.normal(at, 0.1, (4000, 1)) for name, at in zip("abc", (-1, 1, 5), strict=True)
    }
    logliks = {name: stats.norm.logpdf(y, own) for name, own in means.items()}
    groups = {
        name: {"posterior": {"mean": means[name].T}, "log_likelihood": {"y": own[None]}}
        for name, own in logliks.items()
    }
    if arviz.__version__ < "1":
        wanted = arviz.compare({name: arviz.from_dict(**own) for name, own in groups.items()})
    else:
        traces = {name: arviz.from_dict(own) for name, own in groups.items()}
        wanted = arviz.compare(traces, round_to="none").rename(columns={"elpd": "elpd_loo"})
    models = {name: cbma.GLM("normal", "1", own, sigma=1) for name, own in means.items()}
    for fit in (
        cbma.from_loglik(logliks, model_probs="stacking", score="posterior"),
        reloaded(cbma.from_loglik(logliks, model_probs="stacking")),
        cbma.from_models(models, X, y, model_probs="stacking"),
    ):
        np.testing.assert_allclose(fit.model_probs, wanted.weight[list("abc")], atol=0.005)
    report = cbma.from_loglik(logliks, [0, -9, -9]).summary().loc[wanted.index]
    np.testing.assert_allclose(report["stacking"], wanted.weight, atol=0.005)
    np.testing.assert_allclose(report["elpd_loo"], wanted.elpd_loo, rtol=0.002)
