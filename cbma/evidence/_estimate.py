"""An estimated evidence."""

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
