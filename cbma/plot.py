"""Pictures of prediction sets. Each function draws on ``ax``, or on new axes, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from cbma._input.arrays import Floats, as_column, as_count, as_finite_column
from cbma._input.choices import read_alpha
from cbma._input.frames import index_of, warn_if_reordered
from cbma._input.labels import label_codes
from cbma._linear.predictor import LinearPredictor
from cbma._results.grid import Grid, Outcome
from cbma._tabular.predictor import DataPredictor
from cbma._version import require
from cbma.online import Online
from cbma.predictor import Predictor
from cbma.sets import PredictionSets

__all__ = [
    "band",
    "coverage_by",
    "effect",
    "fan",
    "importance",
    "inclusion",
    "labels",
    "left_out",
    "model_probs",
    "p_value_curve",
    "running_coverage",
    "size_coverage",
]


def _label(name: Any) -> str:
    """matplotlib leaves a label out of the legend if it starts with an underscore."""
    return " " * str(name).startswith("_") + str(name)


def _legend(ax: Any, ncols: int = 1) -> None:
    """Below the axes, where long model names hide nothing."""
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18)}
    for text in ax.legend(ncols=ncols, fontsize="small", **place).get_texts():
        text.set_parse_math(False)


def _axes(ax: Any) -> Any:
    return (
        require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )


def _require(given: Any, kind: type, plot: str) -> None:
    if not isinstance(given, kind):
        source = {DataPredictor: "from_data", LinearPredictor: "from_linear or from_formulas"}
        hint = f", from {source[kind]}" if kind in source else ""
        hint += ". Pass the estimator's predictor_" * hasattr(given, "predictor_")
        raise TypeError(f"plot.{plot} needs a {kind.__name__}{hint}; not a {type(given).__name__}.")


def _by_row(values: Any, name: str, sets: PredictionSets) -> Floats:
    warn_if_reordered(sets._index, values, name, "the sets")
    return as_finite_column(values, name, len(sets), "sets")


def _within_reach(ends: Floats) -> tuple[Floats, float, float]:
    """With infinite ends moved to far outside the picture; and the range of the finite ones."""
    finite = ends[np.isfinite(ends)]
    low, high = (finite.min(), finite.max()) if len(finite) else (-1.0, 1.0)
    reach = 1e3 * (high - low or 1)
    return np.clip(ends, low - reach, high + reach), low, high


def _ranked_bars(
    names: Any, shares: Floats, top: int, title: str, ax: Any, add_up: bool = True
) -> Any:
    shown, rest = np.split(np.argsort(-shares, kind="stable"), [as_count(top, "top")])
    ax = _axes(ax)
    labels, heights = [str(names[k]) for k in shown], list(shares[shown])
    if len(rest):
        labels.append(f"{len(rest):,} more" + ", at most" * (not add_up))
        heights.append(shares[rest].sum() if add_up else shares[rest].max())
    colours = ["C0"] * len(shown) + ["grey"] * bool(len(rest))
    bars = ax.barh(range(len(labels)), heights, color=colours)
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.bar_label(bars, fmt="%.3f", padding=2, fontsize="small")
    ax.set(xlabel=title, ylim=(len(labels) - 0.4, -0.6), xlim=(0, 1.18 * max(heights) or 1))
    return ax


def band(sets: PredictionSets, x: Any, *, ax: Any = None, **style: Any) -> Any:
    """The sets over one covariate ``x``, (m,), with a gap wherever a set splits or is empty.

    An unbounded set runs to the edge of the axes. ``style`` goes to matplotlib's PolyCollection.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(sets, PredictionSets, "band")
    ax, x = _axes(ax), _by_row(x, "x", sets)
    distinct, slots = np.unique(x, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("x needs at least two different values to draw a band over.")
    left, right = (
        edges[0, slots[sets._pieces.rows]] for edges in Grid(distinct[None], Outcome()).cells()
    )
    ends, low, high = _within_reach(sets._pieces.ends + np.array([-0.4, 0.4]) * sets.discrete)
    bottom, top = ends.T
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    # Smoothing the edges would draw a seam between neighbouring rows.
    style = {"color": "C0", "alpha": 0.35, "linewidth": 0, "antialiased": False} | style
    boxes = require("matplotlib.collections", "plot").PolyCollection(
        corners.transpose(2, 0, 1), **style
    )
    ax.add_collection(boxes, autolim=False)
    ax.update_datalim([(distinct[0], low), (distinct[-1], high)])
    ax.autoscale_view()
    ax.set(xlabel="x", ylabel="y")
    return ax


def fan(
    predictor: Predictor,
    new: Any,
    x: Any,
    *,
    alpha: Any = (0.05, 0.2, 0.5),
    bounds: Any = None,
    groups: Any = None,
    ax: Any = None,
    color: Any = "C0",
) -> Any:
    """A fan chart of the rows ``new`` over one covariate ``x``, (m,).

    The line is the conformal median. Each ``alpha`` adds a band, of this ``color``, between the
    quantiles alpha / 2 and 1 - alpha / 2. An infinite quantile runs to the edge of the axes.
    ``bounds`` and ``groups`` are as for ``predictor.predict_quantiles``.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(predictor, Predictor, "fan")
    ax, levels = _axes(ax), np.unique([read_alpha(level) for level in np.atleast_1d(alpha)])
    q = np.r_[levels / 2, 0.5, 1 - levels[::-1] / 2]
    quantiles = predictor.predict_quantiles(new, q, bounds=bounds, groups=groups)
    warn_if_reordered(index_of(new, len(quantiles)), x, "x", "new")
    x = as_finite_column(x, "x", len(quantiles), "new")
    order = np.argsort(x, kind="stable")
    x, (quantiles, low, high) = x[order], _within_reach(quantiles[order])
    for j, level in enumerate(levels):
        tint = (j + 1) / (len(levels) + 1)
        shade = 1 - tint * (1 - np.array(require("matplotlib.colors", "plot").to_rgb(color)))
        ends, label = (quantiles[:, j], quantiles[:, -1 - j]), f"{100 * (1 - level):g}%"
        ax.fill_between(x, *ends, color=shade, linewidth=0, label=label, zorder=0)
    ax.plot(x, quantiles[:, len(levels)], color="black", linewidth=1.2, label="median")
    margin = 0.05 * (high - low or 1)
    ax.set(xlabel="x", ylabel="y", ylim=(low - margin, high + margin))
    _legend(ax, ncols=len(levels) + 1)
    return ax


def coverage_by(
    sets: PredictionSets | Mapping[Any, PredictionSets],
    y: Any,
    x: Any = None,
    *,
    bins: int = 5,
    alpha: float | None = None,
    ax: Any = None,
) -> Any:
    """Coverage of ``y`` in ``bins`` of equal count: of a covariate ``x``, (m,), or of set size.

    ``sets`` may map several methods' names to their sets, and ``alpha`` marks the coverage asked
    for. The bars are 95% Wilson intervals. A line that slopes shows rows that are covered less than
    the others, for which ``score="tail"`` is the usual fix.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    ax, count = _axes(ax), as_count(bins, "bins")
    methods = sets if isinstance(sets, Mapping) else {"sets": sets}
    for position, (name, method) in enumerate(methods.items()):
        covered, values = method.contains(y), method.size if x is None else _by_row(x, "x", method)
        # Equal values share a bin, so that the rows' order decides nothing.
        places = (stats.rankdata(values) - 0.5) * count // len(values)
        members = [places == place for place in np.unique(places)]
        centres = np.array([np.median(values[rows]) for rows in members])
        # Unbounded sets are drawn beyond the others.
        centres[np.isinf(centres)] = 1.5 * values[np.isfinite(values)].max(initial=1)
        tests = [stats.binomtest(int(covered[rows].sum()), int(rows.sum())) for rows in members]
        shares = np.array([test.statistic for test in tests])
        ends = np.array([test.proportion_ci(method="wilson") for test in tests]).T
        style = {"fmt": "osD^v"[position % 5] + "-", "capsize": 2, "elinewidth": 0.8}
        ax.errorbar(centres, shares, np.abs(ends - shares), label=_label(name), **style)
    if alpha is not None:
        ax.axhline(1 - read_alpha(alpha), color="grey", linestyle="--", label="asked for")
    ax.set(xlabel="set size" if x is None else "x", ylabel="coverage")
    _legend(ax, ncols=3)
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

    The curve is that of position ``row`` among the rows ``new``, and the set is where it lies above
    ``alpha``. ``groups`` is as for ``predictor.p_values``.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(predictor, Predictor, "p_value_curve")
    level, values, ax = read_alpha(alpha), as_column(y_grid, "y_grid"), _axes(ax)
    order = np.argsort(values, kind="stable")

    def curve(model: Any) -> tuple[Any, Any]:
        return values[order], predictor.p_values(new, y_grid, model=model, groups=groups)[
            row, order
        ]

    names, probs = predictor.model_names, predictor.model_probs
    for k in np.argsort(-probs, kind="stable")[: as_count(top, "top")]:
        ax.plot(*curve(names[k]), linewidth=1, label=_label(f"{names[k]} ({probs[k]:.2f})"))
    ax.plot(*curve(None), color="black", linewidth=2, label="CBMA")
    ax.axhline(level, color="grey", linestyle="--", label=f"alpha = {level:g}")
    ax.set(xlabel="y", ylabel="conformal p-value", ylim=(0, 1.03))
    _legend(ax)
    return ax


def model_probs(predictor: Predictor, *, top: int = 12, ax: Any = None) -> Any:
    """The probabilities of the ``predictor``'s ``top`` likeliest models, and the rest as one bar.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(predictor, Predictor, "model_probs")
    names, probs = predictor.model_names, predictor.model_probs
    return _ranked_bars(names, probs, top, "posterior probability", ax)


def inclusion(predictor: LinearPredictor, *, top: int = 20, ax: Any = None) -> Any:
    """The ``predictor``'s ``top`` columns by their probability of being in the model.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(predictor, LinearPredictor, "inclusion")
    names, probs = predictor.column_names, predictor.inclusion_probs
    return _ranked_bars(names, probs, top, "inclusion probability", ax, add_up=False)


def importance(predictor: DataPredictor, *, top: int = 12, ax: Any = None) -> Any:
    """The ``predictor``'s ``top`` columns by ``importance``, and the rest as one bar.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(predictor, DataPredictor, "importance")
    shares = predictor.importance()
    return _ranked_bars(shares.index, shares.to_numpy(), top, "share of what is explained", ax)


def effect(
    predictor: DataPredictor,
    column: Any,
    values: Any = None,
    *,
    kind: str | None = None,
    ax: Any = None,
) -> Any:
    """The average prediction along one ``column``; for classes, each one's probability.

    ``values`` and ``kind`` are as for ``predictor.effect``.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(predictor, DataPredictor, "effect")
    frame, ax = predictor.effect(column, values, kind=kind), _axes(ax)
    has_classes, is_ordered = frame.shape[1] > 1, frame.index.dtype.kind in "iufM"
    frame = frame.sort_index() if is_ordered else frame.set_axis(list(map(str, frame.index)))
    style = ("o-" if len(frame) < 10 else "-") if is_ordered else "o"
    for name, curve in frame.iloc[:, int(has_classes) :].items():
        ax.plot(
            frame.index if is_ordered else range(len(frame)),
            curve.to_numpy(),
            style,
            label=_label(name),
        )
    if not is_ordered:
        ax.set_xticks(range(len(frame)), frame.index, parse_math=False)
        ax.set_xlim(-0.5, len(frame) - 0.5)
    if frame.index.dtype.kind == "M" or (not is_ordered and sum(map(len, frame.index)) > 16):
        ax.tick_params(axis="x", labelrotation=90)
    ax.set_xlabel(str(column), parse_math=False)
    ax.set_ylabel("average probability" if has_classes else "average prediction")
    if has_classes:
        _legend(ax, ncols=3)
    return ax


def left_out(predictor: Predictor, *, top: int = 5, ax: Any = None) -> Any:
    """Each of the ``predictor``'s training rows against its prediction from the others.

    The ``top`` rows with the least p-values are marked with their index. For classes, and where
    the predictor does not know y, each row's p-value is drawn instead.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(predictor, Predictor, "left_out")
    frame, ax = predictor.left_out(), _axes(ax)
    worst = np.argsort(frame["p_value"].to_numpy(), kind="stable")[: as_count(top, "top")]
    if "predicted" in frame and predictor._class_labels() is None:
        points = frame[["predicted", "y"]].to_numpy(dtype=float)
        ax.axline((centre := np.median(points), centre), slope=1, color="grey", linestyle="--")
        ax.set(xlabel="predicted from the other rows", ylabel="y")
    else:
        points = np.column_stack([np.arange(len(frame)), frame["p_value"]])
        ax.set(xlabel="training row", ylabel="p-value", yscale="log")
    ax.plot(*points.T, ".", alpha=0.5)
    ax.plot(*points[worst].T, "o", color="C3", label="least p-values")
    for row in worst:
        beside = {"xytext": (5, 2), "textcoords": "offset points", "fontsize": "small"}
        ax.annotate(str(frame.index[row]), points[row], parse_math=False, **beside)
    _legend(ax)
    return ax


def size_coverage(
    sets: Mapping[Any, PredictionSets], y: Any, *, alpha: float | None = None, ax: Any = None
) -> Any:
    """Each method's mean size against its coverage of ``y``, with one standard error each way.

    ``sets`` maps each method's name to its sets, and ``alpha`` marks the coverage asked for. A
    method with an unbounded set has no mean size, and is listed in the legend alone.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    ax = _axes(ax)
    for position, (name, method) in enumerate(sets.items()):
        covered, sizes, root = method.contains(y), method.size, np.sqrt(len(method))
        style = {"fmt": "osD^v"[position % 5], "capsize": 2, "elinewidth": 0.8}
        if np.isinf(sizes).any():
            ax.errorbar([], [], label=_label(f"{name} (unbounded)"), **style)
            continue
        errors = {"xerr": covered.std() / root, "yerr": sizes.std() / root}
        ax.errorbar(covered.mean(), sizes.mean(), label=_label(name), **errors, **style)
    if alpha is not None:
        ax.axvline(1 - read_alpha(alpha), color="grey", linestyle="--", label="target")
    ax.set(xlabel="coverage", ylabel="mean size")
    _legend(ax)
    return ax


def labels(sets: PredictionSets, y: Any = None, *, ax: Any = None) -> Any:
    """Which labels each of ``sets`` holds, with a mark at its true label ``y``, (m,), if given.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(sets, PredictionSets, "labels")
    names, classes = sets._outcome.names, sets._outcome.classes
    if names is None and classes is None:
        raise ValueError("These sets do not hold class labels. For numbers, use band.")
    names, ax = names or tuple(range(classes or 0)), _axes(ax)
    held = sets._pieces.covers(np.tile(np.arange(len(names), dtype=float), (len(sets), 1)))
    edges = (np.arange(count + 1) - 0.5 for count in held.shape)
    ax.pcolormesh(*edges, held.T, cmap="Blues", vmin=0, vmax=2, edgecolors="white")
    if y is not None:
        warn_if_reordered(sets._index, y, "y", "the sets")
        codes = label_codes(as_column(y, "y", len(sets), "sets"), names, "y")
        covered = (codes >= 0) & held[np.arange(len(sets)), codes]
        for chosen, style, label in ((covered, "k.", "covered"), (~covered, "rx", "missed")):
            ax.plot(np.flatnonzero(chosen), codes[chosen], style, label=f"true label, {label}")
        _legend(ax, ncols=2)
    ax.set_yticks(range(len(names)), list(map(str, names)), parse_math=False)
    ax.set_xlabel("new row")
    return ax


def running_coverage(online: Online, *, window: int = 100, ax: Any = None) -> Any:
    """The share of outcomes that ``online`` covered: so far, and over the latest ``window``.

    Returns
    -------
    matplotlib.axes.Axes
        ``ax``, or new ones.
    """
    _require(online, Online, "running_coverage")
    history, window = online.history, as_count(window, "window")
    if history.empty:
        raise ValueError("No outcome has been judged yet. Call predict_set, and then update.")
    ax, covered = _axes(ax), 1.0 - history["missed"].set_axis(history.index + 1)
    ax.plot(covered.expanding().mean(), label="so far")
    ax.plot(covered.rolling(window).mean(), label=f"latest {window}", linewidth=1)
    ax.axhline(1 - history.attrs["alpha"], color="grey", linestyle="--", label="target")
    ax.set(xlabel="outcomes judged", ylabel="coverage")
    _legend(ax, ncols=3)
    return ax
