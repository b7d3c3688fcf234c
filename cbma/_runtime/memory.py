"""Refuses a request that cannot fit, before it starts."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil

from cbma._warnings import TooLargeError

# Asking the system costs more than a small call does.
ALWAYS_FITS = 32e6


def _available_bytes() -> float:
    limits = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append(limit - getattr(used, taken, 0))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return max(min(limits), 0)


def require_memory(size: float, what: str, way_out: str) -> None:
    if size > ALWAYS_FITS and size > (available := _available_bytes()):
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.2f} GB, but only {available / 1e9:,.2f} GB of memory is "
            f"available. {way_out}"
        )
