"""Measures what untrusted formulas ask for, before patsy builds it."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas
from patsy.categorical import guess_categorical
from patsy.parse_formula import parse_formula

from cbma._storage.schema import require_within
from cbma.linear._terms import parse
from cbma.linear._trust import MOST_COLUMNS, Interpreter

_MOST_CHARACTERS, _MOST_INTERACTING = 200_000, 8
_MOST_TERMS, _MOST_TERMS_IN_ALL, _MOST_COLUMNS_IN_ALL = 2000, 50_000, 100_000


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
    require_within(sum(map(len, formulas)), _MOST_CHARACTERS, "characters in all formulas")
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
