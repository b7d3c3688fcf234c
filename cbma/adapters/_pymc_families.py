"""Recognises the PyMC distributions that equal a built-in family, from their graphs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbma._families.classes import Bernoulli, Categorical, OrderedClasses
from cbma._families.counts import Binomial, NegativeBinomial, Poisson
from cbma._families.densities import Beta, Gamma, Laplace, LogNormal, Normal, StudentT, Weibull
from cbma._families.family import Family
from cbma._families.matching import Recipe, Slot, component_of
from cbma._families.wrappers import Censored, Hurdle, ZeroInflated, can_be_wrapped, mixture_of
from cbma.adapters._pymc_graphs import kind_of

# By the name of the random variable's operation, from its parameters in PyTensor's own form.
_FAMILIES: dict[str, Callable[..., Family]] = {
    "NormalRV": Normal,
    "StudentTRV": StudentT,
    "LaplaceRV": Laplace,
    "LogNormalRV": LogNormal,
    "GammaRV": lambda shape, scale: Gamma(shape, 1 / scale),
    "ExponentialRV": lambda scale: Gamma(1.0, 1 / scale),
    "WeibullBetaRV": Weibull,
    "BetaRV": Beta,
    "PoissonRV": Poisson,
    "BinomialRV": Binomial,
    "BernoulliRV": Bernoulli,
}


def _bare(variable: Any) -> Any:
    """Without the leading axes of length 1 that broadcasting gave it."""
    while kind_of(variable) == "DimShuffle" and variable.owner.op.is_left_expand_dims:
        variable = variable.owner.inputs[0]
    return variable


def _operands(variable: Any, operation: str) -> list[Any]:
    """The inputs, where the variable is the result of this elementwise operation."""
    node = _bare(variable).owner
    matches = node is not None and type(getattr(node.op, "scalar_op", None)).__name__ == operation
    return [_bare(operand) for operand in node.inputs] if matches else []


def _constant(variable: Any) -> Any:
    """The one value that a constant holds throughout, or None."""
    while kind_of(variable) in ("DimShuffle", "Alloc"):
        variable = variable.owner.inputs[0]
    values = np.unique(getattr(variable, "data", []))
    return values[0] if len(values) == 1 else None


def _is_ordered(p: Any) -> bool:
    """OrderedLogistic and OrderedProbit leave no mark on the Categorical that they return. The
    first's p is the steps of a joined distribution function, and the second's is joined logs."""
    while _operands(p, "Identity") or kind_of(p) == "ViewOp":
        p = _bare(p).owner.inputs[0]
    if steps := _operands(p, "Sub"):
        whole = {own.owner.inputs[0] if kind_of(own) == "Subtensor" else None for own in steps}
        return len(whole) == 1 and None not in whole and kind_of(whole.pop()) == "Join"
    return any(kind_of(logs) == "Join" for logs in _operands(p, "Exp"))


def _negative_binomial(n: Any, p: Any) -> Recipe:
    """PyMC stores p = n / (mean + n), which has none of the mean's digits where n is huge."""
    odds = (1 - p) / p
    if fraction := _operands(p, "TrueDiv"):
        terms = _operands(fraction[1], "Add")
        if len(terms) == 2 and terms[1] is fraction[0]:
            odds = terms[0] / terms[1]
    return Recipe(NegativeBinomial, n * odds, n)


def _with_zeros(kind: str, weights: Any, other: Any) -> Recipe | None:
    wrapper = ZeroInflated if kind == "MixtureRV" else Hurdle
    if kind_of(other) == "TruncatedRV":
        *parameters, lower, upper = other.owner.inputs
        if _constant(lower) != 1 or _constant(upper) != np.inf:
            return None
        # Its inputs are those of the base, then the limits.
        other, wrapper = other.owner.op.base_rv_op.make_node(*parameters).default_output(), Hurdle
    base = recipe_for(other)
    return Recipe(wrapper, weights[..., 0], base) if can_be_wrapped(base) else None


def _mixture(kind: str, weights: Any, *components: Any) -> Recipe | None:
    first = components[0]
    if len(components) == 2 and kind_of(first) == "DiracDeltaRV":
        at_zero = _constant(first.owner.op.dist_params(first.owner)[0]) == 0
        return _with_zeros(kind, weights, components[1]) if at_zero else None
    parts = [recipe_for(component) for component in components]
    if not all(map(can_be_wrapped, parts)):
        return None
    if len(parts) == 1 and (shared := parts[0]) is not None:
        if any(slot.by_class for slot in shared.slots()):
            return None
        count = weights.type.shape[-1] or int(weights.shape[-1].eval(mode="FAST_COMPILE"))
        parts = [component_of(shared, c, lambda v: v.type.shape[-1] == 1) for c in range(count)]
    return Recipe(mixture_of, Slot(weights, by_class=True), *parts)


def _censored(base: Family, lower: Any, upper: Any) -> Family:
    return Censored(base, *(None if np.isinf(limit).all() else limit for limit in (lower, upper)))


def recipe_for(variable: Any) -> Recipe | None:
    kind = kind_of(variable)
    if kind in ("MixtureRV", "MarginalMixtureRV", "_HurdleRV"):
        return _mixture(kind.removeprefix("Marginal"), *variable.owner.inputs[1:])
    if kind == "CensoredRV":
        base, lower, upper = variable.owner.inputs[-3:]
        recipe = recipe_for(base)
        return Recipe(_censored, recipe, lower, upper) if can_be_wrapped(recipe) else None
    if kind not in (*_FAMILIES, "NegBinomialRV", "CategoricalRV"):
        return None
    *others, last = variable.owner.op.dist_params(variable.owner)
    if kind == "CategoricalRV":
        return Recipe(
            OrderedClasses if _is_ordered(last) else Categorical, Slot(last, by_class=True)
        )
    if kind == "NegBinomialRV":
        return _negative_binomial(others[0], last)
    if kind in ("BernoulliRV", "BinomialRV") and (logit := _operands(last, "Sigmoid")):
        return Recipe(lambda *given: _FAMILIES[kind](*given[:-1], logit=given[-1]), *others, *logit)
    return Recipe(_FAMILIES[kind], *others, last)
