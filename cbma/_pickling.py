"""What a pickle calls when it is loaded. Every version must keep these functions' paths.

A predictor that can be saved is pickled as its saved record, which any later version opens. Other
objects hold arrays that are laid out for the kernels of their own version, which another could
misread. Their check is the first thing that a pickle runs, before it names any other class.
"""

import copyreg
import importlib
import sys
from typing import Any

from cbma._draws.from_loglik import LoglikPredictor
from cbma._draws.from_models import ModelPredictor
from cbma._io import archive
from cbma._io.codec import UnsaveableError
from cbma._linear.predictor import LinearPredictor
from cbma._loading import load_bytes
from cbma._tabular.predictor import DataPredictor
from cbma._version import __version__, require_version
from cbma.online import Online
from cbma.sets import PredictionSets


def from_record(content: bytes) -> Any:
    return load_bytes(content)


def blank(version: str, module: str, name: str) -> Any:
    """An instance that has no state yet."""
    require_version(version)
    return object.__new__(getattr(importlib.import_module(module), name))


def _with_version(value: Any) -> tuple[Any, ...]:
    kind = type(value)
    return blank, (__version__, kind.__module__, kind.__qualname__), value.__getstate__()


def _as_record(value: Any) -> tuple[Any, ...]:
    try:
        return from_record, (archive.as_bytes(value._record()),)
    except UnsaveableError:
        return _with_version(value)


# A pickled scikit-learn estimator names the classes of its options by their modules at the time.
for _path in ("_conjugate.priors", "linear", "linear._priors", "linear._spaces"):
    sys.modules[f"cbma.{_path}"] = sys.modules["cbma"]
# Registered from here, so that no class need import what loads it.
copyreg.pickle(PredictionSets, _with_version)
for _kind in (DataPredictor, LinearPredictor, LoglikPredictor, ModelPredictor, Online):
    copyreg.pickle(_kind, _as_record)
