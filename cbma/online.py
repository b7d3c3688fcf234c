"""Prediction sets for a stream of rows, at a level that adapts to the misses so far."""

import functools
import numbers
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cbma._input.alpha import read_alpha
from cbma._input.arrays import (
    Array,
    Floats,
    as_column,
    as_count,
    as_finite_column,
    holds_numbers,
)
from cbma._input.cells import cell_key, cells_of, label_codes
from cbma._input.frames import index_of, require_same_rows
from cbma._input.window import Window, row_key, row_keys
from cbma._results.grid import Outcome
from cbma._results.pieces import Pieces
from cbma._runtime.answers import Request, counted_sets
from cbma._runtime.options import Options
from cbma._storage import archive
from cbma._storage.codec import UnsaveableError
from cbma._storage.records import Record
from cbma.linear._predictor import from_linear
from cbma.predictor import Predictor
from cbma.sets import PredictionSets
from cbma.tabular._from_data import from_data

if TYPE_CHECKING:
    import pandas

__all__ = ["Online"]

_SAVEABLE: dict[str, Callable[..., Predictor]] = {
    "from_data": from_data,
    "from_linear": from_linear,
}
_HISTORY = ("level", "missed", "size", "lower", "upper", "y")


class _Given(NamedTuple):
    """A set that waits for its row's outcome."""

    #: The row's label in a pandas index, or None.
    label: Hashable
    level: float
    #: (pieces, 2), and the fields of their ``Outcome``.
    ends: Floats
    outcome: dict[str, Any]

    def judged(self, y: Array) -> tuple[Any, ...]:
        """A row of the history, from one outcome."""
        pieces = Pieces(np.array([0, len(self.ends)]), self.ends)
        sets = PredictionSets(pieces, Outcome(**self.outcome), np.zeros(1, bool), np.zeros(1))
        ends = float(sets.lower[0]), float(sets.upper[0])
        return self.level, not sets.contains(y)[0], float(sets.size[0]), *ends, cells_of(y)[0]


def _labels(rows: Any, count: int) -> list[Hashable]:
    index = index_of(rows, count)
    return [None] * count if index is None else index.tolist()


