"""Names the models, and turns evidences and priors into model probabilities."""

import functools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax

from cbma._input.arrays import Floats, as_numbers, library_of, show_number
from cbma._warnings import EvidenceWarning, warn

# A model probability whose standard error passes this is materially uncertain.
_PROBABILITY_ERROR_LIMIT = 0.05


def default_names(count: int) -> list[Hashable]:
    return [f"model_{position}" for position in range(count)]


def per_model(values: Any, names: Sequence[Hashable], what: str) -> list[Any]:
    """One entry for each model, in their order, from a sequence or a dict keyed by name."""
    # A Series with the default index says nothing about names.
    if library_of(values) == "pandas" and values.ndim == 1:
        unnamed = list(values.index) == list(range(len(values))) and set(values.index) != set(names)
        values = list(values) if unnamed else dict(values)
    if isinstance(values, Mapping):
        if set(values) != set(names):
            missing = [name for name in names if name not in values]
            unknown = [key for key in values if key not in names]
            raise ValueError(
                f"{what} must have the models' names as its keys, {list(names)}. "
                f"Missing: {missing}. Unknown: {unknown}."
            )
        return [values[name] for name in names]
    if isinstance(values, str | set) or not hasattr(values, "__len__"):
        raise TypeError(
            f"{what} must be a list or a dict with one entry for each model, not {values!r}."
        )
    if len(values) != len(names):
        raise ValueError(
            f"{what} has {len(values)} entries, but there are {len(names)} models. "
            "Give one entry for each model."
        )
    return list(values)


def _numbers_per_model(values: Any, names: Sequence[Hashable], what: str) -> Floats:
    if len(names) == 1 and (isinstance(values, numbers.Real) or getattr(values, "ndim", 1) == 0):
        values = [values]
    result = np.empty(len(names))
    for position, entry in enumerate(per_model(values, names, what)):
        entry_name = f"{what} for model {names[position]!r}"
        number = as_numbers(entry, entry_name)
        if number.size != 1:
            raise ValueError(f"{entry_name} must be one number, but has shape {number.shape}.")
        result[position] = number.item()
        if not result[position] < np.inf:
            raise ValueError(f"{entry_name} is {show_number(result[position])}. It must be finite.")
    return result


def read_log_probs(probs: Any, names: Sequence[Hashable], what: str) -> Floats:
    """The logs of non-negative weights, as given. None means equal weights."""
    if probs is None:
        return np.zeros(len(names))
    weights = _numbers_per_model(probs, names, what)
    if weights.min() < 0:
        raise ValueError(
            f"{what} for model {names[int(weights.argmin())]!r} is {weights.min():g}. "
            "Give probabilities, not their logarithms."
        )
    if weights.max() == 0:
        raise ValueError(f"{what} is zero for every model. At least one must be positive.")
    with np.errstate(divide="ignore"):
        return np.log(weights)


@dataclass(frozen=True)
class ModelWeights:
    names: tuple[Hashable, ...]
    log_evidence: Floats
    log_probs: Floats
    #: The log evidences' standard errors, where any may be known.
    errors: Floats | None = None

    @functools.cached_property
    def _with_weight(self) -> list[int]:
        return np.flatnonzero(self.log_probs > -np.inf).tolist()

    def needed(self, models: Sequence[int | None]) -> list[int]:
        """The positions of these models, where None is the average. No others may block a call."""
        return self._with_weight if None in models else [k for k in models if k is not None]

    def position(self, model: Hashable) -> int:
        """A model's position, from its name or else from the position itself."""
        if model in self.names:
            return self.names.index(model)
        if isinstance(model, numbers.Integral) and -len(self.names) <= int(model) < len(self.names):
            return int(model) % len(self.names)
        shown = ", ".join(map(repr, self.names[:12])) + (", ..." if len(self.names) > 12 else "")
        raise ValueError(f"model={model!r} is not a model's name or position. Names: {shown}.")


