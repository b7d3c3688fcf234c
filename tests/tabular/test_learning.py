"""The learned covariance: its slopes, its jackknife correction, and the sets that it gives."""

import pickle
import sys
import warnings

import learned_oracle
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_matches_mask, assert_same_sets, check_sets, each_instruction_set
from table_oracle import table

import cbma
from cbma._conjugate.transforms import RESPONSES
from cbma._runtime import call
from cbma._tabular import hyperparameters, intervals, regression, training
from cbma._tabular.terms import Distance, Terms

pytestmark = pytest.mark.filterwarnings("ignore::cbma.AlphaWarning")


def with_gaps(n, new=0):
    frame, y = table(n + new)
    frame.loc[[2, 9, 11, n + new - 2], "tilt"], frame.loc[4, "kind"] = np.nan, None
    frame.loc[n + new - 1, ["size", "kind"]] = np.nan, "unseen"
    return frame, y[:n]


def posterior_of(frame, y):
    rows = cbma.from_data(frame, y, set_aside=False)._fit.training
    return hyperparameters._start(rows, np.arange(len(y)), RESPONSES)[0]


def differences(function, theta):
    """Central ones, along the last axis."""
    steps = 1e-5 * np.eye(len(theta))
    return np.stack([(function(theta + h) - function(theta - h)) / 2e-5 for h in steps], axis=-1)


def matrix(fit, theta):
    C = np.zeros((fit.df + 1, fit.df + 1))
    for term in Terms.at(fit.columns, fit.rows, theta):
        term.add_to(C)
    return np.triu(C) + np.triu(C, 1).T


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_every_slope_equals_its_finite_differences(seed):
    fit, rng = posterior_of(*with_gaps(40)), np.random.default_rng(seed)
    theta = fit.prior.mean + rng.normal(0, 0.15, len(fit.prior.mean))
    here, slopes = fit.slopes(fit.at(theta)), differences(lambda at: matrix(fit, at), theta)
    terms, A, close = here.point.terms, here.point.A, {"rtol": 1e-5, "atol": 1e-6}
    found = np.hstack([term.slopes(here.r) for term in terms])
    np.testing.assert_allclose(found, np.einsum("ikj,k->ij", slopes, here.r), **close)
    found = np.hstack([term.traces(A) for term in terms])
    np.testing.assert_allclose(found, np.einsum("ik,ikj->j", A, slopes), **close)
    expected, found = np.einsum("ik,klj,li->ij", A, slopes, A), terms.diagonals(A)
    # The distances' are right in sum.
    for table_ in (expected, found):
        table_[:, 6:9] = table_[:, 6:9].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found, expected, **close)
    heights = differences(lambda at: fit.at(at).log_posterior, theta)
    np.testing.assert_allclose(here.gradient, heights, **close)


def without_row(fit, row):
    """The same prior and columns, on the other rows."""
    others = fit.of_rows(np.delete(np.arange(fit.df + 1), row))
    others.prior = fit.prior
    return others


def left_out_log_densities(fit, theta):
    """Of the only response, up to a constant."""
    point = fit.at(theta)
    a, left = point.A.diagonal(), point.squares - point.residuals[0] ** 2 / point.A.diagonal()
    return np.log(a) / 2 + (fit.df - 1) / 2 * np.log(left) - fit.df / 2 * np.log(point.squares)


@pytest.mark.parametrize("seed", range(3))
def test_a_rows_optimism_is_what_learning_without_it_loses(seed, monkeypatch):
    monkeypatch.setattr(hyperparameters, "_LEAST_GAIN", 1e-8)
    monkeypatch.setattr(hyperparameters, "MOST_STEPS", 100)
    frame, y = table(80, seed)
    whole = posterior_of(frame, y)
    fit = hyperparameters.Posterior(whole.columns, whole.rows, np.log(y)[None], np.zeros((1, 80)))
    top = fit.optimise(fit.at(fit.prior.mean), lambda steps: None)
    theta, lost = top.point.theta, []
    for row in range(80):
        others = without_row(fit, row)
        relearned = others.optimise(others.at(theta), lambda steps: None).point.theta
        lost.append(
            (left_out_log_densities(fit, theta) - left_out_log_densities(fit, relearned))[row]
        )
    # The jackknife is a first-order guess, so it is held to the trend and to the typical row.
    optimism = hyperparameters.optimism(top)
    assert np.corrcoef(np.log(optimism), np.log(lost))[0, 1] > 0.9
    assert 2 / 3 < np.median(optimism / lost) < 3 / 2


