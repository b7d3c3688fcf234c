"""Which linear models to average, and their prior probabilities."""

import itertools
import numbers
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betaln

from cbma._conjugate.linear_fit import GPrior, NormalInverseGamma, Prior
from cbma._conjugate.transforms import IDENTITY, Transform, read_transform
from cbma._input.arrays import Array, Floats, as_positive, is_constant
from cbma._input.choices import MOST_MODELS
from cbma._input.weights import read_log_probs
from cbma._warnings import TooLargeError

# The default is all subsets of up to so many terms, and past that is drawn. Drawing takes about
# half a minute at the limit, for 200 rows.
_MOST_ENUMERATED, _MOST_DRAWN = 10, 50_000


@dataclass(frozen=True)
class Linear:
    """One Gaussian linear model.

    Parameters
    ----------
    columns : sequence
        Positions in X, or the names of a frame's columns. Empty for the intercept alone.
    transform : None, "log", "sqrt" or float
        The model is linear in this function of y; a number is a Box-Cox power.
        Sets stay on the scale of y, which must be positive; a positive power also takes zeros.
    variance : callable, optional
        ``variance(X)`` gives each row's noise variance up to a common factor. It gets every
        column: an array, or a pandas frame where X was a frame. It must treat each row on its own.
    intercept : bool
        Whether the model has one.
    """

    columns: Sequence[Any]
    transform: str | float | None = None
    variance: Callable[[Any], Any] | None = None
    _: KW_ONLY
    intercept: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.columns, str | bytes) or not np.iterable(self.columns):
            raise TypeError(
                f"A model's columns must be a list, not {self.columns!r}. One model on columns "
                "a and b is models=[[a, b]]."
            )
        object.__setattr__(self, "columns", tuple(self.columns))
        read_transform(self.transform)
        if self.variance is not None and not callable(self.variance):
            raise TypeError(
                f"variance must be a function of X, not {type(self.variance).__name__}."
            )


@dataclass(frozen=True)
class Spec:
    """A model whose columns are positions: in X when it is read, and then in the design."""

    columns: tuple[int, ...]
    transform: Transform = IDENTITY
    variance: Callable[[Any], Any] | None = None
    intercept: bool = True


def _require_few(count: int) -> None:
    if count > MOST_MODELS:
        shown = f"{count:,}" if count < 10**18 else f"about 2^{count.bit_length() - 1}"
        raise TooLargeError(
            f"The model space has {shown} models, past the limit of {MOST_MODELS:,}. "
            "Leave models out to draw subsets from their posterior, or pass 'nested' or a list."
        )


def _position(column: Any, names: Sequence[Hashable] | None, width: int, what: str) -> int:
    """A name wins over a position, where a frame's columns are themselves integers."""
    if isinstance(column, bool | np.bool_):
        raise TypeError(f"{what} lists a boolean. Give the columns' positions or names.")
    if names is not None and column in names:
        return names.index(column)
    if isinstance(column, numbers.Integral) and -width <= int(column) < width:
        return int(column) % width
    known = f"{width} unnamed columns" if names is None else f"the columns {list(names[:20])}"
    raise ValueError(f"{what} has the column {column!r}, but X has {known}.")


def _describe(spec: Spec, labels: Sequence[Hashable]) -> str:
    terms = [str(labels[j]) for j in spec.columns]
    right = " + ".join((terms or ["1"]) if spec.intercept else ["0", *terms])
    return f"{spec.transform.label} ~ {right}" + " (weighted)" * (spec.variance is not None)


def distinct(names: Sequence[str]) -> list[Hashable]:
    """Numbers the repeats."""
    seen: dict[str, int] = {}
    result: list[Hashable] = []
    for name in names:
        seen[name] = seen.get(name, 0) + 1
        result.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return result


def _read_list(models: Any, names: Sequence[Hashable] | None, width: int) -> list[Spec]:
    specs = []
    for key, entry in models.items() if isinstance(models, Mapping) else enumerate(models):
        model = entry if isinstance(entry, Linear) else Linear(entry)
        columns = tuple(_position(c, names, width, f"Model {key!r}") for c in model.columns)
        specs.append(
            Spec(columns, read_transform(model.transform), model.variance, model.intercept)
        )
    return specs


