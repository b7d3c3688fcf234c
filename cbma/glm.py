"""A regression model as data, which can be saved, and served without its sampler."""

import sys
from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbma._draws.model import Model
from cbma._families.family import NON_NEGATIVE, POSITIVE, REAL, Domain
from cbma._families.mean_forms import INVERSE_LINKS, MEAN_FORMS, Law
from cbma._glm_likelihood import GLMLikelihood
from cbma._input.arrays import Floats, as_numbers, library_of
from cbma._input.frames import column_names, is_frame, read_frame, spelling_hint

__all__ = ["GLM", "GroupEffects"]

_SPELLINGS = {name.replace("_", ""): name for name in MEAN_FORMS}
_SPELLINGS |= {"gaussian": "normal", "t": "student_t"}


def _draws(values: Any, what: str, axes: int = 0, domain: Domain = REAL) -> Floats:
    """A copy, with any chains joined in its first axis, and ``axes`` more."""
    if library_of(values) == "xarray":
        values = values.transpose("chain", "draw", ..., missing_dims="ignore")
    array = np.array(as_numbers(values, what), dtype=np.float64)
    if not axes <= array.ndim <= axes + 2 or array.size == 0:
        shape = f"(T{', any' * axes or ','})"
        raise ValueError(f"{what} must have shape {shape}, draws first, not {array.shape}.")
    array = array.reshape(-1, *array.shape[array.ndim - axes :])
    domain.require(array.reshape(-1, 1) if axes == 0 else array.T, what, row_axis=-3)
    return array


def _by_name(values: Any, what: str) -> Mapping[Any, Any] | None:
    if is_frame(frame := read_frame(values)):
        return {name: frame[name] for name in column_names(frame, what)}
    return values if isinstance(values, Mapping) else None


class GroupEffects:
    """An effect for each group, drawn from a normal with mean zero, for a ``GLM``.

    Parameters
    ----------
    column : name
        The column of X that holds each row's group.
    draws : (T, levels) frame, or dict of (T,)
        Draws of each group's effect, under its label.
    sd : (T,)
        Draws of their standard deviation, from which a new group's effect comes.
    slope : str, optional
        A column, or an expression of columns, that the effect multiplies.
    """

    def __init__(self, column: Hashable, draws: Any, sd: Any, slope: str | None = None) -> None:
        what = f"The draws for column {column!r}"
        if not (named := _by_name(draws, what)):
            raise TypeError(f"{what} must be a frame or a dict, with the groups' labels as names.")
        self.column, self.slope = column, slope
        self.draws = {label: _draws(own, f"{what}, of {label!r},") for label, own in named.items()}
        self.sd = _draws(sd, f"The sd for column {column!r}", domain=NON_NEGATIVE)

    def __repr__(self) -> str:
        return f"<cbma.GroupEffects ({self.slope or 1} | {self.column}), {len(self.draws)} groups>"


def _read_law(family: Any, link: Any, parameters: Mapping[str, Any]) -> Law:
    spelled = "".join(filter(str.isalpha, str(family).lower()))
    if (name := _SPELLINGS.get(spelled)) is None:
        hint = spelling_hint(family, list(MEAN_FORMS))
        raise ValueError(f"family={family!r} is not one of {list(MEAN_FORMS)}.{hint}")
    form = MEAN_FORMS[name]
    links = {"categorical": ["logit"], "ordinal": ["logit", "probit", "cloglog"]}
    allowed, link = links.get(name, list(INVERSE_LINKS)), form.link if link is None else link
    if link not in allowed and (name == "categorical" or not callable(link)):
        raise ValueError(f"link={link!r} is not one of the {name} family's, {allowed}.")
    own = dict(parameters)
    extra = {"power": float(own.pop("power"))} if {"power", "dispersion"} <= own.keys() else {}
    if set(own) != set(form.parameters):
        raise TypeError(
            f"The {name} family takes draws of {list(form.parameters)}, not {list(own)}."
        )
    for key, draws in own.items():
        own[key] = _draws(draws, key, *(1, REAL) if key == "cutpoints" else (0, POSITIVE))[:, None]
    return Law(name, link, own | extra)


