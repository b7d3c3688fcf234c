"""The predictor that from_data returns."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_column, frozen, is_missing
from cbma._input.choices import OutcomeRange, Score
from cbma._input.frames import as_named_rows, index_of, is_frame, read_frame, spelling_hint
from cbma._input.labels import Hashes, cell_key, cells_of, hash_label
from cbma._input.weights import from_evidence
from cbma._io.codec import UnsaveableError
from cbma._io.schema import Record
from cbma._results.diagnostics import LeftOut, warn_of_input
from cbma._runtime.call import ask_rows
from cbma._runtime.options import Options, Resources, spelled_out
from cbma._runtime.resources import resolve_threads
from cbma._runtime.rows import NewRows
from cbma._tabular.classification import Classification, OrderedRegression
from cbma._tabular.explanations import (
    EFFECT_ROWS,
    Predict,
    column_values,
    partial_dependence,
    total_effects,
)
from cbma._tabular.fit import Fit, TableRows
from cbma._tabular.regression import Regression, fit_regression
from cbma._tabular.training import NEW, Arguments, Training, cluster_keys
from cbma._tabular.unusual import Familiar, flag_rows
from cbma.predictor import Predictor

if TYPE_CHECKING:
    import pandas


class DataPredictor(Predictor):
    """The ``Predictor`` that ``from_data`` returns."""

    _fit: Fit
    _given: Arguments
    _familiar: Familiar

    def __init__(self, training: Training, n_threads: int | None, cache: Any = None) -> None:
        """``cache`` is that of an earlier fit to the same rows."""
        given, threads = training.given, resolve_threads(n_threads)
        fit: Fit = (
            fit_regression(
                OrderedRegression if given.ordered else Regression, training, threads, cache
            )
            if given.classes is None or given.ordered
            else Classification(training, training.fixed, given.score, training.groups, threads)
        )
        names = [name for own in fit.covariances for name in own.model_names(fit.responses)]
        priors = np.concatenate([own.log_priors for own in fit.covariances])
        super().__init__(
            from_evidence(names, fit.log_evidence, priors.repeat(len(fit.responses))),
            fit.groups,
            given.score,
            OutcomeRange.of(given.y, 0.0 if given.outcome == "count" else -np.inf, given.bounds),
            n_threads,
            _fit=fit,
            _given=given,
            _familiar=Familiar.of(training.cells, training.scaling, len(given.table.names)),
            _group_column=given.group_column,
        )

    def _record(self) -> Record:
        if self._given.table.derive is not None:
            raise UnsaveableError(
                "This holds your estimator, which cannot be saved, since loading runs no code from "
                "the file. Pickle the predictor, as you would the estimator."
            )
        arguments = self._given.for_record() | {"n_threads": self._n_threads}
        return Record("from_data", arguments, getattr(self._fit, "cache", None))

    def _with_score(self, score: Score) -> Self:
        """Nothing is learned again."""
        training = replace(self._fit.training, given=replace(self._given, score=score))
        return type(self)(training, self._n_threads, getattr(self._fit, "cache", None))

    def _named_clusters(self, new: Any, count: int) -> tuple[Indices, Hashes]:
        """Each row's code; and a hash of its label, or 0 where it has none."""
        clusters, seeds = self._given.clusters, np.zeros(count, np.uint64)
        assert clusters is not None
        frame: Any = clusters.column and as_named_rows(new, self._given.table.names, "new")
        if not is_frame(frame) or clusters.column not in frame.columns:
            return np.full(count, NEW), seeds
        codes = clusters.codes_of(labels := as_column(frame[clusters.column], "new"))
        unseen = cells_of(labels[codes == NEW])
        seeds[codes == NEW] = [0 if is_missing(c) else hash_label(cell_key(c)) for c in unseen]
        return codes, seeds

    def _read(self, new: Any, y_grid: Any, models: Sequence[int | None]) -> NewRows:
        training, table, clusters = self._fit.training, self._given.table, self._given.clusters
        cells, warning = table.read(new, "new")
        warnings = warning, self._familiar.warning(cells, table.names, training.cluster_columns)
        new_in, seeds = np.full(len(cells), -1), np.zeros(len(cells), np.uint64)
        # Where a row is new in several columns, the first of them has the last word.
        for column, known in reversed(training.cluster_columns.items()):
            own = cluster_keys(cells, column)
            if (is_new := known.take(known.searchsorted(own), mode="clip") != own).any():
                new_in[is_new], seeds[is_new] = column, own[is_new]
        if clusters is not None:
            codes, named = self._named_clusters(new, len(cells))
            cells, is_new = clusters.beside(cells, codes), codes == NEW
            new_in[is_new], seeds[is_new] = training.named_column, named[is_new]
        rows = TableRows(self._fit, cells, new_in if new_in.max(initial=-1) >= 0 else None, seeds)
        rows.warning = " ".join(filter(None, warnings)) or None
        return self._labelled(rows, new)

    @property
    def set_aside(self) -> Indices:
        """The positions of the training rows whose y was left out as an outlier."""
        outliers, of_given = self._fit.outliers, self._groups.of_given
        return frozen(outliers if of_given is None else np.flatnonzero(np.isin(of_given, outliers)))

    @property
    def classes(self) -> Array:
        """(C,) the training rows' labels, sorted or in y's order. Only for ``outcome="class"``."""
        if self._given.classes is None:
            raise AttributeError(
                f'Classes need outcome="class", but y was read as a {self._given.outcome}.'
            )
        return frozen(self._given.classes)

    def _class_labels(self) -> Array | None:
        return self._given.classes

    def _point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        return self._fit.point(kind, model)

    def _sampler(self, model: int | None) -> Callable[..., Floats]:
        return self._fit.sampler(model)

    def _left_out(self) -> LeftOut:
        return self._fit.left_out()

    @spelled_out
    def predict_proba(
        self, new: Any, *, model: Hashable | None = None, **options: Unpack[Resources]
    ) -> Floats:
        """Each class's probability, calibrated on the training rows. It has no guarantee.

        The arguments are described under ``Predictor``.

        Returns
        -------
        (m, C) array
            In the order of ``classes``.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_data(range(40), ["low"] * 20 + ["high"] * 20)
        >>> fit.classes.tolist(), fit.predict_proba([35]).round().tolist()
        (['high', 'low'], [[1.0, 0.0]])
        """
        ask = operator.methodcaller("probabilities", position := self._position(model))
        return self._predictions(new, position, ask, len(self.classes), Options(**options))

    def summary(self, by: str | None = None) -> "pandas.DataFrame":
        """The models, most probable first; or their totals ``by`` "kind" or "response".

        Returns
        -------
        pandas.DataFrame
            Each model's probability, log evidence, kind and response, and the total probability
            of that kind and of that response. With ``by``, those totals alone.

        Examples
        --------
        >>> import cbma
        >>> homes = {"area": range(40, 100), "town": ["Ely", "Rye"] * 30}
        >>> fit = cbma.from_data(homes, [3 * area + area % 7 for area in homes["area"]])
        >>> fit.summary(by="kind")["probability"].round(2).to_dict()
        {'learned': 1.0}
        """
        if by not in (None, "kind", "response"):
            raise ValueError(f"by must be None, 'kind' or 'response', not {by!r}.")
        kinds = [own.kind for own in self._fit.covariances for _ in own.signals]
        responses = self._fit.responses
        table = self._summary(
            {"kind": np.repeat(kinds, len(responses)), "response": responses * len(kinds)}
        )
        if by is not None:
            totals = table.groupby(by)[["probability"]].sum()
            return totals.sort_values("probability", ascending=False)
        for label in ("kind", "response"):
            table[f"{label}_probability"] = table.groupby(label)["probability"].transform("sum")
        return table

    def _on_cells(self, ask: Callable[[Any], Floats]) -> Predict:
        classes, options = self._class_labels(), Options(progress=False)
        shared = ask, 1 if classes is None else len(classes), self._threads(options), options
        return lambda cells: ask_rows(TableRows(self._fit, cells), *shared)

    @property
    def _named_columns(self) -> list[Hashable]:
        """Those of the models' columns that are columns of X."""
        clusters = self._given.clusters
        return self._fit.training.names if clusters and clusters.column else self._given.table.names

    def importance(self) -> "pandas.Series":
        """Each column's share of what the fit explains, alone or together with other columns.

        It is how much the predictions change once the column's cells are taken from other training
        rows. Columns that repeat one another split their share.

        Returns
        -------
        pandas.Series
            By column, greatest first. The shares sum to 1, unless no column changes anything.

        Examples
        --------
        >>> import cbma
        >>> homes = {"area": range(40, 100), "town": ["Ely", "Rye"] * 30}
        >>> fit = cbma.from_data(homes, [3 * area + area % 7 for area in homes["area"]])
        >>> fit.importance().round(1).to_dict()
        {'area': 1.0, 'town': 0.0}
        """
        import pandas

        training, table, names = self._fit.training, self._given.table, self._named_columns
        predict = self._on_cells(self._fit.explained)
        effects = total_effects(predict, training.cells, training.order, len(names))
        shares = dict.fromkeys(table.labels, 0.0) | dict(
            zip(names, effects / (effects.sum() or 1), strict=True)
        )
        index = pandas.Index(list(shares), name="column", tupleize_cols=False)
        series = pandas.Series(list(shares.values()), index, name="importance")
        return series.sort_values(ascending=False, kind="stable")

    def effect(
        self, column: Hashable, values: Any = None, *, kind: str | None = None
    ) -> "pandas.DataFrame":
        """The prediction along one column, averaged over the training rows (up to 1,000 of them).

        Parameters
        ----------
        column : name
            Of a column of X. Those of an array are "x0", "x1" and so on.
        values : (V,), optional
            What to put in that column. By default its levels, or up to 25 numbers that span it.
        kind : "mean" or "median", optional
            As for ``predict``.

        Returns
        -------
        pandas.DataFrame
            A row for each value, with ``predicted`` in y's units. For classes that is the likeliest
            label, and each class has a column of its probability.

        Examples
        --------
        >>> import cbma
        >>> homes = {"area": range(40, 100), "town": ["Ely", "Rye"] * 30}
        >>> fit = cbma.from_data(homes, [3 * area + area % 7 for area in homes["area"]])
        >>> fit.effect("area", [50, 90])["predicted"].round(-1).tolist()
        [150.0, 270.0]
        """
        import pandas

        names, classes, kind = self._named_columns, self._class_labels(), self._read_kind(kind)
        if self._given.table.derive is not None:
            raise ValueError(
                "effect cannot see a column's part in the estimator's prediction. Use "
                "sklearn.inspection.partial_dependence on an AutoCBMARegressor."
            )
        if column not in names:
            raise ValueError(
                f"column={column!r} is not one that the models use: {names[:20]}."
                + spelling_hint(column, names)
            )
        shown, cells = column_values(self._given, column, values)
        point = self._point(kind, None)
        ask = self._fit.explained if classes is not None else lambda c: self._range.clip(point(c))
        rows = self._fit.training.cells.take(self._fit.training.order[:EFFECT_ROWS])
        means = partial_dependence(self._on_cells(ask), rows, names.index(column), cells)
        index = pandas.Index(shown, name=column, tupleize_cols=False)
        if classes is None:
            return pandas.DataFrame({"predicted": means[:, 0]}, index)
        frame = pandas.DataFrame(means, index, classes)
        frame.insert(0, "predicted", classes[means.argmax(axis=1)], allow_duplicates=True)
        return frame

    def unusual(self, new: Any) -> "pandas.DataFrame":
        """Which of the rows ``new`` have a cell that is unlike the training rows'.

        That is a number far outside their range, a level that they lack, or a gap in a column that
        they fill. Such a row still gets a set, but it may cover less than promised.

        Returns
        -------
        pandas.DataFrame
            For each row, ``unusual``; and where that is True, the ``column`` and the ``reason``.

        Examples
        --------
        >>> import cbma
        >>> homes = {"area": range(40, 100), "town": ["Ely", "Rye"] * 30}
        >>> fit = cbma.from_data(homes, [3 * area + area % 7 for area in homes["area"]])
        >>> fit.unusual({"area": [90, 90], "town": ["Ely", "Elly"]})["reason"].iloc[1]
        "has the unseen level 'Elly'. Is it 'Ely'?"
        """
        if self._partition(new, None) is not None:
            raise TypeError("unusual needs new in memory. For Dask, use new.map_partitions.")
        given, new = self._given, read_frame(new)
        cells, warning = given.table.read(new, "new")
        warn_of_input(warning)
        index = index_of(new, len(cells))
        return flag_rows(self._familiar, given.table, given.cells, new, cells, index)


def restore_data(record: Record, trusted: bool) -> DataPredictor:
    training = Training.of(Arguments.of_record(record.arguments))
    return DataPredictor(training, record.arguments["n_threads"], record.cache)