def from_evidence(
    names: Sequence[Hashable], log_evidence: Floats, log_prior: Floats
) -> ModelWeights:
    joint = log_evidence + log_prior
    if joint.max() == -np.inf:
        raise ValueError("Every model has an evidence of -inf or a prior probability of zero.")
    return ModelWeights(tuple(names), log_evidence, log_softmax(joint))


def read_weights(
    names: Sequence[Hashable], evidence: Any, prior_probs: Any, model_probs: Any
) -> ModelWeights:
    """The user's evidences and priors, or their posterior probabilities."""
    if model_probs is not None and (evidence is not None or prior_probs is not None):
        raise ValueError(
            "model_probs are posterior probabilities, which replace evidence and prior_probs. "
            "Pass model_probs alone, or leave it out."
        )
    # Probabilities copied from a printed table sum to 1 only roughly.
    slack = 0.02
    # arviz.compare gives a frame, with the models' names as its index.
    if "weight" in getattr(model_probs, "columns", ()):
        # ArviZ 1 rounds each weight to two places.
        model_probs, slack = model_probs["weight"], slack + 0.005 * len(names)
    log_prior = read_log_probs(prior_probs, names, "prior_probs")
    if evidence is None:
        if model_probs is None and len(names) > 1:
            raise ValueError(
                f"Averaging {len(names)} models needs evidence, their log marginal likelihoods "
                "(cbma.bridge_sampling estimates them), or else model_probs."
            )
        log_probs = read_log_probs(model_probs, names, "model_probs")
        if abs((total := np.exp(log_probs).sum()) - 1) > slack or total == 0:
            raise ValueError(f"model_probs must sum to 1, but sum to {total:g}.")
        return ModelWeights(tuple(names), np.full(len(names), np.nan), log_softmax(log_probs))

    if not hasattr(evidence, "__len__") or getattr(evidence, "ndim", 1) == 0:
        evidence = [evidence]
    entries = per_model(evidence, names, "evidence")
    log_evidence = _numbers_per_model(
        [getattr(entry, "log_evidence", entry) for entry in entries], names, "evidence"
    )
    errors = np.array([getattr(entry, "std_error", np.nan) for entry in entries], dtype=np.float64)
    weights = replace(from_evidence(names, log_evidence, log_prior), errors=errors)
    if len(names) > 1:
        _warn_if_not_logs(log_evidence)
        _warn_if_noisy(weights, errors)
    return weights


def _warn_if_not_logs(evidence: Floats) -> None:
    if evidence.min() < 0 or evidence.max() > 1 or evidence.max() == 0:
        return
    if evidence.min() > 0 or evidence.max() < 1e-3 or abs(evidence.sum() - 1) < 0.02:
        warn(
            EvidenceWarning,
            "Every evidence lies between 0 and 1, as probabilities do, but evidence must be log "
            "marginal likelihoods. Take logs, or pass posterior probabilities as model_probs.",
        )


def _warn_if_noisy(weights: ModelWeights, errors: Floats) -> None:
    """Moves each evidence by two standard errors; a derivative would miss a saturated softmax."""
    errors = np.nan_to_num(errors, nan=0.0, posinf=1e6)
    probs = np.exp(weights.log_probs)
    variance = np.zeros(len(probs))
    for position in np.flatnonzero(errors):
        step = 2 * errors[position] * (np.arange(len(probs)) == position)
        moves = [softmax(weights.log_probs + sign * step) - probs for sign in (-1, 1)]
        variance += np.max(np.square(moves), axis=0) / 4
    if (error := np.sqrt(variance.max())) > _PROBABILITY_ERROR_LIMIT:
        warn(
            EvidenceWarning,
            f"The evidences' standard errors (up to {errors.max():.2g}) leave the probability of "
            f"model {weights.names[variance.argmax()]!r} uncertain by about {error:.2f}. "
            "Estimate the evidences from more draws.",
        )
