"""The versions of what a result depends on."""

import functools
import platform
from importlib.metadata import version

_PACKAGES = "lgcp-spde", "numpy", "scipy", "pandas", "numba"


@functools.cache
def _found() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES} | {"Python": platform.python_version()}


def versions() -> dict[str, str]:
    return dict(_found())
