"""Conformal Bayesian model averaging: one prediction set from several Bayesian models.

The names in ``__all__``, and those of ``cbma.adapters``, ``cbma.plot`` and ``cbma.sklearn``, are
the public API.
"""

from cbma._config import __version__, show_config
from cbma._warnings import (
    AlphaWarning,
    CBMAWarning,
    EvidenceWarning,
    LowESSWarning,
    TooLargeError,
    TruncatedSetWarning,
)
from cbma.predictor import Predictor
from cbma.sampled._predictor import from_loglik
from cbma.sampled.families import (
    Bernoulli,
    Categorical,
    Gamma,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
)
from cbma.sampled.model import Model, from_models
from cbma.sets import PredictionSets

__all__ = [
    "AlphaWarning",
    "Bernoulli",
    "CBMAWarning",
    "Categorical",
    "EvidenceWarning",
    "Gamma",
    "Laplace",
    "LogNormal",
    "LowESSWarning",
    "Model",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "PredictionSets",
    "Predictor",
    "StudentT",
    "TooLargeError",
    "TruncatedSetWarning",
    "__version__",
    "from_loglik",
    "from_models",
    "show_config",
]
