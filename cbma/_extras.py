"""Imports the optional libraries."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module}, which could not be imported ({error}). Install it with "
            f"pip install 'cbma[{extra}]', or in a clone of cbma with pip install '.[{extra}]'.",
            name=error.name,
        ) from error
