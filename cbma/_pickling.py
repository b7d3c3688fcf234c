"""Keeps a pickle from one version of cbma out of any other.

A predictor's arrays are laid out for the kernels of its own version, so another version could
misread them. The check is the first thing that a pickle runs, before it names any other class.
"""

import importlib.abc
import pickle
import sys
from collections.abc import Callable
from typing import Any

from cbma._config import __version__

# Version 0.1.0 recorded no version, but each of its predictors, sets and families names one of
# these modules, which no later version has, or a class that ``retired`` stands in for.
_MODULES_OF_FIRST_VERSION = frozenset(
    f"cbma.{name}"
    for name in (
        "_call", "_covariates", "_grid", "_groups", "_pieces", "_weights", "linear._mixture",
        "sampled._families", "sampled._entries",
    )
)  # fmt: skip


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


def retired(*classes: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that had these classes in version 0.1.0."""

    def missing(name: str) -> Any:
        if name in classes:
            require_version("0.1.0")
        raise AttributeError(name)

    return missing


class Versioned:
    """Pickles with the version of cbma that wrote it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return blank, (__version__, type(self).__module__, type(self).__qualname__), vars(self)


class _FirstVersionFinder(importlib.abc.MetaPathFinder):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> None:
        if fullname in _MODULES_OF_FIRST_VERSION:
            require_version("0.1.0")


# Last, so that it only sees imports which were about to fail.
sys.meta_path.append(_FirstVersionFinder())
