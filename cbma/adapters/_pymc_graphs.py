"""Copies a PyMC model's graphs, with inputs in place of its variables and data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._input.arrays import Array
from cbma.adapters._fitted import FittedRows
from cbma.sampled._likelihoods import CHECKED_DRAWS


def ancestors(outputs: Sequence[Any], blockers: Sequence[Any]) -> set[Any]:
    from pytensor import graph

    return set(graph.ancestors(outputs, blockers))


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
