"""Small checks of a value's type and size, from which each record's schema is made."""

import decimal
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cbma._input.arrays import library_of

Check = Callable[[Any], bool]


class UntrustedError(ValueError):
    """A file asks for what only a trusted one may have."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)

    def __str__(self) -> str:
        return f"{self.args[0]} If you trust the file, open it with cbma.load(path, trusted=True)."


def require_within(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise UntrustedError(f"The file is past the limit of {limit:,} {what}.")


def instance(*kinds: type) -> Check:
    return lambda value: isinstance(value, kinds)


def one_of(*choices: str | None) -> Check:
    return lambda value: isinstance(value, str | None) and value in choices


def either(*checks: Check) -> Check:
    return lambda value: any(check(value) for check in checks)


def optional(check: Check) -> Check:
    return either(one_of(None), check)


def array(kinds: str, axes: int) -> Check:
    return lambda v: isinstance(v, np.ndarray) and v.dtype.kind in kinds and v.ndim == axes


def pandas_kind(name: str) -> Check:
    """A class of pandas', which need not have been imported."""
    return lambda v: library_of(v) == "pandas" and any(c.__name__ == name for c in type(v).__mro__)


def option(*names: str) -> Check:
    return lambda value: library_of(value) == "cbma" and type(value).__name__ in names


def collection(item: Check, most: float = np.inf) -> Check:
    """A list, a tuple, an array or a column; or a dict, whose values are the items."""

    def check(value: Any) -> bool:
        listed = isinstance(value, list | tuple | dict) or getattr(value, "ndim", 0) > 0
        items = value.values() if isinstance(value, dict) else value
        return listed and len(value) <= most and all(map(item, items))

    return check


def sequence(*items: Check) -> Check:
    """A list or tuple of just so many items."""
    return lambda value: (
        isinstance(value, list | tuple)
        and len(value) == len(items)
        and all(check(item) for check, item in zip(items, value, strict=True))
    )


def misfit(value: Any, checks: Mapping[str, Check], all_needed: bool = True) -> Any:
    """The first key of a dict that is unknown, missing or of the wrong type; or None."""
    names = checks | value if all_needed else value
    fits = (name in checks and name in value and checks[name](value[name]) for name in names)
    return next((repr(name) for name, fit in zip(names, fits, strict=True) if not fit), None)


def fields(checks: Mapping[str, Check], all_needed: bool = True) -> Check:
    return lambda value: isinstance(value, dict) and misfit(value, checks, all_needed) is None


def label(value: Any) -> bool:
    """What may name a column, a level, a group or a model."""
    if isinstance(value, tuple):
        return all(map(label, value))
    return type(value).__hash__ is not None


def number(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size == 1 and value.dtype.kind in "biuf"
    return isinstance(value, numbers.Real | np.bool_ | decimal.Decimal)


text, whole, switch = instance(str), instance(numbers.Integral), instance(bool, np.bool_)
