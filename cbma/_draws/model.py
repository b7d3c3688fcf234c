"""One fitted model: how its draws predict, and its evidence."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import cloudpickle

from cbma._evidence import DeferredEvidence
from cbma._input.arrays import Array, Floats
from cbma._io.codec import UnsaveableError
from cbma._version import __version__, require_version


class _EvidenceField:
    """Reads as the evidence itself, where an adapter has put off estimating it."""

    def __get__(self, model: Any, owner: type) -> Any:
        stored = None if model is None else vars(model)["log_evidence"]
        return stored.result() if isinstance(stored, DeferredEvidence) else stored

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)["log_evidence"] = value


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """One fitted model, for ``from_models``.

    Parameters
    ----------
    likelihood : callable
        Maps rows X to a likelihood object whose parameters broadcast to (draws, rows). It is
        called on any run of rows, so it must treat each row on its own.
    log_evidence : float, or a ``bridge_sampling`` result
        The log marginal likelihood. A model used alone, or with ``model_probs``, needs none. An
        adapter estimates it when it is first read.
    log_weights : (draws,), optional
        The draws' log weights, up to a constant.
    """

    likelihood: Callable[[Any], Any]
    log_evidence: Any = _EvidenceField()
    log_weights: Any = None

    def __post_init__(self) -> None:
        if not callable(self.likelihood):
            raise TypeError(
                "likelihood must be a function of the rows, such as "
                f"lambda X: cbma.Normal(beta @ X.T, sigma), not {self.likelihood!r}."
            )

    def __repr__(self) -> str:
        return f"<cbma.Model of {self.likelihood!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # The likelihood is usually a lambda, which pickle alone refuses.
        return _load_model, (cloudpickle.dumps((type(self), vars(self))), __version__)

    @classmethod
    def _of(cls, likelihood: Callable[[Any], Any], log_evidence: Any) -> Self:
        return _assemble(cls, vars(Model(likelihood, log_evidence)))

    def _with(self, likelihood: Callable[[Any], Any], **fields: Any) -> Self:
        """Of the same class, and with an evidence that was put off still so."""
        return _assemble(type(self), vars(self) | fields | {"likelihood": likelihood})


class FittedData(Protocol):
    def require_same(self, loglik: Array, y: Floats, what: str) -> None:
        """Refuses or warns, unless these (T, n) log-likelihoods and y are those of the fit."""


class AdaptedLikelihood(ABC):
    """A likelihood function that knows of its fit. A subclass inherits the usual answers."""

    #: What the fit saw, where that is known.
    fitted: FittedData | None

    @abstractmethod
    def __call__(self, X: Any) -> Any: ...

    def uses(self, column: Hashable) -> bool:
        """False only for a column of X that is surely not needed."""
        return True

    def for_training_rows(self, X: Any) -> "AdaptedLikelihood":
        """After finding its inputs among X's columns."""
        return self

    def training_limits(self, X: Any, y: Any) -> dict[str, Floats]:
        """``Censored``'s limits for the training rows, where new rows will have none."""
        return {}

    def for_outcome(self, model: Model, y: Any) -> Model:
        """A fit to a function of y serves either scale, so it is told which is meant."""
        return model

    def known_groups(self) -> Mapping[Hashable, Sequence[Any]]:
        """The training rows' labels, in each column where it can serve a new one."""
        return {}

    def for_new_groups(self, columns: Collection[Hashable], simulates: bool = False) -> Self:
        """With every group of these columns new. Their effects are drawn, or integrated out."""
        return self

    def record(self) -> dict[str, Any]:
        raise UnsaveableError("its likelihood is a function")


@dataclass(frozen=True)
class PlainLikelihood(AdaptedLikelihood):
    function: Callable[[Any], Any]
    fitted: FittedData | None = None

    def __call__(self, X: Any) -> Any:
        return self.function(X)


def adapted(model: Model) -> AdaptedLikelihood:
    own = model.likelihood
    return own if isinstance(own, AdaptedLikelihood) else PlainLikelihood(own)


def _assemble(kind: type, fields: dict[str, Any]) -> Any:
    model: Any = object.__new__(kind)
    vars(model).update(fields)
    return model


def _load_model(pickled: bytes, version: str) -> Model:
    require_version(version)
    return _assemble(*cloudpickle.loads(pickled))
