"""The built-in families for class labels. Their parameters broadcast to (draws, rows)."""

from typing import Any

import numpy as np
from scipy import special
from scipy.special import xlog1py, xlogy

from cbma._families.compiler import affine, log_sigmoid, where
from cbma._families.family import LOG_WEIGHT, PROBABILITY, REAL, Mass, require_one
from cbma._input.arrays import Array, first_where, rounding_of
from cbma._results.assembly import draw_labels
from cbma._results.grid import Outcome
from cbma._warnings import RowError


def require_sum_of_one(probabilities: Array, what: str) -> None:
    tolerance = max(1e-6, 4 * probabilities.shape[-1] * rounding_of(probabilities))
    totals = np.atleast_1d(np.einsum("...c->...", probabilities))
    if (place := first_where(totals, lambda total: np.abs(total - 1) > tolerance)) is not None:
        raise RowError(
            f"{what} does not sum to 1 over its last axis, the classes, in", place[-1], "."
        )


def with_row_axis(by_class: Array, others: list[Array]) -> Array:
    """Samplers give cutpoints and mixture weights as (draws, classes), with no axis for rows."""
    draw_shapes = {array.shape[:-1] for array in others if array.ndim > 1}
    return by_class[..., None, :] if by_class.shape[:-1] in draw_shapes - {(1,)} else by_class


class Bernoulli(Mass):
    """The labels 0 and 1, from the probability ``p`` of a 1 or from its ``logit``."""

    _outcome = Outcome(discrete=True, classes=2)
    _support = (0.0, 1.0)

    def __init__(self, p: Any = None, *, logit: Any = None) -> None:
        require_one("Bernoulli", p, logit)
        super().__init__(**{"logit": (logit, REAL)} if p is None else {"p": (p, PROBABILITY)})
        self._class_form = "binary logit" if p is None else "binary probability"

    def _log_density(self, y: Any, p: Any = None, logit: Any = None) -> Any:
        if logit is None:
            return xlogy(y, p) + xlog1py(1 - y, -p)
        return affine(y, logit, log_sigmoid(-logit), 0.0)

    def _humps(self, **parameters: Any) -> list[Any]:
        [hump] = super()._humps(**parameters)
        return [hump, hump._replace(centre=1.0, mode=1.0)]

    def _cdf(self, y: Any, p: Any = None, logit: Any = None) -> Any:
        return where(np.less(y, 1.0), 1 - p if logit is None else special.expit(-logit), 1.0)

    def _sf(self, y: Any, p: Any = None, logit: Any = None) -> Any:
        return where(np.less(y, 1.0), p if logit is None else special.expit(logit), 0.0)

    def _mean(self, p: Any = None, logit: Any = None) -> Any:
        return self._sf(0.0, p, logit)

    def _variate(self, level: Any, p: Any = None, logit: Any = None) -> Any:
        return 1.0 * (level > self._cdf(0.0, p, logit))


class _Classes(Mass):
    def _set_classes(self, classes: int, **parameters: Array) -> None:
        self._class_parameters = tuple(parameters)
        self._parameters = {n: np.atleast_2d(a) for n, a in parameters.items()} | self._parameters
        self._outcome = Outcome(discrete=True, classes=classes)
        self._support = (0.0, classes - 1.0)

    def _probabilities(self, **parameters: Any) -> Any:
        """With a last axis over the classes."""
        own = {n: a if n in self._class_parameters else a[..., None] for n, a in parameters.items()}
        with np.errstate(divide="ignore"):
            return special.softmax(self._log_density(None, **own), axis=-1)

    def _mean(self, **parameters: Any) -> Any:
        return self._probabilities(**parameters) @ np.arange(self._support[1] + 1)

    def _variate(self, level: Any, **parameters: Any) -> Any:
        return draw_labels(self._probabilities(**parameters), level)

    def _atom_values(self, **parameters: Any) -> list[Any]:
        """Classes have no shape to search, so beside counts each is tried on its own."""
        return list(np.arange(self._support[1] + 1))


class Categorical(_Classes):
    """The labels 0 to C - 1, from ``p`` or ``logit`` with one more axis, last, for the classes."""

    _ordered = False

    def __init__(self, p: Any = None, *, logit: Any = None) -> None:
        require_one("Categorical", p, logit)
        super().__init__()
        self._class_form = "logits" if p is None else "probabilities"
        if p is not None:
            p = self._read("p", p, PROBABILITY, by_class=True)
            require_sum_of_one(p, "Categorical's p")
            self._set_classes(p.shape[-1], p=p)
            return
        logit = self._read("logit", logit, None, by_class=True)
        if not REAL.surely_holds(logit):
            LOG_WEIGHT.require(logit, "Categorical's logit", row_axis=-2)
            place = first_where(np.atleast_1d(logit.max(axis=-1)), np.isinf)
            if place is not None:
                raise RowError("Categorical's logit is -inf for every class in", place[-1], ".")
        self._needs_log_total = True
        self._set_classes(logit.shape[-1], logit=logit)

    def _log_density(self, y: Any, p: Any = None, logit: Any = None, log_total: Any = 0.0) -> Any:
        """``p`` or ``logit`` arrives with class y already picked out."""
        return np.log(p) if logit is None else logit - log_total


class OrderedClasses(Categorical):
    """Another library's ordered outcome under any link, from its classes' probabilities."""

    _ordered = True

    def __init__(self, p: Any) -> None:
        super().__init__(p)
        p = self._parameters["p"]
        at_most, at_least = (np.minimum(p[..., ::s].cumsum(axis=-1)[..., ::s], 1) for s in (1, -1))
        self._set_classes(p.shape[-1], p=p, at_most=at_most, at_least=at_least)

    def _log_density(self, y: Any, p: Any, **tails: Any) -> Any:  # type: ignore[override]
        return np.log(p)

    def _closed_tail(self, y: Any, upper: bool, /, **parameters: Any) -> Any:
        return parameters["at_least" if upper else "at_most"]


class Ordinal(_Classes):
    """The ordered labels 0 to C - 1, where P(y <= c) is expit(``cutpoints[c] - location``).

    ``cutpoints`` has a last axis of C - 1 rising values: (C - 1,), (draws, C - 1), or any shape
    whose other axes broadcast to (draws, rows).
    """

    _class_form = "cutpoints"

    def __init__(self, location: Any, cutpoints: Any) -> None:
        super().__init__(location=(location, REAL))
        cuts = self._read("cutpoints", cutpoints, REAL, by_class=True).astype(np.float64)
        self._class_labels = None
        cuts = with_row_axis(cuts, [self._parameters["location"]])
        ends = np.pad(cuts, [(0, 0)] * (cuts.ndim - 1) + [(1, 1)], constant_values=np.inf)
        ends[..., 0] = -np.inf
        below, above = ends[..., :-1], ends[..., 1:]
        if np.any(above < below):
            raise ValueError("Ordinal's cutpoints must rise along their last axis. Sort them.")
        with np.errstate(divide="ignore"):
            log_gap = np.log(-np.expm1(below - above))
        self._set_classes(below.shape[-1], below=below, above=above, log_gap=log_gap)

    def _log_density(self, y: Any, below: Any, above: Any, log_gap: Any, location: Any) -> Any:
        """The difference of two logistic functions, as a product that loses no digits."""
        return log_sigmoid(above - location) + log_sigmoid(location - below) + log_gap

    def _closed_tail(self, y: Any, upper: bool, /, **parameters: Any) -> Any:
        location = parameters["location"]
        return special.expit(
            location - parameters["below"] if upper else parameters["above"] - location
        )
