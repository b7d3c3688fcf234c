"""Catches the code of an unseen group before a model uses it as an index.

pandas codes an unseen level as -1, which as an index wraps round to the last group. A likelihood
is a black box, so a column is known for an index by the IndexError that a huge code raises.
"""

import functools
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cbma._input.arrays import Array
from cbma._input.groups import NEW_GROUPS
from cbma._warnings import RowError
from cbma.sampled._likelihoods import Columns, Likelihoods

_HUGE_CODE = 2**24


def _table(array: Array) -> Array:
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


def _is_unseen(loglik_at: Callable[[int], Array | None], code: int, low: int, high: int) -> bool:
    """Whether a code fails, or wraps round to one from ``low`` to ``high``."""
    own = loglik_at(code)
    if own is None or code > high:
        return own is None
    valid, invalid = high, _HUGE_CODE
    while invalid - valid > 1:
        trial = min((valid + invalid) // 2, 2 * valid + 1 - high)
        valid, invalid = (valid, trial) if loglik_at(trial) is None else (trial, invalid)
    # The model's codes start at 0 or at 1.
    wrapped = (other for other in (code + invalid, code + valid) if low <= other <= high)
    return any(np.array_equal(own, loglik_at(other)) for other in wrapped)  # type: ignore[arg-type]


@dataclass(frozen=True)
class IndexGuard:
    #: By column: the places within a row that hold only whole numbers from 0 up, and their range.
    ranges: dict[Hashable, tuple[Array, Array, Array]]
    #: One training row and its y.
    row: Columns
    y: Array
    #: What earlier calls found, by model, column, place and code.
    _unseen: dict[tuple[Hashable, ...], bool] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Columns, y: Array) -> "IndexGuard":
        ranges = {}
        for name, array in columns.items():
            if array.dtype.kind in "iuf":
                table = _table(array)
                low, high = table.min(axis=0), table.max(axis=0)
                places = np.flatnonzero(
                    (table == np.floor(table)).all(axis=0) & (low >= 0) & (high < 1e6)
                )
                if len(places):
                    ranges[name] = places, low[places], high[places]
        return cls(
            ranges, {name: array[:1].copy() for name, array in columns.items()}, y[:1].copy()
        )

    def _loglik(
        self, likelihoods: Likelihoods, model: Hashable, column: Hashable, place: int, code: int
    ) -> Array | None:
        """None for an IndexError. Any other failure is left for the real call to report."""
        changed = self.row[column].astype(np.float64)
        changed.flat[place] = code
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                return likelihoods.loglik(model, self.row | {column: changed}, np.arange(1), self.y)
            except IndexError:
                return None
            except Exception:
                return np.full(1, np.nan)

    def check(self, likelihoods: Likelihoods, models: Sequence[Hashable], columns: Columns) -> None:
        for name in filter(columns.__contains__, self.ranges):
            places, lows, highs = self.ranges[name]
            table = _table(columns[name])[:, places]
            outside = (table < lows) | (table > highs)
            for j in np.flatnonzero(outside.any(axis=0)):
                rows = np.flatnonzero(outside[:, j])
                for model in models:
                    key = model, name, int(places[j])
                    self._check_column(likelihoods, key, rows, table[rows, j], lows[j], highs[j])

    def _check_column(
        self,
        likelihoods: Likelihoods,
        key: tuple[Hashable, Hashable, int],
        rows: Array,
        codes: Array,
        low: float,
        high: float,
    ) -> None:
        loglik_at = functools.partial(self._loglik, likelihoods, *key)

        def unseen(code: int) -> bool:
            if (*key, code) not in self._unseen:
                self._unseen[*key, code] = _is_unseen(loglik_at, code, int(low), int(high))
            return self._unseen[*key, code]

        if not unseen(_HUGE_CODE):
            return
        model, column, place = key
        for first in np.sort(np.unique(codes, return_index=True)[1]):
            if unseen(code := int(codes[first])):
                raise RowError(
                    f"Column {place if column is None else column!r} of new has the unseen index "
                    f"{code} in",
                    int(rows[first]),
                    f", which model {model!r} has no parameters for. The training rows' codes run "
                    f"from {low:g} to {high:g}; pandas codes an unseen level as -1. {NEW_GROUPS}",
                )