class GLM(Model):
    """A generalised linear model's posterior draws, for ``from_models``.

    A predictor of GLMs can be saved. A row of a group that the training rows lack gets a set for a
    new group, in the same call as the others.

    Parameters
    ----------
    family : str
        With its other parameters: "normal", "laplace" or "lognormal" (``sigma``); "student_t"
        (``sigma``, ``df``); "gamma" or "weibull" (``shape``); "beta" (``precision``);
        "negative_binomial" (``dispersion``); "ordinal" (``cutpoints``, (T, C - 1)); "poisson",
        "bernoulli", "binomial" or "categorical". The linear predictor gives the mean, or for
        "lognormal" that of log y.
    formula : str
        The right side, in statsmodels' syntax. The training X fixes its levels and knots. An
        array's columns are x0, x1 and so on.
    coefficients : dict or frame of (T,), or (T, p)
        Draws by the design's column names, or in their order. For "categorical" they have a last
        axis over the classes, which may leave out the first.
    link : "identity", "log", "logit", "probit", "cloglog" or "inverse", optional
        By default the log for a positive mean, the logit for a probability, and else the identity.
    offset, trials, weights : str or number, optional
        A column, or an expression such as "np.log(years)". A weight divides a row's variance.
    effects : sequence of GroupEffects
        Added to the linear predictor.
    log_evidence, log_weights : optional
        As for ``Model``.
    **parameters : (T,), (chain, draw) or a number
        Draws of the family's other parameters.

    Examples
    --------
    >>> import numpy as np, cbma
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=50)
    >>> y = 2 * x + rng.normal(size=50)
    >>> slope = rng.normal(x @ y / (x @ x), (x @ x) ** -0.5, size=4000)  # posterior draws
    >>> model = cbma.GLM("normal", "0 + x", {"x": slope}, sigma=1)
    >>> cbma.from_models([model], {"x": x}, y).predict_set({"x": [0.0, 3.0]}).contains(0.0)
    array([ True, False])
    """

    likelihood: GLMLikelihood

    def __init__(
        self,
        family: str,
        formula: str,
        coefficients: Any,
        *,
        link: Any = None,
        offset: Any = None,
        trials: Any = None,
        weights: Any = None,
        effects: Sequence[GroupEffects] = (),
        log_evidence: Any = None,
        log_weights: Any = None,
        **parameters: Any,
    ) -> None:
        law, caller = _read_law(family, link, parameters), sys._getframe(1)
        if not isinstance(formula, str):
            raise TypeError(f"formula must be a string such as 'x + z', not {formula!r}.")
        left, tilde, right = formula.partition("~")
        if tilde and left.strip() and not left.strip().isidentifier():
            raise ValueError(
                f"formula has the response {left.strip()}, but a GLM is for y itself. Give only "
                "the right side; for a normal model of log y, use the family 'lognormal'."
            )
        axes, named = int(law.family == "categorical"), _by_name(coefficients, "coefficients")
        draws = (
            _draws(coefficients, "coefficients", 1 + axes)
            if named is None
            else {name: _draws(own, f"Coefficient {name!r}", axes) for name, own in named.items()}
        )
        effects = [effects] if isinstance(effects, GroupEffects) else list(effects)
        if not all(isinstance(own, GroupEffects) for own in effects):
            raise TypeError("effects must be a list of cbma.GroupEffects.")
        given = {"offset": offset, "trials": trials, "weights": weights}
        by_row = {name: source for name, source in given.items() if source is not None}
        _require_suitable(law, by_row, bool(effects))
        own = GLMLikelihood(law, (right if tilde else left).strip(), draws, by_row, effects, {})
        scope = ChainMap(dict(caller.f_locals), caller.f_globals, {"np": np})
        own = replace(own, scope={str(n): scope[str(n)] for n in own._names if n in scope})
        if own.draw_count == 1:
            raise ValueError("A GLM needs posterior draws, but every parameter is one number.")
        super().__init__(own, log_evidence, log_weights)

    def __repr__(self) -> str:
        return f"<cbma.GLM {self.likelihood!r}>"


def _require_suitable(law: Law, by_row: Mapping[str, Any], has_effects: bool) -> None:
    if ("trials" in by_row) != (law.family == "binomial"):
        raise TypeError("The binomial family needs trials=, and no other takes it.")
    if "weights" in by_row and law.family != "gamma" and "sigma" not in law.parameters:
        raise TypeError(f"The {law.family} family has no variance for weights= to divide.")
    if law.family == "categorical" and (has_effects or "offset" in by_row):
        raise TypeError("The categorical family takes no offset and no effects.")
    for name, source in by_row.items():
        if np.ndim(source):
            raise TypeError(f"{name} must name a column of X, so that new rows can supply it.")
