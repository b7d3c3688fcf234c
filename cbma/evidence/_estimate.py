"""An estimated evidence."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood and its standard error, NaN where that is unknown.

    It is accepted wherever an evidence is.
    """

    log_evidence: float
    std_error: float

    def __float__(self) -> float:
        return self.log_evidence


class NoEvidenceError(ValueError):
    """A model has no marginal likelihood, or none that can be estimated."""


class DeferredEvidence:
    """An estimate that is made when it is first needed, if ever."""

    def __init__(self, estimate: Callable[[], Evidence]) -> None:
        self.estimate: Callable[[], Evidence] | Evidence = estimate

    def result(self) -> Evidence:
        if not isinstance(self.estimate, Evidence):
            self.estimate = self.estimate()
        return self.estimate
