"""statsmodels, by Laplace's approximation under a unit-information prior."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cbma._draws.likelihoods import CHECKED_DRAWS
from cbma._evidence import Evidence, fit_normal
from cbma._families.family import Family
from cbma._families.wrappers import Restricted
from cbma._glm_likelihood import GLMLikelihood
from cbma._input.arrays import Floats, as_count, as_numbers, holds_numbers
from cbma._input.frames import as_pandas, as_table, is_frame, read_frame, require_columns
from cbma.adapters._fitted import FORMULA_NAMES, FittedRows, recoded
from cbma.adapters._statsmodels_forms import Extras, Form, GeneralisedLinear, Multinomial, Ordered
from cbma.glm import GLM

_GLM_FAMILIES = ("Gaussian", "Gamma", "Binomial", "Poisson", "NegativeBinomial")


def _require_plain_fit(results: Any, model: Any) -> None:
    """The draws come from the model and its data, so they would ignore anything else in the fit."""
    if getattr(model, "exog", None) is None:
        raise ValueError(
            "results no longer holds its data, as after remove_data() or save(remove_data=True). "
            "Refit the model, and pass the whole result."
        )
    kind = type(getattr(results, "_results", results)).__name__
    if getattr(results, "constraints", None) is not None:
        fault = "constrained"
    elif kind.startswith(("Regularized", "L1")) or getattr(results, "regularized", False):
        fault = "penalised"
    else:
        return
    raise ValueError(
        f"results is a {fault} fit, but the adapter's draws and evidence are those of the free "
        "model. Write the constraint into the formula or the offset and call .fit(), or write the "
        "penalty as a prior in PyMC or NumPyro."
    )


def _glm_family(model: Any) -> tuple[Any, float | None]:
    """The family, and the power of the mean in a free negative binomial's variance."""
    import statsmodels.api as sm

    families, name = sm.families, type(model).__name__
    if type(model) in (sm.NegativeBinomial, sm.NegativeBinomialP):
        method = getattr(model, "loglike_method", None)
        if method == "geometric":
            return families.NegativeBinomial(alpha=1.0), None
        return families.Poisson(), float(
            getattr(model, "parameterization", 1 if method == "nb1" else 2)
        )
    as_glm = {
        sm.OLS: families.Gaussian(),
        sm.WLS: families.Gaussian(),
        sm.Logit: families.Binomial(),
        sm.Probit: families.Binomial(families.links.Probit()),
        sm.Poisson: families.Poisson(),
    }
    family = model.family if type(model) is sm.GLM else as_glm.get(type(model))
    if type(family).__name__ not in _GLM_FAMILIES:
        raise TypeError(
            "results must be a fitted OLS, WLS, Logit, Probit, Poisson, NegativeBinomial, MNLogit "
            f"or OrderedModel, or a GLM of the family {', '.join(_GLM_FAMILIES)}; not "
            f"{name if family is None else type(family).__name__}."
        )
    return family, None


def _training_extras(model: Any, rows: int) -> dict[str, Floats]:
    def read(name: str, neutral: float) -> Floats:
        value = getattr(model, name, None)
        return np.broadcast_to(neutral if value is None else value, rows).astype(np.float64)

    weights = read("var_weights" if hasattr(model, "var_weights") else "weights", 1)
    kind, trials = type(getattr(model, "family", None)).__name__, read("n_trials", 1)
    if kind == "Binomial":
        trials, weights = trials * weights, np.ones(rows)
    elif kind in ("Poisson", "NegativeBinomial") and np.any(weights != 1):
        raise ValueError(
            "The fit has var_weights, which give counts no likelihood. For rates, fit the counts "
            "with exposure=."
        )
    # statsmodels keeps the exposure's log.
    values = {"offset": read("offset", 0), "exposure": np.exp(read("exposure", 0))}
    values |= {"weights": weights, "trials": trials}
    return {name: v for name, v in values.items() if np.any(v != (name != "offset"))}


def _class_labels(model: Any) -> Any:
    """The response's own values in the order of the likelihood's classes, where it has such."""
    import pandas

    labels = getattr(model, "labels", None)
    if type(model).__name__ == "MNLogit":
        given = np.asarray(model.data.orig_endog)
        if given.size == len(given):
            labels = given.ravel()[np.unique(model.endog, return_index=True)[1]]
        else:
            labels = [str(name).rpartition("[")[2].rstrip("]") for name in model.data.orig_endog]
    return None if labels is None else pandas.Index(labels)


