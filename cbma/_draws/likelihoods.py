"""Calls the models' likelihood functions on rows, and checks that they can be trusted to.

pandas codes an unseen level as -1, which as an index wraps round to the last group. A likelihood
is a black box, so a column is known for an index by the IndexError that a huge code raises.
"""

import functools
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbma._draws.model import Model, adapted
from cbma._families.evaluators import Evaluator, FamilyEvaluator
from cbma._families.foreign import evaluator_of
from cbma._families.wrappers import Censored
from cbma._input.arrays import Array, Floats, Indices
from cbma._input.covariates import Covariates, dependent_output
from cbma._input.groups import NEW_GROUPS
from cbma._input.xarrays import require_same_order
from cbma._runtime.resources import require_memory, serial_blas
from cbma._warnings import RowError

Columns = dict[Hashable, Array]

# A few draws show a dependence between rows as well as all do.
CHECKED_DRAWS = 16
# A fit leaves rows on both sides of its predictions, however wrong the model. So it was to another
# y if most rows are beyond the first of these tails, and none is in the second on the other side.
_FAR_TAIL, _OTHER_TAIL = 1e-3, 0.1
# So many rows are enough to clear nearly any fit of that.
_FIRST_ROWS = 16
_HUGE_CODE = 2**24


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

    def for_new_groups(self, columns: Sequence[Hashable], simulates: bool = False) -> "Likelihoods":
        own = {k: adapted(v).for_new_groups(columns, simulates) for k, v in self.models.items()}
        return replace(self, models={name: Model(function) for name, function in own.items()})

    def evaluate(self, name: Hashable, columns: Columns, rows: Any, index: Any = None) -> Evaluator:
        """One model at some rows, a slice or positions. It gets its own copy of them."""
        with serial_blas():
            return self._evaluate(name, columns, rows, index)

    def evaluate_each(
        self, names: Sequence[Hashable], columns: Columns, rows: Any, count: int, index: Any
    ) -> list[Evaluator]:
        # A single row's kernel has one thread, so BLAS's are in nobody's way.
        with serial_blas() if count > 1 else nullcontext():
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


def loglik_at(evaluator: Evaluator, y: Floats) -> list[Array]:
    """A y that no draw can produce means that the model was not fitted to this y."""
    loglik = evaluator.loglik(y, 0)
    impossible = np.flatnonzero(loglik.max(axis=0) == -np.inf)
    if isinstance(evaluator, FamilyEvaluator) and len(impossible):
        raise RowError(
            f"{evaluator.what}, {type(evaluator.family).__name__}, cannot produce y = "
            f"{y[impossible[0]]:g}, in",
            int(impossible[0]),
            ". Use a family whose support holds every y; for labels that are not 0, 1, ..., "
            "pass classes=.",
        )
    return [loglik]


def tails_at(evaluator: Evaluator, y: Floats) -> list[Array]:
    """(T, m) P(Y <= y) and P(Y >= y); then, for a censored family, the two before censoring."""
    evaluators = [evaluator] + [evaluator.before_censoring()] * (evaluator.censoring() is not None)
    return [own.tail(y, upper) for own in evaluators for upper in (False, True)]


@dataclass(frozen=True)
class TrainingRows:
    """Models are given by their positions."""

    likelihoods: Likelihoods
    columns: Columns
    index: Any
    y: Floats
    #: For each model, how many rows fit in the working memory.
    steps: list[int]
    _reads: dict[tuple[int, Hashable], bool] = field(default_factory=dict, init=False)

    def _name(self, model: int) -> Hashable:
        return list(self.likelihoods.models)[model]

    def evaluator(self, model: int, run: slice) -> Evaluator:
        own, y = self.likelihoods.evaluate(self._name(model), self.columns, run, self.index), self.y
        return own.expand(own.draws, len(y[run])).as_observed(y[run])

    def gather(self, model: int, read: Callable[[Evaluator, Floats], list[Array]]) -> list[Array]:
        """What ``read`` gives for a run of rows and their y, with all the rows on its last axis."""
        count, step, arrays = len(self.y), self.steps[model], list[Array]()
        for start in range(0, count, step):
            run = slice(start, min(start + step, count))
            try:
                parts = read(self.evaluator(model, run), self.y[run])
            except RowError as error:
                error.move(start)
                raise
            if step >= count:
                return parts
            if not arrays:
                size = 16.0 * count * sum(part[..., 0].size for part in parts)
                require_memory(size, f"Model {self._name(model)!r}", "Thin the draws.")
                arrays = [np.empty((*part.shape[:-1], count), order="F") for part in parts]
            for array, part in zip(arrays, parts, strict=True):
                array[..., run] = part
        return arrays

    def reads(self, model: int, column: Hashable) -> bool:
        """A function is a black box. It reads a column unless it gives the same without it."""
        if (model, column) not in self._reads:
            covariates = self.likelihoods.covariates.without([column])
            fewer = replace(self, likelihoods=replace(self.likelihoods, covariates=covariates))
            is_same = False
            with suppress(Exception):
                without, within = (
                    rows.gather(model, lambda own, y: [checked_loglik(own, y).T])[0]
                    for rows in (fewer, self)
                )
                is_same = np.array_equal(without, within)
            self._reads[model, column] = not is_same
        return self._reads[model, column]

    def _is_far(self, model: int, y: Floats) -> bool:
        """Whether ``y`` lies wholly to one side of the model's predictions."""

        def levels(evaluator: Evaluator, y: Floats) -> list[Array]:
            evaluator.require_tails()
            return [evaluator.tail(y, upper).mean(axis=0) for upper in (False, True)]

        rows, first = replace(self, y=y), slice(min(_FIRST_ROWS, self.steps[model]))
        if max(map(np.min, levels(rows.evaluator(model, first), y[first]))) < _OTHER_TAIL:
            return False
        below, above = rows.gather(model, levels)
        sides = (below, above), (above, below)
        return any(np.median(far) < _FAR_TAIL and other.min() > _OTHER_TAIL for far, other in sides)

    def require_same_scale(self, models: Sequence[int]) -> None:
        """Refuses a model that fits log y and not y, and models of which none fits y."""
        far = []
        for model in models if len(self.y) >= _FIRST_ROWS else ():
            # Without a distribution function, the warning of widened sets names the mismatch.
            with suppress(TypeError):
                far += [model] * self._is_far(model, self.y)
        logged = [k for k in far if self.y.min() > 0 and not self._is_far(k, np.log(self.y))]
        if logged or len(far) == len(models):
            raise ValueError(
                f"y is not on the scale that model {self._name((logged or far)[0])!r} was fitted "
                f"to: it runs from {self.y.min():.4g} to {self.y.max():.4g}, far to one side of "
                f"what the model predicts{', which log y is not' * bool(logged)}. Pass the values "
                "that were fitted as y; or, for a normal model of log y, use cbma.LogNormal."
            )


