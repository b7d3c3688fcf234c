"""How coarsely log-likelihoods were rounded, which decides how close two scores must be to tie.

A float64 array may have been through float32 or a text file. Its digits show which.
"""

import math

import numpy as np

from cbma._input.arrays import Array

_SAMPLED_CELLS = 48
_FLOAT32_ROUNDING = 2.0**-24
# Text with more digits than this rounds by less than the float64 tie tolerance.
_MOST_DIGITS = 12
# Shorter numbers, such as -1.3, were more likely typed than rounded, unless many of them differ.
_SURE_DIGITS, _FEWEST_DIGITS, _MANY_VALUES = 5, 4, 24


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
