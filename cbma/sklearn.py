"""The exact predictors as scikit-learn estimators."""

from abc import ABC, abstractmethod
from typing import Any, Literal, Self, overload

import numpy as np

from cbma._conjugate.priors import Prior
from cbma._extras import require
from cbma._input.alpha import is_several
from cbma._input.arrays import Floats
from cbma._input.frames import index_of, is_frame, warn_if_reordered
from cbma._signatures import Level, Levels
from cbma.linear._predictor import DEFAULT_PRIOR, from_linear
from cbma.sets import PredictionSets
from cbma.tabular._from_data import from_data

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.metrics import r2_score  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

__all__ = ["AutoCBMARegressor", "CBMARegressor"]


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


class _Regressor(RegressorMixin, BaseEstimator, ABC):
    alpha: Any
    predictor_: Any
    score: Any = _ScoreField()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters by name, as for any scikit-learn estimator; ``deep`` changes nothing.

        Returns
        -------
        dict
            Each parameter's value.
        """
        return {**super().get_params(deep), "score": vars(self)["score"]}

    @abstractmethod
    def _rows(self, X: Any, reset: bool) -> Any:
        """X as the predictor takes it, after scikit-learn's own checks."""

    @abstractmethod
    def _fit(self, rows: Any, y: Floats) -> Any: ...

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._rows(X, reset=False)

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the models to the rows ``X`` and their outcomes ``y``.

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
        y = check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype=np.float64, input_name="y"
        )
        check_consistent_length(rows, y)
        self.predictor_ = self._fit(rows, y)
        return self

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

    @overload
    def predict_set(
        self, X: Any, *, alpha: Level | None = None, bounds: Any = None, side: str = "both"
    ) -> PredictionSets: ...
    @overload
    def predict_set(
        self, X: Any, *, alpha: Levels, bounds: Any = None, side: str = "both"
    ) -> list[PredictionSets]: ...
    def predict_set(
        self, X: Any, *, alpha: Any = None, bounds: Any = None, side: str = "both"
    ) -> Any:
        """The sets for the rows ``X``, at the estimator's own ``alpha`` by default.

        ``bounds`` and ``side`` are as for ``cbma.Predictor``.

        Returns
        -------
        cbma.PredictionSets
            Or a list of them, for several levels.
        """
        rows, alpha = self._new_rows(X), self.alpha if alpha is None else alpha
        return self.predictor_.predict_set(rows, alpha=alpha, bounds=bounds, side=side)

    def predict_interval(
        self, X: Any, *, alpha: Any = None, bounds: Any = None
    ) -> tuple[Floats, Floats]:
        """Points and intervals for the rows ``X``, as in MAPIE, at one ``alpha`` or several.

        An interval is a set's hull. An empty set becomes the point prediction alone, since interval
        metrics refuse NaN; ``predict_set`` gives the sets as they are, and explains ``bounds``.

        Returns
        -------
        points : (m,) array
            The point predictions.
        intervals : (m, 2, levels) array
            Each row's lower and upper end, at each level.
        """
        points, alpha = self.predict(X), self.alpha if alpha is None else alpha
        by_level = self.predict_set(
            X, alpha=list(alpha) if is_several(alpha) else [alpha], bounds=bounds
        )
        hulls = [np.where(sets.n_pieces > 0, [sets.lower, sets.upper], points) for sets in by_level]
        return points, np.ascontiguousarray(np.transpose(hulls))

    def predict_quantiles(self, X: Any, q: Any, *, bounds: Any = None) -> Floats:
        """Conformal quantiles at the levels ``q`` for the rows ``X``. They need ``score="tail"``.

        ``bounds`` is as for ``cbma.Predictor``.

        Returns
        -------
        (m, len(q)) array
            Each row's quantile at each level.
        """
        rows = self._new_rows(X)
        return self.predictor_.predict_quantiles(rows, q, bounds=bounds)


class CBMARegressor(_Regressor):
    """Bayesian model averaging of linear models, with conformal prediction sets.

    ``models``, ``prior`` (None for ``GPrior()``), ``prior_probs``, ``transforms``, ``score`` and
    ``n_threads`` are those of ``cbma.from_linear``. ``alpha`` is the default miscoverage level, or
    a list of them. ``estimator.score(X, y)`` is still the R^2 of the point predictions.

    Attributes
    ----------
    predictor_ : cbma.LinearPredictor
        The fitted predictor, for anything that the estimator lacks.
    """

    def __init__(
        self,
        models: Any = None,
        *,
        prior: Prior | None = None,
        prior_probs: Any = None,
        transforms: Any = None,
        score: str = "posterior",
        alpha: Any = 0.1,
        n_threads: int | None = None,
    ) -> None:
        self.models = models
        self.prior = prior
        self.prior_probs = prior_probs
        self.transforms = transforms
        self.score = score
        self.alpha = alpha
        self.n_threads = n_threads

    def _rows(self, X: Any, reset: bool) -> Any:
        matrix = validate_data(
            self, _dense(X), reset=reset, dtype=np.float64, ensure_min_samples=1 + reset
        )
        if not hasattr(self, "feature_names_in_"):
            return matrix
        # The names let models use them, and the index stays with the sets.
        import pandas

        return pandas.DataFrame(matrix, index_of(X, len(matrix)), self.feature_names_in_)

    def _fit(self, rows: Any, y: Floats) -> Any:
        return from_linear(
            rows,
            y,
            self.models,
            prior=DEFAULT_PRIOR if self.prior is None else self.prior,
            prior_probs=self.prior_probs,
            transforms=self.transforms,
            score=vars(self)["score"],
            n_threads=self.n_threads,
        )


class AutoCBMARegressor(_Regressor):
    """``cbma.from_data`` as an estimator: it takes a frame as it comes, and chooses its own models.

    ``score``, ``reference``, ``widen``, ``set_aside`` and ``n_threads`` are those of
    ``cbma.from_data``. ``alpha`` is the default miscoverage level, or a list of them.
    ``estimator.score(X, y)`` is still the R^2 of the point predictions.

    Attributes
    ----------
    predictor_ : cbma.DataPredictor
        The fitted predictor, for anything that the estimator lacks.
    """

    def __init__(
        self,
        *,
        score: str = "loo",
        reference: Any = None,
        widen: bool = True,
        set_aside: bool | None = None,
        alpha: Any = 0.1,
        n_threads: int | None = None,
    ) -> None:
        self.score = score
        self.reference = reference
        self.widen = widen
        self.set_aside = set_aside
        self.alpha = alpha
        self.n_threads = n_threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _rows(self, X: Any, reset: bool) -> Any:
        if not is_frame(X):
            options = {"dtype": None, "ensure_all_finite": False, "ensure_min_samples": 1 + reset}
            return validate_data(self, _dense(X), reset=reset, **options)
        # New rows are matched by name, so their columns may be in any order.
        return validate_data(self, X, skip_check_array=True) if reset else X

    def _fit(self, rows: Any, y: Floats) -> Any:
        score = vars(self)["score"]
        return from_data(
            rows,
            y,
            score=score,
            reference=self.reference,
            widen=self.widen,
            set_aside=self.set_aside,
            n_threads=self.n_threads,
        )
