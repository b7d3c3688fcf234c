"""Finds sets without a grid for likelihoods that can only be evaluated for all rows at once.

It has the stages of ``search``, with every row in step: a scan, a chase after each peak of a
rejected stretch and each dip of an accepted one, and a root between neighbours that disagree.
Rows that have no work at a stage are passed over, so that no row depends on another.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cbma._draws_engine.margin import IMPOSSIBLE_MARGIN
from cbma._input.arrays import Booleans, Floats
from cbma._results.pieces import Pieces
from cbma._runtime.rows import Found

_CORE_WIDTHS = 4
_MOST_POINTS = 512
# Past the core the scan goes out by about these multiples of the widest width.
_TAIL = 2.0 ** np.array([0, 1, 2, 3, 5, 8, 13, 20])
_TOLERANCE, _GUESSES = 5e-5, 8
# As in search.pyx.
_FINEST_PIECE, _OVERSHOOT, _GOLDEN_SECTION = 1e-7, 4, 0.381966

#: From (m, G) candidates, NaN where none is wanted, and whether their margins must be exact, to
#: those margins and the effective sample sizes.
Measure = Callable[[Floats, bool], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Extent:
    """For each row, the range of one model's centres and of its widths."""

    low: Floats
    high: Floats
    narrowest: Floats
    widest: Floats
    #: (m, any) further points to try.
    extra: Floats

    def points(self) -> Floats:
        """(m, points). A row that needs fewer repeats its last. They lie on lattices of powers of
        two, so that models which agree share them."""
        start = self.low - _CORE_WIDTHS * self.widest
        stop = self.high + _CORE_WIDTHS * self.widest
        step = _power_of_two_below(
            np.maximum(self.narrowest / 2, (stop - start) / _MOST_POINTS * 2)
        )
        first, last = np.floor(start / step)[:, None], np.ceil(stop / step)[:, None]
        core = np.minimum(first + np.arange((last - first).max() + 1), last) * step[:, None]
        tail = _power_of_two_below(self.widest)[:, None] * _TAIL
        below, above = np.floor(start[:, None] / tail) - 1, np.ceil(stop[:, None] / tail) + 1
        return np.hstack([below * tail, core, above * tail, self.extra])

    def too_fine(self) -> Booleans:
        """Where the scan's points lie so far apart that they pass over whole draws."""
        reach = self.high - self.low + 2 * _CORE_WIDTHS * self.widest
        return reach / _MOST_POINTS > 2 * self.narrowest


def _power_of_two_below(values: Floats) -> Floats:
    return np.exp2(np.floor(np.log2(values)))


def _packed(chosen: Booleans, *tables: Floats) -> list[Floats]:
    """Each row's chosen cells, moved to the left and followed by NaN."""
    order = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    return [np.take_along_axis(np.where(chosen, t, np.nan), order, axis=1) for t in tables]


def _could_cross(y: Floats, margins: Floats) -> Booleans:
    """Of (3, ...) neighbours: whether the middle is nearest zero, steeply enough to reach it."""
    alike = ((margins >= 0) == (margins[1] >= 0)).all(axis=0)
    falls, gaps = np.abs(margins[::2]) - np.abs(margins[1]), np.diff(y, axis=0)
    with np.errstate(all="ignore"):
        reach = (falls / gaps * gaps[::-1]).max(axis=0)
        return alike & (falls >= 0).all(axis=0) & (np.abs(margins[1]) < _OVERSHOOT * reach)


def _triples(table: Floats) -> Floats:
    return np.stack([table[:, :-2], table[:, 1:-1], table[:, 2:]])


