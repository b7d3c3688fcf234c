"""Classes and counts from a raw table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import table_oracle
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import each_instruction_set
from scipy.special import gammaln, logsumexp, softmax

import cbma
from cbma._tabular import training

pytestmark = pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")


def labelled(n, seed, classes=3):
    frame, y = table_oracle.table(n, seed)
    return frame, np.array([*"uvwx"])[y.argsort().argsort() * classes // n]


def rivals(rows, codes, classes, reference, low_rank):
    """The log of the evidence of each row's other labels, each from a fit to all the rows."""
    n, logs = len(codes), []
    for matrix, _ in table_oracle.covariances(rows, reference, low_rank, True):
        for signal in table_oracle.SIGNALS:
            inverse = np.linalg.inv(np.eye(n) + signal * matrix)
            u = inverse.sum(axis=0)
            precision = inverse - np.outer(u, u) / u.sum()
            log_determinant = np.log(u.sum()) - np.linalg.slogdet(inverse)[1]
            changed = np.where(np.eye(n, dtype=bool)[:, None], np.arange(classes)[:, None], codes)
            Y = np.eye(classes)[changed]
            S = (Y * (precision @ Y)).sum(axis=(2, 3))
            logs.append(-(classes - 1) / 2 * (log_determinant + (n - 1) * np.log(S)))
    return logsumexp(logsumexp(logs, axis=0), b=codes[:, None] != np.arange(classes), axis=1)


@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(2, 4), st.booleans(), st.booleans())
def test_ranks_equal_a_refit_for_each_label(seed, classes, by_class, low_rank):
    (rows, y), reference = labelled(21, seed, classes), table_oracle.table(40, 7)[0]
    rows.loc[[2, 20][: 1 + seed % 2], "tilt"] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "MOST_FULL_ROWS", 10 if low_rank else 1500)
        options = {"reference": reference, "widen": False, "by_class": by_class}
        predictor = cbma.from_data(rows[:20], y[:20], **options)
    weights = np.random.default_rng(seed).integers(0, 5, 21) + np.eye(21)[20]
    expected, weighted = [], []
    for label in range(classes):
        codes = np.r_[predictor.classes.searchsorted(y[:20]), label]
        evidence = rivals(rows, codes, classes, reference, low_rank)
        among = (codes == label) | (not by_class)
        counts = evidence[among] >= evidence[-1] - 1e-7
        expected.append(counts.mean())
        weighted.append(np.average(counts, weights=weights[among]))
    asked = {"train_weights": weights[:20], "new_weights": weights[20]}
    for _ in each_instruction_set():
        np.testing.assert_allclose(predictor.p_values(rows[20:])[0], expected)
        np.testing.assert_allclose(predictor.p_values(rows[20:], **asked)[0], weighted)


@pytest.mark.parametrize("classes", [2, 4])
def test_evidences_equal_the_matrix_formula(classes, low_rank):
    (rows, y), reference = labelled(20, 3, classes), table_oracle.table(40, 7)[0]
    predictor, expected = cbma.from_data(rows, y, reference=reference), []
    Y, power = (y[:, None] == predictor.classes) * 1.0, 19 * (classes - 1) / 2
    for matrix, _ in table_oracle.covariances(rows, reference, low_rank, True):
        for signal in table_oracle.SIGNALS:
            inverse = np.linalg.inv(np.eye(20) + signal * matrix)
            u = inverse.sum(axis=0)
            S = np.trace(Y.T @ (inverse - np.outer(u, u) / u.sum()) @ Y)
            log_determinant = np.log(u.sum()) - np.linalg.slogdet(inverse)[1]
            expected.append(
                gammaln(power) - power * np.log(np.pi * S) - (classes - 1) / 2 * log_determinant
            )
    np.testing.assert_allclose(predictor.log_evidence, expected, atol=1e-3 if low_rank else 1e-6)
    np.testing.assert_allclose(predictor.model_probs, softmax(expected), atol=1e-5)


def test_many_classes_get_the_ranks_of_a_refit():
    """More than a vector holds."""
    (rows, _), reference = table_oracle.table(27, 2), table_oracle.table(40, 7)[0]
    codes = np.arange(26) % 11
    predictor = cbma.from_data(rows[:26], codes, outcome="class", reference=reference, widen=False)
    evidences = [rivals(rows, np.r_[codes, label], 11, reference, False) for label in (0, 7, 10)]
    for _ in each_instruction_set():
        expected = [np.mean(evidence >= evidence[-1] - 1e-7) for evidence in evidences]
        np.testing.assert_allclose(predictor.p_values(rows[26:], [0, 7, 10])[0], expected)


