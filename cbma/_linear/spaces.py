"""Which linear models to average, and their prior probabilities."""

import itertools
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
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

# The default is all subsets up to the first width, then single and left-out columns up to the
# second, then single columns up to the third.
ALL_SUBSETS_WIDTH, _LEAVE_ONE_OUT_WIDTH, _SINGLES_WIDTH = 10, 30, 1000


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
    """A model whose columns are positions in the design."""

    columns: tuple[int, ...]
    transform: Transform = IDENTITY
    variance: Callable[[Any], Any] | None = None
    intercept: bool = True


def _require_few(count: int) -> None:
    if count > MOST_MODELS:
        shown = f"{count:,}" if count < 10**18 else f"about 2^{count.bit_length() - 1}"
        raise TooLargeError(
            f"The model space has {shown} models, past the limit of {MOST_MODELS:,}. "
            "Use fewer columns, models='nested', the default, or a list of models."
        )


def _column_sets(space: str | None, width: int) -> list[tuple[int, ...]]:
    every = tuple(range(width))
    if space == "all-subsets" or (space is None and width <= ALL_SUBSETS_WIDTH):
        return [s for size in range(width + 1) for s in itertools.combinations(every, size)]
    if space == "nested":
        return [every[:size] for size in range(width + 1)]
    singles = [(j,) for j in every if width <= _SINGLES_WIDTH]
    left_out = [every[:j] + every[j + 1 :] for j in every if width <= _LEAVE_ONE_OUT_WIDTH]
    return [(), *singles, *left_out, every]


def _position(column: Any, names: Sequence[Hashable] | None, width: int, model: Hashable) -> int:
    """A name wins over a position, where a frame's columns are themselves integers."""
    if isinstance(column, bool | np.bool_):
        raise TypeError(f"Model {model!r} lists a boolean. Give the columns' positions or names.")
    if names is not None and column in names:
        return names.index(column)
    if isinstance(column, numbers.Integral) and -width <= int(column) < width:
        return int(column) % width
    known = f"{width} unnamed columns" if names is None else f"the columns {list(names[:20])}"
    raise ValueError(f"Model {model!r} has the column {column!r}, but X has {known}.")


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
        columns = tuple(_position(column, names, width, key) for column in model.columns)
        specs.append(
            Spec(columns, read_transform(model.transform), model.variance, model.intercept)
        )
    return specs


def read_models(
    models: Any, transforms: Any, names: Sequence[Hashable] | None, labels: Sequence[Hashable]
) -> dict[Hashable, Spec]:
    """The models by name. ``names`` are a frame's columns, and ``labels`` how to print them."""
    if isinstance(transforms, str | numbers.Real):
        transforms = [transforms]
    crossed = [IDENTITY] if transforms is None else [read_transform(t) for t in transforms]
    width = len(labels)
    if isinstance(models, Linear):
        models = [models]
    if models is None or isinstance(models, str):
        if models not in (None, "all-subsets", "nested"):
            raise ValueError(
                f"models={models!r} is unknown. Use 'all-subsets', 'nested' or a list."
            )
        _require_few(
            len(crossed) * {"all-subsets": 2**width, "nested": width + 1}.get(str(models), 1)
        )
        specs = [Spec(columns) for columns in _column_sets(models, width)]
    elif np.iterable(models):
        specs = _read_list(models, names, width)
    else:
        raise TypeError(
            f"models must be a list, a dict, 'all-subsets' or 'nested', not {models!r}."
        )
    if not specs or not crossed:
        raise ValueError("models and transforms each need at least one entry.")
    _require_few(len(specs) * len(crossed))

    keys = list(models) if isinstance(models, Mapping) else None
    if transforms is not None:
        if any(spec.transform is not IDENTITY for spec in specs):
            raise ValueError("Give transforms= or each model's own transform, not both.")
        specs = [replace(spec, transform=transform) for transform in crossed for spec in specs]
        if keys is not None:
            keys = distinct([f"{key}, {t.label}" for t in crossed for key in keys])
    return dict(zip(keys or distinct([_describe(s, labels) for s in specs]), specs, strict=True))


@dataclass(frozen=True)
class BetaBinomial:
    """A prior over models: each column enters with one probability, itself Beta(a, b).

    The default gives every number of columns the same total probability among all subsets.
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


def log_model_priors(prior_probs: Any, names: list[Hashable], includes: Array) -> Floats:
    if isinstance(prior_probs, str):
        if prior_probs not in ("uniform", "beta-binomial"):
            raise ValueError(
                f"prior_probs={prior_probs!r} is unknown. Use 'uniform', 'beta-binomial', "
                "cbma.BetaBinomial(a, b), or one probability a model."
            )
        prior_probs = None if prior_probs == "uniform" else BetaBinomial()
    if isinstance(prior_probs, BetaBinomial):
        return prior_probs._log_probs(includes.sum(axis=1), int(includes.any(axis=0).sum()))
    return read_log_probs(prior_probs, names, "prior_probs")


def require_suitable_prior(specs: Mapping[Hashable, Spec], y: Floats, prior: Prior) -> None:
    if not isinstance(prior, GPrior | NormalInverseGamma):
        raise TypeError(
            f"prior must be cbma.GPrior() or cbma.NormalInverseGamma(...), not {prior!r}."
        )
    if isinstance(prior, NormalInverseGamma):
        return
    intercepts = {spec.intercept for spec in specs.values()}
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
