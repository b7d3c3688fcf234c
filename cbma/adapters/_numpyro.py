"""NumPyro. The model function is traced again for new rows, once for all draws."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cbma._draws.likelihoods import CHECKED_DRAWS
from cbma._draws.model import Model
from cbma._evidence import DeferredEvidence, Evidence, bridge_chains
from cbma._families.foreign import CensoredObject, support_of
from cbma._families.matching import censoring_flags, unwrapped
from cbma._families.wrappers import recipe_for
from cbma._input.arrays import Array, Floats, as_numbers
from cbma._input.loglik import warn_of_divergences
from cbma._version import require
from cbma.adapters._fitted import FittedRows
from cbma.adapters._traced import (
    TRACING,
    TracedDensity,
    TracedLikelihood,
    TracedMass,
    choose_observed,
    make_family,
    read_observed,
    require_estimable,
)

# Densities on a sphere, which the sampler sees through a map that does not keep their mass.
_UNNORMALISED = ("ProjectedNormal",)
_POINT_MASS = re.compile("ZeroInflated|Hurdle|Censored|Delta")
_REMEDY = (
    "Pass every input that has a value for each row as an argument of the model function, size "
    "plates from those arguments, and use no latent variable with a value for each row."
)


def _trace(model: Any, draw: dict[str, Any], call: inspect.BoundArguments) -> Any:
    from numpyro import handlers

    conditioned = handlers.substitute(handlers.seed(model, 0), draw)
    return handlers.trace(conditioned).get_trace(*call.args, **call.kwargs)


def _base(distribution: Any) -> Any:
    """The distribution of y before any censoring."""
    is_censored = censoring_flags(distribution) is not None
    return unwrapped(distribution.base_dist) if is_censored else distribution


def _parameters(distribution: Any) -> list[Any]:
    import jax.numpy as jnp

    recipe = recipe_for(_base(distribution))
    assert recipe is not None
    return [jnp.asarray(slot.value) for slot in recipe.slots()]


def _flags(distribution: Any, rows: int) -> list[Any]:
    import jax.numpy as jnp

    return [jnp.broadcast_to(side, rows) for side in censoring_flags(distribution) or ()]


class _Likelihood(TracedLikelihood):
    def __init__(
        self,
        model: Any,
        draws: dict[str, Array],
        call: inspect.BoundArguments,
        site: Any,
        data: Any,
    ) -> None:
        self.model, self.draws, self.arguments = model, draws, dict(call.arguments)
        self.name, self.y = site["name"], read_observed(site["value"])
        per_row = {
            name: np.array(value)
            for name, value in call.arguments.items()
            if getattr(value, "shape", ())[:1] == self.y.shape
        }
        self.targets = [name for name, value in per_row.items() if np.array_equal(value, self.y)]
        super().__init__({n: v for n, v in per_row.items() if n not in self.targets}, data)
        self.discrete = bool(site["fn"].support.is_discrete)
        own = self._over_draws(self.training, len(self.y), self._log_prob_at(self.y), CHECKED_DRAWS)
        self.fitted = FittedRows(self.y.astype(np.float64), np.asarray(own))
        self.is_censored = censoring_flags(unwrapped(site["fn"])) is not None
        recipe = recipe_for(_base(unwrapped(site["fn"])))
        self.recipe = None if recipe is None else recipe.map(lambda slot: None)
        if recipe is not None and not self.is_the_librarys():
            self.recipe = None

    def _over_draws(
        self,
        inputs: dict[str, Any],
        rows: int,
        read: Callable[[Any], Any],
        first: int | None = None,
    ) -> Any:
        import jax

        placeholders = dict.fromkeys(self.targets, np.resize(self.y, rows))
        call = inspect.signature(self.model).bind_partial()
        call.arguments.update(self.arguments | inputs | placeholders)

        def one(draw: dict[str, Any]) -> Any:
            return read(unwrapped(_trace(self.model, draw, call)[self.name]["fn"]))

        with TRACING:
            return jax.vmap(one)({name: values[:first] for name, values in self.draws.items()})

    def check_indices(self, name: str, values: Array) -> None:
        """Raises what NumPy would, where JAX would give an unseen group the last group's values."""
        import jax
        from jax.experimental import checkify

        if values.max() <= self.training[name].max():
            return
        row = int(np.unravel_index(values.argmax(), values.shape)[0])
        call = inspect.signature(self.model).bind_partial()
        first = {n: v[:1] for n, v in self.training.items()} | dict.fromkeys(
            self.targets, self.y[:1]
        )
        call.arguments.update(self.arguments | first | {name: values[row : row + 1]})

        def loglik(draw: dict[str, Any]) -> Any:
            return _trace(self.model, draw, call)[self.name]["fn"].log_prob(self.y[:1])

        with TRACING:
            draw = jax.tree.map(lambda values: jax.numpy.asarray(values[0]), self.draws)
            error, _ = checkify.checkify(loglik, errors=checkify.index_checks)(draw)
        if error.get() is not None:
            raise IndexError(f"{name!r} has the index {values[row]}, which is past the end.")

    def at(self, inputs: dict[str, Array], rows: int) -> Any:
        over_draws = functools.partial(self._over_draws, inputs, rows)

        def traced(part: Callable[[Any], Any]) -> Any:
            return (TracedMass if self.discrete else TracedDensity)(
                lambda y: over_draws(lambda whole: self._log_prob_at(y)(part(whole))),
                rows,
                lambda y: over_draws(lambda whole: self._cdf_at(y)(part(whole))),
            )

        recipe = self.recipe
        base = traced(_base) if recipe is None else make_family(recipe, over_draws(_parameters))
        if not self.is_censored:
            return base
        lower, upper = over_draws(functools.partial(_flags, rows=rows))
        return CensoredObject(traced(lambda whole: whole), base, (lower, upper), by_flags=True)

    def _log_prob_at(self, y: Array) -> Callable[[Any], Any]:
        import jax.numpy as jnp

        value = jnp.asarray(y, dtype=int if self.discrete else float)

        def log_prob(distribution: Any) -> Any:
            inside = (support := support_of(distribution)).check(value)
            feasible = jnp.where(inside, value, support.feasible_like(value))
            return jnp.where(inside, distribution.log_prob(feasible), -jnp.inf)

        return log_prob

    def _cdf_at(self, y: Array) -> Callable[[Any], Any]:
        import jax.numpy as jnp

        value = jnp.asarray(y, dtype=int if self.discrete else float)

        def cdf(distribution: Any) -> Any:
            support = support_of(distribution)
            inside, feasible = support.check(value), support.feasible_like(value)
            return jnp.where(
                inside, distribution.cdf(jnp.where(inside, value, feasible)), value > feasible
            )

        return cdf


