"""A family's log-likelihood as instructions, which the kernels run in place of reading a table."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from cbma._input.arrays import Array, Floats


class Scale(IntEnum):
    """The function of y in which a density's features have an even width."""

    LINEAR = 0
    LOG = 1
    LOGIT = 2


class Hump(NamedTuple):
    """A part of a density that has one mode. Its centre and width are on ``scale``."""

    centre: Any
    width: Any
    mode: Any
    scale: Scale


@dataclass(frozen=True)
class Program:
    """Register 0 is y, and the parameters' registers follow in their order."""

    code: Array
    stage_sizes: tuple[int, ...]
    per_draw: list[bool]
    literals: dict[int, Floats]
    #: The registers of the parameters that vary by row, then a 0 so that it is never empty.
    inputs: Array
    #: The register of the log-likelihood; then, if asked for, those of P(Y <= y) and P(Y >= y).
    results: tuple[int, ...]
    #: The register that the reader fills with the log of a Categorical's normaliser, or -1.
    log_total: int
    #: Whether the last instruction is a curve whose centre alone varies by row, which the pass
    #: weighs in float32.
    is_curve: bool
    #: The registers that vary by draw but not by row, and that later stages read; then a 0.
    carried: Array
    #: The registers of each hump's centre, width and mode, and then of the least and greatest y.
    landmarks: Array
    scales: tuple[Scale, ...]


class ClassArrays(NamedTuple):
    """The parameters of a family of classes, from which a sweep takes every class at once."""

    #: One of ``simd.CLASS_FORMS``.
    form: int
    classes: int
    arrays: list[Array]


@dataclass
class Bytecode:
    """A program and the values to run it on: what the kernel reads in place of a table."""

    program: Program
    arrays: list[Array]
    constants: dict[int, Floats]
    support: tuple[float, float]
    whole_numbers: bool
    class_arrays: ClassArrays | None
