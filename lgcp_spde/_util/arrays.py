"""Array type names, and the index arithmetic that every layer needs."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose track of dtype and rank in ordinary arithmetic, so floats go unchecked.
Floats: TypeAlias = Any
Integers = NDArray[np.integer[Any]]
Booleans = NDArray[np.bool_]


def group_starts(labels: Integers, groups: int) -> Integers:
    """Where each group begins once `labels` is sorted, followed by the total.

    >>> group_starts(np.array([2, 0, 2]), 3)
    array([0, 1, 1, 3])
    """
    return np.concatenate([[0], np.cumsum(np.bincount(labels, minlength=groups))])