def test_the_corrections_equal_those_of_the_full_matrices():
    frame, y = with_gaps(45)
    learned = cbma.from_data(frame, y, set_aside=False)._fit.covariances[0]
    expected = learned_oracle.corrections(
        lambda theta: learned_oracle.covariance(frame, theta, np.arange(45), frame),
        learned.theta,
        y,
        posterior_of(frame, y).prior.precision,
    )
    assert expected.max() > 1.2
    # cbma shares out the distances' diagonals roughly, and the oracle has each one's own.
    np.testing.assert_allclose(learned.corrections, expected, rtol=0.02)


def check_ranks(predictor, frame, y, scaled_by, inducing=None):
    n, learned, grid = len(y), predictor._fit.covariances[0], np.array([0.7, 1.5, 2.2, 4, 9])
    corrections, ranked = np.ones(n), np.ones(n + 1, dtype=bool)
    corrections[learned.subsample] = learned.corrections
    ranked[:n] = predictor._groups.codes == 0
    assert corrections.max() > 1.05
    for row in range(n, len(frame)):
        rows = frame.iloc[[*range(n), row]]
        C = learned_oracle.covariance(rows, learned.theta, learned.subsample, scaled_by, inducing)
        expected = learned_oracle.log_evidences(C[:n, :n], y)
        np.testing.assert_allclose(predictor.log_evidence, expected, atol=1e-5)
        for side in ("both", "upper")[: 1 + (predictor.score == "tail")]:
            ranks = list(
                learned_oracle.ranks_of_last(C, y, grid, corrections, ranked, predictor.score, side)
            )
            assert len(set(ranks)) > 2
            for _ in each_instruction_set():
                found = predictor.p_values(rows[n:], grid, side=side)[0]
                np.testing.assert_allclose(ranked.sum() * found, ranks)


@pytest.mark.parametrize("score", ["loo", "tail"])
@pytest.mark.parametrize(("n", "most_rows"), [(45, 1000), (300, 200)])
def test_ranks_equal_those_of_the_full_matrices(n, most_rows, score, monkeypatch):
    monkeypatch.setattr(hyperparameters, "MOST_ROWS", most_rows)
    frame, y = with_gaps(n, 3)
    predictor = cbma.from_data(frame[:n], y, score=score, widen=False, set_aside=False)
    check_ranks(predictor, frame, y, frame[:n])


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from([1, 1e-3, 1e-7]), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore::cbma.CBMAWarning")
def test_sets_agree_with_ranks_at_any_noise(seed, noise, has_zeros, is_weighted):
    """With groups, rows far out, and a y beyond float32."""
    rng = np.random.default_rng(seed)
    n = rng.integers(41, 130)
    X = rng.normal(size=(n + 6, 3))
    y = np.square(3 + X[:n, 0] + noise * rng.standard_t(3, n))
    y[: 7 * has_zeros], X[-2:] = 0, X[-2:] * [[8], [300]]
    fit = cbma.from_data(X[:n], y, groups=np.arange(n) % 3 > 0, widen=False)
    options = {"groups": np.arange(6) % 2 > 0}
    options["train_weights"] = rng.integers(0, 4, n) if is_weighted else None
    grid = np.linspace(0.1, 40, 60)
    mask = fit.p_values(X[n:], grid, **options) > 0.3 + 1e-12
    for _ in each_instruction_set():
        assert_matches_mask(fit.predict_set(X[n:], alpha=0.3, **options), grid, mask, 1e-5)


