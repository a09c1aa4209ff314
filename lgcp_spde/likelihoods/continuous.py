"""Distributions of responses that are measured on a continuous scale."""

from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats, Numbers, Values
from lgcp_spde.core.block import Derivatives
from lgcp_spde.likelihoods.family import Family, log_gamma
from lgcp_spde.parameters.hyperparameters import Parameter, log_limits
from lgcp_spde.parameters.priors import LogNormal, PCSigma

SD = "response.sd"
SHAPE = "response.shape"


def sd_prior(spread: float) -> PCSigma:
    """What a model leaves of the responses' `spread` is seldom larger than that spread."""
    return PCSigma(2 * spread, 0.05)


class Gaussian(Family):
    """y is normal about η, with the variance v = sd² + `known`²."""

    link = "identity"
    concave = True
    quadratic = True

    @classmethod
    def parameters(cls, spread: float) -> list[Parameter]:
        limits = log_limits(1e-6 * spread, 100 * spread)
        return [Parameter(SD, sd_prior(spread), limits=limits)]

    def _variance(self, values: Values) -> Numbers:
        return values.get(SD, 0.0) ** 2 + self.known**2

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        return _normal(self.y - eta, self._variance(values))

    def distribution(self, eta: Floats, values: Values) -> Any:
        from scipy.stats import norm

        return norm(self.mean(eta), np.sqrt(self._variance(values)))


def _normal(residual: Floats, variance: Numbers) -> Derivatives:
    """The log density of y - η, with its derivatives in η."""
    value = -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2
    zero = np.zeros(residual.shape)
    return Derivatives(value, residual / variance, zero - 1 / variance, zero)


class PositiveGaussian(Gaussian):
    """y is normal about μ = exp η, as a noisy measurement of a flux is. It may be negative.

    ℓ′ = μ (y - μ) / v,    ℓ″ = μ (y - 2μ) / v,    ℓ‴ = μ (y - 4μ) / v
    """

    link = "log"
    quadratic = False
    concave = False

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        mean = np.exp(eta)
        variance = self._variance(values)
        value = _normal(self.y - mean, variance).value
        return Derivatives(value, *(mean * (self.y - k * mean) / variance for k in (1, 2, 4)))


class _Positive(Family):
    support = "above 0"
    concave = True

    @property
    def possible(self) -> Booleans:
        return self.y > 0


class Lognormal(_Positive):
    """log y is normal about η - sd² / 2, so that the mean of y is exp η."""

    quadratic = True

    @classmethod
    def parameters(cls, spread: float) -> list[Parameter]:
        return [Parameter(SD, PCSigma(3, 0.05), limits=log_limits(1e-5, 20))]

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        variance = values[SD] ** 2
        found = _normal(np.log(self.y) - eta + variance / 2, variance)
        return found._replace(value=found.value - np.log(self.y))

    def distribution(self, eta: Floats, values: Values) -> Any:
        from scipy.stats import lognorm

        return lognorm(values[SD], scale=np.exp(eta - values[SD] ** 2 / 2))


class Gamma(_Positive):
    """The mean is exp η, and the variance its square over the shape k. With r = k y exp(-η),

    ℓ = k log r - r - log y - log Γ(k)
    """

    @classmethod
    def parameters(cls, spread: float) -> list[Parameter]:
        return [Parameter(SHAPE, LogNormal(2, 2), limits=log_limits(1e-3, 1e7))]

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        shape = values[SHAPE]
        log_ratio = np.log(shape * self.y) - eta
        ratio = np.exp(log_ratio)
        value = shape * log_ratio - ratio - np.log(self.y) - log_gamma(shape)
        return Derivatives(value, ratio - shape, -ratio, ratio)

    def distribution(self, eta: Floats, values: Values) -> Any:
        from scipy.stats import gamma

        return gamma(values[SHAPE], scale=np.exp(eta) / values[SHAPE])


class Exponential(Family):
    """The excess of y over the `known` threshold has the mean exp η."""

    support = "at or above the threshold"
    concave = True

    @property
    def possible(self) -> Booleans:
        return self.y >= self.known

    def expected(self, eta: Floats) -> Floats:
        return self.known + np.exp(eta)

    def level(self, offsets: Floats) -> float:
        return float(np.log(np.average(self.y - self.known, weights=self.weights) + 1e-300))

    def log_density(self, eta: Floats, values: Values) -> Derivatives:
        ratio = (self.y - self.known) * np.exp(-eta)
        return Derivatives(-eta - ratio, ratio - 1, -ratio, ratio)

    def distribution(self, eta: Floats, values: Values) -> Any:
        from scipy.stats import expon

        return expon(self.known, np.exp(eta))
