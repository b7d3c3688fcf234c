"""What each kind of record must hold. It is checked before anything is built from it.

An older record is upgraded first. docs/serving.md lists the limits.
"""

import decimal
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbma._input.arrays import library_of
from cbma._input.choices import MOST_MODELS
from cbma._input.labels import EnumMember

Check = Callable[[Any], bool]
FORMAT_VERSION = 2
# A linear record names these sizes in a few bytes, whatever the work that they call for.
_MOST_COLUMNS, _MOST_MODEL_COLUMNS = 10**6, 5 * 10**6
_MOST_PADDED_TEXT = _MOST_DUMMY_CELLS = 10**8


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


@dataclass(frozen=True)
class Record:
    #: The constructor's name.
    kind: str
    #: What it was given, by name.
    arguments: dict[str, Any]
    #: What shortens a refit, which only the version that wrote it reads.
    cache: dict[str, Any] | None = None
    #: The format that it was saved in, and what that lost, where a set could differ for it.
    version: int = FORMAT_VERSION
    losses: list[str] = field(default_factory=list)


def _leaves(value: Any) -> list[Any]:
    if not isinstance(value, list | tuple | dict):
        return [value]
    items = value.values() if isinstance(value, dict) else value
    return [leaf for item in items for leaf in _leaves(item)]


def _rows(value: Any) -> bool:
    """Rows in any form. NumPy would pad each text in a list to the longest."""
    leaves = _leaves(value)
    longest = max((len(leaf) for leaf in leaves if isinstance(leaf, str | bytes)), default=0)
    return len(leaves) * longest <= _MOST_PADDED_TEXT


_numbers, _matrix, _column = array("f", 1), array("biuf", 2), array("biufMmUO", 1)
_frame, _labels = pandas_kind("DataFrame"), collection(label)
_table = either(_frame, instance(np.ndarray))
_transform = optional(either(text, number))
_model = either(option("Linear"), _labels)
_bounds = optional(sequence(optional(number), optional(number)))
_probability = either(number, sequence(number))


def _draw_labels(value: Any) -> bool:
    return isinstance(value, dict) and all(map(array("iufU", 1), value.values()))


_RANKING: dict[str, Check] = {
    "score": text,
    "groups": optional(_labels),
    "index": optional(pandas_kind("Index")),
    "n_threads": optional(whole),
}
_PRIORS: dict[str, Check] = {
    "prior": option("GPrior", "NormalInverseGamma"),
    "prior_probs": optional(
        either(text, option("BetaBinomial"), number, collection(_probability, MOST_MODELS))
    ),
}
_SPACE: dict[str, Check] = {
    "models": optional(either(text, option("Linear"), collection(_model, MOST_MODELS))),
    "transforms": either(_transform, collection(_transform, MOST_MODELS)),
    "keep": either(label, _labels),
    "bounds": _bounds,
}
_RULE = {
    "kind": one_of("numbers", "dates", "durations", "levels", "blank"),
    "style": one_of(None, ".", ",", "day first", "month first", "year first"),
    "unit": text,
    "from_text": switch,
    "is_binary": switch,
    "is_unit_in_doubt": switch,
    "first_year": optional(whole),
    "longest": optional(number),
}
_CELLS = fields({"numbers": array("f", 2), "levels": array("i", 2)})

_SHARED_KEYWORDS = {"score": text, "groups": _rows, "n_threads": optional(whole)}
_DATA_KEYWORDS = {
    "outcome": text,
    "by_class": switch,
    "reference": _rows,
    "learn": switch,
    "clusters": _rows,
    "widen": switch,
    "set_aside": optional(switch),
    "bounds": _bounds,
    "estimator": one_of(None),
}
_CONSTRUCTOR = either(
    sequence(one_of("from_data"), fields(_SHARED_KEYWORDS | _DATA_KEYWORDS, False)),
    sequence(one_of("from_linear"), fields(_SHARED_KEYWORDS | _PRIORS | _SPACE, False)),
)
_OUTCOME = {
    "discrete": switch,
    "counts": switch,
    "signed": switch,
    "classes": optional(whole),
    "names": optional(_labels),
    "support": sequence(number, number),
}
_SET = number, array("f", 2), fields(_OUTCOME)
_JUDGED = number, switch, number, number, number, label, label

