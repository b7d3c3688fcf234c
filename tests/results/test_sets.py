"""PredictionSets and majority_vote."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import cbma

pytestmark = pytest.mark.filterwarnings("ignore::cbma.CBMAWarning")


def sets_with(mask, grid, **options):
    """Every training score is 1, so a candidate is accepted where its likelihood is larger."""
    new = np.where(mask, 1.0, -1.0)[None]
    return cbma.from_loglik(np.zeros((1, 19)), score="posterior").predict_set(new, grid, **options)


def test_cells_of_an_uneven_grid():
    sets = sets_with([[0, 1, 1, 0, 1, 0], [0] * 6, [1, 0, 0, 0, 0, 0]], [0, 1, 3, 7, 8, 20])
    assert sets.intervals(0).tolist() == [[0.5, 5], [7.5, 14]]
    np.testing.assert_array_equal(sets.lower, [0.5, np.nan, 0])
    np.testing.assert_array_equal(sets.upper, [14, np.nan, 0.5])
    assert sets.size.tolist() == [11, 0, 0.5]
    assert sets.n_pieces.tolist() == [2, 0, 1]
    assert sets.truncated.tolist() == [False, False, True]
    assert sets.contains([6, 1, 0.25]).tolist() == [False, False, True]
    assert sets.contains([[13], [1], [-1]]).tolist() == [True, False, False]
    assert repr(sets).splitlines() == [
        "PredictionSets: 3 sets",
        "  0: [0.5, 5] U [7.5, 14]",
        "  1: empty",
        "  2: [0, 0.5] (truncated)",
    ]


@given(mask=arrays(bool, (3, 9)), seed=st.integers(0, 2**32), per_row=st.booleans())
def test_a_set_holds_the_values_nearest_to_its_accepted_points(mask, seed, per_row):
    rng = np.random.default_rng(seed)
    grid = rng.normal(size=(3, 9) if per_row else 9)
    sets, grids = sets_with(mask, grid), np.broadcast_to(grid, (3, 9))
    y = np.linspace(grids.min(axis=1) + 1e-9, grids.max(axis=1) - 1e-9, 401)
    expected = np.take_along_axis(mask.T, np.abs(y[:, :, None] - grids).argmin(axis=2), axis=0)
    np.testing.assert_array_equal([sets.contains(row) for row in y[::20]], expected[::20])
    np.testing.assert_allclose(sets.size / np.ptp(grids, axis=1), expected.mean(axis=0), atol=0.02)


def test_numeric_labels():
    sets = sets_with([[1, 1, 0, 1, 1], [0, 1, 1, 0, 0]], [0, 1, 2, 2.5, 7], discrete=True)
    assert sets.size.tolist() == [4, 2]
    assert sets.labels(0) == [0, 1, 2.5, 7]
    assert sets.contains([2.5, 2]).all()
    assert not sets.contains([0.5, 1.5]).any()
    assert not sets.truncated.any()


def test_named_labels():
    sets = sets_with([[1, 0, 1], [0, 0, 0], [0, 1, 1]], ["dog", "cat", "eel"])
    assert sets.to_frame()["labels"].tolist() == [["dog", "eel"], [], ["cat", "eel"]]
    assert sets.contains(pd.Series(["eel", "eel", "dog"])).tolist() == [True, False, False]
    assert sets.contains("cat").tolist() == [False, False, True]
    assert not sets.contains("fox").any()
    assert "{'dog', 'eel'}" in repr(sets)


def test_discrete_without_a_grid_numbers_the_classes():
    assert sets_with([[0, 1, 1]], None, discrete=True).labels(0) == [1, 2]


@pytest.mark.parametrize(
    "key", [1, -1, slice(None, None, -2), [2, 0, 2], np.array([True, False, True]), slice(0)]
)
def test_indexing_keeps_rows_and_index_together(key):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=33)}, index=[f"row {i}" for i in range(33)])
    sets = cbma.from_linear(X[:30], rng.normal(size=30)).predict_set(X[30:], np.linspace(-5, 5, 40))
    rows = np.atleast_1d(np.arange(3)[key])
    pd.testing.assert_frame_equal(sets[key].to_frame(), sets.to_frame().iloc[rows])
    np.testing.assert_array_equal(sets[key].mask, sets.mask[rows])
    assert [one.to_frame().index[0] for one in sets] == list(X.index[30:])


def test_bad_questions():
    sets = sets_with([[0, 1, 0]] * 2, [0, 1, 2])
    with pytest.raises(ValueError, match="y has 3 values"):
        sets.contains([1, 2, 3])
    with pytest.raises(ValueError, match=r"NaN .* row 1"):
        sets.contains([1, np.nan])
    with pytest.raises(IndexError):
        sets.intervals(2)
    with pytest.raises(ValueError, match="read-only"):
        sets.mask[0, 0] = True


@given(masks=st.lists(arrays(bool, (3, 7)), min_size=1, max_size=5), discrete=st.booleans())
def test_a_vote_on_one_grid_is_the_majority_of_the_masks(masks, discrete):
    grid = [0, 1, 2, 4, 5, 6, 9]
    vote = cbma.majority_vote([sets_with(mask, grid, discrete=discrete) for mask in masks])
    expected = sets_with(np.mean(masks, axis=0) > 0.5, grid, discrete=discrete)
    np.testing.assert_array_equal(vote.mask, expected.mask)
    np.testing.assert_array_equal(vote.truncated, expected.truncated)
    for j in range(3):
        np.testing.assert_array_equal(vote.intervals(j), expected.intervals(j))


def test_a_vote_without_a_grid():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 3))
    predictor = cbma.from_linear(
        X[:40], X[:40] @ [3, 2, 1] + rng.normal(size=40), [[0], [1], [0, 1], [0, 1, 2]]
    )
    voters = predictor.individual_sets(X[40:], alpha=0.3)
    vote = cbma.majority_vote(voters)
    assert vote.mask is None
    for y in rng.normal(0, 4, (200, 20)):
        np.testing.assert_array_equal(
            vote.contains(y), sum(s.contains(y) for s in voters.values()) >= 3
        )


def test_a_vote_refuses_sets_that_differ_in_kind():
    one = sets_with([[1, 0]], [0, 1])
    with pytest.raises(ValueError, match="same rows"):
        cbma.majority_vote([one, sets_with([[1, 0]] * 2, [0, 1])])
    with pytest.raises(ValueError, match="continuous"):
        cbma.majority_vote([one, sets_with([[1, 0]], ["a", "b"])])
    with pytest.raises(TypeError, match="one or more"):
        cbma.majority_vote([])
