"""Imperfect detection, as a user describes it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import choice, number
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import LogNormal, Setting, check_setting

SCALE = "detection.scale"
SHAPE = "detection.shape"
FUNCTIONS = "half_normal", "hazard_rate", "certain"


@dataclass(frozen=True, eq=False)
class Detection:
    """Says that an event at the distance d is seen only with the chance g(d).

    Args:
        function: "half_normal" for exp(-d² / 2c²), "hazard_rate" for 1 - exp(-(d / c)^-b), or
            "certain" for 1.
        distance: With `effort`, a column of the events. Without it, an expression in x, y, t and
            the covariates, such as "-t" for age.
        effort: Where the observers were: lines, points or plots.
        width: How far each line or point was searched.
        scale: c: a number, a prior, or None for a default prior.
        shape: b, likewise.

    Examples:
        >>> line = shapely.LineString([(2, 0), (2, 4)])
        >>> transect = ls.Detection("half_normal", effort=[line], width=0.5)
    """

    function: str = "half_normal"
    distance: str = "distance"
    _: KW_ONLY
    effort: Any = None
    width: float | None = None
    scale: Setting = None
    shape: Setting = None

    def __post_init__(self) -> None:
        choice("function", self.function, FUNCTIONS)
        if not isinstance(self.distance, str):
            raise InputError(f"distance must be a name or an expression, not {self.distance!r}.")
        check_setting(SCALE, self.scale, low=0)
        check_setting(SHAPE, self.shape, low=0)
        if self.width is not None:
            number("width", self.width, low=0)
        if self.shape is not None and self.function != "hazard_rate":
            raise InputError("shape is only for the function 'hazard_rate'. Leave it out.")
        if self.scale is not None and self.function == "certain":
            raise InputError("Certain detection has no scale. Leave it out.")
        if self.effort is None and (self.width is not None or self.function == "certain"):
            raise InputError("width, and certain detection, need effort: where the observers were.")

    def parameters(self, reach: float) -> tuple[Parameter, ...]:
        """For distances of up to `reach`."""
        limits = log_limits(1e-3 * reach, 100 * reach)
        scale = Parameter(SCALE, LogNormal(reach / 2, 1.5), limits=limits).given(self.scale)
        shape = Parameter(SHAPE, LogNormal(2.5, 0.7), limits=log_limits(0.2, 30)).given(self.shape)
        return {"half_normal": (scale,), "hazard_rate": (scale, shape)}.get(self.function, ())

    def log_chance(self, distances: Floats, values: Values) -> Numbers:
        """log g. It takes a complex step."""
        if self.function == "certain":
            return np.zeros(np.shape(distances))
        ratios = np.abs(distances) / values[SCALE]
        if self.function == "half_normal":
            return -(ratios**2) / 2
        log_hazard = -values[SHAPE] * np.log(ratios + 1e-100)
        hazard = np.exp(np.where(log_hazard.real > 4, 4, log_hazard))
        return np.where(
            log_hazard.real < -12, log_hazard - hazard / 2, np.log(1e-300 - np.expm1(-hazard))
        )

    @property
    def _in_words(self) -> str:
        function = self.function.replace("_", "-")
        return f"Events may be missed. The chance of detection is {function}."
