"""Bambi. Its own ``predict`` gives each row's parameters, and its PyMC model the evidence."""

import copy
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from scipy.special import gamma

from cbma._draws.model import AdaptedLikelihood, Model
from cbma._families.classes import Bernoulli, Categorical, OrderedClasses
from cbma._families.counts import Binomial, NegativeBinomial, Poisson
from cbma._families.densities import Beta, Gamma, Laplace, LogNormal, Normal, StudentT, Weibull
from cbma._families.family import Family
from cbma._families.wrappers import Censored, Hurdle, ZeroInflated
from cbma._input.arrays import Array, Floats, as_finite_column
from cbma._input.frames import as_pandas, require_columns
from cbma._input.groups import known_groups
from cbma._input.labels import label_codes
from cbma._version import require
from cbma._warnings import RowError
from cbma.adapters._fitted import FittedRows, unlogged
from cbma.adapters._pymc_evidence import deferred_evidence, warn_if_unsound
from cbma.adapters._pymc_graphs import Snapshot, ancestors, require_own_trace
from cbma.adapters._traced import TRACING

# By the name of Bambi's family, from its own parameters.
_FAMILIES: dict[str, Callable[..., Family]] = {
    "gaussian": lambda mu, sigma: Normal(mu, sigma),
    "t": lambda mu, sigma, nu: StudentT(nu, mu, sigma),
    "laplace": lambda mu, b: Laplace(mu, b),
    "lognormal": LogNormal,
    "gamma": lambda mu, alpha: Gamma(alpha, alpha / mu),
    "exponential": lambda mu: Gamma(1.0, 1 / mu),
    "weibull": lambda mu, alpha: Weibull(alpha, mu / gamma(1 + 1 / alpha)),
    "beta": lambda mu, kappa: Beta(mu * kappa, (1 - mu) * kappa),
    "poisson": lambda mu: Poisson(mu),
    "negativebinomial": lambda mu, alpha: NegativeBinomial(mu, alpha),
    "binomial": Binomial,
    "bernoulli": Bernoulli,
    "categorical": Categorical,
    "cumulative": lambda p, threshold: OrderedClasses(p),
    "sratio": lambda p, threshold: OrderedClasses(p),
}
_LOG_UNITS = {"log": 1.0, "log2": float(np.log(2)), "log10": float(np.log(10))}
_WRAPPERS = {"zero_inflated_": ZeroInflated, "hurdle_": Hurdle}


def _base_name(name: str) -> str:
    return name.removeprefix("zero_inflated_").removeprefix("hurdle_")


def _family(name: str, parameters: dict[str, Any]) -> Family:
    for prefix, wrapper in _WRAPPERS.items():
        if name.startswith(prefix):
            return wrapper(1 - parameters.pop("psi"), _FAMILIES[_base_name(name)](**parameters))
    return _FAMILIES[name](**parameters)


def _name(term: Any) -> str:
    return str(term.alias or term.name)


# Bambi 0.21 renamed these, and needs Python 3.12.
def _response(model: Any) -> Any:
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def _parameters(model: Any) -> Any:
    return model.parameters if hasattr(model, "parameters") else model.components


def _with_formulas(model: Any) -> list[Any]:
    return [own for own in _parameters(model).values() if hasattr(own, "design")]


def _as_sampled(model: Any, posterior: Any) -> dict[str, Any]:
    """The PyMC model's own variables. Bambi drops the offsets of non-centred effects from a trace,
    and moves each intercept from the predictors' mean to zero."""
    variables, backend = dict(posterior.data_vars), model.backend.model
    for rv in backend.free_RVs:
        effect = rv.name.removesuffix("_offset")
        if rv.name not in variables and effect in variables:
            others = [other for other in backend.free_RVs if other is not rv]
            [scale] = ancestors([backend[effect]], backend.free_RVs).intersection(others)
            variables[rv.name] = variables[effect] / variables[scale.name]
    classes = list(_response(model).coords)
    for component in _with_formulas(model):
        if not (model.center_predictors and component.intercept_term):
            continue
        intercept = _name(component.intercept_term)
        for term in component.common_terms.values():
            effects = variables[_name(term)].transpose(
                "chain", "draw", *classes, ..., missing_dims="ignore"
            )
            shape = variables[intercept].shape
            shift = effects.to_numpy().reshape(*shape, -1) @ np.atleast_1d(term.data.mean(axis=0))
            variables[intercept] = variables[intercept] + shift
    return variables


_SIDES = {"lower": -1, "upper": 1}


def _common_limits(y: Array, status: Array) -> dict[str, float] | None:
    """The limits that every row had, and so a new row has too. None if they differ by row."""
    if not np.isin(status, [0, *_SIDES.values()]).all():
        raise ValueError("Rows that are censored to an interval are not supported.")
    ends = {"lower": y.min(), "upper": y.max()}
    limits = {side: float(ends[side]) for side, code in _SIDES.items() if np.any(status == code)}
    shared = all(np.all((status == _SIDES[side]) == (y == at)) for side, at in limits.items())
    return limits if shared else None


