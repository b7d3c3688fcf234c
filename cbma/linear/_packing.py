"""Lays fitted models out for the kernel, as they stand once one more row is fitted.

Every model has a hat matrix H, residuals r = (I - H) z, complements a = 1 - diag H and a sum of
squares S. With a new row added, r is linear in the candidate's z, S is quadratic in it, and a does
not depend on it. With nu degrees of freedom, model k's term in row i's score is proportional to

    the paper's:    evidence (S + r_i^2 / (2 - a_i))^-power / sqrt(S (2 - a_i))
    leave-one-out:  (S - r_i^2 / a_i)^-power / sqrt(a_i)

The power is (nu + 1) / 2 in the first, and (nu - 1) / 2 in the second. That one is the model's
evidence without row i, which is also its weight in the tail score.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from cbma._input.arrays import Array, Floats, Indices, KernelArrays, aligned_zeros
from cbma.linear import _layout
from cbma.linear._floor import Floor
from cbma.linear._student import tail_terms
from cbma.linear._transforms import Response

LEAST_TIE_TOLERANCE, GREATEST_TIE_TOLERANCE = 1e-9, 1e-6
#: The training rows are sorted by their scores under this many models.
SORTING_MODELS = 4


def padded(count: int) -> int:
    return -(-count // _layout.PADDING) * _layout.PADDING


def records(dtype: np.dtype, count: int, fields: Mapping[str, Any]) -> Array:
    """The kernel's structs, filled by name."""
    table = np.empty(count, dtype)
    for name in dtype.names or ():
        table[name] = fields[name]
    return table


