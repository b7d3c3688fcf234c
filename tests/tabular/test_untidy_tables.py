"""from_data keeps its coverage, and its sets stay usable, on the tables that people really have."""

import numpy as np
import pandas as pd
import pytest
from problems import assert_same_sets, check_sets, run_python
from table_oracle import table

import cbma
from cbma._conjugate.decomposition import Spectrum
from cbma._runtime import resources
from cbma._tabular import covariance, hyperparameters, training
from cbma._tabular.scaling import learn_column

pytestmark = pytest.mark.filterwarnings("ignore::cbma.AlphaWarning")


def dummies(rng):
    town = rng.integers(0, 30, 30)
    return pd.get_dummies(town), 3 * rng.normal(size=30)[town] + 0.3 * rng.normal(size=30)


def sparse(rng):
    X = rng.normal(size=(30, 70)) * (rng.random((30, 70)) < 0.04)
    return pd.DataFrame(X), 3 * X.sum(axis=1) + 0.3 * rng.normal(size=30)


def skewed(rng):
    return pd.DataFrame(rng.lognormal(0, 2, (30, 150))), rng.normal(size=30)


def gaps(rng):
    frame, y = dummies(rng)
    return frame.astype(float).replace(0, np.nan).assign(x=rng.normal(size=30)), y


def keep_inducing_points(monkeypatch, count):
    monkeypatch.setattr(training, "INDUCING_POINTS", count)
    for module in (training, covariance):
        monkeypatch.setattr(module, "FIXED_INDUCING_POINTS", count - 1)


def left_out_p_values(frame, y, **options):
    return np.array(
        [
            cbma.from_data(frame.drop(i), np.delete(y, i), widen=False, **options)
            .p_values(frame.loc[[i]], [y[i]])
            .item()
            for i in range(len(y))
        ]
    )


@pytest.mark.parametrize(
    ("make", "score"),
    [(dummies, "loo"), (dummies, "tail"), (sparse, "loo"), (skewed, "tail"), (gaps, "loo")],
)
def test_a_new_row_is_one_more_row(make, score, low_rank):
    p = left_out_p_values(*make(np.random.default_rng(0)), score=score)
    for alpha in (0.1, 0.2, 0.5):
        # A scaling that is learned from the training rows may miss one row more.
        assert np.count_nonzero(p <= alpha + 1e-9) <= 30 * alpha + 1


def test_columns_that_are_filled_in_a_few_rows_cover():
    p = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = (rng.random((300, 30)) < 0.035) * rng.lognormal(0, 0.8, (300, 30))
        y = 3 * X @ rng.normal(size=30) + 0.4 * rng.normal(size=300)
        fit = cbma.from_data(X[:99], y[:99], widen=False, set_aside=False)
        p.append(fit.p_values(X[99:], y[99:, None]))
    # Two standard errors, for 1,200 training rows and twice as many new ones.
    assert np.mean(np.greater(p, 0.1)) > 0.879


def test_a_sparse_column_is_scaled_alike_with_three_rows_or_four():
    for filled in ([2.0], [1, 2, 7], [1, 2, 2, 7], [-2, -2, -9, 1]):
        scale = learn_column(np.r_[np.zeros(40), filled] + 5, can_log=True)
        assert (scale.centre, scale.spread) == (5 + np.sign(filled[0]), 1)


@pytest.mark.parametrize(("room", "learn"), [(400, True), (60, True), (400, False), (60, False)])
def test_a_long_table_of_many_levels_covers(room, learn, monkeypatch):
    monkeypatch.setattr(training, "MOST_FULL_ROWS", 100)
    monkeypatch.setattr(training, "room_for_effects", lambda rows: room)
    keep_inducing_points(monkeypatch, 40)
    p = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        shop = rng.integers(0, 200, 600)
        X = pd.DataFrame({"shop": pd.Categorical(shop), "x": rng.normal(size=600)})
        y = X["x"].to_numpy() + 3 * rng.normal(size=200)[shop] + rng.normal(size=600)
        predictor = cbma.from_data(X[:300], y[:300], widen=False, learn=learn)
        p.append(predictor.p_values(X[300:], y[300:, None]))
    # Three standard errors, for 2,400 training rows and as many new ones.
    assert np.mean(np.array(p) > 0.1) > 0.9 - 3 * np.sqrt(2 * 0.09 / 2400)


