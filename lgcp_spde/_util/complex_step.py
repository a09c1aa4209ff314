"""Derivatives by the complex step: f′(x) = Im f(x + ih) / h, which is exact to rounding."""

from collections.abc import Callable

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers

#: h. Nothing is subtracted, so it can be far below the rounding of x.
STEP = 1e-30


def differentiate(function: Callable[[Numbers], Numbers], point: Floats) -> Floats:
    """The derivatives in each entry of `point`, along a new last axis.

    >>> differentiate(lambda z: z[0] ** 2 * z[1], np.array([3.0, 2.0]))
    array([12.,  9.])
    """
    if not len(point):
        return np.zeros((*np.shape(function(point)), 0))
    moved = [function(point + 1j * STEP * unit) for unit in np.eye(len(point))]
    return np.stack([np.imag(value) / STEP for value in moved], axis=-1)


def capped_exp(exponent: Numbers) -> Numbers:
    """exp, held below overflow."""
    return np.exp(np.where(np.real(exponent) > 300, 300, exponent))
