"""from_data against kernel matrices written out in full, and on tables as they come."""

import datetime
import pickle
import re

import linear_oracle
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_same_sets, check_sets, each_instruction_set
from scipy import special, stats

import cbma
from cbma.tabular import _covariances, _from_data

pytestmark = pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning", "ignore::cbma.AlphaWarning")


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"size": rng.lognormal(size=n), "tilt": rng.normal(size=n), "kind": rng.choice([*"abc"], n)}
    )
    mean = np.sqrt(frame["size"]) / 2 + np.sin(frame["tilt"]) / 2 + (frame["kind"] == "a") / 2
    return frame, np.exp(mean + 0.3 * rng.standard_t(5, n)).to_numpy(copy=True)


def matern(distance):
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


def kernel_and_noise(spec, rows, reference):
    """One of the predictor's kernels on these rows of ``table``, and their noise's variances."""
    numbers, known = (frame[["size", "tilt"]].to_numpy(copy=True) for frame in (rows, reference))
    if spec.view:
        least = known[:, 0].min()
        numbers[:, 0], known[:, 0] = (np.arcsinh(a[:, 0] / least) for a in (numbers, known))
    numbers = (numbers - known.mean(axis=0)) / known.std(axis=0)
    kinds = rows["kind"].to_numpy(dtype=object)
    same = kinds[:, None] == kinds
    kernel = 2 * (spec.lines[2] + spec.curves[2] / 4) * same
    for column, line, curve in zip(numbers.T, spec.lines, spec.curves, strict=False):
        kernel = kernel + line * np.outer(column, column)
        if curve:
            knots = np.linspace(-1, 1, spec.knots) * min((spec.knots + 1) / 2.7, 3)
            near, among = (matern(np.abs(a[:, None] - knots) / 2) for a in (column, knots))
            kernel = kernel + curve * near @ np.linalg.solve(among, near.T)
    if spec.length:
        squares = np.square(numbers[:, None] - numbers).sum(axis=2) + 4 * ~same
        kernel = kernel + matern(np.sqrt(squares / 3) / spec.length)
    if spec.noise is None:
        return kernel, np.ones(len(rows))
    return kernel, np.exp(0.9 * spec.noise[1] * np.clip(numbers[:, spec.noise[0]], -2, 2))


POWERS = [None, 0.75, 0.5, 0.25, "log"]


def each_model(predictor, rows, reference):
    """The log prior, the covariance and the transform, in the order of the predictor's names."""
    for spec in predictor._space.covariances:
        kernel, noise = kernel_and_noise(spec, rows, reference)
        for signal in _from_data.SIGNALS:
            for power in POWERS:
                yield np.log(spec.prior), np.diag(noise) + signal * kernel, power


def oracle_rank(predictor, rows, y, reference, side):
    log_priors, covariances, powers = zip(*each_model(predictor, rows, reference), strict=True)
    models = zip(covariances, powers, strict=True)
    fits = [linear_oracle.leave_each_out(c, 1, y, power) for c, power in models]
    scores = linear_oracle.deleted_scores(fits, log_priors, predictor.score, side)
    everyone = np.ones(len(y), bool)
    return linear_oracle.rank_of_last(scores, y, POWERS, predictor.score, side, everyone)


@pytest.fixture
def two_signals(monkeypatch):
    """A quarter of the models, so that refitting each without each row stays quick."""
    monkeypatch.setattr(_from_data, "SIGNALS", _covariances.SIGNALS[[2, 5]])