_VARIABLES = collection(
    either(
        sequence(one_of("module"), text),
        sequence(one_of("function"), sequence(text, text)),
        sequence(one_of("value"), _rows),
    )
)
_DRAWS = {
    **_RANKING,
    "names": _labels,
    "log_evidence": _numbers,
    "log_probs": _numbers,
    "evidence_errors": optional(_numbers),
    "tie_tolerance": optional(number),
}
_draws = instance(np.ndarray, float)
_GLM = {
    **dict.fromkeys(("family", "link", "formula"), text),
    "coefficients": either(_draws, collection(_draws)),
    "parameters": collection(_draws),
    "by_row": fields(dict.fromkeys(("offset", "trials", "weights"), either(text, number)), False),
    "effects": collection(sequence(label, collection(_numbers), _numbers, optional(text))),
    "variables": _VARIABLES,
    "rows": _frame,
    "class_labels": optional(_labels),
    "log_weights": optional(_numbers),
}

_SCHEMAS: dict[str, dict[str, Check]] = {
    "from_data": {
        **_RANKING,
        "columns": _labels,
        "named": switch,
        "rules": collection(fields(_RULE)),
        "X's levels": collection(_labels),
        "X": _CELLS,
        "reference": optional(_CELLS),
        "outcome": text,
        "y": _numbers,
        "classes": optional(_column),
        "by_class": switch,
        "group_column": optional(text),
        "widen": switch,
        "set_aside": switch,
        "learn": switch,
        "ordered": switch,
        "bounds": _bounds,
        "clusters": optional(_labels),
        "cluster_column": optional(text),
    },
    "from_linear": {
        **_RANKING,
        **_PRIORS,
        **_SPACE,
        "X": _matrix,
        "used": collection(whole),
        "levels": collection(sequence(whole, _labels)),
        "drawn": optional(collection(sequence(whole, whole, collection(whole)), MOST_MODELS)),
        "width": whole,
        "names": optional(_labels),
        "y": _numbers,
        "group_column": optional(text),
    },
    "from_formulas": {
        **_RANKING,
        **_PRIORS,
        "formulas": collection(text, MOST_MODELS),
        "formulas' variables": _VARIABLES,
        "data": _frame,
        "group_column": optional(text),
    },
    "from_loglik": {
        **_DRAWS,
        "samples_loglik": collection(_matrix),
        "log_weights": collection(optional(_numbers)),
        "var_name": label,
        "samples_cdf": optional(collection(_matrix)),
        "draw_labels": collection(optional(_draw_labels)),
    },
    "from_models": {
        **_DRAWS,
        "models": collection(fields(_GLM)),
        "X": _table,
        "columns": _labels,
        "y": _numbers,
        "classes": optional(_labels),
        "by_class": switch,
        "group_column": optional(text),
        "clusters": optional(array("i", 1)),
    },
    "Online": {
        "constructor": _CONSTRUCTOR,
        "options": fields(
            {"alpha": number, "step": number, "window": optional(whole), "refit_every": whole}
        ),
        "form": text,
        "X": _table,
        "y": _column,
        "fitted": optional(sequence(_table, _column)),
        "unfitted": whole,
        "level": number,
        "waiting": collection(sequence(_labels, label, switch, switch, *_SET)),
        "history": collection(sequence(*_JUDGED)),
        "joined": array("U", 2),
        "labels_repeat": switch,
        "is_failing": switch,
    },
}
# For each kind, the sizes that must be equal.
_EQUAL_SIZES: dict[str, Callable[[Mapping[str, Any]], list[list[Any]]]] = {
    "from_data": lambda g: [
        [g["y"], g["index"], g["groups"], g["clusters"], *g["X"].values()],
        [g["columns"], g["rules"]],
    ],
    "from_linear": lambda g: [
        [g["y"], g["index"], g["groups"], g["X"]],
        [g["used"], g["X"].T],
        [g["names"], range(min(g["width"], 2**62))],
    ],
    "from_formulas": lambda g: [[g["data"], g["index"], g["groups"]]],
    "from_loglik": lambda g: [
        [g["index"], g["groups"], *(loglik.T for loglik in g["samples_loglik"])],
        [g["names"], g["samples_loglik"], g["log_weights"], g["log_evidence"], g["log_probs"]],
        [g["names"], g["samples_cdf"], g["evidence_errors"], g["draw_labels"]],
    ],
    "from_models": lambda g: [
        [g["index"], g["groups"], g["clusters"], g["X"], g["y"]],
        [g["names"], g["models"], g["log_evidence"], g["log_probs"], g["evidence_errors"]],
    ],
    "Online": lambda g: [[g["X"], g["y"]], list(g["fitted"] or ())],
}


