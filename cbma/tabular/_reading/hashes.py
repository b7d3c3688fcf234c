"""Hashes that are the same in every process, for choices that must not depend on any order."""

import hashlib

import numpy as np
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]


def hash_label(label: object) -> int:
    """Equal numbers hash alike, whatever their types."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, int | float) and label % 1 == 0:
        label = int(label)
    text = repr(label).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def scramble(values: Hashes) -> Hashes:
    """The output function of Steele, Lea and Flood's (2014) SplitMix generator."""
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(values ^ (values >> 31), dtype=np.uint64)