class Scan:
    """The points visited so far: each row's in rising order, then NaN."""

    def __init__(self, measure: Measure, extents: Sequence[Extent], whole_numbers: bool) -> None:
        self.measure, self.whole_numbers = measure, whole_numbers
        self.narrowest = np.min([extent.narrowest for extent in extents], axis=0)[:, None]
        self.too_fine = np.any([extent.too_fine() for extent in extents], axis=0)
        self.y = self.margins = self.ess = np.empty((len(self.narrowest), 0))
        self.exact = np.zeros(self.y.shape)
        # Every point is a whole number of steps, so that rounding in the extents moves none.
        step = self.step_for(np.inf)
        points = np.sort(np.round(np.hstack([extent.points() for extent in extents]) / step)) * step
        fresh = np.diff(points, prepend=-np.inf) > 0
        self.visit(_packed(fresh, points)[0], exactly=False)

    def step_for(self, width: Floats | float) -> Floats:
        """The tolerance of the ends of a piece of this width."""
        width = np.clip(width, _FINEST_PIECE * self.narrowest, self.narrowest)
        return (
            np.ones_like(width) if self.whole_numbers else _power_of_two_below(_TOLERANCE * width)
        )

    def beside(self, y: Floats) -> Floats:
        """Atoms and poles sit on round numbers, so those are tried from just below."""
        return y if self.whole_numbers else np.nextafter(y - 2.0**-50 * self.narrowest, -np.inf)

    def visit(self, y: Floats, exactly: bool) -> None:
        """Adds these points. One that was visited before is replaced."""
        added = (y, *self.measure(self.beside(y), exactly), np.full(y.shape, float(exactly)))
        known = self.y, self.margins, self.ess, self.exact
        tables = [np.hstack(pair) for pair in zip(added, known, strict=True)]
        order = np.argsort(tables[0], axis=1, kind="stable")
        tables = [np.take_along_axis(table, order, axis=1) for table in tables]
        fresh = np.diff(tables[0], prepend=-np.inf) > 0
        self.y, self.margins, self.ess, self.exact = _packed(fresh, *tables)

    def chase_extremes(self) -> None:
        while True:
            y = _triples(self.y)
            suspects = _could_cross(y, _triples(self.margins))
            estimated = suspects & (_triples(self.exact) == 0)
            gaps = np.diff(y, axis=0)
            further = np.where(gaps[1] > gaps[0], gaps[1], -gaps[0])
            trial = y[1] + _GOLDEN_SECTION * further
            trial = np.round(trial) if self.whole_numbers else trial
            room = (trial != y).all(axis=0) & (np.abs(further) > _FINEST_PIECE * self.narrowest)
            chosen = np.hstack([*estimated, suspects & room & ~estimated.any(axis=0)])
            if not chosen.any():
                return
            self.visit(_packed(chosen, np.hstack([*y, trial]))[0], exactly=True)

    def ends_of_support(self) -> Floats:
        """(m, any) each last y that some draw can produce, to the last bit: a likely atom."""
        impossible = self.margins == IMPOSSIBLE_MARGIN
        changes = (impossible[:, 1:] != impossible[:, :-1]) & ~np.isnan(self.y[:, 1:])
        y = self.beside(self.y)
        left, right, rising = _packed(changes, y[:, :-1], y[:, 1:], impossible[:, :-1] * 1.0)
        inside, outside = np.where(rising == 1, right, left), np.where(rising == 1, left, right)
        # An end at zero is tried as an atom anyway, and would take a thousand halvings to reach.
        inside = np.where(inside * outside <= 0, np.nan, inside)
        while not self.whole_numbers:
            middle = inside / 2 + outside / 2
            middle = np.where((middle == inside) | (middle == outside), np.nan, middle)
            if np.isnan(middle).all():
                break
            possible = self.measure(middle, False)[0] > IMPOSSIBLE_MARGIN
            inside = np.where(possible, middle, inside)
            outside = np.where(possible | np.isnan(middle), outside, middle)
        return inside

    def pieces(self) -> Found:
        accepted, count = self.margins >= 0, len(self.y)
        # Each change of verdict is an edge. Both ends of a scan border on a rejection at infinity.
        rows, gaps = np.nonzero(np.diff(accepted, axis=1, prepend=False, append=False))
        offsets = rows.searchsorted(np.arange(count + 1))
        places = rows, np.arange(len(rows)) - offsets[rows]
        closing = places[1] % 2
        padded = np.pad(self.y, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        inside, outside, ess = np.full((3, count, np.diff(offsets).max()), np.nan)
        inside[places], ess[places] = self.y[rows, gaps - closing], self.ess[rows, gaps - closing]
        outside[places] = np.nan_to_num(
            padded[rows, gaps + closing], False, np.inf, np.inf, -np.inf
        )

        at_inside, at_outside = np.full((2, *inside.shape), np.nan)
        margins = np.pad(self.margins, ((0, 0), (1, 1)), constant_values=np.nan)
        at_inside[places] = margins[rows, gaps + 1 - closing]
        at_outside[places] = margins[rows, gaps + closing]
        for turn in itertools.count():
            step = self.step_for(np.repeat(outside[:, 1::2] - outside[:, ::2], 2, axis=1))
            low, high = np.minimum(inside, outside), np.maximum(inside, outside)
            with np.errstate(all="ignore"):
                # False position, and then halving for an end that it has not found.
                part = at_inside / (at_inside - at_outside) if turn < _GUESSES else 0.5
                middle = inside + np.nan_to_num(part, nan=0.5) * (outside - inside)
                middle = np.clip(np.round(middle / step), low // step + 1, -(-high // step) - 1)
                middle = np.where(turn < _GUESSES, middle, np.round((low / 2 + high / 2) / step))
                middle *= step
            if not (active := (low < middle) & (middle < high)).any():
                break
            margins, found = self.measure(self.beside(np.where(active, middle, np.nan)), True)
            moved = np.where(margins >= 0, [middle, found, margins], [inside, ess, at_inside])
            inside, ess, at_inside = moved
            outside, at_outside = np.where(margins < 0, [middle, margins], [outside, at_outside])

        # A continuous set ends at the rejected neighbour, so that it never loses an accepted y.
        ends = np.where(np.isinf(outside), outside, inside) if self.whole_numbers else outside
        pieces = Pieces.of_rows(rows[::2], ends[places].reshape(-1, 2), count)
        edge_ess = np.fmin.reduce(ess, axis=1, where=np.isfinite(outside), initial=np.nan)
        never_possible = ~(self.margins > IMPOSSIBLE_MARGIN).any(axis=1)
        pieces = pieces if self.whole_numbers else pieces.merged(0)
        return Found(pieces, edge_ess, self.too_fine | never_possible)
