"""The exact predictor for conjugate linear models."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cbma._conjugate.left_out import Smearing, matched_rows
from cbma._conjugate.linear_fit import GPrior, Prior
from cbma._conjugate.linear_posterior import PosteriorDraws, draw_parameters
from cbma._input.arrays import Array, Floats, as_count, as_numbers, require_finite
from cbma._input.choices import OutcomeRange
from cbma._input.frames import column_names, index_of, is_frame, read_frame, read_y
from cbma._input.groups import Groups, as_labels, group_column, read_groups, split_outcome
from cbma._io.codec import UnsaveableError
from cbma._io.schema import Record
from cbma._linear.average import Average, LinearChunk, LinearRows, fit_average
from cbma._linear.inputs import Inputs, MatrixInputs, Rows
from cbma._linear.spaces import ALL_SUBSETS_WIDTH, Spec, read_models
from cbma._results.diagnostics import LeftOut
from cbma._runtime.call import ask_rows
from cbma._runtime.options import Options
from cbma._runtime.resources import resolve_threads, serial_blas
from cbma._runtime.rows import NewRows
from cbma._scores import DEFAULT_SCORE, Score, read_score
from cbma._warnings import InputWarning, warn
from cbma.predictor import Predictor

if TYPE_CHECKING:
    import pandas

DEFAULT_PRIOR = GPrior()


class LinearPredictor(Predictor):
    """The ``Predictor`` that ``from_linear`` and ``from_formulas`` return."""

    _average: Average
    _inputs: Inputs
    #: The labels of all of X's columns, and where each design column is among them.
    _labels: tuple[Hashable, ...]
    _places: list[int]
    #: Each model's design columns, in the order given.
    _columns: list[tuple[int, ...]]
    _ranks_columns: bool
    #: The constructor's name, and the arguments that the predictor keeps in no other form.
    _given: Record | None

    def __init__(
        self,
        average: Average,
        inputs: Inputs,
        labels: tuple[Hashable, ...],
        specs: Mapping[Hashable, Spec],
        groups: tuple[Groups, Hashable | None],
        n_threads: int | None,
        given: Record,
        ranks_columns: bool = True,
    ) -> None:
        """``groups`` includes the name of the column that holds them, if any."""
        positions = {label: position for position, label in enumerate(labels)}
        super().__init__(
            average.weights,
            groups[0],
            average.whole.score,
            OutcomeRange.of(average.design.y, average.lowest),
            n_threads,
            _group_column=groups[1],
            _average=average,
            _inputs=inputs,
            _labels=labels,
            _places=[positions[label] for label in inputs.labels],
            _columns=[spec.columns for spec in specs.values()],
            _ranks_columns=ranks_columns,
            _given=given,
        )

    def _record(self) -> Record:
        if self._given is None:
            raise UnsaveableError("This holds a function, or another value that cannot be saved.")
        groups = {"groups": self._groups.of_training_rows, "group_column": self._group_column}
        options = {"score": self.score, "n_threads": self._n_threads, "index": self._groups.index}
        return Record(self._given.kind, self._given.arguments | groups | options)

    def __getstate__(self) -> dict[str, Any]:
        """For a predictor that holds functions, whose record is of no use."""
        return vars(self) | {"_given": None}

    def _with_score(self, score: Score) -> Self:
        other = super()._with_score(score)
        with serial_blas():
            vars(other)["_average"] = self._average.with_score(score)
        return other

    def _read(self, new: Any, y_grid: Any, models: Sequence[int | None]) -> NewRows:
        needed, average = self._weights.needed(models), self._average
        if len(needed) == len(average.includes) or average.has_variances(needed):
            rows = self._inputs.read(new, "new")
        else:
            columns = np.flatnonzero(average.includes[needed].any(axis=0))
            rows = self._inputs.only(columns).read(new, "new").among(columns, average.design)
        return self._labelled(LinearRows(average, rows), new)

    @property
    def column_names(self) -> list[Hashable]:
        """X's columns, as "x0", "x1", ... for an array; for formulas, the design's columns."""
        return list(self._labels)

    @property
    def inclusion_probs(self) -> Floats:
        """(d,) each column's posterior probability of being in the model."""
        if not self._ranks_columns:
            warn(
                InputWarning,
                f"Past {ALL_SUBSETS_WIDTH} columns the default model space has only the largest "
                "and smallest models, so it cannot rank columns: one model with all of them can "
                "lift every inclusion probability to 1. Pass your own models, or fewer columns.",
            )
        probs = np.zeros(len(self._labels))
        probs[self._places] = self.model_probs @ self._average.includes
        return np.minimum(probs, 1)

    def _point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        if kind == "median" or (kind is None and self._average.transforms_y(model)):
            return operator.methodcaller("median", model)
        if not self._average.transforms_y(model):
            return operator.methodcaller("point", model)
        return operator.methodcaller("mean", model, self._smearing(model))

    def _sampler(self, model: int | None) -> Callable[..., Floats]:
        return functools.partial(LinearChunk.sample, model=model, smearing=self._smearing(model))

    def _smearing(self, model: int | None) -> Smearing:
        """Models of y itself keep their own means, so their values are not capped."""
        average, design = self._average, self._average.design
        if model not in average.smearings:
            smearing = Smearing.of(average.left_out(model).tail(design.y))
            if average.transforms_y(model):
                rows = matched_rows(design.y, np.argsort(design.features.sum(axis=1)))
                features, whitening = design.features[rows], design.whitening[rows]
                own = Rows(
                    len(rows), lambda run: (features[run, 1:] + design.origin[1:], whitening[run])
                )
                ask = operator.methodcaller("quantiles", model, smearing.levels)
                asked = ask, len(smearing.levels), 1, Options(progress=False)
                quantiles = ask_rows(LinearRows(average, own), *asked)
                smearing = smearing.matched_to(design.y, design.y, quantiles, False)
            average.smearings[model] = smearing
        return average.smearings[model]

    def _left_out(self) -> LeftOut:
        mixture = self._average.left_out(None)
        predicted = mixture.median() if self._average.transforms_y(None) else mixture.plain_mean()
        return LeftOut(log_scores=mixture.log_scores(self._score), y=mixture.y, predicted=predicted)

    def summary(self) -> "pandas.DataFrame":
        """The models, most probable first.

        Returns
        -------
        pandas.DataFrame
            Each model's probability, its log evidence and the rank of its design.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.summary()["probability"].round(2).tolist()
        [1.0, 0.0]
        """
        ranks = np.empty(len(self._columns), dtype=np.int64)
        for batch in self._average.batches:
            ranks[batch.positions] = batch.factors.rank
        return self._summary({"rank": ranks})

    def sample_posterior(
        self, n_draws: int = 4000, *, model: Hashable | None = None, rng: Any = None
    ) -> PosteriorDraws:
        """Independent draws from one model's posterior, or from the average, model included.

        ``n_draws`` is their number, and ``rng`` a seed or a NumPy generator.

        Returns
        -------
        PosteriorDraws
            Each draw's model, intercept, coefficients and noise.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.sample_posterior(1000, rng=0).coef.mean(axis=0).round()
        array([2.])
        """
        count, generator, average = (
            as_count(n_draws, "n_draws"),
            np.random.default_rng(rng),
            self._average,
        )
        models = generator.choice(len(self._columns), count, p=average.probs(self._position(model)))
        beta, sigma = np.empty((count, 1 + len(self._places))), np.empty(count)
        for position in np.unique(models):
            chosen = models == position
            fit = average.one(position)
            columns = 1 + np.array((-1,) * fit.intercept + self._columns[position], dtype=np.intp)
            beta[chosen], sigma[chosen] = draw_parameters(
                fit, columns, average.design, int(chosen.sum()), generator
            )
        coef = np.zeros((count, len(self._labels)))
        coef[:, self._places] = beta[:, 1:]
        return PosteriorDraws(models, beta[:, 0].copy(), coef, sigma)