@pytest.mark.parametrize("learn", [True, False])
def test_order_moves_no_set_of_a_long_table(learn, monkeypatch):
    monkeypatch.setattr(hyperparameters, "MOST_ROWS", 70)
    monkeypatch.setattr(training, "MOST_FULL_ROWS", 50)
    monkeypatch.setattr(training, "room_for_effects", lambda rows: 30)
    keep_inducing_points(monkeypatch, 15)
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 2, (124, 3)), columns=[*"abc"]).assign(x=rng.normal(size=124))
    X["b"], X["shop"] = np.r_[rng.permutation(X["a"][:120]), 0, 1, 0, 1], rng.integers(0, 50, 124)
    y = np.sin(2 * X["x"] * (X["a"] - X["b"])) + 0.1 * rng.normal(size=124) + X["shop"] % 3 / 9
    X["shop"] = [f"shop {k}" for k in X["shop"]]
    sets, order = (
        cbma.from_data(X[:120], y[:120], learn=learn).predict_set(X[120:]),
        rng.permutation(120),
    )
    shuffled = cbma.from_data(X.iloc[order, ::-1], y[order], learn=learn)
    assert_same_sets(shuffled.predict_set(X[120:]), sets, 1e-6)


def shops(rng):
    shop = np.r_[rng.integers(0, 8, 80), 8 + np.arange(20)]
    X = pd.DataFrame({"shop": [f"s{k}" for k in shop], "x": rng.normal(size=100)})
    return X, 30 * rng.normal(size=28)[shop] + X["x"] + rng.normal(size=100)


def test_widening_leaves_no_set_empty_and_only_adds():
    X, y = shops(np.random.default_rng(0))
    with pytest.warns(cbma.EmptySetWarning):
        plain = cbma.from_data(X[:80], y[:80], widen=False, learn=False).predict_set(X[78:82])
    predictor = cbma.from_data(X[:80], y[:80], learn=False)
    assert plain.n_pieces.tolist() == [1, 1, 0, 0]
    assert_same_sets(predictor.predict_set(X[78:80]), plain[:2], 1e-9)
    for new in (X[80:81], X[81:82]):
        assert_same_sets(predictor.predict_set(new), predictor.credible_set(new, alpha=0.19), 1e-9)
    grid = np.linspace(-40, 40, 161)
    check_sets(predictor, X[78:82], grid)
    on_grid = predictor.predict_set(X[78:82], grid, alpha=0.13)
    np.testing.assert_array_equal(on_grid.mask, predictor.p_values(X[78:82], grid) > 0.13)


def fanning(rng, n):
    X = rng.uniform(-1, 1, (n, 2))
    return X, X[:, 1] + np.exp(2 * X[:, 0]) * rng.normal(size=n)


def test_widening_covers_noisy_rows_more_often_and_leaves_quiet_ones_alone():
    """Over several tables, since the plain sets of one may be long enough by chance."""
    rng, gains = np.random.default_rng(0), []
    for _ in range(8):
        (X, y), (new, new_y) = fanning(rng, 200), fanning(rng, 1000)
        plain = cbma.from_data(X, y, widen=False).predict_set(new)
        predictor = cbma.from_data(X, y)
        sets = predictor.predict_set(new)
        noisy, quiet = new[:, 0] > 0.6, new[:, 0] < -0.6
        gains.append(sets.contains(new_y)[noisy].mean() - plain.contains(new_y)[noisy].mean())
        np.testing.assert_allclose(sets.size[quiet], plain.size[quiet])
    assert min(gains) >= 0
    assert np.mean(gains) > 0.02
    check_sets(predictor, new[noisy][:4], np.linspace(-20, 20, 161))


