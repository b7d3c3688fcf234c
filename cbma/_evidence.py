"""Estimates of a model's log marginal likelihood, from its log posterior density.

The warp-III variant is Meng and Schilling's (2002), and the standard error is
Fruehwirth-Schnatter's (2004).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import scipy.linalg
from scipy.special import expit, log_expit, logsumexp, ndtri

from cbma._draws_engine.training import autocorrelations, positive_pairs
from cbma._input.arrays import (
    Booleans,
    Floats,
    as_count,
    as_finite_column,
    as_numbers,
    library_of,
    show_number,
)

# The user's function sees this many points at a time, which bounds its memory.
_BATCH = 1000
_TOLERANCE = 1e-10
# Past this, the error's own first-order formula no longer holds.
_TRUSTED_ERROR = 0.3
# Draws whose log density is off by less than this, typically, leave the evidence nearly right.
_MATERIAL_GAP = 0.15
# The usual limit (Gelman et al., 2013).
_MOST_R_HAT = 1.1
# Stan's files keep six digits, so the parts of a simplex there add up only this well.
_ROUNDED = 1e-4
# From tails far heavier than a normal's to lighter ones, and to skews beyond a log-gamma's.
_POWERS, _SKEWS = 1.25 ** np.arange(-5, 3), np.linspace(-0.6, 0.6, 13)
_WAYS_OUT = (
    "Write hierarchical priors in their non-centred form, take more draws, or weigh the models "
    "without evidences, by model_probs=."
)
# Finite differences step by this many posterior standard deviations.
_STEP = 0.02
_ROUNDS = 12

LogDensity = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood and its standard error, NaN where that is unknown.

    It is accepted wherever an evidence is.
    """

    log_evidence: float
    std_error: float

    def __float__(self) -> float:
        return self.log_evidence


class NoEvidenceError(ValueError):
    """A model has no marginal likelihood, or none that can be estimated."""


class DeferredEvidence:
    """An estimate that is made when it is first needed, if ever."""

    def __init__(self, estimate: Callable[[], Evidence]) -> None:
        self.estimate: Callable[[], Evidence] | Evidence = estimate

    def result(self) -> Evidence:
        if not isinstance(self.estimate, Evidence):
            self.estimate = self.estimate()
        return self.estimate


def _read_bound(bound: Any, default: float, count: int, what: str) -> Floats:
    if isinstance(bound, list | tuple):
        bound = [default if entry is None else entry for entry in bound]
    values = as_numbers(default if bound is None else bound, what).astype(np.float64)
    if values.shape not in ((), (count,)) or np.isnan(values).any():
        raise ValueError(
            f"{what} must be one number, or one for each of the {count} parameters with None or "
            f"an infinity where there is no bound, not {bound!r}."
        )
    return np.broadcast_to(values, count)


class Unbounded:
    """A log posterior in coordinates where a bound is a log, and a pair of bounds a logit."""

    def __init__(
        self, log_posterior: Callable[[Floats], Any], count: int, lower: Any, upper: Any
    ) -> None:
        if not callable(log_posterior):
            raise TypeError("log_posterior must be a function from (S, p) points to (S,) values.")
        self.log_posterior = log_posterior
        self.lower = _read_bound(lower, -np.inf, count, "lower")
        self.upper = _read_bound(upper, np.inf, count, "upper")
        if (crossed := self.lower >= self.upper).any():
            raise ValueError(f"lower is not below upper for parameter {crossed.argmax()}.")
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.floored, self.capped, self.boxed = below & ~above, above & ~below, below & above

    def forward(self, points: Floats, what: str) -> Floats:
        outside = ~((self.lower < points) & (points < self.upper))
        if outside.any():
            *place, j = np.argwhere(outside)[0].tolist()
            raise ValueError(
                f"{what} has {show_number(points[*place, j])} at {(*place, j)}, but parameter {j} "
                f"must lie strictly between its bounds, {self.lower[j]:g} and {self.upper[j]:g}."
            )
        free = np.where(self.floored | self.capped | self.boxed, 0, points)
        free += np.log(np.where(self.floored | self.boxed, points - self.lower, 1))
        return free - np.log(np.where(self.capped | self.boxed, self.upper - points, 1))

    def backward(self, free: Floats) -> tuple[Floats, Floats]:
        """The (S, p) points, and the log Jacobian at each."""
        floored, capped, boxed = self.floored, self.capped, self.boxed
        points, width = free.copy(), self.upper[boxed] - self.lower[boxed]
        points[:, floored] = self.lower[floored] + np.exp(np.minimum(free[:, floored], 700))
        points[:, capped] = self.upper[capped] - np.exp(np.minimum(-free[:, capped], 700))
        points[:, boxed] = self.lower[boxed] + width * expit(free[:, boxed])
        slopes = np.log(width) + log_expit(free[:, boxed]) + log_expit(-free[:, boxed])
        log_jacobian = (
            free[:, floored].sum(axis=1) - free[:, capped].sum(axis=1) + slopes.sum(axis=1)
        )
        # Rounding can put a point on its bound, where a density may be infinite.
        inside = np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf)
        return np.clip(points, *inside), log_jacobian

    def _evaluate(self, points: Floats) -> Floats:
        values = as_numbers(self.log_posterior(points.copy()), "The result of log_posterior")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"log_posterior must map {points.shape} points to shape ({len(points)},), but gave "
                f"{values.shape}. Wrap a function of one point with np.apply_along_axis."
            )
        return values.reshape(-1)

    def __call__(self, free: Floats, *, searching: bool = False) -> Floats:
        """While ``searching``, an overflow is only an optimiser's wild step, not an error."""
        points, log_jacobian = self.backward(free)
        starts = range(0, len(points), _BATCH)
        values = np.concatenate([self._evaluate(points[s : s + _BATCH]) for s in starts])
        illegal = ~(values < np.inf)
        if illegal.any() and not searching:
            raise ValueError(
                f"log_posterior is {show_number(values[illegal.argmax()])} at "
                f"{points[illegal.argmax()].tolist()}. Declare bounded parameters with lower= and "
                "upper=, or return -inf outside the support."
            )
        return np.where(illegal, -np.inf, values) + log_jacobian


