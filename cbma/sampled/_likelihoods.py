"""Calls the models' likelihood functions on rows, and checks that they can be trusted to."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbma._families.evaluators import Evaluator
from cbma._families.foreign import evaluator_of
from cbma._families.wrappers import Censored
from cbma._input.arrays import Array, Floats, Indices
from cbma._input.covariates import Covariates
from cbma._input.labelled import require_same_order
from cbma._input.row_wise import dependent_output
from cbma._runtime.threads import serial_blas
from cbma._warnings import RowError
from cbma.sampled._model import Model

Columns = dict[Hashable, Array]

# A few draws show a dependence between rows as well as all do.
CHECKED_DRAWS = 16


def loglik_tolerance(loglik: Array) -> Floats:
    """For each column of (rows, draws): what float32 arithmetic in another order could change."""
    return 1e-3 + 1e-4 * np.abs(np.where(np.isfinite(loglik), loglik, 0)).mean(axis=0)


def checked_loglik(evaluator: Evaluator, y: Floats) -> Array:
    """(rows, draws) of training rows, for the first few draws."""
    return evaluator.expand(evaluator.draws, len(y)).as_observed(y).loglik(y, 0)[:CHECKED_DRAWS].T


@dataclass(frozen=True)
class Likelihoods:
    models: dict[Hashable, Model]
    covariates: Covariates
    #: For the training rows, each model's ``training_limits``.
    limits: dict[Hashable, dict[str, Floats]] = field(default_factory=dict)

    def in_accepted_form(self, columns: Columns) -> "Likelihoods":
        """Functions that were written for an Arrow table's values as an array still get those."""
        if self.covariates.form != "pyarrow":
            return self
        for form in ("pyarrow", "matrix"):
            tried = replace(self, covariates=replace(self.covariates, form=form))
            with suppress(Exception):
                for name in self.models:
                    tried.evaluate(name, columns, slice(3))
                return tried
        return self

    def evaluate(self, name: Hashable, columns: Columns, rows: Any, index: Any = None) -> Evaluator:
        """One model at some rows, a slice or positions. It gets its own copy of them."""
        with serial_blas():
            return self._evaluate(name, columns, rows, index)

    def evaluate_each(
        self, names: Sequence[Hashable], columns: Columns, rows: slice, index: Any
    ) -> list[Evaluator]:
        # A single row's kernel has one thread, so BLAS's are in nobody's way.
        with serial_blas() if rows.stop - rows.start > 1 else nullcontext():
            return [self._evaluate(name, columns, rows, index) for name in names]

    def _evaluate(self, name: Hashable, columns: Columns, rows: Any, index: Any) -> Evaluator:
        X = self.covariates.present(columns, rows, index)
        try:
            likelihood = self.models[name].likelihood(X)
            if limits := self.limits.get(name):
                likelihood = Censored(likelihood, **{side: at[rows] for side, at in limits.items()})
            evaluator = evaluator_of(likelihood, f"The likelihood of model {name!r}")
        except RowError as error:
            error.move(context=f"In model {name!r}, ")
            raise
        except Exception as error:
            error.add_note(f"This came from the likelihood of model {name!r}.")
            raise
        if index is not None:
            require_same_order([index[rows], evaluator.row_labels], f"X and model {name!r}")
        return evaluator

    def loglik(
        self, name: Hashable, columns: Columns, rows: Indices, y: Floats, index: Any = None
    ) -> Array:
        return checked_loglik(self.evaluate(name, columns, rows, index), y)

    def require_row_wise(
        self, name: Hashable, columns: Columns, y: Floats, index: Any, loglik: Array, step: int
    ) -> None:
        """``loglik`` is (T, n) for the training rows, and ``step`` rows fit in memory."""
        whole = loglik[:CHECKED_DRAWS].T
        remedy = (
            "It must treat each row on its own: compute any statistic, such as a mean, a maximum "
            "or a list of levels, once from the training rows, outside the function."
        )
        try:
            found = dependent_output(
                lambda rows: self.loglik(name, columns, rows, y[rows], index),
                whole,
                columns.values(),
                loglik_tolerance(whole),
                step,
            )
        except Exception as error:
            raise ValueError(
                f"The likelihood of model {name!r} works on all the training rows, but fails on "
                f"some of them alone ({error}). {remedy}"
            ) from error
        if found is not None:
            raise ValueError(
                f"The likelihood of model {name!r} is not per row: a row's depends on the other "
                f"rows in its batch. {remedy}"
            )
