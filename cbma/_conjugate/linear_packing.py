"""Lays linear models out for the kernel.

Let the new row have whitening w, errors e_J = w (z - mean) and e_P = w (z - prediction), and
leverages c_J and c_P under the training rows alone. With the gains

    g_J = (1 - shrinkage) / (1 + c_J),    g_P = shrinkage / (1 + c_P) or 0 if the rank rises,

and k_Ji, k_Pi the cross-leverages of training row i with it, the fit to all n + 1 rows has

    S = S_0 + g_J e_J^2 + g_P e_P^2
    r_i = r_0i - g_J k_Ji e_J - g_P k_Pi e_P        r_new = g_J e_J + g_P e_P
    a_i = a_0i + g_J k_Ji^2 + g_P k_Pi^2            a_new = g_J + g_P.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

import cbma._exact_engine.layout as layout
from cbma._conjugate.linear_fit import Design, Fits, GPrior
from cbma._conjugate.packing import (
    GREATEST_TIE_TOLERANCE,
    SORTING_MODELS,
    ByModel,
    ModelTerms,
    RowFits,
    RowOrder,
    as_structs,
    log_deletion_gains,
    log_headrooms,
    pack_models,
)
from cbma._conjugate.transforms import Floor, Response
from cbma._exact_engine.packed import LinearFits, PackedModels, row_stride
from cbma._exact_engine.rank_one import fill_tile, find_extremes
from cbma._input.arrays import Floats, Indices, aligned_zeros
from cbma._input.choices import Score

_EPSILON = float(np.finfo(np.float64).eps)
# The closed form passes over every row, so past this many the search of the tree is quicker.
_MOST_CLOSED_FORM_ROWS = 3000


@dataclass(frozen=True)
class _LinearTerms(ByModel):
    """(K,) arrays. The priors' terms are those for n + 1 rows."""

    #: Where a model is among all those given; and which batch has it, and where.
    position: Indices
    batch: Indices
    member: Indices
    #: As in ``ModelTerms``.
    squares: Floats
    log_weight: Floats
    variance: Indices
    #: As in ``Fits`` and ``PriorTerms``.
    shrinkage: Floats
    inverse_total: Floats
    mean: Floats
    log_rank_penalty: Floats
    #: Of its design: the rank and the number of columns.
    rank: Indices
    width: Indices
    #: Where it starts in the ``values`` and ``columns`` of ``LinearFits``.
    value_start: Indices
    column_start: Indices

    @classmethod
    def of(
        cls, batches: Sequence[Fits], rows: int, powers: tuple[float, float], log_priors: Floats
    ) -> "_LinearTerms":
        parts, values, columns = [], 0, 0
        for index, batch in enumerate(batches):
            prior, (count, width) = batch.prior_terms(rows + 1), batch.factors.columns.shape
            members, rank = np.arange(count), batch.factors.rank
            length = rank * (width + 1 + batch.lift.shape[1]) + width
            parts.append(
                cls(
                    position=batch.positions,
                    batch=np.full(count, index),
                    member=members,
                    squares=batch.squares(prior.shrinkage),
                    log_weight=log_priors[batch.positions] + batch.log_evidence(prior, *powers),
                    variance=np.full(count, batch.variance),
                    shrinkage=np.full(count, prior.shrinkage),
                    inverse_total=np.full(count, batch.inverse_total),
                    mean=np.full(count, batch.mean),
                    log_rank_penalty=np.full(count, prior.log_rank_penalty),
                    rank=np.full(count, rank),
                    width=np.full(count, width),
                    value_start=values + length * members,
                    column_start=columns + width * members,
                )
            )
            values, columns = values + length * count, columns + width * count
        return cls.concatenate(parts)


@dataclass(frozen=True)
class _Extremes:
    """Each model's, over the training rows. ``find_extremes`` fills in the last three."""

    most_whitening: Floats
    #: Over the greatest.
    least_amplitude: Floats
    most_residual: float = 0
    #: r^2 / a
    most_deleted_square: float = 0
    least_complement: float = 1


def _values(batch: Fits) -> Floats:
    parts = batch.factors.triangle, batch.factors.limits, batch.effects, batch.lift
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def _sort_rows(
    design: Design,
    best: Sequence[Fits],
    score: Score,
    power: float,
    groups: Indices,
    log_probs: Floats,
    for_tree: bool,
) -> RowOrder:
    shrinkage = best[0].prior_terms(len(design.y) + 1).shrinkage
    residuals, complements = map(
        np.vstack, zip(*(fit.fit_to_rows(design, shrinkage) for fit in best), strict=True)
    )
    logs = [
        np.log(design.whitening[:, f.variance]) + f.response.log_jacobian(design.y) for f in best
    ]
    squares = np.concatenate([fit.squares(shrinkage) for fit in best])
    fits = RowFits(log_probs, squares, residuals, complements, np.array(logs))
    return RowOrder.of(score, power, groups, fits, for_tree)


