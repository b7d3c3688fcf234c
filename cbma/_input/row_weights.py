"""What each row counts for in a rank.

The training rows' weights are held as whole numbers, so that a sum of them is exact in any order. A
set and a p-value then agree, however an engine came by the sum.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Booleans, Floats, Indices, as_finite_column
from cbma._input.frames import in_order_of, index_of, is_reordered
from cbma._input.groups import Groups
from cbma._warnings import RowError

# p-values are rounded to this many places, which hides the rounding of the weights. So a p-value
# that should be exactly alpha is so, whatever the weights' scale.
_PLACES = 12


def _read(weights: Any, what: str, count: int, index: Any, of: str) -> Floats:
    if is_reordered(index, index_of(weights, count)):
        if not index.is_unique:
            raise ValueError(
                f"{what} and {of} have the same index in different orders, and it repeats labels. "
                f"Put them in one order, or pass {what}.to_numpy() to pair them by position."
            )
        weights = in_order_of(index, weights) if hasattr(weights, "iloc") else weights.loc[index]
    values = as_finite_column(weights, what, count, of)
    if len(negative := np.flatnonzero(values < 0)):
        found = f"{what} has {values[negative[0]]:g} in"
        raise RowError(found, int(negative[0]), ". A weight cannot be negative.")
    return values


@dataclass(frozen=True)
class RowWeights:
    #: (n,) in the order of the data, and the same sorted by group.
    training: Indices
    by_group: Indices
    #: (groups,) their sums, and the effective number of rows.
    totals: Indices
    effective_rows: Floats
    #: (m,) in the same unit.
    new: Floats
    #: (groups,) Clusters that cbma found may be too few for alpha. Their set is then all that any
    #: training row accepts, and not the whole line: a y that none does gets this p-value.
    least_p_values: Floats

    @classmethod
    def of(
        cls, training: Any, new: Any, groups: Groups, count: int, index: Any
    ) -> "RowWeights | None":
        """For ``count`` new rows with this index. None where all weights are equal."""
        if training is None and new is None and groups.shares is None:
            return None
        given = np.ones(rows := groups.rows)
        if training is not None:
            fitted = np.arange(rows) if groups.of_given is None else groups.of_given
            given = _read(training, "train_weights", len(fitted), groups.index, "the training data")
            given = np.bincount(fitted, given) / np.bincount(fitted)
        if (greatest := given.max()) == 0:
            raise ValueError("train_weights is zero in every row. At least one must be positive.")
        new = greatest if new is None else new
        own = _read(
            np.full(count, new) if np.ndim(new) == 0 else new, "new_weights", count, index, "new"
        )
        if groups.shares is None and (given == greatest).all() and (own == greatest).all():
            return None
        unit, given = 2.0 ** (52 - len(groups.codes).bit_length()), given / greatest
        # A cluster's rows are rounded up, so that nine clusters are enough for alpha = 0.1.
        scaled = np.tile(given * unit, groups.listings)
        rounded = np.rint(scaled) if groups.shares is None else np.ceil(scaled * groups.shares)
        whole = rounded.astype(np.intp)
        totals, squares = (
            np.bincount(groups.codes, w, len(groups.sizes)) for w in (whole, whole**2.0)
        )
        with np.errstate(over="ignore"):
            own = np.minimum(own / greatest * unit, 1e300)
        by_group = whole[np.argsort(groups.codes, kind="stable")]
        effective, least = totals**2 / np.maximum(squares, 1), np.ones(len(totals))
        if groups.kinds is not None:
            least[np.flatnonzero(groups.kinds == 2)] = 1 / (rows + 1)
        return cls(whole, by_group, totals.astype(np.intp), effective, own, least)

    def take(self, row_slice: slice) -> "RowWeights":
        return replace(self, new=self.new[row_slice])

    def among(self, groups: slice, training: slice, new: Booleans) -> "RowWeights":
        """For one listing of the training rows, and some of the new rows."""
        return RowWeights(
            self.training[training],
            self.by_group[training],
            self.totals[groups],
            self.effective_rows[groups],
            self.new[new],
            self.least_p_values[groups],
        )

    def _beside(self, groups: Indices) -> Floats:
        return self.new.reshape(-1, *[1] * (groups.ndim - 1))

    def needed(self, alphas: tuple[float, ...], groups: Indices) -> Indices:
        """(levels, m, ...) the weight that must count for p > alpha, in these (m, ...) groups."""
        new, totals = self._beside(groups), self.totals[groups]
        levels = np.reshape(alphas, (-1, *[1] * groups.ndim)) + 0.5 * 10.0**-_PLACES
        least = levels >= self.least_p_values[groups]
        return np.asarray(
            np.clip(np.floor(levels * (totals + new) - new) + 1, least, totals), np.intp
        )

    def p_values(self, counted: Indices, groups: Indices) -> Floats:
        new = self._beside(groups)
        whole = self.totals[groups] + new
        shares = np.where(whole > 0, (counted + new) / np.maximum(whole, 1e-300), 1)
        shares = np.where(counted > 0, shares, np.minimum(shares, self.least_p_values[groups]))
        return np.asarray(shares.round(_PLACES))


def require_some_weight(new_weights: Any) -> None:
    """For a whole call, of which any one batch may have only zeros."""
    if isinstance(new_weights, int | float | list | np.ndarray) or hasattr(new_weights, "iloc"):
        values = np.asarray(new_weights)
        if values.size and values.dtype.kind in "biuf" and not values.any():
            raise ValueError("new_weights is zero in every row. At least one must be positive.")
