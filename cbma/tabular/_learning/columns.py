"""The rows as the terms of the learned covariance read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices
from cbma.tabular._scaling.scaled import Scaled, curve_basis
from cbma.tabular._scaling.scaling import View

# A column that is as skewed as its log is blended with this much of the log.
_USUAL_SHARE_OF_LOG = 0.2
# A curve has 7 knots up to this many rows. Past it, the curves share this many, 7 to 13 each.
_KNOTS_IN_ALL = 400
# The noise may depend on a level that this share of the rows have.
_COMMON = 0.03
# It follows a number for this many standard deviations.
_NOISE_REACH = 2.5
# What a level and a square count for in the noise, beside a standardised number.
_NOISE_OF_LEVEL, _NOISE_OF_SQUARE = 1 / 1.2, 0.35


def _skews(numbers: Floats) -> Floats:
    centred = numbers - numbers.mean(axis=0)
    squares = np.square(centred)
    deviations = np.sqrt(squares.mean(axis=0)) + 1e-9
    return np.asarray(np.abs((squares * centred).mean(axis=0)) / deviations**3)


def _own_widths(views: Sequence[Scaled]) -> tuple[int, int]:
    """The table's own columns of numbers and of levels, which come before any cycles."""
    return views[View.PLAIN].numbers.shape[1], views[View.PLAIN].effects.levels.shape[1]


@dataclass(frozen=True)
class Inputs:
    """Of m rows."""

    #: (m, numbers + effects) x: the bounded numbers, and then the levels' indicators.
    lines: Floats
    #: (m, curved columns * knots)
    curves: Floats
    #: (m, curved columns) X: the table's own numbers, not bounded.
    straight: Floats
    #: (m, slopes) B
    noise: Floats
    #: (m, columns) where a cell has a level that no training row has.
    unseen: Booleans


@dataclass(frozen=True)
class Columns:
    """What is measured on the rows that teach, apart from their y."""

    #: Of the table, with its cycles.
    count: int
    #: (count,) which of those are only the cycles of a date.
    is_cycle: Booleans
    #: (number columns,) A blend is used, since one row could tip a choice between the two views.
    share_of_log: Floats
    #: The number columns that have over two values.
    curved: Indices
    knots: int
    #: For each of ``Inputs.lines``, its column of the table.
    owners: Indices
    #: The effects that may move the noise.
    common: Indices
    noise_centre: Floats

    @classmethod
    def of(cls, views: Sequence[Scaled]) -> tuple["Columns", Inputs]:
        """Also the inputs of these same rows."""
        plain, effects = views[View.CYCLIC_PLAIN].numbers, views[View.CYCLIC_PLAIN].effects
        gain = _skews(plain) - _skews(views[View.CYCLIC_LOGGED].numbers)
        curved = np.flatnonzero(((plain > plain.min(axis=0)) & (plain < plain.max(axis=0))).any(0))
        knots = min(max(_KNOTS_IN_ALL // max(len(curved), 1), 7), 13)
        counts = np.bincount(effects.places[effects.places >= 0], minlength=len(effects.owners))
        is_cycle, (numbers, levels) = (
            np.ones(effects.places.shape[1], dtype=bool),
            _own_widths(views),
        )
        is_cycle[:numbers] = is_cycle[plain.shape[1] :][:levels] = False
        columns = cls(
            is_cycle=is_cycle,
            count=effects.places.shape[1],
            share_of_log=np.clip(_USUAL_SHARE_OF_LOG + gain, 0, 1),
            curved=curved,
            knots=knots if len(plain) > _KNOTS_IN_ALL else 7,
            owners=np.concatenate([np.arange(plain.shape[1]), effects.owners]),
            common=np.flatnonzero((counts >= _COMMON * len(plain)) & ~is_cycle[effects.owners]),
            noise_centre=np.zeros(1),
        )
        inputs = columns.inputs(views)
        centre = inputs.noise.mean(axis=0)
        return replace(columns, noise_centre=centre), replace(inputs, noise=inputs.noise - centre)

    def inputs(self, views: Sequence[Scaled]) -> Inputs:
        plain, effects = views[View.CYCLIC_PLAIN].numbers, views[View.CYCLIC_PLAIN].effects
        numbers = plain + self.share_of_log * (views[View.CYCLIC_LOGGED].numbers - plain)
        levels = effects.indicators(np.ones(self.count))
        own, curved = numbers[:, : _own_widths(views)[0]], self.curved[~self.is_cycle[self.curved]]
        near = np.minimum(np.maximum(own, -_NOISE_REACH), _NOISE_REACH)
        squares = _NOISE_OF_SQUARE * np.square(near[:, curved])
        noise = np.concatenate([near, _NOISE_OF_LEVEL * levels[:, self.common], squares], axis=1)
        return Inputs(
            lines=np.concatenate([numbers, levels], axis=1),
            curves=curve_basis(numbers[:, self.curved], self.knots).reshape(len(plain), -1),
            straight=views[View.STRAIGHT].numbers[:, curved],
            noise=noise - self.noise_centre,
            unseen=effects.unseen,
        )
