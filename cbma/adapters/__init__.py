"""Each function turns one library's fit into a ``cbma.Model``. None imports its library early."""

from cbma.adapters._dynesty import from_dynesty
from cbma.adapters._emcee import from_emcee
from cbma.adapters._numpyro import from_numpyro
from cbma.adapters._pymc import from_pymc
from cbma.adapters._statsmodels import from_statsmodels

__all__ = ["from_dynesty", "from_emcee", "from_numpyro", "from_pymc", "from_statsmodels"]
