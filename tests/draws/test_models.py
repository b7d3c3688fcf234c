"""from_models: the forms of X and y, classes, groups, and other libraries' distributions."""

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
from problems import assert_matches_mask, assert_same_sets, regression
from scipy import stats

import cbma

PROBLEM = regression(0)
X, Y, X_NEW = PROBLEM.X, PROBLEM.y, PROBLEM.X_new
FRAME, NEW_FRAME = (pd.DataFrame(rows, columns=list("abc")) for rows in (X, X_NEW))


def models(family=cbma.Normal, to_array=np.asarray):
    return [
        cbma.Model(lambda rows, fit=fit: family(fit.loc(to_array(rows)), fit.sigma), evidence)
        for fit, evidence in zip(PROBLEM.fits, PROBLEM.evidence, strict=True)
    ]


CLEAN = cbma.from_models(models(), X, Y, score="posterior").predict_set(X_NEW)


def test_ranks_equal_the_papers():
    predictor = cbma.from_models(
        dict(zip("abc", models(), strict=True)), X, Y[:, None], score="posterior"
    )
    expected = oracles.paper_ranks(PROBLEM.train, PROBLEM.new, PROBLEM.evidence) / 41
    np.testing.assert_array_equal(predictor.p_values(X_NEW, PROBLEM.grid), expected)
    assert list(predictor.individual_sets(X_NEW)) == ["a", "b", "c"]


def test_weights_and_priors_reach_the_kernel():
    log_weights = np.random.default_rng(0).normal(size=400)
    first, second, _ = models()
    weighted = [cbma.Model(first.likelihood, -1, log_weights), cbma.Model(second.likelihood, -1)]
    predictor = cbma.from_models(weighted, X, Y, prior_probs=[3, 1], score="posterior")
    expected = oracles.log_ranks(
        PROBLEM.train[:2], PROBLEM.new[:2], np.log([3, 1]), [log_weights, None]
    )
    np.testing.assert_array_equal(predictor.p_values(X_NEW, PROBLEM.grid), expected / 41)


SHUFFLED = NEW_FRAME[["c", "b", "a"]].assign(note="text")


@pytest.mark.parametrize(
    "training",
    [FRAME, pl.from_pandas(FRAME), FRAME.astype("Float64")],
    ids=["pandas", "polars", "nullable"],
)
@pytest.mark.parametrize(
    "new", [SHUFFLED, pl.from_pandas(SHUFFLED), X_NEW], ids=["pandas", "polars", "array"]
)
def test_the_likelihood_sees_the_training_form(training, new):
    def to_array(rows):
        assert type(rows) is type(training)
        return rows.to_numpy()

    assert_same_sets(
        cbma.from_models(models(to_array=to_array), training, Y, score="posterior").predict_set(
            new
        ),
        CLEAN,
    )


def test_lists_dicts_one_row_and_no_rows():
    predictor = cbma.from_models(models(), X.tolist(), Y.tolist(), score="posterior")
    assert_same_sets(predictor.predict_set(X_NEW[3].tolist()), CLEAN[3])
    assert len(predictor.predict_set(X_NEW[:0])) == len(predictor.credible_set(X_NEW[:0])) == 0
    assert predictor.p_values(X_NEW[:0], [0, 1]).shape == (0, 2)
    keyed = cbma.from_models(
        models(to_array=lambda rows: rows["X"]), {"X": X}, Y, score="posterior"
    )
    assert_same_sets(keyed.predict_set({"idle": 0, "X": X_NEW}), CLEAN)


def test_a_likelihood_cannot_change_the_users_rows():
    def vandal(rows):
        kept = rows.copy()
        rows[:] = 0
        return kept

    rows = X_NEW.copy()
    assert_same_sets(
        cbma.from_models(models(to_array=vandal), X.copy(), Y, score="posterior").predict_set(rows),
        CLEAN,
    )
    np.testing.assert_array_equal(rows, X_NEW)