def _form_of(model: Any, design: Floats, extras: Extras, repeats: Floats) -> tuple[Form, Floats]:
    """The form, and y as its likelihood takes it."""
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    y = np.asarray(model.endog, dtype=np.float64)
    if np.ptp(y) == 0:
        raise ValueError(
            "y is constant, so the prior has no scale. Write the model with cbma.Model."
        )
    if type(model) is sm.MNLogit:
        return Multinomial(design, y), y
    if type(model) is OrderedModel:
        return Ordered(model.distr, design, y, extras), y
    family, overdispersion = _glm_family(model)
    if type(family).__name__ == "Binomial":
        successes = y * extras.get("trials", 1)
        if not np.allclose(successes, y := np.rint(successes), rtol=0, atol=1e-6):
            raise ValueError(
                "A binomial fit needs a y of zeros and ones, or proportions with their numbers of "
                "trials as var_weights, or two columns of successes and failures."
            )
    if (
        hasattr(model, "formula")
        and "trials" not in extras
        and model.endog_names not in list(model.data.frame)
    ):
        raise ValueError(
            f"The formula's response, {model.endog_names}, is not a numeric column of the data, so "
            "the likelihood would not be that of y. Store it as a column, or use from_formulas."
        )
    return GeneralisedLinear(family, design, y, extras, repeats, overdispersion), y


