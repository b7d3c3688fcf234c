"""Lays fitted models out for the kernel, as they stand once one more row is fitted.

Every model has a hat matrix H, residuals r = (I - H) z, complements a = 1 - diag H and a sum of
squares S. With a new row added, r is linear in the candidate's z, S is quadratic in it, and a does
not depend on it. With nu degrees of freedom, model k's term in row i's score is proportional to

    the paper's:    evidence (S + r_i^2 / (2 - a_i))^-power / sqrt(S (2 - a_i))
    leave-one-out:  (S - r_i^2 / a_i)^-power / sqrt(a_i)

The power is (nu + 1) / 2 in the first, and (nu - 1) / 2 in the second. That one is the model's
evidence without row i, which is also its weight in the tail score.

R(x) / v is close to a polynomial in v = 1 / (1 + c x), as the normal's Mills ratio is.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.polynomial import chebyshev, laguerre
from scipy.special import betaincc, betaln, logsumexp

import cbma._exact_engine.layout as layout
from cbma._conjugate.decomposition import Decomposition
from cbma._conjugate.transforms import Floor, Response
from cbma._exact_engine.layout import FLOAT_TAIL_COEFFICIENTS, TAIL_COEFFICIENTS
from cbma._exact_engine.packed import (
    LinearFits,
    PackedModels,
    SideOrder,
    Smoothers,
    TrainingPlanes,
    padded,
    row_stride,
)
from cbma._input.arrays import Array, Floats, Indices, aligned_zeros, frozen
from cbma._input.choices import Score

LEAST_TIE_TOLERANCE, GREATEST_TIE_TOLERANCE = 1e-9, 1e-6
#: The training rows are sorted by their scores under this many models.
SORTING_MODELS = 4


class ByModel:
    """The base of such a dataclass."""

    def take(self, models: Any) -> Self:
        return type(self)(*(field[models] for field in vars(self).values()))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))


def as_structs(dtype: np.dtype, count: int, *records: object) -> Array:
    """A kernel's structs, each field filled from the record that has one of its name."""
    fields = {name: value for record in records for name, value in vars(record).items()}
    table = np.empty(count, dtype)
    for name in dtype.names or ():
        table[name] = fields[name]
    return table


@dataclass(frozen=True)
class ModelTerms(ByModel):
    """What the kernels know of any conjugate model: (K,) arrays, by falling weight."""

    #: S, for the training rows.
    squares: Floats
    #: The log of the model's prior and evidence, over the greatest.
    log_weight: Floats
    #: The log of the most that a training row's whitening and Jacobian multiply its term by.
    log_amplitude: Floats
    #: The log of the least, over that most.
    log_least_amplitude: Floats
    #: Logs of bounds on this model's leave-one-out term in any row's score, and on the sum of the
    #: terms from this model on. Infinite where unknown.
    log_peak: Floats
    log_remainder: Floats
    #: Given the training rows.
    probability: Floats
    #: Its position among the responses, and among the variance functions, where 0 is even noise.
    transform: Indices
    variance: Indices


@dataclass(frozen=True)
class RowFits:
    """How the few likeliest models fit each training row."""

    #: (models,) up to a constant.
    log_probs: Floats
    squares: Floats
    #: (models, n) r, a, and the log of each row's whitening times its Jacobian.
    residuals: Floats
    complements: Floats
    log_jacobians: Floats


def _in_bands(scores: Floats, heights: Floats, groups: Indices) -> Floats:
    """A key that sorts by score into bands, and within each by height.

    Under the paper's score a node bounds its rows' heights and residuals apart. Rows of one score
    can differ widely in both, and a node of those would settle nothing.
    """
    size = int(len(scores) ** 0.6 / 2) + 1
    if heights.std() < 2 * size / len(scores):
        return scores
    bands = np.lexsort((scores, groups)).argsort() // size
    # Up one band and down the next, since a node may straddle the two.
    order = np.lexsort((np.where(bands % 2, heights, -heights), bands))
    return order.argsort().astype(np.float64)


@dataclass(frozen=True)
class RowOrder:
    """The training rows by group and then by rising score, which only helps the search's speed."""

    #: Which row of the data each place holds.
    rows: Indices
    group_starts: Indices
    #: For each side of a set.
    orders: dict[str, SideOrder]

    @classmethod
    def of(
        cls, score: Score, power: float, groups: Indices, fits: RowFits, for_tree: bool = True
    ) -> "RowOrder":
        residuals, squares = fits.residuals, fits.squares
        complements = np.maximum(fits.complements, 1e-16)
        spread = squares[:, None] * (2 - complements if score.in_sample else complements)
        log_probs = (fits.log_probs - logsumexp(fits.log_probs))[:, None]
        scaled = residuals / np.sqrt(spread)
        signed = (np.exp(log_probs) * scaled).sum(axis=0)
        if score.by_tails:
            keys = {"both": -np.abs(signed), "upper": -signed, "lower": signed}
        elif score.in_sample:
            logs = fits.log_jacobians - np.log(spread) / 2 - power * np.log1p(np.square(scaled))
            key = np.logaddexp.reduce(log_probs + logs, axis=0)
            heights = fits.log_jacobians[log_probs.argmax()]
            keys = {"both": _in_bands(key, heights, groups) if for_tree else key}
        else:
            logs = fits.log_jacobians + np.log(complements / squares[:, None]) / 2
            logs += power * np.log(np.maximum(1 - np.square(scaled), 1e-16))
            keys = {"both": -np.logaddexp.reduce(log_probs - logs, axis=0)}
        rows = np.lexsort((keys["both"], groups))
        orders = {
            side: SideOrder(
                np.lexsort((key[rows], groups[rows])),
                np.where((signed[rows] < 0) & (side == "both"), -1.0, 1.0),
            )
            for side, key in keys.items()
        }
        return cls(rows, np.r_[0, np.cumsum(np.bincount(groups))], orders)


