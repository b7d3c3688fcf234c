"""Compiles a family's NumPy formulas into instructions for the kernel.

The formulas run once on symbols, which record each ufunc. Every instruction then goes in the
earliest stage that it can, so that work which does not depend on y is done once a row.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cbma._input.arrays import Array, Floats
from cbma._native.simd import OPCODES, OPERAND_COUNT


class Stage(IntEnum):
    ONCE = 0
    ROW = 1
    LANDMARK = 2
    POINT = 3


class Symbol(NDArrayOperatorsMixin):
    """One of the kernel's registers."""

    def __init__(self, trace: "Trace", stage: Stage, per_draw: bool) -> None:
        self.trace, self.stage, self.register = trace, stage, len(trace.per_draw)
        trace.per_draw.append(per_draw)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **kwargs: Any) -> Any:
        name = ufunc.__name__
        if name in _REWRITES:
            return _REWRITES[name](self.trace.emit, *operands)
        if name not in OPCODES or method != "__call__" or kwargs:
            raise NotImplementedError(f"the kernel has no {name}; see vector/formula.h")
        return self.trace.emit(name, *operands)


_REWRITES: dict[str, Callable[..., Symbol]] = {
    "negative": lambda emit, x: emit("subtract", 0.0, x),
    "minimum": lambda emit, a, b: -np.maximum(-a, -b),
    "xlogy": lambda emit, x, y: emit("scale", x, np.log(y)),
    "xlog1py": lambda emit, x, y: emit("scale", x, np.log1p(y)),
}


class Trace:
    def __init__(self) -> None:
        self.per_draw: list[bool] = []
        self.literals: dict[int, Floats] = {}
        self.code: dict[Stage, list[list[int]]] = {stage: [] for stage in Stage}
        self.row_stage = Stage.ROW

    def symbol(self, value: Any) -> Symbol:
        if isinstance(value, Symbol):
            return value
        literal = Symbol(self, Stage.ONCE, per_draw=False)
        self.literals[literal.register] = np.array([value], dtype=np.float64)
        return literal

    def emit(self, name: str, *operands: Any) -> Symbol:
        symbols = [self.symbol(operand) for operand in operands]
        registers = [symbol.register for symbol in symbols]
        stage = max(symbol.stage for symbol in symbols)
        stage = self.row_stage if stage == Stage.ROW else stage
        result = Symbol(self, stage, any(self.per_draw[register] for register in registers))
        unused = [0] * (OPERAND_COUNT - len(registers))
        self.code[stage].append([OPCODES[name], result.register, *registers, *unused])
        return result


def log_gaussian(y: Any, centre: Any, inverse_width: Any, height: Any) -> Any:
    """A parabola. The kernel computes it in one pass over the draws, not four."""
    if isinstance(centre, Symbol):
        return centre.trace.emit("gaussian", y, centre, inverse_width, height)
    return height - np.square((y - centre) * inverse_width)


@dataclass(frozen=True)
class Program:
    """Register 0 is y, and the parameters' registers follow in their order."""

    code: Array
    stage_sizes: tuple[int, ...]
    per_draw: list[bool]
    literals: dict[int, Floats]
    #: The registers of the parameters that vary by row, then a 0 so that it is never empty.
    inputs: Array
    #: The registers of the log-likelihood, and of the centre, width and mode.
    outputs: tuple[int, ...]


@functools.cache
def _compile(family: Any, layout: tuple[tuple[str, bool, bool], ...]) -> Program:
    trace = Trace()
    y = Symbol(trace, Stage.POINT, per_draw=False)
    parameters = {
        name: Symbol(trace, Stage.POINT if by_class else Stage(by_row), per_draw=True)
        for name, by_row, by_class in layout
    }
    log_density = family._log_density(y, **parameters)
    # The kernel overwrites the result, so it must be a register that each y fills afresh.
    assert log_density.stage == Stage.POINT
    trace.row_stage = Stage.LANDMARK
    landmarks = [trace.symbol(mark) for mark in family._landmarks(**parameters)]
    inputs = [parameters[name].register for name, by_row, _ in layout if by_row]
    return Program(
        np.array([line for stage in Stage for line in trace.code[stage]], dtype=np.intc),
        tuple(len(trace.code[stage]) for stage in Stage),
        trace.per_draw,
        trace.literals,
        np.array([*inputs, 0], dtype=np.intc),
        tuple(symbol.register for symbol in (log_density, *landmarks)),
    )


@dataclass(frozen=True)
class Formula:
    """A program and the values to run it on: what the kernel reads in place of a table."""

    program: Program
    arrays: list[Array]
    constants: dict[int, Floats]
    support: tuple[float, float]
    whole_numbers: bool
    log_scale: bool


def compile_formula(family: Any, parameters: dict[str, Array]) -> Formula:
    """``parameters`` are float32 or float64, broadcast to (T, m); one by class comes first."""
    layout = tuple(
        (name, array.ndim == 3 or array.strides[1] != 0, array.ndim == 3)
        for name, array in parameters.items()
    )
    program = _compile(family.__class__, layout)
    arrays, constants = [], dict(program.literals)
    for register, (name, by_row, _) in enumerate(layout, start=1):
        if by_row:
            arrays.append(parameters[name])
        else:
            constants[register] = np.array(parameters[name][:, 0], dtype=np.float64)
    return Formula(
        program, arrays, constants, family._support, family._outcome.discrete, family._log_scale
    )
