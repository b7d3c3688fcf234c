"""Refuses a request that cannot fit, before it starts."""

import resource
from contextlib import suppress
from pathlib import Path

import psutil

from cbma._warnings import TooLargeError

# Asking the system costs more than a small call does.
ALWAYS_FITS = 32e6
# For versions 2 and 1: the folder, its files for the limit and the usage, and the statistic for
# files that are only cached, which count as usage but make way.
_CGROUPS = (
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
    (
        Path("/sys/fs/cgroup/memory"),
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
)


def _cached_bytes(folder: Path, name: str) -> int:
    with suppress(OSError, ValueError):
        words = (folder / "memory.stat").read_text().split()
        return int(words[words.index(name) + 1])
    return 0


def _available_bytes() -> float:
    limits = [psutil.virtual_memory().available]
    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append(limit - getattr(used, taken, 0))
    for folder, limit_name, usage_name, cache_name in _CGROUPS:
        with suppress(OSError, ValueError):
            limit, usage = (int((folder / name).read_text()) for name in (limit_name, usage_name))
            limits.append(limit - usage + _cached_bytes(folder, cache_name))
    return max(min(limits), 0)


def require_memory(size: float, what: str, way_out: str) -> None:
    if size > ALWAYS_FITS and size > (available := _available_bytes()):
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.2f} GB, but only {available / 1e9:,.2f} GB of memory is "
            f"available. {way_out}"
        )