def _draw(
    form: Form, design: Floats, y: Floats, extras: Extras, repeats: Floats, count: int, rng: Any
) -> tuple[Floats, Evidence]:
    def log_posterior_at(point: Floats) -> float:
        try:
            loglik = form.distribution(point[None], design, extras).log_prob(y)[0] @ repeats
        except ValueError:
            # The optimiser stepped to parameters that overflow.
            return -np.inf
        return loglik - (point @ point + len(point) * np.log(2 * np.pi)) / 2

    mode, root, evidence = fit_normal(
        lambda points: np.array([log_posterior_at(point) for point in points]), np.zeros(form.size)
    )
    generator, kept = np.random.default_rng(rng), np.empty((0, len(mode)))
    for _ in range(100):
        points = mode + generator.standard_normal((count, len(mode))) @ root.T
        # A draw that cannot produce a training row is not in the posterior.
        possible = np.ones(count, dtype=bool)
        for start in range(0, count, step := max(1, 2**22 // len(y))):
            family = form.distribution(points[start : start + step], design, extras)
            if isinstance(family, Restricted):
                possible[start : start + step] = family._parameters["valid"].all(axis=1)
        if len(kept := np.vstack([kept, points[possible]])) >= count:
            return kept[:count], evidence
    raise ValueError(
        "Nearly every draw gives some training row a mean that the family does not allow. "
        "Use a link that keeps the mean in range, such as the log."
    )


def _located(values: Floats, frame: Any, may_be_logs: bool) -> Any:
    """A number, or an expression for the column that holds these values; or None."""
    if np.ptp(values) == 0:
        return float(values[0])
    for name, column in frame.items() if len(frame) == len(values) else ():
        if not holds_numbers(array := np.asarray(column)):
            continue
        own = np.sort(as_numbers(array, "X").astype(np.float64))
        for logged in (False, True)[: 1 + (may_be_logs and own[0] > 0)]:
            if np.allclose(np.log(own) if logged else own, np.sort(values), 1e-9, 1e-12):
                return f"np.log(Q({name!r}))" if logged else f"Q({name!r})"
    return None


def _total_offset(offset: Any, exposure: Any, X: Any) -> Floats:
    from cbma._linear.terms import Environment

    def read(source: Any) -> Any:
        if callable(source):
            return np.ravel(source(X))
        return Environment([{"np": np}]).eval(str(source), inner_namespace=as_table(X, "X"))

    return np.asarray(read(offset) + np.log(read(exposure)))


@dataclass(frozen=True, kw_only=True, repr=False)
class _Unplaced(GLMLikelihood):
    """Does not yet know where X has the fit's columns, or its offset and the like."""

    #: The fit's own columns, whether those are names, and any constant one's position and value.
    design_names: list[Any]
    has_names: bool
    constant: tuple[int, float] | None
    columns: Sequence[Any] | None
    #: The training rows' values, and where the user said that X has them.
    extras: Extras
    sources: Mapping[str, Any]

    def __call__(self, X: Any) -> Family:
        return self.for_training_rows(X)(X)

    def _terms(self, frame: Any, is_named: bool) -> dict[str, Any]:
        draws, names = np.asarray(self.coefficients), list(frame.columns)
        place, value = self.constant or (None, 0)
        if self.columns is not None:
            names = list(self.columns) if is_named else [names[j] for j in self.columns]
        elif is_named and self.has_names:
            names = [name for j, name in enumerate(self.design_names) if j != place]
        require_columns(tuple(frame.columns), names, "X")
        if (
            place is not None
            and len(names) == draws.shape[1]
            and (frame[names[place]] == value).all()
        ):
            del names[place]
        if len(names) != draws.shape[1] - (place is not None):
            raise ValueError(
                f"X has {len(names)} columns, which are not the fit's {self.design_names}. "
                "Say which of X's columns it used with columns=."
            )
        if place is not None:
            draws = np.insert(np.delete(draws, place, axis=1), 0, value * draws[:, place], axis=1)
        # patsy would take booleans for categories.
        forms = {
            name: "Q({!r})" if frame[name].dtype.kind in "iuf" else "I(1.0 * Q({!r}))"
            for name in names
        }
        terms = ["0" if place is None else "1", *(forms[name].format(name) for name in names)]
        return {"formula": " + ".join(terms), "coefficients": draws}

    def for_training_rows(self, X: Any) -> GLMLikelihood:  # type: ignore[override]
        frame, is_named, by_row = as_table(X, "X"), is_frame(X := read_frame(X)), {}
        is_named |= isinstance(X, Mapping)
        for name, values in self.extras.items():
            if (source := self.sources[name]) is None:
                source = _located(values, frame, name == "offset")
            elif not callable(source):
                require_columns(tuple(frame), [source := source if is_named else f"x{source}"], "X")
                source = f"Q({source!r})"
            if source is None:
                raise ValueError(
                    f"The fit uses {name}, which no column of X holds. Add one, or tell the "
                    f"adapter where to find it: {name}= takes a column's name, or a function of X."
                )
            by_row[name] = source
        if "exposure" in by_row:
            both = by_row.get("offset", 0), by_row.pop("exposure")
            is_text = not any(map(callable, both))
            by_row["offset"] = (
                "{} + np.log({})".format(*both) if is_text else partial(_total_offset, *both)
            )
        own = {name: vars(self)[name] for name in GLMLikelihood.__dataclass_fields__}
        own |= {"by_row": by_row, "scope": {"np": np, **self.scope}}
        own |= self._terms(frame, is_named) if self.rows is None else {}
        return GLMLikelihood(**own).for_training_rows(X)


def _formula_fields(model: Any, design: Floats, draws: Floats) -> dict[str, Any]:
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if spec is None:
        return {"formula": "", "coefficients": draws, "scope": {}}
    infos = getattr(spec, "factor_infos", {}).values()
    scope = ChainMap(*(info.state["eval_env"].namespace for info in infos), FORMULA_NAMES)
    formula = spec.describe() if hasattr(spec, "describe") else str(model.formula).partition("~")[2]
    formula = (
        "0 + " * (hasattr(spec, "describe") and "Intercept" not in spec.column_names) + formula
    )
    frame, dropped = as_pandas(model.data.frame, "data"), getattr(model.data, "missing_row_idx", ())
    if (found := recoded(formula.strip(), frame, scope, design, draws, dropped)) is None:
        raise ValueError(
            f"The formula {formula!r} cannot be rebuilt from the fit's data. Store each of its "
            "variables as a column, and fit it with statsmodels' default engine, patsy."
        )
    return found


def from_statsmodels(
    results: Any,
    *,
    columns: Sequence[Any] | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    trials: Any = None,
    n_draws: int = 4000,
    rng: Any = None,
) -> GLM:
    """An approximate ``GLM`` from a fitted statsmodels regression.

    It takes OLS, WLS, GLM, Logit, Probit, Poisson, NegativeBinomial, MNLogit and OrderedModel. The
    draws and the evidence are Laplace's approximation under a proper prior: the coefficients are
    normal, centred on the fit of a constant to y, with the information of one row under that fit.

    Parameters
    ----------
    results : a statsmodels results object
        For a formula fit, X is a frame of the raw variables. For a fit to a frame, X's columns
        are matched by name. A constant column is added to X where the fit had one.
    columns : sequence, optional
        The positions or names in X of the fit's columns, where X has others too.
    offset, exposure, weights, trials : a column of X or a function of X, optional
        Where new rows have these, if the fit used them. By default, the column of the training X
        that holds the fit's values. With trials, y is the number of successes.
    n_draws : int
        How many draws to take from the approximate posterior.
    rng : seed or NumPy generator, optional
        For the random numbers, so that the result can be repeated.

    Returns
    -------
    GLM
        The fit, ready for ``from_models``.
    """
    count, model = as_count(n_draws, "n_draws"), getattr(results, "model", results)
    if model is results:
        raise TypeError(f"results must be what .fit() returned, not {type(results).__name__}.")
    _require_plain_fit(results, model)
    design = np.asarray(model.exog, dtype=np.float64)
    extras = _training_extras(model, len(design))
    sources = {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}
    if unused := [
        name for name, given in sources.items() if given is not None and name not in extras
    ]:
        raise ValueError(f"{unused[0]}= was given, but the fit has no {unused[0]}. Leave it out.")
    repeats = np.broadcast_to(getattr(model, "freq_weights", 1.0), len(design)).astype(np.float64)
    form, y = _form_of(model, design, extras, repeats)
    points, evidence = _draw(form, design, y, extras, repeats, count, rng)
    loglik = form.distribution(points[:CHECKED_DRAWS], design, extras).log_prob(y)
    (draws, law), data, place = form.parameters(points), model.data, model.data.const_idx
    likelihood: GLMLikelihood = _Unplaced(
        law,
        by_row={},
        effects=(),
        class_labels=_class_labels(model),
        fitted=FittedRows(y, loglik, repeats if np.any(repeats != 1) else None),
        design_names=data.xnames[: design.shape[1]],
        has_names=hasattr(data.orig_exog, "iloc"),
        constant=None if place is None else (place, design[0, place]),
        columns=columns,
        extras=extras,
        sources=sources,
        **_formula_fields(model, design, draws),
    )
    # Where the fit's own data lacks an offset or the like, the training X may still have it.
    with suppress(ValueError):
        if likelihood.rows is not None:
            likelihood = likelihood.for_training_rows(as_pandas(data.frame, "data"))
    return GLM._of(likelihood, evidence)
