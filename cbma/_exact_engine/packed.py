"""Conjugate models as the kernels read them. cbma/_conjugate/packing.py has the algebra."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbma._exact_engine import layout
from cbma._exact_engine.tree import SideOrder, Tree
from cbma._input.arrays import Array, Floats, Indices, KernelArrays, aligned_zeros
from cbma._scores import Score


def padded(count: int) -> int:
    return -(-count // layout.PADDING) * layout.PADDING


class TrainingPlanes:
    """(tiles, padded rows, planes, models in a tile), and which tiles are filled.

    A linear model's tile is filled when a bound first needs it, and takes no memory until then.
    """

    def __init__(self, models: int, row_stride: int) -> None:
        tile = layout.TILE_MODELS
        shape = padded(models) // tile, row_stride, len(layout.PLANES), tile
        self.planes, self.filled = aligned_zeros(shape, np.float64), np.zeros(shape[0], np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        size = len(self.planes) * layout.TILE_MODELS, self.planes.shape[1]
        return TrainingPlanes, size, (np.flatnonzero(self.filled), self.planes[self.filled > 0])

    def __setstate__(self, state: tuple[Indices, Floats]) -> None:
        self.filled[state[0]], self.planes[state[0]] = 1, state[1]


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
class Smoothers(KernelArrays):
    """One covariance at several strengths of signal, as in cbma/_conjugate/decomposition.py."""

    #: (n, 1 + r) w and B. The columns of both are padded with zeros.
    basis: Floats
    float_basis: Array
    #: (signals, 1 + r)
    gains: Floats


@dataclass(frozen=True)
class PackedModels(KernelArrays):
    """Models are sorted by falling weight, and the likeliest one's transform comes first."""

    score: Score
    rows: int
    power: float
    jacobian_power: float
    tolerance: float
    models: Array
    transforms: Array
    floor: Array
    row_kinds: Array
    kinds: int
    #: (n,) which row of the data each place holds.
    data_rows: Indices
    group_starts: Indices
    orders: dict[str, SideOrder]
    tail_terms: Floats
    training: TrainingPlanes
    #: (D, padded rows), where D is zero for Gaussian processes.
    basis: Floats
    linear: LinearFits | None = None
    #: (planes, padded rows) for one untransformed linear model, whose set has a closed form.
    by_row: Floats | None = None
    #: The tree for each side, once it is needed. Threads may grow one twice, harmlessly.
    trees: dict[str, Tree] = field(default_factory=dict)

    @functools.cached_property
    def least_power(self) -> float:
        """The least Box-Cox power of any model that the training rows allow."""
        allowed = self.models["transform"][self.models["log_weight"] > layout.LOG_RULED_OUT]
        return float(np.fmin.reduce(self.transforms["power"][allowed], initial=1))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trees": {}}


@dataclass(frozen=True)
class PackedClasses:
    """K models of C classes, by falling weight. cbma/tabular/_classes has the algebra."""

    #: Of S, with one more row.
    power: float
    #: (n,) which row of the data each place holds: by group, and then by falling ``log_rests``.
    rows: Indices
    group_starts: Indices
    labels: Indices
    #: (K,)
    log_weights: Floats
    squares: Floats
    #: (n, K, C) r, and (n, K) a.
    residuals: Floats
    complements: Floats
    #: (n, K) the log of the evidence of a row's rival labels, from each model on. A new row can
    #: only lower it, since that raises both S and the determinant.
    log_rests: Floats
    smoothers: list[Smoothers]
    #: For each model, its place among those and its signal's place there.
    places: list[tuple[int, int]]


def row_stride(rows: int) -> int:
    """With room for a vector that starts at any group's first row."""
    return padded(rows + layout.TILE_MODELS)


@dataclass(frozen=True)
class StudentMixture:
    """The predictive distribution of some new rows, given the training rows."""

    df: float
    tail_terms: Floats
    responses: Array
    #: (responses + 1,) where each one's models start.
    starts: Indices
    #: (K,)
    probs: Floats
    #: (K, m) of z.
    centres: Floats
    scales: Floats
