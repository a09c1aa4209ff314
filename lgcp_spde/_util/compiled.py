"""numba's compiler, with its results kept on disk wherever that is possible."""

import functools
import logging
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
# An upgrade leaves the old release's kept code behind, and numba fails on any that names a class
# which has since moved. So each release keeps its own.
_LABELS = [version("lgcp-spde").replace(".", "_")]


@functools.cache
def _say_uncached() -> None:
    logging.getLogger("lgcp_spde").warning(
        "lgcp_spde has no folder for its compiled code, so each run compiles it again. Set "
        "NUMBA_CACHE_DIR to one that you can write to."
    )


@functools.cache
def _say_compiling() -> None:
    logging.getLogger("lgcp_spde").warning(
        "lgcp_spde is compiling the loops that this work needs. That can take ten or twenty "
        "seconds, and happens once."
    )


class _Notice(event.Listener):
    """numba tells it of each function that it compiles, and not of those that it has kept."""

    def on_start(self, happening: Any) -> None:
        module = getattr(happening.data["dispatcher"], "__module__", None) or ""
        if module.startswith("lgcp_spde."):
            _say_compiling()

    def on_end(self, happening: Any) -> None:
        """There is nothing to add."""


event.register("numba:compile", _Notice())


def cache_apart(label: str) -> None:
    """Keep the code of the functions defined from now on in files of its own.

    numba knows its kept code by a function's name and source, and not by what the function calls.
    """
    _LABELS.append(label)


def compiled(inner: bool = False, **options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with these options. An `inner` function compiles sooner, and must never be
    called from Python."""
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner}

    def decorate(function: Any) -> Any:
        function.__qualname__ = "_".join([function.__qualname__, *_LABELS])
        try:
            return numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError):
            _say_uncached()
            return numba.njit(**options)(function)

    return decorate
