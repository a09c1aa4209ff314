"""log and exp for compiled loops. The C library's would keep a loop from being vectorised."""

import math
from typing import Any

import numba
import numpy as np
from numba import extending, types

from lgcp_spde._util.compiled import compiled

intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument
#: The decorator for such loops. It lets their sums be reordered.
vectorised = compiled(
    nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz", "arcp"}
)
_LOG_TERMS = tuple(2 / k for k in range(11, 0, -2))
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(9, -1, -1))
_ONE = 0x3FF0000000000000  # as bits
_ROOT_HALF = 0x3FE6A09E667F3BCD  # as bits


def _reinterpret(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), generate

    return cast


_bits = _reinterpret(types.float64, types.int64)
_float = _reinterpret(types.int64, types.float64)


@numba.njit(inline="always")
def log(x: float) -> float:
    """For x ≥ 1, to 2e-11."""
    power = np.int64(np.uint64(_bits(x) - _ROOT_HALF) >> np.uint64(52))
    fraction = _float(_bits(x) - (power << 52))
    s = (fraction - 1) / (fraction + 1)
    total = 0.0
    for term in _LOG_TERMS:
        total = total * (s * s) + term
    return s * total + float(np.int32(power)) * math.log(2)


@numba.njit(inline="always")
def exp(x: float) -> float:
    """To 1e-11, with x held within ±600."""
    x = min(max(x, -600.0), 600.0)
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - power * math.log(2)
    total = 0.0
    for term in _EXP_TERMS:
        total = total * rest + term
    return total * _float(_ONE + (np.int64(np.int32(power)) << 52))
