"""Bridge sampling (Meng and Wong, 1996), laid out as in Gronau et al. (2017).

The warp-III variant is Meng and Schilling's (2002), and the standard error is
Fruehwirth-Schnatter's (2004).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import expit, logsumexp

from cbma._draws_engine.dependence import autocorrelations, positive_pairs
from cbma._input.arrays import Floats, as_count, as_numbers, library_of
from cbma._warnings import EvidenceWarning, warn
from cbma.evidence._bounds import Unbounded
from cbma.evidence._estimate import Evidence

_TOLERANCE = 1e-10
# Past this, the error's own first-order formula no longer holds.
_TRUSTED_ERROR = 0.3
# Draws whose log density is off by less than this, typically, leave the evidence nearly right.
_MATERIAL_GAP = 0.15


def _autocorrelation_time(chains: Floats) -> float:
    """Of a (chain, draw) series, by Geyer's initial positive sequence.

    Centring on the mean of all chains makes chains that disagree count as correlated.
    """
    centred = chains - chains.mean()
    if chains.shape[1] < 2 or not np.square(centred).any():
        return 1.0
    return max(2 * float(positive_pairs(autocorrelations(centred)).sum()) - 1, 1.0)


def _read_draws(draws: Any) -> Floats:
    if library_of(draws) == "xarray":
        draws = draws.transpose("chain", "draw", ..., missing_dims="ignore")
        draws = draws.expand_dims("parameter", -1) if draws.dims == ("chain", "draw") else draws
    array = as_numbers(draws, "draws").astype(np.float64)
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise ValueError(f"draws must be (T, p) or (chain, draw, p), not {array.shape}.")
    chains = array.reshape(1, len(array), -1) if array.ndim < 3 else array
    count, parameters = len(chains) * (chains.shape[1] // 2), chains.shape[2]
    if count < max(2 * parameters, 10):
        hint = " Draws come first: a transpose may fit." if parameters > count else ""
        raise ValueError(
            f"draws has shape {array.shape}, too few draws for {parameters} parameters. Half of "
            f"each chain fits the proposal, and needs at least {max(2 * parameters, 10)}.{hint}"
        )
    return chains


def _fit_proposal(points: Floats) -> tuple[Floats, Floats]:
    """The mean, and the covariance's Cholesky factor."""
    mean, scales = points.mean(axis=0), points.std(axis=0, ddof=1)
    if (constant := np.ptp(points, axis=0) == 0).any():
        raise ValueError(f"Parameter {constant.argmax()} is constant in draws. Leave it out.")
    triangle = scipy.linalg.qr((points - mean) / scales, mode="economic")[1] / np.sqrt(
        len(points) - 1
    )
    if (dependent := np.abs(np.diag(triangle)) < 1e-7).any():
        raise ValueError(
            f"Parameter {dependent.argmax()} in draws is a linear function of the earlier ones. "
            "Give only the free parameters: leave out derived ones, and one part of a simplex."
        )
    return mean, scales[:, None] * triangle.T * np.sign(np.diag(triangle))


def bridge_sampling(
    draws: Any,
    log_posterior: Callable[[Floats], Any],
    *,
    lower: Any = None,
    upper: Any = None,
    rng: Any = None,
    method: str = "warp3",
    max_iterations: int = 1000,
) -> Evidence:
    """Estimate a log marginal likelihood from posterior draws.

    The first half of each chain fits the proposal, and the second half gives the estimate.

    Parameters
    ----------
    draws : (T, p) or (chain, draw, p)
        Keep chains apart, or end to end, so that the standard error sees their autocorrelation.
    log_posterior : callable
        Maps (S, p) points to (S,) values of log likelihood plus log prior, with every normalising
        constant. The prior must be proper.
    lower, upper : number or (p,), optional
        The parameters' bounds; None or an infinity where there is none.
    rng : seed or NumPy generator, optional
        For the random numbers, so that the result can be repeated.
    method : "warp3" or "normal"
        "warp3" also matches the posterior's skew, for twice the evaluations.
    max_iterations : int
        The most steps that the estimate may take to settle.

    Returns
    -------
    Evidence
        The log marginal likelihood and its standard error.
    """
    if method not in ("warp3", "normal"):
        raise ValueError(f"method must be 'warp3' or 'normal', not {method!r}.")
    iterations, chains = as_count(max_iterations, "max_iterations"), _read_draws(draws)
    parameters, half = chains.shape[2], chains.shape[1] // 2
    density = Unbounded(log_posterior, parameters, lower, upper)
    free = density.forward(chains if np.ndim(draws) == 3 else chains[0], "draws").reshape(
        chains.shape
    )
    mean, factor = _fit_proposal(free[:, :half].reshape(-1, parameters))
    kept = free[:, half:]
    log_volume = np.log(np.diag(factor)).sum() + parameters / 2 * np.log(2 * np.pi)

    def log_ratio(points: Floats, values: Floats) -> Floats:
        """Of the posterior, made symmetric about the mean for warp-III, to the proposal."""
        if method == "warp3":
            values = np.logaddexp(values, density(2 * mean - points)) - np.log(2)
        whitened = scipy.linalg.solve_triangular(factor, (points - mean).T, lower=True)
        return values + log_volume + np.square(whitened).sum(axis=0) / 2

    posterior = kept.reshape(-1, parameters)
    at_draws = density(posterior)
    if (impossible := np.isinf(at_draws)).any():
        draw = density.backward(posterior)[0][impossible.argmax()]
        raise ValueError(
            f"log_posterior is -inf at the draw {draw}, so the draws are not from it. "
            "Check the order of the parameters."
        )
    proposal = mean + np.random.default_rng(rng).standard_normal(posterior.shape) @ factor.T
    times = [_autocorrelation_time(kept[:, :, j]) for j in range(parameters)]
    return _bridge(
        log_ratio(posterior, at_draws).reshape(kept.shape[:2]),
        log_ratio(proposal, density(proposal)),
        len(posterior) / float(np.median(times)),
        iterations,
    )