def _class_labels(model: Any) -> Any:
    """The response's own values in the order of the likelihood's classes, where it has such."""
    import pandas

    term = _response(model)
    names = [name for name in term.term.var_names if name in model.data]
    if not term.categorical or len(names) != 1:
        return None
    values = {str(value): value for value in model.data[names[0]].unique()}
    levels = list(term.levels or values)
    if model.family.name == "bernoulli":
        if len(levels) != 2:
            return None
        levels.sort(key=lambda level: str(level) == str(term.success))
    return pandas.Index([values.get(str(level), level) for level in levels])


def _response_call(model: Any) -> Any:
    """The parsed call on the left of the formula, or None for a bare column."""
    return getattr(_response(model).term.components[0], "call", None)


def _trials(model: Any) -> Any:
    """The parsed second argument of p(successes, trials), or None for other families."""
    if _base_name(model.family.name) != "binomial":
        return None
    call = _response_call(model)
    return call.kwargs["trials"] if "trials" in call.kwargs else call.args[1]


def _log_unit(model: Any) -> float | None:
    """The log of the base, where the response is a logarithm of one column."""
    call = _response_call(model)
    name = getattr(call.args[0], "name", None) if call is not None and len(call.args) == 1 else None
    if name not in model.data or model.family.name not in ("gaussian", "t", "laplace"):
        return None
    return _LOG_UNITS.get(str(call.callee).rpartition(".")[2])


def _used_columns(model: Any) -> list[str]:
    """Those of the predictors, and of a binomial response's numbers of trials."""
    from formulae.terms.call_utils import CallVarsExtractor
    from formulae.utils import flatten_list

    designs = [component.design.model for component in _with_formulas(model)]
    used = {name for design in designs for term in design.terms for name in term.var_names}
    if (trials := _trials(model)) is not None:
        used |= set(flatten_list([trials.accept(CallVarsExtractor(trials))]))
    return [column for column in model.data.columns if column in used]


class _FormulaPickler(cloudpickle.Pickler):
    """A formula's terms hold every variable of the frame that built them. This keeps the named."""

    names: list[str]

    def reducer_override(self, value: Any) -> Any:
        if type(value).__module__ != "formulae.environment" or not hasattr(value, "namespace"):
            return super().reducer_override(value)
        known = value.namespace
        return type(value), ([{name: known[name] for name in self.names if name in known}],)


def _load_likelihood(pickled: bytes) -> "_Likelihood":
    loaded = _Likelihood(**cloudpickle.loads(pickled))
    for component in _with_formulas(loaded.model):
        # Their class only gets its properties once a term is built, which a fresh process lacks.
        for term in component.hsgp_terms.values():
            type(term)(term.term, term.prior)
    return loaded


@dataclass(frozen=True)
class _Likelihood(AdaptedLikelihood):
    model: Any
    trace: Any
    #: The columns that the predictors use, and the training levels of those that name groups.
    columns: list[str]
    groups: dict[str, list[Any]]
    limits: dict[str, float]
    #: Where rows were censored at limits of their own, each one's code in ``_SIDES``, or 0.
    status: Array | None
    class_labels: Any
    fitted: FittedRows

    def __reduce__(self) -> tuple[Any, ...]:
        pickler = _FormulaPickler(buffer := io.BytesIO())
        pickler.names = re.findall(r"\w+", " ".join(self.model.formula.get_all_formulas()))
        pickler.dump(vars(self))
        return _load_likelihood, (buffer.getvalue(),)

    def uses(self, column: Any) -> bool:
        return column in self.columns

    def training_limits(self, X: Any, y: Any) -> dict[str, Floats]:
        """The rows may come in any order, so each finds its status by its y and its columns."""
        if self.status is None:
            return {}
        y = as_finite_column(y, "y")
        if len(y) != len(self.status):
            return {}
        frames = (self._frame(rows)[self.columns] for rows in (self.model.data, X))
        own, given = (
            frame.set_axis(range(1, 1 + len(self.columns)), axis=1).assign(y=values)
            for frame, values in zip(frames, (self.fitted.y, y), strict=True)
        )
        orders = [t.sort_values(["y", *t.columns[:-1]], kind="stable").index for t in (own, given)]
        status = np.empty(len(y))
        status[orders[1]] = self.status[orders[0]]
        sides = {side: code for side, code in _SIDES.items() if np.any(status == code)}
        return {side: np.where(status == code, y, code * np.inf) for side, code in sides.items()}

    def _frame(self, X: Any) -> Any:
        frame = as_pandas(X, "A Bambi model's X").reset_index(drop=True)
        require_columns(tuple(frame.columns), self.columns, "X")
        for name, levels in self.groups.items():
            unseen = np.flatnonzero(label_codes(frame[name].to_numpy(), levels, repr(name)) < 0)
            if len(unseen):
                raise RowError(
                    f"column {name!r} has the unseen group {frame[name].tolist()[unseen[0]]!r} in",
                    int(unseen[0]),
                    f", which the model has no effect for. {known_groups(levels)}",
                )
        return frame

    def __call__(self, X: Any) -> Family:
        frame, model = self._frame(X), self.model
        with TRACING, warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            predicted = model.predict(self.trace, "response_params", frame, inplace=False)[
                "posterior"
            ]
        parameters: dict[str, Any] = {}
        for name in model.family.likelihood.params:
            component = _parameters(model)[name]
            if _name(component) not in predicted:
                parameters[name] = component.prior
                continue
            values = predicted[_name(component)]
            values = values if "__obs__" in values.dims else values.expand_dims("__obs__")
            parameters[name] = values.transpose("chain", "draw", "__obs__", ...).to_numpy()
        if (trials := _trials(model)) is not None:
            environment = _response(model).term.components[0].env
            parameters["trials"] = np.asarray(trials.eval(frame, environment))
        family = _family(model.family.name, parameters)
        family._class_labels = self.class_labels
        return Censored(family, **self.limits) if self.limits else family