def _autocorrelation_time(chains: Floats) -> float:
    """Of a (chain, draw) series, by Geyer's initial positive sequence.

    Centring on the mean of all chains makes chains that disagree count as correlated.
    """
    centred = chains - chains.mean()
    if chains.shape[1] < 2 or not np.square(centred).any():
        return 1.0
    return max(2 * float(positive_pairs(autocorrelations(centred)).sum()) - 1, 1.0)


def _read_draws(draws: Any) -> Floats:
    if is_labelled := library_of(draws) == "xarray":
        draws = draws.transpose("chain", "draw", ..., missing_dims="ignore")
        draws = draws.expand_dims("parameter", -1) if draws.dims == ("chain", "draw") else draws
    array = as_numbers(draws, "draws").astype(np.float64)
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise ValueError(f"draws must be (T, p) or (chain, draw, p), not {array.shape}.")
    if array.ndim == 3 and len(array) > array.shape[1] and not is_labelled:
        raise ValueError(
            f"draws has shape {array.shape}, which is {len(array)} chains of {array.shape[1]} "
            "draws. If it is (draw, chain, p), as emcee's is, pass draws.swapaxes(0, 1). If not, "
            "join the chains end to end."
        )
    return array.reshape(len(array), -1) if array.ndim < 3 else array


def _require_free(points: Floats, bounded: Booleans) -> None:
    """In the user's own units, since the logs and logits of a whole simplex lie in no plane."""
    if (constant := np.ptp(points, axis=0) == 0).any():
        raise ValueError(f"Parameter {constant.argmax()} is constant in draws. Leave it out.")
    scaled = (points - points.mean(axis=0)) / points.std(axis=0)
    axes, triangle = scipy.linalg.qr(scaled, mode="economic")
    # Medians, since one far draw can make two heavy-tailed parameters look alike.
    residuals = np.median(np.abs(axes * np.diag(triangle)), axis=0)
    spreads = np.median(np.abs(scaled - np.median(scaled, axis=0)), axis=0)
    dependent = (residuals < 1e-14) | (residuals < np.where(bounded, _ROUNDED, 1e-7) * spreads)
    if dependent.any():
        raise ValueError(
            f"Parameter {dependent.argmax()} in draws is a linear function of the earlier ones. "
            "Give only the free parameters: leave out derived ones, and one part of a simplex."
        )


def split_r_hat(chains: Floats) -> float:
    """Of a (chain, draw) series, on its ranks (Vehtari et al., 2021). A lone chain is cut in four,
    since it may be several end to end."""
    cuts = 2 if len(chains) > 1 else 4
    parts = chains[:, chains.shape[1] % cuts :].reshape(cuts * len(chains), -1)
    values, places, counts = np.unique(parts, return_inverse=True, return_counts=True)
    if len(values) == 1:
        return 1.0
    scores = ndtri((counts.cumsum() - counts / 2) / parts.size)[places].reshape(parts.shape)
    within = max(scores.var(axis=1, ddof=1).mean(), 1e-300)
    return float(np.sqrt(1 - 1 / parts.shape[1] + scores.mean(axis=1).var(ddof=1) / within))


