"""The predictor from models that say how a draw predicts, so that new rows need only their X."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._draws.likelihoods import (
    Columns,
    IndexGuard,
    Likelihoods,
    TrainingRows,
    loglik_at,
    tails_at,
)
from cbma._draws.model import Model, adapted
from cbma._draws.predictive import SampledPredictive
from cbma._draws.predictor import (
    SampledPredictor,
    SampledRows,
    common_class_labels,
    common_outcome,
    restore_weights,
)
from cbma._draws.ranking import SampledChunk
from cbma._draws.training import Censoring, Training, read_limits
from cbma._draws_engine.comparison import TrainingTables, read_tie_tolerance
from cbma._draws_engine.training import build_table
from cbma._evidence import DeferredEvidence, NoEvidenceError
from cbma._families.evaluators import Evaluator
from cbma._families.foreign import NoQuantilesError
from cbma._input.arrays import (
    Array,
    Floats,
    Indices,
    as_column,
    as_finite_column,
    as_positive,
    frozen,
    holds_numbers,
)
from cbma._input.choices import DEFAULT_SCORE, LEAVE_ONE_OUT, OutcomeRange, read_score
from cbma._input.covariates import Column, Covariates
from cbma._input.frames import as_table, index_of, read_frame, require_same_rows
from cbma._input.groups import (
    Groups,
    as_labels,
    group_column,
    places_by_group,
    read_clusters,
    read_groups,
    split_outcome,
)
from cbma._input.labels import cells_of, distinct_labels, label_codes
from cbma._input.loglik import read_draw_weights
from cbma._input.weights import ModelWeights, default_names, read_weights
from cbma._input.xarrays import draw_labels_of, require_same_draws
from cbma._io.codec import UnsaveableError
from cbma._io.schema import Record
from cbma._results.diagnostics import LeftOut
from cbma._results.grid import Outcome
from cbma._runtime.options import DEFAULT_WORKING_MEMORY
from cbma._runtime.resources import resolve_threads, serial_blas
from cbma._runtime.rows import Chunk
from cbma._warnings import InputWarning, Notice, RowError, warn
from cbma.predictor import Predictor

# With an effect integrated out by quadrature, a row takes about so many times its usual memory.
_NODE_ROOM = 24


def _own_classes(y: Any, column: Array, count: int, of_parameters: Any) -> Any:
    """The classes' order, from the likelihood's labels or else y's. None where y holds codes."""
    seen = set(distinct_labels(column))
    categories = getattr(getattr(y, "dtype", None), "categories", None)
    labelled = of_parameters is not None and seen <= set(of_parameters)
    classes = of_parameters if labelled else categories
    if not holds_numbers(column):
        return sorted(seen) if classes is None or np.ndim(classes) == 0 else classes
    if classes is None or len(classes) != count or list(classes) == list(range(count)):
        return None
    if not labelled and set(classes) == set(range(count)):
        warn(
            InputWarning,
            f"y's categories are in the order {list(classes)}, but its values were read as the "
            "likelihood's classes 0, 1, ... If the model was fitted to y.cat.codes, pass "
            "classes=y.cat.categories; if not, pass y.to_numpy().",
        )
        return None
    return classes


def read_response(
    y: Any, classes: Any, outcome: Outcome, count: int, of_parameters: Any
) -> tuple[Floats, Outcome]:
    """y as numbers, with class labels replaced by their codes."""
    column = as_column(y, "y", count, "X")
    if classes is None and outcome.classes is not None:
        classes = _own_classes(y, column, outcome.classes, of_parameters)
    if classes is None:
        return as_finite_column(column, "y"), outcome
    names = tuple(cells_of(as_column(classes, "classes")))
    if len(set(names)) != len(names) or len(names) != outcome.classes:
        raise ValueError(
            f"The classes are {list(names[:12])}, but the likelihood has {outcome.classes or 'no'} "
            "classes. Name each of them once, in the likelihood's order, with classes=."
        )
    own = () if of_parameters is None else tuple(of_parameters)
    if set(own) == set(names) and own not in (names, tuple(range(len(own)))):
        raise ValueError(
            f"classes is {list(names)}, but the likelihood's own order is {list(own)}."
        )
    codes = label_codes(column, names, "y")
    if (codes < 0).any():
        raise RowError("y has a label that is not in classes in", int(codes.argmin()), ".")
    return codes.astype(np.float64), replace(outcome, names=names)


