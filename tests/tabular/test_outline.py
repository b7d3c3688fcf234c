"""Outlines rule out a long table's models of uneven noise, and change no result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_same_sets
from table_oracle import table

import cbma
from cbma._conjugate.outline import Outline
from cbma._conjugate.spectrum import Spectrum
from cbma.tabular import _covariances
from cbma.tabular._numbers import sieve as _sieve


@given(st.integers(0, 10_000), st.integers(1, 12), st.floats(0.3, 3))
def test_an_outline_has_exact_residuals_and_smaller_complements(seed, width, level):
    rng, signals = np.random.default_rng(seed), np.array([0.1, 1000.0])
    X, z = rng.standard_t(2, (15, width)) + 5, rng.normal(size=(1, 15))
    X[:, 0], w = np.arange(15) == 3, level * rng.uniform(0.4, 2.5, 15)
    even = Spectrum.of(X.copy(), np.ones(15), False)
    fits = Outline.beside(even, 1 / even.fit(z, signals).complements - 1, w).fit(z, signals)
    design = w[:, None] * np.column_stack([np.ones(15), X])
    for g, signal in enumerate(signals):
        precision = design.T @ design + np.diag(np.r_[0, np.full(width, 1 / signal)])
        unexplained = np.eye(15) - design @ np.linalg.solve(precision, design.T)
        np.testing.assert_allclose(fits.residuals[g, 0], unexplained @ (w * z[0]), atol=1e-6)
        assert fits.squares[g, 0] == pytest.approx((w * z[0]) @ unexplained @ (w * z[0]))
        assert (fits.complements[g] <= np.diag(unexplained) * (1 + 1e-6)).all()


@pytest.mark.parametrize("score", ["loo", "tail"])
@pytest.mark.parametrize("slope", [0, 0.5])
def test_outlines_change_no_evidence_and_no_set(score, slope, monkeypatch):
    frame, rng = table(2004)[0], np.random.default_rng(1)
    y = frame["tilt"] + np.exp(slope * frame["tilt"]) * rng.normal(size=2004)
    frame.loc[7, "kind"] = "seen once"
    full = cbma.from_data(frame[:2000], y[:2000], score=score)
    fitted, fit_each = [], _sieve.fit_each

    def recorded(covariances, *others):
        fitted.extend(c.detail for c in covariances if c.noise)
        return fit_each(covariances, *others)

    monkeypatch.setattr(_sieve, "_OUTLINED_CELLS", _covariances.MOST_FULL_ROWS)
    monkeypatch.setattr(_sieve, "fit_each", recorded)
    outlined = cbma.from_data(frame[:2000], y[:2000], score=score)
    assert len(fitted) < 4
    assert "noise rises with tilt" in fitted or not slope
    np.testing.assert_allclose(outlined.log_evidence, full.log_evidence, rtol=1e-10)
    assert_same_sets(outlined.predict_set(frame[2000:]), full.predict_set(frame[2000:]), 1e-8)
