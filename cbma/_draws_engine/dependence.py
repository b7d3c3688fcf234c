"""How many of a sampler's draws are worth one independent draw."""

import numpy as np
import scipy.fft

from cbma._input.arrays import Array, Floats

# The log-likelihoods of this many rows stand for the draws.
_ROWS = 8
# A correlation counts from this many standard errors, so that independent draws keep their figure.
_SIGNIFICANT = 5


def _repeats(loglik: Array, series: Floats, weights: Floats) -> float:
    """How much the sum of squared weights grows once equal draws are merged."""
    if len(np.unique(series[0])) == len(weights):
        return 1.0
    whole = np.ascontiguousarray(loglik)
    codes = np.unique(whole.view(f"V{whole[0].nbytes}").ravel(), return_inverse=True)[1]
    return float(np.square(np.bincount(codes, weights)).sum() / np.square(weights).sum())


def _autocorrelation_time(series: Floats) -> float:
    """By Geyer's (1992) initial positive sequence, of the rows' average autocorrelation."""
    count, centred = series.shape[1], series - series.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    if count < 16 or not norms.any():
        return 1.0
    # A chain turns back at about every other move. Draws that hardly ever do have been sorted.
    moves = np.diff(series[norms.argmax()])
    if len(moves := moves[moves != 0]) > 100 * (1 + np.count_nonzero(np.diff(moves > 0))):
        return 1.0
    length = scipy.fft.next_fast_len(3 * count // 2, real=True)
    spectra = scipy.fft.rfft((centred / np.where(norms > 0, norms, 1)).astype(np.float32), length)
    correlations = scipy.fft.irfft(np.square(np.abs(spectra)).sum(axis=0), length)[: count // 2]
    correlations /= correlations[0]
    # Where the chains are interleaved, a draw's successor is some way off.
    stride = 1 + int(correlations[1 : count // 8].argmax())
    if correlations[stride] < _SIGNIFICANT / np.sqrt(count):
        return 1.0
    own = correlations[::stride]
    pairs = own[: len(own) // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(pairs).clip(0)
    time = float(2 * pairs.sum() - 1)
    if stride == 1:
        return time
    # Quasi-random draws also echo at some distance, but cancel out in between.
    within = correlations[: 4 * stride * np.count_nonzero(pairs)]
    return min(time, float(2 * within @ np.linspace(1, 0, len(within)) - 1))


def redundancy(loglik: Array, weights: Floats) -> float:
    """From (T, n) log-likelihoods and (T,) weights. The draws' order is read only where the weights
    are equal, since a nested sampler's is that of the likelihood."""
    rows = np.unique(np.linspace(0, loglik.shape[1] - 1, _ROWS).astype(np.intp))
    series = np.maximum(loglik[:, rows].T, -1e6, dtype=np.float64, order="C")
    in_time = _autocorrelation_time(series) if np.ptp(weights) == 0 else 1.0
    return max(1.0, _repeats(loglik, series, weights), in_time)
