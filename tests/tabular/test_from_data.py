"""from_data against covariance matrices written out in full, and on tables as they come."""

import datetime
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import table_oracle
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    assert_matches_mask,
    assert_same_sets,
    check_sets,
    each_instruction_set,
)
from table_oracle import table

import cbma
from cbma._tabular import training

pytestmark = pytest.mark.filterwarnings("ignore::cbma.AlphaWarning")


OUTCOMES = {
    "positive": lambda y: y,
    "zeros": lambda y: np.maximum(y - 1.8, 0),
    "one negative": lambda y: np.where(y == y.min(), -0.3, y),
    "signed and tied": lambda y: np.round(y) - 2,
}


def with_gaps(n):
    """A cell is missing in a training row and in the last, and the last has an unseen level."""
    (frame, y), reference = table(n), table(30, seed=1)[0]
    frame.loc[[2, n - 2], "tilt"], frame.loc[4, "kind"] = np.nan, None
    frame.loc[n - 1, ["size", "kind"]] = np.nan, "unseen"
    return frame, y, reference


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_ranks_equal_a_refit_without_each_row(outcome, low_rank):
    frame, y, reference = with_gaps(13)
    y, kinds = OUTCOMES[outcome](y[:11]), [("loo", "both"), ("tail", "both"), ("tail", "upper")]
    grid, expected = np.array([[0, 3.1], [-0.2, 1.7]]), np.zeros((3, 2, 2))
    for j, g in np.ndindex(2, 2):
        rows, values = frame.iloc[[*range(11), 11 + j]], np.r_[y, grid[j, g]]
        expected[:, j, g] = list(
            table_oracle.ranks_of_last(rows, values, reference, kinds, low_rank)
        )
    assert len(np.unique(expected)) > 2
    for (score, side), ranks in zip(kinds, expected, strict=True):
        predictor = cbma.from_data(frame[:11], y, score=score, reference=reference, widen=False)
        for _ in each_instruction_set():
            np.testing.assert_allclose(12 * predictor.p_values(frame[11:], grid, side=side), ranks)


@pytest.mark.parametrize("n", [150, 3200])
def test_a_longer_tables_ranks_equal_those_of_the_full_matrices(n):
    """Past 3,000 rows the shifts are summed row by row, and not by one product."""
    (frame, y), reference = table(n + 1), table(30, seed=1)[0]
    options, grid = (
        {"reference": reference, "widen": False, "learn": False},
        np.array([0.7, 1.5, 2.2, 4, 9]),
    )
    fits = {
        score: cbma.from_data(frame[:n], y[:n], score=score, **options) for score in ("loo", "tail")
    }
    probable = np.maximum(*(fit.model_probs for fit in fits.values())) > 1e-12
    for score, fit in fits.items():
        expected = table_oracle.ranks_by_deletion(frame, y[:n], grid, reference, score, probable)
        assert len(set(expected)) > 3
        np.testing.assert_allclose((n + 1) * fit.p_values(frame[n:], grid)[0], expected)
        check_sets(fit, frame[n:], np.linspace(0.1, 12, 40), alphas=(0.1, 0.5))


@pytest.mark.parametrize("row", [20, 21])
def test_evidences_predictions_and_widening_equal_the_matrix_formulas(row, low_rank):
    frame, y, reference = with_gaps(22)
    options = {"reference": reference} if low_rank else {"learn": False}
    predictor, new = cbma.from_data(frame[:20], y[:20], **options), frame.iloc[[row]]
    rows = frame.iloc[[*range(20), row]]
    oracle = table_oracle.Posterior(rows, y[:20], reference if low_rank else frame[:20], low_rank)
    # The oracle's own inverses lose digits at the strongest signals.
    ordinary = oracle.log_priors > -10
    np.testing.assert_allclose(
        predictor.log_evidence[ordinary],
        oracle.log_evidence[ordinary],
        atol=1e-3 if low_rank else 1e-6,
    )
    np.testing.assert_allclose(predictor.model_probs, oracle.probs, atol=1e-5 if low_rank else 1e-8)
    plain, grid = cbma.from_data(frame[:20], y[:20], widen=False, **options), [-1, 0.5, 2, 3, 5, 9]
    least = 1 - np.sqrt([abs(2 * oracle.cdf(value) - 1) for value in grid])
    for _ in each_instruction_set():
        ends = [*predictor.predict(new), *predictor.credible_set(new, alpha=0.2).intervals(0)[0]]
        np.testing.assert_allclose(ends, [oracle.quantile(q) for q in (0.5, 0.1, 0.9)], rtol=1e-5)
        widened = np.maximum(plain.p_values(new, grid), least)
        np.testing.assert_allclose(predictor.p_values(new, grid), widened, atol=1e-4)