def _bridge_evidence(
    model: Any, draws: dict[str, Array], chains: int, call: inspect.BoundArguments, rng: Any
) -> Evidence:
    """In the sampler's own unconstrained space, where the potential includes each Jacobian."""
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro import handlers
    from numpyro.infer.util import potential_energy, unconstrain_fn

    arguments = handlers.seed(model, 0), call.args, call.kwargs
    free = jax.vmap(lambda draw: unconstrain_fn(*arguments, draw))(draws)
    unravel = ravel_pytree(jax.tree.map(lambda values: values[0], free))[1]
    flat = np.asarray(jax.vmap(lambda draw: ravel_pytree(draw)[0])(free))
    energy = jax.jit(jax.vmap(lambda point: potential_energy(*arguments, unravel(point))))

    def log_posterior(points: Floats) -> Floats:
        result = -np.asarray(energy(points.astype(flat.dtype)), dtype=np.float64)
        # NumPyro's own samplers also reject a point where the energy overflows to NaN.
        return np.where(np.isnan(result), -np.inf, result)

    return bridge_chains(flat.reshape(chains, -1, flat.shape[1]), log_posterior, rng=rng)


def _require_own_run(
    model: Any, state: Any, latent: list[str], call: inspect.BoundArguments
) -> None:
    """A Hamiltonian sampler's last state has its position, and its model's energy there."""
    import jax
    from numpyro import handlers
    from numpyro.infer.util import potential_energy

    position = getattr(state, "z", None)
    # A run that lacks one of the model's variables may have sampled it in another form.
    if not (hasattr(state, "potential_energy") and isinstance(position, dict)):
        return
    if not set(latent) <= set(position):
        return
    remedy = "Its draws are not this model's posterior. Pass the model and data that mcmc ran."
    if foreign := sorted(set(position) - set(latent)):
        raise ValueError(f"mcmc has draws of {foreign}, which model lacks. {remedy}")
    energies = np.ravel(state.potential_energy)
    if np.ndim(state.potential_energy):
        position = jax.tree.map(lambda values: values[0], position)
    own = float(potential_energy(handlers.seed(model, 0), call.args, call.kwargs, position))
    if abs(own - energies[0]) > 0.05 + 1e-4 * abs(own):
        raise ValueError(
            f"mcmc ran another model, or on other data: its log posterior differs from this "
            f"model's by {abs(own - energies[0]):.3g}. {remedy}"
        )


