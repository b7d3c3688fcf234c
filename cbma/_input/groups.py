"""Groups of training rows, for group-conditional sets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_column
from cbma._input.cells import cells_of, distinct_labels, label_codes
from cbma._input.frames import is_frame, warn_if_reordered
from cbma._warnings import RowError


def one_group(count: int) -> Indices:
    """Read-only zeros that take no memory, made in a fraction of ``np.broadcast_to``'s time."""
    return np.ndarray(count, np.intp, buffer=bytes(8), strides=(0,))


@dataclass(frozen=True)
class Groups:
    """Without labels, all rows form one group."""

    labels: tuple[Any, ...] | None
    sizes: tuple[int, ...]
    #: (n,) each training row's group, and those rows' pandas index if they had one.
    codes: Indices
    index: Any
    #: Where each group is split by class, their number. Class c of group g is then g * classes + c.
    classes: int = 0

    @property
    def of_training_rows(self) -> list[Any] | None:
        """Each one's label."""
        labels, codes = self.labels, self.codes // max(self.classes, 1)
        return None if labels is None else [labels[code] for code in codes.tolist()]

    @property
    def has_unranked(self) -> bool:
        return sum(self.sizes) < len(self.codes)

    def without(self, rows: Indices) -> "Groups":
        """These rows move to one more group, which no new row can be in."""
        codes = self.codes.copy()
        codes[rows] = len(self.sizes)
        sizes = np.bincount(codes, minlength=len(self.sizes))[: len(self.sizes)]
        return replace(self, sizes=tuple(sizes.tolist()), codes=codes)

    def of_candidates(self, groups: Indices, values: Floats) -> Indices:
        """From the (m,) groups of some rows, those of their candidates: (m, 1) or (m, G)."""
        if not self.classes:
            return groups[:, None]
        return groups[:, None] * self.classes + np.clip(values, 0, self.classes - 1).astype(np.intp)

    def of_new_rows(self, groups: Any, count: int) -> Indices:
        if self.labels is None:
            if groups is not None:
                raise ValueError(
                    "groups was given for the new rows, but this predictor was built without "
                    "groups. Give the training rows' groups to its constructor."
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
                f"groups has the unseen group {cells_of(labels[[row]])[0]!r} in",
                row,
                f". A set needs training rows from its group; those are {list(self.labels[:12])}.",
            )
        return codes


def _read_labels(groups: Any, rows: int) -> tuple[tuple[Any, ...] | None, Indices]:
    if groups is None:
        return None, np.zeros(rows, dtype=np.intp)
    column = as_column(groups, "groups", rows, "the training data")
    labels = tuple(distinct_labels(column))
    return labels, label_codes(column, labels, "groups")


def read_groups(
    groups: Any, rows: int, index: Any = None, by_class: tuple[Floats, int] | None = None
) -> tuple[Groups, Indices]:
    """The groups, and each training row's code. ``by_class`` is y and the number of classes."""
    warn_if_reordered(index, groups, "groups", "the training rows")
    labels, codes = _read_labels(groups, rows)
    classes = 0
    if by_class is not None:
        classes = by_class[1]
        codes = codes * classes + by_class[0].astype(np.intp)
    sizes = np.bincount(codes, minlength=len(labels or [0]) * max(classes, 1))
    return Groups(labels, tuple(sizes.tolist()), codes, index, classes), codes


def as_labels(labels: list[Any] | None) -> Array | None:
    """Saved labels, as an array in which each keeps its own type."""
    return None if labels is None else np.fromiter(labels, object, len(labels))


def places_by_group(codes: Indices) -> Indices:
    """Each training row's place once the rows are sorted by group."""
    return np.argsort(np.argsort(codes, kind="stable"))


def group_column(groups: Any, X: Any) -> str | None:
    """The column of X that ``groups`` names, where it is a name."""
    if not isinstance(groups, str):
        return None
    if groups not in (X.columns if is_frame(X) else X if isinstance(X, Mapping) else ()):
        raise ValueError(f"groups={groups!r} is not a column of X.")
    return groups
