"""Conformal Bayesian model averaging: one prediction set from several Bayesian models.

The names in ``__all__``, and those of ``cbma.adapters``, ``cbma.plot`` and ``cbma.sklearn``, are
the public API. Data flows one way:

    user input -> _input -> sampled or linear -> a kernel -> _results -> PredictionSets

The modules here are those that every kind of predictor shares:

    predictor  Predictor, whose methods set thresholds, walk through chunks and give warnings
    sets       PredictionSets
    lazy       LazySets, the result of a Dask input
    vote       majority_vote
    plot       pictures
    sklearn    scikit-learn estimators
    _kernels   the rank kernel for posterior draws
    _warnings  the warning and error classes
    _config    the version, and what this build runs on
    _pickling  the version check in a pickle
    _extras    imports of optional libraries
    _built     the check that the kernels are compiled
"""

from cbma import _built  # noqa: F401
from cbma._config import __version__, show_config
from cbma._warnings import (
    AlphaWarning,
    CBMAWarning,
    EvidenceWarning,
    LowESSWarning,
    TooLargeError,
    TruncatedSetWarning,
)
from cbma.evidence._bridge import bridge_sampling
from cbma.evidence._estimate import Evidence
from cbma.evidence._laplace import laplace_approximation
from cbma.lazy import LazySets
from cbma.linear._formulas import from_formulas
from cbma.linear._posterior import PosteriorDraws
from cbma.linear._predictor import LinearPredictor, from_linear
from cbma.linear._priors import BetaBinomial, GPrior, NormalInverseGamma
from cbma.linear._spaces import Linear
from cbma.predictor import Predictor
from cbma.sampled._families import (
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
from cbma.sampled._model import Model, from_models
from cbma.sampled._predictor import from_loglik
from cbma.sets import PredictionSets
from cbma.vote import majority_vote

__all__ = [
    "AlphaWarning",
    "Bernoulli",
    "BetaBinomial",
    "CBMAWarning",
    "Categorical",
    "Evidence",
    "EvidenceWarning",
    "GPrior",
    "Gamma",
    "Laplace",
    "LazySets",
    "Linear",
    "LinearPredictor",
    "LogNormal",
    "LowESSWarning",
    "Model",
    "NegativeBinomial",
    "Normal",
    "NormalInverseGamma",
    "Poisson",
    "PosteriorDraws",
    "PredictionSets",
    "Predictor",
    "StudentT",
    "TooLargeError",
    "TruncatedSetWarning",
    "__version__",
    "bridge_sampling",
    "from_formulas",
    "from_linear",
    "from_loglik",
    "from_models",
    "laplace_approximation",
    "majority_vote",
    "show_config",
]


def __getattr__(name: str) -> object:
    """Loads the optional parts on first use."""
    if name in ("adapters", "plot", "sklearn"):
        return __import__(f"cbma.{name}", fromlist=["__name__"])
    raise AttributeError(f"module 'cbma' has no attribute {name!r}")
