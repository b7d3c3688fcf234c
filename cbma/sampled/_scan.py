"""Finds sets without a grid for likelihoods that can only be evaluated for all rows at once.

It scans every row in step, and then bisects between the neighbours that disagree.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Array, Floats
from cbma._results.pieces import Pieces

_CORE_WIDTHS = 6
_CORE_POINTS = (33, 513)
# Past the core the scan goes out by these multiples of the widest width, then by powers of 4.
_TAIL = np.concatenate([np.geomspace(0.5, 64, 15), 64 * 4.0 ** np.arange(1, 8)])
_TOLERANCE = 5e-5


@dataclass(frozen=True)
class Span:
    """For each row, the range of one model's centres and of its widths."""

    low: Floats
    high: Floats
    narrowest: Floats
    widest: Floats
    #: (m, any) further points to try.
    extra: Floats

    def points(self) -> Floats:
        """(m, points). A row that needs fewer repeats its last, so no row depends on another."""
        start = self.low - _CORE_WIDTHS * self.widest
        stop = self.high + _CORE_WIDTHS * self.widest
        counts = np.clip(np.ceil(3 * (stop - start) / self.narrowest), *_CORE_POINTS)[:, None]
        fractions = np.minimum(np.arange(counts.max() + 1) / counts, 1)
        core = start[:, None] + (stop - start)[:, None] * fractions
        tail = self.widest[:, None] * _TAIL
        return np.hstack([start[:, None] - tail, core, stop[:, None] + tail, self.extra])


def scan_sets(
    accepts: Callable[[Floats], tuple[Array, Floats]], spans: Sequence[Span], whole_numbers: bool
) -> tuple[Pieces, Floats]:
    """``accepts`` maps (m, G) candidates to their verdicts and effective sample sizes."""
    narrowest = np.min([span.narrowest for span in spans], axis=0)[:, None]
    # Every candidate is a whole number of steps, so that rounding in the spans changes nothing.
    step = np.ones_like(narrowest)
    if not whole_numbers:
        step = np.exp2(np.floor(np.log2(_TOLERANCE * narrowest)))
    points = np.sort(np.round(np.hstack([span.points() for span in spans]) / step), axis=1) * step

    def verdicts(values: Floats) -> tuple[Array, Floats]:
        # A density may be infinite at zero, the end of its support, so zero is tried from below.
        return accepts(values if whole_numbers else np.where(values == 0, -step / 1024, values))

    accepted, ess = verdicts(points)

    # Each change of verdict is an edge. Both ends of the scan border on a rejection at infinity.
    rows, gaps = np.nonzero(np.diff(accepted, axis=1, prepend=False, append=False))
    found = Pieces.of_rows(rows, np.empty(0), len(points))
    places = rows, np.arange(len(rows)) - found.offsets[rows]
    closing = places[1] % 2
    padded = np.pad(points, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    inside = np.repeat(points[:, :1], found.counts.max(), axis=1)
    outside, inside_ess = inside.copy(), np.full(inside.shape, np.nan)
    inside[places], outside[places] = points[rows, gaps - closing], padded[rows, gaps + closing]
    inside_ess[places] = ess[rows, gaps - closing]

    while True:
        middle = np.where(np.isinf(outside), inside, np.floor((inside + outside) / 2 / step) * step)
        active = (middle != inside) & (middle != outside)
        if not active.any():
            break
        accepted, ess = verdicts(np.where(active, middle, inside))
        inside = np.where(active & accepted, middle, inside)
        inside_ess = np.where(active & accepted, ess, inside_ess)
        outside = np.where(active & ~accepted, middle, outside)

    # A continuous set ends at the rejected neighbour, so that it never loses an accepted y.
    ends = np.where(np.isinf(outside), outside, inside) if whole_numbers else outside
    pieces = Pieces.of_rows(rows[::2], ends[places].reshape(-1, 2), len(points))
    edge_ess = np.fmin.reduce(inside_ess, axis=1, where=np.isfinite(outside), initial=np.nan)
    return pieces if whole_numbers else pieces.merged(0), edge_ess
