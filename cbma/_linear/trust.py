"""Evaluates a saved formula without running its code, and measures what it asks for."""

import ast
import importlib
import math
import operator
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np
import pandas
import patsy
import patsy.builtins
import scipy.special
from patsy.categorical import guess_categorical
from patsy.parse_formula import parse_formula

from cbma._io.schema import UntrustedError, require_within
from cbma._linear.terms import parse

#: Of one formula's design, or of any value in it.
MOST_COLUMNS = 2000
_MOST_KNOTS, _MOST_BITS, _MOST_CHARACTERS, _MOST_LISTED = 1000, 1024, 1000, 10_000
# FITPACK has room for splines of degree 19 at most.
_MOST_SPLINE_DEGREE, _MOST_DEGREE = 15, 100

_MODULES = ("numpy", "scipy", "scipy.special", "math", "pandas")
_FUNCTIONS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"abs": abs}
_STATEFUL = {
    function.__patsy_stateful_transform__: function
    for function in _FUNCTIONS.values()
    if hasattr(function, "__patsy_stateful_transform__")
}
# SciPy's other functions of several arguments sum series whose length an argument sets.
_QUICK_SPECIAL = (
    *("boxcox", "boxcox1p", "inv_boxcox", "inv_boxcox1p", "xlogy", "xlog1py", "powm1", "agm"),
    *("huber", "pseudo_huber", "kl_div", "rel_entr", "beta", "betaln", "binom"),
)
# On text or lists these would repeat or pad without limit, so they take only numbers.
_NUMERIC_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    **_NUMERIC_OPERATORS,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Div: operator.truediv,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MOST_CHARACTERS_IN_ALL, _MOST_INTERACTING = 200_000, 8
_MOST_TERMS, _MOST_TERMS_IN_ALL, _MOST_COLUMNS_IN_ALL = 2000, 50_000, 100_000


def variable_record(value: Any) -> tuple[str, Any]:
    """A library's module or elementwise function is stored by its name."""
    if isinstance(value, ModuleType) and value.__name__ in _MODULES:
        return "module", value.__name__
    name = value.__name__ if isinstance(value, np.ufunc) else ""
    for module in (np, scipy.special):
        if name and vars(module).get(name) is value:
            return "function", (module.__name__, name)
    return "value", value


def restore_variable(kind: str, content: Any) -> Any:
    if kind == "value":
        return content
    module, name = (content, None) if kind == "module" else content
    if module not in _MODULES:
        raise ValueError(f"a formula names the module {module!r}")
    found = importlib.import_module(module)
    if name is not None and not isinstance(found := getattr(found, name), np.ufunc):
        raise ValueError(f"a formula names the function {name!r}")
    return found


class _NotPlainError(Exception):
    """The term does something that is not on the list."""


def _require(allowed: bool) -> None:
    if not allowed:
        raise _NotPlainError


