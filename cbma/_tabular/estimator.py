"""The user's own estimator, whose predictions are more columns of the table.

A training row's come from a clone that never saw it, and a new row's are the clones' mean. A new
row of a known cluster gets only the clone that never saw that cluster, as its training rows did.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats, Indices, as_array, as_finite_column, library_of
from cbma._input.frames import (
    as_named_rows,
    as_pandas,
    as_pandas_column,
    is_frame,
    require_columns,
    shape_rows,
)
from cbma._input.labels import cells_of, label_codes
from cbma._tabular.columns import Rule
from cbma._tabular.table import Cells
from cbma._tabular.training import NEW, Clusters, Training
from cbma._version import require

# As in scikit-learn's cross-validation and stacking.
_FOLDS = 5


def is_classifier(estimator: Any) -> bool:
    """CatBoost's classes lack the tags that scikit-learn asks for."""
    if not (hasattr(estimator, "predict") and hasattr(estimator, "get_params")):
        raise TypeError(
            f"estimator must be a scikit-learn regressor or classifier, not {estimator!r}."
        )
    if hasattr(estimator, "predict_proba") or not hasattr(estimator, "__sklearn_tags__"):
        return hasattr(estimator, "predict_proba")
    return bool(require("sklearn.base", "sklearn").is_classifier(estimator))


def _clone(estimator: Any) -> Any:
    """CatBoost copies its list of cat_features, for which scikit-learn's clone refuses it."""
    if library_of(estimator) == "catboost":
        return type(estimator)(**estimator.get_params())
    return require("sklearn.base", "sklearn").clone(estimator)


def _take(X: Any, rows: Any) -> Any:
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


def _native(X: Any) -> Any:
    return X.to_native() if hasattr(X, "to_native") and not hasattr(X, "iloc") else X


@dataclass(frozen=True)
class Clones:
    estimator: Any
    #: The distinct training rows as they were given, their y, and their canonical order.
    X: Any
    y: Array
    order: Indices
    #: For a classifier.
    classes: Array | None
    fitted: tuple[Any, ...] = ()
    #: Where folds follow the user's clusters, those, and each one's fold.
    clusters: Clusters | None = None
    cluster_folds: Indices | None = None

    @property
    def is_frozen(self) -> bool:
        return type(self.estimator).__name__ == "FrozenEstimator"

    def _predict(self, fitted: Any, X: Any) -> Floats:
        """(m, 1), or a classifier's (m, C) probabilities."""
        if self.classes is None:
            found = as_finite_column(fitted.predict(_native(X)), "The estimator's prediction")
            return found[:, None]
        labels, chances = cells_of(self.classes), np.zeros((len(X), len(self.classes) + 1))
        if hasattr(fitted, "predict_proba"):
            places = label_codes(np.asarray(fitted.classes_), labels, None)
            chances[:, places] = fitted.predict_proba(_native(X))
        else:
            places = label_codes(np.ravel(fitted.predict(_native(X))), labels, None)
            chances[np.arange(len(X)), places] = 1
        return chances[:, :-1]

    def cross_fit(self, codes: Indices | None) -> tuple["Clones", Floats, Indices]:
        """With folds that keep these clusters whole. Also each row's predictions, and its fold."""
        order, folds = self.order, np.zeros(len(self.y), np.intp)
        if self.is_frozen:
            return (
                replace(self, fitted=(self.estimator,)),
                self._predict(self.estimator, self.X),
                folds,
            )
        if codes is None:
            dealt = (
                order if self.classes is None else order[np.argsort(self.y[order], kind="stable")]
            )
            folds[dealt] = np.arange(len(order)) % _FOLDS
        else:
            _, first, places = np.unique(codes[order], return_index=True, return_inverse=True)
            folds[order] = first.argsort().argsort()[places] % _FOLDS
        if not folds.any():
            raise ValueError("estimator needs two clusters or more, to predict each from others.")
        fitted = []
        predicted = np.empty((len(order), 1 if self.classes is None else len(self.classes)))
        for fold in range(folds.max() + 1):
            seen, unseen = order[folds[order] != fold], order[folds[order] == fold]
            fitted.append(own := _clone(self.estimator))
            own.fit(_native(_take(self.X, seen)), self.y[seen])
            predicted[unseen] = self._predict(own, _take(self.X, unseen))
        return replace(self, fitted=tuple(fitted)), predicted, folds

    def _as_given(self, rows: Any, what: str) -> Any:
        """In the form of X."""
        if not is_frame(self.X):
            return shape_rows(as_array(rows, what), self.X.shape[1:], what)
        names = list(self.X.columns)
        if is_frame(rows := as_named_rows(rows, names, what)):
            require_columns(tuple(rows.columns), names, what)
        else:
            table = shape_rows(np.array(rows, dtype=object), (len(names),), what)
            rows = as_named_rows(dict(zip(names, table.T.tolist(), strict=True)), names, what)
        if type(_native(rows)) is type(_native(self.X)) and not hasattr(rows, "iloc"):
            return rows[names]
        if not hasattr(self.X, "iloc"):
            import narwhals

            cells = {name: as_array(rows[name], what).tolist() for name in names}
            return narwhals.from_dict(cells, self.X.schema, backend=self.X.implementation)
        frame = as_pandas(rows[names], what).copy(deep=False)
        for name, dtype in self.X.dtypes.items():
            if dtype == "category" and frame[name].dtype != dtype:
                frame[name] = as_pandas_column(frame[name], self.X[name])
        return frame

    def __call__(self, rows: Any, what: str) -> Floats:
        if not len(X := self._as_given(rows, what)):
            return np.empty((0, 1 if self.classes is None else len(self.classes)))
        each = np.array([self._predict(own, X) for own in self.fitted])
        if self.clusters is None or self.clusters.column is None or self.cluster_folds is None:
            return np.asarray(each.mean(axis=0))
        codes = self.clusters.codes_of(X[self.clusters.column])
        own = each[self.cluster_folds[codes], np.arange(len(codes))]
        return np.where((codes == NEW)[:, None], each.mean(axis=0), own)


