"""The exact predictor for conjugate linear models."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._conjugate.predictive import PosteriorDraws, draw_parameters
from cbma._conjugate.priors import GPrior, Prior
from cbma._exact_predictor import ExactPredictor, read_y
from cbma._input.arrays import Floats, as_count, as_numbers
from cbma._input.choices import OutcomeRange, read_score
from cbma._input.frames import column_names, index_of, is_frame, read_frame
from cbma._input.groups import Groups, as_labels, group_column, read_groups
from cbma._runtime.memory import require_memory
from cbma._runtime.rows import NewRows
from cbma._runtime.threads import resolve_threads, serial_blas
from cbma._storage.archive import Record
from cbma._warnings import InputWarning, warn
from cbma.linear._average import Average, fit_average
from cbma.linear._chunk import LinearRows
from cbma.linear._inputs import Inputs, MatrixInputs
from cbma.linear._spaces import ALL_SUBSETS_WIDTH, Spec, read_models

if TYPE_CHECKING:
    import pandas

DEFAULT_PRIOR = GPrior()


class LinearPredictor(ExactPredictor):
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
    _given: Record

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
        groups = {"groups": self._groups.of_training_rows, "group_column": self._group_column}
        options = {"score": self._score, "n_threads": self._n_threads, "index": self._groups.index}
        return Record(self._given.kind, self._given.arguments | groups | options)

    def __getstate__(self) -> dict[str, Any]:
        """For a predictor that holds functions, whose record is of no use."""
        refusal = dict.fromkeys(self._given.arguments.keys() & {"models", "formulas"}, abs)
        return vars(self) | {"_given": Record(self._given.kind, refusal)}

    def _read(self, new: Any, y_grid: Any) -> NewRows:
        return self._labelled(LinearRows(self._average, self._inputs.read(new, "new")), new)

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

    def summary(self) -> "pandas.DataFrame":
        """The models, most probable first.

        Returns
        -------
        pandas.DataFrame
            Each model's probability, its log evidence and the rank of its design.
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
    score: str = "posterior",
    groups: Any = None,
    n_threads: int | None = None,
) -> LinearPredictor:
    """An exact predictor from conjugate Gaussian linear models: no sampler, grid or scaling.

    Parameters
    ----------
    X : (n, d) array, or a pandas, polars or Arrow frame
        The training rows.
    y : (n,)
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
    score : "posterior", "loo" or "tail"
        The paper's score; the leave-one-out score, whose sets are shorter and always bounded; or
        the tail score, which covers noisy rows better and gives quantiles.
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
    >>> predictor = cbma.from_linear(X, 3 * X[:, 0] + rng.normal(size=60), score="loo")
    >>> predictor.predict_set([[0, 0, 0], [2, 0, 0]]).contains(6.0)
    array([False,  True])
    """
    threads, score = resolve_threads(n_threads), read_score(score, exact=True)
    X = read_frame(X)
    names = column_names(X, "X") if is_frame(X) else None
    if names is None:
        matrix = as_numbers(X, "X")
        if matrix.ndim not in (1, 2):
            raise ValueError(f"X must have shape (rows, columns), not {matrix.shape}.")
        labels: tuple[Hashable, ...] = tuple(f"x{j}" for j in range((*matrix.shape, 1)[1]))
    else:
        labels = names
    response, grouped_by = read_y(X, y, len(labels)), group_column(groups, X)
    grouping, codes = read_groups(
        groups if grouped_by is None else X[grouped_by], len(response), index_of(X, len(response))
    )
    models, transforms = (list(v) if isinstance(v, Iterator) else v for v in (models, transforms))
    options = {
        "models": models,
        "prior": prior,
        "prior_probs": prior_probs,
        "transforms": transforms,
    }
    inputs, specs = _matrix_inputs(read_models(models, transforms, names, labels), names, labels)
    with serial_blas():
        block = inputs.read_training(X)
        average = fit_average(*block, response, specs, prior, prior_probs, score, codes, threads)
    ranks_columns = models is not None or len(labels) <= ALL_SUBSETS_WIDTH
    rows = {"X": np.array(block[0]), "used": inputs.used, "width": len(labels), "names": names}
    given = Record(
        "from_linear", {name: snapshot(v) for name, v in options.items()} | rows | {"y": response}
    )
    return LinearPredictor(
        average, inputs, labels, specs, (grouping, grouped_by), n_threads, given, ranks_columns
    )


def snapshot(value: Any) -> Any:
    """A copy that later changes to the user's own lists and arrays do not reach."""
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, int | str) else snapshot(item) for item in value]
    return value.copy() if hasattr(value, "shape") and hasattr(value, "copy") else value


def with_groups(frame: Any, given: dict[str, Any]) -> tuple[Any, Any]:
    """A record's rows under their index, and the ``groups`` to pass with them."""
    column, groups = given["group_column"], as_labels(given["groups"])
    frame = frame if given["index"] is None else frame.set_axis(given["index"])
    if column is not None and column not in frame:
        frame[column] = groups
    return frame, groups if column is None else column


def restore_linear(record: Record, trusted: bool) -> LinearPredictor:
    given, names = record.arguments, record.arguments["names"]
    require_memory(8.0 * len(given["y"]) * given["width"], "The saved X", "Free some memory.")
    X, groups = np.zeros((len(given["y"]), given["width"])), as_labels(given["groups"])
    X[:, given["used"]] = given["X"]
    if names is not None or given["index"] is not None:
        import pandas

        frame = pandas.DataFrame(
            X, columns=None if names is None else pandas.Index(names, tupleize_cols=False)
        )
        frame, groups = with_groups(frame, given)
        if (
            given["group_column"] is not None
            and names.index(given["group_column"]) not in given["used"]
        ):
            frame[given["group_column"]] = as_labels(given["groups"])
        X = frame if names is not None else frame[0] if X.shape[1] == 1 else X
    options = ("prior", "prior_probs", "transforms", "score", "n_threads")
    return from_linear(
        X, given["y"], given["models"], groups=groups, **{name: given[name] for name in options}
    )
