"""The evidence of a PyMC model, with the constants that PyMC leaves out of some priors."""

import functools
import warnings
from typing import Any

import numpy as np
from scipy.special import betaln, logsumexp

from cbma._evidence import DeferredEvidence, Evidence, bridge_chains
from cbma._input.arrays import Array, Floats
from cbma._input.loglik import count_divergences, warn_of_divergences
from cbma._warnings import EvidenceWarning, warn
from cbma.adapters._pymc_graphs import Snapshot, ancestors, kind_of, unconstrained
from cbma.adapters._traced import TRACING, require_estimable

_IMPROPER = {"FlatRV", "HalfFlatRV", "ICARRV"}
_UNNORMALISED = {"CARRV"}
# Later versions of PyMC normalise these, so a small one of each is tried.
_TRIED: dict[str, dict[str, Any]] = {
    "LKJCorrRV": {"n": 3, "eta": 2},
    "WishartRV": {"nu": 5, "V": np.eye(2)},
}
# Bridge sampling never proposes the very point, so it would miss that share of the prior.
_POINT_MASSES = {"CensoredRV", "_HurdleRV", "DiracDeltaRV"}
# The share of the prior that a transform keeps takes this many draws, and this many hits.
_PRIOR_DRAWS, _FEWEST_HITS = 40_000, 100


def _has_own_transform(model: Any, rv: Any) -> bool:
    from pymc.distributions.transforms import _default_transform

    transform, default = model.rvs_to_transforms[rv], _default_transform(rv.owner.op, rv)
    by_parameters = getattr(transform, "args_fn", None), getattr(default, "args_fn", None)
    same = type(transform) is type(default) and (
        getattr(by_parameters[0], "__code__", None) is getattr(by_parameters[1], "__code__", None)
    )
    return transform is not None and not same


@functools.cache
def _is_normalised(kind: str) -> bool:
    """Whether this PyMC's density integrates to 1 over the sampler's space."""
    import pymc
    import xarray

    with TRACING, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pymc.Model(model=None) as model:
            rv = getattr(pymc, kind.removesuffix("RV"))("prior", **_TRIED[kind])
        draws = xarray.DataArray(pymc.draw(rv, 2000, random_seed=0)[None])
        posterior = {"prior": draws.rename(dim_0="chain", dim_1="draw")}
        try:
            mass = _bridge(Snapshot.of(model, posterior), np.random.default_rng(0))
        except ValueError:
            # A symmetric matrix with no transform has no density at all.
            return False
    return abs(mass.log_evidence) < min(5 * mass.std_error, 0.1)


def _require_estimable(snapshot: Snapshot, sampled: bool) -> None:
    """An evidence that was ``sampled`` needs only a proper prior."""
    # A prior may be built from others, as a random walk is from its first value's.
    kinds = {
        rv.name: {
            kind_of(v)
            for v in ancestors([rv], [o for o in snapshot.free if o is not rv])
            if v is rv or v not in snapshot.free
        }
        for rv in snapshot.free
    }
    bridged = [] if sampled else snapshot.free
    tried = {kind for rv in bridged for kind in kinds[rv.name] & _TRIED.keys()}
    unnormalised = _UNNORMALISED | {kind for kind in tried if not _is_normalised(kind)}
    require_estimable(
        [name for name, kind in kinds.items() if kind & _IMPROPER],
        [rv.name for rv in bridged if kinds[rv.name] & unnormalised],
        [rv.name for rv in bridged if "int" in rv.dtype or kinds[rv.name] & _POINT_MASSES],
        [potential.name for potential in snapshot.model.potentials],
    )


def _smc_evidence(trace: Any) -> Evidence | None:
    if "sample_stats" not in trace or "log_marginal_likelihood" not in trace["sample_stats"]:
        return None
    # Each chain lists NaN for every stage but its last, in a list where the chains' stages differ.
    cells = trace["sample_stats"]["log_marginal_likelihood"].to_numpy().ravel()
    values = np.concatenate([[], *(np.ravel(np.asarray(cell, dtype=np.float64)) for cell in cells)])
    values = values[~np.isnan(values)]
    # Slicing a trace by draws also slices its stages, and may take a chain's last.
    if len(values) != trace["posterior"].sizes["chain"]:
        return None
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return Evidence(float(logsumexp(values) - np.log(len(values))), float(error))


def _lkj_surplus(rv: Any, packed: Array) -> float:
    """The log of the total mass of PyMC's density, found at an identity correlation matrix. The
    true constant is that of Lewandowski, Kurowicka and Joe (2009)."""
    import pymc

    eta, scale_prior = rv.owner.inputs[-2:]
    size = int(np.sqrt(2 * len(packed)))
    diagonal = np.cumsum(np.arange(1, size + 1)) - 1
    point = np.zeros(len(packed))
    point[diagonal] = scales = np.sqrt(np.add.reduceat(packed**2, diagonal - np.arange(size)))
    of_scales = pymc.logp(scale_prior, scales, warn_rvs=False).sum()
    graphs = [pymc.logp(rv, point, warn_rvs=False).sum() - of_scales, eta]
    given, eta = pymc.draw(graphs, mode="FAST_COMPILE")
    left = np.arange(1, size)
    shape = eta + (left - 1) / 2
    log_constant = np.sum(left * ((2 * shape - 1) * np.log(2) + betaln(shape, shape)))
    return float(given + np.arange(size) @ np.log(scales) + log_constant)