@pytest.mark.parametrize("score", ["loo", "tail"])
@pytest.mark.parametrize("floor", [-np.inf, 1.0])
def test_every_set_holds_the_prediction(score, floor):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 3))
    y = np.exp(X[:, 0] + 0.5 * X[:, 1] ** 2 + rng.normal(size=60))
    predictor = cbma.from_data(X, np.where(y < floor, 0, y), score=score)
    new = np.array([[-30, 0, 0], [-2, 0, 0], [3, 0, 0], [30, 9, -9]])
    for sets in predictor.predict_set(new, alpha=[0.1, 0.5, 0.95]):
        assert sets.contains(predictor.predict(new)).all()


def test_the_column_that_makes_new_rows_strange_is_named_once():
    X, y = shops(np.random.default_rng(0))
    predictor = cbma.from_data(X[:60], y[:60])
    predictor.predict_set(X[60:80])
    for new, message in [
        (X[80:], "column 'shop' has a level that the training rows lack in 20 of 20"),
        (X[60:80].assign(x=np.nan), "column 'x' is missing in 20 of 20"),
        (X[60:80].assign(x=50 + np.arange(20)), "column 'x' is far outside the training range"),
    ]:
        for ask in (
            predictor.predict,
            lambda rows: predictor.p_values(rows, [0]),
            lambda rows: predictor.predict_set(rows, alpha=[0.1, 0.2]),
            lambda rows: list(predictor.iter_sets([rows, rows])),
        ):
            with pytest.warns(cbma.InputWarning, match=message) as caught:
                ask(new)
            assert len(caught) == 1


@pytest.mark.parametrize("score", ["loo", "tail"])
@pytest.mark.parametrize("mistakes", [[100], [-999], [1e6], [1e40], [500, 500, 500], [1e9, 200]])
def test_outliers_are_named_and_leave_the_sets_usable(mistakes, score):
    frame, y = table(110)
    frame.index += 1000
    rows, spoiled = [7, 30, 31][: len(mistakes)], y[:100].copy()
    spoiled[rows] = mistakes
    with pytest.warns(cbma.InputWarning, match=r"row 7 \(index 1007\).*set_aside=False"):
        predictor = cbma.from_data(
            frame[:100], spoiled, score=score, widen=False, reference=frame, set_aside=True
        )
    assert predictor.set_aside.tolist() == rows
    others = np.delete(np.arange(100), rows)
    without = cbma.from_data(
        frame.iloc[others], y[others], score=score, widen=False, reference=frame
    )
    # They take the first places in every rank.
    alpha = (20.5 - len(rows)) / (len(others) + 1)
    expected = without.predict_set(frame[100:], alpha=alpha)
    assert_same_sets(predictor.predict_set(frame[100:], alpha=0.2), expected, 1e-6)


@pytest.mark.parametrize(("score", "side"), [("loo", "both"), ("tail", "upper"), ("tail", "lower")])
def test_outliers_that_alone_reach_the_threshold_still_bound_the_sets(score, side):
    frame, y = table(63)
    y[[3, 4]], groups = [400, 900], np.arange(63) % 3 > 1
    with pytest.warns(cbma.InputWarning, match="2 of the 60"):
        predictor = cbma.from_data(frame[:60], y[:60], score=score, groups=groups[:60])
    options = {"side": side, "groups": groups[60:]}
    check_sets(predictor, frame[60:], np.linspace(-1500, 1500, 77), (0.03, 0.06, 0.1), **options)
    sets = predictor.predict_set(frame[60:62], alpha=0.03, side=side, groups=False)
    np.testing.assert_allclose(-sets.lower if side == "lower" else sets.upper, 900, atol=20)


def test_coverage_holds_with_outliers():
    frame, y = table(40)
    y[[3, 4]] = 400, -900
    with pytest.warns(cbma.InputWarning):
        p = left_out_p_values(frame, y)
    for alpha in (0.025, 0.05, 0.1, 0.2, 0.5):
        assert np.count_nonzero(p <= alpha + 1e-9) <= 40 * alpha + 1


