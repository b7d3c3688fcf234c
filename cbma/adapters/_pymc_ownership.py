"""Checks that a trace holds draws from this PyMC model's posterior, and not another's."""

from collections.abc import Collection
from typing import Any

import numpy as np

from cbma._input.arrays import Array, Floats
from cbma.adapters._pymc_evidence import unconstrained
from cbma.adapters._pymc_graphs import Snapshot
from cbma.sampled._likelihoods import CHECKED_DRAWS

_REMEDY = "Its draws are not this model's posterior. Pass the trace that this model's own fit gave."


def _recorded_logp(trace: Any) -> Floats | None:
    """For the first few draws, where one Hamiltonian sampler moved every variable."""
    stats = trace["sample_stats"] if "sample_stats" in trace else {}  # noqa: SIM401
    name = "lp" if "lp" in stats else "logp"  # as nutpie has it
    if name not in stats or "accepted" in stats or set(stats[name].dims) != {"chain", "draw"}:
        return None
    try:
        own = stats[name].sel(chain=trace["posterior"]["chain"], draw=trace["posterior"]["draw"])
    except (KeyError, ValueError):
        return None
    return np.asarray(own.transpose("chain", "draw"), dtype=np.float64).ravel()[:CHECKED_DRAWS]


def _own_logp(snapshot: Snapshot) -> Floats:
    """In the sampler's unconstrained space. It runs once, which is quicker than compiling it."""
    import pymc
    from pytensor.graph import clone_replace

    model, single = snapshot.model, {rv: rv.type() for rv in snapshot.free}
    forward = [unconstrained(model, rv) for rv in snapshot.free]
    forward = clone_replace(forward, snapshot.constants | single, rebuild_strict=False)
    values = {model.rvs_to_values[rv]: own for rv, own in zip(single, forward, strict=True)}
    logp = clone_replace(model.logp(), snapshot.constants | values, rebuild_strict=False)
    function = pymc.pytensorf.compile(
        list(single.values()), logp, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    first = zip(*(draws[:CHECKED_DRAWS] for draws in snapshot.flat_draws), strict=True)
    with np.errstate(all="ignore"):
        return np.array([function(*map(np.asarray, draw)) for draw in first], dtype=np.float64)


def require_own_trace(
    snapshot: Snapshot, trace: Any, observed: Any, y: Array, foreign: Collection[str] = ()
) -> None:
    """``foreign`` names what the trace has draws of and the model lacks, where that is telling."""
    if "observed_data" in trace and observed.name in trace["observed_data"]:
        then = np.asarray(trace["observed_data"][observed.name])
        if then.shape != y.shape or not np.allclose(np.sort(then), np.sort(y), equal_nan=True):
            raise ValueError(f"trace was fitted to other values of {observed.name!r}. {_REMEDY}")
    continuous = not any("int" in rv.dtype for rv in snapshot.free)
    recorded = _recorded_logp(trace) if continuous else None
    if recorded is None:
        if foreign:
            raise ValueError(f"trace has draws of {sorted(foreign)}, which model lacks. {_REMEDY}")
        return
    own = _own_logp(snapshot)
    # Some samplers record the energy, which is its negative, and some work in float32.
    gap = min(np.ptp(own - recorded), np.ptp(own + recorded))
    if gap > 0.05 + 1e-4 * np.abs(recorded).max():
        extra = f" It has draws of {sorted(foreign)}, which model lacks." * bool(foreign)
        raise ValueError(
            f"trace came from another model: the log posterior that its sampler recorded differs "
            f"from this model's by up to {gap:.3g}.{extra} {_REMEDY}"
        )
