"""What an adapter knows of the rows that a fit saw: their design, and the scale of their y."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbma._draws.likelihoods import CHECKED_DRAWS
from cbma._draws.model import AdaptedLikelihood, Model
from cbma._evidence import DeferredEvidence, Evidence
from cbma._families.densities import LogNormal, Normal
from cbma._families.family import Family
from cbma._glm_likelihood import GLMLikelihood
from cbma._input.arrays import Array, Floats, as_array, holds_numbers
from cbma._io.codec import UnsaveableError
from cbma._warnings import InputWarning, warn

#: What other formula languages know without being told.
FORMULA_NAMES = {"np": np} | {n: getattr(np, n) for n in ("log", "log2", "log10", "exp", "sqrt")}
_WHY = "The sets cover only if from_models gets the very rows that the draws were fitted to."


def _summaries(loglik: Array) -> Floats:
    """One number for each row, from the first few draws, in rising order."""
    return np.sort(np.maximum(loglik[:CHECKED_DRAWS], -1e6).mean(axis=0, dtype=np.float64))


@dataclass(frozen=True)
class FittedRows:
    """The rows may come in any order. ``loglik`` is theirs under the first few draws."""

    y: Floats
    loglik: Array
    #: How often the fit counted each row, where it has frequency weights.
    repeats: Array | None = None

    def require_same(self, loglik: Array, y: Floats, what: str) -> None:
        rows = np.arange(len(self.y))
        if self.repeats is not None and len(y) == len(self.y):
            warn(
                InputWarning,
                f"{what} was fitted with frequency weights, but each row was given once, so the "
                "sets' coverage is not guaranteed. Repeat each row as often as its weight.",
            )
        elif self.repeats is not None:
            rows = np.repeat(rows, np.rint(self.repeats).astype(np.intp))
        if len(y) != len(rows):
            raise ValueError(f"{what} was fitted to {len(rows)} rows, but X has {len(y)}. {_WHY}")
        own = np.sort(self.y[rows])
        if not np.allclose(np.sort(y), own, rtol=1e-6, atol=1e-6 * np.ptp(own)):
            raise ValueError(
                f"{what} was fitted to another y, from {own[0]:.4g} to {own[-1]:.4g} with mean "
                f"{own.mean():.4g}, where this one has mean {y.mean():.4g}. {_WHY} For a fit to a "
                "function of y, pass that function's values as y; for labels, check classes=."
            )
        FittedLoglik(self.loglik[:, rows]).require_same(loglik, y, what)


@dataclass(frozen=True)
class FittedLoglik:
    """For a fit that kept its rows' log-likelihoods, and not their y."""

    loglik: Array

    def require_same(self, loglik: Array, y: Floats, what: str) -> None:
        if len(y) != (rows := self.loglik.shape[1]):
            raise ValueError(f"{what} was fitted to {rows} rows, but X has {len(y)}. {_WHY}")
        if not np.allclose(_summaries(loglik), _summaries(self.loglik), rtol=1e-3, atol=1e-3):
            raise ValueError(
                f"{what} was fitted to another X, or to these rows paired with y in another order: "
                f"their likelihoods are not the fit's own. {_WHY} Scale and code X as the fit did, "
                "and check the likelihood against the model's own."
            )


@dataclass(frozen=True)
class FittedTotals:
    """For a sampler that kept only each draw's total log-likelihood."""

    totals: Floats

    def require_same(self, loglik: Array, y: Floats, what: str) -> None:
        with np.errstate(invalid="ignore"):
            gaps = loglik.sum(axis=1) - self.totals
        # The evidence is wrong by any constant gap, and the draws by one that varies.
        if not np.abs(gaps).max() < 0.05 + 1e-4 * np.abs(self.totals).max():
            warn(
                InputWarning,
                f"{what} has log-likelihoods of these rows that differ from its sampler's own by "
                f"up to {np.abs(gaps).max():.3g}. Unless the sampler also saw other data, it had "
                f"another X or y, or dropped a constant that the evidence needs. {_WHY}",
            )


@dataclass(frozen=True)
class _Exponential:
    """The distribution of y, where log y over ``unit`` has the family ``base``."""

    base: Family
    unit: float

    def logpdf(self, y: Any) -> Floats:
        logs = np.log(np.where(y > 0, y, 1))
        inside = self.base.log_prob(logs / self.unit) - logs - np.log(self.unit)
        return np.where(y > 0, inside, -np.inf)

    def cdf(self, y: Any) -> Floats:
        logs = np.log(np.maximum(y, 1e-300))
        return np.where(y > 0, self.base._tail(logs / self.unit, False, **self.base._doubles()), 0)

    def ppf(self, level: Any) -> Floats:
        return np.asarray(np.exp(self.unit * self.base._variate(level, **self.base._doubles())))

    def mean(self) -> Floats:
        """A Student-t or Laplace law on the logs has none, or one that rests on its far tail."""
        return np.full(1, np.nan)


