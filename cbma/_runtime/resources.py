"""What this build runs on: its threads, its memory and its instruction set."""

import functools
import multiprocessing
import numbers
import os
import resource
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from pathlib import Path
from typing import TypeVar

import psutil
from threadpoolctl import ThreadpoolController

import cbma._native.simd as simd
import cbma._native.team as team
from cbma._input.arrays import as_count
from cbma._version import __version__
from cbma._warnings import TooLargeError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Far more threads than any machine has cores would only exhaust the process's stack space.
_MOST_THREADS = 512
# PF_FORKNOEXEC, among the flags that Linux reports for a process.
_FORKED_WITHOUT_EXEC = 0x40
# Read once, as OpenMP does: starting a Dask cluster sets it to 1 in the parent process too.
_ASKED = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
_OPENMP_DEFAULT = team.default_size()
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


def _was_forked() -> bool:
    """Whether this process is a fork that ran no new program, even one before cbma's import."""
    with suppress(OSError, IndexError, ValueError):
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        return bool(flags & _FORKED_WITHOUT_EXEC)
    child = multiprocessing.parent_process() is not None
    return child and multiprocessing.get_start_method(allow_none=True) != "spawn"


_forked = _was_forked()
_blas_lock = threading.Lock()


def _after_fork() -> None:
    global _forked, _blas_lock
    _forked, _blas_lock = True, threading.Lock()


os.register_at_fork(after_in_child=_after_fork)


@functools.cache
def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def _default_threads() -> int:
    # threadpool_limits works by changing OpenMP's own default.
    if (limit := team.default_size()) != _OPENMP_DEFAULT:
        return limit
    if _ASKED.isdigit() and int(_ASKED) > 0:
        return int(_ASKED)
    # A pool's worker shares the cores with its siblings.
    return 1 if multiprocessing.parent_process() is not None else _cores()


def resolve_threads(n_threads: int | None) -> int:
    """As in joblib, -1 is every core, -2 all but one, and so on."""
    if n_threads is None:
        count = _default_threads()
    elif isinstance(n_threads, (int, numbers.Integral)) and n_threads < 0:
        count = max(_cores() + 1 + int(n_threads), 1)
    else:
        count = as_count(n_threads, "n_threads")
    # GNU OpenMP deadlocks in a forked child once the parent has started its threads.
    return 1 if _forked or not team.OPENMP_VERSION else min(count, _MOST_THREADS)


@functools.cache
def _blas_pools(for_each_thread: bool) -> ThreadpoolController:
    """threadpoolctl limits MKL, and an OpenBLAS that runs on OpenMP, for the calling thread alone.
    It limits any other BLAS for the whole process."""
    pools = ThreadpoolController().select(user_api="blas")
    own = pools.select(internal_api="mkl", threading_layer="openmp").lib_controllers
    paths = [pool.filepath for pool in pools.lib_controllers if (pool in own) == for_each_thread]
    return pools.select(filepath=paths)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keeps BLAS on one thread, since its idle threads spin on the cores that a kernel needs.

    threadpoolctl lets only the thread that set a process-wide limit lift it. So of any overlapping
    callers only the first sets that, for as long as that one runs.
    """
    lock = _blas_lock
    with _blas_pools(True).limit(limits=1):
        if not lock.acquire(blocking=False):
            yield
            return
        try:
            with _blas_pools(False).limit(limits=1):
                yield
        finally:
            lock.release()


def map_in_threads(
    function: Callable[[_Item], _Result],
    items: Sequence[_Item],
    n_threads: int,
    interruptible: bool = False,
) -> list[_Result]:
    """For work that is mostly inside NumPy, which lets other threads run.

    LAPACK never looks for Ctrl-C, so ``interruptible`` work leaves this thread free to. Unlike an
    executor's, these threads are then left to finish their item, and do not hold up Python's exit.
    """
    count = min(n_threads, len(items))
    if count < 2 and not interruptible:
        return list(map(function, items))
    waiting, results, errors = deque(range(len(items))), {}, []

    def work() -> None:
        _blas_pools(True).limit(limits=1)
        while True:
            try:
                index = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = function(items[index])
            except BaseException as error:
                errors.append((index, error))
                waiting.clear()

    # The context holds NumPy's errstate.
    threads = [
        threading.Thread(target=copy_context().run, args=[work], daemon=True) for _ in range(count)
    ]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        waiting.clear()
    if errors:
        raise min(errors, key=lambda pair: pair[0])[1]
    return [results[index] for index in range(len(items))]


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