@pytest.fixture
def long_from_100(monkeypatch):
    monkeypatch.setattr(training, "MOST_FULL_ROWS", 99)


@pytest.mark.parametrize("shifted_rows", [0, 3000])
@pytest.mark.parametrize("score", ["loo", "tail"])
def test_a_long_tables_ranks_leave_out_the_subsample_under_a_reference(
    score, shifted_rows, long_from_100, monkeypatch
):
    monkeypatch.setattr(regression, "_SHIFTED_ROWS", shifted_rows)
    monkeypatch.setattr(intervals, "_SHARING_ROWS", 1)
    (frame, y), reference = with_gaps(260, 3), table(30, seed=1)[0]
    frame.loc[4, "kind"], frame.loc[262, "kind"] = "a", "b"
    predictor = cbma.from_data(frame[:260], y, score=score, widen=False, reference=reference)
    assert predictor._groups.sizes == (130,)
    check_ranks(predictor, frame, y, reference, reference)
    check_sets(predictor, frame[260:], np.linspace(0.01, 20, 80))


@pytest.mark.parametrize("options", [{}, {"score": "tail"}, {"learn": False}])
@pytest.mark.filterwarnings("ignore::cbma.EmptySetWarning")
def test_a_long_table_gives_a_lone_row_the_set_that_it_has_in_a_batch(options, long_from_100):
    frame, y = table(200 + intervals._SHARING_ROWS)
    fit, new = cbma.from_data(frame[:200], y[:200], widen=False, **options), frame[200:]
    together, p_values = fit.predict_set(new), fit.p_values(new, y[:20])
    for j, row in enumerate(new.to_dict("records")):
        np.testing.assert_allclose(fit.predict_set(row).intervals(0), together.intervals(j), 1e-9)
        np.testing.assert_array_equal(fit.p_values(row, y[:20])[0], p_values[j])


def test_under_a_reference_each_ranked_row_gets_a_rank_of_its_own(long_from_100, monkeypatch):
    (frame, y), reference = table(101), table(30, seed=1)[0]
    frame.loc[90, "kind"], frame.loc[91, "tilt"], y[92] = "seen once", np.nan, 300
    monkeypatch.setattr(regression, "choose_subsample", lambda *given: np.arange(80))
    ranks = []
    for row in range(80, 101):
        fit = cbma.from_data(frame.drop(row), np.delete(y, row), reference=reference, widen=False)
        ranks.append(21 * fit.p_values(frame.loc[[row]], [y[row]]).item())
    np.testing.assert_allclose(sorted(ranks), np.arange(1, 22))


def test_under_a_reference_a_small_group_keeps_all_its_rows(long_from_100):
    (frame, y), groups = table(232), np.arange(230) < 12
    fit = cbma.from_data(frame[:230], y[:230], groups=groups, reference=frame, widen=False)
    for options in ({}, {"train_weights": np.full(230, 2.0), "new_weights": 2.000001}):
        least = fit.p_values(frame[230:], [1e6], groups=[True, False], **options)[:, 0]
        np.testing.assert_allclose(least, [1 / 13, 1 / 110], rtol=1e-5)
    assert len(fit.left_out()) == 230


def test_which_tables_learn(monkeypatch):
    def learns(rows, y=None, **options):
        frame, numbers = table(rows)
        fit = cbma.from_data(frame, numbers if y is None else y(numbers), **options)
        return set(fit.summary()["kind"]) == {"learned"}

    assert all([learns(19), learns(19, score="tail"), learns(19, np.ceil, outcome="count")])
    assert not any([learns(18), learns(60, learn=False), learns(60, reference=table(30)[0])])
    assert not learns(60, lambda y: y > 2, outcome="class")
    monkeypatch.setattr(hyperparameters, "MOST_COLUMNS", 2)
    assert not learns(60)
    with pytest.raises(TypeError, match="learn must be True or False"):
        learns(60, learn="no")


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("noise", [1e-2, 1e-3])
def test_a_nearly_noiseless_line_in_few_rows_gets_short_sets(noise, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(65, columns))
    y = X.sum(axis=1) + noise * rng.normal(size=65)
    sets = cbma.from_data(X[:25], y[:25]).predict_set(X[25:])
    assert np.median(sets.size) < 2 * 3.3 * noise


