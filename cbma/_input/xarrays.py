"""Puts the dimensions of xarray and ArviZ log-likelihoods in the order that the kernel reads."""

import itertools
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from cbma._input.arrays import Array, library_of
from cbma._input.frames import is_reordered
from cbma._warnings import InputWarning, warn

_DRAW_DIMS = ("chain", "draw", "draws", "sample", "samples", "__sample__")
_GRID_NAME = re.compile(r"grid|candidate|label|class|^[yg]$|dim_1$", re.IGNORECASE)
_CLASS_NAME = re.compile(
    r"class|categor|label|level|choice|compon|cut|^[ck]$|dim_1$", re.IGNORECASE
)
_ROW_NAME = re.compile(r"row|obs|new|test|^[xm]$|dim_0$", re.IGNORECASE)


def is_labelled(value: object) -> bool:
    return library_of(value) in ("xarray", "arviz")


def data_array(value: Any, var_name: Hashable | None, what: str) -> Any:
    """The log-likelihood in an InferenceData, a DataTree, a Dataset or a DataArray."""
    if library_of(value) == "arviz" or getattr(value, "children", None):
        if "log_likelihood" not in value:
            raise ValueError(
                f"{what} has no log_likelihood group. Add it: pm.compute_log_likelihood in PyMC, "
                "or log_likelihood= when converting another sampler's fit to ArviZ."
            )
        value = value["log_likelihood"]
    if not hasattr(value, "data_vars"):
        return value
    names = list(value.data_vars)
    if var_name in names or (var_name is None and len(names) == 1):
        return value[names[0] if var_name is None else var_name]
    raise ValueError(
        f"{what} has the log-likelihood variables {names}. Choose one of them with var_name=."
    )


def _split_dims(array: Any, others: int, what: str) -> tuple[list[Hashable], list[Hashable]]:
    """The dimensions over draws, and the rest. Unknown names are taken in their given order."""
    draws: list[Hashable] = [dim for dim in _DRAW_DIMS if dim in array.dims]
    if not draws:
        draws = list(array.dims[: max(array.ndim - others, 1)])
    rest = [dim for dim in array.dims if dim not in draws]
    if not rest:
        raise ValueError(
            f"{what} has only the dimensions {array.dims}, so it looks summed over rows. "
            "Give the pointwise log-likelihood, with a value for each row."
        )
    if len(rest) > others:
        raise ValueError(
            f"{what} has the dimensions {rest} besides its draws, but takes at most {others}. "
            "Stack those that index rows into one, and name the draws 'chain' and 'draw'."
        )
    return draws, rest


def order_training(array: Any, what: str) -> tuple[Any, Any]:
    """The data with rows last, and the rows' labels or None."""
    draws, [row] = _split_dims(array, 1, what)
    return array.transpose(*draws, row).data, array.indexes.get(row)


def order_new(array: Any, y_grid: Any, what: str) -> tuple[Any, Any]:
    """The data with rows and then grid points last, and the rows' labels or None."""
    draws, rest = _split_dims(array, 2, what)
    if len(rest) == 1:
        return array.transpose(*draws, *rest).data, None
    values = None if y_grid is None else np.atleast_1d(np.asarray(y_grid))

    def grid_likeness(dim: Hashable) -> tuple[bool, int, bool]:
        fits = values is None or array.sizes[dim] == values.shape[-1]
        named = bool(_GRID_NAME.search(str(dim))) - bool(_ROW_NAME.search(str(dim)))
        same = values is not None and dim in array.coords and np.array_equal(array[dim], values)
        return fits, named, same

    row, point = sorted(rest, key=grid_likeness)
    if grid_likeness(row) == grid_likeness(point) and grid_likeness(row)[0]:
        raise ValueError(
            f"{what} has the dimensions {rest}, and either could be the grid. "
            "Rename the grid's dimension to 'grid'."
        )
    if values is not None and values.ndim == 1 and point in array.coords:
        own, given = array[point].to_numpy().tolist(), values.tolist()
        if own != given and set(own) == set(given) and own != list(range(len(own))):
            raise ValueError(f"{what} has y_grid's values in another order. Reorder it with .sel.")
    return array.transpose(*draws, row, point).data, array.indexes.get(row)


def _row_likeness(dim: Hashable) -> int:
    return bool(_ROW_NAME.search(str(dim))) - bool(_CLASS_NAME.search(str(dim)))


def order_parameter(array: Any, by_class: bool, what: str) -> tuple[Any, Any, Any]:
    """A parameter's data as draws, rows, and classes if any, and the labels of the last two.

    A missing axis for the rows gets length 1.
    """
    draws = [dim for dim in _DRAW_DIMS if dim in array.dims]
    rest = [dim for dim in array.dims if dim not in draws]
    classes: list[Hashable] = []
    if by_class and rest:
        likeness = [_row_likeness(dim) for dim in rest]
        classes = [min(reversed(rest), key=_row_likeness)]
        if len(rest) > 1 and not any(likeness):
            warn(
                InputWarning,
                f"{what} has the dimensions {rest}, and {classes[0]!r} was taken for the classes "
                "because it is last. Rename the classes' dimension to 'class'.",
            )
        rest.remove(classes[0])
    rest.sort(key=lambda dim: _row_likeness(dim) > 0)
    data = array.transpose(*draws, *rest, *classes).to_numpy()
    row_labels = array.indexes.get(rest[-1]) if rest else None
    class_labels = array.indexes.get(classes[0]) if classes else None
    return data if rest else np.expand_dims(data, len(draws)), row_labels, class_labels


def draw_labels_of(value: Any, var_name: Hashable | None) -> dict[str, Array] | None:
    """Each draw's chain and number, in the order in which they are read, where xarray has them."""
    if not is_labelled(value):
        return None
    array = data_array(value, var_name, "The log-likelihood")
    dims = [dim for dim in _DRAW_DIMS if dim in array.dims]
    names = [name for name in ("chain", "draw") if name in array.coords and array[name].ndim]
    sizes, labels = {dim: array.sizes[dim] for dim in dims}, {}
    for name in names or [dim for dim in dims if dim in array.coords]:
        if set(array[name].dims) <= set(dims):
            own = np.ravel(array[name].variable.set_dims(sizes).transpose(*dims).values)
            labels[name] = own if own.dtype.kind in "iuf" else own.astype(str)
    return labels or None


def require_same_draws(given: list[dict[str, Array] | None], what: str) -> dict[str, Array] | None:
    """The labels that all share, or None. Draws are paired by position."""
    known = [labels for labels in given if labels is not None]
    for first, other in itertools.pairwise(known):
        pairs = [(first[name], other[name]) for name in first if name in other]
        if all(np.array_equal(*pair) for pair in pairs):
            continue
        if all(np.array_equal(np.sort(one), np.sort(two)) for one, two in pairs):
            raise ValueError(
                f"{what} label the same draws in different orders. Put each in the order of its "
                "chain and then its draw, with .unstack() if it is stacked and .sortby(['chain', "
                "'draw'])."
            )
    return known[0] if known else None


def require_same_order(indexes: list[Any], what: str, things: str = "rows") -> Any:
    """The labels that all share, or None. In different orders they would be paired wrongly."""
    labelled = [index for index in indexes if index is not None]
    if any(is_reordered(labelled[0], index) for index in labelled[1:]):
        raise ValueError(
            f"{what} label the same {things} in different orders. "
            "Put them in one order with .sel or .sortby."
        )
    return labelled[0] if labelled else None
