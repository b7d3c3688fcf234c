"""A GLM's likelihood: from rows to a linear predictor, with known groups and new ones."""

import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from cbma._draws.model import AdaptedLikelihood, FittedData, Model
from cbma._families.family import POSITIVE, Family
from cbma._families.mean_forms import Law
from cbma._input.arrays import Floats, as_column, as_finite_column
from cbma._input.frames import (
    as_table,
    require_columns,
)
from cbma._input.labels import cell_key, cells_of, distinct_labels, hash_label, label_codes
from cbma._io.codec import UnsaveableError
from cbma._linear.formulas import capture, require_known


class Effects(Protocol):
    """As in ``GroupEffects``."""

    column: Hashable
    draws: dict[Any, Floats]
    sd: Floats
    slope: str | None


@dataclass(frozen=True)
class GLMLikelihood(AdaptedLikelihood):
    """It holds all that the model is."""

    law: Law
    formula: str
    #: By design column, or in the design's order; each with a last axis for any classes.
    coefficients: Mapping[str, Floats] | Floats
    #: Any "offset", "trials" and "weights": a column, an expression, a number or a function of X.
    by_row: Mapping[str, Any]
    effects: Sequence[Effects]
    #: The variables that the formula and the expressions may use.
    scope: Mapping[str, Any]
    #: The rows that fix the formula's levels and knots, once they are known.
    rows: Any = None
    class_labels: Any = None
    fitted: FittedData | None = None
    trusted: bool = True
    #: For a column of groups, those that count as known, where they are not all that have draws.
    known: Mapping[Hashable, Sequence[Any]] = field(default_factory=dict)
    #: Whether a new group gets an effect in each draw, which its rows then share.
    simulates: bool = False

    def __repr__(self) -> str:
        groups = "".join(f" + ({own.slope or 1} | {own.column})" for own in self.effects)
        return f"{self.law.family} ~ {self.formula}{groups}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def _expressions(self) -> list[Any]:
        return [*self.by_row.values(), *(own.slope for own in self.effects if own.slope)]

    @property
    def _terms(self) -> Any:
        from cbma._linear.terms import parse

        return parse(f"_ ~ {self.formula}").rhs_termlist

    @functools.cached_property
    def _names(self) -> list[Hashable]:
        """Of columns or variables."""
        from cbma._linear.terms import names_in, names_of_expression

        names = names_in(self._terms)
        for own in self._expressions:
            names += [own, *names_of_expression(own)] if isinstance(own, str) else []
        return list(dict.fromkeys([*names, *(own.column for own in self.effects)]))

    def uses(self, column: Hashable) -> bool:
        return column in self._names or any(map(callable, self._expressions))

    def for_training_rows(self, X: Any) -> Self:
        from cbma._linear.terms import names_in

        frame = as_table(X, "X")
        columns, known = tuple(frame.columns), {}
        require_columns(columns, [own.column for own in self.effects], "X")
        for own in self.effects:
            known[own.column] = distinct_labels(as_column(frame[own.column], "X"))
            if missing := [label for label in known[own.column] if label not in own.draws]:
                raise ValueError(
                    f"Column {own.column!r} of X has the groups {missing[:10]}, which have no "
                    f"draws. Those are under the labels {list(own.draws)[:10]}."
                )
        variables = [name for name in self._names if name not in columns and isinstance(name, str)]
        rows, scope = self.rows, capture(variables, self.scope, len(frame))
        if rows is None:
            names = names_in(self._terms)
            require_known(names, columns, scope, [self.formula])
            rows = frame[[name for name in names if name in columns]].reset_index(drop=True).copy()
        return replace(self, rows=rows, scope=scope, known=known)

    def for_outcome(self, model: Model, y: Any) -> Model:
        """Where the coefficients lack one of y's classes, that is the first, with zeros."""
        if self.law.family != "categorical":
            return model
        own, classes = self.coefficients, len(distinct_labels(as_column(y, "y")))

        def padded(draws: Floats) -> Floats:
            return np.insert(draws, 0, 0, axis=-1) if draws.shape[-1] == classes - 1 else draws

        own = {k: padded(v) for k, v in own.items()} if isinstance(own, Mapping) else padded(own)
        return model._with(replace(self, coefficients=own))

    def known_groups(self) -> Mapping[Hashable, Sequence[Any]]:
        return self.known

    def for_new_groups(self, columns: Collection[Hashable], simulates: bool = False) -> Self:
        known = {name: () if name in columns else own for name, own in self.known.items()}
        other = replace(self, known=known, simulates=simulates)
        vars(other).update(_design=self._design)
        return other

    @functools.cached_property
    def _design(self) -> tuple[Any, Floats]:
        """What builds the design; and (2 + p, T, ...) draws for a one, an offset and that."""
        from cbma._linear.terms import FormulaInputs, check_bare_columns

        text, given = f"_ ~ {self.formula}", self.coefficients
        check_bare_columns(self._terms, self.rows)
        inputs = FormulaInputs([text], self.rows, dict(self.scope), self._evaluator)
        names = list(inputs.designs[0].column_names)
        if self.law.family == "ordinal" and not (
            isinstance(given, Mapping) and "Intercept" in given
        ):
            names = inputs.labels
        if not isinstance(given, Mapping):
            if given.shape[1] != len(names):
                raise ValueError(
                    f"coefficients has {given.shape[1]} columns, but the design has {names}."
                )
            given = dict(zip(names, given.swapaxes(0, 1), strict=True))
        if set(given) != set(names):
            missing = [name for name in names if name not in given]
            raise ValueError(
                f"coefficients must be named as the design's columns, {names}. Missing: {missing}. "
                f"Extra: {[name for name in given if name not in names]}."
            )
        shape = np.broadcast_shapes((self.draw_count,), *(own.shape[:1] for own in given.values()))
        shape += np.broadcast_shapes(*(own.shape[1:] for own in given.values()))
        ordered = given.get("Intercept", 0.0), 1.0, *(given[name] for name in inputs.labels)
        return inputs, np.array([np.broadcast_to(own, shape) for own in ordered])

    @property
    def draw_count(self) -> int:
        own = self.coefficients
        named = dict(own) if isinstance(own, Mapping) else {"coefficients": own}
        named |= {name: v for name, v in self.law.parameters.items() if name != "power"}
        for effects in self.effects:
            named[f"the sd of {effects.column!r}"] = effects.sd
            named |= {f"{effects.column!r} = {k!r}": v for k, v in effects.draws.items()}
        counts = {len(draws): name for name, draws in named.items() if len(draws) > 1}
        if len(counts) > 1:
            told = ", and ".join(f"{name} has {count}" for count, name in counts.items())
            raise ValueError(f"Every parameter needs the same number of draws, but {told}.")
        return max(counts, default=1)

    @property
    def _evaluator(self) -> Any:
        from cbma._linear.terms import Environment

        if self.trusted:
            return Environment
        from cbma._linear.trust import Interpreter

        return Interpreter

    def _values(self, what: str, source: Any, X: Any, frame: Any) -> Floats:
        if callable(source):
            source = source(X)
        elif isinstance(source, str) and source in frame:
            source = frame[source]
        elif isinstance(source, str):
            try:
                with np.errstate(all="ignore"):
                    source = self._evaluator([dict(self.scope)]).eval(source, inner_namespace=frame)
            except (NameError, SyntaxError) as error:
                raise ValueError(
                    f"The {what}, {source!r}, is no column of X or expression of them: {error}."
                ) from None
        source = np.full(len(frame), source) if np.ndim(source) == 0 else source
        return as_finite_column(source, what, len(frame), "X")

    def __call__(self, X: Any) -> Family:
        if self.rows is None:
            bound = self.for_training_rows(X)
            if bound._design[0].is_stateful:
                raise ValueError(f"{self.formula!r} learns from the training X. Use from_models.")
            return bound(X)
        frame, (inputs, draws) = as_table(X, "X"), self._design
        require_columns(tuple(frame.columns), list(self.rows.columns), "X")
        own = {name: self._values(name, source, X, frame) for name, source in self.by_row.items()}
        # Rows come first until the end, since the kernel reads one row's draws at a time.
        ones, offset = np.ones(len(frame)), own.get("offset", np.zeros(len(frame)))
        design = np.column_stack([ones, offset, inputs.matrix(frame, "X")])
        linear, variance = np.tensordot(design, draws, 1), None
        for position, effects in enumerate(self.effects):
            labels, what = as_column(frame[effects.column], "X"), f"Column {effects.column!r} of X"
            known = self.known.get(effects.column, list(effects.draws))
            codes = label_codes(labels, known, what, or_text=True)
            slope = self._values("slope", effects.slope or 1.0, X, frame)[:, None]
            for row, code in enumerate(codes.tolist()):
                if code >= 0:
                    drawn = effects.draws[known[code]]
                elif self.simulates:
                    seed = position, hash_label(cell_key(cells_of(labels[[row]])[0]))
                    drawn = effects.sd * np.random.default_rng(seed).normal(size=linear.shape[1])
                else:
                    continue
                linear[row] += slope[row] * drawn if effects.slope else drawn
            if (codes < 0).any() and not self.simulates:
                added = (codes < 0)[:, None] * np.square(slope * effects.sd)
                variance = added if variance is None else variance + added
        if "weights" in own:
            POSITIVE.require(own["weights"], "weights")
        law = self.law.for_rows(own.get("trials"), own.get("weights"))
        linear = linear.swapaxes(0, 1)
        family = law.at(linear) if variance is None else law.integrated(linear, np.sqrt(variance.T))
        family._class_labels = self.class_labels
        return family

    def record(self) -> dict[str, Any]:
        from cbma._linear.trust import variable_record

        for name, value in {"link": self.law.link, **self.by_row, **self.scope}.items():
            if callable(value) and variable_record(value)[0] == "value":
                raise UnsaveableError(f"its {name} is a function")
        parameters = {k: v if k == "power" else v[:, 0] for k, v in self.law.parameters.items()}
        return {
            "family": self.law.family,
            "link": self.law.link,
            "formula": self.formula,
            "coefficients": self.coefficients,
            "parameters": parameters,
            "by_row": self.by_row,
            "effects": [(own.column, own.draws, own.sd, own.slope) for own in self.effects],
            "variables": {name: variable_record(value) for name, value in self.scope.items()},
            "rows": self.rows,
            "class_labels": None if self.class_labels is None else list(self.class_labels),
        }
