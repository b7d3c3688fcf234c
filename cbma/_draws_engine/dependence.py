"""How many of a sampler's draws are worth one independent draw."""

import numpy as np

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


def autocorrelations(centred: Array) -> Array:
    """At every lag, pooled over the rows of ``centred``, which must not be all zero."""
    length = centred.shape[1]
    power = np.square(np.abs(np.fft.rfft(centred, 2 * length))).sum(axis=0)
    covariances = np.fft.irfft(power)[:length]
    return np.asarray(covariances / covariances[0])


def positive_pairs(correlations: Array) -> Array:
    """Geyer's initial positive sequence. Twice its sum, less 1, is the autocorrelation time."""
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(axis=1)
    return np.asarray(pairs[np.cumprod(pairs > 0) == 1])


def _autocorrelation_time(series: Floats) -> float:
    """Of some rows' log-likelihoods, whose chains may be end to end or interleaved."""
    count, centred = series.shape[1], series - series.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    if count < 16 or not norms.any():
        return 1.0
    # A chain turns back at about every other move. Draws that hardly ever do have been sorted.
    moves = np.diff(series[norms.argmax()])
    if len(moves := moves[moves != 0]) > 100 * (1 + np.count_nonzero(np.diff(moves > 0))):
        return 1.0
    correlations = autocorrelations((centred / np.where(norms > 0, norms, 1)).astype(np.float32))
    # Where the chains are interleaved, a draw's successor is some way off.
    stride = 1 + int(correlations[1 : count // 8].argmax())
    if correlations[stride] < _SIGNIFICANT / np.sqrt(count):
        return 1.0
    pairs = positive_pairs(correlations[::stride])
    time = float(2 * pairs.sum() - 1)
    if stride == 1:
        return time
    # Quasi-random draws also echo at some distance, but cancel out in between.
    within = correlations[: 4 * stride * len(pairs)]
    return min(time, float(2 * within @ np.linspace(1, 0, len(within)) - 1))


def redundancy(loglik: Array, weights: Floats) -> float:
    """From (T, n) log-likelihoods and (T,) weights. The draws' order is read only where the weights
    are equal, since a nested sampler's is that of the likelihood."""
    rows = np.unique(np.linspace(0, loglik.shape[1] - 1, _ROWS).astype(np.intp))
    series = np.maximum(loglik[:, rows].T, -1e6, dtype=np.float64, order="C")
    in_time = _autocorrelation_time(series) if np.ptp(weights) == 0 else 1.0
    return max(1.0, _repeats(loglik, series, weights), in_time)
