"""Reads users' log-likelihood arrays and draw weights.

A float64 array may have been through float32 or a text file. Its digits show which.
"""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from cbma._input.arrays import Array, Floats, as_numbers, first_where, library_of, show_number
from cbma._input.frames import is_frame, read_frame
from cbma._input.weights import default_names, per_model
from cbma._input.xarrays import data_array, is_labelled, order_training, require_same_order
from cbma._warnings import EvidenceWarning, InputWarning, RowError, warn

# The kernel's own limit: sums of a few larger logs would overflow.
_LARGEST = np.float64(1e299)
# How Stan's tools, R's posterior package and ArviZ name a frame's columns.
_BOOKKEEPING = re.compile(r".*__|\.?(chain|draw|iteration)")
_ELEMENT = re.compile(r"([A-Za-z]\w*)(\[[\d, ]+\]|(\.\d+)+)")
_WANTED = {"samples_loglik": re.compile(r"log_?lik", re.I), "samples_cdf": re.compile("cdf", re.I)}
_SAMPLED_CELLS = 48
_FLOAT32_ROUNDING = 2.0**-24
# Text with more digits than this rounds by less than the float64 tie tolerance.
_MOST_DIGITS = 12
# Shorter numbers, such as -1.3, were more likely typed than rounded, unless many of them differ.
_SURE_DIGITS, _FEWEST_DIGITS, _MANY_VALUES = 5, 4, 24


def is_illegal(loglik: Array) -> Array:
    return ~(loglik < _LARGEST)


def raise_bad_cell(loglik: Array, what: str, first_point: int = 0) -> NoReturn:
    """Names the first NaN or +inf of a (T, n) or (T, m, G) array in which the kernel met one."""
    place = first_where(loglik, is_illegal)
    assert place is not None
    point = f", grid point {first_point + place[2]}" if len(place) == 3 else ""
    raise RowError(
        f"{what} has {show_number(loglik[place])} at draw {place[0]},",
        place[1],
        f"{point}. A log-likelihood must be below 1e299; -inf marks an impossible outcome.",
    )


def split_models(samples: Any, weights_given: Any) -> tuple[list[Hashable], list[Any]]:
    """The models' names and entries. ``weights_given`` is the evidence or model_probs."""
    several = getattr(weights_given, "ndim", 1) > 0 and hasattr(weights_given, "__len__")
    count = len(weights_given) if several else 1
    if is_labelled(samples):
        entries = [samples]
    elif isinstance(samples, Mapping):
        if not samples:
            raise ValueError("samples_loglik is empty. Give at least one model.")
        return list(samples), list(samples.values())
    elif isinstance(samples, list | tuple):
        if not samples:
            raise ValueError("samples_loglik is empty. Give at least one model.")
        rows_of_numbers = isinstance(samples[0], list | tuple) and np.ndim(samples[0][:1]) == 1
        entries = [samples] if rows_of_numbers and count == 1 else list(samples)
    else:
        array = as_numbers(samples, "samples_loglik")
        stacked = array.ndim == 4 or (array.ndim == 3 and count > 1)
        entries = list(array) if stacked else [array]
    if isinstance(weights_given, Mapping) and len(entries) == count == 1:
        return list(weights_given), entries
    return default_names(len(entries)), entries


def split_like(samples: Any, names: Sequence[Hashable]) -> list[Any]:
    """``samples_cdf``'s entries, in the order of the models."""
    if isinstance(samples, Mapping) and not is_labelled(samples):
        return per_model(samples, names, "samples_cdf")
    entries = split_models(samples, names)[1] if len(samples) else []
    return per_model(entries, names, "samples_cdf")


def require_cdf(cdf: Array, shape: tuple[int, ...], what: str) -> None:
    if cdf.shape != shape:
        hint = " Draws come first: a transpose would fit." if cdf.shape[::-1] == shape else ""
        raise ValueError(f"{what} has shape {cdf.shape}, but its log-likelihoods {shape}.{hint}")
    if (place := first_where(cdf, lambda p: ~((p >= 0) & (p <= 1)))) is not None:
        raise RowError(
            f"{what} has {show_number(cdf[place])} at draw {place[0]},",
            place[1],
            ". It must be a probability from 0 to 1, and not its logarithm.",
        )


