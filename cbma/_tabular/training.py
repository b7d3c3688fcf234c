"""from_data's arguments once they are read, and its training rows as the models see them.

A row of a new cluster has no others of its kind to be predicted from. So it is ranked in a fit of
its own, where each training row is scored given the other clusters only.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_column, as_finite_column, require_finite
from cbma._input.choices import Score, read_table_score
from cbma._input.groups import Groups, as_labels, read_groups
from cbma._input.labels import Hashes, cell_key, hash_label, label_codes
from cbma._tabular.columns import Rule
from cbma._tabular.copies import Copies, find_copies
from cbma._tabular.covariance import (
    FIXED_INDUCING_POINTS,
    INDUCING_POINTS,
    Covariance,
    fixed_covariances,
)
from cbma._tabular.outcome import check_outcome
from cbma._tabular.scaling import Scaled, Scaling
from cbma._tabular.table import Cells, Table, choose_inducing_points, column_of, shuffled
from cbma._warnings import InputWarning, warn

#: The code of a cluster that the training rows lack.
NEW = -1
# The jackknife corrects for a row's part in learning, but not for its whole cluster's. Columns
# that describe the clusters are in effect learned from one row of each. On simulated subjects, 90%
# sets covered 0.80 with half a cluster for each such column, 0.87 with one, and over 0.90 with two.
_CLUSTERS_A_COLUMN = 2
# A column's levels are clusters where there are enough for the default alpha, and where at most
# that share of the rows are alone in theirs. Those few already stand for new levels in a ranking.
_FEWEST_LEVELS, _ALONE = 9, 0.1
_AS_THEY_ARE = (
    "outcome",
    "classes",
    "group_column",
    "widen",
    "set_aside",
    "learn",
    "ordered",
    "bounds",
)
_FEWEST_ROWS = 3
#: Past this many rows a table is long, and a full covariance would take over a second to factor.
MOST_FULL_ROWS = 1500
# Past this many rows times inducing points, which take half a gigabyte, there are fewer points.
_INDUCING_CELLS = 5e7


def cluster_keys(cells: Cells, place: int) -> Hashes:
    column = column_of(cells, place)
    is_number = column.dtype.kind == "f"
    return (np.nan_to_num(column, nan=np.inf) + 0.0).view(np.uint64) + 1 if is_number else column


def cluster_columns(cells: Cells, table: Table) -> dict[int, Hashes]:
    """By its place, the levels of each column that holds clusters, those with the fewest first.
    Text that spells whole numbers is read as those, but may name subjects all the same."""
    found = {}
    for place, label in enumerate(table.names):
        rule, column = table.rule_of[label], column_of(cells, place)
        is_code = rule.kind == "numbers" and rule.from_text and not (column % 1 > 0).any()
        if rule.kind == "levels" or is_code:
            levels, sizes = np.unique(cluster_keys(cells, place), return_counts=True)
            if len(levels) >= _FEWEST_LEVELS and np.sum(sizes == 1) <= _ALONE * len(cells):
                found[place] = levels
    return dict(sorted(found.items(), key=lambda own: (len(own[1]), str(table.names[own[0]]))))


def _squares_within(numbers: Floats, levels: Indices, codes: Indices) -> Floats:
    """Each column's sum of squares about its clusters' means. For levels, their indicators'."""
    sizes, squares = np.bincount(codes), []
    for column in numbers.T:
        squares.append(np.square(column - (np.bincount(codes, column) / sizes)[codes]).sum())
    for column in levels.T:
        pairs, counts = np.unique((column + 1) * len(sizes) + codes, return_counts=True)
        squares.append(len(codes) - (counts**2 / sizes[pairs % len(sizes)]).sum())
    return np.array(squares)


def are_too_few_to_learn(rows: Scaled, codes: Indices, own_column: int) -> bool:
    """A column counts by the part of its variance that lies between the clusters, and a column of
    levels once for each but the first."""
    if (count := codes.max() + 1) == len(codes):
        return False
    numbers = rows.plain[:, ~rows.is_cycle[: rows.plain.shape[1]]]
    levels, width = rows.places[:, ~rows.is_cycle], numbers.shape[1]
    within = _squares_within(numbers, levels, codes) / (len(codes) - count)
    total = _squares_within(numbers, levels, np.zeros_like(codes)) / (len(codes) - 1)
    effects = np.append(np.ones(width), [len(np.unique(column)) - 1 for column in levels.T])
    effects[own_column + width * (own_column >= width)] = 0
    varies = total > 1e-12
    between = np.maximum(1 - within[varies] / total[varies], 0) @ effects[varies]
    return bool(count < _CLUSTERS_A_COLUMN * between.round(6))


