"""The spreads in space."""

from dataclasses import dataclass, replace

import numpy as np

from lgcp_spde._util.arrays import Floats, Numbers, Values
from lgcp_spde.history.names import ETA, WIDTH, Q
from lgcp_spde.history.shapes import Spread
from lgcp_spde.history.sums.neighbours import REACH
from lgcp_spde.parameters.hyperparameters import Between, Log, Parameter, log_limits
from lgcp_spde.parameters.priors import LogNormal, Normal


def _widths(size: float, sharp: bool) -> list[Parameter]:
    prior = LogNormal(size / 100, 2.0) if sharp else LogNormal(size / 30, 1.0)
    return [
        Parameter(WIDTH, prior, limits=log_limits(1e-5 * size, size)),
        Parameter(ETA, Normal(0.0, 0.5), Between(-1, 1), limits=(-2.3, 2.3)),
    ]


@dataclass(frozen=True)
class Gaussian(Spread):
    """g = exp(-|u|²/2)."""

    name = "gaussian"
    in_words = "a Gaussian"
    legend = "φ is the normal density with the covariance Σ = σ² [[1, η], [η, 1]]."

    @classmethod
    def parameters(cls, size: float, bursty: bool) -> list[Parameter]:
        return _widths(size, bursty)

    def value(self, squares: Numbers) -> Numbers:
        return np.exp(-squares / 2)

    @property
    def area(self) -> Numbers:
        return 2 * np.pi * self.widths.prod(axis=0)

    def squares_beyond(self, rarity: Floats) -> Floats:
        return 2 * rarity

    @property
    def power(self) -> float:
        return 0.0

    @property
    def reach(self) -> float:
        return REACH * self.widths.max()


@dataclass(frozen=True)
class PowerLaw(Spread):
    """g = (1 + |u|²)^-q."""

    name = "power"
    in_words = "a power law"
    legend = "φ(r) is the density in proportion to (1 + rᵀ Σ⁻¹ r)^−q, with Σ = σ² [[1, η], [η, 1]]."
    q: Numbers

    @classmethod
    def parameters(cls, size: float, bursty: bool) -> list[Parameter]:
        shape = Parameter(Q, LogNormal(1.75, 0.5), Log(floor=1.0), log_limits(0.02, 30))
        return [*_widths(size, sharp=True), shape]

    def value(self, squares: Numbers) -> Numbers:
        return (1 + squares) ** -self.q

    @property
    def area(self) -> Numbers:
        return np.pi * self.widths.prod(axis=0) / (self.q - 1)

    def squares_beyond(self, rarity: Floats) -> Floats:
        return np.expm1(np.minimum(rarity / (self.q - 1), 100))

    @property
    def power(self) -> float:
        return float(self.q)

    @property
    def core(self) -> Numbers:
        return np.array([width / np.sqrt(2 * self.q) for width in self.widths])

    def broadened(self) -> "PowerLaw":
        return replace(self, q=1 + 0.7 * (self.q - 1))


@dataclass(frozen=True)
class OwnSequence(Gaussian):
    """In time only, an event acts on its own sequence alone, whose area is 1."""

    spatial = False
    sigma: Numbers = 1.0
    eta: Numbers = 0.0

    @classmethod
    def parameters(cls, size: float, bursty: bool) -> list[Parameter]:
        return []

    @classmethod
    def at(cls, values: Values) -> "OwnSequence":
        return cls()

    @property
    def area(self) -> float:
        return 1.0


SPREADS: dict[str, type[Spread]] = {kind.name: kind for kind in (Gaussian, PowerLaw)}
