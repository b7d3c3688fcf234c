"""PyMC 5 and 6."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from cbma._draws.model import Model
from cbma._families.foreign import CensoredObject
from cbma._families.matching import Recipe
from cbma._input.arrays import Array
from cbma._version import require
from cbma.adapters._fitted import FittedRows
from cbma.adapters._pymc_evidence import deferred_evidence, warn_if_unsound
from cbma.adapters._pymc_families import recipe_for
from cbma.adapters._pymc_graphs import Snapshot, ancestors, kind_of, require_own_trace
from cbma.adapters._traced import (
    TRACING,
    TracedDensity,
    TracedLikelihood,
    TracedMass,
    choose_observed,
    make_family,
    read_observed,
)

_REMEDY = (
    "Put every input that has a value for each row in a data container, pm.Data(name, values), "
    "and use no random variable with a value for each row, and no statistic of several rows or of "
    "y."
)


class _Likelihood(TracedLikelihood):
    """By way of a built-in family where there is a ``recipe``, and otherwise PyMC's own logp."""

    def __init__(
        self,
        snapshot: Snapshot,
        observed: Any,
        fitted: FittedRows,
        recipe: Recipe | None,
        data: Any,
    ) -> None:
        import pymc
        import pytensor.tensor as pt

        model, y = snapshot.model, pt.vector(dtype=observed.dtype)
        self.draws, self.y_dtype, self.fitted = snapshot.flat_draws, observed.dtype, fitted
        self.recipe = None if recipe is None else recipe.map(lambda slot: None)
        graphs = [observed] if recipe is None else [slot.value for slot in recipe.slots()]
        used = ancestors(graphs, model.free_RVs)
        targets = ancestors([model.rvs_to_values[observed]], [])
        containers = [
            v
            for v in model.data_vars
            if v in used and v not in targets and v.get_value().shape[:1] == fitted.y.shape
        ]
        super().__init__({v.name: v.get_value().copy() for v in containers}, data)
        inputs = {v: v.type() for v in containers}
        # The observed values and the rows' dimension should only be there to give a shape.
        shapes = {v: y.astype(v.dtype) for v in model.data_vars if v in targets}
        for dim in model.named_vars_to_dims.get(observed.name, ())[:1]:
            if dim is not None:
                shapes[model.dim_lengths[dim]] = y.shape[0]

        def compiled(outputs: list[Any], finish: Callable[[list[Any]], list[Any]] = list) -> Any:
            return snapshot.compile(outputs, inputs | shapes, [*inputs.values(), y], finish)

        def density(variable: Any) -> list[Any]:
            """Its logp, and its logcdf if it has one that takes a vector."""
            # Before the graph is copied, since a CustomDist is resized from its first inputs.
            resized = [pymc.distributions.shape_utils.change_dist_size(variable, y.shape)]
            functions = [compiled(resized, lambda own: [pymc.logp(*own, y, warn_rvs=False)])]
            with suppress(NotImplementedError, TypeError):
                functions += [compiled(resized, lambda own: [pymc.logcdf(*own, y, warn_rvs=False)])]
            return functions

        self.functions = [compiled(graphs)] if recipe else density(observed)
        self.base = self.limits = None
        is_censored = recipe is None and kind_of(observed) == "CensoredRV"
        if is_censored and not ancestors(observed.owner.inputs[-2:], []) & set(model.free_RVs):
            self.base = density(observed.owner.inputs[-3])
            self.limits = compiled(observed.owner.inputs[-2:])

    def _run(self, function: Any, inputs: dict[str, Array], y: Array) -> list[Array]:
        with TRACING:
            return list(function(*self.draws, *inputs.values(), y.astype(self.y_dtype)))

    def _traced(self, functions: list[Any], inputs: dict[str, Array], rows: int) -> Any:
        def cdf(y: Array) -> Array:
            if len(functions) == 1:
                raise NotImplementedError
            return np.exp(self._run(functions[1], inputs, y)[0])

        traced = TracedMass if "int" in self.y_dtype else TracedDensity
        return traced(lambda y: self._run(functions[0], inputs, y)[0], rows, cdf)

    def at(self, inputs: dict[str, Array], rows: int) -> Any:
        if self.recipe is not None:
            parameters = self._run(self.functions[0], inputs, np.zeros(rows))
            return make_family(self.recipe, [p.astype(np.float64, copy=False) for p in parameters])
        whole = self._traced(self.functions, inputs, rows)
        if self.base is None:
            return whole
        lower, upper = (side[0] for side in self._run(self.limits, inputs, np.zeros(rows)))
        base = self._traced(self.base, inputs, rows)
        return CensoredObject(whole, base, (lower, upper), by_flags=False)