def test_groups_from_a_column():
    labels, new_labels = np.resize(["u", "v"], 40), list("uvvuv")
    named = models(to_array=lambda rows: rows[list("abc")].to_numpy())
    by_column = cbma.from_models(named, FRAME.assign(g=pd.Categorical(labels)), Y, groups="g")
    by_array = cbma.from_models(models(), X, Y, groups=labels)
    sets = by_column.predict_set(NEW_FRAME.assign(g=new_labels), alpha=0.2)
    assert_same_sets(sets, by_array.predict_set(X_NEW, groups=new_labels, alpha=0.2))
    grid = np.linspace(-8, 8, 1601)
    assert_matches_mask(sets, grid, by_array.p_values(X_NEW, grid, groups=new_labels) > 0.2, 1e-4)
    with pytest.raises(ValueError, match="unseen category 'w' in row 2"):
        by_column.predict_set(NEW_FRAME.assign(g=list("uvwuv")))


@pytest.mark.parametrize(
    ("y", "classes", "names"),
    [
        (Y > 0, None, [0, 1]),
        (np.where(Y > 0, "yes", "no"), None, ["no", "yes"]),
        (np.where(Y > 0, "high", "low"), ["low", "high"], ["low", "high"]),
        (pd.Series(pd.Categorical.from_codes(1 * (Y > 0), ["low", "high"])), None, ["low", "high"]),
        (np.where(Y > 0, 1, -1), [-1, 1], [-1, 1]),
    ],
)
def test_class_labels(y, classes, names):
    classifiers = models(lambda loc, scale: cbma.Bernoulli(logit=3 * loc))
    expected = cbma.from_models(classifiers, X, 1 * (Y > 0)).p_values(X_NEW) > 0.3
    sets = cbma.from_models(classifiers, X, y, classes=classes).predict_set(X_NEW, alpha=0.3)
    assert [sets.labels(j) for j in range(5)] == [list(np.array(names)[row]) for row in expected]
    np.testing.assert_array_equal(sets.contains(names[1]), expected[:, 1])
    assert 0 < expected[:, 1].sum() < 5


def test_an_intercept_only_classifier_keeps_its_ties():
    p = np.random.default_rng(1).beta(15, 27, (999, 1))
    predictor = cbma.from_models(cbma.Model(lambda rows: cbma.Bernoulli(p)), X, np.arange(40) < 14)
    np.testing.assert_array_equal(predictor.p_values(X_NEW), [[1, 15 / 41]] * 5)


class OnlyLogpdf:
    def __init__(self, loc, scale):
        self.logpdf = stats.norm(loc, scale).logpdf


def test_an_object_with_only_logpdf_is_searched_from_the_training_y():
    found = cbma.from_models(models(OnlyLogpdf), X, Y, score="posterior").predict_set(X_NEW)
    assert_same_sets(found, CLEAN, atol=1e-4)


def check_against_scipy(family, reference, y):
    predictor, expected = (
        cbma.from_models(models(f), X, y, score="posterior") for f in (family, reference)
    )
    grid = np.arange(-2, 30) if y.dtype.kind == "i" else np.arange(-2.5, 30) / 3
    np.testing.assert_array_equal(predictor.p_values(X_NEW, grid), expected.p_values(X_NEW, grid))
    assert_same_sets(predictor.predict_set(X_NEW[:2]), expected.predict_set(X_NEW[:2]), atol=3e-4)


