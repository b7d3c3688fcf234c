"""The exact predictor for conjugate linear models."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import Floats, as_count, as_finite_column, as_numbers
from cbma._input.frames import column_names, index_of, is_frame, require_same_rows
from cbma._input.groups import Groups, one_group
from cbma._results.grid import Grid
from cbma._runtime.call import Call, Options
from cbma._runtime.rows import Chunk
from cbma._runtime.threads import resolve_threads, serial_blas
from cbma.linear._average import Average, fit_average
from cbma.linear._chunk import LinearChunk, LinearRows
from cbma.linear._inputs import Inputs, MatrixInputs
from cbma.linear._posterior import PosteriorDraws, draw_parameters
from cbma.linear._priors import GPrior, Prior
from cbma.linear._spaces import Spec, read_models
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

    def __init__(
        self, average: Average, inputs: Inputs, labels: tuple[Hashable, ...], n_threads: int | None
    ) -> None:
        groups = Groups(None, (len(average.design.y),))
        positions = {label: position for position, label in enumerate(labels)}
        places = [positions[label] for label in inputs.labels]
        super().__init__(
            average.weights,
            groups,
            n_threads,
            _average=average,
            _inputs=inputs,
            _labels=labels,
            _places=places,
        )

    def _read(self, new: Any, y_grid: Any) -> LinearRows:
        rows = LinearRows(self._average, self._inputs.read(new, "new"))
        rows.index = index_of(new, rows.count)
        return rows

    @property
    def column_names(self) -> list[Hashable]:
        """X's columns, as "x0", "x1", ... for an array; for formulas, the design's columns."""
        return list(self._labels)

    @property
    def inclusion_probs(self) -> Floats:
        """(d,) each column's posterior probability of being in the model."""
        probs = np.zeros(len(self._labels))
        probs[self._places] = self.model_probs @ self._average.includes
        return np.minimum(probs, 1)

    def summary(self) -> "pandas.DataFrame":
        """The models, most probable first, with their evidence and the rank of their design."""
        import pandas

        table = pandas.DataFrame(
            {
                "probability": self.model_probs,
                "log_evidence": self.log_evidence,
                "rank": [fit.factors.rank for fit in self._average.fits],
            },
            index=pandas.Index(self.model_names, name="model", tupleize_cols=False),
        )
        return table.sort_values("probability", ascending=False, kind="stable")

    def predict(self, new: Any, *, model: Hashable | None = None) -> Floats:
        """(m,) the posterior predictive mean, averaged over the models.

        A model with a transformed response contributes its median, since its mean may not exist.
        """
        position, rows = self._position(model), self._read(new, None)
        result = np.empty(rows.count)

        def fill(chunk: Chunk, grid: Grid | None, span: slice) -> None:
            if isinstance(chunk, LinearChunk):
                result[span] = chunk.point(position)

        Call(rows, None, one_group(rows.count), 1, Options()).for_each_chunk(fill)
        return result

    def sample_posterior(
        self, n_draws: int = 4000, *, model: Hashable | None = None, rng: Any = None
    ) -> PosteriorDraws:
        """Independent draws from one model's posterior, or from the average, model included.

        ``rng`` is a seed or a NumPy generator.
        """
        count, generator, average = (
            as_count(n_draws, "n_draws"),
            np.random.default_rng(rng),
            self._average,
        )
        models = generator.choice(len(average.fits), count, p=average.probs(self._position(model)))
        beta, sigma = np.empty((count, 1 + len(self._places))), np.empty(count)
        for position in np.unique(models):
            chosen = models == position
            beta[chosen], sigma[chosen] = draw_parameters(
                average.fits[position], average.design, int(chosen.sum()), generator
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
    n_threads: int | None = None,
) -> LinearPredictor:
    """An exact predictor from conjugate Gaussian linear models: no sampler, grid or scaling.

    Parameters
    ----------
    X : (n, d) array, or pandas or polars frame
    y : (n,)
    models : "all-subsets", "nested", or a list or dict, optional
        Entries are lists of columns (positions or names) or ``Linear`` models; at most 16,384.
        The default is all subsets for d up to 10. Past that it is the intercept alone, the full
        model, each single column (d up to 1,000) and each column left out (d up to 30).
    prior : GPrior or NormalInverseGamma
    prior_probs : "uniform", "beta-binomial", BetaBinomial, or one number a model, optional
    transforms : sequence, optional
        Fit every model to each of these responses: None, "log", "sqrt" or a Box-Cox power.
    n_threads : int, optional
        The default for the predictor's methods.
    """
    threads = resolve_threads(n_threads)
    response = as_finite_column(y, "y")
    names = column_names(X, "X") if is_frame(X) else None
    if names is None:
        matrix = as_numbers(X, "X")
        if matrix.ndim not in (1, 2):
            raise ValueError(f"X must have shape (rows, columns), not {matrix.shape}.")
        labels: tuple[Hashable, ...] = tuple(f"x{j}" for j in range((*matrix.shape, 1)[1]))
    else:
        labels = names
    if len(response) == 0:
        raise ValueError("y has no rows.")
    if len(X) != len(response):
        hint = " The transpose of X would fit." if len(labels) == len(response) else ""
        raise ValueError(f"y has {len(response)} values, but X has {len(X)} rows.{hint}")
    require_same_rows(X, y, len(response))
    inputs, specs = _matrix_inputs(read_models(models, transforms, names, labels), names, labels)
    with serial_blas():
        block = inputs.read(X, "X").block(slice(None))
        average = fit_average(*block, response, specs, prior, prior_probs, threads)
    return LinearPredictor(average, inputs, labels, n_threads)
