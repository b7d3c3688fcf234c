"""Turns a family's NumPy into bytecode, with the few instructions that NumPy lacks.

The formulas run once on symbols, which record each ufunc. Every instruction then goes in the
earliest stage that it can, so that work which does not depend on y is done once for each row.
"""

import functools
from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import betainc, gammaln, xlogy

from cbma._draws_engine.bytecode import Bytecode, ClassArrays, Hump, Program
from cbma._input.arrays import Array, Floats
from cbma._native.simd import CLASS_FORMS, OPCODES, OPERAND_COUNT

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


# Each of the next three is one pass over the draws, where its parts would be several.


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


class Stage(IntEnum):
    ONCE = 0
    ROW = 1
    LANDMARK = 2
    POINT = 3
    #: P(Y <= y) and P(Y >= y), of which a candidate often needs only one.
    BELOW = 4
    ABOVE = 5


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
            raise NotImplementedError(f"the kernel has no {name}; see draws/bytecode.h")
        return self.trace.emit(name, *operands)


def _log_height(emit: Callable[..., Symbol], a: Any) -> Any:
    """log(a**a exp(-a) / Gamma(a)). As an instruction of its own, it moves to an early stage."""
    return np.log(a) - emit("stirling_rest", a)


def emit_beta_tail(emit: Callable[..., Symbol], a: Any, b: Any, x: Any, rest: Any) -> Symbol:
    log_height = _log_height(emit, a) + _log_height(emit, b) - _log_height(emit, a + b)
    return emit("beta_tail", a, b, x, rest, log_height)


def _student_tail(emit: Callable[..., Symbol], df: Any, t: Any) -> Symbol:
    # Past this many degrees of freedom the tail is a normal's, to float64's last digit.
    df, square = np.minimum(df, 1e24), np.minimum(t * t, 1e300)
    share = 1 / (df + square)
    nearer = emit_beta_tail(emit, df / 2, 0.5, df * share, square * share) * 0.5
    return emit("where", np.less(t, 0.0), nearer, 1 - nearer)


_REWRITES: dict[str, Callable[..., Symbol]] = {
    "negative": lambda emit, x: emit("subtract", 0.0, x),
    "minimum": lambda emit, a, b: -np.maximum(-a, -b),
    "xlogy": lambda emit, x, y: emit("scale", x, np.log(y)),
    "xlog1py": lambda emit, x, y: emit("scale", x, np.log1p(y)),
    "power": lambda emit, x, power: np.exp(power * np.log(x)),
    "expit": lambda emit, x: 1 / (1 + np.exp(-x)),
    "gammainc": lambda emit, a, x: emit("gamma_below", a, x, _log_height(emit, a)),
    "gammaincc": lambda emit, a, x: emit("gamma_above", a, x, _log_height(emit, a)),
    "betainc": lambda emit, a, b, x: emit_beta_tail(emit, a, b, x, 1 - x),
    "stdtr": _student_tail,
}


class Trace:
    def __init__(self) -> None:
        self.per_draw: list[bool] = []
        self.literals: dict[int, Floats] = {}
        self.code: dict[Stage, list[list[int]]] = {stage: [] for stage in Stage}
        #: Where instructions now go, if not in their earliest stage.
        self.later: dict[Stage, Stage] = {}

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
        stage = self.later.get(stage, stage)
        per_draw = name != "first_draw" and any(self.per_draw[register] for register in registers)
        result = Symbol(self, stage, per_draw)
        unused = [0] * (OPERAND_COUNT - len(registers))
        self.code[stage].append([OPCODES[name], result.register, *registers, *unused])
        return result


class Layout(NamedTuple):
    name: str
    by_row: bool
    by_class: bool


