"""Gives packed models their tree, with bounds on the terms of the models still to come."""

from dataclasses import replace

import numpy as np

from cbma._exact_engine import layout
from cbma._exact_engine.entry import summarise_blocks
from cbma._exact_engine.packed import PackedModels, padded
from cbma._exact_engine.rank_one import RankOneUpdate
from cbma._exact_engine.tree import Tree, grow_tree
from cbma._exact_engine.update import Update

# Linear models get a bound for each node until there are this many pairs of a row and a model.
# The lighter ones keep that of their worst row, and take no memory until a search reaches them.
_MOST_PAIRS = 2e6


def _with_rests(packed: PackedModels, tree: Tree) -> Tree:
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
    bases, rests = logs[0].reshape(-1, width), np.empty((tree.planes.shape[1], blocks, tiles))
    with np.errstate(over="ignore"):
        for block in range(blocks):
            peaks = (
                np.log(2.0) * tree.planes[block, :, layout.PEAK_PLANE].astype(float) + bases[block]
            )
            rests[:, block] = np.exp(np.maximum(peaks, -690)).reshape(-1, tiles, tile) @ np.ones(
                tile
            )
        late = np.r_[np.exp(logs[1]).reshape(-1, tile).sum(axis=1)[::-1].cumsum()[::-1], 0]
        rests = (
            rests.reshape(len(rests), -1)[:, ::-1].cumsum(axis=1)[:, ::-1] + late[blocks * tiles]
        )
    return replace(tree, rests=np.ascontiguousarray(rests), late_rests=late)


def tree_of(packed: PackedModels, side: str) -> Tree:
    if side not in packed.trees:
        blocks, order = padded(len(packed.models)) // layout.PADDING, packed.orders[side]
        tree = grow_tree(order, packed.group_starts, packed.row_kinds, blocks, not packed.linear)
        packed.trees[side] = tree if packed.score.in_sample else _with_rests(packed, tree)
    return packed.trees[side]
