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
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from cbma._input.arrays import Floats, Indices, aligned_zeros
from cbma.linear import _layout, _rank_one
from cbma.linear._fit import Design, Fits
from cbma.linear._floor import Floor
from cbma.linear._packing import (
    GREATEST_TIE_TOLERANCE,
    SORTING_MODELS,
    LinearFits,
    PackedModels,
    RowOrder,
    log_headrooms,
    log_peaks,
    pack_models,
    records,
    row_stride,
)
from cbma.linear._priors import GPrior
from cbma.linear._transforms import Response

_EPSILON = float(np.finfo(np.float64).eps)


def _fields(
    batch: Fits, rows: int, powers: tuple[float, float], log_priors: Floats
) -> dict[str, Any]:
    prior, factors = batch.prior_terms(rows + 1), batch.factors
    return {
        "position": batch.positions,
        "squares": batch.squares(prior.shrinkage),
        "log_weight": log_priors[batch.positions] + batch.log_evidence(prior, *powers),
        "variance": batch.variance,
        "shrinkage": prior.shrinkage,
        "inverse_total": batch.inverse_total,
        "mean": batch.mean,
        "log_rank_penalty": prior.log_rank_penalty,
        "rank": factors.rank,
        "width": factors.columns.shape[1],
    }


def _values(batch: Fits) -> Floats:
    parts = batch.factors.triangle, batch.factors.limits, batch.effects, batch.lift
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def _sort_rows(
    design: Design,
    best: Sequence[Fits],
    score: str,
    power: float,
    groups: Indices,
    log_probs: Floats,
) -> RowOrder:
    shrinkage = best[0].prior_terms(len(design.y) + 1).shrinkage
    residuals, complements = map(
        np.vstack, zip(*(fit.fit_to_rows(design, shrinkage) for fit in best), strict=True)
    )
    logs = [
        np.log(design.whitening[:, f.variance]) + f.response.log_jacobian(design.y) for f in best
    ]
    fits = {"residual": residuals, "complement": complements, "log_jacobian": np.array(logs)}
    squares = np.concatenate([fit.squares(shrinkage) for fit in best])
    return RowOrder.of(score, power, groups, log_probs, squares, fits)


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
    score: str,
    floor: Floor,
    groups: Indices,
    n_threads: int,
) -> PackedModels:
    """``log_probs`` and ``log_priors`` are indexed by the models' positions."""
    rows, first, in_sample = len(design.y), batches[0], score == "posterior"
    df = first.prior_terms(rows + 1).df
    powers = (df + 1 if in_sample else df - 1) / 2, first.jacobian_power(rows + in_sample)
    sizes, parts = [len(batch.positions) for batch in batches], [_values(b) for b in batches]
    by_batch = [_fields(batch, rows, powers, log_priors) for batch in batches]
    models = {
        name: np.concatenate([np.full(n, f[name]) for f, n in zip(by_batch, sizes, strict=True)])
        for name in by_batch[0]
    }
    lengths = np.repeat([part.shape[1] for part in parts], sizes)
    models |= {
        "batch": np.repeat(np.arange(len(batches)), sizes),
        "member": np.concatenate([np.arange(size) for size in sizes]),
        "value_start": np.cumsum(lengths) - lengths,
        "column_start": np.cumsum(models["width"]) - models["width"],
    }
    kept = np.lexsort((models["position"], -log_probs[models["position"]]))
    kept = kept[models["log_weight"][kept] > -np.inf]
    models = {name: values[kept] for name, values in models.items()}
    log_probs = log_probs[models["position"]]
    models["probability"] = softmax(log_probs)
    models["log_weight"] -= models["log_weight"].max()

    places: dict[int, int] = {}
    responses: list[Response] = []
    for batch in dict.fromkeys(models["batch"].tolist()):
        if id(response := batches[batch].response) not in places:
            places[id(response)] = len(responses)
            responses.append(response)
    models["transform"] = np.array([places.get(id(b.response), 0) for b in batches])[
        models["batch"]
    ]
    likeliest = list(zip(models["batch"], models["member"], strict=True))[:SORTING_MODELS]
    best = [batches[batch].take([member]) for batch, member in likeliest]
    order = _sort_rows(design, best, score, powers[0], groups, log_probs[:SORTING_MODELS])

    # A row's term has its own whitening and Jacobian under the paper's score, and lacks them else.
    log_w = np.log(design.whitening.T)
    log_jacobians = np.array([response.log_jacobian(design.y) for response in responses])[:, None]
    logs = log_w + log_jacobians if in_sample else -log_w - powers[1] * log_jacobians
    logs = logs.reshape(-1, rows)
    kind = models["transform"] * len(log_w) + models["variance"]
    models["log_amplitude"] = logs.max(axis=1)[kind]
    starts = {"most_residual": 0, "most_deleted_square": 0, "least_complement": 1}
    bounds = {
        "most_whitening": design.whitening.max(axis=0)[models["variance"]],
        "least_amplitude": np.exp(-np.ptp(logs, axis=1))[kind],
    }
    linear = LinearFits(
        records=records(_layout.LINEAR_RECORD, len(kept), models | starts | bounds),
        # A spare entry gives even a model with no columns an address.
        columns=np.concatenate([*(b.factors.columns.ravel() for b in batches), [0]], dtype=np.intp),
        values=np.concatenate([*(part.ravel() for part in parts), [0]]),
        basis=_by_row(design.basis.T, order),
        responses=_by_row([response.forward(design.y) for response in responses], order),
        whitening=_by_row(design.whitening.T, order),
        log_amplitudes=_by_row(logs, order),
        ridge=not isinstance(first.prior, GPrior),
    )
    rounding = 4 * _EPSILON * max(batch.factors.condition for batch in batches)
    unknown = {"log_peak": np.inf, "log_rest": np.inf}
    packed = pack_models(
        score, powers, rounding, models | unknown, responses, floor, design.y, order, linear
    )
    _rank_one.find_extremes(packed, n_threads)
    packed = _with_bounds(packed, linear, log_headrooms(responses, floor, powers[1], score))
    if len(kept) > 1 or floor.value or score == "tail":
        return packed
    _rank_one.fill_tile(packed, 0)
    by_row = packed.training.planes[0, :, :, 0].T.copy()
    by_row[_layout.PLANES["amplitude"], rows:] = in_sample
    return replace(packed, by_row=by_row)


def _with_bounds(packed: PackedModels, linear: LinearFits, headrooms: Floats) -> PackedModels:
    """Fills in what follows from each model's extremes over the training rows."""
    models, least = packed.models, linear.records["least_complement"]
    if packed.score == "posterior":
        linear.records["least_amplitude"] /= np.sqrt(2 - least)
        return packed
    most_deleted = linear.records["most_deleted_square"]
    models["log_peak"] = log_peaks(models, packed.power, most_deleted, least)
    if packed.score == "loo":
        most = models["log_peak"] + headrooms[models["transform"]]
        models["log_rest"] = np.logaddexp.accumulate(most[::-1])[::-1]
    # A complement is a difference from 1, and a score goes with its power.
    rounding = min(
        16 * _EPSILON * packed.power / max(least.min(), _EPSILON), GREATEST_TIE_TOLERANCE
    )
    return replace(packed, tolerance=max(packed.tolerance, rounding))
