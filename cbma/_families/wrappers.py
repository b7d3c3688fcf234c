"""Families made from other families: extra zeros, censoring and mixtures.

A wrapper holds its parts' parameters under prefixed names, so the kernel sees one formula. A part
may be another library's distribution, and that may have parts itself, so such distributions are
recognised here too.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cbma._draws_engine.bytecode import Hump
from cbma._families.classes import require_sum_of_one, with_row_axis
from cbma._families.compiler import first_draw, where
from cbma._families.family import LIMIT, PROBABILITY, Family, same_for_all_draws
from cbma._families.matching import Recipe, Slot, class_name, component_of, from_scipy, plain_recipe
from cbma._input.arrays import Booleans, first_where, library_of
from cbma._results.grid import Outcome
from cbma._warnings import RowError


class _Wrapper(Family):
    logpdf = logpmf = Family.log_prob
    _parts: list[Family]

    def _wrap(self, parts: Sequence[Any], what: str) -> None:
        self._parts = []
        for position, given in enumerate(parts):
            part = given if isinstance(given, Family) else matching_family(given)
            if part is None or part._class_parameters:
                raise TypeError(
                    f"{type(self).__name__}'s {what} must be a built-in family for numbers or "
                    f"counts, such as cbma.Poisson(rate), not {type(given).__name__}."
                )
            self._parts.append(part)
            self._label_rows(part._row_labels)
            self._label_draws(part._draw_labels)
            self._parameters |= {f"{position}.{n}": a for n, a in part._parameters.items()}
        if len({part._outcome.discrete for part in self._parts}) > 1:
            raise ValueError(f"{type(self).__name__}'s {what} must be all densities or all counts.")
        self._has_poles = any(part._has_poles for part in self._parts)
        discrete = self._parts[0]._outcome.discrete
        self._outcome = Outcome(discrete=discrete, counts=discrete)
        self._support = (
            min(part._support[0] for part in self._parts),
            max(part._support[1] for part in self._parts),
        )

    def _each(self, parameters: dict[str, Any]) -> list[tuple[Family, dict[str, Any]]]:
        """Each part, with its own parameters."""
        return [
            (part, {name: parameters[f"{position}.{name}"] for name in part._parameters})
            for position, part in enumerate(self._parts)
        ]

    @property
    def _structure(self) -> Hashable:
        return type(self), *(part._structure for part in self._parts)

    def _humps(self, **parameters: Any) -> list[Hump]:
        return [hump for part, own in self._each(parameters) for hump in part._humps(**own)]

    def _limits(self, **parameters: Any) -> tuple[Any, Any]:
        lows, highs = zip(*(p._limits(**own) for p, own in self._each(parameters)), strict=True)
        return functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs)

    def _atom_values(self, **parameters: Any) -> list[Any]:
        return [at for part, own in self._each(parameters) for at in part._atom_values(**own)]

    def _log_prob(self, y: Any, **parameters: Any) -> Any:
        value = self._log_density(y, **parameters)
        for atom in self._atom_values(**parameters):
            value = where(np.equal(y, atom), self._log_atom(atom, **parameters), value)
        return value

    def _log_mass(self, y: Any, **parameters: Any) -> Any:
        if self._outcome.discrete:
            return super()._log_mass(y, **parameters)
        value = -np.inf
        for atom in self._atom_values(**parameters):
            value = where(np.equal(y, atom), self._log_atom(atom, **parameters), value)
        return value

    def _log_atom(self, atom: Any, **parameters: Any) -> Any:
        """log P(Y = atom), for one of ``_atom_values``."""
        raise NotImplementedError

    def _cdf(self, y: Any, **parameters: Any) -> Any:
        return self._tail(y, False, **parameters)


class ZeroInflated(_Wrapper):
    """Zero with probability ``p_zero``, and otherwise a value from ``base``, which may be zero too.

    ``base`` is a family for counts or for numbers.
    """

    def __init__(self, p_zero: Any, base: Any) -> None:
        super().__init__(p_zero=(p_zero, PROBABILITY))
        self._wrap([base], "base")
        self._support = min(self._support[0], 0.0), max(self._support[1], 0.0)
        # The atom takes the place of a pole at zero, but not of one at the other end.
        self._has_poles &= self._support[1] < np.inf

    def _log_base_weight(self, parameters: dict[str, Any]) -> Any:
        return np.log1p(-parameters["p_zero"])

    def _log_zero(self, parameters: dict[str, Any]) -> Any:
        [(base, own)] = self._each(parameters)
        from_base = self._log_base_weight(parameters) + base._log_mass(0.0, **own)
        return np.logaddexp(np.log(parameters["p_zero"]), from_base)

    def _log_density(self, y: Any, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        if base._support == self._support:
            return self._log_base_weight(parameters) + base._log_density(y, **own)
        return self._log_base_weight(parameters) + base._within_support(base._log_density, y, own)

    def _atom_values(self, **parameters: Any) -> list[Any]:
        return [*super()._atom_values(**parameters), 0.0]

    def _log_atom(self, atom: Any, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        if isinstance(atom, float) and atom == 0:
            return self._log_zero(parameters)
        return self._log_base_weight(parameters) + base._log_mass(atom, **own)

    def _tail(self, y: Any, above: bool, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        with np.errstate(all="ignore"):
            weight = np.exp(self._log_base_weight(parameters))
            extra = np.exp(self._log_zero(parameters)) - weight * np.exp(base._log_mass(0.0, **own))
        holds_zero = where(np.less(y, 0.0), float(above), float(not above))
        return weight * base._tail(y, above, **own) + extra * holds_zero

    def _mean(self, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        mean = base._mean(**own)
        return None if mean is None else np.exp(self._log_base_weight(parameters)) * mean

    def _variate(self, level: Any, **parameters: Any) -> Any:
        [(base, own)], p_zero = self._each(parameters), parameters["p_zero"]
        rest = np.where(level > p_zero, (level - p_zero) / (1 - p_zero), 0.5)
        return np.where(
            level > p_zero, base._variate(self._base_level(rest, base, own), **own), 0.0
        )

    def _base_level(self, level: Any, base: Family, own: dict[str, Any]) -> Any:
        return level


class Hurdle(ZeroInflated):
    """Zero with probability ``p_zero``, and otherwise a value from ``base`` that is not zero.

    ``base`` is a family for counts or for numbers.
    """

    def _log_base_weight(self, parameters: dict[str, Any]) -> Any:
        [(base, own)] = self._each(parameters)
        not_zero = np.maximum(-np.expm1(base._log_mass(0.0, **own)), 1e-300)
        return np.log1p(-parameters["p_zero"]) - np.log(not_zero)

    def _log_zero(self, parameters: dict[str, Any]) -> Any:
        return np.log(parameters["p_zero"])

    def _base_level(self, level: Any, base: Family, own: dict[str, Any]) -> Any:
        """Skips the levels at which the base gives zero."""
        mass = np.exp(base._log_mass(0.0, **own))
        level = level * (1 - mass)
        return np.minimum(level + mass * (level > base._tail(0.0, False, **own) - mass), 1 - 1e-16)


class Censored(_Wrapper):
    """A value from ``base``, recorded as ``lower`` or ``upper`` where it is beyond them.

    Each limit is None, one number, or one for each row, infinite where a row has none.
    """

    def __init__(self, base: Any, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        self._wrap([base], "base")
        [(base, own)] = self._each(self._doubles())
        given = {"lower": lower, "upper": upper}
        self._sides = tuple(side for side, limit in given.items() if limit is not None)
        for side in self._sides:
            what = f"Censored's {side}"
            limit = same_for_all_draws(self._read(side, given[side], LIMIT), what).astype(float)
            if base._outcome.discrete and np.any(limit != np.floor(limit)):
                raise ValueError(f"{what} must be a whole number, since its base is a count.")
            with np.errstate(all="ignore"):
                finite = np.where(np.isfinite(limit), limit, 0.0)
                log_mass = base._log_tail(finite, side == "upper", **own)
                if side == "upper" and (base._outcome.discrete or base._atom_values(**own)):
                    log_mass = np.logaddexp(log_mass, base._log_mass(finite, **own))
            self._parameters |= {side: limit, f"log_{side}_mass": np.asarray(log_mass)}
        crossed = np.atleast_1d(np.subtract(*self._range(self._parameters)))
        if (place := first_where(crossed, lambda gap: ~(gap < 0))) is not None:
            raise RowError("Censored's lower is not below its upper in", place[0], ".")
        if "lower" in self._sides and 0 < self._support[0] < 1e-300:
            self._support = 0.0, self._support[1]

    def _range(self, parameters: dict[str, Any]) -> tuple[Any, Any]:
        lower, upper = parameters.get("lower", -np.inf), parameters.get("upper", np.inf)
        return first_draw(lower), first_draw(upper)

    def _beyond(self, y: Any, parameters: dict[str, Any]) -> Any:
        lower, upper = self._range(parameters)
        return np.maximum(np.less(y, lower), np.less(upper, y))

    def _log_density(self, y: Any, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        if base._support == self._support:
            return where(self._beyond(y, parameters), -np.inf, base._log_density(y, **own))
        inside = base._within_support(base._log_density, y, own)
        return where(self._beyond(y, parameters), -np.inf, inside)

    def _limits(self, **parameters: Any) -> tuple[Any, Any]:
        (lowest, highest), (lower, upper) = super()._limits(**parameters), self._range(parameters)
        return np.maximum(lowest, lower), np.minimum(highest, upper)

    def _atom_values(self, **parameters: Any) -> list[Any]:
        limits = [first_draw(parameters[side]) for side in self._sides]
        return [*super()._atom_values(**parameters), *limits]

    def _log_atom(self, atom: Any, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        value = -np.inf
        if base._atom_values(**own):
            value = where(self._beyond(atom, parameters), value, base._log_mass(atom, **own))
        for side in self._sides:
            at_limit = np.equal(atom, first_draw(parameters[side]))
            value = where(at_limit, parameters[f"log_{side}_mass"], value)
        return value

    def _tail(self, y: Any, above: bool, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        lowest, highest = self._range(parameters)
        inside = where(np.less(y, highest), base._tail(y, above, **own), float(not above))
        return where(np.less(y, lowest), float(above), inside)

    def _variate(self, level: Any, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        return np.clip(base._variate(level, **own), *self._range(parameters))


class Mixture(_Wrapper):
    """A value from one of ``components``, a list of families, chosen with the given ``weights``.

    ``weights`` has a last axis over the components that sums to 1: (C,), (draws, C), or any shape
    whose other axes broadcast to (draws, rows).
    """

    def __init__(self, weights: Any, components: Sequence[Any]) -> None:
        super().__init__()
        if not isinstance(components, list | tuple) or not components:
            raise TypeError("Mixture's components must be a list of one or more families.")
        self._wrap(components, "components")
        weights = self._read("weights", weights, PROBABILITY, by_class=True)
        if weights.shape[-1] != len(components):
            raise ValueError(
                f"Mixture's weights has shape {weights.shape}, but its last axis must run over "
                f"the {len(components)} components."
            )
        weights, self._class_labels = with_row_axis(weights, list(self._parameters.values())), None
        require_sum_of_one(weights, "Mixture's weights")
        self._parameters |= {f"weight_{c}": weights[..., c] for c in range(len(components))}

    def _log_average(self, terms: list[Any], parameters: dict[str, Any]) -> Any:
        weighted = [np.log(parameters[f"weight_{c}"]) + term for c, term in enumerate(terms)]
        return functools.reduce(np.logaddexp, weighted)

    def _log_density(self, y: Any, **parameters: Any) -> Any:
        terms = [p._within_support(p._log_density, y, own) for p, own in self._each(parameters)]
        return self._log_average(terms, parameters)

    def _log_atom(self, atom: Any, **parameters: Any) -> Any:
        terms = [part._log_mass(atom, **own) for part, own in self._each(parameters)]
        return self._log_average(terms, parameters)

    def _tail(self, y: Any, above: bool, **parameters: Any) -> Any:
        return sum(
            parameters[f"weight_{c}"] * part._tail(y, above, **own)
            for c, (part, own) in enumerate(self._each(parameters))
        )

    def _mean(self, **parameters: Any) -> Any:
        means = [part._mean(**own) for part, own in self._each(parameters)]
        if any(mean is None for mean in means):
            return None
        return sum(parameters[f"weight_{c}"] * mean for c, mean in enumerate(means))

    def _variate(self, level: Any, **parameters: Any) -> Any:
        value, start = np.full(level.shape, np.nan), 0.0
        for c, (part, own) in enumerate(self._each(parameters)):
            weight = parameters[f"weight_{c}"]
            within = np.clip((level - start) / np.maximum(weight, 1e-300), 1e-16, 1 - 1e-16)
            value = np.where((level >= start) & (weight > 0), part._variate(within, **own), value)
            start = start + weight
        return value


class Restricted(_Wrapper):
    """``base`` for the draws and rows that are ``valid``, and a likelihood of zero for the rest."""

    def __init__(self, base: Family, valid: Booleans) -> None:
        super().__init__(valid=(valid, PROBABILITY))
        self._wrap([base], "base")
        self._outcome = base._outcome
        # So that an average over all the draws is one over the valid ones.
        self._parameters["share"] = np.maximum(self._parameters["valid"].mean(axis=0), 1e-300)

    @staticmethod
    def valid_cells(valid: Any, draws: Any) -> tuple[Any, Any]:
        """An index of (T, m): ``draws``, with a valid one in place of each that a row lacks."""
        rows, counts = np.arange(valid.shape[1]), np.count_nonzero(valid, axis=0)
        if not counts.all():
            raise RowError(
                "No draw gives a mean that the family allows in", int(counts.argmin()), "."
            )
        spare = np.argsort(valid == 0, axis=0, kind="stable")[draws[:, None] % counts, rows]
        return np.where(valid[draws] > 0, draws[:, None], spare), rows

    def _log_density(self, y: Any, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        return where(parameters["valid"], base._log_density(y, **own), -np.inf)

    def _tail(self, y: Any, above: bool, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        return base._tail(y, above, **own) * parameters["valid"] / parameters["share"]

    def _mean(self, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        mean = base._mean(**own)
        return None if mean is None else mean * parameters["valid"] / parameters["share"]

    def _variate(self, level: Any, **parameters: Any) -> Any:
        [(base, own)] = self._each(parameters)
        return base._variate(level, **own)


def can_be_wrapped(recipe: Recipe | None) -> bool:
    """Class labels cannot be."""
    if recipe is None or recipe.build is mixture_of:
        return recipe is not None
    return not any(isinstance(a, Slot) and a.by_class for a in recipe.arguments)


def mixture_of(weights: Any, *components: Family) -> Family:
    return Mixture(weights, components)


def _part(distribution: Any) -> Recipe | None:
    """A recipe for something that a wrapper can hold."""
    expanded = type(distribution).__name__ == "ExpandedDistribution"
    recipe = recipe_for(distribution.base_dist if expanded else distribution)
    return recipe if can_be_wrapped(recipe) else None


def _mixture(distribution: Any) -> Recipe | None:
    chooser = (
        getattr(distribution, "mixing_distribution", None) or distribution.mixture_distribution
    )
    weights = chooser.probs
    if type(distribution).__name__ == "MixtureGeneral":
        parts = [_part(part) for part in distribution.component_distributions]
    elif (
        shared := _part(distribution.component_distribution)
    ) is None or shared.build is mixture_of:
        return None
    else:
        parts = [
            component_of(shared, c, lambda v: v.shape[-1] == 1) for c in range(weights.shape[-1])
        ]
    return None if None in parts else Recipe(mixture_of, Slot(weights, by_class=True), *parts)


def recipe_for(distribution: Any) -> Recipe | None:
    """For any NumPyro or PyTorch distribution that equals a built-in family."""
    name = class_name(distribution)
    if name in ("MixtureSameFamily", "MixtureGeneral"):
        return _mixture(distribution)
    if name.startswith(("ZeroInflated", "Hurdle")) and hasattr(distribution, "gate"):
        base, wrapper = _part(distribution.base_dist), Hurdle if name[0] == "H" else ZeroInflated
        return None if base is None else Recipe(wrapper, distribution.gate, base)
    return plain_recipe(distribution)


def matching_family(likelihood: Any) -> Family | None:
    if library_of(likelihood) == "scipy":
        return from_scipy(likelihood)
    recipe = recipe_for(likelihood)
    return None if recipe is None else recipe.make()
