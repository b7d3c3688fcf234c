"""Puts a table's columns on a common scale, in a way that no one row can move.

A scale that one training row had set would suit that row, and not a new row like it. The new row
would then rank lower than it should, and coverage would be lost.

Keeping only the commonest would favour the training rows, whose own presence made their levels
common. So all are kept where they fit. Otherwise a level is kept where its hash is small, which a
new row's is as often as a training row's, or where it is so common that one row does not matter.

Every column is kept, the constant ones too. A row that differs in one is then as unusual when it is
new as it would have been among the training rows.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbma._input.arrays import LEAST_POSITIVE, Booleans, Floats, Indices
from cbma._input.labels import Hashes
from cbma._input.spelling import YEAR_SECONDS
from cbma._tabular.table import Cells

# studies/constants.py shows what the first two do, and the last.
#: So few rows cannot give a column a scale of its own.
SPARSE_ROWS = 3
# So many values at each end are pulled in to their neighbour before anything is measured.
_PULLED_IN = 2
# Values differ only by rounding where they are within this part of their size: a thousand
# roundings in float64, or a few in float32.
_FLOAT64_ROUNDING, _FLOAT32_ROUNDING = 2e-13, 5e-7
# A difference that should be zero is below this, and is a small multiple of a power of two.
_RESIDUE, _RESIDUE_BITS = 1e-9, 12
_ANY_HASH = np.iinfo(np.uint64).max
# A level with this many rows is common. Its hash moves that by up to half, so that few levels can
# be at their limit.
_COMMON_ROWS = 100
_DAY = 86400.0
_WEEK = 7 * _DAY
# The dates all fall at one point of a cycle where their mean direction is this long. Midnights on
# both sides of a change of the clocks do.
_ONE_POINT = 0.98
#: A standardised cell x becomes BOUND tanh(x / BOUND), so that no one cell decides a covariance.
BOUND = 4.0


@dataclass(frozen=True)
class ColumnScale:
    centre: float = 0.0
    #: Infinite where too few cells are filled to give a scale.
    spread: float = np.inf
    #: For a column that is constant, or nearly so in a tiny table, how near the centre a cell must
    #: be to count as equal to it; else NaN. It is coded -1 where a cell is equal, and 1 elsewhere.
    tolerance: float = np.nan
    #: For a column that can be logged, the unit of asinh(x / unit); else NaN.
    log_unit: float = np.nan
    #: The centre and spread of those logs, or else of the column itself again.
    log_centre: float = 0.0
    log_spread: float = np.inf


def _rounding(values: Floats, centre: float) -> float:
    """How far rounding alone could have moved these values from their median."""
    near = np.sort(np.abs(values - centre))[: max(len(values) - SPARSE_ROWS, len(values) // 2 + 1)]
    if 0 < near[-1] + abs(centre) < _RESIDUE:
        steps = np.ldexp(np.r_[near, centre], _RESIDUE_BITS - np.frexp(near[-1])[1])
        if near[-1] > 0 and (steps % 1 == 0).all():
            return max(16 * near[-1], _FLOAT32_ROUNDING * abs(centre))
    if (values % 1 == 0).all():
        return 0.0
    with np.errstate(over="ignore"):
        single = (values.astype(np.float32) == values).all()
    return abs(centre) * (_FLOAT32_ROUNDING if single else _FLOAT64_ROUNDING)


def _pulled_in(ordered: Floats) -> Floats:
    count = min(_PULLED_IN, (len(ordered) - 2) // 4)
    return np.clip(ordered, ordered[count], ordered[-1 - count])


def _moments(ordered: Floats) -> tuple[float, float]:
    """A centre and a spread. Two values go to -1 and 1, however rare one of them is."""
    low, high = ordered[0], ordered[-1]
    half_range = high / 2 - low / 2
    if ((ordered == low) | (ordered == high)).all():
        return low / 2 + high / 2, half_range or np.inf
    unit = (ordered / 2 - low / 2) / half_range
    return low + 2 * unit.mean() * half_range, 2 * unit.std() * half_range


def learn_column(column: Floats, can_log: bool) -> ColumnScale:
    """``column`` is NaN where a cell is missing."""
    ordered = np.sort(column[~np.isnan(column)])
    if len(ordered) <= SPARSE_ROWS + 1 and 2 * len(ordered) <= len(column):
        return ColumnScale()
    median = float(ordered[len(ordered) // 2])
    rounding = _rounding(ordered, median)
    half_gaps = (ordered / 2 - median / 2)[np.abs(ordered - median) > rounding]
    if 0 < (differing := len(half_gaps)) < len(ordered) / 4:
        # The commonest value goes to -1 or 1, and a typical other value to the opposite.
        spread = max(float(np.median(np.abs(half_gaps))), LEAST_POSITIVE)
        centre = median + np.copysign(spread, np.median(half_gaps))
        return ColumnScale(centre, spread, log_centre=centre, log_spread=spread)
    if differing <= SPARSE_ROWS and 2 * differing < len(ordered):
        # New rows may come in float32, which rounds a fraction further.
        in_float32 = _FLOAT32_ROUNDING * abs(median) * (differing == 0 and rounding > 0)
        return ColumnScale(median, tolerance=max(rounding, in_float32))
    inner = _pulled_in(ordered)
    centre, spread = _moments(inner)
    if not can_log or inner[0] < 0 or np.count_nonzero(np.diff(inner)) < 2:
        return ColumnScale(centre, spread, log_centre=centre, log_spread=spread)
    unit = max(_pulled_in(ordered[ordered > 0])[0], 1e-100 * inner[-1])
    return ColumnScale(centre, spread, np.nan, unit, *_moments(np.arcsinh(inner / unit)))


class NumberScales:
    """The scales of several columns, as arrays."""

    def __init__(self, columns: list[ColumnScale]) -> None:
        table = np.array([list(vars(column).values()) for column in columns]).reshape(-1, 6).T
        self.centre, self.spread, self.tolerance = table[:3]
        self.log_unit, self.log_centre, self.log_spread = table[3:]

    @functools.cached_property
    def any_logged(self) -> bool:
        return not np.isnan(self.log_unit).all()

    def standardise(self, numbers: Floats, logged: bool) -> Floats:
        """(m, columns), zero where a cell is missing."""
        with np.errstate(over="ignore", invalid="ignore"):
            if logged:
                logs = np.where(
                    np.isnan(self.log_unit), numbers, np.arcsinh(numbers / self.log_unit)
                )
                scaled = (logs - self.log_centre) / self.log_spread
            else:
                scaled = (numbers - self.centre) / self.spread
            differs = np.abs(numbers - self.centre) > self.tolerance
        scaled = np.where(np.isnan(self.tolerance), scaled, 2.0 * differs - 1)
        return np.where(np.isnan(numbers), 0, scaled)


@dataclass(frozen=True)
class LevelEffects:
    #: The training rows' levels that have an effect, in rising order.
    kept: Hashes
    #: Any other level with a hash up to this would have one, had the training rows held it.
    greatest_hash: int

    def locate(self, levels: Hashes) -> tuple[Indices, Booleans]:
        """Each level's place in ``kept``, or -1; and whether it has an effect that is unseen."""
        places = np.minimum(self.kept.searchsorted(levels), len(self.kept) - 1)
        found = self.kept[places] == levels
        return np.where(found, places, -1), ~found & (levels <= self.greatest_hash)


