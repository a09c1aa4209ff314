"""The step to which some measured values were rounded."""

import numpy as np

from lgcp_spde._util.arrays import Floats

_DISTINCT = 0.5  # the largest share of distinct values among those that look rounded
_SLACK = 0.01  # of a step, which allows for single precision


def rounding_step(values: Floats) -> float:
    """0, unless they often repeat, and all lie on one even grid.

    >>> rounding_step(np.repeat([2.0, 2.5, 4.0], 3)), rounding_step(np.array([2.0, 2.5, 4.0]))
    (0.5, 0.0)
    """
    distinct = np.unique(values)
    if not 2 < len(distinct) < _DISTINCT * len(values):
        return 0.0
    gaps = np.diff(distinct)
    steps = gaps / gaps.min()
    if np.abs(steps - steps.round()).max() > _SLACK:
        return 0.0
    return float(gaps.sum() / steps.round().sum())
