"""The decays in time."""

from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde.history.names import BETA, RECOVERY, P
from lgcp_spde.history.shapes import Decay
from lgcp_spde.history.sums.neighbours import DEPTH
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import LogNormal, Prior


def _beta(prior: Prior, duration: float) -> Parameter:
    return Parameter(BETA, prior, limits=log_limits(1e-2 / duration, 1e9 / duration))


def _exponential_quantile(share: Floats, rate: float, first: Floats, last: Floats) -> Floats:
    """Of the density ∝ exp(-rate x), for x from `first` to `last`."""
    return first - np.log1p(share * np.expm1(-rate * (last - first))) / rate


@dataclass(frozen=True)
class Exponential(Decay):
    """exp(-β lag), which is h(a) = exp(-rate a) with rate = β."""

    name = "exponential"

    @classmethod
    def parameters(cls, duration: float, bursty: bool) -> list[Parameter]:
        prior = LogNormal(100 / duration, 3.0) if bursty else LogNormal(10 / duration, 1.25)
        return [_beta(prior, duration)]

    @classmethod
    def at(cls, values: Values) -> "Exponential":
        return cls(values[BETA])

    @classmethod
    def log_fall(cls, values: Values) -> Numbers:
        return values[BETA] * values[RECOVERY]

    def value(self, age: Numbers) -> Numbers:
        return np.exp(-self.rate * age)

    def integral(self, young: Numbers, old: Numbers) -> Numbers:
        return -np.exp(-self.rate * young) * np.expm1(-self.rate * (old - young)) / self.rate

    @property
    def power(self) -> float:
        return 0.0

    @property
    def reach(self) -> float:
        return DEPTH / self.rate

    def total(self, duration: float) -> Numbers:
        """It is finite, so all of it counts."""
        return 1 / self.rate

    def age_at(self, level: float) -> Numbers:
        return -np.log(level) / self.rate

    def quantile(self, share: Floats, young: Floats, old: Floats) -> Floats:
        return _exponential_quantile(share, 1.0, self.rate * young, self.rate * old) / self.rate


@dataclass(frozen=True)
class Omori(Decay):
    """(1 + β lag)^-p, which is h(a) = (1 + rate a)^-p with rate = β / (1 + β ρ).

    >>> print(Omori(2.0, 2.0).integral(0, 4.5), round(Omori(1.0, 1.0).integral(0, np.e - 1), 9))
    0.45 1.0
    """

    name = "power"
    p: Numbers

    @classmethod
    def parameters(cls, duration: float, bursty: bool) -> list[Parameter]:
        return [
            _beta(LogNormal(1000 / duration, 4.0), duration),
            Parameter(P, LogNormal(1.3, 0.5), limits=log_limits(0.05, 30)),
        ]

    @classmethod
    def at(cls, values: Values) -> "Omori":
        return cls(values[BETA] / (1 + values[BETA] * values[RECOVERY]), values[P])

    @classmethod
    def log_fall(cls, values: Values) -> Numbers:
        return values[P] * np.log1p(values[BETA] * values[RECOVERY])

    def value(self, age: Numbers) -> Numbers:
        return (1 + self.rate * age) ** -self.p

    def integral(self, young: Numbers, old: Numbers) -> Numbers:
        """On the clock c = log(1 + rate a) it is ∫ exp((1 - p) c) dc / rate, which is written
        so that it is smooth through p = 1."""
        first = np.log1p(self.rate * young)
        span = np.log1p(self.rate * (old - young) / (1 + self.rate * young))
        x = (1 - self.p) * span
        small = np.abs(x) < 1e-4
        ratio = np.where(small, 1 + x / 2 + x * x / 6, np.expm1(x) / np.where(small, 1, x))
        return np.exp((1 - self.p) * first) * span * ratio / self.rate

    @property
    def power(self) -> float:
        return float(self.p)

    @property
    def steepness(self) -> Numbers:
        return self.rate * self.p

    def broadened(self) -> "Omori":
        return replace(self, p=0.85 * self.p)

    def age_at(self, level: float) -> Numbers:
        return np.expm1(-np.log(level) / self.p) / self.rate

    def quantile(self, share: Floats, young: Floats, old: Floats) -> Floats:
        first = np.log1p(self.rate * young)
        last = np.log1p(self.rate * old)
        return np.expm1(_exponential_quantile(share, self.p - 1 or 1e-12, first, last)) / self.rate

    @classmethod
    def derived(cls, values: Values) -> dict[str, Numbers]:
        """c is the time scale as seismologists write it, in (c + lag)^-p."""
        return super().derived(values) | {"history.c": 1 / values[BETA]}


DECAYS: dict[str, type[Decay]] = {kind.name: kind for kind in (Exponential, Omori)}