@dataclass(frozen=True, kw_only=True)
class _OfLogs:
    of_logs: Any
    #: The log of the training rows' Jacobian.
    log_jacobian: float

    def for_outcome(self, model: Model, y: Any) -> Model:
        """Given the logs themselves, the sets are for those."""
        given, logs = np.ravel(as_array(y, "y")), np.sort(self.of_logs.fitted.y)
        if not (holds_numbers(given) and len(given) == len(logs)):
            return model
        if not np.allclose(np.sort(given.astype(np.float64)), logs, rtol=1e-6, atol=1e-6):
            return model
        return model._with(self.of_logs, log_evidence=_moved(model, -self.log_jacobian))


@dataclass(frozen=True, repr=False)
class _LogNormalGLM(_OfLogs, GLMLikelihood):
    pass


@dataclass(frozen=True)
class _Likelihood(_OfLogs, AdaptedLikelihood):
    unit: float
    fitted: FittedRows

    def uses(self, column: Any) -> bool:
        return bool(self.of_logs.uses(column))

    def record(self) -> dict[str, Any]:
        raise UnsaveableError("its response is a logarithm, but not the natural log of a normal")

    def __call__(self, X: Any) -> Any:
        base = self.of_logs(X)
        if isinstance(base, Normal):
            return LogNormal(*(self.unit * values for values in base._doubles().values()))
        return _Exponential(base, self.unit)


def _add(estimate: Callable[[], Evidence], change: float) -> Evidence:
    evidence = estimate()
    return replace(evidence, log_evidence=evidence.log_evidence + change)


def _moved(model: Model, change: float) -> Any:
    """The model's evidence, still deferred if it was."""
    stored = vars(model)["log_evidence"]
    if isinstance(stored, DeferredEvidence):
        return DeferredEvidence(functools.partial(_add, stored.result, change))
    return _add(lambda: stored, change) if isinstance(stored, Evidence) else stored + change


def unlogged(model: Model, unit: float) -> Model:
    """``model`` was fitted to log y over ``unit``, which is the log of the logarithm's base."""
    own: Any = model.likelihood
    jacobians = -unit * own.fitted.y - np.log(unit)
    fitted = FittedRows(np.exp(unit * own.fitted.y), own.fitted.loglik + jacobians)
    shared: dict[str, Any]
    shared = {"of_logs": own, "log_jacobian": jacobians.sum()}
    evidence = _moved(model, jacobians.sum())
    if isinstance(own, GLMLikelihood) and own.law.family == "normal" and unit == 1:
        changed: dict[str, Any] = {"law": replace(own.law, family="lognormal"), "fitted": fitted}
        return model._with(
            _LogNormalGLM(**own.__getstate__() | changed | shared), log_evidence=evidence
        )
    return Model(_Likelihood(unit, fitted, **shared), evidence)


def recoded(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    design: Floats,
    draws: Floats,
    dropped: Any = (),
) -> dict[str, Any] | None:
    """A GLM's fields for another library's design, which lacks the ``dropped`` rows of ``data``.

    The (T, p, ...) draws are moved to patsy's own coding of the formula. None where that does not
    span the same columns, or leaves open what a new row's are.
    """
    import patsy

    from cbma._linear.terms import Environment, FormulaInputs, names_in, parse

    try:
        names = names_in(parse(text := f"_ ~ {formula}").rhs_termlist)
        frame = data[[name for name in names if name in data]].reset_index(drop=True)
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        scope = {name: scope[name] for name in names if name in scope and name not in frame}
        inputs = FormulaInputs([text], rows := frame.dropna(), scope, Environment)
        own = inputs.matrix(frame.drop(index=list(dropped)), "X")
        names = inputs.designs[0].column_names
    except (ValueError, TypeError, patsy.PatsyError):
        return None
    own = np.insert(own, 0, 1, axis=1) if "Intercept" in names else own
    if len(own) != len(design):
        return None
    if own.shape != design.shape or not np.array_equal(own, design):
        units = np.maximum(np.linalg.norm(own, axis=0), 1e-300)
        moves, _, rank, _ = np.linalg.lstsq(own / units, design)
        if rank < len(names) or np.any(
            abs(own / units @ moves - design) > 1e-8 * abs(design).max(0)
        ):
            return None
        draws = np.einsum("jk,tk...->tj...", moves / units[:, None], draws)
    coefficients = dict(zip(names, draws.swapaxes(0, 1), strict=True))
    return {"formula": formula, "coefficients": coefficients, "scope": scope, "rows": rows}
