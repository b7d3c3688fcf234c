"""The exact predictor for conjugate linear models."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cbma._conjugate.left_out import Smearing, matched_rows
from cbma._conjugate.linear_fit import GPrior, Prior
from cbma._conjugate.linear_posterior import CoefficientMixture, PosteriorDraws, draw_parameters
from cbma._conjugate.transforms import IDENTITY, Floor, Response, require_allowed
from cbma._input.arrays import Array, Floats, as_count, as_numbers, require_finite
from cbma._input.choices import DEFAULT_SCORE, OutcomeRange, Score, read_alpha, read_score
from cbma._input.frames import column_names, index_of, is_frame, read_frame, read_y
from cbma._input.groups import Groups, as_labels, group_column, read_groups, split_outcome
from cbma._input.weights import read_log_probs
from cbma._io.codec import UnsaveableError
from cbma._io.schema import Record
from cbma._linear.average import Average, LinearChunk, LinearRows, fit_average
from cbma._linear.inputs import Columns, Inputs, Levels, MatrixInputs, Rows, read_levels
from cbma._linear.spaces import (
    BetaBinomial,
    Space,
    Spec,
    log_model_priors,
    read_prior_probs,
    require_suitable_prior,
)
from cbma._linear.subsets import Posterior, draw_subsets, inclusion_probs
from cbma._results.diagnostics import LeftOut
from cbma._runtime.call import ask_rows
from cbma._runtime.options import Options
from cbma._runtime.resources import resolve_threads, serial_blas
from cbma._runtime.rows import NewRows
from cbma.predictor import Predictor

if TYPE_CHECKING:
    import pandas

DEFAULT_PRIOR = GPrior()


class LinearPredictor(Predictor):
    """The ``Predictor`` that ``from_linear`` and ``from_formulas`` return."""

    _average: Average
    _inputs: Inputs
    _columns: Columns
    #: Each model's design columns, in the order given.
    _members: list[tuple[int, ...]]
    _responses: list[str]
    #: What the models were drawn from, if they were.
    _posterior: Callable[[], Posterior] | None
    #: The constructor's name, and the arguments that the predictor keeps in no other form.
    _given: Record | None

    def __init__(
        self,
        average: Average,
        inputs: Inputs,
        columns: Columns,
        specs: Mapping[Hashable, Spec],
        groups: tuple[Groups, Hashable | None],
        n_threads: int | None,
        given: Record,
        posterior: Callable[[], Posterior] | None = None,
    ) -> None:
        """``groups`` includes the name of the column that holds them, if any."""
        super().__init__(
            average.weights,
            groups[0],
            average.whole.score,
            OutcomeRange.of(average.design.y, average.lowest, given.arguments.get("bounds")),
            n_threads,
            _group_column=groups[1],
            _average=average,
            _inputs=inputs,
            _columns=columns,
            _members=[spec.columns for spec in specs.values()],
            _responses=[spec.transform.label for spec in specs.values()],
            _posterior=posterior,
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
        return list(self._columns.names)

    @functools.cached_property
    def _inclusion(self) -> Floats:
        names, owners = self._columns.names, self._columns.owners[self._columns.places]
        if self._posterior is not None:
            return inclusion_probs(self._posterior(), resolve_threads(self._n_threads), names)
        probs = np.zeros(len(names))
        probs[owners] = self.model_probs @ self._average.includes
        return np.minimum(probs, 1)

    @property
    def inclusion_probs(self) -> Floats:
        """(d,) each column's posterior probability of being in the model.

        Where subsets are drawn, the first use runs longer chains, until they agree.
        """
        return self._inclusion.copy()

    def _coefficient_mixture(self, model: int | None) -> tuple[CoefficientMixture, str]:
        """Coefficients of different responses cannot be averaged, so it is of the likeliest."""
        probs, average = self._average.probs(model), self._average
        labels, which = np.unique(self._responses, return_inverse=True)
        best = np.bincount(which, probs).argmax()
        probs = np.where(which == best, probs, 0) / probs[which == best].sum()
        return CoefficientMixture.of(average.batches, probs, average.design), str(labels[best])

    def _by_coefficient(self, values: Floats) -> Floats:
        """From a last axis over the intercept and the design's columns."""
        result = np.zeros((*values.shape[:-1], len(self._columns.labels)))
        result[..., self._columns.places] = values[..., 1:]
        return result

    def coefficients(
        self, *, alpha: float = 0.1, model: Hashable | None = None
    ) -> "pandas.DataFrame":
        """Each column's coefficient, averaged over the models; it is zero in those that lack it.

        ``alpha`` is the posterior probability outside the interval, and ``model`` picks one model.
        With several responses, the coefficients are the likeliest one's, which heads the frame.

        Returns
        -------
        pandas.DataFrame
            The inclusion probability, and the posterior's mean, sd, lower and upper end. A column
            of categories has a row for each level but the first, which it is compared with.

        Examples
        --------
        >>> import cbma
        >>> fit = cbma.from_linear(range(30), [2 * x + x % 3 for x in range(30)])
        >>> fit.coefficients().loc["x0", ["inclusion", "mean"]].round(1).tolist()
        [1.0, 1.9]
        """
        import pandas

        tail, position = read_alpha(alpha) / 2, self._position(model)
        mixture, response = self._coefficient_mixture(position)
        ends = mixture.quantile(tail), mixture.quantile(1 - tail)
        table = self._by_coefficient(np.array([mixture.inclusion, mixture.mean, mixture.sd, *ends]))
        if position is None:
            table[0] = self._inclusion[self._columns.owners]
        index = pandas.Index(self._columns.labels, tupleize_cols=False, name="column")
        header = pandas.Index(["inclusion", "mean", "sd", "lower", "upper"], name=response)
        return pandas.DataFrame(table.T, index, header)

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
        ranks = np.empty(len(self._members), dtype=np.int64)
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
        count = as_count(n_draws, "n_draws")
        generator = np.random.default_rng(rng)
        average = self._average
        models = generator.choice(len(self._members), count, p=average.probs(self._position(model)))
        beta, sigma = np.empty((count, 1 + len(self._columns.places))), np.empty(count)
        for position in np.unique(models):
            chosen = models == position
            fit = average.one(position)
            columns = 1 + np.array((-1,) * fit.intercept + self._members[position], dtype=np.intp)
            beta[chosen], sigma[chosen] = draw_parameters(
                fit, columns, average.design, int(chosen.sum()), generator
            )
        return PosteriorDraws(models, beta[:, 0].copy(), self._by_coefficient(beta), sigma)


