"""What this build of cbma runs on."""

import os

from cbma._native import simd, team
from cbma._runtime.threads import resolve_threads
from cbma._version import __version__

if os.environ.get("CBMA_SIMD"):
    simd.select(os.environ["CBMA_SIMD"])


def show_config() -> None:
    """Print the instruction set, the OpenMP version and the default number of threads."""
    openmp = f"yes ({team.OPENMP_VERSION})" if team.OPENMP_VERSION else "no"
    print(f"cbma:            {__version__}")
    print(f"instruction set: {simd.in_use()} (available: {', '.join(simd.available())})")
    print(f"OpenMP:          {openmp}")
    print(f"threads:         {resolve_threads(None)}")
    print(f"compiler:        {simd.COMPILER}")