def test_each_learned_model_can_be_asked_for(low_rank):
    frame, y = table(63)
    learned = cbma.from_data(frame[:60], y[:60])
    assert list(learned.individual_sets(frame[60:])) == learned.model_names
    check_sets(learned, frame[60:], np.linspace(0.01, 20, 80), model="learned, sqrt y")
    with pytest.raises(ValueError, match="'learned, y'"):
        learned.predict_set(frame[60:], model="linear")


def test_the_columns_that_matter_are_found():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 20))
    y = X[:, 0] * X[:, 1] + np.sin(2 * X[:, 2]) + 0.2 * rng.normal(size=500)
    learned, fixed = (
        cbma.from_data(X[:200], y[:200], learn=learn).predict_set(X[200:])
        for learn in (True, False)
    )
    assert learned.size.mean() < 0.5 * fixed.size.mean()
    # Three standard errors.
    assert learned.contains(y[200:]).mean() > 0.82


@pytest.mark.parametrize("score", ["loo", "tail"])
def test_a_new_row_is_one_more_row(score, low_rank):
    rng = np.random.default_rng(0)
    X, p = rng.normal(size=(80, 12)), []
    y = X[:, 0] + rng.normal(size=80)
    for row in range(80):
        fit = cbma.from_data(np.delete(X, row, 0), np.delete(y, row), score=score, widen=False)
        p.append(fit.p_values(X[row], [y[row]]).item())
    # Learning may miss one row in forty more.
    assert np.count_nonzero(np.array(p) <= 0.1 + 1e-9) <= 8 + 2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [200, 700])
def test_a_typo_is_not_learned_as_noise(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 5))
    y, row = 30 + X.sum(axis=1) + rng.normal(size=n), np.abs(X[:, 0]).argmax()
    clean = cbma.from_data(X, y).predict_set(X[row]).size
    y[row] += 15
    with pytest.warns(cbma.InputWarning, match=f"row {row}:"):
        predictor = cbma.from_data(X, y)
    np.testing.assert_allclose(predictor.predict_set(X[row]).size, clean, rtol=0.25)


def test_a_long_tables_heavy_tails_shape_the_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 3))
    y = X[:, 0] + rng.normal(size=900)
    y[X[:, 1].argsort()[-4:]] += [6.5, -6.5, 6.5, -6.5]
    assert len(cbma.from_data(X, y)._fit.covariances[0].subsample) == 900


@pytest.mark.parametrize("seed", range(3))
def test_a_start_from_a_third_ends_as_high_and_ignores_order(seed, monkeypatch):
    (frame, y), order = table(620, seed), np.random.default_rng(seed).permutation(620)
    fit = cbma.from_data(frame, y)
    shuffled = cbma.from_data(frame.iloc[order, ::-1], y[order])
    assert_same_sets(shuffled.predict_set(frame[:5]), fit.predict_set(frame[:5]), 1e-6)
    monkeypatch.setattr(hyperparameters, "_MANY_ROWS", 1000)
    whole, cold = posterior_of(frame, y), cbma.from_data(frame, y)._fit.covariances[0].theta
    # Each stops within about 0.6 of the top.
    assert (
        0
        < abs(whole.at(fit._fit.covariances[0].theta).log_posterior - whole.at(cold).log_posterior)
        < 2
    )


def test_a_third_of_the_rows_may_all_have_one_y(monkeypatch):
    monkeypatch.setattr(hyperparameters, "shuffled", lambda cells, labels, y: np.arange(len(y)))
    frame, y = table(600)
    fit = cbma.from_data(frame, y * (np.arange(600) >= 200))
    assert set(fit.summary()["kind"]) == {"learned"}


