"""Conformal Bayesian model averaging: one prediction set from several Bayesian models.

The names in ``__all__``, and those of ``cbma.adapters``, ``cbma.plot`` and ``cbma.sklearn``, are
the public API. Data flows one way:

    user input -> checked arrays -> models -> an engine -> PredictionSets

The folders are on floors, and each imports only from the floors below it:

    constructors   sampled, linear, tabular
    models         _families, _conjugate, evidence
    engines        _kernels, _draws_engine, _exact_engine
    shared         _runtime, _results, _storage, _input, _native

The modules here are those that every kind of predictor shares:

    predictor         Predictor, whose methods set thresholds, walk through chunks and give warnings
    sets              PredictionSets
    lazy              LazySets, the result of a Dask input
    online            Online, for rows that arrive in order
    vote              majority_vote
    plot              pictures
    sklearn           scikit-learn estimators
    _kernels          the Cython OpenMP kernel that ranks candidates from draws
    _scores           the ways of scoring a row
    _warnings         the warning and error classes
    _version          the version
    _config           what this build runs on
    _pickling         what a pickle calls when it is loaded
    _loading          load
    _migrations       what earlier releases saved, brought up to date
    _extras           imports of optional libraries
    _built            the check that the kernels are compiled
"""

from cbma import _built, _pickling  # noqa: F401
from cbma._config import show_config
from cbma._conjugate.predictive import PosteriorDraws
from cbma._conjugate.priors import GPrior, NormalInverseGamma
from cbma._families.classes import Bernoulli, Categorical, Ordinal
from cbma._families.counts import Binomial, NegativeBinomial, Poisson
from cbma._families.densities import Beta, Gamma, Laplace, LogNormal, Normal, StudentT, Weibull
from cbma._families.wrappers import Censored, Hurdle, Mixture, ZeroInflated
from cbma._loading import load
from cbma._version import __version__
from cbma._warnings import (
    AlphaWarning,
    CBMAWarning,
    EmptySetWarning,
    EvidenceWarning,
    InputWarning,
    LowESSWarning,
    RefitWarning,
    SearchWarning,
    TooLargeError,
    TruncatedSetWarning,
    WideSetWarning,
)
from cbma.evidence._bridge import bridge_sampling
from cbma.evidence._estimate import Evidence
from cbma.evidence._laplace import laplace_approximation
from cbma.lazy import LazySets
from cbma.linear._formulas import from_formulas
from cbma.linear._predictor import LinearPredictor, from_linear
from cbma.linear._priors import BetaBinomial
from cbma.linear._spaces import Linear
from cbma.online import Online
from cbma.predictor import Predictor
from cbma.sampled._from_loglik import from_loglik
from cbma.sampled._from_models import from_models
from cbma.sampled._model import Model
from cbma.sets import PredictionSets
from cbma.tabular._from_data import from_data
from cbma.tabular._predictor import DataPredictor
from cbma.vote import majority_vote

__all__ = [
    "AlphaWarning",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "CBMAWarning",
    "Categorical",
    "Censored",
    "DataPredictor",
    "EmptySetWarning",
    "Evidence",
    "EvidenceWarning",
    "GPrior",
    "Gamma",
    "Hurdle",
    "InputWarning",
    "Laplace",
    "LazySets",
    "Linear",
    "LinearPredictor",
    "LogNormal",
    "LowESSWarning",
    "Mixture",
    "Model",
    "NegativeBinomial",
    "Normal",
    "NormalInverseGamma",
    "Online",
    "Ordinal",
    "Poisson",
    "PosteriorDraws",
    "PredictionSets",
    "Predictor",
    "RefitWarning",
    "SearchWarning",
    "StudentT",
    "TooLargeError",
    "TruncatedSetWarning",
    "Weibull",
    "WideSetWarning",
    "ZeroInflated",
    "__version__",
    "bridge_sampling",
    "from_data",
    "from_formulas",
    "from_linear",
    "from_loglik",
    "from_models",
    "laplace_approximation",
    "load",
    "majority_vote",
    "show_config",
]


def __getattr__(name: str) -> object:
    """Loads the optional parts on first use."""
    if name in ("adapters", "plot", "sklearn"):
        return __import__(f"cbma.{name}", fromlist=["__name__"])
    raise AttributeError(f"module 'cbma' has no attribute {name!r}")
