"""The time of day, the day of the week and the season of a column of dates."""

from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import Booleans, Floats
from cbma.tabular._reading.table import Cells
from cbma.tabular._reading.times import YEAR_SECONDS

_DAY = 86400.0
_WEEK = 7 * _DAY
# The dates all fall at one point of a cycle where their mean direction is this long. Midnights on
# both sides of a change of the clocks do.
_ONE_POINT = 0.98


def _directions(seconds: Floats, period: float) -> Floats:
    return np.asarray(np.exp(2j * np.pi * (seconds % period / period)))


@dataclass(frozen=True)
class Cycles:
    #: A column's place among the numbers, and a period. Each adds a sine and a cosine.
    waves: list[tuple[int, float]]
    #: A column's place, and the second at which its days begin. Each adds seven levels.
    weeks: list[tuple[int, float]]

    @classmethod
    def of(cls, numbers: Floats, is_date: Booleans) -> "Cycles":
        """Those of which the dates span at least two."""
        cycles = cls([], [])
        for place in np.flatnonzero(is_date).tolist():
            seconds, start = numbers[~np.isnan(numbers[:, place]), place], 0.0
            for period in (_DAY, _WEEK, YEAR_SECONDS):
                if not len(seconds) or np.ptp(seconds) < 2 * period:
                    break
                if abs(direction := _directions(seconds, period).mean()) > _ONE_POINT:
                    # The zone is not known, so each day is centred on the usual time.
                    start += (np.angle(direction) / (2 * np.pi) - 0.5) * _DAY * (period == _DAY)
                elif period == _WEEK:
                    cycles.weeks.append((place, start))
                else:
                    cycles.waves.append((place, period))
        return cycles

    def __bool__(self) -> bool:
        return bool(self.waves or self.weeks)

    def beside(self, cells: Cells) -> Cells:
        with np.errstate(invalid="ignore"):
            waves = [_directions(cells.numbers[:, place], period) for place, period in self.waves]
            days = [(cells.numbers[:, place] - start) // _DAY % 7 for place, start in self.weeks]
        numbers = [part for wave in waves for part in (wave.real, wave.imag)]
        levels = [np.nan_to_num(own, nan=7).astype(np.uint64) for own in days]
        return Cells(
            np.column_stack([cells.numbers, *numbers]), np.column_stack([cells.levels, *levels])
        )
