"""Lays fitted models out for the kernel, as they stand once one more row is fitted.

Let the new row have whitening w, errors e_J = w (z - mean) and e_P = w (z - prediction), and
leverages c_J and c_P under the training rows alone. With the gains

    g_J = (1 - shrinkage) / (1 + c_J),    g_P = shrinkage / (1 + c_P) or 0 if the rank rises,

and k_Ji, k_Pi the cross-leverages of training row i with it, the fit to all n + 1 rows has

    S = S_0 + g_J e_J^2 + g_P e_P^2
    r_i = r_0i - g_J k_Ji e_J - g_P k_Pi e_P        r_new = g_J e_J + g_P e_P
    h_i = h_0i - g_J k_Ji^2 - g_P k_Pi^2            h_new = 1 - g_J - g_P.

Model k's term in row i's score is its evidence times a Student-t density, which is proportional
to (S + r_i^2 / (1 + h_i))^-power / sqrt(1 + h_i), with power = (df + 1) / 2.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from cbma._input.arrays import Array, Floats, Indices, KernelArrays, aligned_zeros
from cbma.linear import _update
from cbma.linear._fit import Design, Fit

_LEAST_TIE_TOLERANCE, _GREATEST_TIE_TOLERANCE = 1e-9, 1e-6


@dataclass(frozen=True)
class PackedModels(KernelArrays):
    """Models are sorted by falling probability, and training rows by rising score."""

    rows: int
    power: float
    tolerance: float
    models: Array
    transforms: Array
    columns: Indices
    #: Each model's triangle, limits, effects and lift, flattened.
    values: Floats
    #: (D, padded rows)
    basis: Floats
    #: (tiles, padded rows, 4, models in a tile) residuals, leverages, whitening and Jacobians.
    training: Floats
    #: (4, padded rows) the same for one untransformed model; otherwise None.
    by_row: Floats | None


def _records(dtype: np.dtype, values: Sequence[Mapping[str, Any]]) -> Array:
    """The kernel's structs, filled by name."""
    return np.array([tuple(value[name] for name in dtype.names or ()) for value in values], dtype)


def padded(count: int) -> int:
    return -(-count // _update.PADDING) * _update.PADDING


def pack(
    design: Design, fits: Sequence[Fit], log_probs: Floats, log_priors: Floats
) -> PackedModels:
    rows = len(design.y)
    kept = [k for k in np.argsort(-log_probs, kind="stable") if log_priors[k] > -np.inf]
    responses = list({id(fits[k].response): fits[k].response for k in kept}.values())
    power = (fits[0].prior_terms(rows + 1).df + 1) / 2
    models, probs = np.zeros(len(kept), _update.MODEL_RECORD), softmax(log_probs[kept])
    tile = _update.TILE_MODELS
    training = aligned_zeros((-(-len(kept) // tile), padded(rows), 4, tile), np.float64)
    training[:, :, 3] = 1
    columns, values, scores = [], [], np.zeros(rows)
    column_start = value_start = 0

    for place, k in enumerate(kept):
        fit, factors = fits[k], fits[k].factors
        prior = fit.prior_terms(rows + 1)
        squares, w = fit.squares(prior.shrinkage), design.whitening[:, factors.variance]
        residuals, leverages = fit.residuals_and_leverages(design, prior.shrinkage)
        log_amplitudes = np.log(w) + fit.response.log_jacobian(design.y)
        amplitudes = np.exp(log_amplitudes - log_amplitudes.max())
        training[place // tile, :rows, :, place % tile].T[:] = residuals, leverages, w, amplitudes
        log_density = log_amplitudes - np.log(squares * (1 + leverages)) / 2
        log_density -= power * np.log1p(residuals**2 / (squares * (1 + leverages)))
        scores += probs[place] * np.exp(np.minimum(log_density, 700))

        record = {
            "shrinkage": prior.shrinkage,
            "inverse_total": fit.inverse_total,
            "mean": fit.mean,
            "squares": squares,
            "log_weight": log_priors[k] + fit.log_evidence(rows + 1) - np.log(squares) / 2,
            "log_rank_penalty": prior.log_rank_penalty,
            "log_amplitude": log_amplitudes.max(),
            "probability": probs[place],
            "jacobian_power": prior.jacobian_power,
            "rank": factors.rank,
            "width": len(factors.columns),
            "column_start": column_start,
            "value_start": value_start,
            "transform": next(t for t, known in enumerate(responses) if known is fit.response),
            "variance": factors.variance,
            "ridge": prior.log_rank_penalty == 0,
        }
        models[place] = _records(models.dtype, [record])[0]
        parts = factors.triangle.ravel(), factors.limits, fit.effects, factors.lift.ravel()
        columns.append(factors.columns)
        values.append(np.concatenate(parts))
        column_start, value_start = column_start + len(columns[-1]), value_start + len(values[-1])

    models["log_weight"] -= models["log_weight"].max()
    order = np.argsort(scores, kind="stable")
    for block in training:
        block[:rows] = block[order]
    basis = aligned_zeros((design.basis.shape[1], padded(rows)), np.float64)
    basis[:, :rows] = design.basis[order].T
    rounding = 4 * np.finfo(np.float64).eps * max(fits[k].factors.condition for k in kept)
    return PackedModels(
        rows=rows,
        power=power,
        tolerance=float(np.clip(rounding, _LEAST_TIE_TOLERANCE, _GREATEST_TIE_TOLERANCE)),
        models=models,
        transforms=_records(_update.TRANSFORM_RECORD, [vars(response) for response in responses]),
        # A spare entry gives even a model with no columns an address.
        columns=np.concatenate([*columns, [0]]).astype(np.intp),
        values=np.concatenate([*values, [0]]),
        basis=basis,
        training=training,
        by_row=training[0, :, :, 0].T.copy() if len(kept) == 1 and responses[0].is_plain else None,
    )
