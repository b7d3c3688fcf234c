"""Effective sample sizes of draws that are not independent, and the labels of draws."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import signal, special, stats

import cbma

RNG = np.random.default_rng(0)
Y, NOISE = RNG.normal(size=50), RNG.normal(size=4000)


def of_mean(draws):
    law = cbma.Normal(Y.mean() + draws.reshape(-1, 1) / 50**0.5, 1)
    return cbma.from_loglik([law.logpdf(Y)], score="loo"), law


def effective(draws):
    return of_mean(draws)[0].summary()["ess"].item()


def test_repeated_draws_count_once_in_any_order():
    with pytest.warns(cbma.LowESSWarning):
        expected = (ten := of_mean(NOISE[:10]))[0].predict_set(ten[1]).ess
    repeated = NOISE[:10].repeat(400)
    for draws in (
        repeated,
        np.tile(NOISE[:10], 400),
        np.random.default_rng(1).permutation(repeated),
    ):
        predictor, law = of_mean(draws)
        with pytest.warns(cbma.LowESSWarning):
            assert predictor.predict_set(law).ess <= expected * 1.001
        with pytest.warns(cbma.LowESSWarning):
            predictor.p_values(law, [0.0])
    assert effective(draws) == pytest.approx(10)


def test_a_chains_autocorrelation_lowers_its_effective_draws():
    chains = signal.lfilter([(1 - 0.9**2) ** 0.5], [1, -0.9], NOISE.reshape(4, -1))
    for draws in (chains, chains.T):
        assert effective(draws) == pytest.approx(4000 * 0.1 / 1.9, rel=0.4)
    assert effective(NOISE) == effective(np.sort(NOISE)) == pytest.approx(4000)
    assert effective(special.ndtri(np.arange(1, 4001) * 0.618034 % 1)) == pytest.approx(4000)


@pytest.mark.filterwarnings("ignore::cbma.LowESSWarning")
def test_few_draws_far_apart_widen_alike_without_a_distribution_function():
    slopes, x = NOISE[:20, None], NOISE[-50:] / 10
    predictor = cbma.from_loglik([stats.norm(slopes * x).logpdf(Y)])
    law, grid = stats.norm(slopes * [1, 60]), np.linspace(-150, 150, 301)
    summed = predictor.p_values([SimpleNamespace(logpdf=law.logpdf, ppf=law.ppf)], y_grid=grid)
    # A tenth of one draw's share.
    np.testing.assert_allclose(summed, predictor.p_values([law], y_grid=grid), atol=0.005)


def test_xarray_draws_in_another_order_are_refused(tmp_path):
    def labelled(values):
        coords = {"chain": [0, 1], "draw": np.arange(2000)}
        return xr.DataArray(values.reshape(2, 2000, -1), coords, ("chain", "draw", "row"))

    mean = labelled(NOISE / 7)
    predictor = cbma.from_loglik([labelled(cbma.Normal(mean, 1).logpdf(Y))])
    predictor.save(tmp_path / "saved")
    expected = predictor.predict_set([cbma.Normal(mean, 1)]).lower
    same = mean.stack(sample=("chain", "draw"))
    assert predictor.predict_set([cbma.Normal(same, 1)]).lower == expected
    for other in (mean.sel(chain=[1, 0]), mean.stack(sample=("draw", "chain"))):
        for own in (predictor, cbma.load(tmp_path / "saved")):
            with pytest.raises(ValueError, match="same draws in different orders"):
                own.predict_set([cbma.Normal(other, 1)])
    with pytest.raises(ValueError, match="same draws in different orders"):
        cbma.Normal(mean, np.exp(mean.sel(chain=[1, 0])))
    with pytest.raises(ValueError, match="log_weights label the same draws"):
        cbma.from_loglik([labelled(np.zeros((4000, 3)))], log_weights=[mean[::-1, :, 0]])