def _places(value: Any) -> bool:
    """Of rows, each named once."""
    return array("i", 1)(value) and len(np.unique(value)) == len(value)


_CACHE = optional(
    fields(
        dict.fromkeys(("outliers", "subsample"), _places)
        | dict.fromkeys(("theta", "corrections"), _numbers),
        False,
    )
)


def _require_ordered_levels(data: Any) -> None:
    """patsy would order an enum's members by where they lie in memory."""
    for name, column in data.items():
        if column.dtype == object and any(isinstance(cell, EnumMember) for cell in column):
            raise ValueError(f"column {name!r} holds an enum's members, but is not categorical")


def require_schema(record: Record) -> None:
    if record.kind not in _SCHEMAS:
        raise ValueError(f"it is of the unknown kind {record.kind!r}")
    if (name := misfit(record.arguments, _SCHEMAS[record.kind])) is not None:
        raise ValueError(f"its {name} is missing, or of an unknown type or size")
    if record.kind == "from_formulas":
        _require_ordered_levels(record.arguments["data"])
    if not _CACHE(record.cache):
        raise ValueError("its cache is of an unknown type")
    for parts in _EQUAL_SIZES[record.kind](record.arguments):
        if len({len(part) for part in parts if part is not None}) > 1:
            raise ValueError("its parts do not have the same numbers of rows, columns or models")


def require_limits(record: Record) -> None:
    """For a file that is not trusted. Its formulas have limits of their own."""
    given = record.arguments
    if record.kind == "from_linear":
        _require_small_space(given, given["width"])
    elif record.kind == "Online" and given["constructor"][0] == "from_linear":
        for rows in (given["X"], *(given["fitted"] or ())):
            _require_small_space(given["constructor"][1], (*rows.shape, 1)[1])


def _require_small_space(given: Mapping[str, Any], width: int) -> None:
    require_within(width, _MOST_COLUMNS, "columns in X")
    models, transforms = given.get("models"), given.get("transforms", 0)
    if models is None or isinstance(models, str):
        columns = width * (width + 1) // 2 if models == "nested" else width
        columns += sum(len(terms) for _, _, terms in given.get("drawn") or ())
    else:
        models = [models] if option("Linear")(models) else models
        listed = models.values() if isinstance(models, dict) else models
        columns = sum(len(model.columns if option("Linear")(model) else model) for model in listed)
    crossed = 1 if _transform(transforms) else len(transforms)
    dummies = sum(len(levels) for _, levels in given.get("levels", ()))
    require_within(dummies * len(given.get("y", ())), _MOST_DUMMY_CELLS, "cells of levels")
    require_within(columns * crossed, _MOST_MODEL_COLUMNS, "columns, summed over linear models")
