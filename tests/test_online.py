import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from problems import assert_same_sets

import cbma

RNG, T = np.random.default_rng(0), 330
X, NOISE, TIME = RNG.normal(size=(T, 1)), RNG.normal(size=T), np.arange(T)
SERIES = {
    "trend": X[:, 0] + NOISE + (TIME / 30) ** 2,
    "jumps": X[:, 0] + NOISE + 20 * (TIME // 70),
    "noise": X[:, 0] + NOISE * 8.0 ** (TIME // 80 % 2),
}
line = functools.partial(cbma.from_linear, models=[[0]], score="loo")


@pytest.mark.parametrize("series", SERIES)
def test_the_share_missed_keeps_its_bound_over_every_stretch(series):
    y, step = SERIES[series], 0.1
    online = cbma.Online(line, X[:30], y[:30], step=step, window=60, refit_every=10)
    missed = []
    for t in range(30, T):
        missed.append(not online.predict_set(X[[t]]).contains(y[t])[0])
        online.update(X[[t]], y[[t]])
    np.testing.assert_array_equal(online.history["missed"], missed)
    excess = np.cumsum(np.array(missed) - 0.1)
    assert np.abs(excess).max() <= (0.9 + step) / step
    np.testing.assert_allclose(online.history["level"][1:], 0.1 - step * excess[:-1], atol=1e-12)
    ax = cbma.plot.running_coverage(online, ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(1 - np.mean(missed))


def test_late_outcomes_meet_their_own_sets():
    y = X[:, 0] + NOISE
    online = cbma.Online(line, X[:30], y[:30], step=0.05, window=30)
    first = online.predict_set(X[30:32])
    online.update(X[[31]], [99.0])
    second = online.predict_set(X[[32]])
    online.update(X[[40, 32, 30]], [0.0, second.lower[0], first.upper[0] + 1e-3])
    assert online.history["missed"].tolist() == [True, False, True]
    np.testing.assert_allclose(online.history["level"], [0.1, 0.055, 0.1])
    rows = np.r_[4:30, 31, 40, 32, 30]
    outcomes = np.r_[y[4:30], 99, 0, second.lower[0], first.upper[0] + 1e-3]
    assert_same_sets(
        online.predictor.predict_set(X[:3]), line(X[rows], outcomes).predict_set(X[:3])
    )


def test_levels_outside_the_unit_interval():
    online = cbma.Online(line, X[:30], NOISE[:30], alpha=0.5, step=1, refit_every=99)
    sizes = []
    for y in (0.0, 0.0, 1e9, 1e9):
        sizes.append(online.predict_set(X[:1]).size[0])
        online.update(X[:1], [y])
    assert online.history["level"].tolist() == [0.5, 1, 0.5, 0]
    assert (sizes[1], sizes[3]) == (0, np.inf)


@pytest.mark.parametrize("refit_every", [1, 5])
@pytest.mark.parametrize(("new", "y"), [([[0.5]], [np.nan]), ([[np.inf]], [1]), ([[0.5]], [1, 2])])
def test_a_bad_update_changes_nothing(new, y, refit_every):
    online = cbma.Online(line, X[:30], NOISE[:30], refit_every=refit_every)
    online.predict_set([[0.5]])
    before = repr(online), online.predictor
    with pytest.raises(ValueError, match=r"NaN|inf|2 values"):
        online.update(new, y)
    assert (repr(online), online.predictor) == before
    online.update([[0.5]], [0.0])
    assert len(online.history) == 1


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_frames_and_classes(library):
    frame = library({"x": X[:42, 0], "site": ["a", "b"] * 21})
    y = np.where(X[:42, 0] + NOISE[:42] > 0, "up", "down")
    online = cbma.Online(cbma.from_data, frame[:40], y[:40])
    sets = online.predict_set(frame[40:])
    online.update({"site": "b", "x": X[41, 0]}, y[41])
    assert online.history["missed"].tolist() == [y[41] not in sets.labels(1)]