def test_every_row_is_fitted_on_request_with_a_reference_or_where_y_is_mostly_zero():
    frame, y = table(60)
    y[0] = 999
    assert len(cbma.from_data(frame, y, set_aside=False).set_aside) == 0
    assert len(cbma.from_data(frame, y, reference=table(30, 1)[0]).set_aside) == 0
    assert len(cbma.from_data(frame, y * (np.arange(60) < 3)).set_aside) == 0
    with pytest.raises(TypeError, match="set_aside must be True or False"):
        cbma.from_data(frame, y, set_aside="no")


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-4])
def test_a_precise_y_gets_sets_as_narrow_as_its_noise(noise, low_rank):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=130), "b": rng.lognormal(size=130)})
    X["kind"] = rng.choice([*"uvw"], 130)
    y = 1e3 + 2 * X["a"] - X["b"] + (X["kind"] == "u")
    noise *= y.std()
    sets = cbma.from_data(X[:100], y[:100] + noise * rng.normal(size=100)).predict_set(X[100:])
    assert np.all((sets.size > 0) & (sets.size < 2 * 3.29 * noise))


NET = np.random.default_rng(0).uniform(10, 99, 43)


@pytest.mark.parametrize(
    ("rounded", "true"),
    [
        ((NET * 1.2 - NET) / NET, 0.2),
        ((NET.astype("float32") * np.float32(7.3)) / NET.astype("float32"), 7.3),
        (NET / 3 + 0.1 - 0.1 - NET / 3 + (NET * 1.1 - NET - NET / 10), 0.0),
    ],
    ids=["float64", "float32", "zero"],
)
def test_a_column_that_is_constant_but_for_rounding_is_constant(rounded, true):
    frame, y = table(43)
    assert np.ptp(rounded) > 0
    exact, noisy = frame.assign(rate=true), frame.assign(rate=rounded)
    expected, predictor = cbma.from_data(exact[:40], y[:40]), cbma.from_data(noisy[:40], y[:40])
    for new in (noisy[40:], noisy[40:].astype({"rate": "float32"})):
        assert_same_sets(predictor.predict_set(new), expected.predict_set(exact[40:]), 1e-7)
    changed = noisy[40:].assign(rate=true + 0.01)
    np.testing.assert_allclose(predictor.predict(changed), expected.predict(exact[40:]), rtol=0.1)


@pytest.mark.parametrize(("offset", "unit"), [(-1e11, 1), (0, 1e-15)])
def test_a_column_with_a_large_offset_or_tiny_units_is_not_constant(offset, unit):
    frame, y = table(43)
    moved = frame.assign(tilt=offset + unit * frame["tilt"])
    expected = cbma.from_data(frame[:40], y[:40]).predict_set(frame[40:])
    assert_same_sets(cbma.from_data(moved[:40], y[:40]).predict_set(moved[40:]), expected, 1e-3)


def discrete_tables():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (150, 3))
    yield X, rng.poisson(1 + X[:, 0])
    yield X, X @ [1.0, 3.1, 9.7]
    yield X[:, :1], X[:, 0] ** 2.0
    yield X, np.round(5 * X.sum(axis=1) + 0.4 * rng.normal(size=150))
    yield X, rng.lognormal(size=150) * (rng.random(150) < 0.4)
    yield X[:, [0, 0, 0, 1, 1, 1]], rng.integers(0, 5, 150)


def test_repeats_that_are_natural_get_no_warning():
    for X, y in discrete_tables():
        assert len(np.unique(np.column_stack([X, y]), axis=0)) < 130
        # Any warning is an error in these tests.
        cbma.from_data(X, y, set_aside=False)


@pytest.mark.parametrize("copies", [8, 60, 240])
@pytest.mark.parametrize("columns", [["size", "tilt", "kind"], ["tilt"], ["kind"], [*"pqrstu"]])
def test_one_of_each_copy_is_kept(copies, columns):
    frame, y = table(60)
    frame[[*"pqrstu"]] = np.random.default_rng(0).integers(0, 9, (60, 6))
    rows, y = np.arange(60 + copies) % 60, np.round(y) if "p" in columns else y
    with pytest.warns(cbma.InputWarning, match=rf"{copies} of the .* One of each was kept"):
        fit = cbma.from_data(frame[columns].iloc[rows], y[rows], set_aside=False)
    clean = cbma.from_data(frame[columns], y, set_aside=False)
    assert_same_sets(fit.predict_set(frame[:3]), clean.predict_set(frame[:3]), 1e-6)
    np.testing.assert_allclose(fit.left_out()["p_value"], clean.left_out()["p_value"][rows])