def _shares(sizes: Sequence[int], room: int) -> int:
    """The most levels that a column may keep, such that columns with fewer keep all of theirs."""
    for done, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - done) > room:
            return max(room // (len(sizes) - done), 2)
        room -= size
    return max(sizes, default=0)


def _thinned(levels: Hashes, counts: Indices, most: int) -> LevelEffects:
    if len(levels) <= most:
        return LevelEffects(levels, _ANY_HASH)
    commonness = counts / (0.5 + (levels % 1024) / 1024)
    common = commonness > max(_COMMON_ROWS, np.sort(commonness)[-most])
    by_hash = np.flatnonzero(~common)[: most - np.count_nonzero(common)]
    common[by_hash] = True
    return LevelEffects(levels[common], int(levels[by_hash[-1]]))


def choose_effects(
    training: Hashes, room: int | None, reference: Hashes | None
) -> tuple[LevelEffects, ...]:
    """``training`` is (n, columns), and ``room`` how many effects fit, or None for any number.
    Given ``reference`` rows, the rule comes from those alone."""
    seen = [np.unique(column) for column in training.T]
    if room is None:
        return tuple(LevelEffects(levels, _ANY_HASH) for levels in seen)
    rows = training if reference is None else reference
    columns = [np.unique(column, return_counts=True) for column in rows.T]
    most = _shares([len(levels) for levels, _ in columns], room)
    rules = [_thinned(levels, counts, most) for levels, counts in columns]
    return tuple(
        LevelEffects(np.union1d(rule.kept, own[own <= rule.greatest_hash]), rule.greatest_hash)
        for rule, own in zip(rules, seen, strict=True)
    )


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

    def beside(self, cells: Cells) -> Cells:
        if not (self.waves or self.weeks):
            return cells
        with np.errstate(invalid="ignore"):
            waves = [_directions(cells.numbers[:, place], period) for place, period in self.waves]
            days = [(cells.numbers[:, place] - start) // _DAY % 7 for place, start in self.weeks]
        numbers = [part for wave in waves for part in (wave.real, wave.imag)]
        levels = [np.nan_to_num(own, nan=7).astype(np.uint64) for own in days]
        return Cells(
            np.column_stack([cells.numbers, *numbers]), np.column_stack([cells.levels, *levels])
        )


@dataclass(frozen=True)
class Scaled:
    """Rows on the common scale. To be missing is a number column's only level."""

    #: (m, number columns), zero where missing: bounded; the same for their logs, where a column
    #: has any; and not bounded, so that a straight line stays straight.
    plain: Floats
    logged: Floats
    straight: Floats
    #: (m, columns) each cell's place among the effects that the training rows have, or -1; and
    #: where it has an effect that none of them has. The number columns come first.
    places: Indices
    unseen: Booleans
    #: As in ``Scaling``.
    owners: Indices
    is_cycle: Booleans

    def __len__(self) -> int:
        return len(self.plain)

    def take(self, rows: Indices | slice) -> "Scaled":
        numbers = self.plain[rows], self.logged[rows], self.straight[rows]
        return Scaled(*numbers, self.places[rows], self.unseen[rows], self.owners, self.is_cycle)

    def indicators(self) -> Floats:
        """(m, effects). Two levels of a column are as far apart as -1 and 1."""
        table = np.zeros((len(self), len(self.owners)))
        rows, columns = np.nonzero(self.places >= 0)
        table[rows, self.places[rows, columns]] = np.sqrt(2)
        return table


@dataclass(frozen=True)
class Scaling:
    """All that from_data learns from rows of X. The cycles of any dates are further columns."""

    cycles: Cycles
    numbers: NumberScales
    #: Which number columns have a missing cell among the training rows, or its own.
    has_missing: Booleans
    levels: tuple[LevelEffects, ...]
    #: (effects,) the column of each; and (columns,) which are only the cycles of a date.
    owners: Indices
    is_cycle: Booleans

    @classmethod
    def of(cls, rows: Cells, training: Cells, is_date: Booleans, room: int | None) -> "Scaling":
        """Learned from ``rows``. An effect for each of ``training``'s levels only spells out the
        rule "same level", as far as there is ``room`` for them."""
        cycles, is_own = Cycles.of(rows.numbers, is_date), rows is training
        widths = len(is_date), 2 * len(cycles.waves), rows.levels.shape[1], len(cycles.weeks)
        rows, training = cycles.beside(rows), cycles.beside(training)
        can_log = np.append(~is_date, np.zeros(widths[1], dtype=bool))
        columns = [learn_column(*own) for own in zip(rows.numbers.T, can_log.tolist(), strict=True)]
        has_missing = np.asarray(np.isnan(training.numbers).any(0) | np.isnan(rows.numbers).any(0))
        levels = choose_effects(training.levels, room, None if is_own else rows.levels)
        counts = [*has_missing.astype(int), *(len(own.kept) for own in levels)]
        owners = np.arange(len(counts)).repeat(counts)
        is_cycle = np.repeat([0, 1, 0, 1], widths) > 0
        return cls(cycles, NumberScales(columns), has_missing, levels, owners, is_cycle)

    def __call__(self, cells: Cells) -> Scaled:
        cells = self.cycles.beside(cells)
        missing, shape = np.isnan(cells.numbers), (len(cells), len(self.is_cycle))
        places, unseen, count = np.empty(shape, np.intp), np.empty(shape, bool), missing.shape[1]
        places[:, :count] = (missing & self.has_missing) - 1
        unseen[:, :count] = missing > self.has_missing
        for j, (column, own) in enumerate(zip(self.levels, cells.levels.T, strict=True), count):
            places[:, j], unseen[:, j] = column.locate(own)
        places = np.where(places < 0, -1, places + self.owners.searchsorted(np.arange(shape[1])))
        straight = self.numbers.standardise(cells.numbers, False)
        plain = logged = BOUND * np.tanh(straight / BOUND)
        if self.numbers.any_logged:
            logged = BOUND * np.tanh(self.numbers.standardise(cells.numbers, True) / BOUND)
        return Scaled(plain, logged, straight, places, unseen, self.owners, self.is_cycle)