def _is_numeric(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    return isinstance(value, int | float | complex) or kind in "biufcmM"


def _shape(value: Any) -> tuple[int, ...]:
    shape = getattr(value, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def _listed(value: Any) -> int:
    """The cells of a constant or a variable, each of which must be small."""
    if isinstance(value, list | tuple):
        return 1 + sum(map(_listed, value))
    if isinstance(value, str | bytes):
        require_within(len(value), _MOST_CHARACTERS, "characters in a formula's text constant")
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return _listed(value.tolist())
    if isinstance(value, int):
        require_within(value.bit_length(), _MOST_BITS, "bits in a formula's whole number")
    # Adding series pairs every two rows that share a label.
    _require(not hasattr(value, "iloc") or (value.ndim == 1 and value.index.is_unique))
    return math.prod(_shape(value))


def _small(value: Any) -> Any:
    require_within(_listed(value), _MOST_LISTED, "values in a formula's list or variable")
    return value


def _require_elementwise(operands: Sequence[Any]) -> None:
    """A row beside a column would make a square."""
    shapes = [np.shape(v) if isinstance(v, list | tuple) else _shape(v) for v in operands]
    largest = max(map(math.prod, shapes), default=1)
    _require(math.prod(np.broadcast_shapes(*shapes)) <= largest)


def _operate(kind: type, operands: Sequence[Any]) -> Any:
    _require(kind in _OPERATORS)
    _require(kind not in _NUMERIC_OPERATORS or all(map(_is_numeric, operands)))
    _require_elementwise(operands)
    if kind in (ast.Pow, ast.LShift) and all(isinstance(operand, int) for operand in operands):
        require_within(operands[1], _MOST_BITS, "bits in a formula's whole number")
    result = _OPERATORS[kind](*operands)
    return result if _shape(result) else _small(result)


def _check_ufunc(function: np.ufunc, arguments: Sequence[Any]) -> None:
    name = function.__name__
    _require(function.signature is None and len(arguments) == function.nin)
    # NumPy would hand a long whole number to Python's own arithmetic.
    _require(all(_is_numeric(np.asarray(argument)) for argument in arguments))
    if name.startswith("eval_"):
        for order in arguments[:-1]:
            require_within(np.abs(order).max(initial=0), _MOST_DEGREE, "for a polynomial's degree")
            _require(np.isfinite(order).all())
    else:
        _require(vars(np).get(name) is function or function.nin == 1 or name in _QUICK_SPECIAL)


def _check_patsy(function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> None:
    if function is patsy.te:
        columns = math.prod((*np.shape(basis), 1)[1] for basis in arguments)
        require_within(columns, MOST_COLUMNS, "columns in a formula's design")
    elif function in (patsy.bs, patsy.cr, patsy.cc):
        names = ("x", "df", "knots", "degree")[: 3 + (function is patsy.bs)]
        given = dict(zip(names, arguments, strict=False)) | dict(keywords)
        knots = max(given.get("df") or 0, np.size(given.get("knots", 0)))
        require_within(knots, _MOST_KNOTS, "knots in a spline")
        require_within(given.get("degree", 0), _MOST_SPLINE_DEGREE, "for a spline's degree")
    if function in _STATEFUL.values():
        _require(all(_is_numeric(np.asarray(values)) for values in arguments[:1]))


def _call(function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    # patsy turns center(x) into methods of an object that remembers the training rows.
    named = _STATEFUL.get(type(getattr(function, "__self__", None)), function)
    if isinstance(function, np.ufunc) or any(function is f for f in (np.where, np.clip, abs)):
        _require(
            set(keywords) <= ({"a_min", "a_max", "min", "max"} if function is np.clip else set())
        )
        _require(len(arguments) <= 3 or isinstance(function, np.ufunc))
        _require_elementwise([*arguments, *keywords.values()])
        if isinstance(function, np.ufunc):
            _check_ufunc(function, arguments)
    else:
        _require(any(named is known for known in _FUNCTIONS.values()))
        _check_patsy(named, arguments, keywords)
    return function(*arguments, **keywords)


def _attribute(owner: Any, name: str) -> Any:
    if type(owner) in _STATEFUL and name in ("transform", "memorize_chunk"):
        return getattr(owner, name)
    _require(isinstance(owner, ModuleType) and owner.__name__ in _MODULES)
    if f"{owner.__name__}.{name}" in _MODULES:
        return importlib.import_module(f"{owner.__name__}.{name}")
    found = vars(owner).get(name)
    _require(isinstance(found, np.ufunc | float) or found is np.where or found is np.clip)
    return found


class Interpreter(patsy.EvalEnvironment):
    """Takes the place of Python's ``eval``, so that no builtin is in reach. It knows arithmetic,
    comparisons, patsy's own functions, and NumPy's and SciPy's elementwise ones."""

    def subset(self, names: Sequence[str]) -> "Interpreter":
        return Interpreter([{name: self.namespace[name] for name in names}])

    def eval(
        self, code: str, source_name: str = "", inner_namespace: Any = MappingProxyType({})
    ) -> Any:
        """``inner_namespace`` has the columns."""
        variables = ChainMap(*self._namespaces, _FUNCTIONS)

        def variable(name: str) -> Any:
            _require(name in variables)
            return _small(variables[name])

        def value(node: ast.AST) -> Any:
            match node:
                case ast.Constant(constant):
                    return _small(constant)
                case ast.Name(name):
                    return inner_namespace[name] if name in inner_namespace else variable(name)
                case ast.Attribute(owner, name):
                    return _attribute(value(owner), name)
                case ast.List(items) | ast.Tuple(items):
                    return _small(
                        (list if isinstance(node, ast.List) else tuple)(map(value, items))
                    )
                case ast.UnaryOp(kind, operand):
                    return _operate(type(kind), [value(operand)])
                case ast.BinOp(left, kind, right) | ast.Compare(left, [kind], [right]):
                    return _operate(type(kind), [value(left), value(right)])
                case ast.Call(ast.Name("Q"), quoted, keywords):
                    _require(not keywords and len(quoted) == 1)
                    _require((column := getattr(quoted[0], "value", None)) in inner_namespace)
                    return inner_namespace[column]
                case ast.Call(callee, arguments, keywords) if all(k.arg for k in keywords):
                    function = (
                        variable(callee.id) if isinstance(callee, ast.Name) else value(callee)
                    )
                    given = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                    return _call(function, list(map(value, arguments)), given)
            raise _NotPlainError

        try:
            return value(ast.parse(code, mode="eval").body)
        except _NotPlainError:
            raise UntrustedError(
                f"The saved formulas have the term {code[:200]!r}, which does more than arithmetic "
                "on its columns, and so could run any code or never end."
            ) from None


def _terms(node: Any) -> int:
    """No fewer than patsy makes on its way to this part of a formula."""
    counts = list(map(_terms, node.args))
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
        orders = range(1, min(int(power), counts[0]) + 1)
        count = sum(math.comb(counts[0], order) for order in orders)
    else:
        products = math.prod(counts) if node.type in ("*", ":") else 0
        count = max(products + sum(counts) * (node.type != ":"), 1)
    require_within(count, _MOST_TERMS, "terms in a formula")
    return count


def _columns(value: Any) -> int:
    """No fewer than a factor with this value makes."""
    if not guess_categorical(value):
        return int((*np.shape(value), 1, 1)[1])
    # C() wraps its data, with any levels and contrast that it was given.
    wrapped = hasattr(value, "contrast")
    data, levels, contrast = (
        (value.data, value.levels, value.contrast) if wrapped else (value, (), ())
    )
    categories = getattr(getattr(data, "dtype", None), "categories", ())
    listed = (pandas.unique(np.ravel(data)), categories, () if levels is None else levels)
    return max(2, *map(len, listed), *np.shape(getattr(contrast, "matrix", contrast)))


def require_small_design(formulas: Collection[str], data: Any, scope: Mapping[str, Any]) -> None:
    """It also refuses any term that the interpreter does not know."""
    require_within(sum(map(len, formulas)), _MOST_CHARACTERS_IN_ALL, "characters in all formulas")
    terms = sum(_terms(parse_formula(formula)) for formula in formulas)
    require_within(terms, _MOST_TERMS_IN_ALL, "terms in all formulas")
    interpreter, widths, total = Interpreter([scope]), dict[str, int](), 0
    for description in map(parse, formulas):
        columns = 0
        for term in description.lhs_termlist + description.rhs_termlist:
            require_within(len(term.factors), _MOST_INTERACTING, "factors in an interaction")
            for code in {factor.code for factor in term.factors} - widths.keys():
                with np.errstate(all="ignore"):
                    widths[code] = _columns(interpreter.eval(code, inner_namespace=data))
            columns += math.prod(widths[factor.code] for factor in term.factors)
            require_within(columns, MOST_COLUMNS, "columns in a formula's design")
        require_within(total := total + columns, _MOST_COLUMNS_IN_ALL, "columns in all formulas")
