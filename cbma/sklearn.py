"""The exact predictors as scikit-learn estimators."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, Literal, Self, overload

import numpy as np

from cbma._conjugate.linear_fit import Prior
from cbma._input.arrays import Array, Floats
from cbma._input.choices import DEFAULT_SCORE, is_several
from cbma._input.frames import (
    as_named_rows,
    as_pandas,
    index_of,
    is_frame,
    read_frame,
    warn_if_reordered,
)
from cbma._linear.predictor import DEFAULT_PRIOR, from_linear
from cbma._runtime.options import Level, Levels
from cbma._tabular.from_data import from_data
from cbma._version import require
from cbma.sets import PredictionSets

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.metrics import r2_score  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

__all__ = ["AutoCBMAClassifier", "AutoCBMARegressor", "CBMARegressor"]


class _ScoreName(str):
    """The value of the parameter ``score``, which is also scikit-learn's method of that name."""

    estimator: Any

    def __call__(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        return float(r2_score(y, self.estimator.predict(X), sample_weight=sample_weight))


class _ScoreField:
    """``estimator.score`` equals the parameter, and called with X and y gives the usual R^2."""

    def __get__(self, estimator: Any, owner: type) -> Any:
        if estimator is None:
            return RegressorMixin.score
        name = _ScoreName(vars(estimator)["score"])
        name.estimator, name.__name__ = estimator, "score"  # type: ignore[attr-defined]
        return name

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)["score"] = str(value) if isinstance(value, _ScoreName) else value


def _dense(X: Any) -> Any:
    """A one-hot encoder's output is sparse, but the models are dense whatever the input."""
    return X.toarray() if hasattr(X, "toarray") else X


def _native(X: Any) -> Any:
    """scikit-learn knows the names of a pandas frame's columns, and not of every frame's."""
    frame = read_frame(X)
    return as_pandas(frame, "X") if is_frame(frame) else X


