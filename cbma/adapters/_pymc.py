"""PyMC 5 and 6. The model's graphs are copied with inputs in place of its variables and data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from cbma._extras import require
from cbma._input.arrays import Array, Floats
from cbma.adapters._traced import (
    TRACING,
    TracedDensity,
    TracedLikelihood,
    TracedMass,
    by_draw_and_row,
    choose_observed,
    read_observed,
    require_estimable,
)
from cbma.evidence._bridge import bridge_sampling
from cbma.evidence._estimate import Evidence
from cbma.sampled import _families as families
from cbma.sampled._model import Model

# By the name of the random variable's operation, from its parameters in PyTensor's own form.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "NormalRV": families.Normal,
    "StudentTRV": families.StudentT,
    "LaplaceRV": families.Laplace,
    "LogNormalRV": families.LogNormal,
    "GammaRV": lambda shape, scale: families.Gamma(shape, 1 / scale),
    "ExponentialRV": lambda scale: families.Gamma(1.0, 1 / scale),
    "PoissonRV": families.Poisson,
    "NegBinomialRV": lambda n, p: families.NegativeBinomial(n * (1 - p) / p, n),
    "BernoulliRV": families.Bernoulli,
    "CategoricalRV": families.Categorical,
}
_REMEDY = (
    "Put every input that has a value a row in a data container, pm.Data(name, values), and use "
    "no random variable with a value a row and no statistic of several rows."
)


def _ancestors(outputs: Sequence[Any], blockers: Sequence[Any]) -> set[Any]:
    from pytensor import graph

    return set(graph.ancestors(outputs, blockers))


def _compile(
    model: Any, outputs: Sequence[Any], given: dict[Any, Any], inputs: Sequence[Any]
) -> Any:
    """A function of all draws of the free variables, then ``inputs``. Outputs have draws first."""
    import pymc
    import pytensor.tensor as pt
    from pytensor.graph import clone_replace, vectorize_graph

    # Other containers are frozen, so that a later pm.set_data cannot reach the predictor.
    shared = [*model.data_vars, *model.dim_lengths.values()]
    frozen = {v: pt.constant(v.get_value().copy()) for v in shared if hasattr(v, "get_value")}
    single = {rv: rv.type() for rv in model.free_RVs}
    batched = {
        one: pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape)) for one in single.values()
    }
    outputs = clone_replace(list(outputs), frozen | given | single, rebuild_strict=False)
    outputs = [
        vectorize_graph(output, batched)
        if _ancestors([output], []) & set(batched)
        else output[None]
        for output in outputs
    ]
    return pymc.pytensorf.compile([*batched.values(), *inputs], outputs, on_unused_input="ignore")


class _Likelihood(TracedLikelihood):
    def __init__(self, model: Any, observed: Any, draws: list[Array], rows: int, data: Any) -> None:
        import pymc
        import pytensor.tensor as pt

        self.draws, self.discrete = (
            [d.reshape(-1, *d.shape[2:]) for d in draws],
            "int" in observed.dtype,
        )
        self.kind = type(observed.owner.op).__name__
        y = pt.vector(dtype=observed.dtype)
        if self.kind in _FAMILIES:
            outputs = list(observed.owner.op.dist_params(observed.owner))
        else:
            resized = pymc.distributions.shape_utils.change_dist_size(observed, y.shape)
            outputs = [pymc.logp(resized, y, warn_rvs=False)]
        used = _ancestors(outputs, model.free_RVs)
        targets = _ancestors([model.rvs_to_values[observed]], [])
        containers = [
            v
            for v in model.data_vars
            if v in used and v not in targets and v.get_value().shape[:1] == (rows,)
        ]
        super().__init__({v.name: v.get_value().copy() for v in containers}, data)
        inputs = {v: v.type() for v in containers}
        # The observed values and the rows' dimension can only be there to give a shape.
        shapes = {v: y.astype(v.dtype) for v in model.data_vars if v in targets}
        for dim in model.named_vars_to_dims.get(observed.name, ())[:1]:
            if dim is not None:
                shapes[model.dim_lengths[dim]] = y.shape[0]
        self.y_dtype = observed.dtype
        self.function = _compile(model, outputs, inputs | shapes, [*inputs.values(), y])

    def _run(self, inputs: dict[str, Array], y: Array) -> list[Array]:
        with TRACING:
            return list(self.function(*self.draws, *inputs.values(), y.astype(self.y_dtype)))

    def at(self, inputs: dict[str, Array], rows: int) -> Any:
        if self.kind not in _FAMILIES:
            traced = TracedMass if self.discrete else TracedDensity
            return traced(lambda y: self._run(inputs, y)[0], rows)
        classes = int(self.kind == "CategoricalRV")
        parameters = (p.astype(np.float64, copy=False) for p in self._run(inputs, np.zeros(rows)))
        return _FAMILIES[self.kind](*(by_draw_and_row(p, classes) for p in parameters))


def _smc_evidence(trace: Any) -> Evidence | None:
    if "sample_stats" not in trace or "log_marginal_likelihood" not in trace["sample_stats"]:
        return None
    # Each chain lists NaN for every stage but its last, in a list where the chains' stages differ.
    cells = trace["sample_stats"]["log_marginal_likelihood"].to_numpy().ravel()
    values = np.concatenate([np.ravel(np.asarray(cell, dtype=np.float64)) for cell in cells])
    values = values[~np.isnan(values)]
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return Evidence(float(logsumexp(values) - np.log(len(values))), float(error))


def _bridge_evidence(model: Any, draws: list[Array], rng: Any) -> Evidence:
    """In the sampler's own unconstrained space, where ``logp`` includes each Jacobian."""
    import pymc

    forward = [
        rv
        if (transform := model.rvs_to_transforms[rv]) is None
        else transform.forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    free = _compile(model, forward, {}, [])(*(d.reshape(-1, *d.shape[2:]) for d in draws))
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    logp = pymc.pytensorf.compile(values, model.logp(jacobian=True), on_unused_input="ignore")
    splits = np.cumsum([part[0].size for part in free])[:-1]

    def log_posterior(points: Floats) -> Floats:
        parts = [
            columns.reshape(-1, *like.shape[1:]).astype(value.dtype)
            for columns, like, value in zip(
                np.split(points, splits, axis=1), free, values, strict=True
            )
        ]
        result = np.array([logp(*map(np.asarray, point)) for point in zip(*parts, strict=True)])
        # PyMC's own samplers also reject a point where logp overflows to NaN.
        return np.where(np.isnan(result), -np.inf, result)

    flat = np.hstack([part.reshape(len(part), -1) for part in free])
    return bridge_sampling(flat.reshape(*draws[0].shape[:2], -1), log_posterior, rng=rng)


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
        Its inputs with a value a row must be in ``pm.Data`` containers. X is then the one
        container's values, or a dict or frame with the containers' names.
    trace : InferenceData or DataTree
    var_name : str, optional
        The observed variable to predict, where there are several.
    data : callable, optional
        Maps X to the containers' values, where X is not in that form already.
    log_evidence : optional
        By default it comes from ``sample_smc``'s trace, or else from bridge sampling.
    rng : seed or NumPy generator, optional
    """
    pymc = require("pymc", "pymc")
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}. It comes first.")
    observed = model[choose_observed([rv.name for rv in model.observed_RVs], var_name)]
    posterior = trace["posterior"] if hasattr(trace, "posterior") else {}
    if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(
            f"trace has no posterior draws of {missing}. Pass what pm.sample returned."
        )
    _require_training_data(model, trace)
    draws = [
        posterior[rv.name].transpose("chain", "draw", ...).to_numpy().astype(rv.dtype)
        for rv in model.free_RVs
    ]
    if log_evidence is None:
        log_evidence = _smc_evidence(trace)
        kinds = {rv.name: type(rv.owner.op).__name__ for rv in model.free_RVs}
        require_estimable(
            [name for name, kind in kinds.items() if kind in ("FlatRV", "HalfFlatRV")],
            [rv.name for rv in model.free_RVs if "int" in rv.dtype and log_evidence is None],
            [potential.name for potential in model.potentials],
        )
    y = read_observed(model.rvs_to_values[observed].eval(mode="FAST_COMPILE"))
    if observed.owner.op.ndim_supp:
        raise ValueError(
            f"The likelihood of {observed.name!r} is not per row: it is multivariate. "
            "Observe one value a row, from a univariate distribution."
        )
    likelihood = _Likelihood(model, observed, draws, len(y), data)
    likelihood.require_per_row(y, _REMEDY)
    return Model(
        likelihood, _bridge_evidence(model, draws, rng) if log_evidence is None else log_evidence
    )