@pytest.mark.parametrize(("score", "side"), [("loo", "both"), ("tail", "both"), ("tail", "lower")])
def test_with_a_reference_each_row_left_out_gets_a_rank_of_its_own(score, side, low_rank):
    (frame, y), reference = table(20), table(30, seed=1)[0]
    frame.loc[3, "kind"], frame.loc[5, "tilt"], y[7] = "seen once", np.nan, 300
    ranks = [
        20
        * cbma.from_data(
            frame.drop(i), np.delete(y, i), score=score, reference=reference, widen=False
        )
        .p_values(frame.loc[[i]], [y[i]], side=side)
        .item()
        for i in range(20)
    ]
    np.testing.assert_allclose(sorted(ranks), np.arange(1, 21))


@settings(max_examples=25)
@given(
    st.integers(0, 10_000),
    st.sampled_from([12, 30, 90]),
    st.sampled_from(list(OUTCOMES)),
    st.sampled_from([("loo", "both"), ("tail", "both"), ("tail", "upper"), ("tail", "lower")]),
    st.booleans(),
)
def test_sets_agree_with_ranks(seed, n, outcome, kind, outliers):
    frame, y = table(n + 2, seed)
    if outliers:
        y[0], frame.loc[n, "tilt"] = 999, 25
    y = OUTCOMES[outcome](y[:n])
    if np.ptp(y):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*set aside", cbma.InputWarning)
            predictor = cbma.from_data(frame[:n], y, score=kind[0], set_aside=seed % 2 == 0)
        grid = np.r_[0, np.linspace(-4.01, 12, 100), np.geomspace(1e-3, 1e4, 30)]
        check_sets(predictor, frame[n:], grid, alphas=(0.1, 0.4), side=kind[1])


