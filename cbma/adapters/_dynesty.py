"""dynesty."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

from cbma._extras import require
from cbma._input.arrays import Floats, frozen
from cbma.adapters._fitted import FittedTotals
from cbma.evidence._estimate import Evidence
from cbma.sampled._model import Model, PlainLikelihood


def from_dynesty(
    results: Any, likelihood: Callable[[Floats, Any], Any], *, drop_weight: float = 1e-6
) -> Model:
    """A ``Model`` from a nested-sampling run, with its weighted draws and its ``logz``.

    Parameters
    ----------
    results : dynesty's Results, or the sampler that holds them
        A finished run.
    likelihood : callable
        ``likelihood(draws, X)`` gives the likelihood object, for (T, p) draws.
    drop_weight : float
        The lightest draws are left out, up to this share of the posterior. They are early draws
        from the prior, and far from the data one of them would decide the rank alone.

    Returns
    -------
    Model
        The fit, ready for ``from_models``.
    """
    require("dynesty", "dynesty")
    results = getattr(results, "results", results)
    if not hasattr(results, "logwt"):
        raise TypeError(f"results must be a dynesty run's results, not {type(results).__name__}.")
    if not callable(likelihood):
        raise TypeError("likelihood must be a function of (draws, X), giving a likelihood object.")
    if not 0 <= drop_weight < 1:
        raise ValueError(f"drop_weight must be at least 0 and below 1, not {drop_weight}.")
    order = np.argsort(results.logwt)
    kept = np.sort(order[np.cumsum(softmax(results.logwt[order])) >= drop_weight])
    of_rows = functools.partial(likelihood, frozen(results.samples[kept]))
    return Model(
        PlainLikelihood(of_rows, FittedTotals(results.logl[kept])),
        Evidence(float(results.logz[-1]), float(results.logzerr[-1])),
        results.logwt[kept],
    )
