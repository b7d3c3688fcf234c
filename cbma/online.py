"""Online: the level, the refits and the history."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbma._input.arrays import (
    Array,
    as_column,
    as_count,
    as_finite_column,
    holds_numbers,
    is_missing,
)
from cbma._input.choices import read_alpha
from cbma._input.frames import require_same_rows
from cbma._input.labels import cells_of
from cbma._io import archive
from cbma._io.codec import UnsaveableError
from cbma._io.schema import Record
from cbma._linear.predictor import from_linear
from cbma._online_rows import (
    MOST_WAITING,
    Given,
    Row,
    Waiting,
    Window,
    cells_by_row,
    read_rows,
    take_rows,
)
from cbma._results.pieces import Pieces
from cbma._runtime.call import Request
from cbma._runtime.options import Options
from cbma._tabular.from_data import from_data
from cbma._warnings import CBMAWarning, InputWarning, RefitWarning, RowError, warn
from cbma.predictor import Predictor
from cbma.sets import PredictionSets

if TYPE_CHECKING:
    import pandas

_SAVEABLE: dict[str, Callable[..., Predictor]] = {
    "from_data": from_data,
    "from_linear": from_linear,
}
_HISTORY = ("level", "missed", "size", "lower", "upper", "y", "id")

__all__ = ["Online"]


def _place(row: Row, place: int) -> str:
    return f"row {place}" + f" ({'id' if row.is_id else 'label'} {row.label!r})" * row.is_name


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
        How far one outcome moves the level. With 0 it stays at alpha. Each of k outcomes in one
        update moves it by this over the root of k.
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
    _is_failing: bool
    _waiting: Waiting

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
        self._rows = rows.joined(rows.rows[:0], self._most)
        outcomes = as_column(y, "y", len(rows), "X")
        self._y = outcomes[len(rows) - len(self._rows) :].copy()
        self._predictor = self._fit(self._rows, self._y)
        self._fitted, self._unfitted = (self._rows, self._y), 0
        self._waiting, self._is_failing = Waiting(), False
        self._waiting.join(read_rows([()] * len(rows), X, None), cells_of(outcomes))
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
        size and ends, y, and the row's id or pandas label. ``attrs["alpha"]`` is the target."""
        import pandas

        frame = pandas.DataFrame(self._history, columns=list(_HISTORY)).astype({"missed": bool})
        frame.attrs["alpha"] = self._alpha
        return frame

    def predict(self, new: Any, *, kind: str | None = None) -> Any:
        """The latest fit's predictions for the rows ``new``, of this ``kind``. None is judged.

        Returns
        -------
        (m,) array
            As from ``cbma.Predictor.predict``.
        """
        return self._predictor.predict(new, kind=kind)

    def predict_set(
        self, new: Any, *, ids: Any = None, bounds: Any = None, side: str = "both"
    ) -> PredictionSets:
        """The sets for the rows ``new`` at the current level, each kept until its outcome comes.

        A set is every y where the level is too small for the rows, and empty from a level of 1.
        ``ids`` has a name for each row, by which ``update`` finds its set. A set replaces any older
        one for the same id or pandas label. ``bounds`` and ``side`` are as for a predictor.

        Returns
        -------
        PredictionSets
            One set for each row.
        """
        rows = read_rows(cells_by_row(self._rows.read(new)), new, ids)
        predictor, level = self._predictor, self._level
        request: Request = predictor._request(0.1, [None], side, bounds)
        request = replace(request, alphas=(min(max(level, 1e-300), 1 - 1e-9),))
        [(sets, counts)] = predictor._counted_sets(new, None, Options(), request=request)
        if level >= 1:
            nothing = Pieces(np.zeros(len(sets) + 1, np.intp), np.empty((0, 2)))
            sets = replace(
                sets, _pieces=nothing, _mask=None if sets._mask is None else sets._mask & False
            )
        # Whole and empty sets are how the level makes up for misses and hits.
        replace(counts, unlimited=0, empty=0).warn()
        outcome = vars(sets._outcome)
        given = [Given(row, level, sets.intervals(j), outcome) for j, row in enumerate(rows)]
        if dropped := self._waiting.add(given):
            warn(
                InputWarning,
                f"Over {MOST_WAITING:,} sets were waiting for outcomes, so the oldest {dropped:,} "
                "were dropped. To withdraw a set, pass its row to update with a missing y.",
            )
        return sets

    def _read_outcomes(self, column: Array, known: list[int]) -> Array:
        """Those at the ``known`` places, in the earlier outcomes' type where that holds them."""
        if not known:
            return self._y[:0]
        if not holds_numbers(self._y):
            if holds_numbers(column[known]):
                raise TypeError("y holds numbers, but the earlier outcomes were labels.")
            return column[known]
        # The missing are filled in, so that an error names the right row.
        filled = np.full(len(column), column[known[0]], column.dtype)
        filled[known] = column[known]
        numbers = as_finite_column(filled, "y")[known]
        own = np.array(column[known].tolist()) if column.dtype == object else column[known]
        with np.errstate(invalid="ignore"):
            as_before = numbers.astype(self._y.dtype)
        is_kept = (
            self._y.dtype.kind in "biu" and own.dtype.kind in "bf" and (as_before == numbers).all()
        )
        return as_before if is_kept else numbers if own.dtype == object else own

    def _refit(self, rows: Any, outcomes: Array, places: list[int]) -> Exception | None:
        """Adds these rows to the data. Raises before any change if they are bad, and returns what
        else made the fit fail."""
        window = self._rows.joined(rows, self._most)
        y, failure = np.concatenate([self._y, outcomes])[-len(window) :], None
        if self._unfitted + len(rows) >= self._refit_every:
            try:
                predictor = self._fit(window, y)
            except CBMAWarning:
                raise
            except Exception as error:
                failure = error
            else:
                self._predictor, self._fitted, self._unfitted = predictor, (window, y), 0
                self._rows, self._y, self._is_failing = window, y, False
                return None
        try:
            # A row that no fit could take must not wait in the window for the next one.
            self._predictor._check_outcomes(Window(rows, self._rows.form).as_given(), outcomes)
        except RowError as error:
            error.move(places[error.args[1]] - error.args[1])
            raise
        self._rows, self._y, self._unfitted = window, y, self._unfitted + len(rows)
        return failure

    def update(self, new: Any, y: Any, ids: Any = None) -> None:
        """Take in the outcomes ``y`` of the rows ``new``, which may come late or in any order.

        Each is judged against the set that was given for its row. That is found by ``ids``, or else
        by the row's cells and pandas label. A missing y withdraws the set. A row that was never
        predicted only joins the data. Bad input changes nothing.
        """
        frame, waiting = self._rows.read(new), self._waiting
        require_same_rows(new, y, len(frame))
        rows = read_rows(cells_by_row(frame), new, ids)
        column = as_column(y, "y", len(frame), "new")
        cells = cells_of(column)
        repeats = waiting.repeats(rows, cells)
        known = [place for place, cell in enumerate(cells) if not is_missing(cell)]
        outcomes, any_waited = self._read_outcomes(column, known), bool(waiting.sets)
        serials = waiting.match(rows, repeats, self._rows.rows)
        judged = [
            waiting.sets[serials[place]].judged(outcomes[k : k + 1])
            for k, place in enumerate(known)
            if place in serials
        ]
        fresh, failure = [place for place in known if place not in repeats], None
        if fresh:
            failure = self._refit(take_rows(frame, fresh), outcomes[np.isin(known, fresh)], fresh)

        for serial in serials.values():
            waiting.withdraw(serial)
        waiting.join([rows[place] for place in fresh], [cells[place] for place in fresh])
        self._history += judged
        # Outcomes that arrive together share their shocks, so k of them count for about sqrt(k).
        for _, missed, *_ in judged:
            self._level += self._step * (self._alpha - missed) / len(judged) ** 0.5
        unmatched = sorted(set(range(len(rows))) - {*serials, *repeats}) if any_waited else []
        self._warn(rows, unmatched, [place for place in repeats if repeats[place]], failure)

    def _warn(
        self, rows: list[Row], unmatched: list[int], changed: list[int], failure: Exception | None
    ) -> None:
        is_first_failure = failure is not None and not self._is_failing
        self._is_failing |= is_first_failure
        if unmatched:
            warn(
                InputWarning,
                f"{len(unmatched):,} of {len(rows):,} outcomes match no waiting set, as in "
                f"{_place(rows[unmatched[0]], unmatched[0])}, so they were not judged and did not "
                "move the level. If those rows were predicted, give both calls the same ids=.",
            )
        if changed:
            warn(
                InputWarning,
                f"{len(changed):,} of {len(rows):,} outcomes came before with another y, as in "
                f"{_place(rows[changed[0]], changed[0])}. The first y stands. Give each row an id "
                "of its own.",
            )
        if is_first_failure:
            warn(
                RefitWarning,
                "The refit failed, so the last good fit stays in use until one succeeds. The rows "
                f"are kept, and outcomes are still judged. {type(failure).__name__}: {failure}",
            )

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
            "waiting": [(*own.row.fields, *own[1:]) for own in self._waiting.sets.values()],
            "joined": np.array(list(self._waiting.joined.items()), "U").reshape(-1, 2),
            "labels_repeat": self._waiting.labels_repeat,
            "is_failing": self._is_failing,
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
        online._waiting = waiting = Waiting()
        for fields in given["waiting"]:
            waiting.keep(Given(Row(*fields[:4]), *fields[4:]))
        waiting.joined, online._history = dict(given["joined"].tolist()), list(given["history"])
        waiting.labels_repeat = bool(given["labels_repeat"])
        online._is_failing = bool(given["is_failing"])
        return online
