"""What a saved formula may use: which variables can be stored, and which code needs no trust."""

import ast
import importlib
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import scipy.special

_MODULES = ("numpy", "scipy", "scipy.special", "math", "pandas")
_PLAIN_NODES = (
    *(ast.Expression, ast.Constant, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List),
    *(ast.Tuple, ast.keyword, ast.Load, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)


class UntrustedError(ValueError):
    pass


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


def _resolve(node: ast.AST, variables: Mapping[str, Any]) -> Any:
    """The variable, or the attribute of a known module, that a node names; or None."""
    if isinstance(node, ast.Name):
        return variables.get(node.id)
    owner = _resolve(node.value, variables) if isinstance(node, ast.Attribute) else None
    is_known = isinstance(owner, ModuleType) and owner.__name__ in _MODULES
    return getattr(owner, node.attr, None) if is_known else None  # type: ignore[attr-defined]


def _is_plain(node: ast.AST, variables: Mapping[str, Any], columns: Collection[Any]) -> bool:
    import patsy.builtins

    if isinstance(node, ast.Name):
        return node.id in columns or node.id in (*variables, *patsy.builtins.__all__, "abs")
    if isinstance(node, ast.Attribute):
        found = _resolve(node, variables)
        return isinstance(found, np.ufunc | float) or found is np.where or found is np.clip
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
        return [getattr(arg, "value", None) in columns for arg in node.args] == [
            True
        ] and not node.keywords
    known = isinstance(node, (*_PLAIN_NODES, ast.Call))
    return known and all(_is_plain(part, variables, columns) for part in ast.iter_child_nodes(node))


def require_plain(code: str, variables: Mapping[str, Any], columns: Collection[Any]) -> None:
    """Allows arithmetic, patsy's own functions, and NumPy's and SciPy's elementwise ones."""
    if not _is_plain(ast.parse(code, mode="eval"), variables, columns):
        raise UntrustedError(
            f"The saved formulas have the term {code!r}, which could run any Python code. If you "
            "trust the file, open it with cbma.load(path, trusted=True)."
        )
