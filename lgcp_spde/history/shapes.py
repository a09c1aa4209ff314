"""The two factors of a history's kernel: its decay in time, and its spread in space.

Each is a frozen dataclass of numbers. These may be arrays of draws, or carry a complex step. Any
fields after the first ones are its `shapes`, and are the parameters "history.<field>".
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde._util.complex_step import STEP
from lgcp_spde.parameters.hyperparameters import Parameter


@dataclass(frozen=True)
class Decay(ABC):
    """h(a), which falls from h(0) = 1 with the age a since an event began to act.

    The model's clock starts at the event, a recovery time ρ earlier. So the decay at the lag
    ρ + a is exp(-`log_fall`) h(a).

    A subclass defines `parameters`, `at`, `log_fall`, `value` and `integral`. The rest have
    defaults, which search numerically.
    """

    #: Its name in `Hawkes(decay=...)`.
    name: ClassVar[str]
    #: For the report: its kind, and its formula in the lag uᵢ.
    in_words: ClassVar[str] = "a given function"
    in_symbols: ClassVar[str] = "h(uᵢ)"
    rate: Numbers

    @classmethod
    @abstractmethod
    def parameters(cls, duration: float, bursty: bool) -> list[Parameter]:
        """history.beta and then the shapes, with default priors for a window's `duration`.

        A `bursty` model may have a decay that is far faster than that.
        """

    @classmethod
    @abstractmethod
    def at(cls, values: Values) -> "Decay":
        """From those parameters and history.recovery."""

    @classmethod
    @abstractmethod
    def log_fall(cls, values: Values) -> Numbers:
        """Minus the log of the decay at the end of the recovery time."""

    @abstractmethod
    def value(self, age: Numbers) -> Numbers:
        """h."""

    @abstractmethod
    def integral(self, young: Numbers, old: Numbers) -> Numbers:
        """∫ h between two ages."""

    @property
    def power(self) -> float | None:
        """The compiled sums know exp(-rate a), as 0, and (1 + rate a)^-p, as p. With None, every
        pair of events is summed in NumPy, which is far slower."""
        return None

    @property
    def taper(self) -> float:
        """The compiled sums multiply a power law by exp(-taper a)."""
        return 0.0

    @property
    def shapes(self) -> dict[str, Numbers]:
        return {each.name: getattr(self, each.name) for each in fields(self)[1:]}

    def perturbed(self) -> Iterator["Decay"]:
        """A complex step in the log of the rate, and then in each shape."""
        yield replace(self, rate=self.rate * (1 + 1j * STEP))
        for name, value in self.shapes.items():
            yield replace(self, **{name: value + 1j * STEP})

    @property
    def steepness(self) -> Numbers:
        """About the rate at which h falls as it begins."""
        return self.rate

    @property
    def reach(self) -> float:
        """The age beyond which h can be left out of a sum."""
        return np.inf

    def total(self, duration: float) -> Numbers:
        """∫ h, for the branching ratio. It may be infinite, so it stops at the `duration`."""
        return self.integral(0.0, duration)

    def broadened(self) -> "Decay":
        """A somewhat slower decay, whose fine points serve for this one's neighbours too."""
        return replace(self, rate=self.rate / 1.4)

    def age_at(self, level: float) -> Numbers:
        """The age at which h has fallen to `level`."""

        def is_later(log_age: Floats) -> Numbers:
            return np.real(self.value(np.exp(log_age))) > level

        centre = -np.log(np.real(self.rate))
        age = np.exp(_bisect(is_later, centre - 30, centre + 30))
        # One step of Newton's method carries any complex step into the result.
        slope = np.real(self.value(age * (1 + 1e-6)) - self.value(age * (1 - 1e-6))) / (2e-6 * age)
        return age - (self.value(age) - level) / np.minimum(slope, -1e-300)

    def quantile(self, share: Floats, young: Floats, old: Floats) -> Floats:
        """The ages below which a `share` of the integral from `young` to `old` lies."""
        wanted = share * self.integral(young, old)
        return _bisect(lambda age: self.integral(young, age) < wanted, young, old)

    @classmethod
    def derived(cls, values: Values) -> dict[str, Numbers]:
        return {"history.half_life": cls.at(values).age_at(0.5)}


@dataclass(frozen=True)
class Spread(ABC):
    """g(|u|²), which falls from g(0) = 1, where u = Σ^(-1/2) s is the whitened displacement and
    Σ = sigma² [[1, eta], [eta, 1]]. The model's φ is g / `area`."""

    #: Its name in `Hawkes(spread=...)`.
    name: ClassVar[str]
    #: For the report: its kind, and a sentence that defines φ.
    in_words: ClassVar[str] = "a given function"
    legend: ClassVar[str] = ""
    #: False if there is no space, and an event acts within its own sequence.
    spatial: ClassVar[bool] = True
    sigma: Numbers
    eta: Numbers

    @classmethod
    @abstractmethod
    def parameters(cls, size: float, bursty: bool) -> list[Parameter]:
        """history.sigma, history.eta and then the shapes, with defaults for a window's `size`."""

    @classmethod
    def at(cls, values: Values) -> "Spread":
        return cls(*(values[f"history.{each.name}"] for each in fields(cls)))

    @abstractmethod
    def value(self, squares: Numbers) -> Numbers:
        """g."""

    @property
    @abstractmethod
    def area(self) -> Numbers:
        """∫ g over the plane."""

    @abstractmethod
    def squares_beyond(self, rarity: Floats) -> Floats:
        """The |u|² beyond which a share exp(-`rarity`) of the integral lies."""

    @property
    def power(self) -> float | None:
        """The compiled loops know exp(-|u|²/2), as 0, and (1 + |u|²)^-q, as q. With None, sums
        are in NumPy, and the additive link is refused."""
        return None

    @property
    def shapes(self) -> dict[str, Numbers]:
        return {each.name: getattr(self, each.name) for each in fields(self)[2:]}

    def perturbed(self) -> Iterator["Spread"]:
        """A complex step in each shape."""
        for name, value in self.shapes.items():
            yield replace(self, **{name: value + 1j * STEP})

    @property
    def widths(self) -> Numbers:
        """The scales along the two diagonals, which are the principal axes: shape (2, ...)."""
        scales = (self.sigma * np.sqrt(1 + sign * self.eta) for sign in (1, -1))
        return np.array(np.broadcast_arrays(*scales))

    @property
    def core(self) -> Numbers:
        """The distances along those axes over which g falls from its peak."""
        return self.widths

    @property
    def reach(self) -> float:
        """The distance beyond which g can be left out of a sum."""
        return np.inf

    def broadened(self) -> "Spread":
        return replace(self, sigma=1.2 * self.sigma)


def _bisect(is_later: Callable[[Floats], Numbers], low: Numbers, high: Numbers) -> Floats:
    """The points between `low` and `high` at which `is_later` turns false."""
    for _ in range(55):
        middle = (low + high) / 2
        later = is_later(middle)
        low = np.where(later, middle, low)
        high = np.where(later, high, middle)
    return (low + high) / 2