def _bridge(
    at_draws: Floats, at_proposal: Floats, effective_draws: float, iterations: int
) -> Evidence:
    """Iterates the optimal bridge's fixed point, in logs."""
    if at_proposal.max() == -np.inf:
        raise ValueError(
            "log_posterior is -inf at every proposed point. Bridge sampling needs continuous "
            "parameters, with their bounds given as lower= and upper=."
        )
    share = effective_draws / (effective_draws + len(at_proposal))
    log_draws, log_proposal = np.log(share), np.log1p(-share)
    # Working near zero keeps the tolerance meaningful for an evidence of any size.
    centre = float(np.median(at_draws))
    at_draws, at_proposal, estimate = at_draws - centre, at_proposal - centre, 0.0
    for _ in range(iterations):
        above = at_proposal - np.logaddexp(log_draws + at_proposal, log_proposal + estimate)
        below = -np.logaddexp(log_draws + at_draws, log_proposal + estimate)
        previous, estimate = estimate, logsumexp(above) - logsumexp(below)
        if abs(estimate - previous) < _TOLERANCE:
            break

    above, below = np.exp(above - above.max()), np.exp(below - below.max())
    variance = above.var() / above.mean() ** 2 / above.size
    variance += _autocorrelation_time(below) * below.var() / below.mean() ** 2 / below.size
    error = float(np.sqrt(variance))
    if not abs(estimate - previous) < _TOLERANCE:
        warn(
            EvidenceWarning,
            f"Bridge sampling did not converge in {iterations} iterations (the last step was "
            f"{abs(estimate - previous):.2g}). Use more draws, or check that the chains mixed.",
        )
    elif error > _TRUSTED_ERROR:
        warn(
            EvidenceWarning,
            f"Bridge sampling did not converge to a usable estimate: its standard error is "
            f"{error:.2g} or more. Use more draws, and check that log_posterior matches them.",
        )
    else:
        _warn_if_not_posterior(at_draws - estimate, at_proposal - estimate)
    return Evidence(float(centre + estimate), error)


def _warn_if_not_posterior(at_draws: Floats, at_proposal: Floats) -> None:
    """Pool the draws with the proposals. If they are from the posterior, a point's log odds of
    being a draw rise with its log ratio at a slope of 1. Fit that slope, and test it."""
    ratios = np.r_[at_draws.ravel(), at_proposal]
    kept = np.abs(ratios) < 20
    is_draw, ratios = (np.arange(len(ratios)) < at_draws.size)[kept], ratios[kept]
    if len(ratios) < 100 or ratios.std() < _MATERIAL_GAP:
        return
    design = np.column_stack([np.ones(len(ratios)), ratios])
    fit = np.zeros(2)
    for _ in range(25):
        probs = expit(design @ fit)
        information = design.T @ (design * (probs * (1 - probs))[:, None]) + 1e-6 * np.eye(2)
        fit += np.linalg.solve(information, design.T @ (is_draw - probs))
    time = max(_autocorrelation_time(at_draws), _autocorrelation_time(np.abs(at_draws)))
    error, gap = np.sqrt(time * np.linalg.inv(information)[1, 1]), abs(fit[1] - 1)
    if gap > max(6 * error, 0.3) and gap * ratios.std() > _MATERIAL_GAP:
        warn(
            EvidenceWarning,
            "These are not posterior draws under log_posterior: they do not favour its high values "
            f"as they should (a slope of {fit[1]:.2f} +- {error:.2f}, where 1 is right), so the "
            "evidence is wrong by more than its standard error. They may be from a variational "
            "fit, from chains that had not converged, or from another model or other data.",
        )
