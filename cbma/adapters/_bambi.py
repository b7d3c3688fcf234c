"""Bambi: as a GLM where its terms allow, and else through its own ``predict``. Its PyMC model
gives the evidence."""

import copy
import io
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from cbma._draws.model import AdaptedLikelihood, Model
from cbma._families.classes import Categorical, OrderedClasses
from cbma._families.family import Family
from cbma._families.mean_forms import INVERSE_LINKS, MEAN_FORMS
from cbma._families.wrappers import Censored, Hurdle, ZeroInflated
from cbma._glm_likelihood import GLMLikelihood
from cbma._input.arrays import Array, Floats, as_finite_column
from cbma._input.frames import as_pandas, require_columns
from cbma._input.groups import known_groups
from cbma._input.labels import label_codes
from cbma._io.codec import UnsaveableError
from cbma._version import require
from cbma._warnings import RowError
from cbma.adapters._fitted import FORMULA_NAMES, FittedRows, recoded, unlogged
from cbma.adapters._pymc_evidence import deferred_evidence, warn_if_unsound
from cbma.adapters._pymc_graphs import Snapshot, ancestors, require_own_trace
from cbma.adapters._traced import TRACING
from cbma.glm import GLM, GroupEffects

# By the name of Bambi's family: cbma's, and what it calls Bambi's other parameters.
_FAMILIES: dict[str, tuple[str, dict[str, str]]] = {
    "gaussian": ("normal", {}),
    "t": ("student_t", {"nu": "df"}),
    "laplace": ("laplace", {"b": "sigma"}),
    "exponential": ("gamma", {}),
    "beta": ("beta", {"kappa": "precision"}),
    "negativebinomial": ("negative_binomial", {"alpha": "dispersion"}),
    **{name: (name, {"alpha": "shape"}) for name in ("gamma", "weibull")},
    **dict.fromkeys(("cumulative", "sratio"), ("ordinal", {"threshold": "cutpoints"})),
    **{
        name: (name, {})
        for name in ("lognormal", "poisson", "binomial", "bernoulli", "categorical")
    },
}
_LOG_UNITS = {"log": 1.0, "log2": float(np.log(2)), "log10": float(np.log(10))}
_WRAPPERS = {"zero_inflated_": ZeroInflated, "hurdle_": Hurdle}


def _base_name(name: str) -> str:
    return name.removeprefix("zero_inflated_").removeprefix("hurdle_")


def _renamed(name: str, parameters: dict[str, Any]) -> dict[str, Any]:
    own = {_FAMILIES[name][1].get(key, key): value for key, value in parameters.items()}
    return own | ({"shape": 1.0} if name == "exponential" else {})


def _family(name: str, parameters: dict[str, Any]) -> Family:
    for prefix, wrapper in _WRAPPERS.items():
        if name.startswith(prefix):
            return wrapper(1 - parameters.pop("psi"), _family(_base_name(name), parameters))
    family, mean = _FAMILIES[name][0], parameters.pop("p" if "p" in parameters else "mu")
    if family in ("categorical", "ordinal"):
        return (Categorical if family == "categorical" else OrderedClasses)(mean)
    return MEAN_FORMS[family].build(mean, **_renamed(name, parameters))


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
    #: Why it is not a GLM.
    obstacle: str

    def record(self) -> dict[str, Any]:
        raise UnsaveableError(f"a cbma.GLM cannot hold its {self.obstacle}")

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


class _NotAGLMError(Exception):
    """Names the part of a model that a GLM cannot hold."""


def _require(is_allowed: Any, part: str) -> None:
    if not is_allowed:
        raise _NotAGLMError(part)


def _code(component: Any) -> str:
    """In patsy's syntax."""
    name = component.name
    return name if hasattr(component, "call") or name.isidentifier() else f"Q({name!r})"


def _flat(values: Any, *last: str) -> Floats:
    own = values.transpose("chain", "draw", ..., *last, missing_dims="ignore").to_numpy()
    return own.reshape(-1, *own.shape[2:])


def _common_part(model: Any, component: Any, posterior: Any) -> dict[str, Any]:
    terms = [*filter(None, [component.intercept_term]), *component.common_terms.values()]
    classes = list(_response(model).coords) if model.family.name == "categorical" else []
    formula, blocks, draws, found = "01"[bool(component.intercept_term)], [], [], None
    for term in terms:
        if term is not component.intercept_term:
            formula += " + " + ":".join(map(_code, term.term.components))
        blocks.append(np.reshape(term.data, (len(term.data), -1)))
        own = _flat(posterior[_name(term)], *classes)
        draws.append(
            own.reshape(len(own), blocks[-1].shape[1], *own.shape[own.ndim - bool(classes) :])
        )
        whole = np.hstack(blocks), np.concatenate(draws, axis=1)
        # Bambi's splines go on past the training rows, and patsy's do not.
        found = not re.search(r"\bbs\(", formula) and recoded(
            formula, model.data, FORMULA_NAMES, *whole
        )
        _require(found, f"term {term.name!r}")
    _require(found, "formula with no common term")
    return dict(found or {})


def _slope(component: Any, values: Floats, data: Any) -> str:
    """An expression for one column of a term, with no statistic of its batch in it."""
    from cbma._linear.terms import Environment

    code = re.sub(r"^(scale|center|standardize|C)\((.*)\)$", r"\2", _code(component))
    plain = np.asarray(Environment([FORMULA_NAMES]).eval(code, inner_namespace=data))
    if component.kind == "categoric":
        return f"{code} == {plain[values == 1].tolist()[0]!r}"
    scale, shift = np.polyfit(plain.astype(np.float64), values, 1).tolist()
    return code if np.array_equal(plain, values) else f"{scale!r} * ({code}) + {shift!r}"