def count_divergences(fit: Any) -> int:
    """Those that a trace or a sampler's frame records."""
    if is_frame(fit := read_frame(fit)):
        return int(np.sum(np.asarray(fit["divergent__"]))) if "divergent__" in fit.columns else 0
    has_groups = library_of(fit) == "arviz" or getattr(fit, "children", None)
    stats = fit["sample_stats"] if has_groups and "sample_stats" in fit else {}
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def warn_of_divergences(count: int, what: str) -> None:
    if count:
        warn(
            EvidenceWarning,
            f"{what} records {count:,} divergent transitions, so the draws may miss part of the "
            "posterior, and an evidence from them may be wrong. Raise the sampler's target "
            "acceptance rate, or write hierarchical priors in their non-centred form.",
        )


def _row_columns(frame: Any, var_name: Hashable | None, argument: str, what: str) -> Any:
    """A sampler's frame also holds its parameters and its bookkeeping, which are no rows."""
    names, variables = list(frame.columns), dict[Hashable, list[str]]()
    for name in names:
        if element := _ELEMENT.fullmatch(str(name)):
            variables.setdefault(element[1], []).append(name)
    wanted = [own for own in variables if _WANTED[argument].search(str(own))]
    if var_name in variables and (argument == "samples_loglik" or not wanted):
        return frame[variables[var_name]]
    if len(wanted) == 1 and (var_name is None or argument != "samples_loglik"):
        return frame[variables[wanted[0]]]
    bookkeeping = [name for name in names if _BOOKKEEPING.fullmatch(str(name))]
    # Labels such as A.1 may be those of rows, but brackets are a sampler's.
    is_indexed = wanted or any(own[0].endswith("]") for own in variables.values())
    if bookkeeping or (is_indexed and max(map(len, variables.values())) < len(names)):
        raise ValueError(
            f"{what} holds more than one variable, as a sampler's whole frame does: "
            f"{[*variables, *bookkeeping][:8]}. Name the one that has a column for each training "
            "row with var_name=, or pass only its columns."
        )
    return frame


def read_training(
    names: Sequence[Hashable],
    entries: Sequence[Any],
    var_name: Hashable | None,
    argument: str = "samples_loglik",
) -> tuple[list[Array], Any]:
    """Each model's (T, n) log-likelihoods, and the rows' labels or None."""
    arrays, indexes = [], []
    for name, entry in zip(names, entries, strict=True):
        what = f"{argument} for model {name!r}"
        if is_labelled(entry):
            entry, index = order_training(data_array(entry, var_name, what), what)
            indexes.append(index)
        if is_frame(entry := read_frame(entry)):
            entry = _row_columns(entry, var_name, argument, what)
            indexes.append(entry.columns if library_of(entry) == "pandas" else None)
        array = as_numbers(entry, what)
        if array.ndim < 2 or (array.ndim == 3 and array.shape[2] == 1 < array.size):
            raise ValueError(
                f"{what} has shape {array.shape}, so it looks summed over rows. Give the "
                "pointwise log-likelihood, (draws, rows)."
            )
        if array.ndim > 3 or array.size == 0:
            raise ValueError(
                f"{what} has shape {array.shape}, but must be (draws, rows) or "
                "(chain, draw, rows), with at least one of each."
            )
        if array.shape[-1] == 1 and array.size > 1:
            warn(
                InputWarning,
                f"{what} has shape {array.shape}, so it was read as one training row. If it is "
                "summed over rows, give the pointwise log-likelihood, (draws, rows).",
            )
        arrays.append(array.reshape(-1, array.shape[-1]))
    index = require_same_order(indexes, f"The models in {argument}")
    first = arrays[0]
    for name, array in zip(names, arrays, strict=True):
        if array.shape[1] != first.shape[1]:
            fits = len(array) == first.shape[1] or len(first) in array.shape[1:]
            fits = fits or (len(array) == len(first) < min(array.shape[1], first.shape[1]))
            raise ValueError(
                f"{argument} for model {name!r} has {array.shape[1]} rows, but model "
                f"{names[0]!r} has {first.shape[1]}. Every model needs the same training rows."
                + (" Draws come first: a transpose would fit." if fits else "")
            )
    return arrays, index


