"""Turns formulas into design columns with patsy, which is statsmodels' formula engine."""

import ast
import datetime
import itertools
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import patsy
import patsy.builtins
import scipy.special

from cbma._conjugate.transforms import IDENTITY, NAMED, Transform, read_transform
from cbma._input.arrays import Array, Floats, Indices, as_array, as_numbers, require_finite
from cbma._input.covariates import Covariates, dependent_output
from cbma._input.frames import as_named_rows, time_zone_of
from cbma._input.groups import known_codes
from cbma._input.labels import check_levels, check_spellings
from cbma._linear.inputs import Inputs, Rows
from cbma._warnings import InputWarning, RowError, warn

# Missing values are refused, with their place, before patsy could drop their rows.
_KEEP_ALL_ROWS = patsy.NAAction(NA_types=[])
_KNOWN_RESPONSES = (
    (np.log, NAMED["log"]),
    (np.sqrt, NAMED["sqrt"]),
    (np.log2, Transform("log2(y)", 0.0, 1 / np.log(2))),
    (np.log10, Transform("log10(y)", 0.0, 1 / np.log(10))),
)


class Environment(patsy.EvalEnvironment):
    """Has patsy's own functions in any expression, and not only in a formula."""

    def __init__(self, namespaces: Sequence[Any], flags: int = 0) -> None:
        super().__init__([*namespaces, vars(patsy.builtins)], flags)


def parse(formula: Any) -> Any:
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string such as 'y ~ x', not {formula!r}.")
    try:
        description = patsy.ModelDesc.from_formula(formula)
        names_in(description.lhs_termlist + description.rhs_termlist)
    except (patsy.PatsyError, SyntaxError) as error:
        if "." in re.split(r"[\s~+\-*:()]+", formula):
            raise ValueError(
                f"The formula {formula!r} uses R's '.' for all other columns, which patsy does not "
                "have. List them, as with ' + '.join(columns), or use from_data."
            ) from None
        raise ValueError(f"The formula {formula!r} cannot be read: {error}") from None
    if [len(term.factors) for term in description.lhs_termlist] != [1]:
        raise ValueError(f"The formula {formula!r} needs exactly one response, as in 'y ~ x'.")
    return description


def _variable(node: ast.AST) -> Any:
    """The name that a node stands for, bare or quoted with Q, or None."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return getattr(node, "id", None)


def names_in(terms: Sequence[Any]) -> list[Any]:
    codes = [factor.code for term in terms for factor in term.factors]
    return _names([ast.parse(code, mode="eval") for code in codes])


def names_of_expression(text: str) -> list[Any]:
    """Text that is not Python may still be a column's name."""
    try:
        return _names([ast.parse(text.strip(), mode="eval")])
    except SyntaxError:
        return []


def _names(trees: Sequence[ast.AST]) -> list[Any]:
    names = (_variable(node) for tree in trees for node in ast.walk(tree))
    # A comprehension or a lambda has names of its own.
    nodes = [node for tree in trees for node in ast.walk(tree)]
    local = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return [name for name in dict.fromkeys(names) if name is not None and name not in local]


def read_response(formula: str, environment: Any) -> tuple[str, Transform]:
    """The response's column, and the transform on the formula's left side."""
    code = parse(formula).lhs_termlist[0].factors[0].code
    node = ast.parse(code, mode="eval").body
    if _variable(node) is not None:
        return _variable(node), IDENTITY
    if isinstance(node, ast.Call) and node.args and _variable(node.args[0]) and not node.keywords:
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
    bare = getattr(getattr(node, "func", None), "id", None)
    if bare in ("log", "log2", "log10", "sqrt"):
        raise ValueError(
            f"The formula {formula!r} has the response {code}, but {bare} is not NumPy's function, "
            f"whose Jacobian cbma knows. Write np.{code}."
        )
    if isinstance(node, ast.Attribute):
        raise ValueError(f"The response {code} is not a Python name, so write Q({code!r}).")
    raise ValueError(
        f"The formula {formula!r} has the response {code}, a transform whose Jacobian cbma does "
        "not know. Use a plain column, np.log, np.log2, np.log10, np.sqrt or "
        "scipy.special.boxcox(y, power); or store the transformed y as a column, and get sets on "
        "that scale."
    )


