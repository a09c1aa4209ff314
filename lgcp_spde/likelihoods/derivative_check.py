"""The test of a family that a user wrote. Wrong derivatives would give a wrong fit in silence."""

import numpy as np

from lgcp_spde._util.arrays import Floats, Values
from lgcp_spde._util.complex_step import STEP
from lgcp_spde._util.errors import InputError
from lgcp_spde.likelihoods.family import Family

_DIFFERENCE = 1e-5  # of a unit of η, or of a parameter's value
_TOLERANCE = 1e-3  # of the largest derivative. Central differences are far closer
_ROUNDING = 1e-9  # of the function that is differenced, over that step


def check_derivatives(family: Family, values: Values, unit: float) -> None:
    """Compare them with central differences, at predictors within a `unit` of the data's level."""
    name = type(family).__name__
    rows = len(family.y)
    eta = family.level(np.zeros(rows)) + unit * np.linspace(-1, 1, rows)
    here, below, above = (
        family.log_density(eta + shift * _DIFFERENCE * unit, values) for shift in (0, -1, 1)
    )
    if len(here) != 4 or not all(np.shape(k) == (rows,) and np.isfinite(k).all() for k in here):
        raise InputError(f"{name}.log_density must give four finite arrays, each as long as eta.")
    for order, ordinal in enumerate(["first", "second", "third"]):
        if not _agree(here[order + 1] * unit, below[order], above[order]):
            raise InputError(
                f"The {ordinal} derivative that {name}.log_density gives is not the slope in eta "
                "of the array before it. Check its formula."
            )
    for parameter, value in values.items():
        size = abs(value) or 1.0
        lost = InputError(
            f"{name}.log_density must keep the imaginary part of {parameter}, by which its slope "
            "is found. Avoid abs, max, float and scipy.stats there, and use log_gamma for gammaln."
        )
        below, above = (
            family.log_density(eta, {**values, parameter: value + size * shift})
            for shift in (-_DIFFERENCE, _DIFFERENCE)
        )
        try:
            stepped = family.log_density(eta, {**values, parameter: value + size * 1j * STEP})
        except TypeError:
            raise lost from None
        if not all(_agree(np.imag(stepped[k]) / STEP, below[k], above[k]) for k in range(3)):
            raise lost


def _agree(slopes: Floats, below: Floats, above: Floats) -> bool:
    differences = (above - below) / (2 * _DIFFERENCE)
    allowed = _TOLERANCE * np.abs(differences).max() + _ROUNDING * np.abs(above).max()
    return bool(np.abs(slopes - differences).max() <= allowed)
