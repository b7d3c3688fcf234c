"""The version, and what is installed beside it. Any module may import this one."""

import importlib
import importlib.util
import pickle
from pathlib import Path
from typing import Any

__version__ = "0.5.0"


def require_version(version: str) -> None:
    if version != __version__:
        raise pickle.UnpicklingError(
            f"This was pickled by cbma {version}, but this is cbma {__version__}. This kind only "
            "carries an object between processes of one version. Refit: call the same constructor "
            f"on the original data or draws, or load the pickle with cbma {version}."
        )


if importlib.util.find_spec("cbma._native.simd") is None:
    raise ImportError(
        f"Python found cbma's source in {Path(__file__).parent}, where its kernels are not "
        "compiled. That happens when Python starts in a clone, which hides the installed cbma. "
        "Start Python in another folder, or compile in place with: pip install -e ."
    )


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module}, which could not be imported ({error}). Install it with "
            f"pip install 'cbma[{extra}]', or in a clone of cbma with pip install '.[{extra}]'.",
            name=error.name,
        ) from error
