"""Hyperparameters, and the unbounded scales on which they are searched for."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from lgcp_spde._util.arrays import Numbers, Values
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.validation import number
from lgcp_spde.parameters.priors import Normal, Prior, Setting, check_setting


class Scale(ABC):
    """A smooth map between a parameter's value and its entry in the search's vector, z.

    Values that are a `period` apart, if it has one, mean the same.
    """

    period: ClassVar[float | None] = None

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The open interval of values."""

    @abstractmethod
    def entry(self, value: Numbers) -> Numbers: ...

    @abstractmethod
    def value(self, entry: Numbers) -> Numbers: ...

    @abstractmethod
    def log_jacobian(self, value: Numbers) -> Numbers:
        """log(d value / d entry)."""

    def mass(self, prior: Prior) -> float:
        """How much of a prior lies in the support."""
        return 1.0


@dataclass(frozen=True)
class Log(Scale):
    """entry = log(value - `floor`)."""

    floor: float = 0.0

    @property
    def support(self) -> tuple[float, float]:
        return self.floor, np.inf

    def entry(self, value: Numbers) -> Numbers:
        return np.log(value - self.floor)

    def value(self, entry: Numbers) -> Numbers:
        return self.floor + np.exp(entry)

    def log_jacobian(self, value: Numbers) -> Numbers:
        return self.entry(value)

    def mass(self, prior: Prior) -> float:
        return _mass_above(self.floor, prior) if self.floor else 1.0


@cache
def _mass_above(floor: float, prior: Prior) -> float:
    """By the midpoint rule in the log of the value."""
    centre = np.log(prior.centre)
    reach = 25 * prior.spread
    edges = np.linspace(max(centre - reach, np.log(floor)), centre + reach, 20_001)
    logs = (edges[1:] + edges[:-1]) / 2
    return float(np.exp(prior.log_density(np.exp(logs)) + logs) @ np.diff(edges))


@dataclass(frozen=True)
class Identity(Scale):
    """entry = value."""

    @property
    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def entry(self, value: Numbers) -> Numbers:
        return value

    def value(self, entry: Numbers) -> Numbers:
        return entry

    def log_jacobian(self, value: Numbers) -> Numbers:
        return np.zeros_like(value)


@dataclass(frozen=True)
class Linear(Identity):
    """entry = value / `unit`."""

    unit: float

    def entry(self, value: Numbers) -> Numbers:
        return value / self.unit

    def value(self, entry: Numbers) -> Numbers:
        return entry * self.unit

    def log_jacobian(self, value: Numbers) -> Numbers:
        return np.zeros_like(value) + np.log(self.unit)


@dataclass(frozen=True)
class Direction(Identity):
    """The direction of an axis, in degrees. Its entry is in radians."""

    period = 180.0

    def entry(self, value: Numbers) -> Numbers:
        return value * np.pi / 180

    def value(self, entry: Numbers) -> Numbers:
        return entry * 180 / np.pi

    def log_jacobian(self, value: Numbers) -> Numbers:
        return np.zeros_like(value) + np.log(180 / np.pi)


@dataclass(frozen=True)
class Between(Scale):
    """The scale of a parameter that lies between two bounds, such as a correlation or a share.

    Its entry is artanh((value - middle) / reach). Its prior is a `Normal`, cut at the bounds.

    Args:
        low: The lower bound.
        high: The upper bound.

    Examples:
        >>> from lgcp_spde.components import Between, Parameter
        >>> mixing = Parameter("districts.mixing", ls.Normal(0.5, 0.5), Between(0, 1))
    """

    low: float
    high: float

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def reach(self) -> float:
        return (self.high - self.low) / 2

    def entry(self, value: Numbers) -> Numbers:
        return np.arctanh((value - self.middle) / self.reach)

    def value(self, entry: Numbers) -> Numbers:
        return self.middle + self.reach * np.tanh(entry)

    def log_jacobian(self, value: Numbers) -> Numbers:
        return np.log(self.reach - (value - self.middle) ** 2 / self.reach)

    def mass(self, prior: Prior) -> float:
        low, high = ndtr((np.array(self.support) - prior.centre) / prior.spread)
        return float(high - low)


#: The posterior sd of a latent entry of z, about. An entry's steps are at most 1, or ten such sds.
LATENT_UNIT = 0.1


def log_limits(low: float, high: float) -> tuple[float, float]:
    return float(np.log(low)), float(np.log(high))