class TrainingPlanes:
    """(tiles, padded rows, planes, models in a tile), and which tiles are filled.

    A linear model's tile is filled when a bound first needs it, and takes no memory until then.
    """

    def __init__(self, models: int, row_stride: int) -> None:
        tile = _layout.TILE_MODELS
        shape = padded(models) // tile, row_stride, len(_layout.PLANES), tile
        self.planes, self.filled = aligned_zeros(shape, np.float64), np.zeros(shape[0], np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        size = len(self.planes) * _layout.TILE_MODELS, self.planes.shape[1]
        return TrainingPlanes, size, (np.flatnonzero(self.filled), self.planes[self.filled > 0])

    def __setstate__(self, state: tuple[Indices, Floats]) -> None:
        self.filled[state[0]], self.planes[state[0]] = 1, state[1]


@dataclass(frozen=True)
class RowOrder:
    """The training rows by group and then by rising score, which only helps the search's speed."""

    #: Which row of the data each place holds.
    rows: Indices
    group_starts: Indices
    #: For each side of a set, the places in the order of that side's score.
    orders: dict[str, Indices]
    #: For each place, the ``level`` of _hints.pyx.
    levels: Floats

    @classmethod
    def of(
        cls,
        score: str,
        power: float,
        groups: Indices,
        log_probs: Floats,
        squares: Floats,
        fits: Mapping[str, Floats],
    ) -> "RowOrder":
        """From the few likeliest models' (models, n) residuals, complements and log(w J)."""
        residuals, complements = fits["residual"], np.maximum(fits["complement"], 1e-16)
        spread = squares[:, None] * (2 - complements if score == "posterior" else complements)
        log_probs = (log_probs - logsumexp(log_probs))[:, None]
        scaled = residuals / np.sqrt(spread)
        if score == "tail":
            signed = (np.exp(log_probs) * scaled).sum(axis=0)
            keys, levels = (
                {"both": -np.abs(signed), "upper": -signed, "lower": signed},
                np.abs(signed),
            )
        else:
            heights = 1 / spread if score == "posterior" else complements / squares[:, None]
            logs = fits["log_jacobian"] + np.log(heights) / 2 - power * np.log1p(np.square(scaled))
            levels = np.logaddexp.reduce(log_probs + logs, axis=0)
            keys = {"both": levels}
        rows = np.lexsort((keys["both"], groups))
        orders = {side: np.lexsort((key[rows], groups[rows])) for side, key in keys.items()}
        return cls(rows, np.r_[0, np.cumsum(np.bincount(groups))], orders, levels[rows])


@dataclass(frozen=True)
class LinearFits(KernelArrays):
    """What only linear models have. Arrays over the training rows are sorted and padded."""

    records: Array
    columns: Indices
    #: Each model's triangle, limits, effects and lift, flattened.
    values: Floats
    #: (D, rows)
    basis: Floats
    #: (transforms, rows), (variance functions, rows), and their product by rows.
    responses: Floats
    whitening: Floats
    log_amplitudes: Floats
    #: Whether the evidence's determinant grows with a new row's leverage, as a ridge prior's does.
    ridge: bool


@dataclass(frozen=True)
class PackedModels(KernelArrays):
    """Models are sorted by falling weight, and the likeliest one's transform comes first."""

    score: str
    rows: int
    power: float
    jacobian_power: float
    tolerance: float
    models: Array
    transforms: Array
    floor: Array
    row_kinds: Array
    kinds: int
    group_starts: Indices
    orders: dict[str, Indices]
    levels: Floats
    tail_terms: Floats
    training: TrainingPlanes
    #: (D, padded rows), where D is zero for kernel models.
    basis: Floats
    linear: LinearFits | None = None
    #: (planes, padded rows) for one untransformed linear model, whose set has a closed form.
    by_row: Floats | None = None


def row_stride(rows: int) -> int:
    """With room for a vector that starts at any group's first row."""
    return padded(rows + _layout.TILE_MODELS)


def pack_models(
    score: str,
    powers: tuple[float, float],
    rounding: float,
    models: Mapping[str, Any],
    responses: Sequence[Response],
    floor: Floor,
    y: Floats,
    order: RowOrder,
    linear: LinearFits | None = None,
) -> PackedModels:
    """``powers`` are those of S and the Jacobians, and ``rounding`` a score's relative error."""
    count, stride, kinds = (
        len(models["squares"]),
        row_stride(len(y)),
        floor.row_kinds(y[order.rows]),
    )
    transforms = {name: [vars(r)[name] for r in responses] for name in vars(responses[0])}
    return PackedModels(
        score=score,
        rows=len(y),
        power=powers[0],
        jacobian_power=powers[1],
        tolerance=float(np.clip(rounding, LEAST_TIE_TOLERANCE, GREATEST_TIE_TOLERANCE)),
        models=records(_layout.MODEL_RECORD, count, models),
        transforms=records(_layout.TRANSFORM_RECORD, len(responses), transforms),
        floor=records(_layout.FLOOR_RECORD, 1, vars(floor)),
        row_kinds=kinds,
        kinds=int(kinds.max()) + 1,
        group_starts=order.group_starts,
        orders=order.orders,
        levels=order.levels,
        tail_terms=tail_terms(powers[0]) if score == "tail" else np.zeros(1),
        training=TrainingPlanes(count, stride),
        basis=np.empty((0, stride)) if linear is None else linear.basis,
        linear=linear,
    )


def log_peaks(models: Any, power: float, most_deleted: Floats, least_complement: Floats) -> Floats:
    """For each model, a bound on its leave-one-out term for any training row and any new x and z.

    A new row can only raise a complement, and the sum of squares without a training row. The bound
    leaves out the new row's whitening and Jacobian.
    """
    left = np.maximum(1 - most_deleted / models["squares"] - 1e-12, 0)
    with np.errstate(divide="ignore"):
        gain = -power * np.log(left) - np.log(np.maximum(least_complement, 0)) / 2
    return np.asarray(models["log_weight"] + models["log_amplitude"] + gain)


def log_headrooms(
    responses: Sequence[Response], floor: Floor, jacobian_power: float, score: str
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
