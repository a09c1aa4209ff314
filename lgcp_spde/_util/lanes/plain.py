"""Lanes as small arrays. This is many times slower, and needs only numba's public interface."""

from typing import Any

import numpy as np

from lgcp_spde._util.compiled import compiled

LANES = 8


@compiled(nogil=True)
def load(array: Any, index: Any) -> Any:
    return array[index].astype(np.float64)


@compiled(nogil=True)
def store(array: Any, index: Any, value: Any) -> None:
    array[index] = value


@compiled(nogil=True)
def prefetch(array: Any, index: Any) -> None:
    """This is only a hint."""


@compiled(nogil=True)
def larger(left: Any, right: Any) -> Any:
    return np.maximum(left, right)


@compiled(nogil=True)
def where_positive(test: Any, value: Any) -> Any:
    return np.where(test > 0, value, 0.0)


@compiled(nogil=True)
def total(lanes: Any) -> float:
    return lanes.sum()


@compiled(nogil=True)
def largest(lanes: Any) -> float:
    return lanes.max()


@compiled(nogil=True)
def filled(number: float) -> Any:
    return np.full(LANES, float(number))
