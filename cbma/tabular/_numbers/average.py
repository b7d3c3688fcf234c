"""Averages from_data's models, and lays out for the kernel those that the sieve keeps."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from cbma._conjugate.clusters import by_cluster
from cbma._conjugate.decomposition import Decomposition
from cbma._conjugate.left_out import Deletions, LeftOutMixture
from cbma._conjugate.packing import (
    GREATEST_TIE_TOLERANCE,
    ModelTerms,
    RowFits,
    RowOrder,
    lay_out_smoothers,
    pack_models,
)
from cbma._conjugate.student import tail_terms
from cbma._conjugate.transforms import Response
from cbma._exact_engine import layout
from cbma._exact_engine.packed import PackedModels, Smoothers, StudentMixture, padded
from cbma._exact_engine.rests import tree_of
from cbma._input.arrays import Floats, Indices, row_blocks
from cbma._runtime.memory import require_memory
from cbma._scores import Score
from cbma.tabular._embedding import Embedding
from cbma.tabular._learning.covariance import LearnedEmbedding
from cbma.tabular._numbers.sieve import Contenders, Sifted
from cbma.tabular._space import Space

# The training rows are sorted by their scores under this many models.
_SORTING_MODELS = 64
# The predictive distribution leaves out the lightest models, up to this much probability.
_LEFT_OUT = 1e-7
# The search reaches most rows under the models that have this much probability.
_SHIFTED, _SHIFTED_FOR_TAILS = 1e-3, 1e-6
# It reaches few of more training rows than this. On public tables, the product was no slower at
# 5,000 rows and at 10,000, and no quicker at 20,000.
_SHIFTED_ROWS = 10_000
# A basis in float32 speeds the search. Past 200 MB, it is not worth its memory.
_MOST_FLOAT_CELLS = 5e7


@dataclass(frozen=True)
class Process:
    """The models kept of one covariance."""

    embedding: Embedding | LearnedEmbedding
    parts: Decomposition
    #: The strengths of signal that they have, each of which makes one smoother.
    signals: Floats
    smoothers: Smoothers
    #: Where those are, counting through all the covariances.
    smoother_places: slice
    #: For each model, its place among all that are kept, its mean and its coefficients.
    places: Indices
    means: Floats
    coefficients: Floats


@dataclass(frozen=True)
class ProcessAverage:
    processes: tuple[Process, ...]
    #: For each model kept, its smoother, counted through all the covariances.
    smoother_of: Indices
    #: For each smoother, its place in the order that the models first use them.
    turns: Indices
    responses: list[Response]
    packed: PackedModels
    #: How many of the first turns get every row's shift from one matrix product.
    shifted: int

    @functools.cached_property
    def predicting(self) -> tuple[Indices, StudentMixture]:
        """The models of the predictive distribution, by response; and that, for no rows."""
        records, df = self.packed.models, len(self.processes[0].parts.whitening) - 1
        count = np.cumsum(records["probability"]).searchsorted(1 - _LEFT_OUT) + 1
        models = np.argsort(records["transform"][:count], kind="stable")
        used, starts = np.unique(records["transform"][models], return_index=True)
        probs, none = records["probability"][models], np.empty((len(models), 0))
        by_response = self.packed.transforms[used], np.append(starts, len(models))
        law = StudentMixture(df, tail_terms(df / 2), *by_response, probs / probs.sum(), none, none)
        return models, law

    def left_out(self, y: Floats) -> LeftOutMixture:
        """``y`` is that of the rows that were fitted."""
        packed, n, deletions = self.packed, len(y), []
        places, powers = np.argsort(packed.data_rows), (1 - 1 / n, 1 - 1 / (n - 1))
        for process in self.processes:
            transforms = packed.models["transform"][process.places]
            for transform in np.unique(transforms).tolist():
                own = process.places[transforms == transform]
                tiles, lanes = np.divmod(own[:, None], layout.TILE_MODELS)
                residuals, complements = (
                    packed.training.planes[tiles, places, layout.PLANES[name], lanes]
                    for name in ("residual", "complement")
                )
                fitted = residuals, complements, process.parts.whitening
                given = packed.models["log_weight"][own], packed.models["squares"][own], fitted
                deletions.append(Deletions.of(self.responses[transform], y, *given, n - 1, powers))
        return LeftOutMixture(deletions, y, n - 1)


def _by_cluster(sifted: Sifted, clusters: Indices) -> Contenders:
    """The models, with each row as the other clusters predict it."""
    models = sifted.models
    residuals, complements = np.empty((2, len(sifted.owners), len(clusters)))
    for owner, signal in set(zip(sifted.owners.tolist(), models.signal.tolist(), strict=True)):
        fit, own = sifted.fits[owner], (sifted.owners == owner) & (models.signal == signal)
        assert fit.parts is not None
        given = (
            fit.embedding.covariance.signals[signal],
            models.residuals[own],
            models.complements[own][0],
        )
        residuals[own], complements[own] = by_cluster(fit.parts, *given, clusters)
    gains = sifted.sieve.log_gains(residuals, complements, models.squares)
    peaks = models.log_weight + models.log_amplitude + gains
    return replace(models, residuals=residuals, complements=complements, log_peak=peaks)


def _pack(
    sifted: Sifted, models: Contenders, score: Score, groups: Indices
) -> tuple[PackedModels, list[Response], RowOrder]:
    sieve = sifted.sieve
    scored = sieve.scored(models.residuals, models.complements, models.squares)
    models = replace(models, residuals=scored)
    responses, (power, jacobian_power) = sieve.responses, sieve.powers
    log_w = np.log(sifted.whitening)[sifted.owners]
    log_jacobians = responses.log_jacobians[models.response]
    top, used = models.log_weight[0], list(dict.fromkeys(models.response.tolist()))
    most = models.log_peak - top + sieve.headrooms[models.response]
    unknown = np.full(len(most), np.inf)
    amplitudes = -log_w - jacobian_power * log_jacobians - models.log_amplitude[:, None]
    terms = ModelTerms(
        squares=models.squares,
        log_weight=models.log_weight - top,
        log_amplitude=models.log_amplitude,
        log_least_amplitude=amplitudes.min(axis=1),
        log_peak=models.log_peak - top,
        log_rest=np.logaddexp.accumulate(most[::-1])[::-1] if score.sums_evidences else unknown,
        probability=softmax(models.log_weight - top),
        transform=np.array([used.index(t) for t in models.response.tolist()]),
        variance=sifted.owners + 1,
    )
    few = slice(_SORTING_MODELS)
    best, logs = models.take(few), log_w[few] + log_jacobians[few]
    fits = RowFits(best.log_weight - top, best.squares, best.residuals, best.complements, logs)
    order, kept = RowOrder.of(score, power, groups, fits), [responses.responses[t] for t in used]
    packed = pack_models(
        score,
        sieve.powers,
        GREATEST_TIE_TOLERANCE,
        terms,
        kept,
        responses.floor,
        responses.y,
        order,
    )
    planes = {
        layout.PLANES["residual"]: models.residuals,
        layout.PLANES["complement"]: models.complements,
        layout.PLANES["amplitude"]: amplitudes,
    }
    tiles = len(packed.training.planes)
    # The lanes past the last model repeat it.
    lanes = np.minimum(np.arange(tiles * layout.TILE_MODELS), len(most) - 1).reshape(tiles, -1)
    for run in row_blocks(tiles, layout.TILE_MODELS * packed.rows, 1):
        for plane, values in planes.items():
            table = values[lanes[run]].take(order.rows, axis=2)
            packed.training.planes[run, : packed.rows, plane] = table.transpose(0, 2, 1)
    packed.training.planes[:, :, layout.PLANES["whitening"]] = 1
    packed.training.filled[:] = 1
    return packed, kept, order


def _shifted_turns(packed: PackedModels, turn_of: Indices, parts: Decomposition) -> int:
    """A matrix product costs less than a sum for each row that a search reaches, unless it reaches
    few of them. ``turn_of`` has each model's."""
    if packed.rows > _SHIFTED_ROWS and not parts.cancels:
        return 0
    probs = packed.models["probability"]
    least = min(_SHIFTED_FOR_TAILS if packed.score.by_tails else _SHIFTED, probs[0])
    return int(turn_of[probs >= least].max()) + 1


