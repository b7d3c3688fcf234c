"""Classes. Unordered ones are regressed one-hot, and ordered ones as the numbers 0, 1, ...

With C classes, N rows, residuals r = AY, S = tr(Y'AY) and a model's determinant d, the evidence is

    m(D) = sum over the models of  prior d^(-(C - 1) / 2) S^(-(N - 1)(C - 1) / 2).

A row's score is its own label's share of the evidence among all the labels that it could have. So a
row counts toward a candidate's rank where the evidence of its rival labels is at least that of the
candidate's rivals. Giving row i the label c changes only S, by 2 (r_ic - r_i,own + a_i).
"""

import functools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import gammaln, log_softmax, softmax

from cbma._conjugate.decomposition import by_cluster
from cbma._conjugate.packing import lay_out_smoothers
from cbma._conjugate.ranking import ExactChunk, raise_overflow
from cbma._exact_engine.classes import rank_labels
from cbma._exact_engine.mixture import evaluate_mixture
from cbma._exact_engine.packed import PackedClasses
from cbma._input.arrays import Floats, Indices
from cbma._input.labels import cells_of
from cbma._results.assembly import draw_labels, likeliest_labels, sets_of_mask
from cbma._results.diagnostics import LeftOut
from cbma._results.grid import Grid, Outcome
from cbma._runtime.resources import require_memory, serial_blas
from cbma._runtime.rows import Chunk, Query
from cbma._tabular.fit import Fit, Watch
from cbma._tabular.intervals import RegressionChunk
from cbma._tabular.regression import Regression
from cbma._tabular.scaling import Scaled
from cbma.sets import PredictionSets

# How firmly the probabilities' power is drawn toward 1, in units of one row's log loss.
# studies/constants.py shows what it does.
_POWER_PENALTY = 2.0


def _log_rivals(log_evidence: Floats) -> Floats:
    """For each label, the log of the sum over the others, with no subtraction to lose digits in."""
    none = np.full((len(log_evidence), 1), -np.inf)
    before = np.logaddexp.accumulate(np.hstack([none, log_evidence[:, :-1]]), axis=1)
    after = np.logaddexp.accumulate(np.hstack([none, log_evidence[:, :0:-1]]), axis=1)
    return np.asarray(np.logaddexp(before, after[:, ::-1]))


def _with_each_label(packed: PackedClasses, power: float) -> Iterator[Floats]:
    """For each model, (n, C) its log weight with each label in place of a row's own, where S has
    this power."""
    own = np.arange(len(packed.labels)), packed.labels
    log_weights = packed.log_weights + (packed.power - power) * np.log(packed.squares)
    for k, (log_weight, squares) in enumerate(zip(log_weights, packed.squares, strict=True)):
        residuals = packed.residuals[:, k]
        changes = 2 * (residuals - (residuals[own] - packed.complements[:, k])[:, None]) / squares
        changes[own] = 0
        yield log_weight - power * np.log1p(np.maximum(changes, -1 + 1e-15))


def _of_rivals(logs: Floats, labels: Indices) -> Floats:
    others = np.where(np.arange(logs.shape[1]) == labels[:, None], -np.inf, logs)
    top = others.max(axis=1)
    return np.asarray(top + np.log(np.exp(others - top[:, None]).sum(axis=1)))