def read_draw_weights(log_weights: Any, count: int, what: str) -> Floats | None:
    if log_weights is None:
        return None
    if is_labelled(log_weights) and set(log_weights.dims) == {"chain", "draw"}:
        log_weights = log_weights.transpose("chain", "draw")
    values = as_numbers(log_weights, what).astype(np.float64).reshape(-1)
    if len(values) != count:
        raise ValueError(f"{what} has {len(values)} values, but the model has {count} draws.")
    if (place := first_where(values, is_illegal)) is not None:
        raise ValueError(f"{what} has {show_number(values[place])} at draw {place[0]}.")
    if values.max() == -np.inf:
        raise ValueError(f"{what} is -inf for every draw. At least one needs a positive weight.")
    return values


def split_draw_weights(log_weights: Any, names: Sequence[Hashable]) -> list[Any]:
    if log_weights is None:
        return [None] * len(names)
    listed = isinstance(log_weights, list | tuple) and len(log_weights) == 1
    if len(names) == 1 and not (listed or isinstance(log_weights, Mapping)):
        return [log_weights]
    return per_model(log_weights, names, "log_weights")


def shape_new(array: Any, training: tuple[int, int], grid_shape: tuple[int, ...], what: str) -> Any:
    """A view of ``array`` as (T, m, G) or (chain, draw, m, G), given the model's (T, n)."""
    draws, shape = training[0], array.shape
    for leading in (1, 2):
        if array.ndim > leading and math.prod(shape[:leading]) == draws:
            rest = shape[leading:]
            if len(rest) == 2:
                return array
            if len(rest) == 1 and grid_shape == (*rest, 1):
                return array[..., None]
            if len(rest) == 1 and grid_shape[-1:] == rest:
                return array[..., None, :]
    hint = ""
    if array.ndim >= 3 and draws in shape[1:]:
        hint = " Draws come first: a transpose would fit."
    elif shape[:1] == training[1:]:
        hint = " Draws come first in samples_loglik too: its transpose would fit."
    elif math.prod(training) in (math.prod(shape[:1]), math.prod(shape[:2])):
        hint = " Is samples_loglik (chain, draw), summed over rows? It must be pointwise."
    raise ValueError(
        f"{what} has shape {shape}, but must be ({draws} draws, new rows, grid points), with the "
        f"same draws as samples_loglik.{hint}"
    )


def _digits_and_decimals(value: float) -> tuple[int, int]:
    """To 14 digits, since a fast parser may miss the last bit."""
    mantissa, _, exponent = f"{abs(value):.13e}".partition("e")
    digits = len(mantissa.rstrip("0")) - 1
    return digits, digits - 1 - int(exponent)


def type_rounding(array: Array) -> float:
    """The relative error that an array's own type leaves in its values; 0 from float64 up."""
    coarse = array.dtype.kind == "f" and array.itemsize < 8
    return float(np.finfo(array.dtype).eps) / 2 if coarse else 0.0


def detect_rounding(loglik: Array) -> float:
    """The relative error that rounding may have left in each value; 0 for clean float64."""
    if loglik.dtype.kind != "f" or loglik.size == 0:
        return 0.0
    # A stride near the golden ratio lines up with no axis.
    cells = (np.arange(_SAMPLED_CELLS) * 0.6180339887 % 1 * loglik.size).astype(np.intp)
    sample = loglik[np.unravel_index(cells, loglik.shape)].tolist()
    values = {value for value in sample if 1e-30 < abs(value) < 1e30}
    binary = type_rounding(loglik)
    # Numbers of a few bits, such as -1.5, show no sign of having been rounded.
    if not any(math.frexp(value)[0] * 2**12 % 1 for value in values):
        return binary
    if all(float(np.float32(value)) == value for value in values):
        binary = max(binary, _FLOAT32_ROUNDING)
    digits = decimals = 0
    for value in values:
        shown = _digits_and_decimals(
            value if loglik.itemsize == 8 else float(str(np.float32(value)))
        )
        digits, decimals = max(digits, shown[0]), max(decimals, shown[1])
        if digits > (_MOST_DIGITS if loglik.itemsize == 8 else 6):
            return binary
    if digits < (_FEWEST_DIGITS if len(values) >= _MANY_VALUES else _SURE_DIGITS):
        return binary
    # Up to nine digits is how float32 prints. A fixed number of decimals rounds small values most.
    printed = max(5 * 10.0**-digits, 10.0**-decimals / 4, _FLOAT32_ROUNDING * (digits <= 9))
    return binary + printed
