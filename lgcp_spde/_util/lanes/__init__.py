"""Eight floats as one value in compiled code, so that its arithmetic uses vector instructions.

The compiler does not vectorise recurrences by itself, and numba has no vector type. `Lanes`
support + - * / with each other and with numbers. They are loaded from, and stored to, the last
axis of a C-ordered float array, whose length must be `LANES`.
"""

import importlib
import logging
import os
from typing import Any, TypeAlias

import numba
import numpy as np

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.compiled import cache_apart, compiled
from lgcp_spde._util.lanes import plain

LANES = plain.LANES
Lanes: TypeAlias = Any
_NEWEST_TESTED = 0, 68


def _works(lanes: Any) -> bool:
    @numba.njit
    def trial(array: Floats) -> float:
        lanes.store(array, 1, lanes.larger(lanes.load(array, 0) * 2 - lanes.filled(3.0), 0.0))
        return lanes.total(lanes.load(array, 1))

    return bool(trial(np.arange(2.0 * LANES).reshape(2, LANES)) == 36)


def _choose() -> Any:
    """The vectors, unless this numba no longer supports them."""
    if os.environ.get("LGCP_SPDE_LANES") == "plain":
        return plain
    try:
        vector = importlib.import_module("lgcp_spde._util.lanes.vector")
        version = tuple(int(part) for part in numba.__version__.split(".")[:2])
        if version <= _NEWEST_TESTED or _works(vector):
            return vector
    except Exception as error:
        logging.getLogger("lgcp_spde").debug("The vector lanes failed: %r", error)
    logging.getLogger("lgcp_spde").warning(
        "lgcp_spde cannot use vector instructions with numba %s, so fits are slower. Install "
        "numba %d.%d, or a newer lgcp_spde.",
        numba.__version__,
        *_NEWEST_TESTED,
    )
    return plain


_chosen = _choose()
if _chosen is plain:
    cache_apart("plain")
load = _chosen.load
store = _chosen.store
prefetch = _chosen.prefetch
filled = _chosen.filled
larger = _chosen.larger
where_positive = _chosen.where_positive
total = _chosen.total
largest = _chosen.largest


def aligned_zeros(*shape: int) -> Floats:
    """Zeros with a last axis of lanes, each of which fills one cache line."""
    size = int(np.prod(shape)) * LANES
    buffer = np.zeros(size + LANES)
    skip = -buffer.ctypes.data % (8 * LANES) // 8
    return buffer[skip : skip + size].reshape(*shape, LANES)


@compiled(nogil=True, inline="always")
def decayed(x: Lanes) -> Lanes:
    """exp(-x) for x ≥ 0, to 1e-13 of 1. It is the 64th power of a short series."""
    y = larger(x * (-1 / 64), -1.0)
    power = filled(1 / 362880)
    for factorial in (40320, 5040, 720, 120, 24, 6, 2, 1, 1):
        power = power * y + 1 / factorial
    for _ in range(6):
        power = power * power
    return power