@dataclass(frozen=True, kw_only=True)
class _ModelTraining(Training):
    rows: TrainingRows

    def loglik(self, model: int) -> Array:
        return self.rows.gather(model, loglik_at)[0]

    def tail_columns(self, model: int, discrete: bool) -> tuple[list[Array], float]:
        first = self.rows.evaluator(model, slice(0, 1))
        first.require_tails()
        return self.rows.gather(model, tails_at), first.tail_slack

    def for_new_groups(self, columns: tuple[Hashable, ...]) -> "_ModelTraining":
        """With these columns' effects integrated out. Given its own, a training row would look
        less strange than any row of a new group."""

        def build() -> _ModelTraining:
            steps = [max(2, step // _NODE_ROOM) for step in self.rows.steps]
            own = self.rows.likelihoods.for_new_groups(columns)
            rows, how = replace(self.rows, likelihoods=own, steps=steps), self.own.leave_one_out
            tables = tuple(
                build_table(rows.gather(k, loglik_at)[0], weights, self.places, "a model", how, 1)
                for k, weights in enumerate(self.log_weights)
            )
            return replace(self, own=replace(self.own, tables=tables), rows=rows, _built={})

        return self._once(("new groups", columns), build)


class _ModelRows(SampledRows):
    """A row's kind has a bit set for each column of groups in which it is new."""

    predictor: "ModelPredictor"

    def __init__(self, predictor: "ModelPredictor", new: Any, needed: list[int]) -> None:
        self.needed, (self.likelihoods, self.columns) = needed, predictor._columns_of(new, needed)
        self.names = [predictor._weights.names[k] for k in needed]
        count = len(next(iter(self.columns.values())))
        super().__init__(predictor, count, predictor._outcome, self._evaluators)
        self.index, self.row_bytes = index_of(new, count), predictor._row_bytes
        predictor._codes.check(self.likelihoods, self.names, self.columns)
        if predictor._group_column is not None:
            self.own_groups = self.columns[predictor._group_column]
        models = (self.likelihoods.models[name] for name in self.names)
        self.known = {k: v for own in models for k, v in adapted(own).known_groups().items()}
        kinds = np.zeros(count, np.intp)
        for bit, (name, labels) in enumerate(self.known.items()):
            kinds += (label_codes(self._labels(self.columns, name), labels, None, True) < 0) << bit
        if kinds.any():
            self.new_in, self.row_bytes = np.where(kinds, kinds, -1), _NODE_ROOM * self.row_bytes

    @staticmethod
    def _labels(columns: Columns, name: Hashable) -> Array:
        return columns[name] if name in columns else as_table(columns[None], "X")[name].to_numpy()

    def _evaluators(self, rows: slice | Indices) -> dict[int, Evaluator]:
        count = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        found = self.likelihoods.evaluate_each(self.names, self.columns, rows, count, self.index)
        tables = self.predictor._training.own.tables
        return {
            k: e.expand(tables[k].count, count) for k, e in zip(self.needed, found, strict=True)
        }

    def _new_columns(self, kind: int) -> tuple[Hashable, ...]:
        return tuple(name for bit, name in enumerate(self.known) if kind >> bit & 1)

    def _training(self, kind: int) -> _ModelTraining:
        usual = self.predictor._training
        return usual if kind < 0 else usual.for_new_groups(self._new_columns(kind))

    def cluster_groups(self, kind: int) -> Groups:
        """Where the columns nest, the one with the fewest groups holds the others."""
        name = min(self._new_columns(kind), key=lambda own: (len(self.known[own]), str(own)))
        labels = self._labels(self.predictor._training.rows.columns, name)
        return self.predictor._groups.by_cluster(label_codes(labels, self.known[name], None))

    def simulate(self) -> None:
        self.likelihoods = self.likelihoods.for_new_groups((), simulates=True)

    def widening(self, model: int | None) -> Notice | None:
        kinds = [-1] if self.new_in is None else np.unique(self.new_in).tolist()
        notices = (self._training(kind).widening(self.predictor._score, model) for kind in kinds)
        return next(filter(None, notices), None)

    def chunk(self, row_slice: slice, groups: Indices, n_threads: int) -> Chunk:
        def chunk_of(kind: int, places: Indices, own: Indices) -> Chunk:
            try:
                given = self._evaluators(row_slice.start + places), self.outcome, own, n_threads
            except RowError as error:
                error.move(int(places[error.args[1]]) - error.args[1])
                raise
            return SampledChunk(self._training(kind), self.predictor._score, *given)

        if self.rankings is None:
            return super().chunk(row_slice, groups, n_threads)
        return self.in_parts(row_slice, groups, chunk_of)


class ModelPredictor(SampledPredictor):
    _training: _ModelTraining
    _likelihoods: Likelihoods
    _codes: IndexGuard
    _outcome: Outcome
    _row_bytes: float
    #: The arguments that the predictor keeps in no other form.
    _given: dict[str, Any]

    def _record(self) -> Record:
        rows, models = self._training.rows, []
        for name, weights in zip(self._weights.names, self._training.log_weights, strict=True):
            try:
                own = adapted(self._likelihoods.models[name]).record()
            except UnsaveableError as error:
                raise UnsaveableError(
                    f"Model {name!r} cannot be saved, since {error}, and loading runs no code from "
                    "the file. A cbma.GLM can be; and within one version of cbma, a pickle carries "
                    "any model."
                ) from None
            models.append(own | {"log_weights": weights})
        covariates, errors = self._likelihoods.covariates, self._evidence_errors()
        X = replace(covariates, form="array" if covariates.form == "array" else "pandas")
        own = {"models": models, "X": X.present(rows.columns, slice(None), None), "y": rows.y}
        own |= {"classes": self._outcome.names, "by_class": self._groups.classes > 0}
        own |= {"group_column": self._group_column, "log_evidence": self.log_evidence}
        own["evidence_errors"] = np.broadcast_to(errors, len(models)).astype(np.float64)
        own["columns"] = covariates.given
        return Record("from_models", self._ranking_record() | self._given | own)

    @property
    def log_evidence(self) -> Floats:
        """(K,) as for any predictor. A lone model's is only estimated once it is asked for."""
        first = next(iter(self._likelihoods.models.values()))
        with suppress(NoEvidenceError):
            if first.log_evidence is not None:
                return frozen(np.array([float(first.log_evidence)]))
        return super().log_evidence

    def _evidence_errors(self) -> Any:
        first = next(iter(self._likelihoods.models.values()))
        with suppress(NoEvidenceError):
            if first.log_evidence is not None:
                return getattr(first.log_evidence, "std_error", np.nan)
        return super()._evidence_errors()

    def _class_labels(self) -> Array | None:
        names = self._outcome.names
        if names is None:
            return None
        return (
            np.array(names)
            if len(set(map(type, names))) == 1 == np.ndim(names)
            else as_labels(list(names))
        )

    def _left_out(self) -> LeftOut:
        rows, places = self._training.rows, self._training.places
        training = self._training.tables(LEAVE_ONE_OUT)
        surprise, predicted = training.left_out(None)[0], np.empty(len(places))
        step = max(1, int(1e6 * DEFAULT_WORKING_MEMORY / (2 * self._row_bytes)))
        positions, censoring = self._weights.needed([None]), self._training.censoring
        for start in range(0, len(places), step):
            run, weights = slice(start, min(start + step, len(places))), []
            evaluators = [rows.evaluator(k, run) for k in positions]
            if censoring is not None and censoring.only_markers:
                evaluators = [evaluator.before_censoring() for evaluator in evaluators]
            for k in positions:
                own, units = training.tables[k].left_out_weights(places[run])
                weights.append(
                    own.T * np.exp(training.log_probs[k] + units - surprise[places[run]])
                )
            predictive = SampledPredictive(
                evaluators, weights, np.zeros(len(weights)), self._outcome, None
            )
            try:
                predicted[run] = predictive.point(None)
            except NoQuantilesError:
                return replace(super()._left_out(), y=rows.y)
        labels = self._class_labels()
        both = [v if labels is None else labels[v.astype(np.intp)] for v in (rows.y, predicted)]
        return replace(super()._left_out(), y=both[0], predicted=both[1])

    def _columns_of(self, new: Any, needed: list[int]) -> tuple[Likelihoods, Columns]:
        """Without any column that is absent or faulty, if none of these models reads it."""
        likelihoods, covariates = self._likelihoods, self._likelihoods.covariates
        try:
            return likelihoods, covariates.read(new, "new")
        except (ValueError, TypeError):
            spare = [
                name
                for name in covariates.unreadable(new)
                if name != self._group_column
                and not any(self._training.rows.reads(k, name) for k in needed)
            ]
            if not spare:
                raise
        rest = covariates.without(spare)
        return replace(likelihoods, covariates=rest), rest.read(new, "new")

    def _read(self, new: Any, y_grid: Any, models: Sequence[int | None]) -> SampledRows:
        return _ModelRows(self, new, self._weights.needed(models))


def _name_models(models: Any) -> dict[Hashable, Model]:
    if isinstance(models, Model):
        models = [models]
    if isinstance(models, list | tuple):
        models = dict(zip(default_names(len(models)), models, strict=True))
    if not isinstance(models, Mapping):
        raise TypeError(
            f"models must be a list or dict of cbma.Model, not {type(models).__name__}."
        )
    if not models:
        raise ValueError("models is empty. Give at least one cbma.Model.")
    for name, model in models.items():
        if not isinstance(model, Model):
            raise TypeError(
                f"models has a {type(model).__name__} for model {name!r}. Wrap it in cbma.Model, "
                "or convert a fit with one of cbma.adapters."
            )
    return dict(models)


def _bare(model: Model, X: Any, alone: bool) -> Model:
    """The likelihood, and a lone model's deferred evidence."""
    stored = vars(model)["log_evidence"]
    deferred = stored if alone and isinstance(stored, DeferredEvidence) else None
    return Model(adapted(model).for_training_rows(X), deferred)


def _used_covariates(X: Any, models: Collection[Model], grouped_by: Hashable | None) -> Covariates:
    """Where every model says which columns it uses, as formulas do, new rows need no others."""
    covariates, tests = Covariates.of(X), [adapted(model).uses for model in models]
    spare = [n for n in covariates.columns if n != grouped_by and not any(t(n) for t in tests)]
    for name in covariates.columns:
        users = [adapted(model) for model in models if adapted(model).uses(name)]
        # A categorical type would refuse a new group.
        if users and all(name in own.known_groups() for own in users):
            covariates.columns[name] = Column((), None)
    return covariates.without(spare) if 0 < len(spare) < len(covariates.columns) else covariates


def _weigh(models: dict[Hashable, Model], prior_probs: Any, model_probs: Any) -> ModelWeights:
    if model_probs is not None:
        return read_weights(list(models), None, prior_probs, model_probs)
    if len(models) == 1:
        [model] = models.values()
        stored = vars(model)["log_evidence"]
        known = None if stored is None or isinstance(stored, DeferredEvidence) else [stored]
        return read_weights(list(models), known, prior_probs, None)
    evidence = []
    for name, model in models.items():
        try:
            evidence.append(model.log_evidence)
        except NoEvidenceError as error:
            raise NoEvidenceError(f"In model {name!r}: {error}") from None
        if evidence[-1] is None:
            raise ValueError(
                f"Model {name!r} has no log_evidence, which averaging needs. "
                "cbma.bridge_sampling estimates it; or pass model_probs, such as 'stacking'."
            )
    return read_weights(list(models), evidence, prior_probs, None)


def _preview(
    likelihoods: Likelihoods, name: Hashable, columns: Columns, index: Any, budget: float
) -> tuple[Evaluator, int]:
    """A model at its first rows, and how many rows fit in the budget."""
    count = len(next(iter(columns.values())))
    # A function that fails on a few rows is reported once it has had them all.
    with suppress(Exception):
        head = likelihoods.evaluate(name, columns, slice(2), index)
        return head, max(2, min(count, int(budget / head.row_bytes)))
    return likelihoods.evaluate(name, columns, slice(None), index), count


def from_models(
    models: Sequence[Model] | Mapping[Any, Model] | Model,
    X: Any,
    y: Any,
    *,
    prior_probs: Any = None,
    model_probs: Any = None,
    score: str = DEFAULT_SCORE,
    groups: Any = None,
    clusters: Any = None,
    by_class: bool = False,
    classes: Any = None,
    tie_tolerance: float | None = None,
    n_threads: int | None = None,
    working_memory: float = DEFAULT_WORKING_MEMORY,
) -> Predictor:
    """A predictor from fitted models and the rows that they were fitted to.

    Parameters
    ----------
    models : list or dict of Model
        The fitted models. A dict's keys name them.
    X : array, pandas, polars or Arrow frame, or dict of arrays
        Each likelihood gets new rows in this same form; any array type arrives as NumPy.
    y : (n,), or the name of a column of X
        The outcome of each training row. The likelihoods do not get that column.
    prior_probs : sequence or dict, optional
        Prior model probabilities, up to a common factor. Equal by default.
    model_probs : "stacking", sequence, dict, or the result of ``arviz.compare``, optional
        The models' weights, in place of their evidences, which are then never estimated.
        Stacking's best predict each row from the others, and make coverage approximate.
    score : "loo", "tail" or "posterior"
        The leave-one-out score; the tail score, which covers noisy rows better; or the paper's.
        Under the first two, sets are widened where the draws are too few to vouch for them.
    groups : (n,), or the name of a column of X, optional
        Rank each new row among the training rows of its own group only.
    clusters : (n,), or the name of a column of X, optional
        The subject or site of each row, for sets that cover a row of a new one. Each cluster then
        counts for one row. The likelihood must have the cluster's own effect integrated out.
        A ``GLM`` with ``GroupEffects`` needs no such help.
    by_class : bool
        Rank each label among the training rows of that class, for coverage within each class.
    classes : sequence, optional
        The label of each class, in the likelihood's order. By default they come from an xarray
        parameter's labels, or a pandas categorical's order, or else are y's sorted labels.
    tie_tolerance : float, optional
        As in ``from_loglik``.
    n_threads : int, optional
        For this call, and the default for the predictor's methods.
    working_memory : float
        Megabytes for the training rows being worked on.

    Returns
    -------
    Predictor
        The models' average, ready for ``predict_set``.

    Examples
    --------
    >>> import numpy as np, cbma
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=50)
    >>> y = 2 * x + rng.normal(size=50)
    >>> slope = rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, size=(4000, 1))  # posterior draws
    >>> model = cbma.Model(lambda x: cbma.Normal(slope * x, 1))
    >>> cbma.from_models([model], x, y).predict_set([0.0, 3.0]).contains(0.0)
    array([ True, False])
    """
    threads, scoring = resolve_threads(n_threads), read_score(score)
    tolerance = read_tie_tolerance(tie_tolerance)
    budget, named = 1e6 * as_positive(working_memory, "working_memory"), _name_models(models)
    X, y = split_outcome(read_frame(X), y)
    named = {name: adapted(model).for_outcome(model, y) for name, model in named.items()}
    alone = len(named) == 1 and model_probs is None
    bare = {name: _bare(model, X, alone) for name, model in named.items()}
    grouped_by = group_column(groups, X)
    covariates = _used_covariates(X, bare.values(), grouped_by)
    columns = replace(covariates, infinite=True).read(X, "X")
    count = len(next(iter(columns.values())))
    if count == 0:
        raise ValueError("X has no rows.")
    as_column(y, "y", count, "X")
    require_same_rows(X, y, count)
    index = index_of(X, count)
    weights = _weigh(named, prior_probs, model_probs)

    likelihoods = Likelihoods(bare, covariates).in_accepted_form(columns)
    given_limits = {name: adapted(model).training_limits(X, y) for name, model in named.items()}
    heads: list[Evaluator] = []
    try:
        previews = {name: _preview(likelihoods, name, columns, index, budget) for name in named}
        heads = [head for head, _ in previews.values()]
    finally:
        # Only a limit of censoring may be infinite.
        if not (censors := any(head.censoring() is not None for head in heads)):
            covariates.read(X, "X")
    likelihoods = replace(likelihoods, covariates=replace(likelihoods.covariates, infinite=censors))
    for head in heads if scoring.by_tails else ():
        head.require_tails()
    values, outcome = read_response(
        y, classes, common_outcome(heads), count, common_class_labels(heads)
    )
    row_bytes = sum(head.row_bytes for head in heads)
    if by_class and outcome.classes is None:
        raise ValueError("by_class needs class labels: a Bernoulli, Categorical or Ordinal model.")

    rows = TrainingRows(
        replace(likelihoods, limits=given_limits),
        {name: np.array(column) for name, column in columns.items()},
        index,
        np.array(values),
        [step for _, step in previews.values()],
    )
    limits, logliks = [], []
    for k, ((name, model), head) in enumerate(zip(named.items(), heads, strict=True)):
        loglik, own_limits = rows.gather(k, lambda e, y: [*loglik_at(e, y), read_limits(e)])
        if (fitted := adapted(model).fitted) is not None:
            fitted.require_same(loglik, values, f"Model {name!r}")
        labels = [head.draw_labels, draw_labels_of(model.log_weights, None)]
        require_same_draws(labels, f"The likelihood and the log_weights of model {name!r}")
        limits.append(own_limits)
        logliks.append(loglik)
    grouping = read_groups(
        groups if grouped_by is None else columns[grouped_by],
        count,
        index,
        (values, outcome.classes or 0) if by_class else None,
    )
    members = None if clusters is None else read_clusters(clusters, X, grouping).codes
    grouping = grouping if members is None else grouping.by_cluster(members)
    places, tables, log_weights = places_by_group(grouping.codes), [], []
    for name, model in named.items():
        loglik, what = logliks.pop(0), f"The likelihood of model {name!r}"
        given = read_draw_weights(model.log_weights, len(loglik), f"log_weights of model {name!r}")
        with serial_blas():
            tables.append(build_table(loglik, given, places, what, not scoring.in_sample, threads))
        rows.likelihoods.require_row_wise(name, columns, values, index, loglik, previews[name][1])
        log_weights.append(given)
    # An adapter has already compared y with the fit's own.
    if not outcome.discrete and all(adapted(own).fitted is None for own in named.values()):
        rows.require_same_scale(weights.needed([None]))
    roundings = tuple(head.rounding for head in heads)
    training = _ModelTraining(
        own=TrainingTables(
            tuple(tables), weights.log_probs, grouping.sizes, roundings, tolerance, np.sort(values)
        ),
        log_weights=log_weights,
        places=places,
        censoring=Censoring.of(limits, values),
        rows=rows,
    )
    if isinstance(model_probs, str):
        training, weights = training.stacked(weights)
    if scoring.by_tails:
        training.tails(scoring, None, outcome.discrete)
    return ModelPredictor(
        weights,
        grouping,
        scoring,
        OutcomeRange.of(values),
        n_threads,
        _training=training,
        _likelihoods=likelihoods,
        _codes=IndexGuard.of(columns, values),
        _outcome=outcome,
        _row_bytes=row_bytes,
        _group_column=grouped_by,
        _given={"clusters": members, "tie_tolerance": tolerance},
    )


def refit_models(models: Sequence[Model], given: Mapping[str, Any]) -> Predictor:
    """``given`` is as in a record."""
    X, y, classes, weights = given["X"], given["y"], given["classes"], restore_weights(given)
    options = {name: given[name] for name in ("score", "by_class", "tie_tolerance", "n_threads")}
    fit: Any = from_models(
        dict(zip(weights.names, models, strict=True)),
        X if given["index"] is None or isinstance(X, np.ndarray) else X.set_axis(given["index"]),
        y if classes is None else as_labels([classes[int(code)] for code in y]),
        model_probs=np.exp(weights.log_probs),
        groups=given["group_column"] or as_labels(given["groups"]),
        clusters=given["clusters"],
        classes=as_labels(classes),
        **options,
    )
    covariates = replace(fit._likelihoods.covariates, given=tuple(given["columns"]))
    vars(fit).update(
        _weights=weights, _likelihoods=replace(fit._likelihoods, covariates=covariates)
    )
    return fit
