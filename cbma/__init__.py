"""Conformal Bayesian model averaging: one prediction set from several Bayesian models.

The names in ``__all__``, and those of ``cbma.adapters``, ``cbma.plot`` and ``cbma.sklearn``, are
the public API. Data flows one way:

    user input -> checked arrays -> models -> an engine -> PredictionSets

The folders are in layers, and each imports only from the layers below it:

    constructors   _draws, _linear, _tabular
    models         _families, _conjugate, _evidence
    engines        _kernels, _draws_engine, _exact_engine
    shared         _runtime, _results, _io, _input, _native

The modules here are those that every kind of predictor shares:

    predictor     Predictor, whose methods set thresholds, walk through chunks and give warnings
    sets          PredictionSets
    glm           GLM and GroupEffects, a model as data
    _glm_likelihood  what it computes
    lazy          LazySets, the result of a Dask input
    online        Online, for rows that arrive in order
    _online_rows  its window, and its sets that wait for outcomes
    vote          majority_vote
    _evidence     bridge sampling and Laplace's approximation
    plot          pictures
    sklearn       scikit-learn estimators
    _kernels      the Cython OpenMP kernels for posterior draws
    _warnings     the warning and error classes
    _version      the version, and the optional libraries
    _pickling     what a pickle calls when it is loaded
    _loading      load
    _migrations   what earlier releases saved, brought up to date
"""

# This one first, since it says what to do where the kernels are not compiled.
from cbma._version import __version__

# isort: split
from cbma import _pickling  # noqa: F401
from cbma._conjugate.linear_fit import GPrior, NormalInverseGamma
from cbma._conjugate.linear_posterior import PosteriorDraws
from cbma._draws.from_loglik import from_loglik
from cbma._draws.from_models import from_models
from cbma._draws.model import Model
from cbma._evidence import Evidence, bridge_sampling, laplace_approximation
from cbma._families.classes import Bernoulli, Categorical, Ordinal
from cbma._families.counts import Binomial, NegativeBinomial, Poisson
from cbma._families.densities import Beta, Gamma, Laplace, LogNormal, Normal, StudentT, Weibull
from cbma._families.wrappers import Censored, Hurdle, Mixture, ZeroInflated
from cbma._linear.formulas import from_formulas
from cbma._linear.predictor import LinearPredictor, from_linear
from cbma._linear.spaces import BetaBinomial, Linear
from cbma._loading import load
from cbma._runtime.resources import show_config
from cbma._tabular.from_data import from_data
from cbma._tabular.predictor import DataPredictor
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
from cbma.glm import GLM, GroupEffects
from cbma.lazy import LazySets
from cbma.online import Online
from cbma.predictor import Predictor
from cbma.sets import PredictionSets
from cbma.vote import majority_vote

__all__ = [
    "GLM",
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
    "GroupEffects",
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