@pytest.mark.samplers
@pytest.mark.parametrize("library", ["numpyro", "torch"])
def test_numpyro_and_torch_distributions(library):
    module = pytest.importorskip(f"{library}.distributions")
    tensor = pytest.importorskip("torch").tensor if library == "torch" else np.asarray
    check_against_scipy(lambda a, s: module.Normal(tensor(a), tensor(s)), stats.norm, Y)
    check_against_scipy(lambda a, s: module.Gumbel(tensor(a), tensor(s)), stats.gumbel_r, Y)
    check_against_scipy(
        lambda a, s: module.HalfNormal(tensor(np.exp(a / 3))),
        lambda a, s: stats.halfnorm(scale=np.exp(a / 3)),
        np.abs(Y),
    )
    check_against_scipy(
        lambda a, s: module.Binomial(total_count=9, logits=tensor(a)),
        lambda a, s: stats.binom(9, 1 / (1 + np.exp(-a))),
        np.round(9 / (1 + np.exp(-Y))).astype(int),
    )
    check_against_scipy(
        lambda a, s: module.Bernoulli(logits=tensor(a)),
        lambda a, s: stats.bernoulli(1 / (1 + np.exp(-a))),
        (Y > 0).astype(int),
    )


@pytest.mark.parametrize(
    ("given", "y", "message"),
    [
        ([], Y, "empty"),
        ([np.zeros((9, 40))], Y, "Wrap it in cbma.Model"),
        ([cbma.Model(m.likelihood) for m in models()], Y, "no log_evidence"),
        (models(lambda a, s: a), Y, "must be a likelihood object"),
        (models(lambda a, s: cbma.Normal(a.T, 1)), Y, "transpose"),
        (models(lambda a, s: cbma.Normal(a, -s)), Y, "must be positive"),
        (models(cbma.LogNormal), Y, "LogNormal, cannot produce y = -"),
        (models(lambda a, s: cbma.Poisson(np.exp(a))), np.abs(Y), "Poisson, cannot produce"),
        (models(lambda a, s: cbma.Bernoulli(logit=a)), np.resize(list("abc"), 40), "has 2 classes"),
        ([models()[0], models(lambda a, s: cbma.Poisson(s))[0]], Y, "probability mass"),
        (models(), Y[1:], "y has 39 values, but X has 40"),
    ],
)
def test_bad_models(given, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cbma.from_models(given, X, y)


@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning", "ignore::cbma.EmptySetWarning")
@pytest.mark.parametrize("score", ["posterior", "loo"])
def test_by_class_ranks_each_label_among_its_own_rows(score):
    rng = np.random.default_rng(0)
    x, slope = rng.normal(size=305), rng.normal(1.5, 0.1, (300, 1))
    y = (rng.random(300) < 1 / (1 + np.exp(3 - 1.5 * x[:300]))).astype(int)
    model = cbma.Model(lambda x: cbma.Bernoulli(logit=slope * x - 3))
    predictor = cbma.from_models([model], x[:300], y, by_class=True, score=score)
    train = model.likelihood(x[:300]).logpmf(y)
    for label in (0, 1):
        new = model.likelihood(x[300:]).logpmf(label)[:, :, None]
        ranks = oracles.log_ranks([train[:, y == label]], [new], score=score)
        p_values = ranks[:, 0] / (np.sum(y == label) + 1)
        np.testing.assert_array_equal(predictor.p_values(x[300:])[:, label], p_values)
        np.testing.assert_array_equal(
            predictor.predict_set(x[300:]).contains(label), p_values > 0.1
        )
    marginal = cbma.from_models([model], x[:300], y, score=score)
    rare = [p.predict_set(x[:300]).contains(y)[y == 1].mean() for p in (marginal, predictor)]
    assert rare[0] < 0.5 < 0.85 < rare[1]


def test_by_class_always_keeps_a_class_that_has_too_few_rows():
    logits = np.random.default_rng(0).normal([5, 0, -5], 0.1, (99, 1, 3))
    model = cbma.Model(lambda x: cbma.Categorical(logit=logits))
    predictor = cbma.from_models(
        [model], np.zeros(30), np.zeros(30, int), by_class=True, score="posterior"
    )
    with pytest.warns(cbma.AlphaWarning, match="there are 0"):
        assert predictor.predict_set([0.0]).labels(0) == [0, 1, 2]
    with pytest.raises(ValueError, match="needs class labels"):
        cbma.from_models([cbma.Model(lambda x: cbma.Normal(x, 1))], [0], [0], by_class=True)
