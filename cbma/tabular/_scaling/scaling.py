"""All that from_data learns from rows of X: how to put its columns on a common scale.

Every column is kept, the constant ones too. A row that differs in one is then as unusual when it is
new as it would have been among the training rows.
"""

import functools
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from cbma._input.arrays import Booleans, Indices
from cbma.tabular._reading.table import Cells
from cbma.tabular._scaling.cycles import Cycles
from cbma.tabular._scaling.levels import LevelEffects, choose_effects
from cbma.tabular._scaling.numbers import NumberScales, learn_column
from cbma.tabular._scaling.scaled import Effects, Scaled

#: A standardised cell x becomes BOUND tanh(x / BOUND), so that no one cell decides a covariance.
BOUND = 4.0


class View(IntEnum):
    """How a model sees the number columns."""

    PLAIN = 0
    LOGGED = 1
    #: Not bounded, so that a straight line stays straight.
    STRAIGHT = 2
    #: The first two again, with the cycles of any dates as further columns.
    CYCLIC_PLAIN, CYCLIC_LOGGED = 3, 4


@dataclass(frozen=True)
class Scaling:
    numbers: NumberScales
    #: Which number columns have a missing cell among the training rows, or its own.
    has_missing: Booleans
    levels: tuple[LevelEffects, ...]
    #: The number columns, and the levels of the scaling's own rows.
    width: int
    #: Where the dates have any cycles, those, and the scaling of the rows with them.
    cyclic: "tuple[Cycles, Scaling] | None" = None

    @classmethod
    def of(cls, rows: Cells, training: Cells, is_date: Booleans, room: int | None) -> "Scaling":
        """Learned from ``rows``. An effect for each of ``training``'s levels only spells out the
        rule "same level", as far as there is ``room`` for them."""
        scaling = cls._of_columns(rows, training, is_date, room)
        if not (cycles := Cycles.of(rows.numbers, is_date)):
            return scaling
        longer = cycles.beside(training)
        is_date = np.append(is_date, np.ones(2 * len(cycles.waves), dtype=bool))
        own = cls._of_columns(
            longer if rows is training else cycles.beside(rows), longer, is_date, room
        )
        return replace(scaling, cyclic=(cycles, own))

    @classmethod
    def _of_columns(
        cls, rows: Cells, training: Cells, is_date: Booleans, room: int | None
    ) -> "Scaling":
        columns = [
            learn_column(c, not date) for c, date in zip(rows.numbers.T, is_date, strict=True)
        ]
        return cls(
            NumberScales(columns),
            np.asarray(np.isnan(training.numbers).any(0) | np.isnan(rows.numbers).any(0)),
            choose_effects(training.levels, room, None if rows is training else rows.levels),
            len(columns) + sum(len(np.unique(column)) for column in rows.levels.T),
        )

    @functools.cached_property
    def effect_counts(self) -> list[int]:
        """For each column."""
        return [*self.has_missing.astype(int).tolist(), *(len(c.kept) for c in self.levels)]

    @functools.cached_property
    def _starts_and_owners(self) -> tuple[Indices, Indices]:
        counts = self.effect_counts
        return np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)

    def _effects(self, cells: Cells) -> Effects:
        missing, (starts, owners) = np.isnan(cells.numbers), self._starts_and_owners
        shape, count = (len(cells), len(starts)), missing.shape[1]
        places, unseen = np.empty(shape, dtype=np.intp), np.empty(shape, dtype=bool)
        places[:, :count], unseen[:, :count] = (
            (missing & self.has_missing) - 1,
            missing > self.has_missing,
        )
        for j, (column, own) in enumerate(zip(self.levels, cells.levels.T, strict=True), count):
            places[:, j], unseen[:, j] = column.locate(own)
        return Effects(
            missing, cells.levels, np.where(places < 0, -1, places + starts), owners, unseen
        )

    def views(self, cells: Cells) -> list[Scaled]:
        """One for each ``View``."""
        effects, straight = self._effects(cells), self.numbers.standardise(cells.numbers, False)
        plain = logged = Scaled(BOUND * np.tanh(straight / BOUND), effects)
        if self.numbers.any_logged:
            logs = self.numbers.standardise(cells.numbers, True)
            logged = Scaled(BOUND * np.tanh(logs / BOUND), effects)
        views = [plain, logged, Scaled(straight, effects)]
        if self.cyclic is None:
            return views + views[:2]
        cycles, scaling = self.cyclic
        return views + scaling.views(cycles.beside(cells))[:2]