def _kept_by_transforms(snapshot: Snapshot, narrowed: list[Any], rng: Any) -> Evidence:
    """The log of the prior probability that is left by transforms such as ``ordered``."""
    import pymc
    import pytensor.tensor as pt

    if not narrowed:
        return Evidence(0.0, 0.0)
    free = [unconstrained(snapshot.model, rv) for rv in narrowed]
    # One that drops a dimension has no probability to keep.
    kept = [
        pt.eq(value.size, rv.size) & ~(pt.isnan(value) | pt.isinf(value)).any()
        for value, rv in zip(free, narrowed, strict=True)
    ]
    hits = pymc.draw(pt.all(kept), _PRIOR_DRAWS, random_seed=rng).sum()
    require_estimable([], [rv.name for rv in narrowed if hits < _FEWEST_HITS], [], [])
    return Evidence(float(np.log(hits / _PRIOR_DRAWS)), float(np.sqrt(1 / hits - 1 / _PRIOR_DRAWS)))


def _bridge(snapshot: Snapshot, rng: np.random.Generator) -> Evidence:
    """In the sampler's own unconstrained space, where ``logp`` includes each Jacobian."""
    import pymc
    from pytensor.graph import clone_replace

    model = snapshot.model
    free = snapshot.compile([unconstrained(model, rv) for rv in snapshot.free], {}, [])(
        *snapshot.flat_draws
    )
    values = [model.rvs_to_values[rv] for rv in snapshot.free]
    graph = clone_replace(model.logp(jacobian=True), snapshot.constants, rebuild_strict=False)
    logp = pymc.pytensorf.compile(values, graph, on_unused_input="ignore")
    sizes = [part[0].size for part in free]

    def log_posterior(points: Floats) -> Floats:
        parts = [
            columns.reshape(-1, *like.shape[1:]).astype(value.dtype)
            for columns, like, value in zip(
                np.split(points, np.cumsum(sizes)[:-1], axis=1), free, values, strict=True
            )
        ]
        result = np.array([logp(*map(np.asarray, point)) for point in zip(*parts, strict=True)])
        # PyMC's own samplers also reject a point where logp overflows to NaN.
        return np.where(np.isnan(result), -np.inf, result)

    # An angle's density repeats along the line, so only one turn of it counts.
    angles = [
        type(model.rvs_to_transforms[rv]).__name__ == "CircularTransform" for rv in snapshot.free
    ]
    limit = np.repeat(np.where(angles, np.pi, np.inf), sizes)
    flat = np.hstack([part.reshape(len(part), -1) for part in free])
    chains = flat.reshape(*snapshot.draws[0].shape[:2], -1)
    return bridge_chains(chains, log_posterior, lower=-limit, upper=limit, rng=rng)


def _estimate(snapshot: Snapshot, sampled: Evidence | None, seed: Any) -> Evidence:
    _require_estimable(snapshot, sampled is not None)
    if sampled is not None:
        return sampled
    if list(snapshot.model.free_RVs) != snapshot.free:
        raise ValueError("The PyMC model has gained variables since its adapter was called.")
    rng = np.random.default_rng(seed)
    with TRACING:
        estimate = _bridge(snapshot, rng)
        narrowed = [rv for rv in snapshot.free if _has_own_transform(snapshot.model, rv)]
        kept = _kept_by_transforms(snapshot, narrowed, rng)
        surplus = sum(
            _lkj_surplus(rv, draws[0])
            for rv, draws in zip(snapshot.free, snapshot.flat_draws, strict=True)
            if kind_of(rv) == "_LKJCholeskyCovRV"
        )
    error = float(np.hypot(estimate.std_error, kept.std_error))
    return Evidence(estimate.log_evidence - kept.log_evidence - surplus, error)


def deferred_evidence(snapshot: Snapshot, trace: Any, rng: Any) -> DeferredEvidence:
    return DeferredEvidence(functools.partial(_estimate, snapshot, _smc_evidence(trace), rng))


def warn_if_unsound(trace: Any) -> None:
    warn_of_divergences(count_divergences(trace), "trace")
    # Every sampler of PyMC's records statistics of its steps, and no approximation does.
    if "sample_stats" not in trace and trace["posterior"].attrs.get("inference_library") == "pymc":
        warn(
            EvidenceWarning,
            "trace has no sample_stats, as with pm.fit's approximations. If so these are not "
            "posterior draws: the sets' coverage is then approximate, and the evidence is wrong. "
            "Use pm.sample.",
        )