def _is_curve(trace: Trace, inputs: list[int]) -> bool:
    """Such a curve of y comes last, follows no other work on the draws, and has a value for each
    draw in every other operand."""
    *before, (operation, _, x, *others) = trace.code[Stage.POINT]
    count = {OPCODES["log_gaussian"]: 3, OPCODES["log_student"]: 4}.get(operation)
    if not count or x != 0 or inputs != others[:1]:
        return False
    by_draw = trace.per_draw
    return all(by_draw[r] for r in others[:count]) and not any(by_draw[one[1]] for one in before)


def _compile(family: Any, layouts: tuple[Layout, ...], with_atoms: bool, tails: bool) -> Program:
    trace = Trace()
    y = Symbol(trace, Stage.POINT, per_draw=False)
    parameters = {
        name: Symbol(trace, Stage.POINT if by_class else Stage(by_row), per_draw=True)
        for name, by_row, by_class in layouts
    }
    inputs = [parameters[layout.name].register for layout in layouts if layout.by_row]
    if family._needs_log_total:
        parameters["log_total"] = Symbol(trace, Stage.ROW, per_draw=True)
    log_density = (family._log_prob if with_atoms else family._log_density)(y, **parameters)
    # The kernel overwrites the result, so it must be a register that each y fills afresh.
    assert log_density.stage == Stage.POINT
    results = [log_density.register]
    for stage in (Stage.BELOW, Stage.ABOVE) if tails else ():
        trace.later = {Stage.POINT: stage}
        results.append(family._closed_tail(y, stage == Stage.ABOVE, **parameters).register)
    trace.later = {Stage.ROW: Stage.LANDMARK}
    humps: list[Hump] = family._humps(**parameters)
    landmarks = [*(mark for hump in humps for mark in hump[:3]), *family._limits(**parameters)]
    marks = [trace.symbol(mark).register for mark in landmarks]
    later = [line for stage in Stage if stage != Stage.ONCE for line in trace.code[stage]]
    read = {*marks, *(operand for line in later for operand in line[2:])}
    carried = sorted(read - {*inputs, *(line[1] for line in later)})
    return Program(
        code=np.array([line for stage in Stage for line in trace.code[stage]], dtype=np.intc),
        stage_sizes=tuple(len(trace.code[stage]) for stage in Stage),
        per_draw=trace.per_draw,
        literals=trace.literals,
        inputs=np.array([*inputs, 0], dtype=np.intc),
        results=tuple(results),
        log_total=parameters["log_total"].register if family._needs_log_total else -1,
        carried=np.array([*(r for r in carried if trace.per_draw[r]), 0], dtype=np.intc),
        landmarks=np.array(marks, dtype=np.intc),
        scales=tuple(hump[3] for hump in humps),
        is_curve=len(humps) == 1 and _is_curve(trace, inputs),
    )


_PROGRAMS: dict[Hashable, Program] = {}


def compile_bytecode(
    family: Any, parameters: dict[str, Array], with_atoms: bool = True, tails: bool = False
) -> Bytecode:
    """``parameters`` are float32 or float64, broadcast to (T, m); those by class come first."""
    layouts = tuple(
        Layout(
            name, array.ndim == 3 or (array.shape[1] > 1 and array.strides[1] != 0), array.ndim == 3
        )
        for name, array in parameters.items()
    )
    key = family._structure, family._support, layouts, with_atoms, tails
    if key not in _PROGRAMS:
        _PROGRAMS[key] = _compile(family, layouts, with_atoms, tails)
    program = _PROGRAMS[key]
    arrays, constants = [], dict(program.literals)
    for register, (name, by_row, _) in enumerate(layouts, start=1):
        if by_row:
            arrays.append(parameters[name])
        else:
            constants[register] = np.ascontiguousarray(parameters[name][:, 0], dtype=np.float64)
    outcome, classes = family._outcome, None
    if family._class_form is not None:
        classes = ClassArrays(
            CLASS_FORMS[family._class_form], outcome.classes, [*parameters.values()]
        )
    return Bytecode(program, arrays, constants, family._support, outcome.discrete, classes)
