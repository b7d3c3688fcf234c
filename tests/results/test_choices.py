"""Bounds, several levels, sides and quantiles, and the warnings about a set's size."""

import dask.array as da
import numpy as np
import pytest
from problems import assert_same_sets, each_kind_of_predictor

import cbma

KINDS = each_kind_of_predictor()
RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 1))
POSITIVE = np.exp(3 + X[:, 0] + 0.2 * RNG.normal(size=400))


@pytest.mark.parametrize("kind", KINDS)
def test_several_levels_equal_a_call_for_each(kind):
    predictor, new, grid = KINDS[kind]
    alphas = [0.3, 0.08, 0.2]
    for method in (predictor.predict_set, predictor.credible_set):
        for alpha, sets in zip(alphas, method(new, grid, alpha=np.array(alphas)), strict=True):
            assert_same_sets(sets, method(new, grid, alpha=alpha))
    [streamed] = predictor.iter_sets([new], grid, alpha=alphas)
    assert_same_sets(streamed[1], predictor.predict_set(new, grid, alpha=0.08))


@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "classes"])
def test_bounds_cut_the_sets(kind):
    predictor, new, grid = KINDS[kind]
    free = predictor.predict_set(new, grid, alpha=0.3)
    lower, upper = predictor._range.observed or (-1, 1)
    sets = predictor.predict_set(new, grid, alpha=0.3, bounds=(lower, upper))
    assert np.nanmin(sets.lower) >= lower
    assert np.nanmax(sets.upper) <= upper
    for y in np.linspace(lower + 0.4, upper - 0.4, 9):
        np.testing.assert_array_equal(sets.contains(y), free.contains(y))


@pytest.mark.parametrize(
    ("bounds", "message"), [(0, "a pair"), ((3, 1), "below its upper"), ((0, 5), "a training y")]
)
def test_bad_bounds(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cbma.from_linear(X, POSITIVE).predict_set(X[:1], bounds=bounds)


@pytest.mark.parametrize("score", ["posterior", "loo", "tail"])
@pytest.mark.parametrize("transforms", [["log"], [None, "log"], [None, "sqrt", "log"]], ids=len)
@pytest.mark.parametrize("n", [15, 50, 300])
def test_a_transformed_outcome_gets_no_negative_piece_and_no_sliver(n, transforms, score):
    predictor = cbma.from_linear(X[:n], POSITIVE[:n], [[0]], transforms=transforms, score=score)
    new = X[300:][np.abs(X[300:, 0]) < 1.5]
    for bounds in (None, (0, None)):
        lowest = predictor.predict_set(new, bounds=bounds).lower.min()
        # On few rows the paper's score truly accepts some small y, but nothing next to zero.
        assert lowest > (POSITIVE[:n].min() / 10 if score == "posterior" and n < 300 else 0.3)


def test_sets_go_below_zero_when_told_that_y_can():
    predictor = cbma.from_linear(
        X[:300], POSITIVE[:300], [[0]], transforms=[None, "log"], score="posterior"
    )
    assert predictor.predict_set([-1.5], bounds=(None, None)).contains(-5).item()
    assert not predictor.predict_set([-1.5], [-5, 1, 4, 20]).mask[0, 0]


def with_a_new_category(score, models):
    rows = np.column_stack([X[:50], np.zeros(50)])
    y = 10 * X[:50, 0] + np.log(POSITIVE[:50])
    return cbma.from_linear(rows, y, models, prior=cbma.GPrior(1e6), score=score)


def test_a_far_out_row_gets_a_warning_under_the_papers_score_and_a_usual_set_under_loo():
    new = [[0, 0], [0, 1]]
    with pytest.warns(cbma.WideSetWarning, match="1 of 2 sets.*Leave score out"):
        with_a_new_category("posterior", None).predict_set(new)
    usual, novel = with_a_new_category("loo", None).predict_set(new).size
    assert 0 < novel < 1.1 * usual
    with pytest.warns(cbma.EmptySetWarning, match="1 of 2 sets are empty"):
        with_a_new_category("loo", [[0, 1]]).predict_set(new)


@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
@pytest.mark.parametrize("score", ["loo", "tail"])
@pytest.mark.parametrize("models", [None, [[0]]])
def test_sets_are_bounded_at_the_least_alpha_and_any_leverage(score, models):
    predictor = cbma.from_linear(X[:19], POSITIVE[:19], models, score=score)
    assert np.isfinite(predictor.predict_set([0, 30, 1e6], alpha=1 / 20).size).all()


def test_quantiles_are_the_ends_of_one_sided_sets_and_never_cross():
    predictor = cbma.from_linear(X[:40], np.log(POSITIVE[:40]), score="tail")
    q = [0.9, 0.01, 0.05, 0.49, 0.5, 0.51, 0.99]
    quantiles = predictor.predict_quantiles(X[300:], q)
    upper, lower = (
        predictor.predict_set(X[300:], alpha=a, side=s)
        for a, s in [(0.1, "upper"), (0.05, "lower")]
    )
    np.testing.assert_allclose(quantiles[:, [0, 2]].T, [upper.upper, lower.lower], rtol=1e-12)
    assert np.all((upper.lower == -np.inf) & (lower.upper == np.inf))
    assert np.all(quantiles[:, [1, 6]] == [-np.inf, np.inf])
    assert np.all(np.diff(quantiles[:, np.argsort(q)]) >= 0)
    lazy = predictor.predict_quantiles(da.from_array(X[300:], chunks=(30, 1)), q)
    np.testing.assert_array_equal(lazy.compute(scheduler="sync"), quantiles)


def test_unknown_sides_and_scores_are_refused():
    predictor = cbma.from_linear(X, POSITIVE)
    with pytest.raises(ValueError, match="side must be"):
        predictor.predict_set(X, side="left")
    with pytest.raises(ValueError, match="score must be"):
        cbma.from_linear(X, POSITIVE, score="LOO")
