"""Weights: the models' probabilities, and what each row counts for in a rank.

The training rows' weights are held as whole numbers, so that a sum of them is exact in any order. A
set and a p-value then agree, however an engine came by the sum.
"""

import functools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax

from cbma._input.arrays import (
    Booleans,
    Floats,
    Indices,
    as_finite_column,
    as_numbers,
    library_of,
    show_number,
)
from cbma._input.frames import in_order_of, index_of, is_reordered
from cbma._input.groups import Groups
from cbma._warnings import EvidenceWarning, RowError, warn

# A model probability whose standard error passes this is materially uncertain.
_PROBABILITY_ERROR_LIMIT = 0.05
# p-values are rounded to this many places, which hides the rounding of the weights. So a p-value
# that should be exactly alpha is so, whatever the weights' scale.
_PLACES = 12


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
    """The user's evidences and priors, or their posterior probabilities. For "stacking" they are
    equal, until the training rows' left-out densities are known."""
    if model_probs is not None and (evidence is not None or prior_probs is not None):
        raise ValueError(
            "model_probs are posterior probabilities, which replace evidence and prior_probs. "
            "Pass model_probs alone, or leave it out."
        )
    if isinstance(model_probs, str):
        if model_probs != "stacking":
            raise ValueError(f"model_probs={model_probs!r} is unknown. Use 'stacking', or numbers.")
        model_probs = np.full(len(names), 1 / len(names))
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
                "(cbma.bridge_sampling estimates them), or else model_probs, such as 'stacking'."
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


def _read(weights: Any, what: str, count: int, index: Any, of: str) -> Floats:
    if is_reordered(index, index_of(weights, count)):
        if not index.is_unique:
            raise ValueError(
                f"{what} and {of} have the same index in different orders, and it repeats labels. "
                f"Put them in one order, or pass {what}.to_numpy() to pair them by position."
            )
        weights = in_order_of(index, weights) if hasattr(weights, "iloc") else weights.loc[index]
    values = as_finite_column(weights, what, count, of)
    if len(negative := np.flatnonzero(values < 0)):
        found = f"{what} has {values[negative[0]]:g} in"
        raise RowError(found, int(negative[0]), ". A weight cannot be negative.")
    return values


@dataclass(frozen=True)
class RowWeights:
    #: (n,) in the order of the data, and the same sorted by group.
    training: Indices
    by_group: Indices
    #: (groups,) their sums, and the effective number of rows.
    totals: Indices
    effective_rows: Floats
    #: (m,) in the same unit.
    new: Floats
    #: (groups,) Clusters that cbma found may be too few for alpha. Their set is then all that any
    #: training row accepts, and not the whole line: a y that none does gets this p-value.
    least_p_values: Floats

    @classmethod
    def of(
        cls, training: Any, new: Any, groups: Groups, count: int, index: Any
    ) -> "RowWeights | None":
        """For ``count`` new rows with this index. None where all weights are equal."""
        if training is None and new is None and groups.shares is None:
            return None
        given = np.ones(rows := groups.rows)
        if training is not None:
            fitted = np.arange(rows) if groups.of_given is None else groups.of_given
            given = _read(training, "train_weights", len(fitted), groups.index, "the training data")
            given = np.bincount(fitted, given) / np.bincount(fitted)
        if (greatest := given.max()) == 0:
            raise ValueError("train_weights is zero in every row. At least one must be positive.")
        new = greatest if new is None else new
        own = _read(
            np.full(count, new) if np.ndim(new) == 0 else new, "new_weights", count, index, "new"
        )
        if groups.shares is None and (given == greatest).all() and (own == greatest).all():
            return None
        unit, given = 2.0 ** (52 - len(groups.codes).bit_length()), given / greatest
        # A cluster's rows are rounded up, so that nine clusters are enough for alpha = 0.1.
        scaled = np.tile(given * unit, groups.rankings)
        rounded = np.rint(scaled) if groups.shares is None else np.ceil(scaled * groups.shares)
        whole = rounded.astype(np.intp)
        totals, squares = (
            np.bincount(groups.codes, w, len(groups.sizes)) for w in (whole, whole**2.0)
        )
        with np.errstate(over="ignore"):
            own = np.minimum(own / greatest * unit, 1e300)
        by_group = whole[np.argsort(groups.codes, kind="stable")]
        effective, least = totals**2 / np.maximum(squares, 1), np.ones(len(totals))
        if groups.kinds is not None:
            least[np.flatnonzero(groups.kinds == 2)] = 1 / (rows + 1)
        return cls(whole, by_group, totals.astype(np.intp), effective, own, least)

    def take(self, row_slice: slice) -> "RowWeights":
        return replace(self, new=self.new[row_slice])

    def among(self, groups: slice, training: slice, new: Booleans) -> "RowWeights":
        """For one ranking of the training rows, and some of the new rows."""
        return RowWeights(
            self.training[training],
            self.by_group[training],
            self.totals[groups],
            self.effective_rows[groups],
            self.new[new],
            self.least_p_values[groups],
        )

    def _beside(self, groups: Indices) -> Floats:
        return self.new.reshape(-1, *[1] * (groups.ndim - 1))

    def needed(self, alphas: tuple[float, ...], groups: Indices) -> Indices:
        """(levels, m, ...) the weight that must count for p > alpha, in these (m, ...) groups."""
        new, totals = self._beside(groups), self.totals[groups]
        levels = np.reshape(alphas, (-1, *[1] * groups.ndim)) + 0.5 * 10.0**-_PLACES
        least = levels >= self.least_p_values[groups]
        return np.asarray(
            np.clip(np.floor(levels * (totals + new) - new) + 1, least, totals), np.intp
        )

    def p_values(self, counted: Indices, groups: Indices) -> Floats:
        new = self._beside(groups)
        whole = self.totals[groups] + new
        shares = np.where(whole > 0, (counted + new) / np.maximum(whole, 1e-300), 1)
        shares = np.where(counted > 0, shares, np.minimum(shares, self.least_p_values[groups]))
        return np.asarray(shares.round(_PLACES))


def require_some_weight(new_weights: Any) -> None:
    """For a whole call, of which any one batch may have only zeros."""
    if isinstance(new_weights, int | float | list | np.ndarray) or hasattr(new_weights, "iloc"):
        values = np.asarray(new_weights)
        if values.size and values.dtype.kind in "biuf" and not values.any():
            raise ValueError("new_weights is zero in every row. At least one must be positive.")
