"""Array type names, and the index arithmetic that every layer needs."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Booleans: TypeAlias = NDArray[np.bool_]
#: A number or an array of them, which may carry a complex step: see `complex_step`.
Numbers: TypeAlias = Any
#: Parameters by their names in the summary, such as "field.range".
Values: TypeAlias = Mapping[str, Numbers]
#: Plain data, as a saved fit holds it.
Tree: TypeAlias = dict[str, Any]


def group_starts(labels: Integers, groups: int) -> Integers:
    """Where each group begins once `labels` is sorted, followed by the total.

    >>> group_starts(np.array([2, 0, 2]), 3)
    array([0, 1, 1, 3])
    """
    return np.concatenate([[0], np.cumsum(np.bincount(labels, minlength=groups))])


def group_sums(labels: Integers, values: Floats, groups: int = 0) -> Floats:
    """The sum of the values that have each label.

    >>> group_sums(np.array([2, 0, 2]), np.array([0.5, 1.0, 2.0]))
    array([1. , 0. , 2.5])
    """
    return np.bincount(labels, values, groups).astype(float, copy=False)


def systematic_resample(weights: Floats, count: int) -> Integers:
    """Indices of `count` equally likely draws, at even quantiles of weights that sum to 1.

    >>> systematic_resample(np.array([0.25, 0.0, 0.75]), 4)
    array([0, 2, 2, 2])
    """
    levels = (np.arange(count) + 0.5) / count
    return np.searchsorted(np.cumsum(weights)[:-1], levels)


def weighted_sd(values: Floats, weights: Floats) -> float:
    return float(np.sqrt(weights @ (values - weights @ values) ** 2))