def _estimate(faults: tuple[list[str], ...], bridge: Callable[[], Evidence]) -> Evidence:
    require_estimable(*faults)
    with TRACING:
        return bridge()


def _chains_of_run(mcmc: Any) -> dict[str, Array]:
    if mcmc.last_state is None:
        raise ValueError("mcmc has no draws. Call mcmc.run first.")
    warn_of_divergences(int(np.sum(mcmc.get_extra_fields().get("diverging", 0))), "mcmc")
    return {name: np.array(v) for name, v in mcmc.get_samples(group_by_chain=True).items()}


def _chains_of_dict(draws: Any, model: Any, call: inspect.BoundArguments) -> dict[str, Array]:
    """Without the entries that are no parameters, such as predictions of y. A draw of another shape
    than its site's would be broadcast against the rows."""
    from numpyro import handlers
    from numpyro.infer import init_to_feasible

    feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
    chains, fitted = {}, {}
    for name, site in _trace(feasible, {}, call).items():
        if (is_param := site["type"] == "param") and name not in draws:
            raise ValueError(
                f"mcmc has no value of the numpyro.param {name!r}. Add its fitted value, such as "
                "SVI's result holds in .params, or its first value if it was never fitted."
            )
        if name in draws and (is_param or (site["type"] == "sample" and not site["is_observed"])):
            values = np.array(as_numbers(draws[name], f"mcmc[{name!r}]"))
            shape = np.shape(site["value"])
            if is_param and values.shape == shape:
                fitted[name] = values
            elif values.ndim and values.shape[1:] == shape:
                chains[name] = values[None]
            else:
                raise ValueError(
                    f"mcmc[{name!r}] has shape {values.shape}, but must have one axis of draws and "
                    f"then the site's own shape, {shape}. Merge any axis of chains into the draws."
                )
    counts = {name: values.shape[1] for name, values in chains.items()}
    if len(set(counts.values())) != 1 or 0 in counts.values():
        raise ValueError(f"Each latent site needs the same number of draws in mcmc: {counts}.")
    count = max(counts.values())
    return chains | {name: np.broadcast_to(v, (1, count, *v.shape)) for name, v in fitted.items()}