class Online:
    """Sets for rows that arrive in order, such as a time series, whatever the data do.

    Each miss lowers the level that the next sets get, which widens them, and each hit raises it. If
    every outcome is known before the next set is asked for, the share missed over any T rows is
    within (max(alpha, 1 - alpha) + step) / (step T) of alpha (Gibbs and Candès, 2021).

    Parameters
    ----------
    constructor : callable
        Maps (X, y) to a predictor, as ``cbma.from_data`` does.
    X : array, frame or dict of columns
        The rows so far, oldest first.
    y : (n,)
        Their outcomes.
    alpha : float
        The share of outcomes to miss in the long run.
    step : float
        How far one outcome moves the level. With 0 it stays at alpha.
    window : int, optional
        Fit only so many of the latest rows. By default, all.
    refit_every : int
        Fit again once so many rows have joined. The level moves with every outcome.

    Examples
    --------
    >>> import numpy as np, cbma
    >>> t = np.arange(60.0)
    >>> y = t + np.sin(t)
    >>> online = cbma.Online(cbma.from_linear, t[:50], y[:50], window=40)
    >>> for row in range(50, 60):
    ...     sets = online.predict_set(t[[row]])
    ...     online.update(t[[row]], y[[row]])
    >>> len(online.history)
    10
    """

    _constructor: Callable[..., Predictor]
    _alpha: float
    _step: float
    _most: int | None
    _refit_every: int
    _level: float
    _rows: Window
    _y: Array
    _predictor: Predictor
    #: The rows that the predictor was fitted to, and how many have joined since.
    _fitted: tuple[Window, Array]
    _unfitted: int

    def __init__(
        self,
        constructor: Callable[[Any, Any], Predictor],
        X: Any,
        y: Any,
        *,
        alpha: float = 0.1,
        step: float = 0.01,
        window: int | None = None,
        refit_every: int = 1,
    ) -> None:
        if not callable(constructor):
            raise TypeError(
                f"constructor must be a function of (X, y), such as cbma.from_data, not "
                f"{constructor!r}."
            )
        if (
            isinstance(step, bool)
            or not isinstance(step, numbers.Real)
            or not 0 <= float(step) <= 1
        ):
            raise ValueError(f"step must be a number from 0 to 1, not {step!r}.")
        self._constructor, self._alpha, self._step = constructor, read_alpha(alpha), float(step)
        self._most = None if window is None else as_count(window, "window")
        self._refit_every, self._level = as_count(refit_every, "refit_every"), self._alpha
        rows = Window.of(X)
        require_same_rows(X, y, len(rows))
        self._rows, outcomes = (
            rows.joined(rows.rows[:0], self._most),
            as_column(y, "y", len(rows), "X"),
        )
        self._y = outcomes[len(rows) - len(self._rows) :].copy()
        self._predictor = self._fit(self._rows, self._y)
        self._fitted, self._unfitted = (self._rows, self._y), 0
        self._waiting: dict[Hashable, list[_Given]] = {}
        self._history: list[tuple[Any, ...]] = []

    def __repr__(self) -> str:
        return (
            f"<cbma.Online: {len(self._rows)} rows, level {self._level:.4g}, "
            f"{len(self._history)} outcomes judged>"
        )

    def _fit(self, rows: Window, y: Array) -> Predictor:
        predictor = self._constructor(rows.as_given(), y.copy())
        if not isinstance(predictor, Predictor):
            raise TypeError(
                f"constructor must return a predictor, not a {type(predictor).__name__}."
            )
        return predictor

    @property
    def level(self) -> float:
        """The miscoverage level that the next sets get. It may stray below 0 or above 1."""
        return self._level

    @property
    def predictor(self) -> Predictor:
        """The latest fit."""
        return self._predictor

    @property
    def history(self) -> "pandas.DataFrame":
        """A row for each outcome that was judged: its set's level, whether it was missed, the set's
        size and ends, and y. ``attrs["alpha"]`` is the target."""
        import pandas

        frame = pandas.DataFrame(self._history, columns=list(_HISTORY)).astype({"missed": bool})
        frame.attrs["alpha"] = self._alpha
        return frame

    def predict_set(self, new: Any, *, bounds: Any = None, side: str = "both") -> PredictionSets:
        """The sets for the rows ``new`` at the current level, each kept until its outcome comes.

        A set is every y where the level is too small for the rows, and empty from a level of 1.
        ``bounds`` and ``side`` are as for ``cbma.Predictor``.

        Returns
        -------
        PredictionSets
            One set for each row.
        """
        keys, predictor, level = row_keys(self._rows.read(new)), self._predictor, self._level
        request: Request = predictor._request(0.1, [None], side, bounds)
        request = replace(request, alphas=(min(max(level, 1e-300), 1 - 1e-9),))
        [(sets, counts)] = counted_sets(predictor, new, None, Options(), request=request)
        if level >= 1:
            nothing = Pieces(np.zeros(len(sets) + 1, np.intp), np.empty((0, 2)))
            sets = replace(
                sets, _pieces=nothing, _mask=None if sets._mask is None else sets._mask & False
            )
        # Whole and empty sets are how the level makes up for misses and hits.
        replace(counts, unlimited=0, empty=0).warn()
        for j, (key, label) in enumerate(zip(keys, _labels(new, len(keys)), strict=True)):
            given = _Given(label, level, sets.intervals(j), vars(sets._outcome))
            self._waiting.setdefault(key, []).append(given)
        return sets

    def _read_outcomes(self, y: Any, count: int) -> Array:
        column = as_column(y, "y", count, "new")
        if holds_numbers(self._y):
            numbers = as_finite_column(column, "y")
            return numbers if column.dtype == object else column
        label_codes(column, (), "y")
        if count and holds_numbers(column):
            raise TypeError("y holds numbers, but the earlier outcomes were labels.")
        return column

    def update(self, new: Any, y: Any) -> None:
        """Take in the outcomes ``y`` of the rows ``new``, which may come late or in any order.

        Each is judged against the set that was given for its row, which is known by its cells. Of
        equal rows, that with the same pandas label is taken, or else the oldest. A row that was
        never predicted only joins the data. If this raises an error, nothing has changed.
        """
        rows = self._rows.read(new)
        require_same_rows(new, y, len(rows))
        outcomes, keys = self._read_outcomes(y, len(rows)), row_keys(rows)
        waiting, judged = {key: list(self._waiting.get(key, ())) for key in keys}, []
        for j, (key, label) in enumerate(zip(keys, _labels(new, len(keys)), strict=True)):
            if own := waiting[key]:
                place = next(
                    (k for k, given in enumerate(own) if cell_key(given.label) == cell_key(label)),
                    0,
                )
                judged.append(own.pop(place).judged(outcomes[j : j + 1]))
        window = self._rows.joined(rows, self._most)
        all_y = np.concatenate([self._y, outcomes])[-len(window) :]
        if self._unfitted + len(rows) >= self._refit_every:
            self._predictor = self._fit(window, all_y)
            self._fitted, self._unfitted = (window, all_y), 0
        else:
            # A row that no fit could take must not wait in the window for the next one.
            self._predictor._check_outcomes(new, outcomes)
            self._unfitted += len(rows)
        self._rows, self._y = window, all_y
        self._waiting = {key: own for key, own in (self._waiting | waiting).items() if own}
        self._history += judged
        for _, missed, *_ in judged:
            self._level += self._step * (self._alpha - missed)

    def save(self, path: Any) -> None:
        """Write a file at ``path`` that ``cbma.load`` opens, with the rows, the level, the history
        and the sets that wait for outcomes.

        The constructor must be ``from_data`` or ``from_linear``, or a ``functools.partial`` of one
        with keywords.
        """
        archive.write(self._record(), path)

    def _record(self) -> Record:
        function, keywords = self._constructor, {}
        if isinstance(function, functools.partial) and not function.args:
            keywords, function = function.keywords, function.func
        if function not in _SAVEABLE.values():
            raise UnsaveableError(
                "constructor is a function of your own, which cannot be saved, since loading runs "
                "no code from the file. Use cbma.from_data or cbma.from_linear, with any options "
                "in functools.partial."
            )
        options = {"alpha": self._alpha, "step": self._step, "window": self._most}
        arguments = {
            "constructor": (function.__name__, keywords),
            "options": options | {"refit_every": self._refit_every},
            "form": self._rows.form,
            "X": self._rows.rows,
            "y": self._y,
            "fitted": (self._fitted[0].rows, self._fitted[1]) if self._unfitted else None,
            "unfitted": self._unfitted,
            "level": self._level,
            "waiting": self._waiting,
            "history": self._history,
        }
        return Record("Online", arguments)

    @classmethod
    def _restore(cls, record: Record, trusted: bool) -> "Online":
        given = record.arguments
        name, keywords = given["constructor"]
        rows, y = given["fitted"] or (given["X"], given["y"])
        constructor = functools.partial(_SAVEABLE[name], **keywords)
        online = cls(constructor, Window(rows, given["form"]).as_given(), y, **given["options"])
        online._rows, online._y = Window(given["X"], given["form"]), given["y"]
        online._unfitted, online._level = int(given["unfitted"]), float(given["level"])
        online._waiting = {
            row_key(cells): [_Given(*g) for g in own] for cells, own in given["waiting"].items()
        }
        online._history = list(given["history"])
        return online
