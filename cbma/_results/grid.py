"""Candidate values of y, and the sets that a mask over them stands for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import (
    Array,
    Booleans,
    Floats,
    as_array,
    as_numbers,
    first_where,
    holds_numbers,
    show_number,
)
from cbma._input.choices import UNBOUNDED, Bounds
from cbma._input.labels import cells_of, distinct_labels, label_codes
from cbma._results.pieces import Pieces


@dataclass(frozen=True)
class Outcome:
    """What kind of value y is.

    ``classes`` is the number of labels, coded 0, 1, ..., where there are finitely many, and
    ``names`` their names where those are not the codes. ``counts`` marks unbounded whole numbers,
    which are ``signed`` where they may be negative.
    """

    discrete: bool = False
    counts: bool = False
    signed: bool = False
    classes: int | None = None
    names: tuple[Any, ...] | None = None
    #: No model can produce a y outside these, so a grid that reaches one is not cut short there.
    support: Bounds = UNBOUNDED

    @property
    def everything(self) -> tuple[float, float]:
        return (0.0 if self.counts and not self.signed else -np.inf), np.inf


@dataclass(frozen=True)
class Grid:
    """``values`` is (1, G), or (m, G) for values per row. Named labels are held as their codes."""

    values: Floats
    outcome: Outcome

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def take(self, rows: Any) -> "Grid":
        return self if len(self.values) == 1 else replace(self, values=self.values[rows])

    def per_row(self, count: int) -> Floats:
        return np.broadcast_to(self.values, (count, self.size))

    def order(self) -> Array:
        return np.argsort(self.values, axis=1, kind="stable")

    def cells(self) -> tuple[Floats, Floats]:
        """The ends of what each point stands for, in ascending order."""
        values = np.sort(self.values, axis=1)
        if self.outcome.discrete:
            return values, values
        middles = values[:, :-1] / 2 + values[:, 1:] / 2
        return np.hstack([values[:, :1], middles]), np.hstack([middles, values[:, -1:]])

    def pieces(self, mask: Booleans, bounds: Bounds = UNBOUNDED) -> tuple[Pieces, Booleans]:
        """A mask's sets, and which of them the grid cuts short."""
        mask = np.take_along_axis(mask, self.order(), axis=1)
        lower, upper = self.cells()
        lowest = max(bounds[0], self.outcome.everything[0], self.outcome.support[0])
        cut_short = (mask[:, 0] & (lower[:, 0] > lowest)) | (
            mask[:, -1] & (upper[:, -1] < min(bounds[1], self.outcome.support[1]))
        )
        if not self.outcome.discrete:
            return Pieces.of_runs(mask, lower, upper, np.array(True)), cut_short
        # Only consecutive whole numbers form a run, so that a run's length counts its labels.
        joined = (np.diff(lower) == 1) & (lower[:, 1:] % 1 == 0)
        return Pieces.of_runs(mask, lower, upper, joined), cut_short & self.outcome.counts

    def edges(self, mask: Booleans) -> Booleans:
        """The accepted points beside a rejected one or the grid's end. Every label is an edge."""
        if self.outcome.discrete and not self.outcome.counts:
            return mask
        order = self.order()
        ascending = np.take_along_axis(mask, order, axis=1)
        ascending[:, 1:-1] &= ~(ascending[:, :-2] & ascending[:, 2:])
        return np.take_along_axis(ascending, np.argsort(order, axis=1), axis=1)


def read_grid(y_grid: Any, count: int, outcome: Outcome, *, for_sets: bool) -> Grid:
    given = np.atleast_1d(as_array(y_grid, "y_grid"))
    if given.ndim > 2 or (given.ndim == 2 and len(given) not in (1, count)):
        hint = " Its transpose would fit." if given.shape[1:] == (count,) else ""
        raise ValueError(
            f"y_grid must have shape (G,), or ({count}, G) for values per new row, "
            f"not {given.shape}.{hint}"
        )
    given = np.atleast_2d(given)
    if given.shape[1] == 0:
        raise ValueError("y_grid is empty. Give at least one candidate value.")
    if outcome.names is not None or not holds_numbers(given):
        values, outcome = _code_labels(given, outcome)
    else:
        values = as_numbers(given, "y_grid").astype(np.float64)
        if given.dtype.kind == "b":
            outcome = replace(outcome, discrete=True)
        if (place := first_where(values, lambda block: ~np.isfinite(block))) is not None:
            raise ValueError(
                f"y_grid has {show_number(values[place])} at position "
                f"{place if len(values) > 1 else place[1]}. Every candidate must be finite."
            )
    if for_sets and outcome.discrete and (np.diff(np.sort(values, axis=1)) == 0).any():
        raise ValueError("y_grid repeats a label. List each label once.")
    return Grid(values, outcome)


def _code_labels(labels: Array, outcome: Outcome) -> tuple[Floats, Outcome]:
    names = outcome.names
    if names is None:
        names = tuple(distinct_labels(labels.ravel()))
        if outcome.counts or outcome.classes not in (None, len(names)):
            raise ValueError(
                f"y_grid holds the labels {list(names[:12])}, which do not match the likelihood's "
                "outcomes. Name every class, in the likelihood's order, or give numbers."
            )
    codes = label_codes(labels.ravel(), names, "y_grid")
    if (codes < 0).any():
        unknown = cells_of(labels.ravel())[codes.argmin()]
        raise ValueError(f"y_grid has the unseen class {unknown!r}. The classes are {list(names)}.")
    values = codes.reshape(labels.shape).astype(np.float64)
    return values, replace(outcome, discrete=True, names=names)
