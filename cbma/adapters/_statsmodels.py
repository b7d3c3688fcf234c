"""statsmodels, by Laplace's approximation under a unit-information prior."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Floats, as_count, as_numbers, require_finite
from cbma._input.frames import frame_matrix, is_frame
from cbma.evidence._laplace import fit_normal
from cbma.sampled import _families as families
from cbma.sampled._model import Model

_FREE_DISPERSION = ("Gaussian", "Gamma")
_LOG_DISPERSION_SCALE = 4.0
_TINY = 1e-300


def _distribution(family: Any, linear: Floats, dispersion: Any) -> Any:
    kind = type(family).__name__
    if kind == "Binomial" and type(family.link).__name__ == "Logit":
        return families.Bernoulli(logit=linear)
    with np.errstate(all="ignore"):
        mean = family.link.inverse(linear)
    if kind == "Gaussian":
        return families.Normal(mean, np.sqrt(dispersion))
    if kind == "Binomial":
        return families.Bernoulli(mean)
    if kind == "Poisson":
        return families.Poisson(mean)
    if kind == "Gamma":
        return families.Gamma(1 / dispersion, 1 / (dispersion * mean))
    return families.NegativeBinomial(mean, 1 / family.alpha)


def _glm_family(model: Any) -> Any:
    import statsmodels.api as sm

    as_glm = {
        sm.OLS: sm.families.Gaussian(),
        sm.Logit: sm.families.Binomial(),
        sm.Probit: sm.families.Binomial(sm.families.links.Probit()),
        sm.Poisson: sm.families.Poisson(),
    }
    family = model.family if type(model) is sm.GLM else as_glm.get(type(model))
    kind = type(family).__name__
    if kind not in (*_FREE_DISPERSION, "Binomial", "Poisson", "NegativeBinomial"):
        raise TypeError(
            "results must be a fitted OLS, Logit, Probit or Poisson, or a Gaussian, Binomial, "
            f"Poisson, Gamma or NegativeBinomial GLM, not {type(family or model).__name__}."
        )
    neutral = {"offset": 0, "exposure": 0, "freq_weights": 1, "var_weights": 1, "n_trials": 1}
    for name, value in neutral.items():
        if getattr(model, name, None) is not None and np.any(getattr(model, name) != value):
            raise ValueError(
                f"The fit uses {name}, which new rows could not supply. Refit without it, or "
                "write the likelihood yourself with cbma.Model."
            )
    if kind == "Binomial" and not np.isin(model.endog, (0, 1)).all():
        raise ValueError("A binomial fit needs a y of zeros and ones, not proportions.")
    if hasattr(model, "formula") and model.endog_names not in list(model.data.frame):
        raise ValueError(
            f"The formula's response, {model.endog_names}, is not a numeric column of the data, so "
            "the likelihood would not be that of y. Store it as a column, or use from_formulas."
        )
    return family


@dataclass(frozen=True)
class _Likelihood:
    #: statsmodels' own record of the data, which knows how to pickle a formula.
    data: Any
    columns: Sequence[Any] | None
    family: Any
    beta: Floats
    dispersion: Any

    def _from_formula(self, spec: Any, X: Any) -> Floats:
        import pandas
        import patsy

        if not (is_frame(X) or isinstance(X, dict)):
            raise TypeError("This model was fitted with a formula, so X must be a frame.")
        if not isinstance(X, pandas.DataFrame):
            X = pandas.DataFrame({n: np.asarray(X[n]) for n in (X.columns if is_frame(X) else X)})
        if hasattr(spec, "get_model_matrix"):
            return np.asarray(spec.get_model_matrix(X, na_action="raise"))
        try:
            return np.asarray(patsy.build_design_matrices([spec], X, NA_action="raise")[0])
        except patsy.PatsyError as error:
            raise ValueError(f"X does not fit the formula: {error.message}") from None

    def _design(self, X: Any) -> Floats:
        spec = getattr(self.data, "model_spec", None) or getattr(self.data, "design_info", None)
        if spec is not None:
            return self._from_formula(spec, X)
        constant, columns = self.data.const_idx, self.columns
        if is_frame(X) and columns is None and hasattr(self.data.orig_exog, "iloc"):
            columns = [n for j, n in enumerate(self.data.xnames) if j != constant]
        if is_frame(X):
            matrix = frame_matrix(X, list(X.columns) if columns is None else columns, "X")
        else:
            matrix = as_numbers(X, "X")
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            matrix = matrix if columns is None else matrix[:, list(columns)]
        if constant is not None and matrix.shape[1] == self.beta.shape[1] - 1:
            matrix = np.insert(
                matrix.astype(np.float64), constant, self.data.exog[0, constant], axis=1
            )
        elif matrix.shape[1] != self.beta.shape[1] or (
            constant is not None and np.any(matrix[:, constant] != self.data.exog[0, constant])
        ):
            raise ValueError(
                f"X has {matrix.shape[1]} columns, which are not the fit's {self.data.xnames}. "
                "Say which of X's columns it used with columns=."
            )
        return matrix

    def __call__(self, X: Any) -> Any:
        design = self._design(X)
        require_finite(design, "The design")
        return _distribution(self.family, self.beta @ design.T, self.dispersion)


def from_statsmodels(
    results: Any, *, columns: Sequence[Any] | None = None, n_draws: int = 4000, rng: Any = None
) -> Model:
    """An approximate ``Model`` from a fitted OLS, GLM, Logit, Probit or Poisson.

    The draws and the evidence are Laplace's approximation under a proper prior. The coefficients
    are normal, centred on the constant fit to y, with the information of one row under that fit.
    A free dispersion's log is normal, centred on the constant fit's, with standard deviation 4.

    Parameters
    ----------
    results : a statsmodels results object
        For a formula fit, X is a frame of the raw variables. For a fit to a frame, X's columns
        are matched by name. A constant column is added to X where the fit had one.
    columns : sequence, optional
        The positions or names in X of the fit's columns, where X has others too.
    n_draws : int
    rng : seed or NumPy generator, optional
    """
    count, model = as_count(n_draws, "n_draws"), getattr(results, "model", results)
    if model is results:
        raise TypeError(f"results must be what .fit() returned, not {type(results).__name__}.")
    family = _glm_family(model)
    design, y = np.asarray(model.exog, dtype=np.float64), np.asarray(model.endog, dtype=np.float64)
    if np.ptp(y) == 0:
        raise ValueError(
            "y is constant, so the prior has no scale. Write the model with cbma.Model."
        )
    free = type(family).__name__ in _FREE_DISPERSION
    mean = np.array([y.mean()])
    null_dispersion = y.var() / family.variance(mean)[0] if free else 1.0
    row_scale = np.sqrt(null_dispersion * family.variance(mean)) * np.abs(family.link.deriv(mean))

    # beta = centre + axes @ gamma, where the prior makes gamma standard normal.
    norms = np.maximum(np.linalg.norm(design, axis=0), _TINY)
    left, singular, right = np.linalg.svd(design / norms, full_matrices=False)
    kept = singular > 1e-12 * singular[0]
    inverse = right[kept].T / singular[kept] / norms[:, None]
    centre = inverse @ left[:, kept].sum(axis=0) * family.link(mean)
    axes = inverse * row_scale * np.sqrt(len(y))

    def parameters(points: Floats) -> tuple[Floats, Any]:
        dispersion = (
            null_dispersion * np.exp(_LOG_DISPERSION_SCALE * points[:, -1:]) if free else None
        )
        return centre + points[:, : axes.shape[1]] @ axes.T, dispersion

    def log_posterior_at(point: Floats) -> float:
        beta, dispersion = parameters(point[None])
        try:
            loglik = _distribution(family, beta @ design.T, dispersion).log_prob(y).sum()
        except ValueError:
            # The optimiser stepped to a mean that the family does not allow.
            return -np.inf
        return loglik - (point @ point + len(point) * np.log(2 * np.pi)) / 2

    mode, root, evidence = fit_normal(
        lambda points: np.array([log_posterior_at(point) for point in points]),
        np.zeros(axes.shape[1] + free),
    )
    draws = mode + np.random.default_rng(rng).standard_normal((count, len(mode))) @ root.T
    return Model(_Likelihood(copy.copy(model.data), columns, family, *parameters(draws)), evidence)
