"""Each function turns one library's fit into a ``cbma.Model``. None imports its library early.

a fit -> its draws, and a function from rows to a likelihood -> Model -> from_models

_pymc               the likelihood of a PyMC model
_pymc_graphs        copies its graphs, and checks that a trace is its own
_pymc_families      recognises built-in families in them
_pymc_evidence      its evidence
_bambi              a Bambi model, as a GLM or through its own predictions
_numpyro            traces the model function again
_traced             what the PyMC and NumPyro adapters share
_samplers           emcee and dynesty, which take the user's own likelihood function
_statsmodels        draws from Laplace's approximation
_statsmodels_forms  each kind of statsmodels fit, under a proper prior
_stan               CmdStanPy, with the evidence from CmdStan's log_prob method
_fitted             checks that from_models gets the rows that the fit saw
"""

from cbma.adapters._bambi import from_bambi
from cbma.adapters._numpyro import from_numpyro
from cbma.adapters._pymc import from_pymc
from cbma.adapters._samplers import from_dynesty, from_emcee
from cbma.adapters._stan import from_cmdstanpy
from cbma.adapters._statsmodels import from_statsmodels

__all__ = [
    "from_bambi",
    "from_cmdstanpy",
    "from_dynesty",
    "from_emcee",
    "from_numpyro",
    "from_pymc",
    "from_statsmodels",
]