def from_numpyro(
    model: Callable[..., Any],
    mcmc: Any,
    *model_args: Any,
    var_name: str | None = None,
    data: Callable[[Any], Any] | None = None,
    log_evidence: Any = None,
    rng: Any = None,
    **model_kwargs: Any,
) -> Model:
    """A ``Model`` from a NumPyro model function and its posterior draws.

    ``var_name``, ``data``, ``log_evidence`` and ``rng`` are as in ``from_pymc``.

    ``model_args`` and ``model_kwargs`` are the model's training arguments: by default, those that
    ``mcmc.run`` was given.

    Parameters
    ----------
    model : callable
        Its inputs with a value for each row must be named arguments. X is then the one such
        argument's values, or a dict or frame with the arguments' names.
    mcmc : numpyro.infer.MCMC, or dict
        A finished run; or each latent site's draws along a first axis, as ``get_samples`` gives
        them. Draws that only approximate the posterior make coverage approximate. A dict also
        holds the value of each ``numpyro.param``.

    Returns
    -------
    Model
        The fit, ready for ``from_models``.
    """
    numpyro = require("numpyro", "numpyro")
    is_run = isinstance(mcmc, numpyro.infer.MCMC)
    if not (is_run or isinstance(mcmc, Mapping)):
        raise TypeError(
            f"mcmc must be a numpyro.infer.MCMC or a dict of draws, not {type(mcmc).__name__}."
        )
    chains = _chains_of_run(mcmc) if is_run else {}
    if not (model_args or model_kwargs):
        if not is_run:
            raise TypeError("With a dict of draws, pass the model's training arguments too.")
        model_args, model_kwargs = mcmc._args, mcmc._kwargs
    call = inspect.signature(model).bind(*model_args, **model_kwargs)
    # The evidence may be estimated later, by when the user's own arrays may have changed.
    call.arguments.update({n: v.copy() for n, v in call.arguments.items() if type(v) is np.ndarray})
    with TRACING:
        if not is_run:
            chains = _chains_of_dict(mcmc, model, call)
        trace = _trace(model, {name: values[0, 0] for name, values in chains.items()}, call)
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    kinds = {name: type(unwrapped(site["fn"])).__name__ for name, site in sites.items()}
    latent = [name for name, site in sites.items() if not site["is_observed"]]
    factors = [name for name, kind in kinds.items() if kind == "Unit"]
    site = sites[choose_observed([n for n in sites if n not in latent + factors], var_name)]
    if missing := [name for name in latent if name not in chains]:
        raise ValueError(f"mcmc has no draws of {missing}. Sample it, or marginalise it by hand.")
    if site["scale"] is not None or unwrapped(site["fn"]).event_shape:
        raise ValueError(
            f"The likelihood of {site['name']!r} is not per row: it is scaled, subsampled or "
            "multivariate. Observe one value for each row, from a univariate distribution."
        )
    if kinds[site["name"]] == "MaskedDistribution":
        raise ValueError(
            f"{site['name']!r} is masked, so the fit did not see all of its rows. Remove them."
        )
    fitted = [name for name in chains if name in trace and trace[name]["type"] == "param"]
    draws = {name: chains[name].reshape(-1, *chains[name].shape[2:]) for name in latent + fitted}
    likelihood = _Likelihood(model, draws, call, site, data)
    likelihood.require_per_row(_REMEDY)
    with TRACING:
        _require_own_run(model, mcmc.last_state if is_run else None, latent, call)
    if log_evidence is not None:
        return Model(likelihood, log_evidence)
    faults = (
        # A param was fitted with no prior at all.
        fitted
        + [name for name in latent if kinds[name] in ("ImproperUniform", "MaskedDistribution")],
        [n for n in latent if kinds[n] in _UNNORMALISED or sites[n]["scale"] is not None],
        [
            name
            for name in latent
            if sites[name]["fn"].support.is_discrete or _POINT_MASS.search(kinds[name])
        ],
        factors,
    )
    bridge = functools.partial(
        _bridge_evidence, model, draws, mcmc.num_chains if is_run else 1, call, rng
    )
    return Model(likelihood, DeferredEvidence(functools.partial(_estimate, faults, bridge)))
