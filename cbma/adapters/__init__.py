"""Each function turns one library's fit into a ``cbma.Model``. None imports its library early.

a fit -> its draws, and a function from rows to a likelihood -> Model -> from_models

_pymc         copies the model's graphs
_numpyro      traces the model function again
_traced       what those two share
_emcee        takes the user's own likelihood function
_dynesty      the same, with weighted draws
_statsmodels  draws from Laplace's approximation
"""

from cbma.adapters._dynesty import from_dynesty
from cbma.adapters._emcee import from_emcee
from cbma.adapters._numpyro import from_numpyro
from cbma.adapters._pymc import from_pymc
from cbma.adapters._statsmodels import from_statsmodels

__all__ = ["from_dynesty", "from_emcee", "from_numpyro", "from_pymc", "from_statsmodels"]