@dataclass(frozen=True)
class Clusters:
    """Those that the user named."""

    members: Groups
    #: The column of X that held them, if any.
    column: str | None

    @functools.cached_property
    def hashes(self) -> Hashes:
        """By code. Where only small hashes get an effect, a new cluster fares as most do."""
        known = sorted(own := [hash_label(cell_key(label)) for label in self.members.labels or ()])
        return np.array([*own, known[len(known) // 2] + 1], dtype=np.uint64)

    def codes_of(self, labels: Any) -> Indices:
        """A missing label is that of a new cluster."""
        column = as_column(labels, f"Column {self.column!r}")
        return label_codes(column, self.members.labels or (), None, or_text=True)

    def beside(self, cells: Cells, codes: Indices | int) -> Cells:
        hashes = np.broadcast_to(self.hashes[codes], len(cells))
        return Cells(cells.numbers, np.column_stack([cells.levels, hashes]))


def room_for_effects(rows: int) -> int | None:
    """How many levels may have an effect, so that a fit's time and memory grow as the rows do."""
    return None if rows <= MOST_FULL_ROWS else int(np.clip(3e7 / rows, 400, 1400))


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """With every row that the user gave."""

    table: Table
    cells: Cells
    reference: Cells | None
    #: "number", "count" or "class". For the last, y holds places among the classes.
    outcome: str
    y: Floats
    classes: Array | None
    groups: Groups
    #: The column of X that held the groups, if any.
    group_column: Hashable | None
    clusters: Clusters | None
    score: Score
    widen: bool
    set_aside: bool
    learn: bool
    #: Whether the classes are fitted by their order; and the range that y can take, as given.
    ordered: bool
    bounds: Any

    def __post_init__(self) -> None:
        if len(self.y) < _FEWEST_ROWS:
            raise ValueError(
                f"from_data needs {_FEWEST_ROWS} rows or more, but X has {len(self.y)}."
            )
        check_outcome(self.outcome, self.y, self.classes, self.score.by_tails and not self.ordered)

    def for_record(self) -> dict[str, Any]:
        """Levels are stored by their places, and not by their hashes."""
        table = self.table

        def rows(cells: Cells | None) -> dict[str, Array] | None:
            if cells is None:
                return None
            places = np.empty(cells.levels.shape, dtype=np.int32)
            for j, known in enumerate(table.levels):
                hashes = np.array(list(known.values()), dtype=np.uint64)
                order = hashes.argsort()
                places[:, j] = order[hashes[order].searchsorted(cells.levels[:, j])]
            return {"numbers": cells.numbers, "levels": places}

        return {
            "columns": table.labels,
            "named": table.named,
            "rules": [vars(rule) for rule in table.rules],
            "X's levels": [list(known) for known in table.levels],
            "X": rows(self.cells),
            "reference": rows(self.reference),
            "index": self.groups.index,
            "groups": self.groups.of_training_rows,
            "y": self.y,
            "score": self.score.name,
            "by_class": self.groups.classes > 0,
            "clusters": self.clusters and self.clusters.members.of_training_rows,
            "cluster_column": self.clusters and self.clusters.column,
            **{name: getattr(self, name) for name in _AS_THEY_ARE},
        }

    @classmethod
    def of_record(cls, given: dict[str, Any]) -> "Arguments":
        y, classes = as_finite_column(given["y"], "y"), given["classes"]
        listed = [list(map(cell_key, own)) for own in given["X's levels"]]
        levels = tuple({level: hash_label(level) for level in own} for own in listed)
        rules = tuple(Rule(**rule) for rule in given["rules"])
        table = Table(tuple(given["columns"]), given["named"], rules, levels)

        def rows(stored: dict[str, Array]) -> Cells:
            numbers, places = stored["numbers"].astype(np.float64), stored["levels"]
            if (numbers.shape[1], len(places)) != (len(table.is_date), len(numbers)):
                raise ValueError("its rows do not fit its columns")
            require_finite(np.where(np.isnan(numbers), 0, numbers), "X")
            hashes = places.astype(np.uint64)
            for column, own in zip(hashes.T, listed, strict=True):
                column[:] = np.array(list(map(hash_label, own)), dtype=np.uint64)[column]
            return Cells(numbers, hashes)

        # Before y is used as a place among the classes.
        check_outcome(given["outcome"], y, classes, False)
        by_class = (y, len(classes)) if given["by_class"] and classes is not None else None
        members = read_groups(as_labels(given["clusters"]), len(y), what="clusters")
        return cls(
            clusters=Clusters(members, given["cluster_column"]) if members.labels else None,
            table=table,
            cells=rows(given["X"]),
            reference=None if given["reference"] is None else rows(given["reference"]),
            groups=read_groups(as_labels(given["groups"]), len(y), given["index"], by_class),
            score=read_table_score(given["score"]),
            y=y,
            **{name: given[name] for name in _AS_THEY_ARE},
        )


def _scaling(cells: Cells, reference: Cells | None, table: Table) -> Scaling:
    own = Scaling.of(cells, cells, table.is_date, room := room_for_effects(len(cells)))
    if reference is None:
        return own
    if len(reference) < 2:
        raise ValueError(f"reference needs 2 rows or more to give a scale, not {len(reference)}.")
    with np.errstate(invalid="ignore"):
        varies = np.fmax.reduce(reference.numbers) > np.fmin.reduce(reference.numbers)
    if len(lost := np.flatnonzero(np.isfinite(own.numbers.spread[: len(varies)]) & ~varies)):
        warn(
            InputWarning,
            f"The columns {[table.names[j] for j in lost]} vary in X but not in reference, which "
            "so gives them no scale, and the models make little use of them. Add rows to reference "
            "in which they differ.",
        )
    return Scaling.of(reference, cells, table.is_date, room)


@dataclass(frozen=True)
class Training:
    """One of each set of copies, with any clusters as one more column of levels."""

    given: Arguments
    copies: Copies | None
    #: Of the columns.
    names: list[Hashable]
    cells: Cells
    reference: Cells | None
    y: Floats
    groups: Groups
    scaling: Scaling

    @classmethod
    def of(cls, given: Arguments, like: "Training | None" = None) -> "Training":
        """``like`` has the same rows with fewer columns, and its copies stand."""
        cells, reference, names = given.cells, given.reference, given.table.names
        if (clusters := given.clusters) is not None:
            cells = clusters.beside(cells, clusters.members.codes)
            reference = None if reference is None else clusters.beside(reference, NEW)
            names = [*names, clusters.column or "the clusters"]
        y, groups = given.y, given.groups
        copies = like.copies if like else find_copies(cells, names, y, groups.codes)
        # With a reference nothing may depend on y, so all the copies stay.
        if copies is not None and reference is None:
            kept = np.unique(copies.originals)
            cells, y, groups = cells.take(kept), y[kept], groups.distinct(copies.originals)
        scaling = _scaling(cells, reference, given.table)
        return cls(given, copies, names, cells, reference, y, groups, scaling)

    @property
    def is_long(self) -> bool:
        return len(self.y) > MOST_FULL_ROWS

    @functools.cached_property
    def order(self) -> Indices:
        """A random one, which is the same whatever order the rows came in."""
        return shuffled(self.cells, self.names, self.y)

    @functools.cached_property
    def cluster_columns(self) -> dict[int, Hashes]:
        """By their places, the columns that were found to hold clusters."""
        return cluster_columns(self.cells, self.given.table) if self.reference is None else {}

    @property
    def named_column(self) -> int | None:
        """The place of the clusters that the user named."""
        return None if self.given.clusters is None else len(self.names) - 1

    def for_new_clusters(self, codes: Indices) -> "Training":
        """With any estimator's predictions from clones that never saw the row's cluster."""
        if not (count := self.given.table.derived):
            return self
        numbers = self.cells.numbers.copy()
        numbers[:, -count:] = self.given.table.derive.cross_fit(codes)[1]
        return replace(self, cells=Cells(numbers, self.cells.levels))

    def scaled(self, rows: Indices | slice) -> Scaled:
        return self.scaling(self.cells.take(rows))

    @functools.cached_property
    def inducing(self) -> Scaled | None:
        """Only a long table has any. They are training rows, or else rows of the reference."""
        if not self.is_long:
            return None
        # One more than a fixed covariance takes tells whether those are all that there are.
        count = np.clip(_INDUCING_CELLS // len(self.y), FIXED_INDUCING_POINTS + 1, INDUCING_POINTS)
        rows = self.cells if self.reference is None else self.reference
        return self.scaling(choose_inducing_points(rows, self.names, int(count)))

    @functools.cached_property
    def fixed(self) -> list[Covariance]:
        rows = self.scaling(self.cells if self.reference is None else self.reference)
        fixed = fixed_covariances(rows, self.is_long, self.given.classes is not None)
        is_few = self.inducing is not None and len(self.inducing) <= FIXED_INDUCING_POINTS
        return [replace(own, is_spanned=is_few and self.reference is None) for own in fixed]