def pack_models(
    score: Score,
    powers: tuple[float, float],
    rounding: float,
    models: ModelTerms,
    responses: Sequence[Response],
    floor: Floor,
    y: Floats,
    order: RowOrder,
    linear: LinearFits | None = None,
) -> PackedModels:
    """``powers`` are those of S and the Jacobians, and ``rounding`` a score's relative error."""
    count, stride = len(models.squares), row_stride(len(y))
    kinds = floor.row_kinds(y[order.rows])
    return PackedModels(
        score=score,
        rows=len(y),
        power=powers[0],
        jacobian_power=powers[1],
        tolerance=float(np.clip(rounding, LEAST_TIE_TOLERANCE, GREATEST_TIE_TOLERANCE)),
        models=as_structs(layout.MODEL_RECORD, count, models),
        transforms=np.concatenate([as_structs(layout.RESPONSE_RECORD, 1, r) for r in responses]),
        floor=as_structs(layout.FLOOR_RECORD, 1, floor),
        row_kinds=kinds,
        kinds=len(layout.KINDS) if kinds.any() else 1,
        data_rows=order.rows,
        group_starts=order.group_starts,
        orders=order.orders,
        tail_terms=tail_terms(powers[0]) if score.by_tails else np.zeros(1),
        training=TrainingPlanes(count, stride),
        basis=np.empty((0, stride)) if linear is None else linear.basis,
        linear=linear,
    )


def log_deletion_gains(
    power: float, most_deleted_share: Floats, least_complement: Floats
) -> Floats:
    """For each model, the most that leaving a training row out can raise its evidence, for any new
    x and z. ``most_deleted_share`` is the greatest r_i^2 / (a_i S).

    A new row can only raise a complement, and the sum of squares without a training row. The bound
    leaves out the rows' whitenings and Jacobians.
    """
    left = np.maximum(1 - most_deleted_share - 1e-12, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(-power * np.log(left) - np.log(np.maximum(least_complement, 0)) / 2)


def log_headrooms(
    responses: Sequence[Response], floor: Floor, jacobian_power: float, score: Score
) -> Floats:
    """For each response, the most that a candidate's Jacobian and the floor add to such a term."""
    steepest = np.array([floor.fraction * floor.least])
    return np.array(
        [
            jacobian_power * response.log_jacobian(steepest).item()
            + floor.log_headroom(response.power, jacobian_power, score)
            for response in responses
        ]
    )


def basis_room(rows: int, columns: int, floats: bool = False) -> Floats:
    """For w and a basis. The vector routines take float32 sixteen at a time, and float64 alone
    thirty-two."""
    stride = padded(1 + columns) if floats else 2 * padded(columns // 2 + 1)
    return aligned_zeros((rows, stride), np.float64)


def lay_out_smoothers(
    parts: Decomposition, signals: Floats, order: Indices, floats: bool
) -> Smoothers:
    """For the training rows in this order, and in float32 too where ``floats``. It uses up any
    ``room`` that the parts have."""
    w, rows, width = parts.whitening, len(order), 1 + parts.basis.shape[1]
    basis = basis_room(rows, width - 1, floats) if parts.room is None else parts.room
    # A few columns at a time, since the room may be that of the basis itself.
    for start in range(0, width - 1, 32):
        columns = parts.basis[order, start : start + 32]
        basis[:, 1 + start :][:, : columns.shape[1]] = columns
    gains = aligned_zeros((len(signals), basis.shape[1]), np.float64)
    basis[:, 0] = w[order]
    gains[:, 0], gains[:, 1:width] = 1 / (w @ w), parts.gains(signals)
    float_basis = aligned_zeros((rows * floats, basis.shape[1]), np.float32)
    float_basis[:] = basis[: len(float_basis)]
    return Smoothers(basis, float_basis, gains)


def _smooth_factor(x: Floats, power: float) -> Floats:
    """From the tail itself; where that underflows, from an integral without the power."""
    log_remainder = np.log1p(-np.square(x))
    nodes, weights = laguerre.laggauss(24)
    integral = (-np.expm1(log_remainder[:, None] - nodes / power)) ** -0.5 @ weights
    far = integral * np.exp(-betaln(0.5, power)) / (2 * power)
    exponent = -power * log_remainder
    near = betaincc(0.5, power, np.square(x)) / 2 * np.exp(np.minimum(exponent, 100))
    return np.where(exponent < 30, near, far)


@functools.lru_cache(maxsize=64)
def tail_terms(power: float) -> Floats:
    """c, then the slope that maps v onto [-1, 1], then the coefficients in rising order. Then,
    for float32, the relative error of a shorter polynomial and its coefficients."""
    scale = 0.25 * np.sqrt(2 * power)
    slope = 2 * (1 + scale) / scale

    def ratio(node: Any) -> Any:
        v = (node - 1) / slope + 1
        return _smooth_factor((1 / v - 1) / scale, power) / v

    def padded(series: Floats) -> Floats:
        fitted = chebyshev.cheb2poly(series)
        return np.pad(fitted, (0, len(series) - len(fitted)))

    series = chebyshev.chebinterpolate(ratio, TAIL_COEFFICIENTS - 1)
    short, dropped = np.split(series, [FLOAT_TAIL_COEFFICIENTS])
    error = np.abs(dropped).sum() / chebyshev.chebval(np.linspace(-1, 1, 65), series).min()
    return frozen(np.r_[scale, slope, padded(series), 1.1 * error, padded(short)])
