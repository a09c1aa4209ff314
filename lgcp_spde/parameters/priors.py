"""Prior distributions, each a normalised density on its parameter's natural scale.

`log_density` also takes complex numbers, which is how its derivative is found.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from lgcp_spde._util.arrays import Floats, weighted_sd
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import number

#: The prior sd of each standardised coefficient.
COEFFICIENT_SD = 10.0
#: A coefficient counts as measured if it is this many of its own sds from that prior's centre.
MEASURED_SDS = 3.0


class Prior(ABC):
    #: Whether the density lives on the positive numbers.
    positive: ClassVar[bool] = True
    #: What it is the density of, if not of the parameter that it is given to.
    _quantity: ClassVar[str | None] = None

    @abstractmethod
    def log_density(self, value: Any) -> Any: ...

    @property
    @abstractmethod
    def centre(self) -> float:
        """The median."""

    @property
    def spread(self) -> float:
        """The sd, of the logarithm where the parameter is positive."""
        return float(np.pi / np.sqrt(6))  # of the log of an exponential variable

    def sd_ratio(self, draws: Floats, weights: Floats) -> float:
        """The sd of weighted posterior draws over the prior's, of the logarithm where the parameter
        is positive. A very vague prior counts as no wider than a penalised-complexity one."""
        if not self.positive:
            return weighted_sd(draws.clip(-1e100, 1e100), weights) / self.spread
        return weighted_sd(np.log(draws.clip(1e-300, 1e300)), weights) / min(self.spread, 1.3)

    def widened(self, factor: float) -> "Prior":
        """The same kind of prior, with about that many times the room."""
        return self


@dataclass(frozen=True)
class _Tail(Prior):
    threshold: float
    probability: float

    def __post_init__(self) -> None:
        number(f"The threshold of {type(self).__name__}", self.threshold, low=0)
        number(f"The probability of {type(self).__name__}", self.probability, low=0, high=1)

    @property
    def _rate(self) -> float:
        return float(-np.log(self.probability))


class PCRange(_Tail):
    """The penalised-complexity prior for a range, with P(range < threshold) = probability.

    It favours a long range, which is the simpler field.

    Args:
        threshold: A range that would be surprisingly short.
        probability: How surprising.

    Examples:
        >>> round(ls.PCRange(2.0, 0.5).centre, 6)  # the median
        2.0
    """

    def log_density(self, value: Any) -> Any:
        scale = self._rate * self.threshold
        return np.log(scale) - 2 * np.log(value) - scale / value

    def widened(self, factor: float) -> Prior:
        return replace(self, threshold=self.threshold / factor)

    @property
    def centre(self) -> float:
        return float(self._rate * self.threshold / np.log(2))


class PCSigma(_Tail):
    """The penalised-complexity prior for an sd, with P(sigma > threshold) = probability.

    It is exponential, so it favours no variation at all.

    Args:
        threshold: An sd that would be surprisingly large.
        probability: How surprising.

    Examples:
        >>> field = ls.Matern(sigma=ls.PCSigma(1.0, 0.01))
    """

    def log_density(self, value: Any) -> Any:
        rate = self._rate / self.threshold
        return np.log(rate) - rate * value

    def widened(self, factor: float) -> Prior:
        return replace(self, threshold=self.threshold * factor)

    @property
    def centre(self) -> float:
        return float(np.log(2) * self.threshold / self._rate)

    def sd_ratio(self, draws: Floats, weights: Floats) -> float:
        """An sd that is known to be near 0 is well measured, though its logarithm is not."""
        on_its_own_scale = weighted_sd(draws.clip(0, 1e100), weights) * self._rate / self.threshold
        return min(on_its_own_scale, super().sd_ratio(draws, weights))


class PCTime(_Tail):
    """A prior on theta, with P(correlation time 1/theta < threshold) = probability.

    It is exponential in √theta, so it favours a field that does not change.

    Args:
        threshold: A correlation time that would be surprisingly short.
        probability: How surprising.

    Examples:
        >>> field = ls.Matern(knots="auto", theta=ls.PCTime(0.5, 0.05))
    """

    def log_density(self, value: Any) -> Any:
        scaled = self._rate * np.sqrt(value * self.threshold)
        return np.log(scaled / (2 * value)) - scaled

    def widened(self, factor: float) -> Prior:
        return replace(self, threshold=self.threshold / factor)

    def sd_ratio(self, draws: Floats, weights: Floats) -> float:
        """A field that is known to change slowly is well measured, though log theta is not."""
        roots = np.sqrt(draws.clip(0, 1e100) * self.threshold)
        return min(weighted_sd(roots, weights) * self._rate, super().sd_ratio(draws, weights))

    @property
    def centre(self) -> float:
        return float((np.log(2) / self._rate) ** 2 / self.threshold)

    @property
    def spread(self) -> float:
        return 2 * super().spread


@dataclass(frozen=True)
class LogNormal(Prior):
    """A prior for a positive parameter.

    Args:
        median: Its median.
        log_sd: The sd of its natural logarithm. With 1, the 95% interval is a factor of 7 each
            way.

    Examples:
        >>> history = ls.Hawkes(beta=ls.LogNormal(0.2, 1.0))
    """

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        number("The median of LogNormal", self.median, low=0)
        number("The log_sd of LogNormal", self.log_sd, low=0)

    def log_density(self, value: Any) -> Any:
        return Normal(0, self.log_sd).log_density(np.log(value / self.median)) - np.log(value)

    def widened(self, factor: float) -> Prior:
        return replace(self, log_sd=self.log_sd * factor**0.5)

    @property
    def centre(self) -> float:
        return self.median

    @property
    def spread(self) -> float:
        return self.log_sd


@dataclass(frozen=True)
class Normal(Prior):
    """A prior for a parameter of either sign. For eta it is truncated to (-1, 1).

    Args:
        mean: Its mean.
        sd: Its standard deviation.

    Examples:
        >>> history = ls.Hawkes(eta=ls.Normal(0.0, 0.2))
    """

    mean: float
    sd: float
    positive: ClassVar[bool] = False

    def __post_init__(self) -> None:
        number("The mean of Normal", self.mean)
        number("The sd of Normal", self.sd, low=0)

    def log_density(self, value: Any) -> Any:
        return -0.5 * ((value - self.mean) / self.sd) ** 2 - np.log(self.sd * np.sqrt(2 * np.pi))

    def widened(self, factor: float) -> Prior:
        return replace(self, sd=self.sd * factor)

    @property
    def centre(self) -> float:
        return self.mean

    @property
    def spread(self) -> float:
        return self.sd


@dataclass(frozen=True)
class Stretch(Prior):
    """For a ratio above 1, whose logarithm is the length of a normal vector with this `sd`."""

    sd: float

    def log_density(self, value: Any) -> Any:
        length = np.log(value)
        return np.log(length / (value * self.sd**2)) - (length / self.sd) ** 2 / 2

    def widened(self, factor: float) -> Prior:
        return replace(self, sd=self.sd * factor**0.5)

    @property
    def centre(self) -> float:
        return float(np.exp(self.sd * np.sqrt(2 * np.log(2))))

    @property
    def spread(self) -> float:
        return self.sd


@dataclass(frozen=True)
class AnyDirection(Prior):
    """Uniform over the 180° that an axis can take."""

    positive: ClassVar[bool] = False

    def log_density(self, value: Any) -> Any:
        return 0 * value - np.log(180)

    @property
    def centre(self) -> float:
        return 0.0

    @property
    def spread(self) -> float:
        return float(180 / np.sqrt(12))


class BranchingPrior(PCSigma):
    """A prior for an additive alpha that is stated on the branching ratio."""

    _quantity = "history.branching_ratio"


class JumpPrior(Normal):
    """A prior for alpha that is stated on the jump in log-intensity that one event causes."""

    _quantity = "history.jump"


Setting = float | Prior | None


def check_setting(name: str, setting: Setting, low: float, high: float = np.inf) -> None:
    """Refuse a fixed value outside (low, high), or a prior with the wrong support."""
    if isinstance(setting, Prior):
        if setting.positive != (low >= 0):
            suitable = "LogNormal or a PC prior" if low >= 0 else "Normal"
            raise InputError(f"{setting!r} does not suit {name}. Use {suitable}.")
        number(f"The centre of the prior on {name}", setting.centre, low, high)
    elif setting is not None:
        number(f"{name}, unless it is a prior,", setting, low, high)
