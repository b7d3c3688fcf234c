"""Opens a saved predictor, by handing its record back to its constructor."""

import io
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

from cbma._conjugate.linear_fit import GPrior, NormalInverseGamma
from cbma._draws.from_loglik import restore_loglik
from cbma._draws.from_models import refit_models
from cbma._evidence import Evidence
from cbma._io import archive
from cbma._io.schema import Record, UntrustedError, require_limits, require_schema
from cbma._linear.formulas import restore_formulas
from cbma._linear.predictor import restore_linear
from cbma._linear.spaces import BetaBinomial, Linear
from cbma._migrations import FormatOneDecoder, upgrade
from cbma._tabular.predictor import restore_data
from cbma._warnings import InputWarning, TooLargeError, quietly, warn
from cbma.glm import GLM, GroupEffects
from cbma.online import Online
from cbma.predictor import Predictor


def _restore_models(record: Record, trusted: bool) -> Predictor:
    from cbma._linear.trust import require_small_design, restore_variable

    models = []
    for given in record.arguments["models"]:
        scope = {name: restore_variable(*pair) for name, pair in given["variables"].items()}
        if not trusted:
            require_small_design([f"I(1) ~ {given['formula']}"], given["rows"], scope)
        effects = [GroupEffects(*fields) for fields in given["effects"]]
        options = {"link": given["link"], "effects": effects, "log_weights": given["log_weights"]}
        options |= given["by_row"] | given["parameters"]
        model = GLM(given["family"], given["formula"], given["coefficients"], **options)
        kept = {"scope": scope, "rows": given["rows"], "class_labels": given["class_labels"]}
        models.append(model._with(replace(model.likelihood, **kept, trusted=trusted)))
    return refit_models(models, record.arguments)


_OPTIONS = {c.__name__: c for c in (GPrior, NormalInverseGamma, BetaBinomial, Linear, Evidence)}
_RESTORERS: dict[str, Callable[[Record, bool], Any]] = {
    "from_data": restore_data,
    "from_linear": restore_linear,
    "from_formulas": restore_formulas,
    "from_loglik": restore_loglik,
    "from_models": _restore_models,
    "Online": Online._restore,
}


def _open(file: IO[bytes], name: str, trusted: bool) -> Any:
    try:
        record = upgrade(archive.read(file, _OPTIONS, FormatOneDecoder))
        require_schema(record)
        if not trusted:
            require_limits(record)
        # The user has had the fit's warnings once.
        with quietly():
            restored = _RESTORERS[record.kind](record, trusted)
    except (archive.NewerFormatError, UntrustedError, TooLargeError):
        raise
    except Exception as error:
        raise ValueError(
            f"{name} is damaged, or was not written by a predictor's save method: "
            f"{type(error).__name__}: {error}"
        ) from error
    if record.losses:
        warn(InputWarning, f"{name} {' It '.join(record.losses)} Fit again from the original data.")
    return restored


def load_bytes(content: bytes) -> Any:
    """For a pickle, which could run any code anyway."""
    return _open(io.BytesIO(content), "The pickle", trusted=True)


def load(path: Any, *, trusted: bool = False) -> Any:
    """Open what the ``save`` method of a predictor or of ``Online`` wrote, in any later release.

    The models are fitted again from the training rows in the file.

    Parameters
    ----------
    path : str, path or binary file object
        The file. An object is read from where it stands to its end.
    trusted : bool
        Whether a formula in the file may run any Python code, and the models may be of any size.
        Arithmetic, patsy's own functions and NumPy's elementwise ones need no trust.

    Returns
    -------
    Predictor or Online
        Of the kind that was saved.

    Examples
    --------
    >>> import tempfile, numpy as np, cbma
    >>> x = np.arange(30.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cbma.from_linear(x, x + np.sin(x)).save(f"{folder}/line.cbma")
    ...     cbma.load(f"{folder}/line.cbma").predict_set([10.0]).contains(10.0)
    array([ True])
    """
    if not isinstance(trusted, bool):
        raise TypeError(f"trusted must be True or False, not {trusted!r}.")
    if hasattr(path, "read"):
        if isinstance(path, io.TextIOBase):
            raise TypeError('The file is open for text. Open it in binary mode, with "rb".')
        # A stream from the network cannot seek.
        return _open(io.BytesIO(path.read()), "The file", trusted)
    with open(path, "rb") as file:
        return _open(file, repr(str(path)), trusted)
