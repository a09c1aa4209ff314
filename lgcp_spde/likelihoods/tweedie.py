"""The Tweedie distribution, for amounts that are often exactly zero, such as the mass of a catch.

With the mean μ and the variance φ μ^p, it is the sum of a Poisson number of gamma amounts. That
number has the mean μ^(2-p) / (φ (2 - p)), and each amount has the shape (2 - p) / (p - 1).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammainc, gammaln, xlogy

from lgcp_spde._util.arrays import Booleans, Floats, Numbers, Values
from lgcp_spde.core.block import Derivatives
from lgcp_spde.likelihoods.family import Family, log_gamma
from lgcp_spde.parameters.hyperparameters import Between, Parameter, Parameterisation, log_limits
from lgcp_spde.parameters.priors import LogNormal, Normal

PHI = "response.phi"
POWER = "response.power"
_REACH = 40  # terms of a series, on each side of its largest


def _terms(peaks: Floats, sds: Floats) -> tuple[Floats, Floats]:
    """Whole numbers from 1 that span each bell of a series, as (series, term), and their stride.
    A wide bell is as well summed in strides of a quarter of its sd."""
    strides = np.ceil(sds / 4).clip(1)
    first = (peaks.round() - _REACH * strides).clip(1)
    return first[:, None] + strides[:, None] * np.arange(2 * _REACH + 1), strides


def log_series(y: Floats, phi: Numbers, power: Numbers) -> Numbers:
    """The part of the log density of y > 0 that is free of μ (Dunn and Smyth, 2005):

    log Σ_j z^j / (j! Γ(j a)) - log y,    z = (y / (p - 1))^a / ((2 - p) φ^(1 + a))

    a is the amounts' shape.
    """
    shape = (2 - power) / (power - 1)
    log_z = shape * np.log(y / (power - 1)) - np.log(2 - power) - (1 + shape) * np.log(phi)
    peaks = np.real(y ** (2 - power) / (phi * (2 - power)))
    counts, strides = _terms(peaks, np.sqrt(peaks * np.real(power - 1)))
    logs = counts * log_z[:, None] - gammaln(counts + 1) - log_gamma(counts * shape)
    top = logs.real.max(axis=1)
    return top + np.log(strides * np.exp(logs - top[:, None]).sum(axis=1) / y)


class _UnitFree(Parameterisation):
    """φ has the unit of y^(2-p). So for responses with the sd s, its default prior has the median
    s^(2-p) at each power p, which is the stated √s at p = 1.5."""

    def __init__(
        self, parameters: Sequence[Parameter], start: Mapping[str, float], spread: float
    ) -> None:
        super().__init__(parameters, start)
        self._spread = spread

    def log_prior(self, values: Values) -> Numbers:
        """Only log φ is shifted, so the Jacobian is 1."""
        return super().log_prior(
            {**values, PHI: values[PHI] * self._spread ** (values[POWER] - 1.5)}
        )


class Tweedie(Family):
    """ℓ = (y μ^(1-p) / (1 - p) - μ^(2-p) / (2 - p)) / φ, plus the `log_series`."""

    support = "0 or more"
    concave = True

    @classmethod
    def parameters(cls, spread: float) -> list[Parameter]:
        typical = float(np.sqrt(spread))  # φ has the unit of y^(2-p)
        limits = log_limits(1e-6 * typical, 1e6 * typical)
        return [
            Parameter(PHI, LogNormal(typical, 3), limits=limits),
            Parameter(POWER, Normal(1.5, 0.3), Between(1, 2), (-2.3, 2.3)),
        ]

    @classmethod
    def parameterisation(
        cls, parameters: Sequence[Parameter], start: Mapping[str, float], spread: float
    ) -> Parameterisation:
        if parameters[0].setting != cls.parameters(spread)[0].setting:
            return Parameterisation(parameters, start)
        return _UnitFree(parameters, start, spread)

    @property
    def possible(self) -> Booleans:
        return self.y >= 0

    @cached_property
    def _last_series(self) -> dict[tuple[Numbers, Numbers], Numbers]:
        """Newton's method asks for the same one again and again."""
        return {}

    def _series(self, phi: Numbers, power: Numbers) -> Numbers:
        if (found := self._last_series.get((phi, power))) is None:
            found = np.zeros(len(self.y), np.result_type(phi, power, float))
            for rows in np.array_split(np.flatnonzero(self.y), len(self.y) // 10_000 + 1):
                found[rows] = log_series(self.y[rows], phi, power)
            self._last_series.clear()
            self._last_series[phi, power] = found
        return found

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        phi = values[PHI]
        below = 1 - values[POWER]
        above = 2 - values[POWER]
        falling = self.y * np.exp(below * eta) / phi
        rising = np.exp(above * eta) / phi
        value = falling / below - rising / above + self._series(phi, values[POWER])
        return Derivatives(value, *(falling * below**k - rising * above**k for k in range(3)))

    def distribution(self, eta: Floats, values: Values) -> "_Compound":
        phi = values[PHI]
        power = values[POWER]
        rates = np.exp((2 - power) * eta) / (phi * (2 - power))
        scales = phi * (power - 1) * np.exp((power - 1) * eta)
        return _Compound(rates, (2 - power) / (power - 1), scales)


@dataclass(frozen=True)
class _Compound:
    """Sums of Poisson numbers, with these `rates`, of gamma amounts."""

    rates: Floats
    shape: float
    scales: Floats

    def rvs(self, random_state: Any) -> Floats:
        return random_state.gamma(self.shape * random_state.poisson(self.rates), self.scales)

    def cdf(self, y: Floats) -> Floats:
        counts, strides = _terms(self.rates, np.sqrt(self.rates))
        rates = self.rates[:, None]
        chances = np.exp(xlogy(counts, rates) - rates - gammaln(counts + 1))
        below = gammainc(counts * self.shape, (y.clip(0) / self.scales)[:, None])
        return (y >= 0) * (np.exp(-self.rates) + strides * (chances * below).sum(axis=1))