def pack_average(sifted: Sifted, space: Space) -> ProcessAverage:
    """Empties ``sifted.fits``."""
    models, fits, owners, count = sifted.models, sifted.fits, sifted.owners, len(sifted.owners)
    groups = space.groups.codes[space.kept]
    require_memory(
        8.0 * 16 * padded(len(groups)) * padded(count),
        f"Averaging the {count:,} models of {len(groups):,} rows that matter",
        "Use fewer rows.",
    )
    if space.clusters is not None:
        models = _by_cluster(sifted, space.clusters[space.kept])
    packed, responses, order = _pack(sifted, models, space.score, groups)
    processes, smoother_of, first = [], np.empty(count, dtype=np.intp), 0
    for owner in range(len(fits)):
        # Popped, so that each basis is freed as soon as the kernel has its copy.
        fit, places = fits.pop(0), np.flatnonzero(owners == owner)
        assert fit.parts is not None
        strengths, which = np.unique(models.signal[places], return_inverse=True)
        smoother_of[places], first = first + which, first + len(strengths)
        signals = fit.embedding.covariance.signals[strengths]
        is_small = fit.parts.basis.size <= _MOST_FLOAT_CELLS or len(groups) <= _SHIFTED_ROWS
        in_floats = is_small and not fit.parts.cancels
        processes.append(
            Process(
                fit.embedding,
                fit.parts.for_new_rows(),
                signals,
                lay_out_smoothers(fit.parts, signals, order.rows, in_floats),
                slice(first - len(strengths), first),
                places,
                models.mean[places],
                fit.coefficients[sifted.members[places]],
            )
        )
    turns = np.unique(smoother_of, return_index=True)[1].argsort().argsort()
    shifted = _shifted_turns(packed, turns[smoother_of], processes[0].parts)
    tree_of(packed, "both")
    return ProcessAverage(tuple(processes), smoother_of, turns, responses, packed, shifted)
