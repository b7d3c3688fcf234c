"""Conjugate models as the kernels read them, with the tree of their training rows."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import cbma._exact_engine.layout as layout
from cbma._exact_engine.entry import summarise_blocks
from cbma._exact_engine.rank_one import RankOneUpdate
from cbma._exact_engine.update import Update
from cbma._input.arrays import Array, Floats, Indices, KernelArrays, aligned_zeros
from cbma._input.choices import Score

#: A node with no more rows than this splits into rows.
SMALLEST_NODE = 4
# Linear models get a bound for each node until there are this many pairs of a row and a model.
# The lighter ones keep that of their worst row, and take no memory until a search reaches them.
_MOST_PAIRS = 2e6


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
class SideOrder:
    """The training rows for one side of a set."""

    #: (n,) their places, by group and then by rising score.
    order: Indices
    #: (n,) the sign that lets a node of the tail score hold both tails at once.
    signs: Floats


@dataclass(frozen=True)
class Tree:
    order: Indices
    signs: Floats
    #: The ``cbma_node`` of each row and then each inner node, and (groups,) the groups' roots.
    nodes: Array
    roots: Indices
    #: (blocks, summaries, planes, models in a block), and (blocks,) which are filled.
    planes: Array
    summarised: Array
    #: As in ``cbma_models``.
    remainders: Floats
    late_remainders: Floats

    def weighted(self, weights: Indices) -> "Tree":
        """With these (n,) weights of its rows, in place of ones."""
        nodes, before = self.nodes.copy(), np.r_[0, np.cumsum(weights[self.order])]
        nodes["weight"] = before[nodes["first"] + nodes["size"]] - before[nodes["first"]]
        return replace(self, nodes=nodes)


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
    """K models of C classes, by falling weight. _tabular/classification.py has the algebra."""

    #: Of S, with one more row.
    power: float
    #: (n,) the row of the data in each place: by group, and then by falling ``log_remainders``.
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
    log_remainders: Floats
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


def _nodes(group_starts: Indices) -> Array:
    """A level at a time."""
    rows, levels, count = group_starts[-1], [], 0
    first, size = group_starts[:-1], np.diff(group_starts)
    while len(first):
        level = np.zeros(len(first), layout.NODE_RECORD)
        split, count = size > SMALLEST_NODE, count + len(first)
        level["first"], level["size"], level["left"], level["right"] = first, size, -1, -1
        level["left"][split] = rows + count + 2 * np.arange(np.count_nonzero(split))
        level["right"][split] = level["left"][split] + 1
        levels.append(level)
        first, size = first[split], size[split]
        half = -(-size // (2 * SMALLEST_NODE)) * SMALLEST_NODE
        first = np.column_stack([first, first + half]).ravel()
        size = np.column_stack([half, size - half]).ravel()
    return np.concatenate(levels)


def grow_tree(
    side: SideOrder, group_starts: Indices, row_kinds: Array, blocks: int, summarise_rows: bool
) -> Tree:
    """With its tables still empty."""
    order, inner = side.order, _nodes(group_starts)
    rows, count, leaves = len(order), len(inner), np.zeros(len(order), layout.NODE_RECORD)
    inner["summary"], kinds = np.arange(count), row_kinds[order]
    changes = np.r_[0, np.cumsum(kinds[1:] != kinds[:-1])]
    alike = changes[inner["first"]] == changes[inner["first"] + inner["size"] - 1]
    inner["kind"] = np.where(alike, kinds[inner["first"]], layout.KINDS["mixed"])
    lowest = inner[inner["left"] < 0]
    lowest = lowest[np.argsort(lowest["first"])]
    leaves["summary"][order] = lowest["summary"].repeat(lowest["size"])
    leaves["first"][order] = np.arange(rows)
    leaves["size"], leaves["left"], leaves["right"], leaves["kind"] = 1, -1, -1, row_kinds
    nodes = np.concatenate([leaves, inner]).astype(layout.NODE_RECORD)
    nodes["weight"] = nodes["size"]
    if summarise_rows:
        count, nodes["summary"] = len(nodes), np.arange(len(nodes))
    planes = aligned_zeros((blocks, count, layout.NODE_PLANE_COUNT, layout.PADDING), np.float32)
    roots, summarised = rows + np.arange(len(group_starts) - 1), np.zeros(blocks, np.uint8)
    remainders = np.zeros((count, 1)), np.zeros(1)
    return Tree(order, side.signs, nodes, roots, planes, summarised, *remainders)


def _with_remainders(packed: PackedModels, tree: Tree) -> Tree:
    models, width, nothing = packed.models, layout.PADDING, np.empty((0, 1))
    blocks = len(tree.summarised)
    if packed.linear is None:
        summarise_blocks(packed, tree, Update(packed, nothing), blocks)
    else:
        blocks = min(blocks, int(_MOST_PAIRS / (packed.rows * width)) + 1)
        summarise_blocks(packed, tree, RankOneUpdate(packed, nothing, nothing), blocks)
    usual = packed.jacobian_power * packed.transforms["log_usual_jacobian"][models["transform"]]
    logs = np.full((2, padded(len(models))), -np.inf)
    logs[:, : len(models)] = models["log_weight"] + models["log_amplitude"], models["log_peak"]
    logs[:, : len(models)] += usual
    tile, tiles = layout.TILE_MODELS, width // layout.TILE_MODELS
    bases, remainders = logs[0].reshape(-1, width), np.empty((tree.planes.shape[1], blocks, tiles))
    with np.errstate(over="ignore"):
        for block in range(blocks):
            peaks = (
                np.log(2.0) * tree.planes[block, :, layout.PEAK_PLANE].astype(float) + bases[block]
            )
            remainders[:, block] = np.exp(np.maximum(peaks, -690)).reshape(
                -1, tiles, tile
            ) @ np.ones(tile)
        late = np.r_[np.exp(logs[1]).reshape(-1, tile).sum(axis=1)[::-1].cumsum()[::-1], 0]
        remainders = (
            remainders.reshape(len(remainders), -1)[:, ::-1].cumsum(axis=1)[:, ::-1]
            + late[blocks * tiles]
        )
    return replace(tree, remainders=np.ascontiguousarray(remainders), late_remainders=late)


def tree_of(packed: PackedModels, side: str) -> Tree:
    if side not in packed.trees:
        blocks, order = padded(len(packed.models)) // layout.PADDING, packed.orders[side]
        tree = grow_tree(order, packed.group_starts, packed.row_kinds, blocks, not packed.linear)
        packed.trees[side] = tree if packed.score.in_sample else _with_remainders(packed, tree)
    return packed.trees[side]
