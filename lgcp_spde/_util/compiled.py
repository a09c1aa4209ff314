"""numba's compiler, with its results kept on disk wherever that is possible."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _say_uncached() -> None:
    logging.getLogger("lgcp_spde").warning(
        "lgcp_spde has no folder for its compiled code, so each run compiles it again. Set "
        "NUMBA_CACHE_DIR to one that you can write to."
    )


def compiled(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with these options."""

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError):
            _say_uncached()
            return numba.njit(**options)(function)

    return decorate