def _matrix_inputs(
    specs: Mapping[Hashable, Spec], names: tuple[Hashable, ...] | None, labels: tuple[Hashable, ...]
) -> tuple[MatrixInputs, dict[Hashable, Spec]]:
    """The inputs, and the models with their columns as positions among those that are used."""
    variances: dict[int, tuple[Hashable, Any]] = {}
    for name, spec in specs.items():
        if spec.variance is not None:
            variances.setdefault(id(spec.variance), (name, spec.variance))
    used = list(range(len(labels)))
    if not variances:
        used = sorted({column for spec in specs.values() for column in spec.columns})
    places = {column: place for place, column in enumerate(used)}
    inputs = MatrixInputs(
        names, len(labels), used, [labels[j] for j in used], dict(variances.values())
    )
    if len(used) == len(labels):
        return inputs, dict(specs)
    return inputs, {
        name: replace(spec, columns=tuple(places[column] for column in spec.columns))
        for name, spec in specs.items()
    }


def from_linear(
    X: Any,
    y: Any,
    models: Any = None,
    *,
    prior: Prior = DEFAULT_PRIOR,
    prior_probs: Any = None,
    transforms: Any = None,
    score: str = DEFAULT_SCORE,
    groups: Any = None,
    n_threads: int | None = None,
) -> LinearPredictor:
    """An exact predictor from conjugate Gaussian linear models: no sampler, grid or scaling.

    Parameters
    ----------
    X : (n, d) array, or a pandas, polars or Arrow frame
        The training rows.
    y : (n,), or the name of a column of X
        The outcome of each training row.
    models : "all-subsets", "nested", or a list or dict, optional
        Entries are lists of columns (positions or names) or ``Linear`` models; at most 16,384.
        The default is all subsets for d up to 10. Past that it is the intercept alone, the full
        model, each single column (d up to 1,000) and each column left out (d up to 30).
    prior : GPrior or NormalInverseGamma
        The prior for each model's coefficients and noise.
    prior_probs : "uniform", "beta-binomial", BetaBinomial, or one number for each model, optional
        The models' prior probabilities; uniform by default.
    transforms : sequence, optional
        Fit every model to each of these responses: None, "log", "sqrt" or a Box-Cox power.
    score : "loo", "tail" or "posterior"
        The leave-one-out score, whose sets are short and always bounded; the tail score, which
        covers noisy rows better; or the paper's.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only. The models are still
        fitted to all the rows.
    n_threads : int, optional
        The default for the predictor's methods.

    Returns
    -------
    LinearPredictor
        The fitted models, ready for ``predict_set``.

    Examples
    --------
    >>> import numpy as np, cbma
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 3))
    >>> predictor = cbma.from_linear(X, 3 * X[:, 0] + rng.normal(size=60))
    >>> predictor.predict_set([[0, 0, 0], [2, 0, 0]]).contains(6.0)
    array([False,  True])
    """
    X, y = split_outcome(read_frame(X), y)
    names = column_names(X, "X") if is_frame(X) else None
    if names is None and (matrix := as_numbers(X, "X")).ndim not in (1, 2):
        raise ValueError(f"X must have shape (rows, columns), not {matrix.shape}.")
    width = (*matrix.shape, 1)[1] if names is None else len(names)
    response, grouped_by = read_y(X, y, width), group_column(groups, X)
    models, transforms = (list(v) if isinstance(v, Iterator) else v for v in (models, transforms))
    given = {"models": models, "prior": prior, "prior_probs": prior_probs, "transforms": transforms}
    given |= {"width": width, "names": names, "y": response, "group_column": grouped_by}
    given |= {"score": score, "n_threads": n_threads, "index": index_of(X, len(response))}
    return _fit(
        given, groups if grouped_by is None else X[grouped_by], lambda i: i.read_training(X)
    )


