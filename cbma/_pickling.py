"""What a pickle calls when it is loaded. Every version must keep these functions' paths.

A predictor that can be saved is pickled as its saved record, which any later version opens. Other
objects hold arrays that are laid out for the kernels of their own version, which another could
misread. Their check is the first thing that a pickle runs, before it names any other class.
"""

import importlib
import pickle
from typing import Any

from cbma._version import __version__


def require_version(version: str) -> None:
    if version != __version__:
        raise pickle.UnpicklingError(
            f"This was pickled by cbma {version}, but this is cbma {__version__}. This kind only "
            "carries an object between processes of one version. Refit: call the same constructor "
            f"on the original data or draws, or load the pickle with cbma {version}."
        )


def from_record(content: bytes) -> Any:
    return importlib.import_module("cbma._loading").load_bytes(content)


def blank(version: str, module: str, name: str) -> Any:
    """An instance that has no state yet."""
    require_version(version)
    return object.__new__(getattr(importlib.import_module(module), name))


class Versioned:
    """Pickles with the version of cbma that wrote it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            blank,
            (__version__, type(self).__module__, type(self).__qualname__),
            self.__getstate__(),
        )