def _require_training_data(model: Any, trace: Any) -> None:
    stored = trace["constant_data"] if "constant_data" in trace else {}  # noqa: SIM401
    for container in model.data_vars:
        if container.name in stored:
            then, now = np.ravel(stored[container.name]), np.ravel(container.get_value())
            if not np.array_equal(then, now, equal_nan=True):
                raise ValueError(
                    f"The container {container.name!r} no longer holds the data that trace was "
                    "fitted to. Put the training data back with pm.set_data."
                )


def _read_fit(
    model: Any, trace: Any, var_name: str | None, data: Any
) -> tuple[Snapshot, _Likelihood]:
    names = [rv.name for rv in model.observed_RVs]
    name = choose_observed(
        names, f"{var_name}_observed" if f"{var_name}_observed" in names else var_name
    )
    if f"{name.removesuffix('_observed')}_unobserved" in model.named_vars:
        raise ValueError(
            f"{name.removesuffix('_observed')!r} has missing values, which PyMC imputed. Those "
            "rows say nothing about y, so fit the model without them."
        )
    observed = model[name]
    snapshot = Snapshot.of(model, trace["posterior"] if hasattr(trace, "posterior") else {})
    _require_training_data(model, trace)
    warn_if_unsound(trace)
    y = read_observed(model.rvs_to_values[observed].eval(mode="FAST_COMPILE"))
    if observed.owner.op.ndim_supp:
        raise ValueError(
            f"The likelihood of {observed.name!r} is not per row: it is multivariate. "
            "Observe one value for each row, from a univariate distribution."
        )
    if kind_of(observed) == "InterpolatedRV":
        raise ValueError(f"{name!r} is Interpolated, which has no parameter for the draws to set.")
    require_own_trace(snapshot, trace, observed, y)
    fitted, recipe = snapshot.fitted_rows(observed, y), recipe_for(observed)
    likelihood = _Likelihood(snapshot, observed, fitted, recipe, data)
    if recipe is not None and not likelihood.is_the_librarys():
        likelihood = _Likelihood(snapshot, observed, fitted, None, data)
    likelihood.require_per_row(_REMEDY)
    return snapshot, likelihood


def from_pymc(
    model: Any,
    trace: Any,
    *,
    var_name: str | None = None,
    data: Callable[[Any], Any] | None = None,
    log_evidence: Any = None,
    rng: Any = None,
) -> Model:
    """A ``Model`` from a PyMC model and its trace. The PyMC model is not changed.

    Parameters
    ----------
    model : pymc.Model
        Its inputs with a value for each row must be in ``pm.Data`` containers. X is then the one
        container's values, or a dict or frame with the containers' names.
    trace : InferenceData or DataTree
        Its posterior draws.
    var_name : str, optional
        The observed variable to predict, where there are several.
    data : callable, optional
        Maps X to the containers' values, where X is not in that form already.
    log_evidence : optional
        By default it comes from ``sample_smc``'s trace, or else from bridge sampling, when it is
        first needed.
    rng : seed or NumPy generator, optional
        For the random numbers, so that the result can be repeated.

    Returns
    -------
    Model
        The fit, ready for ``from_models``.
    """
    pymc = require("pymc", "pymc")
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}. It comes first.")
    try:
        snapshot, likelihood = _read_fit(model, trace, var_name, data)
    except ValueError as error:
        if "__obs__" not in model.coords:
            raise
        raise ValueError(
            "This PyMC model was built by Bambi, which keeps its rows out of data containers. "
            "Pass the Bambi model itself to cbma.adapters.from_bambi."
        ) from error
    deferred = log_evidence is None
    return Model(likelihood, deferred_evidence(snapshot, trace, rng) if deferred else log_evidence)