def test_neither_loading_nor_unpickling_learns_again(tmp_path, monkeypatch, low_rank):
    frame, y = table(70)
    y[5] = 999
    with pytest.warns(cbma.InputWarning):
        predictor = cbma.from_data(frame[:60], y[:60])
    fixed = cbma.from_data(frame[10:60], y[10:60], learn=False)
    predictor.save(tmp_path / "fit")
    monkeypatch.delattr(hyperparameters.Posterior, "at")
    for copy in (cbma.load(tmp_path / "fit"), pickle.loads(pickle.dumps(predictor))):
        assert_same_sets(copy.predict_set(frame[60:]), predictor.predict_set(frame[60:]))
    assert pickle.loads(pickle.dumps(fixed)).model_names == fixed.model_names


@pytest.mark.parametrize(
    "change",
    [{"theta": np.zeros(3)}, {"corrections": np.full(50, np.nan)}, {"subsample": np.arange(1, 51)}],
    ids=lambda change: next(iter(change)),
)
def test_a_cache_that_does_not_fit_is_refused(change):
    fit = cbma.from_data(*table(50))._fit
    with pytest.raises(ValueError, match="learned covariance does not fit"):
        regression.fit_regression(type(fit), fit.training, 1, fit.cache | change)


def test_the_fixed_covariances_take_over_where_float64_cannot_hold_the_covariance(low_rank):
    frame, y = table(63)
    frame.loc[[3, 4], "tilt"] = 1e9
    fits = [cbma.from_data(frame[:60], y[:60], learn=learn) for learn in (True, False)]
    assert_same_sets(*(fit.predict_set(frame[60:]) for fit in fits))


def test_the_rows_that_are_learned_from_may_all_have_one_y(monkeypatch):
    monkeypatch.setattr(regression, "choose_subsample", lambda *given: np.arange(50))
    frame, y = table(60)
    fit = cbma.from_data(frame, y * (np.arange(60) >= 50), set_aside=False)
    assert "learned" not in set(fit.summary()["kind"])


def test_a_long_fit_shows_progress_and_obeys_ctrl_c(capsys, monkeypatch, long_from_100):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(call, "_QUIET_SECONDS", 0)
    cbma.from_data(*table(120))
    assert " steps/s" in capsys.readouterr().err

    def interrupt(*given):
        raise KeyboardInterrupt

    monkeypatch.setattr(Distance, "slopes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cbma.from_data(*table(120))


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from(["loo", "tail"]))
def test_neither_order_nor_batch_nor_threads_move_a_set(seed, score):
    (frame, y), order = table(400, seed), np.random.default_rng(seed).permutation(60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbma.InputWarning)
        predictor = cbma.from_data(frame[:60], y[:60], score=score)
        shuffled = cbma.from_data(frame.iloc[order, ::-1], y[order], score=score)
    sets = predictor.predict_set(frame[60:], n_threads=2)
    assert_same_sets(shuffled.predict_set(frame[60:], n_threads=1), sets, 1e-6)
    assert_same_sets(predictor.predict_set(frame[399:]), sets[339:], 1e-7)


@pytest.mark.parametrize("columns", ["levels", "two values", "constant", "400 numbers"])
def test_tables_that_lack_a_kind_of_term_or_are_wide(columns, low_rank):
    rng = np.random.default_rng(0)
    X = {
        "levels": pd.DataFrame({"a": rng.choice([*"uvw"], 52)}),
        "two values": rng.integers(0, 2, (52, 6)),
        "constant": np.ones((52, 1)),
        "400 numbers": rng.normal(size=(52, 400)),
    }[columns]
    predictor = cbma.from_data(X[:50], rng.normal(size=50))
    assert predictor.model_names == ["learned, y"]
    check_sets(predictor, X[50:], np.linspace(-4, 4, 30))
