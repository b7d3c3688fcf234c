"""emcee and dynesty, whose users write the likelihood function themselves."""

import functools
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
from scipy.special import softmax

from cbma._draws.model import Model, PlainLikelihood
from cbma._evidence import DeferredEvidence, Evidence, bridge_chains
from cbma._input.arrays import Floats, as_numbers, frozen
from cbma._version import require
from cbma.adapters._fitted import FittedTotals


def _own_density(sampler: Any) -> Callable[[Floats], Any]:
    # The pool that the sampler ran in has usually been closed since.
    # copy.copy would call emcee's __getstate__, which takes the pool from the user's own sampler.
    serial = object.__new__(type(sampler))
    vars(serial).update(vars(sampler), pool=None, backend=None)
    return lambda points: serial.compute_log_prob(points)[0]


def _deferred(density: Callable[[Floats], Any], walkers: Floats, **options: Any) -> Any:
    """The evidence is put off with a copy of the function, since a loop over models may rebind the
    variables that it reads. One that cannot be copied is used at once."""
    try:
        copied = cloudpickle.loads(cloudpickle.dumps(density))
    except Exception:
        return bridge_chains(walkers, density, **options)
    return DeferredEvidence(functools.partial(bridge_chains, walkers, copied, **options))


def from_emcee(
    sampler: Any,
    likelihood: Callable[[Floats, Any], Any],
    *,
    discard: int = 0,
    thin: int = 1,
    log_posterior: Callable[[Floats], Any] | None = None,
    lower: Any = None,
    upper: Any = None,
    log_evidence: Any = None,
    rng: Any = None,
) -> Model:
    """A ``Model`` from an emcee run.

    ``lower``, ``upper`` and ``rng`` are as in ``cbma.bridge_sampling``.

    Parameters
    ----------
    sampler : emcee.EnsembleSampler, a backend, or a (step, walker, p) chain
        A finished run.
    likelihood : callable
        ``likelihood(draws, X)`` gives the likelihood object, for (T, p) draws.
    discard : int
        The steps of burn-in to leave out.
    thin : int
        As in ``get_chain``.
    log_posterior : callable, optional
        Maps (S, p) to (S,); by default, the sampler's own function. It must keep every
        normalising constant, and the prior must be proper: neither can be checked.
    log_evidence : optional
        By default it is estimated by bridge sampling.

    Returns
    -------
    Model
        The fit, ready for ``from_models``.
    """
    emcee = require("emcee", "emcee")
    if not callable(likelihood):
        raise TypeError("likelihood must be a function of (draws, X), giving a likelihood object.")
    if hasattr(sampler, "get_chain"):
        chain = sampler.get_chain(discard=discard, thin=thin)
    else:
        chain = as_numbers(sampler, "sampler")[discard + thin - 1 :: thin]
    if chain.ndim != 3 or len(chain) == 0:
        raise ValueError(
            f"The chain has shape {chain.shape} after discard={discard}, but must be "
            "(step, walker, p) with at least one step."
        )
    walkers = np.array(chain.swapaxes(0, 1), dtype=np.float64, order="C")
    if log_evidence is None:
        if log_posterior is None and not isinstance(sampler, emcee.EnsembleSampler):
            raise ValueError("A bare chain or a backend needs log_posterior=, or log_evidence=.")
        density = log_posterior or _own_density(sampler)
        log_evidence = _deferred(density, walkers, lower=lower, upper=upper, rng=rng)
    draws = frozen(walkers.reshape(-1, walkers.shape[2]))
    return Model(functools.partial(likelihood, draws), log_evidence)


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
