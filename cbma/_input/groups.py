"""Groups of training rows, for group-conditional sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_column
from cbma._input.frames import is_frame, warn_if_reordered
from cbma._input.labels import cells_of, distinct_labels, label_codes
from cbma._warnings import RowError

#: For every refusal of an unseen group.
NEW_GROUPS = 'For new subjects or sites, use clusters= or GroupEffects: see "Repeated measures".'
_GROUPS_NAMED = 12


def known_groups(labels: Sequence[Any]) -> str:
    shown = ", ".join(map(repr, labels[:_GROUPS_NAMED])) + " and more" * (
        len(labels) > _GROUPS_NAMED
    )
    return f"The training rows have {len(labels):,}: {shown}. {NEW_GROUPS}"


def known_codes(labels: Array, known: Sequence[Any], what: str) -> Indices:
    """Each label's position among a column's categories. Any other is refused."""
    codes = label_codes(labels, known, what)
    if known and len(unseen := np.flatnonzero(codes < 0)):
        found = f"{what} has the unseen category {cells_of(labels[unseen[:1]])[0]!r} in"
        raise RowError(found, int(unseen[0]), f". {known_groups(known)}")
    return codes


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
    #: What each of ``codes`` counts for, where clusters are ranked in place of rows.
    shares: Floats | None = None
    #: Where the rows are listed once for each of several fits, and so are the groups: their number.
    rankings: int = 1
    #: For each group, whether it ranks clusters that the user named (1), or that cbma found (2).
    kinds: Indices | None = None
    #: Where copies were dropped, the row that stands for each of those that the user gave.
    of_given: Indices | None = None

    @property
    def rows(self) -> int:
        return len(self.codes) // self.rankings

    @property
    def of_training_rows(self) -> list[Any] | None:
        """Each one's label."""
        labels, codes = self.labels, self.codes // max(self.classes, 1)
        return None if labels is None else [labels[code] for code in codes.tolist()]

    def by_cluster(self, clusters: Indices, are_named: bool = True) -> "Groups":
        """Within a group, each cluster counts for one row (Lee, Barber and Willett, 2023)."""
        pairs = self.codes * (clusters.max() + 1) + clusters
        _, places, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        return replace(
            self, shares=1 / counts[places], kinds=np.full(len(self.sizes), 2 - are_named)
        )

    def then(self, others: Sequence["Groups"]) -> "Groups":
        """With the same rows listed again in each of the others, which rank clusters."""
        count, every = len(self.sizes), [self, *others]
        codes = [
            np.where(own.codes < count, own.codes + k * count, len(every) * count)
            for k, own in enumerate(every)
        ]
        shares, kinds = [own.shares for own in every], [own.kinds for own in every]
        return replace(
            self,
            sizes=tuple(size for own in every for size in own.sizes),
            codes=np.concatenate(codes),
            shares=np.concatenate([np.ones(self.rows) if s is None else s for s in shares]),
            rankings=len(every),
            kinds=np.concatenate([np.zeros(count, np.intp) if k is None else k for k in kinds]),
        )

    def cluster_counts(self, groups: Indices) -> Floats:
        """Of those of these groups that rank the user's clusters."""
        if self.kinds is None:
            return np.zeros(0)
        own = groups[self.kinds[groups] == 1]
        return np.asarray(np.bincount(self.codes, self.shares, len(self.sizes))[own].round())

    def _with_codes(self, codes: Indices) -> "Groups":
        sizes = np.bincount(codes, minlength=len(self.sizes))[: len(self.sizes)]
        return replace(self, sizes=tuple(sizes.tolist()), codes=codes)

    def without(self, rows: Indices) -> "Groups":
        """These rows move to one more group, which no new row can be in."""
        codes = self.codes.copy()
        codes[rows] = len(self.sizes)
        return self._with_codes(codes)

    def distinct(self, originals: Indices) -> "Groups":
        """With only the rows that are their own ``originals``."""
        kept, of_given = np.unique(originals, return_inverse=True)
        if len(kept) == len(originals):
            return self
        return replace(self._with_codes(self.codes[kept]), of_given=of_given)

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
        codes = label_codes(labels, self.labels, "groups", or_text=True)
        if (codes < 0).any():
            row = int(np.argmin(codes))
            raise RowError(
                f"groups has the unseen group {cells_of(labels[[row]])[0]!r} in",
                row,
                f". A set needs training rows from its group. {known_groups(self.labels)}",
            )
        return codes


def _read_labels(groups: Any, rows: int, what: str) -> tuple[tuple[Any, ...] | None, Indices]:
    if groups is None:
        return None, np.zeros(rows, dtype=np.intp)
    column = as_column(groups, what, rows, "the training data")
    labels = tuple(distinct_labels(column))
    return labels, label_codes(column, labels, what)


def read_groups(
    groups: Any,
    rows: int,
    index: Any = None,
    by_class: tuple[Floats, int] | None = None,
    what: str = "groups",
) -> Groups:
    """``by_class`` is y and the number of classes."""
    warn_if_reordered(index, groups, what, "the training rows")
    labels, codes = _read_labels(groups, rows, what)
    classes = 0
    if by_class is not None:
        classes = by_class[1]
        codes = codes * classes + by_class[0].astype(np.intp)
    sizes = np.bincount(codes, minlength=len(labels or [0]) * max(classes, 1))
    return Groups(labels, tuple(sizes.tolist()), codes, index, classes)


def read_clusters(clusters: Any, X: Any, groups: Groups) -> Groups:
    """``clusters`` has a label for each training row, or names a column of X."""
    labels = clusters if group_column(clusters, X, "clusters") is None else X[clusters]
    members = read_groups(labels, groups.rows, groups.index, what="clusters")
    pairs = np.column_stack([members.codes, groups.codes // max(groups.classes, 1)])
    if groups.labels is not None and len(np.unique(pairs, axis=0)) == len(groups.labels):
        raise ValueError(
            "Each of the groups lies within one of the clusters, so a new cluster would have no "
            "group to be ranked in. Leave groups out, or use groups that hold several clusters."
        )
    return members


def as_labels(labels: list[Any] | None) -> Array | None:
    """Saved labels, as an array in which each keeps its own type."""
    return None if labels is None else np.fromiter(labels, object, len(labels))


def places_by_group(codes: Indices) -> Indices:
    """Each training row's place once the rows are sorted by group."""
    return np.argsort(np.argsort(codes, kind="stable"))


def group_column(groups: Any, X: Any, what: str = "groups") -> str | None:
    """The column of X that ``groups`` names, where it is a name."""
    if not isinstance(groups, str):
        return None
    if groups not in (X.columns if is_frame(X) else X if isinstance(X, Mapping) else ()):
        raise ValueError(f"{what}={groups!r} is not a column of X.")
    return groups


def split_outcome(X: Any, y: Any) -> tuple[Any, Any]:
    """Where y names a column of X: the other columns, and that one."""
    if group_column(y, X, "y") is None:
        return X, y
    others = [name for name in (X.columns if is_frame(X) else X) if name != y]
    return X[others] if is_frame(X) else {name: X[name] for name in others}, X[y]