@settings(max_examples=20)
@given(
    st.integers(0, 10_000),
    st.integers(3, 40),
    st.sampled_from([("loo", "both"), ("tail", "both"), ("tail", "upper"), ("tail", "lower")]),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
def test_sets_agree_with_ranks_at_far_rows_of_a_steep_response(seed, n, kind, linear):
    """The likeliest model's whole set is then far below or above the training y."""
    rng = np.random.default_rng(seed)
    x, new = rng.uniform(0, 10, n), [200.0, -200.0, 35.0]
    y = np.exp(5 - 0.5 * x + 0.15 * rng.normal(size=n))
    options = {"transforms": [None, "log"][seed % 2 :]} if linear else {"set_aside": False}
    predictor = (cbma.from_linear if linear else cbma.from_data)(x, y, score=kind[0], **options)
    grid = np.r_[np.geomspace(1e-3, 1e6, 60), np.geomspace(1e7, 1e290, 60)]
    sets, p = (
        predictor.predict_set(new, alpha=0.25, side=kind[1]),
        predictor.p_values(new, grid, side=kind[1]),
    )
    assert_matches_mask(sets, grid, p > 0.25, 1e-6 * grid)


def test_a_gap_beside_the_centre_of_a_lopsided_interval_is_found():
    rng = np.random.default_rng(71)
    n, d = rng.integers(3, 11), rng.integers(1, 5)
    X = rng.normal(size=(n, d)).round(1)
    rng.normal(size=2 * n), rng.poisson(2, n)
    y, new = 50 + 3 * X[:, 0] + 0.01 * rng.normal(size=n), 15 * rng.normal(size=(3, d))[2:]
    predictor = cbma.from_data(X, y, score="tail", widen=False)
    grid = np.linspace(-22, -17, 200)
    sets = predictor.predict_set(new, alpha=0.25, side="upper")
    assert sets.n_pieces[0] > 1
    assert_matches_mask(sets, grid, predictor.p_values(new, grid, side="upper") > 0.25, 1e-6)


@pytest.mark.parametrize("score", ["loo", "tail"])
def test_one_models_set_and_every_instruction_set(score, low_rank):
    frame, y = table(43)
    predictor = cbma.from_data(frame[:40], y[:40], score=score, learn=False)
    for _ in each_instruction_set():
        for model in (None, predictor.model_names[133]):
            check_sets(predictor, frame[40:], np.linspace(0.01, 20, 80), model=model)


@pytest.mark.parametrize("learn", [True, False])
def test_the_low_rank_form_is_close_to_the_full_one(learn, monkeypatch):
    frame, y = table(520)
    full = cbma.from_data(frame[:500], y[:500], learn=learn).predict_set(frame[500:])
    monkeypatch.setattr(training, "MOST_FULL_ROWS", 400)
    monkeypatch.setattr(training, "INDUCING_POINTS", 150)
    predictor = cbma.from_data(frame[:500], y[:500], learn=learn)
    assert predictor._fit.training.inducing is not None
    np.testing.assert_allclose(predictor.predict_set(frame[500:]).size, full.size, rtol=0.1)


def test_units_and_the_order_of_rows_and_columns_do_not_matter():
    frame, y = table(45)
    sets = cbma.from_data(frame[:40], y[:40]).predict_set(frame[40:])
    other = frame.assign(size=frame["size"] * 1e9, tilt=frame["tilt"] * 1e-6).iloc[:, ::-1]
    rescaled = cbma.from_data(other[39::-1], 1e7 * y[39::-1]).predict_set(other[40:])
    np.testing.assert_allclose(
        [rescaled.lower, rescaled.upper], 1e7 * np.array([sets.lower, sets.upper])
    )


def untidy(n=64):
    frame, y = table(n)
    days = np.arange(n) * 37 % n
    frame = frame.assign(
        flag=frame["tilt"] > 0,
        grade=pd.Categorical(days % 3, [2, 1, 0, 9]),
        day=[datetime.datetime(2020, 1, 1) + datetime.timedelta(int(d)) for d in days],
        wait=pd.to_timedelta(days % 7, unit="h"),
        count=pd.array(np.where(days % 9, days % 5, None), dtype="Int64"),
        constant=3.0,
        again=frame["size"],
    )
    frame.loc[[2, n - 1], "tilt"], frame.loc[[4, n - 2], "kind"] = np.nan, None
    frame.loc[6, "day"], frame.loc[n - 3, "kind"] = pd.NaT, "never seen"
    return frame, y


def test_a_frame_as_it_comes():
    frame, y = untidy()
    before = frame.copy()
    predictor = cbma.from_data(frame[:60], y[:60])
    sets = predictor.predict_set(frame[60:].iloc[:, ::-1].assign(extra="x"))
    assert np.all((sets.lower > 0) & (sets.upper < 4 * y.max()))
    assert list(sets.to_frame().index) == [60, 61, 62, 63]
    pd.testing.assert_frame_equal(frame, before)
    polars = pl.from_pandas(frame.assign(grade=frame["grade"].astype(str).astype("category")))
    assert_same_sets(cbma.from_data(polars[:60], y[:60]).predict_set(polars[60:]), sets, 1e-6)
    for row in range(4):
        assert_same_sets(predictor.predict_set(frame[60 + row :][:1]), sets[row : row + 1], 1e-7)
    assert_same_sets(pickle.loads(pickle.dumps(predictor)).predict_set(frame[60:]), sets)
    assert len(predictor.predict_set(frame[:0])) == len(predictor.predict(frame[:0])) == 0


def test_a_date_is_a_number_in_any_unit():
    days = np.arange(40) * 7 % 40
    y = np.sin(days / 8) + 0.1 * np.random.default_rng(0).normal(size=40)
    dates = pd.DataFrame({"day": pd.Timestamp("2021-03-01") + pd.to_timedelta(days, unit="h")})
    expected = cbma.from_data(days[:37] - 20, y[:37]).predict_set(days[37:] - 20)
    predictor = cbma.from_data(dates[:37].astype("datetime64[s]"), y[:37])
    assert_same_sets(predictor.predict_set(dates[37:].astype("datetime64[ns]")), expected, 1e-6)


@pytest.mark.parametrize("columns", [1, 300])
def test_arrays_of_any_width(columns):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(33, columns)), rng.normal(size=30)
    check_sets(cbma.from_data(X[:30], y), X[30:], np.linspace(-4, 4, 50))