class Classification(Fit):
    def _fit(self) -> None:
        training, classes = self.training, self.training.given.classes
        assert classes is not None
        self.outcome = Outcome(discrete=True, classes=len(classes), names=tuple(cells_of(classes)))
        y, n, half = training.y.astype(np.intp), len(training.y), (len(classes) - 1) / 2
        places = [(k, g) for k, own in enumerate(self.covariances) for g in range(len(own.signals))]
        what = f"Averaging {len(places)} models of {n:,} rows and {len(classes)} classes"
        require_memory(24.0 * len(places) * n * (len(classes) + 2), what, "Use fewer rows.")
        labels, decomposed = np.eye(len(classes))[:, y], self._decompose()
        fits = [parts.fit(labels, own.covariance.signals) for own, parts in decomposed]
        for k, g in places if self.clusters is not None else ():
            fitted = self.covariances[k].signals[g], fits[k].residuals[g], fits[k].complements[g]
            fits[k].residuals[g], fits[k].complements[g] = by_cluster(
                decomposed[k][1], *fitted, np.asarray(self.clusters)
            )
        squares, constants, residuals, complements = (
            np.concatenate([getattr(fit, name) for fit in fits])
            for name in ("squares", "log_constants", "residuals", "complements")
        )
        squares, power = squares.sum(axis=1), half * (n - 1)
        logs = 2 * half * constants - power * np.log(squares)
        self.responses, self.log_evidence = ["class"], logs + gammaln(power) - power * np.log(np.pi)
        # The weights have the power of S for one more row.
        log_weights = logs - half * np.log(squares)
        #: (K,) the models by falling weight.
        self.order = order = np.argsort(-log_weights, kind="stable")
        sizes = np.bincount(self.groups.codes, minlength=len(self.groups.sizes))
        packed = PackedClasses(
            power=half * n,
            rows=np.arange(n),
            group_starts=np.r_[0, np.cumsum(sizes)],
            labels=y,
            log_weights=log_weights[order],
            squares=squares[order],
            residuals=residuals[order].transpose(2, 0, 1),
            complements=complements[order].T,
            log_remainders=np.empty(0),
            smoothers=[],
            places=[places[k] for k in order],
        )
        rivals = [_of_rivals(logs, y) for logs in _with_each_label(packed, packed.power)]
        remainders = np.logaddexp.accumulate(rivals[::-1])[::-1]
        ranked = np.lexsort((-remainders[0], self.groups.codes))
        self.smoothers = [
            lay_out_smoothers(parts, own.covariance.signals, ranked, False)
            for own, parts in decomposed
        ]
        by_row = {"labels": y, "residuals": packed.residuals, "complements": packed.complements}
        by_row = {
            name: own[ranked] for name, own in (by_row | {"log_remainders": remainders.T}).items()
        }
        by_row = {name: np.ascontiguousarray(own) for name, own in by_row.items()}
        self.packed = replace(packed, rows=ranked, smoothers=self.smoothers, **by_row)  # type: ignore[arg-type]
        self.processes = [
            (embedding, parts.for_new_rows(), fit.means, fit.coefficients)
            for (embedding, parts), fit in zip(decomposed, fits, strict=True)
        ]
        self.complements = complements[order[0]]
        self.costs = 48.0 * len(places) * len(classes), 100.0 * n * len(classes)

    @functools.cached_property
    def calibrating_power(self) -> float:
        """The labels' shares of the evidence, to this power, have the least log loss on the
        training rows, each given all the others."""
        logs = functools.reduce(np.logaddexp, _with_each_label(self.packed, self.packed.power))
        own = np.arange(len(logs)), self.packed.labels

        def loss(log_power: float) -> float:
            fit = log_softmax(np.exp(log_power) * logs, axis=1)[own].sum()
            return _POWER_PENALTY * log_power**2 - fit

        return float(
            np.exp(scipy.optimize.minimize_scalar(loss, bounds=(-5, 2), method="bounded").x)
        )

    def explained(self, chunk: Any) -> Floats:
        return chunk.probabilities(None)

    def point(self, kind: str | None, model: int | None) -> Callable[[Any], Floats]:
        return operator.methodcaller("likeliest", model)

    def sampler(self, model: int | None) -> Callable[..., Floats]:
        return lambda chunk, levels, *_: draw_labels(chunk.probabilities(model)[:, None], levels)

    def left_out(self) -> LeftOut:
        packed = self.packed
        y = self.training.y.astype(np.intp)
        classes = self.training.given.classes
        assert classes is not None
        by_model = _with_each_label(packed, packed.power * (1 - 1 / len(y)))
        logs = functools.reduce(np.logaddexp, by_model)[packed.rows.argsort()]
        return LeftOut(
            log_scores=-_of_rivals(logs, y), y=classes[y], predicted=classes[logs.argmax(1)]
        )

    def chunk(self, rows: Scaled, groups: Indices, n_threads: int, watch: Watch | None) -> Chunk:
        return ClassChunk(self, rows, groups, n_threads, watch)


class Projected(NamedTuple):
    """New rows as each model sees them, which ``rank_labels`` explains."""

    coordinates: list[Floats]
    means: Floats
    variances: Floats
    #: (m, C) the log of the evidence with each label.
    log_evidence: Floats


@dataclass(frozen=True)
class ClassChunk(Chunk):
    fit: Classification
    rows: Scaled
    groups: Indices
    n_threads: int
    watch: Watch | None
    #: For the model last asked about.
    _projected: dict[int | None, Projected] = field(default_factory=dict)

    def _projection(self, model: int | None) -> Projected:
        if model in self._projected:
            return self._projected[model]
        fit, coordinates, means, variances = self.fit.alone(model), [], [], []
        with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
            for embedding, parts, level, coefficients in fit.processes:
                along, variance = parts.project(*embedding(self.rows), embedding.covariance.signals)
                coordinates.append(along)
                means.append(level[:, None] + coefficients @ along.T)
                variances.append(variance)
        mean = np.ascontiguousarray(np.concatenate(means)[fit.order].transpose(2, 0, 1))
        variance, packed = np.ascontiguousarray(np.concatenate(variances)[fit.order].T), fit.packed
        if not (variance < 1e200).all():
            raise_overflow(int(np.abs(self.rows.straight).max(axis=1, initial=0).argmax()))
        distances = np.vecdot(mean, mean)[:, :, None] + 1 - 2 * mean
        logs = np.log1p(distances / (variance * packed.squares)[:, :, None]) * -packed.power
        logs += (packed.log_weights - (mean.shape[2] - 1) / 2 * np.log(variance))[:, :, None]
        top = logs.max(axis=1)
        self._projected.clear()
        self._projected[model] = Projected(
            coordinates, mean, variance, top + np.log(np.exp(logs - top[:, None]).sum(1))
        )
        if model is None and self.watch is not None:
            self.watch(variance[:, 0])
        return self._projected[model]

    def probabilities(self, model: int | None) -> Floats:
        logs = self.fit.alone(model).calibrating_power * self._projection(model).log_evidence
        return np.asarray(softmax(logs, axis=1))

    def likeliest(self, model: int | None) -> Indices:
        return np.asarray(self._projection(model).log_evidence.argmax(axis=1))

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        packed = self.fit.alone(query.model).packed
        *projected, logs = self._projection(query.model)
        labels = np.array(grid.per_row(len(logs)), dtype=np.intp, order="C")
        # A rank that is only right about one threshold is no use for several.
        needed = query.needed(groups)[0] if len(query.alphas) == 1 else np.array(-1)
        asked = [np.broadcast_to(table, labels.shape) for table in (groups, needed)]
        given = _log_rivals(logs), labels, *asked, query.weights_at(packed.rows)
        return rank_labels(packed, *projected, *given, self.n_threads), None

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        if not self.fit.training.given.widen:
            return None
        return (grid.values == self.likeliest(query.model)[:, None]) * 1.0

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        assert grid is not None
        chosen = likeliest_labels(self.probabilities(model), alpha)
        labels = grid.per_row(len(chosen)).astype(np.intp)
        return sets_of_mask(np.take_along_axis(chosen, labels, axis=1), grid)