def _by_row(table: Any, order: RowOrder) -> Floats:
    """(any, n) in the kernel's order, padded."""
    result = aligned_zeros((len(table), row_stride(len(order.rows))), np.float64)
    result[:, : len(order.rows)] = np.asarray(table)[:, order.rows]
    return result


def pack_linear(
    design: Design,
    batches: Sequence[Fits],
    log_probs: Floats,
    log_priors: Floats,
    score: Score,
    floor: Floor,
    groups: Indices,
    n_threads: int,
) -> PackedModels:
    """``log_probs`` and ``log_priors`` are indexed by the models' positions."""
    rows, first, in_sample = len(design.y), batches[0], score.in_sample
    df = first.prior_terms(rows + 1).df
    powers = score.power(df), first.jacobian_power(rows + in_sample)
    models = _LinearTerms.of(batches, rows, powers, log_priors)
    kept = np.lexsort((models.position, -log_probs[models.position]))
    models = models.take(kept[models.log_weight[kept] > -np.inf])
    log_probs, count = log_probs[models.position], len(models.position)

    places: dict[int, int] = {}
    responses: list[Response] = []
    for batch in dict.fromkeys(models.batch.tolist()):
        if id(response := batches[batch].response) not in places:
            places[id(response)] = len(responses)
            responses.append(response)
    transforms = np.array([places.get(id(b.response), 0) for b in batches])[models.batch]
    likeliest = list(zip(models.batch, models.member, strict=True))[:SORTING_MODELS]
    best = [batches[batch].take([member]) for batch, member in likeliest]
    for_tree = count > 1 or floor.value > 0 or score.by_tails or rows > _MOST_CLOSED_FORM_ROWS
    order = _sort_rows(design, best, score, powers[0], groups, log_probs[:SORTING_MODELS], for_tree)

    # A row's term has its own whitening and Jacobian under the paper's score, and lacks them else.
    log_w = np.log(design.whitening.T)
    log_jacobians = np.array([response.log_jacobian(design.y) for response in responses])[:, None]
    logs = log_w + log_jacobians if in_sample else -log_w - powers[1] * log_jacobians
    logs = logs.reshape(-1, rows)
    kind = transforms * len(log_w) + models.variance
    terms = ModelTerms(
        squares=models.squares,
        log_weight=models.log_weight - models.log_weight.max(),
        log_amplitude=logs.max(axis=1)[kind],
        log_least_amplitude=-np.ptp(logs, axis=1)[kind],
        log_peak=np.full(count, np.inf),
        log_remainder=np.full(count, np.inf),
        probability=softmax(log_probs),
        transform=transforms,
        variance=models.variance,
    )
    extremes = _Extremes(
        design.whitening.max(axis=0)[models.variance], np.exp(terms.log_least_amplitude)
    )
    linear = LinearFits(
        records=as_structs(layout.LINEAR_RECORD, count, models, extremes),
        # A spare entry gives even a model with no columns an address.
        columns=np.concatenate([*(b.factors.columns.ravel() for b in batches), [0]], dtype=np.intp),
        values=np.concatenate([*(_values(batch).ravel() for batch in batches), [0]]),
        basis=_by_row(design.basis.T, order),
        responses=_by_row([response.forward(design.y) for response in responses], order),
        whitening=_by_row(design.whitening.T, order),
        log_amplitudes=_by_row(logs, order),
        ridge=not isinstance(first.prior, GPrior),
    )
    rounding = 4 * _EPSILON * max(batch.factors.condition for batch in batches)
    packed = pack_models(score, powers, rounding, terms, responses, floor, design.y, order, linear)
    find_extremes(packed, n_threads)
    packed = _with_bounds(packed, linear, log_headrooms(responses, floor, powers[1], score))
    if for_tree:
        return packed
    fill_tile(packed, 0)
    by_row = packed.training.planes[0, :, :, 0].T.copy()
    by_row[layout.PLANES["amplitude"], rows:] = in_sample
    return replace(packed, by_row=by_row)


def _with_bounds(packed: PackedModels, linear: LinearFits, headrooms: Floats) -> PackedModels:
    """Fills in what follows from each model's extremes over the training rows."""
    models, least = packed.models, linear.records["least_complement"]
    if packed.score.in_sample:
        linear.records["least_amplitude"] /= np.sqrt(2 - least)
        return packed
    most_deleted = linear.records["most_deleted_square"] / models["squares"]
    gains = log_deletion_gains(packed.power, most_deleted, least)
    models["log_peak"] = models["log_weight"] + models["log_amplitude"] + gains
    if packed.score.sums_evidences:
        most = models["log_peak"] + headrooms[models["transform"]]
        models["log_remainder"] = np.logaddexp.accumulate(most[::-1])[::-1]
    # A complement is a difference from 1, and a score goes with its power.
    rounding = min(
        16 * _EPSILON * packed.power / max(least.min(), _EPSILON), GREATEST_TIE_TOLERANCE
    )
    return replace(packed, tolerance=max(packed.tolerance, rounding))