def test_the_summary_reads_plainly_and_zeros_get_a_transformed_response():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, size=(150, 2))
    y = np.maximum(np.sin(2 * X[:, 0]) + X[:, 1] ** 2 + 0.15 * rng.normal(size=150), 0) ** 2
    predictor = cbma.from_data(X, y)
    fixed = cbma.from_data(X, y, learn=False).summary()
    assert re.match(r"smooth, sqrt y", fixed.index[0])
    assert predictor.summary().index[0] == "learned, sqrt y"
    assert list(predictor.summary()) == list(fixed)
    assert predictor.summary(by="response").probability["sqrt y"] > 0.9
    np.testing.assert_allclose(predictor.summary(by="kind").probability.sum(), 1)
    assert np.corrcoef(predictor.predict(X), y)[0, 1] > 0.97
    assert predictor.predict_set(X[:30]).lower.min() == 0


@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
def test_groups_rank_among_their_own_rows():
    frame, y = table(64)
    predictor = cbma.from_data(frame[:60], y[:60], groups="kind", widen=False)
    sizes = frame["kind"][:60].value_counts()[frame["kind"][60:]].to_numpy()
    np.testing.assert_allclose(predictor.p_values(frame[60:], [1e4])[:, 0], 1 / (sizes + 1))
    check_sets(predictor, frame[60:], np.linspace(0.01, 15, 60), alphas=[0.2])


FRAME, Y = table(40)
NUMBERS = [str(k) for k in range(39)]


@pytest.mark.parametrize(
    ("frame", "y", "message"),
    [
        (FRAME, np.r_[Y[:-1], np.nan], "y.*39"),
        (FRAME, np.ones(40), "y is constant"),
        (FRAME[:2], Y[:2], "3 rows"),
        (FRAME.assign(tilt=np.inf), Y, "'tilt'"),
        (FRAME.assign(age=[*NUMBERS, "ten"]), Y, "'age'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_column_is_refused_by_name(frame, y, message):
    with pytest.raises(ValueError, match=message):
        cbma.from_data(frame, y)


def test_a_suspect_column_gets_a_warning_that_names_it():
    with pytest.warns(cbma.InputWarning, match="'name'"):
        cbma.from_data(FRAME.assign(name=[f"row {k}" for k in range(40)]), Y)
    with pytest.warns(cbma.InputWarning, match="'town'"):
        cbma.from_data(FRAME.assign(town=["Ely", "ely ", "Rye", "Deal"] * 10), Y)


def test_new_rows_that_do_not_fit_are_named():
    predictor, new = cbma.from_data(FRAME, Y), FRAME[:3]
    with pytest.raises(ValueError, match="'tilt'"):
        predictor.predict_set(new.drop(columns="tilt"))
    with pytest.raises(TypeError, match="'size'"):
        predictor.predict_set(new.assign(size="large"))
    with pytest.raises(ValueError, match="overflows"):
        predictor.predict_set(new.assign(tilt=1e200))
    with pytest.warns(cbma.InputWarning, match="'kind'"):
        predictor.predict_set(new.assign(kind="A"))
