"""The tree of training rows. A node is a run of rows with similar scores."""

from dataclasses import dataclass, replace

import numpy as np

from cbma._exact_engine import layout
from cbma._input.arrays import Array, Floats, Indices, aligned_zeros

#: A node with no more rows than this splits into rows.
SMALLEST_NODE = 4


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
    #: The ``cbma_item`` of each row and then of each node, and (groups,) which is each one's root.
    items: Array
    roots: Indices
    #: (blocks, summaries, planes, models in a block), and (blocks,) which are filled.
    planes: Array
    summarised: Array
    #: As in ``cbma_models``.
    rests: Floats
    late_rests: Floats

    def weighted(self, weights: Indices) -> "Tree":
        """With these (n,) weights of its rows, in place of ones."""
        items, before = self.items.copy(), np.r_[0, np.cumsum(weights[self.order])]
        items["weight"] = before[items["first"] + items["size"]] - before[items["first"]]
        return replace(self, items=items)


def _nodes(group_starts: Indices) -> Array:
    """A level at a time."""
    rows, levels, count = group_starts[-1], [], 0
    first, size = group_starts[:-1], np.diff(group_starts)
    while len(first):
        level = np.zeros(len(first), layout.ITEM_RECORD)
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
    order, nodes = side.order, _nodes(group_starts)
    rows, count, leaves = len(order), len(nodes), np.zeros(len(order), layout.ITEM_RECORD)
    nodes["node"], kinds = np.arange(count), row_kinds[order]
    changes = np.r_[0, np.cumsum(kinds[1:] != kinds[:-1])]
    alike = changes[nodes["first"]] == changes[nodes["first"] + nodes["size"] - 1]
    nodes["kind"] = np.where(alike, kinds[nodes["first"]], layout.KINDS["mixed"])
    lowest = nodes[nodes["left"] < 0]
    lowest = lowest[np.argsort(lowest["first"])]
    leaves["node"][order] = lowest["node"].repeat(lowest["size"])
    leaves["first"][order] = np.arange(rows)
    leaves["size"], leaves["left"], leaves["right"], leaves["kind"] = 1, -1, -1, row_kinds
    items = np.concatenate([leaves, nodes]).astype(layout.ITEM_RECORD)
    items["weight"] = items["size"]
    if summarise_rows:
        count, items["node"] = len(items), np.arange(len(items))
    planes = aligned_zeros((blocks, count, layout.NODE_PLANE_COUNT, layout.PADDING), np.float32)
    roots, summarised = rows + np.arange(len(group_starts) - 1), np.zeros(blocks, np.uint8)
    rests = np.zeros((count, 1)), np.zeros(1)
    return Tree(order, side.signs, items, roots, planes, summarised, *rests)