@dataclass(frozen=True)
class Parameter:
    """One hyperparameter. A term of your own needs only `name`, `setting`, `scale` and `limits`.

    Args:
        name: Its row in the summary, such as "field.range".
        setting: Its fixed value, or its prior.
        scale: How it is mapped to its entry in z. By default that is its logarithm.
        limits: Those of that entry. A steep penalty beyond them keeps the search finite.
        may_be_zero: Whether 0 switches the term off, though it is outside the scale's support.
        borrowed: Whether it is another term's, which this one shares.
        prefix: What begins its name, if its model is one of several.

    Examples:
        >>> from lgcp_spde.components import Parameter
        >>> pull = Parameter("strips.pull", ls.LogNormal(2, 1), limits=(-5, 5))
    """

    name: str
    setting: float | Prior
    scale: Scale = Log()
    limits: tuple[float, float] | None = None
    may_be_zero: bool = False
    borrowed: bool = False
    prefix: str = ""

    def check(self) -> None:
        """Refuse a setting that does not suit the scale."""
        low, high = self.scale.support
        if self.prior and np.isfinite(high):
            if not isinstance(self.prior, Normal):
                raise InputError(f"{self.name} lies between two bounds, so give it a Normal prior.")
            number(f"The centre of the prior on {self.name}", self.centre, low, high)
        else:
            check_setting(self.name, self.setting, low, high)

    @property
    def short_name(self) -> str:
        """Without its term's name, such as "range"."""
        return self.name.rpartition(".")[2]

    @property
    def prior(self) -> Prior | None:
        """None if the parameter is fixed."""
        return self.setting if isinstance(self.setting, Prior) else None

    @property
    def centre(self) -> float:
        """The fixed value, or the prior's median."""
        return self.setting.centre if isinstance(self.setting, Prior) else self.setting

    @property
    def stated_on(self) -> str:
        """The quantity whose density the prior is."""
        quantity = self.prior and self.prior._quantity
        return self.prefix + quantity if quantity else self.name

    def given(self, setting: Setting) -> "Parameter":
        """The parameter with a user's setting in place of its default, if there is one."""
        return self if setting is None else replace(self, setting=setting)

    def start(self, guess: float) -> float:
        """The fixed value, or a positive guess moved to within three sds of a narrow prior."""
        if self.prior is None:
            return float(self.centre)
        if self.prior.spread > 1.1:
            return guess
        reach = np.exp(3 * self.prior.spread)
        return float(np.clip(guess, self.centre / reach, self.centre * reach))

    def log_prior(self, value: Numbers) -> Numbers:
        """The log density of the entry in z, for a parameter that has a prior."""
        assert self.prior is not None
        density = self.prior.log_density(value) - np.log(self.scale.mass(self.prior))
        return density + self.scale.log_jacobian(value)


class Parameterisation:
    """Maps one term's entries of z to its parameters, each on its own scale.

    A term whose parameters are better searched for jointly has a subclass. `start` holds the
    starting values of the whole model. Every method accepts a complex step.
    """

    def __init__(self, parameters: Sequence[Parameter], start: Mapping[str, float]) -> None:
        self.parameters = parameters
        self.start = start
        #: Its own that have a prior, and so have the entries.
        self.estimated = [each for each in parameters if each.prior and not each.borrowed]

    def initial(self) -> list[float]:
        """The entries at the start."""
        return [each.scale.entry(self.start[each.name]) for each in self.estimated]

    def values(self, entries: Values) -> dict[str, Numbers]:
        """All the term's parameters, from the entries of the estimated ones by name."""
        return {
            each.name: each.scale.value(entries[each.name]) if each.prior else self.start[each.name]
            for each in self.parameters
        }

    def working(self, values: Values) -> list[Numbers]:
        """The quantities in which the term gives its derivatives. Fixed ones are among them."""
        return [each.scale.entry(values[each.name]) for each in self.parameters]

    def log_prior(self, values: Values) -> Numbers:
        """The log density of the entries."""
        return sum(each.log_prior(values[each.name]) for each in self.estimated)

    def log_latent_prior(self, values: Values) -> Numbers:
        """That of any latent entries, plus the log of their posterior's volume, as if their sds
        were `LATENT_UNIT`. At its maximum, the objective then has them integrated out. It must be a
        sum with one term for each entry."""
        return 0.0
