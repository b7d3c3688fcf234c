"""The exact linear predictor as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np

from cbma._extras import require
from cbma._input.arrays import Floats
from cbma.linear._predictor import DEFAULT_PRIOR, from_linear
from cbma.linear._priors import Prior
from cbma.sets import PredictionSets

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["CBMARegressor"]


class CBMARegressor(RegressorMixin, BaseEstimator):
    """Bayesian model averaging of linear models, with conformal prediction sets.

    ``models``, ``prior`` (None for ``GPrior()``), ``prior_probs``, ``transforms`` and
    ``n_threads`` are those of ``cbma.from_linear``. ``alpha`` is the default miscoverage level.

    Attributes
    ----------
    predictor_ : cbma.LinearPredictor
    """

    def __init__(
        self,
        models: Any = None,
        *,
        prior: Prior | None = None,
        prior_probs: Any = None,
        transforms: Any = None,
        alpha: float = 0.1,
        n_threads: int | None = None,
    ) -> None:
        self.models = models
        self.prior = prior
        self.prior_probs = prior_probs
        self.transforms = transforms
        self.alpha = alpha
        self.n_threads = n_threads

    def _named(self, matrix: Floats, X: Any) -> Any:
        """The checked matrix with its column names and index, so that models may use names."""
        if not hasattr(self, "feature_names_in_"):
            return matrix
        import pandas

        index = X.index if isinstance(X, pandas.DataFrame) else None
        return pandas.DataFrame(matrix, columns=self.feature_names_in_, index=index)

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._named(validate_data(self, X, reset=False, dtype=np.float64), X)

    def fit(self, X: Any, y: Any) -> Self:
        matrix, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        self.predictor_ = from_linear(
            self._named(matrix, X),
            y,
            self.models,
            prior=DEFAULT_PRIOR if self.prior is None else self.prior,
            prior_probs=self.prior_probs,
            transforms=self.transforms,
            n_threads=self.n_threads,
        )
        return self

    def predict(self, X: Any, *, return_interval: bool = False) -> Any:
        """The averaged point prediction. A Pipeline passes ``return_interval`` on, which gives
        the result of ``predict_interval``."""
        if return_interval:
            return self.predict_interval(X)
        rows = self._new_rows(X)
        return self.predictor_.predict(rows)

    def predict_set(self, X: Any, *, alpha: float | None = None) -> PredictionSets:
        rows = self._new_rows(X)
        return self.predictor_.predict_set(rows, alpha=self.alpha if alpha is None else alpha)

    def predict_interval(self, X: Any, *, alpha: Any = None) -> tuple[Floats, Floats]:
        """The (m,) point predictions and the sets' hulls, (m, 2, levels), as MAPIE returns them.

        ``alpha`` is one level or several. An empty set becomes the point prediction alone, since
        interval metrics refuse NaN; ``predict_set`` gives the sets as they are.
        """
        points = self.predict(X)
        levels = alpha if np.ndim(alpha) == 1 else [alpha]
        hulls = np.empty((len(points), 2, len(levels)))
        for position, level in enumerate(levels):
            sets = self.predict_set(X, alpha=level)
            hulls[:, :, position] = np.where(sets.n_pieces > 0, [sets.lower, sets.upper], points).T
        return points, hulls
