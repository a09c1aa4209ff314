"""Compiling in a second process, on a first run, what this one will need later.

numba compiles one function at a time. The other process fills the same cache on disk, so this one
has only to load the result. If it fails, this one compiles as usual.
"""

import atexit
import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from lgcp_spde._util.compiled import say_compiling
from lgcp_spde._util.threads import thread_count

_PROGRAM = (
    "import sys, runpy; sys.path[:] = sys.argv[2:]; runpy.run_module(sys.argv[1], None, '__main__')"
)
_started: set[str] = set()
#: By a compiled function, the process that is making it, and the one that started that.
_making: dict[Any, tuple["subprocess.Popen[bytes]", int]] = {}


def _is_worth_compiling(function: Any) -> bool:
    """Whether it has a cache, and nothing there for this Python."""
    if getattr(function, "signatures", True) or not (folder := function.stats.cache_path):
        return False
    source = Path(function.py_func.__code__.co_filename)
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    return not any(Path(folder).glob(f"{source.stem}.{function.__name__}-*.{python}*.nbi"))


def compile_ahead(module: str, first: Any) -> None:
    """Run a `module` that compiles the function `first`, prints a line, and compiles more."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if module in _started or thread_count() < 2 or not is_python:
        return
    _started.add(module)
    with contextlib.suppress(OSError):
        if _is_worth_compiling(first):
            process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, module, *map(str, sys.path)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"LGCP_SPDE_THREADS": "1"},
            )
            _making[first] = process, os.getpid()
            atexit.register(_stop, process)
            say_compiling()


def wait_for(function: Any) -> None:
    """Until any other process has compiled it, or has ended."""
    process, starter = _making.pop(function, (None, None))
    if process and process.stdout and starter == os.getpid():
        process.stdout.readline()


def _stop(process: "subprocess.Popen[bytes]") -> None:
    process.terminate()
    process.communicate()
