"""from_data's training rows once they are read, and the models that they call for."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_column, as_finite_column, require_finite
from cbma._input.groups import Groups, as_labels, read_groups
from cbma._results.diagnostics import warn_of_doubt
from cbma._scores import Score, read_table_score
from cbma._storage.records import Record
from cbma._warnings import InputWarning, warn
from cbma.tabular._clusters import NEW, Clusters, cluster_columns
from cbma.tabular._copies import Copies, find_copies
from cbma.tabular._covariances import LANDMARKS, room_for_effects
from cbma.tabular._explanations import spread_values
from cbma.tabular._learning.covariance import LEARNED_LANDMARKS
from cbma.tabular._learning.subsample import choose_subsample
from cbma.tabular._outcomes import OUTCOMES
from cbma.tabular._reading.column import Rule
from cbma.tabular._reading.hashes import hash_label
from cbma.tabular._reading.labels import as_level, shown_level
from cbma.tabular._reading.table import Cells, Table, column_of
from cbma.tabular._scaling.landmarks import choose_landmarks
from cbma.tabular._scaling.scaling import Scaling
from cbma.tabular._space import Space, TableOutcome

_AS_THEY_ARE = ("group_column", "widen", "set_aside", "learn")
_FEWEST_ROWS = 3
# Past this many rows times landmarks, which take over a gigabyte, there are fewer landmarks.
_LANDMARK_CELLS = 6e7


@dataclass(frozen=True)
class Training:
    """All that a fit needs."""

    table: Table
    cells: Cells
    reference: Cells | None
    outcome: TableOutcome
    y: Floats
    groups: Groups
    #: The column of X that held the groups, if any.
    group_column: Hashable | None
    clusters: Clusters | None
    score: Score
    widen: bool
    set_aside: bool
    learn: bool

    def __post_init__(self) -> None:
        if len(self.y) < _FEWEST_ROWS:
            raise ValueError(
                f"from_data needs {_FEWEST_ROWS} rows or more, but X has {len(self.y)}."
            )
        self.outcome.check(self.y, self.score)

    @property
    def names(self) -> list[Hashable]:
        """Of the columns that the models see: the table's, and then that of any clusters."""
        own = [] if self.clusters is None else [self.clusters.column or "the clusters"]
        return [*self.table.names, *own]

    @property
    def named_columns(self) -> list[Hashable]:
        """Those of ``names`` that are columns of X."""
        return self.names if self.clusters and self.clusters.column else self.table.names

    def column_values(self, label: Hashable, values: Any) -> tuple[Any, Array]:
        """Some values of a column as the user knows them, and as the models do."""
        table, clusters = self.table, self.clusters
        if values is not None and not len(as_column(values, "values")):
            raise ValueError("values is empty.")
        values = values if values is None or np.ndim(values) else [values]
        if clusters is not None and label == clusters.column:
            values = as_labels(list(clusters.members.labels or ())) if values is None else values
            return values, clusters.hashes[clusters.codes_of(values)]
        if values is not None:
            cells, doubt = table.read_column(label, values, "values")
            warn_of_doubt(doubt and f"values {doubt}")
            if label not in table.levels_of:
                require_finite(np.where(np.isnan(cells), 0, cells), "values")
            return as_column(values, "values"), cells
        if label in table.levels_of:
            known = table.levels_of[label]
            levels = sorted(known, key=lambda own: (type(own).__name__, own is None or own))
            return as_labels(list(map(shown_level, levels))), np.array(
                [known[own] for own in levels], np.uint64
            )
        numbers = spread_values(column_of(self.cells, table.names.index(label)))
        return table.shown(label, numbers), numbers

    @functools.cached_property
    def _modelled(self) -> Cells:
        """Every training row, as the models see it."""
        clusters = self.clusters
        return (
            self.cells if clusters is None else clusters.beside(self.cells, clusters.members.codes)
        )

    @functools.cached_property
    def copies(self) -> Copies | None:
        return find_copies(self._modelled, self.names, self.y, self.groups.codes)

    @functools.cached_property
    def _originals(self) -> Indices:
        """The row that stands for each. With ``reference`` nothing may depend on y, so all stay."""
        if self.copies is None or self.reference is not None:
            return np.arange(len(self.y))
        return self.copies.originals

    @functools.cached_property
    def distinct(self) -> Indices | slice:
        kept = np.unique(self._originals)
        return kept if len(kept) < len(self.y) else slice(None)

    def _learn_scaling(self, cells: Cells, reference: Cells | None) -> Scaling:
        is_date = self.table.is_date
        own = Scaling.of(cells, cells, is_date, room_for_effects(len(cells)))
        if reference is None:
            return own
        if len(reference) < 2:
            raise ValueError(
                f"reference needs 2 rows or more to give a scale, not {len(reference)}."
            )
        with np.errstate(invalid="ignore"):
            varies = np.fmax.reduce(reference.numbers) > np.fmin.reduce(reference.numbers)
        if len(lost := np.flatnonzero(np.isfinite(own.numbers.spread) & ~varies)):
            warn(
                InputWarning,
                f"The columns {[self.table.names[j] for j in lost]} vary in X but not in "
                "reference, which so gives them no scale, and the models make little use of them. "
                "Add rows to reference in which they differ.",
            )
        return Scaling.of(reference, cells, is_date, room_for_effects(len(cells)))

    def _subsample(self, cells: Cells, y: Floats, groups: Groups) -> Indices:
        """With ``reference``, coverage is guaranteed. So the subsample is not ranked, which only a
        long table can afford."""
        guaranteed, is_short = self.reference is not None, room_for_effects(len(cells)) is None
        if not (self.learn and self.outcome.learns) or (guaranteed and is_short):
            return np.zeros(0, dtype=np.intp)
        return choose_subsample(cells, self.names, y, groups if guaranteed else None)

    def space(self) -> Space:
        """Not yet fitted."""
        cells, y, names = self._modelled.take(self.distinct), self.y[self.distinct], self.names
        reference, groups = self.reference, self.groups.distinct(self._originals)
        if self.clusters is not None and reference is not None:
            reference = self.clusters.beside(reference, NEW)
        scaling, subsample = (
            self._learn_scaling(cells, reference),
            self._subsample(cells, y, groups),
        )
        marked = cells if reference is None else reference
        # The fixed space takes the first of these, and tells by one more whether they are all.
        count = min(LEARNED_LANDMARKS, max(int(_LANDMARK_CELLS / len(cells)), LANDMARKS + 1))
        return Space(
            outcome=self.outcome,
            scaling=scaling,
            labels=list(map(str if len(set(map(str, names))) == len(names) else repr, names)),
            cells=cells,
            landmarks=choose_landmarks(marked, names, count)
            if room_for_effects(len(cells))
            else None,
            own_landmarks=self.reference is None,
            subsample=subsample,
            y=y,
            groups=groups if reference is None else groups.without(subsample),
            cluster_columns=cluster_columns(cells, self.table) if reference is None else {},
            named_column=None if self.clusters is None else len(self.table.names),
            score=self.score,
            widen=self.widen,
            set_aside=self.set_aside,
        )

    def as_arguments(self) -> dict[str, Any]:
        """For a saved record. Levels are stored by their places, and not by their hashes."""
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
            "outcome": self.outcome.name,
            "y": self.y,
            "classes": self.outcome.classes,
            "score": self.score.name,
            "by_class": self.groups.classes > 0,
            "clusters": self.clusters and self.clusters.members.of_training_rows,
            "cluster_column": self.clusters and self.clusters.column,
            **{name: getattr(self, name) for name in _AS_THEY_ARE},
        }

    @classmethod
    def of_record(cls, record: Record) -> "Training":
        given = record.arguments
        y, classes = as_finite_column(given["y"], "y"), given["classes"]
        listed = [list(map(as_level, own)) for own in given["X's levels"]]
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

        outcome, score = OUTCOMES[given["outcome"]](classes), read_table_score(given["score"])
        # Before y is used as a place among the classes.
        outcome.check(y, score)
        by_class = (y, len(classes)) if given["by_class"] and outcome.values.classes else None
        members = read_groups(as_labels(given["clusters"]), len(y), what="clusters")[0]
        return cls(
            clusters=Clusters(members, given["cluster_column"]) if members.labels else None,
            table=table,
            cells=rows(given["X"]),
            reference=None if given["reference"] is None else rows(given["reference"]),
            groups=read_groups(as_labels(given["groups"]), len(y), given["index"], by_class)[0],
            y=y,
            **{name: given[name] for name in _AS_THEY_ARE},
            outcome=outcome,
            score=score,
        )
