"""Each function turns one library's fit into a ``cbma.Model``. None imports its library early.

    a fit -> its draws, and a function from rows to a likelihood -> Model -> from_models

Modules:

    _pymc               the likelihood of a PyMC model
    _pymc_graphs        copies its graphs
    _pymc_families      recognises built-in families in them
    _pymc_evidence      its evidence
    _pymc_ownership     checks that a trace is that model's own
    _bambi              a Bambi model, through its own predictions and its PyMC model
    _logged             turns a model of log y into one of y
    _numpyro            traces the model function again
    _traced             what the PyMC and NumPyro adapters share
    _emcee              takes the user's own likelihood function
    _dynesty            the same, with weighted draws
    _statsmodels        draws from Laplace's approximation
    _statsmodels_forms  each kind of statsmodels fit, under a proper prior
    _statsmodels_rows   its design, offsets and weights for any rows
    _fitted             checks that from_models gets the rows that the fit saw
"""

from cbma.adapters._bambi import from_bambi
from cbma.adapters._dynesty import from_dynesty
from cbma.adapters._emcee import from_emcee
from cbma.adapters._numpyro import from_numpyro
from cbma.adapters._pymc import from_pymc
from cbma.adapters._statsmodels import from_statsmodels

__all__ = [
    "from_bambi",
    "from_dynesty",
    "from_emcee",
    "from_numpyro",
    "from_pymc",
    "from_statsmodels",
]