def _table(array: Array) -> Array:
    return array.reshape(len(array), int(np.prod(array.shape[1:])))


def _is_unseen(loglik_at: Callable[[int], Array | None], code: int, low: int, high: int) -> bool:
    """Whether a code fails, or wraps round to one from ``low`` to ``high``."""
    own = loglik_at(code)
    if own is None or code > high:
        return own is None
    valid, invalid = high, _HUGE_CODE
    while invalid - valid > 1:
        trial = min((valid + invalid) // 2, 2 * valid + 1 - high)
        valid, invalid = (valid, trial) if loglik_at(trial) is None else (trial, invalid)
    # The model's codes start at 0 or at 1.
    wrapped = (other for other in (code + invalid, code + valid) if low <= other <= high)
    return any(np.array_equal(own, loglik_at(other)) for other in wrapped)  # type: ignore[arg-type]


@dataclass(frozen=True)
class IndexGuard:
    #: By column: the places within a row that hold only whole numbers from 0 up, and their range.
    ranges: dict[Hashable, tuple[Array, Array, Array]]
    #: One training row and its y.
    row: Columns
    y: Array
    #: What earlier calls found, by model, column, place and code.
    _unseen: dict[tuple[Hashable, ...], bool] = field(default_factory=dict)

    @classmethod
    def of(cls, columns: Columns, y: Array) -> "IndexGuard":
        ranges = {}
        for name, array in columns.items():
            if array.dtype.kind in "iuf":
                table = _table(array)
                low, high = table.min(axis=0), table.max(axis=0)
                places = np.flatnonzero(
                    (table == np.floor(table)).all(axis=0) & (low >= 0) & (high < 1e6)
                )
                if len(places):
                    ranges[name] = places, low[places], high[places]
        return cls(
            ranges, {name: array[:1].copy() for name, array in columns.items()}, y[:1].copy()
        )

    def _loglik(
        self, likelihoods: Likelihoods, model: Hashable, column: Hashable, place: int, code: int
    ) -> Array | None:
        """None for an IndexError. Any other failure is left for the real call to report."""
        changed = self.row[column].astype(np.float64)
        changed.flat[place] = code
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                return likelihoods.loglik(model, self.row | {column: changed}, np.arange(1), self.y)
            except IndexError:
                return None
            except Exception:
                return np.full(1, np.nan)

    def check(self, likelihoods: Likelihoods, models: Sequence[Hashable], columns: Columns) -> None:
        for name in filter(columns.__contains__, self.ranges):
            places, lows, highs = self.ranges[name]
            table = _table(columns[name])[:, places]
            outside = (table < lows) | (table > highs)
            for j in np.flatnonzero(outside.any(axis=0)):
                rows = np.flatnonzero(outside[:, j])
                for model in models:
                    key = model, name, int(places[j])
                    self._check_column(likelihoods, key, rows, table[rows, j], lows[j], highs[j])

    def _check_column(
        self,
        likelihoods: Likelihoods,
        key: tuple[Hashable, Hashable, int],
        rows: Array,
        codes: Array,
        low: float,
        high: float,
    ) -> None:
        loglik_at = functools.partial(self._loglik, likelihoods, *key)

        def unseen(code: int) -> bool:
            if (*key, code) not in self._unseen:
                self._unseen[*key, code] = _is_unseen(loglik_at, code, int(low), int(high))
            return self._unseen[*key, code]

        if not unseen(_HUGE_CODE):
            return
        model, column, place = key
        for first in np.sort(np.unique(codes, return_index=True)[1]):
            if unseen(code := int(codes[first])):
                raise RowError(
                    f"Column {place if column is None else column!r} of new has the unseen index "
                    f"{code} in",
                    int(rows[first]),
                    f", which model {model!r} has no parameters for. The training rows' codes run "
                    f"from {low:g} to {high:g}; pandas codes an unseen level as -1. {NEW_GROUPS}",
                )
