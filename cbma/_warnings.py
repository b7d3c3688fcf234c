"""The project's warning and error classes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_quiet = ContextVar("quiet", default=False)


class CBMAWarning(UserWarning):
    """The base of every warning that cbma gives."""


class AlphaWarning(CBMAWarning):
    """``alpha`` looks like a confidence level, or is too small for the training rows."""


class EvidenceWarning(CBMAWarning):
    """Evidences look like probabilities, did not converge, or are too noisy to weigh models."""


class LowESSWarning(CBMAWarning):
    """Too few draws carry the importance weights: at a set's edge, or so that sets are widened."""


class TruncatedSetWarning(CBMAWarning):
    """A set reaches the end of the grid, so the true set may be larger."""


class WideSetWarning(CBMAWarning):
    """Under the paper's score, a set is unbounded or far wider than the training y."""


class EmptySetWarning(CBMAWarning):
    """A set holds no value at all."""


class SearchWarning(CBMAWarning):
    """A search without a grid cannot vouch for a set."""


class RefitWarning(CBMAWarning):
    """``Online`` could not fit its latest rows, and goes on with the last good fit."""


class InputWarning(CBMAWarning):
    """An input was read in a way that may be right, but its labels or contents suggest not."""


#: A warning that is yet to be given.
Notice = tuple[type[CBMAWarning], str]


class TooLargeError(MemoryError, ValueError):
    """A request cannot fit in memory, or passes a stated limit."""


class RowError(ValueError):
    """Bad input in one row. Callers that work in pieces move the row to its place in the whole."""

    def __init__(self, before: str, row: int, after: str) -> None:
        super().__init__(before, row, after)

    def __str__(self) -> str:
        before, row, after = self.args
        return f"{before} row {row}{after}"

    def move(self, offset: int = 0, context: str = "") -> None:
        before, row, after = self.args
        self.args = (context + before, row + offset, after)


@contextmanager
def quietly() -> Iterator[None]:
    """Holds back this thread's warnings. The warnings module could only do so for all threads."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(category: type[CBMAWarning], message: str) -> None:
    """Warn at the nearest line of the user's own code."""
    if _quiet.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