class OrderedRegression(Regression):
    def _fit(self) -> None:
        super()._fit()
        self.classes = np.asarray(self.training.given.classes)
        self.outcome = Outcome(True, classes=len(self.classes), names=tuple(cells_of(self.classes)))

    @functools.cached_property
    def cutpoints(self) -> Floats:
        """(C - 1,) such that the rows' left-out distributions give each class its own share."""
        y, mixture = self.training.y, self._deleted()

        def excess(cut: float, share: float) -> float:
            return float(mixture.tail(np.full(len(y), cut)).mean() - share)

        reach, shares = 100.0 * len(self.classes), np.bincount(y.astype(np.intp)).cumsum() / len(y)
        root = functools.partial(scipy.optimize.brentq, excess, -reach, reach, xtol=1e-9)
        return np.array([root(args=(share,)) for share in shares[:-1]])

    def chunk(self, *given: Any) -> "OrderedChunk":
        return OrderedChunk(self, *given)

    def explained(self, chunk: Any) -> Floats:
        return chunk.probabilities(None)

    def sampler(self, model: int | None) -> Callable[..., Floats]:
        return lambda chunk, levels, *_: draw_labels(chunk.probabilities(model)[:, None], levels)

    def left_out(self) -> LeftOut:
        mixture, y = self._deleted(), self.classes[self.training.y.astype(np.intp)]
        predicted = self.classes[self.cutpoints.searchsorted(mixture.median())]
        return LeftOut(log_scores=mixture.log_scores(self.score), y=y, predicted=predicted)


class OrderedChunk(RegressionChunk):
    def probabilities(self, model: int | None) -> Floats:
        rows, cuts = np.arange(len(self)), self.fit.alone(model).cutpoints
        asked = np.broadcast_to(cuts, (len(rows), len(cuts)))
        below = evaluate_mixture(self.mixture(model), rows, asked, False, self.n_threads)
        return np.maximum(np.diff(below, prepend=0, append=1), 0)

    def _label_at(self, model: int | None, level: float) -> Floats:
        quantiles = self.quantiles(model, [level])
        return np.asarray(self.fit.alone(model).cutpoints.searchsorted(quantiles), np.float64)

    def point(self, model: int | None) -> Floats:
        return self._label_at(model, 0.5)[:, 0]

    def ranks(self, grid: Grid, groups: Indices, query: Query) -> tuple[Indices, None]:
        """A label ranks as high as any that lies further from the set's heart."""
        every = replace(grid, values=np.arange(len(self.fit.classes), dtype=np.float64)[None])
        ranks = ExactChunk.ranks(self, every, groups, query)[0]
        rising = np.maximum.accumulate(ranks, axis=1)
        falling = np.maximum.accumulate(ranks[:, ::-1], axis=1)[:, ::-1]
        if query.side != "both":
            ranks = rising if query.side == "lower" else falling
        elif self.fit.training.given.widen:
            ranks = np.where(every.values < self._label_at(query.model, 0.5), rising, falling)
        else:
            ranks = np.minimum(rising, falling)
        return np.take_along_axis(ranks, grid.per_row(len(self)).astype(np.intp), axis=1), None

    def least_p_values(self, grid: Grid, query: Query) -> Floats | None:
        if not self.fit.training.given.widen:
            return None
        end = {"upper": 0, "lower": len(self.fit.classes) - 1}.get(query.side)
        heart = self._label_at(query.model, 0.5) if end is None else np.full((len(self), 1), end)
        return (grid.values == heart) * 1.0

    def credible(self, grid: Grid | None, model: int | None, alpha: float) -> PredictionSets:
        assert grid is not None
        lower, upper = (self._label_at(model, level) for level in (alpha / 2, 1 - alpha / 2))
        return sets_of_mask((lower <= grid.values) & (grid.values <= upper), grid)