def check_bare_columns(terms: Sequence[Any], frame: Any) -> None:
    """patsy gives any column that is not numbers a dummy for each value, without being asked."""
    codes = (ast.parse(factor.code, mode="eval").body for term in terms for factor in term.factors)
    for name in dict.fromkeys(map(_variable, codes)):
        if name not in frame or frame[name].dtype.kind in "biuf" or frame[name].dtype == "category":
            continue
        what, cells = f"Column {name!r} of data", frame[name].tolist()
        as_categories = f"write C({name}) if they really are categories"
        if not isinstance(cells[0], datetime.date | datetime.timedelta):
            remark = check_levels(cells, what, as_categories)
            if remark := remark or check_spellings(list(dict.fromkeys(cells))):
                warn(InputWarning, f"{what} {remark}")
            continue
        levels, is_date = len(set(cells)), isinstance(cells[0], datetime.date)
        message = (
            f"{what} holds times, which a formula reads as {levels} categories. Store it as a "
            f"number, such as days{' since a fixed date' * is_date}, or use from_data; or "
            f"{as_categories}."
        )
        if not is_date or 2 * levels > len(cells):
            raise ValueError(message)
        warn(InputWarning, message)


def _zoned_levels(formulas: Sequence[str], frame: Any) -> dict[Hashable, type]:
    """The columns of zoned times that are used as categories. patsy only takes them as objects."""
    factors = (
        f for formula in formulas for term in parse(formula).rhs_termlist for f in term.factors
    )
    nodes = (ast.parse(factor.code, mode="eval").body for factor in factors)
    is_c = ((n, isinstance(n, ast.Call) and _variable(n.func) == "C" and n.args) for n in nodes)
    names = {_variable(arguments[0] if arguments else node) for node, arguments in is_c}
    return {name: object for name in frame if name in names and time_zone_of(frame[name])}


def _evaluate(info: Any, frame: Any) -> Array:
    """A factor's (columns, m) numbers, or its (m,) positions among its categories."""
    value, what = info.factor.eval(info.state, frame), f"The term {info.factor.code}"
    if info.type == "numerical":
        return as_numbers(value, what).astype(np.float64).reshape(len(frame), info.num_columns).T
    # C() wraps its data, with any levels and contrast that it was given.
    labels = as_array(value.data if hasattr(value, "contrast") else value, what)
    return known_codes(labels.ravel(), info.categories, what)