def from_bambi(model: Any, trace: Any, *, log_evidence: Any = None, rng: Any = None) -> Model:
    """A ``Model`` from a Bambi model and the trace that its ``fit`` returned.

    X is a frame with the formula's columns, including any offset or number of trials. For a
    binomial model y is the number of successes. Bambi scales its default priors from the training
    rows, which makes coverage approximate; give priors of your own to avoid that.

    A Gaussian, t or Laplace fit to ``log(y)`` gives sets for y, and its evidence includes the
    Jacobian, so it can be averaged with a fit to y. Give ``from_models`` the logs as y to get sets
    for those.

    Where every row of a ``censored`` response has the same limit, so do new rows. Where the limits
    differ, new rows have none, and their sets are for the true y.

    ``log_evidence`` and ``rng`` are as in ``from_pymc``.

    Parameters
    ----------
    model : bambi.Model
        The model that was fitted.
    trace : InferenceData or DataTree
        Its posterior draws.

    Returns
    -------
    Model
        The fit, ready for ``from_models``.
    """
    bambi = require("bambi", "bambi")
    if not isinstance(model, bambi.Model):
        raise TypeError(f"model must be a bambi.Model, not {type(model).__name__}. It comes first.")
    if not model.built or not hasattr(trace, "posterior"):
        raise ValueError(
            "from_bambi needs a fitted model, and the trace that model.fit() returned."
        )
    term = _response(model)
    if _base_name(model.family.name) not in _FAMILIES:
        raise ValueError(
            f"Bambi's family {model.family.name!r} has no counterpart in cbma. Write the model in "
            f"PyMC and use from_pymc, or use one of {list(_FAMILIES)}, with or without extra zeros."
        )
    if term.is_truncated or term.is_constrained or term.is_weighted:
        raise ValueError(
            "A truncated, constrained or weighted response is not supported. Write the model in "
            "PyMC and use from_pymc."
        )
    warn_if_unsound(trace)
    backend = model.backend.model
    [observed] = backend.observed_RVs
    snapshot = Snapshot.of(backend, _as_sampled(model, trace["posterior"]))
    y = np.array(backend.rvs_to_values[observed].eval(mode="FAST_COMPILE"))
    drawn = trace["posterior"].data_vars.items()
    # nutpie also stores each variable in its unconstrained form.
    known = {*backend.named_vars, *(value.name for value in backend.value_vars)}
    foreign = {name for name, values in drawn if "__obs__" not in values.dims} - known
    require_own_trace(snapshot, trace, observed, y, foreign)
    components = _with_formulas(model)
    factors = [t.term.factor for c in components for t in c.group_specific_terms.values()]
    # Only the parameters are kept, and nothing that has a value for each training row.
    posterior = trace["posterior"]
    posterior = posterior.to_dataset() if hasattr(posterior, "children") else posterior
    posterior = posterior.drop_dims("__obs__", errors="ignore").copy(deep=True)
    own = (
        type(trace).from_dict({"posterior": posterior})
        if hasattr(trace, "children")
        else type(trace)(posterior=posterior)
    )
    limits = _common_limits(y, term.data[:, 1]) if term.is_censored else {}
    likelihood = _Likelihood(
        model=copy.copy(model),
        trace=own,
        columns=_used_columns(model),
        groups={
            n: model.data[n].unique().tolist()
            for f in factors
            for n in f.var_names
            if n in model.data
        },
        limits=limits or {},
        status=np.array(term.data[:, 1]) if limits is None else None,
        class_labels=_class_labels(model),
        fitted=snapshot.fitted_rows(observed, y),
    )
    evidence = deferred_evidence(snapshot, trace, rng) if log_evidence is None else log_evidence
    fitted, unit = Model(likelihood, evidence), _log_unit(model)
    return fitted if unit is None else unlogged(fitted, unit)
