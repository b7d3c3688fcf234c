"""Keeps a pickle from one version of cbma out of any other.

A predictor's arrays are laid out for the kernels of its own version, so another version could
misread them. The check is the first thing that a pickle runs, before it names any other class.
"""

import importlib
import pickle
from typing import Any

from cbma._version import __version__


def require_version(version: str) -> None:
    if version != __version__:
        raise pickle.UnpicklingError(
            f"This was pickled by cbma {version}, but this is cbma {__version__}. A pickle only "
            "carries an object between processes of one version. Refit: call the same constructor "
            f"on the original data or draws, or load the pickle with cbma {version}."
        )


def blank(version: str, module: str, name: str) -> Any:
    """An instance that has no state yet. Every version must keep this function's path."""
    require_version(version)
    return object.__new__(getattr(importlib.import_module(module), name))


class Versioned:
    """Pickles with the version of cbma that wrote it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return blank, (__version__, type(self).__module__, type(self).__qualname__), vars(self)