def _numbers(y: Array) -> Floats:
    return np.asarray(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"))


class _Estimator(BaseEstimator, ABC):
    alpha: Any
    groups: Any
    predictor_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @abstractmethod
    def _rows(self, X: Any, reset: bool) -> Any:
        """X as the predictor takes it, after scikit-learn's own checks."""

    @abstractmethod
    def _fit(self, rows: Any, y: Array, groups: Any) -> Any: ...

    def _options(self, constructor: Any, **given: Any) -> dict[str, Any]:
        """The parameters that it takes, unless they are ``given``."""
        own, taken = self.get_params(deep=False), inspect.signature(constructor).parameters
        return {name: value for name, value in own.items() if name in taken} | given

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        if hasattr(self, "feature_names_in_") and not hasattr(X, "columns"):
            X = as_named_rows(X, names := list(self.feature_names_in_), "X")
            X = X[names] if is_frame(X) and set(names) <= set(X.columns) else X
        return self._rows(X, reset=False)

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit the models to the rows ``X`` and their outcomes ``y``.

        ``groups`` gives each row's group, where the estimator's own does not name a column of them.

        Returns
        -------
        self
            The estimator, now fitted.
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        rows = self._rows(X, reset=True)
        warn_if_reordered(index_of(X, len(rows)), y, "y", "X")
        y = column_or_1d(y, warn=True)
        check_consistent_length(rows, y)
        self.predictor_ = self._fit(rows, y, self.groups if groups is None else groups)
        return self

    @overload
    def predict_set(
        self, X: Any, *, alpha: Level | None = None, **options: Any
    ) -> PredictionSets: ...
    @overload
    def predict_set(self, X: Any, *, alpha: Levels, **options: Any) -> list[PredictionSets]: ...
    def predict_set(
        self, X: Any, *, alpha: Any = None, bounds: Any = None, side: str = "both", **options: Any
    ) -> Any:
        """The sets for the rows ``X``, at the estimator's own ``alpha`` by default.

        ``bounds``, ``side`` and ``options`` such as ``groups`` are as for ``cbma.Predictor``.

        Returns
        -------
        cbma.PredictionSets
            Or a list of them, for several levels.
        """
        rows, alpha = self._new_rows(X), self.alpha if alpha is None else alpha
        return self.predictor_.predict_set(rows, alpha=alpha, bounds=bounds, side=side, **options)


class _TakesTables(_Estimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _rows(self, X: Any, reset: bool) -> Any:
        if not is_frame(frame := read_frame(X)):
            options = {"dtype": None, "ensure_all_finite": False, "ensure_min_samples": 1 + reset}
            # Left to itself, NumPy turns a list's numbers into text where one cell is text.
            mixed = isinstance(X, list) and np.asarray(X).dtype.kind == "U"
            rows = np.array(X, dtype=object) if mixed else _dense(X)
            rows = validate_data(self, rows, reset=reset, **options)
            # The predictor would not expect the columns of groups or clusters in an array.
            names = getattr(self, "feature_names_in_", None)
            return rows if names is None else as_pandas(dict(zip(names, rows.T, strict=True)), "X")
        # New rows are matched by name, so their columns may be in any order.
        if reset or not hasattr(self, "feature_names_in_"):
            validate_data(self, _native(frame), reset=reset, skip_check_array=True)
        return frame


class _Regressor(RegressorMixin, _Estimator):
    score: Any = _ScoreField()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters by name, and with ``deep`` those of any ``estimator`` too.

        Returns
        -------
        dict
            Each parameter's value.
        """
        return {**super().get_params(deep), "score": vars(self)["score"]}

    @overload
    def predict(self, X: Any, *, return_interval: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: Any, *, return_interval: Literal[True]) -> tuple[Floats, Floats]: ...
    @overload
    def predict(self, X: Any, *, return_interval: bool) -> Floats | tuple[Floats, Floats]: ...
    def predict(self, X: Any, *, return_interval: bool = False) -> Any:
        """The averaged point prediction for each row of ``X``.

        Returns
        -------
        (m,) array
            With ``return_interval``, which a Pipeline passes on, that of ``predict_interval``.
        """
        if return_interval:
            return self.predict_interval(X)
        rows = self._new_rows(X)
        return self.predictor_.predict(rows)

    def predict_interval(
        self, X: Any, *, alpha: Any = None, bounds: Any = None, **options: Any
    ) -> tuple[Floats, Floats]:
        """Points and intervals for the rows ``X``, as in MAPIE, at one ``alpha`` or several.

        An interval is a set's hull. An empty set becomes the point prediction alone, since interval
        metrics refuse NaN; ``predict_set`` gives the sets as they are, and explains ``bounds``
        and ``options``.

        Returns
        -------
        points : (m,) array
            The point predictions.
        intervals : (m, 2, levels) array
            Each row's lower and upper end, at each level.
        """
        points, alpha = self.predict(X), self.alpha if alpha is None else alpha
        by_level = self.predict_set(
            X, alpha=list(alpha) if is_several(alpha) else [alpha], bounds=bounds, **options
        )
        hulls = [np.where(sets.n_pieces > 0, [sets.lower, sets.upper], points) for sets in by_level]
        return points, np.ascontiguousarray(np.transpose(hulls))

    def predict_quantiles(self, X: Any, q: Any, *, bounds: Any = None, **options: Any) -> Floats:
        """Conformal quantiles at the levels ``q`` for the rows ``X``.

        ``bounds`` and other ``options`` are as for ``cbma.Predictor``.

        Returns
        -------
        (m, len(q)) array
            Each row's quantile at each level.
        """
        rows = self._new_rows(X)
        return self.predictor_.predict_quantiles(rows, q, bounds=bounds, **options)


class CBMARegressor(_Regressor):
    """Bayesian model averaging of linear models, with conformal prediction sets.

    ``models``, ``keep``, ``prior`` (None for ``GPrior()``), ``prior_probs``, ``transforms``,
    ``bounds``, ``score`` and ``n_threads`` are ``cbma.from_linear``'s; ``groups`` names a column.
    ``alpha`` is the default miscoverage level, or a list of them.
    ``estimator.score(X, y)`` is still the R^2 of the point predictions.

    Attributes
    ----------
    coef_ : (d,) array
        The means in ``predictor_.coefficients()``.
    intercept_ : float
        The intercept that goes with them.
    predictor_ : cbma.LinearPredictor
        The fitted predictor, for anything that the estimator lacks.
    """

    def __init__(
        self,
        models: Any = None,
        *,
        keep: Any = None,
        prior: Prior | None = None,
        prior_probs: Any = None,
        transforms: Any = None,
        bounds: Any = None,
        score: str = DEFAULT_SCORE,
        groups: str | None = None,
        alpha: Any = 0.1,
        n_threads: int | None = None,
    ) -> None:
        self.models = models
        self.keep = keep
        self.prior = prior
        self.prior_probs = prior_probs
        self.transforms = transforms
        self.bounds = bounds
        self.score = score
        self.groups = groups
        self.alpha = alpha
        self.n_threads = n_threads

    def _rows(self, X: Any, reset: bool) -> Any:
        X = _native(X)
        labels = {
            name: column
            for name, column in (X.items() if is_frame(X) else ())
            if isinstance(name, str) and (name == self.groups or column.dtype.kind == "O")
        }
        numbers = X.assign(**dict.fromkeys(labels, 0.0)) if labels else _dense(X)
        matrix = validate_data(
            self, numbers, reset=reset, dtype=np.float64, ensure_min_samples=1 + reset
        )
        if not hasattr(self, "feature_names_in_"):
            return matrix
        # The names let models use them, and the index stays with the sets.
        import pandas

        frame = pandas.DataFrame(matrix, index_of(X, len(matrix)), self.feature_names_in_)
        return frame.assign(**{name: column.array for name, column in labels.items()})

    def _fit(self, rows: Any, y: Array, groups: Any) -> Any:
        prior = DEFAULT_PRIOR if self.prior is None else self.prior
        options = self._options(from_linear, groups=groups, prior=prior)
        predictor = from_linear(rows, _numbers(y), **options)
        mixture = predictor._coefficient_mixture(None)[0]
        self.coef_, self.intercept_ = predictor._by_coefficient(mixture.mean), mixture.intercept
        return predictor


class AutoCBMARegressor(_TakesTables, _Regressor):
    """``cbma.from_data`` as an estimator: it takes a frame as it comes, and chooses its own models.

    ``outcome`` ("number" or "count"), ``estimator``, ``bounds``, ``score``, ``learn``,
    ``reference``, ``widen``, ``set_aside`` and ``n_threads`` are those of ``cbma.from_data``, and
    ``groups`` and ``clusters`` name columns of X.
    ``alpha`` is the default miscoverage level, or a list of them.
    ``estimator.score(X, y)`` is still the R^2 of the point predictions.

    Attributes
    ----------
    predictor_ : cbma.DataPredictor
        The fitted predictor, for anything that the estimator lacks.
    """

    def __init__(
        self,
        *,
        outcome: str = "number",
        estimator: Any = None,
        bounds: Any = None,
        score: str = DEFAULT_SCORE,
        learn: bool = True,
        reference: Any = None,
        widen: bool = True,
        set_aside: bool | None = None,
        groups: str | None = None,
        clusters: str | None = None,
        alpha: Any = 0.1,
        n_threads: int | None = None,
    ) -> None:
        self.clusters = clusters
        self.outcome = outcome
        self.estimator = estimator
        self.bounds = bounds
        self.score = score
        self.learn = learn
        self.reference = reference
        self.widen = widen
        self.set_aside = set_aside
        self.groups = groups
        self.alpha = alpha
        self.n_threads = n_threads

    def _fit(self, rows: Any, y: Array, groups: Any) -> Any:
        if self.outcome not in ("number", "count"):
            raise ValueError(
                f"outcome must be 'number' or 'count', not {self.outcome!r}. For classes, use "
                "AutoCBMAClassifier."
            )
        return from_data(rows, _numbers(y), **self._options(from_data, groups=groups))


class AutoCBMAClassifier(ClassifierMixin, _TakesTables):
    """``cbma.from_data`` as a classifier, whose ``predict_set`` gives sets of labels.

    ``estimator``, ``by_class``, ``reference``, ``widen`` and ``n_threads`` are those of
    ``cbma.from_data``, and ``groups`` and ``clusters`` name columns of X. ``alpha`` is the default
    miscoverage level, or a list of them.

    Attributes
    ----------
    classes_ : (C,) array
        The training rows' labels, sorted.
    predictor_ : cbma.DataPredictor
        The fitted predictor, for anything that the estimator lacks.
    """

    def __init__(
        self,
        *,
        estimator: Any = None,
        by_class: bool = False,
        reference: Any = None,
        widen: bool = True,
        groups: str | None = None,
        clusters: str | None = None,
        alpha: Any = 0.1,
        n_threads: int | None = None,
    ) -> None:
        self.clusters = clusters
        self.estimator = estimator
        self.by_class = by_class
        self.reference = reference
        self.widen = widen
        self.groups = groups
        self.alpha = alpha
        self.n_threads = n_threads

    def _fit(self, rows: Any, y: Array, groups: Any) -> Any:
        check_classification_targets(y)
        predictor = from_data(rows, y, **self._options(from_data, outcome="class", groups=groups))
        self.classes_ = predictor.classes.copy()
        return predictor

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row of ``X``.

        Returns
        -------
        (m,) array
            Labels, of y's own type.
        """
        rows = self._new_rows(X)
        return np.asarray(self.predictor_.predict(rows))

    def predict_proba(self, X: Any) -> Floats:
        """Each class's calibrated probability, for each row of ``X``.

        Returns
        -------
        (m, C) array
            In the order of ``classes_``.
        """
        rows = self._new_rows(X)
        return np.asarray(self.predictor_.predict_proba(rows))