X, LABELS = labelled(90, 1)


@pytest.mark.parametrize("widen", [True, False])
def test_sets_agree_with_ranks_in_any_batch_or_order(widen):
    predictor = cbma.from_data(X[:60], LABELS[:60], widen=widen, groups="kind")
    p = predictor.p_values(X[60:])
    for alpha in (0.1, 0.4):
        sets = predictor.predict_set(X[60:], alpha=alpha, working_memory=0.1)
        np.testing.assert_array_equal(sets.mask, p > alpha)
        own = predictor.p_values(X[60:], LABELS[60:, None])[:, 0]
        np.testing.assert_array_equal(sets.contains(LABELS[60:]), own > alpha)
    assert sets.contains(predictor.predict(X[60:])).all() or not widen
    order = np.random.default_rng(0).permutation(60)
    shuffled = cbma.from_data(X.iloc[order, ::-1], LABELS[order], widen=widen, groups="kind")
    np.testing.assert_array_equal(shuffled.p_values(X[60:]), p)


def test_a_new_row_is_one_more_row():
    rows, y = labelled(20, 3)
    options = {"reference": X, "widen": False}
    fits = (cbma.from_data(rows.drop(i), np.delete(y, i), **options) for i in range(20))
    p = [fit.p_values(rows[i : i + 1], y[[i]]).item() for i, fit in enumerate(fits)]
    np.testing.assert_allclose(np.sort(p), np.arange(1, 21) / 20)


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (LABELS == "u", bool),
        (pd.Series(np.where(LABELS == "u", 7, 3), dtype="Int64"), int),
        (pd.Categorical(LABELS, ["w", "v", "u", "unused"]), str),
        (pl.Series(LABELS, dtype=pl.Categorical), str),
    ],
)
def test_labels_keep_their_type(y, kind):
    predictor = cbma.from_data(X, y, outcome="class")
    assert predictor.classes.tolist() == sorted(set(np.asarray(y).tolist()))
    assert {type(label) for label in predictor.predict_set(X[:1]).labels(0)} == {kind}
    assert type(predictor.predict(X[:1]).tolist()[0]) is kind
    assert predictor.credible_set(X[:9]).contains(predictor.predict(X[:9])).all()


def test_probabilities_are_calibrated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2300, 2))
    truth = 1 / (1 + np.exp(-2 * x[:, 0]))
    predictor = cbma.from_data(x[:300], np.where(rng.random(300) < truth[:300], "b", "a"))
    assert np.abs(predictor.predict_proba(x[300:])[:, 1] - truth[300:]).mean() < 0.06


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([f"row {i}" for i in range(90)], {}, "identifiers, free text"),
        (["a"] * 90, {}, "only one class"),
        ([*LABELS[1:], None], {}, "missing .* in row 89"),
        (LABELS, {"score": "tail"}, "no tail score"),
        (LABELS, {"outcome": "label"}, "outcome must be"),
        (np.arange(90.0), {"by_class": True}, "by_class needs"),
        (np.arange(90) / 2, {"outcome": "count"}, "0.5 in row 1, but a count"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        cbma.from_data(X, y, **options)


def test_warnings_about_y():
    for y in (LABELS == "u", pd.Categorical(np.arange(90) % 5)):
        with pytest.warns(cbma.InputWarning, match='outcome="class"'):
            cbma.from_data(X, y)
    with pytest.warns(cbma.InputWarning, match=r"class \['rare'\] in one row only"):
        predictor = cbma.from_data(X, [*LABELS[1:], "rare"])
    assert not predictor.predict_set(X[:2]).contains(["new", "new"]).any()


@pytest.mark.parametrize("score", ["loo", "tail"])
@pytest.mark.parametrize("rate", [0.3, 8])
def test_counts_are_the_whole_numbers_that_the_ranks_accept(score, rate):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 1))
    y = rng.poisson(rate * np.exp(x[:40, 0] / 2))
    predictor, grid = (
        cbma.from_data(x[:40], y, outcome="count", score=score),
        np.arange(-1, 80, 0.5),
    )
    sets, p = predictor.predict_set(x[40:]), predictor.p_values(x[40:], grid)
    assert sets.discrete
    assert [sets.labels(j) for j in range(10)] == [grid[row > 0.1].tolist() for row in p]
    assert sets.contains(predictor.predict(x[40:])).all()
    if score == "tail":
        quantiles = predictor.predict_quantiles(x[40:], [0.1, 0.5, 0.9])
        assert ((quantiles % 1 == 0) & (quantiles >= 0)).all()
