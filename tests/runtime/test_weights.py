"""Weights on the ranks, for every kind of predictor."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_matches_mask, assert_same_sets, regression
from scipy import stats
from scipy.special import logsumexp

import cbma

pytestmark = pytest.mark.filterwarnings(
    "ignore::cbma.LowESSWarning", "ignore::cbma.EmptySetWarning", "ignore::cbma.TruncatedSetWarning"
)

PROBLEM = regression(0, n=30, m=4)
X, Y, NEW, GRID = PROBLEM.X, PROBLEM.y, PROBLEM.X_new, np.linspace(-7, 7, 57)
GROUPS = np.arange(30) % 2


def models(family):
    pairs = zip(PROBLEM.fits, PROBLEM.evidence, strict=True)
    return [cbma.Model(lambda X, fit=fit: family(fit.loc(X), fit.sigma), e) for fit, e in pairs]


with pytest.warns(cbma.InputWarning, match="set aside"):
    WILD = cbma.from_data(X[:, :1], np.r_[500, Y[1:]], widen=False)
PREDICTORS = {
    "draws": cbma.from_models(models(cbma.Normal), X, Y),
    "draws, loo": cbma.from_models(models(cbma.Normal), X, Y, score="loo", groups=GROUPS),
    "objects": cbma.from_models(models(stats.logistic)[:1], X, Y),
    "one model": cbma.from_linear(X, Y, [[0, 1]]),
    "one model, loo": cbma.from_linear(X, Y, [[0, 1]], score="loo", groups=GROUPS),
    "linear, loo": cbma.from_linear(X, Y, score="loo", groups=GROUPS),
    "linear, tail": cbma.from_linear(X, Y, score="tail"),
    "wild": WILD,
}


def asked(kind):
    grouped = {"groups": [0, 1, 1, 0]} if kind.endswith("loo") else {}
    return PREDICTORS[kind], NEW[:, :1] if kind == "wild" else NEW, grouped


@pytest.mark.parametrize("score", ["posterior", "loo"])
def test_p_values_from_draws_equal_the_oracles(score):
    weights, own = np.random.default_rng(0).exponential(size=30), np.array([0.5, 1, 2, 3])
    train, new = PROBLEM.train[0], PROBLEM.new[0]
    if score == "posterior":
        scores = logsumexp(train[:, :, None, None] + new[:, None], axis=0)
        counts = scores <= logsumexp(2 * new, axis=0)
    else:
        counts = logsumexp(new[:, None] - train[:, :, None, None], axis=0) >= np.log(len(new))
    expected = (own[:, None] + np.tensordot(weights, counts, 1)) / (own[:, None] + weights.sum())
    predictor = cbma.from_loglik([train], score=score)
    options = {"train_weights": weights, "new_weights": own}
    np.testing.assert_allclose(predictor.p_values([new], **options), expected, atol=1e-11)
    sets = predictor.predict_set([new], PROBLEM.grid, alpha=0.3, **options)
    np.testing.assert_array_equal(sets.mask, expected > 0.3)


def test_exact_p_values_equal_a_refit():
    weights, g = np.random.default_rng(1).exponential(size=31), 31
    design = np.c_[X[:, :2].T, NEW[0, :2]].T
    design = design - design.mean(axis=0)
    residual_maker = np.eye(31) - 1 / 31 - g / (1 + g) * design @ np.linalg.pinv(design)
    a, expected = np.diag(residual_maker), []
    for y in GRID:
        z = np.r_[Y, y]
        r = residual_maker @ z
        evidence = -np.log(a) / 2 - 29 / 2 * np.log(z @ r - r**2 / a)
        expected.append(np.average(evidence >= evidence[-1], weights=weights))
    predictor = cbma.from_linear(X, Y, [[0, 1]], score="loo")
    p = predictor.p_values(NEW[:1], GRID, train_weights=weights[:30], new_weights=weights[30])
    np.testing.assert_allclose(p[0], expected, atol=1e-11)


@pytest.mark.parametrize("kind", PREDICTORS)
@pytest.mark.filterwarnings("ignore::cbma.AlphaWarning")
@settings(max_examples=5)
@given(st.integers(0, 999), st.sampled_from([1e-9, 0.1, 7e12]))
def test_sets_agree_with_p_values_at_any_scale(kind, seed, scale):
    (predictor, new, options), rng = asked(kind), np.random.default_rng(seed)
    weights, own = rng.integers(0, 4, 30) + np.eye(30)[3], rng.integers(1, 4, 4)
    p = predictor.p_values(new, GRID, train_weights=weights, new_weights=own, **options)
    options |= {"train_weights": scale * weights, "new_weights": scale * own}
    np.testing.assert_array_equal(predictor.p_values(new, GRID, **options), p)
    for alpha, sets in zip(
        (0.1, 0.25), predictor.predict_set(new, alpha=[0.1, 0.25], **options), strict=True
    ):
        assert_matches_mask(sets, GRID, p > alpha, 1e-3)


@pytest.mark.parametrize("kind", sorted(PREDICTORS.keys() - {"wild"}))
def test_each_row_adds_its_own_weight(kind):
    """A weight on one row alone shows whether that row counts, and these add up to the rank."""
    predictor, new, options = asked(kind)
    grid, sizes = GRID[20:40:3], 15 if options else 30
    among = np.equal.outer(GROUPS, options["groups"]) if options else np.ones((30, 4))
    counts = [
        predictor.p_values(new, grid, train_weights=alone, new_weights=1e-30, **options)
        * own[:, None]
        for alone, own in zip(np.eye(30), among, strict=True)
    ]
    plain = predictor.p_values(new, grid, **options)
    np.testing.assert_allclose((1 + np.sum(counts, axis=0)) / (1 + sizes), plain)
    equal = predictor.predict_set(new, train_weights=np.full(30, 0.3), **options)
    assert_same_sets(equal, predictor.predict_set(new, **options))


def test_series_are_matched_by_label_in_every_route():
    frame = pd.DataFrame(X, 100 + np.arange(30), list("abc"))
    predictor, weights = cbma.from_linear(frame, Y, score="tail"), frame.a.abs() + 1
    given = {"train_weights": weights.to_numpy(), "new_weights": weights.to_numpy() / 2}
    backward = {"train_weights": weights[::-1], "new_weights": weights[::-1] / 2}
    expected = predictor.predict_set(frame, **given)
    assert_same_sets(predictor.predict_set(frame, **backward), expected)
    assert_same_sets(
        predictor.predict_set(dd.from_pandas(frame, 3), **backward).compute(), expected
    )
    halves = np.split(given["new_weights"], 2)
    batches = predictor.iter_sets(
        [frame[:15], frame[15:]], train_weights=weights, new_weights=halves
    )
    assert_same_sets(list(batches)[1], expected[15:])
    upper = predictor.predict_set(frame, side="upper", **given).upper
    np.testing.assert_allclose(predictor.predict_quantiles(frame, 0.9, **backward)[:, 0], upper)


@pytest.mark.parametrize("name", ["train_weights", "new_weights"])
@pytest.mark.parametrize(
    ("value", "message"), [(-1, "negative"), (np.nan, "NaN"), (np.inf, "inf"), (0, "zero in every")]
)
def test_bad_weights(name, value, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        PREDICTORS["one model"].predict_set(X, **{name: np.full(30, value)})


def test_the_warning_gives_the_effective_number_of_rows():
    with pytest.warns(cbma.AlphaWarning, match="effective number of 4.0 rows"):
        sets = PREDICTORS["one model"].predict_set(NEW, train_weights=np.arange(30) < 4)
    assert np.isinf(sets.size).all()
