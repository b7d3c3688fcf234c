"""Copies a PyMC model's graphs, and checks that a trace holds that model's own draws."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._draws.likelihoods import CHECKED_DRAWS
from cbma._input.arrays import Array, Floats
from cbma.adapters._fitted import FittedRows

_REMEDY = "Its draws are not this model's posterior. Pass the trace that this model's own fit gave."


def ancestors(outputs: Sequence[Any], blockers: Sequence[Any]) -> set[Any]:
    from pytensor import graph

    return set(graph.ancestors(outputs, blockers))


def unconstrained(model: Any, rv: Any) -> Any:
    transform = model.rvs_to_transforms[rv]
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def kind_of(variable: Any) -> str:
    return "" if variable.owner is None else type(variable.owner.op).__name__


@dataclass(frozen=True)
class Snapshot:
    """A model as it was when the adapter ran, so that a later pm.set_data changes nothing."""

    model: Any
    free: list[Any]
    #: (chain, draw, ...) for each free variable.
    draws: list[Array]
    #: A constant for each data container and each dimension's length.
    constants: dict[Any, Any]

    @classmethod
    def of(cls, model: Any, posterior: Any) -> "Snapshot":
        import pytensor.tensor as pt

        if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
            raise ValueError(
                f"trace has no posterior draws of {missing}. Pass what the sampler returned."
            )
        draws = []
        for rv in model.free_RVs:
            values, dims = posterior[rv.name], model.named_vars_to_dims.get(rv.name, ())
            dims = [dim for dim in dims if dim in values.dims] if len(dims) == rv.ndim else []
            for dim in dims:
                labels = list(model.coords.get(dim) or ())
                if dim in values.indexes and set(values.indexes[dim]) == set(labels):
                    values = (
                        values.sel({dim: labels}) if list(values.indexes[dim]) != labels else values
                    )
            order = dims if len(dims) == rv.ndim else [...]
            draws.append(values.transpose("chain", "draw", *order).to_numpy().astype(rv.dtype))
        shared = [
            v for v in (*model.data_vars, *model.dim_lengths.values()) if hasattr(v, "get_value")
        ]
        constants = {v: pt.constant(v.get_value().copy()) for v in shared}
        return cls(model, list(model.free_RVs), draws, constants)

    @property
    def flat_draws(self) -> list[Array]:
        return [draws.reshape(-1, *draws.shape[2:]) for draws in self.draws]

    def compile(
        self,
        graphs: Sequence[Any],
        given: dict[Any, Any],
        inputs: Sequence[Any],
        finish: Callable[[list[Any]], list[Any]] = list,
        **options: Any,
    ) -> Any:
        """A function of all draws of the free variables, then ``inputs``. Outputs have draws first.

        ``finish`` turns the copied graphs into the outputs. By then they hold none of the model's
        own variables, so nothing that rebuilds a graph can lose track of one.
        """
        import pymc
        import pytensor.tensor as pt
        from pytensor.graph import clone_replace, vectorize_graph

        single = {rv: rv.type() for rv in self.free}
        batched = {
            one: pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape))
            for one in single.values()
        }
        copies = clone_replace(list(graphs), self.constants | given | single, rebuild_strict=False)
        outputs = [
            vectorize_graph(output, batched)
            if ancestors([output], []) & set(batched)
            else output[None]
            for output in finish(copies)
        ]
        arguments = [*batched.values(), *inputs]
        return pymc.pytensorf.compile(arguments, outputs, on_unused_input="ignore", **options)

    def fitted_rows(self, observed: Any, y: Array) -> FittedRows:
        """With PyMC's own log-likelihoods. They run once, which is quicker than compiling them."""
        import pymc
        from pytensor.graph import clone_replace

        single = {rv: rv.type() for rv in self.free}
        [copy] = clone_replace([observed], self.constants | single, rebuild_strict=False)
        logp = pymc.logp(copy, y.astype(observed.dtype), warn_rvs=False)
        function = pymc.pytensorf.compile(
            list(single.values()), logp, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        first = zip(*(draws[:CHECKED_DRAWS] for draws in self.flat_draws), strict=True)
        with np.errstate(all="ignore"):
            loglik = np.array([function(*map(np.asarray, draw)) for draw in first])
        return FittedRows(y.astype(np.float64), loglik)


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