@dataclass(frozen=True)
class Space:
    """What ``from_linear`` was asked to average over."""

    models: Any
    #: None where each model has its own.
    transforms: list[Transform] | None
    #: The positions in X of the columns that every model has.
    kept: tuple[int, ...]
    #: A frame's columns, and how to print any X's.
    names: Sequence[Hashable] | None
    labels: Sequence[Hashable]

    @classmethod
    def of(
        cls, given: Mapping[str, Any], names: Sequence[Hashable] | None, labels: Sequence[Hashable]
    ) -> "Space":
        models, transforms, keep = given["models"], given["transforms"], given["keep"]
        if isinstance(models, str) and models not in ("all-subsets", "nested"):
            raise ValueError(
                f"models={models!r} is unknown. Use 'all-subsets', 'nested' or a list."
            )
        models = [models] if isinstance(models, Linear) else models
        if models is not None and not np.iterable(models):
            raise TypeError(
                f"models must be a list, a dict, 'all-subsets' or 'nested', not {models!r}."
            )
        if transforms is not None:
            transforms = [read_transform(transform) for transform in _listed(transforms)]
        if transforms == [] or (models is not None and not list(models)):
            raise ValueError("models and transforms each need at least one entry.")
        kept = {_position(column, names, len(labels), "keep") for column in _listed(keep)}
        if models is None and len(labels) > _MOST_DRAWN:
            raise TooLargeError(
                f"X has {len(labels):,} columns, past the limit of {_MOST_DRAWN:,} for drawing "
                "subsets. Drop some without looking at y, or pass a list of models."
            )
        return cls(models, transforms, tuple(sorted(kept)), names, labels)

    @property
    def is_drawn(self) -> bool:
        return self.models is None and len(self.labels) - len(self.kept) > _MOST_ENUMERATED

    def _subsets(self) -> list[tuple[int, ...]]:
        free = tuple(j for j in range(len(self.labels)) if j not in self.kept)
        count = len(free) + 1 if self.models == "nested" else 2 ** len(free)
        _require_few(count * len(self.transforms or [IDENTITY]))
        if self.models == "nested":
            return [free[:size] for size in range(count)]
        return [s for size in range(len(free) + 1) for s in itertools.combinations(free, size)]

    def listed(self) -> dict[Hashable, Spec]:
        """The models by name, where they are not drawn."""
        if self.models is None or isinstance(self.models, str):
            specs = [Spec(columns) for columns in self._subsets()]
        else:
            specs = _read_list(self.models, self.names, len(self.labels))
        _require_few(len(specs) * len(self.transforms or [IDENTITY]))
        keys = list(self.models) if isinstance(self.models, Mapping) else None
        if self.transforms is not None:
            if any(spec.transform is not IDENTITY for spec in specs):
                raise ValueError("Give transforms= or each model's own transform, not both.")
            specs = [replace(spec, transform=t) for t in self.transforms for spec in specs]
            keys = keys and distinct([f"{k}, {t.label}" for t in self.transforms for k in keys])
        return self.named(specs, keys)

    def named(self, specs: list[Spec], keys: list[Hashable] | None = None) -> dict[Hashable, Spec]:
        """With the kept columns added."""
        for position, spec in enumerate(specs if self.kept else ()):
            missing = tuple(j for j in self.kept if j not in spec.columns)
            specs[position] = replace(spec, columns=missing + spec.columns)
        keys = keys or distinct([_describe(spec, self.labels) for spec in specs])
        return dict(zip(keys, specs, strict=True))


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.isscalar(value) else list(value)


@dataclass(frozen=True)
class BetaBinomial:
    """A prior over models: each term enters with one probability, itself Beta(a, b).

    The default gives every number of terms the same total probability among all subsets. A
    column of categories is one term.
    """

    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            object.__setattr__(
                self, name, as_positive(getattr(self, name), f"BetaBinomial's {name}")
            )

    def _log_probs(self, sizes: Array, columns: int) -> Floats:
        return np.asarray(betaln(self.a + sizes, self.b + columns - sizes))


def read_prior_probs(prior_probs: Any) -> Any:
    """None for a uniform prior, a ``BetaBinomial``, or else the user's own numbers."""
    if not isinstance(prior_probs, str):
        return prior_probs
    if prior_probs not in ("uniform", "beta-binomial"):
        raise ValueError(
            f"prior_probs={prior_probs!r} is unknown. Use 'uniform', 'beta-binomial', "
            "cbma.BetaBinomial(a, b), or one probability a model."
        )
    return None if prior_probs == "uniform" else BetaBinomial()


def log_model_priors(prior_probs: Any, terms: Mapping[Hashable, Collection[Any]]) -> Floats:
    """``terms`` has each model's, less any that ``keep`` names."""
    if isinstance(prior_probs := read_prior_probs(prior_probs), BetaBinomial):
        sizes = np.array([len(own) for own in terms.values()])
        return prior_probs._log_probs(sizes, len(set().union(*terms.values())))
    return read_log_probs(prior_probs, list(terms), "prior_probs")


def require_suitable_prior(specs: Collection[Spec], y: Floats, prior: Prior) -> None:
    if not isinstance(prior, GPrior | NormalInverseGamma):
        raise TypeError(
            f"prior must be cbma.GPrior() or cbma.NormalInverseGamma(...), not {prior!r}."
        )
    if isinstance(prior, NormalInverseGamma):
        return
    intercepts = {spec.intercept for spec in specs}
    if len(intercepts) > 1:
        raise ValueError(
            "GPrior's flat intercept is improper, so models with and without an intercept have no "
            "comparable evidence. Give all or none an intercept, or use NormalInverseGamma."
        )
    if is_constant(y) if True in intercepts else not y.any():
        raise ValueError(
            f"y is constant ({y[0]:g} in all {len(y)} training rows), so GPrior has no scale to "
            "learn. Use the proper prior NormalInverseGamma(scale, a, b)."
        )
