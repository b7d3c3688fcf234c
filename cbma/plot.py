"""Pictures of prediction sets. Each function draws on ``ax``, or on new axes, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbma._extras import require
from cbma._input.alpha import read_alpha
from cbma._input.arrays import as_column, as_count, as_finite_column
from cbma._input.frames import warn_if_reordered
from cbma._results.grid import Grid, Outcome
from cbma.predictor import Predictor
from cbma.sets import PredictionSets

__all__ = ["band", "model_probs", "p_value_curve", "size_coverage"]

# Below the axes, where long model names hide nothing.
_LEGEND = {"fontsize": "small", "loc": "upper center", "bbox_to_anchor": (0.5, -0.18)}


def _axes(ax: Any) -> Any:
    return (
        require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )


def band(sets: PredictionSets, x: Any, *, ax: Any = None, **style: Any) -> Any:
    """The sets over one covariate ``x``, (m,), with a gap wherever a set splits or is empty.

    An unbounded set runs to the edge of the axes. ``style`` goes to matplotlib's PolyCollection.
    """
    warn_if_reordered(sets._index, x, "x", "the sets")
    ax, x = _axes(ax), as_finite_column(x, "x", len(sets), "sets")
    places, slots = np.unique(x, return_inverse=True)
    if len(places) < 2:
        raise ValueError("x needs at least two different values to draw a band over.")
    left, right = (
        edges[0, slots[sets._pieces.rows]] for edges in Grid(places[None], Outcome()).cells()
    )
    ends = sets._pieces.ends + np.array([-0.4, 0.4]) * sets.discrete
    finite = ends[np.isfinite(ends)]
    low, high = (finite.min(), finite.max()) if len(finite) else (-1.0, 1.0)
    reach = 1e3 * (high - low or 1)
    bottom, top = np.clip(ends, low - reach, high + reach).T
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    # Smoothing the edges would draw a seam between neighbouring rows.
    style = {"color": "C0", "alpha": 0.35, "linewidth": 0, "antialiased": False} | style
    boxes = require("matplotlib.collections", "plot").PolyCollection(
        corners.transpose(2, 0, 1), **style
    )
    ax.add_collection(boxes, autolim=False)
    ax.update_datalim([(places[0], low), (places[-1], high)])
    ax.autoscale_view()
    ax.set(xlabel="x", ylabel="y")
    return ax


def p_value_curve(
    predictor: Predictor,
    new: Any,
    y_grid: Any,
    *,
    row: int = 0,
    alpha: float = 0.1,
    top: int = 6,
    groups: Any = None,
    ax: Any = None,
) -> Any:
    """One new row's p-values over ``y_grid``, for the average and its ``top`` likeliest models.

    The set is where the curve lies above ``alpha``.
    """
    level, values, ax = read_alpha(alpha), as_column(y_grid, "y_grid"), _axes(ax)
    order = np.argsort(values, kind="stable")

    def curve(model: Any) -> tuple[Any, Any]:
        return values[order], predictor.p_values(new, y_grid, model=model, groups=groups)[
            row, order
        ]

    names, probs = predictor.model_names, predictor.model_probs
    for k in np.argsort(-probs, kind="stable")[: as_count(top, "top")]:
        ax.plot(*curve(names[k]), linewidth=1, label=f"{names[k]} ({probs[k]:.2f})")
    ax.plot(*curve(None), color="black", linewidth=2, label="CBMA")
    ax.axhline(level, color="grey", linestyle="--", label=f"alpha = {level:g}")
    ax.set(xlabel="y", ylabel="conformal p-value", ylim=(0, 1.03))
    ax.legend(**_LEGEND)
    return ax


def model_probs(predictor: Predictor, *, top: int = 12, ax: Any = None) -> Any:
    """The ``top`` likeliest models' posterior probabilities, and the rest as one bar."""
    ax, probs, names = _axes(ax), predictor.model_probs, predictor.model_names
    shown, rest = np.split(np.argsort(-probs, kind="stable"), [as_count(top, "top")])
    labels, heights = [str(names[k]) for k in shown], list(probs[shown])
    if len(rest):
        labels.append(f"{len(rest):,} more")
        heights.append(probs[rest].sum())
    colours = ["C0"] * len(shown) + ["grey"] * bool(len(rest))
    bars = ax.barh(range(len(labels)), heights, tick_label=labels, color=colours)
    ax.bar_label(bars, fmt="%.3f", padding=2, fontsize="small")
    ax.set(
        xlabel="posterior probability",
        ylim=(len(labels) - 0.4, -0.6),
        xlim=(0, 1.18 * max(heights)),
    )
    return ax


def size_coverage(
    sets: Mapping[Any, PredictionSets], y: Any, *, alpha: float | None = None, ax: Any = None
) -> Any:
    """Each method's mean size against its coverage of ``y``, with one standard error each way.

    A method with an unbounded set has no mean size, and is listed in the legend alone.
    """
    ax = _axes(ax)
    for position, (name, method) in enumerate(sets.items()):
        covered, sizes, root = method.contains(y), method.size, np.sqrt(len(method))
        style = {"fmt": "osD^v"[position % 5], "capsize": 2, "elinewidth": 0.8}
        if np.isinf(sizes).any():
            ax.errorbar([], [], label=f"{name} (unbounded)", **style)
            continue
        errors = {"xerr": covered.std() / root, "yerr": sizes.std() / root}
        ax.errorbar(covered.mean(), sizes.mean(), label=str(name), **errors, **style)
    if alpha is not None:
        ax.axvline(1 - read_alpha(alpha), color="grey", linestyle="--", label="target")
    ax.set(xlabel="coverage", ylabel="mean size")
    ax.legend(**_LEGEND)
    return ax
