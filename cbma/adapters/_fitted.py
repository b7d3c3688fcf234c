"""What an adapter knows of the rows that a fit saw, so that ``from_models`` gets the same."""

from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Array, Floats
from cbma._warnings import InputWarning, warn
from cbma.sampled._likelihoods import CHECKED_DRAWS

_WHY = "The sets cover only if from_models gets the very rows that the draws were fitted to."


def _summaries(loglik: Array) -> Floats:
    """One number for each row, from the first few draws, in rising order."""
    return np.sort(np.maximum(loglik[:CHECKED_DRAWS], -1e6).mean(axis=0, dtype=np.float64))


@dataclass(frozen=True)
class FittedRows:
    """The rows may come in any order. ``loglik`` is theirs under the first few draws."""

    y: Floats
    loglik: Array
    #: How often the fit counted each row, where it has frequency weights.
    repeats: Array | None = None

    def require_same(self, loglik: Array, y: Floats, what: str) -> None:
        rows = np.arange(len(self.y))
        if self.repeats is not None and len(y) == len(self.y):
            warn(
                InputWarning,
                f"{what} was fitted with frequency weights, but each row was given once, so the "
                "sets' coverage is not guaranteed. Repeat each row as often as its weight.",
            )
        elif self.repeats is not None:
            rows = np.repeat(rows, np.rint(self.repeats).astype(np.intp))
        if len(y) != len(rows):
            raise ValueError(f"{what} was fitted to {len(rows)} rows, but X has {len(y)}. {_WHY}")
        own = np.sort(self.y[rows])
        if not np.allclose(np.sort(y), own, rtol=1e-6, atol=1e-6 * np.ptp(own)):
            raise ValueError(
                f"{what} was fitted to another y, from {own[0]:.4g} to {own[-1]:.4g} with mean "
                f"{own.mean():.4g}, where this one has mean {y.mean():.4g}. {_WHY} For a fit to a "
                "function of y, pass that function's values as y; for labels, check classes=."
            )
        if not np.allclose(
            _summaries(loglik), _summaries(self.loglik[:, rows]), rtol=1e-3, atol=1e-3
        ):
            raise ValueError(
                f"{what} was fitted to another X, or to these rows paired with y in another order: "
                f"their likelihoods are not the fit's own. {_WHY} Scale and code X as the fit did."
            )


@dataclass(frozen=True)
class FittedTotals:
    """For a sampler that kept only each draw's total log-likelihood."""

    totals: Floats

    def require_same(self, loglik: Array, y: Floats, what: str) -> None:
        with np.errstate(invalid="ignore"):
            gaps = loglik.sum(axis=1) - self.totals
        # The evidence is wrong by any constant gap, and the draws by one that varies.
        if not np.abs(gaps).max() < 0.05 + 1e-4 * np.abs(self.totals).max():
            warn(
                InputWarning,
                f"{what} has log-likelihoods of these rows that differ from its sampler's own by "
                f"up to {np.abs(gaps).max():.3g}. Unless the sampler also saw other data, it had "
                f"another X or y, or dropped a constant that the evidence needs. {_WHY}",
            )