def from_linear(
    X: Any,
    y: Any,
    models: Any = None,
    *,
    keep: Any = None,
    prior: Prior = DEFAULT_PRIOR,
    prior_probs: Any = None,
    transforms: Any = None,
    bounds: Any = None,
    score: str = DEFAULT_SCORE,
    groups: Any = None,
    n_threads: int | None = None,
) -> LinearPredictor:
    """An exact predictor from conjugate Gaussian linear models: no sampler, grid or scaling.

    Parameters
    ----------
    X : (n, d) array, or a pandas, polars or Arrow frame
        The training rows. A frame's column of text or categories goes in or out whole.
    y : (n,), or the name of a column of X
        The outcome of each training row.
    models : "all-subsets", "nested", or a list or dict, optional
        Entries are lists of columns (positions or names) or ``Linear`` models; at most 16,384.
        The default is all subsets of up to 10 columns. Past that, and up to 50,000, subsets are
        drawn from their posterior, and coverage is approximate.
    keep : sequence, optional
        Columns (positions or names) that every model has. They do not count toward those 10.
    prior : GPrior or NormalInverseGamma
        The prior for each model's coefficients and noise.
    prior_probs : "uniform", "beta-binomial", BetaBinomial, or one number for each model, optional
        The models' prior probabilities: beta-binomial where they are drawn, and else uniform.
    transforms : sequence, optional
        Fit every model to each of these responses: None, "log", "sqrt" or a Box-Cox power.
    bounds : (lower, upper), optional
        The range that y can take, as in ``from_data``.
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
    space = {"models": models, "transforms": transforms, "keep": keep, "prior_probs": prior_probs}
    given = {name: snapshot(value) for name, value in space.items()}
    given |= {"width": width, "names": names, "y": response, "group_column": grouped_by}
    given |= {"score": score, "n_threads": n_threads, "index": index_of(X, len(response))}

    def read(inputs: MatrixInputs) -> tuple[Levels, Array]:
        found = {j: read_levels(X, names[j]) for j in inputs.used} if names else {}
        levels = {j: own for j, own in found.items() if own is not None}
        return levels, np.array(replace(inputs, levels=levels).cells(X, "X"))

    bounds = None if bounds is None else OutcomeRange.of(response).bounds(bounds)
    given |= {"prior": prior, "drawn": None, "bounds": bounds}
    return _fit(given, groups if grouped_by is None else X[grouped_by], read)


def _posterior(given: dict[str, Any], space: Space, inputs: MatrixInputs) -> Posterior:
    y, prior, transforms = given["y"], given["prior"], space.transforms or [IDENTITY]
    require_suitable_prior([Spec(())], y, prior)
    named = "beta-binomial" if given["prior_probs"] is None else given["prior_probs"]
    if not isinstance(sizes := read_prior_probs(named), BetaBinomial | None):
        raise ValueError(
            "Past 10 columns the models are drawn, so prior_probs cannot give each its own. Use "
            "'uniform', 'beta-binomial' or cbma.BetaBinomial(a, b); or list the models."
        )
    for transform in transforms:
        require_allowed(transform, y)
    powers = [transform.power for transform in transforms if transform.power is not None]
    floor = Floor.of(y, powers, read_score(given["score"])).value
    responses = [Response.of(t, y, isinstance(prior, GPrior), floor) for t in transforms]
    terms = inputs.design(given["X"]), inputs.owners, list(map(str, space.labels)), space.kept
    return Posterior.of(*terms, y, responses, prior, sizes)


def _fit(
    given: dict[str, Any], groups: Any, read: Callable[[MatrixInputs], tuple[Levels, Array]]
) -> LinearPredictor:
    """``given`` is as in a record. ``read`` gives the used columns' levels and cells."""
    threads, scoring = resolve_threads(given["n_threads"]), read_score(given["score"])
    names, y, width = given["names"], given["y"], given["width"]
    labels = tuple(f"x{j}" for j in range(width)) if names is None else tuple(names)
    grouping, space = read_groups(groups, len(y), given["index"]), Space.of(given, names, labels)
    specs = {} if space.is_drawn else space.listed()
    variances: dict[int, tuple[Hashable, Any]] = {}
    for name, spec in specs.items():
        if spec.variance is not None:
            variances.setdefault(id(spec.variance), (name, spec.variance))
    used = list(range(width)) if space.is_drawn or variances else _used_by(specs)
    inputs = MatrixInputs(names, width, used, {}, dict(variances.values()))
    levels, cells = read(inputs)
    inputs, posterior = replace(inputs, levels=levels), None
    given = given | {"X": cells, "used": used, "levels": list(levels.items())}
    with serial_blas():
        if space.is_drawn:
            posterior = functools.partial(_posterior, given, space, inputs)
            given["drawn"] = drawn = given["drawn"] or draw_subsets(posterior(), threads)
            transforms = space.transforms or [IDENTITY]
            specs = space.named([Spec(tuple(terms), transforms[k]) for _, k, terms in drawn])
            log_priors = read_log_probs([count for count, _, _ in drawn], list(specs), "drawn")
            inputs = replace(inputs, used=_used_by(specs))
            cells = cells[:, inputs.used]
        else:
            free = {name: set(spec.columns).difference(space.kept) for name, spec in specs.items()}
            log_priors = log_model_priors(given["prior_probs"], free)
        if not np.array_equal(owners := inputs.owners, range(width)):
            spans = {j: np.flatnonzero(owners == j).tolist() for j in inputs.used}
            specs = {
                name: replace(spec, columns=tuple(c for j in spec.columns for c in spans[j]))
                for name, spec in specs.items()
            }
        design = inputs.design(cells), inputs.training_whitening(cells), y, specs, given["prior"]
        average = fit_average(*design, log_priors, scoring, grouping.codes, threads, space.is_drawn)
    shown, grouped = Columns.of(labels, levels, inputs.used), (grouping, given["group_column"])
    kept = given["n_threads"], Record("from_linear", given), posterior
    return LinearPredictor(average, inputs, shown, specs, grouped, *kept)


def _used_by(specs: Mapping[Hashable, Spec]) -> list[int]:
    return sorted({column for spec in specs.values() for column in spec.columns})


def snapshot(value: Any) -> Any:
    """A copy that later changes to the user's own lists and arrays do not reach."""
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple | Iterator | range):
        return [item if isinstance(item, int | str) else snapshot(item) for item in value]
    return value.copy() if hasattr(value, "shape") and hasattr(value, "copy") else value


def restore_linear(record: Record, trusted: bool) -> LinearPredictor:
    given = record.arguments

    def read(inputs: MatrixInputs) -> tuple[Levels, Array]:
        if inputs.used != given["used"]:
            raise ValueError("its X does not fit its models")
        require_finite(given["X"], "X")
        return dict(given["levels"]), given["X"]

    y = read_y(given["X"], given["y"], given["width"])
    return _fit(given | {"y": y}, as_labels(given["groups"]), read)