def _group_effects(term: Any, posterior: Any, data: Any, common: Any) -> list[GroupEffects]:
    what, name, prior = f"term {term.name!r}", _name(term), term.prior
    parts = getattr(term.term.expr, "components", [])
    [factor, *others] = term.term.factor.components
    _require(not others and factor.name in data and len(parts) < 2, what)
    _require(prior.name == "Normal" and np.all(prior.args.get("mu", 0) == 0), what)
    # Only the common part would refuse an unseen level.
    _require(all(p.kind != "categoric" or p.var_names <= set(common) for p in parts), what)
    sd_name = f"{name}_{term.hyperprior_alias.get('sigma', 'sigma')}"
    _require(sd_name in posterior, what)
    labels = {str(value): value for value in data[factor.name].unique().tolist()}
    values = np.reshape(term.predictor, (len(data), -1)).T
    [dim] = (dim for dim in posterior[name].dims if "factor_dim" in dim)
    draws = _flat(posterior[name], dim).reshape(-1, len(values), len(term.groups))
    sds, effects = _flat(posterior[sd_name]).reshape(len(draws), -1), []
    for j, own in enumerate(values):
        by_label = {labels[group]: draws[:, j, k] for k, group in enumerate(term.groups)}
        slope = _slope(parts[0], own, data) if parts else None
        effects.append(GroupEffects(factor.name, by_label, sds[:, j % sds.shape[1]], slope))
    return effects


def _as_glm(model: Any, posterior: Any, fitted: FittedRows) -> GLMLikelihood:
    name, parent, parameters = model.family.name, model.family.likelihood.parent, {}
    _require(name in _FAMILIES and name != "sratio", f"family {name!r}")
    _require(not _response(model).is_censored, "censored response")
    for key, own in _parameters(model).items():
        if key != parent:
            _require(not hasattr(own, "design"), f"formula for {key}")
            parameters[key] = _flat(posterior[_name(own)]) if _name(own) in posterior else own.prior
    link, component = model.family.link[parent].name, _parameters(model)[parent]
    _require((link := link.replace("softmax", "logit")) in INVERSE_LINKS, f"link {link!r}")
    for term in component.hsgp_terms:
        _require(False, f"term {term!r}")
    common, effects = _common_part(model, component, posterior), []
    for term in component.group_specific_terms.values():
        _require(name != "categorical", f"term {term.name!r}")
        try:
            effects += _group_effects(term, posterior, model.data, common["rows"])
        except (NameError, TypeError, ValueError):
            _require(False, f"term {term.name!r}")
    offsets = " + ".join(own.removeprefix("offset") for own in component.offset_terms) or None
    trials = None if (own := _trials(model)) is None else str(own)
    given = {"link": link, "offset": offsets, "trials": trials, "effects": effects}
    draws, scope = common.pop("coefficients"), FORMULA_NAMES | common["scope"]
    if name == "categorical":
        draws = {key: np.insert(own, 0, 0, axis=1) for key, own in draws.items()}
    glm = GLM(_FAMILIES[name][0], common["formula"], draws, **given, **_renamed(name, parameters))
    known = {"scope": scope, "class_labels": _class_labels(model), "fitted": fitted}
    likelihood = replace(glm.likelihood, **common | known)
    try:
        loglik = likelihood(model.data).log_prob(fitted.y)[: len(fitted.loglik)]
    except ValueError as error:
        raise _NotAGLMError(f"offset, trials or slopes ({error})") from None
    _require(np.allclose(loglik, fitted.loglik, rtol=1e-4, atol=1e-4), "likelihood")
    return likelihood


def _through_predict(model: Any, trace: Any, fitted: FittedRows, obstacle: str) -> _Likelihood:
    components, term = _with_formulas(model), _response(model)
    factors = [t.term.factor for c in components for t in c.group_specific_terms.values()]
    grouped = [name for factor in factors for name in factor.var_names if name in model.data]
    # Only the parameters are kept, and nothing that has a value for each training row.
    posterior = trace["posterior"]
    posterior = posterior.to_dataset() if hasattr(posterior, "children") else posterior
    posterior = posterior.drop_dims("__obs__", errors="ignore").copy(deep=True)
    own = (
        type(trace).from_dict({"posterior": posterior})
        if hasattr(trace, "children")
        else type(trace)(posterior=posterior)
    )
    limits = _common_limits(fitted.y, term.data[:, 1]) if term.is_censored else {}
    return _Likelihood(
        model=copy.copy(model),
        trace=own,
        columns=_used_columns(model),
        groups={name: model.data[name].unique().tolist() for name in grouped},
        limits=limits or {},
        status=np.array(term.data[:, 1]) if limits is None else None,
        class_labels=_class_labels(model),
        fitted=fitted,
        obstacle=obstacle,
    )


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
        The fit, ready for ``from_models``. It is a ``GLM``, which can be saved and serves new
        groups, unless it has splines, extra zeros, censoring or a formula for a second parameter.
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
    evidence = deferred_evidence(snapshot, trace, rng) if log_evidence is None else log_evidence
    rows, unit = snapshot.fitted_rows(observed, y), _log_unit(model)
    try:
        fitted: Model = GLM._of(_as_glm(model, trace["posterior"], rows), evidence)
    except _NotAGLMError as error:
        fitted = Model(_through_predict(model, trace, rows, str(error)), evidence)
    return fitted if unit is None else unlogged(fitted, unit)
