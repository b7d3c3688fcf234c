"""The kernel's operations that NumPy lacks. Each works on arrays, and on a formula's symbols."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betainc, gammaln, xlogy

from cbma._families.compiler import Symbol, emit_beta_tail

# The coefficients of Stirling's series, in odd powers of 1 / x, highest first.
_STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def _operation(on_arrays: Callable[..., Any]) -> Callable[..., Any]:
    """draws/bytecode.h has an operation of the same name."""

    @functools.wraps(on_arrays)
    def dispatch(*operands: Any) -> Any:
        for operand in operands:
            if isinstance(operand, Symbol):
                return operand.trace.emit(on_arrays.__name__, *operands)
        with np.errstate(all="ignore"):
            return on_arrays(*map(np.asarray, operands))

    return dispatch


@_operation
def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(condition, if_true, if_false)


@_operation
def scale(factor: Any, value: Any) -> Any:
    """A product in which zero times anything is zero."""
    return np.where(factor == 0, 0.0, factor * value)


@_operation
def first_draw(value: Any) -> Any:
    """The first draw's value, so that the kernel computes what follows from it once, not T times.

    A formula's result must not depend on which draw that is: on arrays, each keeps its own.
    """
    return value


@_operation
def log_ratio(a: Any, b: Any) -> Any:
    """log(a / b), with all its digits where the two are close."""
    return np.where(a > b / 2, np.log1p((a - b) / b), np.log(a / b))


@_operation
def stirling_rest(x: Any) -> Any:
    """log x! - x log x + x, which stays small where each term is huge (Loader, 2000)."""
    series = np.log(2 * np.pi * x) / 2 + np.polyval(_STIRLING, 1 / (x * x)) / x
    return np.where(x < 10, gammaln(x + 1) - xlogy(x, x) + x, series)


# The search weighs a formula in float32 where one of the next three is all that varies by draw.


@_operation
def log_gaussian(x: Any, centre: Any, inverse_width: Any, height: Any) -> Any:
    return height - np.square((x - centre) * inverse_width)


@_operation
def log_student(x: Any, centre: Any, inverse_width: Any, height: Any, power: Any) -> Any:
    return height - power * np.log1p(np.square((x - centre) * inverse_width))


@_operation
def affine(x: Any, slope: Any, height: Any, offset: Any) -> Any:
    """``offset`` is the same for every draw."""
    return scale(x, slope) + height + offset


def beta_tail(a: Any, b: Any, x: Any, rest: Any) -> Any:
    """``betainc``, for an x so near 1 that only ``rest``, which is 1 - x, has all its digits."""
    if isinstance(x, Symbol):
        return emit_beta_tail(x.trace.emit, a, b, x, rest)
    return np.where(x < 1e4 * rest, betainc(a, b, x), 1 - betainc(b, a, rest))


def log_sigmoid(x: Any) -> Any:
    return -np.logaddexp(0.0, -x)
