"""Each training row's predictive distribution given the others, from the fit to them all.

Without row i, a model's sum of squares is S - r_i^2 / a_i, and it predicts z_i - r_i / (a_i w_i)
with a Student-t of one degree of freedom fewer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, stdtr

from cbma._conjugate.transforms import Response
from cbma._input.arrays import Floats, Indices
from cbma._scores import Score

# Models that have less than this probability in every row are left out of its distribution.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Deletions:
    """Some models that share a response. The arrays are (models, n)."""

    response: Response
    #: The log of each one's prior and evidence without the row, up to a constant.
    log_weights: Floats
    centres: Floats
    scales: Floats

    @classmethod
    def of(
        cls,
        response: Response,
        y: Floats,
        log_weights: Floats,
        squares: Floats,
        fits: tuple[Floats, Floats, Floats],
        df: float,
        jacobian_powers: tuple[float, float],
    ) -> "Deletions":
        """``fits`` is r, a and w. The Jacobians' powers are those with n rows and with n - 1."""
        residuals, complements, w = fits[0], np.maximum(fits[1], 1e-16), fits[2]
        left = np.maximum(squares[:, None] - residuals**2 / complements, 1e-16 * squares[:, None])
        own = response.log_jacobian(y)
        jacobians = jacobian_powers[1] * (own.sum() - own) - jacobian_powers[0] * own.sum()
        logs = (log_weights + df / 2 * np.log(squares))[:, None] - (df - 1) / 2 * np.log(left)
        logs += jacobians - np.log(complements) / 2 - np.log(w)
        centres = response.forward(y) - residuals / (complements * w)
        return cls(response, logs, centres, np.sqrt(left / (df - 1) / complements) / w)


class LeftOutMixture:
    def __init__(self, parts: Sequence[Deletions], y: Floats, df: float) -> None:
        """``df`` is that of the fit to all n rows."""
        self.y, self.df = y, df - 1
        self.log_evidence = logsumexp([logsumexp(p.log_weights, axis=0) for p in parts], axis=0)
        self.parts = []
        for part in parts:
            probs = np.exp(part.log_weights - self.log_evidence)
            if (kept := probs.max(axis=1) > _NEGLIGIBLE).any():
                self.parts.append(
                    (part.response, probs[kept], part.centres[kept], part.scales[kept])
                )

    def tail(self, y: Floats, upper: bool = False, rows: Indices | slice = slice(None)) -> Floats:
        sign, total = -1 if upper else 1, np.zeros(len(y))
        for response, probs, centres, scales in self.parts:
            t = (response.forward(y) - centres[:, rows]) / scales[:, rows]
            total += (probs[:, rows] * stdtr(self.df, sign * t)).sum(axis=0)
        return total

    def log_scores(self, score: Score) -> Floats:
        """Up to a constant. A row's density is the evidence with it, over that without it."""
        if not score.by_tails:
            return np.asarray(-self.log_evidence)
        return np.log(np.maximum(np.minimum(self.tail(self.y), self.tail(self.y, True)), 1e-300))

    def plain_mean(self) -> Floats:
        """Where no model transforms y."""
        medians = [(p * response.backward(c)).sum(axis=0) for response, p, c, _ in self.parts]
        return np.sum(medians, axis=0)

    def median(self) -> Floats:
        medians = np.vstack([response.backward(c) for response, _, c, _ in self.parts])
        low, high = medians.min(axis=0), np.minimum(medians.max(axis=0), 1e300)
        from scipy.optimize import elementwise

        found = elementwise.find_root(
            lambda y, rows: self.tail(y, rows=rows) - 0.5,
            (low, high),
            args=(np.arange(len(low)),),
            tolerances={"fatol": 1e-10},
        )
        # There is no crossing where the models agree, or where most of the mass is at zero.
        return np.where(found.success, found.x, np.where(found.f_bracket[0] >= 0, low, high))