def _require_mixed(chains: Floats) -> None:
    r_hats = np.array([split_r_hat(own) for own in np.moveaxis(chains, 2, 0)])
    if r_hats.max() > _MOST_R_HAT:
        raise NoEvidenceError(
            f"The chains have not mixed: parameter {r_hats.argmax()} has a split R-hat of "
            f"{r_hats.max():.3g}, where over {_MOST_R_HAT} gives a false evidence. Discard any "
            f"burn-in. {_WAYS_OUT}"
        )


def _shrinkage(standardised: Floats) -> float:
    """The share of the correlations to drop, such that half of the draws best predict the rest.
    Of many parameters, most correlations are chance, and together they spoil the proposal."""
    fitted, held_out = np.array_split(standardised, 2)
    variances, axes = np.linalg.eigh(fitted.T @ fitted / len(fitted))
    shares = np.linspace(0, 1, 11)
    shrunken = np.outer(1 - shares, np.maximum(variances, 1e-300)) + shares[:, None]
    losses = np.log(shrunken) + np.square(held_out @ axes).mean(axis=0) / shrunken
    return float(shares[losses.sum(axis=1).argmin()])


class _Proposal:
    """Takes the draws to nearly standard normal points: it whitens them, and then mends each
    coordinate's skew and tails with sinh(power asinh(u) - skew) (Jones and Pewsey, 2009)."""

    def __init__(self, points: Floats) -> None:
        self.mean, spreads = points.mean(axis=0), points.std(axis=0)
        share = _shrinkage((points - self.mean) / np.maximum(spreads, 1e-300))
        rows = (points - self.mean) * np.sqrt((1 - share) / (len(points) - 1))
        self.root = np.linalg.qr(np.vstack([rows, np.diag(np.sqrt(share) * spreads)]), mode="r")
        # The likeliest shape on a grid, for up to 200 quantiles of each coordinate.
        step = -(-len(points) // 200)
        angles = np.sort(self._angles(points), axis=0)[step // 2 :: step]
        shapes = np.array(list(itertools.product(_POWERS, _SKEWS)))
        fits = [
            np.log(power * np.cosh(bent) / np.sinh(bent).std(axis=0)).mean(axis=0)
            for power, skew in shapes
            for bent in [power * angles - skew]
        ]
        self.power, self.skew = shapes[np.argmax(fits, axis=0)].T
        shaped = np.sinh(self.power * self._angles(points) - self.skew)
        self.centre, self.spread = shaped.mean(axis=0), shaped.std(axis=0)

    def _angles(self, points: Floats) -> Floats:
        return np.arcsinh(scipy.linalg.solve_triangular(self.root, (points - self.mean).T, "T").T)

    def normals(self, points: Floats) -> Floats:
        return (np.sinh(self.power * self._angles(points) - self.skew) - self.centre) / self.spread

    def points(self, normals: Floats) -> tuple[Floats, Floats]:
        """The inverse, and the proposal's log density at each point."""
        bent = np.arcsinh(normals * self.spread + self.centre)
        angles = (bent + self.skew) / self.power
        slopes = self.power * np.cosh(bent) / (self.spread * np.cosh(angles) * np.diag(self.root))
        logs = np.log(np.abs(slopes)) - (np.square(normals) + np.log(2 * np.pi)) / 2
        return self.mean + np.sinh(angles) @ self.root, logs.sum(axis=1)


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
        The most steps that the search for the estimate may take.

    Returns
    -------
    Evidence
        The log marginal likelihood and its standard error.

    Raises
    ------
    ValueError
        Where the chains have not mixed, are not from this posterior, or overlap the proposal too
        little to give an estimate.
    """
    if method not in ("warp3", "normal"):
        raise ValueError(f"method must be 'warp3' or 'normal', not {method!r}.")
    iterations = as_count(max_iterations, "max_iterations")
    return bridge_chains(_read_draws(draws), log_posterior, lower, upper, rng, method, iterations)


def bridge_chains(
    draws: Floats,
    log_posterior: Callable[[Floats], Any],
    lower: Any = None,
    upper: Any = None,
    rng: Any = None,
    method: str = "warp3",
    iterations: int = 1000,
) -> Evidence:
    """For draws whose layout is known to be (T, p) or (chain, draw, p)."""
    chains = draws.astype(np.float64).reshape(-1, *draws.shape[-2:])
    parameters, half = chains.shape[2], chains.shape[1] // 2
    if len(chains) * half < (needed := max(2 * parameters, 10)) or half < 2:
        hint = " Draws come first: a transpose may fit." * (parameters > len(chains) * half)
        raise NoEvidenceError(
            f"draws has shape {draws.shape}, too few draws for {parameters} parameters. Half of "
            f"each chain fits the proposal, and needs at least {needed}.{hint}"
        )
    density = Unbounded(log_posterior, parameters, lower, upper)
    free = density.forward(draws.astype(np.float64), "draws").reshape(chains.shape)
    _require_free(chains.reshape(-1, parameters), density.floored | density.capped | density.boxed)
    _require_mixed(free)
    proposal, kept = _Proposal(free[:, :half].reshape(-1, parameters)), free[:, half:]

    def log_ratio(normals: Floats, values: Floats | None = None) -> Floats:
        """Of the posterior to the proposal. Warp-III averages it with that at the mirror image."""
        points, proposed = proposal.points(normals)
        logs = (density(points) if values is None else values) - proposed
        if method == "normal":
            return logs
        points, proposed = proposal.points(-normals)
        return np.logaddexp(logs, density(points) - proposed) - np.log(2)

    posterior = kept.reshape(-1, parameters)
    at_draws = density(posterior)
    if (impossible := np.isinf(at_draws)).any():
        draw = density.backward(posterior)[0][impossible.argmax()]
        raise ValueError(
            f"log_posterior is -inf at the draw {draw}, so the draws are not from it. "
            "Check the order of the parameters."
        )
    times = [_autocorrelation_time(kept[:, :, j]) for j in range(parameters)]
    return _bridge(
        log_ratio(proposal.normals(posterior), at_draws).reshape(kept.shape[:2]),
        log_ratio(np.random.default_rng(rng).standard_normal(posterior.shape)),
        len(posterior) / float(np.median(times)),
        iterations,
    )


def _bridge(
    at_draws: Floats, at_proposal: Floats, effective_draws: float, iterations: int
) -> Evidence:
    """Solves the optimal bridge's equation, in logs."""
    if at_proposal.max() == -np.inf:
        raise ValueError(
            "log_posterior is -inf at every proposed point. Bridge sampling needs continuous "
            "parameters, with their bounds given as lower= and upper=."
        )
    share = effective_draws / (effective_draws + len(at_proposal))
    log_draws, log_proposal = np.log(share), np.log1p(-share)
    # Working near zero keeps the tolerance meaningful for an evidence of any size.
    centre = float(np.median(at_draws))
    at_draws, at_proposal = at_draws - centre, at_proposal - centre

    def terms(estimate: float) -> tuple[Floats, Floats]:
        above = at_proposal - np.logaddexp(log_draws + at_proposal, log_proposal + estimate)
        return above, estimate - np.logaddexp(log_draws + at_draws, log_proposal + estimate)

    def gap(estimate: float) -> float:
        """It falls as the estimate rises, so it has one root."""
        return float(np.subtract(*map(logsumexp, terms(estimate))))

    # Beyond these, each term of one sum is at its limit, and each of the other is e^-50 of that.
    lowest = min(at_draws.min(), at_proposal.max()) - 50
    highest = max(at_draws.max(), at_proposal.max()) + 50
    estimate, search = scipy.optimize.brentq(
        gap, lowest, highest, xtol=_TOLERANCE, maxiter=iterations, full_output=True, disp=False
    )
    if not search.converged:
        raise NoEvidenceError(f"Bridge sampling did not converge in {iterations} iterations.")
    above, below = (np.exp(own - own.max()) for own in terms(estimate))
    variance = above.var() / above.mean() ** 2 / above.size
    variance += _autocorrelation_time(below) * below.var() / below.mean() ** 2 / below.size
    if not (error := float(np.sqrt(variance))) <= _TRUSTED_ERROR:
        raise NoEvidenceError(
            "The draws and the proposal that is fitted to them overlap too little for "
            f"bridge sampling: its standard error would be {error:.2g} or more. Check that "
            f"log_posterior is that of the draws. {_WAYS_OUT}"
        )
    _require_posterior(at_draws - estimate, at_proposal - estimate)
    return Evidence(float(centre + estimate), error)


def _require_posterior(at_draws: Floats, at_proposal: Floats) -> None:
    """Pool the draws with the proposals. If they are from the posterior, a point's log odds of
    being a draw rise with its log ratio at a slope of 1. Fit that slope, and test it."""
    # A true draw lies this far down, or a proposal this far up, with a chance of e^-10 at most.
    if np.mean(at_draws < -10) + np.mean(at_proposal > 10) > 0.02:
        raise NoEvidenceError(
            "These are not posterior draws under log_posterior: many lie where it has next to no "
            f"mass. They may be from another model or other data. {_WAYS_OUT}"
        )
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
        raise NoEvidenceError(
            "These are not posterior draws under log_posterior: they do not favour its high values "
            f"as they should (a slope of {fit[1]:.2f} +- {error:.2f}, where 1 is right), so the "
            "evidence would be false. They may be from a variational fit, from chains that had "
            f"not converged, or from another model or other data. {_WAYS_OUT}"
        )


def _axis_scales(density: LogDensity, point: Floats) -> Floats:
    """Roughly each parameter's conditional standard deviation, so that its units do not matter."""
    scales = np.full(len(point), 1e-2) * np.maximum(np.abs(point), 1)
    for _ in range(60):
        steps = np.diag(scales)
        values = density(np.vstack([point, point + steps, point - steps]))
        drop = np.abs(2 * values[0] - values[1:].reshape(2, -1).sum(axis=0))
        if np.all((drop > 0.1) & (drop < 10)):
            break
        scales *= np.clip(np.maximum(drop, 1e-9) ** -0.5, 0.1, 10)
    return scales


def _climb(density: LogDensity, point: Floats, axes: Floats) -> Floats:
    def descent(position: Floats) -> tuple[float, Floats]:
        centre, steps = point + axes @ position, 1e-4 * axes.T
        values = density(np.vstack([centre, centre + steps, centre - steps]))
        if not np.isfinite(values).all():
            return np.inf, np.zeros(len(point))
        return -values[0], np.diff(values[1:].reshape(2, -1), axis=0)[0] / 2e-4

    return point + axes @ scipy.optimize.minimize(descent, np.zeros(len(point)), jac=True).x


def _curvature(density: LogDensity, point: Floats, axes: Floats) -> Floats:
    """Minus the Hessian, along ``axes``."""
    first, second = np.triu_indices(len(point))
    steps = _STEP * axes.T
    corners = [point + a * steps[first] + b * steps[second] for a in (1, -1) for b in (1, -1)]
    values = density(np.vstack(corners)).reshape(4, -1)
    curvature = np.empty((len(point), len(point)))
    curvature[first, second] = curvature[second, first] = [-1, 1, 1, -1] @ values / (2 * _STEP) ** 2
    return curvature


def fit_normal(density: LogDensity, start: Floats) -> tuple[Floats, Floats, Evidence]:
    """The mode, a square root of the covariance, and the evidence.

    Each round climbs, and then takes the curvature there as the next round's coordinates.
    """
    with np.errstate(all="ignore"):
        mode = _climb(density, start, np.diag(_axis_scales(density, start)))
        axes = np.diag(_axis_scales(density, mode))
        for _ in range(_ROUNDS):
            previous, mode = mode, _climb(density, mode, axes)
            curvature = _curvature(density, mode, axes)
            if not np.isfinite(curvature).all():
                break
            sizes, directions = np.linalg.eigh(curvature)
            moved = np.abs(np.linalg.solve(axes, mode - previous)).max()
            axes = axes @ directions / np.sqrt(np.maximum(np.abs(sizes), 1e-4))
            if np.abs(sizes - 1).max() < 1e-2 and moved < 1e-2:
                volume = np.linalg.slogdet(axes)[1] + len(mode) / 2 * np.log(2 * np.pi)
                return mode, axes, Evidence(float(density(mode[None])[0] + volume), np.nan)
    raise ValueError(
        "log_posterior has no smooth peak that could be reached from start. Check that the prior "
        "is proper, declare bounds with lower= and upper=, or use bridge_sampling."
    )


def laplace_approximation(
    log_posterior: Callable[[Floats], Any], start: Any, *, lower: Any = None, upper: Any = None
) -> Evidence:
    """Approximate a log marginal likelihood from the posterior's mode and curvature.

    The error is of order 1 / n and is not estimated, so ``std_error`` is NaN. ``start`` is a (p,)
    point to climb from; ``log_posterior``, ``lower`` and ``upper`` are
    those of ``bridge_sampling``.

    Returns
    -------
    Evidence
        The log marginal likelihood and its standard error.
    """
    point = as_finite_column(start, "start")
    density = Unbounded(log_posterior, len(point), lower, upper)
    free = density.forward(point, "start")
    if density(free[None])[0] == -np.inf:
        raise ValueError("log_posterior is -inf at start. Start inside the support.")
    return fit_normal(lambda points: density(points, searching=True), free)[2]