OUTCOMES = {
    "positive": lambda y: y,
    "zeros": lambda y: np.maximum(y - 1.8, 0),
    "one negative": lambda y: np.where(y == y.min(), -0.3, y),
    "signed and tied": lambda y: np.round(y) - 2,
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize(("score", "side"), [("loo", "both"), ("tail", "both"), ("tail", "upper")])
def test_ranks_equal_a_refit_without_each_row(outcome, score, side, two_signals):
    (frame, y), reference = table(13), table(30, seed=1)[0]
    frame.loc[12, "kind"], y = "unseen", OUTCOMES[outcome](y[:11])
    predictor = cbma.from_data(frame[:11], y, score=score, reference=reference)
    grid = np.array([[0, 0.9, 3.1], [-0.2, 1.7, 4.5]])
    expected = [
        [
            oracle_rank(predictor, frame.iloc[[*range(11), j]], np.r_[y, value], reference, side)
            for value in values
        ]
        for j, values in zip((11, 12), grid, strict=True)
    ]
    assert len(np.unique(expected)) > 2
    for _ in each_instruction_set():
        np.testing.assert_allclose(12 * predictor.p_values(frame[11:], grid, side=side), expected)


def test_evidences_and_credible_sets_equal_the_matrix_formulas():
    frame, y = table(21)
    predictor, y = cbma.from_data(frame[:20], y[:20]), y[:20]
    sets, evidences, log_priors, tails = predictor.credible_set(frame[20:], alpha=0.2), [], [], []
    for log_prior, covariance, power in each_model(predictor, frame, frame[:20]):
        z, log_jacobian = linear_oracle.transformed(y, power)
        inverse, cross = np.linalg.inv(covariance[:20, :20]), covariance[20, :20]
        u = inverse.sum(axis=0)
        precision = inverse - np.outer(u, u) / u.sum()
        S = z @ precision @ z
        log_determinant = np.linalg.slogdet(inverse)[1] - np.log(u.sum())
        evidences.append(log_determinant / 2 - 9.5 * np.log(S) + 0.95 * log_jacobian.sum())
        variance = covariance[20, 20] - cross @ inverse @ cross + (1 - cross @ u) ** 2 / u.sum()
        law = stats.t(19, (precision @ cross + u / u.sum()) @ z, np.sqrt(S / 19 * variance))
        tails.append(law.cdf(linear_oracle.transformed(sets.intervals(0)[0], power)[0]))
        log_priors.append(log_prior)
    evidences = np.array(evidences) + special.gammaln(9.5) - 9.5 * np.log(np.pi)
    np.testing.assert_allclose(predictor.log_evidence, evidences, atol=1e-6)
    probs = special.softmax(evidences + log_priors)
    np.testing.assert_allclose(predictor.model_probs, probs, atol=1e-8)
    np.testing.assert_allclose(probs @ tails, [0.1, 0.9], atol=1e-5)


@pytest.fixture(params=["full", "low rank"])
def form(request, monkeypatch):
    if request.param == "low rank":
        for module in (_covariances, _from_data):
            monkeypatch.setattr(module, "MOST_EXACT_ROWS", 10)
        monkeypatch.setattr(_from_data, "LANDMARKS", 8)


@pytest.mark.parametrize(("score", "side"), [("loo", "both"), ("tail", "both"), ("tail", "lower")])
def test_with_a_reference_each_row_left_out_gets_a_rank_of_its_own(score, side, form):
    (frame, y), reference = table(20), table(30, seed=1)[0]
    frame.loc[3, "kind"], frame.loc[5, "tilt"], y[7] = "seen once", np.nan, 300
    ranks = [
        20
        * cbma.from_data(frame.drop(i), np.delete(y, i), score=score, reference=reference)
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
        predictor = cbma.from_data(frame[:n], y, score=kind[0])
        grid = np.r_[0, np.linspace(-4.01, 12, 100), np.geomspace(1e-3, 1e4, 30)]
        check_sets(predictor, frame[n:], grid, alphas=(0.1, 0.4), side=kind[1])


@pytest.mark.parametrize("score", ["loo", "tail"])
def test_one_models_set_and_every_instruction_set(score, form):
    frame, y = table(43)
    predictor = cbma.from_data(frame[:40], y[:40], score=score)
    for _ in each_instruction_set():
        for model in (None, predictor.model_names[133]):
            check_sets(predictor, frame[40:], np.linspace(0.01, 20, 80), model=model)


def test_the_low_rank_form_is_close_to_the_full_one(monkeypatch):
    frame, y = table(520)
    full = cbma.from_data(frame[:500], y[:500]).predict_set(frame[500:])
    for module in (_covariances, _from_data):
        monkeypatch.setattr(module, "MOST_EXACT_ROWS", 400)
    predictor = cbma.from_data(frame[:500], y[:500])
    assert predictor._space.landmarks is not None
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
        empty=np.nan,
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
    dates = pd.DataFrame({"day": pd.Timestamp("2021-03-01") + pd.to_timedelta(days, unit="D")})
    expected = cbma.from_data(days[:37] - 1, y[:37]).predict_set(days[37:] - 1)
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
    assert re.match(r"smooth, \w+, sqrt y", predictor.summary().index[0])
    assert predictor.summary(by="response").probability["sqrt y"] > 0.9
    np.testing.assert_allclose(predictor.summary(by="kind").probability.sum(), 1)
    assert np.corrcoef(predictor.predict(X), y)[0, 1] > 0.97
    assert predictor.predict_set(X[:30]).lower.min() == 0


def test_groups_rank_among_their_own_rows():
    frame, y = table(64)
    predictor = cbma.from_data(frame[:60], y[:60], groups="kind")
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
        (FRAME.assign(age=[*NUMBERS, "n/a"]), Y, "'age'"),
        (FRAME.assign(name=[f"row {k}" for k in range(40)]), Y, "'name'"),
        (FRAME.assign(town=["Ely", "ely ", "Rye", "Deal"] * 10), Y, "'town'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_suspect_column_is_named(frame, y, message):
    with pytest.raises((ValueError, cbma.InputWarning), match=message):
        cbma.from_data(frame, y)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (FRAME.drop(columns="tilt"), "'tilt'"),
        (FRAME.assign(size="large"), "'size'"),
        (FRAME.assign(kind="A"), "'kind'"),
        (FRAME.assign(tilt=1e200), "overflows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_new_rows_that_do_not_fit_are_named(new, message):
    with pytest.raises((ValueError, TypeError, cbma.InputWarning), match=message):
        cbma.from_data(FRAME, Y).predict_set(new)