def test_copies_that_differ_in_one_column_are_found_in_any_order():
    (frame, y), rng = table(60), np.random.default_rng(0)
    rows = rng.permutation(180) % 60
    joined, y = frame.iloc[rows].assign(payment=rng.normal(size=180)), y[rows]
    with pytest.warns(cbma.InputWarning, match="120 of the 180 .*'payment'"):
        fits = [cbma.from_data(joined[::step], y[::step]) for step in (1, -1)]
    assert_same_sets(*(fit.predict_set(joined[:3]) for fit in fits), 1e-6)


@pytest.mark.filterwarnings("ignore::cbma.InputWarning")
def test_a_one_sided_set_of_a_very_precise_y_agrees_with_its_p_values():
    x, noise = np.random.default_rng(1).normal(size=(2, 1000))
    fit = cbma.from_data(x, 1e3 * np.exp(x) + 1e-3 * noise, score="tail")
    check_sets(fit, [0.3], np.geomspace(10, 1e6, 12), side="lower")


def test_counts_get_credible_sets_and_upper_bounds_that_hold_zero():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(160, 2))
    y = rng.poisson(np.exp(1.5 * X[:100, 0] - 1))
    for widen in (True, False):
        predictor = cbma.from_data(X[:100], y, score="tail", widen=widen)
        upper = predictor.predict_quantiles(X[100:], [0.5, 0.75])
        assert upper.min() == 0
        sets = predictor.predict_set(X[100:], alpha=0.5, side="upper", bounds=(0, None))
        assert sets.contains(0).all()
    credible = predictor.credible_set(X[100:], alpha=0.2)
    assert credible.lower.min() == 0 < credible.upper.max() < np.inf


def test_a_long_wide_table_is_fitted_or_refused_at_once(monkeypatch):
    monkeypatch.setattr(training, "MOST_FULL_ROWS", 100)
    monkeypatch.setattr(training, "room_for_effects", lambda rows: 100)
    keep_inducing_points(monkeypatch, 20)
    rng = np.random.default_rng(0)
    X = pd.DataFrame({j: pd.Categorical(rng.integers(0, 50, 202)) for j in range(30)})
    check_sets(cbma.from_data(X[:200], rng.normal(size=200)), X[200:], np.linspace(-4, 4, 30))
    monkeypatch.setattr(resources, "_available_bytes", lambda: 5e7)
    with pytest.raises(cbma.TooLargeError, match="3,000 rows of 1,000 columns"):
        cbma.from_data(rng.normal(size=(3000, 1000)), rng.normal(size=3000))


def test_ctrl_c_leaves_a_fit_while_lapack_is_still_busy():
    output = run_python("""
        import os, signal, threading, numpy as np, cbma
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def endless(matrix):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            threading.Event().wait()

        np.linalg.eigh, rng = endless, np.random.default_rng(0)
        X, y = rng.normal(size=(1400, 3)), rng.normal(size=1400)
        try:
            cbma.from_data(X, y, learn=False, n_threads=1)
        except KeyboardInterrupt:
            print("stopped beside", threading.active_count() - 1)
    """)
    assert output.strip() == "stopped beside 1"


def test_a_precise_model_of_a_wide_table_keeps_its_digits():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 300)), rng.normal(size=(1, 30))
    fits = Spectrum.of(X @ X.T / 300, np.ones(30), True).fit(y, np.array([4.0**14]))
    centred = np.eye(30) - 1 / 30
    precision = np.linalg.pinv(centred @ (np.eye(30) + 4.0**14 * X @ X.T / 300) @ centred, 1e-9)
    np.testing.assert_allclose(fits.complements[0], np.diag(precision), rtol=1e-4)
