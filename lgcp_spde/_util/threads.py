"""How the package uses the machine's cores and memory."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import number

_LEAST_WORK = 1_000_000  # operations, which take a few times as long as starting the threads
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def thread_count() -> int:
    """LGCP_SPDE_THREADS, or else the cores that this process may use."""
    if setting := os.environ.get("LGCP_SPDE_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"LGCP_SPDE_THREADS must be a whole number above 0, not {setting!r}.")
        return int(setting)
    return _cores()


@functools.cache
def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def memory_limit() -> float:
    """In bytes: LGCP_SPDE_MEMORY_GB, or else the memory of the machine, container or job."""
    if setting := os.environ.get("LGCP_SPDE_MEMORY_GB"):
        try:
            return 1e9 * number("LGCP_SPDE_MEMORY_GB", float(setting), 0)
        except ValueError:
            raise InputError(
                f"LGCP_SPDE_MEMORY_GB must be a number above 0, not {setting!r}."
            ) from None
    limits: list[float] = [psutil.virtual_memory().total]
    with contextlib.suppress(ImportError):  # Windows has no such limit
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        limits += [cap] * (cap != resource.RLIM_INFINITY)
    for path in _cgroup_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text("ascii")))
    return min(limits)


def _cgroup_limits() -> Iterator[Path]:
    """The files that may limit this process's memory, under cgroups 2 and 1. A container's limit
    is at the root, and a Slurm job's is part of the way down to the process's group."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = PurePosixPath(groups[controller].lstrip("/"))
        yield from (_CGROUPS / controller / group / name for group in (own, *own.parents))


def in_parallel(
    kernel: Callable[..., None], count: int, *arguments: Any, work: float | None = None
) -> None:
    """Run `kernel(start, stop, *arguments)` over pieces of range(count).

    The kernels release the interpreter lock and write to separate rows, so results do not depend
    on the number of threads. Give `work`, a rough count of operations, when every row costs the
    same: each thread then takes one piece.
    """
    threads = min(thread_count(), count)
    if threads <= 1 or (count < 256 if work is None else work < _LEAST_WORK):
        kernel(0, count, *arguments)
        return
    pieces = 16 * threads if work is None else threads
    edges = np.linspace(0, count, pieces + 1).astype(int).tolist()
    # A pool for each call leaves no thread behind for a fork to copy.
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda start, stop: kernel(start, stop, *arguments), edges, edges[1:]))


def matmul(tall: Floats, small: Floats, out: Floats | None = None) -> Floats:
    """A product of dense matrices, with the rows of the first shared between the cores."""
    shape = len(tall), small.shape[1]
    out = np.empty(shape) if out is None else out.reshape(shape)

    def rows(start: int, stop: int) -> None:
        np.matmul(tall[start:stop], small, out=out[start:stop])

    in_parallel(rows, len(tall), work=out.size * len(small) / 16)
    return out


@functools.cache
def _pools(with_cholmod: bool) -> ThreadpoolController:
    """The loaded libraries' thread pools. Finding them is slow, and CHOLMOD may load late."""
    return ThreadpoolController()


def threaded_blas() -> contextlib.AbstractContextManager[Any]:
    """Give BLAS every core, for one large dense computation."""
    return _pools("sksparse.cholmod" in sys.modules).limit(limits=thread_count(), user_api="blas")


@contextlib.contextmanager
def tidy_pools() -> Iterator[None]:
    """Hold NumPy, SciPy and CHOLMOD to one thread: their idle threads spin and steal cores."""
    controller = _pools("sksparse.cholmod" in sys.modules)
    with contextlib.ExitStack() as stack:
        stack.enter_context(controller.limit(limits=1, user_api="blas"))
        for pool in controller.select(user_api="openmp").lib_controllers:
            # CHOLMOD asks for four OpenMP threads whatever the limit; this turns its regions off.
            library = pool.dynlib
            if hasattr(library, "omp_set_max_active_levels"):
                stack.callback(
                    library.omp_set_max_active_levels, library.omp_get_max_active_levels()
                )
                library.omp_set_max_active_levels(0)
        yield
