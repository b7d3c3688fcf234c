"""What the adapters share that run a model's own graph or function on new rows."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbma._draws.likelihoods import checked_loglik, loglik_tolerance
from cbma._draws.model import AdaptedLikelihood
from cbma._evidence import NoEvidenceError
from cbma._families.family import Family
from cbma._families.foreign import evaluator_of
from cbma._families.matching import Recipe
from cbma._input.arrays import Array, as_array, as_numbers
from cbma._input.covariates import dependent_output
from cbma._input.frames import is_frame, read_frame, shape_rows
from cbma.adapters._fitted import FittedRows

# Compiled PyTensor functions reuse their buffers, and NumPyro's handlers share one stack.
TRACING = threading.RLock()


def choose_observed(names: Sequence[str], var_name: str | None) -> str:
    if not names:
        raise ValueError(
            "The model has no observed variable. Write the likelihood as a distribution with "
            "observed values, not as a potential or a factor."
        )
    if var_name in names or (var_name is None and len(names) == 1):
        return var_name or names[0]
    raise ValueError(
        f"The model has the observed variables {list(names)}. Choose one with var_name=."
    )


def read_observed(values: Any) -> Array:
    y = np.array(values)
    if y.ndim != 1:
        raise ValueError(
            f"The observed variable has shape {y.shape}, so the likelihood is not per row. "
            "Observe a vector, with one number for each row."
        )
    return y


def require_estimable(
    improper: Sequence[str],
    unnormalised: Sequence[str],
    discrete: Sequence[str],
    extra: Sequence[str],
) -> None:
    """Refuses to estimate the evidence of a model with any of these variables."""
    instead = "or pass log_evidence= here or model_probs= to from_models"
    if improper:
        raise NoEvidenceError(
            f"{list(improper)} has an improper prior, so the model has no marginal likelihood. "
            "Give it a proper prior, such as a wide normal, or pass from_models model_probs=."
        )
    if unnormalised:
        raise NoEvidenceError(
            f"The prior of {list(unnormalised)} is not normalised by its library, so the evidence "
            f"would be wrong by an unknown constant. Use another prior, {instead}."
        )
    if discrete:
        raise NoEvidenceError(
            f"Bridge sampling needs continuous parameters, but {list(discrete)} is discrete or "
            f"has a point mass. Marginalise it out, {instead}."
        )
    if extra:
        raise NoEvidenceError(
            f"The potential or factor {list(extra)} leaves the prior's normalising constant "
            f"unknown. Write it as a distribution, {instead}."
        )


def make_family(recipe: Recipe, values: Sequence[Any]) -> Family:
    """From each slot's values, which have a first axis over the draws."""
    remaining = iter(values)
    return recipe.map(lambda slot: _by_draw_and_row(next(remaining), slot.by_class)).make()


def _by_draw_and_row(parameter: Any, class_axes: int) -> Array:
    """A parameter that is the same for every row gets an axis of length 1 for them."""
    array = np.asarray(parameter)
    return np.expand_dims(array, 1) if array.ndim == 1 + class_axes else array


class TracedLikelihood(AdaptedLikelihood, ABC):
    """A ``Model``'s likelihood. ``training`` holds the model's inputs with a value for each row."""

    fitted: FittedRows

    def __init__(self, training: dict[str, Array], data: Callable[[Any], Any] | None) -> None:
        self.training, self.data = training, data

    @abstractmethod
    def at(self, inputs: dict[str, Array], rows: int) -> Any:
        """The likelihood object for these inputs."""

    def __call__(self, X: Any) -> Any:
        given = read_frame(X if self.data is None else self.data(X))
        keys = given.columns if is_frame(given) else given if isinstance(given, Mapping) else ()
        if all(name in keys for name in self.training):
            values = {name: given[name] for name in self.training}
        elif len(self.training) == 1 and not isinstance(given, Mapping):
            values = dict.fromkeys(self.training, given)
        else:
            raise ValueError(
                f"The model takes the inputs {list(self.training)}. Give X as a dict or a frame "
                "with those names, or pass the adapter data=, a function from X to such a dict."
            )
        inputs = {name: self._like_training(name, value) for name, value in values.items()}
        return self.at(inputs, len(next(iter(X.values())) if isinstance(X, Mapping) else X))

    def _like_training(self, name: str, value: Any) -> Array:
        what, training = f"X for the model's input {name!r}", self.training[name]
        array = shape_rows(as_numbers(value, what), training.shape[1:], what)
        if training.dtype.kind == "f":
            return array.astype(training.dtype)
        converted = array.astype(training.dtype)
        if not np.array_equal(converted, array):
            raise ValueError(
                f"{what} has values that its type in the model, {training.dtype}, cannot hold."
            )
        self.check_indices(name, converted)
        return converted

    def check_indices(self, name: str, values: Array) -> None:
        """For a library that would clip an index that is out of range."""

    def _loglik(self, rows: Array) -> Array:
        """(rows, draws) for some training rows and the first few draws."""
        inputs = {name: values[rows] for name, values in self.training.items()}
        evaluator = evaluator_of(self.at(inputs, len(rows)), "The model's likelihood")
        y = self.fitted.y[rows]
        return checked_loglik(evaluator, y)

    def is_the_librarys(self) -> bool:
        """Whether the training rows get the log-likelihoods that the library itself gives them."""
        own = self.fitted.loglik.T
        try:
            ours = self._loglik(np.arange(len(own)))
        except Exception:
            return False
        with np.errstate(invalid="ignore"):
            close = np.abs(ours - own) <= loglik_tolerance(own) + 1e-3 * np.abs(own)
        # A library's own formula may underflow first.
        return bool(np.all(close | (np.maximum(ours, own) < -30)))

    def require_per_row(self, remedy: str) -> None:
        try:
            whole = self._loglik(np.arange(len(self.fitted.y)))
            inputs = self.training.values()
            changed = dependent_output(self._loglik, whole, inputs, loglik_tolerance(whole))
        except Exception as error:
            raise ValueError(
                f"The likelihood cannot be evaluated on other rows. {remedy}"
            ) from error
        if changed is not None or not self.is_the_librarys():
            raise ValueError(
                f"The likelihood is not per row: one row's depends on others. {remedy}"
            )


@dataclass(frozen=True)
class TracedDensity:
    """A distribution that matches no built-in family. Its functions map (m,) to (T, m)."""

    log_prob: Callable[[Array], Any]
    rows: int
    #: The distribution function, which raises NotImplementedError where the library has none.
    below: Callable[[Array], Any]
    is_traced = True

    def cdf(self, y: Any) -> Any:
        return self.below(np.broadcast_to(as_array(y, "y"), self.rows))

    def logpdf(self, y: Any) -> Any:
        return self.log_prob(np.broadcast_to(as_array(y, "y"), self.rows))


@dataclass(frozen=True)
class TracedMass:
    log_prob: Callable[[Array], Any]
    rows: int
    below: Callable[[Array], Any]
    is_traced = True

    def cdf(self, y: Any) -> Any:
        whole = np.clip(np.floor(as_array(y, "y")), 1 - 2**31, 2**31 - 2)
        return self.below(np.broadcast_to(whole, self.rows))

    def logpmf(self, y: Any) -> Any:
        y = np.broadcast_to(as_array(y, "y"), self.rows)
        whole = (y == np.floor(y)) & (np.abs(y) < 2**31)
        loglik = np.asarray(self.log_prob(np.where(whole, y, 0)))
        return np.where(whole, loglik, loglik.dtype.type(-np.inf))