def _fit(
    given: dict[str, Any], groups: Any, read: Callable[[MatrixInputs], tuple[Array, Floats]]
) -> LinearPredictor:
    """``given`` is as in a record. ``read`` gives the design's columns and the whitening."""
    threads, scoring = resolve_threads(given["n_threads"]), read_score(given["score"])
    names, y, models = given["names"], given["y"], given["models"]
    labels = tuple(f"x{j}" for j in range(given["width"])) if names is None else tuple(names)
    grouping = read_groups(groups, len(y), given["index"])
    specs = read_models(models, given["transforms"], names, labels)
    inputs, specs = _matrix_inputs(specs, names, labels)
    with serial_blas():
        matrix, whitening = read(inputs)
        priors = given["prior"], given["prior_probs"]
        average = fit_average(
            matrix, whitening, y, specs, *priors, scoring, grouping.codes, threads
        )
    kept = {name: snapshot(given[name]) for name in ("models", "prior_probs", "transforms")}
    record = Record("from_linear", given | kept | {"X": np.array(matrix), "used": inputs.used})
    ranks_columns = models is not None or len(labels) <= ALL_SUBSETS_WIDTH
    grouped = grouping, given["group_column"]
    return LinearPredictor(
        average, inputs, labels, specs, grouped, given["n_threads"], record, ranks_columns
    )


def snapshot(value: Any) -> Any:
    """A copy that later changes to the user's own lists and arrays do not reach."""
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, int | str) else snapshot(item) for item in value]
    return value.copy() if hasattr(value, "shape") and hasattr(value, "copy") else value


def restore_linear(record: Record, trusted: bool) -> LinearPredictor:
    given = record.arguments

    def read(inputs: MatrixInputs) -> tuple[Array, Floats]:
        if inputs.used != given["used"]:
            raise ValueError("its X does not fit its models")
        require_finite(given["X"], "X")
        return given["X"], np.ones((len(given["X"]), 1))

    y = read_y(given["X"], given["y"], given["width"])
    return _fit(given | {"y": y}, as_labels(given["groups"]), read)