def with_estimator(training: Training, estimator: Any, X: Any) -> Training:
    """``X`` is as it was given, less any column of y."""
    given, table = training.given, training.given.table
    classes = given.classes if is_classifier(estimator) else None
    if (classes is None) == is_classifier(estimator) or not (
        classes is given.classes or given.ordered
    ):
        wanted = "regressor" if given.classes is None else "classifier"
        raise TypeError(f"y was read as a {given.outcome}, so estimator must be a {wanted}.")
    if given.reference is not None:
        raise ValueError("estimator learns from y, which voids reference's guarantee. Pass one.")
    originals = np.arange(len(given.y)) if training.copies is None else training.copies.originals
    kept, copies = np.unique(originals, return_inverse=True)
    X = X if is_frame(X) else shape_rows(as_array(X, "X"), (len(table.labels),), "X")
    y = training.y if classes is None else classes[training.y.astype(np.intp)]
    clones = Clones(estimator, _take(X, kept), y, training.order, classes)
    members = None if given.clusters is None else given.clusters.members.codes
    clones, predicted, folds = clones.cross_fit(None if members is None else members[kept])
    if members is not None:
        by_cluster = np.zeros(members.max() + 1, np.intp)
        by_cluster[members[kept]] = folds
        clones = replace(clones, clusters=given.clusters, cluster_folds=by_cluster)
    added = (
        ["the estimator"]
        if classes is None
        else [f"the estimator's {c!r}" for c in cells_of(classes)]
    )
    if clash := set(added) & set(table.labels):
        raise ValueError(f"X has a column named {clash.pop()!r}, as cbma's own is. Rename it.")
    rules = (*table.rules, *[Rule("numbers")] * len(added))
    table = replace(
        table, labels=(*table.labels, *added), rules=rules, derived=len(added), derive=clones
    )
    cells = Cells(np.hstack([given.cells.numbers, predicted[copies]]), given.cells.levels)
    return Training.of(replace(given, table=table, cells=cells), training)
