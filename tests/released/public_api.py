"""Describes the public API of whichever cbma is installed.

When a version is released, record it: python public_api.py > api-VERSION.json
"""

import inspect
import json

import cbma

MODULES = ("adapters", "lazy", "online", "plot", "predictor", "sets", "sklearn", "vote")
NOT_BUILT_BY_USERS = ("Predictor", "LinearPredictor", "DataPredictor", "PredictionSets", "LazySets")


def parameters(function):
    """Each parameter's name, kind and default; None for a value or an exception class."""
    if not callable(function) or getattr(function, "__name__", "") in NOT_BUILT_BY_USERS:
        return None
    if inspect.isclass(function) and issubclass(function, BaseException):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def own_members(cls):
    bases = [base for base in cls.__mro__ if base.__module__.startswith("cbma")]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith(("_", "set_")))


def describe():
    api = {}
    for module in (cbma, *(__import__(f"cbma.{name}", fromlist=["*"]) for name in MODULES)):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            api[path] = parameters(value)
            for member in own_members(value) if inspect.isclass(value) else ():
                api[f"{path}.{member}"] = parameters(getattr(value, member, None))
    return api


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
