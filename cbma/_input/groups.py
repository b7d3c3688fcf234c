"""Groups of training rows, for group-conditional sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Indices, as_column, is_missing, label_codes
from cbma._warnings import RowError


def one_group(count: int) -> Indices:
    """Read-only zeros that take no memory, made in a fraction of ``np.broadcast_to``'s time."""
    return np.ndarray(count, np.intp, buffer=bytes(8), strides=(0,))


@dataclass(frozen=True)
class Groups:
    """Without labels, all rows form one group."""

    labels: tuple[Any, ...] | None
    sizes: tuple[int, ...]

    def of_new_rows(self, groups: Any, count: int) -> Indices:
        if self.labels is None:
            if groups is not None:
                raise ValueError(
                    "groups was given for the new rows, but this predictor was built without "
                    "groups. Give the training rows' groups to from_loglik or from_models."
                )
            return one_group(count)
        if groups is None:
            raise ValueError("This predictor was built with groups. Pass the new rows' groups=.")
        if np.ndim(groups) == 0:
            return np.broadcast_to(self.of_new_rows([groups], 1), count)
        labels = as_column(groups, "groups", count, "new")
        codes = label_codes(labels, self.labels, "groups")
        if (codes < 0).any():
            row = int(np.argmin(codes))
            raise RowError(
                f"groups has the unseen group {labels[row : row + 1].tolist()[0]!r} in",
                row,
                f". A set needs training rows from its group; those are {list(self.labels[:12])}.",
            )
        return codes


def read_groups(groups: Any, rows: int) -> tuple[Groups, Indices]:
    """The groups, and each training row's place once the rows are sorted by group."""
    if groups is None:
        return Groups(None, (rows,)), np.arange(rows)
    column = as_column(groups, "groups", rows, "the training data")
    labels = tuple(label for label in dict.fromkeys(column.tolist()) if not is_missing(label))
    codes = label_codes(column, labels, "groups")
    places = np.argsort(np.argsort(codes, kind="stable"))
    return Groups(labels, tuple(np.bincount(codes).tolist())), places