class FormulaInputs(Inputs):
    """The design is the union of the formulas' columns, without their intercepts."""

    def __init__(
        self, formulas: Sequence[str], frame: Any, namespace: dict[str, Any], evaluator: type
    ) -> None:
        """``evaluator`` is patsy's class of environments, or one that runs no code."""
        self.arguments = formulas, frame, namespace, evaluator
        self.covariates = replace(Covariates.of(frame), reordered=True)
        self.designs, frame = [], frame.astype(_zoned_levels(formulas, frame))
        for formula in formulas:
            terms = patsy.ModelDesc([], parse(formula).rhs_termlist)
            try:
                with np.errstate(all="ignore"):
                    design = patsy.incr_dbuilder(
                        terms,
                        lambda: iter([frame]),
                        evaluator([namespace]),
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

    def only(self, columns: Indices) -> Inputs:
        # A copy would learn the designs again.
        fewer, labels = object.__new__(FormulaInputs), [self.labels[j] for j in columns]
        designs = [own for own in self.designs if set(own.column_names) <= {"Intercept", *labels}]
        names = names_in([term for design in designs for term in design.terms])
        fewer.labels, fewer.designs = labels, designs
        fewer.covariates = self.covariates.without(self.covariates.columns.keys() - names)
        return fewer

    def check_training(self, frame: Any, matrix: Floats) -> None:
        """Refuses terms such as I(x - x.mean()), which would change with every batch."""
        factors = {factor.code for design in self.designs for factor in design.factor_infos}
        if all(re.fullmatch(r"\w+|(C|np\.log|np\.sqrt)\(\w+\)", code) for code in factors):
            return
        remedy = (
            "Use center(), standardize() or another of patsy's stateful transforms, or compute it "
            "as a column."
        )
        try:
            changed = dependent_output(
                lambda rows: self._build(frame.iloc[rows]),
                matrix,
                [frame[name].to_numpy() for name in frame],
                1e-9 * np.abs(matrix).max(axis=0),
            )
        except (patsy.PatsyError, RowError) as error:
            told = getattr(error, "message", error)
            raise ValueError(
                f"A term depends on other rows than its own ({told}). {remedy}"
            ) from None
        if changed is not None:
            raise ValueError(
                f"The term {self.labels[changed]} depends on other rows than its own. {remedy}"
            )

    def columns_of(self, formula: int) -> tuple[int, ...]:
        names = self.designs[formula].column_names
        return tuple(self.labels.index(name) for name in names if name != "Intercept")

    def spans_constant(self, formula: int, matrix: Floats) -> bool:
        """Whether a term has a column for every level, as in 'y ~ 0 + C(g)'."""
        design = self.designs[formula]
        for term, own in design.term_slices.items():
            if all(design.factor_infos[factor].type == "categorical" for factor in term.factors):
                columns = [self.labels.index(name) for name in design.column_names[own]]
                if np.all(matrix[:, columns].sum(axis=1) == 1):
                    return True
        return False

    @property
    def is_stateful(self) -> bool:
        """Whether a term learns from the training rows, as center(x) does."""
        infos = (info for design in self.designs for info in design.factor_infos.values())
        return any(info.state["transforms"] for info in infos)

    def _build(self, frame: Any) -> Floats:
        """patsy's own builder takes over a millisecond for a single row."""
        columns: dict[Hashable, Array] = {}
        for design in self.designs:
            if set(design.column_names) <= {"Intercept", *columns}:
                continue
            values = {
                factor: _evaluate(info, frame) for factor, info in design.factor_infos.items()
            }
            built = []
            for subterm in itertools.chain(*design.term_codings.values()):
                product = np.ones((1, len(frame)))
                for factor in subterm.factors:
                    contrast, own = subterm.contrast_matrices.get(factor), values[factor]
                    own = own if contrast is None else contrast.matrix[own].T
                    # The first factor's columns vary fastest.
                    product = np.concatenate(own[:, None] * product)
                built += list(product)
            columns = dict(zip(design.column_names, built, strict=True)) | columns
        return np.column_stack([columns[label] for label in self.labels])

    def matrix(self, frame: Any, what: str) -> Floats:
        if not self.labels:
            return np.empty((len(frame), len(self.labels)))
        try:
            with np.errstate(all="ignore"):
                matrix = self._build(frame)
        except patsy.PatsyError as error:
            reason = error.message
            if "outermost knots" in reason:
                reason = (
                    "it lies outside the range of the training rows, where a bs() spline is not "
                    "defined. Give bs() a wider lower_bound and upper_bound, or use cr()."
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
            count = len(as_named_rows(rows, (), what))
            return Rows(
                count,
                lambda row_slice: (np.empty((count, 0))[row_slice], np.ones((count, 1))[row_slice]),
            )
        columns = self.covariates.read(rows, what)

        def block(row_slice: slice) -> tuple[Floats, Floats]:
            matrix = self.matrix(self.covariates.present(columns, row_slice, None), what)
            return matrix, np.ones((len(matrix), 1))

        return Rows(len(next(iter(columns.values()))), block)


def _load_inputs(pickled: bytes) -> FormulaInputs:
    return FormulaInputs(*cloudpickle.loads(pickled))
