"""The version, alone so that any module may import it."""

import pickle

__version__ = "0.5.0"


def require_version(version: str) -> None:
    if version != __version__:
        raise pickle.UnpicklingError(
            f"This was pickled by cbma {version}, but this is cbma {__version__}. This kind only "
            "carries an object between processes of one version. Refit: call the same constructor "
            f"on the original data or draws, or load the pickle with cbma {version}."
        )
