"""Turns formulas into design columns with patsy, which is statsmodels' formula engine."""

import ast
from collections.abc import Hashable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import patsy
import scipy.special

from cbma._input.arrays import Array, Floats, require_finite
from cbma._input.covariates import Covariates
from cbma._warnings import RowError
from cbma.linear._inputs import Inputs, Rows
from cbma.linear._transforms import IDENTITY, NAMED, Transform, read_transform

# Missing values are refused, with their place, before patsy could drop their rows.
_KEEP_ALL_ROWS = patsy.NAAction(NA_types=[])
_KNOWN_RESPONSES = (
    (np.log, NAMED["log"]),
    (np.sqrt, NAMED["sqrt"]),
    (np.log2, Transform("log2(y)", 0.0, 1 / np.log(2))),
    (np.log10, Transform("log10(y)", 0.0, 1 / np.log(10))),
)


def parse(formula: Any) -> Any:
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string such as 'y ~ x', not {formula!r}.")
    try:
        description = patsy.ModelDesc.from_formula(formula)
        names_in(description.lhs_termlist + description.rhs_termlist)
    except (patsy.PatsyError, SyntaxError) as error:
        raise ValueError(f"The formula {formula!r} cannot be read: {error}") from None
    if [len(term.factors) for term in description.lhs_termlist] != [1]:
        raise ValueError(f"The formula {formula!r} needs exactly one response, as in 'y ~ x'.")
    return description


def _variable(node: ast.AST) -> Any:
    """The name that a node stands for, bare or quoted with Q, or None."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return getattr(node, "id", None)


def names_in(terms: Sequence[Any]) -> list[str]:
    trees = [ast.parse(factor.code, mode="eval") for term in terms for factor in term.factors]
    names = (_variable(node) for tree in trees for node in ast.walk(tree))
    return [name for name in dict.fromkeys(names) if name is not None]


def read_response(formula: str, namespace: dict[str, Any]) -> tuple[str, Transform]:
    """The response's column, and the transform on the formula's left side."""
    code = parse(formula).lhs_termlist[0].factors[0].code
    node = ast.parse(code, mode="eval").body
    if _variable(node) is not None:
        return _variable(node), IDENTITY
    if isinstance(node, ast.Call) and node.args and _variable(node.args[0]) and not node.keywords:
        environment = patsy.EvalEnvironment([namespace])
        try:
            function, *extra = (
                environment.eval(ast.unparse(n)) for n in (node.func, *node.args[1:])
            )
        except (NameError, AttributeError):
            function, extra = None, []
        if function is scipy.special.boxcox and len(extra) == 1:
            return _variable(node.args[0]), read_transform(extra[0])
        for known, transform in _KNOWN_RESPONSES:
            if function is known and not extra:
                return _variable(node.args[0]), transform
    raise ValueError(
        f"The formula {formula!r} has the response {code}, a transform whose Jacobian cbma does "
        "not know. Use a plain column, np.log, np.log2, np.log10, np.sqrt or "
        "scipy.special.boxcox(y, power); or store the transformed y as a column, and get sets on "
        "that scale."
    )


class FormulaInputs(Inputs):
    """The design is the union of the formulas' columns, without their intercepts."""

    def __init__(self, formulas: Sequence[str], frame: Any, namespace: dict[str, Any]) -> None:
        self.arguments = formulas, frame, namespace
        self.covariates = Covariates.of(frame)
        self.designs = []
        for formula in formulas:
            terms = patsy.ModelDesc([], parse(formula).rhs_termlist)
            try:
                with np.errstate(all="ignore"):
                    design = patsy.incr_dbuilder(
                        terms,
                        lambda: iter([frame]),
                        patsy.EvalEnvironment([namespace]),
                        _KEEP_ALL_ROWS,
                    )
            except patsy.PatsyError as error:
                raise ValueError(f"The formula {formula!r} cannot be built: {error}") from None
            self.designs.append(design)
        names = (name for design in self.designs for name in design.column_names)
        self.labels = [name for name in dict.fromkeys(names) if name != "Intercept"]

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's designs cannot be pickled, so they are learned again from the training rows.
        return _load_inputs, (cloudpickle.dumps(self.arguments),)

    def columns_of(self, formula: int) -> tuple[int, ...]:
        names = self.designs[formula].column_names
        return tuple(self.labels.index(name) for name in names if name != "Intercept")

    def spans_constant(self, formula: int, matrix: Floats) -> bool:
        """Whether a term has a column for every level, as in 'y ~ 0 + C(g)'."""
        design = self.designs[formula]
        for term, span in design.term_slices.items():
            if all(design.factor_infos[factor].type == "categorical" for factor in term.factors):
                columns = [self.labels.index(name) for name in design.column_names[span]]
                if np.all(matrix[:, columns].sum(axis=1) == 1):
                    return True
        return False

    def _build(self, frame: Any) -> Floats:
        columns: dict[Hashable, Array] = {}
        for design in self.designs:
            if not set(design.column_names) <= {"Intercept", *columns}:
                with np.errstate(all="ignore"):
                    [built] = patsy.build_design_matrices([design], frame, NA_action=_KEEP_ALL_ROWS)
                columns = dict(zip(design.column_names, np.asarray(built).T, strict=True)) | columns
        return np.column_stack([columns[label] for label in self.labels])

    def matrix(self, frame: Any, what: str) -> Floats:
        if not self.labels:
            return np.empty((len(frame), len(self.labels)))
        try:
            matrix = self._build(frame)
        except patsy.PatsyError as error:
            reason = error.message.replace(
                "does not match any of", "is an unseen category, not among"
            )
            raise RowError(
                f"{what} does not fit the formulas in", self._first_failure(frame), f": {reason}"
            ) from None
        require_finite(matrix, f"The design for {what}", self.labels)
        return matrix

    def _first_failure(self, frame: Any) -> int:
        works, fails = 0, len(frame)
        while fails - works > 1:
            middle = (works + fails) // 2
            try:
                self._build(frame.iloc[works:middle])
                works = middle
            except patsy.PatsyError:
                fails = middle
        return works

    def read(self, rows: Any, what: str) -> Rows:
        if not self.covariates.columns:
            count = len(next(iter(rows.values())) if isinstance(rows, dict) else rows)
            return Rows(count, lambda span: (np.empty((count, 0))[span], np.ones((count, 1))[span]))
        columns = self.covariates.read(rows, what)

        def block(span: slice) -> tuple[Floats, Floats]:
            matrix = self.matrix(self.covariates.present(columns, span, None), what)
            return matrix, np.ones((len(matrix), 1))

        return Rows(len(next(iter(columns.values()))), block)


def _load_inputs(pickled: bytes) -> FormulaInputs:
    return FormulaInputs(*cloudpickle.loads(pickled))
